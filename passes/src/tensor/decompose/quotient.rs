//! Division, from a reciprocal. That of a root is one power, which takes half the depth of two.

use chet_dialects::Op;
use chet_dialects::tensor::{Function, TensorOp};
use chet_ir::{Result, Value};
use rustc_hash::FxHashMap;

use super::norm::power;
use super::writer::Writer;

pub(super) fn is_reciprocal(op: &Op) -> bool {
    matches!(op.kind.tensor(), Some(TensorOp::Activation { function: Function::Reciprocal, .. }))
}

/// The values so far that are a root of another, or such a root broadcast: the other, and the exponent.
#[derive(Default)]
pub(super) struct Roots(FxHashMap<Value, (Value, f64)>);

impl Roots {
    pub fn note(&mut self, op: &Op) {
        let root = match op.kind.tensor() {
            Some(TensorOp::Activation { function: Function::Sqrt, .. }) => Some((op.operands[0], 0.5)),
            Some(&TensorOp::Activation { function: Function::Pow, alpha, .. }) => Some((op.operands[0], alpha)),
            Some(TensorOp::Broadcast { .. }) => self.0.get(&op.operands[0]).copied(),
            _ => None,
        };
        self.0.extend(root.map(|root| (op.results[0], root)));
    }

    /// Whether an op is the reciprocal of a root.
    pub fn is_inverted_by(&self, op: &Op) -> bool {
        is_reciprocal(op) && self.0.contains_key(&op.operands[0])
    }

    pub fn reciprocal(&self, writer: &mut Writer<'_>, x: Value) -> Result<Value> {
        let (base, exponent) = self.0.get(&x).copied().unwrap_or((x, 1.0));
        let inverse = power(writer, base, -exponent)?;
        let shape = writer.shape(x);
        if writer.shape(inverse) == shape { Ok(inverse) } else { writer.op(TensorOp::Broadcast { shape }, &[inverse]) }
    }
}
