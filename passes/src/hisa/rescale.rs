//! The pass `insert-rescale`: places a module under the parameters that it has, or else under a power of two.

use chet_dialects::Module;
use chet_dialects::hisa::{Params, Ring};
use chet_ir::{Result, bail, ensure};

use super::levels::Levels;
use super::place;
use super::prepare::unplace;
use super::scales::{Modulus, Placement, Placer, PowersOfTwo, Primes};
use crate::context::{Context, Pass};
use crate::model::modulus::{LOG_N, modulus_limit};

pub(crate) const PASS: Pass = Pass {
    name: "insert-rescale",
    doc: "Places rescales, levels and scales, over any that were there. It keeps the module's parameters. A \
          module without any gets base HEAAN's power-of-two modulus, which the plain and noise backends run.",
    options: &["input-bits", "weight-bits", "security"],
    run,
};

fn run(module: &mut Module, context: &Context) -> Result<()> {
    let old = unplace(module, PASS.name)?;
    let levels = Levels::of(module, &context.options)?;
    let placement = match old {
        None => under_new_power_of_two(module, &levels, context.security())?,
        Some(params) if params.modulus_bits.is_some() => {
            place_within(module, &levels, PowersOfTwo::up_to(params.top_level()), &params)?.finish(params)
        }
        Some(params) if params.bootstrap.is_some() => {
            let Some(placer) = place::over(module, &levels, &params, None)? else {
                bail!("a stretch between two bootstraps needs more levels than the {} that `params` have, or a longer period", params.top_level();
                    help: "run --select-params")
            };
            placer.finish(params)
        }
        Some(params) => {
            let mut placer = place_within(module, &levels, Primes::given(&params.primes), &params)?;
            placer.lower_results();
            placer.finish(params)
        }
    };
    placement.apply(module)
}

fn place_within<'a, M: Modulus>(
    module: &'a Module,
    levels: &'a Levels,
    modulus: M,
    params: &Params,
) -> Result<Placer<'a, M>> {
    let placer = Placer::run(module, levels, modulus)?;
    let needed = placer.least_modulus_bits();
    let available = params.bits_at(params.top_level());
    ensure!(needed <= available, "the program needs {needed:.0} bits of modulus, and its `params` have {available:.0}";
        help: "run --select-params");
    Ok(placer)
}

fn under_new_power_of_two(module: &Module, levels: &Levels, security: usize) -> Result<Placement> {
    let placer = Placer::run(module, levels, PowersOfTwo::up_to(usize::MAX))?;
    let needed = placer.modulus_bits().ceil().max(1.0);
    // Base HEAAN's keys have the square of its modulus.
    let with_keys = 2.0 * needed;
    let slots = module.header.width();
    let fits = |&log_n: &usize| with_keys <= modulus_limit(security, log_n) && slots <= 1 << log_n;
    let log_n = LOG_N.clone().find(fits).ok_or_else(|| {
        levels.depths.too_deep(module, with_keys, security).help("run --select-params, whose primes need half the bits")
    })?;
    Ok(placer.finish(Params { modulus_bits: Some(needed as usize), ..Params::bare(Ring::Real, log_n, security) }))
}
