//! Moves a rectifier from before a pool to after it, where it has fewer elements to work on.
//!
//! A function that never falls keeps the order of its operands, so it commutes with a maximum and with a minimum.

use chet_dialects::tensor::{Function, TensorOp};
use chet_dialects::{Module, Noted};

/// Whether an op never falls, and bends without flattening on both sides. Before a sigmoid, values lie many times as
/// far apart as after it, and would be that much dearer to compare.
fn is_rectifier(op: &TensorOp) -> bool {
    match *op {
        TensorOp::Activation { function: Function::Relu | Function::Softplus | Function::Celu, .. } => true,
        TensorOp::Activation { function: Function::LeakyRelu | Function::Elu, alpha, .. } => alpha >= 0.0,
        TensorOp::Activation { function: Function::Selu, alpha, beta } => alpha >= 0.0 && beta >= 0.0,
        // ReLU6 seldom reaches its top.
        TensorOp::Activation { function: Function::Clip, alpha, .. } => alpha == 0.0,
        _ => false,
    }
}

/// Swaps each pool with a rectifier that only it reads.
pub(super) fn pool_first(module: &mut Module) {
    let (uses, definitions) = (module.use_counts(), module.definitions());
    for at in 0..module.ops.len() {
        let op = &module.ops[at];
        let Some(TensorOp::MaxPool { .. } | TensorOp::ReduceMax { .. } | TensorOp::ReduceMin { .. }) = op.kind.tensor()
        else {
            continue;
        };
        let (between, result) = (op.operands[0], op.results[0]);
        let Some(before) = definitions[between.index()].filter(|_| uses[between.index()] == 1) else { continue };
        let Ok([first, second]) = module.ops.get_disjoint_mut([before as usize, at]) else { continue };
        if first.kind.tensor().is_some_and(is_rectifier) {
            std::mem::swap(&mut first.kind, &mut second.kind);
            std::mem::swap(&mut first.loc, &mut second.loc);
            (first.notes, second.notes) = (Noted::default(), Noted::default());
            module.set_type(between, module.ty(result).clone());
        }
    }
}
