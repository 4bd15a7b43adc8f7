//! A last softmax or argmax, which the decryptor takes in the clear, and the ops that may still follow it.

use std::rc::Rc;

use chet_dialects::tensor::{Function, TensorOp};
use chet_dialects::{Finish, FinishOp};
use chet_ir::{Result, Value, bail, ensure};

use super::activation::activate;
use super::arithmetic::{apply, scale};
use super::linear::combine;
use super::{classic, folding, shape};
use crate::data::{quoted, quoted_list};
use crate::onnx::builder::Builder;
use crate::onnx::constant::{Constant, Element};
use crate::onnx::node::{Node, required};
use crate::onnx::value::{Final, Item, Tensor};

impl Final {
    pub fn new(logits: &Tensor, op: FinishOp, axis: usize, shape: &[usize], origin: &Rc<str>) -> Self {
        let finish = Finish { op, axis, shape: shape.to_vec(), labels: Vec::new() };
        Self { logits: logits.clone(), finish, names: None, origin: origin.clone() }
    }

    fn is_argmax(&self) -> bool {
        matches!(self.finish.op, FinishOp::ArgMax | FinishOp::ArgMaxLast)
    }

    /// Gives each index of an argmax its class, if `classes` has one for each.
    pub fn labelled(mut self, classes: &Item) -> Option<Self> {
        let count = self.logits.shape()[self.finish.axis];
        match classes {
            _ if !self.is_argmax() || !self.finish.labels.is_empty() || self.names.is_some() => return None,
            Item::Texts(names) if names.len() == count => self.names = Some(names.clone()),
            Item::Tensor(Tensor::Known(labels)) if labels.shape == [count] => {
                let labels = labels.to_floats();
                if !labels.iter().all(|label| label.abs() < 2f64.powi(53)) {
                    return None;
                }
                if labels.iter().enumerate().any(|(index, &label)| label != index as f64) {
                    self.finish.labels = labels.to_vec();
                }
            }
            _ => return None,
        }
        Some(self)
    }

    /// The axis of `finish.shape` that a softmax runs along, if it is still one axis.
    fn class_axis(&self) -> Option<usize> {
        let (logits, axis, shape) = (self.logits.shape(), self.finish.axis, &self.finish.shape);
        let inner = |shape: &[usize], axis: usize| shape[axis + 1..].iter().product::<usize>();
        let found = (0..shape.len()).rfind(|&at| shape[at] == logits[axis] && inner(shape, at) == inner(logits, axis));
        found.filter(|_| !self.is_argmax())
    }
}

/// The logits of a value that is their sigmoid.
pub(super) fn sigmoid_input(builder: &Builder<'_>, x: &Tensor) -> Option<Tensor> {
    let op = builder.definition(x.value()?)?;
    let is_sigmoid = matches!(op.kind.tensor()?, TensorOp::Activation { function: Function::Sigmoid, .. });
    is_sigmoid.then(|| Tensor::Secret { value: op.operands[0], element: x.element(), shape: x.shape().into() })
}

/// Notes that `[1 - sigmoid(z), sigmoid(z)]`, as a classifier of two classes ends, is the softmax of `[-z/2, z/2]`.
pub(super) fn note_two_classes(builder: &mut Builder<'_>, parts: &[&Tensor], joined: &Tensor) -> Result<()> {
    let matched = || {
        let &[rest, chance] = parts else { return None };
        let difference = builder.definition(rest.value()?).filter(|op| op.kind.tensor() == Some(&TensorOp::Sub))?;
        let TensorOp::Constant { value: one } = builder.definition(difference.operands[0])?.kind.tensor()? else {
            return None;
        };
        let is_pair = chance.shape().last() == Some(&1) && joined.shape().last() == Some(&2);
        let is_rest = one.data() == [1.0] && Some(difference.operands[1]) == chance.value();
        Some((joined.value()?, sigmoid_input(builder, chance).filter(|_| is_pair && is_rest)?))
    };
    if let Some((joined, z)) = matched() {
        let logits = apply(builder, "Mul", &z, &Constant::floats(vec![2], [-0.5, 0.5]).into())?;
        builder.softmaxes.insert(joined, logits);
    }
    Ok(())
}

/// A tensor as a softmax that the decryptor can take, if it equals one.
pub(super) fn as_softmax(builder: &Builder<'_>, x: &Tensor, origin: &Rc<str>) -> Option<Final> {
    let logits = builder.softmaxes.get(&x.value()?)?;
    Some(Final::new(logits, FinishOp::Softmax, logits.rank() - 1, x.shape(), origin))
}

pub(super) fn softmax(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Vec<Item>> {
    let (x, is_early) = (node.input(0)?, node.opset < 13);
    let axis = node.axis(if is_early { 1 } else { -1 }, x.rank())?;
    // Before operator set 13, the axis and all that follow it count as one.
    let merged = [&x.shape()[..axis], &[x.shape()[axis..].iter().product()]].concat();
    let logits = builder.reshape(x, if is_early { &merged } else { x.shape() })?;
    let op = if node.op() == "Softmax" { FinishOp::Softmax } else { FinishOp::LogSoftmax };
    if logits.known().is_none() {
        return Ok(vec![Item::Final(Final::new(&logits, op, axis, x.shape(), &node.title))]);
    }
    let largest = combine(builder, "Max", &logits, &[axis])?;
    let shifted = apply(builder, "Sub", &logits, &largest)?;
    let powers = activate(builder, &shifted, Function::Exp, [0.0; 2])?;
    let total = combine(builder, "Add", &powers, &[axis])?;
    let result = match total.known().filter(|_| op == FinishOp::LogSoftmax) {
        Some(total) => folding::map(builder, total, f64::ln).and_then(|log| apply(builder, "Sub", &shifted, &log))?,
        None => apply(builder, "Div", &powers, &total)?,
    };
    Ok(vec![Item::Tensor(builder.reshape(&result, x.shape())?)])
}

fn argmax_of(builder: &mut Builder<'_>, node: &Node<'_>, x: &Tensor) -> Result<Final> {
    ensure!(x.known().is_none(), "its input is constant"; help: "export the model with its constants folded");
    let (axis, mut shape) = (node.axis(0, x.rank())?, x.shape().to_vec());
    shape.splice(axis..=axis, node.flag("keepdims", true)?.then_some(1));
    let op = if node.flag("select_last_index", false)? { FinishOp::ArgMaxLast } else { FinishOp::ArgMax };
    let logits = scale(builder, x, if node.op() == "ArgMin" { -1.0 } else { 1.0 })?;
    Ok(Final::new(&logits, op, axis, &shape, &node.title))
}

/// A softmax keeps the order along its own axis, so the argmax along that axis is the logits'.
fn argmax_of_softmax(builder: &mut Builder<'_>, node: &Node<'_>, softmax: &Final) -> Result<Option<Final>> {
    if softmax.class_axis() != Some(node.axis(0, softmax.finish.shape.len())?) {
        return Ok(None);
    }
    let logits = builder.reshape(&softmax.logits, &softmax.finish.shape)?;
    argmax_of(builder, node, &logits).map(Some)
}

pub(super) fn argmax(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Vec<Item>> {
    let x = node.input(0)?;
    let of_logits = as_softmax(builder, x, &node.title).map(|softmax| argmax_of_softmax(builder, node, &softmax));
    let found = of_logits.transpose()?.flatten();
    Ok(vec![Item::Final(found.map_or_else(|| argmax_of(builder, node, x), Ok)?)])
}

/// Whether an op of this type can sometimes follow a last softmax or argmax.
pub(in crate::onnx) fn may_follow_final(node: &Node<'_>) -> bool {
    const OWN: [&str; 14] = [
        "Identity",
        "Cast",
        "Reshape",
        "Flatten",
        "Squeeze",
        "Unsqueeze",
        "Transpose",
        "Shape",
        "Size",
        "Log",
        "Exp",
        "ArgMax",
        "ArgMin",
        "Gather",
    ];
    match node.proto.domain {
        "" => OWN.contains(&node.op()),
        domain => domain == "ai.onnx.ml" && ["ZipMap", "Normalizer", "ArrayFeatureExtractor"].contains(&node.op()),
    }
}

/// Whether a `Cast` leaves the values of a softmax or an argmax as they are.
fn survives_cast(node: &Node<'_>, last: &Final) -> Result<bool> {
    let code = required(node.int("to")?, "to")?;
    if last.names.is_some() {
        return Ok(code == 8);
    }
    let Ok(to) = Element::from_code(code) else { return Ok(false) };
    let last_index = (last.logits.shape()[last.finish.axis] - 1) as f64;
    let classes = if last.finish.labels.is_empty() { vec![last_index] } else { last.finish.labels.clone() };
    let kept = *Constant::floats(vec![classes.len()], &classes[..]).cast(to).to_floats() == classes;
    Ok(if last.is_argmax() { kept } else { to.is_float() })
}

/// Folds a node into the decryptor's step that gives its input, or returns `None` if that cannot be done.
pub(in crate::onnx) fn after_final(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Option<Vec<Item>>> {
    let looks_up = matches!(node.op(), "Gather" | "ArrayFeatureExtractor");
    let Some(Item::Final(last)) = node.item(usize::from(looks_up)).filter(|_| may_follow_final(node)) else {
        return Ok(None);
    };
    let (mut last, shape) = (last.clone(), &last.finish.shape);
    let result = match (node.op(), last.finish.op) {
        ("Shape" | "Size", _) => return Ok(Some(vec![Item::Tensor(shape::measured(node, shape)?)])),
        ("Identity", _) => Some(last),
        ("ZipMap", _) => return classic::zip_map(builder, node).map(Some),
        ("Cast", _) => survives_cast(node, &last)?.then_some(last),
        ("Reshape" | "Flatten" | "Squeeze" | "Unsqueeze", _) => {
            last.finish.shape = shape::reshaped(node, shape)?;
            Some(last)
        }
        ("Transpose", _) => match last.class_axis() {
            Some(axis) => {
                let (order, logits) = (shape::permutation(node, shape.len())?, builder.reshape(&last.logits, shape)?);
                let logits = builder.transpose(&logits, &order)?;
                let axis = order.iter().position(|&from| from == axis);
                axis.map(|axis| Final::new(&logits, last.finish.op, axis, logits.shape(), &last.origin))
            }
            None => None,
        },
        ("Log", FinishOp::Softmax) | ("Exp", FinishOp::LogSoftmax) => {
            last.finish.op = if node.op() == "Log" { FinishOp::LogSoftmax } else { FinishOp::Softmax };
            Some(last)
        }
        ("Normalizer", FinishOp::Softmax) => {
            let sums_to_one = shape.len() <= 2 && last.class_axis().is_some_and(|axis| axis + 1 == shape.len());
            (sums_to_one && classic::norm(node)? == "L1").then_some(last)
        }
        ("ArgMax" | "ArgMin", _) => argmax_of_softmax(builder, node, &last)?,
        ("Gather" | "ArrayFeatureExtractor", _) => {
            if node.op() == "ArrayFeatureExtractor" {
                last.finish.shape = vec![1, shape.iter().product()];
            }
            node.item(0).and_then(|classes| last.labelled(classes))
        }
        _ => None,
    };
    Ok(result.map(|last| vec![Item::Final(last)]))
}

/// The value that the module returns for an output, and the decryptor's step after it.
pub(in crate::onnx) fn output(builder: &mut Builder<'_>, name: &str, item: Item) -> Result<(Value, Option<Finish>)> {
    let last = match item {
        Item::Final(last) => last,
        Item::Tensor(tensor) => match as_softmax(builder, &tensor, &"".into()) {
            Some(last) => last,
            None => return Ok((builder.lift(&tensor)?, None)),
        },
        _ => bail!("it is not a tensor of numbers"),
    };
    let (name, op) = (quoted(name), if last.is_argmax() { "argmax" } else { "softmax" });
    builder.notice(format!(
        "the decryptor takes the final {op} of output {name}, so the client sees the scores before it"
    ));
    if let Some(names) = &last.names {
        builder.notice(format!("output {name} gives each class by its index in {}", quoted_list(names.iter())));
    }
    Ok((builder.lift(&last.logits)?, Some(last.finish)))
}
