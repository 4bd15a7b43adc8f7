//! The level of each value of an unplaced module: the bits of modulus that it needs beneath it.
//!
//! The analysis knows no primes and changes nothing. So a pass can read it, cut the circuit with bootstraps, and ask
//! again, before `scales` turns the bits into primes.

use chet_dialects::hisa::{HisaOp, KeyTable, KeyUse, key_uses};
use chet_dialects::{KeptClient, Module, Op};
use chet_ir::{Result, Value, ensure};

use super::needs::{Needs, Room, exact_factor};
use crate::model::depth::{Circuit, Depths};
use crate::options::Options;

/// What an older client file has fixed of a placement.
pub(crate) struct Pins {
    /// The scale of each argument.
    pub scales: Vec<f64>,
    /// By op, or empty: the least depth at which the client has its keys.
    pub depths: Vec<usize>,
}

/// The highest level at which the client has all of an op's keys. Rotations without one are composed later.
fn highest_level(module: &Module, op: &Op, keys: &KeyTable) -> Option<usize> {
    let relin = matches!(op.kind.hisa(), Some(HisaOp::MulNoRelin)).then_some(KeyUse::Relin);
    let mut present = key_uses(module, op).0;
    present.extend(relin);
    present.retain(|&key| keys.reach(&[key]).is_some());
    let lowest = present.iter().filter_map(|&key| keys.reach(&[key])).min()?;
    Some(keys.reach(&present).unwrap_or(lowest))
}

impl Pins {
    fn of(module: &Module, client: &KeptClient) -> Result<Self> {
        ensure!(module.args.len() == client.scales.len(), "its inputs are not packed as the client file packs them");
        let keys = client.key_table();
        let depth = |op: &Op| highest_level(module, op, &keys).map_or(0, |level| client.params.top_level() - level);
        // With bootstraps every op runs as low as it can already.
        let depths =
            if client.params.bootstrap.is_some() { Vec::new() } else { module.ops.iter().map(depth).collect() };
        Ok(Self { scales: client.scales.iter().map(|scale| scale.0).collect(), depths })
    }
}

pub(crate) struct Levels {
    pub pins: Option<Pins>,
    pub needs: Needs,
    pub depths: Depths,
    /// By value. Added to its scale, the bits that must be divided away before the next product of ciphertexts. If
    /// the program ends first, the bits that the modulus must still have.
    ahead: Vec<f64>,
    /// By value: whether it is a factor of a product of ciphertexts.
    multiplied: Vec<bool>,
    /// By value: how often it is read or returned.
    uses: Vec<u32>,
}

impl Levels {
    pub fn of(module: &Module, options: &Options) -> Result<Self> {
        let needs = Needs::of(module, options)?;
        let circuit = Instructions { module, needs: &needs };
        let mut multiplied = vec![false; module.value_count()];
        for op in module.ops.iter().filter(|op| is_product(op)) {
            op.operands.iter().for_each(|x| multiplied[x.index()] = true);
        }
        let (depths, ahead) = (Depths::of(module, &circuit), circuit.ahead());
        let pins = module.header.plan.client.as_ref().map(|client| Pins::of(module, client)).transpose()?;
        Ok(Self { pins, depths, ahead, multiplied, uses: module.use_counts(), needs })
    }

    /// The bits that an operand's scale gains in an op. `None` if the op takes it out of the circuit.
    pub fn growth(&self, op: &Op, operand: Value) -> Option<f64> {
        growth(&self.needs, op, operand)
    }

    pub fn ahead(&self, value: Value) -> f64 {
        self.ahead[value.index()]
    }

    pub fn is_shared(&self, value: Value) -> bool {
        self.uses[value.index()] > 1
    }

    pub fn is_multiplied(&self, value: Value) -> bool {
        self.multiplied[value.index()]
    }
}

fn is_product(op: &Op) -> bool {
    matches!(op.kind.hisa(), Some(HisaOp::Mul | HisaOp::MulNoRelin))
}

/// Whether an op takes its operand out of the circuit.
fn is_exit(op: &Op) -> bool {
    matches!(op.kind.hisa(), Some(HisaOp::Bootstrap { .. } | HisaOp::Decrypt))
}

/// The bits that an op's own numbers add to the scale.
fn factor_bits(needs: &Needs, op: &Op) -> f64 {
    needs.weight_bits(op).or(exact_factor(op)).unwrap_or(0.0)
}

fn growth(needs: &Needs, op: &Op, operand: Value) -> Option<f64> {
    if is_product(op) {
        let other = op.operands[usize::from(op.operands[0] == operand)];
        return Some(needs.floor(other));
    }
    (!is_exit(op)).then(|| factor_bits(needs, op))
}

/// Instructions, as the model of depth sees them.
struct Instructions<'a> {
    module: &'a Module,
    needs: &'a Needs,
}

impl Instructions<'_> {
    fn ahead(&self) -> Vec<f64> {
        let mut ahead = vec![f64::NEG_INFINITY; self.module.value_count()];
        for ((value, _), room) in self.module.results.iter().zip(&self.needs.rooms) {
            ahead[value.index()] = ahead[value.index()].max(room.bits);
        }
        for op in self.module.ops.iter().rev() {
            let later = op.results.iter().map(|result| ahead[result.index()]).fold(f64::NEG_INFINITY, f64::max);
            let settles = is_product(op) || is_exit(op);
            for &x in &op.operands {
                let own = if settles { -self.needs.floor(x) } else { later + factor_bits(self.needs, op) };
                ahead[x.index()] = ahead[x.index()].max(own);
            }
        }
        ahead
    }
}

impl Circuit for Instructions<'_> {
    fn floor(&self, value: Value) -> f64 {
        self.needs.floor(value)
    }

    fn growth(&self, op: &Op, operand: Value) -> Option<f64> {
        growth(self.needs, op, operand)
    }

    fn exits(&self) -> Vec<(Value, f64)> {
        let results = self.module.results.iter().map(|(value, _)| *value).zip(self.needs.rooms.iter().copied());
        let inner = self.module.ops.iter().filter(|op| is_exit(op)).map(|op| (op.operands[0], Room::UNKNOWN));
        results.chain(inner).map(|(value, room)| (value, self.floor(value) + room.bits)).collect()
    }
}
