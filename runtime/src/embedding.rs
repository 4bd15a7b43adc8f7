//! Between real slots and the polynomial coefficients that stand for them, which is where a modulus wraps.
//!
//! In either ring, `n` real slots are `s[j] = a[0] + 2 Σ a[k] cos(2π k 5^j / 4n)` for `k` from 1 to below `n`.

use std::f64::consts::PI;

type Complex = (f64, f64);

fn unit(angle: f64) -> Complex {
    (angle.cos(), angle.sin())
}

fn times(a: Complex, b: Complex) -> Complex {
    (a.0 * b.0 - a.1 * b.1, a.0 * b.1 + a.1 * b.0)
}

/// `x[k] = Σ x[t] exp(2πi k t / n)`, by Stockham's passes.
fn fourier(mut x: Vec<Complex>) -> Vec<Complex> {
    let (n, mut next) = (x.len(), x.clone());
    for stride in (0..n.ilog2()).map(|pass| 1 << pass) {
        for start in (0..n / 2).step_by(stride) {
            let twiddle = unit(2.0 * PI * start as f64 / n as f64);
            for at in start..start + stride {
                let (a, b) = (x[at], x[at + n / 2]);
                next[start + at] = (a.0 + b.0, a.1 + b.1);
                next[start + at + stride] = times((a.0 - b.0, a.1 - b.1), twiddle);
            }
        }
        std::mem::swap(&mut x, &mut next);
    }
    x
}

/// For each slot `j`, the `t` with `5^j = 4t + 1` modulo `4n`.
fn order(n: usize) -> impl Iterator<Item = usize> {
    std::iter::successors(Some(1), move |power| Some(power * 5 % (4 * n))).take(n).map(|power| power / 4)
}

fn twist(k: usize, n: usize) -> Complex {
    unit(PI * k as f64 / (2 * n) as f64)
}

pub(crate) fn coefficients(slots: &[f64]) -> Vec<f64> {
    let (n, mut sorted) = (slots.len(), vec![(0.0, 0.0); slots.len()]);
    order(n).zip(slots).for_each(|(t, slot)| sorted[t].0 = slot / n as f64);
    fourier(sorted).into_iter().enumerate().map(|(k, sum)| times(sum, twist(k, n)).0).collect()
}

pub(crate) fn slots(coefficients: &[f64]) -> Vec<f64> {
    let n = coefficients.len();
    let term = |(k, a): (usize, &f64)| times((if k == 0 { *a } else { 2.0 * a }, 0.0), twist(k, n));
    let sums = fourier(coefficients.iter().enumerate().map(term).collect());
    order(n).map(|t| sums[t].0).collect()
}

/// Whether every coefficient lies within `bound`. None is larger than the mean size of a slot, which mostly settles it.
pub(crate) fn fits(slots: &[f64], bound: f64) -> bool {
    let mean = slots.iter().map(|slot| slot.abs()).sum::<f64>() / slots.len() as f64;
    mean < bound || coefficients(slots).iter().all(|coefficient| coefficient.abs() < bound)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_transforms_follow_the_definition() {
        for n in [1, 2, 4, 32] {
            let a: Vec<f64> = (0..n).map(|k| (k * k % 7) as f64 - 2.5).collect();
            let mut power = 1;
            for slot in slots(&a) {
                let term = |k: usize| 2.0 * a[k] * (2.0 * PI * (k * power) as f64 / (4 * n) as f64).cos();
                assert!((slot - a[0] - (1..n).map(term).sum::<f64>()).abs() < 1e-9);
                power = power * 5 % (4 * n);
            }
            assert!(coefficients(&slots(&a)).iter().zip(&a).all(|(x, y)| (x - y).abs() < 1e-9));
        }
    }
}
