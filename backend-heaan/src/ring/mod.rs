//! Polynomials modulo a list of primes. This layer knows nothing of keys, levels or scales.

pub(crate) mod buffer;
mod butterflies;
pub(crate) mod compact;
pub(crate) mod dot;
pub(crate) mod integers;
pub(crate) mod kernels;
pub(crate) mod modulus;
pub(crate) mod ntt;
pub(crate) mod pack;
pub(crate) mod parallel;
pub(crate) mod poly;
pub(crate) mod primes;
mod rows;
pub(crate) mod sample;
pub(crate) mod simd;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use buffer::Buffer;
pub(crate) use butterflies::MIN_LEN;
use compact::Compact;
use kernels::{Op, Rotation};
use modulus::Modulus;
use ntt::{Ntt, reverse_bits};
use poly::{Limb, Poly};
use primes::RingKind;
use simd::Isa;

/// An automorphism of the ring. On transformed values it is a permutation that takes aligned tiles to aligned tiles.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Automorphism {
    /// Slot `j` takes the value of slot `j + step`, where `step` is below the slot count.
    Rotate(usize),
    Conjugate,
}

/// The tables of a ring and its primes.
pub(crate) struct RnsRing {
    pub isa: Isa,
    pub kind: RingKind,
    pub n: usize,
    pub slots: usize,
    transforms: Vec<Arc<Ntt>>,
    /// `inverses[j][i]` is the inverse of prime `i` modulo prime `j`.
    inverses: Vec<Vec<u64>>,
    /// See [`ntt::twiddle_exponents`].
    exponents: Arc<[u32]>,
    /// The bit reversal of `0..slots / 4`.
    reversal: Arc<[u32]>,
    transformed_values: Arc<AtomicU64>,
}

impl RnsRing {
    pub fn new(isa: Isa, kind: RingKind, log_n: u32, primes: &[u64]) -> Self {
        let slots = kind.slots(log_n);
        let reversal = (0..slots / 4).map(|group| reverse_bits(group, slots.ilog2() - 2) as u32).collect();
        let exponents = ntt::twiddle_exponents(kind, log_n);
        let (transforms, inverses, transformed_values) = Default::default();
        Self { isa, kind, n: 1 << log_n, slots, transforms, inverses, exponents, reversal, transformed_values }
            .with_primes(primes)
    }

    /// A larger ring of the same kind, of which this one is a subring. It shares the count of transforms.
    pub fn enlarged(&self, log_n: u32, primes: &[u64]) -> Self {
        Self { transformed_values: self.transformed_values.clone(), ..Self::new(self.isa, self.kind, log_n, primes) }
    }

    /// The same ring modulo other primes. It shares the tables of those in common, and the count of transforms.
    pub fn with_primes(&self, primes: &[u64]) -> Self {
        let transform = |&q: &u64| match self.transforms.iter().find(|ntt| ntt.modulus.q == q) {
            Some(ntt) => ntt.clone(),
            None => Arc::new(Ntt::new(self.isa, self.kind, q, self.exponents.clone())),
        };
        let transforms: Vec<_> = primes.iter().map(transform).collect();
        let inverses = transforms.iter().map(|ntt| primes.iter().map(|&q| ntt.modulus.inverse(q)).collect()).collect();
        Self {
            transforms,
            inverses,
            exponents: self.exponents.clone(),
            reversal: self.reversal.clone(),
            transformed_values: self.transformed_values.clone(),
            ..*self
        }
    }

    pub fn modulus(&self, prime: usize) -> Modulus {
        self.transforms[prime].modulus
    }

    /// The inverse of one prime modulo another.
    pub fn inverse_of(&self, prime: usize, modulo: usize) -> u64 {
        self.inverses[modulo][prime]
    }

    /// See [`Ntt::forward`].
    pub fn forward(&self, prime: usize, source: Option<&[f64]>, values: &mut [f64], scale: u64) {
        self.transformed_values.fetch_add(values.len() as u64, Relaxed);
        self.transforms[prime].forward(source, values, scale);
    }

    /// See [`Ntt::inverse`].
    pub fn inverse(&self, prime: usize, source: Option<&[f64]>, values: &mut [f64], scale: u64) {
        self.transformed_values.fetch_add(values.len() as u64, Relaxed);
        self.transforms[prime].inverse(source, values, scale);
    }

    /// Transforms done so far. A short one counts by its length.
    pub fn transform_count(&self) -> u64 {
        self.transformed_values.load(Relaxed) / self.n as u64
    }

    /// `a = a op b`, on one limb.
    pub fn apply_limb(&self, op: Op, a: &mut Limb, b: &[f64]) {
        let m = self.modulus(a.prime);
        a.update(|old, new| kernels::pointwise(self.isa, m, op, old, b, new));
    }

    /// `a = a op b` for each pair, over the primes of `a`.
    pub fn apply<'a>(&self, op: Op, pairs: impl IntoIterator<Item = (&'a mut Poly, &'a Poly)>) {
        let mut limbs: Vec<_> = pairs.into_iter().flat_map(|(a, b)| a.limbs.iter_mut().map(move |a| (a, b))).collect();
        // An operand that is shared is then still in cache for its second use.
        limbs.sort_by_key(|(a, _)| a.prime);
        parallel::map(limbs, |(a, b)| self.apply_limb(op, a, b.limb(a.prime)));
    }

    /// `a = a op whole` for each polynomial, where `whole` is a finite whole number of any size.
    pub fn apply_scalar(&self, op: Op, polys: &mut [Poly], whole: f64) {
        parallel::map(polys.iter_mut().flat_map(|poly| &mut poly.limbs), |limb| {
            self.apply_limb(op, limb, &[self.modulus(limb.prime).residue(whole)]);
        });
    }

    /// The trace to the subring of half the dimension: each slot plus its replica, half the slots away.
    pub fn trace(&self, limb: &Limb) -> Limb {
        // In the transform's order those two are neighbours.
        let [mut sums, mut odd] = [(); 2].map(|()| Buffer::new(limb.len() / 2));
        for ((first, second), pair) in sums.iter_mut().zip(odd.iter_mut()).zip(limb.as_chunks().0) {
            [*first, *second] = *pair;
        }
        kernels::pointwise(self.isa, self.modulus(limb.prime), Op::Add, None, &odd, &mut sums);
        Limb::new(limb.prime, sums)
    }

    /// The same polynomial in fewer bytes.
    pub fn compact(&self, poly: &Poly) -> Poly<Compact> {
        Poly { limbs: parallel::map(&poly.limbs, |limb| self.compact_limb(limb)) }
    }

    pub fn compact_limb(&self, limb: &Limb) -> Limb<Compact> {
        Limb::new(limb.prime, Compact::new(self.isa, self.modulus(limb.prime), limb.stored(), self.n))
    }

    pub fn widen_limb(&self, limb: &Limb<Compact>) -> Limb {
        Limb::new(limb.prime, limb.stored().widen(self.isa))
    }

    /// Where the tile `start..start + len` of a permuted limb comes from, and how its values move if they do.
    /// `len` divides `start` and the slot count.
    pub fn source_tile(&self, map: Automorphism, start: usize, len: usize) -> (usize, Option<Rotation<'_>>) {
        let Automorphism::Rotate(step) = map else { return (start ^ self.slots, None) };
        let slot = self.reversal[(start & (self.slots - 1)) / 4] as usize + step;
        let source = (4 * self.reversal[slot & (self.slots / 4 - 1)] as usize) & !(len - 1);
        let rotation = Rotation { reversal: &self.reversal, shift: self.slots - step, first: source / 4 };
        ((start & self.slots) + source, Some(rotation))
    }

    pub fn permute(&self, map: Automorphism, limb: &Limb) -> Limb {
        let mut values = limb.scratch();
        for (half, out) in values.chunks_mut(self.slots).enumerate() {
            match self.source_tile(map, half * self.slots, self.slots) {
                (source, Some(rotation)) => kernels::rotate(self.isa, rotation, &limb[source..], out),
                (source, None) => out.copy_from_slice(&limb[source..][..self.slots]),
            }
        }
        Limb::new(limb.prime, values)
    }
}
