//! Chooses the products whose giant steps follow Horner's rule, and so share their keys.

use std::collections::BTreeSet;

use chet_dialects::hisa::{HisaOp, KeyTable, KeyUse, Term, horner_steps};
use chet_dialects::{Kind, Module, Op};

use crate::model::cost::{Prices, Rotations};

/// The distinct steps of one product that need a key.
pub(super) struct LinearKeys {
    babies: Vec<KeyUse>,
    /// Its giant steps, if each is taken by itself.
    apart: Vec<KeyUse>,
    by_horner: Vec<KeyUse>,
}

fn distinct(steps: impl Iterator<Item = usize>) -> Vec<KeyUse> {
    BTreeSet::from_iter(steps).into_iter().filter(|&step| step != 0).map(KeyUse::Rotation).collect()
}

impl LinearKeys {
    pub fn of(terms: &[Term], slots: usize) -> Self {
        let steps = horner_steps(terms, slots);
        Self {
            babies: distinct(terms.iter().map(|term| term.baby % slots)),
            apart: distinct(steps.keys().map(|&(_, giant)| giant)),
            by_horner: distinct(steps.into_values()),
        }
    }

    fn giants(&self, horner: bool) -> &[KeyUse] {
        if horner { &self.by_horner } else { &self.apart }
    }

    /// All its keys, with or without the rule.
    pub fn with_giants(&self, horner: bool) -> Vec<KeyUse> {
        [&self.babies, self.giants(horner)].concat()
    }
}

/// Sets the rule for each `hisa.linear`. `wants` is also told whether it is a stage of comparisons.
fn choose(module: &mut Module, wants: impl Fn(&LinearKeys, bool) -> bool) {
    let slots = module.header.slots.unwrap_or(1);
    for op in &mut module.ops {
        let Kind::Hisa(HisaOp::Linear { terms, horner, .. }) = &mut op.kind else { continue };
        *horner = wants(&LinearKeys::of(terms, slots), op.notes.allowance.is_some());
    }
}

/// Follows the rule only in the stages of comparisons, whose kernel has chosen their steps for it.
pub(super) fn nowhere(module: &mut Module) {
    choose(module, |keys, compares| compares && keys.by_horner.len() < keys.apart.len());
}

/// Follows the rule wherever that takes fewer keys.
pub(super) fn where_fewer(module: &mut Module) {
    choose(module, |keys, _| keys.by_horner.len() < keys.apart.len());
}

/// Follows the rule as the program did that these keys were made for: wherever they reach a higher level so.
pub(crate) fn where_keyed(module: &mut Module, given: &KeyTable) {
    // A missing key is below every level. The giant steps alone decide where a baby step has no key either way.
    let reach = |keys: &LinearKeys, horner| (given.reach(&keys.with_giants(horner)), given.reach(keys.giants(horner)));
    choose(module, |keys, _| reach(keys, true) > reach(keys, false));
}

/// The seconds of the giant steps that follow the rule in a placed module, from the prices by level.
pub(super) fn giant_seconds(module: &Module, prices: &[Prices]) -> f64 {
    let seconds = |op: &Op| {
        let Some(HisaOp::Linear { terms, horner: true, .. }) = op.kind.hisa() else { return None };
        let giants = horner_steps(terms, module.header.slots?).values().filter(|&&step| step != 0).count();
        Some(
            prices[module.ty(op.operands[0]).place()?.level]
                .switching_time(Rotations { giants, ..Rotations::default() }),
        )
    };
    module.ops.iter().filter_map(seconds).sum()
}
