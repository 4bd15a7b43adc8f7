//! Linear layers as sparse matrices between layouts: the geometry that layout search and lowering share.

mod bsgs;
mod diagonals;
mod matrix;
mod taps;

pub(crate) use bsgs::{Rotations, Split};
pub(crate) use diagonals::{Diagonal, Freedom, Source, Target, bias_vectors, build_diagonals, data_mask};
pub(crate) use matrix::{Matrices, Matrix};
pub(crate) use taps::{Tap, Taps, progressions};

/// The number nearest zero that equals `step` modulo a power of two. Half the modulus comes out positive.
pub(crate) fn centered(step: isize, modulus: usize) -> isize {
    let below = (modulus as isize - 1) / 2;
    ((step + below) & (modulus as isize - 1)) - below
}
