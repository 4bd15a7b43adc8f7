//! The pass `place-bootstraps`: cuts a circuit that is too deep for one modulus, or that is faster in pieces.
//!
//! A long modulus needs fewer bootstraps, but makes each of them, and all other work, slower. So cuts are found for
//! several lengths, each set of cuts is given its best parameters, and the best stays.

mod check;
mod search;
mod stages;
mod tariff;

use chet_dialects::hisa::{HisaOp, Params};
use chet_dialects::{Module, Type};
use chet_ir::{Aliases, Result};
use indexmap::IndexSet;
use rayon::prelude::*;

use self::check::Refreshed;
use self::stages::{Stage, Tensor};
use self::tariff::{Setting, Tariff};
use super::levels::Levels;
use super::params::{self, Care, Selection};
use super::prepare::unplace;
use crate::context::{Context, Pass};
use crate::model::bootstrap::{self, Bootstrapper, Demand, LEAST_LOG_N, Rings};

/// The lengths that are tried, as shares of the room beside the bootstrap's own primes.
const SHARES: [f64; 7] = [0.3, 0.4, 0.5, 0.6, 0.7, 0.82, 0.97];
/// A circuit whose levels fit the least ring with bootstraps this many times over is faster without any.
const SURELY_SHALLOW: f64 = 1.0;
/// Bootstraps take gigabytes of keys, so where they are not needed they must cut the time to this share.
const WORTHWHILE: f64 = 0.8;
/// A longer modulus makes all keys and weights larger, as it does the bootstrap's keys. Their size counts to this power,
/// so half as much again must save an eighth of the time.
const KEY_WEIGHT: f64 = 0.33;

pub(crate) const PASS: Pass = Pass {
    name: "place-bootstraps",
    doc: "Bootstraps the tensors at which that gives the least predicted time, if the circuit is too deep for one \
          modulus or is faster so. It cuts only at values with a noted `range`, and leaves alone a module that has \
          bootstraps. A module that it cuts comes out unplaced, with a guard that checks each result against its operand.",
    options: &["bootstrap", "input-bits", "weight-bits", "security"],
    run,
};

fn run(module: &mut Module, context: &Context) -> Result<()> {
    if module.header.params.is_none() {
        unplace(module, PASS.name)?;
        return place(module, context);
    }
    let mut unplaced = module.clone();
    unplace(&mut unplaced, PASS.name)?;
    let count = unplaced.ops.len();
    place(&mut unplaced, context)?;
    if unplaced.ops.len() > count {
        *module = unplaced;
    }
    Ok(())
}

/// Adds the best bootstraps to an unplaced module. Where none help, it is for `select-params` to refuse.
pub(super) fn place(module: &mut Module, context: &Context) -> Result<()> {
    if !context.may_bootstrap() || module.ops.iter().any(|op| op.kind.is_bootstrap()) {
        return Ok(());
    }
    let security = context.security();
    let levels = Levels::of(module, &context.options)?;
    if levels.depths.fits(SURELY_SHALLOW, security, LEAST_LOG_N) {
        return Ok(());
    }
    let stages = stages::stages(module, &levels);
    let uncut = params::select(module, security, Care::Rough, context).ok();
    let timed = Rings::search(module.header.width(), |rings| {
        let timed = |cuts: &Vec<usize>| {
            let cut = with_cuts(module, &stages, cuts, rings.log_n).ok()?;
            let Selection { placement, seconds } = params::select(&cut, security, Care::Rough, context).ok()?;
            Some((seconds, burden(&placement.params, seconds)?, cut))
        };
        Ok(Vec::from_iter(candidates(module, &stages, rings, context)).par_iter().filter_map(timed).collect())
    })?;
    let most = uncut.map_or(f64::INFINITY, |uncut| WORTHWHILE * uncut.seconds);
    let worthwhile = timed.into_iter().filter(|&(seconds, ..)| seconds < most);
    if let Some((.., cut)) = worthwhile.min_by(|a, b| a.1.total_cmp(&b.1)) {
        *module = cut;
    }
    Ok(())
}

/// What sets of cuts are compared by: the time, weighted by the size of the bootstrap's keys.
fn burden(params: &Params, seconds: f64) -> Option<f64> {
    let plan = chet_runtime::bootstrap_plan(params).ok()??;
    Some(seconds * (plan.key_bytes() as f64).powf(KEY_WEIGHT))
}

/// The module under each set of cuts that is best for some length of the modulus in a ring, the fewest cuts first.
pub(super) fn alternatives(module: &Module, rings: Rings, context: &Context) -> Result<Vec<Module>> {
    let stages = stages::stages(module, &Levels::of(module, &context.options)?);
    let mut found = Vec::from_iter(candidates(module, &stages, rings, context));
    found.sort_by_key(Vec::len);
    found.iter().map(|cuts| with_cuts(module, &stages, cuts, rings.log_n)).collect()
}

/// The best cuts for each length of the modulus in a ring.
fn candidates(module: &Module, stages: &[Stage], rings: Rings, context: &Context) -> IndexSet<Vec<usize>> {
    let log_n = rings.log_n;
    let lanes = module.header.lanes();
    let tensors = || stages.iter().filter_map(|stage| stage.tensor.as_ref());
    let mut precisions: Vec<f64> = tensors().map(|x| bootstrap::precision(x.range, x.floor, log_n)).collect();
    precisions.sort_by(f64::total_cmp);
    let Some(&usual_precision) = precisions.get(precisions.len() / 2) else { return IndexSet::new() };
    let periods = tensors().map(|tensor| tensor.period * lanes).collect();
    let demand = Demand { bits: usual_precision, periods, count: precisions.len() };
    let Some(bootstrapper) = Bootstrapper::new(&demand, rings) else { return IndexSet::new() };
    let security = context.security();
    let setting = Setting { bootstrapper, log_n, security, usual_precision, lanes, model: &context.cost_model };
    let cuts = |share: &f64| search::cuts(stages, &Tariff::new(&setting, stages, *share)?);
    let found: Vec<Vec<usize>> = SHARES.par_iter().filter_map(cuts).collect();
    found.into_iter().filter(|cuts| !cuts.is_empty()).collect()
}

/// The module with these stages' tensors bootstrapped, for the ops after them. What is returned needs no bootstrap.
fn with_cuts(module: &Module, stages: &[Stage], cuts: &[usize], log_n: usize) -> Result<Module> {
    let mut new = module.clone();
    let mut aliases = Aliases::new(module);
    let mut cuts = cuts.iter().map(|&at| &stages[at]).peekable();
    let mut refreshed = Vec::new();
    let mut done = 0;
    new.rewrite_ops(|new, mut op| {
        aliases.update(&mut op.operands);
        new.ops.push(op);
        done += 1;
        if let Some(Stage { tensor: Some(tensor), .. }) = cuts.next_if(|stage| stage.ops.end == done) {
            refreshed.extend(bootstrap(new, tensor, &mut aliases)?);
        }
        Ok(())
    })?;
    check::add(&mut new, &refreshed, log_n)?;
    // A product that was relinearised for its bootstrap changes the types of its users.
    unplace(&mut new, PASS.name)?;
    Ok(new)
}

/// Appends the bootstraps of the tensor that the last op completes.
fn bootstrap<'a>(module: &mut Module, tensor: &'a Tensor, aliases: &mut Aliases) -> Result<Vec<Refreshed<'a>>> {
    let loc = module.ops.last().map(|op| op.loc.clone()).unwrap_or_default();
    let period = Some(tensor.period).filter(|&period| Some(period) != module.header.slots);
    let mut refreshed = Vec::new();
    for &(value, part) in &tensor.values {
        let mut x = value;
        if matches!(module.ty(x), Type::Ct(ct) if ct.quadratic) {
            x = module.push(HisaOp::Relinearize.into(), &[x], &loc)?;
        }
        let op = module.push_op(HisaOp::Bootstrap { period }.into(), &[x], &[], &loc)?;
        op.notes.range = Some(tensor.range);
        aliases.set(value, op.results[0]);
        refreshed.push(Refreshed { tensor, part, operand: x, result: op.results[0] });
    }
    Ok(refreshed)
}
