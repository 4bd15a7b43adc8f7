//! The pass that writes what calibration finds into the module.

use chet_dialects::ctensor::is_slotwise;
use chet_dialects::tensor::TensorOp;
use chet_dialects::{Module, Op, Range, Stage};
use chet_ir::{Dense, Result, Value};

use super::brink;
use super::network::Network;
use super::samples::{Calibration, Sample};
use super::survey::gains;
use super::tolerance::tolerances;
use crate::{Context, Pass};

/// How many of the hardest samples stay in the module.
const PROBES: usize = 6;
/// The margin of the precision search covers inputs with this many times the hardest sample's gain.
const COVERED: f64 = 2.0;

pub(crate) const PASS: Pass = Pass {
    name: "analyze-ranges",
    doc: "Runs a `tensor` module on the calibration samples, and notes each value's `range`, `rms` and `gain`. Inputs get \
          a range and the hardest samples as `probes`, and outputs a range and a tolerance. Without samples it draws \
          some from the inputs' range. A freak sample is reported and left out.",
    options: &["input-range", "max-error", "input-bits", "weight-bits"],
    run,
};

fn run(module: &mut Module, context: &Context) -> Result<()> {
    if Stage::of(module) != Stage::Tensor {
        return Ok(());
    }
    let network = Network::new(module)?;
    let mut calibration = Calibration::new(module, &network, false, context)?;
    calibration.notices.drain(..).for_each(|notice| context.notice(notice));
    let tolerances = tolerances(module, &calibration, context.options.max_error);
    annotate(module, &network, &calibration, &tolerances)
}

/// Writes every note and port attribute that comes from calibration.
pub(crate) fn annotate(
    module: &mut Module,
    network: &Network,
    calibration: &Calibration<'_>,
    tolerances: &[f64],
) -> Result<()> {
    let Calibration { samples, survey, ranges, widening, .. } = calibration;
    let mut gains = weighted_gains(network, calibration, tolerances);
    let mut brink = if can_blow_up(module) { brink::find(network, calibration) } else { Vec::new() };
    let steep = gains_on(network, &brink, tolerances);
    if network.args.iter().any(|arg| steep[arg.index()] > COVERED * gains[arg.index()]) {
        gains.iter_mut().zip(steep).for_each(|(gain, steep)| *gain = gain.max(steep));
    } else {
        brink.clear();
    }
    let gain = |value: Value| Some(rounded((gains[value.index()] * widening).min(1e300), f64::round));
    let range = |value: Value| {
        let Range { low, high } = calibration.range(value)?;
        Some(Range { low: rounded(low, f64::floor), high: rounded(high, f64::ceil) })
    };
    for at in 0..module.ops.len() {
        let result = module.ops[at].results[0];
        if module.ty(result).is_secret() {
            let notes = &mut module.ops[at].notes;
            (notes.range, notes.gain) = (range(result), gain(result));
            notes.rms = survey.extents[result.index()].map(|extent| rounded(extent.rms * widening, f64::round));
        }
    }
    let hardest = survey.hardest().into_iter().map(|at| &samples[at]);
    let probes: Vec<_> = brink.iter().take(PROBES / 2).chain(hardest).take(PROBES).collect();
    for (input, (arg, port)) in module.args.iter_mut().enumerate() {
        let data: Vec<f64> = probes.iter().flat_map(|sample| &sample[input]).copied().collect();
        port.probes = Some(Dense::new(vec![probes.len(), network.elements(*arg)], data)?);
        (port.range, port.gain) = (Some(ranges[input]), gain(*arg));
    }
    for ((result, port), tolerance) in module.results.iter_mut().zip(tolerances).filter(|((_, port), _)| !port.guard) {
        (port.range, port.tolerance) = (range(*result), Some(*tolerance));
    }
    Ok(())
}

/// Whether the module multiplies secret values, and has no fits: the guards of those refuse what is far from the samples.
fn can_blow_up(module: &Module) -> bool {
    let is_fit = |op: &Op| matches!(op.kind.tensor(), Some(TensorOp::Activation { .. } | TensorOp::Chebyshev { .. }));
    let multiplies =
        |op: &Op| op.kind.tensor().is_some_and(|kind| is_slotwise(kind, op.operands.iter().map(|&x| module.ty(x))));
    module.ops.iter().any(multiplies)
        && !module.ops.iter().any(is_fit)
        && module.results.iter().all(|(_, port)| !port.guard)
}

/// The gain of each value on the hardest samples. An output counts for less the looser its tolerance is.
pub(crate) fn weighted_gains(network: &Network, calibration: &Calibration<'_>, tolerances: &[f64]) -> Vec<f64> {
    let hardest: Vec<_> = calibration.survey.hardest().into_iter().map(|at| calibration.samples[at].clone()).collect();
    gains_on(network, &hardest, tolerances)
}

fn gains_on(network: &Network, samples: &[Sample<'_>], tolerances: &[f64]) -> Vec<f64> {
    let least = tolerances.iter().copied().fold(f64::MAX, f64::min);
    gains(network, samples, &tolerances.iter().map(|tolerance| least / tolerance).collect::<Vec<_>>())
}

/// A measurement to four digits, which keeps the text readable.
pub(crate) fn rounded(value: f64, round: fn(f64) -> f64) -> f64 {
    let exponent = 3.0 - value.abs().log10().floor();
    let power = 10f64.powi(exponent.abs() as i32);
    match exponent {
        0.0..=22.0 => round(value * power) / power,
        -22.0..0.0 => round(value / power) * power,
        _ => value + 0.0,
    }
}
