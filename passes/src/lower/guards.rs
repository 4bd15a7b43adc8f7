//! Brings the guards of all activations into one ciphertext.
//!
//! Each guard comes as a tensor of terms, of which the decryptor needs only the mean. The slots are dealt into classes by
//! their lowest bits, one class for each guard. A guard's terms are summed over those bits, and masked to its class.
//! The guards are then added up, and share the rotations that sum over all other bits.

use chet_dialects::ctensor::{CipherTensor, Layout};
use chet_dialects::tensor::TensorOp;
use chet_dialects::{Op, Port};
use chet_ir::{Loc, Result, Sparse, Value};

use crate::kernels::{Emitter, Input};
use crate::linear::draft::copies_on;
use crate::linear::{self, each_bit};
use crate::model::modulus::LEAST_PERIOD;
use crate::model::noise::{Precision, RESCALE_NOISE_BITS};
use crate::tensor::approximate::GUARD_EDGE;

/// The bits to which each mean is right.
const MEAN_BITS: f64 = 8.0;
/// The scale of a mask. Its rounding lets a guard that has tripped show in the other classes, by about its inverse.
const MASK_BITS: f64 = 18.0;

/// The most sums that the check of bootstraps has.
pub(crate) const BOOTSTRAP_CHECKS: usize = 12;

/// One activation's guard, as `approximate` leaves it.
pub(super) struct Guard<'a> {
    terms: Input<'a>,
    port: &'a Port,
    loc: &'a Loc,
}

impl<'a> Guard<'a> {
    /// If a result, which `op` defines, is such a guard. Any other result is returned as it is.
    pub fn of(op: &'a Op, terms: Input<'a>, port: &'a Port) -> Option<Self> {
        let is_terms = matches!(op.kind.tensor(), Some(TensorOp::Chebyshev { .. })) && !terms.layout.junk;
        let is_unit = port.range.is_some_and(|range| (range.low, range.high) == (-1.0, 1.0));
        (port.guard && is_terms && is_unit).then_some(Self { terms, port, loc: &op.loc })
    }

    /// Slots that add up, over any `period` in a row, to this guard's part of the mean of `sharing` guards.
    fn shares(&self, emitter: &mut Emitter, period: usize, sharing: usize) -> Result<Value> {
        let Input { layout, values, notes } = self.terms;
        let mut terms = values.to_vec();
        // Squares make one term outweigh those of the other guards too.
        let mut edge = GUARD_EDGE;
        while edge < GUARD_EDGE * sharing as f64 {
            terms = terms.iter().map(|&x| emitter.mul(x, x, notes.bits)).collect::<Result<_>>()?;
            edge *= edge;
        }
        let sum = terms[1..].iter().try_fold(terms[0], |sum, &x| emitter.add(sum, x))?;
        let counted = (layout.elements() * layout.copy_offsets().len()) as f64 * period as f64 / emitter.slots as f64;
        emitter.scale(sum, (counted * sharing as f64).recip())
    }
}

/// How many classes the slots are dealt into. Where there are masks anyway, some are left for the check of bootstraps.
fn classes(guards: usize, is_deep: bool) -> usize {
    match (guards, is_deep) {
        // A half-empty ciphertext of this period shows an overflow by itself. Any other needs 27 more bits of modulus
        // for that, and beneath the check of bootstraps those would cost every stretch a prime.
        (_, true) => (2 * (guards + BOOTSTRAP_CHECKS)).max(LEAST_PERIOD).next_power_of_two(),
        (1, false) => 1,
        (_, false) => (guards + 1).next_power_of_two(),
    }
}

/// Where the first `count` of so many classes lie.
pub(crate) fn class_layout(count: usize, classes: usize, slots: usize) -> Layout {
    Layout { copies: copies_on(slots - classes), ..Layout::row_major(count, slots) }
}

/// Appends the one result that stands for some guards, if there are any. A deep program will get bootstraps.
pub(super) fn merge(emitter: &mut Emitter, guards: &[Guard<'_>], is_deep: bool) -> Result<()> {
    let Some(first) = guards.first() else { return Ok(()) };
    let slots = emitter.slots;
    let classes = classes(guards.len(), is_deep).min(slots);
    let period = guards.iter().map(|guard| linear::period(guard.terms.layout, slots)).fold(classes, usize::max);
    // The last folds add up the noise of a whole class.
    let bits = RESCALE_NOISE_BITS + MEAN_BITS + ((period / classes) as f64).log2() / 2.0;
    let precision = Precision { bits: Some(bits), rms: 1.0, weight_bits: Some(MASK_BITS) };
    // With too few slots, guards share classes.
    let sharing = guards.len().div_ceil(classes);
    let mut merged = None;
    for (at, guard) in guards.iter().enumerate() {
        emitter.loc = guard.loc.clone();
        let shares = guard.shares(emitter, period, sharing)?;
        let mut own = emitter.fold(shares, &Vec::from_iter(each_bit(classes - 1)))?;
        if classes > 1 {
            let ones = (at % classes..slots).step_by(classes).map(|slot| (slot as u32, 1.0));
            own = emitter.mul_plain(own, Sparse::new(slots, ones.collect())?, precision)?;
        }
        merged = Some(emitter.accumulate(merged, own)?);
    }
    let start = emitter.module.ops.len();
    let upper = Vec::from_iter(each_bit(period - classes));
    let result = emitter.fold(merged.unwrap_or(first.terms.values[0]), &upper)?;
    emitter.note_bits(start, &[result], Some(RESCALE_NOISE_BITS + MEAN_BITS));

    let count = guards.len().min(classes);
    let layout = class_layout(count, classes, slots);
    let mut port = Port { packing: Some(CipherTensor::new(&[count], layout)), ..first.port.clone() };
    // Guards that share a class are squared, and nothing is known of how far that takes them.
    let peaks: Option<Vec<f64>> = guards.iter().map(|guard| guard.port.peak).collect();
    port.peak =
        peaks.and_then(|peaks| peaks.into_iter().reduce(f64::max)).filter(|&peak| sharing == 1 || peak < GUARD_EDGE);
    if guards.len() > 1 {
        let names =
            |class: usize| guards[class..].iter().step_by(classes).filter_map(|guard| guard.port.name.as_deref());
        port.layers = (0..count).map(|class| Vec::from_iter(names(class)).join(" or ")).collect();
        port.name = Some("guards".into());
    }
    emitter.module.results.push((result, Port::default()));
    emitter.module.header.outputs.push(port);
    Ok(())
}
