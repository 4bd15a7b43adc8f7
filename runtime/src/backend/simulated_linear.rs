//! `hisa.linear` on `f64` slots, with the errors of the double-hoisted product.

use std::cell::LazyCell;
use std::sync::Arc;

use chet_dialects::hisa::{Ct, Place};

use super::errors::Secret;
use super::rounding::Rounding;
use super::simulator::{Simulator, Slots};
use crate::hisa::{Constant, Linear, Product, mix};

/// One result as it builds up. Single precision is enough for errors, and twice as fast.
struct Sum {
    values: Vec<f64>,
    errors: Vec<f32>,
    draw: u64,
}

/// `sums += rotate(weights * x, giant)`
fn add_products(sums: &mut [f64], weights: &Constant, x: &[f64], giant: usize) {
    let (lanes, width) = (weights.lanes, sums.len());
    let target = |slot: usize| slot.wrapping_sub(giant) & width.wrapping_sub(1);
    if lanes == 1 {
        return weights.values.for_each(|slot, weight| sums[target(slot)] += weight * x[slot]);
    }
    weights.values.for_each(|slot, weight| {
        let pairs = sums[target(slot * lanes)..][..lanes].iter_mut().zip(&x[slot * lanes..]);
        pairs.for_each(|(sum, x)| *sum += weight * x);
    });
}

impl Simulator {
    pub(super) fn simulate_linear(&self, secret: &Secret, inputs: &[Slots], map: &Linear<Rounding>) -> Vec<Slots> {
        let error_slots = if self.errors.is_some() { self.width } else { 0 };
        let zero = |_| Sum { values: vec![0.0; self.width], errors: vec![0.0; error_slots], draw: 0 };
        let mut sums: Vec<Sum> = (0..map.outputs).map(zero).collect();
        let mut products: Vec<_> = map.products.iter().collect();
        products.sort_by_key(|product| (product.input, product.baby));
        for shared in products.chunk_by(|a, b| (a.input, a.baby) == (b.input, b.baby)) {
            let (input, baby) = (inputs[shared[0].input].clone(), shared[0].baby);
            let x = if baby == 0 { input } else { self.switch(secret, input, baby) };
            let single = LazyCell::new(|| x.values[..error_slots].iter().map(|&x| x as f32).collect::<Vec<_>>());
            for &&Product { output, giant, weights, encoded, .. } in shared {
                let sum = &mut sums[output];
                sum.draw = mix(sum.draw, mix(x.draw, mix(weights.encoding.draw, giant as u64)));
                if let Some(value) = weights.scalar() {
                    let (weight, (front, back)) = (self.weight(&x, value, map.scale), x.values.split_at(giant));
                    sum.values.iter_mut().zip(back.iter().chain(front)).for_each(|(sum, x)| *sum += weight * x);
                    continue;
                }
                add_products(&mut sum.values, weights, &x.values, giant);
                match encoded {
                    Some(rounding) => rounding.add_products(&mut sum.errors, &single, giant),
                    None if self.errors.is_none() => {}
                    None => {
                        let rounding = self.rounding(&weights.slots(), weights.encoding.place);
                        rounding.add_products(&mut sum.errors, &single, giant);
                    }
                }
            }
        }
        let ty = Ct { place: inputs[0].ty.place.map(|place| Place { scale: map.scale, ..place }), quadratic: false };
        let result = |Sum { mut values, errors, draw }| {
            values.iter_mut().zip(errors).for_each(|(value, error)| *value += f64::from(error));
            Slots { values: Arc::new(values), ty, draw }
        };
        let mut results: Vec<Slots> = sums.into_iter().map(result).collect();
        for products in map.products.chunk_by(|a, b| a.output == b.output) {
            let result = &mut results[products[0].output];
            *result = self.add_giant_errors(secret, result.clone(), products, map);
        }
        results
    }

    /// The errors of the giant steps of one result, and of its last division.
    fn add_giant_errors(
        &self,
        secret: &Secret,
        mut x: Slots,
        products: &[Product<Rounding>],
        map: &Linear<Rounding>,
    ) -> Slots {
        let rescale = map.rescale;
        let Some((errors, place)) = self.noisy(&x) else { return x };
        let has_babies = |group: &&[Product<Rounding>]| group.iter().any(|product| product.baby != 0);
        let giants = products.chunk_by(|a, b| a.giant == b.giant).filter(|group| group[0].giant != 0);
        let (switches, divisions) =
            (giants.clone().count(), giants.filter(|group| map.horner || has_babies(group)).count());
        let (values, draw) = x.change(0);
        errors.switch_many(values, place, switches, divisions, draw);
        if switches > 0 || rescale > 0 || has_babies(&products) { self.round(secret, x, rescale) } else { x }
    }
}
