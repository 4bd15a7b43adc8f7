//! Seeded stand-ins for samples, drawn from a range.

use chet_dialects::Range;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::lanes::{LANES, Lanes};
use super::network::{Network, Run, Sample};

/// How many samples stand for a range.
const SPREAD: usize = 128;
/// The steps of each climb towards large outputs.
const CLIMB_STEPS: usize = 4;
/// A climb stops at this many times the outputs of the other samples. A deep polynomial has no useful maximum.
const CLIMB_LIMIT: f64 = 16.0;
/// The runs of climbs. In each, half the lanes drive an output up, and half down.
const CLIMB_ROUNDS: usize = 3;
/// The first inputs are constant, and part the range into this many steps.
const CONSTANT_STEPS: usize = 8;
/// A smooth input starts anywhere in a sine's period, which this covers.
const PHASES: f64 = 7.0;
/// The share of a sparse input's elements that are not at rest.
const SPARSE_SHARE: f64 = 0.2;
/// The kinds of drawn input.
const KINDS: usize = 4;

/// The point at a share of the way through a range.
pub(super) fn at(range: Range, share: f64) -> f64 {
    (range.low * (1.0 - share) + range.high * share).clamp(range.low, range.high)
}

/// Inputs from all over the ranges: constant, uniform, corners, smooth and sparse.
pub(super) fn spread(network: &Network, ranges: &[Range]) -> Vec<Sample<'static>> {
    let mut random = StdRng::seed_from_u64(1);
    let mut tensor = |sample: usize, elements: usize, range: Range| -> Vec<f64> {
        let (phase, pace) = (random.random_range(0.0..PHASES), random.random_range(0.0f64..1.0).powi(2));
        let rest = 0f64.clamp(range.low, range.high);
        let element = |index: usize| match sample % KINDS {
            _ if sample <= CONSTANT_STEPS => at(range, sample as f64 / CONSTANT_STEPS as f64),
            0 => at(range, random.random()),
            1 => at(range, f64::from(random.random::<bool>())),
            2 => at(range, 0.5 + 0.5 * (phase + pace * index as f64).sin()),
            _ if random.random_bool(SPARSE_SHARE) => at(range, f64::from(random.random::<bool>())),
            _ => rest,
        };
        (0..elements).map(element).collect()
    };
    let inputs = || network.args.iter().zip(ranges);
    (0..SPREAD)
        .map(|sample| inputs().map(|(&arg, &range)| tensor(sample, network.elements(arg), range)).collect())
        .collect()
}

/// Inputs within the ranges that drive single outputs up or down, by gradient ascent from some of `starts`, whose
/// outputs are at most `usual` in size.
pub(super) fn climbs(network: &Network, ranges: &[Range], starts: &[Sample<'_>], usual: f64) -> Vec<Sample<'static>> {
    let rows: usize = network.results.iter().map(|&result| network.elements(result)).sum();
    let (mut run, mut found) = (Run::new(network), Vec::new());
    for round in 0..CLIMB_ROUNDS {
        let climber = |lane: usize| round * LANES + lane;
        let start = |lane| Sample::Owned(starts[starts.len() - 1 - climber(lane) % starts.len()].to_vec());
        let mut points: Vec<Sample<'static>> = (0..LANES).map(start).collect();
        let mut best: Vec<Option<(f64, Sample<'static>)>> = vec![None; LANES];
        for step in 0..=CLIMB_STEPS {
            run.forward(&points, |_, _| {});
            for (lane, best) in best.iter_mut().enumerate() {
                let size = run.outputs(lane).concat().into_iter().map(f64::abs).max_by(f64::total_cmp).unwrap_or(0.0);
                if size <= CLIMB_LIMIT * usual && best.as_ref().is_none_or(|(most, _)| size > *most) {
                    *best = Some((size, points[lane].clone()));
                }
            }
            let mut row = 0;
            let weight = |_, _| {
                row += 1;
                let aims = |lane| climber(lane) / 2 * rows.div_ceil(CLIMB_ROUNDS * LANES / 2) % rows == row - 1;
                Lanes(std::array::from_fn(|lane| f64::from(aims(lane)) * [1.0, -1.0][lane % 2]))
            };
            // The steps grow, so that a model that soon passes the limit still yields a point, and end at a corner.
            let pace = 0.5f64.powi(CLIMB_STEPS as i32 - 1 - step as i32).min(1.0);
            let mut input = 0;
            run.backward(weight, |value, slope| {
                if network.args.get(input) != Some(&value) {
                    return;
                }
                for (lane, point) in points.iter_mut().enumerate() {
                    for (x, slope) in point.to_mut()[input].iter_mut().zip(slope).filter(|(_, dx)| dx.0[lane] != 0.0) {
                        *x = *x * (1.0 - pace) + pace * at(ranges[input], f64::from(slope.0[lane] > 0.0));
                    }
                }
                input += 1;
            });
        }
        found.extend(best.into_iter().flatten().map(|(_, sample)| sample));
    }
    found
}
