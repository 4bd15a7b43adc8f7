//! The work that a placement asks for at each level, from which any choice of special primes can be priced.

use std::collections::BTreeSet;

use chet_dialects::Module;
use chet_dialects::hisa::{HisaOp, KeyUse, Params, key_uses};
use indexmap::IndexSet;
use rustc_hash::FxBuildHasher;

use super::graph::{Action, NodeId, Step};
use super::modulus::Primes;
use super::placer::Placer;
use crate::hisa::horner::LinearKeys;
use crate::model::cost::{CostModel, Prices};
use crate::model::steps::{Steps, ring_period};

/// The steps of each op of an unplaced module. Most ops have the same as many others.
pub(crate) struct Costs {
    distinct: IndexSet<Steps, FxBuildHasher>,
    by_op: Vec<u32>,
}

impl Costs {
    pub fn of(module: &Module) -> Self {
        let mut distinct = IndexSet::default();
        let by_op = module.ops.iter().map(|op| distinct.insert_full(Steps::of(module, op)).0 as u32).collect();
        Self { distinct, by_op }
    }
}

/// The work of a placement, and how much noise its key switching may add.
pub(crate) struct Load {
    /// By level.
    pub steps: Vec<Steps>,
    /// By level: the least that any switched value's scale is above its floor. `None` if no key is switched.
    margins: Vec<Option<f64>>,
    /// For each bootstrap: its period in slots of the ring, and the level of its result.
    pub bootstraps: Vec<(usize, usize)>,
}

impl Load {
    pub fn of(placer: &Placer<'_, Primes>, costs: &Costs) -> Self {
        let count = placer.aligner.modulus.count();
        let graph = placer.graph();
        let mut load =
            Self { steps: vec![Steps::default(); count], margins: vec![None; count], bootstraps: Vec::new() };
        for step in graph.steps.iter().filter(|step| !step.operands.is_empty()) {
            let steps = match step.action {
                Action::Original => costs.distinct[costs.by_op[step.origin as usize] as usize],
                Action::Rescale => Steps::rescale(),
                Action::Relinearize => Steps::switched(1),
                Action::Drop | Action::Lift | Action::Decode => continue,
            };
            if step.action == Action::Original {
                let period = ring_period(placer.module, &placer.module.ops[step.origin as usize]);
                load.bootstraps.extend(period.map(|period| (period, count - 1 - graph[step.result].depth)));
            }
            let level = count - 1 - graph[step.operands[0]].depth;
            load.steps[level].add(steps);
            if steps.switches_keys() {
                let margins = switched(placer.module, step).iter().map(|&x| graph.excess(x).max(0.0));
                load.margins[level] = margins.chain(load.margins[level]).reduce(f64::min);
            }
        }
        load
    }

    /// The least margin of a key switch at `level` or below.
    pub fn margin(&self, level: usize) -> Option<f64> {
        self.margins[..=level].iter().flatten().copied().reduce(f64::min)
    }

    pub fn seconds(&self, params: &Params, model: &CostModel) -> f64 {
        self.seconds_at(&model.prices_by_level(params))
    }

    /// The same from the prices by level, which may go on above the top.
    pub fn seconds_at(&self, prices: &[Prices]) -> f64 {
        self.steps.iter().zip(prices).map(|(steps, prices)| steps.seconds(prices) + prices.transfer).sum()
    }
}

/// By level: the keys that a placement uses there, if giant steps follow Horner's rule.
pub(crate) fn keys_by_level(placer: &Placer<'_, Primes>) -> Vec<BTreeSet<KeyUse>> {
    let (graph, module) = (placer.graph(), placer.module);
    let (count, slots) = (placer.aligner.modulus.count(), module.header.slots.unwrap_or(1));
    let mut keys = vec![BTreeSet::new(); count];
    for step in graph.steps.iter().filter(|step| !step.operands.is_empty()) {
        let used = match (step.action, &module.ops.get(step.origin as usize)) {
            (Action::Relinearize, _) => vec![KeyUse::Relin],
            (Action::Original, Some(op)) => match op.kind.hisa() {
                Some(HisaOp::Linear { terms, .. }) => LinearKeys::of(terms, slots).with_giants(true),
                _ => key_uses(module, op).0,
            },
            _ => continue,
        };
        keys[count - 1 - graph[step.operands[0]].depth].extend(used);
    }
    keys
}

/// The values at whose scale a step switches keys. Only baby steps come before the step's own product.
fn switched<'a>(module: &Module, step: &'a Step) -> &'a [NodeId] {
    let slots = module.header.slots.unwrap_or(1);
    let has_babies = match module.ops[step.origin as usize].kind.hisa() {
        Some(HisaOp::Linear { terms, .. }) => terms.iter().any(|term| term.baby % slots != 0),
        _ => false,
    };
    if has_babies && step.action == Action::Original { &step.operands } else { std::slice::from_ref(&step.result) }
}
