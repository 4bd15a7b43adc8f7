//! A bootstrap's keys: how they are made, written and read. They come one at a time, as together they are large.

use std::fmt;
use std::io::{Read, Write};
use std::sync::Arc;

use super::Bootstrapper;
use super::failure::SPARSE_WEIGHT;
use super::plan::{BootstrapPlan, KeySpec, Purpose};
use crate::ring::sample;
use crate::rlwe::Scheme;
use crate::{Context, Error, EvaluationKeys, Result, SecretKey, SwitchingKey};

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
pub(super) struct SortedKeys([EvaluationKeys; 5]);

impl SortedKeys {
    pub fn of(&self, purpose: Purpose) -> &EvaluationKeys {
        &self.0[purpose as usize]
    }
}

impl Bootstrapper {
    /// Makes a whole set of keys, each when it is asked for. Keys of different sets do not work together.
    ///
    /// The sparse secret lives only as long as the iterator, and masks only the one key that switches to it. So does
    /// the dense secret of a larger ring, which masks all keys of that ring but the one back to the user's.
    pub fn generate_keys(&self, secret: &SecretKey) -> Result<impl Iterator<Item = Result<BootstrapKey>> + use<'_>> {
        self.context.scheme().check_owns("secret key", secret.fingerprint)?;
        // A secret is only as safe as the weakest key that it masks.
        let (planned, wanted) = (self.plan.high.security.bits(), self.context.params().security.bits());
        if planned < wanted {
            return Err(Error::InvalidParameters(format!(
                "the bootstrap's keys would lower the secret key from {wanted}-bit security to {planned}; ask for \
                 {planned} bits, or do without a bootstrap"
            )));
        }
        let throwaway = sample::sparse(self.context.slots(), SPARSE_WEIGHT)?;
        let [low, sparse, high, back] = [&self.low, &self.sparse, &self.high, &self.back].map(Context::scheme);
        let larger = self.plan.returns().then(|| sample::ternary(self.high.slots())).transpose()?;
        let [low_secret, short_secret, back_secret] =
            [low, sparse, back].map(|scheme| scheme.adopt(&secret.coefficients));
        let [short_throwaway, high_throwaway] = [sparse, high].map(|scheme| scheme.adopt(&throwaway));
        let high_secret = high.adopt(larger.as_ref().unwrap_or(&secret.coefficients));
        Ok(self.plan.keys.iter().enumerate().map(move |(index, &KeySpec { purpose, kind, level })| {
            let one_digit = std::iter::once(0..level + 1).collect();
            let key = match purpose {
                Purpose::Low => low.switching_key(&low_secret, kind, level),
                Purpose::Sparse => sparse.key_between([&short_secret, &short_throwaway], kind, level, one_digit),
                Purpose::Raise => high.key_between([&high_throwaway, &high_secret], kind, level, one_digit),
                Purpose::High => high.switching_key(&high_secret, kind, level),
                // The carriers come first in both moduli, so the old secret needs no new limbs.
                Purpose::Return => {
                    back.key_between([&high_secret, &back_secret], kind, level, back.params.digit_ranges(level))
                }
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
            Purpose::Return => self.back.scheme(),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::ring::Automorphism;
    use crate::ring::kernels::Op;
    use crate::{BootstrapDesign, BootstrapRequest, KeyKind, Parameters, ParametersLiteral, RingKind, Security};

    const LOG_N: u32 = 9;

    /// The plan is for 128 bits, whatever the context is for.
    fn bootstrapper(security: Security, ring_doublings: u32) -> (Bootstrapper, SecretKey) {
        let request = BootstrapRequest { ring_doublings, ..BootstrapRequest::new(LOG_N, 10.0, &[128], 1) };
        let design = BootstrapDesign::within(&request, super::super::tests::LIMITS).unwrap();
        let sizes = [&design.bottom_bits()[..], &[40.0]].concat();
        let params = ParametersLiteral::from_sizes(RingKind::Real, LOG_N, &sizes, &[]).unwrap();
        let plan = BootstrapPlan::ignoring_security(&params, design.literal(&params).unwrap()).unwrap();
        let context = Context::new(Parameters::insecure_for_tests(ParametersLiteral { security, ..params }).unwrap());
        (Bootstrapper::new(&context, plan).unwrap(), context.generate_secret_key().unwrap())
    }

    /// The error of each row if `secret` masks it. Modulo a special prime a row encrypts zero.
    fn errors(scheme: &Scheme, key: &SwitchingKey, secret: &SecretKey) -> Vec<Vec<f64>> {
        let (ring, prime) = (&scheme.ring, scheme.params.data_primes.len());
        let step = if let KeyKind::Rotate(step) = key.kind { step as usize } else { 0 };
        let back = Automorphism::Rotate((ring.slots - step) % ring.slots);
        let mask = ring.permute(back, scheme.extended(&scheme.adopt(&secret.coefficients)).limb(prime));
        let rows = key.rows.rows.iter().map(|[b, a]| {
            let (mut sum, mut error) = (ring.widen_limb(a.limb(prime)), vec![0.0; ring.n]);
            ring.apply_limb(Op::Mul, &mut sum, &mask);
            ring.apply_limb(Op::Add, &mut sum, &ring.widen_limb(b.limb(prime)));
            ring.inverse(prime, Some(&sum), &mut error, 1);
            error
        });
        rows.collect()
    }

    #[test]
    fn only_one_short_row_is_not_masked_by_the_dense_secret_and_nothing_random_repeats() {
        let (bootstrapper, secret) = bootstrapper(Security::Bits128, 0);
        let plan = bootstrapper.plan();
        let (mut seeds, mut seen_errors, mut other_moduli) = (BTreeSet::new(), Vec::new(), Vec::new());
        for (spec, key) in plan.keys.iter().zip(bootstrapper.generate_keys(&secret).unwrap()) {
            let (scheme, key) = (bootstrapper.scheme(spec.purpose), key.unwrap().key);
            assert!(seeds.insert(key.rows.seed));
            for (error, [row, _]) in errors(scheme, &key, &secret).into_iter().zip(&key.rows.rows) {
                let variance = error.iter().map(|e| e * e).sum::<f64>() / error.len() as f64;
                assert!(variance > 6.0 && !seen_errors.contains(&error));
                if variance > 16.0 {
                    let primes = row.limbs.iter().map(|limb| scheme.ring.modulus(limb.prime).q);
                    other_moduli.push(primes.collect::<Vec<_>>());
                }
                seen_errors.push(error);
            }
        }
        assert_eq!(other_moduli, [[&[plan.literal.sparse_prime][..], &plan.literal.sparse_special].concat()]);
    }

    #[test]
    fn a_secret_masks_no_key_of_a_larger_ring_but_the_one_back() {
        let (bootstrapper, secret) = bootstrapper(Security::Bits128, 1);
        for (spec, key) in bootstrapper.plan().keys.iter().zip(bootstrapper.generate_keys(&secret).unwrap()) {
            for error in errors(bootstrapper.scheme(spec.purpose), &key.unwrap().key, &secret) {
                let variance = error.iter().map(|e| e * e).sum::<f64>() / error.len() as f64;
                let is_masked = matches!(spec.purpose, Purpose::Low | Purpose::Return);
                assert_eq!((6.0..16.0).contains(&variance), is_masked, "{spec:?}");
            }
        }
    }

    #[test]
    fn a_secret_of_a_higher_security_level_gets_no_keys() {
        let (bootstrapper, secret) = bootstrapper(Security::Bits192, 0);
        let message = bootstrapper.generate_keys(&secret).err().expect("a refusal").to_string();
        assert!(message.contains("from 192-bit security to 128"), "{message}");
    }
}
