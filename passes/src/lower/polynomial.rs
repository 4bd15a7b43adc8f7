//! Polynomials of one ciphertext.

use chet_dialects::tensor::TensorOp;
use chet_ir::{Result, Sparse, Value, bail};

use super::emitter::Emitter;

/// The ciphertext that a polynomial is applied to.
#[derive(Clone, Copy)]
pub(super) struct Argument<'a> {
    pub value: Value,
    /// The slots that hold elements.
    pub used: &'a [u32],
    /// The operand's notes, and those of the polynomial's result.
    pub notes: [&'a chet_dialects::Notes; 2],
}

/// The degree of a `poly` or `chebyshev` op.
pub(crate) fn degree(op: &TensorOp) -> usize {
    match op {
        TensorOp::Poly { coefficients } | TensorOp::Chebyshev { coefficients, .. } => {
            coefficients.iter().rposition(|&c| c != 0.0).unwrap_or(0)
        }
        _ => 0,
    }
}

/// Evaluates a polynomial of degree two or more. At degree two, unused slots that hold zeros keep them.
pub(super) fn lower(emitter: &mut Emitter, op: &TensorOp, x: Argument<'_>) -> Result<Value> {
    let (TensorOp::Poly { coefficients }, 2) = (op, degree(op)) else { bail!("only quadratics can be lowered") };
    let [c, b, a] = [coefficients[0], coefficients[1], coefficients[2]];
    // a x² + b x is a (x + b/a) x, and the last factor goes into the scale.
    let shifted = emitter.add_scalar(x.value, b / a)?;
    let product = emitter.mul(x.value, shifted, x.notes[1].bits.map(|bits| bits + a.abs().log2()))?;
    let scaled = emitter.scale(product, a)?;
    emitter.add_plain(scaled, Sparse::new(emitter.slots, x.used.iter().map(|&slot| (slot, c)).collect())?)
}
