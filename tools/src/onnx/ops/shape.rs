//! Ops that keep every element, and change only how they are arranged.

use chet_ir::{Result, bail, ensure, limits};

use crate::onnx::builder::Builder;
use crate::onnx::constant::{Constant, Element, element_count};
use crate::onnx::node::{Node, axes, axis, required, sizes};
use crate::onnx::value::{Item, Tensor};

pub(super) fn identity(_: &mut Builder<'_>, node: &Node<'_>) -> Result<Vec<Item>> {
    Ok(vec![required(node.item(0), "input")?.clone()])
}

pub(super) fn dropout(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Vec<Item>> {
    let is_training = node.public_scalar(2, "training_mode")?.is_some_and(|mode| mode != 0.0);
    ensure!(!is_training || node.public_scalar(1, "ratio")? == Some(0.0), "it is in training mode, and drops values at random";
        help: "call model.eval() before export");
    let x = node.input(0)?;
    let mut results = vec![Item::Tensor(x.clone())];
    if node.proto.outputs.len() > 1 {
        let kept = Constant::ints(Vec::new(), [1]).cast(if node.opset < 10 { x.element() } else { Element::Bool });
        results.push(Item::Tensor(builder.spread(&kept, x.shape())?.into()));
    }
    Ok(results)
}

/// The result of `Shape` or `Size` for a tensor of this shape.
fn measured(node: &Node<'_>, shape: &[usize]) -> Result<Tensor> {
    if node.op() == "Size" {
        return Ok(Constant::ints(Vec::new(), [shape.iter().product::<usize>() as i64]).into());
    }
    let rank = shape.len() as i64;
    let bound = |at: i64| (if at < 0 { at + rank } else { at }).clamp(0, rank) as usize;
    let part = shape.get(bound(node.int("start")?.unwrap_or(0))..bound(node.int("end")?.unwrap_or(rank)));
    let part: Vec<i64> = part.unwrap_or_default().iter().map(|&size| size as i64).collect();
    Ok(Constant::ints(vec![part.len()], part).into())
}

pub(super) fn measure(_: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    measured(node, node.operand(0)?.shape())
}

fn requested_shape(node: &Node<'_>, old: &[usize]) -> Result<Vec<usize>> {
    let (request, allow_zero) = (required(node.list(1, "shape")?, "shape")?, node.flag("allowzero", false)?);
    ensure!(request.len() <= limits::MAX_RANK, "its result is past the limit of {} axes", limits::MAX_RANK);
    let size = |(at, &size): (usize, &i64)| match size {
        0 if !allow_zero => old.get(at).copied(),
        -1 if !request[..at].contains(&-1) => Some(1),
        _ => usize::try_from(size).ok(),
    };
    let count = element_count(old)?;
    if let Some(mut shape) = request.iter().enumerate().map(size).collect::<Option<Vec<_>>>() {
        if let Some(free) = request.iter().position(|&size| size == -1) {
            shape[free] = count.checked_div(element_count(&shape)?).unwrap_or(0);
        }
        if element_count(&shape)? == count {
            return Ok(shape);
        }
    }
    bail!("cannot reshape {old:?} into {request:?}";
        help: "a symbolic first axis is read as 1; if the model assumes another size, give it with --size")
}

/// The shape that `Reshape`, `Flatten`, `Squeeze` or `Unsqueeze` gives to a tensor of shape `old`.
fn reshaped(node: &Node<'_>, old: &[usize]) -> Result<Vec<usize>> {
    let rank = old.len();
    match node.op() {
        "Reshape" => requested_shape(node, old),
        "Flatten" => {
            let at = node.int("axis")?.unwrap_or(1);
            let (outer, inner) = old.split_at(if at == rank as i64 { rank } else { axis(at, rank)? });
            Ok(vec![outer.iter().product(), inner.iter().product()])
        }
        "Squeeze" => {
            let listed = axes(node.list(1, "axes")?.unwrap_or_default(), rank)?;
            ensure!(listed.iter().all(|&axis| old[axis] == 1), "cannot squeeze axes {listed:?} of {old:?}");
            let stays = |axis: &usize| if listed.is_empty() { old[*axis] != 1 } else { !listed.contains(axis) };
            Ok((0..rank).filter(stays).map(|axis| old[axis]).collect())
        }
        _ => {
            let listed = required(node.list(1, "axes")?, "axes")?;
            ensure!(
                rank + listed.len() <= limits::MAX_RANK,
                "its result is past the limit of {} axes",
                limits::MAX_RANK
            );
            let (mut added, mut shape) = (axes(listed, rank + listed.len())?, old.to_vec());
            added.sort_unstable();
            added.into_iter().for_each(|axis| shape.insert(axis, 1));
            Ok(shape)
        }
    }
}

pub(super) fn reshape(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let x = node.operand(0)?;
    builder.reshape(x, &reshaped(node, x.shape())?)
}

/// The permutation of a `Transpose`.
fn permutation(node: &Node<'_>, rank: usize) -> Result<Vec<usize>> {
    node.ints("perm")?.map_or_else(|| Ok((0..rank).rev().collect()), |listed| axes(listed, rank))
}

pub(super) fn transpose(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let x = node.operand(0)?;
    builder.transpose(x, &permutation(node, x.rank())?)
}

pub(super) fn expand(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let shape = sizes("shape", required(node.list(1, "shape")?, "shape")?)?;
    element_count(&shape)?;
    builder.broadcast(node.input(0)?, &shape)
}

/// `DepthToSpace` and `SpaceToDepth`.
pub(super) fn move_blocks(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let (x, block) = (node.input(0)?, required(node.int("blocksize")?, "blocksize")?);
    let (&[n, c, h, w], Ok(b @ 1..=16384)) = (x.shape(), usize::try_from(block)) else {
        bail!("it cannot move blocks of {block} in a tensor of shape {:?}", x.shape())
    };
    let depth_first = node.choice("mode", &["DCR", "CRD"])? == "DCR";
    let (split, permutation) = match (node.op(), depth_first) {
        ("DepthToSpace", true) => ([n, b, b, c / (b * b), h, w], [0, 3, 4, 1, 5, 2]),
        ("DepthToSpace", false) => ([n, c / (b * b), b, b, h, w], [0, 1, 4, 2, 5, 3]),
        (_, true) => ([n, c, h / b, b, w / b, b], [0, 3, 5, 1, 2, 4]),
        (_, false) => ([n, c, h / b, b, w / b, b], [0, 1, 3, 5, 2, 4]),
    };
    let shape = if node.op() == "DepthToSpace" { [n, c / (b * b), h * b, w * b] } else { [n, c * b * b, h / b, w / b] };
    let blocks = builder.reshape(x, &split)?;
    let moved = builder.transpose(&blocks, &permutation)?;
    builder.reshape(&moved, &shape)
}
