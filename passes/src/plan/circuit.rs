//! The cuts and the parameters of an unplaced module at its noted scales, and the program that a plan gives.

use chet_dialects::{CircuitPlan, Module};
use chet_ir::{Result, bail};

use super::cuts;
pub(super) use super::params::Choice;
use super::params::{self, fitted};
use crate::context::Context;
use crate::hisa::levels::Levels;
use crate::hisa::needs::encodes_weights;
use crate::hisa::probes::input_ports;
use crate::hisa::{bootstraps, place};
use crate::model::bootstrap::LEAST_LOG_N;
use crate::model::noise::{DEFAULT_BITS, DEFAULT_WEIGHT_BITS, round_bits};

/// Bootstraps take gigabytes of keys, so where they are not needed they must cut the time to this share.
const WORTHWHILE: f64 = 0.8;

/// The module with every scale moved by the same number of bits, but for those that the user has fixed.
pub(super) fn shifted(module: &Module, bits: f64, context: &Context) -> Module {
    let moved = |noted: Option<f64>, fixed: Option<usize>, default: f64| match fixed {
        Some(fixed) => noted.unwrap_or(fixed as f64),
        None => round_bits(noted.unwrap_or(default) + bits),
    };
    let options = &context.options;
    let mut module = module.clone();
    for port in input_ports(&mut module) {
        port.bits = Some(moved(port.bits, options.input_bits, DEFAULT_BITS));
    }
    for op in &mut module.ops {
        if op.notes.bits.is_some() {
            op.notes.bits = Some(moved(op.notes.bits, options.input_bits, DEFAULT_BITS));
        }
        if op.notes.weight_bits.is_some() || encodes_weights(op) {
            op.notes.weight_bits = Some(moved(op.notes.weight_bits, options.weight_bits, DEFAULT_WEIGHT_BITS));
        }
    }
    module
}

/// Takes the plan out of an unplaced module. It is given back only if it was made for these ops and these options.
pub(super) fn take_current(module: &mut Module, context: &Context) -> Option<CircuitPlan> {
    let plan = module.header.plan.circuit.take()?;
    let is_secure = context.options.security.is_none_or(|asked| asked == plan.params.security);
    let is_allowed = plan.cuts.is_empty() || context.may_bootstrap();
    (plan.ops == module.ops.len() && is_secure && is_allowed).then_some(plan)
}

/// Whether bootstraps may be added, and could be of use. A circuit that fits their least ring is faster without any.
pub(super) fn may_cut(module: &Module, levels: &Levels, context: &Context) -> bool {
    let has_own = module.ops.iter().any(|op| op.kind.is_bootstrap());
    context.may_bootstrap() && !has_own && !levels.depths.fits(1.0, context.security(), LEAST_LOG_N)
}

/// The fastest cuts and parameters, if any are secure.
pub(super) fn choose(module: &Module, context: &Context) -> Result<Option<Choice>> {
    let levels = Levels::of(module, &context.options)?;
    let uncut = params::choose(module, &levels, context)?;
    if !may_cut(module, &levels, context) {
        return Ok(uncut);
    }
    let most = uncut.as_ref().map_or(f64::INFINITY, |uncut| WORTHWHILE * uncut.seconds);
    Ok(cuts::choose(module, &levels, most, context)?.or(uncut))
}

/// The error for a module that no secure parameters hold.
pub(super) fn refuse<T>(module: &Module, context: &Context) -> Result<T> {
    let levels = Levels::of(module, &context.options)?;
    if params::has_bootstraps(module, context) {
        bail!("no secure modulus holds both a bootstrap and the {:.0} bits of the deepest stretch between two", levels.depths.total;
            help: "bootstrap more often, or allow a larger --max-error")
    }
    let needed = fitted::needed_bits(module, &levels)?;
    Err(levels.depths.too_deep(module, needed, context.security()).help(context.depth_advice()))
}

/// The program that the passes will make of a module under a plan. `None` if its parameters do not hold the module.
pub(super) fn realize(module: &Module, plan: &CircuitPlan, context: &Context) -> Result<Option<Module>> {
    let mut module = shifted(module, plan.shift, context);
    module.header.plan.circuit = Some(plan.clone());
    bootstraps::apply(&mut module, &context.options)?;
    let holds = place::apply(&mut module, plan.params.clone(), plan.rescaling, &context.options)?;
    Ok(holds.then_some(module))
}
