//! Sheds the keys that are missed least, for a budget that is a little too small for them all.
//!
//! A key can go if two others of its tier add up to it. Each of its uses then takes one more rotation.

use std::collections::{BTreeMap, BTreeSet};

use chet_dialects::Module;
use chet_dialects::hisa::{HisaOp, KeyTable, KeyUse, horner_steps, key_uses};
use chet_runtime::tier_literals;

/// By tier and step.
type Key = (usize, usize);

/// How many ops use each rotation key, and the keys that Horner's rule needs. Without one of those, every giant step of its
/// product would be composed from the start.
fn survey(module: &Module, keys: &KeyTable, slots: usize) -> (BTreeMap<Key, usize>, BTreeSet<Key>) {
    let (mut counts, mut by_horner) = (BTreeMap::new(), BTreeSet::new());
    for op in &module.ops {
        let (needed, level) = key_uses(module, op);
        let tier = keys.tier_for(&needed, level).unwrap_or(0);
        let steps: BTreeSet<usize> = needed.into_iter().filter_map(KeyUse::step).collect();
        steps.into_iter().for_each(|step| *counts.entry((tier, step)).or_default() += 1);
        if let Some(HisaOp::Linear { terms, horner: true, .. }) = op.kind.hisa() {
            by_horner.extend(horner_steps(terms, slots).into_values().map(|step| (tier, step)));
        }
    }
    (counts, by_horner)
}

/// The keys of a placed module without at least `excess` bytes of them, if so many can be spared.
pub(super) fn shed(module: &Module, keys: &KeyTable, excess: u64) -> Option<KeyTable> {
    let slots = module.header.slots?;
    let tiers = tier_literals(module.header.params.as_ref()?);
    let rotations = keys.iter().filter_map(|(tier, key, level)| Some(((tier, key.step()?), level)));
    let mut levels: BTreeMap<Key, usize> = rotations.collect();
    // A rotation's time goes with its key's size, so the keys with the fewest uses cost least for each byte saved.
    let (counts, mut needed) = survey(module, keys, slots);
    let mut candidates: Vec<(Key, usize)> = levels.iter().map(|(&key, &level)| (key, level)).collect();
    candidates.sort_by_key(|&(key, level)| (counts.get(&key), std::cmp::Reverse((level, key.1))));

    let mut saved = 0;
    for (key @ (tier, step), level) in candidates {
        if saved >= excess || needed.contains(&key) {
            continue;
        }
        let stands_in = |other: &Key| *other != key && levels.get(other).is_some_and(|&highest| highest >= level);
        let pairs = levels
            .keys()
            .filter(|first| first.0 == tier)
            .map(|&first| [first, (tier, (step + slots - first.1) % slots)]);
        let newly_needed = |pair: &[Key; 2]| pair.iter().filter(|key| !needed.contains(*key)).count();
        let Some(pair) = pairs.filter(|pair| pair.iter().all(stands_in)).min_by_key(newly_needed) else { continue };
        needed.extend(pair);
        levels.remove(&key);
        saved += tiers[tier].switching_key_bytes(level);
    }
    let mut kept = KeyTable::empty(module);
    let is_kept =
        |(tier, key, _): &(usize, KeyUse, usize)| key.step().is_none_or(|step| levels.contains_key(&(*tier, step)));
    keys.iter().filter(is_kept).for_each(|(tier, key, level)| kept.insert(tier, key, level));
    (saved >= excess).then_some(kept)
}
