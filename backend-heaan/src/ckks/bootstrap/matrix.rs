//! The real ring's decoding matrix, as a product of sparse orthogonal layers.
//!
//! Split a polynomial of dimension `n` as the sum over `r < P` of `X^r M_r(X^P)`. Each `M_r` has `m = n / P` complex
//! values, and `M_r` and `M_(P - r)` determine each other. So `P / 2` blocks of `2m` slots hold them all: `m` real
//! parts, then `m` imaginary parts, times root two. Block 0 is special. It holds `M_0` and `X^(P/2) M_(P/2)`, which
//! are both real. A layer goes from `2P` parts to `P`, and so mixes the slots that differ in two adjacent bits.
//!
//! With `P = n` the slots are the coefficients, permuted and some negated. The sine between the two transforms is odd
//! and treats all slots alike, so neither matters. The product of the layers is decoding divided by `sqrt(2n)`, but
//! for the constant coefficient, whose basis vector is shorter by root two.

use std::f64::consts::{FRAC_1_SQRT_2, SQRT_2, TAU};

use super::factor::Factor;
use crate::ring::ntt::powers_of_five;
use crate::ring::parallel;

/// Which way a transform goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Direction {
    /// Decoding, done on slots, leaves their values in the coefficients.
    ToCoefficients,
    /// Its inverse.
    ToSlots,
}

/// The layer that gives parts of `m` values.
struct Layer {
    /// The sine and cosine of `X^P` at each of the first `m / 2` points. At the others they are negated.
    twiddles: Vec<(f64, f64)>,
    /// The same of `X^(P/2)`, at all `m` points.
    half_twiddles: Vec<(f64, f64)>,
}

impl Layer {
    fn new(m: usize) -> Self {
        let fives = powers_of_five(2 * m);
        let roots = |count: usize, order: usize| {
            let angles = fives[..count].iter().map(|&power| TAU * (power as usize % order) as f64 / order as f64);
            angles.map(f64::sin_cos).collect()
        };
        Self { twiddles: roots(m / 2, 4 * m), half_twiddles: roots(m, 8 * m) }
    }

    fn apply(&self, slots: &mut [f64]) {
        let half = self.twiddles.len();
        for (index, block) in slots.chunks_mut(4 * half).enumerate() {
            for (j, &(sin, cos)) in self.twiddles.iter().enumerate() {
                let [a, b, c, d] = [0, 1, 2, 3].map(|quarter| block[quarter * half + j]);
                let mixed = if index == 0 {
                    let real_part = |(sin, cos): (f64, f64)| SQRT_2 * (c * cos - d * sin);
                    [a + b, a - b, real_part(self.half_twiddles[j]), real_part(self.half_twiddles[half + j])]
                } else {
                    let (re, im) = (c * cos - d * sin, c * sin + d * cos);
                    [a + re, a - re, b + im, b - im]
                };
                for (quarter, value) in mixed.into_iter().enumerate() {
                    block[quarter * half + j] = value * FRAC_1_SQRT_2;
                }
            }
        }
    }
}

/// The last layer, which adds the even part and the odd part.
fn join_halves(slots: &mut [f64]) {
    let (even, odd) = slots.split_at_mut(slots.len() / 2);
    for (even, odd) in even.iter_mut().zip(odd) {
        (*even, *odd) = ((*even + *odd) * FRAC_1_SQRT_2, (*even - *odd) * FRAC_1_SQRT_2);
    }
}

/// The entries of one factor.
pub(super) struct Matrix {
    factor: Factor,
    direction: Direction,
    /// `columns[c][i]` is decoding's entry in row `i`, in the column of that row's block that has place `c`.
    columns: Vec<Vec<f64>>,
}

impl Matrix {
    pub fn new(factor: Factor, direction: Direction) -> Self {
        let Factor { period, stride, block, .. } = factor;
        let layers: Vec<_> = (1..block.ilog2()).map(|bit| Layer::new(stride << bit)).collect();
        let columns = parallel::map(0..block, |place| {
            // Blocks do not mix, so one vector gives a column of each.
            let mut column: Vec<f64> = (0..period).map(|slot| f64::from(slot / stride % block == place)).collect();
            if stride == 1 {
                // The inverse is the transpose, but for this one weight.
                column[0] *= if direction == Direction::ToCoefficients { FRAC_1_SQRT_2 } else { SQRT_2 };
            }
            layers.iter().for_each(|layer| layer.apply(&mut column));
            if factor.wraps() {
                join_halves(&mut column);
            }
            column
        });
        Self { factor, direction, columns }
    }

    /// What multiplies the operand rotated by `index` strides, itself rotated left by `rotation`.
    pub fn diagonal(&self, index: usize, rotation: usize) -> Vec<f64> {
        let Factor { period, stride, block, .. } = self.factor;
        let entry = |row: usize| {
            let place = (row >> stride.ilog2()) & (block - 1);
            let other = if self.factor.wraps() {
                (place + index) & (block - 1)
            } else {
                (place + index + 1).wrapping_sub(block)
            };
            match self.direction {
                _ if other >= block => 0.0,
                Direction::ToCoefficients => self.columns[other][row],
                Direction::ToSlots => self.columns[place][row - place * stride + other * stride],
            }
        };
        (0..period).map(|slot| entry((slot + rotation) & (period - 1))).collect()
    }
}
