//! The step to which the decryptor rounds an output, so that little of the encryption's error shows.

use chet_backend_heaan::noise;
use chet_dialects::Port;
use chet_dialects::hisa::{Params, Place};

use crate::literal;

/// The step is within this share of the tolerance that is left for encryption.
const SHARE_OF_TOLERANCE: f64 = 1.0 / 16.0;
/// At least this much of the tolerance counts as left, whatever `approximation_error` a client file claims.
const LEAST_LEFT: f64 = 1.0 / 4.0;
/// No step is under this share of the error of one rescale, whatever `tolerance` a client file claims. A compiled
/// program allows for twelve times that error, so its own step is always larger.
const SHARE_OF_NOISE: f64 = 1.0 / 4.0;

/// A power of two, for an output whose ciphertexts lie at `places`. It is 0 only where nothing is encrypted.
pub(crate) fn rounding_step(port: &Port, params: Option<&Params>, places: impl Iterator<Item = Place>) -> f64 {
    let left = |tolerance: f64| (tolerance - port.approximation_error.unwrap_or(0.0)).max(tolerance * LEAST_LEFT);
    let by_tolerance = port.tolerance.map_or(0.0, left) * SHARE_OF_TOLERANCE;
    let noise = params.map(literal).map_or(0.0, |literal| noise::rounding(&literal, 1).total(literal.ring));
    let by_noise = places.map(|place| noise * SHARE_OF_NOISE / place.scale.factor());
    by_noise.fold(by_tolerance, f64::max).log2().floor().exp2()
}

/// Rounds each value to a multiple of `step`.
pub(crate) fn round_to(step: f64, tensor: &mut [f64]) {
    for value in tensor {
        let steps = (*value / step).round();
        if steps.is_finite() {
            // Adding zero takes the sign off a zero, which would be a bit of the error.
            *value = steps * step + 0.0;
        }
    }
}
