//! What a module does to its calibration samples.

pub(crate) mod annotate;
mod brink;
pub(crate) mod calibration;
pub(crate) mod climb;
pub(crate) mod columns;
mod curve;
mod flats;
mod forms;
mod freaks;
pub(crate) mod gains;
pub(crate) mod isolation;
pub(crate) mod lanes;
mod limits;
mod matrix;
pub(crate) mod network;
mod order;
mod rare;
mod room;
pub(crate) mod space;
pub(crate) mod survey;
mod synthetic;
mod tails;
pub(crate) mod tolerance;
mod variants;

use calibration::Calibration;
use chet_dialects::Module;
use chet_ir::Result;
use network::Network;

use crate::context::Context;

/// How many samples calibration runs a `tensor` module on: those that it is given, and those that it makes.
pub fn calibration_sample_count(module: &Module, context: &Context) -> Result<usize> {
    Ok(Calibration::new(module, &Network::new(module)?, false, context)?.samples.len())
}
