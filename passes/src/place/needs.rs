//! What each value of an unplaced module needs of its scale.

use chet_dialects::hisa::HisaOp;
use chet_dialects::{Endpoint, Interface, Module, Op};
use chet_ir::{Result, Sparse};
use rustc_hash::FxHashSet;

use crate::Context;
use crate::depth::HEADROOM_BITS;
use crate::precision::{DEFAULT_BITS, DEFAULT_WEIGHT_BITS};

/// The bits above the scale that are kept for a value whose range is unknown.
pub(super) const UNKNOWN_ROOM: f64 = 20.0;

/// Tables by value.
pub(super) struct Needs {
    /// The least scale to which it may be rescaled.
    pub floor: Vec<f64>,
    /// Added to its scale, the bits that must be divided away before the next product of ciphertexts. If the
    /// program ends first, the bits that the modulus must still have.
    pub ahead: Vec<f64>,
    /// Whether it is a factor of a product of ciphertexts.
    pub multiplied: Vec<bool>,
    /// For each result: the bits that the modulus must have above its scale, and whether its range is known.
    pub room: Vec<(f64, bool)>,
    /// The bits to which a factor that only adjusts a scale must be exact.
    pub exact_bits: f64,
    default_weight_bits: f64,
}

impl Needs {
    pub fn of(module: &Module, context: &Context) -> Result<Self> {
        let (interface, options) = (Interface::of(module)?, &context.options);
        let default_bits = options.input_bits.map_or(DEFAULT_BITS, |bits| bits as f64);
        let (floor, ahead) = (vec![default_bits; module.value_count()], vec![f64::NEG_INFINITY; module.value_count()]);
        let default_weight_bits = options.weight_bits.map_or(DEFAULT_WEIGHT_BITS, |bits| bits as f64);
        let mut needs = Self {
            floor,
            ahead,
            multiplied: vec![false; module.value_count()],
            room: Vec::new(),
            exact_bits: 16.0,
            default_weight_bits,
        };
        for input in &interface.inputs {
            let bits = input.port.bits.unwrap_or(default_bits);
            input.values.iter().for_each(|value| needs.floor[value.index()] = bits);
            needs.exact_bits =
                needs.exact_bits.max(bits + input.port.range.map_or(0.0, |range| range.magnitude().log2()) - 4.0);
        }
        let mut junk = vec![0.0; module.value_count()];
        for op in &module.ops {
            let secret = op.operands.iter().filter(|&&x| module.ty(x).is_secret());
            let inherited = secret.map(|x| needs.floor[x.index()]).reduce(f64::max).unwrap_or(default_bits);
            let bits = op.notes.bits.unwrap_or(inherited + Self::exact_factor(op).unwrap_or(0.0));
            for result in &op.results {
                (needs.floor[result.index()], junk[result.index()]) =
                    (bits, op.notes.range.map_or(0.0, |range| range.magnitude()));
            }
            needs.exact_bits = needs.exact_bits.max(op.notes.weight_bits.unwrap_or(0.0).min(50.0));
        }
        let varied = varied(module);
        for output in &interface.outputs {
            for value in &output.values {
                let is_varied = shows_a_wrap(output, module.header.slots.unwrap_or(1), varied[value.index()]);
                let largest = output.port.range.map(|range| range.magnitude() + output.port.tolerance.unwrap_or(0.0));
                let room = largest.map(|largest| largest.max(junk[value.index()] / 2.0).log2() + HEADROOM_BITS);
                // However small the values, the modulus must hold the noise.
                let bits = room.unwrap_or(UNKNOWN_ROOM).max(24.0 - needs.floor[value.index()]);
                let bits = if is_varied || room.is_none() { bits } else { bits + chet_runtime::UNIFORM_HEADROOM_BITS };
                needs.room.push((bits, room.is_some()));
                needs.ahead[value.index()] = needs.ahead[value.index()].max(bits);
            }
        }
        for op in module.ops.iter().rev() {
            let later = op.results.iter().map(|result| needs.ahead[result.index()]).fold(f64::NEG_INFINITY, f64::max);
            let growth = needs.weight_bits(op).or(Self::exact_factor(op)).unwrap_or(0.0);
            let squares = matches!(
                op.kind.hisa(),
                Some(HisaOp::Mul | HisaOp::MulNoRelin | HisaOp::Bootstrap { .. } | HisaOp::Decrypt)
            );
            for x in op.operands.iter().map(|x| x.index()) {
                needs.multiplied[x] |= matches!(op.kind.hisa(), Some(HisaOp::Mul | HisaOp::MulNoRelin));
                needs.ahead[x] = needs.ahead[x].max(if squares { -needs.floor[x] } else { later + growth });
            }
        }
        Ok(needs)
    }

    /// For a `mul_scalar` whose number goes into the scale: the bits that the scale gains.
    pub fn exact_factor(op: &Op) -> Option<f64> {
        match op.kind.hisa() {
            Some(HisaOp::MulScalar { value: 0.0, .. }) => Some(0.0),
            Some(HisaOp::MulScalar { value, .. }) if op.notes.weight_bits.is_none() => Some(-value.abs().log2()),
            _ => None,
        }
    }

    /// For an op that encodes weights: their least scale.
    pub fn weight_bits(&self, op: &Op) -> Option<f64> {
        Self::encodes_weights(op).then(|| op.notes.weight_bits.unwrap_or(self.default_weight_bits))
    }

    pub fn encodes_weights(op: &Op) -> bool {
        use HisaOp::*;
        matches!(op.kind.hisa(), Some(MulPlain | MulScalar { .. } | WeightedSum { .. } | Linear { .. }))
            && Self::exact_factor(op).is_none()
    }
}

/// For each value: whether it has been through weights that differ from slot to slot, so that its slots differ too.
fn varied(module: &Module) -> Vec<bool> {
    let differs = |weights: &Sparse| {
        weights.values().iter().take(256).map(|weight| weight.to_bits()).collect::<FxHashSet<_>>().len() >= 4
    };
    let mut varied = vec![false; module.value_count()];
    for op in &module.ops {
        let own = matches!(op.kind.hisa(), Some(HisaOp::Linear { terms, .. }) if terms.iter().any(|term| differs(&term.weights)));
        let is_varied = own || op.operands.iter().any(|x| varied[x.index()]);
        op.results.iter().for_each(|result| varied[result.index()] = is_varied);
    }
    varied
}

/// Whether an overflow of this output must spread over many coefficients, so that the decryptor cannot miss it.
fn shows_a_wrap(output: &Endpoint, slots: usize, is_varied: bool) -> bool {
    output.port.packing.as_ref().map(|packing| &packing.layout).is_some_and(|layout| {
        let (period, elements) = (slots / layout.copy_offsets().len(), layout.elements() / layout.ciphertexts());
        period >= 64 && ((is_varied && elements >= 4) || (!layout.junk && 2 * elements <= period))
    })
}
