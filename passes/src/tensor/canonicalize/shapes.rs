//! Folds constants, drops ops that change nothing, and merges runs of reshapes and of transposes.

use chet_dialects::tensor::{TensorOp, constants};
use chet_dialects::{Module, Noted};
use chet_ir::{Aliases, Result, Value};

/// It changes ops where they stand, and leaves those that are no longer used.
pub(super) fn simplify(module: &mut Module) -> Result<()> {
    let (mut constants, definitions) = (constants(module)?, module.definitions());
    let mut aliases = Aliases::new(module);
    for at in 0..module.ops.len() {
        aliases.update(&mut module.ops[at].operands);
        let result = module.ops[at].results[0];
        let origin = |value: Value| {
            let op = &module.ops[definitions[value.index()]? as usize];
            Some((op.kind.tensor()?, *op.operands.first()?))
        };
        let (kind, operand) = if let Some(value) = constants[result.index()].take() {
            (TensorOp::Constant { value }, None)
        } else {
            let Some((kind, mut x)) = origin(result) else { continue };
            let (mut merged, shape) = (None, module.ty(result).shape());
            if let TensorOp::Transpose { permutation } = kind
                && let Some((TensorOp::Transpose { permutation: first }, source)) = origin(x)
            {
                merged =
                    Some(TensorOp::Transpose { permutation: permutation.iter().map(|&axis| first[axis]).collect() });
                x = source;
            }
            if keeps_order(merged.as_ref().unwrap_or(kind), module.ty(x).shape(), shape) {
                let source = if let Some((TensorOp::Reshape { .. }, source)) = origin(x) { source } else { x };
                if let Some(same) = [source, x].into_iter().find(|&x| module.ty(x).shape() == shape) {
                    aliases.set(result, same);
                    continue;
                }
                (TensorOp::Reshape { shape: shape.to_vec() }, Some(source))
            } else {
                let Some(merged) = merged else { continue };
                (merged, Some(x))
            }
        };
        let op = &mut module.ops[at];
        (op.kind, op.operands, op.notes) = (kind.into(), operand.into_iter().collect(), Noted::default());
    }
    aliases.finish(module);
    Ok(())
}

/// Whether an op gives the elements of its first operand, in the same order.
fn keeps_order(op: &TensorOp, from: &[usize], to: &[usize]) -> bool {
    use TensorOp::*;
    from.iter().product::<usize>() == to.iter().product::<usize>()
        && match op {
            Identity | Reshape { .. } | Broadcast { .. } | Concat { .. } | Pad { .. } | Sum { .. } => true,
            Transpose { permutation } => permutation.iter().filter(|&&axis| from[axis] > 1).is_sorted(),
            Gather { indices, .. } => indices.iter().copied().eq(0..indices.len()),
            AvgPool { window, pads, .. } => window.iter().all(|&taps| taps == 1) && pads.iter().all(|&pad| pad == 0),
            _ => false,
        }
}
