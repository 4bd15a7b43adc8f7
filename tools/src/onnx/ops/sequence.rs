//! Sequences of tensors, in which exporters gather the steps of a loop and the parts of a split.

use chet_ir::{Result, bail, ensure};

use crate::onnx::builder::Builder;
use crate::onnx::constant::Constant;
use crate::onnx::node::{Node, axis, required, sizes};
use crate::onnx::value::{Item, Tensor};

fn members<'a>(node: &'a Node<'_>) -> Result<&'a [Tensor]> {
    let Some(Item::Sequence(members)) = node.item(0) else { bail!("input 0 is not a sequence") };
    Ok(members)
}

/// Tensors of one shape, along a new axis.
pub(super) fn stack(builder: &mut Builder<'_>, parts: &[Tensor], axis: usize) -> Result<Tensor> {
    ensure!(parts.iter().all(|part| part.shape() == parts[0].shape()), "it stacks tensors that differ in shape");
    let mut shape = parts[0].shape().to_vec();
    shape.insert(axis, 1);
    let parts = parts.iter().map(|part| builder.reshape(part, &shape)).collect::<Result<Vec<_>>>()?;
    builder.concat(&parts.iter().collect::<Vec<_>>(), axis)
}

/// The output of a loop, from a node whose inputs are what each step gave.
pub(in crate::onnx) fn stack_steps(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    ensure!(!node.inputs.is_empty(), "it takes no step, so its output has no shape");
    stack(builder, &Vec::from_iter(node.all_inputs()?.into_iter().cloned()), 0)
}

/// The position that input `at` gives in a sequence of `length`. It may count from the end, and must be below `limit`.
fn position(node: &Node<'_>, at: usize, length: usize, limit: usize) -> Result<Option<usize>> {
    let Some(given) = node.public_scalar(at, "position")? else { return Ok(None) };
    let position = if given < 0.0 { given + length as f64 } else { given };
    ensure!((0.0..limit as f64).contains(&position), "position {given} is outside a sequence of {length}");
    Ok(Some(position as usize))
}

/// The ops that give a sequence, but for `SplitToSequence`.
pub(super) fn edit(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Vec<Item>> {
    let mut edited = match node.op() {
        "SequenceEmpty" => Vec::new(),
        "SequenceConstruct" => node.all_inputs()?.into_iter().cloned().collect(),
        _ => members(node)?.to_vec(),
    };
    let length = edited.len();
    builder.budget.spend(length * size_of::<Tensor>() / size_of::<f64>())?;
    match node.op() {
        "SequenceInsert" => {
            edited.insert(position(node, 2, length, length + 1)?.unwrap_or(length), node.input(1)?.clone());
        }
        "SequenceErase" => {
            ensure!(length > 0, "its sequence is empty");
            edited.remove(position(node, 1, length, length)?.unwrap_or(length - 1));
        }
        _ => {}
    }
    Ok(vec![Item::Sequence(edited.into())])
}

pub(super) fn member(_: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let members = members(node)?;
    Ok(members[required(position(node, 1, members.len(), members.len())?, "position")?].clone())
}

pub(super) fn length(_: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    Ok(Constant::ints(Vec::new(), [members(node)?.len() as i64]).into())
}

pub(super) fn join(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let members = members(node)?;
    let Some(first) = members.first() else { bail!("its sequence is empty") };
    let listed = required(node.int("axis")?, "axis")?;
    if node.flag("new_axis", false)? {
        return stack(builder, members, axis(listed, first.rank() + 1)?);
    }
    builder.concat(&Vec::from_iter(members), axis(listed, first.rank())?)
}

pub(super) fn split(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Vec<Item>> {
    let x = node.input(0)?;
    let axis = node.axis(0, x.rank())?;
    let size = x.shape()[axis];
    builder.budget.spend(size.saturating_mul(size_of::<Tensor>()))?;
    let listed = sizes("split", node.list(1, "split")?.unwrap_or(&[1]))?;
    let lengths = match (node.optional(1)?.map_or(0, Tensor::rank), &listed[..]) {
        (0, &[each]) if each > 0 => (0..size).step_by(each).map(|start| each.min(size - start)).collect(),
        _ => listed,
    };
    let total = lengths.iter().fold(0usize, |total, &length| total.saturating_add(length));
    ensure!(total == size, "`split` does not cut an axis of {size} into parts");
    let drops_axis = node.item(1).is_none() && !node.flag("keepdims", true)?;
    let mut parts = Vec::new();
    let mut start = 0;
    for length in lengths {
        let part = builder.gather(x, axis, length, |at| start + at)?;
        let without = [&x.shape()[..axis], &x.shape()[axis + 1..]].concat();
        parts.push(if drops_axis { builder.reshape(&part, &without)? } else { part });
        start += length;
    }
    Ok(vec![Item::Sequence(parts.into())])
}
