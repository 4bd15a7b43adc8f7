//! The parts of a bootstrap against plain arithmetic.

use std::f64::consts::TAU;

use super::*;
use crate::ckks::bootstrap::factor::Factor;
use crate::ckks::bootstrap::failure::failure;
use crate::ckks::bootstrap::literal::factor_counts;
use crate::ckks::bootstrap::matrix::{Direction, Matrix};
use crate::ckks::bootstrap::sine::Sine;
use crate::ring::ntt::powers_of_five;
use crate::ring::sample;

/// The factor's product with `x`, from its diagonals.
fn multiply(factor: Factor, direction: Direction, x: &[f64]) -> Vec<f64> {
    let (matrix, n) = (Matrix::new(factor, direction), x.len());
    let mut sum = vec![0.0; n];
    for index in 0..factor.diagonals() {
        for (slot, entry) in matrix.diagonal(index, 0).into_iter().enumerate() {
            sum[slot] += entry * x[(slot + n + index * factor.stride - factor.shift()) % n];
        }
    }
    sum
}

#[test]
fn the_factors_decode_a_signed_permutation_of_the_coefficients_and_invert_it() {
    for (n, count) in [16, 64, 128].into_iter().flat_map(|n| factor_counts(n).map(move |count| (n, count))) {
        let (factors, x) = (Factor::cut(n, count, 4), random(n, 1));
        let slots = factors.iter().fold(x.clone(), |x, &factor| multiply(factor, Direction::ToCoefficients, &x));
        // A coefficient is the mean of the slots times its cosine.
        let coefficient = |k: usize| {
            let angles = powers_of_five(n).into_iter().map(|power| TAU * (k * power as usize) as f64 / (4 * n) as f64);
            angles.zip(&slots).map(|(angle, slot)| angle.cos() * slot).sum::<f64>() * (2.0 / n as f64).sqrt()
        };
        let sizes = |mut values: Vec<f64>| {
            values.iter_mut().for_each(|value| *value = value.abs());
            values.sort_by(f64::total_cmp);
            values
        };
        assert!(errors(&sizes((0..n).map(coefficient).collect()), &sizes(x.clone())).0 < 1e-12, "{n} in {count}");
        let back = factors.iter().rev().fold(slots, |x, &factor| multiply(factor, Direction::ToSlots, &x));
        assert!(errors(&back, &x).0 < 1e-12, "{n} in {count}");
    }
}

#[test]
fn the_circuit_is_a_sine_over_its_whole_range() {
    for (degree, double_angles, stages, tolerance) in
        [(31, 2, 8, 1e-8), (15, 4, 9, 1e-10), (20, 3, 9, 1e-7), (16, 4, 10, 1e-10)]
    {
        let sine = Sine::new(23, degree, double_angles);
        assert_eq!(sine.stages(), stages);
        for turns in random(500, 2).into_iter().map(|x| x * 23.25) {
            let error = sine.values(turns).pop().unwrap() - (TAU * turns).sin();
            assert!(error.abs() < tolerance, "degree {degree} is off by {error} at {turns}");
        }
    }
}

#[test]
fn the_sparse_secret_has_its_weight_anywhere_but_in_the_constant() {
    let mut counts = [[0.0f64; 2]; 256];
    for _ in 0..800 {
        let secret = sample::sparse(256, 32).unwrap();
        assert_eq!(secret.iter().filter(|&&value| value != 0.0).count(), 32);
        for (count, value) in counts.iter_mut().zip(secret.iter()).filter(|(_, value)| value.abs() == 1.0) {
            count[usize::from(*value > 0.0)] += 1.0;
        }
    }
    // Each count has a mean of 50 and a deviation of 7.
    assert_eq!(counts[0], [0.0; 2]);
    assert!(counts[1..].as_flattened().iter().all(|count| (8.0..105.0).contains(count)));
}

#[test]
fn the_chance_of_failure_matches_a_count() {
    // A range so narrow that failures are common, in the clear: the sums that a raise makes of uniform numbers.
    let (n, range, trials) = (256, 8, 1500);
    let rng = &mut ChaCha8Rng::seed_from_u64(8);
    let fails = |_: &usize| {
        let secret = sample::sparse(n, 32).unwrap();
        let support: Vec<_> = (1..n).filter(|&j| secret[j] != 0.0).collect();
        let mask: Vec<f64> = (0..n).map(|_| rng.random_range(-0.5..0.5)).collect();
        let at = |k: usize| {
            if k == n {
                0.0
            } else if k < n {
                mask[k]
            } else {
                -mask[2 * n - k]
            }
        };
        let turns = |k: usize| support.iter().map(|&j| secret[j] * (at(k + j) + at(k.abs_diff(j)))).sum::<f64>();
        (0..n).any(|k| turns(k).round().abs() > range as f64)
    };
    let rate = (0..trials).filter(fails).count() as f64 / trials as f64;
    let bound = failure(range, n);
    assert!(rate < bound && rate > bound / 5.0, "{rate} against a bound of {bound}");
}
