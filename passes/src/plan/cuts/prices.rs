//! The prices by which cuts are chosen, for one ring and one length of the modulus.

use std::collections::BTreeMap;

use chet_ir::Result;

use crate::hisa::bootstraps::segments::{Segment, Tensor};
use crate::model::bootstrap::{self, Bootstrapper, DEEP_LIMB_BITS, PRECISIONS, Terms};
use crate::model::cost::{CostModel, Prices};
use crate::model::likely::LikelyParams;

/// Primes of one size fit no layer exactly, so a stretch takes about this many times the bits of its levels.
const WASTE: f64 = 1.15;
/// A precise bootstrap raises the cost of all. Each bit above the usual counts as this share of one more.
const PRECISION_SHARE: f64 = 0.1;
/// A tensor that is more precise than any bootstrap is cut only as a last resort, by counting it this many times.
const TOO_PRECISE: f64 = 100.0;

pub(super) struct CutPrices {
    /// The most bits of modulus that any value may need.
    pub capacity: f64,
    /// The size of the bootstrap's keys.
    pub key_bytes: u64,
    terms: Terms,
    bottom_bits: f64,
    log_n: usize,
    usual_precision: f64,
    /// By limbs, from one.
    prices: Vec<Prices>,
    /// By period, in the program's slots: the seconds of a bootstrap for each number of limbs in its result, from one.
    bootstraps: BTreeMap<usize, Vec<f64>>,
}

/// A ring, and a bootstrap that suits the usual tensor of a program.
pub(super) struct Setting<'a> {
    pub bootstrapper: Bootstrapper,
    pub usual_precision: f64,
    pub lanes: usize,
    pub model: &'a CostModel,
}

impl CutPrices {
    /// For a modulus that takes this share of the room beside the bootstrap.
    pub fn new(setting: &Setting<'_>, segments: &[Segment], share: f64) -> Result<Option<Self>> {
        let &Setting { ref bootstrapper, usual_precision, lanes, model } = setting;
        let log_n = bootstrapper.log_n;
        let room = share * bootstrapper.room_bits();
        let Some((plan, count)) = bootstrapper.over_even_primes(room)? else { return Ok(None) };
        let levels = 0..count;
        let mut bootstraps = BTreeMap::new();
        for tensor in segments.iter().filter_map(|segment| segment.tensor.as_ref()) {
            let seconds = |level: usize| model.bootstrap(&plan, log_n, tensor.period * lanes, level);
            bootstraps.entry(tensor.period).or_insert_with(|| levels.clone().map(seconds).collect());
        }
        let likely = LikelyParams::deep(log_n, *model);
        let prices = levels.map(|level| likely.prices_at(level + 1)).collect();
        let bottom_bits = bootstrapper.bottom_bits();
        let capacity = bottom_bits + room / WASTE;
        Ok(Some(Self {
            capacity,
            key_bytes: plan.key_bytes(),
            terms: bootstrapper.terms(),
            bottom_bits,
            log_n,
            usual_precision,
            prices,
            bootstraps,
        }))
    }

    fn level(&self, bits: f64) -> usize {
        ((bits * WASTE / DEEP_LIMB_BITS) as usize).min(self.prices.len() - 1)
    }

    /// The seconds of a segment whose outputs need this many bits above their scales.
    pub fn work(&self, segment: &Segment, room: f64) -> f64 {
        segment.work.iter().map(|(bits, steps)| steps.seconds(&self.prices[self.level(room + bits)])).sum()
    }

    /// The bits above its scale that a tensor needs to be bootstrapped.
    pub fn operand_room(&self, tensor: &Tensor) -> f64 {
        self.bottom_bits - self.terms.operand_scale(tensor.range, tensor.floor)
    }

    /// The seconds to bootstrap a tensor so that it has this many bits above its scale.
    pub fn cut(&self, tensor: &Tensor, room: f64) -> f64 {
        let precision = bootstrap::precision(tensor.range, tensor.floor, self.log_n);
        let weight = match precision > *PRECISIONS.end() {
            true => TOO_PRECISE,
            false => 1.0 + PRECISION_SHARE * (precision - self.usual_precision).max(0.0),
        };
        weight * tensor.values.len() as f64 * self.bootstraps[&tensor.period][self.level(room + tensor.floor)]
    }

    /// What one bit of modulus is worth, if bootstraps of one ciphertext are what restores it.
    pub fn bit(&self) -> f64 {
        let cheapest = self.bootstraps.values().next().and_then(|seconds| seconds.last());
        cheapest.map_or(0.0, |seconds| seconds / (self.capacity - self.bottom_bits))
    }
}
