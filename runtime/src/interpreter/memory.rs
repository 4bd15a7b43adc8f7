//! The memory that a program needs, and how much is left for encoded weights.

use chet_backend_heaan::BootstrapPlan;
use chet_dialects::hisa::Ct;
use chet_dialects::{Endpoint, Interface, Module};
use chet_ir::{Result, ensure};

use super::action::{Action, Operand, Step, Term};
use super::extent::Extent;
use super::steps::StepGraph;
use crate::backend::{ciphertext_bytes, key_list, plaintext_bytes};
use crate::contract::Contract;
use crate::free_memory::{check_memory, free};
use crate::params::tier_literals;

/// The code, stacks and heap of a process that has loaded nothing.
const PROCESS_BYTES: u64 = 12 << 20;
/// The last huge page of each size of buffer is mostly empty.
const SLAB_ENDS_BYTES: u64 = 8 << 20;
/// An op of the module, with its types, its place in the text and its step; and a term, with its constant.
const OP_BYTES: u64 = 800;
const TERM_BYTES: u64 = 400;
/// A prime's twiddles in both directions, as limbs.
const TABLE_LIMBS: u64 = 3;
/// One part in this many is lost: a limb in 32 to the allocator's slabs, and the rest to the heap and to page tables.
const WASTE: u64 = 12;
/// The largest of a bootstrap's factors has up to this part of a period's diagonals.
const LARGEST_FACTOR_PART: u64 = 3;
/// By default, weights take this part of the room beside one set of keys. The rest is for ciphertexts, more keys and
/// other processes.
const WEIGHTS_PART: u64 = 3;

/// Refuses to start on more samples than there is room for the answers of.
pub(crate) fn check_room_for_answers(interface: &Interface, samples: usize) -> Result<()> {
    /// A sample's verdict in two lists that grow by doubling, its time, and its place among the answers.
    const PER_SAMPLE: usize = 384;
    /// A tensor's list, with the allocator's own share.
    const PER_TENSOR: usize = 64;
    let bytes = |output: &Endpoint| PER_TENSOR + size_of::<f64>() * output.given_shape().iter().product::<usize>();
    let each = PER_SAMPLE + interface.outputs.iter().map(bytes).sum::<usize>();
    check_memory((each as u64).saturating_mul(samples as u64), "the answers")
}

/// The most that one evaluation takes at once, when its steps run in order. `running` is given the bytes of the values
/// that are alive before a step, and of those that outlive it, and tells how many there are while it runs.
fn peak(
    plan: &StepGraph,
    contract: &Contract,
    bytes: impl Fn(Ct) -> u64,
    running: impl Fn(usize, u64, u64) -> u64,
) -> u64 {
    let mut uses = plan.uses.clone();
    let mut sizes = vec![0; plan.uses.len()];
    plan.arguments.iter().zip(&contract.arguments).for_each(|(value, ty)| sizes[value.index()] = bytes(*ty));
    let mut held: u64 = sizes.iter().sum();
    let mut peak = held;
    for (at, step) in plan.steps.iter().enumerate() {
        let before = held;
        for operand in &step.operands {
            let Operand::Value(value) = operand else { continue };
            uses[value.index()] -= 1;
            held -= if uses[value.index()] == 0 { sizes[value.index()] } else { 0 };
        }
        peak = peak.max(running(at, before, held));
        for (value, ty) in step.results.iter().filter(|(value, _)| uses[value.index()] > 0) {
            sizes[value.index()] = bytes(*ty);
            held += bytes(*ty);
        }
    }
    peak
}

/// The most that the values of one evaluation take at once, when its steps run in order.
pub(super) fn peak_bytes(plan: &StepGraph, contract: &Contract, bytes: impl Fn(Ct) -> u64) -> u64 {
    let results = |at: usize| plan.steps[at].results.iter().map(|(_, ty)| bytes(*ty)).sum::<u64>();
    peak(plan, contract, &bytes, |at, _, outliving| outliving + results(at))
}

fn with_waste(bytes: u64) -> u64 {
    bytes + bytes / WASTE
}

/// What one evaluation takes.
#[derive(Clone, Debug, Default)]
pub(crate) struct Evaluation {
    /// When its steps run in order.
    pub bytes: u64,
    /// For each step: what it adds to that if it runs ahead of its turn.
    pub by_step: Vec<u64>,
}

impl Evaluation {
    /// Under encryption. `is_streamed` tells which uses of constants are encoded anew.
    pub(super) fn of(plan: &StepGraph, contract: &Contract, is_streamed: impl Fn(usize) -> bool) -> Self {
        let Some(tiers) = contract.params.as_ref().map(tier_literals) else { return Self::default() };
        let bootstrap = contract.bootstrap.as_ref().map_or(0, BootstrapPlan::working_bytes);
        let by_step: Vec<u64> = plan.steps.iter().map(|step| Extent::of(step, &tiers).bytes(&is_streamed)).collect();
        let values = peak(plan, contract, |ty| ciphertext_bytes(&tiers[0], ty), |at, before, _| before + by_step[at]);
        // The limbs of a larger ring come from slabs of their own, and a bootstrap may run beside any step.
        Self {
            bytes: with_waste(values + bootstrap) + SLAB_ENDS_BYTES,
            by_step: by_step.into_iter().map(with_waste).collect(),
        }
    }
}

/// The memory that a program takes under encryption, in bytes.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Needs {
    /// The process, with the program as it is stored.
    pub loaded: u64,
    /// One client's evaluation keys, with the tables of the primes.
    pub keys: u64,
    /// All weights and a bootstrap's diagonals, once encoded.
    pub weights: u64,
    /// One evaluation with those, and one that encodes each at each use.
    pub evaluation: u64,
    pub streaming: u64,
}

impl Needs {
    pub(super) fn of(module: &Module, contract: &Contract, plan: &StepGraph) -> Self {
        let Some(tiers) = contract.params.as_ref().map(tier_literals) else { return Self::default() };
        let constants = plan.constants.distinct();
        let stored: usize = constants.iter().map(|constant| constant.values.bytes()).sum();
        let terms = plan.steps.iter().map(|step| terms(step).len() as u64).sum::<u64>();
        let encoded = constants.iter().filter_map(|constant| plaintext_bytes(&tiers[constant.encoding.tier], constant));
        let diagonals = contract.bootstrap.as_ref().map_or(0, BootstrapPlan::diagonal_bytes);
        let primes = tiers[0].data_primes.len() + tiers.iter().map(|tier| tier.special_primes.len()).sum::<usize>();
        let tables = (TABLE_LIMBS * (primes * size_of::<f64>()) as u64) << tiers[0].log_n;
        Self {
            loaded: PROCESS_BYTES + stored as u64 + OP_BYTES * module.ops.len() as u64 + TERM_BYTES * terms,
            keys: with_waste(key_bytes(contract)) + tables,
            weights: with_waste(encoded.sum::<u64>() + diagonals),
            evaluation: Evaluation::of(plan, contract, |_| false).bytes,
            streaming: Evaluation::of(plan, contract, |used| plan.constants.get(used).0.period > 1).bytes
                + contract.bootstrap.as_ref().map_or(0, streamed_diagonal_bytes),
        }
    }

    /// The least in which a loaded program can run.
    pub fn least(&self) -> u64 {
        self.keys + self.streaming.min(self.evaluation + self.weights)
    }

    /// Refuses a loaded program that cannot run in `room` bytes more.
    pub fn check(&self, room: u64) -> Result<()> {
        let megabytes = |bytes: u64| bytes.div_ceil(1_000_000);
        ensure!(self.least() <= room, Resources:
            "the program needs {} MB of memory even with its weights encoded at each use, and {} MB are free: \
             {} MB for one client's evaluation keys, and {} MB for one evaluation",
            megabytes(self.least()), room / 1_000_000, megabytes(self.keys), megabytes(self.least() - self.keys);
            help: "use a machine with more memory, or compile with a --key-budget, a smaller --batch or a larger \
                   --max-error; `--backend noise` shows the results without keys");
        Ok(())
    }

    /// The memory that weights get of `room`, under the user's limit if there is one. Whatever that says, an evaluation
    /// must still fit.
    pub fn for_weights(&self, room: u64, limit: Option<u64>) -> u64 {
        let beside_keys = room.saturating_sub(self.keys);
        let wanted = limit.map_or(beside_keys / WEIGHTS_PART, |limit| limit.saturating_add(limit / WASTE));
        match beside_keys.checked_sub(self.streaming) {
            _ if self.weights <= wanted && self.weights + self.evaluation <= beside_keys => self.weights,
            Some(spare) => wanted.min(spare).min(self.weights),
            // A few weights may take less room than it takes to encode them again.
            None if self.weights + self.evaluation <= beside_keys => self.weights,
            None => 0,
        }
    }

    /// The most bytes of plaintexts that fit in `memory`.
    pub(super) fn plaintexts(&self, memory: u64) -> u64 {
        if memory >= self.weights { u64::MAX } else { memory - memory / (WASTE + 1) }
    }

    /// What one evaluation takes if the weights get so much.
    pub fn evaluation_with(&self, weights: u64) -> u64 {
        if weights >= self.weights { self.evaluation } else { self.streaming }
    }
}

/// What a bootstrap that encodes its diagonals anew leaves in the allocator, beside those of its longest period. Each
/// period has buffers of its own length, which no other can use.
fn streamed_diagonal_bytes(plan: &BootstrapPlan) -> u64 {
    let shorter = plan.literal().periods.iter().rev().skip(1);
    shorter.map(|&period| plan.period_bytes(period) / LARGEST_FACTOR_PART).sum()
}

fn terms(step: &Step) -> &[Term] {
    if let Action::Linear { terms, .. } = &step.action { terms } else { &[] }
}

/// The memory that each evaluation key takes.
fn key_sizes(contract: &Contract) -> Vec<u64> {
    let Some(tiers) = contract.params.as_ref().map(tier_literals) else { return Vec::new() };
    let listed = key_list(contract).into_iter();
    let bootstrap = contract.bootstrap.iter().flat_map(BootstrapPlan::key_memory_sizes);
    listed.map(|key| tiers[key.tier].switching_key_memory_bytes(key.level)).chain(bootstrap).collect()
}

/// The memory that one client's evaluation keys take.
pub(crate) fn key_bytes(contract: &Contract) -> u64 {
    key_sizes(contract).into_iter().sum()
}

/// The memory that the largest evaluation key takes.
pub(crate) fn largest_key_bytes(contract: &Contract) -> u64 {
    key_sizes(contract).into_iter().max().unwrap_or(0)
}

/// The most that a simulator's constants take, unless the user sets a limit.
pub(super) fn default_limit() -> u64 {
    free() / WEIGHTS_PART
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_admitted_fits_whatever_the_limit_on_weights() {
        for (weights, streaming) in [(900, 150), (20, 150), (0, 100)] {
            let needs = Needs { loaded: 0, keys: 300, weights, evaluation: 100, streaming };
            for room in 0..4000 {
                assert_eq!(needs.check(room).is_ok(), room >= 300 + streaming.min(100 + weights));
                for limit in [None, Some(0), Some(500), Some(u64::MAX)].into_iter().filter(|_| room >= needs.least()) {
                    let kept = needs.for_weights(room, limit);
                    assert!(needs.keys + kept + needs.evaluation_with(kept) <= room, "{room}, {limit:?}");
                }
            }
            assert_eq!([None, Some(0)].map(|limit| needs.for_weights(4000, limit)), [weights, 0]);
        }
    }
}
