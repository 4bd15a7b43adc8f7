//! The ways to compute an op under encryption. Each kernel is one file, with its `price` and its `emit`.
//!
//! The layout search asks a kernel for its price, and notes the [`Schedule`] of the cheapest. Lowering reads that note,
//! and has the kernel emit its instructions.

pub(crate) mod diagonal;
mod emitter;
mod job;
mod offer;
pub(crate) mod polynomial;
pub(crate) mod product;
pub(crate) mod reduce;
pub(crate) mod replicate;
pub(crate) mod shift;

use chet_dialects::ctensor::{Kernel, Schedule};
use chet_ir::{Result, Value, ensure};
pub(crate) use emitter::Emitter;
pub(crate) use job::{Input, Job};
pub(crate) use offer::{Choice, Inquiry, Offer};

use crate::linear::bias_vectors;

/// Emits a linear layer, with its bias.
pub(crate) fn emit_linear(emitter: &mut Emitter, job: &Job<'_>, schedule: &Schedule) -> Result<Vec<Value>> {
    let lowered = match schedule.kernel {
        Kernel::Diagonal => diagonal::emit(emitter, job, &schedule.fold)?,
        Kernel::Reduce => reduce::emit(emitter, job, &schedule.fold)?,
        Kernel::Replicate => replicate::emit(emitter, job)?,
        Kernel::Shift => shift::emit(emitter, job)?,
    };
    ensure!(job.output.junk || !lowered.junk, "the {} kernel leaves junk in this result's unused slots", schedule.kernel;
        help: "add `junk` to its layout");
    let biases = bias_vectors(&lowered.bias, job.output, emitter.slots)?;
    lowered.values.into_iter().zip(biases).map(|(value, bias)| emitter.add_plain(value, bias)).collect()
}
