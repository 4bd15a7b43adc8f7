//! How the samples use an activation: where its inputs lie, and how much one element can matter.

use chet_ir::Value;
use rustc_hash::FxHashMap;

use super::target::Density;
use crate::calibrate::calibration::Calibration;
use crate::calibrate::lanes::Lanes;
use crate::calibrate::network::{Network, Sample};

/// The multiplications that counting may take, unless that leaves fewer samples than the second.
const COUNTING_WORK: f64 = 1e9;
const LEAST_COUNTED: usize = 32;
/// Each hard sample shows the gradient of one output element only, and others may be this much more concentrated.
const UNSEEN_CONCENTRATION: f64 = 1.5;
/// The step from one sample's output element to the next one's. As a large prime, it reaches all parts of any shape.
const ELEMENT_STEP: usize = 1_000_003;

/// Fills in the density of each value. `places` says which is whose.
pub(super) fn densities(
    network: &Network,
    calibration: &Calibration<'_>,
    places: &FxHashMap<Value, usize>,
    mut densities: Vec<Density>,
) -> Vec<Density> {
    let affordable = ((COUNTING_WORK / network.work) as usize).max(LEAST_COUNTED);
    let step = calibration.samples.len().div_ceil(affordable).max(1);
    let samples = Vec::from_iter(calibration.samples.iter().step_by(step).map(|sample| sample[..].into()));
    let start = || densities.clone();
    let parts = network.share(&samples, start, |counts, run, _, chunk| {
        run.forward(chunk, |value, tensor| {
            let Some(density) = places.get(&value).map(|&at| &mut counts[at]) else { return };
            for &x in tensor.iter().flat_map(|x| &x.0[..chunk.len()]) {
                let part = density.part(x);
                density.shares[part] += 1.0;
            }
        });
    });
    for (at, density) in densities.iter_mut().enumerate() {
        let total: f64 = parts.iter().flat_map(|counts| &counts[at].shares).sum();
        for (bin, share) in density.shares.iter_mut().enumerate() {
            *share = parts.iter().map(|counts| counts[at].shares[bin]).sum::<f64>() / total;
        }
    }
    densities
}

/// For each value: the most of its gain that lies in one element. That is all of it where an output element reads one
/// element, and little in a wide layer before a classifier.
pub(super) fn concentrations(
    network: &Network,
    calibration: &Calibration<'_>,
    values: impl Iterator<Item = Value>,
) -> FxHashMap<Value, f64> {
    let mut most: FxHashMap<Value, f64> = values.map(|value| (value, 0.0)).collect();
    let hardest = calibration.survey.hardest().into_iter();
    let samples: Vec<Sample<'_>> = hardest.map(|at| calibration.samples[at][..].into()).collect();
    let parts = network.share(&samples, Vec::new, |found, run, first, chunk| {
        run.forward(chunk, |_, _| {});
        let outputs = network.results.len();
        let weight = |output: usize, element: usize| {
            let count = network.elements(network.results[output]);
            let is_chosen = |sample: usize| sample % outputs == output && sample * ELEMENT_STEP % count == element;
            Lanes(std::array::from_fn(|lane| f64::from(is_chosen(first + lane))))
        };
        run.backward(weight, |value, slopes| {
            if most.contains_key(&value) {
                let squares = slopes.iter().map(|&slope| slope * slope);
                let total = squares.clone().fold(Lanes::default(), |sum, square| sum + square);
                let peak = squares.fold(Lanes::default(), |peak, square| peak.zip(square, f64::max));
                found.extend(peak.zip(total, |peak, total| (peak / total).sqrt()).0.map(|share| (value, share)));
            }
        });
    });
    for (value, share) in parts.into_iter().flatten() {
        most.entry(value).and_modify(|most| *most = most.max(share));
    }
    // Of a value that no gradient has reached, nothing is known.
    let widened = |share: f64| if share > 0.0 { (UNSEEN_CONCENTRATION * share).min(1.0) } else { 1.0 };
    most.into_iter().map(|(value, share)| (value, widened(share))).collect()
}
