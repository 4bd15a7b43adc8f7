//! The memory that a program needs, and how much is left for encoded weights.

use chet_backend_heaan::BootstrapPlan;
use chet_dialects::hisa::Ct;
use chet_dialects::{Endpoint, Interface};
use chet_ir::Result;

use super::action::Operand;
use super::steps::StepGraph;
use crate::backend::key_list;
use crate::contract::Contract;
use crate::free_memory::{check_memory, free};
use crate::params::tier_literals;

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

/// The most that the values of one evaluation take at once, when its steps run in order.
pub(super) fn peak_bytes(plan: &StepGraph, contract: &Contract, bytes: impl Fn(Ct) -> u64) -> u64 {
    let (mut uses, mut sizes) = (plan.uses.clone(), vec![0; plan.uses.len()]);
    plan.arguments.iter().zip(&contract.arguments).for_each(|(value, ty)| sizes[value.index()] = bytes(*ty));
    let mut held: u64 = sizes.iter().sum();
    let mut peak = held;
    for step in &plan.steps {
        for operand in &step.operands {
            let Operand::Value(value) = operand else { continue };
            uses[value.index()] -= 1;
            held -= if uses[value.index()] == 0 { sizes[value.index()] } else { 0 };
        }
        peak = peak.max(held + step.results.iter().map(|(_, ty)| bytes(*ty)).sum::<u64>());
        for (value, ty) in step.results.iter().filter(|(value, _)| uses[value.index()] > 0) {
            sizes[value.index()] = bytes(*ty);
            held += bytes(*ty);
        }
    }
    peak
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

/// A third of what is free beside one set of keys. The rest is for ciphertexts, more keys and other processes.
pub(super) fn default_limit(contract: &Contract) -> u64 {
    free().saturating_sub(key_bytes(contract)) / 3
}
