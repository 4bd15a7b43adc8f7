//! The error that each output may have, before the decryptor's last step.

use chet_dialects::{FinishOp, Module, Port};

use super::calibration::Calibration;

/// The default error, as a share of the largest output.
pub(crate) const DEFAULT_SHARE: f64 = 1e-3;
/// An output under this share of the inputs is only the rounding left of a difference...
const ROUNDING_SHARE: f64 = 1e-14;
/// ...and one under this is zero. Neither has a size to go by.
const LEAST_SIZE: f64 = 1e-100;

/// The most that an error of 1 in every element can change what the user is given.
pub(crate) fn amplification(port: &Port) -> f64 {
    match port.finish.as_ref().map(|finish| finish.op) {
        Some(FinishOp::Softmax) => 0.5,
        Some(FinishOp::LogSoftmax) => 2.0,
        _ => 1.0,
    }
}

/// The runs of a row-major tensor along one axis.
pub(crate) fn runs(tensor: &[f64], shape: &[usize], axis: usize) -> impl Iterator<Item = Vec<f64>> {
    let inner: usize = shape[axis + 1..].iter().product();
    let blocks = tensor.chunks(inner * shape[axis]);
    blocks.flat_map(move |block| (0..inner).map(move |at| block[at..].iter().step_by(inner).copied().collect()))
}

/// The largest absolute value that the user is given for one sample. For an argmax, the largest score.
fn largest(tensor: &[f64], shape: &[usize], port: &Port) -> f64 {
    let Some(finish) =
        port.finish.as_ref().filter(|finish| matches!(finish.op, FinishOp::Softmax | FinishOp::LogSoftmax))
    else {
        return tensor.iter().fold(0.0, |most, y| y.abs().max(most));
    };
    let size = |run: Vec<f64>| {
        let (low, high) = run.iter().fold((run[0], run[0]), |(low, high), y| (y.min(low), y.max(high)));
        let total: f64 = run.iter().map(|y| (y - high).exp()).sum();
        if finish.op == FinishOp::Softmax { 1.0 / total } else { high - low + total.ln() }
    };
    runs(tensor, shape, finish.axis).map(size).fold(0.0, f64::max)
}

/// The tolerance of each result.
pub(crate) fn tolerances(module: &Module, calibration: &Calibration<'_>, max_error: Option<f64>) -> Vec<f64> {
    let inputs = calibration.ranges.iter().map(|range| range.magnitude()).fold(0.0, f64::max);
    let of_result = |(output, (value, port)): (usize, &(_, Port))| {
        let outcomes = calibration.survey.outcomes[..calibration.typical].iter();
        let size = outcomes.map(|outcome| largest(&outcome.outputs[output], module.ty(*value).shape(), port));
        let size = Some(size.fold(0.0, f64::max))
            .filter(|&size| size > ROUNDING_SHARE * inputs && size > LEAST_SIZE)
            .unwrap_or(1.0);
        tolerance(port, DEFAULT_SHARE * size, max_error)
    };
    module.results.iter().enumerate().map(of_result).collect()
}

/// The tolerance of a result whose error is `default` if nobody says otherwise.
pub(crate) fn tolerance(port: &Port, default: f64, max_error: Option<f64>) -> f64 {
    let is_argmax =
        port.finish.as_ref().is_some_and(|finish| matches!(finish.op, FinishOp::ArgMax | FinishOp::ArgMaxLast));
    match (max_error, port.tolerance) {
        (_, Some(tolerance)) if port.guard => tolerance,
        (Some(error), _) if is_argmax => error.min(default),
        (Some(error), _) => (error / amplification(port)).min(f64::MAX),
        (None, Some(tolerance)) => tolerance,
        (None, None) => default / amplification(port),
    }
}
