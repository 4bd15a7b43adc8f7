//! Lets the decryptor tell when an activation's operand has left the domain of its polynomial.
//!
//! Just outside its domain a fit is wrong, but not yet large enough to pass for an overflow. So the program also
//! returns the sum of a Chebyshev polynomial of even degree over all `n` elements of the operand. On a slightly narrower
//! domain each term is within ±1, and one element at the edge of the fit's domain outweighs all the others.

use chet_dialects::tensor::TensorOp;
use chet_dialects::{Module, Notes, Port, Range};
use chet_ir::Result;

use crate::model::noise::{RESCALE_NOISE_BITS, round_bits};

/// Five squarings. A higher degree would give up less of the domain, but be deeper than most fits.
const DEGREE: usize = 32;
/// The bits to which each term is right.
const TERM_BITS: f64 = 8.0;
/// The sum's tolerance, as a share of `n`.
const TOLERANCE_SHARE: f64 = 0.25;
/// A term at the edge of the fit's domain is this many times `n`. The sum is refused past 1.25 `n`, and the other terms
/// and the error may take 1.25 `n` off it.
const EDGE: f64 = 3.0;

/// Adds the guard for the op at `site`, which is fitted on `domain`.
pub(super) fn add(module: &mut Module, site: usize, domain: Range) -> Result<()> {
    let (x, loc) = (module.ops[site].operands[0], module.ops[site].loc.clone());
    let (count, rank) = (module.ty(x).elements() as f64, module.ty(x).shape().len());
    let reach = ((EDGE * count).acosh() / DEGREE as f64).cosh();
    let (middle, half) = ((domain.low + domain.high) / 2.0, (domain.high - domain.low) / 2.0 / reach);
    let coefficients = (0..=DEGREE).map(|at| f64::from(at == DEGREE)).collect();
    let term = TensorOp::Chebyshev { coefficients, domain: Range { low: middle - half, high: middle + half } };
    let mut value = x;
    for (op, size) in [(term, 1.0), (TensorOp::Sum { axes: (0..rank).collect() }, count)] {
        let op = module.push_op(op.into(), &[value], &[], &loc)?;
        let bits = round_bits(RESCALE_NOISE_BITS + TERM_BITS - size.log2());
        *op.notes = Notes {
            range: Some(Range { low: -size, high: size }),
            rms: Some(size),
            bits: Some(bits),
            ..Notes::default()
        };
        value = op.results[0];
    }
    let name = format!("{} (guard {})", loc.layer.as_deref().unwrap_or("activation"), module.results.len());
    let (range, tolerance) = (Some(Range { low: -count, high: count }), Some(count * TOLERANCE_SHARE));
    module.results.push((value, Port { name: Some(name), range, tolerance, guard: true, ..Port::default() }));
    Ok(())
}
