//! Which evaluation keys instructions need, and which a module has.

use std::collections::BTreeMap;

use chet_ir::{Result, ensure, record};

use super::{HisaOp, Params};
use crate::{Module, Op, Type};

/// An evaluation key that an op needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum KeyUse {
    /// The relinearisation key.
    Relin,
    /// The key for a left rotation.
    Rotation(usize),
}

impl KeyUse {
    /// The step of a rotation's key.
    pub fn step(self) -> Option<usize> {
        if let Self::Rotation(step) = self { Some(step) } else { None }
    }
}

/// The keys that an op of a verified module needs, with repeats, and the level at which it needs them.
pub fn key_uses(module: &Module, op: &Op) -> (Vec<KeyUse>, usize) {
    let (Some(instruction), Some(Type::Ct(ct))) = (op.kind.hisa(), op.operands.first().map(|&x| module.ty(x))) else {
        return (Vec::new(), 0);
    };
    let keys = match instruction {
        HisaOp::Mul => vec![KeyUse::Relin],
        HisaOp::Relinearize if ct.quadratic => vec![KeyUse::Relin],
        _ => instruction.rotations(module.header.slots.unwrap_or(1)).into_iter().map(KeyUse::Rotation).collect(),
    };
    (keys, ct.place.map_or(0, |place| place.level))
}

record! {
    /// The evaluation keys that the client makes.
    #[derive(Default)]
    pub struct Keys {
        /// The left rotations that have a key, each from 1 to below `slots`, rising.
        rotations: Vec<usize> = Vec::new(),
        /// The highest level at which each of those keys works. Default: the top level.
        levels: Vec<usize> = Vec::new(),
        /// The highest level at which the relinearisation key works, if there is one.
        relin: Option<usize> = None,
        /// The same three for each of `params.tiers`. An op uses the last tier that has all its keys at its level.
        tiers: Vec<Keys> = Vec::new(),
    }
}

impl Keys {
    fn by_tier(&self) -> impl Iterator<Item = &Self> {
        std::iter::once(self).chain(&self.tiers)
    }

    pub(crate) fn verify(&self, params: &Params, slots: usize) -> Result<()> {
        ensure!(
            self.tiers.len() == params.tiers.len() && self.tiers.iter().all(|tier| tier.tiers.is_empty()),
            "`keys` needs one entry in `tiers` for each of the {} in `params`, with no `tiers` of its own",
            params.tiers.len()
        );
        self.by_tier().zip(params.by_tier()).try_for_each(|(keys, params)| keys.verify_tier(&params, slots))
    }

    fn verify_tier(&self, params: &Params, slots: usize) -> Result<()> {
        let (steps, top) = (&self.rotations, params.top_level());
        ensure!(steps.is_sorted_by(|a, b| a < b) && steps.iter().all(|step| (1..slots).contains(step)),
            "`rotations` must rise, and lie from 1 to below the {slots} slots"; help: "a right rotation by k is a left one by {slots} - k");
        ensure!(
            self.levels.is_empty() || self.levels.len() == steps.len(),
            "`levels` needs one value for each rotation"
        );
        ensure!(
            self.levels.iter().chain(&self.relin).all(|&level| level <= top),
            "a key's level is past the highest, {top}"
        );
        let switches = !steps.is_empty() || self.relin.is_some();
        ensure!(!switches || params.modulus_bits.is_some() || !params.special.is_empty(), "evaluation keys need a `special` prime";
            help: "run --select-params");
        Ok(())
    }
}

/// Evaluation keys in a form to look up: for each tier, the highest level at which each of its keys works.
#[derive(Clone, Debug, PartialEq)]
pub struct KeyTable(Vec<BTreeMap<KeyUse, usize>>);

impl KeyTable {
    /// No keys, in each tier of a module.
    pub fn empty(module: &Module) -> Self {
        Self(vec![BTreeMap::new(); 1 + module.header.params.as_ref().map_or(0, |params| params.tiers.len())])
    }

    /// The keys that a verified module lists, or else those that it uses.
    pub fn of(module: &Module) -> Self {
        let listed = module.header.keys.as_ref().zip(module.header.params.as_ref());
        listed.map_or_else(|| Self::used_by(module), |(keys, params)| Self::new(keys, params))
    }

    /// Verified keys, under their parameters.
    pub(crate) fn new(keys: &Keys, params: &Params) -> Self {
        let tier = |(keys, params): (&Keys, Params)| {
            let levels = keys.levels.iter().copied().chain(std::iter::repeat(params.top_level()));
            let rotations = keys.rotations.iter().map(|&step| KeyUse::Rotation(step)).zip(levels);
            rotations.chain(keys.relin.map(|level| (KeyUse::Relin, level))).collect()
        };
        Self(keys.by_tier().zip(params.by_tier()).map(tier).collect())
    }

    /// The keys that the ops of a verified module need, each in the last tier that works at its level.
    pub fn used_by(module: &Module) -> Self {
        let mut table = Self::empty(module);
        let Some(params) = &module.header.params else { return table };
        for (used, level) in module.ops.iter().map(|op| key_uses(module, op)) {
            used.into_iter().for_each(|key| table.insert(params.tier_at(level), key, level));
        }
        table
    }

    /// How many tiers there are.
    pub fn tiers(&self) -> usize {
        self.0.len()
    }

    /// Adds a key to a tier, or raises it to `level`.
    pub fn insert(&mut self, tier: usize, key: KeyUse, level: usize) {
        let highest = self.0[tier].entry(key).or_insert(level);
        *highest = level.max(*highest);
    }

    /// Each key with its tier and its level, in the order in which they are stored.
    pub fn iter(&self) -> impl Iterator<Item = (usize, KeyUse, usize)> {
        self.0.iter().enumerate().flat_map(|(tier, keys)| keys.iter().map(move |(&key, &level)| (tier, key, level)))
    }

    /// By tier: the highest level at which it has all these keys, if it has them.
    fn levels<'a>(&'a self, keys: &'a [KeyUse]) -> impl Iterator<Item = Option<usize>> {
        let level =
            |tier: &BTreeMap<_, usize>| keys.iter().try_fold(usize::MAX, |low, key| Some(low.min(*tier.get(key)?)));
        self.0.iter().map(level)
    }

    /// The highest level at which one tier has all these keys.
    pub fn reach(&self, keys: &[KeyUse]) -> Option<usize> {
        self.levels(keys).max().flatten()
    }

    /// The tier that an op uses which needs these keys at `level`. With no key it is tier 0.
    pub fn tier_for(&self, keys: &[KeyUse], level: usize) -> Option<usize> {
        if keys.is_empty() {
            return Some(0);
        }
        self.levels(keys).enumerate().filter(|(_, highest)| *highest >= Some(level)).map(|(tier, _)| tier).last()
    }

    /// The form that a module states.
    pub fn listed(&self) -> Keys {
        let mut tiers = vec![Keys::default(); self.0.len()];
        for (tier, key, level) in self.iter() {
            let keys = &mut tiers[tier];
            match key {
                KeyUse::Relin => keys.relin = Some(level),
                KeyUse::Rotation(step) => {
                    keys.rotations.push(step);
                    keys.levels.push(level);
                }
            }
        }
        let own = tiers.remove(0);
        Keys { tiers, ..own }
    }

    /// How many keys are for rotations.
    pub fn rotation_count(&self) -> usize {
        self.iter().filter(|(_, key, _)| *key != KeyUse::Relin).count()
    }
}
