//! Chooses the ring and the slots. The slots decide the kernels, and the kernels the modulus, which the ring must hold.

use chet_dialects::{CircuitPlan, KeptInput, Module, RingPlan};
use chet_ir::{Diagnostic, Result, Value, ensure};

use super::{circuit, precision, trial};
use crate::context::Context;
use crate::hisa::probes::Probes;
use crate::model::bootstrap::USUAL_LOG_N;
use crate::model::modulus::LOG_N;
use crate::options::LayoutPolicy;
use crate::tensor::layouts::{self, Assignment, Problem, packing};

/// Shares of the estimated modulus. A ring that holds the first may do, and one that holds the second very likely
/// does. One that holds the third has room for quick key switching too, so no larger one is faster.
const HOPEFUL: f64 = 0.92;
const CAUTIOUS: f64 = 1.04;
const ROOMY: f64 = 1.15;
/// The expected slowdown of layouts whose ring may prove too small: they then fill half of the next.
const RISK: f64 = 1.4;
/// A deep program is kept to fewer slots if it is then at most this many times as slow. Its keys and
/// its bootstraps' diagonals are a fraction of those for a full ring.
const NARROW_BONUS: f64 = 1.1;
/// The slots of the ring below which a shorter period makes no bootstrap faster.
const SHORTEST_PERIOD: usize = 1 << 12;
/// Layouts that may not fit their ring are planned to the end on trial, if they take no more than these seconds. That
/// is then quick.
const MAX_TRIAL_SECONDS: f64 = 0.5;

/// The layouts for one ring.
struct Candidate {
    ring: RingPlan,
    slots: usize,
    assignment: Assignment,
    /// Its predicted time, with the risk that the ring proves too small.
    seconds: f64,
    /// What a trial has found, if there was one.
    circuit: Option<CircuitPlan>,
}

/// A `tensor` module with its slots, its ring and its layouts, for a batch.
pub(super) fn choose(module: &Module, batch: usize, context: &Context) -> Result<Module> {
    let (assigned, sparse) = assign(module, batch, &[], context)?;
    if sparse.is_empty() || context.options.layout != LayoutPolicy::Auto {
        return Ok(assigned);
    }
    // Packing takes a level. A program that has none to spare sends its results as they are.
    let packed = trial::or_notice(assign(module, batch, &sparse, context), "the results are not packed", context)?;
    Ok(packed.map_or(assigned, |(packed, _)| packed))
}

/// The module with its layouts, and the results that those spread too thin. The results `packed` must not be.
fn assign(module: &Module, batch: usize, packed: &[usize], context: &Context) -> Result<(Module, Vec<usize>)> {
    let (mut prepared, roles) = layouts::prepare(module, packed, context.options.layout)?;
    prepared.header.batch = Some(batch).filter(|&batch| batch > 1);
    let mut problem = Problem::new(&prepared, &roles)?;
    context.check_depth(&prepared, &problem.depths)?;
    // A client's keys were made for the layouts of a free search. One that starts from its packing may stray from those.
    let mut best = best_ring(&problem, context)?;
    let kept = prepared.header.plan.client.as_ref().map_or(&[][..], |client| &client.inputs);
    let is_as_kept = |best: &Candidate| {
        let layout = |arg: Value| best.assignment[arg.index()].as_ref().map(|choice| &choice.layout);
        let agrees = |((arg, _), input): (&(Value, _), &KeptInput)| layout(*arg) == Some(&input.packing.layout);
        prepared.args.iter().zip(kept).all(agrees)
    };
    if !is_as_kept(&best) {
        problem.kept_inputs = kept;
        best = best_ring(&problem, context)?;
        ensure!(is_as_kept(&best), "its inputs are not packed as the client file packs them");
    }
    let sparse = packing::sparse_results(&prepared, &best.assignment, best.slots);
    Ok((best.annotate(&problem), sparse))
}

impl Candidate {
    fn new(problem: &Problem<'_>, ring: RingPlan, slots: usize, context: &Context) -> Result<Self> {
        context.progress.proceed()?;
        let params =
            context.likely_params(&problem.depths, ring).with_bootstraps(slots * problem.module.header.lanes())?;
        let (assignment, seconds) = layouts::assign(problem, slots, context.options.layout, &params)?;
        Ok(Self { ring, slots, assignment, seconds, circuit: None })
    }

    fn annotate(&self, problem: &Problem<'_>) -> Module {
        let mut module = layouts::annotate(problem, &self.assignment, self.slots);
        module.header.plan.ring = Some(self.ring);
        module.header.plan.circuit.clone_from(&self.circuit);
        module
    }

    /// Plans the instructions too, and says whether the ring holds them.
    fn try_out(&mut self, problem: &Problem<'_>, context: &Context) -> Result<bool> {
        let context = &context.quiet();
        let mut module = trial::lower(self.annotate(problem), context)?;
        self.circuit = match Probes::take(&mut module, context)? {
            Some(probes) => Some(precision::plan(&mut module, &probes, context)?),
            None => circuit::choose(&module, context)?.map(|choice| choice.plan),
        };
        Ok(self.circuit.as_ref().is_some_and(|circuit| circuit.params.log_n == self.ring.log_n))
    }
}

fn best_ring(problem: &Problem<'_>, context: &Context) -> Result<Candidate> {
    let (least, useful) = layouts::slot_bounds(problem, context)?;
    let best = match context.deep_ring(&problem.depths, least * problem.module.header.lanes()) {
        Some(least_ring) => best_deep(problem, least_ring, least, useful, context)?,
        None => best_shallow(problem, least, useful, context)?,
    };
    best.ok_or_else(|| Diagnostic::new("no ring has the slots for this batch"))
}

/// With no more slots than its tensors fill, a program has short bootstraps, and its layers share their keys. With no
/// more than the least ring has, all else takes half the time. A sample takes from `least` to `useful` slots.
fn best_deep(
    problem: &Problem<'_>,
    least_ring: usize,
    least: usize,
    useful: usize,
    context: &Context,
) -> Result<Option<Candidate>> {
    let lanes = problem.module.header.lanes();
    let all_slots = |log_n: usize| ((1 << log_n) / lanes).min(useful);
    let shortest = SHORTEST_PERIOD / lanes;
    let widest = all_slots(least_ring.max(USUAL_LOG_N)).max(least);
    // A larger ring doubles the time of every ciphertext, so it is tried only if some tensor would fill it.
    let mut widths = vec![problem.filled_slots().max(shortest), all_slots(least_ring)];
    widths.iter_mut().for_each(|slots| *slots = (*slots).clamp(least, widest));
    widths.sort_unstable();
    widths.dedup();
    let mut best: Option<Candidate> = None;
    for slots in widths {
        let log_n = least_ring.max((slots * lanes).ilog2() as usize);
        let wider = Candidate::new(problem, RingPlan { log_n, bootstraps: true }, slots, context)?;
        best = best.filter(|narrow| narrow.seconds < NARROW_BONUS * wider.seconds).or(Some(wider));
    }
    Ok(best)
}

fn best_shallow(problem: &Problem<'_>, least: usize, useful: usize, context: &Context) -> Result<Option<Candidate>> {
    let security = context.security();
    let lanes = problem.module.header.lanes();
    let mut best: Option<Candidate> = None;
    for log_n in problem.depths.least_log_n(least * lanes, HOPEFUL, security)..=*LOG_N.end() {
        let slots = ((1 << log_n) / lanes).min(useful);
        let mut candidate = Candidate::new(problem, RingPlan { log_n, bootstraps: false }, slots, context)?;
        let depths = problem.depths_under(&candidate.assignment);
        let fits = |share: f64| depths.least_log_n(1, share, security) <= log_n;
        // Where the usual ring of bootstraps proves too small, they are faster than the next.
        let would_bootstrap = context.may_bootstrap() && log_n >= USUAL_LOG_N;
        let is_last = log_n == *LOG_N.end() || slots == useful || would_bootstrap;
        let is_tried = fits(HOPEFUL) && !fits(CAUTIOUS) && !is_last && candidate.seconds <= MAX_TRIAL_SECONDS;
        let holds = is_tried.then(|| candidate.try_out(problem, context)).transpose()?;
        if !holds.unwrap_or(fits(CAUTIOUS)) {
            candidate.seconds *= RISK;
        }
        let may_hold = holds.unwrap_or(fits(HOPEFUL)) || is_last;
        if may_hold && best.as_ref().is_none_or(|best| candidate.seconds < best.seconds) {
            best = Some(candidate);
        }
        if is_last || fits(if context.options.layout == LayoutPolicy::Auto { ROOMY } else { CAUTIOUS }) {
            break;
        }
    }
    Ok(best)
}
