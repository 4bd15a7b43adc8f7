//! The `ai.onnx.ml` ops that skl2onnx writes for scalers and linear models.

use chet_dialects::FinishOp;
use chet_dialects::tensor::Function;
use chet_ir::{Result, bail, ensure};

use super::activation::activate;
use super::arithmetic::{apply, scale};
use super::finish::{as_softmax, sigmoid_input};
use super::linear::product;
use super::selection::pick;
use crate::data::quoted;
use crate::onnx::builder::Builder;
use crate::onnx::constant::{Constant, Element};
use crate::onnx::node::{Node, required};
use crate::onnx::value::{Final, Item, Tensor};

/// The first input, which these ops take in any numeric type and treat as floats.
fn features(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    Ok(match node.input(0)?.clone() {
        Tensor::Known(constant) => builder.reserve(&constant.shape).map(|()| constant.cast(Element::Single).into())?,
        Tensor::Secret { value, shape, .. } => Tensor::Secret { value, shape, element: Element::Single },
    })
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

/// The encryptor refuses NaN, so an imputer that replaces only NaN has nothing to do.
pub(super) fn imputer(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let replaces_nan = node.floats("replaced_value_float")?.is_some_and(|values| values.iter().all(|x| x.is_nan()));
    let x = node.input(0)?;
    ensure!(replaces_nan && x.element().is_float() && x.known().is_none(), "it compares encrypted values with a marker";
        help: "fill in missing values before encryption");
    builder.notice(format!("{} is left out: fill in missing values before encryption", node.title));
    Ok(x.clone())
}

pub(super) fn extract_features(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let x = as_rows(builder, node.input(0)?)?;
    pick(builder, &x, x.rank() - 1, required(node.list(1, "indices")?, "indices")?)
}

/// A vector as one row.
fn as_rows(builder: &mut Builder<'_>, x: &Tensor) -> Result<Tensor> {
    if x.rank() < 2 { builder.reshape(x, &[1, x.count()]) } else { Ok(x.clone()) }
}

/// One score for each row of `coefficients`.
fn scores(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let x = features(builder, node).and_then(|x| as_rows(builder, &x))?;
    let &[_, columns @ (1..)] = x.shape() else { bail!("its input has shape {:?}, and is no matrix", x.shape()) };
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

/// Whether a classifier's second score is always minus its first, which is how one of two classes is written.
fn is_mirrored(node: &Node<'_>) -> Result<bool> {
    let mirrored = |values: Option<&[f64]>| {
        let (first, second) = values.map_or((&[][..], &[][..]), |values| values.split_at(values.len() / 2));
        first.iter().map(|x| -x).eq(second.iter().copied())
    };
    Ok(mirrored(node.floats("coefficients")?) && mirrored(node.floats("intercepts")?))
}

/// The classes of a classifier or a map, whose attribute for integers has this name.
fn classes(node: &Node<'_>, ints: &str) -> Result<Item> {
    if let Some(names) = node.texts("classlabels_strings")?.filter(|names| !names.is_empty()) {
        return Ok(Item::Texts(names.into()));
    }
    let labels = required(node.ints(ints)?, ints)?;
    Ok(Item::Tensor(Constant::ints(vec![labels.len()], labels).into()))
}

pub(super) fn classifier(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Vec<Item>> {
    let scores = scores(builder, node)?;
    ensure!(scores.known().is_none(), "its input is constant");
    let label = Final::new(&scores, FinishOp::ArgMax, 1, &scores.shape()[..1], &node.title);
    let Some(label) = label.labelled(&classes(node, "classlabels_ints")?) else {
        bail!("it does not have one row of `coefficients` for each class"; help: "export it with a current skl2onnx")
    };
    let transformed = match node.choice("post_transform", &["NONE", "SOFTMAX", "LOGISTIC"])? {
        "NONE" => Item::Tensor(scores),
        "SOFTMAX" => Item::Final(Final::new(&scores, FinishOp::Softmax, 1, scores.shape(), &node.title)),
        _ => {
            let chances = activate(builder, &scores, Function::Sigmoid, [0.0; 2])?;
            // The sigmoids of -z and z are the softmax of -z/2 and z/2.
            if let (Some(value), 2, true) = (chances.value(), scores.shape()[1], is_mirrored(node)?) {
                let halved = scale(builder, &scores, 0.5)?;
                builder.softmaxes.insert(value, halved);
            }
            Item::Tensor(chances)
        }
    };
    Ok(vec![Item::Final(label), transformed])
}

pub(super) fn norm(node: &Node<'_>) -> Result<&'static str> {
    node.choice("norm", &["MAX", "L1", "L2"])
}

/// Only as classifiers use it, to make their probabilities sum to one.
pub(super) fn normalizer(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Vec<Item>> {
    let x = node.input(0)?;
    let sums_rows = norm(node)? == "L1" && matches!(x.rank(), 1 | 2);
    if sums_rows && as_softmax(builder, x, &node.title).is_some() {
        return Ok(vec![Item::Tensor(x.clone())]);
    }
    let Some(z) = sigmoid_input(builder, x).filter(|_| sums_rows) else {
        bail!("it divides by an encrypted value"; help: "normalize the samples before encryption")
    };
    // Shares of a sum are the softmax of the logarithms, and ln sigmoid(z) = -softplus(-z).
    let opposite = scale(builder, &z, -1.0)?;
    let loss = activate(builder, &opposite, Function::Softplus, [0.0; 2])?;
    let logits = scale(builder, &loss, -1.0)?;
    Ok(vec![Item::Final(Final::new(&logits, FinishOp::Softmax, x.rank() - 1, x.shape(), &node.title))])
}

/// A list of maps from class to probability stays a matrix, with a column for each class.
pub(super) fn zip_map(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Vec<Item>> {
    let columns = match classes(node, "classlabels_int64s")? {
        Item::Texts(names) => names.to_vec(),
        _ => node.ints("classlabels_int64s")?.unwrap_or_default().iter().map(i64::to_string).collect(),
    };
    if columns.iter().enumerate().any(|(at, class)| *class != at.to_string()) {
        let name = quoted(node.proto.outputs.first().unwrap_or(&""));
        builder.notice(format!("the columns of {name} are the classes {}", crate::data::quoted_list(columns)));
    }
    Ok(vec![required(node.item(0), "X")?.clone()])
}
