//! Lets the decryptor tell when a bootstrap was given a value far past its bound.
//!
//! A bootstrap is a sine, which folds such a value back to a small one. No later guard would see anything amiss. But the
//! operand is still there, at its low level. So the program sums the differences between operands and results, each
//! slot with a random weight. While every bootstrap does its job, that is only noise. Two folds can cancel in one such
//! sum, so there are several, with independent weights.

use chet_dialects::ctensor::CipherTensor;
use chet_dialects::hisa::HisaOp;
use chet_dialects::{Module, Port, Range};
use chet_ir::{Loc, Result, Sparse, Value};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::segments::Tensor;
use crate::linear::{each_bit, period};
use crate::lower::guards::{BOOTSTRAP_CHECKS, class_layout};
use crate::model::bootstrap::{self, PRECISIONS};
use crate::model::modulus::LEAST_PERIOD;
use crate::model::noise::rescale_noise_bits;

/// What the decryptor accepts of a guard...
const ACCEPTED: Range = Range { low: -1.0, high: 1.0 };
/// ...and how far past that.
const TOLERANCE: f64 = 0.25;
const REFUSED_FROM: f64 = ACCEPTED.high + TOLERANCE;
/// All sums miss a fold with a chance under 2^-this, over their weights.
const MISS_BITS: f64 = 32.0;
/// A value that is folded back is off by at least this many times its bound.
const LEAST_FOLD: f64 = 48.0;
/// Such a fold, times the largest weight, is at least this. [`BOOTSTRAP_CHECKS`] sums are then enough.
const LEAST_SIGNAL: f64 = 16.0;
/// The sum's deviation if every slot had a bootstrap's worst error. With the usual errors it is twenty times less.
const WORST_DEVIATION: f64 = 0.25;
/// No weight is smaller than this share of the largest, so that no slot is overlooked.
const LEAST_WEIGHT: f64 = 0.5;
/// The bits to which the sum, and each weight, is right.
const GOOD_BITS: f64 = 6.0;
/// The rounding of the weights also meets the junk, which may be 2^this times the bound.
const JUNK_BITS: f64 = 4.0;
/// The scale of the mask that gives the sum its class among the guards, above the mask's own rounding. By the inverse
/// of this the sum shows in the other classes, which must stay under what the decryptor takes for a leak.
const MASK_BITS: f64 = 12.0;
/// The name of its layer, and of its guard.
const NAME: &str = "bootstrap check";

/// One ciphertext before and after its bootstrap.
pub(super) struct Refreshed<'a> {
    pub tensor: &'a Tensor,
    /// Its number in the tensor.
    pub part: usize,
    pub operand: Value,
    pub result: Value,
}

/// Appends the check of some bootstraps, to a module that lists its outputs.
pub(super) fn add(module: &mut Module, refreshed: &[Refreshed<'_>], log_n: usize) -> Result<()> {
    if module.header.outputs.is_empty() {
        return Ok(());
    }
    let mut check = Check { module, loc: Loc::layer(NAME), log_n, bootstraps: refreshed.len() };
    let counted = |one: &Refreshed<'_>| (one.tensor.period as f64).min(one.tensor.elements() as f64);
    let fold = LEAST_FOLD * refreshed.iter().map(|one| check.precision(one)).fold(f64::MAX, f64::min).exp2();
    let size = (WORST_DEVIATION / refreshed.iter().map(counted).sum::<f64>().sqrt()).max(LEAST_SIGNAL / fold);
    let mut random = ChaCha8Rng::seed_from_u64(0);
    let mut vectors: Vec<Value> = Vec::new();
    for one in refreshed {
        let error = check.push(HisaOp::Sub, &[one.operand, one.result])?;
        for at in 0..sums(size * fold) {
            let term = check.term(one, error, size, &mut random)?;
            match vectors.get_mut(at) {
                Some(sum) => *sum = check.push(HisaOp::Add, &[*sum, term])?,
                None => vectors.push(term),
            }
        }
    }
    if vectors.is_empty() { Ok(()) } else { check.report(&vectors) }
}

/// A slot's weight, as a share of the largest. Its density is at most one.
fn weight(random: &mut ChaCha8Rng) -> f64 {
    random.random_range(LEAST_WEIGHT..1.0) * if random.random() { 1.0 } else { -1.0 }
}

/// The chance that one sum is accepted, whatever its other terms are, if a fold times the largest weight is `signal`.
fn miss_chance(signal: f64) -> f64 {
    2.0 * REFUSED_FROM / signal
}

/// How many sums it takes for all to miss such a fold with negligible chance.
fn sums(signal: f64) -> usize {
    (MISS_BITS / -miss_chance(signal).log2()).ceil().min(BOOTSTRAP_CHECKS as f64) as usize
}

struct Check<'a> {
    module: &'a mut Module,
    loc: Loc,
    log_n: usize,
    bootstraps: usize,
}

impl Check<'_> {
    fn push(&mut self, instruction: HisaOp, operands: &[Value]) -> Result<Value> {
        self.module.push(instruction.into(), operands, &self.loc)
    }

    /// Notes the least scale of the last op's result.
    fn note_bits(&mut self, bits: f64) {
        self.module.ops.last_mut().into_iter().for_each(|op| op.notes.bits = Some(bits.ceil()));
    }

    /// The same for its weights.
    fn note_weight_bits(&mut self, bits: f64) {
        self.module.ops.last_mut().into_iter().for_each(|op| op.notes.weight_bits = Some(bits.ceil()));
    }

    /// The bits by which a bootstrap's worst error is under its bound.
    fn precision(&self, one: &Refreshed<'_>) -> f64 {
        let needed = bootstrap::precision(one.tensor.range, one.tensor.floor, self.log_n);
        needed.clamp(*PRECISIONS.start(), *PRECISIONS.end())
    }

    /// One ciphertext's errors, each as a share of the worst, times up to `size`.
    fn term(&mut self, one: &Refreshed<'_>, error: Value, size: f64, random: &mut ChaCha8Rng) -> Result<Value> {
        let Tensor { range, period, .. } = *one.tensor;
        let slots = self.module.header.slots.unwrap_or(1);
        let bound_bits = bootstrap::bound_bits(range);
        // A result is the mean of its operand's repeats. Their own noise cancels only in a sum over them all.
        let largest = size * (self.precision(one) - bound_bits).exp2() * period as f64 / slots as f64;
        let mut weights = Vec::new();
        for slot in one.tensor.slots(one.part) {
            let weight = largest * weight(random);
            weights.extend((slot..slots as u32).step_by(period).map(|slot| (slot, weight)));
        }
        let weights = self.push(HisaOp::Encode { values: Some(Sparse::new(slots, weights)?) }, &[])?;
        let term = self.push(HisaOp::MulPlain, &[error, weights])?;

        let sum_bits = (slots as f64).log2() / 2.0;
        // The terms of all bootstraps are added up, and so is the noise of their rescales.
        let terms_bits = (self.bootstraps as f64).log2() / 2.0;
        self.note_bits(rescale_noise_bits(self.log_n) + GOOD_BITS + sum_bits + terms_bits);
        let encoding_bits = self.log_n as f64 / 2.0;
        let weight_bits = encoding_bits + GOOD_BITS + (bound_bits + JUNK_BITS + sum_bits).max(-largest.log2());
        self.note_weight_bits(weight_bits);
        Ok(term)
    }

    /// Adds to each slot those that lie these bits of the index away.
    fn fold(&mut self, mut x: Value, bits: usize) -> Result<Value> {
        for by in each_bit(bits) {
            let rotated = self.push(HisaOp::RotLeft { by }, &[x])?;
            x = self.push(HisaOp::Add, &[x, rotated])?;
        }
        Ok(x)
    }

    /// One ciphertext with the total of each of some vectors in a class of slots of its own, from class `first` on.
    fn totals(&mut self, vectors: &[Value], first: usize, classes: usize) -> Result<Value> {
        let slots = self.module.header.slots.unwrap_or(1);
        let rounding_bits = ((classes * self.module.header.lanes()) as f64).log2() / 2.0;
        let mut masked = Vec::new();
        for (class, &vector) in (first..).zip(vectors) {
            let own = self.fold(vector, classes - 1)?;
            let ones = (class..slots).step_by(classes).map(|slot| (slot as u32, 1.0));
            let mask = self.push(HisaOp::Encode { values: Some(Sparse::new(slots, ones.collect())?) }, &[])?;
            masked.push(self.push(HisaOp::MulPlain, &[own, mask])?);
            self.note_bits(rescale_noise_bits(self.log_n) + GOOD_BITS + ((slots / classes) as f64).log2() / 2.0);
            self.note_weight_bits(MASK_BITS + rounding_bits);
        }
        let all = self.sum(&masked)?;
        let totals = self.fold(all, slots - classes)?;
        self.note_bits(rescale_noise_bits(self.log_n) + GOOD_BITS);
        Ok(totals)
    }

    fn sum(&mut self, terms: &[Value]) -> Result<Value> {
        terms[1..].iter().try_fold(terms[0], |sum, &term| self.push(HisaOp::Add, &[sum, term]))
    }

    /// If the last output holds guards and has room for so many more: how many it holds, and its classes of slots.
    fn room_among_guards(&self, more: usize) -> Option<(usize, usize)> {
        let slots = self.module.header.slots.unwrap_or(1);
        let port = self.module.header.outputs.last().filter(|port| port.guard && port.range == Some(ACCEPTED))?;
        let layout = &*port.packing.as_ref()?.layout;
        let count = layout.elements();
        let classes = period(layout, slots);
        (count + more <= classes && *layout == class_layout(count, classes, slots)).then_some((count, classes))
    }

    /// Returns the total of each vector: within the ciphertext of the other guards, if there is room.
    fn report(mut self, vectors: &[Value]) -> Result<()> {
        let slots = self.module.header.slots.unwrap_or(1);
        let packing = |count, classes| Some(CipherTensor::new(&[count], class_layout(count, classes, slots)));
        if let Some((count, classes)) = self.room_among_guards(vectors.len()) {
            let last = self.module.results.len() - 1;
            let totals = self.totals(vectors, count, classes)?;
            self.module.results[last].0 = self.push(HisaOp::Add, &[self.module.results[last].0, totals])?;
            for port in self.module.header.outputs.last_mut().into_iter() {
                if port.layers.is_empty() {
                    port.layers.extend(port.name.replace("guards".into()));
                }
                port.layers.resize(count, String::new());
                port.layers.resize(count + vectors.len(), NAME.into());
                port.packing = packing(count + vectors.len(), classes);
            }
            return Ok(());
        }
        let classes = LEAST_PERIOD.min(slots);
        for (number, vectors) in vectors.chunks(classes).enumerate() {
            let totals = self.totals(vectors, 0, classes)?;
            self.module.results.push((totals, Port::default()));
            // It trips only on a row that has left the range of a guard or of an output, whose peak says so.
            let peak = (self.module.header.lanes() > 1).then_some(ACCEPTED.high);
            self.module.header.outputs.push(Port {
                name: Some(if number == 0 { NAME.into() } else { format!("{NAME} {}", number + 1) }),
                packing: packing(vectors.len(), classes),
                range: Some(ACCEPTED),
                tolerance: Some(TOLERANCE),
                guard: true,
                peak,
                ..Port::default()
            });
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Two folds of one size are the likeliest to cancel. This draws their weights as a program does, and counts.
    #[test]
    fn one_sum_misses_no_more_often_than_is_reckoned() {
        let mut random = ChaCha8Rng::seed_from_u64(1);
        for signal in [LEAST_SIGNAL, 200.0] {
            let is_missed = |_: &usize| (signal * (weight(&mut random) + weight(&mut random))).abs() <= REFUSED_FROM;
            let missed = (0..200_000).filter(is_missed).count() as f64 / 200_000.0;
            assert!((0.8..1.05).contains(&(missed / miss_chance(signal))), "{missed} at {signal}");
            assert!(miss_chance(signal).powi(sums(signal) as i32) <= (-MISS_BITS).exp2());
        }
        assert_eq!(sums(LEAST_SIGNAL), BOOTSTRAP_CHECKS);
    }
}
