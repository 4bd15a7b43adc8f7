//! Lowers `tensor` to `ctensor`, by the layouts that `assign-layouts` has noted.

use chet_dialects::ctensor::CipherOp;
use chet_dialects::tensor::{self, TensorOp};
use chet_dialects::{Module, Notes, Rewriter, Stage, Type};
use chet_ir::{Diagnostic, Result};

use crate::Context;

pub(crate) fn run(module: &mut Module, _: &Context) -> Result<()> {
    if Stage::of(module) != Stage::Tensor {
        return Ok(());
    }
    let unassigned = || Diagnostic::new("the module has no layouts yet").help("run --assign-layouts first");
    let (constants, mut rewriter) = (tensor::constants(module)?, Rewriter::new(module));
    rewriter.new.header.slots.ok_or_else(unassigned)?;
    for at in 0..module.args.len() {
        let (arg, port) = &mut rewriter.new.args[at];
        let (arg, packing) = (*arg, port.packing.take().ok_or_else(unassigned)?);
        rewriter.new.set_type(arg, Type::Cipher(packing));
    }
    chet_ir::Dialect::verify_inputs(&rewriter.new)?;
    for op in &module.ops {
        let (Some(kind), &[result]) = (op.kind.tensor(), &op.results[..]) else { continue };
        let lowered = if let Some(value) = constants[result.index()].clone() {
            rewriter.new.push(TensorOp::Constant { value }.into(), &[], &op.loc)?
        } else {
            let ty =
                op.notes.packing.clone().map_or_else(|| Type::Fused(module.ty(result).shape().into()), Type::Cipher);
            let cipher = CipherOp { op: kind.clone(), schedule: op.notes.schedule.clone().unwrap_or_default() };
            let operands = rewriter.operands(op);
            let new = rewriter.new.push_op(cipher.into(), &operands, &[ty], &op.loc)?;
            new.notes = Notes { packing: None, schedule: None, gain: None, ..op.notes.clone() };
            new.results[0]
        };
        rewriter.set(result, lowered);
    }
    *module = rewriter.finish();
    Ok(())
}
