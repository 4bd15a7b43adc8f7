//! Activations that are no polynomials. They stay exact here, and `--approximate` replaces them.

use chet_dialects::tensor::Function;
use chet_ir::{Result, ensure};

use super::arithmetic::{activate, apply, scale};
use super::decision::compare;
use crate::onnx::builder::Builder;
use crate::onnx::constant::Constant;
use crate::onnx::node::Node;
use crate::onnx::value::Tensor;

/// An op's function, and the names and defaults of the attributes that are its parameters.
pub(super) fn function(op: &str) -> Option<(Function, &'static [(&'static str, f32)])> {
    Some(match op {
        "Sigmoid" => (Function::Sigmoid, &[]),
        "Tanh" => (Function::Tanh, &[]),
        "Gelu" => (Function::Gelu, &[]),
        "Softplus" => (Function::Softplus, &[]),
        "Softsign" => (Function::Softsign, &[]),
        "Mish" => (Function::Mish, &[]),
        "Exp" => (Function::Exp, &[]),
        "Erf" => (Function::Erf, &[]),
        "Elu" => (Function::Elu, &[("alpha", 1.0)]),
        "Celu" => (Function::Celu, &[("alpha", 1.0)]),
        "Selu" => (Function::Selu, &[("alpha", 1.673_263_2), ("gamma", 1.050_701)]),
        "Relu" => (Function::Relu, &[]),
        "LeakyRelu" => (Function::LeakyRelu, &[("alpha", 0.01)]),
        "HardSigmoid" => (Function::HardSigmoid, &[("alpha", 0.2), ("beta", 0.5)]),
        "HardSwish" => (Function::HardSwish, &[]),
        "Abs" => (Function::Abs, &[]),
        "Sin" => (Function::Sin, &[]),
        "Cos" => (Function::Cos, &[]),
        _ => return None,
    })
}

pub(super) fn plain(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let (mut function, names) = function(node.op()).ok_or_else(|| "it is no activation".to_owned())?;
    let mut parameters = [0.0; 2];
    for (parameter, &(name, default)) in parameters.iter_mut().zip(names) {
        *parameter = node.float(name, default)?;
    }
    if function == Function::Gelu && node.choice("approximate", &["none", "tanh"])? == "tanh" {
        function = Function::GeluTanh;
    }
    ensure!(function != Function::Celu || parameters[0] != 0.0, "`alpha` is zero");
    activate(builder, node.input(0)?, function, parameters)
}

pub(super) fn swish(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let (x, alpha) = (node.input(0)?, node.float("alpha", 1.0)?);
    if alpha == 0.0 {
        return scale(builder, x, 0.5);
    }
    let scaled = scale(builder, x, alpha)?;
    let silu = activate(builder, &scaled, Function::Silu, [0.0; 2])?;
    scale(builder, &silu, alpha.recip())
}

pub(super) fn clip(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let x = node.input(0)?;
    let bounds = [("Max", node.optional(1)?), ("Min", node.optional(2)?)];
    if let (Some(_), [(_, Some(low)), (_, Some(high))]) = (x.known(), bounds) {
        let raised = apply(builder, "Max", x, low)?;
        return apply(builder, "Min", &raised, high);
    }
    // A clipped integer fits its type, whatever its distance from a bound does.
    let real = if x.known().is_some() { x.clone() } else { x.as_real() };
    let mut given = bounds.into_iter().filter_map(|(op, bound)| Some((op, bound?)));
    if given.clone().any(|(_, bound)| bound.known().is_none()) {
        let clipped = given.try_fold(real, |x, (op, bound)| apply(builder, op, &x, &bound.as_real()))?;
        return Ok(clipped.typed(x.element()));
    }
    let low = node.public_scalar(1, "min")?.map_or_else(|| node.float("min", f32::MIN), Ok)?;
    let high = node.public_scalar(2, "max")?.map_or_else(|| node.float("max", f32::MAX), Ok)?;
    let clipped = match (low > -3e38, high < 3e38) {
        (true, true) => activate(builder, &real, Function::Clip, [low.min(high), high]),
        (true, false) => apply(builder, "Max", &real, &Tensor::scalar(low)),
        (false, _) => apply(builder, "Min", &real, &Tensor::scalar(high)),
    }?;
    Ok(if x.known().is_some() { clipped } else { clipped.typed(x.element()) })
}

/// `x - bias` above `threshold`, and else zero. Unless those are equal it jumps, and only the decryptor can take it.
fn above(builder: &mut Builder<'_>, x: &Tensor, threshold: f64, bias: f64) -> Result<Tensor> {
    let shifted = apply(builder, "Sub", x, &Tensor::scalar(bias))?;
    if threshold == bias {
        return activate(builder, &shifted, Function::Relu, [0.0; 2]);
    }
    let is_above = compare(builder, "Greater", x, &Tensor::scalar(threshold))?;
    apply(builder, "Mul", &shifted, &is_above.as_real())
}

pub(super) fn thresholded_relu(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    above(builder, node.input(0)?, node.float("alpha", 1.0)?, 0.0)
}

pub(super) fn shrink(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let (x, threshold, bias) = (node.input(0)?, node.float("lambd", 0.5)?, node.float("bias", 0.0)?);
    ensure!(x.element().is_float(), "it rounds its values to integers"; help: "cast the input to float first");
    ensure!(threshold >= 0.0, "`lambd` is below zero");
    let mirrored = scale(builder, x, -1.0)?;
    let (high, low) = (above(builder, x, threshold, bias)?, above(builder, &mirrored, threshold, bias)?);
    apply(builder, "Sub", &high, &low)
}

pub(super) fn prelu(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let (x, mut slope) = (node.input(0)?, node.input(1)?.clone());
    // Before operator set 7, a vector of slopes lies along the channels.
    if node.opset < 7 && slope.rank() == 1 && x.rank() > 2 {
        let shape: Vec<usize> = (1..x.rank()).map(|axis| if axis == 1 { slope.count() } else { 1 }).collect();
        slope = builder.reshape(&slope, &shape)?;
    }
    let x = &builder.broadcast(x, slope.shape())?;
    if let Some(alpha) = slope.known().and_then(Constant::uniform) {
        return activate(builder, x, Function::LeakyRelu, [alpha, 0.0]);
    }
    let (above, rest) =
        (activate(builder, x, Function::Relu, [0.0; 2])?, apply(builder, "Sub", &Tensor::scalar(1.0), &slope)?);
    let (bent, straight) = (apply(builder, "Mul", &above, &rest)?, apply(builder, "Mul", x, &slope)?);
    apply(builder, "Add", &bent, &straight)
}
