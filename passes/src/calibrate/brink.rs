//! Finds inputs on the brink of blowing a deep polynomial up.
//!
//! Between an ordinary input and one that overflows lie inputs whose outputs are still accepted, but whose errors are
//! magnified a hundred times more than any sample's. Few calibration sets hold one, so they are made: the contrast of
//! the hardest samples is raised until the outputs begin to grow.

use chet_dialects::Range;

use super::calibration::Calibration;
use super::columns::Columns;
use super::network::{Network, Sample};
use super::survey::{Outcome, Survey};

/// The hardest samples that are driven to the brink: one run of all lanes.
const SAMPLES: usize = 8;
/// How many times its range an output is driven to. The precision's margin covers the rest of what is accepted.
const REACH: f64 = 2.5;
/// Past this, most elements are at an end of their range, and more contrast changes little.
const MAX_CONTRAST: f64 = 3.0;
/// The brink is a thousandth of the contrast wide.
const BISECTIONS: usize = 11;
/// An element may pass its range by one part in this many of its width.
const MARGIN_PARTS: f64 = 10.0;

fn with_contrast(sample: &[Vec<f64>], calibration: &Calibration<'_>, contrast: f64) -> Sample<'static> {
    let tensor = |((tensor, range), columns): ((&Vec<f64>, &Range), &Columns)| {
        let (mean, margin) =
            (tensor.iter().sum::<f64>() / tensor.len() as f64, (range.high - range.low) / MARGIN_PARTS);
        let element = |(at, &x): (usize, &f64)| match columns.is_indicator(at) {
            true => x,
            false => (mean + contrast * (x - mean)).min(range.high + margin).max(range.low - margin),
        };
        tensor.iter().enumerate().map(element).collect()
    };
    sample.iter().zip(&calibration.ranges).zip(&calibration.inputs).map(tensor).collect::<Vec<_>>().into()
}

/// Variants of the hardest samples whose outputs are within reach, the hardest first.
pub(super) fn find(network: &Network, calibration: &Calibration<'_>) -> Vec<Sample<'static>> {
    let limit = |&result: &_| calibration.range(result).map_or(f64::INFINITY, |range| REACH * range.magnitude());
    let limits: Vec<f64> = network.results.iter().map(limit).collect();
    let within =
        |outcome: &Outcome| outcome.outputs.iter().zip(&limits).all(|(ys, limit)| ys.iter().all(|y| y.abs() <= *limit));
    let starts: Vec<_> =
        calibration.survey.hardest().into_iter().take(SAMPLES).map(|at| &calibration.samples[at]).collect();
    let at = |contrasts: &[f64], step: f64| {
        let variant = |(start, contrast): (&&Sample<'_>, &f64)| with_contrast(start, calibration, contrast + step);
        starts.iter().zip(contrasts).map(variant).collect::<Vec<_>>()
    };
    let (mut contrasts, mut step) = (vec![1.0; starts.len()], MAX_CONTRAST - 1.0);
    for _ in 0..BISECTIONS {
        step /= 2.0;
        let outcomes = Survey::new(network, &at(&contrasts, step), false).outcomes;
        contrasts
            .iter_mut()
            .zip(&outcomes)
            .filter(|(_, outcome)| within(outcome))
            .for_each(|(contrast, _)| *contrast += step);
    }
    let found = at(&contrasts, 0.0);
    let survey = Survey::new(network, &found, true);
    survey.hardest().into_iter().filter(|&at| within(&survey.outcomes[at])).map(|at| found[at].clone()).collect()
}
