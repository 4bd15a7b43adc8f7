//! Where each element of a tensor lies among ciphertexts and their slots.

use chet_ir::limits;

/// The most ciphertexts in one tensor.
const MAX_CIPHERTEXTS: usize = 1 << 16;
/// The most slots in all ciphertexts of one tensor.
const MAX_TOTAL_SLOTS: usize = 1 << 29;

/// One digit of an axis's index.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Digit {
    /// How many values it takes.
    pub extent: usize,
    /// How far one step of it moves an element.
    pub stride: usize,
    /// Whether the stride counts ciphertexts (the paper's outer dimensions) and not slots (its inner ones).
    pub outer: bool,
}

impl Digit {
    /// A digit that moves within a ciphertext.
    pub fn slots(extent: usize, stride: usize) -> Self {
        Self { extent, stride, outer: false }
    }

    /// A digit that moves between ciphertexts.
    pub fn ciphertexts(extent: usize, stride: usize) -> Self {
        Self { extent, stride, outer: true }
    }
}

/// One physical axis.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Axis {
    /// Its size. The digits may count further: the rest is padding.
    pub size: usize,
    /// Its digits, most significant first.
    pub digits: Vec<Digit>,
}

impl From<Digit> for Axis {
    fn from(digit: Digit) -> Self {
        Self { size: digit.extent, digits: vec![digit] }
    }
}

/// Everything in a ciphertext stands `count` times, `stride` slots apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Repeat {
    /// The number of copies, the first included.
    pub count: usize,
    /// The slots from one to the next.
    pub stride: usize,
}

/// A slot of a tensor's ciphertexts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Position {
    /// Which ciphertext.
    pub ciphertext: u32,
    /// Which slot.
    pub slot: u32,
}

/// Splits a row-major index into axes and those into digits, and gives each digit a stride.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Layout {
    /// The physical axes, outermost first.
    pub axes: Vec<Axis>,
    /// The slot of the first element.
    pub offset: usize,
    /// Where the data is replicated.
    pub copies: Vec<Repeat>,
    /// Whether the slots that hold no element may hold anything. If not, they hold zeros.
    pub junk: bool,
}

impl Axis {
    /// The ciphertext and slot that an index on this axis adds.
    pub fn place(&self, mut index: usize) -> (usize, usize) {
        let mut place = [0, 0];
        for digit in self.digits.iter().rev() {
            place[usize::from(!digit.outer)] += index % digit.extent * digit.stride;
            index /= digit.extent;
        }
        place.into()
    }

    fn furthest(&self) -> (usize, usize) {
        let reach = |outer: bool| {
            // The most that the digits so far add: if they may not pass those of the last index, and if they are free.
            let (mut last, mut bound, mut free) = (self.size - 1, 0, 0);
            for digit in self.digits.iter().rev() {
                let (value, stride) = (last % digit.extent, if digit.outer == outer { digit.stride } else { 0 });
                bound = (bound + value * stride).max(value.checked_sub(1).map_or(0, |less| free + less * stride));
                free += last.min(digit.extent - 1) * stride;
                last /= digit.extent;
            }
            bound
        };
        (reach(true), reach(false))
    }
}

impl Layout {
    /// Elements in order, filling one ciphertext after another.
    pub fn row_major(elements: usize, slots: usize) -> Self {
        let outer = (elements > slots).then(|| Digit::ciphertexts(elements.div_ceil(slots), 1));
        let digits = outer.into_iter().chain([Digit::slots(elements.min(slots), 1)]).collect();
        Self { axes: vec![Axis { size: elements, digits }], ..Self::default() }
    }

    /// The number of elements.
    pub fn elements(&self) -> usize {
        self.axes.iter().map(|axis| axis.size).product()
    }

    /// The number of ciphertexts.
    pub fn ciphertexts(&self) -> usize {
        1 + self.axes.iter().map(|axis| axis.furthest().0).sum::<usize>()
    }

    /// One past the last slot of the first copy.
    pub fn span(&self) -> usize {
        1 + self.offset + self.axes.iter().map(|axis| axis.furthest().1).sum::<usize>()
    }

    /// Where the first copy of an element lies.
    pub fn position(&self, mut index: usize) -> Position {
        let (mut ciphertext, mut slot) = (0, self.offset);
        for axis in self.axes.iter().rev() {
            let place = axis.place(index % axis.size);
            (ciphertext, slot, index) = (ciphertext + place.0, slot + place.1, index / axis.size);
        }
        Position { ciphertext: ciphertext as u32, slot: slot as u32 }
    }

    /// Where the first copy of each element lies.
    pub fn positions(&self) -> Vec<Position> {
        let mut positions = vec![Position { ciphertext: 0, slot: self.offset as u32 }];
        for axis in &self.axes {
            let places: Vec<_> = (0..axis.size).map(|index| axis.place(index)).collect();
            let mut longer = Vec::with_capacity(positions.len() * axis.size);
            for Position { ciphertext, slot } in positions {
                longer.extend(
                    places.iter().map(|&(c, s)| Position { ciphertext: ciphertext + c as u32, slot: slot + s as u32 }),
                );
            }
            positions = longer;
        }
        positions
    }

    /// The slots from the first copy to each copy, starting with zero.
    pub fn copy_offsets(&self) -> Vec<usize> {
        self.copies.iter().fold(vec![0], |offsets, &Repeat { count, stride }| {
            (0..count).flat_map(|copy| offsets.iter().map(move |offset| offset + copy * stride)).collect()
        })
    }

    /// Whether both are written alike, apart from what their unused slots hold.
    pub fn places_like(&self, other: &Self) -> bool {
        self.axes == other.axes && self.offset == other.offset && self.copies == other.copies
    }

    /// The slots of each ciphertext for a row-major tensor. Unused slots get zeros.
    pub fn pack(&self, tensor: &[f64], slots: usize) -> Vec<Vec<f64>> {
        let (mut vectors, copies) = (vec![vec![0.0; slots]; self.ciphertexts()], self.copy_offsets());
        for (position, &value) in self.positions().into_iter().zip(tensor) {
            copies.iter().for_each(|copy| vectors[position.ciphertext as usize][position.slot as usize + copy] = value);
        }
        vectors
    }

    /// The row-major tensor in the first copy.
    pub fn unpack(&self, vectors: &[impl AsRef<[f64]>]) -> Vec<f64> {
        self.positions().into_iter().map(|at| vectors[at.ciphertext as usize].as_ref()[at.slot as usize]).collect()
    }

    /// Checks that every copy of every element has a slot to itself, and that no ciphertext is empty.
    /// The other methods may panic on a layout that fails this.
    pub fn verify(&self, slots: usize) -> Result<(), String> {
        let size = |count: Option<usize>, next: usize| {
            count?.checked_mul(next).filter(|n| (1..=limits::MAX_ELEMENTS).contains(n))
        };
        let counts = self.axes.iter().map(|axis| axis.size).chain(self.copies.iter().map(|repeat| repeat.count));
        let digits = || self.axes.iter().flat_map(|axis| &axis.digits);
        if counts.fold(Some(1), size).is_none() || digits().count() + self.copies.len() > 64 {
            return Err(format!(
                "needs 1 to {} elements, copies included, and at most 64 digits",
                limits::MAX_ELEMENTS
            ));
        }
        if self
            .axes
            .iter()
            .any(|axis| axis.digits.iter().fold(1usize, |n, digit| n.saturating_mul(digit.extent)) < axis.size)
        {
            return Err("has an axis with too few digits".into());
        }
        let strides = digits().map(|digit| digit.stride).chain(self.copies.iter().map(|repeat| repeat.stride));
        if strides.chain([self.offset]).any(|stride| stride > MAX_TOTAL_SLOTS) {
            return Err(format!("has a stride far past the {slots} slots"));
        }
        let end = self.span() + self.copies.iter().map(|repeat| (repeat.count - 1) * repeat.stride).sum::<usize>();
        if end > slots {
            return Err(format!("needs {end} slots, but there are {slots}"));
        }
        let ciphertexts = self.ciphertexts();
        if ciphertexts > MAX_CIPHERTEXTS.min(MAX_TOTAL_SLOTS / slots) {
            return Err(format!("is past the limit of {} ciphertexts", MAX_CIPHERTEXTS.min(MAX_TOTAL_SLOTS / slots)));
        }
        if self.is_nested() { Ok(()) } else { self.verify_by_marking(slots, ciphertexts) }
    }

    /// A quick proof of soundness for the usual case: each stride clears all that the smaller strides reach.
    fn is_nested(&self) -> bool {
        let (mut inner, mut outer) = (self.copies.iter().map(|r| (r.stride, r.count)).collect::<Vec<_>>(), Vec::new());
        for axis in &self.axes {
            let mut unit = 1usize;
            for digit in axis.digits.iter().rev() {
                let extent = digit.extent.min(axis.size.div_ceil(unit));
                if digit.outer { &mut outer } else { &mut inner }.push((digit.stride, extent));
                unit = unit.saturating_mul(digit.extent);
            }
            if axis.digits.iter().filter(|digit| digit.outer).count() > 1 {
                return false;
            }
        }
        let clears = |mut digits: Vec<(usize, usize)>, tightly: bool| {
            digits.retain(|&(_, extent)| extent > 1);
            digits.sort_unstable();
            let step = |reach: usize, (stride, extent): (usize, usize)| {
                (stride == reach + 1 || (stride > reach && !tightly)).then(|| reach + stride * (extent - 1))
            };
            digits.into_iter().try_fold(0, step).is_some()
        };
        clears(inner, false) && clears(outer, true)
    }

    fn verify_by_marking(&self, slots: usize, ciphertexts: usize) -> Result<(), String> {
        let (mut taken, mut used) = (vec![false; ciphertexts * slots], vec![false; ciphertexts]);
        let copies = self.copy_offsets();
        for Position { ciphertext, slot } in self.positions() {
            used[ciphertext as usize] = true;
            for copy in &copies {
                if std::mem::replace(&mut taken[ciphertext as usize * slots + slot as usize + copy], true) {
                    return Err(format!("puts two elements in slot {}", slot as usize + copy));
                }
            }
        }
        used.iter().position(|used| !used).map_or(Ok(()), |empty| Err(format!("leaves ciphertext {empty} empty")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_furthest_place_is_that_of_some_index() {
        let digits =
            [2, 3].map(|extent| [0, 1, 7].map(|stride| [false, true].map(|outer| Digit { extent, stride, outer })));
        let digits = digits.as_flattened().as_flattened();
        for code in 0..digits.len().pow(3) {
            let digits = [0, 1, 2].map(|at| digits[code / digits.len().pow(at) % digits.len()]);
            for size in 1..=digits.iter().map(|digit| digit.extent).product() {
                let axis = Axis { size, digits: digits.into() };
                let places = (0..size).map(|index| axis.place(index));
                assert_eq!(axis.furthest(), places.fold((0, 0), |a, b| (a.0.max(b.0), a.1.max(b.1))), "{axis:?}");
            }
        }
    }
}
