//! A module's bootstrap parameters as the CKKS backend takes them, and the other way round.

use chet_backend_heaan::{BootstrapLiteral, BootstrapPlan, Error};
use chet_dialects::Module;
use chet_dialects::hisa::{BootstrapParams, Params, Scale};
use chet_ir::{ErrorKind, Result, ensure};

use crate::params::{literal, refusal};

/// log2 of the largest chance that an evaluation fails through one of its bootstraps.
const FAILURE_BITS: f64 = -40.0;

/// The record that a module holds for a bootstrap.
pub fn bootstrap_params(literal: &BootstrapLiteral) -> BootstrapParams {
    let literal = literal.clone();
    BootstrapParams {
        periods: literal.periods,
        input_level: literal.input_level,
        to_coefficients: literal.to_coefficients,
        magnitude: Scale(literal.magnitude_bits),
        gain: Scale(literal.gain_bits),
        ratio: Scale(literal.ratio_bits),
        sine_scale: Scale(literal.sine_scale_bits),
        range: literal.range,
        degree: literal.degree,
        double_angles: literal.double_angles,
        baby_steps: literal.baby_steps,
        to_slots: literal.to_slots,
        sine: literal.sine,
        carriers: literal.carriers,
        special: literal.special,
        digits: literal.digits,
        low_special: literal.low_special,
        sparse_prime: literal.sparse_prime,
        sparse_special: literal.sparse_special,
        ring_doublings: literal.ring_doublings as usize,
        return_special: literal.return_special,
        return_digits: literal.return_digits,
    }
}

fn bootstrap_literal(params: BootstrapParams) -> BootstrapLiteral {
    let mut literal = BootstrapLiteral::default();
    literal.periods = params.periods;
    literal.input_level = params.input_level;
    literal.to_coefficients = params.to_coefficients;
    literal.magnitude_bits = params.magnitude.0;
    literal.gain_bits = params.gain.0;
    literal.ratio_bits = params.ratio.0;
    literal.sine_scale_bits = params.sine_scale.0;
    literal.range = params.range;
    literal.degree = params.degree;
    literal.double_angles = params.double_angles;
    literal.baby_steps = params.baby_steps;
    literal.to_slots = params.to_slots;
    literal.sine = params.sine;
    literal.carriers = params.carriers;
    literal.special = params.special;
    literal.digits = params.digits;
    literal.low_special = params.low_special;
    literal.sparse_prime = params.sparse_prime;
    literal.sparse_special = params.sparse_special;
    literal.ring_doublings = u32::try_from(params.ring_doublings).unwrap_or(u32::MAX);
    literal.return_special = params.return_special;
    literal.return_digits = params.return_digits;
    literal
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
    ensure!(bits <= FAILURE_BITS,
        "an evaluation would fail with chance 2^{bits:.1} in its {count} bootstraps, and the limit is 2^{FAILURE_BITS}";
        help: "the bootstrap needs a wider `range`: leave `params` out, and run --select-params");
    Ok(())
}
