//! Finds the keys with which a sum by doubling can take two steps at once.
//!
//! Adding `x` to its rotation by `a`, and the sum to its rotation by `b`, takes two decompositions. With a key for `a + b`
//! too, the backend rotates `x` three ways on one. The instructions stay as they are, and run without such keys too.

use chet_dialects::hisa::HisaOp;
use chet_dialects::{Module, Op};
use chet_ir::Value;
use rustc_hash::FxHashMap;

use super::routes::KeyLevels;

/// The sum of each pair of steps in a placed module, with the highest level at which it would be used.
pub(super) fn paired_steps(module: &Module) -> KeyLevels {
    let slots = module.header.slots.unwrap_or(1);
    let (definitions, uses) = (module.definitions(), module.use_counts());
    let step_between = |x: Value, rotated: Value| {
        let op = &module.ops[definitions[rotated.index()]? as usize];
        let rotation = op.kind.hisa().filter(|it| matches!(it, HisaOp::RotLeft { .. } | HisaOp::RotRight { .. }))?;
        rotation.rotations(slots).pop().filter(|_| op.operands[0] == x && uses[rotated.index()] == 1)
    };
    let doubling = |op: &Op| {
        let (Some(HisaOp::Add), &[a, b]) = (op.kind.hisa(), &op.operands[..]) else { return None };
        [(a, b), (b, a)].into_iter().find_map(|(x, rotated)| Some((x, step_between(x, rotated)?)))
    };
    // The sums whose last step is the first of a pair.
    let mut unpaired = FxHashMap::<Value, usize>::default();
    let mut paired = KeyLevels::new();
    for op in &module.ops {
        let Some((x, step)) = doubling(op) else { continue };
        let Some(first) = unpaired.remove(&x).filter(|_| uses[x.index()] == 2) else {
            unpaired.insert(op.results[0], step);
            continue;
        };
        let level = module.ty(x).place().map_or(0, |place| place.level);
        let highest = paired.entry((first + step) % slots).or_insert(level);
        *highest = level.max(*highest);
    }
    paired.remove(&0);
    paired
}
