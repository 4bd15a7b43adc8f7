//! The layouts in which the client may pack an input. It packs for free, so copies and reorderings cost only upload.

use chet_dialects::ctensor::{Digit, Layout};
use indexmap::IndexSet;

use crate::linear::data_mask;
use crate::linear::draft::{Draft, bits_for, copies_on};

/// An image with a shorter side than this is not split into phases.
const LEAST_SIDE: usize = 8;
/// The splits that are tried: for one stride or pool of 2, and for two.
const SPLITS: [Phases; 6] = [
    Phases { bits: 1, across: 2, top: false },
    Phases { bits: 1, across: 1, top: false },
    Phases { bits: 1, across: 0, top: false },
    Phases { bits: 1, across: 0, top: true },
    Phases { bits: 2, across: 2, top: false },
    Phases { bits: 2, across: 0, top: true },
];

/// A stride or a pool of 2 keeps every other row and column. Splitting the image into those phases beforehand leaves
/// its result dense, and makes the pool a sum of ciphertexts.
#[derive(Clone, Copy)]
struct Phases {
    /// The low bits of each of the two innermost axes that are moved away.
    bits: usize,
    /// How many of all those go across ciphertexts. The rest go to slots above the image, or to the top slots.
    across: usize,
    top: bool,
}

/// The candidates for an input, plainest first. There is at least one.
pub(super) fn candidates(shape: &[usize], slots: usize) -> Vec<Layout> {
    let sizes: Vec<usize> = shape.iter().copied().filter(|&size| size > 1).collect();
    let rank = sizes.len();
    // Innermost first: as written, with a leading batch or channel axis inside, and with trailing channels outside.
    let mut orders: IndexSet<Vec<usize>> = IndexSet::from([(0..rank).rev().collect()]);
    if rank > 1 {
        orders.insert([0].into_iter().chain((1..rank).rev()).collect());
        orders.insert((0..rank - 1).rev().chain([rank - 1]).collect());
    }
    let mut drafts = Vec::new();
    for (at, order) in orders.iter().enumerate() {
        drafts.push(aligned(&sizes, order, &[], Phases { bits: 0, across: 0, top: false }, slots));
        // The image's axes come first in an order, except behind a batch.
        let image = order.get(usize::from(at == 1 && rank > 2)..).and_then(|rest| rest.get(..2));
        for image in image
            .into_iter()
            .filter(|image| image.iter().all(|&axis| sizes[axis] >= LEAST_SIDE) && (at == 0 || rank > 2))
        {
            drafts.extend(SPLITS.map(|phases| aligned(&sizes, order, image, phases, slots)));
        }
    }
    let mut layouts: Vec<Layout> = drafts.iter().map(Draft::layout).collect();
    layouts.extend(tight(&sizes, slots));
    let mut found = IndexSet::new();
    for layout in layouts.into_iter().filter(|layout| layout.verify(slots).is_ok()) {
        found.insert(Layout { copies: copies_on((slots - 1) & !data_mask(&layout)), ..layout });
    }
    found.insert(Layout::row_major(sizes.iter().product(), slots));
    found.into_iter().collect()
}

/// Each axis is padded to a power of two, so that every bit of the index has a bit of the slot to itself.
fn aligned(sizes: &[usize], order: &[usize], image: &[usize], phases: Phases, slots: usize) -> Draft {
    let moved: Vec<(usize, usize)> =
        (0..phases.bits).flat_map(|bit| image.iter().map(move |&axis| (axis, bit))).collect();
    let all = order.iter().flat_map(|&axis| (0..bits_for(sizes[axis])).map(move |bit| (axis, bit)));
    let mut places: Vec<Option<(usize, usize)>> = all.filter(|bit| !moved.contains(bit)).map(Some).collect();
    let in_slots = &moved[phases.across..];
    if phases.top {
        places.resize(places.len().max(bits_for(slots).saturating_sub(in_slots.len())), None);
    }
    places.extend(in_slots.iter().copied().map(Some));
    let mut draft = Draft::new(sizes);
    for (axis, &size) in sizes.iter().enumerate() {
        for bit in 0..bits_for(size) {
            let place = places.iter().take(bits_for(slots)).position(|place| *place == Some((axis, bit)));
            draft.push_bit(axis, place.map(|place| 1 << place));
        }
    }
    draft
}

/// The two innermost axes without padding, for an image that is just past a power of two.
fn tight(sizes: &[usize], slots: usize) -> Option<Layout> {
    let (outer, &[height, width]) = sizes.split_last_chunk()?;
    let mut stride = (height * width).next_power_of_two();
    if stride > slots || stride == height.next_power_of_two() * width.next_power_of_two() {
        return None;
    }
    let mut draft = Draft::new(sizes);
    draft.digits[outer.len()].push(Digit::slots(height, width));
    draft.digits[outer.len() + 1].push(Digit::slots(width, 1));
    for (axis, &size) in outer.iter().enumerate().rev() {
        for _ in 0..bits_for(size) {
            draft.push_bit(axis, Some(stride).filter(|&stride| stride < slots));
            stride *= 2;
        }
    }
    Some(draft.layout())
}
