//! Decides what is fused, and searches for each layer's layout and kernel in a given number of slots.

mod candidates;
mod factors;
mod follow;
mod fusion;
mod inputs;
mod layer;
pub(crate) mod packing;
mod padding;
mod paper;
mod problem;
mod search;

use chet_dialects::ctensor::{CipherTensor, Schedule};
use chet_dialects::hisa::MAX_SLOTS;
use chet_dialects::tensor::{OpKind, TensorOp};
use chet_dialects::{Module, Noted, Notes, Rewriter};
use chet_ir::{Diagnostic, Result, Value, bail, ensure};
use rustc_hash::FxHashMap;

use self::fusion::{Demand, Roles};
pub(crate) use self::problem::{Assignment, Problem};
use crate::context::Context;
use crate::model::likely::LikelyParams;
use crate::options::LayoutPolicy;

/// The module with the conversions that it may need, and the part that each value plays. The results `packed` must
/// come in few ciphertexts.
pub(crate) fn prepare(module: &Module, packed: &[usize], policy: LayoutPolicy) -> Result<(Module, Roles)> {
    check(module)?;
    let (mut prepared, mut roles) = fusion::prepare(&packing::with_conversions(module, packed)?, policy)?;
    packed.iter().for_each(|&at| roles.demands[prepared.results[at].0.index()] = Demand::Packed);
    prepared.header.layout = Some(policy.to_string());
    Ok((prepared, roles))
}

/// The layouts of a policy, and their predicted seconds. The paper's policies predict nothing, and count as one.
pub(crate) fn assign(
    problem: &Problem<'_>,
    slots: usize,
    policy: LayoutPolicy,
    params: &LikelyParams,
) -> Result<(Assignment, f64)> {
    match policy {
        LayoutPolicy::Auto => search::plan(problem, slots, params),
        _ => Ok((paper::plan(problem, slots, policy)?, 1.0)),
    }
}

/// The least slots that a sample needs, and the most that it can use.
pub(crate) fn slot_bounds(problem: &Problem<'_>, context: &Context) -> Result<(usize, usize)> {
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

/// Writes an assignment into the notes, and drops the conversions that turned out to change nothing.
pub(crate) fn annotate(problem: &Problem<'_>, plan: &Assignment, slots: usize) -> Module {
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
