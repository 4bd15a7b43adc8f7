//! Linear layers as sparse matrices between layouts: the geometry that all kernels share.

mod bits;
mod bsgs;
mod diagonal;
pub(crate) mod draft;
mod estimate;
mod groups;
mod matrix;
mod taps;
mod terms;

pub(crate) use bits::{centered, each_bit, top_run};
pub(crate) use bsgs::Split;
pub(crate) use diagonal::{Diagonal, Source, data_mask, period};
pub(crate) use estimate::{Count, Excerpt, Reads};
pub(crate) use groups::Groups;
pub(crate) use matrix::{Matrices, Matrix};
pub(crate) use taps::{Tap, Taps, progressions};
pub(crate) use terms::{Target, bias_vectors, build_diagonals};
