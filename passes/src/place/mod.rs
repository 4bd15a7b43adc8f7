//! Levels, scales and parameters: the passes `insert-rescale`, `select-params` and `search-precision`.
//!
//! Primes are fitted to the program, not the program to primes. A value is rescaled only when it is about to be
//! squared, or when that saves a limb at no cost, and then by a prime that brings it just down to its least scale.

mod align;
mod build;
mod chain;
mod needs;
mod params;
mod placer;
pub(crate) mod search;

use chet_dialects::hisa::{Params, Ring, erase_placement, served_program};
use chet_dialects::{Module, Stage};
use chet_ir::{Result, bail, ensure};

use self::chain::Chain;
use self::needs::Needs;
use self::placer::Placer;
use crate::Context;
use crate::depth::{LOG_N, modulus_limit};

/// Removes any placement. Returns the parameters that the module had.
fn unplace(module: &mut Module, pass: &str) -> Result<Option<Params>> {
    ensure!(Stage::of(module) == Stage::Hisa, "{pass} needs a hisa module"; help: "run --lower-to-hisa first");
    if served_program(module).is_some() {
        bail!("this is a client file, which holds no program"; help: "give {pass} the program itself");
    }
    let params = module.header.params.clone();
    erase_placement(module);
    module.infer_and_verify()?;
    Ok(params)
}

/// The pass `select-params`.
pub(crate) fn select_params(module: &mut Module, context: &Context) -> Result<()> {
    let old = unplace(module, "select-params")?;
    let security = context.options.security.or(old.map(|params| params.security)).unwrap_or(128);
    params::select(module, &Needs::of(module, context)?, security, context)?.apply(module)
}

/// The pass `insert-rescale`.
pub(crate) fn insert_rescale(module: &mut Module, context: &Context) -> Result<()> {
    let old = unplace(module, "insert-rescale")?;
    let needs = Needs::of(module, context)?;
    let chain = old.as_ref().map_or_else(Chain::powers_of_two, Chain::given);
    let mut placer = Placer::run(module, &needs, chain)?;
    let needed = placer.modulus_bits(old.is_none());
    let params = match old {
        Some(params) => {
            let available = params.bits_at(params.top_level());
            ensure!(needed <= available, "the program needs {needed:.0} bits of modulus, and its `params` have {available:.0}";
                help: "run --select-params");
            params
        }
        None => {
            let (security, slots) = (context.security(), module.header.slots.unwrap_or(1) * module.header.lanes());
            let fits = |&log_n: &usize| 2.0 * needed.ceil() <= modulus_limit(security, log_n) && slots <= 1 << log_n;
            let log_n = LOG_N.clone().find(fits).ok_or_else(|| placer.too_deep(2.0 * needed, security))?;
            let (primes, special, digits, modulus_bits) =
                (vec![], vec![], vec![], Some(needed.ceil().max(1.0) as usize));
            Params { ring: Ring::Real, log_n, security, primes, special, digits, modulus_bits, bootstrap: None }
        }
    };
    placer.lower_results();
    placer.finish(params).apply(module)
}
