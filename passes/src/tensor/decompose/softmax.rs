//! Softmax, from an exponential of a narrow domain.
//!
//! Scores may span hundreds, and no polynomial follows exp that far. But softmax(2x) is softmax(x) squared, and
//! normalised again. So this takes exp(x / 2^k), and then normalises and squares k times. A factor that is common to a
//! row cancels at the next normalisation, so all but the last may be rough, and the whole is still exact.
//!
//! A mask clears each hidden score before exp, and takes the one that exp then gives off again. So a hidden score is in
//! no range, and an encrypted mask costs one product.

use chet_dialects::tensor::{Function, TensorOp};
use chet_dialects::{Module, Range};
use chet_ir::{Result, Value};

use super::fills;
use super::scores::{Operands, Plan, Rows};
use super::writer::Writer;

/// A rough normalisation leaves the largest total at most this many times the least.
const ROUGHNESS: f64 = 1.6;
/// A step is made for totals up to this many times the largest that can come, so that errors do not pass that.
const CUSHION: f64 = 1.02;
/// A first total is refused once it is this many times under its planned range.
const GUARD_SLACK: f64 = 2.0;

struct Softmax<'a, 'w> {
    writer: &'a mut Writer<'w>,
    rows: &'a Rows,
    /// A secret mask, in the shape of the scores.
    mask: Option<Value>,
}

/// Writes each softmax of a module by its rows and its plan, which are in the ops' order. Returns what each reads.
pub(super) fn write_all(module: &mut Module, rows: &[Rows], plans: &[Plan]) -> Result<Vec<Operands>> {
    let mut operands = Vec::new();
    module.replace_ops(|module, op| {
        let Some(&TensorOp::Softmax { log, .. }) = op.kind.tensor() else { return Ok(None) };
        let (rows, plan) = (&rows[operands.len()], &plans[operands.len()]);
        let writer = &mut Writer { module, loc: &op.loc };
        let scores = op.operands[0];
        let secret = op.operands.get(1).filter(|&&mask| writer.module.ty(mask).is_secret());
        let mask =
            secret.map(|&mask| writer.op(TensorOp::Broadcast { shape: rows.shape.clone() }, &[mask])).transpose()?;
        operands.push(Operands { scores, mask });
        plan.limit.map_or(Ok(()), |limit| fills::guard(writer, scores, limit))?;
        let write = if log { log_softmax } else { softmax };
        Ok(Some(vec![write(Softmax { writer, rows, mask }, scores, plan)?]))
    })?;
    Ok(operands)
}

fn softmax(mut this: Softmax<'_, '_>, x: Value, plan: &Plan) -> Result<Value> {
    let scores = this.scores(x, plan)?;
    let mut shares = this.exponentials(scores)?;
    let Some(mut totals) = plan.totals else {
        for _ in 0..plan.halvings {
            let normalized = this.normalize_in_the_clear(shares)?;
            shares = this.writer.square(normalized)?;
        }
        return this.normalize_in_the_clear(shares);
    };
    for round in 0..plan.halvings {
        let total = this.total(shares)?;
        if round == 0 {
            // The rewriting is exact whatever the total is, but a small one magnifies the exponential's error.
            this.writer.guard(Range { low: totals.low / GUARD_SLACK, ..totals });
        }
        let (normalized, Range { low, high }) = this.normalize_roughly(shares, total, totals)?;
        shares = this.writer.square(normalized)?;
        // The squares add up to the square of the total if one share is all of it, and to least if all are equal.
        totals = Range { low: low * low / this.rows.longest() as f64, high: high * high };
    }
    Ok(this.normalize(shares)?.0)
}

/// Each exact normalisation takes the logarithm of its total off the scores, and each squaring doubles them.
fn log_softmax(mut this: Softmax<'_, '_>, x: Value, plan: &Plan) -> Result<Value> {
    let mut logs = this.scores(x, plan)?;
    let mut shares = this.exponentials(logs)?;
    for _ in 0..plan.halvings {
        let (normalized, total) = this.normalize(shares)?;
        let lowered = this.less_log(logs, total)?;
        logs = this.writer.affine(lowered, 0.0, 2.0)?;
        shares = this.writer.square(normalized)?;
    }
    let total = this.total(shares)?;
    this.less_log(logs, total)
}

impl Softmax<'_, '_> {
    /// The scores, halved and shifted. A masked one is zero, which every domain holds.
    fn scores(&mut self, x: Value, plan: &Plan) -> Result<Value> {
        let factor = 0.5f64.powi(plan.halvings as i32);
        let scaled = if self.rows.is_masked() {
            let factors = self.by_element(|_, is_kept| if is_kept { factor } else { 0.0 })?;
            self.writer.mul(x, factors)?
        } else {
            self.writer.affine(x, 0.0, factor)?
        };
        let shifts = self.by_element(|row, is_kept| if is_kept { -plan.shifts[row] } else { 0.0 })?;
        let shifted = self.writer.add(scaled, shifts)?;
        self.mask.map_or(Ok(shifted), |mask| self.writer.mul(shifted, mask))
    }

    /// A masked score gives zero.
    fn exponentials(&mut self, scores: Value) -> Result<Value> {
        let all = self.writer.apply(Function::Exp, scores)?;
        if let Some(mask) = self.mask {
            let masked = self.writer.affine(mask, -1.0, 1.0)?;
            return self.writer.add(all, masked);
        }
        if !self.rows.is_masked() {
            return Ok(all);
        }
        let masked = self.by_element(|_, is_kept| if is_kept { 0.0 } else { -1.0 })?;
        self.writer.add(all, masked)
    }

    /// A constant of the scores' shape, from each element's row and whether it is kept.
    fn by_element(&mut self, value: impl Fn(usize, bool) -> f64) -> Result<Value> {
        let data = (0..self.rows.is_kept.len()).map(|at| value(self.rows.row_of(at), self.rows.is_kept[at]));
        self.writer.constant(self.rows.shape.clone(), data.collect())
    }

    /// The total of each element's row. That of a row which is all masked is taken as one.
    fn total(&mut self, shares: Value) -> Result<Value> {
        let rows = self.rows;
        let total = self.writer.total(shares, &[rows.axis], 1.0)?;
        if rows.kept.iter().all(|kept| !kept.is_empty()) {
            return Ok(total);
        }
        let ones = self.by_element(|row, _| f64::from(rows.kept[row].is_empty()))?;
        self.writer.add(total, ones)
    }

    /// The shares over their total, and that total.
    fn normalize(&mut self, shares: Value) -> Result<(Value, Value)> {
        let total = self.total(shares)?;
        let factor = self.writer.apply(Function::Reciprocal, total)?;
        Ok((self.writer.mul(shares, factor)?, total))
    }

    /// The same shares for less work, where no errors of encryption have to be seen.
    fn normalize_in_the_clear(&mut self, shares: Value) -> Result<Value> {
        let sums = self.writer.op(TensorOp::Sum { axes: vec![self.rows.axis] }, &[shares])?;
        let ones = self.rows.kept.iter().map(|kept| f64::from(kept.is_empty())).collect();
        let ones = self.writer.constant(self.writer.shape(sums), ones)?;
        let totals = self.writer.add(sums, ones)?;
        let factors = self.writer.apply(Function::Reciprocal, totals)?;
        self.writer.mul(shares, factors)
    }

    /// Brings totals within `range` near one, and returns the range that they then have.
    ///
    /// Each of Goldschmidt's steps multiplies the shares and their total by the line that takes both ends of the range
    /// to one value. That divides the ratio of the ends by up to four, for one level.
    fn normalize_roughly(&mut self, mut shares: Value, mut total: Value, mut range: Range) -> Result<(Value, Range)> {
        while range.high > ROUGHNESS * range.low {
            let (low, high) = (range.low, CUSHION * range.high);
            let slope = 4.0 / (low + high).powi(2);
            let factor = self.writer.affine(total, slope * (low + high), -slope)?;
            shares = self.writer.mul(shares, factor)?;
            total =
                self.writer.op(TensorOp::Poly { coefficients: vec![0.0, slope * (low + high), -slope] }, &[total])?;
            range = Range { low: slope * low * high, high: 1.0 };
        }
        Ok((shares, range))
    }

    fn less_log(&mut self, x: Value, total: Value) -> Result<Value> {
        let log = self.writer.apply(Function::Log, total)?;
        self.writer.op(TensorOp::Sub, &[x, log])
    }
}
