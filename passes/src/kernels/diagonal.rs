//! The `diagonal` kernel: the diagonals of any matrix between any layouts, baby-step giant-step.

use chet_dialects::ctensor::{Kernel, Layout, Position, Schedule};
use chet_ir::{Diagnostic, Result};

use super::emitter::Emitter;
use super::job::{Job, Lowered};
use super::offer::{Choice, Inquiry, Offer};
use crate::linear::{Count, Reads, Source, Split, Target, data_mask, each_bit, top_run};

/// A layout and a fold, with a price that is quick to find. [`price`] makes it a careful one.
pub(crate) struct Rough {
    pub layout: Layout,
    pub fold: usize,
    pub count: Count,
    /// The seconds apart from key switching within the product.
    fixed: f64,
    pub seconds: f64,
}

/// `reads` and `writes` say where the layer's excerpt lies. Gives up once the diagonals alone pass `limit` seconds.
pub(crate) fn rough_price(
    layer: &Inquiry,
    reads: &Reads,
    writes: &[Position],
    layout: Layout,
    fold: usize,
    limit: f64,
) -> Option<Rough> {
    let Inquiry { prices, slots, .. } = layer;
    let (copies, junk) = computed_copies(&layout, fold, *slots)?;
    let folds = f64::from(fold.count_ones());
    let per_output = layout.ciphertexts() as f64 * (prices.finish + prices.rescale + folds * prices.fold());
    let most = (limit - per_output) / prices.diagonal;
    let fewest = layer.excerpt().total * copies.len() as f64 / *slots as f64;
    if most < fewest {
        return None;
    }
    let count = layer.excerpt().count(reads, writes, &copies, fold, *slots, most)?;
    let fixed = per_output + count.likely * prices.diagonal;
    // At the best split, the baby steps and the giant steps take equally long.
    let switching = 2.0 * (count.likely * prices.key_product * prices.rotation()).sqrt();
    Some(Rough { layout: Layout { junk, ..layout }, fold, count, fixed, seconds: fixed + switching })
}

pub(crate) fn price(layer: &Inquiry, rough: Rough) -> Offer {
    let (_, rotations) = Split::best(&rough.count.seen, layer.slots, |rotations| layer.prices.switching(rotations));
    let unmet = (rough.count.likely / rough.count.seen.len().max(1) as f64).sqrt();
    choice(rough.layout, rough.fold).taking(rough.fixed + unmet * layer.prices.switching(rotations))
}

pub(crate) fn choice(layout: Layout, fold: usize) -> Choice {
    let schedule = Schedule { kernel: Kernel::Diagonal, fold: each_bit(fold).collect(), ..Schedule::default() };
    Choice { layout: layout.into(), schedule, products: 1 }
}

pub(super) fn emit(emitter: &mut Emitter, job: &Job<'_>, fold: &[usize]) -> Result<Lowered> {
    let fold_mask = fold.iter().sum();
    let (copies, junk) = computed_copies(job.output, fold_mask, emitter.slots).ok_or_else(|| {
        Diagnostic::new("`fold` overlaps the slots of the result's elements").help(
            "fold only over bits of the slot index that the layout leaves free, or over copies that fill the top bits",
        )
    })?;
    let target = Target { positions: job.output.positions(), ciphertexts: job.output.ciphertexts(), copies, fold_mask };
    let (values, bias) = job.products(emitter, &job.values(), &Source::of(&job.layouts()), &target, false)?;
    Ok(Lowered { values, bias, junk })
}

/// A fold leaves partial sums behind, except on the bits where it makes copies.
pub(crate) fn leaves_junk(output: &Layout, fold_mask: usize) -> bool {
    fold_mask & !Source::copy_mask(output) != 0
}

/// The offsets of the copies that the diagonals must produce under a fold, and whether the fold leaves junk.
///
/// A rotation wraps around, so a fold over the top bits of the slot index leaves the whole sum in every position, and
/// those copies are free. Returns `None` if the fold does not suit the layout.
fn computed_copies(output: &Layout, fold_mask: usize, slots: usize) -> Option<(Vec<usize>, bool)> {
    if fold_mask == 0 {
        return Some((output.copy_offsets(), false));
    }
    let copy_mask = Source::copy_mask(output);
    let aligned = output.copies.iter().map(|repeat| repeat.count).product::<usize>() == 1 << copy_mask.count_ones();
    let below_top_run = !top_run(fold_mask | copy_mask, slots);
    (aligned && data_mask(output) & fold_mask == 0 && fold_mask & copy_mask & below_top_run == 0).then(|| {
        let computed = output.copy_offsets().into_iter().filter(|offset| offset & fold_mask == 0).collect();
        (computed, leaves_junk(output, fold_mask))
    })
}
