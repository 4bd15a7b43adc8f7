//! A loaded program, and what one evaluation of it is given and holds.

use std::cell::LazyCell;
use std::sync::Arc;

use chet_dialects::Module;
use chet_dialects::hisa::Ct;
use chet_ir::{Result, Value};

use super::steps::StepGraph;
use super::timings::{Stopwatch, Timings};
use super::{constants, memory, order};
use crate::contract::Contract;
use crate::hisa::{Constant, Hisa};
use crate::{Progress, check_memory};

/// A loaded `hisa` module.
pub(crate) struct Program<B: Hisa> {
    pub backend: B,
    pub contract: Contract,
    /// The most that the values of one evaluation take at once.
    pub peak_bytes: u64,
    pub(super) plan: StepGraph,
    /// For each of the plan's constants: its plaintext, unless it is encoded at each use.
    encoded: Vec<Option<B::Prepared>>,
    /// A module without ops, which places errors in the program's text.
    pub(super) text: Module,
}

/// A value at run time. Clones share their storage.
pub(crate) enum Held<B: Hisa> {
    Ct(B::Ct),
    Pt(B::Pt),
    /// A public vector: one period of real slots.
    Vector(Arc<Vec<f64>>),
}

impl<B: Hisa> Clone for Held<B> {
    fn clone(&self) -> Self {
        match self {
            Self::Ct(x) => Self::Ct(x.clone()),
            Self::Pt(x) => Self::Pt(x.clone()),
            Self::Vector(x) => Self::Vector(x.clone()),
        }
    }
}

/// Is shown each watched value.
pub(crate) type Watcher<'a, B> = dyn Fn(Value, &Held<B>) -> Result<()> + Sync + 'a;

/// Counts work done, and fails once the work is cancelled.
pub(crate) type Advance<'a> = dyn Fn(u64) -> Result<()> + Sync + 'a;

/// What one evaluation is given, apart from its arguments.
pub(crate) struct Call<'a, B: Hisa> {
    pub keys: &'a B::Keys,
    /// Only a run in the client's own process has the secret.
    pub secret: Option<&'a B::Secret>,
    /// Tells this evaluation's simulated errors from those of others.
    pub draw: u64,
    /// Whether independent instructions may run at once.
    pub parallel: bool,
    pub watcher: Option<&'a Watcher<'a, B>>,
    pub stopwatch: Option<&'a Stopwatch>,
    /// Counts each step that is done. Its error ends the evaluation.
    pub advance: &'a Advance<'a>,
}

/// Ciphertexts that take less than this at once are left in the program's own order.
const REORDERED_BYTES: u64 = 64 << 20;
/// Another order is taken if it needs no more than this share of the memory.
const WORTHWHILE: f64 = 0.75;

/// Puts the steps in the order that is to run, and returns the most bytes that their ciphertexts then take at once.
fn arrange(plan: &mut StepGraph, contract: &Contract, bytes: impl Fn(Ct) -> u64) -> u64 {
    let written = memory::peak_bytes(plan, contract, &bytes);
    if written < REORDERED_BYTES {
        return written;
    }
    let steps = plan.replace_steps(order::depth_first(&plan.steps, &plan.results, plan.uses.len()));
    let reordered = memory::peak_bytes(plan, contract, &bytes);
    if reordered as f64 <= WORTHWHILE * written as f64 {
        return reordered;
    }
    plan.replace_steps(steps);
    written
}

/// The most bytes that a module's ciphertexts take at once, and those of all its weights.
pub(crate) fn measure(
    module: &Module,
    contract: &Contract,
    ciphertext: impl Fn(Ct) -> u64,
    plaintext: impl Fn(&Constant) -> u64,
) -> Result<(u64, u64)> {
    let mut steps = StepGraph::new(module, &contract.keys, &[])?;
    Ok((arrange(&mut steps, contract, ciphertext), steps.constants.distinct().iter().map(plaintext).sum()))
}

impl<B: Hisa> Program<B> {
    /// Plans a module that the backend has admitted. Until [`Self::encode_weights`], each is encoded at each use.
    pub fn new(backend: B, contract: Contract, module: &Module, watch: &[Value]) -> Result<Self> {
        let mut plan = StepGraph::new(module, &contract.keys, watch)?;
        let peak_bytes = arrange(&mut plan, &contract, |ty| backend.ciphertext_bytes(ty)) + backend.bootstrap_bytes();
        check_memory(peak_bytes, "the program's ciphertexts")?;
        Ok(Self { backend, contract, peak_bytes, plan, encoded: Vec::new(), text: module.blank() })
    }

    pub fn encode_weights(&mut self, memory_limit: Option<u64>, progress: &Progress) -> Result<()> {
        let limit = LazyCell::new(|| memory_limit.unwrap_or_else(|| memory::default_limit(&self.contract)));
        // A bootstrap's diagonals go first, as each is used many times.
        let taken = self.backend.prepare_bootstrap(&|| *limit, progress)?;
        self.encoded = constants::encode(&self.backend, &self.plan.constants, || *limit - taken, progress)?;
        Ok(())
    }

    /// Starts the task of this many evaluations, and returns their [`Call::advance`].
    pub fn start(&self, evaluations: u64, progress: &Progress) -> impl Fn(u64) -> Result<()> + Sync + use<B> {
        progress.start("evaluating", evaluations.saturating_mul(self.plan.steps.len() as u64))
    }

    pub fn stopwatch(&self) -> Stopwatch {
        Stopwatch::new(&self.plan.steps)
    }

    pub fn timings(&self, stopwatch: &Stopwatch, evaluations: usize) -> Timings {
        stopwatch.timings(&self.plan.steps, evaluations)
    }

    /// The constant of a use, and its plaintext if that is kept.
    pub(super) fn constant(&self, used: usize) -> (&Constant, Option<&B::Prepared>) {
        let (constant, at) = self.plan.constants.get(used);
        (constant, self.encoded.get(at).and_then(Option::as_ref))
    }

    /// Brings each result down to the level at which it is sent.
    pub fn lower(&self, results: Vec<Held<B>>) -> Result<Vec<Held<B>>> {
        let lower = |(held, ty): (Held<B>, &Ct)| match (held, ty.place) {
            (Held::Ct(x), Some(place)) => {
                let mut x = self.backend.drop_level(x, place.level)?;
                self.backend.settle(&mut x, *ty).map(|()| Held::Ct(x))
            }
            (held, _) => Ok(held),
        };
        results.into_iter().zip(&self.contract.results).map(lower).collect()
    }
}
