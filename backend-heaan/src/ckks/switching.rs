//! The operations that switch keys.

use super::arithmetic::by_value;
use super::{Ciphertext, Context};
use crate::ring::kernels::Op;
use crate::ring::parallel;
use crate::ring::poly::Poly;
use crate::rlwe::switch::Switch;
use crate::{EvaluationKeys, KeyKind, Result, RingKind, SwitchingKey};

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

    /// For each step in turn, adds the sum so far to its own rotation. Then it rescales by `primes` primes.
    ///
    /// This is faster than [`Self::rotate`] and [`Self::add`], as the part that is never decomposed is divided only once.
    /// It takes the steps in pairs. If there is a key for the sum of a pair too, the pair shares one decomposition.
    pub fn rotate_and_add(
        &self,
        a: &Ciphertext,
        steps: &[i64],
        primes: usize,
        keys: &EvaluationKeys,
    ) -> Result<Ciphertext> {
        self.check_degree_one("rotation", a)?;
        let (scheme, (lower, scale)) = (self.scheme(), self.rescaled(a.level(), a.scale, primes)?);
        let key =
            |step: i64| self.moves(step).then(|| scheme.find_key(keys, KeyKind::Rotate(step), a.level())).transpose();
        let mut sum = [0, 1].map(|part| a.parts[part].clone());
        for pair in steps.chunks(2) {
            let own = pair.iter().map(|&step| key(step)).collect::<Result<Vec<_>>>()?;
            let both = pair.iter().map(|step| step.rem_euclid(self.slots() as i64)).sum();
            match (&own[..], key(both)) {
                (&[Some(first), Some(second)], Ok(Some(both))) => {
                    self.add_rotations(&mut sum, &[first, second, both], a.level())
                }
                _ => own.into_iter().for_each(|key| match key {
                    Some(key) => self.add_rotations(&mut sum, &[key], a.level()),
                    None => scheme.ring.apply_scalar(Op::Mul, &mut sum, 2.0),
                }),
            }
        }
        scheme.divide_all(&mut sum, lower);
        Ok(self.ciphertext(sum, scale))
    }

    /// Adds to `sum` its rotation by each key. It may be extended, and comes out so.
    fn add_rotations(&self, sum: &mut [Poly; 2], keys: &[&SwitchingKey], level: usize) {
        let scheme = self.scheme();
        scheme.divide(&mut sum[1], level);
        let switches: Vec<_> = keys.iter().map(|&key| Switch { key, addends: [Some(&sum[0]), None] }).collect();
        let mut terms = scheme.switch_all(&sum[1], &switches);
        terms.push(std::mem::take(sum));
        terms.into_iter().for_each(|term| scheme.accumulate(sum, term));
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
