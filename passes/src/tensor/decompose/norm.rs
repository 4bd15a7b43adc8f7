//! Norms and quotients, from sums, products and the functions of one element.

use chet_dialects::Op;
use chet_dialects::tensor::{Function, TensorOp};
use chet_ir::{Result, Value};

use super::writer::Writer;

pub(super) fn normalize(
    writer: &mut Writer<'_>,
    x: Value,
    axes: &[usize],
    epsilon: f64,
    center: bool,
) -> Result<Value> {
    let shape = writer.shape(x);
    let count: usize = (0..shape.len()).filter(|axis| axes.contains(axis)).map(|axis| shape[axis]).product();
    let share = 1.0 / count as f64;
    let mut centered = x;
    if center {
        let mean = writer.total(x, axes, share)?;
        centered = writer.op(TensorOp::Sub, &[x, mean])?;
    }
    let squares = writer.square(centered)?;
    let variance = writer.total(squares, axes, share)?;
    let padded = writer.affine(variance, epsilon, 1.0)?;
    let factor = writer.apply(Function::Rsqrt, padded)?;
    writer.mul(centered, factor)
}

pub(super) fn norm(writer: &mut Writer<'_>, x: Value, axes: &[usize], p: f64) -> Result<Value> {
    let powers = absolute_power(writer, x, p)?;
    let sum = writer.op(TensorOp::Sum { axes: axes.to_vec() }, &[powers])?;
    power(writer, sum, p.recip())
}

/// `x` over its norm, with no floor, and the sum under that norm's root.
pub(super) fn lp_normalize(writer: &mut Writer<'_>, x: Value, axes: &[usize], p: f64) -> Result<(Value, Value)> {
    let powers = absolute_power(writer, x, p)?;
    let total = writer.total(powers, axes, 1.0)?;
    let factor = power(writer, total, -p.recip())?;
    Ok((writer.mul(x, factor)?, total))
}

/// The floor of an `lp_normalize` that was written without it.
pub(super) struct Floor {
    /// The op's result, as it was.
    pub result: Value,
    /// The sum under the root.
    pub total: Value,
    /// That sum, at the floor.
    pub least: f64,
}

impl Floor {
    /// Whether sums from `lowest` on come near it. The domain of a root spans a ratio of ten million at most, so its
    /// guard refuses any input that would reach a floor which lies further below.
    pub fn is_reached_by(&self, lowest: f64) -> bool {
        const DISTANCE: f64 = 1e8;
        lowest < DISTANCE * self.least
    }
}

/// An `lp_normalize` with a floor, in ops that keep the floor.
pub(super) fn with_floor(writer: &mut Writer<'_>, op: &Op) -> Result<Option<Value>> {
    let Some(&TensorOp::LpNormalize { ref axes, p, floor }) = op.kind.tensor() else { return Ok(None) };
    if floor == 0.0 {
        return Ok(None);
    }
    let length = writer.op(TensorOp::Norm { axes: axes.clone(), p }, &op.operands)?;
    let floor = writer.constant(Vec::new(), vec![floor])?;
    let divisor = writer.op(TensorOp::Max, &[length, floor])?;
    writer.op(TensorOp::Div, &[op.operands[0], divisor]).map(Some)
}

/// `|x|^p`
fn absolute_power(writer: &mut Writer<'_>, x: Value, p: f64) -> Result<Value> {
    if p == 1.0 {
        return writer.apply(Function::Abs, x);
    }
    let square = writer.square(x)?;
    power(writer, square, p / 2.0)
}

/// `x^exponent`, by the function's own name if it has one.
pub(super) fn power(writer: &mut Writer<'_>, x: Value, exponent: f64) -> Result<Value> {
    match exponent {
        1.0 => Ok(x),
        2.0 => writer.square(x),
        0.5 => writer.apply(Function::Sqrt, x),
        -0.5 => writer.apply(Function::Rsqrt, x),
        -1.0 => writer.apply(Function::Reciprocal, x),
        alpha => writer.op(TensorOp::Activation { function: Function::Pow, alpha, beta: 0.0 }, &[x]),
    }
}
