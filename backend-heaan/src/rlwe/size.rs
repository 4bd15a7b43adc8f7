//! The exact stored size of each object, from the literal parameters alone.

use super::ParametersLiteral;
use crate::ring::primes::MAX_LOG_N;
use crate::ring::simd::Isa;
use crate::ring::{MIN_LEN, compact};

/// The bytes of a seed that stands for a uniformly random polynomial.
pub(crate) const SEED_BYTES: usize = 32;

/// What a reader must know of a stored ciphertext, since the bytes do not say.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct CiphertextForm {
    /// The level.
    pub level: usize,
    /// 1, or 2 before relinearization.
    pub degree: usize,
    /// Whether a seed stands for the random half, as it does straight after secret-key encryption.
    pub seeded: bool,
}

impl CiphertextForm {
    /// The form with these fields.
    pub fn new(level: usize, degree: usize, seeded: bool) -> Self {
        Self { level, degree, seeded }
    }
}

impl ParametersLiteral {
    /// The stored size of a secret key.
    pub fn secret_key_bytes(&self) -> u64 {
        self.packed_bytes(2)
    }

    /// The stored size of a public key for levels up to `level`.
    pub fn public_key_bytes(&self, level: usize) -> u64 {
        self.rows_bytes(1, level)
    }

    /// The stored size of a switching key for levels up to `level`.
    pub fn switching_key_bytes(&self, level: usize) -> u64 {
        self.rows_bytes(self.digit_ranges(level).len(), level)
    }

    /// The memory that a switching key for levels up to `level` takes.
    pub fn switching_key_memory_bytes(&self, level: usize) -> u64 {
        self.rows_memory_bytes(self.digit_ranges(level).len(), level)
    }

    pub(crate) fn rows_bytes(&self, rows: usize, level: usize) -> u64 {
        self.poly_bytes(level, true).saturating_mul(rows as u64).saturating_add(SEED_BYTES as u64)
    }

    pub(crate) fn rows_memory_bytes(&self, rows: usize, level: usize) -> u64 {
        let n = 1usize << self.log_n.min(MAX_LOG_N);
        let widths: usize = self.primes_at(level, true).map(|&q| compact::width(Isa::selected(), q, n, n)).sum();
        self.packed_bytes(2 * (rows * widths) as u64)
    }

    /// The memory that a plaintext of this period takes after [`Context::compact`](crate::Context::compact).
    pub fn plaintext_memory_bytes(&self, period: usize, level: usize, extended: bool) -> u64 {
        let n = 1usize << self.log_n.min(MAX_LOG_N);
        let len = period.saturating_mul(n / self.slots().clamp(1, n)).clamp(MIN_LEN.min(n), n);
        let width = |&q: &u64| {
            if compact::is_worthwhile(len, n) {
                compact::width(Isa::selected(), q, len, n)
            } else {
                8 * size_of::<f64>()
            }
        };
        (len * self.primes_at(level, extended).map(width).sum::<usize>() / 8) as u64
    }

    /// The stored size of a ciphertext.
    pub fn ciphertext_bytes(&self, form: CiphertextForm) -> u64 {
        let poly = self.poly_bytes(form.level, false);
        if form.seeded { SEED_BYTES as u64 + poly } else { poly.saturating_mul((form.degree as u64).saturating_add(1)) }
    }

    fn primes_at(&self, level: usize, extended: bool) -> impl Iterator<Item = &u64> {
        let special = if extended { &self.special_primes[..] } else { &[] };
        self.data_primes.iter().take(level.saturating_add(1)).chain(special)
    }

    fn poly_bytes(&self, level: usize, extended: bool) -> u64 {
        self.packed_bytes(self.primes_at(level, extended).map(|q| u64::from(u64::BITS - q.leading_zeros())).sum())
    }

    fn packed_bytes(&self, bits_per_coefficient: u64) -> u64 {
        bits_per_coefficient.saturating_mul(2u64.saturating_pow(self.log_n)) / 8
    }
}
