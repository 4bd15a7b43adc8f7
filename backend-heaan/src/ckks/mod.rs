//! CKKS: slots and scales on top of ring-LWE. Every operation is a method of [`Context`].

mod arithmetic;
mod bootstrap;
mod embedding;
mod encode;
mod linear;
mod products;
mod store;
mod switching;
#[cfg(test)]
mod tests;
mod tier;
mod values;

use std::fmt;
use std::sync::Arc;

pub use bootstrap::{
    BootstrapCost, BootstrapDesign, BootstrapError, BootstrapKey, BootstrapLiteral, BootstrapPlan, BootstrapRequest,
    Bootstrapper,
};
pub use embedding::{Complex, EncodingErrors};
pub use linear::{Group, LinearSize, Term, Weight};
pub use values::{Ciphertext, Plaintext};

use crate::ring::buffer::Buffer;
use crate::ring::poly::{Poly, Stored};
use crate::ring::sample;
use crate::ring::simd::Isa;
use crate::rlwe::{Scheme, check_reaches};
use crate::{Error, KeyKind, Parameters, PublicKey, Result, SecretKey, SwitchingKey};

/// Scales whose ratio is this close to 1 count as equal.
const SCALE_TOLERANCE: f64 = 1e-9;

/// Parameters with their tables. It holds no key, and clones share the tables.
///
/// Operations spread over the current rayon pool, and any number may run at once.
#[derive(Clone)]
pub struct Context(Arc<Tables>);

struct Tables {
    scheme: Scheme,
    embedding: Arc<embedding::Embedding>,
}

/// The work that a context and its clones have done, for comparing a time with its floor.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Work {
    /// Transforms of one limb, in either direction. A short one counts by its length.
    pub ntts: u64,
    /// Bytes of plaintexts and switching keys that products have read.
    pub streamed_bytes: u64,
}

impl Context {
    /// Its tables take up to 24 N bytes for each prime, and are built as they are first needed.
    pub fn new(params: Parameters) -> Self {
        Self::with_isa(Isa::selected(), params)
    }

    pub(crate) fn with_isa(isa: Isa, params: Parameters) -> Self {
        let slots = params.slots();
        let (embedding, scheme) = rayon::join(|| embedding::Embedding::new(isa, slots), || Scheme::new(isa, params));
        Self(Arc::new(Tables { scheme, embedding: Arc::new(embedding) }))
    }

    /// A context for other primes, of the same ring or a larger one. Its work counts as this one's.
    fn sibling(&self, params: Parameters) -> Self {
        let embedding = match params.slots() == self.slots() {
            true => self.0.embedding.clone(),
            false => Arc::new(embedding::Embedding::new(self.scheme().ring.isa, params.slots())),
        };
        Self(Arc::new(Tables { scheme: self.scheme().sibling(params), embedding }))
    }

    /// The parameters.
    pub fn params(&self) -> &Parameters {
        &self.scheme().params
    }

    /// The number of slots.
    pub fn slots(&self) -> usize {
        self.scheme().ring.slots
    }

    /// The work done so far.
    pub fn work(&self) -> Work {
        Work { ntts: self.scheme().ring.transform_count(), streamed_bytes: self.scheme().streamed_bytes() }
    }

    /// Runs `count` transforms, forward and back in turn, modulo the top prime of `level`. Time it to price an NTT.
    pub fn run_ntts(&self, level: usize, count: usize) -> Result<()> {
        let ring = &self.scheme().ring;
        self.scheme().check_level(level)?;
        let mut values = Buffer::new(ring.n);
        values.fill(1.0);
        for i in 0..count {
            if i % 2 == 0 {
                ring.forward(level, None, &mut values, 1)
            } else {
                ring.inverse(level, None, &mut values, 1)
            }
        }
        Ok(())
    }

    /// A new secret key, from the operating system's randomness.
    pub fn generate_secret_key(&self) -> Result<SecretKey> {
        Ok(self.scheme().secret_key(sample::ternary(self.scheme().ring.n)?))
    }

    /// A new public key, for encryption at `level` or below.
    pub fn generate_public_key(&self, secret: &SecretKey, level: usize) -> Result<PublicKey> {
        self.scheme().public_key(secret, level)
    }

    /// A new switching key, for use at `level` or below. It holds only the limbs and digits of that level.
    pub fn generate_switching_key(&self, secret: &SecretKey, kind: KeyKind, level: usize) -> Result<SwitchingKey> {
        self.scheme().switching_key(secret, kind, level)
    }

    /// Encrypts under the secret key, at the plaintext's level. The result is stored at half size.
    pub fn encrypt(&self, secret: &SecretKey, plain: &Plaintext) -> Result<Ciphertext> {
        let scheme = self.scheme();
        scheme.check_owns("secret key", secret.fingerprint)?;
        scheme.check_owns("plaintext", plain.fingerprint)?;
        let seed = sample::fresh_seed()?;
        let message = plain.poly.widen(&scheme.ring, plain.level);
        let parts = scheme.encrypt_row(&secret.poly, &seed, 0, plain.level, false, |prime| message.get(prime))?;
        Ok(Ciphertext { seed: Some(seed), ..self.ciphertext(parts, plain.scale) })
    }

    /// Encrypts under a public key, at the plaintext's level.
    pub fn encrypt_public(&self, key: &PublicKey, plain: &Plaintext) -> Result<Ciphertext> {
        let scheme = self.scheme();
        scheme.check_owns("public key", key.0.fingerprint)?;
        scheme.check_owns("plaintext", plain.fingerprint)?;
        check_reaches("public key", key.level(), plain.level)?;
        let message = plain.poly.widen(&scheme.ring, plain.level);
        Ok(self.ciphertext(scheme.encrypt_public(key, &message, plain.level)?, plain.scale))
    }

    /// Decrypts at degree 1 or 2. Whoever sees both a ciphertext and its unrounded slots can recover the key.
    pub fn decrypt(&self, secret: &SecretKey, cipher: &Ciphertext) -> Result<Plaintext> {
        self.scheme().check_owns("secret key", secret.fingerprint)?;
        self.check(cipher)?;
        let poly = Stored::Wide(self.scheme().decrypt(secret, &cipher.parts));
        Ok(Plaintext { fingerprint: cipher.fingerprint, poly, level: cipher.level(), scale: cipher.scale })
    }

    fn scheme(&self) -> &Scheme {
        &self.0.scheme
    }

    fn ciphertext(&self, parts: impl Into<Vec<Poly>>, scale: f64) -> Ciphertext {
        Ciphertext { fingerprint: self.scheme().fingerprint, parts: parts.into(), scale, seed: None }
    }

    fn check(&self, cipher: &Ciphertext) -> Result<()> {
        self.scheme().check_owns("ciphertext", cipher.fingerprint)
    }

    fn check_degree_one(&self, op: &'static str, cipher: &Ciphertext) -> Result<()> {
        self.check(cipher)?;
        if cipher.degree() == 1 { Ok(()) } else { Err(Error::Degree { op, degree: cipher.degree() }) }
    }

    fn check_pair(&self, a: &Ciphertext, b: &Ciphertext) -> Result<()> {
        self.check(a)?;
        self.check(b)?;
        if a.level() == b.level() { Ok(()) } else { Err(Error::LevelMismatch { left: a.level(), right: b.level() }) }
    }

    fn check_plain(&self, plain: &Plaintext, level: usize) -> Result<()> {
        self.scheme().check_owns("plaintext", plain.fingerprint)?;
        check_reaches("plaintext", plain.level, level)
    }

    /// The level and scale that a rescale by `primes` primes leads to.
    fn rescaled(&self, level: usize, scale: f64, primes: usize) -> Result<(usize, f64)> {
        let lower = level.checked_sub(primes).ok_or(Error::OutOfLevels { level, primes })?;
        let divisors = self.params().data_primes[lower + 1..=level].iter().rev();
        Ok((lower, check_scale(divisors.fold(scale, |scale, &q| scale / q as f64))?))
    }
}

impl fmt::Debug for Context {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Context").field(self.params()).finish()
    }
}

fn check_scale(scale: f64) -> Result<f64> {
    if scale.is_normal() && scale > 0.0 {
        return Ok(scale);
    }
    Err(Error::InvalidArgument(format!("the scale is {scale:e}, but it must be positive and finite")))
}

fn check_same_scale(left: f64, right: f64) -> Result<()> {
    if (left / right - 1.0).abs() <= SCALE_TOLERANCE { Ok(()) } else { Err(Error::ScaleMismatch { left, right }) }
}

/// `round(value * scale)`, halves away from zero.
fn whole(value: f64, scale: f64) -> Result<f64> {
    let whole = (value * check_scale(scale)?).round();
    if whole.is_finite() {
        return Ok(whole);
    }
    Err(Error::InvalidArgument(format!("cannot encode {value:e} at scale {scale:e}: the product is not finite")))
}
