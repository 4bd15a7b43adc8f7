//! The layouts and folds worth trying for the result of the diagonal kernel.
//!
//! Think of a slot's index as bits. The sliding axes take theirs from the input. The other axes, such as channels, go
//! best where the input has copies, and next where it has data that is summed over. A bit that is left may be folded,
//! which halves the diagonals for one rotation.

use chet_dialects::ctensor::Layout;
use indexmap::IndexSet;

use crate::linear::draft::{Draft, bits_for, copies_on};
use crate::linear::{Source, data_mask, each_bit, top_run};

/// A fold may also leave out up to this many of the top bits that hold data.
const MAX_SKIPPED: usize = 2;

/// The kinds of bit that the sliding axes leave free.
#[derive(Clone, Copy)]
pub(super) struct Room {
    slots: usize,
    /// Where the input has copies.
    copies: usize,
    /// Where it has data.
    data: usize,
    unused: usize,
}

/// A way to use the bits that a placement leaves.
pub(super) struct Finish {
    pub fold: usize,
    pub copies: usize,
}

impl Room {
    fn new(taken: usize, input: &Layout, slots: usize) -> Self {
        let free = (slots - 1) & !taken;
        let (copies, data) = (Source::copy_mask(input) & free, data_mask(input) & free);
        Self { slots, copies, data, unused: free & !copies & !data }
    }

    /// The room that a whole layout leaves.
    pub fn around(output: &Layout, input: &Layout, slots: usize) -> Self {
        Self::new(data_mask(output), input, slots)
    }

    /// The folds and copies worth trying.
    pub fn finishes(self) -> Vec<Finish> {
        let mut found: IndexSet<(usize, usize)> = IndexSet::new();
        let summed: Vec<usize> = each_bit(self.data).rev().collect();
        let from_top = (0..=summed.len()).rev().map(|count| summed[..count].iter().sum::<usize>());
        let from_bottom = (1..summed.len().min(MAX_SKIPPED + 1)).map(|skipped| summed[skipped..].iter().sum::<usize>());
        for fold in from_top.chain(from_bottom) {
            // Folding over empty top bits fills them with copies, which the next layer may be glad of.
            for fold in [fold, fold | (self.unused & top_run(self.unused | self.copies | fold, self.slots))] {
                for computed in [self.copies, self.copies | (self.data & !fold)] {
                    found.insert((fold, computed | (fold & top_run(fold | computed, self.slots))));
                }
            }
        }
        found.into_iter().map(|(fold, copies)| Finish { fold, copies }).collect()
    }
}

impl Finish {
    pub fn layout(&self, placement: &Layout) -> Layout {
        Layout { copies: copies_on(self.copies), junk: self.fold & !self.copies != 0, ..placement.clone() }
    }
}

/// Completes a draft, with its free axes on these bits of the slot index and then across ciphertexts.
pub(super) fn fill(draft: &Draft, mask: usize) -> Layout {
    let (mut draft, mut strides) = (draft.clone(), each_bit(mask));
    for axis in (0..draft.sizes.len()).rev() {
        if draft.digits[axis].is_empty() {
            (0..bits_for(draft.sizes[axis])).for_each(|_| draft.push_bit(axis, strides.next()));
        }
    }
    draft.layout()
}

/// The ways to complete a draft, without copies.
pub(super) fn placements(draft: &Draft, input: &Layout, slots: usize) -> Vec<Layout> {
    let sliding = draft.layout();
    if sliding.verify(slots).is_err() {
        return Vec::new();
    }
    let taken = data_mask(&sliding);
    let room = Room::new(taken, input, slots);
    let free = draft.sizes.iter().zip(&draft.digits).filter(|(_, digits)| digits.is_empty());
    let wanted: usize = free.map(|(&size, _)| bits_for(size)).sum();
    let up = |mask: usize| each_bit(mask).collect::<Vec<_>>();
    let down = |mask: usize| each_bit(mask).rev().collect::<Vec<_>>();
    // Gaps are the bits that a stride has skipped, below the highest sliding one.
    let gaps = taken.checked_ilog2().map_or(0, |bit| (1 << bit) - 1);
    let Room { copies, data, unused, .. } = room;
    let preferences = [
        [up(copies), up(data), up(unused)],
        [down(copies), down(data), up(unused)],
        [up(copies), up(data & !gaps), up(unused & !gaps)],
        [up(copies), up(data & !gaps), up(unused | (data & gaps))],
        [up(copies), up(unused), up(data)],
        [up(data), up(copies), up(unused)],
        [up(copies | data | unused), Vec::new(), Vec::new()],
    ];
    let masks: IndexSet<usize> = preferences.iter().map(|order| order.iter().flatten().take(wanted).sum()).collect();
    masks.into_iter().map(|mask| fill(draft, mask)).filter(|layout| layout.verify(slots).is_ok()).collect()
}
