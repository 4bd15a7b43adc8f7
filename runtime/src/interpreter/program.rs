//! A loaded program, and what one evaluation of it is given and holds.

use std::cell::LazyCell;
use std::sync::Arc;

use chet_dialects::Module;
use chet_dialects::hisa::Ct;
use chet_ir::{Result, Value};

use super::extent::Extent;
use super::memory::{Evaluation, Needs};
use super::steps::StepGraph;
use super::timings::{Stopwatch, Timings};
use super::{constants, memory, order};
use crate::contract::Contract;
use crate::hisa::{Constant, Hisa};
use crate::params::tier_literals;
use crate::{Progress, free_memory};

/// A loaded `hisa` module.
pub(crate) struct Program<B: Hisa> {
    pub backend: B,
    pub contract: Contract,
    /// Under encryption: the memory that it needs, and what was free when it was loaded.
    needs: Option<(Needs, u64)>,
    pub evaluation: Evaluation,
    /// The memory that steps may take which run ahead of their turn.
    pub(super) spare_bytes: u64,
    /// For each step, its share of an evaluation's time.
    pub(super) work: Vec<u64>,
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
    /// Counts the work of each step that is done. Its error ends the evaluation.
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

/// The memory that a module needs under encryption, told without loading it.
pub(crate) fn measure(module: &Module, contract: &Contract, ciphertext: impl Fn(Ct) -> u64) -> Result<Needs> {
    let mut plan = StepGraph::new(module, &contract.keys, &[])?;
    arrange(&mut plan, contract, ciphertext);
    Ok(Needs::of(module, contract, &plan))
}

impl<B: Hisa> Program<B> {
    /// Plans a module that the backend has admitted, and refuses one that cannot fit the memory. Until
    /// [`Self::encode_weights`], each weight is encoded at each use.
    pub fn new(backend: B, contract: Contract, module: &Module, watch: &[Value]) -> Result<Self> {
        let mut plan = StepGraph::new(module, &contract.keys, watch)?;
        let values = arrange(&mut plan, &contract, |ty| backend.ciphertext_bytes(ty));
        let needs = B::ENCRYPTS.then(|| (Needs::of(module, &contract, &plan), free_memory::free()));
        match needs {
            Some((needs, room)) => needs.check(room)?,
            None => free_memory::check_memory(values, "the program's ciphertexts")?,
        }
        let mut program = Self {
            work: vec![1; plan.steps.len()],
            backend,
            contract,
            needs,
            evaluation: Evaluation::default(),
            spare_bytes: u64::MAX,
            plan,
            encoded: Vec::new(),
            text: module.blank(),
        };
        program.survey(0);
        Ok(program)
    }

    pub fn encode_weights(&mut self, memory_limit: Option<u64>, progress: &Progress) -> Result<()> {
        let memory = self.needs.map(|(needs, room)| needs.for_weights(room, memory_limit));
        let planned = self.needs.zip(memory).map(|((needs, _), memory)| needs.plaintexts(memory));
        let limit = LazyCell::new(|| planned.or(memory_limit).unwrap_or_else(memory::default_limit));
        // A bootstrap's diagonals go first, as each is used many times.
        let taken = self.backend.prepare_bootstrap(&|| *limit, progress)?;
        self.encoded = constants::encode(&self.backend, &self.plan.constants, || *limit - taken, progress)?;
        self.survey(memory.unwrap_or(0));
        Ok(())
    }

    /// Notes the memory and the time of each step under encryption, now that the weights take this many bytes.
    fn survey(&mut self, weights: u64) {
        /// A server runs two evaluations at once, and may have other keys to hold.
        const SPARE_PART: u64 = 4;
        let Some(((needs, room), params)) = self.needs.zip(self.contract.params.as_ref()) else { return };
        let is_streamed = |used: usize| matches!(self.constant(used), (constant, None) if constant.period > 1);
        let tiers = tier_literals(params);
        let work = self.plan.steps.iter().map(|step| Extent::of(step, &tiers).work(&self.contract, is_streamed).max(1));
        let work = work.collect();
        self.evaluation = Evaluation::of(&self.plan, &self.contract, is_streamed);
        self.work = work;
        self.spare_bytes = room.saturating_sub(needs.keys + weights + needs.evaluation_with(weights)) / SPARE_PART;
    }

    /// Starts the task of this many evaluations, and returns their [`Call::advance`].
    pub fn start(&self, evaluations: u64, progress: &Progress) -> impl Fn(u64) -> Result<()> + Sync + use<B> {
        progress.start("evaluating", evaluations.saturating_mul(self.work.iter().sum()))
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
