//! The pass `select-rotation-keys`: lists the evaluation keys, and composes the rotations that get none.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use chet_dialects::Module;
use chet_dialects::hisa::{KeyTable, KeyUse, folds, key_uses, served_program};
use chet_ir::{Diagnostic, Result, bail, ensure};
use chet_runtime::Sizes;

use super::prepare::forget_liveness;
use super::routes::Routes;
use super::{compose, horner, thin};
use crate::context::{Context, Pass};
use crate::model::cost::{CostModel, Size};
use crate::model::steps::predict;
use crate::options::RotationKeys;

/// The bases whose powers are tried as the keys within a budget.
const RADIXES: [usize; 6] = [2, 4, 8, 16, 32, 64];
/// The most rotations, the busiest first, that may get a key of their own beside those.
const MAX_EXTRA_KEYS: usize = 200;
/// The time of a rotation goes with its level plus about this: a limb for level 0, and a special one.
const EXTRA_LIMBS: usize = 2;

pub(crate) const PASS: Pass = Pass {
    name: "select-rotation-keys",
    doc: "Lists the evaluation keys, each at the highest level that uses it in its tier. Where the time saved is worth the \
          keys, sums by doubling also get keys to take two steps at once, and giant steps run side by side. Otherwise those \
          share keys by Horner's rule. Rotations left without a key are composed from others, in one tier. A kept client's \
          keys are taken as they are.",
    options: &["rotation-keys", "key-budget"],
    run: select,
};

/// How often each rotation is done at each level, and the highest level of a relinearisation.
#[derive(Default)]
struct Demand {
    rotations: BTreeMap<(usize, usize), usize>,
    relin: Option<usize>,
}

impl Demand {
    fn of(module: &Module) -> Self {
        let mut demand = Self::default();
        for op in &module.ops {
            let (keys, level) = key_uses(module, op);
            for key in keys.into_iter().collect::<BTreeSet<_>>() {
                match key {
                    KeyUse::Relin => demand.relin = demand.relin.max(Some(level)),
                    KeyUse::Rotation(step) => *demand.rotations.entry((step, level)).or_default() += 1,
                }
            }
        }
        demand
    }

    /// The powers of a radix, to the left and perhaps to the right, at the highest level of any rotation.
    fn powers(&self, module: &Module, radix: usize, both_ways: bool) -> KeyTable {
        let (mut keys, slots) = (KeyTable::empty(module), module.header.slots.unwrap_or(1));
        self.relin.into_iter().for_each(|level| keys.insert(0, KeyUse::Relin, level));
        let Some(level) = self.rotations.keys().map(|(_, level)| *level).max() else { return keys };
        let powers =
            std::iter::successors(Some(1usize), |power| Some(power * radix)).take_while(|&power| power < slots);
        let steps = powers.flat_map(|power| [power, if both_ways { slots - power } else { power }]);
        steps.for_each(|step| keys.insert(0, KeyUse::Rotation(step), level));
        keys
    }

    /// The rotations that composing takes, weighted by level, unless one takes too many.
    fn work(&self, keys: &KeyTable, slots: usize) -> Option<usize> {
        let mut routes = Routes::new(keys, 0, slots);
        let work = |(&(step, level), count): (&(usize, usize), &usize)| {
            Some(routes.length(step, level)? * count * (level + EXTRA_LIMBS))
        };
        self.rotations.iter().map(work).sum()
    }
}

/// Lists these keys in the module, and gives the bytes of their file.
fn list(module: &mut Module, keys: &KeyTable) -> Result<u64> {
    module.header.keys = Some(keys.listed());
    Sizes::of(module).map(|sizes| sizes.eval_keys)
}

/// The sum of each pair of steps in a fold, with its level. With a key for that too, the backend rotates three ways on
/// one decomposition. The instructions stay as they are.
fn paired_steps(module: &Module) -> Vec<(usize, usize)> {
    let slots = module.header.slots.unwrap_or(1);
    let fills_ring = module.header.params.as_ref().is_some_and(|params| params.ring_slots() == module.header.width());
    let mut paired = Vec::new();
    for fold in folds(module, &[]) {
        let level = module.ty(fold.operand).place().map_or(0, |place| place.level);
        let sums = fold.steps.chunks_exact(2).map(|pair| pair[0] + pair[1]);
        // The backend adds the steps modulo the ring's slots, and a module can list no key past its own.
        let listable = sums.filter(|&sum| sum < slots || (fills_ring && sum > slots));
        paired.extend(listable.map(|sum| (sum % slots, level)));
    }
    paired
}

/// Lists the keys with which a module is quickest, if they fit `most` bytes and save enough time over the fewest.
fn list_quickest(module: &mut Module, most: u64, model: &CostModel) -> Result<bool> {
    let Some(params) = module.header.params.as_ref().filter(|params| params.modulus_bits.is_none()) else {
        return Ok(false);
    };
    let prices = model.prices_by_level(params);
    let key_worth = Size::at_top(params).key_uses();
    let seconds: f64 = predict(module, model)?.iter().sum();
    horner::where_fewer(module);
    let fewest = list(module, &KeyTable::used_by(module))?;
    // Horner's rule takes giant steps one after another, where two threads would halve their time.
    let in_turn = horner::giant_seconds(module, &prices);
    horner::nowhere(module);
    let mut saved = (in_turn - horner::giant_seconds(module, &prices)) / 2.0;
    let mut keys = KeyTable::used_by(module);
    for (step, level) in paired_steps(module) {
        keys.insert(tier_at(module, level), KeyUse::Rotation(step), level);
        saved += 2.0 * (prices[level].rotation() - prices[level].fold());
    }
    let bytes = list(module, &keys)?;
    // Each hundredth more of keys must save as many hundredths of the time as a key is worth uses of itself.
    Ok(bytes <= most && (seconds - saved) * (bytes as f64 / fewest as f64).powf(key_worth) <= seconds)
}

/// The keys that the ops need, if each makes do with those of a higher tier where it can.
fn sparing(module: &Module) -> KeyTable {
    let mut uses: Vec<_> = module.ops.iter().map(|op| key_uses(module, op)).collect();
    uses.sort_by_key(|&(_, level)| Reverse(level));
    let mut keys = KeyTable::empty(module);
    for (needed, level) in uses {
        if keys.tier_for(&needed, level).is_none() {
            needed.into_iter().for_each(|key| keys.insert(tier_at(module, level), key, level));
        }
    }
    keys
}

fn tier_at(module: &Module, level: usize) -> usize {
    module.header.params.as_ref().map_or(0, |params| params.tier_at(level))
}

/// Gives each rotation of a module a key of its own, or all but a few, if that fits the budget.
fn list_exact(module: &mut Module, budget: Option<u64>, model: &CostModel) -> Result<bool> {
    if list_quickest(module, budget.unwrap_or(u64::MAX), model)? {
        return Ok(true);
    }
    horner::where_fewer(module);
    let Some(budget) = budget else {
        module.header.keys = Some(KeyTable::used_by(module).listed());
        return Ok(true);
    };
    if list(module, &KeyTable::used_by(module))? <= budget {
        return Ok(true);
    }
    let keys = sparing(module);
    let excess = list(module, &keys)?.saturating_sub(budget);
    let Some(keys) = thin::shed(module, &keys, excess) else { return Ok(false) };
    compose::restrict(module, &keys)
}

/// The keys of one tier that fit a budget: the powers of some radix, which reach every rotation, and then the busiest others.
fn within_budget(module: &mut Module, demand: &Demand, budget: u64, exact: bool) -> Result<KeyTable> {
    let slots = module.header.slots.unwrap_or(1);
    let preferred = if exact { KeyTable::used_by(module) } else { demand.powers(module, 2, true) };
    let mut least = list(module, &preferred)?;
    if least <= budget {
        return Ok(preferred);
    }
    let mut busiest: Vec<_> = demand.rotations.iter().filter(|_| exact).collect();
    busiest.sort_by_key(|((_, level), count)| Reverse(*count * (level + EXTRA_LIMBS)));
    let mut best: Option<(usize, KeyTable)> = None;
    for (radix, both_ways) in RADIXES.into_iter().flat_map(|radix| [(radix, true), (radix, false)]) {
        let mut keys = demand.powers(module, radix, both_ways);
        let size = list(module, &keys)?;
        least = if demand.work(&keys, slots).is_some() { least.min(size) } else { least };
        for &(&(step, level), _) in busiest.iter().take(if size <= budget { MAX_EXTRA_KEYS } else { 0 }) {
            let mut more = keys.clone();
            more.insert(0, KeyUse::Rotation(step), level);
            keys = if list(module, &more)? <= budget { more } else { keys };
        }
        let work =
            demand.work(&keys, slots).filter(|&work| size <= budget && best.as_ref().is_none_or(|best| work < best.0));
        best = work.map(|work| (work, keys)).or(best);
    }
    let error =
        || Diagnostic::new(format!("the evaluation keys need at least {least} bytes, and the budget is {budget}"));
    best.map(|best| best.1).ok_or_else(|| error().help("raise --key-budget"))
}

pub(crate) fn select(module: &mut Module, context: &Context) -> Result<()> {
    forget_liveness(module, PASS.name)?;
    if module.header.params.is_none() {
        bail!("keys are chosen for the levels at which they are used, and this module has none"; help: "run --select-params first");
    }
    if served_program(module).is_some() {
        return Ok(());
    }
    if let Some(client) = module.header.plan.client.take() {
        ensure!(module.header.params.as_ref() == Some(&client.params), "the module's `params` are not the kept client's";
            help: "run --search-precision and --select-params first");
        ensure!(compose::restrict(module, &client.key_table())?, "the kept client's keys do not reach every rotation");
        return Ok(());
    }
    let (exact, budget) = (context.options.rotation_keys == RotationKeys::Exact, context.options.key_budget);
    horner::nowhere(module);
    if exact && list_exact(module, budget, &context.cost_model)? {
        return Ok(());
    }
    // The few keys from which all rotations are composed serve every level, so further tiers would only repeat them.
    module.header.params.iter_mut().for_each(|params| params.tiers.clear());
    let demand = Demand::of(module);
    let keys = match budget {
        Some(budget) => within_budget(module, &demand, budget, exact)?,
        None => demand.powers(module, 2, true),
    };
    ensure!(compose::restrict(module, &keys)?, "the chosen keys do not reach every rotation"; help: "give --rotation-keys exact");
    module.header.keys = Some(if exact { KeyTable::used_by(module) } else { keys }.listed());
    Ok(())
}
