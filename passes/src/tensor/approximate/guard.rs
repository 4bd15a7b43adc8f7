//! Lets the decryptor tell when an activation's operand has left the domain of its polynomial.
//!
//! Just outside its domain a fit is wrong, but not yet large enough to pass for an overflow. So the program also
//! returns a Chebyshev polynomial of even degree of each of the operand's `n` elements. On a slightly narrower domain
//! each term is within ±1, and no term is ever under −1. One element at the edge of the fit's domain outweighs all the
//! others, so `lower-to-hisa` may return only their mean.
//!
//! The degree is a power of two, and the fit is written over the same narrower domain. The guard's squares are then
//! those that the fit takes anyway, and `cse` merges them.

use chet_dialects::tensor::{MAX_DEGREE, TensorOp};
use chet_dialects::{Module, Notes, Port, Range};
use chet_ir::{Loc, Result, Value, ensure};

use super::recipe::Watch;
use crate::model::noise::{RESCALE_NOISE_BITS, round_bits};

/// A guard gives up at most this share of a domain, to save a square.
const MAX_GIVEN_UP: f64 = 0.08;
/// Outside the narrower domain, a fit's own Chebyshev polynomials magnify its noise. They may reach this.
const MAX_MAGNIFICATION: f64 = 256.0;
/// From this degree on, layouts keep junk out of a series' operand, so that all slots may be summed.
const LEAST_DEGREE: usize = 8;
/// The highest power of two that is the degree of one series. A higher one takes two: Tₘₙ is Tₘ of Tₙ.
const MAX_SERIES_DEGREE: usize = 1 << MAX_DEGREE.ilog2();
/// The bits to which the term of a single element is right. The noise in unused slots is added to it.
const LONE_TERM_BITS: f64 = 15.0;
/// The errors of many terms average out, and each needs only this many.
const LEAST_TERM_BITS: f64 = 4.0;
/// The tolerance of a term, and of their mean.
const TOLERANCE: f64 = 0.25;
/// A term at the edge of the fit's domain is this many times `n`. The mean is refused past 1.25, and the other terms
/// and the error may take 1.25 off it.
pub(crate) const EDGE: f64 = 3.0;
/// A degree is enough if it is within this factor of what the edge needs, which only rounding can be.
const ROUNDING_SLACK: f64 = 1.0 - 1e-6;

/// The middle `share` of an interval.
pub(super) fn middle(Range { low, high }: Range, share: f64) -> Range {
    let (centre, half) = ((low + high) / 2.0, (high - low) / 2.0 * share);
    Range { low: centre - half, high: centre + half }
}

/// The part of a fit's domain that its guard accepts, whatever the degree.
pub(super) fn surely_accepted(domain: Range) -> Range {
    middle(domain, 1.0 - MAX_GIVEN_UP)
}

/// The share of a fit's domain that its guard accepts, if the fit starts with a series of this degree.
pub(super) fn accepted_share(elements: usize, degree: usize) -> f64 {
    // At cosh(angle), Tₖ is cosh(k angle).
    let widest = (1.0 - MAX_GIVEN_UP).recip().acosh().min(MAX_MAGNIFICATION.acosh() / degree as f64);
    let own = least_degree(elements, widest).max(degree.next_power_of_two());
    (edge_angle(elements) / own as f64).cosh().recip()
}

fn edge_angle(elements: usize) -> f64 {
    (EDGE * elements as f64).acosh()
}

/// The least degree of a guard that reaches the edge at the cosh of this angle.
fn least_degree(elements: usize, angle: f64) -> usize {
    let needed = (ROUNDING_SLACK * edge_angle(elements) / angle).ceil() as usize;
    needed.max(LEAST_DEGREE).checked_next_power_of_two().unwrap_or(usize::MAX)
}

/// Appends the guard of `x`, and makes it the last result.
pub(super) fn add(module: &mut Module, x: Value, Watch { accepted, valid, .. }: Watch, loc: &Loc) -> Result<()> {
    let elements = module.ty(x).elements();
    let gap = (valid.high - accepted.high).min(accepted.low - valid.low);
    let degree = least_degree(elements, (1.0 + 2.0 * gap / (accepted.high - accepted.low)).acosh());
    ensure!(degree <= MAX_SERIES_DEGREE.pow(2), "the domain {valid} is too narrow beside its size to be guarded";
        help: "centre the operand of this activation");
    let unit = Range { low: -1.0, high: 1.0 };
    let first = degree.min(MAX_SERIES_DEGREE);
    let term_bits = (LONE_TERM_BITS - (elements as f64).log2()).max(LEAST_TERM_BITS);
    let mut value = x;
    let mut left = degree;
    for (own, domain) in [(first, accepted), (degree / first, unit)].into_iter().filter(|(own, _)| *own > 1) {
        left /= own;
        let coefficients = (0..=own).map(|at| f64::from(at == own)).collect();
        let op = module.push_op(TensorOp::Chebyshev { coefficients, domain }.into(), &[value], &[], loc)?;
        // Tₖ magnifies an error by up to k².
        let bits = round_bits(RESCALE_NOISE_BITS + term_bits + 2.0 * (left as f64).log2());
        *op.notes = Notes { range: Some(unit), rms: Some(1.0), bits: Some(bits), ..Notes::default() };
        value = op.results[0];
    }
    let name = format!("{} (guard {})", loc.layer.as_deref().unwrap_or("activation"), module.results.len());
    let port = Port { name: Some(name), range: Some(unit), tolerance: Some(TOLERANCE), guard: true, ..Port::default() };
    module.results.push((value, port));
    Ok(())
}
