//! Finds the keys with which a sum by doubling can take two steps at once.
//!
//! Adding `x` to its rotation by `a`, and the sum to its rotation by `b`, takes two decompositions. With a key for `a + b`
//! too, the backend rotates `x` three ways on one. The instructions stay as they are, and run without such keys too.

use chet_dialects::hisa::HisaOp;
use chet_dialects::{Module, Op};
use chet_ir::Value;
use rustc_hash::FxHashMap;

/// The sum of each pair of steps in a placed module, with the level at which it would be used.
pub(super) fn paired_steps(module: &Module) -> Vec<(usize, usize)> {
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
    let fills_ring = module.header.params.as_ref().is_some_and(|params| params.ring_slots() == module.header.width());
    // The sums whose last step is the first of a pair. The interpreter joins steps only within a layer.
    let mut unpaired = FxHashMap::<Value, (usize, &Op)>::default();
    let mut paired = Vec::new();
    for op in &module.ops {
        let Some((x, step)) = doubling(op) else { continue };
        let is_joined = |(_, earlier): &(usize, &Op)| uses[x.index()] == 2 && earlier.loc.layer == op.loc.layer;
        let Some((first, _)) = unpaired.remove(&x).filter(is_joined) else {
            unpaired.insert(op.results[0], (step, op));
            continue;
        };
        // The backend adds the steps modulo the ring's slots, and a module can list no key past its own.
        if first + step >= slots && !fills_ring {
            continue;
        }
        let level = module.ty(x).place().map_or(0, |place| place.level);
        paired.push(((first + step) % slots, level));
    }
    paired.retain(|&(step, _)| step != 0);
    paired
}
