//! Appends the ops that decompositions are written in.

use chet_dialects::tensor::{Function, TensorOp};
use chet_dialects::{Module, Range};
use chet_ir::{Dense, Loc, Result, Value};

/// Appends ops that all have the location of the op that they stand for.
pub(super) struct Writer<'a> {
    pub module: &'a mut Module,
    pub loc: &'a Loc,
}

impl Writer<'_> {
    pub fn shape(&self, x: Value) -> Vec<usize> {
        self.module.ty(x).shape().to_vec()
    }

    pub fn op(&mut self, op: TensorOp, operands: &[Value]) -> Result<Value> {
        self.module.push(op.into(), operands, self.loc)
    }

    /// Has an input refused if it takes the last op's result out of a range, which lies above zero.
    pub fn guard(&mut self, range: Range) {
        if let Some(last) = self.module.ops.last_mut() {
            last.notes.guard = Some(range);
        }
    }

    pub fn constant(&mut self, shape: Vec<usize>, data: Vec<f64>) -> Result<Value> {
        self.op(TensorOp::Constant { value: Dense::new(shape, data)? }, &[])
    }

    pub fn add(&mut self, a: Value, b: Value) -> Result<Value> {
        self.op(TensorOp::Add, &[a, b])
    }

    pub fn mul(&mut self, a: Value, b: Value) -> Result<Value> {
        self.op(TensorOp::Mul, &[a, b])
    }

    /// `offset + factor * x`
    pub fn affine(&mut self, x: Value, offset: f64, factor: f64) -> Result<Value> {
        if offset == 0.0 && factor == 1.0 {
            return Ok(x);
        }
        self.op(TensorOp::Poly { coefficients: vec![offset, factor] }, &[x])
    }

    pub fn square(&mut self, x: Value) -> Result<Value> {
        self.op(TensorOp::Poly { coefficients: vec![0.0, 0.0, 1.0] }, &[x])
    }

    pub fn apply(&mut self, function: Function, x: Value) -> Result<Value> {
        self.op(TensorOp::Activation { function, alpha: 0.0, beta: 0.0 }, &[x])
    }

    pub fn reshape(&mut self, x: Value, shape: Vec<usize>) -> Result<Value> {
        if self.shape(x) == shape { Ok(x) } else { self.op(TensorOp::Reshape { shape }, &[x]) }
    }

    /// `factor` times the sum over some axes, in the shape of `x`.
    ///
    /// A function of a total is taken after this broadcast, where it costs the same. Each slot then has an element of
    /// its own, so calibration sees that their errors differ, and do not cancel as those of one common factor would.
    pub fn total(&mut self, x: Value, axes: &[usize], factor: f64) -> Result<Value> {
        let sum = self.op(TensorOp::Sum { axes: axes.to_vec() }, &[x])?;
        let scaled = self.affine(sum, 0.0, factor)?;
        self.op(TensorOp::Broadcast { shape: self.shape(x) }, &[scaled])
    }
}
