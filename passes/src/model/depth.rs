//! The one model of depth: how many bits of modulus each value needs beneath it.
//!
//! A value is held at a scale of at least its *floor*. An op makes the scale grow, and rescaling the result to its own
//! floor takes the difference from the modulus. So an operand needs what the result needs, plus that difference.
//!
//! The model is the same at every stage. Only the growth of an op differs: `estimate` predicts it for a layer, and
//! `hisa::levels` knows it for an instruction.

use chet_dialects::{Module, Op};
use chet_ir::{Diagnostic, Result, Value};
use indexmap::IndexMap;

use super::modulus::{LOG_N, SPECIAL_BITS, largest_modulus, modulus_limit};

/// An estimate this many times the largest modulus is past any error of its own.
const HOPELESS: f64 = 1.25;
/// The layers that an error names.
const LISTED_LAYERS: usize = 12;
/// An op that spends fewer bits than this is not worth naming.
const LISTED_BITS: f64 = 0.5;

/// What the model must know of a module.
pub(crate) trait Circuit {
    /// The least scale of a value, in bits.
    fn floor(&self, value: Value) -> f64;

    /// The bits that an operand's scale gains in an op. `None` if the result's modulus does not come from it.
    fn growth(&self, op: &Op, operand: Value) -> Option<f64>;

    /// The values that leave the circuit, each with the bits of modulus that must then be left.
    fn exits(&self) -> Vec<(Value, f64)>;
}

/// The bits of modulus that each value needs beneath it.
pub(crate) struct Depths {
    /// By value, once it is rescaled to its floor.
    needed: Vec<f64>,
    /// By value: the op that needs the most of it, and the bits that its scale gains there.
    neediest: Vec<Option<(u32, f64)>>,
    /// By an op's first result: the most that it needs of an operand.
    entering: Vec<f64>,
    /// The most that any value needs.
    pub total: f64,
}

impl Depths {
    pub fn of(module: &Module, circuit: &impl Circuit) -> Self {
        let count = module.value_count();
        let mut depths =
            Self { needed: vec![0.0; count], neediest: vec![None; count], entering: vec![0.0; count], total: 0.0 };
        for (value, bits) in circuit.exits() {
            depths.needed[value.index()] = bits.max(depths.needed[value.index()]);
        }
        for (at, op) in module.ops.iter().enumerate().rev() {
            let Some(result) = depths.neediest_of(op.results.iter().copied()) else { continue };
            for &operand in op.operands.iter().filter(|&&operand| module.ty(operand).is_secret()) {
                let Some(growth) = circuit.growth(op, operand) else { continue };
                let own = depths.needed(result) + growth + circuit.floor(operand) - circuit.floor(result);
                if own > depths.needed(operand) {
                    depths.needed[operand.index()] = own;
                    depths.neediest[operand.index()] = Some((at as u32, growth));
                }
                let entering = &mut depths.entering[op.results[0].index()];
                *entering = own.max(*entering);
            }
        }
        depths.total = depths.source(module).map_or(0.0, |source| depths.needed(source));
        depths
    }

    fn neediest_of(&self, values: impl Iterator<Item = Value>) -> Option<Value> {
        values.max_by(|&a, &b| self.needed(a).total_cmp(&self.needed(b)))
    }

    /// Where the deepest path starts: at an argument, or at a ciphertext that an instruction makes afresh.
    fn source(&self, module: &Module) -> Option<Value> {
        let fresh = module.ops.iter().filter(|op| op.kind.hisa().is_some_and(|kind| kind.starts_afresh()));
        let args = module.args.iter().map(|(arg, _)| *arg);
        self.neediest_of(args.chain(fresh.map(|op| op.results[0])))
    }

    /// The bits of modulus under an op's operands.
    pub fn entering(&self, op: &Op) -> f64 {
        self.entering[op.results[0].index()]
    }

    /// The bits of modulus under a value, once it is rescaled.
    pub fn needed(&self, value: Value) -> f64 {
        self.needed[value.index()]
    }

    /// Whether a ring holds this share of the modulus, and the least that key switching adds.
    pub fn fits(&self, share: f64, security: usize, log_n: usize) -> bool {
        share * self.total + SPECIAL_BITS <= modulus_limit(security, log_n)
    }

    /// The least log N that holds this many slots and this share of the modulus, or else the largest there is.
    pub fn least_log_n(&self, slots: usize, share: f64, security: usize) -> usize {
        let holds = |&log_n: &usize| slots <= 1 << log_n && self.fits(share, security, log_n);
        LOG_N.clone().find(holds).unwrap_or(*LOG_N.end())
    }

    /// Fails if the circuit is so far past every limit that going on would be time lost.
    pub fn check(&self, module: &Module, security: usize) -> Result<()> {
        if self.total < HOPELESS * largest_modulus(security) {
            return Ok(());
        }
        Err(self.too_deep(module, self.total + SPECIAL_BITS, security))
    }

    /// The error for a circuit that no secure modulus holds, with what each layer on its deepest path spends.
    pub fn too_deep(&self, module: &Module, needed: f64, security: usize) -> Diagnostic {
        let mut layers: IndexMap<String, f64> = IndexMap::new();
        let mut value = self.source(module);
        while let Some((at, bits)) = value.and_then(|value| self.neediest[value.index()]) {
            let op = &module.ops[at as usize];
            if bits >= LISTED_BITS {
                let layer = op.loc.layer.as_ref().map(|layer| layer.escape_debug().to_string());
                *layers.entry(layer.unwrap_or_else(|| op.kind.to_string())).or_default() += bits;
            }
            value = self.neediest_of(op.results.iter().copied());
        }
        layers.sort_by(|_, a, _, b| b.total_cmp(a));
        let mut listed: Vec<String> =
            layers.iter().take(LISTED_LAYERS).map(|(name, bits)| format!("`{name}` {bits:.0}")).collect();
        if layers.len() > LISTED_LAYERS {
            listed.push(format!("and {} more", layers.len() - LISTED_LAYERS));
        }
        let available = largest_modulus(security);
        Diagnostic::new(format!(
            "the circuit is too deep: it needs {needed:.0} bits of modulus, and {available} are available at {security}-bit security"
        ))
        .note(format!("bits spent by layer: {}", listed.join(", ")))
    }
}
