//! Keys and ciphertexts as bytes, with no header: the reader says what it expects, and exactly that much is read.
//! [`ParametersLiteral`](crate::ParametersLiteral) gives each size beforehand.

use std::io::{Read, Write};

use super::{Ciphertext, Context, check_scale};
use crate::rlwe::store::read_seed;
use crate::{CiphertextForm, Error, KeyKind, PublicKey, Result, SecretKey, SwitchingKey};

impl Context {
    /// Writes a secret key. Any copy that `output` buffers is the caller's to wipe.
    pub fn write_secret_key(&self, key: &SecretKey, mut output: impl Write) -> Result<()> {
        self.scheme().write_secret_key(key, &mut output)
    }

    /// Reads a secret key.
    pub fn read_secret_key(&self, mut input: impl Read) -> Result<SecretKey> {
        self.scheme().read_secret_key(&mut input)
    }

    /// Writes a public key, without its level.
    pub fn write_public_key(&self, key: &PublicKey, mut output: impl Write) -> Result<()> {
        self.scheme().write_rows("public key", &key.0, &mut output)
    }

    /// Reads a public key that was generated for `level`.
    pub fn read_public_key(&self, level: usize, mut input: impl Read) -> Result<PublicKey> {
        self.scheme().read_rows(1, level, &mut input).map(PublicKey)
    }

    /// Writes a switching key, without its kind or level.
    pub fn write_switching_key(&self, key: &SwitchingKey, mut output: impl Write) -> Result<()> {
        self.scheme().write_rows("evaluation key", &key.rows, &mut output)
    }

    /// Reads a switching key that was generated for `kind` and `level`.
    pub fn read_switching_key(&self, kind: KeyKind, level: usize, mut input: impl Read) -> Result<SwitchingKey> {
        let kind = self.scheme().check_key_kind(kind, level)?;
        let rows = self.scheme().read_rows(self.params().digit_ranges(level).len(), level, &mut input)?;
        Ok(SwitchingKey { kind, slots: self.slots(), rows })
    }

    /// Writes a ciphertext in its [`form`](Ciphertext::form), without that form or its scale.
    pub fn write_ciphertext(&self, cipher: &Ciphertext, mut output: impl Write) -> Result<()> {
        self.check(cipher)?;
        let mut parts = &cipher.parts[..];
        if let Some(seed) = &cipher.seed {
            output.write_all(seed)?;
            parts = &parts[..1];
        }
        parts.iter().try_for_each(|part| self.scheme().write_poly(part, &mut output))
    }

    /// Reads a ciphertext that was written in `form`, and gives it `scale`.
    pub fn read_ciphertext(&self, form: CiphertextForm, scale: f64, mut input: impl Read) -> Result<Ciphertext> {
        let (scheme, scale) = (self.scheme(), check_scale(scale)?);
        scheme.check_level(form.level)?;
        let primes = scheme.primes(form.level, false);
        match (form.degree, form.seeded) {
            (1, true) => {
                let seed = read_seed(&mut input)?;
                let parts = scheme.read_row(&seed, 0, &primes, &mut input, |limb| limb)?;
                Ok(Ciphertext { seed: Some(seed), ..self.ciphertext(parts, scale) })
            }
            (1 | 2, false) => {
                let parts = (0..=form.degree).map(|_| scheme.read_poly(&primes, &mut input));
                Ok(self.ciphertext(parts.collect::<Result<Vec<_>>>()?, scale))
            }
            (degree, _) => Err(Error::InvalidArgument(format!(
                "cannot read degree {degree}: a ciphertext has degree 1 or 2, and a seeded one has degree 1"
            ))),
        }
    }
}
