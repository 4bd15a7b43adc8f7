//! Ring-LWE: parameters, keys, encryption and key switching. This layer knows levels, but not slots' values or scales.
//!
//! An *extended* polynomial `x` modulo `QP` is held as `x / P` modulo each data prime and `x` modulo each special
//! prime. So `P c`, for an ordinary polynomial `c`, is just `c` with no special limbs: the two kinds add freely.

mod encrypt;
mod key_kind;
pub(crate) mod keys;
pub(crate) mod params;
mod size;
pub(crate) mod store;
pub(crate) mod switch;

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

pub use key_kind::KeyKind;
pub use keys::{EvaluationKeys, PublicKey, SecretKey, SwitchingKey};
pub use params::{Parameters, ParametersLiteral, Security};
pub use size::CiphertextForm;

use crate::ring::RnsRing;
use crate::ring::integers::Integers;
use crate::ring::kernels::Op;
use crate::ring::parallel;
use crate::ring::poly::{Limb, Poly};
use crate::ring::simd::Isa;
use crate::{Error, Result};

/// Ties an object in memory to the ring and primes that it was made under. It is never stored.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Fingerprint(u64);

/// Parameters with their tables.
pub(crate) struct Scheme {
    pub params: Parameters,
    pub ring: RnsRing,
    pub fingerprint: Fingerprint,
    /// `P` and its inverse, modulo each data prime.
    special_product: Vec<[u64; 2]>,
    streamed_bytes: Arc<AtomicU64>,
}

impl Scheme {
    pub fn new(isa: Isa, params: Parameters) -> Self {
        let ring = RnsRing::new(isa, params.ring, params.log_n, &params.primes());
        Self::over(ring, params, Arc::default())
    }

    /// Other primes and digits, in the same ring or a larger one. It shares what tables it can, and the counts of work.
    pub fn sibling(&self, params: Parameters) -> Self {
        let ring = match params.log_n == self.params.log_n {
            true => self.ring.with_primes(&params.primes()),
            false => self.ring.enlarged(params.log_n, &params.primes()),
        };
        Self::over(ring, params, self.streamed_bytes.clone())
    }

    fn over(ring: RnsRing, params: Parameters, streamed_bytes: Arc<AtomicU64>) -> Self {
        let special_product = (0..params.data_primes.len()).map(|prime| {
            let m = ring.modulus(prime);
            let product = params.special_primes.iter().fold(1, |product, &p| m.mul(product, p));
            [product, m.inverse(product)]
        });
        let special_product = special_product.collect();
        let mut hasher = DefaultHasher::new();
        (params.ring, params.log_n, &params.data_primes, &params.special_primes, &params.digits).hash(&mut hasher);
        let fingerprint = Fingerprint(hasher.finish());
        Self { params, ring, fingerprint, special_product, streamed_bytes }
    }

    pub fn check_owns(&self, what: &'static str, fingerprint: Fingerprint) -> Result<()> {
        if fingerprint == self.fingerprint { Ok(()) } else { Err(Error::ForeignParameters(what)) }
    }

    pub fn check_level(&self, level: usize) -> Result<()> {
        check_reaches("chain of primes", self.params.max_level(), level)
    }

    /// The primes of a polynomial at `level`.
    pub fn primes(&self, level: usize, extended: bool) -> Vec<usize> {
        let (data, special) = (self.params.data_primes.len(), self.params.special_primes.len());
        (0..=level).chain(data..data + if extended { special } else { 0 }).collect()
    }

    pub fn is_special(&self, prime: usize) -> bool {
        prime >= self.params.data_primes.len()
    }

    /// What takes an integer to its residue in an extended polynomial.
    fn extended_scale(&self, prime: usize) -> u64 {
        self.special_product.get(prime).map_or(1, |&[_, inverse]| inverse)
    }

    pub fn count_streamed(&self, bytes: usize) {
        self.streamed_bytes.fetch_add(bytes as u64, Relaxed);
    }

    pub fn streamed_bytes(&self) -> u64 {
        self.streamed_bytes.load(Relaxed)
    }

    /// The transform of `integers` modulo each of `primes`.
    pub fn transform(&self, integers: &Integers, primes: Vec<usize>) -> Poly {
        Poly { limbs: parallel::map(primes, |prime| Limb::new(prime, integers.transform(&self.ring, prime, 1))) }
    }

    /// Divides by every prime of `poly` above `level`, special primes included, and rounds once to the nearest.
    pub fn divide(&self, poly: &mut Poly, level: usize) {
        let removed = poly.limbs.split_off(level + 1);
        let Some(last) = removed.last() else { return };
        let extended = self.is_special(last.prime);
        let p = |prime: usize| self.special_product.get(prime).filter(|_| extended).copied().unwrap_or([1, 1]);
        let remainder = Integers::from_limbs(&self.ring, &removed, |prime| p(prime)[0]);
        let divisors: Vec<_> = removed.into_iter().map(|limb| limb.prime).filter(|&i| !self.is_special(i)).collect();
        parallel::map(poly.limbs.chunks_mut(remainder.batch()), |limbs| {
            let targets = limbs.iter().map(|limb| (limb.prime, p(limb.prime)[1])).collect();
            for (limb, remainder) in limbs.iter_mut().zip(remainder.transforms(&self.ring, targets)) {
                let m = self.ring.modulus(limb.prime);
                let inverse =
                    divisors.iter().fold(1, |product, &i| m.mul(product, self.ring.inverse_of(i, limb.prime)));
                let op = if inverse == 1 { Op::Sub } else { Op::SubMul(m.centre(inverse)) };
                self.ring.apply_limb(op, limb, &remainder);
            }
        });
    }

    /// From `x` modulo some primes above `level`, whose product is `R`, to the nearest to `x Q / R` modulo `Q`, the
    /// product of the primes up to `level`.
    pub fn switch_modulus(&self, poly: &Poly, level: usize) -> Poly {
        let (ring, primes) = (&self.ring, self.primes(level, false));
        let modulus =
            |prime: usize| primes.iter().fold(1, |product, &i| ring.modulus(prime).mul(product, ring.modulus(i).q));
        // That is (x Q - the remainder of x Q by R) / R, whose first term vanishes.
        let remainder = Integers::from_limbs(ring, &poly.limbs, modulus);
        let factor = |prime: usize| {
            let m = ring.modulus(prime);
            poly.limbs.iter().fold(m.q - 1, |product, limb| m.mul(product, ring.inverse_of(limb.prime, prime)))
        };
        let batches = parallel::map(primes.chunks(remainder.batch()), |primes| {
            let values = remainder.transforms(ring, primes.iter().map(|&prime| (prime, factor(prime))).collect());
            primes.iter().zip(values).map(|(&prime, values)| Limb::new(prime, values)).collect::<Vec<_>>()
        });
        Poly { limbs: batches.concat() }
    }

    /// [`Self::divide`] on each part of a ciphertext.
    pub fn divide_all(&self, parts: &mut [Poly], level: usize) {
        parallel::map(parts, |part| self.divide(part, level));
    }

    /// Adds two ciphertexts at one level, either of which may be extended, or empty.
    pub fn accumulate(&self, sum: &mut [Poly; 2], mut term: [Poly; 2]) {
        if sum[0].limbs.len() < term[0].limbs.len() {
            std::mem::swap(sum, &mut term);
        }
        let pairs = sum.iter_mut().zip(&term).flat_map(|(sum, term)| sum.limbs.iter_mut().zip(&term.limbs));
        parallel::map(pairs, |(sum, term)| self.ring.apply_limb(Op::Add, sum, term));
    }
}

pub(crate) fn check_reaches(what: &'static str, available: usize, wanted: usize) -> Result<()> {
    if wanted <= available { Ok(()) } else { Err(Error::LevelTooHigh { what, wanted, available }) }
}
