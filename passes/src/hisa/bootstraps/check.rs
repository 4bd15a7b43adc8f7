//! Lets the decryptor tell when a bootstrap was given a value far past its bound.
//!
//! A bootstrap is a sine, which folds such a value back to a small one. No later guard would see anything amiss. But the
//! operand is still there, at its low level. So the program sums the differences between operands and results, each
//! slot with a random weight. While every bootstrap does its job, that is only noise.

use chet_dialects::ctensor::CipherTensor;
use chet_dialects::hisa::HisaOp;
use chet_dialects::{Module, Port, Range};
use chet_ir::{Loc, Result, Sparse, Value};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::stages::Tensor;
use crate::linear::{each_bit, period};
use crate::lower::guards::class_layout;
use crate::model::bootstrap::{self, PRECISIONS};
use crate::model::noise::rescale_noise_bits;

/// What the decryptor accepts of a guard...
const ACCEPTED: Range = Range { low: -1.0, high: 1.0 };
/// ...and how far past that.
const TOLERANCE: f64 = 0.25;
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
    let mut check = Check { module, loc: Loc::layer(NAME), log_n };
    // A result is the mean of its operand's repeats. Their own noise cancels only in a sum over them all.
    let slots = check.module.header.slots.unwrap_or(1);
    let counted = |one: &Refreshed<'_>| (one.tensor.period as f64).min(one.tensor.elements() as f64);
    let size = WORST_DEVIATION / refreshed.iter().map(counted).sum::<f64>().sqrt();
    let mut random = ChaCha8Rng::seed_from_u64(0);
    let mut sum = None;
    for one in refreshed {
        let term = check.term(one, size * one.tensor.period as f64 / slots as f64, &mut random)?;
        sum = Some(sum.map_or(Ok(term), |sum| check.push(HisaOp::Add, &[sum, term]))?);
    }
    let Some(mut sum) = sum else { return Ok(()) };
    for by in each_bit(slots - 1) {
        let rotated = check.push(HisaOp::RotLeft { by }, &[sum])?;
        sum = check.push(HisaOp::Add, &[sum, rotated])?;
    }
    check.note_bits(rescale_noise_bits(log_n) + GOOD_BITS);
    check.report(sum)
}

struct Check<'a> {
    module: &'a mut Module,
    loc: Loc,
    log_n: usize,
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

    /// One ciphertext's errors, each as a share of the worst, times up to `size`.
    fn term(&mut self, one: &Refreshed<'_>, size: f64, random: &mut ChaCha8Rng) -> Result<Value> {
        let Tensor { range, floor, period, .. } = *one.tensor;
        let slots = self.module.header.slots.unwrap_or(1);
        let bound_bits = bootstrap::bound_bits(range);
        let precision = bootstrap::precision(range, floor, self.log_n).min(*PRECISIONS.end());
        let largest = size * (precision - bound_bits).exp2();
        let mut weights = Vec::new();
        for slot in one.tensor.slots(one.part) {
            let weight = largest * random.random_range(LEAST_WEIGHT..1.0) * if random.random() { 1.0 } else { -1.0 };
            weights.extend((slot..slots as u32).step_by(period).map(|slot| (slot, weight)));
        }
        let error = self.push(HisaOp::Sub, &[one.operand, one.result])?;
        let weights = self.push(HisaOp::Encode { values: Some(Sparse::new(slots, weights)?) }, &[])?;
        let term = self.push(HisaOp::MulPlain, &[error, weights])?;

        let sum_bits = (slots as f64).log2() / 2.0;
        self.note_bits(rescale_noise_bits(self.log_n) + GOOD_BITS + sum_bits);
        let encoding_bits = self.log_n as f64 / 2.0;
        let weight_bits = encoding_bits + GOOD_BITS + (bound_bits + JUNK_BITS + sum_bits).max(-largest.log2());
        self.note_weight_bits(weight_bits);
        Ok(term)
    }

    /// Masks the sum to the first class of slots that the guards leave free, and lists it there.
    fn own_class(&mut self, sum: Value) -> Result<Option<Value>> {
        let slots = self.module.header.slots.unwrap_or(1);
        let Some(port) = self.module.header.outputs.last_mut() else { return Ok(None) };
        let Some(packing) = &port.packing else { return Ok(None) };
        let (count, classes) = (packing.layout.elements(), period(&packing.layout, slots));
        let in_classes = |count| class_layout(count, classes, slots);
        if count >= classes || *packing.layout != in_classes(count) {
            return Ok(None);
        }
        port.packing = Some(CipherTensor::new(&[count + 1], in_classes(count + 1)));
        if port.layers.is_empty() {
            port.layers.extend(port.name.replace("guards".into()));
        }
        port.layers.resize(count, String::new());
        port.layers.push(NAME.into());

        let ones = (count..slots).step_by(classes).map(|slot| (slot as u32, 1.0));
        let mask = self.push(HisaOp::Encode { values: Some(Sparse::new(slots, ones.collect())?) }, &[])?;
        let masked = self.push(HisaOp::MulPlain, &[sum, mask])?;
        let rounding_bits = ((classes * self.module.header.lanes()) as f64).log2() / 2.0;
        self.note_weight_bits(MASK_BITS + rounding_bits);
        Ok(Some(masked))
    }

    /// Returns a sum that fills all slots: within the ciphertext of the other guards, if there are any.
    fn report(mut self, sum: Value) -> Result<()> {
        let is_guards = |port: &Port| port.guard && port.range == Some(ACCEPTED);
        if let (true, Some(&(guards, _))) =
            (self.module.header.outputs.last().is_some_and(is_guards), self.module.results.last())
        {
            // A guard trips upwards, so where there is no class for the sum, its square cannot take from one.
            let own = self.own_class(sum)?.map_or_else(|| self.push(HisaOp::Mul, &[sum, sum]), Ok)?;
            let both = self.push(HisaOp::Add, &[guards, own])?;
            self.module.results.last_mut().into_iter().for_each(|(value, _)| *value = both);
            return Ok(());
        }
        let slots = self.module.header.slots.unwrap_or(1);
        let layout = class_layout(1, 1, slots);
        self.module.results.push((sum, Port::default()));
        self.module.header.outputs.push(Port {
            name: Some(NAME.into()),
            packing: Some(CipherTensor::new(&[1], layout)),
            range: Some(ACCEPTED),
            tolerance: Some(TOLERANCE),
            guard: true,
            ..Port::default()
        });
        Ok(())
    }
}
