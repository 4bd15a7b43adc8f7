//! Estimates the modulus that a `tensor` or `ctensor` module will need, before there are instructions to count.

use chet_backend_heaan::Security;
use chet_dialects::ctensor::is_slotwise;
use chet_dialects::tensor::TensorOp;
use chet_dialects::{Module, Noted, Op, Range};
use chet_ir::{Diagnostic, Value};
use chet_runtime::{MODULUS_HEADROOM, OVERFLOW_FACTOR};
use indexmap::IndexMap;

use crate::Context;
use crate::cost::{CostModel, Prices, Size};
use crate::linear::Matrices;
use crate::lower::degree;
use crate::precision::{DEFAULT_BITS, DEFAULT_WEIGHT_BITS, Precision};

/// The ring dimensions that the security table covers.
pub(crate) const LOG_N: std::ops::RangeInclusive<usize> = 11..=17;
/// The last modulus holds this many bits above the outputs' range, so that the decryptor can tell an overflow.
pub(crate) const HEADROOM_BITS: f64 =
    ((2.0 * OVERFLOW_FACTOR * MODULUS_HEADROOM) as u32).next_power_of_two().ilog2() as f64;
/// The least that key switching adds to the modulus.
const SPECIAL_BITS: f64 = 40.0;
/// The size of the average prime.
const LIMB_BITS: f64 = 40.0;

/// The largest log2(QP) at a dimension.
pub(crate) fn modulus_limit(security: usize, log_n: usize) -> f64 {
    Security::from_bits(security as u32).and_then(|security| security.max_log_qp(log_n as u32)).unwrap_or(0).into()
}

/// The error for a circuit that no secure modulus can hold. `spent` has the bits of each op on its deepest path.
pub(crate) fn too_deep<'a>(needed: f64, security: usize, spent: impl Iterator<Item = (&'a Op, f64)>) -> Diagnostic {
    let mut layers: IndexMap<String, f64> = IndexMap::new();
    for (op, bits) in spent.filter(|(_, bits)| *bits >= 0.5) {
        let name = op.loc.layer.as_ref().map_or_else(|| op.kind.to_string(), |layer| layer.escape_debug().to_string());
        *layers.entry(name).or_default() += bits;
    }
    layers.sort_by(|_, a, _, b| b.total_cmp(a));
    let mut listed: Vec<String> = layers.iter().take(12).map(|(name, bits)| format!("`{name}` {bits:.0}")).collect();
    listed.extend((layers.len() > 12).then(|| format!("and {} more", layers.len() - 12)));
    let available = modulus_limit(security, *LOG_N.end());
    Diagnostic::new(format!(
        "the circuit is too deep: it needs {needed:.0} bits of modulus, and {available} are available at {security}-bit security"
    ))
    .note(format!("bits spent by layer: {}", listed.join(", ")))
    .help("allow a larger --max-error, or use fewer layers or activations of lower degree")
}

/// The bits of modulus that each value needs beneath it.
pub(crate) struct Depths {
    needed: Vec<f64>,
    /// For each op's result: the bits that its operands need, and those that it spends itself.
    entering: Vec<(f64, f64)>,
    pub total: f64,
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

impl Depths {
    /// The estimate before kernels are chosen.
    pub fn guess(matrices: &Matrices<'_>, notes: &[Noted], fused: &dyn Fn(Value) -> bool) -> Self {
        let module = matrices.module;
        let mut weighted = vec![false; module.value_count()];
        for op in module.ops.iter().filter(|op| !op.results.is_empty()) {
            weighted[op.results[0].index()] =
                has_weights(module, op) || op.operands.iter().any(|&x| fused(x) && weighted[x.index()]);
        }
        Self::new(matrices, notes, &|value| usize::from(weighted[value.index()] && !fused(value)))
    }

    /// `products` gives the products with weights, one after another, in the op that defines a value.
    pub fn new(matrices: &Matrices<'_>, notes: &[Noted], products: &dyn Fn(Value) -> usize) -> Self {
        let module = matrices.module;
        let bits = |value: Value| notes[value.index()].bits.unwrap_or(DEFAULT_BITS);
        let size = |value: Value| notes[value.index()].range.map_or(1.0, Range::magnitude).max(1e-9).log2();
        let (mut needed, mut entering) = (vec![0.0f64; notes.len()], vec![(0.0, 0.0); notes.len()]);
        module.results.iter().for_each(|&(value, _)| needed[value.index()] = bits(value) + size(value) + HEADROOM_BITS);
        for op in module.ops.iter().rev() {
            let secret = || op.operands.iter().copied().filter(|&x| module.ty(x).is_secret());
            let (Some(kind), Some(x), &[result]) = (op.kind.tensor(), secret().next_back(), &op.results[..]) else {
                continue;
            };
            let growth = match (kind, degree(kind)) {
                _ if !is_slotwise(kind, op.operands.iter().map(|&x| module.ty(x))) => {
                    let summed = matrices.map(op).map_or(1.0, |map| map.row_length());
                    let weights = Precision::of(&op.notes, &notes[x.index()]).plaintext_bits(2 * summed as usize);
                    products(result) as f64 * weights.unwrap_or(DEFAULT_WEIGHT_BITS)
                }
                (TensorOp::Poly { coefficients }, 2) => bits(x) - coefficients[2].abs().log2().clamp(-10.0, 10.0),
                (_, 0) => bits(x),
                (_, degree) => f64::from(degree.ilog2() + 1) * (bits(x) + size(x) + 1.0) + size(x),
            };
            for x in secret() {
                let own = needed[result.index()] + growth + bits(x) - bits(result);
                needed[x.index()] = needed[x.index()].max(own);
                entering[result.index()] = (own.max(entering[result.index()].0), growth);
            }
        }
        let total = module.args.iter().map(|(arg, _)| needed[arg.index()]).fold(0.0, f64::max);
        Self { needed, entering, total }
    }

    /// The bits of modulus under an op's operands.
    pub fn entering(&self, op: &Op) -> f64 {
        self.entering[op.results[0].index()].0
    }

    /// The bits of modulus under a value, once it is rescaled.
    pub fn needed(&self, value: Value) -> f64 {
        self.needed[value.index()]
    }

    /// The least log N that holds this many slots and this share of the modulus, or else the largest there is.
    pub fn least_log_n(&self, slots: usize, share: f64, context: &Context) -> usize {
        let fits = |&log_n: &usize| {
            slots <= 1 << log_n && share * self.total + SPECIAL_BITS <= modulus_limit(context.security(), log_n)
        };
        LOG_N.clone().find(fits).unwrap_or(*LOG_N.end())
    }

    /// Fails if the estimate is so far past every limit that lowering would be time lost.
    pub fn check(&self, module: &Module, context: &Context) -> Result<(), Diagnostic> {
        if self.total < 1.25 * modulus_limit(context.security(), *LOG_N.end()) {
            return Ok(());
        }
        let spent = module.ops.iter().filter_map(|op| Some((op, self.entering[op.results.first()?.index()].1)));
        Err(too_deep(self.total + SPECIAL_BITS, context.security(), spent))
    }

    /// The likely parameters for a program of this many slots.
    pub fn ring(&self, slots: usize, context: &Context) -> Ring {
        self.ring_at(self.least_log_n(slots, 0.95, context), context)
    }

    /// The likely parameters at a dimension.
    pub fn ring_at(&self, log_n: usize, context: &Context) -> Ring {
        let room = (modulus_limit(context.security(), log_n) - self.total) / 48.0;
        let special = room.min((self.total / LIMB_BITS / 3.0).max(2.0)).max(1.0) as usize;
        // With little room, the primes must be as small as the special modulus.
        Ring {
            log_n,
            special,
            limb_bits: if room < 1.2 { LIMB_BITS * 0.75 } else { LIMB_BITS },
            model: context.cost_model,
        }
    }
}

/// Enough of the parameters to price a layer.
#[derive(Clone, Copy)]
pub(crate) struct Ring {
    log_n: usize,
    special: usize,
    limb_bits: f64,
    model: CostModel,
}

impl Ring {
    /// The prices over a modulus of this many bits.
    pub fn prices(&self, bits: f64) -> Prices {
        let limbs = ((bits / self.limb_bits).round() as usize).clamp(1, 100);
        self.model.prices(Size {
            log_n: self.log_n,
            limbs,
            special: self.special,
            digits: limbs.div_ceil(self.special),
        })
    }
}
