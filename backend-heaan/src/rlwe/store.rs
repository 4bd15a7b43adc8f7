//! The stored form of keys and polynomials, as docs/internals/backend.md gives it.

use std::io::{Read, Write};

use zeroize::Zeroizing;

use super::keys::Rows;
use super::{Scheme, SecretKey};
use crate::ring::buffer::Buffer;
use crate::ring::poly::{Limb, Poly};
use crate::ring::sample::Seed;
use crate::ring::{pack, parallel};
use crate::{Error, Result};

pub(crate) fn read_seed(input: &mut dyn Read) -> Result<Seed> {
    let mut seed = Seed::default();
    pack::read_exact(input, &mut seed).map(|()| seed)
}

impl Scheme {
    pub fn write_poly(&self, poly: &Poly, output: &mut dyn Write) -> Result<()> {
        let packed = parallel::map(&poly.limbs, |limb| pack::pack(self.ring.modulus(limb.prime), limb));
        Ok(packed.iter().try_for_each(|packed| output.write_all(packed.bytes()))?)
    }

    /// Reads a polynomial, and gives each limb to `keep` while it is in cache.
    fn read_limbs<T: Send>(
        &self,
        primes: &[usize],
        input: &mut dyn Read,
        keep: impl Fn(Limb) -> T + Sync,
    ) -> Result<Vec<T>> {
        let ring = &self.ring;
        let packed = primes.iter().map(|&prime| Ok((prime, pack::read(ring.modulus(prime), ring.n, input)?)));
        let limbs = parallel::map(packed.collect::<Result<Vec<_>>>()?, |(prime, bytes)| {
            pack::unpack(ring.modulus(prime), &bytes).map(|values| keep(Limb::new(prime, values)))
        });
        limbs.into_iter().collect()
    }

    pub fn read_poly(&self, primes: &[usize], input: &mut dyn Read) -> Result<Poly> {
        Ok(Poly { limbs: self.read_limbs(primes, input, |limb| limb)? })
    }

    /// Reads the first half of a row, and expands the second from its seed. Each limb goes through `keep`.
    pub fn read_row<T: Send + Sync>(
        &self,
        seed: &Seed,
        row: usize,
        primes: &[usize],
        input: &mut dyn Read,
        keep: impl Fn(Limb) -> Limb<T> + Sync,
    ) -> Result<[Poly<T>; 2]> {
        let pair = |stored: Limb| [self.expand(seed, row, stored.prime), stored].map(&keep);
        let [expanded, stored] = Poly::unzip(self.read_limbs(primes, input, pair)?);
        Ok([stored, expanded])
    }

    pub fn write_rows(&self, what: &'static str, rows: &Rows, output: &mut dyn Write) -> Result<()> {
        self.check_owns(what, rows.fingerprint)?;
        output.write_all(&rows.seed)?;
        rows.rows.iter().try_for_each(|[stored, _]| {
            self.write_poly(&Poly { limbs: parallel::map(&stored.limbs, |limb| self.ring.widen_limb(limb)) }, output)
        })
    }

    pub fn read_rows(&self, count: usize, level: usize, input: &mut dyn Read) -> Result<Rows> {
        self.check_level(level)?;
        let (seed, primes) = (read_seed(input)?, self.primes(level, true));
        let compact = |limb: Limb| self.ring.compact_limb(&limb);
        let rows = (0..count).map(|row| self.read_row(&seed, row, &primes, input, compact)).collect::<Result<_>>()?;
        Ok(Rows { fingerprint: self.fingerprint, level, seed, rows })
    }

    /// Each coefficient plus one, in two bits.
    pub fn write_secret_key(&self, key: &SecretKey, output: &mut dyn Write) -> Result<()> {
        self.check_owns("secret key", key.fingerprint)?;
        // Adding 2^52 moves a small whole number into the low bits, with no conversion that might branch.
        let code = |coefficient: f64| (coefficient + ((1u64 << 52) + 1) as f64).to_bits() as u8;
        let bytes = key.coefficients.chunks(4).map(|four| four.iter().rev().fold(0, |byte, &c| byte << 2 | code(c)));
        Ok(output.write_all(&Zeroizing::new(bytes.collect::<Vec<u8>>()))?)
    }

    pub fn read_secret_key(&self, input: &mut dyn Read) -> Result<SecretKey> {
        let mut bytes = Zeroizing::new(vec![0; self.ring.n / 4]);
        pack::read_exact(input, &mut bytes)?;
        if bytes.iter().fold(0, |both, byte| both | (byte & byte >> 1 & 0x55)) != 0 {
            return Err(Error::UnreducedResidue { value: 3, modulus: 3 });
        }
        let mut coefficients = Buffer::with_secrecy(self.ring.n, true);
        for (i, coefficient) in coefficients.iter_mut().enumerate() {
            *coefficient = f64::from(bytes[i / 4] >> (i % 4 * 2) & 3) - 1.0;
        }
        Ok(self.secret_key(coefficients))
    }
}
