//! The pass `assign-layouts`: chooses the slots, what is fused, and each layer's layout and kernel.

mod candidates;
mod draft;
mod estimate;
mod follow;
mod fusion;
mod inputs;
mod layer;
mod padding;
mod paper;
mod search;

use std::sync::Arc;

use chet_dialects::ctensor::{CipherTensor, Layout, Schedule};
use chet_dialects::hisa::MAX_SLOTS;
use chet_dialects::tensor::TensorOp;
use chet_dialects::{Module, Noted, Notes, Rewriter, Stage};
use chet_ir::{Result, Value, bail, ensure};
use rustc_hash::FxHashMap;

use self::fusion::{Demand, Roles};
use crate::depth::{Depths, LOG_N};
use crate::linear::Matrices;
use crate::precision::notes_by_value;
use crate::{Context, LayoutPolicy};

/// Shares of the estimated modulus. A ring that holds the first may do, and one that holds the second very likely
/// does. One that holds the third has room for quick key switching too, so no larger one is faster.
const HOPEFUL: f64 = 0.92;
const CAUTIOUS: f64 = 1.04;
const ROOMY: f64 = 1.15;
/// The expected slowdown of a plan whose ring may prove too small: it then fills half of the next.
const RISK: f64 = 1.4;

/// What is decided for one computed value.
#[derive(Clone, Debug)]
struct Choice {
    layout: Arc<Layout>,
    schedule: Schedule,
    /// The products with weights, one after another, that its kernel takes.
    products: usize,
}

impl Choice {
    /// For an argument, or an op that needs no kernel.
    fn plain(layout: impl Into<Arc<Layout>>) -> Self {
        Self { layout: layout.into(), schedule: Schedule::default(), products: 0 }
    }
}

/// The choice for each value. Fused values and constants have none.
type Plan = Vec<Option<Choice>>;

/// What planners work from.
struct Problem<'a> {
    module: &'a Module,
    matrices: Matrices<'a>,
    roles: &'a Roles,
    notes: Vec<Noted>,
    /// The estimate before kernels are chosen.
    depths: Depths,
}

impl Problem<'_> {
    fn fused(&self, value: Value) -> bool {
        self.roles.fused[value.index()]
    }

    /// The ops whose results are computed under encryption.
    fn computed(&self) -> impl Iterator<Item = &chet_dialects::Op> {
        self.module.ops.iter().filter(|op| self.module.ty(op.results[0]).is_secret() && !self.fused(op.results[0]))
    }

    /// More slots than this would stay empty.
    fn useful_slots(&self) -> usize {
        let entries = self.module.ops.iter().map(|op| {
            self.module.ty(op.results[0]).elements() as f64 * self.matrices.map(op).map_or(1.0, |map| map.row_length())
        });
        let largest = entries
            .chain(self.module.args.iter().map(|(arg, _)| self.module.ty(*arg).elements() as f64))
            .fold(1.0, f64::max);
        ((4.0 * largest).min(MAX_SLOTS as f64) as usize).next_power_of_two()
    }
}

pub(crate) fn run(module: &mut Module, context: &Context) -> Result<()> {
    if Stage::of(module) != Stage::Tensor {
        return Ok(());
    }
    check(module)?;
    let (options, policy) = (&context.options, context.options.layout);
    let (mut prepared, roles) = fusion::prepare(module, policy)?;
    prepared.header.batch = options.batch.or(module.header.batch).filter(|&batch| batch > 1);
    prepared.header.layout = Some(policy.to_string());
    let (matrices, notes, lanes) = (Matrices::new(&prepared)?, notes_by_value(&prepared), prepared.header.lanes());
    let depths = Depths::guess(&matrices, &notes, &|value| roles.fused[value.index()]);
    depths.check(&prepared, context)?;
    let problem = Problem { module: &prepared, matrices, roles: &roles, notes, depths };

    // The ring decides the slots, the slots the kernels, and the kernels the modulus, which the ring must hold.
    let fixed = options.slots;
    ensure!(
        fixed.unwrap_or(1) * lanes <= MAX_SLOTS,
        "{} slots for each of {lanes} samples are more than a ciphertext's {MAX_SLOTS}",
        fixed.unwrap_or(1)
    );
    let least = fixed.unwrap_or(if policy == LayoutPolicy::Auto { 1 } else { padding::largest_plane(&problem) });
    // One channel a ciphertext leaves the other slots empty, unless a dense layer puts replicas there.
    let has_dense = prepared.ops.iter().any(|op| op.kind.tensor() == Some(&TensorOp::MatMul));
    let is_sparse = matches!(policy, LayoutPolicy::Hw | LayoutPolicy::ChwFcHwBefore) && !has_dense && least > 1;
    let useful = if is_sparse { least } else { problem.useful_slots().max(least) };
    let mut best: Option<(f64, usize, Plan)> = None;
    for log_n in problem.depths.least_log_n(least * lanes, HOPEFUL, context)..=*LOG_N.end() {
        let slots = fixed.unwrap_or(((1 << log_n) / lanes).min(useful));
        let (plan, seconds) = match policy {
            LayoutPolicy::Auto => search::plan(&problem, slots, problem.depths.ring_at(log_n, context))?,
            _ => (paper::plan(&problem, slots, policy)?, 1.0),
        };
        let products = |value: Value| plan[value.index()].as_ref().map_or(0, |choice| choice.products);
        let depths = Depths::new(&problem.matrices, &problem.notes, &products);
        let fits = |share: f64| depths.least_log_n(1, share, context) <= log_n;
        let is_last = log_n == *LOG_N.end() || fixed.is_some() || slots == useful;
        let risk = if fits(CAUTIOUS) { 1.0 } else { RISK };
        if (fits(HOPEFUL) || is_last) && best.as_ref().is_none_or(|best| risk * seconds < best.0) {
            best = Some((risk * seconds, slots, plan));
        }
        if is_last || fits(if policy == LayoutPolicy::Auto { ROOMY } else { CAUTIOUS }) {
            break;
        }
    }
    let Some((_, slots, plan)) = best else { bail!("no ring has the slots for this batch") };
    *module = annotate(&problem, &plan, slots);
    Ok(())
}

fn check(module: &Module) -> Result<()> {
    if let Some(op) = module.ops.iter().find(|op| {
        matches!(op.kind.tensor(), Some(TensorOp::Activation { .. })) && module.ty(op.results[0]).is_secret()
    }) {
        return Err(chet_ir::Diagnostic::new("an activation has no encrypted form")
            .at(&op.loc)
            .help("run --approximate first"));
    }
    if module.results.iter().any(|(value, _)| !module.ty(*value).is_secret()) {
        bail!("a result does not depend on any input, so there is nothing to encrypt"; help: "give the program an input, and run --canonicalize first");
    }
    Ok(())
}

/// Writes a plan into the notes, and drops the conversions that turned out to change nothing.
fn annotate(problem: &Problem<'_>, plan: &Plan, slots: usize) -> Module {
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
