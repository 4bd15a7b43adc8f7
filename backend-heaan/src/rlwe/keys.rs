//! The keys, and how they are made.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;
use std::sync::OnceLock;

use super::{Fingerprint, KeyKind, Scheme, check_reaches};
use crate::ring::buffer::Buffer;
use crate::ring::compact::Compact;
use crate::ring::integers::{Integers, embed};
use crate::ring::kernels::Op;
use crate::ring::poly::{Limb, Poly};
use crate::ring::sample::{self, Seed};
use crate::ring::{Automorphism, parallel};
use crate::{Error, Result, RingKind};

/// A uniform ternary secret. It is wiped when dropped and never printed.
pub struct SecretKey {
    pub(crate) fingerprint: Fingerprint,
    pub(crate) coefficients: Buffer,
    /// Modulo the data primes.
    pub(crate) poly: Poly,
    /// Modulo all primes. Only the making of other keys needs it.
    extended: OnceLock<Poly>,
}

/// Extended pairs `(b, a)` with `b + a s` small, whose `a` all come from one seed.
#[derive(Clone)]
pub(crate) struct Rows {
    pub fingerprint: Fingerprint,
    pub level: usize,
    pub seed: Seed,
    pub rows: Vec<[Poly<Compact>; 2]>,
}

/// Lets anyone encrypt, at levels up to its own.
#[derive(Clone)]
pub struct PublicKey(pub(crate) Rows);

/// Enables one [`KeyKind`] of operation, at levels up to its own.
#[derive(Clone)]
pub struct SwitchingKey {
    pub(crate) kind: KeyKind,
    pub(crate) slots: usize,
    pub(crate) rows: Rows,
}

impl PublicKey {
    /// The highest level at which it encrypts.
    pub fn level(&self) -> usize {
        self.0.level
    }
}

impl SwitchingKey {
    /// What it is for. A rotation's step is in `0..slots`.
    pub fn kind(&self) -> KeyKind {
        self.kind
    }

    /// The highest level at which it works.
    pub fn level(&self) -> usize {
        self.rows.level
    }
}

impl fmt::Debug for SecretKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SecretKey").finish_non_exhaustive()
    }
}

impl fmt::Debug for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PublicKey").field("level", &self.level()).finish_non_exhaustive()
    }
}

impl fmt::Debug for SwitchingKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SwitchingKey").field("kind", &self.kind).field("level", &self.level()).finish_non_exhaustive()
    }
}

/// The switching keys of one secret, at most one of each kind.
#[derive(Clone, Debug, Default)]
pub struct EvaluationKeys(BTreeMap<KeyKind, SwitchingKey>);

impl EvaluationKeys {
    /// No keys.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a key. Of two with the same kind, the one with the higher level stays.
    pub fn insert(&mut self, key: SwitchingKey) {
        if self.0.get(&key.kind).is_none_or(|old| old.level() <= key.level()) {
            self.0.insert(key.kind, key);
        }
    }

    /// The key of this kind. A rotation's step is taken modulo the slot count.
    pub fn get(&self, kind: KeyKind) -> Option<&SwitchingKey> {
        self.0.get(&kind.normalized(self.iter().next()?.slots))
    }

    /// The keys, by kind.
    pub fn iter(&self) -> impl Iterator<Item = &SwitchingKey> {
        self.0.values()
    }
}

impl FromIterator<SwitchingKey> for EvaluationKeys {
    fn from_iter<I: IntoIterator<Item = SwitchingKey>>(keys: I) -> Self {
        let mut all = Self::new();
        keys.into_iter().for_each(|key| all.insert(key));
        all
    }
}

impl Scheme {
    pub fn secret_key(&self, coefficients: Buffer) -> SecretKey {
        let copy = embed(&coefficients, self.ring.n);
        let poly = self.transform(&Integers::from_small(copy), self.primes(self.params.max_level(), false));
        SecretKey { fingerprint: self.fingerprint, coefficients, poly, extended: OnceLock::new() }
    }

    /// A copy of a secret of this ring or of a subring, whatever primes it was made under.
    pub fn adopt(&self, coefficients: &Buffer) -> SecretKey {
        self.secret_key(embed(coefficients, self.ring.n))
    }

    pub fn extended<'a>(&self, secret: &'a SecretKey) -> &'a Poly {
        // This stays on one thread: one that waited for others might take up a task that waits for this cell.
        secret.extended.get_or_init(|| {
            let limb = |prime| {
                secret.poly.get(prime).cloned().unwrap_or_else(|| {
                    let mut values = Buffer::with_secrecy(self.ring.n, true);
                    self.ring.forward(prime, Some(&secret.coefficients), &mut values, 1);
                    Limb::new(prime, values)
                })
            };
            Poly { limbs: self.primes(self.params.max_level(), true).into_iter().map(limb).collect() }
        })
    }

    pub fn public_key(&self, secret: &SecretKey, level: usize) -> Result<PublicKey> {
        self.check_owns("secret key", secret.fingerprint)?;
        self.check_level(level)?;
        let seed = sample::fresh_seed()?;
        let row = self.encrypt_row(self.extended(secret), &seed, 0, level, true, |_| None)?;
        let row = row.map(|part| self.ring.compact(&part));
        Ok(PublicKey(Rows { fingerprint: self.fingerprint, level, seed, rows: vec![row] }))
    }

    /// Checks that a key of this kind can exist, and normalises its step.
    pub fn check_key_kind(&self, kind: KeyKind, level: usize) -> Result<KeyKind> {
        self.check_level(level)?;
        if self.params.special_primes.is_empty() {
            return Err(Error::InvalidParameters(format!("a {kind} needs at least one special prime")));
        }
        if kind == KeyKind::Conjugate && self.params.ring == RingKind::Real {
            return Err(Error::InvalidArgument("the real ring has no conjugation: its slots are real".into()));
        }
        Ok(kind.normalized(self.ring.slots))
    }

    pub fn switching_key(&self, secret: &SecretKey, kind: KeyKind, level: usize) -> Result<SwitchingKey> {
        self.check_owns("secret key", secret.fingerprint)?;
        self.key_between([secret, secret], kind, level, self.params.digit_ranges(level))
    }

    /// A key whose operation also takes a ciphertext from one secret to another.
    ///
    /// Row `d` encrypts `P` times the old secret modulo the primes of digit `d`, and zero modulo the others.
    ///
    /// A key for an automorphism switches from `s` to the preimage of `s`, and the automorphism is applied afterwards.
    /// That permutes two polynomials where the other order would permute every digit.
    pub fn key_between(
        &self,
        [from, to]: [&SecretKey; 2],
        kind: KeyKind,
        level: usize,
        digits: Vec<Range<usize>>,
    ) -> Result<SwitchingKey> {
        let (kind, slots) = (self.check_key_kind(kind, level)?, self.ring.slots);
        let secret = self.extended(to);
        let mut old = Poly { limbs: from.poly.limbs[..=level].to_vec() };
        let preimage = |inverse| {
            let limbs = parallel::map(self.primes(level, true), |i| self.ring.permute(inverse, secret.limb(i)));
            Poly { limbs }
        };
        let new = match kind {
            KeyKind::Relinearize => {
                self.ring.apply(Op::Mul, [(&mut old, &from.poly)]);
                secret.clone()
            }
            KeyKind::Rotate(step) => preimage(Automorphism::Rotate((slots - step as usize) % slots)),
            KeyKind::Conjugate => preimage(Automorphism::Conjugate),
        };
        let seed = sample::fresh_seed()?;
        let rows = parallel::map(digits.into_iter().enumerate(), |(row, digit)| {
            let row = self.encrypt_row(&new, &seed, row, level, true, |i| digit.contains(&i).then(|| old.limb(i)))?;
            Ok(row.map(|part| self.ring.compact(&part)))
        });
        let rows = Rows { fingerprint: self.fingerprint, level, seed, rows: rows.into_iter().collect::<Result<_>>()? };
        Ok(SwitchingKey { kind, slots, rows })
    }

    /// The key of this kind, checked for use at `level`.
    pub fn find_key<'a>(&self, keys: &'a EvaluationKeys, kind: KeyKind, level: usize) -> Result<&'a SwitchingKey> {
        if let Some(key) = keys.iter().next() {
            self.check_owns("evaluation key", key.rows.fingerprint)?;
        }
        let key = keys.get(kind).ok_or(Error::MissingKey { kind, level })?;
        self.check_owns("evaluation key", key.rows.fingerprint)?;
        check_reaches("evaluation key", key.level(), level).map(|()| key)
    }

    /// One limb of the uniform polynomial that `seed` gives for `row`.
    pub fn expand(&self, seed: &Seed, row: usize, prime: usize) -> Limb {
        let stream = (row as u64) << 32 | prime as u64;
        Limb::new(prime, sample::uniform(self.ring.modulus(prime), self.ring.n, seed, stream))
    }
}
