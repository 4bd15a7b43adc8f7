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
use crate::calibrate::survey::bounds;

/// The share of inputs that would leave a domain on one side, if the tail fell off exponentially. It is small because
/// the tail is judged from few samples.
const ESCAPING: f64 = 1e-7;
/// The most extremes that are recorded, over all values and samples.
const MAX_RECORDED: usize = 1 << 24;
/// A domain is made symmetric, which halves the terms of most functions, if that widens it by no more than this.
const SYMMETRY_COST: f64 = 1.1;
/// Values that hardly vary get a margin as if they spanned this share of their size...
const LEAST_SPREAD: f64 = 1e-3;
/// ...or this, if they are zero.
const LEAST_WIDTH: f64 = 1e-9;
/// The tail is one sample in this many...
const TAIL_RARITY: usize = 10;
/// ...and at least this many samples.
const LEAST_TAIL: usize = 12;

/// The domain of each value, which passes its calibrated range by at least `margin` of its width on each side.
pub(super) fn domains(network: &Network, calibration: &Calibration<'_>, values: &[Value], margin: f64) -> Vec<Range> {
    let places: FxHashMap<Value, usize> = values.iter().copied().zip(0..).collect();
    let declared: FxHashMap<Value, Range> =
        network.args.iter().copied().zip(calibration.ranges.iter().copied()).collect();
    let samples = &calibration.samples[..calibration.alike.min(MAX_RECORDED / values.len().max(1))];
    let start = || vec![Vec::new(); values.len()];
    let parts = network.share(samples, start, |extremes, run, _, chunk| {
        run.forward(chunk, |value, tensor| {
            if let Some(&at) = places.get(&value) {
                let (low, high) = bounds(tensor);
                extremes[at].extend((0..chunk.len()).map(|lane| [-low.0[lane], high.0[lane]]));
            }
        });
    });
    let domain = |(at, value): (usize, &Value)| {
        let seen = calibration.range(*value).into_iter().chain(declared.get(value).copied()).reduce(Range::join);
        let seen = seen.unwrap_or(Range { low: 0.0, high: 0.0 });
        let margin = margin * (seen.high - seen.low).max(LEAST_SPREAD * seen.magnitude()).max(LEAST_WIDTH);
        let mut domain = Range { low: seen.low - margin, high: seen.high + margin };
        let extremes: Vec<[f64; 2]> = parts.iter().flat_map(|part| &part[at]).copied().collect();
        if let Some(reach) = reach(&extremes).filter(|_| !declared.contains_key(value)) {
            domain = domain.join(reach);
        }
        if 2.0 * domain.magnitude() <= SYMMETRY_COST * (domain.high - domain.low) {
            domain = Range { low: -domain.magnitude(), high: domain.magnitude() };
        }
        Range { low: rounded(domain.low, f64::floor), high: rounded(domain.high, f64::ceil) }
    };
    values.iter().enumerate().map(domain).collect()
}

/// Where all but [`ESCAPING`] of inputs stay, from each sample's negated least value and its greatest. A tail is judged
/// by how far the top tenth passes the rest. The longer one serves for both, as a long tail may not have shown yet.
fn reach(extremes: &[[f64; 2]]) -> Option<Range> {
    let count = (extremes.len() / TAIL_RARITY).max(LEAST_TAIL);
    let tail = |side: usize| {
        let mut maxima: Vec<f64> = extremes.iter().map(|ends| ends[side]).collect();
        maxima.sort_by(|a, b| b.total_cmp(a));
        let threshold = *maxima.get(count)?;
        Some((threshold, maxima[..count].iter().map(|maximum| maximum - threshold).sum::<f64>() / count as f64))
    };
    let ((low, below), (high, above)) = (tail(0)?, tail(1)?);
    let beyond = below.max(above) * (count as f64 / extremes.len() as f64 / ESCAPING).ln();
    Some(Range { low: -low - beyond, high: high + beyond })
}
