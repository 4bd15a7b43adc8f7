//! A module's parameters as the CKKS backend takes them.

use chet_backend_heaan::{Error, ParametersLiteral, RingKind, Security};
use chet_dialects::hisa::{Params, Ring};
use chet_ir::Diagnostic;

/// The backend's form of the parameters of a verified module. With `modulus_bits` it has no primes.
pub fn literal(params: &Params) -> ParametersLiteral {
    let ring = if params.ring == Ring::Real { RingKind::Real } else { RingKind::Complex };
    let mut literal = ParametersLiteral::new(ring, params.log_n as u32, params.primes.clone(), params.special.clone());
    literal.digits = params.digit_sizes();
    literal.security = Security::from_bits(params.security as u32).unwrap_or_default();
    literal
}

/// The same for each tier. The first is [`literal`].
pub fn tier_literals(params: &Params) -> Vec<ParametersLiteral> {
    params.by_tier().map(|tier| literal(&tier)).collect()
}

/// An error of the CKKS backend, as ours.
pub(crate) fn refusal(error: Error) -> Diagnostic {
    Diagnostic::new(error.to_string())
}
