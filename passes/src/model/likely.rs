//! Guesses enough of a program's parameters to price its layers, before there are instructions to count.

use super::bootstrap::USUAL_LOG_N;
use super::cost::{CostModel, Prices, Size};
use super::depth::Depths;
use super::modulus::modulus_limit;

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
/// No secure modulus has more primes of average size.
const MAX_LIMBS: usize = 100;
/// The size of the average prime in a program with bootstraps.
pub(crate) const DEEP_LIMB_BITS: f64 = 31.0;
/// The special primes of such a program.
const DEEP_SPECIAL: usize = 4;
/// How many uses of a key its bytes are worth there.
const DEEP_KEY_USES: f64 = 2.0;
/// Between bootstraps, the average layer has about this many bits of modulus beneath it.
const DEEP_BITS: f64 = 330.0;
/// The bits of modulus that layers spend between two bootstraps.
const STRETCH_BITS: f64 = 450.0;
/// A bootstrap of the shortest period takes as long as this many rotations of such a layer, in the usual ring...
const BOOTSTRAP_ROTATIONS: f64 = 110.0;
/// ...which is one part in this many of the ring...
pub(crate) const SHORTEST_PERIOD_PARTS: usize = 16;
/// ...and its time grows with this power of the period.
const PERIOD_POWER: f64 = 0.18;
/// Between bootstraps, one more product with weights is worth about this many such rotations.
const LEVEL_ROTATIONS: f64 = 12.0;

/// Enough of the parameters to price a layer.
#[derive(Clone, Copy)]
pub(crate) struct LikelyParams {
    log_n: usize,
    /// The largest secure modulus, or `None` with bootstraps.
    limit: Option<f64>,
    limb_bits: f64,
    /// How many uses of a key its bytes are worth.
    key_uses: f64,
    model: CostModel,
}

impl LikelyParams {
    /// For a circuit of these depths in a ring of this dimension.
    pub fn new(depths: &Depths, log_n: usize, security: usize, model: CostModel) -> Self {
        let limit = modulus_limit(security, log_n);
        let is_cramped = limit - depths.total < CRAMPED * SPECIAL_PRIME_BITS;
        let limb_bits = if is_cramped { CRAMPED_LIMB_BITS } else { LIMB_BITS };
        let params = Self { log_n, limit: Some(limit), limb_bits, key_uses: 0.0, model };
        Self { key_uses: params.size(params.limbs(depths.total)).key_uses(), ..params }
    }

    /// For a circuit that bootstraps will cut into stretches.
    pub fn deep(log_n: usize, model: CostModel) -> Self {
        Self { log_n, limit: None, limb_bits: DEEP_LIMB_BITS, key_uses: DEEP_KEY_USES, model }
    }

    /// The prices for a layer that needs this many bits of modulus.
    pub fn prices(&self, bits: f64) -> Prices {
        self.prices_at(self.limbs(if self.limit.is_some() { bits } else { bits.min(DEEP_BITS) }))
    }

    fn limbs(&self, bits: f64) -> usize {
        ((bits / self.limb_bits).round() as usize).clamp(1, MAX_LIMBS)
    }

    /// If there are bootstraps: a rotation of the average layer, in the ring in which they work.
    fn deep_rotation(&self) -> Option<f64> {
        let ring = Self { log_n: self.raised_log_n(), ..*self };
        self.limit.is_none().then(|| ring.prices(DEEP_BITS).rotation())
    }

    /// The bootstraps of a smaller ring work in the usual one.
    fn raised_log_n(&self) -> usize {
        self.log_n.max(USUAL_LOG_N)
    }

    /// What it costs to spend bits of one ciphertext's modulus: a share of a bootstrap, if there are any. The
    /// ciphertext repeats after `period` slots of the ring.
    pub fn refresh(&self, bits: f64, period: usize) -> f64 {
        let Some(rotation) = self.deep_rotation() else { return 0.0 };
        let shortest = (1usize << self.raised_log_n()) / SHORTEST_PERIOD_PARTS;
        let slowdown = (period.max(shortest) as f64 / shortest as f64).powf(PERIOD_POWER);
        bits / STRETCH_BITS * BOOTSTRAP_ROTATIONS * slowdown * rotation
    }

    /// If there are bootstraps: what one more product with weights costs. It slows only its own stretch, and brings the
    /// next bootstrap nearer.
    pub fn deep_level(&self) -> Option<f64> {
        self.deep_rotation().map(|rotation| LEVEL_ROTATIONS * rotation)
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
