//! Elementwise arithmetic. It is spelled as the model spells it: `--canonicalize` finds the polynomials.

use chet_dialects::tensor::{Function, MAX_DEGREE, TensorOp};
use chet_ir::{Result, bail, ensure};

use super::folding;
use super::masking::hides;
use crate::onnx::builder::Builder;
use crate::onnx::constant::Constant;
use crate::onnx::masks::Switch;
use crate::onnx::node::Node;
use crate::onnx::value::Tensor;

/// A constant past this is never added to a value and taken off again, which would cost the value 20 bits.
const LARGE: f64 = (1u64 << 20) as f64;

fn is_large(x: &Tensor) -> bool {
    x.known().is_some_and(|constant| constant.to_floats().iter().any(|x| x.abs() > LARGE))
}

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

pub(super) fn activate(
    builder: &mut Builder<'_>,
    x: &Tensor,
    function: Function,
    [alpha, beta]: [f64; 2],
) -> Result<Tensor> {
    ensure!(alpha.is_finite() && beta.is_finite(), "a parameter is not finite");
    match x.known() {
        Some(constant) => folding::map(builder, constant, |x| function.apply(x, alpha, beta)),
        None => builder.emit(TensorOp::Activation { function, alpha, beta }, &[x]),
    }
}

/// The exponent of an op that is a negative or fractional power.
pub(in crate::onnx) fn exponent_of(op: &TensorOp) -> Option<f64> {
    match *op {
        TensorOp::Activation { function: Function::Reciprocal, .. } => Some(-1.0),
        TensorOp::Activation { function: Function::Sqrt, .. } => Some(0.5),
        TensorOp::Activation { function: Function::Rsqrt, .. } => Some(-0.5),
        TensorOp::Activation { function: Function::Pow, alpha, .. } => Some(alpha),
        _ => None,
    }
}

/// The `z` of `1 + exp(z)`, whose reciprocal is a sigmoid that an exporter has spelled out.
fn exponent_in_one_plus_exp(builder: &Builder<'_>, x: &Tensor) -> Option<Tensor> {
    let sum = builder.definition(x.value()?).filter(|op| op.kind.tensor() == Some(&TensorOp::Add))?;
    let (power, added) = builder.with_number(sum)?;
    let power = builder.definition(power)?;
    let is_exp = matches!(power.kind.tensor()?, TensorOp::Activation { function: Function::Exp, .. });
    let z = builder.tensor(power.operands[0]).typed(x.element());
    (is_exp && added == 1.0 && z.shape() == x.shape()).then_some(z)
}

/// `x` to a constant power.
pub(super) fn power(builder: &mut Builder<'_>, x: &Tensor, exponent: f64) -> Result<Tensor> {
    ensure!(exponent.is_finite(), "its exponent is {exponent}");
    if let Some(constant) = x.known() {
        return folding::map(builder, constant, |x| x.powf(exponent));
    }
    if exponent.fract() == 0.0 && exponent >= 0.0 {
        ensure!(exponent <= MAX_DEGREE as f64, "its exponent is past the limit of {MAX_DEGREE}";
            help: "retrain with a lower power");
        let coefficients = (0..=exponent as usize).map(|power| f64::from(power == exponent as usize)).collect();
        return builder.emit(TensorOp::Poly { coefficients }, &[x]);
    }
    check_float(x)?;
    if let Some(z) = exponent_in_one_plus_exp(builder, x).filter(|_| exponent == -1.0) {
        let opposite = scale(builder, &z, -1.0)?;
        return activate(builder, &opposite, Function::Sigmoid, [0.0; 2]);
    }
    // A power of a root is one power, and is approximated once.
    let definition = x.value().and_then(|value| builder.definition(value));
    let root = definition.and_then(|op| Some((op.operands[0], exponent_of(op.kind.tensor()?)?)));
    let (base, exponent) = match root.filter(|(_, first)| first.fract() != 0.0 && (first * exponent).fract() != 0.0) {
        Some((base, first)) => (builder.tensor(base).typed(x.element()), first * exponent),
        None => (x.clone(), exponent),
    };
    let (function, alpha) = match exponent {
        -1.0 => (Function::Reciprocal, 0.0),
        0.5 => (Function::Sqrt, 0.0),
        -0.5 => (Function::Rsqrt, 0.0),
        _ => (Function::Pow, exponent),
    };
    activate(builder, &base, function, [alpha, 0.0])
}

pub(super) fn log(builder: &mut Builder<'_>, x: &Tensor) -> Result<Tensor> {
    activate(builder, x, Function::Log, [0.0; 2])
}

/// `base` to a few different whole powers, as polynomial features are written, if the exponents are such.
fn whole_powers(builder: &mut Builder<'_>, base: &Tensor, exponents: &Constant) -> Result<Option<Tensor>> {
    /// Each power is taken of every element, so a high one would outgrow the others.
    const HIGHEST: u8 = 8;
    let values = exponents.to_floats();
    if !values.iter().all(|exponent| exponent.fract() == 0.0 && (0.0..=HIGHEST.into()).contains(exponent)) {
        return Ok(None);
    }
    let mut sum = Tensor::scalar(0.0);
    for exponent in (0..=HIGHEST).map(f64::from).filter(|exponent| values.contains(exponent)) {
        let flags: Vec<f64> = values.iter().map(|&own| f64::from(own == exponent)).collect();
        let power = power(builder, base, exponent)?;
        let term = apply(builder, "Mul", &power, &Constant::floats(exponents.shape.clone(), flags).into())?;
        sum = apply(builder, "Add", &term, &sum)?;
    }
    Ok(Some(sum))
}

/// `base` to the power `exponent`. Unless that is one constant, or small and whole, the base must be above zero.
fn raise(builder: &mut Builder<'_>, base: &Tensor, exponent: &Tensor) -> Result<Tensor> {
    if let Some(exponent) = exponent.known().and_then(Constant::uniform) {
        return power(builder, base, exponent);
    }
    if let Some(exponents) = exponent.known()
        && let Some(sum) = whole_powers(builder, base, exponents)?
    {
        return Ok(sum);
    }
    ensure!(base.element().is_float(), "it rounds encrypted values to integers"; help: "cast the base to float first");
    let is_positive = base.known().is_none_or(|base| base.to_floats().iter().all(|&x| x > 0.0));
    ensure!(is_positive, "its exponent is encrypted, and its base is not above zero"; help: "retrain with a constant exponent");
    let logarithm = log(builder, &base.as_real())?;
    let product = apply(builder, "Mul", &logarithm, &exponent.as_real())?;
    Ok(activate(builder, &product, Function::Exp, [0.0; 2])?.typed(base.element()))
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
        ("Div", None) => {
            check_float(b)?;
            let divisor = b.value().and_then(|value| builder.definition(value)?.kind.tensor());
            if a.known().is_none() && divisor.and_then(exponent_of).is_none() {
                return builder.emit(TensorOp::Div, &[a, b]);
            }
            let inverse = power(builder, b, -1.0)?;
            apply(builder, "Mul", a, &inverse)
        }
        ("Pow", _) => {
            let power = raise(builder, a, b)?;
            builder.broadcast(&power, &shape)
        }
        ("Max", None) if a.known().is_none() => builder.emit(TensorOp::Max, &[a, b]),
        ("Max" | "Min", _) => {
            let (x, bound) = if a.known().is_some() { (b, a) } else { (a, b) };
            let level = bound.known().and_then(Constant::uniform);
            // No value passes such a bound, which is how exporters write that there is none.
            if level.is_some_and(|level| if op == "Max" { level <= -3e38 } else { level >= 3e38 }) {
                return builder.broadcast(x, &shape);
            }
            if op == "Max" && is_large(bound) {
                let lack = apply(builder, "Sub", &bound.as_real(), x)?;
                let lack = activate(builder, &lack, Function::Relu, [0.0; 2])?;
                return apply(builder, "Add", x, &lack);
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
    let op = if node.op() == "Mod" && node.flag("fmod", false)? { "Fmod" } else { node.op() };
    let b = node.aligned(builder)?;
    apply(builder, op, node.input(0)?, &b)
}

/// `Sqrt` and `Reciprocal`.
pub(super) fn fixed_power(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    power(builder, node.input(0)?, if node.op() == "Sqrt" { 0.5 } else { -1.0 })
}

pub(super) fn variadic(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let inputs = node.all_inputs()?;
    let op = if matches!(node.op(), "Sum" | "Mean") { "Add" } else { node.op() };
    // The larger of two integers fits their type, whatever their difference does.
    let is_real = op != "Add" && inputs.iter().any(|input| input.known().is_none());
    let operand = |x: &Tensor| if is_real { x.as_real() } else { x.clone() };
    let total =
        inputs[1..].iter().try_fold(operand(inputs[0]), |total, next| apply(builder, op, &total, &operand(next)))?;
    let total = if is_real { total.typed(inputs[0].element()) } else { total };
    scale(builder, &total, if node.op() == "Mean" { 1.0 / inputs.len() as f64 } else { 1.0 })
}

pub(super) fn negate(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    apply(builder, "Mul", node.input(0)?, &Constant::ints(Vec::new(), [-1]).into())
}

/// `a` where a flag is one, and `b` where it is zero.
pub(in crate::onnx) fn blend(builder: &mut Builder<'_>, flags: &Tensor, a: &Tensor, b: &Tensor) -> Result<Tensor> {
    let uniform = |x: &Tensor| x.known().filter(|own| own.count() == 1).and_then(Constant::uniform);
    if is_large(a) || is_large(b) {
        let others = apply(builder, "Sub", &Tensor::scalar(1.0), flags)?;
        let first = apply(builder, "Mul", flags, a)?;
        let second = apply(builder, "Mul", &others, b)?;
        return apply(builder, "Add", &first, &second);
    }
    let difference = apply(builder, "Sub", a, b)?;
    let chosen =
        if uniform(&difference) == Some(1.0) { flags.clone() } else { apply(builder, "Mul", flags, &difference)? };
    let sum = if uniform(b) == Some(0.0) { chosen } else { apply(builder, "Add", &chosen, b)? };
    builder.broadcast(&sum, difference.shape())
}

/// `Where`.
pub(super) fn choose(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let (condition, a, b) = (node.input(0)?, node.input(1)?, node.input(2)?);
    let shape = Builder::common_shape(&[condition.shape(), a.shape(), b.shape()])?;
    for (scores, fill, fills_when) in [(a, b, false), (b, a, true)] {
        let is_mask = |fill: &f64| hides(*fill) && scores.known().is_none();
        if let Some(fill) = fill.known().and_then(Constant::uniform).filter(is_mask)
            && let Some(flags) = Switch::of(builder, condition)
        {
            // This is exact, and a softmax finds its mask in it.
            let by_flag =
                |filled: f64, kept: f64| flags.map(|flag| if (flag != 0.0) == fills_when { filled } else { kept });
            let factors = by_flag(0.0, 1.0).tensor(builder)?;
            let addends = by_flag(fill, 0.0).tensor(builder)?;
            let whole = builder.broadcast(&scores.as_real(), &shape)?;
            let cleared = apply(builder, "Mul", &whole, &factors)?;
            return Ok(apply(builder, "Add", &cleared, &addends)?.typed(scores.element()));
        }
    }
    let Some(condition) = condition.known() else {
        return Ok(blend(builder, &condition.as_real(), &a.as_real(), &b.as_real())?.typed(a.element()));
    };
    if let Some(flag) = condition.uniform() {
        return builder.broadcast(if flag == 0.0 { b } else { a }, &shape);
    }
    let (mask, count) = (builder.spread(condition, &shape)?.to_floats(), shape.iter().product());
    let mut flat = |x: &Tensor| builder.broadcast(x, &shape).and_then(|x| builder.reshape(&x, &[count]));
    let (a, b) = (flat(a)?, flat(b)?);
    let both = builder.concat(&[&a, &b], 0)?;
    let chosen = builder.gather(&both, 0, count, |at| if mask[at] == 0.0 { count + at } else { at })?;
    builder.reshape(&chosen, &shape)
}
