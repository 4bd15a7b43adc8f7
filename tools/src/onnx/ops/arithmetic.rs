//! Elementwise arithmetic. It is spelled as the model spells it: `--canonicalize` finds the polynomials.

use chet_dialects::tensor::{Function, MAX_DEGREE, TensorOp};
use chet_ir::{Result, bail, ensure};

use super::activation::activate;
use super::folding;
use crate::onnx::builder::Builder;
use crate::onnx::constant::{Constant, Element};
use crate::onnx::node::{Node, required};
use crate::onnx::value::Tensor;

/// Refuses arithmetic that the model expects to wrap around.
pub(super) fn check_wide(x: &Tensor) -> Result<()> {
    let element = x.element();
    ensure!(x.known().is_some() || element.is_float() || (element.is_signed() && element.width() >= 4),
        "it computes in short or unsigned integers, which wrap around where encrypted numbers do not";
        help: "cast the input to float first");
    Ok(())
}

/// Refuses a division whose result the model expects to be rounded.
pub(super) fn check_float(x: &Tensor) -> Result<()> {
    ensure!(x.known().is_some() || x.element().is_float(), "it rounds encrypted values to integers";
        help: "cast the input to float first");
    Ok(())
}

/// Applies the ONNX op of this name, with NumPy's broadcasting.
pub(super) fn apply(builder: &mut Builder<'_>, op: &str, a: &Tensor, b: &Tensor) -> Result<Tensor> {
    if let (Some(a), Some(b)) = (a.known(), b.known()) {
        return folding::binary(builder, op, a, b).map(Tensor::Known);
    }
    let shape = Builder::common_shape(&[a.shape(), b.shape()])?;
    check_wide(a).and_then(|()| check_wide(b))?;
    match (op, b.known()) {
        ("Add", _) => builder.emit(TensorOp::Add, &[a, b]),
        ("Sub", _) => builder.emit(TensorOp::Sub, &[a, b]),
        ("Mul", _) => builder.emit(TensorOp::Mul, &[a, b]),
        ("Div", Some(divisor)) => {
            check_float(a)?;
            let inverses: Vec<f64> = divisor.to_floats().iter().map(|x| x.recip()).collect();
            ensure!(inverses.iter().all(|x| x.is_finite()), "it divides by zero");
            builder.emit(TensorOp::Mul, &[a, &Constant::floats(divisor.shape.clone(), inverses).into()])
        }
        ("Div", None) => bail!("it divides by an encrypted value";
            help: "divide before encryption or after decryption, or retrain with a constant divisor"),
        ("Pow", exponent) => {
            let whole = |degree: &f64| degree.fract() == 0.0 && (0.0..=MAX_DEGREE as f64).contains(degree);
            let Some(degree) = exponent.and_then(Constant::uniform).filter(whole) else {
                bail!("its exponent is not one constant whole number from 0 to {MAX_DEGREE}";
                    help: "only whole powers are polynomials; retrain with one")
            };
            let coefficients = (0..=degree as usize).map(|power| f64::from(power == degree as usize)).collect();
            let power = builder.emit(TensorOp::Poly { coefficients }, &[a])?;
            builder.broadcast(&power, &shape)
        }
        ("Max" | "Min", _) => {
            let (x, bound) = if a.known().is_some() { (b, a) } else { (a, b) };
            let level = bound.known().and_then(Constant::uniform);
            // No value passes such a bound, which is how exporters write that there is none.
            if level.is_some_and(|level| if op == "Max" { level <= -3e38 } else { level >= 3e38 }) {
                return builder.broadcast(x, &shape);
            }
            let is_zero = level == Some(0.0);
            let excess = if is_zero { builder.broadcast(x, &shape)? } else { apply(builder, "Sub", x, bound)? };
            let excess = activate(builder, &excess, Function::Relu, [0.0; 2])?;
            match op {
                "Max" if is_zero => Ok(excess),
                "Max" => apply(builder, "Add", &excess, bound),
                _ => apply(builder, "Sub", x, &excess),
            }
        }
        _ => bail!("it has no encrypted form"),
    }
}

/// `factor * x`
pub(super) fn scale(builder: &mut Builder<'_>, x: &Tensor, factor: f64) -> Result<Tensor> {
    if factor == 1.0 { Ok(x.clone()) } else { apply(builder, "Mul", x, &Tensor::scalar(factor)) }
}

pub(super) fn binary(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let (a, mut b) = (node.input(0)?, node.input(1)?.clone());
    // Before operator set 7, `axis` tells where in `a` the axes of `b` start.
    if node.opset < 7 && node.flag("broadcast", false)? && node.int("axis")?.is_some() && b.count() > 1 {
        let mut shape = b.shape().to_vec();
        let rank = a.rank() - node.axis(0, a.rank())?;
        ensure!(shape.len() <= rank, "{shape:?} does not fit into {:?} at `axis`", a.shape());
        shape.resize(rank, 1);
        b = builder.reshape(&b, &shape)?;
    }
    let op = if node.op() == "Mod" && node.flag("fmod", false)? { "Fmod" } else { node.op() };
    apply(builder, op, a, &b)
}

pub(super) fn variadic(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let inputs = node.all_inputs()?;
    let op = if matches!(node.op(), "Sum" | "Mean") { "Add" } else { node.op() };
    let total = inputs[1..].iter().try_fold(inputs[0].clone(), |total, next| apply(builder, op, &total, next))?;
    scale(builder, &total, if node.op() == "Mean" { 1.0 / inputs.len() as f64 } else { 1.0 })
}

pub(super) fn negate(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    apply(builder, "Mul", node.input(0)?, &Constant::ints(Vec::new(), [-1]).into())
}

/// `Where`, with a public condition.
pub(super) fn choose(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let (condition, a, b) = (required(node.public(0, "condition")?, "condition")?, node.input(1)?, node.input(2)?);
    let shape = Builder::common_shape(&[&condition.shape, a.shape(), b.shape()])?;
    let (mask, count) = (builder.spread(condition, &shape)?.to_floats(), shape.iter().product());
    let mut flat = |x: &Tensor| builder.broadcast(x, &shape).and_then(|x| builder.reshape(&x, &[count]));
    let (a, b) = (flat(a)?, flat(b)?);
    let both = builder.concat(&[&a, &b], 0)?;
    let chosen = builder.gather(&both, 0, count, |at| if mask[at] == 0.0 { count + at } else { at })?;
    builder.reshape(&chosen, &shape)
}

pub(super) fn cast(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let to = match node.op() {
        "Cast" => Element::from_code(required(node.int("to")?, "to")?)?,
        _ => node.input(1)?.element(),
    };
    let (value, from, shape) = match node.input(0)? {
        Tensor::Known(constant) => return builder.reserve(&constant.shape).map(|()| constant.cast(to).into()),
        Tensor::Secret { value, element, shape } => (*value, *element, shape.clone()),
    };
    let keeps_values = match (from, to) {
        (Element::Int { bits, signed }, Element::Int { bits: room, signed: to_signed }) => {
            (signed == to_signed && bits <= room) || (to_signed && bits < room)
        }
        _ => to.is_float() || from == Element::Bool,
    };
    ensure!(keeps_values, "it would round or wrap encrypted values"; help: "keep the model in floats, and round after decryption");
    if to.is_float() && to.width() == 2 && from != to {
        builder.notice("the model rounds its values to 16-bit floats; they are computed without that rounding".into());
    }
    Ok(Tensor::Secret { value, element: to, shape })
}
