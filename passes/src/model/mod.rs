//! What the compiler predicts without running anything: time, noise, and the modulus that a circuit needs.

pub(crate) mod bootstrap;
pub(crate) mod comparisons;
pub(crate) mod cost;
pub(crate) mod depth;
pub(crate) mod estimate;
pub(crate) mod likely;
mod memo;
pub(crate) mod modulus;
pub(crate) mod noise;
pub(crate) mod steps;
