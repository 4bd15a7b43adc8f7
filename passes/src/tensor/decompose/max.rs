//! Maxima, from ReLU.

use chet_dialects::Module;
use chet_dialects::tensor::{Function, TensorOp};
use chet_ir::{Loc, Result, Value};

/// max(a, b) = b + relu(a − b)
pub(super) fn larger(module: &mut Module, a: Value, b: Value, loc: &Loc) -> Result<Value> {
    let lead = module.push(TensorOp::Sub.into(), &[a, b], loc)?;
    let relu = TensorOp::Activation { function: Function::Relu, alpha: 0.0, beta: 0.0 };
    let gain = module.push(relu.into(), &[lead], loc)?;
    module.push(TensorOp::Add.into(), &[b, gain], loc)
}
