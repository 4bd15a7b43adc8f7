//! The interval that an activation's input will stay within, on inputs that no sample shows.
//!
//! Just outside its domain a series of high degree is wrong without being large enough to be noticed. So a domain
//! passes the samples by a share of their spread, and further where the samples' extremes have a long tail.

use chet_dialects::Range;
use chet_ir::Value;
use rustc_hash::FxHashMap;

use crate::calibrate::annotate::rounded;
use crate::calibrate::calibration::Calibration;
use crate::calibrate::network::Network;
use crate::calibrate::tails::reaches;

/// A domain is made symmetric, which halves the terms of most functions, if that widens it by no more than this.
const SYMMETRY_COST: f64 = 1.1;
/// Values that hardly vary get a margin as if they spanned this share of their size...
const LEAST_SPREAD: f64 = 1e-3;
/// ...or this, if they are zero.
const LEAST_WIDTH: f64 = 1e-9;

/// The domain of each value, which passes its calibrated range by at least `margin` of its width on each side.
pub(super) fn domains(network: &Network, calibration: &Calibration<'_>, values: &[Value], margin: f64) -> Vec<Range> {
    let declared: FxHashMap<Value, Range> =
        network.args.iter().copied().zip(calibration.ranges.iter().copied()).collect();
    let reaches = reaches(network, &calibration.samples[..calibration.alike], values);
    let domain = |(at, value): (usize, &Value)| {
        let seen = calibration.range(*value).into_iter().chain(declared.get(value).copied()).reduce(Range::join);
        let seen = seen.unwrap_or(Range { low: 0.0, high: 0.0 });
        let margin = margin * (seen.high - seen.low).max(LEAST_SPREAD * seen.magnitude()).max(LEAST_WIDTH);
        let mut domain = Range { low: seen.low - margin, high: seen.high + margin };
        if let Some(reach) = reaches[at].filter(|_| calibration.is_open() || !declared.contains_key(value)) {
            domain = domain.join(reach);
        }
        if 2.0 * domain.magnitude() <= SYMMETRY_COST * (domain.high - domain.low) {
            domain = Range { low: -domain.magnitude(), high: domain.magnitude() };
        }
        Range { low: rounded(domain.low, f64::floor), high: rounded(domain.high, f64::ceil) }
    };
    values.iter().enumerate().map(domain).collect()
}
