//! Seeded inputs that are like the samples, and probe between them.

use chet_dialects::Range;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::columns::Columns;
use super::network::Sample;
use super::synthetic::at;

/// How far a variant moves from its sample, as a share of the way.
const STRENGTHS: std::ops::Range<f64> = 0.2..0.6;
/// The kinds of variant.
const KINDS: usize = 4;
/// Fewer rows than this show too little of each element, so elements that are alike lend each other their values.
const LEAST_ROWS: usize = 16;
/// The most flags that are tried.
const MAX_FLIPPED: usize = 256;

/// One input of a variant that is to be made.
struct Draft<'a> {
    /// The input in every sample.
    tensors: &'a [&'a [f64]],
    own: &'a [f64],
    other: &'a [f64],
    kind: usize,
    columns: &'a Columns,
}

impl Draft<'_> {
    /// Shifted, mixed with a shifted one, of more contrast, or noisy.
    fn of_picture(&self, range: Range, random: &mut ChaCha8Rng) -> Vec<f64> {
        let Self { own, other, .. } = *self;
        let shift = random.random_range(0..own.len());
        let strength = random.random_range(STRENGTHS);
        let mean = own.iter().map(|x| x / own.len() as f64).sum::<f64>();
        let element = |index: usize| {
            let (x, moved) = (own[index], other[(index + shift) % own.len()]);
            let changed = match self.kind {
                _ if self.columns.is_discrete(index) => moved,
                0 => moved,
                1 => x + strength * (moved - mean),
                2 => x + strength * (x - mean),
                _ => x + 0.5 * strength * (at(range, random.random()) - x),
            };
            changed.clamp(range.low.min(x), range.high.max(x))
        };
        (0..own.len()).map(element).collect()
    }

    /// Between two rows, beyond one of them, further from the mean, or noisy. No value leaves its column.
    fn of_row(&self, random: &mut ChaCha8Rng) -> Vec<f64> {
        let strength = random.random_range(STRENGTHS);
        let element = |index: usize| {
            let (x, other) = (self.own[index], self.other[index]);
            let changed = match self.kind {
                _ if self.columns.is_discrete(index) && random.random_bool(strength) => other,
                _ if self.columns.is_discrete(index) => x,
                0 => x + strength * (other - x),
                1 => x + 0.5 * strength * (x - other),
                2 => x + 0.5 * strength * (x - self.columns.mean(index)),
                _ => x + strength * (self.tensors[random.random_range(0..self.tensors.len())][index] - x),
            };
            self.columns.nearest(index, x, changed)
        };
        (0..self.own.len()).map(element).collect()
    }
}

/// `count` variants of the samples.
pub(super) fn of(samples: &[Sample<'_>], inputs: &[Columns], ranges: &[Range], count: usize) -> Vec<Sample<'static>> {
    let mut random = ChaCha8Rng::seed_from_u64(2);
    let tensors: Vec<Vec<&[f64]>> =
        (0..inputs.len()).map(|input| samples.iter().map(|sample| &sample[input][..]).collect()).collect();
    let variant = |number: usize| {
        let own = number % samples.len();
        let other = random.random_range(0..samples.len());
        let kind = (number / samples.len() + own) % KINDS;
        let tensor = |((tensors, columns), &range): ((&Vec<&[f64]>, &Columns), &Range)| {
            let draft = Draft { tensors, own: tensors[own], other: tensors[other], kind, columns };
            let is_pooled = samples.len() < LEAST_ROWS && !columns.is_table() && !columns.is_indicator(0);
            if columns.is_picture || is_pooled {
                draft.of_picture(range, &mut random)
            } else {
                draft.of_row(&mut random)
            }
        };
        tensors.iter().zip(inputs).zip(ranges).map(tensor).collect()
    };
    (0..count).map(variant).collect()
}

/// Samples in each of which one flag is raised that no sample raises, or lowered that none lowers.
pub(super) fn flipped(samples: &[Sample<'_>], inputs: &[Columns]) -> Vec<Sample<'static>> {
    let flags = inputs.iter().enumerate().flat_map(|(input, columns)| columns.idle_flags().map(move |at| (input, at)));
    let flip = |((input, at), sample): ((usize, usize), &Sample<'_>)| {
        let mut flipped = sample.to_vec();
        flipped[input][at] = 1.0 - flipped[input][at];
        flipped.into()
    };
    flags.zip(samples.iter().cycle()).take(MAX_FLIPPED).map(flip).collect()
}
