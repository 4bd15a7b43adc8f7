//! Finds functions that are flat at the samples, and asks what errors would do if they were not.
//!
//! A gain is a slope at the samples. A sigmoid that is saturated at all of them hides every error before it, and a
//! gate that is always shut hides the errors of what it multiplies. The rare row that matters shows both. So the
//! hardest samples are run again, with each element that is seldom steep put where it is.

use chet_dialects::tensor::OpKind;
use chet_dialects::{Module, Range};
use chet_ir::Value;
use rustc_hash::FxHashMap;

use super::calibration::Calibration;
use super::curve::Curve;
use super::gains::{Gain, gains_if, raise};
use super::lanes::Lanes;
use super::network::{Network, Sample};
use super::survey::span;

/// An element is steep where its slope is this share of that at the function's pivot.
const STEEP: f64 = 0.5;
/// A new input may make this many elements of a function steep at once, however seldom the samples do.
const AT_ONCE: f64 = 4.0;
/// A function of more elements than this has some that are flat at every input, and no few of them matter...
const WIDE: usize = 1024;
/// ...so it counts as flat only if under this share of its elements is steep...
const WIDE_STEEP_SHARE: f64 = 0.05;
/// ...on this many samples.
const WIDE_SAMPLES: usize = 32;
/// A pivot further from the samples than this many widths of their range is left to the guard...
const MAX_WIDTHS: f64 = 2.0;
/// ...unless it is no further than this. A domain so wide is still one that a polynomial can cover.
const MAX_DISTANCE: f64 = 32.0;
/// How far past its pivot a gate is wide open.
pub(super) const OPEN: f64 = 3.0;
/// The margins of fits and scales cover gains of this many times the samples'.
pub(super) const COVERED: f64 = 2.0;

/// A function of which some elements are seldom steep.
pub(super) struct Flat {
    pub operand: Value,
    pub pivot: f64,
    /// Whether its value, beyond the pivot, may let other errors through.
    pub is_gate: bool,
    pub elements: Vec<usize>,
}

/// What the samples hide.
pub(super) struct Hidden {
    pub flats: Vec<Flat>,
    /// By value: its gain and its range, if the flat functions were steep or open.
    pub gains: Vec<Gain>,
    pub ranges: Vec<Option<Range>>,
}

/// For each element of each curve's operand: the share of the samples in which it is steep.
fn steep_shares(network: &Network, samples: &[Sample<'_>], curves: &[(Curve, f64)]) -> Vec<Vec<f64>> {
    let places: FxHashMap<Value, usize> = curves.iter().map(|(curve, _)| curve.operand).zip(0..).collect();
    let start = || Vec::from_iter(curves.iter().map(|(curve, _)| vec![0usize; network.elements(curve.operand)]));
    let parts = network.share(if curves.is_empty() { &[] } else { samples }, start, |counts, run, _, chunk| {
        run.forward(chunk, |value, tensor| {
            let Some(&at) = places.get(&value) else { return };
            let (curve, pivot) = curves[at];
            let least = STEEP * curve.steepness(pivot);
            for (count, lanes) in counts[at].iter_mut().zip(tensor) {
                *count += lanes.0[..chunk.len()].iter().filter(|&&x| curve.steepness(x) >= least).count();
            }
        });
    });
    let share = |at: usize, element: usize| {
        parts.iter().map(|counts| counts[at][element]).sum::<usize>() as f64 / samples.len() as f64
    };
    let of_curve = |at: usize| (0..network.elements(curves[at].0.operand)).map(|element| share(at, element)).collect();
    (0..curves.len()).map(of_curve).collect()
}

fn flats(module: &Module, network: &Network, calibration: &Calibration<'_>) -> Vec<Flat> {
    let multiplies = module.ops.iter().any(|op| OpKind::of(module, op) == Some(OpKind::Bilinear));
    let with_pivot = |curve: Curve| {
        let (pivot, range) = (curve.pivot()?, calibration.range(curve.operand)?);
        let distance = (range.low - pivot).max(pivot - range.high);
        let is_near = distance <= MAX_WIDTHS * range.width() || (curve.saturates() && distance <= MAX_DISTANCE);
        // An exponential gets steeper without end, so its pivot says nothing once any sample is that far up.
        let is_flat = curve.is_gentle() || curve.steepness(range.high) < STEEP * curve.steepness(pivot);
        (is_near && is_flat).then_some((curve, pivot))
    };
    let mut curves: Vec<(Curve, f64)> = Curve::all(module).into_iter().filter_map(with_pivot).collect();
    curves.sort_by_key(|(curve, _)| curve.operand.index());
    curves.dedup_by_key(|(curve, _)| curve.operand);
    let (wide, narrow): (Vec<_>, Vec<_>) =
        curves.into_iter().partition(|(curve, _)| network.elements(curve.operand) > WIDE);
    let samples = &calibration.samples[..calibration.typical.max(1)];
    let narrow = narrow.iter().zip(steep_shares(network, samples, &narrow));
    let wide = wide.iter().zip(steep_shares(network, &samples[..samples.len().min(WIDE_SAMPLES)], &wide));
    let flat = |(&(curve, pivot), shares): (&(Curve, f64), Vec<f64>)| {
        let count = shares.len() as f64;
        let is_busy = shares.len() > WIDE && shares.iter().sum::<f64>() >= WIDE_STEEP_SHARE * count;
        let elements: Vec<usize> = (0..shares.len()).filter(|&at| shares[at] < AT_ONCE / count).collect();
        let is_gate = curve.saturates() || (multiplies && curve.is_gentle());
        (!is_busy && !elements.is_empty()).then_some(Flat { operand: curve.operand, pivot, is_gate, elements })
    };
    narrow.chain(wide).filter_map(flat).collect()
}

/// What flat functions hide, if that is more than the margins cover. `weights` are those of the outputs.
pub(super) fn find(
    module: &Module,
    network: &Network,
    calibration: &Calibration<'_>,
    weights: &[f64],
) -> Option<Hidden> {
    let flats = Some(flats(module, network, calibration)).filter(|flats| !flats.is_empty())?;
    let by_operand: FxHashMap<Value, &Flat> = flats.iter().map(|flat| (flat.operand, flat)).collect();
    let hardest = calibration.hardest();
    let mut gains = vec![Gain::default(); network.value_count()];
    let mut ranges = vec![None; network.value_count()];
    for past in [0.0, OPEN] {
        let change = |value: Value, tensor: &mut [Lanes]| {
            let Some(flat) = by_operand.get(&value) else { return };
            let past = if flat.is_gate { past } else { 0.0 };
            for &element in &flat.elements {
                tensor[element] = Lanes(tensor[element].0.map(|x| flat.pivot + past * (flat.pivot - x).signum()));
            }
        };
        raise(&mut gains, &gains_if(network, &hardest, weights, change));
        let parts = network.share(&hardest, Vec::new, |spans, run, _, chunk| {
            run.forward_changing(chunk, |value, tensor| {
                change(value, tensor);
                spans.push((value, span(tensor)));
            });
        });
        for (value, span) in parts.into_iter().flatten() {
            let range: &mut Option<Range> = &mut ranges[value.index()];
            *range = Some(range.map_or(span, |range| range.join(span)));
        }
    }
    let seen = gains_if(network, &hardest, weights, |_, _| {});
    let is_sound = gains.iter().all(|gain| gain.independent < f64::MAX);
    let hides = gains.iter().zip(seen).any(|(gain, seen)| gain.independent > COVERED * seen.independent);
    (is_sound && hides).then_some(Hidden { flats, gains, ranges })
}
