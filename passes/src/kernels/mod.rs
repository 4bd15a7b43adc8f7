//! The ways to compute an op under encryption. Each kernel is one file, with its `price` and its `emit`.
//!
//! The layout search asks a kernel for its price, and notes the [`Schedule`] of the cheapest. Lowering reads that note,
//! and has the kernel emit its instructions.

pub(crate) mod compare;
pub(crate) mod diagonal;
mod emitter;
mod job;
pub(crate) mod matmul;
mod offer;
pub(crate) mod polynomial;
pub(crate) mod product;
pub(crate) mod reduce;
pub(crate) mod replicate;
pub(crate) mod shift;
pub(crate) mod spread;
pub(crate) mod total;

use chet_dialects::ctensor::{Kernel, Schedule};
use chet_ir::{Result, Value, bail, ensure};
pub(crate) use emitter::Emitter;
pub(crate) use job::{Input, Job};
pub(crate) use offer::{Choice, Inquiry, Offer};

use crate::linear::bias_vectors;
use crate::model::noise::Precision;

/// Emits a linear layer, with its bias.
pub(crate) fn emit_linear(emitter: &mut Emitter, job: &Job<'_>, schedule: &Schedule) -> Result<Vec<Value>> {
    let narrow = match schedule.spread.iter().sum() {
        0 => job.output.clone(),
        bits => match spread::before(job.output, bits) {
            Some(narrow) => narrow,
            None => bail!("`spread` needs strides at which the result's layout has copies"),
        },
    };
    // Spreading adds up the errors of all the slots that the copies take.
    let finer =
        |precision: Precision| Precision { bits: precision.floor(schedule.spread.len() as f64 / 2.0), ..precision };
    let first = Job {
        inputs: job.inputs.clone(),
        output: &narrow,
        precision: finer(job.precision),
        result_precision: finer(job.result_precision),
        ..*job
    };
    let lowered = match schedule.kernel {
        Kernel::Diagonal => diagonal::emit(emitter, &first, &schedule.fold)?,
        Kernel::Reduce => reduce::emit(emitter, &first, &schedule.fold)?,
        Kernel::Replicate => replicate::emit(emitter, &first)?,
        Kernel::Shift => shift::emit(emitter, &first)?,
        Kernel::Total => total::emit(emitter, &first)?,
    };
    ensure!(job.output.junk || !lowered.junk, "the {} kernel leaves junk in this result's unused slots", schedule.kernel;
        help: "add `junk` to its layout");
    let biases = bias_vectors(&lowered.bias, job.output, emitter.slots)?;
    let values = spread::emit(emitter, lowered.values, lowered.junk, &schedule.spread)?;
    values.into_iter().zip(biases).map(|(value, bias)| emitter.add_plain(value, bias)).collect()
}
