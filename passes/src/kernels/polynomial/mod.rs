//! A polynomial of each slot.

mod circuit;
mod series;

use std::f64::consts::PI;

use chet_dialects::Notes;
use chet_dialects::ctensor::Layout;
use chet_dialects::tensor::TensorOp;
use chet_ir::{Result, Sparse, Value, bail, ensure};

use self::circuit::{Circuit, Node};
use self::series::Series;
use super::emitter::Emitter;
use super::job::Input;
use super::offer::{Choice, Offer};
use crate::model::cost::Prices;
use crate::model::noise::{Precision, RESCALE_NOISE_BITS, gain_bits, size_bits};

/// The most that a layer's ciphertexts times its degree may be. The instructions grow with both.
const MAX_TERMS: usize = 1 << 22;
/// Junk may be a few times as large as the elements. Up to this degree, its powers still fit the results' headroom.
const MAX_JUNK_DEGREE: usize = 4;
/// A term is dropped if it is this many bits under the noise of rescaling the result.
const NEGLIGIBLE_BITS: f64 = 6.0;
/// The points at which each node is measured, for each coefficient.
const POINTS_PER_TERM: usize = 4;
/// Gains describe small errors only, so a node keeps this many bits however little it seems to matter.
const LEAST_GOOD_BITS: f64 = 7.0;
/// An error that takes a Chebyshev polynomial past ±1 grows with the square of the powers that are taken of it. It
/// must stay this many bits under where that would show.
const ESCAPE_MARGIN_BITS: f64 = 3.0;
/// About how many products with a number take as long as one of ciphertexts.
const WEIGHTS_PER_PRODUCT: f64 = 40.0;

/// The ciphertext that a polynomial is applied to.
#[derive(Clone, Copy)]
struct Argument<'a> {
    value: Value,
    /// The slots that hold elements.
    used: &'a [u32],
    /// Whether there are others, and they hold zeros.
    is_clean: bool,
    /// The operand's notes, and those of the polynomial's result.
    notes: [&'a Notes; 2],
}

/// What a polynomial takes on one ciphertext.
#[derive(Clone, Copy, Default)]
pub(crate) struct Expense {
    /// In products of ciphertexts.
    pub products: f64,
    /// On the longest path. A product with weights counts as half.
    pub levels: f64,
}

/// It is nothing for an op that is no polynomial.
pub(crate) fn expense(op: &TensorOp) -> Expense {
    let Some(series) = Series::of(op, None) else { return Expense::default() };
    let circuit = Circuit::new(&series);
    let terms = |node: &Node| if let Node::Weighted(terms) = node { terms.len() } else { 0 };
    let weights = circuit.nodes.iter().map(terms).sum::<usize>() as f64;
    Expense { products: circuit.products() as f64 + weights / WEIGHTS_PER_PRODUCT, levels: circuit.levels(0.5) }
}

/// The result has junk only if the operand has.
pub(crate) fn choice(operand: &Layout) -> Choice {
    Choice::plain(operand.clone())
}

pub(crate) fn price(op: &TensorOp, operand: &Layout, prices: &Prices) -> Offer {
    let products = if op.degree() > 2 { expense(op).products } else { 1.0 };
    choice(operand).taking(operand.ciphertexts() as f64 * products * (prices.mul + prices.rotation()))
}

/// `result` has the notes of the polynomial's result.
pub(crate) fn emit(emitter: &mut Emitter, op: &TensorOp, x: Input<'_>, result: &Notes) -> Result<Vec<Value>> {
    let count = x.values.len();
    let degree = op.degree();
    ensure!(count * degree <= MAX_TERMS, "a polynomial of degree {degree} on {count} ciphertexts is past the limit of 2^22 terms";
        help: "use more slots, or a lower degree");
    let each = x.values.iter().zip(x.used_slots(&x.layout.copy_offsets()));
    let one = |(&value, used): (&Value, Vec<u32>)| {
        let is_clean = !x.layout.junk && used.len() < emitter.slots;
        emit_one(emitter, op, Argument { value, used: &used, is_clean, notes: [x.notes, result] })
    };
    each.map(one).collect()
}

/// Whether junk in unused slots stays small enough to harm no other slot. Otherwise those slots must hold zeros.
pub(crate) fn bears_junk(op: &TensorOp) -> bool {
    match op {
        // Junk is about as large as the elements, but may lie anywhere between them and zero.
        TensorOp::Chebyshev { domain, .. } if domain.low > 0.0 || domain.high < 0.0 => op.degree() < 2,
        _ => op.degree() <= MAX_JUNK_DEGREE,
    }
}

/// Evaluates a polynomial of degree two or more. Unused slots that hold zeros keep them: there the series is taken at
/// zero, or at the middle of a domain that zero is outside of, and that known value is taken off again.
fn emit_one(emitter: &mut Emitter, op: &TensorOp, x: Argument<'_>) -> Result<Value> {
    let [operand, result] = x.notes;
    let Some(mut series) = Series::of(op, operand.range) else { bail!("{} is no polynomial", op.info().name) };
    ensure!(series.coefficients.iter().all(|c| c.is_finite()), "this polynomial overflows within its operand's range");
    series.drop_negligible(result.bits.map(|bits| (RESCALE_NOISE_BITS - NEGLIGIBLE_BITS - bits).exp2()));
    let circuit = Circuit::new(&series);
    let on_used = |emitter: &mut Emitter, value: Value, constant: f64| {
        if x.used.len() == emitter.slots {
            return emitter.add_scalar(value, constant);
        }
        let slots = x.used.iter().map(|&slot| (slot, constant)).filter(|_| constant != 0.0);
        emitter.add_plain(value, Sparse::new(emitter.slots, slots.collect())?)
    };

    let holds_zero = series.shift.abs() <= 1.0;
    let mut values: Vec<Value> = Vec::with_capacity(circuit.nodes.len());
    for (node, precision) in circuit.nodes.iter().zip(precisions(&series, &circuit, x.notes)) {
        values.push(match *node {
            Node::Variable => match emitter.scale(x.value, series.stretch)? {
                t if holds_zero => emitter.add_scalar(t, series.shift)?,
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
    let (node, factor) = circuit.result.term.unwrap_or((0, 0.0));
    let value = emitter.scale(values[node], factor)?;
    if !x.is_clean {
        return emitter.add_scalar(value, circuit.result.constant);
    }
    let unused = factor * circuit.values(if holds_zero { series.shift } else { 0.0 })[node];
    let value = emitter.add_scalar(value, -unused)?;
    on_used(emitter, value, circuit.result.constant + unused)
}

/// The precision at which each node's rounding does as much to the result as the result's own does.
fn precisions(series: &Series, circuit: &Circuit, [operand, result]: [&Notes; 2]) -> Vec<Precision> {
    let reach = operand.range.filter(|_| !series.chebyshev).map_or(1.0, |range| range.magnitude() * series.stretch);
    let count = POINTS_PER_TERM * series.coefficients.len();
    let measures = circuit.sizes_and_gains((0..=count).map(|at| reach * (PI * at as f64 / count as f64).cos()));
    let mut floors: Vec<f64> = measures.iter().map(|(size, _)| LEAST_GOOD_BITS - size_bits(*size)).collect();
    circuit
        .squares
        .iter()
        .for_each(|&(node, power)| floors[node] = floors[node].max(ESCAPE_MARGIN_BITS + 2.0 * (power as f64).log2()));
    let precision = |((node, (_, gain)), floor): ((&Node, &(f64, f64)), f64)| {
        let operands = if let Node::Weighted(terms) = node { &terms[..] } else { &[] };
        let floor = if series.chebyshev { RESCALE_NOISE_BITS + floor } else { f64::MIN };
        Precision {
            bits: result.bits.map(|bits| (bits + gain_bits(*gain)).max(floor)),
            rms: operands.iter().map(|&(a, _)| measures[a].0).fold(0.0, f64::max),
            weight_bits: result.weight_bits,
        }
    };
    circuit.nodes.iter().zip(&measures).zip(floors).map(precision).collect()
}
