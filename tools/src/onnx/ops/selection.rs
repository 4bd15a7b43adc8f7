//! Ops that pick, repeat or join positions along axes.

use chet_dialects::tensor::TensorOp;
use chet_ir::{Result, bail, ensure};

use super::decision::labelled;
use super::lookup;
use crate::onnx::builder::Builder;
use crate::onnx::constant::{Constant, Element};
use crate::onnx::node::{Node, axes, required, sizes};
use crate::onnx::value::{Item, Tensor};

pub(super) fn concat(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let parts = (0..node.inputs.len().max(1)).map(|at| node.operand(at)).collect::<Result<Vec<_>>>()?;
    builder.concat(&parts, node.axis(required(node.int("axis")?, "axis")?, parts[0].rank())?)
}

pub(super) fn split(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Vec<Item>> {
    let (x, count) = (node.input(0)?, node.proto.outputs.len());
    let axis = node.axis(0, x.rank())?;
    let size = x.shape()[axis];
    let lengths = match node.list(1, "split")?.filter(|lengths| !lengths.is_empty()) {
        Some(lengths) => sizes("split", lengths)?,
        None => {
            ensure!(node.int("num_outputs")?.is_none_or(|parts| parts == count as i64), "`num_outputs` is not {count}");
            ensure!(node.opset >= 18 || size % count == 0, "an axis of {size} has no {count} equal parts");
            let each = size.div_ceil(count);
            (0..count).map(|part| each.min(size.saturating_sub(part * each))).collect()
        }
    };
    let total = lengths.iter().fold(0usize, |total, &length| total.saturating_add(length));
    ensure!(lengths.len() == count && total == size, "`split` does not cut an axis of {size} into {count} parts");
    let mut end = 0;
    let part = |length: usize| {
        end += length;
        builder.gather(x, axis, length, |at| end - length + at).map(Item::Tensor)
    };
    lengths.into_iter().map(part).collect()
}

/// The axes that input `at` lists, or else the first `count`.
fn listed_axes(node: &Node<'_>, at: usize, count: usize, rank: usize) -> Result<Vec<usize>> {
    axes(node.list(at, "axes")?.unwrap_or(&(0..count.min(rank) as i64).collect::<Vec<_>>()), rank)
}

pub(super) fn slice(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let mut x = node.operand(0)?.clone();
    let (starts, ends) = (required(node.list(1, "starts")?, "starts")?, required(node.list(2, "ends")?, "ends")?);
    let (axes, steps) = (listed_axes(node, 3, starts.len(), x.rank())?, node.list(4, "steps")?);
    let lengths = [starts.len(), ends.len(), steps.map_or(axes.len(), <[_]>::len)];
    ensure!(lengths == [axes.len(); 3], "`starts`, `ends`, `axes` and `steps` differ in length");
    for (at, axis) in axes.into_iter().enumerate() {
        let (size, step) = (x.shape()[axis] as i64, steps.map_or(1, |steps| steps[at]));
        ensure!(step != 0, "a step is zero");
        let bound = |at: i64, low: i64, high: i64| (if at < 0 { at + size } else { at }).max(low).min(high);
        let (start, span) = if step > 0 {
            let start = bound(starts[at], 0, size);
            (start, bound(ends[at], 0, size) - start)
        } else {
            let start = bound(starts[at], 0, size - 1);
            (start, start - bound(ends[at], -1, size - 1))
        };
        let count = (span.max(0) as u64).div_ceil(step.unsigned_abs()) as usize;
        x = builder.gather(&x, axis, count, |at| (start + at as i64 * step) as usize)?;
    }
    Ok(x)
}

/// Picks positions that may count from the end.
pub(super) fn pick(builder: &mut Builder<'_>, x: &Tensor, axis: usize, indices: &[i64]) -> Result<Tensor> {
    let size = x.shape()[axis] as i64;
    builder.budget.spend(indices.len())?;
    if let Some(index) = indices.iter().find(|index| !(-size..size).contains(index)) {
        bail!("index {index} is outside an axis of {size}");
    }
    builder.gather(x, axis, indices.len(), |at| indices[at].rem_euclid(size) as usize)
}

pub(super) fn gather(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let indices = node.input(1)?;
    if let Some(classes) = labelled(builder, indices, required(node.item(0), "data")?)? {
        return Ok(classes);
    }
    let x = node.operand(0)?;
    rows(builder, node, x, node.axis(0, x.rank())?, 1)
}

/// The positions along an axis that input `at` of a node lists, in the shape of that input.
pub(super) fn rows(builder: &mut Builder<'_>, node: &Node<'_>, x: &Tensor, axis: usize, at: usize) -> Result<Tensor> {
    let indices = node.input(at)?;
    ensure!(axis < x.rank(), "it looks up rows of a single number");
    if indices.known().is_none() {
        ensure!(x.element() != Element::Text, "it looks up text");
        return lookup::rows(builder, x, axis, indices);
    }
    let picked = pick(builder, x, axis, required(node.list(at, "indices")?, "indices")?)?;
    builder.reshape(&picked, &[&x.shape()[..axis], indices.shape(), &x.shape()[axis + 1..]].concat())
}

pub(super) fn tile(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let (mut x, repeats) = (node.input(0)?.clone(), required(node.list(1, "repeats")?, "repeats")?);
    ensure!(repeats.len() == x.rank(), "`repeats` needs {} values, but has {}", x.rank(), repeats.len());
    for (axis, times) in sizes("repeats", repeats)?.into_iter().enumerate() {
        let size = x.shape()[axis];
        x = builder.gather(&x, axis, size.saturating_mul(times), |at| at % size)?;
    }
    Ok(x)
}

pub(super) fn pad(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let (mut x, listed) = (node.input(0)?.clone(), required(node.list(1, "pads")?, "pads")?);
    let (rank, mode) = (x.rank(), node.choice("mode", &["constant", "reflect", "edge", "wrap"])?);
    let axes = listed_axes(node, 3, rank, rank)?;
    ensure!(listed.len() == 2 * axes.len(), "`pads` needs {} values, but has {}", 2 * axes.len(), listed.len());
    ensure!(listed.iter().all(|pad| pad.unsigned_abs() < 1 << 31), "`pads` must be within 2^31");
    let mut pads = vec![0; 2 * rank];
    for (at, &axis) in axes.iter().enumerate() {
        // Negative amounts cut first, and what is left is then padded.
        let (before, after) = (listed[at], listed[at + axes.len()]);
        let (first, size) = ((-before).max(0), x.shape()[axis] as i64 + before.min(0) + after.min(0));
        ensure!(size > 0, "it leaves nothing of axis {axis} to pad");
        let (mut before, mut after) = (before.max(0), after.max(0));
        if mode == "constant" {
            (pads[axis], pads[axis + rank]) = (before as usize, after as usize);
            (before, after) = (0, 0);
        }
        let source = |at: i64| match mode {
            "reflect" => size - 1 - (at.rem_euclid((2 * size - 2).max(1)) - (size - 1)).abs(),
            "wrap" => at.rem_euclid(size),
            _ => at.clamp(0, size - 1),
        };
        x = builder
            .gather(&x, axis, (before + size + after) as usize, |at| (first + source(at as i64 - before)) as usize)?;
    }
    let value = node.public_scalar(2, "constant_value")?.map_or_else(|| node.float("value", 0.0), Ok)?;
    if pads.iter().all(|&pad| pad == 0) {
        return Ok(x);
    }
    if x.known().is_some() {
        let filling = Tensor::scalar(value).typed(x.element());
        for axis in 0..rank {
            let [before, after] = [pads[axis], pads[axis + rank]].map(|count| {
                builder.broadcast(&filling, &[&x.shape()[..axis], &[count], &x.shape()[axis + 1..]].concat())
            });
            x = builder.concat(&[&before?, &x, &after?], axis)?;
        }
        return Ok(x);
    }
    ensure!(value.is_finite(), "it pads with {value}");
    builder.emit(TensorOp::Pad { pads, value }, &[&x])
}

/// `Trilu`, which keeps a triangle of each matrix.
pub(super) fn triangle(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let x = node.input(0)?;
    let &[.., rows, columns] = x.shape() else { bail!("its input has shape {:?}, and is no matrix", x.shape()) };
    let diagonal = node.public_scalar(1, "k")?.unwrap_or(0.0);
    let is_upper = node.flag("upper", true)?;
    let is_kept = |at: usize| {
        let offset = (at % columns) as f64 - (at / columns % rows) as f64;
        if is_upper { offset >= diagonal } else { offset <= diagonal }
    };
    let flat = builder.reshape(x, &[x.count()])?;
    let with_zero = builder.concat(&[&flat, &Constant::ints(vec![1], [0]).cast(x.element()).into()], 0)?;
    let kept = builder.gather(&with_zero, 0, x.count(), |at| if is_kept(at) { at } else { x.count() })?;
    builder.reshape(&kept, x.shape())
}
