//! The `ai.onnx.ml` ops that skl2onnx writes for scalers and linear models.

use chet_dialects::tensor::Function;
use chet_ir::{Result, bail, ensure};

use super::arithmetic::{activate, apply};
use super::decision::{best_of_rows, compare, labelled};
use super::linear::product;
use super::norm::to_unit_length;
use super::reduce::combine;
use super::selection::pick;
use super::softmax;
use crate::onnx::builder::Builder;
use crate::onnx::constant::{Constant, Element};
use crate::onnx::node::{Node, required};
use crate::onnx::value::{Item, Tensor};

/// The first input, which these ops take in any numeric type and treat as floats.
fn features(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let x = node.input(0)?;
    if x.known().is_some() {
        builder.reserve(x.shape())?;
    }
    Ok(x.typed(Element::Single))
}

fn vector(node: &Node<'_>, name: &str) -> Result<Option<Tensor>> {
    let values = node.floats(name)?.filter(|values| !values.is_empty());
    Ok(values.map(|values| Constant::floats(vec![values.len()], values).into()))
}

pub(super) fn scaler(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let mut x = features(builder, node)?;
    for (op, name) in [("Sub", "offset"), ("Mul", "scale")] {
        let Some(operand) = vector(node, name)? else { continue };
        let fits = operand.count() == 1 || (x.rank() <= 2 && x.shape().last() == Some(&operand.count()));
        ensure!(fits, "`{name}` has {} values, for an input of shape {:?}", operand.count(), x.shape());
        x = apply(builder, op, &x, &operand)?;
    }
    Ok(x)
}

pub(super) fn extract_features(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let indices = node.input(1)?;
    if let Some(classes) = labelled(builder, indices, required(node.item(0), "X")?)? {
        return builder.reshape(&classes, &[1, classes.count()]);
    }
    let x = as_rows(builder, node.operand(0)?)?;
    pick(builder, &x, x.rank() - 1, required(node.list(1, "indices")?, "indices")?)
}

/// A vector as one row.
fn as_rows(builder: &mut Builder<'_>, x: &Tensor) -> Result<Tensor> {
    if x.rank() < 2 { builder.reshape(x, &[1, x.count()]) } else { Ok(x.clone()) }
}

/// The first input as a matrix with a row for each sample.
pub(super) fn feature_rows(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let x = features(builder, node).and_then(|x| as_rows(builder, &x))?;
    ensure!(matches!(x.shape(), [_, (1..)]), "its input has shape {:?}, and is no matrix", x.shape());
    Ok(x)
}

/// One score for each row of `coefficients`.
fn scores(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let x = feature_rows(builder, node)?;
    let columns = x.shape()[1];
    let weights = required(vector(node, "coefficients")?, "coefficients")?;
    let weights = builder.reshape(&weights, &[weights.count() / columns, columns])?;
    let weights = builder.transpose(&weights, &[1, 0])?;
    product(builder, &x, &weights, vector(node, "intercepts")?.as_ref())
}

pub(super) fn regressor(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    node.choice("post_transform", &["NONE"])?;
    let (scores, targets) = (scores(builder, node)?, node.int("targets")?.unwrap_or(1));
    ensure!(scores.shape()[1] as i64 == targets, "`coefficients` does not have {targets} rows");
    Ok(scores)
}

/// The classes of a classifier or a map, whose attribute for integers has this name.
pub(super) fn classes(node: &Node<'_>, ints: &str) -> Result<Item> {
    if let Some(names) = node.texts("classlabels_strings")?.filter(|names| !names.is_empty()) {
        return Ok(Item::Texts(names.into()));
    }
    let labels = required(node.ints(ints)?, ints)?;
    Ok(Item::Tensor(Constant::ints(vec![labels.len()], labels).into()))
}

/// Notes the class of each column of `scores`, unless that is only its number.
pub(super) fn name_columns(builder: &mut Builder<'_>, scores: &Tensor, classes: &Item) {
    let names: Vec<String> = match classes {
        Item::Texts(names) => names.to_vec(),
        Item::Tensor(Tensor::Known(labels)) => labels.to_floats().iter().map(f64::to_string).collect(),
        _ => Vec::new(),
    };
    let says_more = names.iter().enumerate().any(|(at, name)| *name != at.to_string());
    if let Some(value) = scores.value().filter(|_| says_more && scores.shape().last() == Some(&names.len())) {
        builder.classes.insert(value, names.into());
    }
}

/// The class with the largest score in each row.
pub(super) fn label(builder: &mut Builder<'_>, node: &Node<'_>, scores: &Tensor) -> Result<Tensor> {
    let best = best_of_rows(builder, scores)?;
    match labelled(builder, &best, &classes(node, "classlabels_ints")?)? {
        Some(label) => Ok(label),
        None => bail!("it does not have one score for each class"; help: "export it with a current skl2onnx"),
    }
}

pub(super) fn classifier(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Vec<Item>> {
    let scores = scores(builder, node)?;
    let label = label(builder, node, &scores)?;
    let transformed = match node.choice("post_transform", &["NONE", "SOFTMAX", "LOGISTIC"])? {
        "NONE" => scores,
        "SOFTMAX" => softmax::along(builder, &scores, 1, false)?,
        _ => activate(builder, &scores, Function::Sigmoid, [0.0; 2])?,
    };
    name_columns(builder, &transformed, &classes(node, "classlabels_ints")?);
    Ok(vec![Item::Tensor(label), Item::Tensor(transformed)])
}

pub(super) fn normalizer(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let x = features(builder, node)?;
    ensure!(matches!(x.rank(), 1 | 2), "its input has shape {:?}, and is no matrix", x.shape());
    let axis = x.rank() - 1;
    let normalized = match node.choice("norm", &["MAX", "L1", "L2"])? {
        "L1" if softmax::scores_of(builder, &x).is_some_and(|(_, own)| own == axis) => x.clone(),
        "MAX" => combine(builder, "Max", &x, &[axis]).and_then(|largest| apply(builder, "Div", &x, &largest))?,
        norm => to_unit_length(builder, &x, axis, norm == "L2")?,
    };
    let classes = x.value().and_then(|value| builder.classes.get(&value)).cloned();
    builder.classes.extend(normalized.value().zip(classes));
    Ok(normalized)
}

pub(super) fn binarizer(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let x = node.input(0)?;
    Ok(compare(builder, "Greater", x, &Tensor::scalar(node.float("threshold", 0.0)?))?.typed(x.element()))
}

/// A list of maps from class to probability stays a matrix, with a column for each class.
pub(super) fn zip_map(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let scores = node.input(0)?;
    name_columns(builder, scores, &classes(node, "classlabels_int64s")?);
    Ok(scores.clone())
}
