//! The two lowerings, and the kernels that the second one uses.

mod emitter;
mod kernels;
mod polynomial;
mod shift;
pub(crate) mod to_ctensor;
pub(crate) mod to_hisa;

use chet_dialects::hisa::HisaOp;
pub(crate) use kernels::{computed_copies, replicas};
pub(crate) use polynomial::{bears_junk, degree};
pub(crate) use shift::{Shape, shared_rotations};
pub(crate) use to_hisa::slotwise_junk;
