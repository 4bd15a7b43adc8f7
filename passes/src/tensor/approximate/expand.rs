//! Writes the chosen recipes into a module, with their notes and their guards.

use chet_dialects::{Module, Noted, Notes, Op, Range};
use chet_ir::{Result, Value};
use rustc_hash::FxHashMap;

use super::guard;
use super::recipe::{Recipe, Watch};
use super::site::Site;
use crate::calibrate::annotate::rounded;

/// A step's gain follows the root mean square of its slope, but at least this share of the steepest. The margin on
/// noise covers the rest.
const STEEPEST_SHARE: f64 = 0.25;
/// A guard that an op's notes ask for is sure to refuse a value this share of the way from its range to zero.
const NOTED_GAP: f64 = 0.4;

/// What the whole domain does to one step of a recipe.
#[derive(Clone, Copy)]
struct Sweep {
    range: Range,
    /// The gain, as a multiple of that of the recipe's result.
    slope: f64,
}

/// Replaces each site's activation, which already has the notes that the samples give its recipe.
///
/// A guard accepts more than the samples show. So the range of its operand and of every step is what it can then be.
pub(super) fn expand(module: &mut Module, sites: &[Site], rungs: &[usize]) -> Result<()> {
    let definitions = module.definitions();
    let mut recipes = FxHashMap::default();
    for (site, &rung) in sites.iter().zip(rungs) {
        let recipe = &*site.rungs[rung].recipe;
        let sweeps = sweep(site, recipe);
        let defined = |value: Value| definitions[value.index()].map(|at| at as usize);
        let operand = defined(site.result).and_then(|at| defined(module.ops[at].operands[0]));
        for (op, sweep) in [(operand, sweeps[Recipe::X]), (defined(site.result), sweeps[recipe.ops.len()])] {
            if let Some(notes) = op.map(|at| &mut module.ops[at].notes) {
                notes.range = notes.range.map(|range| range.join(sweep.range));
            }
        }
        recipes.insert(site.result, (recipe, sweeps));
    }
    module.rewrite_ops(|module, op| match recipes.get(&op.results[0]) {
        Some((recipe, sweeps)) => write(module, op, recipe, sweeps),
        None => keep(module, op),
    })
}

/// Keeps an op that is no activation, and adds the guard that its notes ask for.
fn keep(module: &mut Module, mut op: Op) -> Result<()> {
    let Some(accepted) = op.notes.guard else {
        module.ops.push(op);
        return Ok(());
    };
    let (result, loc) = (op.results[0], op.loc.clone());
    let gap = NOTED_GAP * accepted.low;
    let valid = Range { low: accepted.low - gap, high: accepted.high + gap };
    (op.notes.guard, op.notes.range) = (None, Some(valid));
    module.ops.push(op);
    guard::add(module, result, Watch { step: Recipe::X, accepted, valid }, &loc)
}

fn write(module: &mut Module, activation: Op, recipe: &Recipe, sweeps: &[Sweep]) -> Result<()> {
    let loc = &activation.loc;
    let mut values = vec![activation.operands[0]];
    for (step, (kind, operands)) in (1..).zip(&recipe.ops) {
        let operands = Vec::from_iter(operands.iter().map(|&operand| values[operand]));
        if step == recipe.ops.len() {
            module.push_checked(Op { kind: kind.clone().into(), operands: operands.into(), ..activation.clone() })?;
            values.push(activation.results[0]);
            continue;
        }
        let Sweep { range, slope } = sweeps[step];
        let gain = activation.notes.gain.map(|whole| rounded((whole * slope).min(f64::MAX), f64::round));
        let op = module.push_op(kind.clone().into(), &operands, &[], loc)?;
        op.notes = Noted::new(Notes { range: Some(range), rms: Some(range.magnitude()), gain, ..Notes::default() });
        values.push(op.results[0]);
    }
    recipe.watches.iter().try_for_each(|&watch| guard::add(module, values[watch.step], watch, loc))
}

/// One for each step.
fn sweep(site: &Site, recipe: &Recipe) -> Vec<Sweep> {
    let mut target = site.target.clone();
    let watched = recipe.watches.iter().filter(|watch| watch.step == Recipe::X);
    target.domain = watched.fold(target.domain, |domain, watch| domain.join(watch.valid));
    let traces = Vec::from_iter(target.nodes(recipe).into_iter().map(|(x, weight)| (recipe.trace(x), weight)));
    let sweep = |step: usize| {
        let (mut low, mut high) = (f64::MAX, f64::MIN);
        let (mut squares, mut steepest) = (0.0, 0f64);
        for (trace, weight) in &traces {
            let (value, slope) = trace[step];
            (low, high) = (low.min(value), high.max(value));
            squares += weight * slope * slope;
            steepest = steepest.max(slope.abs());
        }
        let range = Range { low: rounded(low, f64::floor), high: rounded(high, f64::ceil) };
        Sweep { range, slope: (STEEPEST_SHARE * steepest).max(squares.sqrt()) }
    };
    (0..=recipe.ops.len()).map(sweep).collect()
}
