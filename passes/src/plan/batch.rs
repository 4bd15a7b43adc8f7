//! Chooses the batch with the most samples a second that fits the machine.
//!
//! The time a sample takes is far from smooth in the batch: once each value has a ciphertext to itself, all rotations
//! and masks vanish. So each size is compiled as far as its parameters, and priced.

use chet_dialects::Module;
use chet_ir::Result;
use chet_runtime::{Footprint, Sizes};

use super::{circuit, ring, trial};
use crate::context::Context;
use crate::hisa::keys;
use crate::model::steps::predict;
use crate::options::Batch;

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
    let evaluation = predict(trial, &context.cost_model)?.iter().sum::<f64>() + transfer;
    let count = count.unwrap_or(batch);
    Ok(evaluation * count.div_ceil(batch) as f64 / count as f64)
}

/// A `tensor` module with its layouts for a batch, and its program at the noted scales.
fn compile(module: &Module, batch: usize, context: &Context) -> Result<(Module, Module)> {
    let assigned = ring::choose(module, batch, context)?;
    let lowered = trial::lower(assigned.clone(), context)?;
    let choice = circuit::choose(&lowered, context)?;
    let program = choice.map(|choice| circuit::realize(&lowered, &choice.plan, context)).transpose()?;
    let mut program = program.flatten().map_or_else(|| circuit::refuse(&lowered, context), Ok)?;
    keys::select(&mut program, context)?;
    Ok((assigned, program))
}

/// A `tensor` module with the best batch for so many samples, and its layouts for that.
pub(super) fn choose(module: &Module, samples: Option<usize>, context: &Context) -> Result<Module> {
    let quiet = context.quiet();
    let most = Batch::Auto { samples }.most();
    let mut best = (module.clone(), f64::INFINITY);
    best.0.header.batch = Some(1);
    let mut batch = 1;
    while let Some((assigned, program)) =
        trial::or_notice(compile(module, batch, &quiet), &format!("a batch of {batch} is ruled out"), context)?
    {
        let growth = Footprint::of(&program)?.room_to_grow();
        let seconds = seconds_per_sample(&program, batch, samples, context)?;
        if batch == 1 || (growth >= 1.0 && seconds < WORTHWHILE * best.1) {
            best = (assigned, seconds);
        }
        let slots = program.header.slots.unwrap_or(1);
        let ring = program.header.params.as_ref().map_or(0, |params| params.ring_slots());
        if batch == most || growth < 1.0 || (slots == 1 && batch == ring) {
            break;
        }
        // Twice the batch takes up to twice the memory.
        let factor = if slots >= MANY_SLOTS && growth >= 4.0 { 4 } else { 2 };
        batch = most.min(batch * factor);
    }
    let batch = *best.0.header.batch.get_or_insert(1);
    let noun = if batch == 1 { "sample" } else { "samples" };
    context.notice(format!("--batch auto packs {batch} {noun} into each evaluation"));
    Ok(best.0)
}
