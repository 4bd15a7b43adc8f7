//! Recognises activations that are spelled as a value times a gate.

use std::f64::consts::{FRAC_1_SQRT_2, FRAC_2_PI};

use chet_dialects::tensor::{Function, GELU_CUBIC, TensorOp};

use super::polynomial::Polynomial;

/// Exporters round constants such as √2 to single precision, and up to four such roundings meet in one coefficient.
const ROUNDING: f64 = 2.0 * f32::EPSILON as f64;
/// The width over which HardSwish's gate rises from 0 to 1, about zero.
const RAMP: f64 = 6.0;

/// `outer * function(inner * z)`
pub(super) struct Gated {
    pub function: Function,
    pub inner: f64,
    pub outer: f64,
}

fn close(a: f64, b: f64) -> bool {
    (a - b).abs() <= ROUNDING * a.abs().max(b.abs())
}

/// Matches `z * weight(gate(argument))`, where `z` and `argument` are polynomials of one value. With `after_softplus`,
/// a softplus stands between the gate and its argument.
pub(super) fn recognize(
    z: &Polynomial,
    weight: &Polynomial,
    gate: &TensorOp,
    after_softplus: bool,
    argument: &Polynomial,
) -> Option<Gated> {
    use Function::*;
    let &TensorOp::Activation { function, alpha, beta } = gate else { return None };
    let (&[_, slope], &[offset, factor]) = (&z.uniform()?[..], &weight.uniform()?[..]) else { return None };
    let root = FRAC_2_PI.sqrt();
    // The activation of u is u * (shift + gate(expected(u))) / divisor.
    let (function, expected, shift, divisor) = match (function, after_softplus) {
        (Sigmoid, false) => (Silu, vec![0.0, 1.0], 0.0, 1.0),
        (Erf, false) => (Gelu, vec![0.0, FRAC_1_SQRT_2], 1.0, 2.0),
        (Tanh, false) => (GeluTanh, vec![0.0, root, 0.0, GELU_CUBIC * root], 1.0, 2.0),
        (Tanh, true) => (Mish, vec![0.0, 1.0], 0.0, 1.0),
        (HardSigmoid, false) => (HardSwish, vec![(0.5 - beta) / alpha, 1.0 / (RAMP * alpha)], 0.0, 1.0),
        (Clip, false) if alpha == 0.0 && beta == RAMP => (HardSwish, vec![RAMP / 2.0, 1.0], 0.0, RAMP),
        _ => return None,
    };
    let (argument, degree) = (argument.uniform()?, expected.len() - 1);
    if argument.len() != expected.len() || !close(offset, shift * factor) {
        return None;
    }
    let ratio = argument[degree] / expected[degree];
    let stretch = if degree == 3 { ratio.cbrt() } else { ratio };
    // The activation is best applied to the value itself.
    let inner = if close(stretch, 1.0) { 1.0 } else { stretch } / slope;
    let expected = Polynomial::new(expected).of(&z.times(&Polynomial::new([inner]))).uniform()?;
    let outer = factor * divisor / inner;
    let outer = if close(outer, 1.0) { 1.0 } else { outer };
    let matches = expected.len() == argument.len() && expected.iter().zip(&argument).all(|(a, b)| close(*a, *b));
    (matches && inner.is_normal() && outer.is_normal()).then_some(Gated { function, inner, outer })
}
