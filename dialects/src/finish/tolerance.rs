//! The rule that turns the error that a user allows into the error that the scores may have.
//!
//! Most steps magnify an error by a bounded amount, and then the tolerance holds for every row. A logarithm, an
//! exponential or a quotient has no such bound. There the tolerance comes from the samples, with a margin, and the
//! decryptor refuses a row for which it is too coarse.

use super::estimate::{error_of_root, slope};
use super::{Finish, FinishOp, Step};

/// A row may magnify errors this many times more than the worst sample before it is refused.
const MARGIN: f64 = 16.0;
/// Where the samples set the tolerance, it is at most this share of the scores: they may all lie where a step is flat.
const COARSEST_SHARE: f64 = 1e-3;
/// No tolerance is finer than this share of the scores, which is about all that encryption can keep. A sample that
/// would need more, such as a zero vector under a normalisation, is one that the decryptor refuses.
const FINEST_SHARE: f64 = 1.0 / (1u64 << 32) as f64;

impl Step {
    /// The most that errors in the inputs can become, whatever their values. `shape` is that of the first.
    fn worst_error(&self, shape: &[usize], errors: &[f64]) -> f64 {
        use FinishOp::*;
        let error = errors.iter().copied().fold(0.0, f64::max);
        match self.op {
            _ if error == 0.0 => 0.0,
            ArgMax | ArgMaxLast | TopKIndices | Sign => 0.0,
            Softmax => error / 2.0,
            LogSoftmax => 2.0 * error,
            Activation => error * self.function.map_or(1.0, |function| slope(function, self.alpha, self.beta)),
            Log | Mul | Round => f64::INFINITY,
            Power => error_of_root(error, self.alpha),
            Affine => error * self.alpha.abs(),
            Add => errors.iter().sum(),
            Sum => error * shape[self.axis.unwrap_or_default()] as f64,
            TopK | Concat | Gather | Transpose | Broadcast | Slice => error,
        }
    }
}

/// The first of `start`, its half, its quarter and so on that is enough, if one above `finest` is.
fn halve_until(start: f64, finest: f64, is_enough: impl Fn(f64) -> bool) -> Option<f64> {
    let halves = std::iter::successors(Some(start), |tolerance| Some(tolerance / 2.0));
    halves.take_while(|&tolerance| tolerance > finest).find(|&tolerance| is_enough(tolerance))
}

impl Finish {
    /// The most that an error in every score can become, for any scores of this shape. It may be infinite.
    pub fn worst_error(&self, shape: &[usize], error: f64) -> f64 {
        let mut errors = vec![error];
        let mut compared = 0f64;
        for (at, step) in self.steps.iter().enumerate() {
            let reads = step.reads(at);
            let shape = reads[0].checked_sub(1).map_or(shape, |before| &self.steps[before].shape);
            let read: Vec<f64> = reads.iter().map(|&input| errors[input]).collect();
            if step.op.decides() {
                compared = compared.max(read[0]);
            }
            errors.push(step.worst_error(shape, &read));
        }
        compared.max(errors[self.steps.len()])
    }

    /// A tolerance that keeps every row within `max_error`, if there is one.
    fn tolerance_of_all_rows(&self, shape: &[usize], max_error: f64) -> Option<f64> {
        let magnification = Some(self.worst_error(shape, 1.0)).filter(|bound| bound.is_finite())?;
        let start = (max_error / magnification).min(f64::MAX);
        halve_until(start, 0.0, |tolerance| self.worst_error(shape, tolerance) <= max_error)
    }

    /// A tolerance that keeps the samples within `max_error`, and rows that are much worse. The scores reach `size`.
    fn tolerance_of_samples(&self, shape: &[usize], samples: &[&[f64]], size: f64, max_error: f64) -> f64 {
        let mut tolerance = MARGIN * COARSEST_SHARE * size;
        // These have a slope of about one somewhere, however flat they are at the samples.
        let can_saturate = |step: &Step| matches!(step.op, FinishOp::Softmax | FinishOp::Activation);
        if self.steps.iter().any(can_saturate) {
            tolerance = tolerance.min(MARGIN * max_error / 2.0);
        }
        for scores in samples {
            let is_enough = |error| self.apply(shape, scores, error).is_ok_and(|finished| finished.error <= max_error);
            tolerance = halve_until(tolerance, MARGIN * FINEST_SHARE * size, is_enough).unwrap_or(tolerance);
        }
        tolerance / MARGIN
    }

    /// The error that scores of this shape may have, so that the user is given an error of at most `max_error`.
    ///
    /// `samples` are the scores of the calibration samples. `cheap` is the share of the scores' size down to which
    /// precision costs the program little. It is spent on the rows that lie at a root's zero or at a threshold.
    /// It is zero if that is not known.
    pub fn tolerance(&self, shape: &[usize], samples: &[&[f64]], max_error: f64, cheap: f64) -> f64 {
        let size = samples.iter().copied().flatten().fold(0.0, |size: f64, score| size.max(score.abs()));
        let size = if size.is_normal() { size } else { 1.0 };
        let has = |op: FinishOp| self.steps.iter().any(|step| step.op == op);
        let of_samples = || self.tolerance_of_samples(shape, samples, size, max_error);
        let tolerance = match self.tolerance_of_all_rows(shape, max_error) {
            // A root is steep only near zero, where it needs the square of the error.
            Some(sure) if has(FinishOp::Power) => sure.max(of_samples().min(cheap * size)),
            Some(sure) => sure,
            None => of_samples(),
        };
        if has(FinishOp::Sign) && cheap > 0.0 { tolerance.min(cheap * size) } else { tolerance }
    }
}
