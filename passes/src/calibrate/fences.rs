//! How far a made-up input may take the values of a model.

use chet_dialects::tensor::{OpKind, TensorOp};
use chet_dialects::{Module, Range};
use chet_ir::Value;
use indexmap::IndexMap;

use super::columns::Columns;
use super::curve::Curve;
use super::network::{Network, Sample};
use super::survey::{Survey, bounds};

/// The operand of a singular function may be this many times larger or smaller than on the samples.
const POLE_RATIO: f64 = 1.5;
/// The way to a target is found to one part in 2^12, as a heavy tail puts the target far out.
const BISECTIONS: usize = 12;

/// The range that each of some values must keep to.
pub(super) struct Fences(IndexMap<Value, Range>);

/// Whether a module is a polynomial of degree two, as a similarity or a distance is. Its outputs can be far larger
/// than the samples' even between hard ends, but not so large that it costs much to allow for.
pub(super) fn is_quadratic(module: &Module) -> bool {
    let mut degrees = vec![0usize; module.value_count()];
    module.args.iter().for_each(|(arg, _)| degrees[arg.index()] = 1);
    for op in &module.ops {
        let operands = op.operands.iter().map(|operand| degrees[operand.index()]);
        let highest = operands.clone().max().unwrap_or(0);
        degrees[op.results[0].index()] = match (OpKind::of(module, op), op.kind.tensor()) {
            (Some(OpKind::Linear), _) => highest,
            (Some(OpKind::Bilinear), _) => operands.fold(0, usize::saturating_add),
            (_, Some(poly @ TensorOp::Poly { .. })) => highest.saturating_mul(poly.degree()),
            _ => highest.saturating_mul(usize::MAX),
        };
    }
    degrees.into_iter().max() == Some(2)
}

impl Fences {
    /// Keeps the operand of each singular function near the samples, as its domain must not near zero.
    pub fn off_poles(module: &Module, survey: &Survey) -> Self {
        let fence = |curve: Curve| {
            let seen = survey.extents[curve.operand.index()]?.range;
            let ends = [seen.low, seen.high].map(|end| [end / POLE_RATIO, end * POLE_RATIO]).concat();
            Some((curve.operand, ends.into_iter().map(Range::point).fold(seen, Range::join)))
        };
        Self(Curve::all(module).into_iter().filter(|curve| curve.is_singular()).filter_map(fence).collect())
    }

    pub fn add(&mut self, value: Value, range: Range) {
        let fence = self.0.entry(value).or_insert(range);
        *fence = Range { low: fence.low.max(range.low), high: fence.high.min(range.high) };
    }

    /// For each sample: whether it keeps within the fences.
    pub fn hold(&self, network: &Network, samples: &[Sample<'_>]) -> Vec<bool> {
        if self.0.is_empty() {
            return vec![true; samples.len()];
        }
        let parts = network.share(samples, Vec::new, |all, run, _, chunk| {
            let mut held = vec![true; chunk.len()];
            run.forward(chunk, |value, tensor| {
                let Some(fence) = self.0.get(&value) else { return };
                let (low, high) = bounds(tensor);
                for (lane, held) in held.iter_mut().enumerate() {
                    *held &= fence.contains(low.0[lane]) && fence.contains(high.0[lane]);
                }
            });
            all.extend(held);
        });
        parts.concat()
    }

    /// For each journey, the input nearest its target that keeps within the fences, unless that is its start.
    pub fn approach(&self, network: &Network, inputs: &[Columns], journeys: &[Journey<'_>]) -> Vec<Sample<'static>> {
        let targets: Vec<_> = journeys.iter().map(|journey| journey.at(inputs, 1.0)).collect();
        let mut shares: Vec<f64> = self.hold(network, &targets).into_iter().map(f64::from).collect();
        let stopped: Vec<usize> = (0..journeys.len()).filter(|&at| shares[at] == 0.0).collect();
        for step in (1..=BISECTIONS).map(|halvings| 0.5f64.powi(halvings as i32)) {
            let further: Vec<_> = stopped.iter().map(|&at| journeys[at].at(inputs, shares[at] + step)).collect();
            for (&at, is_held) in stopped.iter().zip(self.hold(network, &further)) {
                shares[at] += if is_held { step } else { 0.0 };
            }
        }
        let moved = journeys.iter().zip(shares).filter(|(_, share)| *share > 0.0);
        moved.map(|(journey, share)| journey.at(inputs, share)).collect()
    }
}

/// The way from a sample to an input that may be too far out.
pub(super) struct Journey<'a> {
    pub start: &'a [Vec<f64>],
    pub target: Vec<Vec<f64>>,
}

impl Journey<'_> {
    /// The accepted input nearest the point at a share of the way.
    pub fn at(&self, inputs: &[Columns], share: f64) -> Sample<'static> {
        let tensor = |((start, target), columns): ((&Vec<f64>, &Vec<f64>), &Columns)| {
            let element = |(at, (&x, &target)): (usize, (&f64, &f64))| columns.nearest(at, x, x + share * (target - x));
            start.iter().zip(target).enumerate().map(element).collect()
        };
        self.start.iter().zip(&self.target).zip(inputs).map(tensor).collect()
    }
}
