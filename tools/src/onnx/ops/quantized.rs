//! Quantised ops, as the float ops that they stand for. Each rounding stays an op, which `--drop-rounding` takes out.

use chet_dialects::tensor::{Function, TensorOp};
use chet_ir::{Diagnostic, Result, Value, bail, ensure};

use super::arithmetic::{activate, apply, scale};
use super::folding;
use crate::onnx::builder::Builder;
use crate::onnx::constant::Element;
use crate::onnx::node::{Node, axis, required};
use crate::onnx::proto::NodeProto;
use crate::onnx::value::{Item, Tensor};

const BYTE: Element = Element::Int { bits: 8, signed: false };
const INT32: Element = Element::Int { bits: 32, signed: true };
/// The steps between the least and the greatest byte.
const BYTE_STEPS: usize = 255;

/// A value that `DynamicQuantizeLinear`'s scale is a factor of. That scale hangs on the largest element, and is never
/// computed: it cancels before the next layer.
#[derive(Clone)]
pub(in crate::onnx) struct Scaled {
    /// What is left of the value without the scale and the zero point.
    real: Tensor,
    scale: Value,
    /// Whether the value is `real` over the scale, and not times it.
    is_divided: bool,
    zero_point: Option<Value>,
}

/// The scales or the zero points of input `at`, for a tensor of `rank` that may have one for each position of an axis.
fn parameters(builder: &mut Builder<'_>, node: &Node<'_>, at: usize, rank: usize, along: i64) -> Result<Tensor> {
    let Some(given) = node.public(at, "a scale or a zero point")? else { return Ok(Tensor::scalar(0.0)) };
    ensure!(node.int("block_size")?.unwrap_or(0) == 0, "it has a scale for each block"; help: "export the model in float32");
    let given = Tensor::from(given.clone()).as_real();
    match *given.shape() {
        _ if given.count() == 1 => builder.reshape(&given, &[]),
        [count] => builder.reshape(&given, &[&[count], &vec![1; rank - 1 - axis(along, rank)?][..]].concat()),
        _ => Ok(given),
    }
}

/// Input `at` less the zero point that input `zero` gives.
fn centred(builder: &mut Builder<'_>, node: &Node<'_>, at: usize, zero: usize, along: i64) -> Result<Tensor> {
    let x = node.input(at)?;
    let zero = parameters(builder, node, zero, x.rank(), along)?;
    apply(builder, "Sub", &x.as_real(), &zero)
}

/// The real numbers that input `at` stands for, by the scale and the zero point that follow it.
fn real(builder: &mut Builder<'_>, node: &Node<'_>, at: usize, along: i64) -> Result<Tensor> {
    let element = node.input(at + 1)?.element();
    let zero_point = node.optional(at + 2)?.and_then(Tensor::value);
    if let Some(scaled) = scaled(builder, node.input(at)?)
        && (Some(scaled.scale), scaled.zero_point) == (node.input(at + 1)?.value(), zero_point)
    {
        return Ok(scaled.real.typed(element));
    }
    let steps = centred(builder, node, at, at + 2, along)?;
    let scales = parameters(builder, node, at + 1, steps.rank(), along)?;
    Ok(apply(builder, "Mul", &steps, &scales)?.typed(element))
}

/// `x` in whole steps of a scale, from a zero point, and within what an integer type holds.
fn in_steps(builder: &mut Builder<'_>, x: &Tensor, scales: &Tensor, zero: &Tensor, element: Element) -> Result<Tensor> {
    let Element::Int { bits: bits @ ..=32, signed } = element else { bail!("it does not quantise to integers") };
    let steps = apply(builder, "Div", x, scales)?.as_real();
    let whole = match steps.known() {
        Some(constant) => folding::map(builder, constant, f64::round_ties_even)?,
        None => builder.emit(TensorOp::Round { steps: 0 }, &[&steps])?,
    };
    let shifted = apply(builder, "Add", &whole, zero)?;
    let count = f64::from(bits).exp2();
    let least = if signed { -count / 2.0 } else { 0.0 };
    Ok(activate(builder, &shifted, Function::Clip, [least, least + count - 1.0])?.typed(element))
}

/// `x`, quantised by the scale at input `at` and the zero point after it. Without that it is of type `element`.
fn quantized(builder: &mut Builder<'_>, node: &Node<'_>, x: &Tensor, at: usize, element: Element) -> Result<Tensor> {
    let along = node.int("axis")?.unwrap_or(1);
    let scales = parameters(builder, node, at, x.rank(), along)?;
    let zero = parameters(builder, node, at + 1, x.rank(), along)?;
    in_steps(builder, x, &scales, &zero, node.optional(at + 1)?.map_or(element, Tensor::element))
}

pub(super) fn quantize(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let element = node.int("output_dtype")?.filter(|&code| code != 0).map_or(Ok(BYTE), Element::from_code)?;
    let x = node.input(0)?;
    quantized(builder, node, &if x.element().is_float() { x.clone() } else { x.as_real() }, 1, element)
}

pub(super) fn dequantize(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    real(builder, node, 0, node.int("axis")?.unwrap_or(1))
}

/// The result of another op of ONNX's own, with this node's attributes.
fn as_op(builder: &mut Builder<'_>, node: &Node<'_>, op_type: &str, inputs: Vec<Tensor>) -> Result<Tensor> {
    ensure!(!node.flag("channels_last", false)?, "it has its channels last"; help: "export the model before it is optimised");
    let proto = NodeProto { op_type, domain: "", ..node.proto.clone() };
    let inputs = inputs.into_iter().map(|input| Some(Item::Tensor(input))).collect();
    let float = Node { proto: &proto, opset: node.int("opset")?.unwrap_or(node.opset), ..node.reading(inputs) };
    let results = super::find(&float)?.run(builder, &float)?;
    required(results.first().and_then(|result| result.tensors().first()).cloned(), "result")
}

/// A bias of integers, which is in the product of the scales of both factors.
fn bias(builder: &mut Builder<'_>, node: &Node<'_>, at: usize) -> Result<Option<Tensor>> {
    let Some(bias) = node.optional(at)? else { return Ok(None) };
    let [first, second] = [1, 4].map(|at| parameters(builder, node, at, 1, 0));
    let scales = apply(builder, "Mul", &first?, &second?)?;
    let real = apply(builder, "Mul", &bias.as_real(), &scales)?;
    scale(builder, &real, node.float("alpha", 1.0)?).map(Some)
}

/// The `QLinear` ops, ONNX's own and ONNX Runtime's. Each operand is followed by its scale and its zero point.
pub(super) fn operator(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let op = node.op().strip_prefix("QLinear").unwrap_or("Gemm");
    // Each operand and the axis that its scales lie along, the bias, and the result's scale.
    let (operands, bias_at, result_at) = match op {
        "Conv" => (vec![(0, 1), (3, 0)], Some(8), 6),
        "Gemm" => (vec![(0, 0), (3, i64::from(!node.flag("transB", false)?))], Some(6), 7),
        "MatMul" | "Add" | "Mul" => (vec![(0, -2), (3, -1)], None, 6),
        "Concat" => ((2..node.inputs.len().max(3)).step_by(3).map(|at| (at, 0)).collect(), None, 0),
        _ => (vec![(0, 0)], None, 3),
    };
    let mut inputs = Vec::new();
    for &(at, along) in &operands {
        inputs.push(real(builder, node, at, along)?);
    }
    inputs.extend(bias_at.map(|at| bias(builder, node, at)).transpose()?.flatten());
    let result = as_op(builder, node, op, inputs)?;
    if node.item(result_at).is_none() {
        return Ok(result);
    }
    quantized(builder, node, &result, result_at, node.input(operands[0].0)?.element())
}

fn scaled(builder: &Builder<'_>, x: &Tensor) -> Option<Scaled> {
    builder.scaled.get(&x.value()?).cloned()
}

/// A value that is never computed, and for which the model is refused if it is needed after all.
fn stand_in(builder: &mut Builder<'_>, x: &Tensor, shape: &[usize]) -> Result<Value> {
    let value = builder.stand_in(x, shape)?;
    let why =
        Diagnostic::new("its result is in a scale that hangs on encrypted values, and that scale is not taken out")
            .help("export the model before quantisation, or quantise it statically");
    builder.provisional.insert(value, (builder.title.clone(), why));
    Ok(value)
}

fn with_scale(builder: &mut Builder<'_>, scaled: Scaled, shape: &[usize], element: Element) -> Result<Tensor> {
    let value = stand_in(builder, &builder.tensor(scaled.scale), shape)?;
    builder.scaled.insert(value, scaled);
    Ok(builder.tensor(value).typed(element))
}

/// `DynamicQuantizeLinear`.
pub(super) fn dynamic(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Vec<Item>> {
    let x = node.input(0)?;
    if let Some(constant) = x.known() {
        let values = constant.to_floats();
        let least = values.iter().copied().fold(0.0, f64::min);
        let width = values.iter().copied().fold(0.0, f64::max) - least;
        let step = Element::Single.round(if width == 0.0 { 1.0 } else { width / BYTE_STEPS as f64 });
        let zero = Tensor::scalar(Element::Single.round(-least / step).round_ties_even());
        let bytes = in_steps(builder, x, &Tensor::scalar(step), &zero, BYTE)?;
        return Ok([bytes, Tensor::scalar(step).typed(Element::Single), zero.typed(BYTE)].map(Item::Tensor).into());
    }
    let rounded = builder.emit(TensorOp::Round { steps: BYTE_STEPS }, &[x])?;
    let scale = stand_in(builder, x, &[])?;
    builder.scaled.insert(scale, Scaled { real: Tensor::scalar(1.0), scale, is_divided: false, zero_point: None });
    let zero = stand_in(builder, x, &[])?;
    let bytes = Scaled { real: rounded, scale, is_divided: true, zero_point: Some(zero) };
    let bytes = with_scale(builder, bytes, x.shape(), BYTE)?;
    Ok([bytes, builder.tensor(scale).typed(Element::Single), builder.tensor(zero).typed(BYTE)].map(Item::Tensor).into())
}

/// `MatMulInteger` and `ConvInteger`.
pub(super) fn integer_product(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let (op, axes) = if node.op() == "ConvInteger" { ("Conv", [1, 0]) } else { ("MatMul", [-2, -1]) };
    let weights = centred(builder, node, 1, 3, axes[1])?;
    let zero_point = node.optional(2)?.and_then(Tensor::value);
    let dynamic = scaled(builder, node.input(0)?).filter(|own| own.is_divided && own.zero_point == zero_point);
    let Some(dynamic) = dynamic else {
        let x = centred(builder, node, 0, 2, axes[0])?;
        return Ok(as_op(builder, node, op, vec![x, weights])?.typed(INT32));
    };
    let real = as_op(builder, node, op, vec![dynamic.real, weights])?;
    let shape = real.shape().to_vec();
    with_scale(builder, Scaled { real, zero_point: None, ..dynamic }, &shape, INT32)
}

/// A product in which a dynamic scale meets a constant, or cancels.
pub(super) fn rescaled(builder: &mut Builder<'_>, a: &Tensor, b: &Tensor) -> Result<Option<Tensor>> {
    let [first, second] = [a, b].map(|x| scaled(builder, x).filter(|own| own.zero_point.is_none()));
    let (own, factor) = match (first, second) {
        (Some(first), Some(second)) if first.scale == second.scale && first.is_divided != second.is_divided => {
            return Ok(Some(apply(builder, "Mul", &first.real, &second.real)?.typed(a.element())));
        }
        (Some(own), None) if b.known().is_some() => (own, b),
        (None, Some(own)) if a.known().is_some() => (own, a),
        _ => return Ok(None),
    };
    let real = apply(builder, "Mul", &own.real, factor)?;
    let shape = real.shape().to_vec();
    with_scale(builder, Scaled { real, ..own }, &shape, a.element()).map(Some)
}
