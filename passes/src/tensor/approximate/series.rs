//! One Chebyshev series for a function, fitted most closely where its inputs are most often found.

use std::f64::consts::PI;

use chet_dialects::Range;
use chet_dialects::tensor::{MAX_DEGREE, TensorOp};

use super::algebra::{basis, narrowed, solve};
use super::guard;
use super::recipe::Recipe;
use super::target::{ROUNDING_SHARE, Target};

/// The points at which the error is weighed, for each degree. They follow every swing of the series.
const NODES_PER_DEGREE: usize = 8;
/// Between two powers of two, this many degrees are tried. They take the same levels, and fewer products.
const STEPS_PER_LEVEL: usize = 4;
/// A parabola is written in monomials unless its domain lies this many half widths from zero, where they would cancel.
const MAX_SHIFT: f64 = 4.0;

/// The degrees that are worth trying, in order.
pub(super) fn degrees() -> impl Iterator<Item = usize> {
    let next = |&degree: &usize| {
        let step = ((1usize << degree.ilog2()) / STEPS_PER_LEVEL).max(1);
        (degree < MAX_DEGREE).then(|| (degree + step).min(MAX_DEGREE))
    };
    std::iter::successors(Some(1), next)
}

/// A series of each degree up to `highest`.
pub(super) fn ladder(target: Target, highest: usize) -> impl Iterator<Item = Recipe> {
    degrees().take_while(move |&degree| degree <= highest).map(move |degree| {
        let coefficients = fit(&target, |x| target.value(x), degree);
        // The series is written over the interval that its guard accepts, so that the two share their squares.
        let share = guard::accepted_share(target.elements, coefficients.len() - 1);
        let accepted = guard::middle(target.domain, share);
        let mut recipe = Recipe::default();
        recipe.push(polynomial(narrowed(&coefficients, share), accepted), &[Recipe::X]);
        recipe.watch(Recipe::X, accepted, target.domain);
        recipe
    })
}

/// The least-squares fit of a function over a target's domain. Part of the weight follows the inputs. The rest is
/// spread as Chebyshev's nodes are, which bounds the error everywhere.
pub(super) fn fit(target: &Target, function: impl Fn(f64) -> f64, degree: usize) -> Vec<f64> {
    let Range { low, high } = target.domain;
    let (middle, half) = ((low + high) / 2.0, (high - low) / 2.0);
    let spread = target.spread();
    let pairs = (NODES_PER_DEGREE * degree / 2).max(target.density.shares.len());
    let mut moments = vec![0.0; 2 * degree + 1];
    let mut coefficients = vec![0.0; degree + 1];
    for (sine, cosine) in (0..pairs).map(|at| ((at as f64 + 0.5) * PI / (2 * pairs) as f64).sin_cos()) {
        for t in [cosine, -cosine] {
            let x = middle + half * t;
            let weight = spread + (1.0 - spread) * target.density_at(x) * half * sine * PI;
            let value = function(x);
            for (k, basis) in basis(t).take(moments.len()).enumerate() {
                moments[k] += weight * basis;
                if k <= degree {
                    coefficients[k] += weight * value * basis;
                }
            }
        }
    }
    // 2 Tᵢ Tⱼ = Tᵢ₊ⱼ + Tᵢ₋ⱼ
    solve(|i, j| (moments[i + j] + moments[i - j]) / 2.0, &mut coefficients);

    // What symmetry makes zero must be zero exactly, for the lowering to save its products.
    let rounding = ROUNDING_SHARE * target.size();
    coefficients.iter_mut().filter(|c| c.abs() <= rounding).for_each(|c| *c = 0.0);
    coefficients.truncate(coefficients.iter().rposition(|&c| c != 0.0).unwrap_or(0) + 1);
    coefficients
}

/// The op for a Chebyshev series.
pub(super) fn polynomial(coefficients: Vec<f64>, domain: Range) -> TensorOp {
    let stretch = 2.0 / (domain.high - domain.low);
    let shift = (domain.low + domain.high) / (domain.low - domain.high);
    if coefficients.len() > 3 || (coefficients.len() == 3 && shift.abs() > MAX_SHIFT) {
        return TensorOp::Chebyshev { coefficients, domain };
    }
    let [c, b, a] = [0, 1, 2].map(|at| coefficients.get(at).copied().unwrap_or(0.0));
    let monomials =
        [c - a + (b + 2.0 * a * shift) * shift, (b + 4.0 * a * shift) * stretch, 2.0 * a * stretch * stretch];
    TensorOp::Poly { coefficients: monomials[..coefficients.len()].to_vec() }
}
