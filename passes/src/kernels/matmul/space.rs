//! The indices of a matrix product, and the bits of a slot's index that each one takes.

use chet_dialects::ctensor::{Digit, Layout};
use chet_dialects::{Module, Op};
use indexmap::IndexSet;

use crate::linear::draft::{Draft, bits_for, copies_on};
use crate::linear::{Source, each_bit, top_run};

/// The tensors of a product, by their place in its arrays: the two factors are 0 and 1.
pub(super) const RESULT: usize = 2;

/// One index of `result[.., i, j] = Σ a[.., i, k] b[.., k, j]` that takes more than one value.
#[derive(Clone, Copy, Debug)]
pub(super) struct Index {
    pub size: usize,
    /// For each tensor that has it: which of its axes of more than one element it is.
    pub axes: [Option<usize>; 3],
}

/// All indices of one product. The summed one comes last.
#[derive(Clone, Debug)]
pub(crate) struct Space {
    pub(super) indices: Vec<Index>,
}

/// Where each term of a product lies.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Tiling {
    /// For each bit of each index, lowest first: its stride in slots, or `None` if it goes across ciphertexts.
    pub(super) strides: Vec<Vec<Option<usize>>>,
    /// The bits that no index takes, and on which both factors have copies.
    pub(super) copies: usize,
}

impl Index {
    pub fn is_in(&self, tensor: usize) -> bool {
        self.axes[tensor].is_some()
    }
}

impl Tiling {
    /// The bits of a slot's index that one index takes.
    pub(super) fn field(&self, index: usize) -> usize {
        self.strides[index].iter().flatten().sum()
    }

    fn taken(&self) -> usize {
        self.strides.iter().flatten().flatten().sum()
    }

    /// Gives the lowest bits of an index that have no stride yet those of `free`, while they last.
    fn place(&mut self, index: usize, free: &mut impl Iterator<Item = usize>) {
        let open = self.strides[index].iter_mut().filter(|stride| stride.is_none());
        let mut strides: Vec<usize> = free.take(open.count()).collect();
        strides.sort_unstable();
        let open = self.strides[index].iter_mut().filter(|stride| stride.is_none());
        open.zip(strides).for_each(|(open, stride)| *open = Some(stride));
    }
}

impl Space {
    /// That of a verified `matmul`.
    pub fn of(module: &Module, op: &Op) -> Self {
        let [a, b] = [0, 1].map(|factor| module.ty(op.operands[factor]).shape());
        let from_end = |shape: &[usize], back: usize| shape.len().checked_sub(back).map_or(1, |axis| shape[axis]);
        let stack = (3..=a.len().max(b.len())).rev().map(|back| [from_end(a, back), from_end(b, back)]);
        let rows = [from_end(a, 2), 1];
        let columns = [1, if b.len() > 1 { from_end(b, 1) } else { 1 }];
        let mut sizes: Vec<[usize; 3]> = stack.chain([rows, columns]).map(|[a, b]| [a, b, a.max(b)]).collect();
        sizes.push([from_end(a, 1), from_end(a, 1), 1]);

        let mut indices: Vec<Index> =
            sizes.iter().map(|sizes| Index { size: sizes[0].max(sizes[1]), axes: [None; 3] }).collect();
        for tensor in 0..=RESULT {
            let mut order: Vec<usize> = (0..sizes.len()).collect();
            if tensor == 1 {
                order.swap(sizes.len() - 2, sizes.len() - 1);
            }
            let own = order.into_iter().filter(|&index| sizes[index][tensor] > 1);
            own.enumerate().for_each(|(axis, index)| indices[index].axes[tensor] = Some(axis));
        }
        indices.retain(|index| index.size > 1);
        Self { indices }
    }

    /// The indices of one tensor, in the order of its axes.
    fn held_by(&self, tensor: usize) -> Vec<usize> {
        let mut own: Vec<usize> = (0..self.indices.len()).filter(|&at| self.indices[at].is_in(tensor)).collect();
        own.sort_by_key(|&at| self.indices[at].axes[tensor]);
        own
    }

    /// The sizes of a tensor's axes, but for those of one element.
    pub fn sizes(&self, tensor: usize) -> Vec<usize> {
        self.held_by(tensor).into_iter().map(|at| self.indices[at].size).collect()
    }

    /// The bits of the indices that a tensor lacks.
    pub(super) fn lacking(&self, tiling: &Tiling, tensor: usize) -> usize {
        (0..self.indices.len()).filter(|&at| !self.indices[at].is_in(tensor)).map(|at| tiling.field(at)).sum()
    }

    /// The layout of a factor, or of the result without its junk.
    pub fn layout(&self, tiling: &Tiling, tensor: usize, slots: usize) -> Layout {
        let mut draft = Draft::new(&self.sizes(tensor));
        for (axis, index) in self.held_by(tensor).into_iter().enumerate() {
            tiling.strides[index].iter().for_each(|&stride| draft.push_bit(axis, stride));
        }
        let mut repeated = self.lacking(tiling, tensor);
        if tensor == RESULT {
            // A rotation wraps around, so a sum over the top bits leaves its total in every position.
            repeated &= top_run(repeated | tiling.copies, slots);
        }
        Layout { copies: copies_on(repeated | tiling.copies), ..draft.layout() }
    }

    /// Whether the sums take in slots that hold no element, so that one factor must have zeros there.
    pub fn sums_padding(&self) -> bool {
        self.indices.iter().any(|index| !index.is_in(RESULT) && !index.size.is_power_of_two())
    }

    fn unplaced(&self) -> Tiling {
        Tiling { strides: self.indices.iter().map(|index| vec![None; bits_for(index.size)]).collect(), copies: 0 }
    }

    /// The tiling that leaves a tensor in this layout, with the other indices across ciphertexts.
    pub(super) fn keeping(&self, tensor: usize, layout: &Layout) -> Option<Tiling> {
        let axes: Vec<_> = layout.axes.iter().filter(|axis| axis.size > 1).collect();
        if layout.offset != 0 || !axes.iter().map(|axis| axis.size).eq(self.sizes(tensor)) {
            return None;
        }
        let mut tiling = self.unplaced();
        for (axis, index) in axes.into_iter().zip(self.held_by(tensor)) {
            let bits = |digit: &Digit| {
                let Digit { stride, outer, extent } = *digit;
                (0..bits_for(extent)).map(move |bit| (!outer).then_some(stride << bit))
            };
            let is_binary = axis.digits.iter().skip(1).all(|digit| digit.extent.is_power_of_two())
                && axis.digits.iter().all(|digit| digit.outer || digit.stride.is_power_of_two());
            is_binary.then_some(())?;
            tiling.strides[index] = axis.digits.iter().rev().flat_map(bits).take(bits_for(axis.size)).collect();
        }
        let placed = tiling.strides.iter().flatten().flatten().count();
        (tiling.taken().count_ones() as usize == placed).then_some(tiling)
    }

    /// Whether some tiling leaves a tensor in this layout.
    pub fn can_keep(&self, tensor: usize, layout: &Layout) -> bool {
        self.keeping(tensor, layout).is_some()
    }

    /// The tilings that leave the factor `lead` in its layout. The other would stay in `partner`, if it could.
    pub fn following(&self, lead: usize, layout: &Layout, partner: Option<&Layout>, slots: usize) -> Vec<Tiling> {
        let Some(kept) = self.keeping(lead, layout) else { return Vec::new() };
        let free = (slots - 1) & !kept.taken();
        let copies = Source::copy_mask(layout);
        let others = || (0..self.indices.len()).rev().filter(|&at| !self.indices[at].is_in(lead));
        let mut wished = kept.clone();
        if let Some(own) = partner.and_then(|partner| self.keeping(1 - lead, partner)) {
            for at in others() {
                wished.strides[at] = own.strides[at].iter().map(|bit| bit.filter(|bit| bit & free != 0)).collect();
            }
        }
        let mut found = IndexSet::new();
        for (start, is_from_top) in [(&wished, false), (&kept, false), (&kept, true)] {
            let mut tiling = start.clone();
            let mut free: Vec<usize> = each_bit(free & !tiling.taken()).collect();
            free.sort_by_key(|bit| (bit & copies == 0, if is_from_top { slots - bit } else { *bit }));
            let mut free = free.into_iter();
            others().for_each(|at| tiling.place(at, &mut free));
            tiling.copies = copies & !tiling.taken();
            found.insert(tiling);
        }
        found.into_iter().collect()
    }

    /// The tilings that owe nothing to the factors' layouts. There is at least one, and the summed index has the top
    /// bits. The rows and the columns share the rest evenly, which keeps the factors' ciphertexts fewest.
    pub fn balanced(&self, slots: usize) -> Vec<Tiling> {
        let count = self.indices.len();
        let summed = self.indices.iter().position(|index| !index.is_in(RESULT));
        let bits = |at: usize| bits_for(self.indices[at].size);
        let kept = || (0..count).rev().filter(move |&at| Some(at) != summed);
        let most = summed.map_or(0, bits).min(bits_for(slots));
        let least = most.min(bits_for(slots).saturating_sub(kept().map(bits).sum()));
        let tiling = |top: usize| {
            let mut shares = vec![0; count];
            for _ in top..bits_for(slots) {
                let is_shared = |at: usize| self.indices[at].is_in(0) && self.indices[at].is_in(1);
                let next = kept().filter(|&at| shares[at] < bits(at)).min_by_key(|&at| (!is_shared(at), shares[at]));
                next.into_iter().for_each(|at| shares[at] += 1);
            }
            let mut tiling = self.unplaced();
            let mut free = each_bit(slots - 1);
            kept().for_each(|at| tiling.place(at, &mut free.by_ref().take(shares[at])));
            summed.into_iter().for_each(|at| tiling.place(at, &mut each_bit(slots - 1).rev().take(top)));
            Tiling { copies: (slots - 1) & !tiling.taken(), ..tiling }
        };
        (least..=most).rev().map(tiling).collect()
    }
}
