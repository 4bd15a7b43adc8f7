//! `Resize`, and the `Upsample` that came before it.
//!
//! Coordinates are computed in `f32`, as ONNX Runtime computes them: which neighbour is nearest can hang on the rounding.

use chet_ir::{Result, ensure};

use super::arithmetic::check_float;
use super::linear::product;
use crate::onnx::builder::Builder;
use crate::onnx::constant::Constant;
use crate::onnx::node::{Node, axes, sizes};
use crate::onnx::value::Tensor;

const TRANSFORMS: [&str; 6] =
    ["half_pixel", "half_pixel_symmetric", "pytorch_half_pixel", "align_corners", "asymmetric", "tf_half_pixel_for_nn"];

/// How one axis changes.
struct Stretch {
    axis: usize,
    from: usize,
    to: usize,
    scale: f32,
}

impl Stretch {
    /// The coordinate in the input of a position in the result.
    fn source(&self, transform: &str, at: usize) -> f32 {
        let (x, from, to) = (at as f32, self.from as f32, self.to as f32);
        match transform {
            "pytorch_half_pixel" | "align_corners" if self.to == 1 => 0.0,
            "half_pixel_symmetric" => {
                let offset = from / 2.0 * (1.0 - to / (self.scale * from));
                (f64::from(offset) + f64::from(x + 0.5) / f64::from(self.scale) - 0.5) as f32
            }
            "align_corners" => x * (from - 1.0) / (to - 1.0),
            "asymmetric" => x / self.scale,
            "tf_half_pixel_for_nn" => (x + 0.5) / self.scale,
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
        Ok(Stretch { axis, from, to, scale })
    };
    axes.iter().enumerate().map(stretch).collect()
}

/// How the neighbours of a coordinate are weighed.
struct Filter {
    /// The coefficient of a cubic filter. Without one it is linear.
    cubic: Option<f64>,
    /// Whether it widens with the step, when an axis shrinks.
    antialiases: bool,
    /// Whether neighbours past the edge count for nothing. Otherwise they repeat the edge.
    excludes_outside: bool,
}

impl Filter {
    fn read(node: &Node<'_>, is_cubic: bool) -> Result<Self> {
        let cubic = is_cubic.then(|| node.float("cubic_coeff_a", -0.75)).transpose()?;
        Ok(Self {
            cubic,
            antialiases: node.flag("antialias", false)?,
            excludes_outside: node.flag("exclude_outside", false)?,
        })
    }

    /// A triangle, or Keys's cubic.
    fn weight(&self, distance: f64) -> f64 {
        match (self.cubic, distance.abs()) {
            (None, d) => (1.0 - d).max(0.0),
            (Some(a), d @ ..=1.0) => ((a + 2.0) * d - (a + 3.0)) * d * d + 1.0,
            (Some(a), d @ ..2.0) => a * (d - 1.0) * (d - 2.0) * (d - 2.0),
            _ => 0.0,
        }
    }

    /// Fills in the weight of each position of an axis, for one coordinate.
    fn fill(&self, weights: &mut [f64], source: f64, scale: f64) {
        let length = weights.len() as f64;
        let narrowing = if self.antialiases { scale.clamp(0.5 / length, 1.0) } else { 1.0 };
        let reach = if self.cubic.is_some() { 2.0 } else { 1.0 } / narrowing;
        let source = source.clamp(-length, 2.0 * length);
        for neighbour in (source - reach).ceil() as i64..=(source + reach).floor() as i64 {
            let inside = neighbour.clamp(0, weights.len() as i64 - 1);
            if inside == neighbour || !self.excludes_outside {
                weights[inside as usize] += self.weight((neighbour as f64 - source) * narrowing);
            }
        }
        let total: f64 = weights.iter().sum();
        weights.iter_mut().for_each(|weight| *weight /= total);
    }

    /// Resizes one axis, by a product with a matrix.
    fn apply(&self, builder: &mut Builder<'_>, x: &Tensor, stretch: &Stretch, transform: &str) -> Result<Tensor> {
        check_float(x)?;
        let &Stretch { axis, from, to, scale } = stretch;
        // The specification then spreads the corners over a fractional size, and ONNX Runtime over the whole one.
        let is_whole = (scale * from as f32 - to as f32).abs() < 1e-3;
        ensure!(is_whole || transform != "align_corners",
            "runtimes disagree on `align_corners` where a scale gives no whole size"; help: "export it with a size in place of the scale");
        builder.reserve(&[to, from])?;
        let mut matrix = vec![0.0; to * from];
        for (at, weights) in matrix.chunks_mut(from).enumerate() {
            self.fill(weights, stretch.source(transform, at).into(), scale.into());
        }
        let matrix = Constant::floats(vec![to, from], matrix).into();
        if axis + 1 == x.rank() {
            let matrix = builder.transpose(&matrix, &[1, 0])?;
            return product(builder, x, &matrix, None);
        }
        let (outer, inner) = (&x.shape()[..axis], &x.shape()[axis + 1..]);
        let columns = builder.reshape(x, &[outer, &[from, inner.iter().product()]].concat())?;
        let resized = product(builder, &matrix, &columns, None)?;
        builder.reshape(&resized, &[outer, &[to], inner].concat())
    }
}

pub(super) fn resize(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let mode = node.choice("mode", &["nearest", "linear", "cubic", "bilinear"])?;
    let filter = (mode != "nearest").then(|| Filter::read(node, mode == "cubic")).transpose()?;
    let (mut x, is_early) = (node.input(0)?.clone(), node.op() == "Upsample" || node.opset < 11);
    let stretches = stretches(node, x.shape(), is_early)?;
    let transform = if is_early { "asymmetric" } else { node.choice("coordinate_transformation_mode", &TRANSFORMS)? };
    let rounding = node.choice("nearest_mode", &["round_prefer_floor", "round_prefer_ceil", "floor", "ceil"])?;
    if stretches.iter().all(|stretch| stretch.from == stretch.to) {
        // ONNX Runtime and PyTorch copy a tensor whose size stays, whatever the scales.
        return Ok(x);
    }
    for stretch in stretches.iter().filter(|stretch| stretch.scale != 1.0) {
        if let Some(filter) = &filter {
            x = filter.apply(builder, &x, stretch, transform)?.typed(x.element());
            continue;
        }
        let last = stretch.from - 1;
        let nearest = |at: usize| {
            let source = stretch.source(transform, at);
            let is_tie = (source.fract() - 0.5).abs() <= 1e-6;
            let whole = match rounding {
                _ if is_early && stretch.scale < 1.0 => source.ceil(),
                _ if is_early => source.floor(),
                "floor" => source.floor(),
                "ceil" => source.ceil(),
                "round_prefer_floor" if is_tie => source.floor(),
                "round_prefer_ceil" if is_tie => source.ceil(),
                _ => source.round(),
            };
            (whole as usize).min(last)
        };
        x = builder.gather(&x, stretch.axis, stretch.to, nearest)?;
    }
    Ok(x)
}
