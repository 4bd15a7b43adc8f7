//! The softmax and its logarithm, with any mask that an exporter has spelled before it.

use chet_dialects::tensor::{Function, TensorOp};
use chet_ir::Result;

use super::arithmetic::{MASKED, activate, apply, log};
use super::reduce::combine;
use crate::onnx::builder::Builder;
use crate::onnx::constant::Constant;
use crate::onnx::node::Node;
use crate::onnx::value::Tensor;

/// The ops that may lie between a mask and its softmax.
const MAX_DEPTH: usize = 8;

/// Scores from which their masks have been taken.
struct Unmasked {
    scores: Tensor,
    /// What the masks add to them: zero, or something at most [`MASKED`].
    mask: Tensor,
}

fn part(constant: &Constant, keep: impl Fn(f64) -> bool) -> Tensor {
    let values: Vec<f64> = constant.to_floats().iter().map(|&x| if keep(x) { x } else { 0.0 }).collect();
    Constant::floats(constant.shape.clone(), values).into()
}

/// Scores without a product that only clears those that `mask` hides anyway, which is how `Where` is written.
fn uncleared(builder: &mut Builder<'_>, scores: Tensor, mask: &Constant) -> Tensor {
    let Some((TensorOp::Mul, x, factors)) = scores.value().and_then(|value| builder.with_constant(value)) else {
        return scores;
    };
    let clears = |(&factor, &added): (&f64, &f64)| factor == 1.0 || added <= MASKED;
    let only_clears = factors.shape == mask.shape && factors.to_floats().iter().zip(&*mask.to_floats()).all(clears);
    if only_clears && x.shape() == scores.shape() { x } else { scores }
}

/// Takes the masks off some scores, if they have any. Reshapes, biases and a temperature may follow a mask.
fn unmask(builder: &mut Builder<'_>, x: &Tensor, depth: usize) -> Result<Option<Unmasked>> {
    let Some(value) = x.value().filter(|_| depth > 0) else { return Ok(None) };
    let unshaped = builder.tensor(builder.unshaped(value));
    if unshaped.value() != Some(value) {
        let Some(Unmasked { scores, mask }) = unmask(builder, &unshaped, depth - 1)? else { return Ok(None) };
        let mask = builder.broadcast(&mask, scores.shape())?;
        return Ok(Some(Unmasked {
            scores: builder.reshape(&scores, x.shape())?,
            mask: builder.reshape(&mask, x.shape())?,
        }));
    }
    let Some((op, operand, constant)) = builder.with_constant(value) else { return Ok(None) };
    let operand = builder.broadcast(&operand, x.shape())?;
    if op == TensorOp::Add && constant.to_floats().iter().any(|&added| added <= MASKED) {
        let operand = uncleared(builder, operand, &constant);
        let earlier = unmask(builder, &operand, depth - 1)?;
        let Unmasked { mut scores, mask } = earlier.unwrap_or(Unmasked { scores: operand, mask: Tensor::scalar(0.0) });
        let bias = part(&constant, |added| added > MASKED);
        if bias.known().and_then(Constant::uniform) != Some(0.0) {
            scores = apply(builder, "Add", &scores, &bias)?;
        }
        return Ok(Some(Unmasked {
            scores,
            mask: apply(builder, "Min", &mask, &part(&constant, |added| added <= MASKED))?,
        }));
    }
    // A temperature of up to a hundred leaves a masked score far enough below the others.
    let keeps_mask =
        op == TensorOp::Add || (op == TensorOp::Mul && constant.uniform().is_some_and(|factor| factor >= 0.01));
    let Some(Unmasked { scores, mask }) = unmask(builder, &operand, depth - 1)?.filter(|_| keeps_mask) else {
        return Ok(None);
    };
    Ok(Some(Unmasked { scores: builder.emit(op, &[&scores, &constant.into()])?, mask }))
}

/// The softmax of scores that have a mask, if they have one that means what the dialect's does.
fn masked(builder: &mut Builder<'_>, x: &Tensor, axis: usize) -> Result<Option<Tensor>> {
    let Some(Unmasked { scores, mask }) = unmask(builder, x, MAX_DEPTH)? else { return Ok(None) };
    let mask = builder.broadcast(&mask, &vec![1; x.rank()])?;
    // A row that is hidden whole has no weights if the mask is infinite. A finite one leaves it a softmax of its own.
    let most_seen = combine(builder, "Max", &mask, &[axis])?;
    let is_finite_mask = |&added: &f64| added <= MASKED && added > f64::MIN;
    if most_seen.known().is_none_or(|most_seen| most_seen.to_floats().iter().any(is_finite_mask)) {
        return Ok(None);
    }
    let Some(mask) = mask.known() else { return Ok(None) };
    let seen: Vec<f64> = mask.to_floats().iter().map(|&added| f64::from(added == 0.0)).collect();
    let seen = Constant::floats(mask.shape.clone(), seen).into();
    Ok(Some(builder.emit(TensorOp::Softmax { axis, log: false }, &[&scores, &seen])?.typed(x.element())))
}

/// The softmax along an axis, or its logarithm.
pub(super) fn along(builder: &mut Builder<'_>, x: &Tensor, axis: usize, is_log: bool) -> Result<Tensor> {
    if x.known().is_none() {
        let masked = if is_log { None } else { masked(builder, x, axis)? };
        return masked.map_or_else(|| builder.emit(TensorOp::Softmax { axis, log: is_log }, &[x]), Ok);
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
    let (&TensorOp::Softmax { axis, log: false }, &[scores]) = (op.kind.tensor()?, &op.operands[..]) else {
        return None;
    };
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
