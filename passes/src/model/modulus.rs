//! The rings and moduli that are secure.

use std::ops::RangeInclusive;

use chet_backend_heaan::{RingKind, Security, nearest_prime};
use chet_runtime::{MODULUS_HEADROOM, OVERFLOW_FACTOR};

/// The ring dimensions that the security table covers.
pub(crate) const LOG_N: RangeInclusive<usize> = 11..=17;
/// The last modulus holds this many bits above the outputs' range, so that the decryptor can tell an overflow.
pub(crate) const HEADROOM_BITS: f64 =
    ((2.0 * OVERFLOW_FACTOR * MODULUS_HEADROOM) as u32).next_power_of_two().ilog2() as f64;
/// A result whose slots repeat sooner than this has too few coefficients for an overflow to be sure to show.
pub(crate) const LEAST_PERIOD: usize = 64;
/// The least that key switching adds to the modulus.
pub(crate) const SPECIAL_BITS: f64 = 40.0;
/// How far a prime may be from the size that was asked for, in bits.
pub(crate) const PRIME_TOLERANCE: f64 = 0.01;
/// Just under the backend's largest prime.
pub(crate) const MAX_PRIME_BITS: f64 = chet_backend_heaan::MAX_PRIME_BITS as f64 - PRIME_TOLERANCE;
/// More primes than any secure modulus has.
pub(crate) const MAX_PRIMES: usize = 200;
/// Primes that suit a ring are too sparse until they have this many bits more than its dimension.
const SPARSE_PRIME_BITS: f64 = 8.0;

/// The largest log2(QP) at a dimension.
pub(crate) fn modulus_limit(security: usize, log_n: usize) -> f64 {
    Security::from_bits(security as u32).and_then(|security| security.max_log_qp(log_n as u32)).unwrap_or(0).into()
}

/// The largest log2(QP) at any dimension.
pub(crate) fn largest_modulus(security: usize) -> f64 {
    modulus_limit(security, *LOG_N.end())
}

/// The size of the smallest primes that a ring has enough of.
pub(crate) fn least_prime_bits(log_n: usize) -> f64 {
    log_n as f64 + SPARSE_PRIME_BITS
}

/// The prime nearest a size that suits a secure ring, and is not in use.
pub(crate) fn prime_near(log_n: usize, bits: f64, used: &[u64]) -> u64 {
    nearest_prime(RingKind::Real, log_n as u32, bits, used)
        .expect("a secure ring has primes to spare, up to the largest size")
}
