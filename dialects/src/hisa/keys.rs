//! Which evaluation keys instructions need.

use std::collections::BTreeMap;

use super::{HisaOp, Keys};
use crate::{Module, Op, Type};

/// An evaluation key that an op needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum KeyUse {
    /// The relinearisation key.
    Relin,
    /// The key for a left rotation.
    Rotation(usize),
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

impl Keys {
    /// The keys that a verified module lists, or else those that it uses. Each rotation has its level.
    pub fn of(module: &Module) -> Self {
        match (&module.header.params, &module.header.keys) {
            (None, _) => Self::default(),
            (Some(params), Some(keys)) => {
                Self { levels: keys.rotation_levels(params).map(|(_, level)| level).collect(), ..keys.clone() }
            }
            (Some(_), None) => Self::used_by(module),
        }
    }

    /// The keys that the ops of a verified module need, each at the highest level that needs it.
    pub fn used_by(module: &Module) -> Self {
        let (mut rotations, mut relin) = (BTreeMap::new(), None);
        for (used, level) in module.ops.iter().map(|op| key_uses(module, op)) {
            for key in used {
                let highest = match key {
                    KeyUse::Relin => relin.get_or_insert(level),
                    KeyUse::Rotation(step) => rotations.entry(step).or_insert(level),
                };
                *highest = level.max(*highest);
            }
        }
        let (rotations, levels) = rotations.into_iter().unzip();
        Self { rotations, levels, relin }
    }
}
