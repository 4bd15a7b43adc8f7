//! Nearest-neighbour `Resize`, and the `Upsample` that came before it.
//!
//! Coordinates are computed in `f32`, as ONNX Runtime computes them: which neighbour is nearest can hang on the rounding.

use chet_ir::{Result, bail, ensure};

use super::selection::surround;
use crate::onnx::builder::Builder;
use crate::onnx::node::{Node, axes, sizes};
use crate::onnx::value::Tensor;

const TRANSFORMS: [&str; 7] = [
    "half_pixel",
    "half_pixel_symmetric",
    "pytorch_half_pixel",
    "align_corners",
    "asymmetric",
    "tf_half_pixel_for_nn",
    "tf_crop_and_resize",
];

/// How one axis changes.
struct Stretch {
    axis: usize,
    from: usize,
    to: usize,
    scale: f32,
    /// The part of the input that `tf_crop_and_resize` reads, from 0 to 1.
    region: [f32; 2],
}

impl Stretch {
    /// The coordinate in the input of a position in the result.
    fn source(&self, transform: &str, at: usize) -> f32 {
        let (x, from, to, [start, end]) = (at as f32, self.from as f32, self.to as f32, self.region);
        match transform {
            "pytorch_half_pixel" | "align_corners" if self.to == 1 => 0.0,
            "half_pixel_symmetric" => from / 2.0 * (1.0 - to / (self.scale * from)) + (x + 0.5) / self.scale - 0.5,
            "align_corners" => x * (from - 1.0) / (to - 1.0),
            "asymmetric" => x / self.scale,
            "tf_half_pixel_for_nn" => (x + 0.5) / self.scale,
            "tf_crop_and_resize" if self.to == 1 => 0.5 * (start + end) * (from - 1.0),
            "tf_crop_and_resize" => start * (from - 1.0) + x * (end - start) * (from - 1.0) / (to - 1.0),
            _ => (x + 0.5) / self.scale - 0.5,
        }
    }
}

fn stretches(node: &Node<'_>, shape: &[usize], is_early: bool) -> Result<Vec<Stretch>> {
    let axes = node.ints("axes")?.map_or_else(|| Ok((0..shape.len()).collect()), |listed| axes(listed, shape.len()))?;
    let scales = match node.public(if is_early { 1 } else { 2 }, "scales")? {
        Some(scales) => scales.to_floats(),
        None => node.floats("scales")?.unwrap_or_default().into(),
    };
    let wanted = sizes("sizes", node.list(3, "sizes")?.unwrap_or_default())?;
    let one_is_given =
        [scales.len(), wanted.len()] == [axes.len(), 0] || [scales.len(), wanted.len()] == [0, axes.len()];
    ensure!(one_is_given, "it needs either `scales` or `sizes`, with {} values", axes.len());
    let ratios = || wanted.iter().zip(&axes).map(|(&to, &axis)| to as f32 / shape[axis] as f32);
    let common = match node.choice("keep_aspect_ratio_policy", &["stretch", "not_larger", "not_smaller"])? {
        "not_larger" => ratios().reduce(f32::min),
        "not_smaller" => ratios().reduce(f32::max),
        _ => None,
    };
    let stretch = |(at, &axis): (usize, &usize)| {
        let from = shape[axis];
        let (scale, to) = match (scales.get(at), common) {
            (Some(&scale), _) => (scale as f32, (scale as f32 * from as f32) as usize),
            (None, Some(scale)) => (scale, (scale * from as f32).round() as usize),
            (None, None) => (wanted[at] as f32 / from as f32, wanted[at]),
        };
        ensure!(scale.is_finite() && scale > 0.0 && from > 0, "it cannot scale axis {axis} by {scale}");
        Ok(Stretch { axis, from, to, scale, region: [0.0, 1.0] })
    };
    axes.iter().enumerate().map(stretch).collect()
}

pub(super) fn resize(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    node.choice("mode", &["nearest"])?;
    let (mut x, is_early) = (node.input(0)?.clone(), node.op() == "Upsample" || node.opset < 11);
    let mut stretches = stretches(node, x.shape(), is_early)?;
    let transform = if is_early { "asymmetric" } else { node.choice("coordinate_transformation_mode", &TRANSFORMS)? };
    let rounding = node.choice("nearest_mode", &["round_prefer_floor", "round_prefer_ceil", "floor", "ceil"])?;
    let crops = transform == "tf_crop_and_resize";
    if crops {
        let count = stretches.len();
        let Some(roi) = node.public(1, "roi")?.filter(|roi| roi.count() == 2 * count).map(|roi| roi.to_floats()) else {
            bail!("`roi` needs {} values", 2 * count)
        };
        ensure!(node.list(3, "sizes")?.is_some_and(|sizes| !sizes.is_empty()), "runtimes disagree on the size of a crop by `scales`";
            help: "give `sizes`");
        stretches.iter_mut().enumerate().for_each(|(at, axis)| axis.region = [roi[at] as f32, roi[at + count] as f32]);
    }
    for stretch in stretches.iter().filter(|stretch| stretch.scale != 1.0 || stretch.region != [0.0, 1.0]) {
        let last = stretch.from - 1;
        if crops {
            // What falls outside the input reads one more position, which holds the extrapolation value.
            let pads = (0..2 * x.rank()).map(|at| usize::from(at == x.rank() + stretch.axis)).collect();
            x = surround(builder, &x, pads, node.float("extrapolation_value", 0.0)?)?;
        }
        let nearest = |at: usize| {
            let source = stretch.source(transform, at);
            let whole = match rounding {
                _ if crops && !(0.0..=last as f32).contains(&source) => return last + 1,
                _ if is_early && stretch.scale < 1.0 => source.ceil(),
                _ if is_early => source.floor(),
                "floor" => source.floor(),
                "ceil" => source.ceil(),
                "round_prefer_floor" if source.fract() == 0.5 => source.floor(),
                _ => source.round(),
            };
            (whole as usize).min(last)
        };
        x = builder.gather(&x, stretch.axis, stretch.to, nearest)?;
    }
    Ok(x)
}
