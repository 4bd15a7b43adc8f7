//! Maxima and minima over windows, as tournaments.
//!
//! A window is a box, so its axes are taken one after another. Along an axis, each round pairs off the positions of
//! every window and keeps the winner of each pair. All pairs of a round are one comparison of two `gather`s, and
//! windows that overlap share their pairs. A window of n taps takes ⌈log₂ n⌉ rounds.
//!
//! Where n is no power of two, a window may also be taken as two that are, and that overlap. That has more pairs in one
//! window, but windows that slide by one then share them all.

use chet_dialects::Module;
use chet_dialects::tensor::{TensorOp, Window};
use chet_ir::{Loc, Result, Value, ensure};
use indexmap::IndexSet;

use super::max::{larger, smaller};

/// The most positions that all windows along one axis may list together.
const MAX_TAPS: usize = 1 << 24;

type Comparison = fn(&mut Module, Value, Value, &Loc) -> Result<Value>;
/// For each position of the result along one axis, the positions that compete for it.
type Groups = Vec<Vec<usize>>;

/// The comparisons along one axis.
struct Tournament {
    axis: usize,
    /// The positions of the operand that take part, in order.
    entrants: Vec<usize>,
    /// In places among those.
    groups: Groups,
}

/// The order in which a tournament is played.
struct Schedule {
    /// The two sides of each round's pairs, in places among the winners of the round before.
    rounds: Vec<(Vec<usize>, Vec<usize>)>,
    /// The place of each group's winner after the last round.
    winners: Vec<usize>,
}

impl Schedule {
    fn of(mut groups: Groups) -> Self {
        let mut rounds = Vec::new();
        while groups.iter().any(|group| group.len() > 1) {
            rounds.push(pair_off(&mut groups));
        }
        Self { rounds, winners: groups.concat() }
    }

    fn pairs(&self) -> usize {
        self.rounds.iter().map(|(first, _)| first.len()).sum()
    }
}

/// The start and the end of a group, each as long as the largest power of two that is less than its length.
fn in_halves(group: &[usize]) -> Vec<usize> {
    let half = group.len().next_power_of_two() / 2;
    if half == 0 { group.to_vec() } else { [&group[..half], &group[group.len() - half..]].concat() }
}

/// Writes a `max_pool`, a `reduce_max` or a `reduce_min` of `x`.
pub(super) fn extreme(module: &mut Module, op: &TensorOp, mut x: Value, loc: &Loc) -> Result<Value> {
    let compare: Comparison = if matches!(op, TensorOp::ReduceMin { .. }) { smaller } else { larger };
    let tournaments = tournaments(op, module.ty(x).shape())?;
    for Tournament { axis, entrants, .. } in &tournaments {
        x = pick(module, x, *axis, entrants.clone(), loc)?;
    }
    for Tournament { axis, groups, .. } in tournaments {
        let halved = groups.iter().map(|group| in_halves(group)).collect();
        let schedules = [groups, halved].map(Schedule::of);
        let Schedule { rounds, winners } = schedules.into_iter().min_by_key(Schedule::pairs).expect("there are two");
        for (first, second) in rounds {
            let a = pick(module, x, axis, first, loc)?;
            let b = pick(module, x, axis, second, loc)?;
            x = compare(module, a, b, loc)?;
        }
        x = pick(module, x, axis, winners, loc)?;
    }
    Ok(x)
}

fn tournaments(op: &TensorOp, shape: &[usize]) -> Result<Vec<Tournament>> {
    if let TensorOp::ReduceMax { axes } | TensorOp::ReduceMin { axes } = op {
        let whole = |axis: usize| {
            let entrants = Vec::from_iter(0..shape[axis]);
            Tournament { axis, groups: vec![entrants.clone()], entrants }
        };
        axes.iter().try_for_each(|&axis| check_size(1, shape[axis]))?;
        return Ok((0..shape.len()).filter(|axis| axes.contains(axis)).map(whole).collect());
    }
    let windows = Window::of(op, &[shape])?;
    windows.iter().try_for_each(|window| check_size(window.output, window.taps.min(window.input)))?;
    Ok((2..).zip(windows).map(|(axis, window)| sliding(axis, window)).collect())
}

fn check_size(windows: usize, taps: usize) -> Result<()> {
    ensure!(windows.saturating_mul(taps) <= MAX_TAPS,
        "the maximum is too large to compute under encryption: along one axis it has {windows} windows of {taps} \
         taps, and the limit is {MAX_TAPS} taps in all";
        help: "use a shorter window or a longer stride, or pool before encryption");
    Ok(())
}

/// A tap in the padding reads the window's nearest element once more. All windows are then alike, and each round is a
/// few rotations. That is not done for a window that is longer than the input, and so mostly padding.
fn sliding(axis: usize, window: Window) -> Tournament {
    let taps = |at: usize| -> Vec<(usize, usize)> {
        let inside = Vec::from_iter(window.positions(at));
        if window.taps > window.input {
            return inside.into_iter().map(|position| (position, position)).collect();
        }
        let read = |padded: usize| padded.saturating_sub(window.pads[0]).clamp(inside[0], inside[inside.len() - 1]);
        (0..window.taps)
            .map(|tap| at * window.stride + tap * window.dilation)
            .map(|padded| (padded, read(padded)))
            .collect()
    };
    let (entrants, groups) = number((0..window.output).map(taps).collect());
    Tournament { axis, entrants: entrants.into_iter().map(|(_, position)| position).collect(), groups }
}

/// Plays one round, and returns the two sides of its pairs. Each group is left with the places of its pairs' winners.
/// The odd one out of a group meets its neighbour again, which changes no result.
fn pair_off(groups: &mut Groups) -> (Vec<usize>, Vec<usize>) {
    let pairs_of = |group: &Vec<usize>| {
        let last = group.len() - 1;
        let pair = |start: usize| (group[start.min(last.saturating_sub(1))], group[(start + 1).min(last)]);
        (0..=last).step_by(2).map(pair).collect()
    };
    let pairs;
    (pairs, *groups) = number(groups.iter().map(pairs_of).collect());
    pairs.into_iter().unzip()
}

/// The distinct members of some groups in order, and the groups in places among those.
fn number(groups: Vec<Vec<(usize, usize)>>) -> (Vec<(usize, usize)>, Groups) {
    let mut members: IndexSet<_> = groups.iter().flatten().copied().collect();
    members.sort_unstable();
    let places = |group: Vec<_>| group.iter().filter_map(|member| members.get_index_of(member)).collect();
    let groups = groups.into_iter().map(places).collect();
    (members.into_iter().collect(), groups)
}

fn pick(module: &mut Module, x: Value, axis: usize, indices: Vec<usize>, loc: &Loc) -> Result<Value> {
    if indices.iter().copied().eq(0..module.ty(x).shape()[axis]) {
        return Ok(x);
    }
    module.push(TensorOp::Gather { axis, indices }.into(), &[x], loc)
}
