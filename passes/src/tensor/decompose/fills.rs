//! Tells a softmax's finite mask from a large bias, by the size of the scores.
//!
//! Ten thousand taken off an attention score hides it, and taken off a score that grows with the year it does not. A
//! fill far below all scores is left out, and a guard keeps them that far above it. Any other is added to them.

use chet_dialects::tensor::{ABSORBING, TensorOp, groups};
use chet_dialects::{Module, Op, Range};
use chet_ir::{Dense, Result, Value, ensure};

use super::writer::Writer;

/// The guard accepts scores of up to this share of the penalty, so a hidden one stays half of it below any other.
const ACCEPTED_SHARE: f64 = 0.25;
/// At half of this penalty, a hidden share is below what a double can add to one.
const LEAST_PENALTY: f64 = 80.0;
/// The guard accepts at least this many times the scores that were seen. Past the second it would only lose digits.
const MARGINS: Range = Range { low: 2.0, high: 64.0 };

/// The fill of one softmax.
pub(super) struct Fill {
    shape: Vec<usize>,
    /// By element: what is taken off it, if the mask can hide it.
    penalties: Vec<Option<f64>>,
    /// The elements of the rows that a constant mask hides whole. They count beside each other, whatever the fill.
    empty: Vec<usize>,
    has_secret_mask: bool,
}

/// The least penalty that hides scores of this size.
fn hiding(magnitude: f64) -> f64 {
    (MARGINS.low * magnitude / ACCEPTED_SHARE).max(LEAST_PENALTY)
}

impl Fill {
    /// `None` unless the op is a softmax with a fill.
    pub fn of(module: &Module, op: &Op, constants: &[Option<Dense>]) -> Option<Self> {
        let (&TensorOp::Softmax { axis, .. }, &[x, mask, fill]) = (op.kind.tensor()?, &op.operands[..]) else {
            return None;
        };
        let read = chet_dialects::tensor::broadcast_indices(module, op);
        let flags = constants[mask.index()].as_ref();
        let fill = constants[fill.index()].as_ref()?.data();
        let can_hide = |at: usize| flags.is_none_or(|flags| flags.data()[read(1, at)] == 0.0);
        let penalties: Vec<_> =
            (0..module.ty(x).elements()).map(|at| can_hide(at).then(|| -fill[read(2, at)])).collect();
        let shape = module.ty(x).shape().to_vec();
        let empty = groups(&shape, &[axis]).filter(|row| flags.is_some() && row.iter().all(|&at| can_hide(at)));
        Some(Self { empty: empty.flatten().collect(), shape, penalties, has_secret_mask: flags.is_none() })
    }

    fn least_penalty(&self) -> f64 {
        self.penalties.iter().flatten().copied().fold(f64::INFINITY, f64::min)
    }

    /// Whether scores of this size could count in spite of it.
    pub fn is_reached_by(&self, magnitude: f64) -> bool {
        self.least_penalty() < hiding(magnitude) || !self.empty.is_empty()
    }

    /// The softmax, with the fill added to the scores wherever those of this size could reach it.
    pub fn add_to_scores(&self, writer: &mut Writer<'_>, softmax: &Op, magnitude: f64) -> Result<Value> {
        ensure!(!self.has_secret_mask,
            "the mask of this softmax takes only {} off scores that reach {magnitude:.1e}, and may not hide them", self.least_penalty();
            help: "export the model with minus infinity, or the least float, in its mask");
        let mut is_hidden: Vec<bool> =
            self.penalties.iter().map(|own| own.is_some_and(|own| own >= hiding(magnitude))).collect();
        self.empty.iter().for_each(|&at| is_hidden[at] = false);
        let bias =
            self.penalties.iter().zip(&is_hidden).map(|(own, &hidden)| own.filter(|_| !hidden).map_or(0.0, |own| -own));
        let bias = writer.constant(self.shape.clone(), bias.collect())?;
        let mut operands = vec![writer.add(softmax.operands[0], bias)?];
        if is_hidden.contains(&true) {
            let mask =
                writer.constant(self.shape.clone(), is_hidden.iter().map(|&hidden| f64::from(!hidden)).collect())?;
            operands.extend([mask, softmax.operands[2]]);
        }
        writer.module.push(softmax.kind.clone(), &operands, writer.loc)
    }

    /// The size up to which scores are to be accepted, if they were seen up to `magnitude`. No guard is needed against
    /// a fill that absorbs every score.
    pub fn limit(&self, magnitude: f64) -> Option<f64> {
        let penalty = Some(self.least_penalty()).filter(|&penalty| -penalty > ABSORBING)?;
        Some((ACCEPTED_SHARE * penalty).min(MARGINS.high * magnitude.max(1.0)))
    }
}

/// Has an input refused if any of its scores, hidden or not, is larger than `limit`.
pub(super) fn guard(writer: &mut Writer<'_>, scores: Value, limit: f64) -> Result<()> {
    writer.affine(scores, 1.0, 0.5 / limit)?;
    writer.guard(Range { low: 0.5, high: 1.5 });
    Ok(())
}
