//! Counts a matrix's diagonals between two layouts from an excerpt of its entries, in a few microseconds.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use chet_dialects::ctensor::{Layout, Position};
use rand::seq::{SliceRandom, index};
use rand::{Rng, SeedableRng};
use rustc_hash::FxHashMap;

use super::diagonal::{Diagonal, Freedom, Source};
use super::matrix::Matrix;

/// The rows and the entries of an excerpt. Enough to meet most diagonals of a large layer more than once.
const MAX_ROWS: usize = 768;
const MAX_ENTRIES: usize = 12_000;
/// Entries between looks at whether more of them would change the count.
const ROUND: usize = 256;
/// The count ends early once no more than one entry in this many is alone on its diagonal.
const SETTLED: f64 = 100.0;
/// The diagonals for which the table has room from the start.
const USUAL_DIAGONALS: usize = 4 * ROUND;
/// A table of all positions is faster than finding each, unless it has this many for each that is read.
const TABLE_WASTE: usize = 8;

/// Some of a matrix's non-zero entries, in random order.
pub(crate) struct Excerpt {
    rows: Vec<usize>,
    /// An index into `rows`, an input, an index in that input, and a random number that picks a copy of the result.
    entries: Vec<(u32, u32, u32, u32)>,
    /// About how many non-zeros the matrix has.
    pub total: f64,
    /// The same for all matrices whose excerpts are alike, as those of a network's repeated blocks are.
    pub fingerprint: u64,
}

/// Where an excerpt's entries are read from.
pub(crate) struct Reads {
    positions: Vec<Position>,
    copy_masks: Vec<usize>,
}

/// The diagonals that an excerpt met, and how many there are likely to be.
pub(crate) struct Count {
    pub seen: Vec<Diagonal>,
    pub likely: f64,
}

impl Excerpt {
    pub fn new(matrix: &Matrix) -> Self {
        let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(0);
        let rows = index::sample(&mut rng, matrix.rows, matrix.rows.min(MAX_ROWS)).into_vec();
        let (mut entries, mut row_entries, mut met) = (Vec::new(), Vec::new(), 0);
        for (at, &row) in (0..).zip(&rows) {
            matrix.row(row, &mut row_entries);
            row_entries.retain(|entry| entry.weight != 0.0);
            met += row_entries.len();
            let picked = row_entries.partial_shuffle(&mut rng, MAX_ENTRIES / rows.len()).0;
            entries.extend(picked.iter().map(|entry| (at, entry.operand, entry.index, rng.random())));
        }
        entries.shuffle(&mut rng);
        let fingerprint = BuildHasherDefault::<DefaultHasher>::new().hash_one((matrix.rows, met, &entries));
        Self { total: met as f64 * matrix.rows as f64 / rows.len() as f64, rows, entries, fingerprint }
    }

    pub fn reads(&self, inputs: &[&Layout]) -> Reads {
        let firsts: Vec<u32> = inputs
            .iter()
            .scan(0, |next, layout| Some(std::mem::replace(next, *next + layout.ciphertexts() as u32)))
            .collect();
        let tables: Vec<_> = inputs
            .iter()
            .map(|layout| (layout.elements() < TABLE_WASTE * self.entries.len()).then(|| layout.positions()))
            .collect();
        let read = |&(_, input, index, _): &(u32, u32, u32, u32)| {
            let (input, index) = (input as usize, index as usize);
            let at = tables[input].as_ref().map_or_else(|| inputs[input].position(index), |table| table[index]);
            Position { ciphertext: firsts[input] + at.ciphertext, ..at }
        };
        Reads {
            positions: self.entries.iter().map(read).collect(),
            copy_masks: inputs.iter().map(|layout| Source::copy_mask(layout)).collect(),
        }
    }

    /// Where the sampled rows lie.
    pub fn writes(&self, output: &Layout) -> Vec<Position> {
        self.rows.iter().map(|&row| output.position(row)).collect()
    }

    /// Counts the diagonals for a result with these computed copies and this fold. Gives up past `limit`.
    pub fn count(
        &self,
        reads: &Reads,
        writes: &[Position],
        copies: &[usize],
        fold: usize,
        slots: usize,
        limit: f64,
    ) -> Option<Count> {
        let freedoms: Vec<Freedom> = reads.copy_masks.iter().map(|&mask| Freedom::new(mask, fold, slots)).collect();
        let room = self.entries.len().min(limit as usize).min(USUAL_DIAGONALS) + ROUND;
        let mut seen: FxHashMap<Diagonal, u8> = FxHashMap::with_capacity_and_hasher(room, Default::default());
        // How many entries were the first of their diagonal, the second, the third, or a later one.
        let (mut ranks, mut met) = ([0u32; 4], Vec::with_capacity(ROUND));
        let (mut once, mut twice, mut taken) = (0.0, 0.0, 0.0);
        for (entries, froms) in self.entries.chunks(ROUND).zip(reads.positions.chunks(ROUND)) {
            met.extend(entries.iter().zip(froms).map(|(&(row, input, _, pick), from)| {
                let (to, copy) =
                    (writes[row as usize], copies[((u64::from(pick) * copies.len() as u64) >> u32::BITS) as usize]);
                let rotation = freedoms[input as usize].route(from.slot as usize, to.slot as usize + copy).0 as u32;
                Diagonal { output: to.ciphertext, input: from.ciphertext, rotation }
            }));
            for diagonal in met.drain(..) {
                let times = seen.entry(diagonal).or_default();
                ranks[usize::from(*times)] += 1;
                *times = 3.min(*times + 1);
            }
            (once, twice) = (f64::from(ranks[0] - ranks[1]), f64::from(ranks[1] - ranks[2]));
            taken += entries.len() as f64;
            if seen.len() as f64 > limit {
                return None;
            }
            if once * SETTLED < taken && taken > ROUND as f64 {
                break;
            }
        }
        // Chao's estimate of the species not yet met, from those met once and twice.
        let unmet =
            (once * (once - 1.0) / (2.0 * (twice + 1.0))).min(self.total * copies.len() as f64 - taken).max(0.0);
        Some(Count { likely: seen.len() as f64 + unmet, seen: seen.into_keys().collect() })
    }
}
