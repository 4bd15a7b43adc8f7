//! The pass `place-relin`: relinearises as late as possible, so that a sum of products needs it once.

use chet_dialects::hisa::HisaOp;
use chet_dialects::{Kind, Module, Type};
use chet_ir::{Result, Value};
use rustc_hash::FxHashSet;

use super::prepare::forget_liveness;
use crate::context::Pass;

pub(crate) const PASS: Pass = Pass {
    name: "place-relin",
    doc: "Relinearises products as late as possible. A sum of products then needs one key switch.",
    options: &[],
    run: |module, _| relinearize_late(module),
};

/// Whether an instruction is about as cheap and as precise on degree 2.
fn takes_products(instruction: &HisaOp) -> bool {
    use HisaOp::*;
    matches!(
        instruction,
        Add | Sub
            | AddPlain
            | SubPlain
            | AddScalar { .. }
            | SubScalar { .. }
            | MulScalar { .. }
            | WeightedSum { .. }
            | DropLevel { .. }
            | Relinearize
    )
}

pub(crate) fn relinearize_late(module: &mut Module) -> Result<()> {
    forget_liveness(module, PASS.name)?;
    module.header.keys = None;
    // A product may wait if it has one user, which can take it as it is. With more, each would relinearise for itself.
    let (uses, mut waits) = (module.use_counts(), vec![false; module.value_count()]);
    for op in module.ops.iter().filter(|op| op.kind.hisa().is_some_and(takes_products)) {
        op.operands.iter().for_each(|operand| waits[operand.index()] = uses[operand.index()] == 1);
    }
    // The new values that have degree 2 where the old ones had degree 1.
    let mut waiting = FxHashSet::default();
    module.replace_ops(|module, op| {
        let is_product = op.kind == Kind::Hisa(HisaOp::Mul);
        if op.operands.iter().fold(!is_product, |stays, operand| !waiting.remove(operand) && stays) {
            return Ok(None);
        }
        let kind = if is_product { HisaOp::MulNoRelin.into() } else { op.kind.clone() };
        let new = module.push_op(kind, &op.operands, &[], &op.loc)?;
        new.notes.clone_from(&op.notes);
        let (old, mut new) = (op.results[0], new.results[0]);
        if is_quadratic(module, new) && !is_quadratic(module, old) {
            if waits[old.index()] {
                waiting.insert(new);
            } else {
                new = module.push(HisaOp::Relinearize.into(), &[new], &op.loc)?;
            }
        }
        Ok(Some(vec![new]))
    })
}

fn is_quadratic(module: &Module, value: Value) -> bool {
    matches!(module.ty(value), Type::Ct(ct) if ct.quadratic)
}
