//! Finds out whether a matrix is a sum of whole ciphertexts, each rotated and times one number.

use chet_dialects::ctensor::{Layout, Position};
use rayon::prelude::*;
use rustc_hash::{FxHashMap, FxHashSet};

use super::bits::centered;
use super::diagonal::Source;
use super::matrix::Matrix;

/// The slots that one word of a bit set stands for.
const WORD: usize = u64::BITS as usize;

/// One ciphertext, rotated left and times one number.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Tap {
    /// The ciphertext, counted across all inputs.
    pub input: usize,
    pub rotation: isize,
    pub weight: f64,
}

/// A matrix as sums of taps.
pub(crate) struct Taps {
    /// The taps of each output ciphertext, by rotation and then by input.
    pub outputs: Vec<Vec<Tap>>,
    /// For each input: whether a tap would read its junk, so that it must be masked first.
    pub masked: Vec<bool>,
    /// Whether the sums leave anything in the output's unused slots.
    pub junk: bool,
    pub bias: Vec<f64>,
}

/// One ciphertext of an input.
struct Filled {
    input: usize,
    /// One bit for each slot that holds an element.
    bits: Vec<u64>,
    count: usize,
}

impl Filled {
    fn of(inputs: &[&Layout], sources: &[Source], slots: usize) -> Vec<Self> {
        let mut all = Vec::new();
        for (input, (layout, source)) in inputs.iter().zip(sources).enumerate() {
            all.extend((0..layout.ciphertexts()).map(|_| Self {
                input,
                bits: vec![0; slots.div_ceil(WORD)],
                count: 0,
            }));
            let copies = layout.copy_offsets();
            for Position { ciphertext, slot } in &source.positions {
                let filled = &mut all[(source.first + ciphertext) as usize];
                copies
                    .iter()
                    .map(|copy| *slot as usize + copy)
                    .for_each(|slot| filled.bits[slot / WORD] |= 1 << (slot % WORD));
                filled.count += copies.len();
            }
        }
        all
    }

    fn has(&self, slot: usize) -> bool {
        self.bits[slot / WORD] >> (slot % WORD) & 1 == 1
    }
}

/// What one output ciphertext turns out to need.
#[derive(Default)]
struct Found {
    taps: Vec<Tap>,
    reads_unused: Vec<usize>,
    fills_exactly: bool,
    bias: Vec<f64>,
}

impl Taps {
    /// The taps of a matrix between these layouts, or `None` if it has no such form.
    pub fn of(matrix: &Matrix, inputs: &[&Layout], output: &Layout, slots: usize) -> Option<Self> {
        if !output.copies.iter().all(|repeat| inputs.iter().all(|input| input.copies.contains(repeat))) {
            return None;
        }
        let (sources, copies) = (Source::of(inputs), output.copy_offsets());
        let filled = Filled::of(inputs, &sources, slots);
        let mut rows = vec![Vec::new(); output.ciphertexts()];
        output
            .positions()
            .iter()
            .enumerate()
            .for_each(|(row, at)| rows[at.ciphertext as usize].push((row, at.slot as usize)));
        let find = |rows: &Vec<(usize, usize)>| find(matrix, &sources, &filled, rows, &copies, slots);
        let found: Vec<Found> = rows.par_iter().map(find).collect::<Option<_>>()?;
        let mut taps =
            Self { outputs: Vec::new(), masked: vec![false; inputs.len()], junk: false, bias: vec![0.0; matrix.rows] };
        for (found, rows) in found.into_iter().zip(rows) {
            found.reads_unused.iter().for_each(|&input| taps.masked[input] |= inputs[input].junk);
            rows.iter().zip(found.bias).for_each(|((row, _), bias)| taps.bias[*row] = bias);
            taps.junk |= !found.fills_exactly;
            taps.outputs.push(found.taps);
        }
        taps.junk |= inputs.iter().zip(&taps.masked).any(|(input, masked)| input.junk && !masked);
        taps.junk &= matrix.rows * copies.len() < taps.outputs.len() * slots;
        Some(taps)
    }
}

fn find(
    matrix: &Matrix,
    sources: &[Source],
    filled: &[Filled],
    rows: &[(usize, usize)],
    copies: &[usize],
    slots: usize,
) -> Option<Found> {
    // For each rotation and input: the weight, and the number of rows that have it.
    let mut table: FxHashMap<(isize, usize), (f64, usize)> = FxHashMap::default();
    let (mut found, mut entries) = (Found { fills_exactly: true, ..Found::default() }, Vec::new());
    for &(row, slot) in rows {
        found.bias.push(matrix.row(row, &mut entries));
        if !entries.is_sorted_by(|a, b| (a.operand, a.index) < (b.operand, b.index)) {
            entries.sort_by_key(|entry| (entry.operand, entry.index));
        }
        for same in entries.chunk_by(|a, b| (a.operand, a.index) == (b.operand, b.index)) {
            let (source, weight) = (&sources[same[0].operand as usize], same.iter().map(|entry| entry.weight).sum());
            let from = source.positions[same[0].index as usize];
            let key = (centered(from.slot as isize - slot as isize, slots), (source.first + from.ciphertext) as usize);
            let (known, count) = table.entry(key).or_insert((weight, 0));
            *count += 1;
            if *known != weight {
                return None;
            }
        }
    }
    for (&(rotation, input), &(weight, count)) in table.iter().filter(|(_, (weight, _))| *weight != 0.0) {
        // A row without this tap gets it all the same, so there it must read a slot that holds no element.
        if count < rows.len() {
            let read = rows
                .iter()
                .flat_map(|(_, slot)| copies.iter().map(move |copy| (slot + copy).wrapping_add_signed(rotation)));
            if read.filter(|slot| filled[input].has(slot & (slots - 1))).count() != count * copies.len() {
                return None;
            }
            found.reads_unused.push(filled[input].input);
        }
        found.fills_exactly &= count * copies.len() == filled[input].count;
        found.taps.push(Tap { input, rotation, weight });
    }
    found.taps.sort_by_key(|tap| (tap.rotation, tap.input));
    Some(found)
}

/// Writes distinct rising rotations as `base + {0, step, ...} + {0, step, ...} + ...`, as far as they allow.
/// Returns the bases, and each progression's step and count.
pub(crate) fn progressions(mut bases: Vec<isize>) -> (Vec<isize>, Vec<(isize, usize)>) {
    let mut found = Vec::new();
    while let [first, second, ..] = bases[..] {
        let (step, all) = (second - first, bases.iter().copied().collect::<FxHashSet<isize>>());
        let run = |start: isize| (0..).take_while(|&at| all.contains(&(start + at * step))).count();
        let starts: Vec<isize> = bases.iter().copied().filter(|base| !all.contains(&(base - step))).collect();
        let count = run(first);
        if starts.iter().any(|&start| run(start) != count) {
            break;
        }
        found.push((step, count));
        bases = starts;
    }
    (bases, found)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_window_is_two_progressions() {
        assert_eq!(progressions(vec![-9, -8, -7, -1, 0, 1]), (vec![-9], vec![(1, 3), (8, 2)]));
        assert_eq!(progressions(vec![0, 1, 5]), (vec![0, 1, 5], vec![]));
    }
}
