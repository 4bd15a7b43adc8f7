//! A module's bootstrap parameters as the CKKS backend takes them, and the other way round.

use chet_backend_heaan::{BootstrapLiteral, BootstrapPlan, BootstrapRequest, Error};
use chet_dialects::Module;
use chet_dialects::hisa::{BootstrapParams, Params, Scale};
use chet_ir::{ErrorKind, Result, ensure};

use crate::params::{literal, refusal};

/// Declares the conversions both ways, from one list of the fields: those that are the same in a module and in the
/// backend, and the scales, which the backend takes in bits. A field that the list lacks does not compile.
macro_rules! conversions {
    ($($same:ident),+; $($scale:ident = $bits:ident),+) => {
        /// The record that a module holds for a bootstrap.
        pub fn bootstrap_params(literal: &BootstrapLiteral) -> BootstrapParams {
            BootstrapParams {
                $($same: literal.$same.to_owned(),)+
                $($scale: Scale(literal.$bits),)+
                ring_doublings: literal.ring_doublings as usize,
            }
        }

        fn bootstrap_literal(params: BootstrapParams) -> BootstrapLiteral {
            let mut literal = BootstrapLiteral::default();
            $(literal.$same = params.$same;)+
            $(literal.$bits = params.$scale.0;)+
            literal.ring_doublings = u32::try_from(params.ring_doublings).unwrap_or(u32::MAX);
            literal
        }
    };
}

conversions! {
    periods, input_level, to_coefficients, range, degree, double_angles, baby_steps, to_slots, sine, carriers, special,
    digits, low_special, sparse_prime, sparse_special, return_special, return_digits;
    magnitude = magnitude_bits, gain = gain_bits, ratio = ratio_bits, sine_scale = sine_scale_bits
}

/// The bootstrap of verified parameters, if they have one. It is refused unless it is sound and secure.
pub fn bootstrap_plan(params: &Params) -> Result<Option<BootstrapPlan>> {
    let Some(bootstrap) = params.bootstrap.clone() else { return Ok(None) };
    BootstrapPlan::new(&literal(params), bootstrap_literal(bootstrap)).map(Some).map_err(|error| {
        let insecure = matches!(error, Error::Insecure { .. } | Error::InsecureSparseKey { .. });
        let kind = if insecure { ErrorKind::Insecure } else { ErrorKind::Model };
        refusal(error).of(kind).help("leave `params` out, and run --select-params")
    })
}

/// Checks a module's bootstrap, and that all its uses together are most unlikely to fail.
pub(crate) fn check_bootstraps(module: &Module, params: &Params) -> Result<()> {
    let Some(plan) = bootstrap_plan(params)? else { return Ok(()) };
    let count = module.ops.iter().filter(|op| op.kind.is_bootstrap()).count();
    let bits = (plan.failure() * count as f64).log2();
    let limit = BootstrapRequest::FAILURE_BITS;
    ensure!(bits <= limit,
        "an evaluation would fail with chance 2^{bits:.1} in its {count} bootstraps, and the limit is 2^{limit}";
        help: "the bootstrap needs a wider `range`: leave `params` out, and run --select-params");
    Ok(())
}
