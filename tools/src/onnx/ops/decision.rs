//! Choices, which only the decryptor can make: an argmax, a ranking, a comparison, and the class that one stands for.

use chet_dialects::tensor::Function;
use chet_dialects::{FinishOp, Step};
use chet_ir::{Result, bail, ensure};

use super::arithmetic::{activate, apply, scale};
use super::{constant_only, folding, lookup, softmax};
use crate::onnx::builder::Builder;
use crate::onnx::constant::Element;
use crate::onnx::node::{Node, required};
use crate::onnx::value::{Item, Tensor};

pub(super) fn check_secret(x: &Tensor) -> Result<()> {
    ensure!(x.known().is_none(), "its input is constant"; help: "export the model with its constants folded");
    Ok(())
}

/// The index of the first largest value in each row of a matrix.
pub(super) fn best_of_rows(builder: &mut Builder<'_>, scores: &Tensor) -> Result<Tensor> {
    check_secret(scores)?;
    builder.defer(scores, Step::along(FinishOp::ArgMax, 1, &scores.shape()[..1]), Element::INT64, None)
}

pub(super) fn argmax(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let x = node.input(0)?;
    let (axis, mut shape) = (node.axis(0, x.rank())?, x.shape().to_vec());
    shape.splice(axis..=axis, node.flag("keepdims", true)?.then_some(1));
    let op = if node.flag("select_last_index", false)? { FinishOp::ArgMaxLast } else { FinishOp::ArgMax };
    if let Some(constant) = x.known() {
        let [_, indices] =
            constant_only::ranked(builder, constant, axis, 1, node.op() == "ArgMax", op == FinishOp::ArgMaxLast)?;
        return builder.reshape(&indices, &shape);
    }
    // A softmax keeps the order along its own axis, and its scores need less precision to show it.
    let x = softmax::scores_of(builder, x).filter(|(_, own)| *own == axis).map_or(x.clone(), |(scores, _)| scores);
    let scores = scale(builder, &x.as_real(), if node.op() == "ArgMin" { -1.0 } else { 1.0 })?;
    builder.defer(&scores, Step::along(op, axis, &shape), Element::INT64, None)
}

pub(super) fn top_k(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Vec<Item>> {
    let x = node.input(0)?;
    let (axis, mut shape) = (node.axis(-1, x.rank())?, x.shape().to_vec());
    let count = match required(node.list(1, "k")?, "k")? {
        &[count] if (1..=shape[axis] as i64).contains(&count) => count as usize,
        other => bail!("`k` is {other:?}, but must be one number from 1 to {}", shape[axis]),
    };
    if let Some(constant) = x.known() {
        let ranked = constant_only::ranked(builder, constant, axis, count, node.flag("largest", true)?, false)?;
        return Ok(ranked.map(Item::Tensor).into());
    }
    shape[axis] = count;
    let sign = if node.flag("largest", true)? { 1.0 } else { -1.0 };
    let scores = scale(builder, &x.as_real(), sign)?;
    let step = |op| Step { count, ..Step::along(op, axis, &shape) };
    let values = builder.defer(&scores, step(FinishOp::TopK), Element::Double, None)?;
    let values = scale(builder, &values, sign)?.typed(x.element());
    let indices = builder.defer(&scores, step(FinishOp::TopKIndices), Element::INT64, None)?;
    Ok(vec![Item::Tensor(values), Item::Tensor(indices)])
}

/// The classes that some indices stand for, if they are those of a choice and `classes` lists one for each.
pub(super) fn labelled(builder: &mut Builder<'_>, indices: &Tensor, classes: &Item) -> Result<Option<Tensor>> {
    let choice = indices.value().and_then(|value| builder.choice(value));
    let Some(choice) = choice.filter(|choice| choice.step.labels.is_empty() && choice.names.is_none()) else {
        return Ok(None);
    };
    let scores = builder.tensor(choice.operand);
    let mut step = Step { shape: indices.shape().to_vec(), ..choice.step.clone() };
    let count = scores.shape()[step.axis.unwrap_or_default()];
    let origin = choice.origin.clone();
    let (element, names) = match classes {
        Item::Texts(names) if names.len() == count => (Element::Text, Some(names.clone())),
        Item::Tensor(Tensor::Known(labels)) if labels.shape == [count] => {
            let numbers = labels.to_floats();
            ensure!(numbers.iter().all(|label| label.abs() < 2f64.powi(53)), "a class is past 2^53");
            if numbers.iter().enumerate().any(|(index, &label)| label != index as f64) {
                step.labels = numbers.to_vec();
            }
            (labels.element, None)
        }
        _ => return Ok(None),
    };
    // If the class is used further, the choice is to blame, and not the table.
    let title = std::mem::replace(&mut builder.title, origin);
    let labelled = builder.defer(&scores, step, element, names);
    builder.title = title;
    labelled.map(Some)
}

pub(super) fn sign(builder: &mut Builder<'_>, x: &Tensor) -> Result<Tensor> {
    match x.known() {
        Some(constant) => folding::map(builder, constant, |x| if x == 0.0 { 0.0 } else { x.signum() }),
        None => builder.defer(x, Step::new(FinishOp::Sign, x.shape()), x.element(), None),
    }
}

/// One less a truth value.
pub(super) fn not(builder: &mut Builder<'_>, x: &Tensor) -> Result<Tensor> {
    Ok(apply(builder, "Sub", &Tensor::scalar(1.0), &x.as_real())?.typed(Element::Bool))
}

/// The comparison of this name, or `Unequal`.
pub(super) fn compare(builder: &mut Builder<'_>, op: &str, a: &Tensor, b: &Tensor) -> Result<Tensor> {
    if let (Some(a), Some(b)) = (a.known(), b.known()) {
        return folding::binary(builder, op, a, b).map(Tensor::Known);
    }
    if matches!(op, "Equal" | "Unequal")
        && let Some(is_equal) = lookup::equals(builder, a, b)?
    {
        return if op == "Equal" { Ok(is_equal) } else { not(builder, &is_equal) };
    }
    let (a, b) = if matches!(op, "Less" | "GreaterOrEqual") { (b, a) } else { (a, b) };
    let difference = apply(builder, "Sub", &a.as_real(), &b.as_real())?;
    let sign = sign(builder, &difference)?;
    let function = if matches!(op, "Equal" | "Unequal") { Function::Abs } else { Function::Relu };
    let holds = activate(builder, &sign, function, [0.0; 2])?.typed(Element::Bool);
    if op.ends_with("Equal") { not(builder, &holds) } else { Ok(holds) }
}

pub(super) fn comparison(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let b = node.aligned(builder)?;
    compare(builder, node.op(), node.input(0)?, &b)
}

/// `Sign`, and the logic of truth values, which are 0 and 1.
pub(super) fn logic(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let a = node.input(0)?;
    let truth = match node.op() {
        "Sign" => return sign(builder, a),
        "Not" => return not(builder, a),
        op => {
            let (a, b) = (a.as_real(), node.aligned(builder)?.as_real());
            let both = apply(builder, "Mul", &a, &b)?;
            if op == "And" {
                both
            } else {
                let twice_counted = scale(builder, &both, if op == "Xor" { 2.0 } else { 1.0 })?;
                let sum = apply(builder, "Add", &a, &b)?;
                apply(builder, "Sub", &sum, &twice_counted)?
            }
        }
    };
    Ok(truth.typed(Element::Bool))
}
