//! What a module does to its calibration samples.

mod brink;
mod freaks;
pub(crate) mod lanes;
mod matrix;
pub(crate) mod network;
mod order;
pub(crate) mod ranges;
pub(crate) mod samples;
pub(crate) mod survey;
mod synthetic;
pub(crate) mod tolerance;
