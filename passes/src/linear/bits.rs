//! Arithmetic on the bits of a slot's index.

/// The number nearest zero that equals `step` modulo a power of two. Half the modulus comes out positive.
pub(crate) fn centered(step: isize, modulus: usize) -> isize {
    let below = (modulus as isize - 1) / 2;
    ((step + below) & (modulus as isize - 1)) - below
}

/// The set bits of a mask, from the lowest.
pub(crate) fn each_bit(mask: usize) -> impl DoubleEndedIterator<Item = usize> + Clone {
    (0..usize::BITS - mask.leading_zeros()).map(|bit| 1 << bit).filter(move |bit| mask & bit != 0)
}

/// The run of set bits of a mask that starts at the top of a slot's index.
pub(crate) fn top_run(mask: usize, slots: usize) -> usize {
    let below = ((slots - 1) & !mask).checked_ilog2().map_or(0, |bit| (2 << bit) - 1);
    (slots - 1) & !below
}
