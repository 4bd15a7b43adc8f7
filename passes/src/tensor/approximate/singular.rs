//! Functions with a pole or a branch point at zero: 1/x, roots, powers and the logarithm.
//!
//! Their domains lie on one side of zero, and what makes one hard is the ratio of its ends. A series needs a degree of
//! a few times the root of that ratio. Newton's steps, each scaled to the range that is left, need more levels for a
//! root but far fewer products.

use chet_dialects::Range;
use chet_dialects::tensor::{Function, TensorOp};
use chet_ir::{Diagnostic, Result};

use super::algebra::narrowed;
use super::recipe::{Recipe, Step};
use super::series;
use super::target::Target;
use crate::calibrate::annotate::rounded;

/// The most that the largest sample of an operand may be over the least. Past it, the least is as good as zero.
const MAX_RATIO: f64 = 1e7;
/// A root of samples with a larger ratio than this is taken from zero on. It has no pole to keep away from.
const MAX_ROOT_RATIO: f64 = 1e4;
/// A domain passes the samples by at least this factor on each side, and at most by this, at the usual margin.
const LEAST_FACTOR: f64 = 1.6;
const MOST_FACTOR: f64 = 6.0;
const USUAL_MARGIN: f64 = 0.2;
/// A recipe is right past the end of its domain by this share of the way to zero, which its guard needs to notice.
const GAP: f64 = 0.2;
/// Past its domain, a series' own Chebyshev polynomials magnify its noise. They may reach this.
const MAX_MAGNIFICATION: f64 = 64.0;
/// A step is made for a range that is longer by this share at its far end, so that errors do not pass that end.
const CUSHION: f64 = 0.02;
/// Newton's steps end when their residual is within this of one, which is the rounding of doubles.
const LEAST_RESIDUAL: f64 = 1e-13;
/// From zero on, each recipe of a root follows it this many times nearer to zero than the last, and there are this many.
const APPROACH: f64 = 4.0;
const APPROACHES: i32 = 11;

/// The power of its operand that a function is, if it is one.
fn exponent(function: Function, alpha: f64) -> Option<f64> {
    match function {
        Function::Reciprocal => Some(-1.0),
        Function::Sqrt => Some(0.5),
        Function::Rsqrt => Some(-0.5),
        Function::Pow => Some(alpha),
        _ => None,
    }
}

/// The domain for samples within `seen`. It passes them by `margin` of their span on a logarithmic scale.
pub(super) fn domain(function: Function, alpha: f64, seen: Range, margin: f64) -> Result<Range> {
    let exponent = exponent(function, alpha);
    let is_root = exponent.is_some_and(|exponent| exponent > 0.0);
    let is_mirrored = seen.high < 0.0 && exponent.is_some_and(|exponent| exponent.fract() == 0.0);
    let (near, far) = if is_mirrored { (-seen.high, -seen.low) } else { (seen.low, seen.high) };
    let least_factor = LEAST_FACTOR.powf(margin / USUAL_MARGIN);
    if is_root && near >= 0.0 && near * MAX_ROOT_RATIO <= far {
        return Ok(Range { low: 0.0, high: rounded(far.max(f64::EPSILON) * least_factor, f64::ceil) });
    }
    if near <= 0.0 || near * MAX_RATIO < far {
        return Err(near_zero(function, exponent, seen));
    }
    let factor = (far / near).powf(margin).clamp(least_factor, MOST_FACTOR.powf(margin / USUAL_MARGIN));
    let (near, far) = (rounded(near / factor, f64::floor), rounded(far * factor, f64::ceil));
    Ok(if is_mirrored { Range { low: -far, high: -near } } else { Range { low: near, high: far } })
}

fn near_zero(function: Function, exponent: Option<f64>, seen: Range) -> Diagnostic {
    let is_divisor = exponent.is_some_and(|exponent| exponent < 0.0);
    let what = if is_divisor { "this divisor".to_owned() } else { format!("the operand of this {function}") };
    let how = if seen.low < 0.0 && seen.high > 0.0 { "crosses" } else { "comes too near" };
    Diagnostic::new(format!(
        "{what} {how} zero on the calibration samples: it runs from {:.3e} to {:.3e}",
        seen.low, seen.high
    ))
    .note("under encryption it must keep one sign, and its least size must be over a ten-millionth of its largest")
    .help("add a small constant to it in the model, as a norm adds its epsilon")
}

/// Every kind of recipe for a target whose function is singular.
pub(super) fn ladders(target: &Target) -> Vec<Box<dyn Iterator<Item = Recipe>>> {
    let newton = Newton::of(target);
    let domain = target.domain;
    if domain.low == 0.0 {
        let from_zero = newton.filter(|newton| *newton == Newton::Sqrt).map(|_| root_from_zero(domain.high));
        return vec![Box::new(series_from_zero(target.clone())), Box::new(from_zero.into_iter().flatten())];
    }
    let mut ladders: Vec<Box<dyn Iterator<Item = Recipe>>> = vec![Box::new(one_series(target.clone()))];
    if let Some(newton) = newton {
        let valid = widened(domain, GAP * nearest(domain).abs());
        ladders.push(Box::new(newton.ladder(valid).map(move |(recipe, _)| watched(recipe, domain, valid))));
    }
    ladders
}

fn nearest(range: Range) -> f64 {
    if range.low > 0.0 { range.low } else { range.high }
}

fn widened(range: Range, gap: f64) -> Range {
    Range { low: range.low - gap, high: range.high + gap }
}

fn watched(mut recipe: Recipe, accepted: Range, valid: Range) -> Recipe {
    recipe.watch(Recipe::X, accepted, valid);
    recipe
}

/// A series that is fitted past `accepted` by up to `gap`. It is written over `accepted`, to share its guard's squares.
fn guarded_series(target: &Target, function: impl Fn(f64) -> f64, accepted: Range, gap: f64, degree: usize) -> Recipe {
    let half = (accepted.high - accepted.low) / 2.0;
    let gap = gap.min(half * ((MAX_MAGNIFICATION.acosh() / degree as f64).cosh() - 1.0));
    let valid = widened(accepted, gap);
    let coefficients = series::fit(&Target { domain: valid, ..target.clone() }, function, degree);
    let mut recipe = Recipe::default();
    recipe.push(series::polynomial(narrowed(&coefficients, half / (half + gap)), accepted), &[Recipe::X]);
    watched(recipe, accepted, valid)
}

fn one_series(target: Target) -> impl Iterator<Item = Recipe> {
    let gap = GAP * nearest(target.domain).abs();
    series::degrees().map(move |degree| guarded_series(&target, |x| target.value(x), target.domain, gap, degree))
}

/// A series of a root that is taken as zero below zero, about as far as the series can tell the two apart.
fn series_from_zero(target: Target) -> impl Iterator<Item = Recipe> {
    series::degrees().map(move |degree| {
        let gap = GAP * target.domain.high / (degree * degree) as f64;
        guarded_series(&target, |x| target.value(x.max(0.0)), widened(target.domain, gap), gap, degree)
    })
}

/// Steps for a square root that are scaled for a range from a small floor on. Below that they still rise from zero,
/// and are off by a part of the floor's root. So they end once their residual does no more harm at the top.
fn root_from_zero(high: f64) -> impl Iterator<Item = Recipe> {
    (1..=APPROACHES).filter_map(move |approach| {
        let share = APPROACH.powi(-approach);
        let accepted = widened(Range { low: 0.0, high }, GAP * share * high / 2.0);
        let valid = widened(accepted, GAP * share * high / 2.0);
        let mut steps = Newton::Sqrt.ladder(Range { low: share * high, high: valid.high });
        let (recipe, _) = steps.find(|(_, residual)| *residual <= GAP * share.sqrt())?;
        Some(watched(recipe, accepted, valid))
    })
}

/// The functions that have Newton's steps.
#[derive(Clone, Copy, PartialEq)]
enum Newton {
    Reciprocal,
    Rsqrt,
    Sqrt,
}

impl Newton {
    fn of(target: &Target) -> Option<Self> {
        match exponent(target.function, target.alpha)? {
            -1.0 => Some(Self::Reciprocal),
            -0.5 => Some(Self::Rsqrt),
            0.5 => Some(Self::Sqrt),
            _ => None,
        }
    }

    /// The recipe of each number of steps, and how far its residual is from one.
    ///
    /// They are in Goldschmidt's form. The residual is x y for an estimate y of 1/x, and x y² for one of 1/√x. A step
    /// multiplies y by a line in the residual, and takes the next residual from the last alone.
    fn ladder(self, domain: Range) -> impl Iterator<Item = (Recipe, f64)> {
        let mut recipe = Recipe::default();
        let mut estimate: Option<Step> = (self == Self::Sqrt).then_some(Recipe::X);
        let mut residual = Recipe::X;
        let mut range = Some(domain);
        std::iter::from_fn(move || {
            let (line, next, reached) = self.step(range?);
            let factor = recipe.push(TensorOp::Poly { coefficients: line.to_vec() }, &[residual]);
            estimate = Some(estimate.map_or(factor, |estimate| recipe.push(TensorOp::Mul, &[estimate, factor])));
            let so_far = recipe.clone();
            residual = recipe.push(TensorOp::Poly { coefficients: next }, &[residual]);
            range = Some(reached).filter(|reached| reached.high - 1.0 > LEAST_RESIDUAL);
            Some((so_far, reached.high - 1.0))
        })
    }

    /// For residuals within a range: the line that takes both ends to one value, the next residual as a polynomial of
    /// this one, and its range, which has one in the middle.
    fn step(self, range: Range) -> ([f64; 2], Vec<f64>, Range) {
        let near = nearest(range);
        let far = near + (1.0 + CUSHION) * (range.low + range.high - 2.0 * near);
        if self == Self::Reciprocal {
            let root = near + far;
            let (least, most) = (near * far, root * root / 4.0);
            let c = 2.0 / (least + most);
            return ([c * root, -c], vec![0.0, c * root, -c], Range { low: c * least, high: c * most });
        }
        let root = near + far + (near * far).sqrt();
        // x (root − x)² is largest at a third of the root.
        let cubic = |x: f64| x * (root - x).powi(2);
        let (least, most) = (cubic(near), cubic(root / 3.0));
        let c = 2.0 / (least + most);
        let next = vec![0.0, c * root * root, -2.0 * c * root, c];
        ([c.sqrt() * root, -c.sqrt()], next, Range { low: c * least, high: c * most })
    }
}
