//! Reductions along axes.

use chet_dialects::tensor::{Function, TensorOp};
use chet_ir::{Result, ensure};

use super::arithmetic::{activate, apply, check_float, check_wide, log, power};
use crate::onnx::builder::Builder;
use crate::onnx::constant::Constant;
use crate::onnx::node::Node;
use crate::onnx::value::Tensor;

/// Combines elements in pairs, so that a product takes the least depth and integers stay exact.
fn fold_axes(builder: &mut Builder<'_>, op: &str, mut x: Tensor, axes: &[usize]) -> Result<Tensor> {
    for &axis in axes {
        let mut shape = x.shape().to_vec();
        if std::mem::replace(&mut shape[axis], 1) == 0 {
            ensure!(matches!(op, "Add" | "Mul"), "it has no value for an empty tensor");
            let neutral = Constant::ints(Vec::new(), [i64::from(op == "Mul")]).cast(x.element());
            x = builder.spread(&neutral, &shape)?.into();
        }
        // Each round combines the first half with the second, and carries over an odd one.
        while let size @ 2.. = x.shape()[axis] {
            let half = size / 2;
            let (a, b) = (builder.gather(&x, axis, half, |at| at)?, builder.gather(&x, axis, half, |at| half + at)?);
            let (pairs, odd) = (apply(builder, op, &a, &b)?, builder.gather(&x, axis, size % 2, |_| size - 1)?);
            x = builder.concat(&[&pairs, &odd], axis)?;
        }
    }
    Ok(x)
}

/// Combines the elements along axes, which stay with size one, by the ONNX op of this name.
pub(super) fn combine(builder: &mut Builder<'_>, op: &str, x: &Tensor, axes: &[usize]) -> Result<Tensor> {
    let mut axes: Vec<usize> = axes.iter().copied().filter(|&axis| x.shape()[axis] != 1).collect();
    axes.sort_unstable();
    if x.known().is_some() || op == "Mul" || axes.is_empty() {
        return fold_axes(builder, op, x.clone(), &axes);
    }
    match op {
        "Max" => builder.emit(TensorOp::ReduceMax { axes }, &[x]),
        "Min" => builder.emit(TensorOp::ReduceMin { axes }, &[x]),
        _ => check_wide(x).and_then(|()| builder.emit(TensorOp::Sum { axes }, &[x])),
    }
}

/// The sum of the absolute values or of the squares along axes, which stay with size one.
fn sum_of_powers(builder: &mut Builder<'_>, x: &Tensor, axes: &[usize], is_square: bool) -> Result<Tensor> {
    let terms = if is_square { apply(builder, "Mul", x, x)? } else { activate(builder, x, Function::Abs, [0.0; 2])? };
    combine(builder, "Add", &terms, axes)
}

/// The logarithm of the sum of the exponentials, which are taken below the largest so that none overflows.
fn log_sum_exp(builder: &mut Builder<'_>, x: &Tensor, axes: &[usize]) -> Result<Tensor> {
    let largest = combine(builder, "Max", x, axes)?;
    let shifted = apply(builder, "Sub", x, &largest)?;
    let powers = activate(builder, &shifted, Function::Exp, [0.0; 2])?;
    let total = combine(builder, "Add", &powers, axes)?;
    let rest = log(builder, &total)?;
    apply(builder, "Add", &largest, &rest)
}

/// The average along axes, which stay with size one.
pub(super) fn mean(builder: &mut Builder<'_>, x: &Tensor, axes: &[usize]) -> Result<Tensor> {
    check_float(x)?;
    let count: usize = axes.iter().map(|&axis| x.shape()[axis]).product();
    let sum = combine(builder, "Add", x, axes)?;
    if count == 1 { Ok(sum) } else { apply(builder, "Div", &sum, &Constant::ints(Vec::new(), [count as i64]).into()) }
}

pub(super) fn reduce(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let x = node.input(0)?;
    let axes = node.reduced_axes(x.rank())?;
    let reduced = match node.op() {
        "ReduceMean" => mean(builder, x, &axes)?,
        "ReduceProd" => combine(builder, "Mul", x, &axes)?,
        "ReduceMax" => combine(builder, "Max", x, &axes)?,
        "ReduceMin" => combine(builder, "Min", x, &axes)?,
        "ReduceL1" => sum_of_powers(builder, x, &axes, false)?,
        "ReduceSumSquare" => sum_of_powers(builder, x, &axes, true)?,
        "ReduceL2" => sum_of_powers(builder, x, &axes, true).and_then(|sum| power(builder, &sum, 0.5))?,
        "ReduceLogSum" => combine(builder, "Add", x, &axes).and_then(|sum| log(builder, &sum))?,
        "ReduceLogSumExp" => log_sum_exp(builder, x, &axes)?,
        _ => combine(builder, "Add", x, &axes)?,
    };
    if node.flag("keepdims", true)? {
        return Ok(reduced);
    }
    let kept = (0..x.rank()).filter(|axis| !axes.contains(axis));
    builder.reshape(&reduced, &kept.map(|axis| x.shape()[axis]).collect::<Vec<_>>())
}
