//! A module's parameters as the CKKS backend takes them, and the check that every backend makes of them.

use chet_backend_heaan::{Error, ParametersLiteral, RingKind, Security};
use chet_dialects::Module;
use chet_dialects::hisa::{Params, Ring};
use chet_ir::{Diagnostic, Result, ensure};

use crate::bootstrap::check_bootstraps;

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

/// Checks that the parameters of a verified module, if it has any, are secure and that their primes suit the ring.
pub fn check_params(module: &Module) -> Result<()> {
    let Some(params) = &module.header.params else { return Ok(()) };
    let (literal, help) = (literal(params), "leave `params` out, and run --select-params");
    let (log_n, log_qp, security) = (literal.log_n, params.log_qp(), params.security);
    let limit = literal.security.max_log_qp(log_n).unwrap_or(0);
    ensure!(limit > 0, Insecure: "insecure parameters: no modulus is secure at log N {log_n}"; help: "raise `log_n` to 11 or more, or {help}");
    ensure!(log_qp <= f64::from(limit),
        Insecure: "insecure parameters: log2(QP) is {log_qp:.2}, but {security}-bit security at log N {log_n} allows at most {limit}";
        help: "raise `log_n`, use fewer or smaller primes, or {help}");
    if params.modulus_bits.is_none() {
        tier_literals(params)
            .iter()
            .try_for_each(ParametersLiteral::check)
            .map_err(|error| refusal(error).help(help))?;
    }
    check_bootstraps(module, params)
}

/// An error of the CKKS backend, as ours.
pub(crate) fn refusal(error: Error) -> Diagnostic {
    Diagnostic::new(error.to_string())
}
