//! Maxima and minima over windows, as tournaments.
//!
//! A window is a box, so its axes are taken one after another. Along an axis, each round pairs off the positions of
//! every window and keeps the winner of each pair. All pairs of a round are one comparison of two `gather`s, and
//! windows that overlap share their pairs. A window of n taps takes ⌈log₂ n⌉ rounds.

use chet_dialects::Module;
use chet_dialects::tensor::{TensorOp, Window};
use chet_ir::{Loc, Result, Value};
use indexmap::IndexSet;

use super::max::{larger, smaller};

type Comparison = fn(&mut Module, Value, Value, &Loc) -> Result<Value>;
/// For each position of the result along one axis, the positions that compete for it.
type Groups = Vec<Vec<usize>>;

/// Writes a `max_pool`, a `reduce_max` or a `reduce_min` of `x`.
pub(super) fn extreme(module: &mut Module, op: &TensorOp, mut x: Value, loc: &Loc) -> Result<Value> {
    let compare: Comparison = if matches!(op, TensorOp::ReduceMin { .. }) { smaller } else { larger };
    for (axis, mut groups) in groups_by_axis(op, module.ty(x).shape())? {
        while groups.iter().any(|group| group.len() > 1) {
            let (first, second) = pair_off(&mut groups);
            let a = pick(module, x, axis, first, loc)?;
            let b = pick(module, x, axis, second, loc)?;
            x = compare(module, a, b, loc)?;
        }
        x = pick(module, x, axis, groups.concat(), loc)?;
    }
    Ok(x)
}

fn groups_by_axis(op: &TensorOp, shape: &[usize]) -> Result<Vec<(usize, Groups)>> {
    if let TensorOp::ReduceMax { axes } | TensorOp::ReduceMin { axes } = op {
        let reduced = (0..shape.len()).filter(|axis| axes.contains(axis));
        return Ok(reduced.map(|axis| (axis, vec![Vec::from_iter(0..shape[axis])])).collect());
    }
    let groups = |window: Window| (0..window.output).map(|at| window.positions(at).collect()).collect();
    Ok((2..).zip(Window::of(op, &[shape])?.into_iter().map(groups)).collect())
}

/// Plays one round, and returns the two sides of its pairs. Each group is left with the places of its pairs' winners.
/// The odd one out of a group meets its neighbour again, which changes no result.
fn pair_off(groups: &mut Groups) -> (Vec<usize>, Vec<usize>) {
    let mut pairs = IndexSet::new();
    for group in groups {
        let last = group.len() - 1;
        let pair = |start: usize| (group[start.min(last.saturating_sub(1))], group[(start + 1).min(last)]);
        *group = (0..=last).step_by(2).map(|start| pairs.insert_full(pair(start)).0).collect();
    }
    pairs.into_iter().unzip()
}

fn pick(module: &mut Module, x: Value, axis: usize, indices: Vec<usize>, loc: &Loc) -> Result<Value> {
    if indices.iter().copied().eq(0..module.ty(x).shape()[axis]) {
        return Ok(x);
    }
    module.push(TensorOp::Gather { axis, indices }.into(), &[x], loc)
}
