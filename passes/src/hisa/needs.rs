//! What each value of an unplaced module needs of its scale, and each result of its modulus.

use chet_dialects::hisa::HisaOp;
use chet_dialects::{Endpoint, Interface, Module, Op};
use chet_ir::{Result, Sparse, Value};
use chet_runtime::{OVERFLOW_FACTOR, UNIFORM_HEADROOM_BITS};
use rustc_hash::FxHashSet;

use super::allowances;
use crate::model::modulus::{HEADROOM_BITS, LEAST_PERIOD};
use crate::model::noise::{DEFAULT_BITS, DEFAULT_WEIGHT_BITS};
use crate::options::Options;

/// However small a result's values, its modulus has this many bits, to hold the noise.
const LEAST_MODULUS_BITS: f64 = 24.0;
/// A factor that only adjusts a scale is exact to at least this many bits...
const LEAST_EXACT_BITS: f64 = 16.0;
/// ...and to no more than this on account of weights, as doubles hold little more.
const MOST_EXACT_BITS: f64 = 50.0;
/// The lowest bits of a fresh ciphertext hold only noise, so such a factor need not keep them.
const FRESH_NOISE_BITS: f64 = 4.0;
/// The weights of a plaintext that are looked at to tell whether they vary.
const WEIGHTS_SEEN: usize = 256;
/// This many distinct values spread a result over many coefficients.
const DISTINCT_VALUES: usize = 4;

/// The bits that the modulus must have above the scale of a value that leaves the circuit.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Room {
    pub bits: f64,
    /// Whether that comes from the value's range.
    pub is_known: bool,
}

impl Room {
    /// For a value whose range is unknown: enough for values up to a million.
    pub const UNKNOWN: Self = Self { bits: 20.0, is_known: false };
}

/// What the notes of an unplaced module ask for.
pub(crate) struct Needs {
    /// By value: the least scale to which it may be rescaled.
    floors: Vec<f64>,
    /// By result.
    pub rooms: Vec<Room>,
    /// The bits to which a factor that only adjusts a scale must be exact.
    pub exact_bits: f64,
    default_weight_bits: f64,
}

impl Needs {
    pub fn of(module: &Module, options: &Options) -> Result<Self> {
        let interface = Interface::of(module)?;
        let default_bits = options.input_bits.map_or(DEFAULT_BITS, |bits| bits as f64);
        let floors = floors(module, &interface, default_bits);
        Ok(Self {
            rooms: rooms(module, &interface, &floors),
            floors,
            exact_bits: exact_bits(module, &interface, default_bits),
            default_weight_bits: options.weight_bits.map_or(DEFAULT_WEIGHT_BITS, |bits| bits as f64),
        })
    }

    /// The least scale to which a value may be rescaled.
    pub fn floor(&self, value: Value) -> f64 {
        self.floors[value.index()]
    }

    /// For an op that encodes weights: their least scale.
    pub fn weight_bits(&self, op: &Op) -> Option<f64> {
        encodes_weights(op).then(|| op.notes.weight_bits.unwrap_or(self.default_weight_bits))
    }
}

/// For a `mul_scalar` whose number goes into the scale: the bits that the scale gains.
pub(crate) fn exact_factor(op: &Op) -> Option<f64> {
    match op.kind.hisa() {
        Some(HisaOp::MulScalar { value: 0.0, .. }) => Some(0.0),
        Some(HisaOp::MulScalar { value, .. }) if op.notes.weight_bits.is_none() => Some(-value.abs().log2()),
        _ => None,
    }
}

/// Whether an op multiplies by numbers that are rounded at a scale of their own.
pub(crate) fn encodes_weights(op: &Op) -> bool {
    use HisaOp::*;
    match op.kind.hisa() {
        Some(MulScalar { value, .. }) => *value != 0.0 && op.notes.weight_bits.is_some(),
        other => matches!(other, Some(MulPlain | WeightedSum { .. } | Linear { .. })),
    }
}

/// A value without a note is as precise as its most precise operand.
fn floors(module: &Module, interface: &Interface, default_bits: f64) -> Vec<f64> {
    let mut floors = vec![default_bits; module.value_count()];
    for input in &interface.inputs {
        input.values.iter().for_each(|value| floors[value.index()] = input.port.bits.unwrap_or(default_bits));
    }
    for op in &module.ops {
        let secret = op.operands.iter().filter(|&&x| module.ty(x).is_secret());
        let inherited = secret.map(|x| floors[x.index()]).reduce(f64::max).unwrap_or(default_bits);
        let bits = op.notes.bits.unwrap_or(inherited + exact_factor(op).unwrap_or(0.0));
        op.results.iter().for_each(|result| floors[result.index()] = bits);
    }
    floors
}

/// Such a factor must be as exact as the inputs and the weights are.
fn exact_bits(module: &Module, interface: &Interface, default_bits: f64) -> f64 {
    let inputs = interface.inputs.iter().map(|input| {
        let size = input.port.argument_range().map_or(0.0, |range| range.magnitude().log2());
        input.port.bits.unwrap_or(default_bits) + size - FRESH_NOISE_BITS
    });
    let weights = module.ops.iter().filter_map(|op| op.notes.weight_bits).map(|bits| bits.min(MOST_EXACT_BITS));
    inputs.chain(weights).fold(LEAST_EXACT_BITS, f64::max)
}

fn rooms(module: &Module, interface: &Interface, floors: &[f64]) -> Vec<Room> {
    let varied = varied(module);
    let is_bounded = allowances::cover(module);
    let definitions = module.definitions();
    let room = |output: &Endpoint, value: Value| {
        let least = LEAST_MODULUS_BITS - floors[value.index()];
        let Some(range) = output.port.range else {
            return Room { bits: Room::UNKNOWN.bits.max(least), is_known: false };
        };
        let size = output.port.limit.map_or(range.magnitude(), |limit| limit / OVERFLOW_FACTOR);
        // A row that is refused must still leave the others whole. It holds only its share of each coefficient.
        let size = size.max(output.port.peak.unwrap_or(0.0) / module.header.lanes() as f64 / OVERFLOW_FACTOR);
        let largest = size + output.port.tolerance.unwrap_or(0.0);
        // The range on a result's op is that of all its slots. Junk may use more of the headroom than elements may.
        let slots = definitions[value.index()].and_then(|at| module.ops[at as usize].notes.range);
        let junk = slots.map_or(0.0, |range| range.magnitude() / 2.0);
        let bits = (largest.max(junk).log2() + HEADROOM_BITS).max(least);
        let shows = shows_a_wrap(output, module.header.slots.unwrap_or(1), varied[value.index()]);
        // A program whose bound is proved by allowances cannot overflow.
        Room { bits: if shows || is_bounded { bits } else { bits + UNIFORM_HEADROOM_BITS }, is_known: true }
    };
    interface.outputs.iter().flat_map(|output| output.values.iter().map(|&value| room(output, value))).collect()
}

/// For each value: whether it has been through weights that differ from slot to slot, so that its slots differ too.
fn varied(module: &Module) -> Vec<bool> {
    let differs = |weights: &Sparse| {
        let seen = weights.values().iter().take(WEIGHTS_SEEN).map(|weight| weight.to_bits());
        seen.collect::<FxHashSet<_>>().len() >= DISTINCT_VALUES
    };
    let mut varied = vec![false; module.value_count()];
    for op in &module.ops {
        let own = match op.kind.hisa() {
            Some(HisaOp::Linear { terms, .. }) => terms.iter().any(|term| differs(&term.weights)),
            _ => false,
        };
        let is_varied = own || op.operands.iter().any(|x| varied[x.index()]);
        op.results.iter().for_each(|result| varied[result.index()] = is_varied);
    }
    varied
}

/// Whether an overflow of this output must spread over many coefficients, so that the decryptor cannot miss it.
fn shows_a_wrap(output: &Endpoint, slots: usize, is_varied: bool) -> bool {
    let Some(layout) = output.port.packing.as_ref().map(|packing| &packing.layout) else { return false };
    let period = slots / layout.copy_offsets().len();
    let elements = layout.elements() / layout.ciphertexts();
    let is_half_empty = !layout.junk && 2 * elements <= period;
    period >= LEAST_PERIOD && ((is_varied && elements >= DISTINCT_VALUES) || is_half_empty)
}
