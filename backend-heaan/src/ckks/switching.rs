//! The operations that switch keys.

use super::arithmetic::by_value;
use super::{Ciphertext, Context};
use crate::ring::parallel;
use crate::rlwe::switch::Switch;
use crate::{EvaluationKeys, KeyKind, Result, RingKind};

impl Context {
    by_value! {
        relinearize = relinearize_assign(keys: &EvaluationKeys);
        relinearize_rescale = relinearize_rescale_assign(primes: usize, keys: &EvaluationKeys);
        mul = mul_assign(b: &Ciphertext, keys: &EvaluationKeys);
        rotate = rotate_assign(step: i64, keys: &EvaluationKeys);
        conjugate = conjugate_assign(keys: &EvaluationKeys);
    }

    /// Brings degree 2 down to degree 1. At degree 1 it does nothing.
    pub fn relinearize_assign(&self, a: &mut Ciphertext, keys: &EvaluationKeys) -> Result<()> {
        self.relinearize_rescale_assign(a, 0, keys)
    }

    /// Relinearizes and then rescales by `primes` primes, with one division for both.
    pub fn relinearize_rescale_assign(&self, a: &mut Ciphertext, primes: usize, keys: &EvaluationKeys) -> Result<()> {
        self.check(a)?;
        let (scheme, (level, scale)) = (self.scheme(), self.rescaled(a.level(), a.scale, primes)?);
        if let [first, second, third] = &a.parts[..] {
            let key = scheme.find_key(keys, KeyKind::Relinearize, a.level())?;
            *a.parts_mut() = scheme.switch(third, key, [Some(first), Some(second)]).into();
        }
        scheme.divide_all(a.parts_mut(), level);
        a.scale = scale;
        Ok(())
    }

    /// [`Self::mul_no_relin`], then [`Self::relinearize`].
    pub fn mul_assign(&self, a: &mut Ciphertext, b: &Ciphertext, keys: &EvaluationKeys) -> Result<()> {
        let mut product = self.mul_no_relin(a, b)?;
        self.relinearize_assign(&mut product, keys).map(|()| *a = product)
    }

    /// Rotates left: slot `j` takes the value of slot `j + step`. A multiple of the slot count needs no key.
    pub fn rotate_assign(&self, a: &mut Ciphertext, step: i64, keys: &EvaluationKeys) -> Result<()> {
        self.rotate_many(a, &[step], keys).map(|mut rotated| *a = rotated.swap_remove(0))
    }

    /// [`Self::rotate`] by each step, decomposing the ciphertext only once.
    pub fn rotate_many(&self, a: &Ciphertext, steps: &[i64], keys: &EvaluationKeys) -> Result<Vec<Ciphertext>> {
        self.check_degree_one("rotation", a)?;
        let moving = steps.iter().filter(|&&step| self.moves(step)).map(|&step| KeyKind::Rotate(step));
        let mut rotated = self.automorphisms(a, moving, keys)?.into_iter();
        let unmoved = Ciphertext { seed: None, ..a.clone() };
        Ok(steps
            .iter()
            .filter_map(|&step| if self.moves(step) { rotated.next() } else { Some(unmoved.clone()) })
            .collect())
    }

    /// Conjugates every slot. In the real ring it does nothing, and needs no key.
    pub fn conjugate_assign(&self, a: &mut Ciphertext, keys: &EvaluationKeys) -> Result<()> {
        self.check_degree_one("conjugation", a)?;
        if self.params().ring == RingKind::Complex {
            *a = self.automorphisms(a, std::iter::once(KeyKind::Conjugate), keys)?.swap_remove(0);
        }
        a.forget_seed();
        Ok(())
    }

    pub(super) fn moves(&self, step: i64) -> bool {
        step % self.slots() as i64 != 0
    }

    fn automorphisms(
        &self,
        a: &Ciphertext,
        kinds: impl Iterator<Item = KeyKind>,
        keys: &EvaluationKeys,
    ) -> Result<Vec<Ciphertext>> {
        let (scheme, addends) = (self.scheme(), [Some(&a.parts[0]), None]);
        let switches = kinds.map(|kind| Ok(Switch { key: scheme.find_key(keys, kind, a.level())?, addends }));
        Ok(parallel::map(scheme.switch_all(&a.parts[1], &switches.collect::<Result<Vec<_>>>()?), |mut parts| {
            scheme.divide_all(&mut parts, a.level());
            self.ciphertext(parts, a.scale)
        }))
    }
}
