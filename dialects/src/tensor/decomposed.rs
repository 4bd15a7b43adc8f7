//! What the ops of the decomposed kind compute, written directly. Their decompositions are tested against this.

use chet_ir::{Result, bail};

use super::{TensorOp, Window, broadcast_indices, strides};
use crate::{Module, Op};

/// The result of an op for one sample. Each operand is row-major.
pub(super) fn evaluate(module: &Module, op: &Op, operands: &[Vec<f64>]) -> Result<Vec<f64>> {
    let elements = 0..module.ty(op.results[0]).elements();
    match op.kind.tensor() {
        Some(TensorOp::Max) => {
            let read = broadcast_indices(module, op);
            Ok(elements.map(|at| operands[0][read(0, at)].max(operands[1][read(1, at)])).collect())
        }
        Some(pool @ TensorOp::MaxPool { .. }) => {
            let windows = Window::of(pool, &[module.ty(op.operands[0]).shape()])?;
            let area: usize = windows.iter().map(|window| window.input).product();
            let largest = |at: usize| {
                let (plane, reads) = Window::gather(&windows, at);
                reads.iter().map(|&(_, position)| operands[0][plane * area + position]).fold(f64::MIN, f64::max)
            };
            Ok(elements.map(largest).collect())
        }
        Some(TensorOp::ReduceMax { .. }) => Ok(reduce(module, op, &operands[0], f64::MIN, f64::max)),
        Some(TensorOp::ReduceMin { .. }) => Ok(reduce(module, op, &operands[0], f64::MAX, f64::min)),
        _ => bail!("{} has no meaning of its own", op.kind),
    }
}

/// Joins each element of `x` into the element of the result that has its position on the axes that are kept.
fn reduce(module: &Module, op: &Op, x: &[f64], start: f64, join: fn(f64, f64) -> f64) -> Vec<f64> {
    let [from, to] = [op.operands[0], op.results[0]].map(|value| module.ty(value).shape());
    let (from_strides, to_strides) = (strides(from), strides(to));
    let mut result = vec![start; to.iter().product()];
    for (index, &value) in x.iter().enumerate() {
        let at: usize = (0..to.len()).map(|axis| index / from_strides[axis] % to[axis] * to_strides[axis]).sum();
        result[at] = join(result[at], value);
    }
    result
}
