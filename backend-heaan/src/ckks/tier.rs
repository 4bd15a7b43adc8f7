//! Other key switching for the lower levels of a chain.
//!
//! The security limit leaves a ciphertext of few primes room for a larger special modulus, and so for fewer digits. And
//! one of very few needs less than the top does. A context for the start of the chain can have what suits it.

use super::{Ciphertext, Context};
use crate::rlwe::check_reaches;
use crate::{Error, Parameters, Result, SecretKey};

impl Context {
    /// A context for the same ring and the first of the data primes, with special primes and digits of its own.
    ///
    /// It shares this one's tables and its count of [work](Self::work). Ciphertexts and the secret key pass between the
    /// two by [`Self::transfer`] and [`Self::transfer_secret_key`]. Switching keys and plaintexts belong to one.
    pub fn tier(&self, params: Parameters) -> Result<Self> {
        let level = params.max_level();
        let tier = self.sibling(params);
        self.check_shares(&tier, level).map(|()| tier)
    }

    /// The same ciphertext as one of `to`, which must have the same primes up to its level. Nothing is copied.
    pub fn transfer(&self, cipher: Ciphertext, to: &Self) -> Result<Ciphertext> {
        self.check(&cipher)?;
        self.check_shares(to, cipher.level())?;
        Ok(Ciphertext { fingerprint: to.scheme().fingerprint, ..cipher })
    }

    /// The same secret as one of `to`, which must have the same ring and first prime.
    pub fn transfer_secret_key(&self, secret: &SecretKey, to: &Self) -> Result<SecretKey> {
        self.scheme().check_owns("secret key", secret.fingerprint)?;
        self.check_shares(to, 0)?;
        let (own, other) = (self.params().security.bits(), to.params().security.bits());
        if other < own {
            return Err(Error::InvalidParameters(format!(
                "a secret of {own}-bit security cannot be used under parameters of {other} bits"
            )));
        }
        Ok(to.scheme().adopt(&secret.coefficients))
    }

    fn check_shares(&self, other: &Self, level: usize) -> Result<()> {
        let (own, other) = (self.params(), other.params());
        check_reaches("chain of primes", own.max_level().min(other.max_level()), level)?;
        if (own.ring, own.log_n, &own.data_primes[..=level]) == (other.ring, other.log_n, &other.data_primes[..=level])
        {
            return Ok(());
        }
        Err(Error::InvalidParameters(format!(
            "the two contexts must have the same ring, and the same data primes up to level {level}"
        )))
    }
}
