//! Finds inputs on the brink of blowing a deep polynomial up.
//!
//! Between an ordinary input and one that overflows lie inputs whose outputs are still accepted, but whose errors are
//! magnified a hundred times more than any sample's. Few calibration sets hold one, so they are made: the contrast of
//! the hardest samples is raised until the outputs begin to grow.

use chet_dialects::Range;

use super::calibration::Calibration;
use super::lanes::LANES;
use super::network::{Network, Sample};
use super::space::{Path, Space};
use super::survey::Survey;

/// How many times its range an output is driven to. The precision's margin covers the rest of what is accepted.
const REACH: f64 = 2.5;
/// Past this, most elements are at an end of their range, and more contrast changes little.
const MAX_CONTRAST: f64 = 3.0;
/// An element may pass its range by this share of its width.
const MARGIN: f64 = 0.1;

fn with_contrast(tensor: &[f64]) -> Vec<f64> {
    let mean = tensor.iter().sum::<f64>() / tensor.len() as f64;
    tensor.iter().map(|x| mean + MAX_CONTRAST * (x - mean)).collect()
}

/// Variants of the hardest samples whose outputs are within reach, the hardest first.
pub(super) fn find(network: &Network, calibration: &Calibration<'_>) -> Vec<Sample<'static>> {
    let limit = |&result: &_| {
        let most = REACH * calibration.range(result)?.magnitude();
        Some((result, Range { low: -most, high: most }))
    };
    let inputs: Vec<_> = calibration.inputs.iter().map(|columns| columns.widened(MARGIN)).collect();
    let space = Space::new(network, &inputs, network.results.iter().filter_map(limit));
    let hardest = calibration.hardest();
    let starts = hardest.iter().take(LANES);
    let paths = starts.map(|start| Path { start, target: start.iter().map(|tensor| with_contrast(tensor)).collect() });
    let found = space.approach(&Vec::from_iter(paths));
    Survey::new(network, &found, true).hardest().into_iter().map(|at| found[at].clone()).collect()
}
