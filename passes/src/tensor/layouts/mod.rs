//! The pass `assign-layouts`: chooses the slots, what is fused, and each layer's layout and kernel.

mod candidates;
mod factors;
mod follow;
mod fusion;
mod inputs;
mod layer;
mod packing;
mod padding;
mod paper;
mod problem;
mod search;

use chet_dialects::ctensor::{CipherTensor, Layout, Schedule};
use chet_dialects::hisa::MAX_SLOTS;
use chet_dialects::tensor::{OpKind, TensorOp};
use chet_dialects::{Module, Noted, Notes, Rewriter, Stage};
use chet_ir::{Diagnostic, Result, Value, bail, ensure};
use rustc_hash::FxHashMap;

use self::fusion::Demand;
use self::problem::{Assignment, Problem};
use crate::context::Context;
use crate::model::bootstrap::USUAL_LOG_N;
use crate::model::likely::{LikelyParams, SHORTEST_PERIOD_PARTS};
use crate::model::modulus::LOG_N;
use crate::options::{Batch, LayoutPolicy};

/// Shares of the estimated modulus. A ring that holds the first may do, and one that holds the second very likely
/// does. One that holds the third has room for quick key switching too, so no larger one is faster.
const HOPEFUL: f64 = 0.92;
const CAUTIOUS: f64 = 1.04;
const ROOMY: f64 = 1.15;
/// The expected slowdown of a plan whose ring may prove too small: it then fills half of the next.
const RISK: f64 = 1.4;
/// A deep program is kept to fewer slots if it is then at most this many times as slow. Its keys and
/// its bootstraps' diagonals are a fraction of those for a full ring.
const NARROW_BONUS: f64 = 1.1;
/// A plan that may not fit its ring is compiled on trial, if it takes no more than these seconds. That is then quick.
const MAX_TRIAL_SECONDS: f64 = 0.5;

pub(crate) const NAME: &str = "assign-layouts";
pub(crate) const DOC: &str = "Notes each layer's layout and kernel. It also chooses the slots, fuses neighbouring \
    linear ops, selects padding, inserts conversions where layouts must agree, and packs a result that is spread thin.";

/// Compiles a module that has its layouts as far as its parameters, and gives their log N.
pub(crate) type Trial = fn(Module, &Context) -> Option<usize>;

/// An assignment for one ring.
struct Candidate {
    slots: usize,
    assignment: Assignment,
    /// Its predicted time, with the risk that the ring proves too small.
    seconds: f64,
}

pub(crate) fn run(module: &mut Module, context: &Context, trial: Trial) -> Result<()> {
    if Stage::of(module) != Stage::Tensor {
        return Ok(());
    }
    check(module)?;
    let (assigned, sparse) = assign(module, &[], context, trial)?;
    // Packing takes a level. A program that has none to spare sends its results as they are.
    let packed = (!sparse.is_empty() && context.options.layout == LayoutPolicy::Auto)
        .then(|| assign(&packing::with_conversions(module, &sparse)?, &sparse, context, trial));
    *module = packed.and_then(Result::ok).map_or(assigned, |(packed, _)| packed);
    Ok(())
}

/// The module with its layouts, and the results that those spread too thin. The results `packed` must not be.
fn assign(module: &Module, packed: &[usize], context: &Context, trial: Trial) -> Result<(Module, Vec<usize>)> {
    let options = &context.options;
    let (mut prepared, mut roles) = fusion::prepare(module, options.layout)?;
    packed.iter().for_each(|&at| roles.demands[prepared.results[at].0.index()] = Demand::Packed);
    let batch = match options.batch {
        Some(Batch::Of(batch)) => Some(batch),
        Some(Batch::Auto { .. }) if module.header.batch.is_none() => {
            bail!("no batch is chosen yet"; help: "run --select-batch first")
        }
        _ => module.header.batch,
    };
    prepared.header.batch = batch.filter(|&batch| batch > 1);
    prepared.header.layout = Some(options.layout.to_string());
    let mut problem = Problem::new(&prepared, &roles)?;
    context.check_depth(&prepared, &problem.depths)?;
    // A client's keys were made for the plan of a free search. One that starts from its packing may stray from that.
    let mut best = best_ring(&problem, context, trial)?;
    let is_as_given = |((arg, _), layout): (&(Value, _), &Layout)| {
        best.assignment[arg.index()].as_ref().is_some_and(|choice| *choice.layout == *layout)
    };
    if !prepared.args.iter().zip(&context.input_layouts).all(is_as_given) {
        problem.input_layouts = &context.input_layouts;
        best = best_ring(&problem, context, trial)?;
    }
    let sparse = packing::sparse_results(&prepared, &best.assignment, best.slots);
    Ok((annotate(&problem, &best.assignment, best.slots), sparse))
}

/// The least slots that a sample needs, and the most that it can use.
fn slot_bounds(problem: &Problem<'_>, context: &Context) -> Result<(usize, usize)> {
    let policy = context.options.layout;
    if let Some(fixed) = context.options.slots {
        let lanes = problem.module.header.lanes();
        ensure!(
            fixed * lanes <= MAX_SLOTS,
            "{fixed} slots for each of {lanes} samples are more than a ciphertext's {MAX_SLOTS}"
        );
        return Ok((fixed, fixed));
    }
    let least = if policy == LayoutPolicy::Auto { 1 } else { padding::largest_plane(problem.module) };
    // One channel a ciphertext leaves the other slots empty, unless a dense layer puts replicas there.
    let has_dense = problem.module.ops.iter().any(|op| op.kind.tensor() == Some(&TensorOp::MatMul));
    let is_sparse = matches!(policy, LayoutPolicy::Hw | LayoutPolicy::ChwFcHwBefore) && !has_dense && least > 1;
    Ok((least, if is_sparse { least } else { problem.useful_slots().max(least) }))
}

/// The ring decides the slots, the slots the kernels, and the kernels the modulus, which the ring must hold.
fn best_ring(problem: &Problem<'_>, context: &Context, trial: Trial) -> Result<Candidate> {
    let policy = context.options.layout;
    let security = context.security();
    let lanes = problem.module.header.lanes();
    let (least, useful) = slot_bounds(problem, context)?;
    let no_ring = || Diagnostic::new("no ring has the slots for this batch");
    let all_slots = |log_n: usize| ((1 << log_n) / lanes).min(useful);
    let plan = |slots: usize, params: LikelyParams| -> Result<Candidate> {
        let (assignment, seconds) = match policy {
            LayoutPolicy::Auto => search::plan(problem, slots, params)?,
            _ => (paper::plan(problem, slots, policy)?, 1.0),
        };
        Ok(Candidate { slots, assignment, seconds })
    };
    if let Some(least_ring) = context.deep_ring(&problem.depths, least * lanes) {
        // With no more slots than its tensors fill, a program has short bootstraps, and its layers share their keys.
        // With no more than the least ring has, all else takes half the time.
        let shortest = (1 << USUAL_LOG_N) / SHORTEST_PERIOD_PARTS / lanes;
        let widest = all_slots(least_ring.max(USUAL_LOG_N)).max(least);
        let mut widths = vec![problem.filled_slots().max(shortest), all_slots(least_ring), widest];
        widths.iter_mut().for_each(|slots| *slots = (*slots).clamp(least, widest));
        widths.sort_unstable();
        widths.dedup();
        let mut best: Option<Candidate> = None;
        for slots in widths {
            let log_n = least_ring.max((slots * lanes).ilog2() as usize);
            let wider = plan(slots, LikelyParams::deep(log_n, context.cost_model))?;
            best = best.filter(|narrow| narrow.seconds < NARROW_BONUS * wider.seconds).or(Some(wider));
        }
        return best.ok_or_else(no_ring);
    }
    let mut best: Option<Candidate> = None;
    for log_n in problem.depths.least_log_n(least * lanes, HOPEFUL, security)..=*LOG_N.end() {
        let params = LikelyParams::new(&problem.depths, log_n, security, context.cost_model);
        let Candidate { slots, assignment, seconds } = plan(all_slots(log_n), params)?;
        let depths = problem.depths_under(&assignment);
        let fits = |share: f64| depths.least_log_n(1, share, security) <= log_n;
        // Where the usual ring of bootstraps proves too small, they are faster than the next.
        let would_bootstrap = context.may_bootstrap() && log_n >= USUAL_LOG_N;
        let is_last = log_n == *LOG_N.end() || slots == useful || would_bootstrap;
        let is_tried = fits(HOPEFUL) && !fits(CAUTIOUS) && !is_last && seconds <= MAX_TRIAL_SECONDS;
        let holds = is_tried.then(|| trial(annotate(problem, &assignment, slots), context) == Some(log_n));
        let seconds = if holds.unwrap_or(fits(CAUTIOUS)) { seconds } else { RISK * seconds };
        let may_hold = holds.unwrap_or(fits(HOPEFUL)) || is_last;
        if may_hold && best.as_ref().is_none_or(|best| seconds < best.seconds) {
            best = Some(Candidate { slots, assignment, seconds });
        }
        if is_last || fits(if policy == LayoutPolicy::Auto { ROOMY } else { CAUTIOUS }) {
            break;
        }
    }
    best.ok_or_else(no_ring)
}

fn check(module: &Module) -> Result<()> {
    for op in module.ops.iter().filter(|op| module.ty(op.results[0]).is_secret()) {
        if matches!(op.kind.tensor(), Some(TensorOp::Activation { .. })) {
            return Err(Diagnostic::new("an activation has no encrypted form")
                .at(&op.loc)
                .help("run --approximate first"));
        }
        if OpKind::of(module, op) == Some(OpKind::Decomposed) {
            return Err(OpKind::undecomposed(op));
        }
    }
    if module.results.iter().any(|(value, _)| !module.ty(*value).is_secret()) {
        bail!("a result does not depend on any input, so there is nothing to encrypt"; help: "give the program an input, and run --canonicalize first");
    }
    Ok(())
}

/// Writes a plan into the notes, and drops the conversions that turned out to change nothing.
fn annotate(problem: &Problem<'_>, plan: &Assignment, slots: usize) -> Module {
    let module = problem.module;
    let choice = |value: Value| plan[value.index()].as_ref();
    // Equal packings are stored once, so that later passes find them in the cache.
    let mut packings = FxHashMap::default();
    let mut packing = |value: Value| {
        let (shape, layout) = (module.ty(value).shape(), &choice(value)?.layout);
        Some(packings.entry((shape, layout)).or_insert_with(|| CipherTensor::new(shape, layout.clone())).clone())
    };
    let mut rewriter = Rewriter::new(module);
    rewriter.new.header.slots = Some(slots);
    rewriter.new.args.iter_mut().zip(&module.args).for_each(|((_, port), (arg, _))| port.packing = packing(*arg));
    for op in &module.ops {
        let result = op.results[0];
        if problem.roles.demands[result.index()] != Demand::None && packing(op.operands[0]) == packing(result) {
            rewriter.set(result, rewriter.get(op.operands[0]));
            continue;
        }
        let schedule =
            choice(result).map(|choice| choice.schedule.clone()).filter(|schedule| *schedule != Schedule::default());
        rewriter.keep(&chet_dialects::Op {
            notes: Noted::new(Notes { packing: packing(result), schedule, ..Notes::clone(&op.notes) }),
            ..op.clone()
        });
    }
    rewriter.finish()
}
