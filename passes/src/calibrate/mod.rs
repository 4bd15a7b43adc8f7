//! What a module does to its calibration samples.

pub(crate) mod annotate;
mod brink;
pub(crate) mod calibration;
mod freaks;
pub(crate) mod lanes;
mod matrix;
pub(crate) mod network;
mod order;
pub(crate) mod survey;
mod synthetic;
pub(crate) mod tolerance;
