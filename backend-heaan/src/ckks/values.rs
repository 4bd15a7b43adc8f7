//! Plaintexts and ciphertexts. Clones are cheap: they share limbs until one is written.

use std::fmt;

use crate::CiphertextForm;
use crate::ring::poly::{Poly, Stored};
use crate::ring::sample::Seed;
use crate::rlwe::Fingerprint;

/// Encoded slots.
#[derive(Clone)]
pub struct Plaintext {
    pub(crate) fingerprint: Fingerprint,
    /// Shorter than the ring if the slots are periodic. Special limbs, if any, hold plain residues.
    pub(crate) poly: Stored,
    pub(crate) level: usize,
    pub(crate) scale: f64,
}

impl Plaintext {
    /// The highest level at which it can be used.
    pub fn level(&self) -> usize {
        self.level
    }

    /// The factor between its integers and its values.
    pub fn scale(&self) -> f64 {
        self.scale
    }

    /// The memory that it takes: eight bytes for each prime and each coefficient of a period, of at least 32.
    /// [`Context::compact`](crate::Context::compact) makes it less.
    pub fn memory_bytes(&self) -> usize {
        self.poly.bytes(self.poly.limb_count())
    }
}

/// Encrypted slots.
#[derive(Clone)]
pub struct Ciphertext {
    pub(crate) fingerprint: Fingerprint,
    pub(crate) parts: Vec<Poly>,
    pub(crate) scale: f64,
    /// What `parts[1]` expands from, for as long as it does.
    pub(crate) seed: Option<Seed>,
}

impl Ciphertext {
    /// One less than its number of primes.
    pub fn level(&self) -> usize {
        self.parts[0].limbs.len() - 1
    }

    /// 1, or 2 between a multiplication and its relinearization.
    pub fn degree(&self) -> usize {
        self.parts.len() - 1
    }

    /// The factor between its integers and its values.
    pub fn scale(&self) -> f64 {
        self.scale
    }

    /// Reads the same integers at another scale, which multiplies every slot by `old / new` for free.
    pub fn set_scale(&mut self, scale: f64) -> crate::Result<()> {
        super::check_scale(scale).map(|scale| self.scale = scale)
    }

    /// The form in which it would be stored. It is seeded from secret-key encryption until any arithmetic.
    pub fn form(&self) -> CiphertextForm {
        CiphertextForm { level: self.level(), degree: self.degree(), seeded: self.seed.is_some() }
    }

    /// Makes the stored form the full one, for a reader that does not expect a seed.
    pub fn forget_seed(&mut self) {
        self.seed = None;
    }

    /// The parts, to be changed.
    pub(crate) fn parts_mut(&mut self) -> &mut Vec<Poly> {
        self.seed = None;
        &mut self.parts
    }
}

impl fmt::Debug for Plaintext {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Plaintext").field("level", &self.level).field("scale", &self.scale).finish_non_exhaustive()
    }
}

impl fmt::Debug for Ciphertext {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Ciphertext").field("form", &self.form()).field("scale", &self.scale).finish_non_exhaustive()
    }
}
