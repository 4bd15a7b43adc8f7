//! Encryption and decryption of polynomials.

use super::{PublicKey, Scheme, SecretKey};
use crate::Result;
use crate::ring::buffer::Buffer;
use crate::ring::integers::Integers;
use crate::ring::kernels::{self, Op};
use crate::ring::parallel;
use crate::ring::poly::{Limb, Poly};
use crate::ring::sample::{self, Seed};

impl Scheme {
    fn fresh_error(&self) -> Result<Integers> {
        sample::error(self.ring.kind, self.ring.n).map(Integers::from_small)
    }

    /// `(e - a s + message, a)`, with a fresh error `e`, and `a` from `seed` and `row`, which must never be used again.
    pub fn encrypt_row<'a>(
        &self,
        secret: &Poly,
        seed: &Seed,
        row: usize,
        level: usize,
        extended: bool,
        message: impl Fn(usize) -> Option<&'a Limb> + Sync,
    ) -> Result<[Poly; 2]> {
        let (ring, error) = (&self.ring, self.fresh_error()?);
        Ok(Poly::unzip(parallel::map(self.primes(level, extended), |prime| {
            let (m, a) = (ring.modulus(prime), self.expand(seed, row, prime));
            let mut b = error.transform(ring, prime, if extended { self.extended_scale(prime) } else { 1 });
            kernels::pointwise(ring.isa, m, Op::SubProduct, Some(&a), secret.limb(prime), &mut b);
            if let Some(message) = message(prime) {
                kernels::pointwise(ring.isa, m, Op::Add, None, message, &mut b);
            }
            b.publish();
            [Limb::new(prime, b), a]
        })))
    }

    /// `(u key + (e0, e1)) / P + (message, 0)`, where `u` is the negation of a fresh ternary polynomial.
    pub fn encrypt_public(&self, key: &PublicKey, message: &Poly, level: usize) -> Result<[Poly; 2]> {
        let (ring, row) = (&self.ring, &key.0.rows[0]);
        let (mask, errors) =
            (Integers::from_small(sample::ternary(ring.n)?), [self.fresh_error()?, self.fresh_error()?]);
        let mut parts = Poly::unzip(parallel::map(self.primes(level, true), |prime| {
            let (m, mask) = (ring.modulus(prime), mask.transform(ring, prime, 1));
            [0, 1].map(|part| {
                let mut sum = errors[part].transform(ring, prime, self.extended_scale(prime));
                kernels::pointwise(
                    ring.isa,
                    m,
                    Op::SubProduct,
                    Some(&mask),
                    &ring.widen_limb(row[part].limb(prime)),
                    &mut sum,
                );
                Limb::new(prime, sum)
            })
        }));
        self.divide_all(&mut parts, level);
        ring.apply(Op::Add, [(&mut parts[0], message)]);
        parts.iter_mut().flat_map(|part| &mut part.limbs).for_each(Limb::publish);
        Ok(parts)
    }

    /// `c0 + c1 s + c2 s^2`. With the ciphertext it reveals `s`, so it is wiped like a key.
    pub fn decrypt(&self, key: &SecretKey, parts: &[Poly]) -> Poly {
        let ring = &self.ring;
        let limbs = parallel::map(0..parts[0].limbs.len(), |prime| {
            let (m, mut sum) = (ring.modulus(prime), Buffer::with_secrecy(ring.n, true));
            let mut highest = Some(&**parts[parts.len() - 1].limb(prime));
            for part in parts.iter().rev().skip(1) {
                kernels::pointwise(ring.isa, m, Op::Mul, highest.take(), key.poly.limb(prime), &mut sum);
                kernels::pointwise(ring.isa, m, Op::Add, None, part.limb(prime), &mut sum);
            }
            Limb::new(prime, sum)
        });
        Poly { limbs }
    }
}
