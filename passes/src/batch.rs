//! The pass `select-batch`: the batch with the most samples a second that fits the machine.
//!
//! The time a sample takes is far from smooth in the batch: once each value has a ciphertext to itself, all rotations
//! and masks vanish. So each size is compiled as far as its parameters, and priced.

use chet_dialects::{Module, Stage};
use chet_ir::Result;
use chet_runtime::{Footprint, Sizes};

use crate::context::Context;
use crate::model::steps::predict;
use crate::options::Batch;

pub(crate) const NAME: &str = "select-batch";
pub(crate) const DOC: &str = "With `--batch auto`, notes the batch with the most samples a second whose keys, weights \
    and ciphertexts fit this machine's memory. It compiles each size as far as its parameters to price it.";

/// A larger batch must take no more than this share of a smaller one's time for each sample. It waits longer for its
/// first answer, and loses more to an overflow.
const WORTHWHILE: f64 = 0.9;
/// The client's time to encrypt or decrypt a byte, and to send it.
const SECONDS_PER_BYTE: f64 = 2e-9;
/// Sizes grow fourfold while a sample has this many slots or more, as neighbours then differ little.
const MANY_SLOTS: usize = 16;

/// The seconds that each sample takes, among `count` of them or else in full batches.
fn seconds_per_sample(trial: &Module, batch: usize, count: Option<usize>, context: &Context) -> Result<f64> {
    let sizes = Sizes::of(trial)?;
    let transfer = (sizes.request + sizes.response) as f64 * SECONDS_PER_BYTE;
    let evaluation = predict(trial, &context.cost_model).iter().sum::<f64>() + transfer;
    let count = count.unwrap_or(batch);
    Ok(evaluation * count.div_ceil(batch) as f64 / count as f64)
}

/// `compile` takes a module on to its parameters and keys.
pub(crate) fn select(
    module: &mut Module,
    context: &Context,
    compile: impl Fn(&mut Module, &Context) -> Result<()>,
) -> Result<()> {
    let Some(asked @ Batch::Auto { samples }) = context.options.batch else { return Ok(()) };
    if Stage::of(module) != Stage::Tensor {
        return Ok(());
    }
    let quiet = context.quiet();
    let most = asked.most();
    let mut best = (1, f64::INFINITY);
    let mut batch = 1;
    loop {
        let mut trial = module.clone();
        trial.header.batch = Some(batch);
        // Whatever stops the least batch is told when the module itself is compiled.
        if compile(&mut trial, &quiet).is_err() {
            break;
        }
        let growth = Footprint::of(&trial)?.room_to_grow();
        let seconds = seconds_per_sample(&trial, batch, samples, context)?;
        if batch == 1 || (growth >= 1.0 && seconds < WORTHWHILE * best.1) {
            best = (batch, seconds);
        }
        let slots = trial.header.slots.unwrap_or(1);
        let ring = trial.header.params.as_ref().map_or(0, |params| params.ring_slots());
        if batch == most || growth < 1.0 || (slots == 1 && batch == ring) {
            break;
        }
        // Twice the batch takes up to twice the memory.
        let factor = if slots >= MANY_SLOTS && growth >= 4.0 { 4 } else { 2 };
        batch = most.min(batch * factor);
    }
    module.header.batch = Some(best.0);
    context.notice(format!(
        "--batch auto packs {} {} into each evaluation",
        best.0,
        if best.0 == 1 { "sample" } else { "samples" }
    ));
    Ok(())
}
