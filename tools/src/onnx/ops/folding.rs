//! Ops on known tensors, with ONNX's rules for integers.

use std::cmp::Ordering;

use chet_ir::{Result, bail, ensure};

use crate::onnx::builder::Builder;
use crate::onnx::constant::{Constant, Data, Element};
use crate::onnx::node::{Node, required, sizes};
use crate::onnx::proto::Attribute;
use crate::onnx::stored;
use crate::onnx::value::{Item, Tensor};

fn on_ints(op: &str, a: i64, b: i64) -> Option<i64> {
    match op {
        "Add" => Some(a.wrapping_add(b)),
        "Sub" => Some(a.wrapping_sub(b)),
        "Mul" => Some(a.wrapping_mul(b)),
        "Div" => a.checked_div(b),
        "Fmod" => a.checked_rem(b),
        "Mod" => a.checked_rem(b).map(|rest| if rest != 0 && (rest < 0) != (b < 0) { rest + b } else { rest }),
        "Pow" => a.checked_pow(b.try_into().ok()?),
        "BitwiseAnd" => Some(a & b),
        "BitwiseOr" => Some(a | b),
        "BitwiseXor" => Some(a ^ b),
        "LEFT" => a.checked_shl(b.try_into().ok()?),
        "RIGHT" => a.checked_shr(b.try_into().ok()?),
        "Max" => Some(a.max(b)),
        "Min" => Some(a.min(b)),
        _ => compare(op, Some(a.cmp(&b))).map(i64::from),
    }
}

fn on_floats(op: &str, a: f64, b: f64) -> Option<f64> {
    match op {
        "Add" => Some(a + b),
        "Sub" => Some(a - b),
        "Mul" => Some(a * b),
        "Div" => Some(a / b),
        "Fmod" => Some(a % b),
        "Mod" => Some(a - b * (a / b).floor()),
        "Pow" => Some(a.powf(b)),
        "Max" | "Min" if a.is_nan() || b.is_nan() => Some(f64::NAN),
        "Max" => Some(a.max(b)),
        "Min" => Some(a.min(b)),
        _ => compare(op, a.partial_cmp(&b)).map(f64::from),
    }
}

fn compare(op: &str, order: Option<Ordering>) -> Option<bool> {
    let holds = match op {
        "Equal" => Ordering::is_eq,
        "Less" => Ordering::is_lt,
        "LessOrEqual" => Ordering::is_le,
        "Greater" => Ordering::is_gt,
        "GreaterOrEqual" => Ordering::is_ge,
        _ => return None,
    };
    Some(order.is_some_and(holds))
}

/// Applies the ONNX op of this name. The result has the type of `a`, unless it is a comparison's.
pub(super) fn binary(builder: &mut Builder<'_>, op: &str, a: &Constant, b: &Constant) -> Result<Constant> {
    fn each<T: Copy>(a: &[T], b: &[T], f: impl Fn(T, T) -> Option<T>) -> Option<Vec<T>> {
        a.iter().zip(b).map(|(&a, &b)| f(a, b)).collect()
    }
    let shape = Builder::common_shape(&[&a.shape, &b.shape])?;
    let (a, b) = (builder.spread(a, &shape)?, builder.spread(b, &shape)?);
    let result = match (&a.data, &b.data) {
        (Data::Ints(a), Data::Ints(b)) => each(a, b, |a, b| on_ints(op, a, b)).map(|data| Constant::ints(shape, data)),
        _ => each(&a.to_floats(), &b.to_floats(), |a, b| on_floats(op, a, b)).map(|data| Constant::floats(shape, data)),
    };
    let Some(result) = result else { bail!("it is undefined for its constant operands") };
    Ok(result.cast(if compare(op, None).is_some() { Element::Bool } else { a.element }))
}

/// Applies a function to each element. Elements that it leaves alone stay exact, however large.
pub(super) fn map(builder: &mut Builder<'_>, x: &Constant, f: impl Fn(f64) -> f64) -> Result<Tensor> {
    builder.reserve(&x.shape)?;
    let whole = |&int: &i64| match f(int as f64) {
        same if same == int as f64 => int,
        opposite if opposite == -(int as f64) => int.wrapping_neg(),
        other => other as i64,
    };
    let data = match &x.data {
        Data::Ints(ints) => Data::Ints(ints.iter().map(whole).collect()),
        Data::Floats(floats) => Data::Floats(floats.iter().map(|&value| x.element.round(f(value))).collect()),
    };
    Ok(Constant { data, ..x.clone() }.into())
}

pub(super) fn constant(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Vec<Item>> {
    let [(name, value)] = &node.proto.attributes[..] else { bail!("it needs exactly one value") };
    let shape = |count: usize| if name.ends_with('s') || count != 1 { vec![count] } else { Vec::new() };
    Ok(vec![match value {
        Attribute::Tensor(bytes) => stored::load(bytes, builder.folder, &mut builder.budget)?,
        Attribute::Ints(ints) => Item::Tensor(Constant::ints(shape(ints.len()), &ints[..]).into()),
        Attribute::Floats(floats) => {
            Item::Tensor(Constant::floats(shape(floats.len()), &floats[..]).cast(Element::Single).into())
        }
        Attribute::Texts(_) => Item::Texts(node.texts(name)?.unwrap_or_default().into()),
        _ => bail!("its value is not a dense tensor"; help: "export the model with dense weights"),
    }])
}

pub(super) fn constant_of_shape(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let value = match node.attribute("value") {
        Some(Attribute::Tensor(bytes)) => stored::load(bytes, builder.folder, &mut builder.budget)?,
        Some(_) => bail!("`value` is not a tensor"),
        None => Item::Tensor(Constant::floats(Vec::new(), [0.0]).cast(Element::Single).into()),
    };
    let Item::Tensor(value) = value else { bail!("`value` is not a number") };
    let value = builder.reshape(&value, &[])?;
    builder.broadcast(&value, &sizes("shape", required(node.list(0, "shape")?, "shape")?)?)
}

pub(super) fn range(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let scalar = |at, name| required(node.public_scalar(at, name)?, name);
    let (start, limit, delta) = (scalar(0, "start")?, scalar(1, "limit")?, scalar(2, "delta")?);
    let element = node.input(0)?.element();
    let count = (element.round(limit - start) / delta).ceil();
    ensure!(count.is_finite(), "it never ends");
    ensure!(element.is_float() || start.abs().max(limit.abs()) < 2f64.powi(52), "it counts past 2^52");
    builder.reserve(&[count as usize])?;
    let values: Vec<f64> = (0..count as usize).map(|step| start + step as f64 * delta).collect();
    Ok(Constant::floats(vec![values.len()], values).cast(element).into())
}
