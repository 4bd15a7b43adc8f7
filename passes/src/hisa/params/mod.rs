//! The pass `select-params`: the ring, the primes and the key-switching digits of least predicted time that are secure.

mod fitted;
mod shared;
mod special;
mod tiers;

use chet_dialects::Module;
use chet_ir::{Result, bail};

pub(super) use self::special::Selection;
use super::levels::Levels;
use super::prepare::unplace;
use crate::context::{Context, DEFAULT_SECURITY, Pass};
use crate::model::bootstrap::{self, USUAL_LOG_N};

pub(crate) const PASS: Pass = Pass {
    name: "select-params",
    doc: "Chooses secure parameters, and places rescales, levels and scales for them. It takes the smallest \
          ring that holds the circuit, primes fitted to its layers, and the fastest key-switching digits for each tier of \
          levels. With \
          bootstraps, each prime is fitted to all stretches, and each op runs at the lowest level that it can.",
    options: &["input-bits", "weight-bits", "security"],
    run,
};

/// How far the primes of a program with bootstraps are fitted.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Care {
    /// They have one size, which is enough to compare sets of cuts.
    Rough,
    /// Each is then fitted to its level.
    Final,
}

fn run(module: &mut Module, context: &Context) -> Result<()> {
    let old = unplace(module, PASS.name)?;
    let security = context.options.security.or(old.map(|params| params.security)).unwrap_or(DEFAULT_SECURITY);
    let selection = select(module, security, Care::Final, context)?;
    selection.placement.apply(module)?;
    let is_ideal = module.header.params.as_ref().is_some_and(|params| params.bootstrap.is_none());
    if is_ideal && module.ops.iter().any(|op| op.kind.is_bootstrap()) {
        context.notice(
            "only the plain and noise backends run these bootstraps: under encryption each needs 128-bit security, and \
             a `range` or samples to measure one on"
                .into(),
        );
    }
    Ok(())
}

/// The placement of an unplaced module under the best parameters.
pub(super) fn select(module: &Module, security: usize, care: Care, context: &Context) -> Result<Selection> {
    let levels = Levels::of(module, &context.options)?;
    let model = &context.cost_model;
    if bootstrap::is_offered(security) && shared::demand(module, &levels, USUAL_LOG_N).is_some() {
        let Some(selection) = shared::select(module, &levels, security, care, model)? else {
            bail!("no secure modulus holds both a bootstrap and the {:.0} bits of the deepest stretch between two", levels.depths.total;
                help: "bootstrap more often, or allow a larger --max-error")
        };
        return Ok(selection);
    }
    match fitted::select(module, &levels, security, model)? {
        Some(selection) => Ok(selection),
        None => {
            let needed = fitted::needed_bits(module, &levels)?;
            Err(levels.depths.too_deep(module, needed, security).help(context.depth_advice()))
        }
    }
}
