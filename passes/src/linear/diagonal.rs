//! The diagonal on which each entry of a matrix lies, between two layouts.

use chet_dialects::ctensor::{Layout, Position};
use smallvec::SmallVec;

use super::bits::{each_bit, top_run};

/// All products that bring one input ciphertext, rotated left by one amount, to one output ciphertext.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Diagonal {
    pub output: u32,
    /// The ciphertext, counted across all inputs.
    pub input: u32,
    pub rotation: u32,
}

/// The bits of a slot's index that the first copy of any element may have set.
pub(crate) fn data_mask(layout: &Layout) -> usize {
    let (mut mask, mut aligned) = (0, layout.offset == 0);
    for digit in layout.axes.iter().flat_map(|axis| &axis.digits).filter(|digit| !digit.outer && digit.extent > 1) {
        let field = (digit.extent.next_power_of_two() - 1) * digit.stride;
        aligned &= digit.stride.is_power_of_two() && field & mask == 0;
        mask |= field;
    }
    let below_span = layout.span().next_power_of_two() - 1;
    if aligned { mask & below_span } else { below_span }
}

/// The slots after which a ciphertext in this layout repeats.
pub(crate) fn period(layout: &Layout, slots: usize) -> usize {
    slots >> top_run(Source::copy_mask(layout), slots).count_ones()
}

/// Where the elements of an input lie.
pub(crate) struct Source {
    pub positions: Vec<Position>,
    /// The number of its first ciphertext among those of all inputs.
    pub first: u32,
    /// The bits of a slot's index that only choose among copies.
    pub copy_mask: usize,
}

impl Source {
    pub fn copy_mask(layout: &Layout) -> usize {
        let data = data_mask(layout);
        let whole = layout.copies.iter().filter(|r| r.count.is_power_of_two() && r.stride.is_power_of_two());
        whole.map(|repeat| (repeat.count - 1) * repeat.stride).filter(|field| field & data == 0).fold(0, |a, b| a | b)
    }

    /// The sources for inputs in these layouts.
    pub fn of(layouts: &[&Layout]) -> Vec<Self> {
        let mut next = 0;
        let source = |layout: &&Layout| {
            let first = next;
            next += layout.ciphertexts() as u32;
            Self { positions: layout.positions(), first, copy_mask: Self::copy_mask(layout) }
        };
        layouts.iter().map(source).collect()
    }
}

/// The choices that a product has: which copy of its input to read, and in which partial sum to land. Each run of
/// free bits is used to clear those bits of the rotation, so that products crowd into few diagonals.
pub(crate) struct Freedom {
    /// Each run's bits, half of its lowest bit, and whether it chooses a copy.
    runs: SmallVec<[(usize, usize, bool); 6]>,
    slots: usize,
}

impl Freedom {
    pub fn new(copy_mask: usize, fold_mask: usize, slots: usize) -> Self {
        let mut runs: SmallVec<[(usize, usize, bool); 6]> = SmallVec::new();
        for bit in each_bit(copy_mask | fold_mask) {
            let is_copy = copy_mask & bit != 0;
            match runs.last_mut() {
                Some((field, _, same)) if *same == is_copy && *field & (bit / 2) != 0 => *field |= bit,
                _ => runs.push((bit, bit / 2, is_copy)),
            }
        }
        Self { runs, slots }
    }

    /// The rotation for a product from slot `from` to slot `to`, and the slot in which it lands.
    pub fn route(&self, from: usize, mut to: usize) -> (usize, usize) {
        let mut rotation = from.wrapping_sub(to);
        for &(field, half, is_copy) in &self.runs {
            let digits = rotation.wrapping_add(half) & field;
            if is_copy {
                rotation = rotation.wrapping_add(digits.wrapping_neg() & field);
            } else {
                (rotation, to) = (rotation.wrapping_sub(digits), to + digits);
            }
        }
        (rotation & (self.slots - 1), to)
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn a_route_reads_a_copy_and_lands_in_the_fold() {
        let mut rng = rand::rngs::StdRng::seed_from_u64(1);
        for _ in 0..5000 {
            let [copies, fold, from, to] = [(); 4].map(|()| rng.random_range(0..256usize));
            let (from, to) = (from & !copies, to & !fold);
            let (rotation, slot) = Freedom::new(copies, fold, 256).route(from, to);
            assert_eq!((slot & !fold, ((slot + rotation) % 256) & !copies), (to, from));
        }
    }
}
