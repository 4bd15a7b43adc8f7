//! Carries out one step on a backend.

use std::sync::Arc;
use std::time::Instant;

use chet_ir::{Diagnostic, Result, bail};

use super::action::{Action, Operand, Step, Term};
use super::{Call, Held, Program};
use crate::hisa::{Encoding, Hisa, Linear, Product, mix};

/// A step's operands, by kind and in order.
struct Operands<B: Hisa> {
    cts: std::vec::IntoIter<B::Ct>,
    pt: Option<B::Pt>,
    vector: Option<Arc<Vec<f64>>>,
}

fn present<T>(operand: Option<T>) -> Result<T> {
    operand.ok_or_else(|| Diagnostic::new("an operand has no value"))
}

impl<B: Hisa> Program<B> {
    /// Runs step `at`. `values` holds those of its operands that are no constants.
    pub(super) fn execute(&self, call: &Call<B>, at: usize, values: Vec<Held<B>>) -> Result<Vec<Held<B>>> {
        let (step, start) = (&self.plan.steps[at], call.stopwatch.map(|stopwatch| (stopwatch, Instant::now())));
        let run = || {
            let mut results = self.apply(call, step, mix(call.draw, at as u64), self.operands(step, values)?)?;
            start.into_iter().for_each(|(stopwatch, start)| stopwatch.add(at, start.elapsed()));
            for (result, &(value, ty)) in results.iter_mut().zip(&step.results) {
                if let Held::Ct(x) = result {
                    self.backend.settle(x, ty)?;
                }
                if let Some(watcher) = call.watcher.filter(|_| self.plan.watched[value.index()]) {
                    watcher(value, result)?;
                }
            }
            Ok(results)
        };
        let results = run().map_err(|error: Diagnostic| self.text.error_at(&step.loc, error))?;
        (call.advance)(self.work[at]).map(|()| results)
    }

    fn operands(&self, step: &Step, values: Vec<Held<B>>) -> Result<Operands<B>> {
        let (mut cts, mut pt, mut vector) = (Vec::with_capacity(values.len()), None, None);
        for value in values {
            match value {
                Held::Ct(x) => cts.push(x),
                Held::Pt(x) => pt = Some(x),
                Held::Vector(x) => vector = Some(x),
            }
        }
        if let Some(&Operand::Constant(used)) = step.operands.last() {
            let (constant, encoded) = self.constant(used);
            pt = Some(match encoded {
                Some(prepared) => self.backend.plaintext(constant, prepared),
                None => self.backend.plaintext(constant, &self.backend.prepare(constant)?),
            });
        }
        Ok(Operands { cts: cts.into_iter(), pt, vector })
    }

    fn product(&self, &Term { output, giant, input, baby, constant }: &Term) -> Product<'_, B::Prepared> {
        let (weights, encoded) = self.constant(constant);
        Product { output, giant, input, baby, weights, encoded }
    }

    fn apply(&self, call: &Call<B>, step: &Step, draw: u64, operands: Operands<B>) -> Result<Vec<Held<B>>> {
        let Operands { mut cts, pt, vector } = operands;
        let (backend, keys, place, width) = (&self.backend, call.keys, step.results[0].1.place, self.contract.width());
        let many = |results: Vec<B::Ct>| results.into_iter().map(Held::Ct).collect();
        let mut ct = || present(cts.next());
        let result = match &step.action {
            Action::Vector(values) => {
                let slots = (0..width).map(|slot| values.data()[slot / self.contract.lanes]);
                return Ok(vec![Held::Vector(Arc::new(slots.collect()))]);
            }
            Action::Decrypt => {
                let Some(secret) = call.secret else { bail!("hisa.decrypt needs the secret key") };
                return Ok(vec![Held::Pt(backend.decrypt(secret, &ct()?)?)]);
            }
            Action::Encode => {
                let encoding = Encoding::at(place, draw);
                return Ok(vec![Held::Pt(backend.encode(&present(vector)?, encoding)?)]);
            }
            Action::Decode => {
                let mut slots = backend.decode(&present(pt)?)?;
                slots.truncate(width);
                return Ok(vec![Held::Vector(Arc::new(slots))]);
            }
            Action::RotateMany(steps) => return backend.rotate_many(keys, &ct()?, steps).map(many),
            &Action::Linear { ref terms, scale, rescale, horner, tier } => {
                let products = terms.iter().map(|term| self.product(term)).collect();
                let map = Linear { products, outputs: step.results.len(), scale, rescale, horner, tier };
                return backend.linear(keys, cts.as_slice(), &map).map(many);
            }
            Action::Encrypt => backend.encrypt(call.secret, &present(pt)?, draw),
            Action::Copy => ct(),
            Action::Rotate(left) => backend.rotate(keys, ct()?, *left),
            Action::RotateAndAdd { lefts, rescale } => backend.rotate_and_add(keys, ct()?, lefts, *rescale),
            Action::Add(sign) => backend.add(ct()?, *sign, &ct()?),
            Action::AddPlain(sign) => backend.add_plain(ct()?, *sign, &present(pt)?),
            Action::AddScalar(value) => backend.add_scalar(ct()?, *value),
            Action::Mul { rescale: 0 } => backend.mul(keys, ct()?, &ct()?),
            Action::Mul { rescale } => backend.relinearize_divide(keys, backend.mul_no_relin(ct()?, &ct()?)?, *rescale),
            Action::MulPlain => backend.mul_plain(ct()?, &present(pt)?),
            Action::MulScalar(value, scale) => backend.mul_scalar(ct()?, *value, *scale),
            Action::Divide(levels) => backend.divide(keys, ct()?, *levels),
            Action::MulNoRelin => backend.mul_no_relin(ct()?, &ct()?),
            Action::Relinearize { rescale: 0 } => backend.relinearize(keys, ct()?),
            Action::Relinearize { rescale } => backend.relinearize_divide(keys, ct()?, *rescale),
            &Action::ScaledRelinearize { value, scale, rescale } => {
                backend.relinearize_divide(keys, backend.mul_scalar(ct()?, value, scale)?, rescale)
            }
            Action::Bootstrap { period } => backend.bootstrap(keys, ct()?, *period, place),
            Action::DropLevel(to) => backend.drop_level(ct()?, *to),
            Action::WeightedSum(weights, scale) => backend.weighted_sum(cts.as_slice(), weights, *scale),
        };
        Ok(vec![Held::Ct(result?)])
    }
}
