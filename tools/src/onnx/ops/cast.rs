//! Changes of type. An encrypted value keeps its number, so a cast that would change it is refused.

use chet_dialects::tensor::TensorOp;
use chet_ir::{Result, ensure};

use super::decision::compare;
use super::encoders;
use crate::onnx::builder::Builder;
use crate::onnx::constant::{Constant, Element};
use crate::onnx::node::{Node, required};
use crate::onnx::refusal;
use crate::onnx::trace::Tracer;
use crate::onnx::value::Tensor;

/// Whether `x` holds the classes of a choice, all of which the type `to` can hold.
fn holds_classes(builder: &Builder<'_>, x: &Tensor, to: Element) -> bool {
    let Some(choice) = x.value().and_then(|value| builder.choice(value)) else { return false };
    let count = builder.module.ty(choice.operand).shape()[choice.step.axis.unwrap_or_default()];
    let classes = if choice.step.labels.is_empty() { vec![(count - 1) as f64] } else { choice.step.labels.clone() };
    *Constant::floats(vec![classes.len()], &classes[..]).cast(to).to_floats() == classes
}

fn keeps_values(from: Element, to: Element) -> bool {
    match (from, to) {
        (Element::Int { bits, signed }, Element::Int { bits: room, signed: to_signed }) => {
            (signed == to_signed && bits <= room) || (to_signed && bits < room)
        }
        _ => to.is_float() || from == Element::Bool,
    }
}

pub(super) fn cast(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let x = node.operand(0)?;
    let to = match node.op() {
        "Cast" => Element::from_code(required(node.int("to")?, "to")?)?,
        _ => node.operand(1)?.element(),
    };
    let from = x.element();
    ensure!((from == Element::Text) == (to == Element::Text), "it converts between text and numbers";
        help: "convert them before encryption or after decryption");
    if let Some(constant) = x.known() {
        builder.reserve(&constant.shape)?;
        return Ok(constant.cast(to).into());
    }
    if from == to || holds_classes(builder, x, to) {
        return Ok(x.typed(to));
    }
    if let Some(truths) = encoders::cast_table(builder, x, to)? {
        return Ok(truths);
    }
    if to == Element::Bool {
        return compare(builder, "Unequal", x, &Tensor::scalar(0.0));
    }
    if !keeps_values(from, to) {
        // The client drops the fraction of an index, so an input that is only looked up needs no rounding.
        let rounded = builder.emit(TensorOp::Identity, &[x])?;
        let value = builder.lift(&rounded)?;
        if !Tracer::default().reaches_inputs(builder, value)? {
            return Err(refusal::rounds());
        }
        builder.provisional.insert(value, (builder.title.clone(), refusal::rounds()));
        return Ok(rounded.typed(to));
    }
    if to.is_float() && to.width() == 2 {
        builder.notice("the model rounds its values to 16-bit floats; they are computed without that rounding".into());
    }
    Ok(x.typed(to))
}
