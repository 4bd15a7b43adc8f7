//! How a pass on instructions begins: it undoes the work that its own would outdate.

use chet_dialects::hisa::{HisaOp, Params, erase_placement, served_program};
use chet_dialects::{Kind, Module, Stage};
use chet_ir::{Result, bail, ensure};

fn check_stage(module: &Module, pass: &str) -> Result<()> {
    ensure!(Stage::of(module) == Stage::Hisa, "{pass} needs a hisa module"; help: "run --lower-to-hisa first");
    Ok(())
}

/// Undoes `liveness`.
pub(crate) fn forget_liveness(module: &mut Module, pass: &str) -> Result<()> {
    check_stage(module, pass)?;
    module.ops.retain_mut(|op| {
        if let Kind::Assign(instruction) = &mut op.kind {
            op.kind = Kind::Hisa(std::mem::replace(instruction, HisaOp::Free));
        }
        op.kind != Kind::Hisa(HisaOp::Free)
    });
    Ok(())
}

/// Removes any placement. Returns the parameters that the module had.
pub(crate) fn unplace(module: &mut Module, pass: &str) -> Result<Option<Params>> {
    check_stage(module, pass)?;
    if served_program(module).is_some() {
        bail!("this is a client file, which holds no program"; help: "give {pass} the program itself");
    }
    let params = module.header.params.clone();
    erase_placement(module);
    module.infer_and_verify()?;
    Ok(params)
}
