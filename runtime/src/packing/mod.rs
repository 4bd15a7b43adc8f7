//! The client's work in the clear: what comes before encryption, and what comes after decryption.

mod finish;
mod flood;
mod inputs;
mod one_hot;
mod outputs;
mod refusal;
mod step;

pub(crate) use flood::flood;
pub use inputs::screen;
pub(crate) use inputs::{check_shapes, pack};
pub use one_hot::check_categories;
pub(crate) use outputs::{DEFAULT_TOLERANCE, deliver, deliver_batch, find_culprits, lane, overflow_bound, unpack};
pub use outputs::{MODULUS_HEADROOM, OVERFLOW_FACTOR, UNIFORM_HEADROOM_BITS};
pub use refusal::{Answers, Cause, Refusal, report_refusals};
pub(crate) use refusal::{Verdict, forbid_refusals};
pub(crate) use step::rounding_step;

/// One row-major tensor for each input of a program, or for each output.
pub type Sample = Vec<Vec<f64>>;
