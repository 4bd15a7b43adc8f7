//! The kernels that multiply by plaintexts, and the choice among all kernels.

use chet_dialects::Notes;
use chet_dialects::ctensor::{Kernel, Layout, Position, Repeat, Schedule};
use chet_ir::{Diagnostic, Result, Value, ensure};
use indexmap::IndexSet;

use super::emitter::Emitter;
use super::shift;
use crate::cost::Prices;
use crate::linear::{
    Matrix, Source, Split, Tap, Taps, Target, bias_vectors, build_diagonals, centered, data_mask, each_bit, top_run,
};
use crate::precision::Precision;

/// A computed tensor.
#[derive(Clone, Copy)]
pub(super) struct Input<'a> {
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
pub(super) struct Job<'a> {
    pub matrix: &'a Matrix,
    pub inputs: Vec<Input<'a>>,
    pub output: &'a Layout,
    /// For weights that multiply the inputs.
    pub precision: Precision,
    /// For a mask on the result.
    pub result_precision: Precision,
    pub prices: Prices,
}

/// What a kernel leaves: the ciphertexts, the bias that is still to be added, and whether there is junk.
type Lowered = (Vec<Value>, Vec<f64>, bool);

impl Job<'_> {
    fn layouts(&self) -> Vec<&Layout> {
        self.inputs.iter().map(|input| input.layout).collect()
    }

    fn values(&self) -> Vec<Value> {
        self.inputs.iter().flat_map(|input| input.values).copied().collect()
    }

    pub fn lower(&self, emitter: &mut Emitter, schedule: &Schedule) -> Result<Vec<Value>> {
        let (values, bias, junk) = match schedule.kernel {
            Kernel::Diagonal => self.diagonal(emitter, &schedule.fold)?,
            Kernel::Reduce => self.reduce(emitter, &schedule.fold)?,
            Kernel::Replicate => self.replicate(emitter)?,
            Kernel::Shift => {
                let taps = Taps::of(self.matrix, &self.layouts(), self.output, emitter.slots).ok_or_else(|| {
                    Diagnostic::new("between these layouts the op is not a sum of rotations times scalars")
                        .help("leave more padding between rows, or use `kernel = diagonal`")
                })?;
                (shift::lower(emitter, self, &taps)?, taps.bias, taps.junk)
            }
        };
        ensure!(self.output.junk || !junk, "the {} kernel leaves junk in this result's unused slots", schedule.kernel; help: "add `junk` to its layout");
        let biases = bias_vectors(&bias, self.output, emitter.slots)?;
        values.into_iter().zip(biases).map(|(value, bias)| emitter.add_plain(value, bias)).collect()
    }

    /// Multiplies by the diagonals, and folds each of the target's ciphertexts.
    fn products(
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
            .min(4 * self.matrix.row_length as usize + terms.len());
        let sums = emitter.linear(inputs, target.ciphertexts, terms, summed, fold.len(), self.precision)?;
        Ok((sums.into_iter().map(|sum| emitter.fold(sum, &fold)).collect::<Result<_>>()?, bias))
    }

    fn diagonal(&self, emitter: &mut Emitter, fold: &[usize]) -> Result<Lowered> {
        let fold_mask = fold.iter().sum();
        let (copies, junk) = computed_copies(self.output, fold_mask, emitter.slots).ok_or_else(|| {
            Diagnostic::new("`fold` overlaps the slots of the result's elements")
                .help("fold only over bits of the slot index that the layout leaves free, or over copies that fill the top bits")
        })?;
        let target =
            Target { positions: self.output.positions(), ciphertexts: self.output.ciphertexts(), copies, fold_mask };
        let (values, bias) = self.products(emitter, &self.values(), &Source::of(&self.layouts()), &target, false)?;
        Ok((values, bias, junk))
    }

    /// Each block of the result is summed over all blocks in a ciphertext of its own. That leaves it in every block,
    /// and a mask then keeps it in the right one.
    fn reduce(&self, emitter: &mut Emitter, fold: &[usize]) -> Result<Lowered> {
        let block = emitter.slots >> fold.len();
        ensure!(
            fold.iter().all(|&step| step >= block) && self.output.copies.is_empty(),
            "the reduce kernel needs a `fold` over the top bits of the slot index, and a result without copies"
        );
        let (mut blocks, places) = (IndexSet::new(), self.output.positions());
        let own = |at: &Position| Position {
            ciphertext: blocks.insert_full((at.ciphertext, at.slot as usize / block)).0 as u32,
            slot: at.slot % block as u32,
        };
        let positions: Vec<Position> = places.iter().map(own).collect();
        let mut used = vec![Vec::new(); blocks.len()];
        positions.iter().zip(&places).for_each(|(own, at)| used[own.ciphertext as usize].push(at.slot));
        let target = Target { positions, ciphertexts: blocks.len(), copies: vec![0], fold_mask: emitter.slots - block };
        let (sums, bias) = self.products(emitter, &self.values(), &Source::of(&self.layouts()), &target, true)?;
        let mut values = vec![None; self.output.ciphertexts()];
        for ((sum, used), (ciphertext, _)) in sums.into_iter().zip(used).zip(blocks) {
            let kept = if fold.is_empty() { sum } else { emitter.mask(sum, used, self.result_precision)? };
            values[ciphertext as usize] = Some(emitter.accumulate(values[ciphertext as usize], kept)?);
        }
        Ok((values.into_iter().flatten().collect(), bias, false))
    }

    /// The input is repeated to fill the slots, so that one plaintext product serves as many rows as there are replicas.
    fn replicate(&self, emitter: &mut Emitter) -> Result<Lowered> {
        ensure!(
            self.inputs.len() == 1 && self.output.copies.is_empty(),
            "the replicate kernel needs one input, and a result without copies"
        );
        let (input, slots) = (self.inputs[0], emitter.slots);
        let Repeat { count, stride } = replicas(input.layout, self.matrix.rows, slots);
        let dirty = count > 1 && (input.layout.junk || !input.layout.copies.is_empty());
        let clean = if dirty { input.masked(emitter, &[0])? } else { input.values.to_vec() };
        let repeated = clean
            .into_iter()
            .map(|x| emitter.rotate_and_sum(x, -(stride as isize), count))
            .collect::<Result<Vec<_>>>()?;
        let source = Source { positions: input.layout.positions(), first: 0, copy_mask: (count - 1) * stride };
        let place = |row: usize| Position { ciphertext: (row / count) as u32, slot: (row % count * stride) as u32 };
        let positions: Vec<Position> = (0..self.matrix.rows).map(place).collect();
        let target =
            Target { positions, ciphertexts: self.matrix.rows.div_ceil(count), copies: vec![0], fold_mask: stride - 1 };
        let (sums, bias) = self.products(emitter, &repeated, &[source], &target, true)?;

        // The rows that move alike, from one sum to one result, are masked and moved together.
        let mut moves: indexmap::IndexMap<(u32, isize, u32), Vec<u32>> = Default::default();
        for (from, to) in target.positions.iter().zip(self.output.positions()) {
            let rotation = centered(from.slot as isize - to.slot as isize, slots);
            moves.entry((to.ciphertext, rotation, from.ciphertext)).or_default().push(from.slot);
        }
        moves.sort_keys();
        let (mut parts, mut taps) = (Vec::new(), vec![Vec::new(); self.output.ciphertexts()]);
        let masks = moves.len() > taps.len() || !self.output.junk;
        for ((to, rotation, from), kept) in moves {
            taps[to as usize].push(Tap { input: parts.len(), rotation, weight: 1.0 });
            parts.push(if masks {
                emitter.mask(sums[from as usize], kept, self.result_precision)?
            } else {
                sums[from as usize]
            });
        }
        Ok((shift::sum_taps(emitter, &parts, &taps, self.precision)?, bias, !masks))
    }
}

/// The replicas that the `replicate` kernel makes of an input, for a result of `rows` elements.
pub(crate) fn replicas(input: &Layout, rows: usize, slots: usize) -> Repeat {
    let stride = input.span().next_power_of_two();
    Repeat { count: (slots / stride).min(rows.next_power_of_two()), stride }
}

/// The offsets of the copies that the diagonals must produce under a fold, and whether the fold leaves junk.
///
/// A rotation wraps around, so a fold over the top bits of the slot index leaves the whole sum in every position, and
/// those copies are free. Returns `None` if the fold does not suit the layout.
pub(crate) fn computed_copies(output: &Layout, fold_mask: usize, slots: usize) -> Option<(Vec<usize>, bool)> {
    if fold_mask == 0 {
        return Some((output.copy_offsets(), false));
    }
    let copy_mask = Source::copy_mask(output);
    let aligned = output.copies.iter().map(|repeat| repeat.count).product::<usize>() == 1 << copy_mask.count_ones();
    let below_top_run = !top_run(fold_mask | copy_mask, slots);
    (aligned && data_mask(output) & fold_mask == 0 && fold_mask & copy_mask & below_top_run == 0).then(|| {
        let computed = output.copy_offsets().into_iter().filter(|offset| offset & fold_mask == 0).collect();
        (computed, fold_mask & !copy_mask != 0)
    })
}
