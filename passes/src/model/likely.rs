//! Guesses enough of a program's parameters to price its layers, before there are instructions to count.

use chet_ir::Result;

use super::bootstrap::{Bootstrapper, DEEP_LIMB_BITS, Demand, Rings};
use super::cost::{CostModel, Prices, Size};
use super::depth::Depths;
use super::modulus::{MAX_PRIMES, modulus_limit};
use super::noise::DEFAULT_WEIGHT_BITS;

/// The size of the average prime.
const LIMB_BITS: f64 = 40.0;
/// In a ring with room for fewer special primes than this, the others must be smaller too...
const CRAMPED: f64 = 1.2;
/// ...and have about this size.
const CRAMPED_LIMB_BITS: f64 = 30.0;
/// The size of a special prime where there is room.
const SPECIAL_PRIME_BITS: f64 = 48.0;
/// Key switching is fastest at about this many digits...
const QUICK_DIGITS: f64 = 2.0;
/// ...of at least this many primes.
const QUICK_DIGIT_PRIMES: f64 = 2.0;
/// The special primes of a program with bootstraps.
const DEEP_SPECIAL: usize = 4;
/// Between bootstraps, the average layer has about this many bits of modulus beneath it.
const DEEP_BITS: f64 = 330.0;
/// The bits of modulus that a bootstrap gives back.
const STRETCH_BITS: f64 = 450.0;
/// The share of those that products of ciphertexts get. Cuts fall only between layers, and take every tensor in use.
const USED_SHARE: f64 = 0.57;

/// Enough of the parameters to price a layer.
pub(crate) struct LikelyParams {
    log_n: usize,
    /// The largest secure modulus, or `None` with bootstraps.
    limit: Option<f64>,
    limb_bits: f64,
    /// How many uses of a key its bytes are worth.
    key_uses: f64,
    model: CostModel,
    /// By log2 of the period, once [`Self::with_bootstraps`] has priced them: the seconds of a bootstrap.
    bootstraps: Vec<f64>,
}

impl LikelyParams {
    /// For a circuit of these depths in a ring of this dimension.
    pub fn new(depths: &Depths, log_n: usize, security: usize, model: CostModel) -> Self {
        let limit = modulus_limit(security, log_n);
        let is_cramped = limit - depths.total < CRAMPED * SPECIAL_PRIME_BITS;
        let limb_bits = if is_cramped { CRAMPED_LIMB_BITS } else { LIMB_BITS };
        Self::sized(log_n, Some(limit), limb_bits, depths.total, model)
    }

    /// Its largest keys are for this many `bits` of modulus.
    fn sized(log_n: usize, limit: Option<f64>, limb_bits: f64, bits: f64, model: CostModel) -> Self {
        let params = Self { log_n, limit, limb_bits, key_uses: 0.0, model, bootstraps: Vec::new() };
        Self { key_uses: params.size(params.limbs(bits)).key_uses(), ..params }
    }

    /// For a circuit that bootstraps will cut into stretches.
    pub fn deep(log_n: usize, model: CostModel) -> Self {
        Self::sized(log_n, None, DEEP_LIMB_BITS, DEEP_BITS, model)
    }

    /// The prices for a layer that needs this many bits of modulus.
    pub fn prices(&self, bits: f64) -> Prices {
        self.prices_at(self.limbs(if self.limit.is_some() { bits } else { bits.min(DEEP_BITS) }))
    }

    fn limbs(&self, bits: f64) -> usize {
        ((bits / self.limb_bits).round() as usize).clamp(1, MAX_PRIMES)
    }

    /// The same with the backend's prices for the usual bootstraps of a deep program that fills `width` slots.
    pub fn with_bootstraps(mut self, width: usize) -> Result<Self> {
        if self.limit.is_some() {
            return Ok(self);
        }
        let demand = Demand::usual(width);
        let plan_in = |rings: Rings| match Bootstrapper::new(&demand, rings)? {
            Some(bootstrapper) => bootstrapper.over_even_primes(STRETCH_BITS),
            None => Ok(None),
        };
        let first_of = |group: Vec<Rings>| group.into_iter().find_map(|rings| plan_in(rings).transpose()).transpose();
        if let Some((plan, limbs)) = Rings::search(1 << self.log_n, first_of)? {
            let seconds = |&period: &usize| self.model.bootstrap(&plan, self.log_n, period, limbs - 1);
            self.bootstraps = demand.periods.iter().map(seconds).collect();
        }
        Ok(self)
    }

    /// What it costs to spend bits of one ciphertext's modulus: a share of a bootstrap, if there are any. The
    /// ciphertext repeats after `period` slots of the ring.
    pub fn refresh(&self, bits: f64, period: usize) -> f64 {
        self.bootstraps.get(period.ilog2() as usize).map_or(0.0, |seconds| bits / (USED_SHARE * STRETCH_BITS) * seconds)
    }

    /// If there are bootstraps: what one more product with weights costs. It brings the next bootstrap nearer, and slows
    /// its own stretch by about as much again.
    pub fn deep_level(&self) -> Option<f64> {
        self.bootstraps.last().map(|seconds| 2.0 * DEFAULT_WEIGHT_BITS / STRETCH_BITS * seconds)
    }

    /// The prices over this many primes.
    pub fn prices_at(&self, limbs: usize) -> Prices {
        self.model.prices(self.size(limbs)).with_keys(self.key_uses)
    }

    /// The key switching over this many primes, in a tier that suits them.
    fn size(&self, limbs: usize) -> Size {
        let (special, digits) = self.limit.map_or((DEEP_SPECIAL, limbs.div_ceil(DEEP_SPECIAL)), |limit| {
            let bits = limbs as f64 * self.limb_bits;
            let quickest = (bits / QUICK_DIGITS).max(QUICK_DIGIT_PRIMES * SPECIAL_PRIME_BITS).min(bits);
            let digits = (bits / quickest.min(limit - bits).max(self.limb_bits)).ceil();
            ((bits / digits / SPECIAL_PRIME_BITS).ceil() as usize, digits as usize)
        });
        Size { log_n: self.log_n, limbs, special, digits }
    }
}
