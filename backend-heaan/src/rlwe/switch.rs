//! Hybrid key switching, one prime at a time, so that raised digits are used while they are in cache.

use std::ops::Range;

use super::{KeyKind, Scheme, SwitchingKey};
use crate::ring::buffer::Buffer;
use crate::ring::integers::Integers;
use crate::ring::kernels::{self, Product, Start};
use crate::ring::poly::{Limb, Poly};
use crate::ring::{Automorphism, parallel};

/// Values of a limb that are switched at a time. A rotation scatters them over a tile that stays in cache.
const TILE: usize = 4096;

/// A polynomial cut into centred digits. Any number of keys can share it.
pub(crate) enum Decomposition<'a> {
    /// Each digit's primes and coefficients. It is raised to another prime whenever that is needed.
    Coefficients { poly: &'a Poly, digits: Vec<(Range<usize>, Integers)> },
    /// Each digit modulo all primes, for more uses than one.
    Raised(Vec<Poly>),
}

/// One key switch: the key's automorphism, if any, of `addends + digits * key`.
#[derive(Clone, Copy)]
pub(crate) struct Switch<'a> {
    pub key: &'a SwitchingKey,
    /// Ordinary or extended.
    pub addends: [Option<&'a Poly>; 2],
}

/// A [`Switch`] modulo one prime.
pub(crate) struct LimbSwitch<'a> {
    prime: usize,
    map: Option<Automorphism>,
    addends: [Option<&'a Limb>; 2],
    products: Vec<Product<'a>>,
}

impl Scheme {
    pub fn decompose<'a>(&self, poly: &'a Poly) -> Decomposition<'a> {
        let digits = parallel::map(self.params.digit_ranges(poly.limbs.len() - 1), |primes| {
            (primes.clone(), Integers::from_limbs(&self.ring, &poly.limbs[primes], |_| 1))
        });
        Decomposition::Coefficients { poly, digits }
    }

    /// Every digit modulo `prime`.
    pub fn raise(&self, decomposition: &Decomposition, prime: usize) -> Vec<Limb> {
        match decomposition {
            Decomposition::Raised(digits) => digits.iter().map(|digit| digit.limb(prime).clone()).collect(),
            Decomposition::Coefficients { poly, digits } => parallel::map(digits, |(primes, digit)| {
                if primes.contains(&prime) {
                    poly.limb(prime).clone()
                } else {
                    Limb::new(prime, digit.transform(&self.ring, prime, 1))
                }
            }),
        }
    }

    /// The digits of `poly`, raised to all primes now.
    pub fn raise_all(&self, poly: &Poly) -> Decomposition<'static> {
        let decomposition = self.decompose(poly);
        let by_prime =
            parallel::map(self.primes(poly.limbs.len() - 1, true), |prime| self.raise(&decomposition, prime));
        let digit = |digit: usize| Poly { limbs: by_prime.iter().map(|limbs| limbs[digit].clone()).collect() };
        Decomposition::Raised((0..by_prime[0].len()).map(digit).collect())
    }

    /// Prepares `switch` for digits that were raised to one prime.
    pub fn limb_switch<'a>(&self, switch: Switch<'a>, raised: &'a [Limb]) -> LimbSwitch<'a> {
        let prime = raised[0].prime;
        let map = match switch.key.kind {
            KeyKind::Relinearize => None,
            KeyKind::Rotate(step) => Some(Automorphism::Rotate(step as usize)),
            KeyKind::Conjugate => Some(Automorphism::Conjugate),
        };
        let product = |(digit, [b, a]): (&'a Limb, &'a [Poly; 2])| Product {
            factor: digit,
            pair: [b.limb(prime), a.limb(prime)],
        };
        let products = raised.iter().zip(&switch.key.rows.rows).map(product).collect();
        self.count_streamed(2 * raised.len() * self.ring.n * size_of::<f64>());
        LimbSwitch { prime, map, addends: switch.addends.map(|poly| poly?.get(prime)), products }
    }

    /// Computes the tile at `start` of both parts. `scratch` is twice as long as a tile.
    pub fn switch_tile(&self, switch: &LimbSwitch, start: usize, scratch: &mut [f64], out: [&mut [f64]; 2]) {
        let (ring, len) = (&self.ring, out[0].len());
        let (source, rotation) = switch.map.map_or((start, None), |map| ring.source_tile(map, start, len));
        let tile = |values| <[f64]>::split_at(values, source).1.split_at(len).0;
        let terms = switch.products.iter().map(|term| Product { factor: tile(term.factor), pair: term.pair.map(tile) });
        let terms: Vec<_> = terms.collect();
        let addends = switch.addends.map(|limb| limb.map_or(Start::Zero, |limb| Start::From(tile(limb))));
        let rotated = rotation.map(|rotation| (rotation, scratch));
        kernels::dot(ring.isa, ring.modulus(switch.prime), addends, &terms, rotated, out);
    }

    /// Each switch of `poly`, as an extended ciphertext.
    pub fn switch_all(&self, poly: &Poly, switches: &[Switch]) -> Vec<[Poly; 2]> {
        if switches.is_empty() {
            return Vec::new();
        }
        self.switch_digits(&self.decompose(poly), poly.limbs.len() - 1, switches)
    }

    /// As [`Self::switch_all`], for a polynomial at `level` that is already decomposed.
    pub fn switch_digits(&self, decomposition: &Decomposition, level: usize, switches: &[Switch]) -> Vec<[Poly; 2]> {
        let tile = TILE.min(self.ring.slots);
        let by_prime = parallel::map(self.primes(level, true), |prime| {
            let raised = self.raise(decomposition, prime);
            parallel::map(switches, |&switch| {
                let (switch, mut scratch) = (self.limb_switch(switch, &raised), Buffer::new(2 * tile));
                let [mut first, mut second] = [(); 2].map(|()| Buffer::new(self.ring.n));
                for (i, out) in first.chunks_mut(tile).zip(second.chunks_mut(tile)).enumerate() {
                    self.switch_tile(&switch, i * tile, &mut scratch, out.into());
                }
                [first, second].map(|values| Limb::new(prime, values))
            })
        });
        let mut by_prime: Vec<_> = by_prime.into_iter().map(Vec::into_iter).collect();
        switches.iter().map(|_| Poly::unzip(by_prime.iter_mut().filter_map(Iterator::next))).collect()
    }

    /// One switch of `poly`, as an extended ciphertext.
    pub fn switch(&self, poly: &Poly, key: &SwitchingKey, addends: [Option<&Poly>; 2]) -> [Poly; 2] {
        self.switch_all(poly, &[Switch { key, addends }]).swap_remove(0)
    }
}
