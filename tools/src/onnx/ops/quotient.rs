//! Products and quotients, in which a normalisation or a softmax is recognised where an exporter has spelled it out.
//!
//! As one op it is approximated as a whole, which is far cheaper than its parts are one by one.

use chet_dialects::tensor::{Function, TensorOp};
use chet_ir::{Result, Value};

use super::arithmetic::{apply, check_float, exponent_of, scale};
use super::{quantized, softmax};
use crate::onnx::builder::Builder;
use crate::onnx::node::Node;
use crate::onnx::value::Tensor;

/// The ops that may lie between a sum and the quotient by it.
const MAX_DEPTH: usize = 16;

/// A value as `max(factor * sum + offset, floor) ^ exponent`, where the sum is of `terms` along `axes`.
struct Statistic {
    terms: Value,
    axes: Vec<usize>,
    factor: f64,
    offset: f64,
    floor: Option<f64>,
    exponent: f64,
    /// The shape in which its elements meet those of another tensor.
    shape: Vec<usize>,
}

fn kind<'a>(builder: &'a Builder<'_>, value: Value) -> Option<(&'a TensorOp, &'a [Value])> {
    let op = builder.definition(value)?;
    Some((op.kind.tensor()?, &op.operands))
}

/// The operands of `max(x, floor)`, which is written `relu(x - floor) + floor`, or `relu(x)` for a floor of zero.
fn floored(builder: &Builder<'_>, value: Value) -> Option<(Value, f64)> {
    if let Some(x) = under(builder, value, Function::Relu) {
        return Some((x, 0.0));
    }
    let sum = builder.definition(value).filter(|op| op.kind.tensor() == Some(&TensorOp::Add))?;
    let (excess, floor) = builder.with_number(sum)?;
    let difference = builder.definition(under(builder, excess, Function::Relu)?)?;
    let (x, taken) = builder.with_number(difference).filter(|_| difference.kind.tensor() == Some(&TensorOp::Sub))?;
    (x == difference.operands[0] && taken == floor && floor > 0.0).then_some((x, floor))
}

impl Statistic {
    fn of(builder: &Builder<'_>, value: Value, depth: usize) -> Option<Self> {
        let (op, operands) = kind(builder, value).filter(|_| depth > 0)?;
        let shape = builder.module.ty(value).shape().to_vec();
        let inner = |value| Self::of(builder, value, depth - 1);
        if let Some((x, floor)) = floored(builder, value) {
            let statistic = inner(x).filter(|statistic| statistic.exponent > 0.0)?;
            let floor = floor.powf(statistic.exponent.recip()).max(statistic.floor.unwrap_or(0.0));
            return Some(Self { floor: Some(floor), ..statistic });
        }
        match op {
            TensorOp::Sum { axes } => {
                let axes = axes.clone();
                Some(Self { terms: operands[0], axes, factor: 1.0, offset: 0.0, floor: None, exponent: 1.0, shape })
            }
            TensorOp::Reshape { .. } => {
                let is_plain = |statistic: &Self| statistic.shape == builder.module.ty(operands[0]).shape();
                inner(operands[0]).filter(is_plain).map(|statistic| Self { shape, ..statistic })
            }
            TensorOp::Broadcast { .. } => inner(operands[0]),
            TensorOp::Activation { .. } => {
                let (exponent, statistic) = (exponent_of(op)?, inner(operands[0])?);
                Some(Self { exponent: statistic.exponent * exponent, ..statistic })
            }
            TensorOp::Add | TensorOp::Mul => {
                let (x, number) = builder.with_number(builder.definition(value)?)?;
                let statistic = inner(x)?;
                let Self { factor, offset, floor, .. } = statistic;
                match op {
                    _ if number == f64::from(*op == TensorOp::Mul) => Some(statistic),
                    _ if statistic.exponent != 1.0 || (floor.is_some() && number < 0.0) => None,
                    TensorOp::Add => {
                        Some(Self { offset: offset + number, floor: floor.map(|own| own + number), ..statistic })
                    }
                    _ => {
                        let floor = floor.map(|own| own * number);
                        Some(Self { factor: factor * number, offset: offset * number, floor, ..statistic })
                    }
                }
            }
            _ => None,
        }
    }

    /// The statistic of a value that meets a tensor of the terms' shape with each sum beside its own terms.
    fn beside(builder: &Builder<'_>, value: Value, shape: &[usize]) -> Option<Self> {
        let statistic = Self::of(builder, value, MAX_DEPTH)?;
        let mut own = vec![1; shape.len().checked_sub(statistic.shape.len())?];
        own.extend(&statistic.shape);
        let fits = |axis: usize| own[axis] == if statistic.axes.contains(&axis) { 1 } else { shape[axis] };
        let is_aligned = builder.module.ty(statistic.terms).shape() == shape && (0..shape.len()).all(fits);
        (is_aligned && statistic.factor > 0.0 && statistic.offset >= 0.0).then_some(statistic)
    }

    fn count(&self, builder: &Builder<'_>) -> f64 {
        self.axes.iter().map(|&axis| builder.module.ty(self.terms).shape()[axis] as f64).product()
    }
}

/// The operand of a function of each element.
fn under(builder: &Builder<'_>, value: Value, wanted: Function) -> Option<Value> {
    let (op, operands) = kind(builder, value)?;
    matches!(op, TensorOp::Activation { function, .. } if *function == wanted).then(|| operands[0])
}

fn unsquared(builder: &Builder<'_>, value: Value) -> Option<Value> {
    let x = match kind(builder, value)? {
        (TensorOp::Mul, &[a, b]) if a == b => a,
        (TensorOp::Poly { coefficients }, &[x]) if coefficients[..] == [0.0, 0.0, 1.0] => x,
        _ => return None,
    };
    Some(under(builder, x, Function::Abs).unwrap_or(x))
}

/// The tensor from which a value has taken its mean along these axes.
fn uncentred(builder: &Builder<'_>, value: Value, axes: &[usize]) -> Option<Value> {
    let (TensorOp::Sub, &[x, mean]) = kind(builder, value)? else { return None };
    let mean = Statistic::beside(builder, mean, builder.module.ty(x).shape())?;
    let is_mean = is_one(mean.factor * mean.count(builder)) && mean.offset == 0.0 && mean.exponent == 1.0;
    (is_mean && mean.floor.is_none() && mean.terms == x && mean.axes == axes).then_some(x)
}

/// Whether a product of constants is one, but for their rounding to float32.
fn is_one(x: f64) -> bool {
    (x - 1.0).abs() <= f64::from(f32::EPSILON)
}

/// `x` times `factor` to the power `exponent`, as one op, if that is a normalisation of `x` or a softmax.
fn recognise(builder: &mut Builder<'_>, x: &Tensor, factor: &Tensor, exponent: f64) -> Result<Option<Tensor>> {
    let found = x
        .value()
        .zip(factor.value())
        .and_then(|(value, factor)| Some((value, Statistic::beside(builder, factor, x.shape())?)));
    let Some((value, statistic)) = found else { return Ok(None) };
    let result_shape = Builder::common_shape(&[x.shape(), factor.shape()])?;
    let (exponent, count) = (exponent * statistic.exponent, statistic.count(builder));
    let Statistic { terms, axes, factor, offset, floor, .. } = statistic;
    // The terms of a norm or a softmax are never negative, so a floor up to the offset is never reached.
    let least_sum = floor.filter(|&floor| floor > offset).map_or(0.0, |floor| floor / factor);
    let (normal, gain) = if let Some(squared) = unsquared(builder, terms).filter(|_| exponent == -0.5) {
        // An exporter may take the mean off once for the variance, and again for the result.
        let centred = uncentred(builder, value, &axes).filter(|&x| uncentred(builder, squared, &axes) == Some(x));
        if centred.is_none() && squared != value {
            return Ok(None);
        }
        if centred.is_none() && offset == 0.0 && (factor == 1.0 || least_sum > 0.0) {
            (builder.emit(TensorOp::LpNormalize { axes, p: 2.0, floor: least_sum.sqrt() }, &[x])?, factor.powf(-0.5))
        } else if least_sum > 0.0 {
            return Ok(None);
        } else {
            let op = TensorOp::Normalize { axes, epsilon: offset / (factor * count), center: centred.is_some() };
            (builder.emit(op, &[&builder.tensor(centred.unwrap_or(value))])?, (factor * count).powf(-0.5))
        }
    } else if exponent == -1.0 && offset == 0.0 && under(builder, terms, Function::Abs) == Some(value) {
        (builder.emit(TensorOp::LpNormalize { axes, p: 1.0, floor: least_sum }, &[x])?, factor.recip())
    } else if let (Some(scores), &[axis]) = (under(builder, value, Function::Exp), &axes[..])
        && (exponent, offset, least_sum, terms) == (-1.0, 0.0, 0.0, value)
    {
        let scores = builder.tensor(scores);
        (softmax::along(builder, &scores, axis, false)?, factor.recip())
    } else {
        return Ok(None);
    };
    let result = scale(builder, &normal, if is_one(gain) { 1.0 } else { gain })?;
    Ok(Some(builder.broadcast(&result, &result_shape)?.typed(x.element())))
}

pub(super) fn multiply(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let (a, b) = (node.input(0)?, &node.aligned(builder)?);
    if let Some(product) = quantized::rescaled(builder, a, b)? {
        return Ok(product);
    }
    for (x, factor) in [(a, b), (b, a)] {
        if let Some(normal) = recognise(builder, x, factor, 1.0)? {
            return Ok(normal);
        }
    }
    apply(builder, "Mul", a, b)
}

pub(super) fn divide(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let (a, b) = (node.input(0)?, &node.aligned(builder)?);
    check_float(a)?;
    recognise(builder, a, b, -1.0)?.map_or_else(|| apply(builder, "Div", a, b), Ok)
}
