//! The error that each output may have, before the decryptor's last steps.

use chet_dialects::tensor::{OpKind, TensorOp};
use chet_dialects::{Module, Op, Port};

use super::calibration::Calibration;
use super::survey::Outcome;

/// The default error, as a share of the largest output.
pub(crate) const DEFAULT_SHARE: f64 = 1e-3;
/// An output under this share of the inputs is only the rounding left of a difference...
const ROUNDING_SHARE: f64 = 1e-14;
/// ...and one under this is zero. Neither has a size to go by.
const LEAST_SIZE: f64 = 1e-100;

/// Precision costs little down to this share of the scores, in a model with a single product at most,
const CHEAP_WHEN_SHALLOW: f64 = 1.0 / (1u64 << 28) as f64;
/// to this in one of polynomials, where each bit widens every level,
const CHEAP_WHEN_EXACT: f64 = 1.0 / (1u64 << 20) as f64;
/// and to this in one whose functions are approximated, where each bit raises the degrees.
const CHEAP_WHEN_FITTED: f64 = 1.0 / (1u64 << 13) as f64;

/// The error that the user may be given, where an output's scores of this shape are off by `error`.
pub(crate) fn given_error(port: &Port, shape: &[usize], error: f64) -> f64 {
    let own = match (port.magnification, &port.finish) {
        (Some(magnification), _) => magnification * error,
        (None, Some(finish)) => finish.worst_error(shape, error),
        (None, None) => error,
    };
    own + port.rounding_error.unwrap_or(0.0)
}

/// The runs of a row-major tensor along one axis.
pub(crate) fn runs(tensor: &[f64], shape: &[usize], axis: usize) -> impl Iterator<Item = Vec<f64>> {
    let inner: usize = shape[axis + 1..].iter().product();
    let blocks = tensor.chunks(inner * shape[axis]);
    blocks.flat_map(move |block| (0..inner).map(move |at| block[at..].iter().step_by(inner).copied().collect()))
}

/// The largest absolute value that the user is given for one sample. For a choice, the largest value compared.
pub(crate) fn largest(scores: &[f64], shape: &[usize], port: &Port) -> f64 {
    let largest_score = scores.iter().fold(0.0, |most: f64, y| y.abs().max(most));
    // Any error shows which values can have one.
    let error = DEFAULT_SHARE * largest_score.max(LEAST_SIZE);
    let finished = port.finish.as_ref().map(|finish| finish.apply(shape, scores, error));
    finished.map_or(largest_score, |finished| finished.map_or(0.0, |finished| finished.largest))
}

/// The same over all samples that tell the size of an output.
pub(crate) fn given_size(module: &Module, calibration: &Calibration<'_>, output: usize) -> f64 {
    let (value, port) = &module.results[output];
    let size = |outcome: &Outcome| largest(&outcome.outputs[output], module.ty(*value).shape(), port);
    calibration.telling_outcomes().map(size).fold(0.0, f64::max)
}

/// The share of its scores down to which precision costs a module little.
fn cheap_share(module: &Module) -> f64 {
    let is_fitted = |op: &Op| {
        let is_function = matches!(op.kind.tensor(), Some(TensorOp::Activation { .. } | TensorOp::Chebyshev { .. }));
        is_function || OpKind::of(module, op) == Some(OpKind::Decomposed)
    };
    let is_product = |op: &&Op| OpKind::of(module, op) != Some(OpKind::Linear);
    // Weighted products cancel, as a kernel machine's do, and are then far larger than the scores.
    let mut after_product = module.ops.iter().skip_while(|op| !is_product(op)).skip(1);
    let are_weighted = after_product.any(|op| matches!(op.kind.tensor(), Some(TensorOp::MatMul)));
    match module.ops.iter().filter(is_product).count() {
        _ if module.ops.iter().any(is_fitted) => CHEAP_WHEN_FITTED,
        0 | 1 if !are_weighted => CHEAP_WHEN_SHALLOW,
        _ => CHEAP_WHEN_EXACT,
    }
}

/// The tolerance of each result. It also notes each `magnification`, which is what the user's error is in tolerances.
pub(crate) fn tolerances(module: &mut Module, calibration: &Calibration<'_>, max_error: Option<f64>) -> Vec<f64> {
    let inputs = module.args.iter().filter_map(|(arg, _)| calibration.range(*arg));
    let inputs = inputs.map(|range| range.magnitude()).fold(0.0, f64::max);
    let cheap = cheap_share(module);
    let mut tolerances = Vec::new();
    for output in 0..module.results.len() {
        let shape = module.ty(module.results[output].0).shape().to_vec();
        let size = given_size(module, calibration, output);
        let port = &mut module.results[output].1;
        let samples: Vec<&[f64]> = calibration.telling_outcomes().map(|outcome| &outcome.outputs[output][..]).collect();
        let size = if size > ROUNDING_SHARE * inputs && size > LEAST_SIZE { size } else { 1.0 };
        let scores = Scores { shape: &shape, samples: &samples, cheap };
        tolerances.push(tolerance(port, &scores, DEFAULT_SHARE * size, max_error));
    }
    tolerances
}

/// What is known of the scores of an output.
#[derive(Default)]
pub(crate) struct Scores<'a> {
    pub shape: &'a [usize],
    /// Those of the samples, if they are at hand.
    pub samples: &'a [&'a [f64]],
    /// The share of their size down to which precision costs little.
    pub cheap: f64,
}

/// The tolerance of a result whose error is `default` if nobody says otherwise. It also notes its `magnification`.
pub(crate) fn tolerance(port: &mut Port, scores: &Scores<'_>, default: f64, max_error: Option<f64>) -> f64 {
    if let Some(written) = port.tolerance.filter(|_| port.guard || max_error.is_none()) {
        return written;
    }
    let asked = max_error.map_or(default, |error| error - port.rounding_error.unwrap_or(0.0));
    let Some(finish) = &port.finish else { return asked };
    if let Some(magnification) = port.magnification.filter(|_| scores.samples.is_empty()) {
        return asked / magnification;
    }
    // A class has no small errors, so a loose bound on the other outputs must not make it wrong.
    let allowed = if finish.decides() { asked.min(default) } else { asked };
    let tolerance = finish.tolerance(scores.shape, scores.samples, allowed, scores.cheap);
    port.magnification = (finish.worst_error(scores.shape, tolerance) > asked).then_some(asked / tolerance);
    tolerance
}
