//! The error that each step adds to a slot, predicted from the literal parameters alone.
//!
//! Every figure is the standard deviation of the error in the real part of one slot, before division by the scale.

pub use crate::ckks::EncodingErrors;
use crate::rlwe::params::log2_product;
use crate::{ParametersLiteral, RingKind};

/// The variance of an error coefficient: a centred binomial over 42 bits.
const ERROR_VARIANCE: f64 = 10.5;
const TERNARY_VARIANCE: f64 = 2.0 / 3.0;
const ROUNDING_VARIANCE: f64 = 1.0 / 12.0;

/// An error `direct * g0 + times_secret * z * g1 + times_secret_squared * z^2 * g2`.
///
/// The `g` are fresh standard normals. `z` is the secret's value in that slot, scaled to unit variance: it is normal
/// across slots but fixed for a key, so some slots are always noisier than others. In the complex ring `z` is the
/// modulus of a complex normal.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Noise {
    /// The part that does not depend on the secret.
    pub direct: f64,
    /// The part that is multiplied by `z`.
    pub times_secret: f64,
    /// The part that is multiplied by `z^2`. Only a rescale at degree 2 has one.
    pub times_secret_squared: f64,
}

impl Noise {
    /// The deviation over all slots.
    pub fn total(&self, ring: RingKind) -> f64 {
        let fourth_moment: f64 = if ring == RingKind::Real { 3.0 } else { 2.0 };
        self.direct.hypot(self.times_secret).hypot(self.times_secret_squared * fourth_moment.sqrt())
    }
}

/// The mean squared modulus of a slot, for independent coefficients of the given variance.
fn slot_variance(params: &ParametersLiteral, coefficient_variance: f64) -> f64 {
    2.0 * params.slots() as f64 * coefficient_variance
}

/// From mean squared moduli to deviations of the real part.
fn from_variances(params: &ParametersLiteral, variances: [f64; 3]) -> Noise {
    let share = if params.ring == RingKind::Real { 1.0 } else { 0.5 };
    let [direct, times_secret, times_secret_squared] = variances.map(|variance| (variance * share).sqrt());
    Noise { direct, times_secret, times_secret_squared }
}

/// Encoding real values that repeat every `period` slots, in either ring. The error repeats with them.
///
/// This is the mean over all slots. [`EncodingErrors`] gives the error of each, which can be far larger.
pub fn encoding(period: usize) -> Noise {
    Noise { direct: ((2.0 * period.max(1) as f64 - 1.0) * ROUNDING_VARIANCE).sqrt(), ..Noise::default() }
}

/// Encryption under the secret key, not counting the encoding.
pub fn secret_encryption(params: &ParametersLiteral) -> Noise {
    from_variances(params, [slot_variance(params, ERROR_VARIANCE), 0.0, 0.0])
}

/// Encryption under the public key, with its division by P, not counting the encoding.
pub fn public_encryption(params: &ParametersLiteral) -> Noise {
    let error = slot_variance(params, ERROR_VARIANCE) * (-2.0 * log2_product(&params.special_primes)).exp2();
    let rounding = if params.special_primes.is_empty() { 0.0 } else { slot_variance(params, ROUNDING_VARIANCE) };
    let ternary = slot_variance(params, TERNARY_VARIANCE);
    from_variances(params, [error * (1.0 + ternary) + rounding, (error + rounding) * ternary, 0.0])
}

/// One division of a ciphertext of degree 1 or 2: a rescale by any number of primes, a division by P, or both at once.
pub fn rounding(params: &ParametersLiteral, degree: usize) -> Noise {
    let (direct, secret) = (slot_variance(params, ROUNDING_VARIANCE), slot_variance(params, TERNARY_VARIANCE));
    from_variances(params, [direct, direct * secret, if degree > 1 { direct * secret * secret } else { 0.0 }])
}

/// The digits times the key's errors, over P, for one key switch at `level`. The division adds a [`rounding`].
pub fn key_switch(params: &ParametersLiteral, level: usize) -> Noise {
    let log_p = log2_product(&params.special_primes);
    let ratios = params.digit_ranges(level).into_iter().map(|digit| log2_product(&params.data_primes[digit]) - log_p);
    let digits = slot_variance(params, ratios.map(|bits| (2.0 * bits).exp2() / 12.0).sum());
    from_variances(params, [digits * slot_variance(params, ERROR_VARIANCE), 0.0, 0.0])
}
