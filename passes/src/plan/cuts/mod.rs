//! Chooses where to cut a circuit that is too deep for one modulus, or that is faster in pieces.
//!
//! A long modulus needs fewer bootstraps, but makes each of them, and all other work, slower. So cuts are found for
//! several lengths, each promising set of cuts is given its best parameters, and the best stays.

mod prices;
mod search;

use chet_dialects::{Cut, Module};
use chet_ir::Result;
use indexmap::IndexSet;
use rayon::prelude::*;

use self::prices::{CutPrices, Setting};
use super::params::{Choice, shared};
use crate::context::Context;
use crate::hisa::bootstraps::segments::{Segment, segments};
use crate::hisa::bootstraps::with_cuts;
use crate::hisa::levels::Levels;
use crate::model::bootstrap::{self, Bootstrapper, Demand, Rings};

/// The lengths that are tried, as shares of the room beside the bootstrap's own primes.
const SHARES: [f64; 7] = [0.3, 0.4, 0.5, 0.6, 0.7, 0.82, 0.97];
/// A longer modulus makes all keys and weights larger, as it does the bootstrap's keys. Their size counts to this power,
/// so half as much again must save an eighth of the time.
const KEY_WEIGHT: f64 = 0.33;
/// The search prices cuts on average primes, to about a tenth. A set that it finds this many times as costly as one that
/// has parameters already gets none.
const HOPELESS: f64 = 1.25;

/// What sets of cuts are compared by: the time, weighed by the size of the bootstrap's keys.
fn cost(seconds: f64, key_bytes: u64) -> f64 {
    seconds * (key_bytes as f64).powf(KEY_WEIGHT)
}

/// The cuts that are best for one length of the modulus in some rings.
struct Cuts {
    segments: Vec<usize>,
    rings: Rings,
    /// Their [`cost`] on average primes.
    estimate: f64,
}

/// One set of cuts, with the parameters that hold the module under them.
struct Trial {
    cuts: Cuts,
    module: Module,
    levels: Levels,
    found: Vec<shared::Candidate>,
    seconds: f64,
    cost: f64,
}

impl Trial {
    fn new(module: &Module, segments: &[Segment], cuts: Cuts, context: &Context) -> Result<Option<Self>> {
        let module = with_cuts(module, segments, &cuts.segments, cuts.rings.log_n)?;
        let levels = Levels::of(&module, &context.options)?;
        let search = shared::Search::new(&module, &levels, context);
        let found = search.starts(cuts.rings)?;
        let Some(best) = search.best(&found, 1)? else { return Ok(None) };
        let key_bytes = chet_runtime::bootstrap_plan(&best.params)?.map_or(0, |plan| plan.key_bytes());
        Ok(Some(Self { cuts, module, levels, found, seconds: best.seconds, cost: cost(best.seconds, key_bytes) }))
    }
}

/// The promising sets of cuts in some rings that have parameters, the most promising first.
fn trials(module: &Module, segments: &[Segment], group: Vec<Rings>, context: &Context) -> Result<Vec<Trial>> {
    let mut sets = Vec::new();
    for rings in group {
        sets.extend(candidates(module, segments, rings, context)?);
    }
    sets.sort_by(|a, b| a.estimate.total_cmp(&b.estimate));
    let mut trials: Vec<Trial> = Vec::new();
    for cuts in sets {
        if trials.iter().all(|trial| cuts.estimate < HOPELESS * trial.cost) {
            trials.extend(Trial::new(module, segments, cuts, context)?);
        }
    }
    Ok(trials)
}

/// The best cuts and their parameters, if any take less than `most` seconds.
pub(super) fn choose(module: &Module, levels: &Levels, most: f64, context: &Context) -> Result<Option<Choice>> {
    let segments = segments(module, levels);
    let in_group = |group| Ok(Some(trials(module, &segments, group, context)?).filter(|trials| !trials.is_empty()));
    let trials = Rings::search(module.header.width(), in_group)?;
    let worthwhile = trials.into_iter().flatten().filter(|trial| trial.seconds < most);
    let Some(best) = worthwhile.min_by(|a, b| a.cost.total_cmp(&b.cost)) else { return Ok(None) };
    let mut choice = shared::Search::new(&best.module, &best.levels, context).refine_best(best.found)?;
    if let Some(Choice { plan, .. }) = &mut choice {
        plan.ops = module.ops.len();
        plan.cuts = names(&segments, &best.cuts.segments);
    }
    Ok(choice)
}

fn names(segments: &[Segment], cuts: &[usize]) -> Vec<Cut> {
    cuts.iter().filter_map(|&at| Some(segments[at].tensor.as_ref()?.name.clone())).collect()
}

/// Each set of cuts that is best for some length of the modulus in a ring, the fewest cuts first.
pub(super) fn alternatives(module: &Module, rings: Rings, context: &Context) -> Result<Vec<Vec<Cut>>> {
    let segments = segments(module, &Levels::of(module, &context.options)?);
    let mut found = candidates(module, &segments, rings, context)?;
    found.sort_by_key(|cuts| cuts.segments.len());
    Ok(found.iter().map(|cuts| names(&segments, &cuts.segments)).collect())
}

/// The best cuts for each length of the modulus in a ring.
fn candidates(module: &Module, segments: &[Segment], rings: Rings, context: &Context) -> Result<Vec<Cuts>> {
    let lanes = module.header.lanes();
    let tensors = || segments.iter().filter_map(|segment| segment.tensor.as_ref());
    let mut precisions: Vec<f64> = tensors().map(|x| bootstrap::precision(x.range, x.floor, rings.log_n)).collect();
    precisions.sort_by(f64::total_cmp);
    let Some(&usual_precision) = precisions.get(precisions.len() / 2) else { return Ok(Vec::new()) };
    let periods = tensors().map(|tensor| tensor.period * lanes).collect();
    let demand = Demand { bits: usual_precision, periods, count: precisions.len() };
    let Some(bootstrapper) = Bootstrapper::new(&demand, rings)? else { return Ok(Vec::new()) };
    let setting = Setting { bootstrapper, usual_precision, lanes, model: &context.cost_model };
    let best_at = |share: &f64| {
        let Some(prices) = CutPrices::new(&setting, segments, *share)? else { return Ok(None) };
        let found = search::cuts(segments, &prices);
        Ok(found.map(|(segments, seconds)| Cuts { segments, rings, estimate: cost(seconds, prices.key_bytes) }))
    };
    let found: Vec<Option<Cuts>> = SHARES.par_iter().map(best_at).collect::<Result<_>>()?;
    let mut found: Vec<Cuts> = found.into_iter().flatten().collect();
    found.sort_by(|a, b| a.estimate.total_cmp(&b.estimate));
    let mut met = IndexSet::from([Vec::new()]);
    found.retain(|cuts| met.insert(cuts.segments.clone()));
    Ok(found)
}
