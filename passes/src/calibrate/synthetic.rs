//! Seeded stand-ins for samples, drawn from a range.

use chet_dialects::Range;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::network::{Network, Sample};

/// How many samples stand for a range.
const SPREAD: usize = 128;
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
    let mut random = ChaCha8Rng::seed_from_u64(1);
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
