//! Copies that are made after a kernel, by doubling: one rotation for each bit of the slot index that they take.

use chet_dialects::ctensor::Layout;
use chet_ir::{Result, Value, ensure};

use super::emitter::Emitter;
use super::offer::Offer;
use crate::linear::draft::copies_on;
use crate::linear::{Source, each_bit};
use crate::model::cost::Prices;

/// What the kernel must leave, for the copies on `bits` to be made of it. `None` if the layout has no such copies.
pub(crate) fn before(layout: &Layout, bits: usize) -> Option<Layout> {
    let all = Source::copy_mask(layout);
    let narrow = Layout { copies: copies_on(all & !bits), junk: false, ..layout.clone() };
    (layout.copies == copies_on(all) && bits & !all == 0).then_some(narrow)
}

/// An offer for the layout [`before`], carried on to `layout`. Junk would spread too, so that offer may leave none.
pub(crate) fn price(mut offer: Offer, layout: &Layout, bits: usize, prices: &Prices) -> Option<Offer> {
    (!offer.choice.layout.junk).then_some(())?;
    offer.seconds += layout.ciphertexts() as f64 * f64::from(bits.count_ones()) * prices.rotation();
    offer.choice.layout = Layout { junk: false, ..layout.clone() }.into();
    offer.choice.schedule.spread = each_bit(bits).collect();
    Some(offer)
}

pub(super) fn emit(emitter: &mut Emitter, values: Vec<Value>, has_junk: bool, strides: &[usize]) -> Result<Vec<Value>> {
    ensure!(strides.is_empty() || !has_junk, "this kernel leaves junk, which `spread` would add to the copies";
        help: "use `kernel = diagonal` without a fold");
    let mut double = |x: Value, &stride: &usize| emitter.rotate_and_sum(x, -(stride as isize), 2);
    values.into_iter().map(|x| strides.iter().try_fold(x, &mut double)).collect()
}
