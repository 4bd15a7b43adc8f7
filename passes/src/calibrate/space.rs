//! The rows that a search may visit: those that the client accepts, and that keep some values within limits.

use chet_dialects::{Module, Range};
use chet_ir::Value;
use rustc_hash::FxHashMap;

use super::columns::Columns;
use super::curve::Curve;
use super::lanes::LANES;
use super::network::{Network, Run, Sample};
use super::survey::{Survey, bounds};

/// The operand of a singular function may be this many times larger or smaller than on the samples.
const POLE_RATIO: f64 = 1.5;
/// The way to a target is found to one part in 2^12, as a heavy tail puts the target far out.
const BISECTIONS: i32 = 12;

/// A straight way from a row to a target, which may lie outside the space.
pub(super) struct Path<'a> {
    pub start: &'a [Vec<f64>],
    pub target: Vec<Vec<f64>>,
}

pub(crate) struct Space<'a> {
    pub(super) network: &'a Network,
    pub(super) inputs: &'a [Columns],
    limits: FxHashMap<Value, Range>,
}

/// For the operand of each singular function: a range near the samples', so that its domain need not near zero.
pub(super) fn off_poles(module: &Module, survey: &Survey) -> Vec<(Value, Range)> {
    let limit = |curve: Curve| {
        let seen = survey.extents[curve.operand.index()]?.range;
        let ends = [seen.low, seen.high].map(|end| [end / POLE_RATIO, end * POLE_RATIO]).concat();
        Some((curve.operand, ends.into_iter().map(Range::point).fold(seen, Range::join)))
    };
    Curve::all(module).into_iter().filter(|curve| curve.is_singular()).filter_map(limit).collect()
}

impl<'a> Space<'a> {
    /// A value with several limits must keep to them all.
    pub fn new(network: &'a Network, inputs: &'a [Columns], limits: impl IntoIterator<Item = (Value, Range)>) -> Self {
        let mut this = Self { network, inputs, limits: FxHashMap::default() };
        for (value, range) in limits {
            let limit = this.limits.entry(value).or_insert(range);
            *limit = Range { low: limit.low.max(range.low), high: limit.high.min(range.high) };
        }
        this
    }

    /// Runs up to [`LANES`] rows, and says of each whether it keeps within the limits.
    pub fn run(&self, run: &mut Run<'_>, rows: &[Sample<'_>]) -> [bool; LANES] {
        let mut are_within = [true; LANES];
        run.forward(rows, |value, tensor| {
            let Some(limit) = self.limits.get(&value) else { return };
            let (low, high) = bounds(tensor);
            for (lane, is_within) in are_within.iter_mut().enumerate() {
                *is_within &= limit.contains(low.0[lane]) && limit.contains(high.0[lane]);
            }
        });
        are_within
    }

    /// For each row: whether it keeps within the limits.
    pub(super) fn holds(&self, rows: &[Sample<'_>]) -> Vec<bool> {
        if self.limits.is_empty() {
            return vec![true; rows.len()];
        }
        let parts = self.network.share(rows, Vec::new, |all, run, _, chunk| {
            all.extend(&self.run(run, chunk)[..chunk.len()]);
        });
        parts.concat()
    }

    /// The accepted row that is nearest the point at a share of a path.
    pub(super) fn along(&self, path: &Path<'_>, share: f64) -> Sample<'static> {
        let tensor = |((start, target), columns): ((&Vec<f64>, &Vec<f64>), &Columns)| {
            let wanted = start.iter().zip(target).map(|(x, target)| x + share * (target - x));
            columns.nearest_row(start, wanted)
        };
        path.start.iter().zip(&path.target).zip(self.inputs).map(tensor).collect()
    }

    /// For each path, the row nearest its target that keeps within the limits, unless that is its start.
    pub(super) fn approach(&self, paths: &[Path<'_>]) -> Vec<Sample<'static>> {
        let targets: Vec<_> = paths.iter().map(|path| self.along(path, 1.0)).collect();
        let mut shares: Vec<f64> = self.holds(&targets).into_iter().map(f64::from).collect();
        let stopped: Vec<usize> = (0..paths.len()).filter(|&at| shares[at] == 0.0).collect();
        for step in (1..=BISECTIONS).map(|halvings| 0.5f64.powi(halvings)) {
            let further: Vec<_> = stopped.iter().map(|&at| self.along(&paths[at], shares[at] + step)).collect();
            for (&at, is_held) in stopped.iter().zip(self.holds(&further)) {
                shares[at] += if is_held { step } else { 0.0 };
            }
        }
        let moved = paths.iter().zip(shares).filter(|(_, share)| *share > 0.0);
        moved.map(|(path, share)| self.along(path, share)).collect()
    }
}
