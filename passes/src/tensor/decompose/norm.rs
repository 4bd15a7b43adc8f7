//! Norms and quotients, from sums, products and the functions of one element.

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

pub(super) fn lp_normalize(writer: &mut Writer<'_>, x: Value, axes: &[usize], p: f64) -> Result<Value> {
    let powers = absolute_power(writer, x, p)?;
    let total = writer.total(powers, axes, 1.0)?;
    let factor = power(writer, total, -p.recip())?;
    writer.mul(x, factor)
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
