//! Chooses the products whose giant steps follow Horner's rule, and so share their keys.

use std::collections::BTreeSet;

use chet_dialects::hisa::{HisaOp, Keys, horner_steps};
use chet_dialects::{Kind, Module};

/// The distinct giant steps of one product that need a key.
struct GiantKeys {
    apart: BTreeSet<usize>,
    by_horner: BTreeSet<usize>,
}

/// Sets the rule for each `hisa.linear`.
fn choose(module: &mut Module, wants: impl Fn(&GiantKeys) -> bool) {
    let slots = module.header.slots.unwrap_or(1);
    for op in &mut module.ops {
        let Kind::Hisa(HisaOp::Linear { terms, horner, .. }) = &mut op.kind else { continue };
        let steps = horner_steps(terms, slots);
        let apart = steps.keys().map(|&(_, giant)| giant).filter(|&step| step != 0).collect();
        *horner = wants(&GiantKeys { apart, by_horner: steps.into_values().filter(|&step| step != 0).collect() });
    }
}

pub(super) fn nowhere(module: &mut Module) {
    choose(module, |_| false);
}

/// Follows the rule wherever that takes fewer keys.
pub(super) fn where_fewer(module: &mut Module) {
    choose(module, |keys| keys.by_horner.len() < keys.apart.len());
}

/// Follows the rule as the program did that these keys were made for: wherever they reach a higher level so.
pub(super) fn where_keyed(module: &mut Module, given: &Keys) {
    let level = |step: &usize| given.rotations.iter().position(|listed| listed == step).map(|at| given.levels[at]);
    // A missing key is below every level.
    let reach = |steps: &BTreeSet<usize>| steps.iter().map(level).min();
    choose(module, |keys| reach(&keys.by_horner) > reach(&keys.apart));
}
