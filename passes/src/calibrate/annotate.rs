//! Writes what calibration finds into the module.

use chet_dialects::tensor::{OpKind, TensorOp};
use chet_dialects::{Module, Op, Range};
use chet_ir::{Dense, Diagnostic, Result, Value};

use super::brink;
use super::calibration::Calibration;
use super::flats::COVERED;
use super::gains::{self, Gain, raise};
use super::network::{Network, Sample};
use crate::context::Context;

/// How many of the hardest samples stay in the module.
const PROBES: usize = 6;
/// A larger gain is noted as this, so that what is computed from it stays finite.
const MAX_GAIN: f64 = 1e300;
/// The digits of a measurement after its first.
const DECIMALS: f64 = 3.0;
/// The largest power of ten that a double holds exactly.
const EXACT_POWER: f64 = 22.0;

/// Whether a module's notes come from samples that a pass has not been given. It must then not measure them again.
pub(crate) fn lacks_its_samples(module: &Module, context: &Context) -> bool {
    context.samples.is_empty() && module.args.iter().any(|(_, port)| port.probes.is_some() && !port.drawn)
}

/// The error of a pass that cannot do without them.
pub(crate) fn samples_needed(pass: &str) -> Diagnostic {
    Diagnostic::new(format!("{pass} needs the samples that this module's ranges were measured on")).help(
        "give them again with --calibrate FILE, or start over from a range with --analyze-ranges --input-range LO,HI",
    )
}

/// Writes every note and port attribute that comes from calibration. `gains` are the [`weighted_gains`], and `crowded` is
/// a row that is hard for the approximations, which becomes a probe.
pub(crate) fn annotate(
    module: &mut Module,
    network: &Network,
    calibration: &Calibration<'_>,
    tolerances: &[f64],
    mut gains: Vec<Gain>,
    crowded: Option<&Sample<'_>>,
) -> Result<()> {
    let Calibration { samples, survey, widening, .. } = calibration;
    // Open inputs have been driven further already.
    let has_brink = can_blow_up(module) && !calibration.is_open();
    let mut brink = if has_brink { brink::find(network, calibration) } else { Vec::new() };
    let steep = gains::gains(network, &brink, &weights(tolerances));
    if network.args.iter().any(|arg| steep[arg.index()].independent > COVERED * gains[arg.index()].independent) {
        raise(&mut gains, &steep);
    } else {
        brink.clear();
    }
    let gain = |value: Value| Some(rounded((gains[value.index()].independent * widening).min(MAX_GAIN), f64::round));
    let outwards = |Range { low, high }| Range { low: rounded(low, f64::floor), high: rounded(high, f64::ceil) };
    let range = |value: Value| calibration.range(value).map(outwards);
    for at in 0..module.ops.len() {
        let result = module.ops[at].results[0];
        if module.ty(result).is_secret() {
            let notes = &mut module.ops[at].notes;
            (notes.range, notes.gain) = (range(result), gain(result));
            notes.rms = survey.extents[result.index()].map(|extent| rounded(extent.rms * widening, f64::round));
        }
    }
    let hardest = survey.hardest().into_iter().map(|at| &samples[at]);
    let mut probes: Vec<_> = brink.iter().take(PROBES / 2).chain(hardest).collect();
    // A dear program runs only the first two.
    probes.splice(1..1, crowded);
    probes.truncate(PROBES);
    for (input, (arg, port)) in module.args.iter_mut().enumerate() {
        let data: Vec<f64> = probes.iter().flat_map(|sample| &sample[input]).copied().collect();
        port.probes = Some(Dense::new(vec![probes.len(), network.elements(*arg)], data)?);
        calibration.write_range(input, port);
        port.gain = gain(*arg);
        port.drawn = calibration.is_drawn();
    }
    for (output, (_, port)) in module.results.iter_mut().enumerate().filter(|(_, (_, port))| !port.guard) {
        port.range = calibration.output_ranges[output].map(outwards);
        port.limit = calibration.limits[output];
        port.tolerance = Some(tolerances[output]);
    }
    Ok(())
}

/// Whether the module multiplies secret values, and has no fits: the guards of those refuse what is far from the samples.
fn can_blow_up(module: &Module) -> bool {
    let is_fit = |op: &Op| matches!(op.kind.tensor(), Some(TensorOp::Activation { .. } | TensorOp::Chebyshev { .. }));
    let multiplies = |op: &Op| match OpKind::of(module, op) {
        Some(OpKind::Slotwise | OpKind::Bilinear | OpKind::Decomposed) => true,
        Some(OpKind::Linear | OpKind::Comparison) | None => false,
    };
    module.ops.iter().any(multiplies)
        && !module.ops.iter().any(is_fit)
        && module.results.iter().all(|(_, port)| !port.guard)
}

/// The gain of each value on the hardest samples, or the greater one that a flat function hides there.
pub(crate) fn weighted_gains(network: &Network, calibration: &Calibration<'_>, tolerances: &[f64]) -> Vec<Gain> {
    let mut gains = gains::gains(network, &calibration.hardest(), &weights(tolerances));
    raise(&mut gains, &calibration.least_gains);
    gains
}

/// What each output counts for in a gain: the less, the looser its tolerance is.
pub(crate) fn weights(tolerances: &[f64]) -> Vec<f64> {
    let least = tolerances.iter().copied().fold(f64::MAX, f64::min);
    tolerances.iter().map(|tolerance| least / tolerance).collect()
}

/// A measurement to four digits, which keeps the text readable.
pub(crate) fn rounded(value: f64, round: fn(f64) -> f64) -> f64 {
    let exponent = DECIMALS - value.abs().log10().floor();
    let power = 10f64.powi(exponent.abs() as i32);
    match exponent {
        0.0..=EXACT_POWER => round(value * power) / power,
        _ if (-EXACT_POWER..0.0).contains(&exponent) => round(value / power) * power,
        _ => value + 0.0,
    }
}
