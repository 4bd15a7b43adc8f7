//! The interval that an activation's input will stay within, on inputs that no sample shows.
//!
//! Just outside its domain a series of high degree is wrong without being large enough to be noticed. So a domain
//! passes the samples by a share of their spread, and further where the samples' extremes have a long tail.

use chet_dialects::tensor::{Function, TensorOp};
use chet_dialects::{Op, Range};
use chet_ir::{Result, Value};
use rustc_hash::{FxHashMap, FxHashSet};

use super::singular;
use crate::calibrate::annotate::rounded;
use crate::calibrate::calibration::Calibration;
use crate::calibrate::network::Network;

/// A domain is made symmetric, which halves the terms of most functions, if that widens it by no more than this.
const SYMMETRY_COST: f64 = 1.1;
/// Values that hardly vary get a margin as if they spanned this share of their size...
const LEAST_SPREAD: f64 = 1e-3;
/// ...or this, if they are zero.
const LEAST_WIDTH: f64 = 1e-9;
/// The extremes of this many elements of a picture, over the second many samples, have a light and well-known tail.
const WIDE: usize = 512;
const MANY_SAMPLES: usize = 256;
/// At a kink, where a third more width costs half a level, such a domain goes only this share of the way from the
/// samples to their reach. About one input in 20,000 then leaves it.
const KINK_REACH_SHARE: f64 = 0.35;
/// An exponential whose samples span more than this would outgrow them by far within the usual margin. Its domain
/// passes them above by only this...
const STEEP_SPAN: f64 = 6.0;
const STEEP_MARGIN: f64 = 1.2;
/// ...and by this share of its width, which its guard takes.
const GUARDED_SHARE: f64 = 0.04;

/// The domain of each value, which passes its calibrated range by at least `margin` of its width on each side.
/// `strayed` has the further ranges that the errors of earlier activations were seen to give some of them.
pub(super) fn domains(
    network: &Network,
    calibration: &Calibration<'_>,
    values: &[Value],
    kinked: &FxHashSet<Value>,
    margin: f64,
    strayed: &FxHashMap<Value, Range>,
) -> Vec<Range> {
    let declared: FxHashMap<Value, Range> =
        network.args.iter().copied().zip(calibration.ranges.iter().copied()).collect();
    let domain = |value: &Value| {
        let ranges = [calibration.range(*value), declared.get(value).copied(), strayed.get(value).copied()];
        let seen = ranges.into_iter().flatten().reduce(Range::join);
        let seen = seen.unwrap_or(Range { low: 0.0, high: 0.0 });
        let margin = margin * (seen.high - seen.low).max(LEAST_SPREAD * seen.magnitude()).max(LEAST_WIDTH);
        let mut domain = Range { low: seen.low - margin, high: seen.high + margin };
        if let Some(reach) =
            calibration.reach(*value).filter(|_| calibration.is_open() || !declared.contains_key(value))
        {
            let is_light =
                !calibration.is_open() && calibration.typical >= MANY_SAMPLES && network.elements(*value) >= WIDE;
            let towards = |seen: f64, reach: f64| seen + KINK_REACH_SHARE * (reach - seen);
            let near = Range { low: towards(seen.low, reach.low), high: towards(seen.high, reach.high) };
            domain = domain.join(if is_light && kinked.contains(value) { near } else { reach });
        }
        if 2.0 * domain.magnitude() <= SYMMETRY_COST * (domain.high - domain.low) {
            domain = Range { low: -domain.magnitude(), high: domain.magnitude() };
        }
        Range { low: rounded(domain.low, f64::floor), high: rounded(domain.high, f64::ceil) }
    };
    values.iter().map(domain).collect()
}

/// The domain of an activation whose operand has the domain `usual`, by [`domains`]. It differs where the function is
/// singular or steep.
pub(super) fn suited(
    op: &Op,
    usual: Range,
    network: &Network,
    calibration: &Calibration<'_>,
    margin: f64,
) -> Result<Range> {
    let x = op.operands[0];
    let (Some(&TensorOp::Activation { function, alpha, .. }), Some(extent)) =
        (op.kind.tensor(), calibration.survey.extents[x.index()])
    else {
        return Ok(usual);
    };
    let declared = network.args.iter().position(|&arg| arg == x).map(|input| calibration.ranges[input]);
    let seen = declared.into_iter().fold(extent.range, Range::join);
    if function.is_singular() {
        return singular::domain(function, alpha, seen, margin * calibration.widening.powi(2));
    }
    if function != Function::Exp || seen.high - seen.low <= STEEP_SPAN {
        return Ok(usual);
    }
    let top = calibration.range(x).map_or(seen.high, |widened| widened.high.max(seen.high)) + STEEP_MARGIN;
    Ok(Range { high: usual.high.min(rounded(top + GUARDED_SHARE * (top - usual.low), f64::ceil)), ..usual })
}
