//! Finds the sums by doubling in a module. The compiler chooses keys for them, and the interpreter runs each as one step.

use std::collections::BTreeMap;

use chet_ir::Value;

use super::HisaOp;
use crate::{Module, Op};

/// A run of sums, each of a value and its own rotation, of which nothing else reads any but the last.
#[derive(Clone, Debug, PartialEq)]
pub struct Fold {
    /// The value that it starts from.
    pub operand: Value,
    /// The left rotation of each sum.
    pub steps: Vec<usize>,
    /// For each sum: the index of its rotation's op, and that of its own.
    pub ops: Vec<[usize; 2]>,
}

/// The folds of a verified module. A `watched` value counts as read.
pub fn folds(module: &Module, watched: &[Value]) -> Vec<Fold> {
    let slots = module.header.slots.unwrap_or(1);
    let definitions = module.definitions();
    let mut reads = module.use_counts();
    for op in module.ops.iter().filter(|op| matches!(op.kind.hisa(), Some(HisaOp::Free | HisaOp::MaxScalarDiv { .. })))
    {
        reads[op.operands[0].index()] -= 1;
    }
    watched.iter().filter(|value| value.index() < module.value_count()).for_each(|value| reads[value.index()] += 1);

    let rotation = |x: Value, rotated: Value| {
        let at = definitions[rotated.index()]? as usize;
        let op = &module.ops[at];
        let kind = op.kind.hisa().filter(|kind| matches!(kind, HisaOp::RotLeft { .. } | HisaOp::RotRight { .. }))?;
        let step = kind.rotations(slots).pop()?;
        (op.operands[0] == x && reads[rotated.index()] == 1).then_some((x, at, step))
    };
    let doubling = |op: &Op| match (op.kind.hisa(), &op.operands[..]) {
        (Some(HisaOp::Add), &[a, b]) => rotation(a, b).or_else(|| rotation(b, a)),
        _ => None,
    };
    // By the index of the last op.
    let mut folds = BTreeMap::<usize, Fold>::new();
    for (at, op) in module.ops.iter().enumerate() {
        let Some((x, rotated_at, step)) = doubling(op) else { continue };
        // A sum of another layer stays apart, so that a profile gives each its own time.
        let goes_on = |earlier: &usize| reads[x.index()] == 2 && module.ops[*earlier].loc.layer == op.loc.layer;
        let earlier = definitions[x.index()].map(|earlier| earlier as usize).filter(goes_on);
        let start = Fold { operand: x, steps: Vec::new(), ops: Vec::new() };
        let mut fold = earlier.and_then(|earlier| folds.remove(&earlier)).unwrap_or(start);
        fold.steps.push(step);
        fold.ops.push([rotated_at, at]);
        folds.insert(at, fold);
    }
    folds.into_values().collect()
}
