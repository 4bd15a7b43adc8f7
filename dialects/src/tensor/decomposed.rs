//! What the ops of the decomposed kind compute, written directly. Their decompositions are tested against this.

use chet_ir::{Result, bail};

use super::{TensorOp, broadcast_indices};
use crate::{Module, Op};

/// The result of an op for one sample. Each operand is row-major.
pub(super) fn evaluate(module: &Module, op: &Op, operands: &[Vec<f64>]) -> Result<Vec<f64>> {
    let elements = 0..module.ty(op.results[0]).elements();
    match op.kind.tensor() {
        Some(TensorOp::Max) => {
            let read = broadcast_indices(module, op);
            Ok(elements.map(|at| operands[0][read(0, at)].max(operands[1][read(1, at)])).collect())
        }
        _ => bail!("{} has no meaning of its own", op.kind),
    }
}
