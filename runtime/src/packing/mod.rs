//! The client's work in the clear: what comes before encryption, and what comes after decryption.

mod finish;
mod inputs;
mod outputs;

pub use finish::output_shape;
pub(crate) use inputs::{check_inputs, check_shapes, pack};
pub use outputs::{MODULUS_HEADROOM, OVERFLOW_FACTOR, UNIFORM_HEADROOM_BITS};
pub(crate) use outputs::{check_modulus, deliver, lane, overflow_bound, unpack};

/// One row-major tensor for each input of a program, or for each output.
pub type Sample = Vec<Vec<f64>>;
