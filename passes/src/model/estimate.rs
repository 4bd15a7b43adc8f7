//! Predicts the depth and the parameters of a `tensor` or `ctensor` module, before there are instructions to count.

use chet_dialects::tensor::{LinearMap, OpKind, TensorOp};
use chet_dialects::{Module, Noted, Op, Range};
use chet_ir::{Dense, Value};

use super::bootstrap::USUAL_LOG_N;
use super::cost::{CostModel, Prices, Size};
use super::depth::{Circuit, Depths};
use super::modulus::{HEADROOM_BITS, modulus_limit};
use super::noise::{DEFAULT_BITS, DEFAULT_WEIGHT_BITS, Precision, size_bits};

/// A square's leading coefficient goes into the scale. It is counted up to this many bits either way.
const MAX_FACTOR_BITS: f64 = 10.0;
/// About how many diagonals add their rounding to a slot, for each entry in a row of the matrix.
const DIAGONALS_PER_ENTRY: usize = 2;
/// The size of the average prime.
const LIMB_BITS: f64 = 40.0;
/// In a ring with room for fewer special primes than this, the others must be smaller too...
const CRAMPED: f64 = 1.2;
/// ...and have about this size.
const CRAMPED_LIMB_BITS: f64 = 30.0;
/// The size of a special prime where there is room.
const SPECIAL_PRIME_BITS: f64 = 48.0;
/// Key switching is fastest at about this many digits...
const QUICK_DIGITS: f64 = 3.0;
/// ...of at least this many primes.
const QUICK_DIGIT_PRIMES: f64 = 2.0;
/// No secure modulus has more primes of average size.
const MAX_LIMBS: usize = 100;
/// The size of the average prime in a program with bootstraps.
pub(crate) const DEEP_LIMB_BITS: f64 = 31.0;
/// The special primes of such a program.
const DEEP_SPECIAL: usize = 4;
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
/// Where speed comes first, a key counts as at most this many uses of it. Any more buys a third off the keys with a tenth more time.
const QUICK_KEY_USES: f64 = 0.6;

/// The layers of a module, as the model of depth sees them.
pub(crate) struct Layers<'a> {
    pub module: &'a Module,
    /// By value: the public ones.
    pub constants: &'a [Option<Dense>],
    /// By value.
    pub notes: &'a [Noted],
    /// The degree that is assumed for an activation which has no polynomial yet.
    pub activation_degree: usize,
}

/// Whether an op's own matrix is likely to need a product with plaintexts.
pub(crate) fn has_weights(module: &Module, op: &Op) -> bool {
    match op.kind.tensor() {
        Some(
            TensorOp::Conv { .. } | TensorOp::ConvTranspose { .. } | TensorOp::MatMul | TensorOp::BatchNorm { .. },
        ) => true,
        Some(TensorOp::AvgPool { pads, .. }) => pads.iter().any(|&pad| pad > 0),
        Some(TensorOp::Mul) => op.operands.iter().any(|&x| !module.ty(x).is_secret() && module.ty(x).elements() > 1),
        _ => false,
    }
}

impl<'a> Layers<'a> {
    /// For a module whose activations have become polynomials.
    pub fn new(module: &'a Module, constants: &'a [Option<Dense>], notes: &'a [Noted]) -> Self {
        Self { module, constants, notes, activation_degree: 0 }
    }

    /// The depths before kernels are chosen.
    pub fn guess(&self, fused: &dyn Fn(Value) -> bool) -> Depths {
        let mut weighted = vec![false; self.module.value_count()];
        for op in self.module.ops.iter().filter(|op| !op.results.is_empty()) {
            let absorbs_weights = op.operands.iter().any(|&x| fused(x) && weighted[x.index()]);
            weighted[op.results[0].index()] = has_weights(self.module, op) || absorbs_weights;
        }
        self.depths(&|value| usize::from(weighted[value.index()] && !fused(value)))
    }

    /// `products` gives the products with weights, one after another, in the op that defines a value.
    pub fn depths(&self, products: &dyn Fn(Value) -> usize) -> Depths {
        Depths::of(self.module, &Estimate { layers: self, products })
    }
}

struct Estimate<'a> {
    layers: &'a Layers<'a>,
    products: &'a dyn Fn(Value) -> usize,
}

impl Estimate<'_> {
    fn size(&self, value: Value) -> f64 {
        size_bits(self.layers.notes[value.index()].range.map_or(1.0, Range::magnitude))
    }

    fn linear(&self, op: &Op, x: Value) -> f64 {
        let Layers { module, constants, notes, .. } = *self.layers;
        let products = (self.products)(op.results[0]);
        if products == 0 {
            return 0.0;
        }
        let entries = LinearMap::of(module, op, constants).map_or(1.0, |map| map.row_length());
        let precision = Precision::of(&op.notes, &notes[x.index()]);
        let weight_bits = precision.plaintext_bits(DIAGONALS_PER_ENTRY * entries as usize);
        products as f64 * weight_bits.unwrap_or(DEFAULT_WEIGHT_BITS)
    }

    fn polynomial(&self, kind: &TensorOp, x: Value) -> f64 {
        let degree = match kind {
            TensorOp::Poly { coefficients } if kind.degree() == 2 => {
                return self.floor(x) - coefficients[2].abs().log2().clamp(-MAX_FACTOR_BITS, MAX_FACTOR_BITS);
            }
            TensorOp::Activation { .. } => self.layers.activation_degree,
            _ => kind.degree(),
        };
        // The operand is brought within ±1, and each level then multiplies by a value of that precision.
        let levels = f64::from(degree.max(1).ilog2() + 1);
        levels * (self.floor(x) + self.size(x) + 1.0) + self.size(x)
    }
}

impl Circuit for Estimate<'_> {
    fn floor(&self, value: Value) -> f64 {
        self.layers.notes[value.index()].bits.unwrap_or(DEFAULT_BITS)
    }

    fn growth(&self, op: &Op, _: Value) -> Option<f64> {
        let module = self.layers.module;
        let last = *op.operands.iter().rfind(|&&x| module.ty(x).is_secret())?;
        Some(match OpKind::of(module, op)? {
            OpKind::Linear => self.linear(op, last),
            OpKind::Slotwise => self.polynomial(op.kind.tensor()?, last),
            // An op that is still to be decomposed takes at least a product.
            OpKind::Bilinear | OpKind::Decomposed => self.floor(last),
        })
    }

    fn exits(&self) -> Vec<(Value, f64)> {
        let results = self.layers.module.results.iter().map(|(value, _)| *value);
        results.map(|value| (value, self.floor(value) + self.size(value) + HEADROOM_BITS)).collect()
    }
}

/// Enough of the parameters to price a layer.
#[derive(Clone, Copy)]
pub(crate) struct LikelyParams {
    log_n: usize,
    special: usize,
    limb_bits: f64,
    /// A layer is priced as if it had no more modulus beneath it than this.
    most_bits: f64,
    /// Whether large keys have their full price: in the largest rings, with bootstraps, and under a budget.
    saves_keys: bool,
    model: CostModel,
}

impl LikelyParams {
    /// For a circuit of these depths in a ring of this dimension.
    pub fn new(depths: &Depths, log_n: usize, security: usize, has_key_budget: bool, model: CostModel) -> Self {
        let room = (modulus_limit(security, log_n) - depths.total) / SPECIAL_PRIME_BITS;
        let quickest = (depths.total / LIMB_BITS / QUICK_DIGITS).max(QUICK_DIGIT_PRIMES);
        let special = room.min(quickest).max(1.0) as usize;
        let limb_bits = if room < CRAMPED { CRAMPED_LIMB_BITS } else { LIMB_BITS };
        let saves_keys = has_key_budget || log_n >= USUAL_LOG_N;
        Self { log_n, special, limb_bits, most_bits: f64::INFINITY, saves_keys, model }
    }

    /// For a circuit that bootstraps will cut into stretches.
    pub fn deep(log_n: usize, model: CostModel) -> Self {
        Self { log_n, special: DEEP_SPECIAL, limb_bits: DEEP_LIMB_BITS, most_bits: DEEP_BITS, saves_keys: true, model }
    }

    /// The prices for a layer that needs this many bits of modulus.
    pub fn prices(&self, bits: f64) -> Prices {
        self.prices_at(((bits.min(self.most_bits) / self.limb_bits).round() as usize).clamp(1, MAX_LIMBS))
    }

    /// What it costs to spend bits of one ciphertext's modulus: a share of a bootstrap, if there are any. The
    /// ciphertext repeats after `period` slots of the ring.
    pub fn refresh(&self, bits: f64, period: usize) -> f64 {
        if self.most_bits.is_infinite() {
            return 0.0;
        }
        // The bootstraps of a smaller ring work in the usual one.
        let ring = Self { log_n: self.log_n.max(USUAL_LOG_N), ..*self };
        let shortest = (1usize << ring.log_n) / SHORTEST_PERIOD_PARTS;
        let slowdown = (period.max(shortest) as f64 / shortest as f64).powf(PERIOD_POWER);
        bits / STRETCH_BITS * BOOTSTRAP_ROTATIONS * slowdown * ring.prices(self.most_bits).rotation()
    }

    /// If there are bootstraps: what one more product with weights costs. It slows only its own stretch, and brings the
    /// next bootstrap nearer.
    pub fn deep_level(&self) -> Option<f64> {
        let ring = Self { log_n: self.log_n.max(USUAL_LOG_N), ..*self };
        self.most_bits.is_finite().then(|| LEVEL_ROTATIONS * ring.prices(self.most_bits).rotation())
    }

    /// The prices over this many primes.
    pub fn prices_at(&self, limbs: usize) -> Prices {
        let digits = limbs.div_ceil(self.special);
        let prices = self.model.prices(Size { log_n: self.log_n, limbs, special: self.special, digits });
        if self.saves_keys {
            prices
        } else {
            Prices { key: prices.key.min(QUICK_KEY_USES * prices.key_product), ..prices }
        }
    }
}
