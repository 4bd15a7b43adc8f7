//! Convolutions and pools.

use chet_dialects::tensor::TensorOp;
use chet_ir::{Result, ensure};

use super::maxima;
use super::reduce::mean;
use crate::onnx::builder::Builder;
use crate::onnx::node::{Node, required, sizes};
use crate::onnx::value::{Item, Tensor};

/// The attributes that windowed ops share, with one value for each spatial axis and two for `pads`.
struct Geometry<'a> {
    input: &'a [usize],
    kernel: Vec<usize>,
    strides: Vec<usize>,
    dilations: Vec<usize>,
    pads: Vec<usize>,
    auto_pad: &'static str,
}

/// An attribute of `count` values from `least`, which is also their default.
fn per_axis(node: &Node<'_>, name: &str, count: usize, least: usize) -> Result<Vec<usize>> {
    let Some(values) = node.ints(name)?.filter(|values| !values.is_empty()) else { return Ok(vec![least; count]) };
    ensure!(values.len() == count, "`{name}` needs {count} values, but has {}", values.len());
    ensure!(
        values.iter().all(|value| (least as i64..1 << 31).contains(value)),
        "`{name}` must be from {least} to 2^31"
    );
    sizes(name, values)
}

/// An attribute as the dialect takes it: empty if it has only its default.
fn unless_all(default: usize, values: Vec<usize>) -> Vec<usize> {
    if values.iter().all(|&value| value == default) { Vec::new() } else { values }
}

impl<'a> Geometry<'a> {
    fn read(node: &'a Node<'_>, weights: Option<&Tensor>) -> Result<Self> {
        let x = node.input(0)?;
        ensure!(
            x.rank() > 2 && x.count() > 0,
            "its input needs a batch, channels and more axes, but has shape {:?}",
            x.shape()
        );
        let (input, rank) = (&x.shape()[2..], x.rank() - 2);
        let mut kernel = per_axis(node, "kernel_shape", rank, 1)?;
        if let Some(weights) = weights {
            ensure!(
                weights.rank() == x.rank() && weights.count() > 0,
                "weights of shape {:?} do not fit an input of {:?}",
                weights.shape(),
                x.shape()
            );
            let agrees = node.ints("kernel_shape")?.is_none_or(<[_]>::is_empty) || kernel == weights.shape()[2..];
            ensure!(agrees, "`kernel_shape` is {kernel:?}, but the weights have shape {:?}", weights.shape());
            kernel = weights.shape()[2..].to_vec();
        }
        let auto_pad = node.choice("auto_pad", &["NOTSET", "VALID", "SAME_UPPER", "SAME_LOWER"])?;
        let pads = per_axis(node, "pads", 2 * rank, 0)?;
        ensure!(auto_pad == "NOTSET" || pads.iter().all(|&pad| pad == 0), "it has both `pads` and `auto_pad`");
        let (strides, dilations) = (per_axis(node, "strides", rank, 1)?, per_axis(node, "dilations", rank, 1)?);
        Ok(Self { input, kernel, strides, dilations, pads, auto_pad })
    }

    /// The positions that a window spans.
    fn reach(&self, axis: usize) -> usize {
        (self.kernel[axis] - 1) * self.dilations[axis] + 1
    }

    /// Shares padding between the ends of an axis. Only `SAME_UPPER` puts an odd one at the end.
    fn share(&mut self, axis: usize, total: usize) {
        let before = if self.auto_pad == "SAME_UPPER" { total / 2 } else { total.div_ceil(2) };
        (self.pads[axis], self.pads[axis + self.input.len()]) = (before, total - before);
    }

    /// Pads a convolution or a pool as `auto_pad` asks.
    fn padded(mut self) -> Self {
        if self.auto_pad.starts_with("SAME") {
            for (axis, &size) in self.input.iter().enumerate() {
                let last_start = (size - 1) / self.strides[axis] * self.strides[axis];
                self.share(axis, (last_start + self.reach(axis)).saturating_sub(size));
            }
        }
        self
    }

    /// The strides, pads and dilations.
    fn attributes(self) -> [Vec<usize>; 3] {
        [unless_all(1, self.strides), unless_all(0, self.pads), unless_all(1, self.dilations)]
    }
}

/// The input, the weights and any bias, and the number of groups.
fn conv_operands<'a>(node: &'a Node<'_>) -> Result<(Vec<&'a Tensor>, usize)> {
    let operands = [node.input(0)?, node.input(1)?].into_iter().chain(node.optional(2)?).collect();
    Ok((operands, sizes("group", &[node.int("group")?.unwrap_or(1)])?[0]))
}

pub(super) fn conv(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let (operands, groups) = conv_operands(node)?;
    let [strides, pads, dilations] = Geometry::read(node, Some(operands[1]))?.padded().attributes();
    let op = TensorOp::Conv { strides: strides.into(), pads: pads.into(), dilations: dilations.into(), groups };
    builder.emit(op, &operands)
}

pub(super) fn conv_transpose(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    node.public(1, "W").and_then(|_| node.public(2, "B"))?;
    let (operands, groups) = conv_operands(node)?;
    let mut geometry = Geometry::read(node, Some(operands[1]))?;
    let (input, rank) = (geometry.input, geometry.input.len());
    let mut extra = per_axis(node, "output_padding", rank, 0)?;
    let wanted = match node.ints("output_shape")?.map(<[_]>::len) {
        // Some exporters list the batch and the channels too.
        Some(count @ 1..) => per_axis(node, "output_shape", if count == rank + 2 { count } else { rank }, 1)?,
        _ if geometry.auto_pad.starts_with("SAME") => {
            (0..rank).map(|axis| input[axis] * geometry.strides[axis]).collect()
        }
        _ => Vec::new(),
    };
    for (axis, &size) in wanted[wanted.len().saturating_sub(rank)..].iter().enumerate() {
        let full = (input[axis] - 1) * geometry.strides[axis] + geometry.reach(axis) + extra[axis];
        ensure!(size <= full || node.attribute("output_shape").is_some(),
            "runtimes disagree on `auto_pad` for a stride that is longer than the kernel"; help: "give `output_shape`");
        geometry.share(axis, full.saturating_sub(size));
        extra[axis] += size.saturating_sub(full);
    }
    let ([strides, pads, dilations], output_padding) = (geometry.attributes(), unless_all(0, extra));
    builder.emit(
        TensorOp::ConvTranspose {
            strides: strides.into(),
            pads: pads.into(),
            dilations: dilations.into(),
            output_padding: output_padding.into(),
            groups,
        },
        &operands,
    )
}

pub(super) fn pool(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Vec<Item>> {
    required(node.ints("kernel_shape")?.and_then(<[_]>::first), "kernel_shape")?;
    let geometry = Geometry::read(node, None)?.padded();
    if geometry.auto_pad.starts_with("SAME") && geometry.dilations.iter().any(|&dilation| dilation > 1) {
        builder
            .notice(format!("{} is padded for its dilations, as ONNX specifies; ONNX Runtime pads less", node.title));
    }
    let (window, [strides, pads, dilations]) = (geometry.kernel.clone(), geometry.attributes());
    let ceil_mode = node.flag("ceil_mode", false)?;
    let count_include_pad = node.flag("count_include_pad", false)? && !pads.is_empty();
    let [window, strides, pads, dilations] = [window, strides, pads, dilations].map(Into::into);
    let op = match node.op() {
        "AveragePool" => TensorOp::AvgPool { window, strides, pads, dilations, ceil_mode, count_include_pad },
        _ => TensorOp::MaxPool { window, strides, pads, dilations, ceil_mode },
    };
    let mut results = vec![Item::Tensor(builder.emit(op.clone(), &[node.input(0)?])?)];
    if node.op() == "MaxPool" && node.wanted > 1 {
        results.push(Item::Tensor(maxima::positions(builder, node, &op)?));
    }
    Ok(results)
}

pub(super) fn global_pool(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let x = node.input(0)?;
    if node.op() == "GlobalAveragePool" || x.rank() <= 2 {
        return mean(builder, x, &(2..x.rank()).collect::<Vec<_>>());
    }
    let [strides, pads, dilations] = Default::default();
    builder.emit(TensorOp::MaxPool { window: x.shape()[2..].into(), strides, pads, dilations, ceil_mode: false }, &[x])
}
