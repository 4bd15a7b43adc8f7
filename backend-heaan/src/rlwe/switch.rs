//! Hybrid key switching, one prime at a time, so that raised digits are used while they are in cache.

use std::ops::Range;

use super::{KeyKind, Scheme, SwitchingKey};
use crate::ring::buffer::Buffer;
use crate::ring::compact::Compact;
use crate::ring::dot::{self, Product, Start};
use crate::ring::integers::Integers;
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

impl Decomposition<'_> {
    /// How many primes it is best raised to at a time.
    pub fn batch(&self) -> usize {
        match self {
            Self::Coefficients { digits, .. } => digits.iter().map(|(_, digit)| digit.batch()).max().unwrap_or(1),
            Self::Raised(_) => 1,
        }
    }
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
    products: Vec<Product<&'a [f64], &'a Compact>>,
}

impl Scheme {
    pub fn decompose<'a>(&self, poly: &'a Poly) -> Decomposition<'a> {
        let digits = parallel::map(self.params.digit_ranges(poly.limbs.len() - 1), |primes| {
            (primes.clone(), Integers::from_limbs(&self.ring, &poly.limbs[primes], |_| 1))
        });
        Decomposition::Coefficients { poly, digits }
    }

    /// Every digit, modulo each of `primes`.
    pub fn raise(&self, decomposition: &Decomposition, primes: &[usize]) -> Vec<Poly> {
        match decomposition {
            Decomposition::Raised(digits) => {
                let part =
                    |digit: &Poly| Poly { limbs: primes.iter().map(|&prime| digit.limb(prime).clone()).collect() };
                digits.iter().map(part).collect()
            }
            Decomposition::Coefficients { poly, digits } => parallel::map(digits, |(own, digit)| {
                let others = primes.iter().filter(|prime| !own.contains(prime)).map(|&prime| (prime, 1));
                let mut others = digit.transforms(&self.ring, others.collect());
                let limb = |&prime: &usize| {
                    if own.contains(&prime) {
                        Some(poly.limb(prime).clone())
                    } else {
                        Some(Limb::new(prime, others.next()?))
                    }
                };
                Poly { limbs: primes.iter().filter_map(limb).collect() }
            }),
        }
    }

    /// The digits of `poly`, raised to all primes now.
    pub fn raise_all(&self, poly: &Poly) -> Decomposition<'static> {
        let (decomposition, primes) = (self.decompose(poly), self.primes(poly.limbs.len() - 1, true));
        let batches = parallel::map(primes.chunks(decomposition.batch()), |primes| self.raise(&decomposition, primes));
        let digit =
            |digit: usize| Poly { limbs: batches.iter().flat_map(|batch| batch[digit].limbs.clone()).collect() };
        Decomposition::Raised((0..batches[0].len()).map(digit).collect())
    }

    /// Prepares `switch` modulo one prime, to which the digits were raised.
    pub fn limb_switch<'a>(&self, switch: Switch<'a>, raised: &'a [Poly], prime: usize) -> LimbSwitch<'a> {
        let map = match switch.key.kind {
            KeyKind::Relinearize => None,
            KeyKind::Rotate(step) => Some(Automorphism::Rotate(step as usize)),
            KeyKind::Conjugate => Some(Automorphism::Conjugate),
        };
        let product = |(digit, row): (&'a Poly, &'a [Poly<Compact>; 2])| Product {
            factor: &**digit.limb(prime),
            pair: row.each_ref().map(|part| part.limb(prime).stored()),
        };
        let products: Vec<_> = raised.iter().zip(&switch.key.rows.rows).map(product).collect();
        self.count_streamed(products.iter().flat_map(|product| product.pair).map(Compact::bytes).sum());
        LimbSwitch { prime, map, addends: switch.addends.map(|poly| poly?.get(prime)), products }
    }

    /// Computes the tile at `start` of both parts. `scratch` is twice as long as a tile.
    pub fn switch_tile(&self, switch: &LimbSwitch, start: usize, scratch: &mut [f64], out: [&mut [f64]; 2]) {
        let (ring, len) = (&self.ring, out[0].len());
        let (source, rotation) = switch.map.map_or((start, None), |map| ring.source_tile(map, start, len));
        let tile = |values| <[f64]>::split_at(values, source).1.split_at(len).0;
        let terms = switch
            .products
            .iter()
            .map(|term| Product { factor: tile(term.factor), pair: term.pair.map(|row| row.tile(source, len)) });
        let terms: Vec<_> = terms.collect();
        let addends = switch.addends.map(|limb| limb.map_or(Start::Zero, |limb| Start::From(tile(limb))));
        let rotated = rotation.map(|rotation| (rotation, scratch));
        dot::keys(ring.isa, ring.modulus(switch.prime), addends, &terms, rotated, out);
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
        let primes = self.primes(level, true);
        let batches = parallel::map(primes.chunks(decomposition.batch()), |primes| {
            let raised = self.raise(decomposition, primes);
            parallel::map(primes, |&prime| {
                parallel::map(switches, |&switch| self.switch_limb(&self.limb_switch(switch, &raised, prime)))
            })
        });
        let mut by_prime: Vec<_> = batches.into_iter().flatten().map(Vec::into_iter).collect();
        switches.iter().map(|_| Poly::unzip(by_prime.iter_mut().filter_map(Iterator::next))).collect()
    }

    fn switch_limb(&self, switch: &LimbSwitch) -> [Limb; 2] {
        let tile = TILE.min(self.ring.slots);
        let mut scratch = Buffer::new(2 * tile);
        let [mut first, mut second] = [(); 2].map(|()| Buffer::new(self.ring.n));
        for (i, out) in first.chunks_mut(tile).zip(second.chunks_mut(tile)).enumerate() {
            self.switch_tile(switch, i * tile, &mut scratch, out.into());
        }
        [first, second].map(|values| Limb::new(switch.prime, values))
    }

    /// One switch of `poly`, as an extended ciphertext.
    pub fn switch(&self, poly: &Poly, key: &SwitchingKey, addends: [Option<&Poly>; 2]) -> [Poly; 2] {
        self.switch_all(poly, &[Switch { key, addends }]).swap_remove(0)
    }
}
