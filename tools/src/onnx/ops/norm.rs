//! Normalisations that take their statistics from the sample itself.

use chet_dialects::tensor::TensorOp;
use chet_ir::{Result, ensure};

use super::arithmetic::{apply, check_float, power};
use super::reduce::mean;
use crate::onnx::builder::Builder;
use crate::onnx::node::{Node, axes, required};
use crate::onnx::value::{Item, Tensor};

/// `x` over its root mean square along axes, after its mean has been taken off if `center` says so.
fn normalized(builder: &mut Builder<'_>, x: &Tensor, axes: &[usize], epsilon: f64, center: bool) -> Result<Tensor> {
    ensure!(epsilon >= 0.0 && epsilon.is_finite(), "`epsilon` is {epsilon}");
    check_float(x)?;
    let mut axes = axes.to_vec();
    axes.sort_unstable();
    builder.emit(TensorOp::Normalize { axes, epsilon, center }, &[x])
}

/// The mean along axes, and one over the deviation.
fn statistics(builder: &mut Builder<'_>, x: &Tensor, axes: &[usize], epsilon: f64) -> Result<[Tensor; 2]> {
    let average = mean(builder, x, axes)?;
    let deviations = apply(builder, "Sub", x, &average)?;
    let squares = apply(builder, "Mul", &deviations, &deviations)?;
    let variance = mean(builder, &squares, axes)?;
    let shifted = apply(builder, "Add", &variance, &Tensor::scalar(epsilon))?;
    Ok([average, power(builder, &shifted, -0.5)?])
}

/// `x` over its length along an axis: the Euclidean one, or else the sum of the absolute values.
pub(super) fn to_unit_length(builder: &mut Builder<'_>, x: &Tensor, axis: usize, is_euclidean: bool) -> Result<Tensor> {
    check_float(x)?;
    builder.emit(TensorOp::LpNormalize { axes: vec![axis], p: if is_euclidean { 2.0 } else { 1.0 }, floor: 0.0 }, &[x])
}

/// `x * gain + bias`, which must leave the shape as it is.
fn rescaled(builder: &mut Builder<'_>, x: &Tensor, gain: &Tensor, bias: Option<&Tensor>) -> Result<Tensor> {
    let mut result = apply(builder, "Mul", x, gain)?;
    if let Some(bias) = bias {
        result = apply(builder, "Add", &result, bias)?;
    }
    ensure!(result.shape() == x.shape(), "its scale and bias do not fit an input of shape {:?}", x.shape());
    Ok(result)
}

/// `LayerNormalization`, and `RMSNormalization`, which leaves the mean in.
pub(super) fn layer(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Vec<Item>> {
    let x = node.input(0)?;
    let axes: Vec<usize> = (node.axis(-1, x.rank())?..x.rank()).collect();
    let epsilon = node.float("epsilon", 1e-5)?;
    let normal = normalized(builder, x, &axes, epsilon, node.op() != "RMSNormalization")?;
    let mut results = vec![rescaled(builder, &normal, node.input(1)?, node.optional(2)?)?];
    if node.proto.outputs.len() > 1 {
        results.extend(statistics(builder, x, &axes, epsilon)?);
    }
    Ok(results.into_iter().map(Item::Tensor).collect())
}

/// `GroupNormalization`, and `InstanceNormalization`, which has a group for each channel.
pub(super) fn group(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let x = node.input(0)?;
    ensure!(x.rank() > 1 && x.count() > 0, "its input needs a batch and channels, but has shape {:?}", x.shape());
    let (batch, channels) = (x.shape()[0], x.shape()[1]);
    let groups = match node.op() {
        "GroupNormalization" => usize::try_from(required(node.int("num_groups")?, "num_groups")?).unwrap_or(0),
        _ => channels,
    };
    ensure!(groups > 0 && channels % groups == 0, "{channels} channels do not make {groups} equal groups");
    let grouped = builder.reshape(x, &[batch, groups, x.count() / batch / groups])?;
    let normal = normalized(builder, &grouped, &[2], node.float("epsilon", 1e-5)?, true)?;
    let normal = builder.reshape(&normal, x.shape())?;
    let mut by_channel = |at: usize| {
        // Before operator set 21 there is one value for each group.
        let count = node.input(at)?.count();
        ensure!(count == channels || count == groups, "input {at} has {count} values, for {channels} channels");
        let flat = builder.reshape(node.input(at)?, &[count])?;
        let repeated = builder.gather(&flat, 0, channels, |channel| channel * count / channels)?;
        builder.reshape(&repeated, &[&[channels], &vec![1; x.rank() - 2][..]].concat())
    };
    let (gain, bias) = (by_channel(1)?, by_channel(2)?);
    rescaled(builder, &normal, &gain, Some(&bias))
}

/// The axes of `MeanVarianceNormalization`. An empty list means all.
pub(in crate::onnx) fn mean_variance_axes(node: &Node<'_>, rank: usize) -> Result<Vec<usize>> {
    let listed = axes(node.ints("axes")?.unwrap_or(&[0, 2, 3]), rank)?;
    Ok(if listed.is_empty() { (0..rank).collect() } else { listed })
}

/// Its `epsilon` is added to the deviation, and not under the root.
pub(super) fn mean_variance(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let x = node.input(0)?;
    let axes = mean_variance_axes(node, x.rank())?;
    let average = mean(builder, x, &axes)?;
    let centred = apply(builder, "Sub", x, &average)?;
    let squares = apply(builder, "Mul", &centred, &centred)?;
    let variance = mean(builder, &squares, &axes)?;
    let deviation = power(builder, &variance, 0.5)?;
    let divisor = apply(builder, "Add", &deviation, &Tensor::scalar(node.float("epsilon", 1e-9)?))?;
    apply(builder, "Div", &centred, &divisor)
}

/// `LpNormalization`.
pub(super) fn unit(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let x = node.input(0)?;
    let order = node.int("p")?.unwrap_or(2);
    ensure!(matches!(order, 1 | 2), "`p` is {order}, but must be 1 or 2");
    to_unit_length(builder, x, node.axis(-1, x.rank())?, order == 2)
}
