//! The sparse secret, and the chance that a raise leaves more multiples of the sparse prime than the sine removes.

/// The non-zero coefficients of the sparse secret. The constant one is always zero.
pub(super) const SPARSE_WEIGHT: usize = 32;
/// The variance of those multiples. A basis vector `X^k + X^-k` adds two uniform terms to each coefficient.
pub(super) const TURNS_VARIANCE: f64 = (2 * SPARSE_WEIGHT + 1) as f64 / 12.0;

/// The most turns that a value within the magnitude adds, at any precision.
const MESSAGE_TURNS: f64 = 0.125;
/// For one or two coefficients in a hundred, two of the terms are the same number. This allows for their wider spread.
const COINCIDENCE_MARGIN: f64 = 2.0;

/// The largest log2(QP) of the key to the sparse secret, at 128 bits. docs/guide/security.md gives the source.
pub(super) fn max_sparse_log_qp(log_n: u32) -> Option<u32> {
    match log_n {
        15 => Some(111),
        16 | 17 => Some(121),
        _ => None,
    }
}

/// The chance that a sum of `terms` numbers, each uniform from -1/2 to 1/2, is larger in size than `bound`.
fn tail(terms: usize, bound: f64) -> f64 {
    // The distribution of a sum of n numbers from 0 to 1 is F_n(x) = (x F_(n-1)(x) + (n - x) F_(n-1)(x - 1)) / n.
    // Unlike the closed form, this never subtracts.
    let points: Vec<f64> = (0..=terms).map(|back| terms as f64 / 2.0 - bound - back as f64).collect();
    let mut below: Vec<f64> = points.iter().map(|&x| f64::from(x > 0.0)).collect();
    for n in (1..=terms).map(|n| n as f64) {
        below = below.windows(2).zip(&points).map(|(pair, x)| (x * pair[0] + (n - x) * pair[1]) / n).collect();
    }
    2.0 * below[0]
}

/// The chance that any of `period` coefficients has more than `range` whole turns.
pub(super) fn failure(range: usize, period: usize) -> f64 {
    let bound = range as f64 + 0.5 - MESSAGE_TURNS;
    // In the constant coefficient the two terms of each basis vector are always the same number.
    let constant = tail(SPARSE_WEIGHT, bound / 2.0);
    (constant + COINCIDENCE_MARGIN * period as f64 * tail(2 * SPARSE_WEIGHT, bound)).min(1.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tails_match_exact_fractions() {
        // Two terms make a triangle. Past the last knot only one term of the closed form is left: 2 x^n / n!.
        assert!((tail(2, 0.5) - 0.25).abs() < 1e-15);
        assert!((tail(3, 0.5) - 1.0 / 3.0).abs() < 1e-15);
        let factorial: f64 = (1..=32).map(f64::from).product();
        assert!((tail(32, 15.25) / (2.0 * 0.75f64.powi(32) / factorial) - 1.0).abs() < 1e-12);
        assert!((tail(64, 0.0) - 1.0).abs() < 1e-12);
        assert_eq!(tail(32, 16.0), 0.0);
    }

    #[test]
    fn chances_of_failure_match_the_closed_form() {
        // From the alternating sum for the Irwin-Hall distribution, in exact fractions.
        for (range, bits) in [(21, -39.62), (22, -44.15), (23, -49.20), (24, -54.88), (26, -68.92)] {
            assert!((failure(range, 1 << 17).log2() - bits).abs() < 0.01, "range {range}");
        }
        assert!((tail(2 * SPARSE_WEIGHT, 22.375).log2() + 86.0).abs() < 0.01);
    }
}
