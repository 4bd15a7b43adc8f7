//! The client's work in the clear: what comes before encryption, and what comes after decryption.

mod finish;
mod flood;
mod inputs;
mod one_hot;
mod outputs;
mod refusal;

pub(crate) use flood::flood;
pub use inputs::screen;
pub(crate) use inputs::{check_shapes, pack};
pub use one_hot::{check_encodable, unknown_categories};
pub(crate) use outputs::{deliver, deliver_batch, find_culprits, lane, unpack};
pub use refusal::{Answers, Cause, Refusal, report_refusals};
pub(crate) use refusal::{Verdict, forbid_refusals};

/// One row-major tensor for each input of a program, or for each output.
pub type Sample = Vec<Vec<f64>>;
