//! Ops that read or write single elements by constant indices, and running totals.

use chet_dialects::tensor::{groups, strides};
use chet_ir::{Result, bail, ensure};

use super::arithmetic::apply;
use super::linear::product;
use super::selection::pick;
use crate::onnx::builder::Builder;
use crate::onnx::constant::Constant;
use crate::onnx::node::{Node, axis, required};
use crate::onnx::value::Tensor;

/// An index that may count from the end of an axis.
fn within(index: i64, size: usize) -> Result<usize> {
    ensure!((-(size as i64)..size as i64).contains(&index), "index {index} is outside an axis of {size}");
    Ok(index.rem_euclid(size as i64) as usize)
}

fn flat(builder: &mut Builder<'_>, x: &Tensor) -> Result<Tensor> {
    builder.reshape(x, &[x.count()])
}

/// A tensor of this shape, from the elements of `x` at these row-major positions.
fn picked(builder: &mut Builder<'_>, x: &Tensor, positions: &[usize], shape: &[usize]) -> Result<Tensor> {
    let all = flat(builder, x)?;
    let chosen = builder.gather(&all, 0, positions.len(), |at| positions[at])?;
    builder.reshape(&chosen, shape)
}

/// The row-major position in the data that each index of `GatherElements` or `ScatterElements` stands for.
fn element_positions(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Vec<usize>> {
    let data = node.operand(0)?.shape();
    let shape = node.input(1)?.shape();
    let axis = node.axis(0, data.len())?;
    let fits = shape.len() == data.len() && (0..data.len()).all(|own| own == axis || shape[own] <= data[own]);
    ensure!(fits, "indices of shape {shape:?} do not fit data of {data:?}");
    builder.reserve(shape)?;
    let (own_steps, steps) = (strides(shape), strides(data));
    let position = |(at, &index): (usize, &i64)| {
        let others =
            (0..shape.len()).filter(|&own| own != axis).map(|own| at / own_steps[own] % shape[own] * steps[own]);
        Ok(within(index, data[axis])? * steps[axis] + others.sum::<usize>())
    };
    required(node.list(1, "indices")?, "indices")?.iter().enumerate().map(position).collect()
}

/// The same for each element of the updates of `ScatterND`.
fn slice_positions(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Vec<usize>> {
    let data = node.input(0)?.shape();
    let Some((&depth, outer)) = node.input(1)?.shape().split_last() else { bail!("`indices` has no axis") };
    ensure!((1..=data.len()).contains(&depth), "indices of {depth} axes do not fit data of {data:?}");
    builder.reserve(&[outer, &data[depth..]].concat())?;
    let length: usize = data[depth..].iter().product();
    let mut positions = Vec::new();
    for tuple in required(node.list(1, "indices")?, "indices")?.chunks(depth) {
        let mut slice = 0;
        for (&index, &size) in tuple.iter().zip(data) {
            slice = slice * size + within(index, size)?;
        }
        positions.extend(slice * length..(slice + 1) * length);
    }
    Ok(positions)
}

pub(super) fn gather_elements(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let positions = element_positions(builder, node)?;
    picked(builder, node.operand(0)?, &positions, node.input(1)?.shape())
}

/// `ScatterND`, `ScatterElements`, and the `Scatter` that came before it.
pub(super) fn scatter(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let targets =
        if node.op() == "ScatterND" { slice_positions(builder, node)? } else { element_positions(builder, node)? };
    let data = node.input(0)?;
    let updates = flat(builder, node.input(2)?)?;
    ensure!(updates.count() == targets.len(), "it has {} updates for {} places", updates.count(), targets.len());
    let op = match node.choice("reduction", &["none", "add", "mul", "max", "min"])? {
        "add" => Some("Add"),
        "mul" => Some("Mul"),
        "max" => Some("Max"),
        "min" => Some("Min"),
        _ => None,
    };
    // Each round updates an element once at most.
    builder.reserve(data.shape())?;
    let mut counts = vec![0; data.count()];
    let mut rounds: Vec<Vec<usize>> = Vec::new();
    for (update, &target) in targets.iter().enumerate() {
        rounds.resize(rounds.len().max(counts[target] + 1), Vec::new());
        rounds[counts[target]].push(update);
        counts[target] += 1;
    }
    let mut result = flat(builder, data)?;
    for round in rounds {
        let mut new = builder.gather(&updates, 0, round.len(), |at| round[at])?;
        if let Some(op) = op {
            let old = builder.gather(&result, 0, round.len(), |at| targets[round[at]])?;
            new = apply(builder, op, &old, &new)?;
        }
        let mut sources = Vec::from_iter(0..data.count());
        round.iter().enumerate().for_each(|(at, &update)| sources[targets[update]] = data.count() + at);
        let both = builder.concat(&[&result, &new], 0)?;
        result = builder.gather(&both, 0, sources.len(), |at| sources[at])?;
    }
    builder.reshape(&result, data.shape())
}

pub(super) fn compress(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let x = if node.int("axis")?.is_some() { node.input(0)?.clone() } else { flat(builder, node.input(0)?)? };
    let flags = required(node.list(1, "condition")?, "condition")?;
    let kept: Vec<i64> = (0..).zip(flags).filter(|(_, flag)| **flag != 0).map(|(at, _)| at).collect();
    pick(builder, &x, node.axis(0, x.rank())?, &kept)
}

pub(super) fn reverse_sequence(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let x = node.input(0)?;
    let batch = axis(node.int("batch_axis")?.unwrap_or(1), x.rank())?;
    let time = axis(node.int("time_axis")?.unwrap_or(0), x.rank())?;
    let lengths = required(node.list(1, "sequence_lens")?, "sequence_lens")?;
    let shape = x.shape();
    let fits = lengths.len() == shape[batch] && lengths.iter().all(|length| (0..=shape[time] as i64).contains(length));
    ensure!(fits && batch != time, "`sequence_lens` needs a length up to {} for each sequence", shape[time]);
    builder.reserve(shape)?;
    let steps = strides(shape);
    let source = |at: usize| {
        let length = lengths[at / steps[batch] % shape[batch]] as usize;
        let step = at / steps[time] % shape[time];
        if step < length { at - step * steps[time] + (length - 1 - step) * steps[time] } else { at }
    };
    picked(builder, x, &Vec::from_iter((0..x.count()).map(source)), shape)
}

/// `CumSum`, and `CumProd` of a constant.
pub(super) fn running_total(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let x = node.input(0)?;
    let along = axis(required(node.public_scalar(1, "axis")?, "axis")? as i64, x.rank())?;
    let is_exclusive = node.flag("exclusive", false)?;
    let is_reversed = node.flag("reverse", false)?;
    if let Some(constant) = x.known() {
        builder.reserve(x.shape())?;
        let mut values = constant.to_floats().to_vec();
        let is_product = node.op() == "CumProd";
        for mut run in groups(x.shape(), &[along]) {
            if is_reversed {
                run.reverse();
            }
            let mut total = f64::from(is_product);
            for at in run {
                let next = if is_product { total * values[at] } else { total + values[at] };
                values[at] = if is_exclusive { total } else { next };
                total = next;
            }
        }
        let is_exact = x.element().is_float() || values.iter().all(|value| value.abs() < 2f64.powi(53));
        ensure!(is_exact, "it computes an integer past 2^53");
        return Ok(Constant::floats(x.shape().to_vec(), values).cast(x.element()).into());
    }
    let size = x.shape()[along];
    builder.reserve(&[size, size])?;
    let counts = |from: usize, to: usize| if from == to { !is_exclusive } else { (from < to) != is_reversed };
    let matrix: Vec<f64> = (0..size * size).map(|at| f64::from(counts(at / size, at % size))).collect();
    let mut order = Vec::from_iter(0..x.rank());
    order.swap(along, x.rank() - 1);
    let rows = builder.transpose(x, &order)?;
    let totals = product(builder, &rows, &Constant::floats(vec![size, size], matrix).into(), None)?;
    builder.transpose(&totals, &order)
}
