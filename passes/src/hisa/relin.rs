//! The pass `place-relin`: relinearises as late as possible, so that a sum of products needs it once.

use chet_dialects::hisa::HisaOp;
use chet_dialects::{Kind, Module, Rewriter, Type};
use chet_ir::{Loc, Result, Value};

use crate::Context;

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

pub(crate) fn run(module: &mut Module, _: &Context) -> Result<()> {
    super::start(module, "place-relin")?;
    module.header.keys = None;
    // A product may wait if it has one user, which can take it as it is. With more, each would relinearise for itself.
    let (uses, mut waits) = (module.use_counts(), vec![false; module.value_count()]);
    for op in module.ops.iter().filter(|op| op.kind.hisa().is_some_and(takes_products)) {
        op.operands.iter().for_each(|operand| waits[operand.index()] = uses[operand.index()] == 1);
    }
    let mut rewriter = Rewriter::new(module);
    for op in &module.ops {
        let (operands, is_product) = (rewriter.operands(op), op.kind == Kind::Hisa(HisaOp::Mul));
        let changed = op
            .operands
            .iter()
            .zip(&operands)
            .any(|(&old, &new)| is_quadratic(module, old) != is_quadratic(&rewriter.new, new));
        if !is_product && !changed {
            rewriter.keep(op);
            continue;
        }
        let kind = if is_product { HisaOp::MulNoRelin.into() } else { op.kind.clone() };
        let new = rewriter.new.push_op(kind, &operands, &[], &op.loc)?;
        new.notes.clone_from(&op.notes);
        let (old, new) = (op.results[0], new.results[0]);
        let stays = waits[old.index()] || is_quadratic(module, old);
        let value = if stays { new } else { relinearized(&mut rewriter.new, new, &op.loc)? };
        rewriter.set(old, value);
    }
    *module = rewriter.finish();
    Ok(())
}

fn is_quadratic(module: &Module, value: Value) -> bool {
    matches!(module.ty(value), Type::Ct(ct) if ct.quadratic)
}

fn relinearized(module: &mut Module, value: Value, loc: &Loc) -> Result<Value> {
    if is_quadratic(module, value) { module.push(HisaOp::Relinearize.into(), &[value], loc) } else { Ok(value) }
}
