//! The softmax and its logarithm.

use chet_dialects::tensor::{Function, TensorOp};
use chet_ir::{Result, Value};

use super::arithmetic::{activate, apply, log};
use super::masking::masked_softmax;
use super::reduce::combine;
use crate::onnx::builder::Builder;
use crate::onnx::node::Node;
use crate::onnx::value::Tensor;

/// Scores without their largest along an axis, which makes no difference to a softmax.
fn unshifted(builder: &Builder<'_>, scores: Value, axis: usize) -> Option<Value> {
    let op = builder.definition(scores)?;
    let (TensorOp::Sub, &[x, largest]) = (op.kind.tensor()?, &op.operands[..]) else { return None };
    let op = builder.definition(largest)?;
    let (TensorOp::ReduceMax { axes }, &[reduced]) = (op.kind.tensor()?, &op.operands[..]) else { return None };
    (reduced == x && axes[..] == [axis]).then_some(x)
}

/// The softmax along an axis, or its logarithm.
pub(super) fn along(builder: &mut Builder<'_>, x: &Tensor, axis: usize, is_log: bool) -> Result<Tensor> {
    if let Some(value) = x.value() {
        let scores = unshifted(builder, value, axis).unwrap_or(value);
        let masked = if is_log { None } else { masked_softmax(builder, scores, axis)? };
        let plain = || builder.emit(TensorOp::Softmax { axis, log: is_log }, &[&builder.tensor(scores)]);
        return Ok(masked.map_or_else(plain, Ok)?.typed(x.element()));
    }
    let largest = combine(builder, "Max", x, &[axis])?;
    let shifted = apply(builder, "Sub", x, &largest)?;
    let powers = activate(builder, &shifted, Function::Exp, [0.0; 2])?;
    let total = combine(builder, "Add", &powers, &[axis])?;
    if is_log {
        let log_total = log(builder, &total)?;
        return apply(builder, "Sub", &shifted, &log_total);
    }
    apply(builder, "Div", &powers, &total)
}

/// The scores and the axis, if a tensor is their softmax with no mask.
pub(super) fn scores_of(builder: &Builder<'_>, x: &Tensor) -> Option<(Tensor, usize)> {
    let op = builder.definition(x.value()?)?;
    let &TensorOp::Softmax { axis, log: false } = op.kind.tensor()? else { return None };
    let scores = builder.plain_scores(op)?;
    Some((builder.tensor(scores).typed(x.element()), axis))
}

pub(super) fn softmax(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let (x, is_early) = (node.input(0)?, node.opset < 13);
    let axis = node.axis(if is_early { 1 } else { -1 }, x.rank())?;
    // Before operator set 13, the axis and all that follow it count as one.
    let merged = [&x.shape()[..axis], &[x.shape()[axis..].iter().product()]].concat();
    let scores = builder.reshape(x, if is_early { &merged } else { x.shape() })?;
    let result = along(builder, &scores, axis, node.op() == "LogSoftmax")?;
    builder.reshape(&result, x.shape())
}

/// `Log`. That of a softmax is taken from the scores, as a small share has lost their precision.
pub(super) fn logarithm(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let x = node.input(0)?;
    match scores_of(builder, x) {
        Some((scores, axis)) => along(builder, &scores, axis, true),
        None => log(builder, x),
    }
}
