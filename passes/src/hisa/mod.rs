//! Transforms of instructions that leave levels and scales as they are.

pub(crate) mod expand;
pub(crate) mod keys;
pub(crate) mod liveness;
pub(crate) mod relin;
mod routes;

use chet_dialects::hisa::HisaOp;
use chet_dialects::{Kind, Module, Stage};
use chet_ir::{Result, ensure};

/// Checks that a pass is given a `hisa` module, and undoes `liveness`, whose work any change would outdate.
fn start(module: &mut Module, pass: &str) -> Result<()> {
    ensure!(Stage::of(module) == Stage::Hisa, "{pass} needs a hisa module"; help: "run --lower-to-hisa first");
    module.ops.retain_mut(|op| {
        if let Kind::Assign(instruction) = &mut op.kind {
            op.kind = Kind::Hisa(std::mem::replace(instruction, HisaOp::Free));
        }
        op.kind != Kind::Hisa(HisaOp::Free)
    });
    Ok(())
}
