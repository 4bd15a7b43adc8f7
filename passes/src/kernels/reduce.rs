//! The `reduce` kernel: the paper's CHW convolution.

use chet_dialects::ctensor::{Kernel, Layout, Position, Schedule};
use chet_ir::{Result, ensure};
use indexmap::IndexSet;

use super::diagonal::Rough;
use super::emitter::Emitter;
use super::job::{Job, Lowered};
use super::offer::{Choice, Inquiry, Offer};
use crate::linear::{Source, Target, each_bit};

/// For a plain layout whose innermost free axis fills the top of each ciphertext. It has the diagonals of `rough`.
pub(crate) fn price(layer: &Inquiry, rough: &Rough) -> Option<Offer> {
    let Inquiry { prices, slots, .. } = layer;
    let top = rough.layout.axes.first()?.digits.last()?;
    let fills_top = !top.outer && top.extent * top.stride == *slots;
    if !fills_top || rough.fold != 0 || !rough.layout.copies.is_empty() {
        return None;
    }
    let blocks = (rough.layout.ciphertexts() * top.extent) as f64;
    let each = f64::from(top.extent.ilog2()) * prices.rotation() + prices.finish + 2.0 * prices.rescale;
    let seconds = blocks * each + rough.count.likely * prices.diagonal;
    Some(choice(rough.layout.clone(), top.stride, *slots).taking(seconds))
}

/// For a result whose channels each take a block of slots. With several in a ciphertext, a mask follows the weights.
pub(crate) fn choice(layout: Layout, block: usize, slots: usize) -> Choice {
    let schedule = Schedule { kernel: Kernel::Reduce, fold: each_bit(slots - block).collect(), ..Schedule::default() };
    Choice { layout: layout.into(), schedule, products: 1 + usize::from(block < slots) }
}

/// Each block of the result is summed over all blocks in a ciphertext of its own. That leaves it in every block,
/// and a mask then keeps it in the right one.
pub(super) fn emit(emitter: &mut Emitter, job: &Job<'_>, fold: &[usize]) -> Result<Lowered> {
    let block = emitter.slots >> fold.len();
    ensure!(
        fold.iter().all(|&step| step >= block) && job.output.copies.is_empty(),
        "the reduce kernel needs a `fold` over the top bits of the slot index, and a result without copies"
    );
    let (mut blocks, places) = (IndexSet::new(), job.output.positions());
    let own = |at: &Position| Position {
        ciphertext: blocks.insert_full((at.ciphertext, at.slot as usize / block)).0 as u32,
        slot: at.slot % block as u32,
    };
    let positions: Vec<Position> = places.iter().map(own).collect();
    let mut used = vec![Vec::new(); blocks.len()];
    positions.iter().zip(&places).for_each(|(own, at)| used[own.ciphertext as usize].push(at.slot));
    let target = Target { positions, ciphertexts: blocks.len(), copies: vec![0], fold_mask: emitter.slots - block };
    let (sums, bias) = job.products(emitter, &job.values(), &Source::of(&job.layouts()), &target, true)?;
    let mut values = vec![None; job.output.ciphertexts()];
    for ((sum, used), (ciphertext, _)) in sums.into_iter().zip(used).zip(blocks) {
        let kept = if fold.is_empty() { sum } else { emitter.mask(sum, used, job.result_precision)? };
        values[ciphertext as usize] = Some(emitter.accumulate(values[ciphertext as usize], kept)?);
    }
    Ok(Lowered { values: values.into_iter().flatten().collect(), bias, junk: false })
}
