//! Coefficients as exact signed integers of any size: the way between one set of primes and another.
//!
//! An integer is held as digits `d0 + r0 d1 + r0 r1 d2 + ...`. With the primes as radices and canonical digits, these
//! are exactly the integers between `-Q/2` and `Q/2`. So a change of basis is never off by a multiple of `Q`.

use super::buffer::Buffer;
use super::kernels::Target;
use super::modulus::Modulus;
use super::poly::Limb;
use super::{RnsRing, kernels, parallel};

/// The radix into which large doubles are cut.
const RADIX: u64 = 1 << 49;
/// Coefficients that one task converts. Their digits stay in cache together.
const TILE: usize = 2048;
/// From this many digits on, reading them takes longer than their products, and is best shared between primes.
const MANY_DIGITS: usize = 4;
/// The primes that then share them. More would leave too few tasks for the threads.
const BATCH: usize = 4;

/// The coefficients of a polynomial.
pub(crate) struct Integers {
    /// Each digit with its radix, least significant first.
    digits: Vec<(Buffer, u64)>,
}

/// The coefficients of a subring's polynomial in a ring of dimension `n`. They are as secret as before.
pub(crate) fn embed(coefficients: &Buffer, n: usize) -> Buffer {
    let mut spread = Buffer::with_secrecy(n, coefficients.is_secret());
    spread.fill(0.0);
    let places = spread.iter_mut().step_by(n / coefficients.len());
    places.zip(coefficients.iter()).for_each(|(place, coefficient)| *place = *coefficient);
    spread
}

impl Integers {
    /// The same polynomial in a ring of dimension `n`, which holds its own.
    pub fn embedded(&self, n: usize) -> Self {
        Self { digits: self.digits.iter().map(|(digit, radix)| (embed(digit, n), *radix)).collect() }
    }

    /// From finite whole numbers that are at most `largest` in size.
    pub fn from_doubles(mut rest: Buffer, largest: f64) -> Self {
        let radix = RADIX as f64;
        let units = std::iter::successors(Some(radix), |unit| Some(unit * radix)).take_while(|&unit| unit <= largest);
        let mut digits = Vec::new();
        for unit in units.collect::<Vec<_>>().into_iter().rev() {
            let mut digit = Buffer::with_secrecy(rest.len(), rest.is_secret());
            // Each step only splits a mantissa, so it is exact.
            for (digit, rest) in digit.iter_mut().zip(rest.iter_mut()) {
                *digit = (*rest * unit.recip()) as i64 as f64;
                *rest -= *digit * unit;
            }
            digits.push((digit, RADIX));
        }
        digits.push((rest, RADIX));
        digits.reverse();
        Self { digits }
    }

    /// From whole numbers below 2^49 in size.
    pub fn from_small(values: Buffer) -> Self {
        Self::from_doubles(values, 0.0)
    }

    /// The centred coefficients of a polynomial modulo the primes of `limbs`, each limb first multiplied by
    /// `scale(prime)`. This is Garner's algorithm.
    pub fn from_limbs(ring: &RnsRing, limbs: &[Limb], scale: impl Fn(usize) -> u64 + Sync) -> Self {
        // Digit j is (x - the value of the lower digits) / (the product of the lower primes), modulo prime j.
        let divided = parallel::map(limbs.iter().enumerate(), |(j, limb)| {
            let m = ring.modulus(limb.prime);
            let (mut inverse, mut weights) = (1, vec![0.0; j]);
            for (weight, lower) in weights.iter_mut().zip(limbs).rev() {
                inverse = m.mul(inverse, ring.inverse_of(lower.prime, limb.prime));
                *weight = -m.centre(inverse);
            }
            let mut digit = limb.scratch();
            ring.inverse(limb.prime, Some(limb), &mut digit, m.mul(inverse, scale(limb.prime)));
            ((digit, m.q), weights)
        });
        let (mut digits, weights): (Vec<_>, Vec<_>) = divided.into_iter().unzip();
        if limbs.len() > 1 {
            let mut columns: Vec<_> = digits.iter_mut().map(|(digit, _)| digit.chunks_mut(TILE)).collect();
            let tiles = std::iter::from_fn(|| columns.iter_mut().map(Iterator::next).collect::<Option<Vec<_>>>());
            parallel::map(tiles, |mut tile| {
                for j in 1..tile.len() {
                    let (lower, rest) = tile.split_at_mut(j);
                    let terms: Vec<_> = lower.iter().map(|digit| &**digit).zip(weights[j].iter().copied()).collect();
                    kernels::combine(ring.isa, ring.modulus(limbs[j].prime), None, &terms, true, rest[0]);
                }
            });
        }
        Self { digits }
    }

    /// The transform of these coefficients modulo `prime`, times `scale`. It is as secret as they are.
    pub fn transform(&self, ring: &RnsRing, prime: usize, scale: u64) -> Buffer {
        let (m, lowest) = (ring.modulus(prime), &self.digits[0].0);
        let mut values = Buffer::with_secrecy(lowest.len(), lowest.is_secret());
        if self.digits.len() == 1 {
            ring.forward(prime, Some(lowest), &mut values, scale);
            return values;
        }
        let terms = self.digits[1..].iter().map(|(digit, _)| &**digit).zip(self.units(m));
        kernels::combine(ring.isa, m, Some(lowest), &terms.collect::<Vec<_>>(), false, &mut values);
        ring.forward(prime, None, &mut values, scale);
        values
    }

    /// What each digit but the lowest stands for.
    fn units(&self, m: Modulus) -> impl Iterator<Item = f64> {
        self.digits[..self.digits.len() - 1].iter().scan(1, move |unit, (_, radix)| {
            *unit = m.mul(*unit, *radix);
            Some(m.centre(*unit))
        })
    }

    /// How many primes [`Self::transforms`] is best given at a time.
    pub fn batch(&self) -> usize {
        match parallel::threads() {
            _ if self.digits.len() < MANY_DIGITS => 1,
            1 => 2 * BATCH,
            _ => BATCH,
        }
    }

    /// [`Self::transform`] for each `(prime, scale)` in turn. The digits are read from memory once for all.
    pub fn transforms(&self, ring: &RnsRing, targets: Vec<(usize, u64)>) -> impl Iterator<Item = Buffer> {
        let paired = if self.digits.len() >= MANY_DIGITS { targets.len() & !1 } else { 0 };
        let moduli: Vec<_> = targets[..paired].iter().map(|&(prime, _)| ring.modulus(prime)).collect();
        let mut residues = self.residues(ring, &moduli).into_iter();
        targets.into_iter().map(move |(prime, scale)| match residues.next() {
            Some(mut values) => {
                ring.forward(prime, None, &mut values, scale);
                values
            }
            None => self.transform(ring, prime, scale),
        })
    }

    /// The coefficients modulo each of an even number of primes.
    fn residues(&self, ring: &RnsRing, moduli: &[Modulus]) -> Vec<Buffer> {
        let (lowest, len) = (&self.digits[0].0, self.digits[0].0.len());
        let units: Vec<Vec<f64>> = moduli.iter().map(|&m| self.units(m).collect()).collect();
        let mut residues: Vec<_> = moduli.iter().map(|_| Buffer::with_secrecy(len, lowest.is_secret())).collect();
        for start in (0..len).step_by(TILE).filter(|_| !moduli.is_empty()) {
            let tile = start..len.min(start + TILE);
            let terms: Vec<_> = self.digits[1..].iter().map(|(digit, _)| &digit[tile.clone()]).collect();
            let targets = moduli.iter().zip(&units).zip(&mut residues);
            let mut targets = targets.map(|((&m, weights), out)| Target { m, weights, out: &mut out[tile.clone()] });
            while let (Some(a), Some(b)) = (targets.next(), targets.next()) {
                kernels::combine_twice(ring.isa, &lowest[tile.clone()], &terms, [a, b]);
            }
        }
        residues
    }

    /// The nearest doubles, to a few units in the last place. Infinite if they are too large.
    pub fn into_doubles(mut self) -> Buffer {
        let (mut sum, _) = self.digits.pop().expect("an integer has a digit");
        for (digit, radix) in self.digits.iter().rev() {
            sum.iter_mut().zip(digit.iter()).for_each(|(sum, digit)| *sum = *sum * *radix as f64 + digit);
        }
        sum
    }
}
