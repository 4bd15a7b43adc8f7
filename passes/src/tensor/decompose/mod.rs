//! The pass `decompose`: writes each op of the decomposed kind in ops that calibration and the kernels understand.

mod max;
mod pool;

use chet_dialects::tensor::{OpKind, TensorOp};
use chet_dialects::{Module, Stage};
use chet_ir::{Result, bail, ensure};

use crate::context::{Context, Pass};

pub(crate) const PASS: Pass = Pass {
    name: "decompose",
    doc: "Writes each `tensor` op that is neither linear, slotwise nor bilinear in ops that are.",
    options: &[],
    run,
};

fn run(module: &mut Module, _: &Context) -> Result<()> {
    let is_decomposed = |module: &Module, op: &_| OpKind::of(module, op) == Some(OpKind::Decomposed);
    if Stage::of(module) != Stage::Tensor || !module.ops.iter().any(|op| is_decomposed(module, op)) {
        return Ok(());
    }
    ensure!(!super::has_layouts(module), "ops must be decomposed before layouts are assigned");
    module.replace_ops(|module, op| {
        let Some(kind) = op.kind.tensor().filter(|_| is_decomposed(module, op)) else { return Ok(None) };
        let result = match kind {
            TensorOp::Max => max::larger(module, op.operands[0], op.operands[1], &op.loc)?,
            TensorOp::MaxPool { .. } | TensorOp::ReduceMax { .. } | TensorOp::ReduceMin { .. } => {
                pool::extreme(module, kind, op.operands[0], &op.loc)?
            }
            _ => bail!("{} has no decomposition", op.kind),
        };
        Ok(Some(vec![result]))
    })
}
