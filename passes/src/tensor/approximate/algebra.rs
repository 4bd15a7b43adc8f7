//! Chebyshev's basis, and linear systems.

use std::f64::consts::PI;

/// T₀(t), T₁(t), T₂(t) and so on.
pub(super) fn basis(t: f64) -> impl Iterator<Item = f64> {
    std::iter::successors(Some((1.0, t)), move |&(now, next)| Some((next, 2.0 * t * next - now))).map(|(now, _)| now)
}

/// A Chebyshev series at `t`.
pub(super) fn series_at(coefficients: &[f64], t: f64) -> f64 {
    coefficients.iter().zip(basis(t)).map(|(c, basis)| c * basis).sum()
}

/// The same polynomial, as a series over the middle `share` of its domain. What symmetry made zero stays zero.
pub(super) fn narrowed(coefficients: &[f64], share: f64) -> Vec<f64> {
    let count = coefficients.len();
    let mut narrow = vec![0.0; count];
    for t in (0..count).map(|at| (PI * (at as f64 + 0.5) / count as f64).cos()) {
        let value = series_at(coefficients, share * t) * 2.0 / count as f64;
        narrow.iter_mut().zip(basis(t)).for_each(|(c, basis)| *c += value * basis);
    }
    narrow[0] /= 2.0;
    for (degree, c) in narrow.iter_mut().enumerate() {
        if coefficients[degree..].iter().step_by(2).all(|&higher| higher == 0.0) {
            *c = 0.0;
        }
    }
    narrow
}

fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

/// Solves a positive definite system in place, by Cholesky's method. `matrix(i, j)` is asked only for `j <= i`.
pub(super) fn solve(matrix: impl Fn(usize, usize) -> f64, x: &mut [f64]) {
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

/// The least-squares solution of equations that each end with their right-hand side. It orthogonalises the columns
/// (modified Gram-Schmidt), and so bears systems whose normal equations would be singular in doubles.
pub(super) fn least_squares(equations: &[Vec<f64>]) -> Vec<f64> {
    let unknowns = equations[0].len() - 1;
    let column = |at: usize| Vec::from_iter(equations.iter().map(|equation| equation[at]));
    let mut columns = Vec::from_iter((0..=unknowns).map(column));
    // For each column: how much of it is taken out of each later one.
    let mut taken: Vec<Vec<f64>> = Vec::new();
    for at in 0..unknowns {
        let own = std::mem::take(&mut columns[at]);
        let square = dot(&own, &own);
        let take_out = |later: &mut Vec<f64>| {
            let share = dot(&own, later) / square;
            later.iter_mut().zip(&own).for_each(|(later, own)| *later -= share * own);
            share
        };
        taken.push(columns[at + 1..].iter_mut().map(take_out).collect());
    }
    let mut solution = vec![0.0; unknowns];
    for (at, shares) in taken.iter().enumerate().rev() {
        solution[at] = shares[shares.len() - 1] - dot(shares, &solution[at + 1..]);
    }
    solution
}
