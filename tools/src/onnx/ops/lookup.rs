//! Tables that are indexed by an input. The client encrypts the index one-hot, and the lookup is a matrix product.

use chet_dialects::Categories;
use chet_dialects::tensor::TensorOp;
use chet_ir::{Result, bail, ensure};

use super::arithmetic::{apply, scale};
pub(super) use super::encoders::indicators;
use super::linear::product;
use crate::onnx::builder::Builder;
use crate::onnx::constant::{Constant, Element};
use crate::onnx::node::{Node, required};
use crate::onnx::trace::Tracer;
use crate::onnx::value::Tensor;

/// The indicators of indices into an axis of `count`, which may count from its end.
fn index_indicators(builder: &mut Builder<'_>, indices: &Tensor, count: usize) -> Result<Tensor> {
    indicators(builder, indices, Categories { count, wraps: true, ..Categories::default() }, [].into())
}

/// The order of axes that moves the first `count` behind the `others` that follow them, in a tensor of `rank`.
fn moved_back(count: usize, others: usize, rank: usize) -> Vec<usize> {
    (count..count + others).chain(0..count).chain(count + others..rank).collect()
}

/// `Gather` by encrypted indices.
pub(super) fn rows(builder: &mut Builder<'_>, table: &Tensor, axis: usize, indices: &Tensor) -> Result<Tensor> {
    let count = table.shape()[axis];
    let chosen = index_indicators(builder, indices, count)?;
    let by_row = builder.transpose(&table.as_real(), &moved_back(axis, 1, table.rank()))?;
    let matrix = builder.reshape(&by_row, &[count, table.count() / count])?;
    let picked = product(builder, &chosen, &matrix, None)?;
    let picked = builder.reshape(&picked, &[indices.shape(), &by_row.shape()[1..]].concat())?;
    Ok(builder.transpose(&picked, &moved_back(indices.rank(), axis, picked.rank()))?.typed(table.element()))
}

pub(super) fn gather_nd(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let (table, indices) = (node.input(0)?, node.input(1)?);
    let shared = usize::try_from(node.int("batch_dims")?.unwrap_or(0)).unwrap_or(usize::MAX);
    let Some((&depth, outer)) = indices.shape().split_last() else { bail!("`indices` has no axis") };
    let fits = shared <= outer.len() && depth > 0 && shared + depth <= table.rank() && table.count() > 0;
    ensure!(
        fits && outer[..shared] == table.shape()[..shared],
        "indices of shape {:?} do not fit data of {:?}",
        indices.shape(),
        table.shape()
    );
    let (indexed, rest) = table.shape()[shared..].split_at(depth);
    let batches: usize = outer[..shared].iter().product();
    let rows_each: usize = indexed.iter().product();
    let lookups: usize = outer.iter().product();
    let matrix = builder.reshape(table, &[batches * rows_each, rest.iter().product()])?;
    let picked = if indices.known().is_some() {
        let mut rows = Vec::new();
        for (at, tuple) in required(node.list(1, "indices")?, "indices")?.chunks(depth).enumerate() {
            let mut row = at / (lookups / batches);
            for (&index, &size) in tuple.iter().zip(indexed) {
                ensure!((-(size as i64)..size as i64).contains(&index), "index {index} is outside an axis of {size}");
                row = row * size + index.rem_euclid(size as i64) as usize;
            }
            rows.push(row);
        }
        builder.gather(&matrix, 0, rows.len(), |at| rows[at])?
    } else {
        ensure!(depth == 1 && batches == 1, "it looks up by several encrypted indices at once";
            help: "join them into one index before encryption");
        let indices = builder.reshape(indices, outer)?;
        rows(builder, &matrix, 0, &indices)?
    };
    builder.reshape(&picked, &[outer, rest].concat())
}

pub(super) fn one_hot(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let indices = node.input(0)?;
    let count = required(node.public_scalar(1, "depth")?, "depth")? as usize;
    let values = required(node.public(2, "values")?, "values")?;
    let &[off, on] = &values.to_floats()[..] else { bail!("`values` must hold two numbers") };
    let categories = Categories { count, wraps: node.opset >= 11, truncates: true, ..Categories::default() };
    let whole = if indices.known().is_some() { &indices.typed(Element::INT64) } else { indices };
    let chosen = indicators(builder, whole, categories, [].into())?;
    let mut result = scale(builder, &chosen, on - off)?;
    if off != 0.0 {
        result = apply(builder, "Add", &result, &Tensor::scalar(off))?;
    }
    let mut order: Vec<usize> = (0..indices.rank()).collect();
    order.insert(node.axis(-1, result.rank())?, indices.rank());
    Ok(builder.transpose(&result, &order)?.typed(values.element))
}

/// An input of which the client accepts only zeros and ones.
pub(in crate::onnx) fn flags(builder: &mut Builder<'_>, input: &Tensor) -> Result<Tensor> {
    let both = indicators(builder, input, Categories { count: 2, ..Categories::default() }, [].into())?;
    let ones = builder.gather(&both, input.rank(), 1, |_| 1)?;
    builder.reshape(&ones, input.shape())
}

/// Whether whole numbers of an input equal a constant, if `a` and `b` are those. JAX writes a one-hot vector so.
pub(super) fn equals(builder: &mut Builder<'_>, a: &Tensor, b: &Tensor) -> Result<Option<Tensor>> {
    let (x, keys) = if a.known().is_some() { (b, a) } else { (a, b) };
    let (Some(mut value), Some(keys), Element::Int { .. }) = (x.value(), keys.known(), x.element()) else {
        return Ok(None);
    };
    while let Some(op) =
        builder.definition(value).filter(|op| matches!(op.kind.tensor(), Some(TensorOp::Broadcast { .. })))
    {
        value = op.operands[0];
    }
    let origins = Tracer::default().origins(builder, value);
    let numbers = keys.to_floats();
    let is_input = origins
        .is_some_and(|origins| origins.iter().all(|origin| origin.as_ref().is_some_and(|own| own.source().is_some())));
    if !is_input || numbers.is_empty() || !numbers.iter().all(|key| key.fract() == 0.0 && key.abs() <= i32::MAX.into())
    {
        return Ok(None);
    }
    let mut values = numbers.to_vec();
    values.sort_unstable_by(f64::total_cmp);
    values.dedup();
    let count = values.len();
    let is_range = values[count - 1] - values[0] == (count - 1) as f64;
    let (first, listed) = if is_range { (values[0] as i64, Vec::new()) } else { (0, values.clone()) };
    let categories = Categories { count, first, values: listed, ignores_others: true, ..Categories::default() };
    let own = builder.tensor(value).typed(x.element());
    let all = indicators(builder, &own, categories, [].into())?;

    let shape = Builder::common_shape(&[x.shape(), &keys.shape])?;
    let starts = Constant::floats(own.shape().to_vec(), Vec::from_iter((0..own.count()).map(|at| (at * count) as f64)));
    let starts = builder.spread(&starts, &shape)?.to_floats();
    let wanted = builder.spread(keys, &shape)?.to_floats();
    let flat = builder.reshape(&all, &[all.count()])?;
    let indicator = |at: usize| starts[at] as usize + values.partition_point(|&own| own < wanted[at]);
    let picked = builder.gather(&flat, 0, wanted.len(), indicator)?;
    Ok(Some(builder.reshape(&picked, &shape)?.typed(Element::Bool)))
}
