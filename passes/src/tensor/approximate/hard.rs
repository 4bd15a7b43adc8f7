//! Searches for the rows on which the recipes are most wrong.
//!
//! Near a kink a polynomial's error has one sign, so where many elements lie there at once, their errors add up. No
//! sample need be such a row. The search starts from the samples' flat, faint and repeated forms, and climbs the gap
//! between the approximated model and the exact one.

use chet_dialects::tensor::TensorOp;
use chet_dialects::{Module, Range};
use chet_ir::Value;

use super::site::Site;
use super::trial::{Bench, Row, Trial};
use crate::calibrate::calibration::Calibration;
use crate::calibrate::climb::{Aim, FAR, Goal, Gradient};
use crate::calibrate::lanes::{LANES, Lanes};
use crate::calibrate::network::{Network, Run, Sample};
use crate::calibrate::space::Space;

/// The forms that are tried, of which the first run of lanes are pure.
const FORMS: usize = 12 * LANES;

/// How hard a search tries.
#[derive(Clone, Copy)]
pub(super) struct Effort {
    /// The multiplications that it may take. A model too large for one run of lanes gets the forms alone.
    pub work: f64,
    pub most_climbers: usize,
    pub steps: usize,
    pub seed: u64,
}

impl Effort {
    /// About a second, in which a small model's climbers stop rising.
    pub const USUAL: Self = Self { work: 2e9, most_climbers: 8 * LANES, steps: 32, seed: 0 };
}

/// The limits within which the decryptor is sure to answer a row.
pub(super) fn answered(module: &Module, calibration: &Calibration<'_>, sites: &[Site]) -> Vec<(Value, Range)> {
    let mut limits: Vec<_> = sites.iter().map(|site| (site.operand, site.surely_accepted())).collect();
    for op in module.ops.iter().filter(|op| module.ty(op.results[0]).is_secret()) {
        limits.extend(op.notes.guard.map(|accepted| (op.results[0], accepted)));
        if let Some(&TensorOp::Chebyshev { domain, .. }) = op.kind.tensor() {
            limits.push((op.operands[0], domain));
        }
    }
    for (output, (result, _)) in module.results.iter().enumerate() {
        let most = calibration.output_limit(output);
        limits.push((*result, Range { low: -most, high: most }));
    }
    limits
}

/// The goal of the largest error in any output element, as a share of its output's tolerance.
struct Gap<'a> {
    network: &'a Network,
    space: &'a Space<'a>,
    shares: &'a [f64],
}

impl Goal for Gap<'_> {
    fn measure(&self, exact: &mut Run<'_>, rows: &[Sample<'_>], _: usize) -> (Lanes, Gradient) {
        let mut fitted = Run::new(self.network);
        let are_within = self.space.run(&mut fitted, rows);
        let mut heights = Lanes::splat(f64::NEG_INFINITY);
        for lane in (0..rows.len()).filter(|&lane| are_within[lane]) {
            let mut worst = (0.0f64, 0, 0);
            for (output, &result) in self.network.results.iter().enumerate() {
                for (element, (got, wanted)) in fitted.value(result).iter().zip(exact.value(result)).enumerate() {
                    let error = (got.0[lane] - wanted.0[lane]) / self.shares[output];
                    if error.abs() > worst.0.abs() {
                        worst = (error, output, element);
                    }
                }
            }
            let (error, output, element) = worst;
            heights.0[lane] = error.abs();
            let weight = error.signum() / self.shares[output];
            fitted.seed(self.network.results[output])[element].0[lane] += weight;
            exact.seed(self.network.results[output])[element].0[lane] -= weight;
        }
        let mut gradient = fitted.gradient();
        gradient.iter_mut().flatten().zip(exact.gradient().concat()).for_each(|(sum, slope)| *sum += slope);
        (heights, gradient)
    }

    /// The gap swings as finely as the polynomials do. A first step would double it, if it were straight.
    fn step(height: f64, slope: f64, stride: f64) -> f64 {
        (stride * height / slope).min(FAR)
    }
}

impl Bench<'_> {
    /// Adds those of some rows that are sure to be answered to the ones on which recipes are tried.
    fn add(&mut self, rows: &[Sample<'_>]) {
        let space = self.space();
        let parts = self.network.share(rows, Vec::new, |kept, run, _, chunk| {
            run.is_exact = true;
            let are_within = space.run(run, chunk);
            let row = |lane: usize| Row { sample: chunk[lane].to_vec().into(), outputs: run.outputs(lane) };
            kept.extend((0..chunk.len()).filter(|&lane| are_within[lane]).map(row));
        });
        self.hard.extend(parts.into_iter().flatten());
    }

    /// Starts the hard rows anew with forms of the samples. Returns the pure ones, whose elements tie.
    pub fn start_with_forms(&mut self, seed: u64) -> Vec<Sample<'static>> {
        let typical = &self.calibration.samples[..self.calibration.typical.max(1)];
        let forms = self.space().forms(typical, FORMS, LANES, seed);
        self.hard.clear();
        self.add(&forms[..LANES]);
        let pure = self.hard.iter().map(|row| row.sample.clone()).collect();
        self.add(&forms[LANES..]);
        self.forms = self.hard.len();
        pure
    }

    /// Climbs from the rows on which a trial did worst, and from rows that crowd a kink. Returns the numbers of the
    /// rows that it adds.
    pub fn climb(&mut self, trial: &Trial, effort: Effort) -> Vec<usize> {
        self.install(&trial.rungs);
        // Each step runs both models forwards and backwards, and a recipe's slope takes two more of its values.
        let step_work = 4.0 * self.network.work + 3.0 * self.recipe_work(&trial.rungs);
        let affordable = (effort.work / step_work) as usize / effort.steps;
        let climbers = affordable.min(effort.most_climbers) / LANES * LANES;
        let space = self.space();
        let worst = trial.worst.iter().cycle().map(|&row| self.sample(row));
        let mut starts: Vec<Sample<'_>> = worst.take(climbers).collect();
        let crowds = self.crowds(climbers / 4);
        let first_crowded = climbers - crowds.len();
        let crowded = space.climb(&crowds[..], &starts[first_crowded..], effort.steps / 2);
        starts.splice(first_crowded.., crowded.into_iter().map(|peak| peak.row));

        let gap = Gap { network: self.network, space: &space, shares: &self.shares };
        let mut peaks = space.climb(&gap, &starts, effort.steps);
        peaks.sort_by(|a, b| b.height.total_cmp(&a.height));
        let rows: Vec<_> = peaks.into_iter().map(|peak| peak.row).collect();
        let before = self.rows();
        self.add(&rows);
        (before..self.rows()).collect()
    }

    /// So many goals, each of which is to put all elements of one activation at a kink. There are none without kinks.
    fn crowds(&self, count: usize) -> Vec<Vec<Aim>> {
        let kinks = self.sites.iter().flat_map(|site| site.target.kinks().into_iter().map(move |kink| (site, kink.at)));
        let crowd = |(site, target): (&Site, f64)| {
            (0..site.target.elements).map(|element| Aim { value: site.operand, element, target }).collect()
        };
        kinks.cycle().take(count).map(crowd).collect()
    }
}
