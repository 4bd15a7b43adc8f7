//! Maxima and minima of two tensors, from ReLU.

use chet_dialects::Module;
use chet_dialects::tensor::{Function, TensorOp};
use chet_ir::{Loc, Result, Value};

/// max(a, b) = b + relu(a − b)
pub(super) fn larger(module: &mut Module, a: Value, b: Value, loc: &Loc) -> Result<Value> {
    let lead = lead(module, a, b, loc)?;
    module.push(TensorOp::Add.into(), &[b, lead], loc)
}

/// min(a, b) = a − relu(a − b)
pub(super) fn smaller(module: &mut Module, a: Value, b: Value, loc: &Loc) -> Result<Value> {
    let lead = lead(module, a, b, loc)?;
    module.push(TensorOp::Sub.into(), &[a, lead], loc)
}

/// relu(a − b)
fn lead(module: &mut Module, a: Value, b: Value, loc: &Loc) -> Result<Value> {
    let difference = module.push(TensorOp::Sub.into(), &[a, b], loc)?;
    let relu = TensorOp::Activation { function: Function::Relu, alpha: 0.0, beta: 0.0 };
    module.push(relu.into(), &[difference], loc)
}
