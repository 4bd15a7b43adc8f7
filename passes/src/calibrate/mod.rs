//! What a module does to its calibration samples.

pub(crate) mod annotate;
mod brink;
pub(crate) mod calibration;
pub(crate) mod columns;
mod curve;
mod fences;
mod flats;
mod freaks;
mod frontier;
pub(crate) mod lanes;
mod leeway;
mod limits;
mod matrix;
pub(crate) mod network;
mod order;
mod rare;
pub(crate) mod survey;
mod synthetic;
pub(crate) mod tails;
pub(crate) mod tolerance;
mod variants;
