//! Fits a Chebyshev series to a function, most closely where its inputs are most often found.

use std::f64::consts::PI;

use chet_dialects::Range;

/// The points at which the error is weighed, for each degree. They follow every swing of the series.
const NODES_PER_DEGREE: usize = 8;
/// A coefficient under this share of the function's size is the rounding of doubles.
const ROUNDING_SHARE: f64 = 1e-12;
/// A fit is exact if its error is within this many such roundings.
const EXACT_ROUNDINGS: f64 = 10.0;

/// A series, and how far it is from its function.
#[derive(Clone)]
pub(super) struct Fit {
    pub coefficients: Vec<f64>,
    /// The root mean square error, by the weights of the fit.
    pub typical: f64,
    /// The largest error over the domain.
    pub worst: f64,
    /// Whether only rounding is left, so that a higher degree gains nothing.
    pub exact: bool,
}

/// T₀(t), T₁(t), T₂(t) and so on.
fn basis(t: f64) -> impl Iterator<Item = f64> {
    std::iter::successors(Some((1.0, t)), move |&(now, next)| Some((next, 2.0 * t * next - now))).map(|(now, _)| now)
}

/// The least-squares fit. `density` has the share of the inputs in each of some equal parts of the domain. The share
/// `spread` of the weight ignores it, and is spread as Chebyshev's nodes are, which bounds the error everywhere.
pub(super) fn fit(function: impl Fn(f64) -> f64, domain: Range, density: &[f64], spread: f64, degree: usize) -> Fit {
    let count = (NODES_PER_DEGREE * degree).max(2 * density.len());
    let node = |at: usize| {
        let (sine, t) = ((at as f64 + 0.5) * PI / count as f64).sin_cos();
        let (share, bins) = ((t + 1.0) / 2.0, density.len() as f64);
        let seen = density[((share * bins) as usize).min(density.len() - 1)] * bins * sine * PI / 2.0;
        (t, function(domain.low + share * (domain.high - domain.low)), (spread + (1.0 - spread) * seen) / count as f64)
    };
    let nodes: Vec<(f64, f64, f64)> = (0..count).map(node).collect();
    let (mut moments, mut coefficients) = (vec![0.0; 2 * degree + 1], vec![0.0; degree + 1]);
    for &(t, value, weight) in &nodes {
        moments.iter_mut().zip(basis(t)).for_each(|(moment, basis)| *moment += weight * basis);
        coefficients.iter_mut().zip(basis(t)).for_each(|(sum, basis)| *sum += weight * value * basis);
    }
    // 2 Tᵢ Tⱼ = Tᵢ₊ⱼ + Tᵢ₋ⱼ
    solve(|i, j| (moments[i + j] + moments[i - j]) / 2.0, &mut coefficients);

    // What symmetry makes zero must be zero exactly, for the lowering to save its products.
    let rounding = ROUNDING_SHARE * nodes.iter().fold(0.0, |most: f64, (_, value, _)| most.max(value.abs()));
    coefficients.iter_mut().filter(|c| c.abs() <= rounding).for_each(|c| *c = 0.0);
    coefficients.truncate(coefficients.iter().rposition(|&c| c != 0.0).unwrap_or(0) + 1);
    let (mut squares, mut worst) = (0.0, 0f64);
    for &(t, value, weight) in &nodes {
        let error = coefficients.iter().zip(basis(t)).map(|(c, basis)| c * basis).sum::<f64>() - value;
        (squares, worst) = (squares + weight * error * error, worst.max(error.abs()));
    }
    Fit { coefficients, typical: squares.sqrt(), worst, exact: worst <= EXACT_ROUNDINGS * rounding }
}

/// Solves a positive definite system in place, by Cholesky's method. `matrix(i, j)` is asked only for `j <= i`.
fn solve(matrix: impl Fn(usize, usize) -> f64, x: &mut [f64]) {
    let dot = |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f64>();
    let mut lower: Vec<Vec<f64>> = Vec::with_capacity(x.len());
    for i in 0..x.len() {
        let mut row = Vec::with_capacity(i + 1);
        for (j, above) in lower.iter().enumerate() {
            row.push((matrix(i, j) - dot(&row, above)) / above[j]);
        }
        let pivot = (matrix(i, i) - dot(&row, &row)).sqrt();
        x[i] = (x[i] - dot(&row, x)) / pivot;
        row.push(pivot);
        lower.push(row);
    }
    for (i, row) in lower.iter().enumerate().rev() {
        let solved = x[i] / row[i];
        x[..i].iter_mut().zip(row).for_each(|(x, factor)| *x -= factor * solved);
        x[i] = solved;
    }
}
