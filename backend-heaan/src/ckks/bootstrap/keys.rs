//! A bootstrap's keys: how they are made, written and read. They come one at a time, as together they are large.

use std::fmt;
use std::io::{Read, Write};
use std::sync::Arc;

use super::Bootstrapper;
use super::failure::SPARSE_WEIGHT;
use super::plan::{BootstrapPlan, KeySpec, Purpose};
use crate::ring::sample;
use crate::rlwe::Scheme;
use crate::{Error, EvaluationKeys, Result, SecretKey, SwitchingKey};

/// One of the keys that a [`Bootstrapper`] needs.
#[derive(Clone)]
pub struct BootstrapKey {
    plan: Arc<BootstrapPlan>,
    /// Its place among the plan's keys.
    index: usize,
    key: SwitchingKey,
}

impl fmt::Debug for BootstrapKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BootstrapKey").field("index", &self.index).finish_non_exhaustive()
    }
}

/// The keys of one call, by what they are for.
pub(super) struct SortedKeys([EvaluationKeys; 4]);

impl SortedKeys {
    pub fn of(&self, purpose: Purpose) -> &EvaluationKeys {
        &self.0[purpose as usize]
    }
}

impl Bootstrapper {
    /// Makes a whole set of keys, each when it is asked for. Keys of different sets do not work together.
    ///
    /// The sparse secret lives only as long as the iterator, and masks only the one key that switches to it.
    pub fn generate_keys(&self, secret: &SecretKey) -> Result<impl Iterator<Item = Result<BootstrapKey>> + use<'_>> {
        self.context.scheme().check_owns("secret key", secret.fingerprint)?;
        let throwaway = sample::sparse(self.context.slots(), SPARSE_WEIGHT)?;
        let [low, sparse, high] = [&self.low, &self.sparse, &self.high].map(|context| context.scheme());
        let low_secret = low.adopt(&secret.coefficients);
        let [short_secret, high_secret] = [sparse, high].map(|scheme| scheme.adopt(&secret.coefficients));
        let [short_throwaway, high_throwaway] = [sparse, high].map(|scheme| scheme.adopt(&throwaway));
        Ok(self.plan.keys.iter().enumerate().map(move |(index, &KeySpec { purpose, kind, level })| {
            let one_digit = std::iter::once(0..level + 1).collect();
            let key = match purpose {
                Purpose::Low => low.switching_key(&low_secret, kind, level),
                Purpose::Sparse => sparse.key_between([&short_secret, &short_throwaway], kind, level, one_digit),
                Purpose::Raise => high.key_between([&high_throwaway, &high_secret], kind, level, one_digit),
                Purpose::High => high.switching_key(&high_secret, kind, level),
            };
            Ok(BootstrapKey { plan: self.plan.clone(), index, key: key? })
        }))
    }

    /// Writes a key, without its place in the set. [`BootstrapPlan::key_sizes`] gives its size.
    pub fn write_key(&self, key: &BootstrapKey, mut output: impl Write) -> Result<()> {
        self.check_owns(key)?;
        self.scheme(self.plan.keys[key.index].purpose).write_rows("bootstrap key", &key.key.rows, &mut output)
    }

    /// Reads the key that came at `index` in its set.
    pub fn read_key(&self, index: usize, mut input: impl Read) -> Result<BootstrapKey> {
        let missing = || Error::InvalidArgument(format!("this bootstrap has no key {index}"));
        let spec = *self.plan.keys.get(index).ok_or_else(missing)?;
        let rows = self.scheme(spec.purpose).read_rows(self.plan.rows(spec), spec.level, &mut input)?;
        let key = SwitchingKey { kind: spec.kind, slots: self.context.slots(), rows };
        Ok(BootstrapKey { plan: self.plan.clone(), index, key })
    }

    pub(super) fn sort_keys(&self, keys: &[BootstrapKey]) -> Result<SortedKeys> {
        keys.iter().try_for_each(|key| self.check_owns(key))?;
        let count = self.plan.keys.len();
        if !keys.iter().map(|key| key.index).eq(0..count) {
            let given = keys.len();
            return Err(Error::InvalidArgument(format!(
                "a bootstrap needs its {count} keys in order, and got {given}"
            )));
        }
        let mut sorted = SortedKeys(Default::default());
        for (spec, key) in self.plan.keys.iter().zip(keys) {
            sorted.0[spec.purpose as usize].insert(key.key.clone());
        }
        Ok(sorted)
    }

    fn check_owns(&self, key: &BootstrapKey) -> Result<()> {
        let same = Arc::ptr_eq(&self.plan, &key.plan) || self.plan == key.plan;
        if same { Ok(()) } else { Err(Error::ForeignParameters("bootstrap key")) }
    }

    fn scheme(&self, purpose: Purpose) -> &Scheme {
        match purpose {
            Purpose::Low => self.low.scheme(),
            Purpose::Sparse => self.sparse.scheme(),
            Purpose::Raise | Purpose::High => self.high.scheme(),
        }
    }
}
