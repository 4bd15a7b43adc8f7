//! Lowers `tensor` to `ctensor`, by the layouts that `assign-layouts` has noted.

use chet_dialects::ctensor::CipherOp;
use chet_dialects::tensor::{self, TensorOp};
use chet_dialects::{Kind, Module, Noted, Notes, Stage, Type};
use chet_ir::{Diagnostic, Result};

use crate::context::Pass;

pub(crate) const PASS: Pass = Pass {
    name: "lower-to-ctensor",
    doc: "Lowers tensor to ctensor, by the layouts that are noted.",
    options: &[],
    run: |module, _| lower(module),
};

pub(crate) fn lower(module: &mut Module) -> Result<()> {
    if Stage::of(module) != Stage::Tensor {
        return Ok(());
    }
    let unassigned = || Diagnostic::new("the module has no layouts yet").help("run --assign-layouts first");
    let mut constants = tensor::constants(module)?;
    module.header.slots.ok_or_else(unassigned)?;
    for at in 0..module.args.len() {
        let (arg, port) = &mut module.args[at];
        let (arg, packing) = (*arg, port.packing.take().ok_or_else(unassigned)?);
        module.set_type(arg, Type::Cipher(packing));
    }
    module.rewrite_ops(|module, mut op| {
        let result = op.results[0];
        if let Some(value) = constants[result.index()].take() {
            (op.kind, op.operands, op.notes) = (TensorOp::Constant { value }.into(), [][..].into(), Noted::default());
        } else if let Kind::Tensor(kind) = op.kind {
            let Notes { packing, schedule, gain, .. } = &mut *op.notes;
            *gain = None;
            let fused = || Type::Fused(module.ty(result).shape().into());
            module.set_type(result, packing.take().map_or_else(fused, Type::Cipher));
            op.kind = CipherOp { op: kind, schedule: schedule.take().unwrap_or_default() }.into();
        }
        module.ops.push(op);
        Ok(())
    })
}
