//! Bounds the error of a linear program for every input that its client accepts.
//!
//! Without a product of ciphertexts, the error is an affine function of the input plus noise that does not depend on
//! it. The function comes from the rounding of the weights, which the noise backend computes exactly. It is run at the
//! middle of the accepted ranges, and then with each element in turn at an end, all under the same noise. No corner
//! of the ranges has a greater error than the middle's plus the sum of those changes.

use chet_dialects::hisa::HisaOp;
use chet_dialects::{Interface, Module, Range};
use chet_ir::Result;
use chet_runtime::{Backend, Options, Sample, Session};

use crate::model::noise::{DEVIATIONS, budget};

/// The most products of slots that the runs of one proof may take.
const MAX_WORK: usize = 1 << 31;
/// The keys under which the noise of each output element is measured.
const KEYS: usize = 32;

/// The program under test, and its exact counterpart.
struct Trial<'a> {
    noisy: Session<'a>,
    exact: Session<'a>,
    /// The samples in one evaluation. Each has its own rounding errors.
    batch: usize,
}

impl Trial<'_> {
    /// The error of every output element, for each place in a batch of copies of the sample.
    fn errors(&self, sample: &Sample, exact: &[f64]) -> Result<Vec<f64>> {
        let noisy = self.noisy.run_raw(&vec![sample.clone(); self.batch])?.outputs;
        let noisy = noisy.iter().flatten().flatten();
        Ok(noisy.zip(exact.iter().cycle()).map(|(noisy, exact)| noisy - exact).collect())
    }

    fn exact(&self, sample: &Sample) -> Result<Vec<f64>> {
        Ok(self.exact.run_raw(std::slice::from_ref(sample))?.outputs.concat().concat())
    }
}

/// Whether every instruction is affine in the ciphertexts, errors included. A bootstrap takes a sine.
pub(super) fn is_linear(module: &Module) -> bool {
    use HisaOp::*;
    !module.ops.iter().any(|op| matches!(op.kind.hisa(), Some(Mul | MulNoRelin | Bootstrap { .. } | Decrypt)))
}

/// For each input of a linear program: the range that is accepted in each element.
pub(super) struct Claim(Vec<Vec<Range>>);

impl Claim {
    /// There is none unless the program is linear, checks its inputs, and is small enough. One run of it takes `work`.
    pub fn of(module: &Module, work: usize) -> Result<Option<Self>> {
        let Interface { inputs, outputs } = Interface::of(module)?;
        let is_fitted = outputs.iter().any(|output| output.port.guard || output.port.approximation_error.is_some());
        let elements: usize = inputs.iter().map(|input| input.shape.iter().product::<usize>()).sum();
        if !is_linear(module) || is_fitted || (elements + KEYS).saturating_mul(work) > MAX_WORK {
            return Ok(None);
        }
        let accepted =
            inputs.iter().map(|input| (0..input.shape.iter().product()).map(|at| input.port.accepts(at)).collect());
        Ok(accepted.collect::<Option<_>>().map(Self))
    }

    /// The bits by which the worst error of a placed program passes its tolerance. The claim holds if there are none.
    pub fn lacking(&self, placed: &Module) -> Result<f64> {
        let mut options = Options::new(Backend::Noise);
        options.public_key = true;
        let mut trial = Trial {
            noisy: Session::load(placed, &options)?,
            exact: Session::load(placed, &Options::new(Backend::Plain))?,
            batch: placed.header.batch.unwrap_or(1),
        };
        let mut budgets = Vec::new();
        for output in Interface::of(placed)?.outputs {
            let budget = budget([&output.port].into_iter()).unwrap_or(f64::INFINITY);
            budgets.extend(std::iter::repeat_n(budget, output.shape.iter().product()));
        }
        let shares = self
            .worst_errors(&mut trial)?
            .into_iter()
            .zip(budgets.iter().cycle())
            .map(|(error, budget)| error / budget);
        Ok(shares.fold(0.0, |most: f64, share| if share.is_nan() { f64::INFINITY } else { most.max(share) }).log2())
    }

    fn worst_errors(&self, trial: &mut Trial<'_>) -> Result<Vec<f64>> {
        let middle = |ranges: &Vec<Range>| ranges.iter().map(|range| range.low + range.width() / 2.0).collect();
        let middle: Sample = self.0.iter().map(middle).collect();
        let exact = trial.exact(&middle)?;
        let at_middle = trial.errors(&middle, &exact)?;
        let mut worst = vec![0.0; at_middle.len()];
        for (input, ranges) in self.0.iter().enumerate() {
            for (element, range) in ranges.iter().enumerate() {
                let mut moved = middle.clone();
                moved[input][element] = range.high;
                let errors = trial.errors(&moved, &trial.exact(&moved)?)?;
                for ((worst, error), at_middle) in worst.iter_mut().zip(errors).zip(&at_middle) {
                    *worst += (error - at_middle).abs();
                }
            }
        }

        // Under other keys, the mean at the middle is the rest of the rounding, and what varies is the noise.
        let mut runs = vec![at_middle];
        for key in 1..KEYS.div_ceil(trial.batch).max(2) {
            trial.noisy.rekey(key as u64)?;
            runs.push(trial.errors(&middle, &exact)?);
        }
        let count = runs.len() as f64;
        let mut variances = vec![0.0; exact.len()];
        for (at, worst) in worst.iter_mut().enumerate() {
            let mean = runs.iter().map(|run| run[at]).sum::<f64>() / count;
            let squares = runs.iter().map(|run| (run[at] - mean).powi(2)).sum::<f64>();
            variances[at % exact.len()] += squares / (count - 1.0) / trial.batch as f64;
            *worst += mean.abs();
        }
        let noise = variances.iter().cycle().map(|variance| DEVIATIONS * variance.sqrt());
        Ok(worst.iter().zip(noise).map(|(rounding, noise)| rounding + noise).collect())
    }
}
