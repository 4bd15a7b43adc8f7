//! Splits the rotations of a set of diagonals into baby steps and giant steps.

use super::bits::centered;
use super::diagonal::Diagonal;
use crate::model::cost::{RotationCounter, Rotations};

/// Cuts a rotation at a power of two. One side is the baby step, and the other the giant step.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Split {
    cut: usize,
    low_is_baby: bool,
    /// Whether the low side is taken nearest zero, which suits windows, or from zero up, which suits dense blocks.
    signed: bool,
}

impl Split {
    /// Makes every rotation a baby step.
    pub fn all_babies() -> Self {
        Self { cut: 1, low_is_baby: false, signed: false }
    }

    /// The baby step and the giant step, both to the left.
    #[inline]
    pub fn steps(self, rotation: usize, slots: usize) -> (usize, usize) {
        let low =
            if self.signed { centered(rotation as isize, self.cut) } else { (rotation & (self.cut - 1)) as isize };
        let high = (rotation as isize - low) as usize & (slots - 1);
        let low = low as usize & (slots - 1);
        if self.low_is_baby { (low, high) } else { (high, low) }
    }

    /// The cheapest split.
    pub fn best(diagonals: &[Diagonal], slots: usize, cost: impl Fn(Rotations) -> f64) -> (Self, Rotations) {
        let by_ciphertext = |ciphertext: fn(&Diagonal) -> u32| {
            let mut pairs: Vec<u64> =
                diagonals.iter().map(|d| u64::from(ciphertext(d)) << u32::BITS | u64::from(d.rotation)).collect();
            pairs.sort_unstable();
            pairs.dedup();
            pairs.into_iter().map(|pair| ((pair >> u32::BITS) as usize, pair as u32 as usize)).collect::<Vec<_>>()
        };
        let inputs = by_ciphertext(|diagonal| diagonal.input);
        let outputs = by_ciphertext(|diagonal| diagonal.output);
        let mut counter = RotationCounter::new(slots);
        let mut count = |split: Self| {
            let babies = inputs.iter().map(|&(input, rotation)| (input, split.steps(rotation, slots).0));
            let giants = outputs.iter().map(|&(output, rotation)| (output, split.steps(rotation, slots).1));
            counter.count(babies, giants)
        };
        let mut best = (Self::all_babies(), count(Self::all_babies()));
        // A cut just above a bit that no rotation has splits as the cut below it does.
        let used = diagonals.iter().fold(0, |used, d| used | centered(d.rotation as isize, slots).unsigned_abs());
        let cuts =
            (0..=slots.ilog2()).map(|bit| 1usize << bit).filter(|cut| *cut == 1 || used & ((cut / 2) | (cut / 4)) != 0);
        for (cut, (low_is_baby, signed)) in
            cuts.flat_map(|cut| [(true, true), (false, true), (true, false)].map(|how| (cut, how)))
        {
            let split = Self { cut, low_is_baby, signed };
            let rotations = count(split);
            if cost(rotations) < cost(best.1) {
                best = (split, rotations);
            }
        }
        best
    }
}
