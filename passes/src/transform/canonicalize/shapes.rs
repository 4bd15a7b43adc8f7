//! Folds constants, drops ops that change nothing, and merges runs of reshapes and of transposes.

use chet_dialects::tensor::{TensorOp, constants};
use chet_dialects::{Module, Rewriter};
use chet_ir::{Result, Value};
use rustc_hash::FxHashMap;

pub(super) fn simplify(module: &Module) -> Result<Module> {
    let (constants, mut rewriter) = (constants(module)?, Rewriter::new(module));
    // For each new reshape and transpose: its operand, and for the latter its permutation.
    let mut reshaped: FxHashMap<Value, Value> = FxHashMap::default();
    let mut transposed: FxHashMap<Value, (Value, Vec<usize>)> = FxHashMap::default();
    for op in &module.ops {
        let (Some(kind), result) = (op.kind.tensor(), op.results[0]) else { continue };
        if let Some(value) = constants[result.index()].clone() {
            let constant = rewriter.new.push(TensorOp::Constant { value }.into(), &[], &op.loc)?;
            rewriter.set(result, constant);
            continue;
        }
        let (mut x, mut kind, shape) = (rewriter.get(op.operands[0]), kind.clone(), module.ty(result).shape());
        if let (TensorOp::Transpose { permutation }, Some((source, first))) = (&mut kind, transposed.get(&x)) {
            permutation.iter_mut().for_each(|axis| *axis = first[*axis]);
            x = *source;
        }
        if keeps_order(&kind, rewriter.new.ty(x).shape(), shape) {
            let source = reshaped.get(&x).copied().unwrap_or(x);
            if rewriter.new.ty(source).shape() == shape {
                x = source;
            } else if rewriter.new.ty(x).shape() != shape {
                x = rewriter.new.push(TensorOp::Reshape { shape: shape.to_vec() }.into(), &[source], &op.loc)?;
                reshaped.insert(x, source);
            }
            rewriter.set(result, x);
        } else if let TensorOp::Transpose { permutation } = &kind {
            let new = rewriter.new.push(kind.clone().into(), &[x], &op.loc)?;
            transposed.insert(new, (x, permutation.clone()));
            rewriter.set(result, new);
        } else {
            rewriter.keep(op);
        }
    }
    Ok(rewriter.finish())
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
