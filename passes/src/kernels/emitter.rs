//! Appends unplaced instructions, with the precision that each needs.

use chet_dialects::ctensor::{CipherTensor, Schedule};
use chet_dialects::hisa::{HisaOp, Scale, Term};
use chet_dialects::{Module, Noted, Notes, Range};
use chet_ir::{Loc, Result, Sparse, Value};

use crate::linear::centered;
use crate::model::noise::{Precision, round_bits};

/// Builds a `hisa` module.
pub(crate) struct Emitter {
    pub module: Module,
    pub slots: usize,
    /// The location that new ops get.
    pub loc: Loc,
}

impl Emitter {
    fn push(
        &mut self,
        op: HisaOp,
        operands: &[Value],
        bits: Option<f64>,
        weight_bits: Option<f64>,
    ) -> Result<Vec<Value>> {
        let op = self.module.push_op(op.into(), operands, &[], &self.loc)?;
        let rounded = |bits: Option<f64>| bits.map(round_bits);
        op.notes = Noted::new(Notes { bits: rounded(bits), weight_bits: rounded(weight_bits), ..Notes::default() });
        Ok(op.results.to_vec())
    }

    /// An instruction with one result, which inherits its precision from its operands.
    pub fn op(&mut self, op: HisaOp, operands: &[Value]) -> Result<Value> {
        self.module.push(op.into(), operands, &self.loc)
    }

    pub fn add(&mut self, a: Value, b: Value) -> Result<Value> {
        self.op(HisaOp::Add, &[a, b])
    }

    /// `x`, plus the sum so far if there is one.
    pub fn accumulate(&mut self, sum: Option<Value>, x: Value) -> Result<Value> {
        sum.map_or(Ok(x), |sum| self.add(sum, x))
    }

    pub fn add_scalar(&mut self, x: Value, value: f64) -> Result<Value> {
        if value == 0.0 { Ok(x) } else { self.op(HisaOp::AddScalar { value }, &[x]) }
    }

    pub fn add_plain(&mut self, x: Value, values: Sparse) -> Result<Value> {
        if values.values().is_empty() {
            return Ok(x);
        }
        let plain = self.op(HisaOp::Encode { values: Some(values) }, &[])?;
        self.op(HisaOp::AddPlain, &[x, plain])
    }

    /// Multiplies by a number exactly and for free: it goes into the scale.
    pub fn scale(&mut self, x: Value, value: f64) -> Result<Value> {
        if value == 1.0 { Ok(x) } else { self.op(HisaOp::MulScalar { value, scale: Scale::ONE }, &[x]) }
    }

    /// A product of ciphertexts that may be rescaled down to `bits`.
    pub fn mul(&mut self, a: Value, b: Value, bits: Option<f64>) -> Result<Value> {
        Ok(self.push(HisaOp::Mul, &[a, b], bits, None)?[0])
    }

    pub fn mul_plain(&mut self, x: Value, values: Sparse, precision: Precision) -> Result<Value> {
        let plain = self.op(HisaOp::Encode { values: Some(values) }, &[])?;
        Ok(self.push(HisaOp::MulPlain, &[x, plain], precision.bits, precision.plaintext_bits(1))?[0])
    }

    /// Keeps the given slots, and zeroes the others.
    pub fn mask(&mut self, x: Value, slots: impl IntoIterator<Item = u32>, precision: Precision) -> Result<Value> {
        let ones = Sparse::new(self.slots, slots.into_iter().map(|slot| (slot, 1.0)).collect())?;
        self.mul_plain(x, ones, precision)
    }

    /// A sum of at least one ciphertext, each times a number.
    pub fn weighted_sum(&mut self, terms: &[(Value, f64)], precision: Precision) -> Result<Value> {
        let (operands, weights): (Vec<_>, Vec<_>) = terms.iter().copied().unzip();
        let op = HisaOp::WeightedSum { weights, scale: Scale::ONE };
        Ok(self.push(op, &operands, precision.bits, precision.scalar_bits(terms.len()))?[0])
    }

    /// `hisa.linear`. Each element of the layer's result is the sum of `summed` products, after `folds` doublings.
    pub fn linear(
        &mut self,
        inputs: &[Value],
        outputs: usize,
        terms: Vec<Term>,
        summed: usize,
        folds: usize,
        precision: Precision,
    ) -> Result<Vec<Value>> {
        // Folding adds up the errors of all partial sums.
        let bits = precision.floor(folds as f64 / 2.0);
        let linear = HisaOp::Linear { outputs, scale: Scale::ONE, terms, horner: false };
        self.push(linear, inputs, bits, precision.plaintext_bits(summed))
    }

    /// Notes the least scale of those of `values` that the ops from `start` on define.
    pub fn note_bits(&mut self, start: usize, values: &[Value], bits: Option<f64>) {
        let values: rustc_hash::FxHashSet<&Value> = values.iter().collect();
        for op in
            self.module.ops[start..].iter_mut().filter(|op| op.results.iter().any(|result| values.contains(result)))
        {
            op.notes.bits = op.notes.bits.or(bits);
        }
    }

    /// Notes which tensor `values` hold, on the ops from `start` on that define them, for whoever explains the program
    /// or cuts it with bootstraps.
    pub fn note_tensor(
        &mut self,
        start: usize,
        values: &[Value],
        packing: &CipherTensor,
        range: Option<Range>,
        schedule: Option<&Schedule>,
    ) {
        let parts: rustc_hash::FxHashMap<_, _> = values.iter().zip(0..).collect();
        for op in self.module.ops[start..].iter_mut().filter(|op| op.results.iter().any(|x| parts.contains_key(x))) {
            op.notes.parts =
                op.results.iter().map(|result| parts.get(result).copied().unwrap_or(values.len())).collect();
            (op.notes.packing, op.notes.schedule) = (Some(packing.clone()), schedule.cloned());
            op.notes.range = range;
        }
    }

    /// Rotates left, or right if `by` is negative.
    pub fn rotate(&mut self, x: Value, by: isize) -> Result<Value> {
        match centered(by, self.slots) {
            0 => Ok(x),
            by @ 1.. => self.op(HisaOp::RotLeft { by: by as usize }, &[x]),
            by => self.op(HisaOp::RotRight { by: by.unsigned_abs() }, &[x]),
        }
    }

    /// Rotates by each of some distinct steps, hoisting what the rotations share.
    pub fn rotate_many(&mut self, x: Value, steps: &[isize]) -> Result<Vec<Value>> {
        let lefts: Vec<usize> = steps.iter().map(|step| step.rem_euclid(self.slots as isize) as usize).collect();
        let by: Vec<usize> = lefts.iter().copied().filter(|&left| left != 0).collect();
        if by.len() < 2 {
            return steps.iter().map(|&step| self.rotate(x, step)).collect();
        }
        let mut rotated = self.push(HisaOp::RotMany { by }, &[x], None, None)?.into_iter();
        Ok(lefts.iter().map(|&left| if left == 0 { x } else { rotated.next().unwrap_or(x) }).collect())
    }

    /// The sum of `x` rotated by 0, `step`, ... up to `count - 1` steps, in at most `2 log(count)` rotations.
    pub fn rotate_and_sum(&mut self, x: Value, step: isize, count: usize) -> Result<Value> {
        let (mut sum, mut summed) = (x, 1);
        for bit in (0..count.max(1).ilog2()).rev() {
            let rotated = self.rotate(sum, step * summed)?;
            (sum, summed) = (self.add(sum, rotated)?, 2 * summed);
            if count >> bit & 1 == 1 {
                let rotated = self.rotate(sum, step)?;
                (sum, summed) = (self.add(x, rotated)?, summed + 1);
            }
        }
        Ok(sum)
    }

    /// Adds to each slot those that lie any sum of `steps` to its right.
    pub fn fold(&mut self, x: Value, steps: &[usize]) -> Result<Value> {
        steps.iter().try_fold(x, |sum, &step| self.rotate_and_sum(sum, step as isize, 2))
    }
}
