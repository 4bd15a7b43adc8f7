//! The pass `select-rotation-keys`: lists the evaluation keys, and composes the rotations that get none.

use std::collections::BTreeMap;

use chet_dialects::hisa::{HisaOp, KeyUse, Keys, Term, horner_steps, key_uses, served_program};
use chet_dialects::{Module, Op};
use chet_ir::{Diagnostic, Loc, Result, Value, bail};
use chet_runtime::Sizes;
use indexmap::IndexSet;
use rustc_hash::FxHashMap;

use super::prepare::forget_liveness;
use super::routes::{KeyLevels, Routes};
use super::{folds, horner};
use crate::context::{Context, Pass};
use crate::options::RotationKeys;

/// A rotation of more steps than this would be too slow and too noisy to be of use.
const MAX_ROUTE: usize = 48;
/// The bases whose powers are tried as the keys within a budget.
const RADIXES: [usize; 6] = [2, 4, 8, 16, 32, 64];
/// The most rotations, the busiest first, that may get a key of their own beside those.
const MAX_EXTRA_KEYS: usize = 200;
/// The time of a rotation goes with its level plus about this: a limb for level 0, and a special one.
const EXTRA_LIMBS: usize = 2;

/// Up to this size, keys are chosen for speed alone. Past it, folds get no keys for pairs of steps, and giant steps follow
/// Horner's rule, which takes them one after another and so suits threads less well.
const LARGE_KEY_BYTES: u64 = 200_000_000;

pub(crate) const PASS: Pass = Pass {
    name: "select-rotation-keys",
    doc: "Lists the evaluation keys, each at the highest level that uses it. Up to 200 MB, sums by doubling also get \
          keys to take two steps at once. Past that, giant steps share keys by Horner's rule. Rotations left without a key are composed from others.",
    options: &["rotation-keys", "key-budget"],
    run,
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
            for key in keys.into_iter().collect::<std::collections::BTreeSet<_>>() {
                match key {
                    KeyUse::Relin => demand.relin = demand.relin.max(Some(level)),
                    KeyUse::Rotation(step) => *demand.rotations.entry((step, level)).or_default() += 1,
                }
            }
        }
        demand
    }

    fn exact(&self) -> KeyLevels {
        self.rotations.keys().copied().collect()
    }

    /// The powers of a radix, to the left and perhaps to the right, at the highest level of any rotation.
    fn powers(&self, radix: usize, both_ways: bool, slots: usize) -> KeyLevels {
        let Some(level) = self.rotations.keys().map(|(_, level)| *level).max() else { return KeyLevels::new() };
        let powers =
            std::iter::successors(Some(1usize), |power| Some(power * radix)).take_while(|&power| power < slots);
        powers
            .flat_map(|power| [power, if both_ways { slots - power } else { power }])
            .map(|step| (step, level))
            .collect()
    }

    fn listed(&self, keys: &KeyLevels) -> Keys {
        Keys { rotations: keys.keys().copied().collect(), levels: keys.values().copied().collect(), relin: self.relin }
    }

    /// The rotations that composing takes, weighted by level, unless one takes too many.
    fn work(&self, keys: &KeyLevels, slots: usize) -> Option<usize> {
        let mut routes = Routes::new(keys, slots);
        let work = |(&(step, level), count): (&(usize, usize), &usize)| {
            Some(routes.route(step, level).len())
                .filter(|&steps| steps <= MAX_ROUTE)
                .map(|steps| steps * count * (level + EXTRA_LIMBS))
        };
        self.rotations.iter().map(work).sum()
    }
}

/// The keys that fit a budget: the powers of some radix, which reach every rotation, and then the busiest others.
fn within_budget(module: &mut Module, demand: &Demand, budget: u64, exact: bool) -> Result<KeyLevels> {
    let slots = module.header.slots.unwrap_or(1);
    let mut bytes = |keys: &KeyLevels| {
        module.header.keys = Some(demand.listed(keys));
        Sizes::of(module).map(|sizes| sizes.eval_keys)
    };
    let preferred = if exact { demand.exact() } else { demand.powers(2, true, slots) };
    let mut least = bytes(&preferred)?;
    if least <= budget {
        return Ok(preferred);
    }
    let mut busiest: Vec<_> = demand.rotations.iter().filter(|_| exact).collect();
    busiest.sort_by_key(|((_, level), count)| std::cmp::Reverse(*count * (level + EXTRA_LIMBS)));
    let mut best: Option<(usize, KeyLevels)> = None;
    for (radix, both_ways) in RADIXES.into_iter().flat_map(|radix| [(radix, true), (radix, false)]) {
        let mut keys = demand.powers(radix, both_ways, slots);
        let size = bytes(&keys)?;
        least = if demand.work(&keys, slots).is_some() { least.min(size) } else { least };
        for &(&(step, level), _) in busiest.iter().take(if size <= budget { MAX_EXTRA_KEYS } else { 0 }) {
            let mut more = keys.clone();
            more.entry(step).and_modify(|highest| *highest = level.max(*highest)).or_insert(level);
            keys = if bytes(&more)? <= budget { more } else { keys };
        }
        let work =
            demand.work(&keys, slots).filter(|&work| size <= budget && best.as_ref().is_none_or(|best| work < best.0));
        best = work.map(|work| (work, keys)).or(best);
    }
    let error =
        || Diagnostic::new(format!("the evaluation keys need at least {least} bytes, and the budget is {budget}"));
    best.map(|best| best.1).ok_or_else(|| error().help("raise --key-budget"))
}

fn run(module: &mut Module, context: &Context) -> Result<()> {
    forget_liveness(module, PASS.name)?;
    if module.header.params.is_none() {
        bail!("keys are chosen for the levels at which they are used, and this module has none"; help: "run --select-params first");
    }
    if served_program(module).is_some() {
        return Ok(());
    }
    let exact = context.options.rotation_keys == RotationKeys::Exact;
    horner::nowhere(module);
    if exact {
        let most = context.options.key_budget.unwrap_or(u64::MAX).min(LARGE_KEY_BYTES);
        let demand = Demand::of(module);
        let mut quickest = demand.exact();
        for (step, level) in folds::paired_steps(module) {
            quickest.entry(step).and_modify(|highest| *highest = level.max(*highest)).or_insert(level);
        }
        module.header.keys = Some(demand.listed(&quickest));
        if Sizes::of(module).is_ok_and(|sizes| sizes.eval_keys <= most) {
            return Ok(());
        }
        horner::where_fewer(module);
        if context.options.key_budget.is_none() {
            module.header.keys = Some(Keys::used_by(module));
            return Ok(());
        }
    }
    let demand = Demand::of(module);
    let keys = match context.options.key_budget {
        Some(budget) => within_budget(module, &demand, budget, exact)?,
        None => demand.powers(2, true, module.header.slots.unwrap_or(1)),
    };
    if keys != demand.exact() {
        compose(module, &keys)?;
    }
    module.header.keys = Some(if exact { Keys::used_by(module) } else { demand.listed(&keys) });
    Ok(())
}

/// Makes a placed module do with these keys alone, if they reach all its rotations and products.
pub(super) fn restrict(module: &mut Module, given: &Keys) -> Result<bool> {
    let (demand, slots) = (Demand::of(module), module.header.slots.unwrap_or(1));
    let keys: KeyLevels = given.rotations.iter().copied().zip(given.levels.iter().copied()).collect();
    let mut routes = Routes::new(&keys, slots);
    let arrives = |&(step, level): &(usize, usize)| {
        let route = routes.route(step, level);
        route.len() <= MAX_ROUTE && route.iter().sum::<usize>() % slots == step
    };
    if demand.relin > given.relin || !demand.rotations.keys().all(arrives) {
        return Ok(false);
    }
    compose(module, &keys)?;
    module.header.keys = Some(given.clone());
    Ok(true)
}

/// Rewrites the rotations that have no key.
fn compose(module: &mut Module, keys: &KeyLevels) -> Result<()> {
    let slots = module.header.slots.unwrap_or(1);
    let (mut routes, mut done) = (Routes::new(keys, slots), FxHashMap::default());
    module.replace_ops(|module, op| {
        let (needed, level) = key_uses(module, op);
        if needed.iter().all(|key| !matches!(*key, KeyUse::Rotation(step) if !routes.has_key(step, level))) {
            return Ok(None);
        }
        let (mut composer, x) = (Composer { module, routes: &mut routes, slots, done: &mut done }, op.operands[0]);
        let steps = match op.kind.hisa() {
            Some(HisaOp::Linear { terms, horner, .. }) => return composer.linear(op, terms, *horner, level).map(Some),
            Some(HisaOp::RotMany { by }) => by.clone(),
            other => vec![other.map_or(0, |rotation| rotation.rotations(slots).iter().sum())],
        };
        steps.iter().map(|by| composer.rotate(x, by % slots, level, &op.loc)).collect::<Result<_>>().map(Some)
    })
}

struct Composer<'a, 'k> {
    module: &'a mut Module,
    routes: &'a mut Routes<'k>,
    slots: usize,
    /// The single steps taken so far, which routes with a common start share.
    done: &'a mut FxHashMap<(Value, usize), Value>,
}

impl Composer<'_, '_> {
    fn rotate(&mut self, mut x: Value, by: usize, level: usize, loc: &Loc) -> Result<Value> {
        for by in self.routes.route(by, level) {
            let rotated = match self.done.get(&(x, by)) {
                Some(&rotated) => rotated,
                None => self.module.push(HisaOp::RotLeft { by }.into(), &[x], loc)?,
            };
            self.done.insert((x, by), rotated);
            x = rotated;
        }
        Ok(x)
    }

    /// Only the last step of a baby's route and the first of a giant's stay inside the op.
    fn linear(&mut self, op: &Op, terms: &[Term], horner: bool, level: usize) -> Result<Vec<Value>> {
        let (slots, operands) = (self.slots, &op.operands);
        let horner = horner && horner_steps(terms, slots).values().all(|&step| self.routes.has_key(step, level));
        let (mut inputs, mut new_terms) = (IndexSet::new(), Vec::new());
        let mut outputs: IndexSet<(usize, usize)> = IndexSet::new();
        for term in terms {
            let baby = self.routes.route(term.baby % slots, level).pop().unwrap_or(0);
            let input = self.rotate(operands[term.input], (term.baby + slots - baby) % slots, level, &op.loc)?;
            let giant = if horner || self.routes.has_key(term.giant % slots, level) { term.giant % slots } else { 0 };
            let output = outputs.insert_full((term.output, (term.giant + slots - giant) % slots)).0;
            new_terms.push(Term {
                output,
                giant,
                input: inputs.insert_full(input).0,
                baby,
                weights: term.weights.clone(),
            });
        }
        let filled: IndexSet<usize> = outputs.iter().map(|(output, _)| *output).collect();
        outputs.extend((0..op.results.len()).filter(|output| !filled.contains(output)).map(|output| (output, 0)));
        let scale = self.module.ty(op.results[0]).place().map_or(chet_dialects::hisa::Scale::ONE, |place| place.scale);
        let (linear, inputs) =
            (HisaOp::Linear { outputs: outputs.len(), scale, terms: new_terms, horner }, Vec::from_iter(inputs));
        let new = self.module.push_op(linear.into(), &inputs, &[], &op.loc)?;
        new.notes.clone_from(&op.notes);
        new.notes.parts.clear();
        let mut sums = vec![None; op.results.len()];
        for ((output, by), part) in outputs.into_iter().zip(new.results.clone()) {
            let part = self.rotate(part, by, level, &op.loc)?;
            sums[output] =
                Some(sums[output].map_or(Ok(part), |sum| self.module.push(HisaOp::Add.into(), &[sum, part], &op.loc))?);
        }
        Ok(sums.into_iter().flatten().collect())
    }
}
