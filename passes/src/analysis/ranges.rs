//! The pass that writes what calibration finds into the module.

use chet_dialects::{Module, Range, Stage};
use chet_ir::{Dense, Result, Value};

use super::network::Network;
use super::samples::Calibration;
use super::survey::gains;
use super::tolerance::tolerances;
use crate::{Context, Pass};

/// How many of the hardest samples stay in the module.
const PROBES: usize = 6;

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
    let gains = weighted_gains(network, calibration, tolerances);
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
    let probes: Vec<_> = survey.hardest().into_iter().take(PROBES).map(|at| &samples[at]).collect();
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

/// The gain of each value on the hardest samples. An output counts for less the looser its tolerance is.
pub(crate) fn weighted_gains(network: &Network, calibration: &Calibration<'_>, tolerances: &[f64]) -> Vec<f64> {
    let hardest: Vec<_> = calibration.survey.hardest().into_iter().map(|at| calibration.samples[at].clone()).collect();
    let least = tolerances.iter().copied().fold(f64::MAX, f64::min);
    gains(network, &hardest, &tolerances.iter().map(|tolerance| least / tolerance).collect::<Vec<_>>())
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
