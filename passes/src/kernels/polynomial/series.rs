//! A polynomial in the basis and variable that it is best evaluated in.

use chet_dialects::Range;
use chet_dialects::tensor::TensorOp;

/// Monomials give way to Chebyshev's basis when their terms add up to this many times as much.
const CANCELLATION: f64 = 16.0;
/// A monomial counts as negligible only if it still is at this many times the calibrated range.
const OVERSHOOT: f64 = 4.0;
/// Below this degree, monomials lose few bits to cancellation on any domain that holds zero.
const LEAST_CONVERTED_DEGREE: usize = 5;
/// The highest power of the operand's size may have this many bits, and still be a double.
const MAX_POWER_BITS: f64 = 900.0;
/// A term is tiny beside the largest under this share of it...
const TINY: f64 = 1e-7;
/// ...and under this share it is lost in the rounding of doubles.
const LOST: f64 = 1e-16;

/// The sum of `coefficients[k]` times tᵏ or Tₖ(t), where t is `stretch * x + shift` and usually lies within ±1.
pub(super) struct Series {
    pub chebyshev: bool,
    pub coefficients: Vec<f64>,
    pub stretch: f64,
    pub shift: f64,
}

impl Series {
    /// The series of a `poly` or `chebyshev` op whose operand has this range.
    pub fn of(op: &TensorOp, range: Option<Range>) -> Option<Self> {
        let monomials = match op {
            TensorOp::Chebyshev { coefficients, domain } => return Some(Self::over(*domain, coefficients.clone())),
            TensorOp::Poly { coefficients } => &coefficients[..=op.degree()],
            _ => return None,
        };
        // A power of two scales exactly.
        let size = range.map(|range| range.magnitude().log2().round());
        let size = size.filter(|bits| bits.abs() * monomials.len() as f64 <= MAX_POWER_BITS).map_or(1.0, f64::exp2);
        let coefficients = (0..).zip(monomials).map(|(power, c)| c * size.powi(power)).collect();
        let plain = Self { chebyshev: false, coefficients, stretch: 1.0 / size, shift: 0.0 };
        let Some(domain) =
            range.filter(|range| monomials.len() > LEAST_CONVERTED_DEGREE && (range.high - range.low).is_normal())
        else {
            return Some(plain);
        };
        let converted = Self::over(domain, to_chebyshev(monomials, domain));
        let terms = monomials.iter().rev().fold(0.0, |sum, c| sum * domain.magnitude() + c.abs());
        let cancels = terms > CANCELLATION * converted.coefficients.iter().map(|c| c.abs()).sum::<f64>();
        Some(if cancels { converted } else { plain })
    }

    fn over(domain: Range, coefficients: Vec<f64>) -> Self {
        let width = domain.high - domain.low;
        Self { chebyshev: true, coefficients, stretch: 2.0 / width, shift: -(domain.low + domain.high) / width }
    }

    /// Drops terms that are under `error`, and tiny beside the others. Their coefficients would only swell the scale.
    pub fn drop_negligible(&mut self, error: Option<f64>) {
        let largest = self.coefficients[1..].iter().fold(0.0, |most: f64, c| most.max(c.abs()));
        let limit = (TINY * largest).min(error.unwrap_or(0.0)).max(LOST * largest) / self.coefficients.len() as f64;
        let growth = if self.chebyshev { 1.0 } else { OVERSHOOT };
        for (power, c) in (0..).zip(&mut self.coefficients).skip(1) {
            if c.abs() < limit / growth.powi(power) {
                *c = 0.0;
            }
        }
    }
}

/// Horner's rule, on series: x is `middle + half t`, and 2 t Tₖ is Tₖ₊₁ + Tₖ₋₁.
fn to_chebyshev(monomials: &[f64], domain: Range) -> Vec<f64> {
    let (middle, half) = ((domain.low + domain.high) / 2.0, (domain.high - domain.low) / 2.0);
    monomials.iter().rev().fold(Vec::new(), |sum: Vec<f64>, &constant| {
        let mut next = vec![0.0; sum.len() + 1];
        next[0] = constant;
        for (k, c) in sum.iter().enumerate() {
            next[k] += middle * c;
            next[k + 1] += half / 2.0 * c;
            next[k.abs_diff(1)] += half / 2.0 * c;
        }
        next
    })
}
