//! Tables that are indexed by an input. The client encrypts the index one-hot, and the lookup is a matrix product.

use std::rc::Rc;

use chet_dialects::{Categories, OneHot};
use chet_ir::{Result, bail, ensure};

use super::arithmetic::{apply, scale};
use super::linear::product;
use crate::onnx::builder::{Builder, Lookup};
use crate::onnx::constant::{Constant, Element, element_count};
use crate::onnx::node::{Node, required};
use crate::onnx::trace::Tracer;
use crate::onnx::value::Tensor;

/// The indicators of each element of `indices`, along a new last axis. `words` are the categories, if they are text.
fn indicators(
    builder: &mut Builder<'_>,
    indices: &Tensor,
    categories: Categories,
    words: Rc<[String]>,
) -> Result<Tensor> {
    ensure!(categories.count > 0, "it has no categories");
    ensure!((indices.element() == Element::Text) != words.is_empty(), "its input and its categories differ in type");
    let shape = [indices.shape(), &[categories.count]].concat();
    element_count(&shape)?;
    if let Some(constant) = indices.known() {
        builder.reserve(&shape)?;
        let one_hot = OneHot { shape: indices.shape().to_vec(), groups: vec![categories], ..OneHot::default() };
        return Ok(Constant::floats(shape, one_hot.encode(&constant.to_floats())).into());
    }
    let index = builder.lift(indices)?;
    let Some(sources) = Tracer::default().sources(builder, index)? else {
        bail!("it looks up an index that the model computes from encrypted values";
            help: "only an input itself can be an index; compute the index before encryption")
    };
    builder.budget.spend(sources.len().saturating_mul(1 + categories.values.len() + words.len() * words.len()) / 16)?;
    let value = builder.stand_in(indices, &shape)?;
    builder.lookups.insert(value, Lookup { sources, categories, words });
    Ok(builder.tensor(value))
}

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
    let categories = Categories { count, wraps: node.opset >= 11, ..Categories::default() };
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

/// The numbers of an attribute that has one name for integers and another for floats.
fn numbers(node: &Node<'_>, prefix: &str) -> Result<Vec<f64>> {
    let ints = node.ints(&format!("{prefix}_int64s"))?.unwrap_or_default().iter().map(|&int| int as f64);
    let numbers: Vec<f64> =
        ints.chain(node.floats(&format!("{prefix}_floats"))?.unwrap_or_default().iter().copied()).collect();
    ensure!(numbers.iter().all(|number| number.abs() < 2f64.powi(53)), "a category is not a number below 2^53";
        help: "fill in missing values before encryption, and train without a category for them");
    Ok(numbers)
}

/// The indicators of the categories that an encoder's attributes list.
fn encoded(builder: &mut Builder<'_>, node: &Node<'_>, prefix: &str, ignores_others: bool) -> Result<Tensor> {
    let words = node.texts(&format!("{prefix}_strings"))?.unwrap_or_default();
    let values = if words.is_empty() { numbers(node, prefix)? } else { Vec::new() };
    let categories = Categories { count: words.len() + values.len(), values, ignores_others, ..Categories::default() };
    indicators(builder, node.operand(0)?, categories, words.into())
}

pub(super) fn one_hot_encoder(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    Ok(encoded(builder, node, "cats", node.flag("zeros", true)?)?.typed(Element::Single))
}

/// A number for each category, as scikit-learn's `OrdinalEncoder` is written. An unknown category is refused.
pub(super) fn label_encoder(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let chosen = encoded(builder, node, "keys", false)?;
    let values = numbers(node, "values")?;
    ensure!(chosen.shape().last() == Some(&values.len()), "it does not give a number for each category";
        help: "map the categories before encryption");
    let element = if node.attribute("values_floats").is_some() { Element::Single } else { Element::INT64 };
    let table = Constant::floats(vec![values.len()], values).into();
    Ok(product(builder, &chosen, &table, None)?.typed(element))
}
