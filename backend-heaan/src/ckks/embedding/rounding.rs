//! The exact error of encoding a vector, without a ring.

use super::{Complex, Embedding, root, round};
use crate::ring::MIN_LEN;
use crate::ring::buffer::Buffer;
use crate::ring::simd::Isa;

/// Finds the error that encoding leaves in each slot of a public vector.
///
/// That error is fixed by the values and the scale. For a sparse or regular vector it gathers in a few slots, where it
/// is many times what [`encoding`](crate::noise::encoding) predicts. Real values have the same error in both rings.
pub struct EncodingErrors(Embedding);

impl std::fmt::Debug for EncodingErrors {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("EncodingErrors").finish_non_exhaustive()
    }
}

impl EncodingErrors {
    /// For vectors of up to `slots` values.
    pub fn new(slots: usize) -> Self {
        Self(Embedding::new(Isa::selected(), slots.next_power_of_two().max(MIN_LEN)))
    }

    /// What decoding gives for `period` at `scale`, less `period`, times `scale`.
    ///
    /// # Panics
    /// If the length of `period` is no power of two, or is past the slots.
    pub fn of(&self, period: &[f64], scale: f64) -> Vec<f64> {
        let n = period.len().max(MIN_LEN);
        assert!(period.len().is_power_of_two() && n <= self.0.order.len());
        let exact = self.0.real_coefficients(period, n, scale);
        let mut errors = Buffer::new(n);
        errors.copy_from_slice(&exact);
        round(self.0.isa, &mut errors);
        errors.iter_mut().zip(exact.iter()).for_each(|(rounded, exact)| *rounded -= exact);
        self.0.real_slots(&errors, period.len())
    }
}

impl Embedding {
    /// The first `count` slots of the real-ring coefficients `a`: the inverse of [`Self::real_coefficients`].
    fn real_slots(&self, a: &[f64], count: usize) -> Vec<f64> {
        let n = a.len();
        let (half, stride) = (n / 2, self.order.len() / n);
        // The conjugate of the slots' Fourier transform.
        let spectrum = |k: usize| {
            Complex { re: a[k], im: if k == 0 { 0.0 } else { a[n - k] } }.times(root(&self.cosines, k * stride))
        };
        // Even slots go to the real parts of a transform of half the length, and odd ones to its imaginary parts.
        let packed = self.fourier(half, false, |k| {
            let mirror = spectrum(half - k);
            let (even, odd) = spectrum(k).sum_and_difference(Complex { re: mirror.re, im: -mirror.im });
            let odd = odd.times(Complex { re: self.twiddles[0][half + k], im: self.twiddles[1][half + k] });
            Complex { re: even.re + odd.im, im: even.im - odd.re }
        });
        let slot = |&t: &u32| {
            let pair = packed((t as usize & (n - 1)) / 2);
            [pair.re, -pair.im][t as usize & 1]
        };
        self.order[..count].iter().map(slot).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Context, Parameters, ParametersLiteral, RingKind};

    #[test]
    fn the_errors_are_those_of_a_real_encoding() {
        let (errors, scale) = (EncodingErrors::new(1024), 1234.5);
        for ring in [RingKind::Real, RingKind::Complex] {
            let literal = ParametersLiteral::from_sizes(ring, 11, &[40.0], &[]).unwrap();
            let context = Context::new(Parameters::new(literal).unwrap());
            for period in [1, 2, 16, 32, 64, 1024] {
                let dense: Vec<f64> = (0..period).map(|at| f64::from(at + 1).sin()).collect();
                let single = (0..period).map(|at| if at == period / 3 { 0.7 } else { 0.0 }).collect();
                for values in [dense, single] {
                    let decoded = context.decode(&context.encode(&values, scale, 0).unwrap()).unwrap();
                    for (at, error) in errors.of(&values, scale).into_iter().enumerate() {
                        let real = (decoded[at] - values[at]) * scale;
                        assert!((error - real).abs() < 1e-6, "{ring:?}, slot {at} of {period}: {error}, not {real}");
                    }
                }
            }
        }
    }
}
