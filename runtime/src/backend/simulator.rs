//! The `plain` and `noise` backends, which compute on `f64` slots and differ only in whether errors are added.
//!
//! Each ciphertext carries a draw that follows from those of its operands. So errors depend on the seed and the
//! program, never on the order in which threads run.

use std::sync::Arc;

use chet_backend_heaan::BootstrapPlan;
use chet_dialects::hisa::{Ct, Place, Scale};
use chet_ir::Result;

use super::errors::{Errors, Secret, rounded};
use super::rounding::Rounding;
use crate::contract::Contract;
use crate::hisa::{
    Constant, Division, Encoding, Encryption, Fused, Hisa, Integers, Linear, Relin, Sign, mix, shortest_period,
};
use crate::{Backend, Options};

pub(crate) struct Simulator {
    /// The real slots of one period.
    pub(super) width: usize,
    pub(super) errors: Option<Errors>,
    /// The module's bootstrap, on the `noise` backend.
    pub(super) bootstrap: Option<BootstrapPlan>,
}

/// A ciphertext or a plaintext.
#[derive(Clone)]
pub(crate) struct Slots {
    pub(super) values: Arc<Vec<f64>>,
    pub(super) ty: Ct,
    pub(super) draw: u64,
}

impl Slots {
    /// The values, to be changed by something that `tag` tells from other changes, and the new draw.
    pub(super) fn change(&mut self, tag: u64) -> (&mut [f64], u64) {
        self.draw = mix(self.draw, tag);
        (Arc::make_mut(&mut self.values).as_mut_slice(), self.draw)
    }

    fn zip(mut self, other: &Self, op: impl Fn(f64, f64) -> f64) -> Self {
        self.change(other.draw).0.iter_mut().zip(other.values.iter()).for_each(|(x, &y)| *x = op(*x, y));
        self
    }

    fn sum(self, sign: Sign, other: &Self) -> Self {
        if sign == Sign::Plus { self.zip(other, |x, y| x + y) } else { self.zip(other, |x, y| x - y) }
    }
}

impl Simulator {
    pub fn new(backend: Backend, contract: &Contract) -> Self {
        let params = contract.params.as_ref().filter(|_| backend == Backend::Noise);
        Self {
            width: contract.width(),
            errors: params.map(|params| Errors::new(params, contract.width())),
            bootstrap: params.and(contract.bootstrap.clone()),
        }
    }

    /// The model of errors and the place of `x`, on the `noise` backend.
    pub(super) fn noisy(&self, x: &Slots) -> Option<(&Errors, Place)> {
        self.errors.as_ref().zip(x.ty.place)
    }

    /// The number that multiplies `x` when `value` takes it to `scale`.
    pub(super) fn weight(&self, x: &Slots, value: f64, scale: Scale) -> f64 {
        self.noisy(x).map_or(value, |(_, place)| rounded(value, Scale(scale.0 - place.scale.0)))
    }

    /// One division, by P or by `levels` levels or by both.
    pub(super) fn round(&self, secret: &Secret, mut x: Slots, levels: usize) -> Slots {
        if let Some((errors, place)) = self.noisy(&x) {
            let (scale, quadratic) = (errors.divided(place, levels).scale, x.ty.quadratic);
            let (values, draw) = x.change(1);
            errors.round(values, scale, quadratic, secret, draw);
        }
        x
    }

    /// A rotation, or with a step of 0 a relinearisation, before its division by P.
    pub(super) fn switch(&self, secret: &Secret, mut x: Slots, left: usize) -> Slots {
        x.ty.quadratic = false;
        let noisy = self.noisy(&x);
        let (values, draw) = x.change(2 + left as u64);
        values.rotate_left(left);
        noisy.into_iter().for_each(|(errors, place)| errors.switch(values, place, left, secret, draw));
        x
    }

    /// The error of encoding one period of a vector. It is empty on the `plain` backend.
    pub(super) fn rounding(&self, period: &[f64], place: Option<Place>) -> Rounding {
        self.errors.as_ref().zip(place).map(|(errors, place)| errors.rounding(period, place.scale)).unwrap_or_default()
    }

    fn encoded(&self, period: &[f64], rounding: &Rounding, Encoding { place, draw, .. }: Encoding) -> Slots {
        let mut values = period.repeat(self.width / period.len());
        rounding.add_to(&mut values);
        Slots { values: Arc::new(values), ty: Ct { place, quadratic: false }, draw }
    }

    pub(super) fn reduced(&self, x: Slots) -> Slots {
        let wrapped = self.noisy(&x).and_then(|(errors, place)| errors.wrapped(&x.values, place, x.draw));
        Slots { values: wrapped.map_or(x.values, Arc::new), ..x }
    }
}

impl Encryption for Simulator {
    type Ct = Slots;
    type Pt = Slots;
    type Prepared = Rounding;
    type Secret = Secret;
    type Keys = Secret;

    fn generate(&self, &Options { seed, public_key, .. }: &Options) -> Result<(Secret, Secret)> {
        let squares = self.errors.as_ref().map(|errors| errors.secret_squares(seed, self.width)).unwrap_or_default();
        let secret = Secret { seed, public_key, squares };
        Ok((secret.clone(), secret))
    }

    fn encrypt(&self, secret: Option<&Secret>, plain: &Slots, draw: u64) -> Result<Slots> {
        let mut x = plain.clone();
        if let (Some((errors, place)), Some(secret)) = (self.noisy(plain), secret) {
            let (values, draw) = x.change(mix(secret.seed, draw));
            errors.encrypt(values, place.scale, secret, draw);
        }
        Ok(x)
    }

    fn decrypt(&self, _: &Secret, x: &Slots) -> Result<Slots> {
        Ok(self.reduced(Slots { ty: Ct { quadratic: false, ..x.ty }, ..x.clone() }))
    }
}

impl Integers for Simulator {
    fn encode(&self, values: &[f64], encoding: Encoding) -> Result<Slots> {
        let period = &values[..shortest_period(values)];
        Ok(self.encoded(period, &self.rounding(period, encoding.place), encoding))
    }

    fn prepare(&self, constant: &Constant) -> Result<Rounding> {
        Ok(if self.errors.is_some() {
            self.rounding(&constant.slots(), constant.encoding.place)
        } else {
            Rounding::default()
        })
    }

    fn plaintext(&self, constant: &Constant, rounding: &Rounding) -> Slots {
        self.encoded(&constant.slots(), rounding, constant.encoding)
    }

    fn decode(&self, plain: &Slots) -> Result<Vec<f64>> {
        Ok(Arc::unwrap_or_clone(self.reduced(plain.clone()).values))
    }

    fn rotate(&self, keys: &Secret, x: Slots, left: usize) -> Result<Slots> {
        Ok(if left == 0 { x } else { self.round(keys, self.switch(keys, x, left), 0) })
    }

    fn add(&self, x: Slots, sign: Sign, y: &Slots) -> Result<Slots> {
        Ok(x.sum(sign, y))
    }

    fn add_plain(&self, x: Slots, sign: Sign, y: &Slots) -> Result<Slots> {
        Ok(x.sum(sign, y))
    }

    fn add_scalar(&self, mut x: Slots, value: f64) -> Result<Slots> {
        let term = self.noisy(&x).map_or(value, |(_, place)| rounded(value, place.scale));
        x.change(value.to_bits()).0.iter_mut().for_each(|x| *x += term);
        Ok(x)
    }

    fn mul(&self, keys: &Secret, x: Slots, y: &Slots) -> Result<Slots> {
        self.relinearize(keys, self.mul_no_relin(x, y)?)
    }

    fn mul_plain(&self, x: Slots, y: &Slots) -> Result<Slots> {
        // An overflow stands for a very large number, which a mask removes.
        Ok(x.zip(y, |x, y| if y == 0.0 { 0.0 } else { x * y }))
    }

    fn mul_scalar(&self, mut x: Slots, value: f64, scale: Scale) -> Result<Slots> {
        let factor = if self.errors.is_some() { rounded(value, scale) } else { value };
        x.change(value.to_bits()).0.iter_mut().for_each(|x| *x *= factor);
        x.ty.place.iter_mut().for_each(|place| place.scale.0 += scale.0);
        Ok(x)
    }
}

impl Division for Simulator {
    fn divide(&self, keys: &Secret, x: Slots, levels: usize) -> Result<Slots> {
        Ok(if levels == 0 { x } else { self.round(keys, x, levels) })
    }
}

impl Relin for Simulator {
    fn mul_no_relin(&self, x: Slots, y: &Slots) -> Result<Slots> {
        let place = x.ty.place.zip(y.ty.place).map(|(a, b)| Place { scale: Scale(a.scale.0 + b.scale.0), ..a });
        Ok(Slots { ty: Ct { place, quadratic: true }, ..x.zip(y, |x, y| x * y) })
    }

    fn relinearize(&self, keys: &Secret, x: Slots) -> Result<Slots> {
        self.relinearize_divide(keys, x, 0)
    }
}

impl Fused for Simulator {
    fn drop_level(&self, x: Slots, _: usize) -> Result<Slots> {
        Ok(x)
    }

    fn relinearize_divide(&self, keys: &Secret, x: Slots, levels: usize) -> Result<Slots> {
        if x.ty.quadratic {
            Ok(self.round(keys, self.switch(keys, x, 0), levels))
        } else {
            self.divide(keys, x, levels)
        }
    }

    fn rotate_many(&self, keys: &Secret, x: &Slots, left: &[usize]) -> Result<Vec<Slots>> {
        left.iter().map(|&step| self.rotate(keys, x.clone(), step)).collect()
    }

    fn rotate_and_add(&self, keys: &Secret, x: Slots, left: &[usize], levels: usize) -> Result<Slots> {
        let add_rotation =
            |sum: Slots, &step: &usize| self.add(self.rotate(keys, sum.clone(), step)?, Sign::Plus, &sum);
        self.divide(keys, left.iter().try_fold(x, add_rotation)?, levels)
    }

    fn weighted_sum(&self, terms: &[Slots], weights: &[f64], scale: Scale) -> Result<Slots> {
        let mut sum = Slots { values: Arc::new(vec![0.0; self.width]), ty: terms[0].ty, draw: 0 };
        // Four terms a pass, as memory is what limits this.
        for (terms, weights) in terms.chunks(4).zip(weights.chunks(4)) {
            let term = |at: usize| terms.get(at).map_or((0.0, &terms[0]), |x| (self.weight(x, weights[at], scale), x));
            let [a, b, c, d] = [0, 1, 2, 3].map(term).map(|(weight, x)| x.values.iter().map(move |x| weight * x));
            let draw = terms.iter().zip(weights).fold(0, |draw, (x, weight)| mix(mix(draw, x.draw), weight.to_bits()));
            let parts = a.zip(b).zip(c.zip(d));
            sum.change(draw).0.iter_mut().zip(parts).for_each(|(sum, ((a, b), (c, d)))| *sum += (a + b) + (c + d));
        }
        Ok(sum)
    }

    fn linear(&self, keys: &Secret, inputs: &[Slots], map: &Linear<Rounding>) -> Result<Vec<Slots>> {
        Ok(self.simulate_linear(keys, inputs, map))
    }
}

impl Hisa for Simulator {
    fn encoded_bytes(&self, constant: &Constant) -> Option<u64> {
        self.errors.as_ref().map(|_| Rounding::bytes(constant.period))
    }

    fn ciphertext_bytes(&self, _: Ct) -> u64 {
        (self.width * size_of::<f64>()) as u64
    }

    fn settle(&self, x: &mut Slots, ty: Ct) -> Result<()> {
        x.ty = ty;
        Ok(())
    }
}
