//! Polynomials of one ciphertext.

mod plan;
mod series;

use std::f64::consts::PI;

use chet_dialects::Notes;
use chet_dialects::tensor::TensorOp;
use chet_ir::{Result, Sparse, Value, bail, ensure};
use plan::{Node, Plan};
use series::Series;

use super::emitter::Emitter;
use crate::precision::{Precision, RESCALE_NOISE_BITS};

/// The ciphertext that a polynomial is applied to.
#[derive(Clone, Copy)]
pub(super) struct Argument<'a> {
    pub value: Value,
    /// The slots that hold elements.
    pub used: &'a [u32],
    /// The operand's notes, and those of the polynomial's result.
    pub notes: [&'a Notes; 2],
}

/// The degree of a `poly` or `chebyshev` op.
pub(crate) fn degree(op: &TensorOp) -> usize {
    match op {
        TensorOp::Poly { coefficients } | TensorOp::Chebyshev { coefficients, .. } => {
            coefficients.iter().rposition(|&c| c != 0.0).unwrap_or(0)
        }
        _ => 0,
    }
}

/// Whether junk in unused slots stays small enough to harm no other slot. Otherwise those slots must hold zeros.
pub(crate) fn bears_junk(op: &TensorOp) -> bool {
    match op {
        // Junk is about as large as the elements, but may lie anywhere between them and zero.
        TensorOp::Chebyshev { domain, .. } if domain.low > 0.0 || domain.high < 0.0 => degree(op) < 2,
        _ => degree(op) <= 4,
    }
}

/// Evaluates a polynomial of degree two or more. In a `poly` of degree two, unused slots that hold zeros keep them.
/// Otherwise they get the polynomial's value at zero, or at the middle of a domain that zero is outside of.
pub(super) fn lower(emitter: &mut Emitter, op: &TensorOp, x: Argument<'_>) -> Result<Value> {
    let [operand, result] = x.notes;
    let is_quadratic = matches!(op, TensorOp::Poly { .. }) && degree(op) == 2;
    let Some(mut series) = Series::of(op, operand.range) else { bail!("{} is no polynomial", op.info().name) };
    ensure!(series.coefficients.iter().all(|c| c.is_finite()), "this polynomial overflows within its operand's range");
    series.drop_negligible(result.bits.map(|bits| (RESCALE_NOISE_BITS - 6.0 - bits).exp2()));
    let plan = Plan::new(&series);
    let on_used = |emitter: &mut Emitter, value: Value, constant: f64| {
        let slots = x.used.iter().map(|&slot| (slot, constant)).filter(|_| constant != 0.0);
        emitter.add_plain(value, Sparse::new(emitter.slots, slots.collect())?)
    };

    let mut values: Vec<Value> = Vec::with_capacity(plan.nodes.len());
    for (node, precision) in plan.nodes.iter().zip(precisions(&series, &plan, x.notes)) {
        values.push(match *node {
            Node::Variable => match emitter.scale(x.value, series.stretch)? {
                t if series.shift.abs() <= 1.0 => emitter.add_scalar(t, series.shift)?,
                t => on_used(emitter, t, series.shift)?,
            },
            Node::Product(a, b) => emitter.mul(values[a], values[b], precision.bits)?,
            Node::Sum(a, b) => emitter.add(values[a], values[b])?,
            Node::Scaled(a, factor) => emitter.scale(values[a], factor)?,
            Node::Shifted(a, constant) => emitter.add_scalar(values[a], constant)?,
            Node::Weighted(ref terms) => emitter
                .weighted_sum(&Vec::from_iter(terms.iter().map(|&(a, weight)| (values[a], weight))), precision)?,
        });
    }
    let (node, factor) = plan.result.term.unwrap_or((0, 0.0));
    let value = emitter.scale(values[node], factor)?;
    if is_quadratic {
        on_used(emitter, value, plan.result.constant)
    } else {
        emitter.add_scalar(value, plan.result.constant)
    }
}

/// The precision at which each node's rounding does as much to the result as the result's own does.
fn precisions(series: &Series, plan: &Plan, [operand, result]: [&Notes; 2]) -> Vec<Precision> {
    let reach = operand.range.filter(|_| !series.chebyshev).map_or(1.0, |range| range.magnitude() * series.stretch);
    let count = 4 * series.coefficients.len();
    let measures = plan.sizes_and_gains((0..=count).map(|at| reach * (PI * at as f64 / count as f64).cos()));
    // Gains describe small errors only, so a node keeps some bits however little it seems to matter.
    let mut floors: Vec<f64> = measures.iter().map(|(size, _)| 7.0 - size.max(1e-9).log2()).collect();
    // An error that takes a Chebyshev polynomial past ±1 grows with the square of the powers that are taken of it.
    plan.squares.iter().for_each(|&(node, power)| floors[node] = floors[node].max(3.0 + 2.0 * (power as f64).log2()));
    let precision = |((node, (_, gain)), floor): ((&Node, &(f64, f64)), f64)| {
        let operands = if let Node::Weighted(terms) = node { &terms[..] } else { &[] };
        let floor = if series.chebyshev { RESCALE_NOISE_BITS + floor } else { f64::MIN };
        Precision {
            bits: result.bits.map(|bits| (bits + gain.max(1e-30).log2()).max(floor)),
            rms: operands.iter().map(|&(a, _)| measures[a].0).fold(0.0, f64::max),
            weight_bits: result.weight_bits,
        }
    };
    plan.nodes.iter().zip(&measures).zip(floors).map(precision).collect()
}
