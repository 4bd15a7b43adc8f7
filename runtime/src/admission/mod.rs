//! What each backend will load: the checks of security and soundness that come before any work.

mod special_primes;

use chet_backend_heaan::ParametersLiteral;
use chet_dialects::hisa::{HisaOp, Profile, key_uses};
use chet_dialects::{Module, Stage};
use chet_ir::{Diagnostic, Result, ensure};

use crate::Backend;
use crate::bootstrap::check_bootstraps;
use crate::params::{literal, refusal, tier_literals};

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

impl Backend {
    /// Checks that the module is sound and secure, and that the backend has all that it needs.
    pub(crate) fn admit(self, module: &Module) -> Result<()> {
        module.verify()?;
        check_params(module)?;
        let (stage, params) = (Stage::of(module), module.header.params.as_ref());
        for (op, instruction) in module.ops.iter().filter_map(|op| Some((op, op.kind.hisa()?))) {
            let check = || {
                ensure!(!matches!(instruction, HisaOp::Server { .. }), "this is a client file, which has no program in it";
                    help: "it serves keygen, encrypt, decrypt and query; to evaluate, give the compiled program");
                let can_bootstrap = self != Self::Ckks || params.is_none_or(|params| params.bootstrap.is_some());
                ensure!(can_bootstrap || instruction.profile() != Profile::Bootstrap,
                    "{} needs the Bootstrap profile, which the {self} backend has only with `bootstrap` in `params`", op.kind;
                    help: "leave `params` out and run --select-params, or run it on the plain or noise backend");
                let keyless = params.is_some_and(|params| params.special.is_empty() && params.modulus_bits.is_none());
                ensure!(!keyless || key_uses(module, op).0.is_empty(), "{} needs an evaluation key, and so a `special` prime", op.kind;
                    help: "add one to `params`, or run --select-params");
                Ok(())
            };
            check().map_err(|error: Diagnostic| module.error_at(&op.loc, error))?;
        }
        ensure!(self == Self::Plain || params.is_some(), "the {self} backend needs encryption parameters, and this {stage} module has none";
            help: "compile it with `chet-opt --compile`, or run it on the plain backend");
        ensure!(self != Self::Ckks || params.is_some_and(|params| params.modulus_bits.is_none()),
            "the ckks backend needs `primes`, and this module has `modulus_bits`";
            help: "give it primes with `chet-opt --select-params`, or run it on the plain or noise backend");
        params.filter(|_| self == Self::Ckks).map_or(Ok(()), |params| special_primes::check(module, params))
    }
}
