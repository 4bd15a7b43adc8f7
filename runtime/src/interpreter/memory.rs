//! The memory that is free, what a program needs of it, and how much is left for encoded weights.

use std::path::Path;

use chet_backend_heaan::BootstrapPlan;
use chet_dialects::hisa::Ct;
use chet_dialects::{Endpoint, Interface};
use chet_ir::{Result, ensure};

use super::steps::{Operand, StepGraph};
use crate::backend::key_list;
use crate::contract::Contract;
use crate::params::tier_literals;

/// What is taken to be free where the system does not tell.
const ASSUMED_FREE: u64 = 6 << 30;

/// Small programs are loaded many times in a search, and asking the system is slow.
const UNCHECKED_BYTES: u64 = 1 << 24;

/// The first number after `label` in a file.
fn number(path: impl AsRef<Path>, label: &str) -> Option<u64> {
    std::fs::read_to_string(path).ok()?.split_once(label)?.1.split_whitespace().next()?.parse().ok()
}

/// The least limit on this process's control group and those above it, in version 1 or 2.
fn group_limit() -> Option<u64> {
    let groups = std::fs::read_to_string("/proc/self/cgroup").ok()?;
    let limits = groups.lines().filter_map(|line| {
        let (root, file, group) = match line.split_once(':')?.1.split_once(':')? {
            ("", group) => ("/sys/fs/cgroup", "memory.max", group),
            ("memory", group) => ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", group),
            _ => return None,
        };
        let groups = Path::new(group.trim_start_matches('/')).ancestors();
        groups.filter_map(|group| number(Path::new(root).join(group).join(file), "")).min()
    });
    limits.min()
}

/// The bytes that this process can still take.
pub(crate) fn free() -> u64 {
    known_free().unwrap_or(ASSUMED_FREE)
}

/// The bytes that this process could take if nothing else ran. Unlike what is free, it is the same from run to run.
pub(crate) fn total() -> u64 {
    let machine = number("/proc/meminfo", "MemTotal:").map(|kib| kib.saturating_mul(1024));
    let bounds = [machine, group_limit(), number("/proc/self/limits", "Max address space")];
    bounds.into_iter().flatten().min().unwrap_or(ASSUMED_FREE)
}

fn known_free() -> Option<u64> {
    let kib = |path, label| number(path, label).map(|kib| kib.saturating_mul(1024));
    let less = |limit: Option<u64>, used| Some(limit?.saturating_sub(kib("/proc/self/status", used).unwrap_or(0)));
    let address_space = less(number("/proc/self/limits", "Max address space"), "VmSize:");
    let bounds = [kib("/proc/meminfo", "MemAvailable:"), less(group_limit(), "VmRSS:"), address_space];
    bounds.into_iter().flatten().min()
}

/// Refuses to start on what cannot fit, which would otherwise end with the process killed. `what` needs the `bytes`.
pub fn check_memory(bytes: u64, what: &str) -> Result<()> {
    let Some(free) = (bytes > UNCHECKED_BYTES).then(known_free).flatten() else { return Ok(()) };
    ensure!(bytes <= free, Resources: "{} MB of memory are needed for {what}, and {} MB are free", bytes / 1_000_000, free / 1_000_000;
        help: "use a machine with more memory, or a smaller model or file");
    Ok(())
}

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
