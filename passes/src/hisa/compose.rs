//! Rewrites the rotations that have no key as runs of those that have.

use chet_dialects::hisa::{HisaOp, KeyTable, KeyUse, Scale, Term, horner_steps, key_uses};
use chet_dialects::{Module, Op};
use chet_ir::{Loc, Result, Value};
use indexmap::IndexSet;
use rustc_hash::FxHashMap;

use super::routes::Routes;

/// The tier whose keys make up these rotations in the fewest steps.
fn best_tier(routes: &mut [Routes], needed: &[KeyUse], level: usize) -> Option<usize> {
    let length =
        |routes: &mut Routes| -> Option<usize> { needed.iter().map(|key| routes.length(key.step()?, level)).sum() };
    let lengths = routes.iter_mut().enumerate().rev().filter_map(|(tier, routes)| Some((tier, length(routes)?)));
    lengths.min_by_key(|&(_, length)| length).map(|(tier, _)| tier)
}

/// Lists these keys in a placed module, and makes it do with them alone, if they reach all its rotations and products.
pub(crate) fn restrict(module: &mut Module, keys: &KeyTable) -> Result<bool> {
    module.header.keys = Some(keys.listed());
    let slots = module.header.slots.unwrap_or(1);
    let mut routes: Vec<_> = (0..keys.tiers()).map(|tier| Routes::new(keys, tier, slots)).collect();
    let lacking = |module: &Module, op: &Op| {
        Some(key_uses(module, op)).filter(|(needed, level)| keys.tier_for(needed, *level).is_none())
    };
    let mut unserved = module.ops.iter().filter_map(|op| lacking(module, op)).peekable();
    if unserved.peek().is_none() {
        return Ok(true);
    }
    if !unserved.all(|(needed, level)| best_tier(&mut routes, &needed, level).is_some()) {
        return Ok(false);
    }
    let mut done = FxHashMap::default();
    module.replace_ops(|module, op| {
        let Some((needed, level)) = lacking(module, op) else { return Ok(None) };
        let tier = best_tier(&mut routes, &needed, level).unwrap_or(0);
        let (mut composer, x) =
            (Composer { module, routes: &mut routes[tier], slots, done: &mut done }, op.operands[0]);
        let steps = match op.kind.hisa() {
            Some(HisaOp::Linear { terms, horner, .. }) => return composer.linear(op, terms, *horner, level).map(Some),
            Some(HisaOp::RotMany { by }) => by.clone(),
            other => vec![other.map_or(0, |rotation| rotation.rotations(slots).iter().sum())],
        };
        steps.iter().map(|by| composer.rotate(x, by % slots, level, &op.loc)).collect::<Result<_>>().map(Some)
    })?;
    Ok(true)
}

struct Composer<'a> {
    module: &'a mut Module,
    routes: &'a mut Routes,
    slots: usize,
    /// The single steps taken so far, which routes with a common start share.
    done: &'a mut FxHashMap<(Value, usize), Value>,
}

impl Composer<'_> {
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
        let scale = self.module.ty(op.results[0]).place().map_or(Scale::ONE, |place| place.scale);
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
