//! What a kernel is given to emit, and the product with plaintexts that most of them share.

use chet_dialects::Notes;
use chet_dialects::ctensor::Layout;
use chet_ir::{Result, Value};

use super::emitter::Emitter;
use crate::linear::{Matrix, Source, Split, Target, build_diagonals, each_bit};
use crate::model::cost::Prices;
use crate::model::noise::{DIAGONALS_PER_ENTRY, Precision, round_bits};

/// A computed tensor.
#[derive(Clone, Copy)]
pub(crate) struct Input<'a> {
    pub layout: &'a Layout,
    pub values: &'a [Value],
    pub notes: &'a Notes,
}

impl Input<'_> {
    /// For each ciphertext, the slots that hold the copies at these offsets.
    pub fn used_slots(&self, copies: &[usize]) -> Vec<Vec<u32>> {
        let mut used = vec![Vec::new(); self.values.len()];
        for at in self.layout.positions() {
            used[at.ciphertext as usize].extend(copies.iter().map(|&copy| at.slot + copy as u32));
        }
        used
    }

    /// The ciphertexts with zeros everywhere but in these copies.
    pub fn masked(&self, emitter: &mut Emitter, copies: &[usize]) -> Result<Vec<Value>> {
        let precision = Precision::of(self.notes, self.notes);
        self.values.iter().zip(self.used_slots(copies)).map(|(&x, used)| emitter.mask(x, used, precision)).collect()
    }
}

/// One linear layer to lower.
pub(crate) struct Job<'a> {
    pub matrix: &'a Matrix,
    pub inputs: Vec<Input<'a>>,
    pub output: &'a Layout,
    /// For weights that multiply the inputs.
    pub precision: Precision,
    /// For a mask on the result.
    pub result_precision: Precision,
    pub prices: Prices,
}

/// What a kernel leaves.
pub(super) struct Lowered {
    pub values: Vec<Value>,
    /// For each element: what is still to be added.
    pub bias: Vec<f64>,
    pub junk: bool,
}

impl Job<'_> {
    pub(super) fn layouts(&self) -> Vec<&Layout> {
        self.inputs.iter().map(|input| input.layout).collect()
    }

    pub(super) fn values(&self) -> Vec<Value> {
        self.inputs.iter().flat_map(|input| input.values).copied().collect()
    }

    /// Multiplies by the diagonals, and folds each of the target's ciphertexts.
    pub(super) fn products(
        &self,
        emitter: &mut Emitter,
        inputs: &[Value],
        sources: &[Source],
        target: &Target,
        hoist_all: bool,
    ) -> Result<(Vec<Value>, Vec<f64>)> {
        let slots = emitter.slots;
        let choose = |diagonals: &[_]| match hoist_all {
            true => Split::all_babies(),
            false => Split::best(diagonals, slots, |rotations| self.prices.switching(rotations)).0,
        };
        let (terms, bias) = build_diagonals(self.matrix, sources, target, slots, choose)?;
        let fold: Vec<usize> = each_bit(target.fold_mask).collect();
        // Every diagonal adds its encoding error to every slot, but only where its input is not zero.
        let summed = (terms.len().div_ceil(target.ciphertexts) << fold.len())
            .min(DIAGONALS_PER_ENTRY * self.matrix.row_length as usize + terms.len());
        let sums = emitter.linear(inputs, target.ciphertexts, terms, summed, fold.len(), self.precision)?;
        Ok((sums.into_iter().map(|sum| self.fold(emitter, sum, &fold)).collect::<Result<_>>()?, bias))
    }

    /// Notes each partial sum's least scale, so that the last few steps may follow the rescale, where they are cheaper.
    fn fold(&self, emitter: &mut Emitter, mut sum: Value, steps: &[usize]) -> Result<Value> {
        for (left, &step) in (0..steps.len()).rev().zip(steps) {
            let start = emitter.module.ops.len();
            sum = emitter.fold(sum, &[step])?;
            // The steps that are left add up the rescale's noise, and as much again of their own.
            let growth = (left + 1) as f64 / 2.0;
            emitter.note_bits(start, &[sum], self.precision.floor(growth).filter(|_| left > 0).map(round_bits));
        }
        Ok(sum)
    }
}
