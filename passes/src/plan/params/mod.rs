//! The ring, the primes and the key-switching digits of least predicted time that are secure.

pub(super) mod fitted;
pub(super) mod shared;
mod special;
mod tiers;

use chet_dialects::Module;
use chet_ir::Result;

pub(super) use self::special::Choice;
use crate::context::Context;
use crate::hisa::levels::Levels;
use crate::model::bootstrap::{self, Rings};

/// Whether a module has bootstraps that can run under encryption. Without a `range`, a bootstrap is an ideal one.
pub(super) fn has_bootstraps(module: &Module, context: &Context) -> bool {
    let mut bootstraps = module.ops.iter().filter(|op| op.kind.is_bootstrap()).peekable();
    bootstrap::is_offered(context.security())
        && bootstraps.peek().is_some()
        && bootstraps.all(|op| op.notes.range.is_some())
}

/// The best parameters for an unplaced module with the bootstraps that it has, if any are secure.
pub(super) fn choose(module: &Module, levels: &Levels, context: &Context) -> Result<Option<Choice>> {
    if !has_bootstraps(module, context) {
        return fitted::choose(module, levels, context.security(), &context.cost_model);
    }
    let search = shared::Search::new(module, levels, context);
    Rings::search(module.header.width(), |group| {
        let found = group.into_iter().map(|rings| search.starts(rings)).collect::<Result<Vec<_>>>()?;
        search.refine_best(found.into_iter().flatten().collect())
    })
}
