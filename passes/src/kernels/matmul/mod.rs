//! The product of two encrypted matrices, or of two stacks of them.
//!
//! Each term `a[i, k] b[k, j]` gets a slot: some bits of a slot's index count `i`, some `j` and some `k`. So `a` has
//! copies on the bits of `j`, and `b` on those of `i`. One product of ciphertexts then makes a whole block of terms.
//! Blocks are added up before they are relinearised, and one rotation for each bit of `k` finishes the sums.

mod space;

use chet_dialects::ctensor::Layout;
use chet_ir::{Diagnostic, Result, Value, ensure};

use self::space::RESULT;
pub(crate) use self::space::{Space, Tiling};
use super::emitter::Emitter;
use super::job::Input;
use super::offer::{Choice, Offer};
use crate::linear::{Source, each_bit};
use crate::model::cost::Prices;
use crate::model::noise::Precision;

/// The most products of ciphertexts in one op.
const MAX_PRODUCTS: f64 = (1 << 20) as f64;

/// `has_junk` says whether either factor has.
pub(crate) fn choice(space: &Space, tiling: &Tiling, has_junk: bool, slots: usize) -> Choice {
    let layout = space.layout(tiling, RESULT, slots);
    Choice::plain(Layout { junk: has_junk || leaves_partial_sums(space, tiling, &layout), ..layout })
}

fn leaves_partial_sums(space: &Space, tiling: &Tiling, result: &Layout) -> bool {
    space.lacking(tiling, RESULT) & !Source::copy_mask(result) != 0
}

pub(crate) fn price(space: &Space, tiling: &Tiling, has_junk: bool, slots: usize, prices: &Prices) -> Offer {
    let choice = choice(space, tiling, has_junk, slots);
    let switches = f64::from(1 + space.lacking(tiling, RESULT).count_ones());
    let finishing = choice.layout.ciphertexts() as f64 * (switches * prices.rotation() + prices.rescale);
    choice.taking(products(space, tiling) * (prices.mul + prices.add) + finishing)
}

/// The values of an index at which a block starts.
fn block_starts(space: &Space, tiling: &Tiling, index: usize) -> impl Iterator<Item = usize> + use<> {
    let bits = tiling.strides[index].iter().enumerate();
    let within: usize = bits.filter(|(_, stride)| stride.is_some()).map(|(bit, _)| 1 << bit).sum();
    (0..space.indices[index].size).filter(move |value| value & within == 0)
}

fn products(space: &Space, tiling: &Tiling) -> f64 {
    (0..space.indices.len()).map(|index| block_starts(space, tiling, index).count() as f64).product()
}

/// The tiling of the factors' and the result's layouts, if they have one.
fn tiling_of(space: &Space, layouts: [&Layout; 3], slots: usize) -> Option<Tiling> {
    let own: Vec<Tiling> = (0..=RESULT).map(|tensor| space.keeping(tensor, layouts[tensor])).collect::<Option<_>>()?;
    let mut tiling = own[0].clone();
    let mut taken = 0;
    for (at, index) in space.indices.iter().enumerate() {
        let mut views = (0..=RESULT).filter(|&tensor| index.is_in(tensor)).map(|tensor| &own[tensor].strides[at]);
        tiling.strides[at].clone_from(views.next()?);
        (views.all(|view| *view == tiling.strides[at]) && taken & tiling.field(at) == 0).then_some(())?;
        taken |= tiling.field(at);
    }
    tiling.copies = Source::copy_mask(layouts[0]) & Source::copy_mask(layouts[1]) & !taken;
    let copies = |tensor: usize| Source::copy_mask(&space.layout(&tiling, tensor, slots));
    let has_copies = |tensor: usize| layouts[tensor].copies == space.layout(&tiling, tensor, slots).copies;
    let is_made = |offset: &usize| offset & !copies(RESULT) == 0;
    (has_copies(0) && has_copies(1) && layouts[RESULT].copy_offsets().iter().all(is_made)).then_some(tiling)
}

/// For each product: its ciphertext of each factor, and of the result.
fn blocks(space: &Space, tiling: &Tiling, layouts: [&Layout; 3]) -> Vec<[usize; 3]> {
    let axes = layouts.map(|layout| Vec::from_iter(layout.axes.iter().filter(|axis| axis.size > 1)));
    let mut blocks = vec![[0; 3]];
    for (at, index) in space.indices.iter().enumerate() {
        let step = |tensor: usize, value: usize| index.axes[tensor].map_or(0, |axis| axes[tensor][axis].place(value).0);
        let extend = |block: [usize; 3]| {
            block_starts(space, tiling, at).map(move |value| std::array::from_fn(|t| block[t] + step(t, value)))
        };
        blocks = blocks.into_iter().flat_map(extend).collect();
    }
    blocks
}

/// `precision` is that of the result.
pub(crate) fn emit(
    emitter: &mut Emitter,
    space: &Space,
    [a, b]: [Input<'_>; 2],
    output: &Layout,
    precision: Precision,
) -> Result<Vec<Value>> {
    let layouts = [a.layout, b.layout, output];
    let tiling = tiling_of(space, layouts, emitter.slots).ok_or_else(|| {
        Diagnostic::new("the layouts of this matmul of two secret factors do not agree").help(
            "give each index the same bits of the slot index in every tensor that has it, and each factor copies on \
             the bits of the indices that it lacks",
        )
    })?;
    ensure!(!(space.sums_padding() && a.layout.junk && b.layout.junk), "this matmul would add up junk";
        help: "convert one factor to a layout without junk");
    let made = choice(space, &tiling, a.layout.junk || b.layout.junk, emitter.slots).layout;
    ensure!(output.junk || !made.junk && made.copies == output.copies, "this matmul leaves junk in its result's unused slots";
        help: "add `junk` to its layout");
    ensure!(products(space, &tiling) <= MAX_PRODUCTS, "this matmul is past the limit of 2^20 products of ciphertexts";
        help: "use more slots, or smaller matrices");

    let fold: Vec<usize> = each_bit(space.lacking(&tiling, RESULT)).collect();
    // Folding adds up the errors of all partial sums.
    let bits = precision.floor(fold.len() as f64 / 2.0);
    let mut sums = vec![None; output.ciphertexts()];
    for [left, right, result] in blocks(space, &tiling, layouts) {
        let product = emitter.mul(a.values[left], b.values[right], bits)?;
        sums[result] = Some(emitter.accumulate(sums[result], product)?);
    }
    sums.into_iter().flatten().map(|sum| emitter.fold(sum, &fold)).collect()
}
