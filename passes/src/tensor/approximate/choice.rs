//! Settles the domains and the recipes of a module's activations, and what their error is known to cover.

use chet_dialects::tensor::constants;
use chet_dialects::{Module, Range};
use chet_ir::{Result, Value, bail};
use rustc_hash::FxHashMap;

use super::hard::{Effort, answered};
use super::search::{Found, cheapest};
use super::site::{Setting, Site};
use super::trial::{Bench, Trial};
use super::{guard, usage};
use crate::calibrate::gains::Gain;
use crate::context::Context;
use crate::model::estimate::Layers;
use crate::model::noise::notes_by_value;

/// The share of each tolerance that approximation may use. Encryption has the rest. Halving the error of a kink takes a
/// level of about 35 bits, and halving the noise a bit on each of its ten or so levels, so their sum is least near this.
pub(super) const SHARE: f64 = 0.75;
/// The share that it may use to keep the shapes which a client's primes were fitted to.
const KEPT_SHARE: f64 = 0.9;
/// How far a domain passes the calibrated range on each side, as a share of its width. The second serves when the
/// errors of earlier activations push later ones out of the first.
const MARGINS: [f64; 2] = [0.2, 0.6];
/// A domain that such errors have left is widened to this many times what they gave, as other recipes err otherwise.
const STRAYED_ROOM: f64 = 1.5;
/// The most times that recipes are chosen anew: for wider domains, or for harder rows.
const MAX_REPEATS: usize = 3;
/// Without bootstraps, the ring that may be used to reach a tolerance...
const UTMOST_LOG_N: usize = 17;
/// ...and where it cannot be reached, and more depth gains little.
const PRACTICAL_LOG_N: usize = 16;
/// Fewer levels than this are of so little use that the larger ring is practical too.
const LEAST_USEFUL_LEVELS: f64 = 4.5;
/// No recipe is deeper.
const MAX_LEVELS: u32 = 30;
/// Before precisions are assigned, the estimate of depth takes default ones, of which a program needs about this share.
const DEFAULT_DEPTH_SHARE: f64 = 0.85;
/// Errors of this many times the outputs' size mean that values have left their domains.
const BLOWN_UP: f64 = 4.0;
/// An accepted error may be this many times the least, if that saves products.
const ACCEPTED_SLACK: f64 = 1.05;

/// The most levels of one activation.
pub(super) struct Caps {
    /// To reach a tolerance.
    utmost: f64,
    /// Where it cannot be reached.
    practical: f64,
}

/// The recipes that were found, and whether they meet the goals.
pub(super) enum Verdict {
    Met(Found),
    /// Those of an earlier compilation still do.
    Kept(Trial),
    Missed(Trial),
}

impl Verdict {
    pub fn trial(&self) -> &Trial {
        let (Self::Met(Found { trial, .. }) | Self::Kept(trial) | Self::Missed(trial)) = self;
        trial
    }
}

/// What is asked of a module's recipes.
pub(super) struct Request<'a> {
    pub tolerances: &'a [f64],
    /// By value.
    pub gains: &'a [Gain],
    pub caps: &'a Caps,
    pub context: &'a Context,
}

impl Request<'_> {
    /// Recipes whose domains hold the samples, with the errors that earlier recipes add to them.
    ///
    /// The last comparisons of a wide maximum see differences that are smaller than those errors. A low degree is
    /// harmless far outside its domain, so the trials pass, and only the guard would object.
    pub fn choose(&self, bench: &mut Bench<'_>) -> Result<Verdict> {
        let batch = self.context.most_batch(bench.module);
        let is_shallow = self.caps.is_shallow();
        let mut strayed = FxHashMap::default();
        let mut repeats = 0;
        loop {
            let setting = Setting { gains: self.gains, margin: MARGINS[0], strayed: &strayed, batch, is_shallow };
            let verdict = self.search(bench, setting)?;
            let strays = strays(&bench.sites, verdict.trial());
            if strays.is_empty() || repeats == MAX_REPEATS {
                return Ok(verdict);
            }
            strayed.extend(strays);
            repeats += 1;
        }
    }

    /// The cheapest recipes that meet the tolerances, or else the cheapest that come about as near as practical ones can.
    fn search(&self, bench: &mut Bench<'_>, setting: Setting<'_>) -> Result<Verdict> {
        let Self { tolerances, caps, context, .. } = *self;
        let client = bench.module.header.plan.client.as_ref();
        let share = SHARE * client.map_or(1.0, |client| client.approximation);
        let goals: Vec<f64> = tolerances.iter().map(|tolerance| share * tolerance).collect();
        let ranges = bench.network.results.iter().filter_map(|&result| bench.calibration.range(result));
        let least = tolerances.iter().copied().fold(f64::MAX, f64::min);
        let size = ranges.map(|range| range.magnitude()).fold(least, f64::max);
        for margin in MARGINS {
            prepare(bench, Setting { margin, ..setting })?;
            if let Some(trial) = client.and_then(|client| with_efforts(bench, &client.efforts, tolerances)) {
                return Ok(Verdict::Kept(trial));
            }
            let mut closest = withstanding(bench, &goals, caps.utmost);
            if closest.is_err() && caps.practical < caps.utmost {
                closest = withstanding(bench, &goals, caps.practical);
            }
            let reached = match closest {
                Ok(found) => return Ok(Verdict::Met(found)),
                Err(reached) => *reached,
            };
            if reached.measured.iter().all(|&error| error <= BLOWN_UP * size) {
                let relax = |(goal, error): (&f64, &f64)| goal.max(ACCEPTED_SLACK * error);
                let relaxed: Vec<f64> = goals.iter().zip(&reached.expected).map(relax).collect();
                let trial = cheapest(bench, &relaxed, caps.practical).map_or(reached, |found| found.trial);
                return Ok(Verdict::Missed(trial));
            }
        }
        bail!("polynomials of a practical depth are too coarse for this model: their errors grow without bound";
            help: "{}", if caps.is_shallow() { context.depth_advice() } else { "calibrate on real inputs, scaled as in training" })
    }
}

/// Gives a bench its sites, and its first hard rows.
fn prepare(bench: &mut Bench<'_>, setting: Setting<'_>) -> Result<()> {
    bench.install(&[]);
    bench.sites = Site::all(bench.module, bench.network, bench.calibration, setting)?;
    bench.limits = answered(bench.module, bench.calibration, &bench.sites);
    let flat = bench.start_with_forms(Effort::USUAL.seed);
    let kinked = |site: &&mut Site| !site.target.kinks().is_empty();
    let mut sites = Vec::from_iter(bench.sites.iter_mut().filter(kinked));
    let values = Vec::from_iter(sites.iter().map(|site| (site.operand, site.result)));
    for (site, tied) in sites.iter_mut().zip(usage::tied_gains(bench.network, &flat, &values, &bench.shares)) {
        site.peak_gain = site.peak_gain.max(tied);
    }
    Ok(())
}

/// Recipes on which a search finds no row past the goals: those of the bound if it is cheap, and else the cheapest.
fn withstanding(bench: &mut Bench<'_>, goals: &[f64], levels: f64) -> Result<Found, Box<Trial>> {
    let mut usual = cheapest(bench, goals, levels)?;
    for _ in 0..MAX_REPEATS {
        let trial = with_bound(bench, &usual.trial, goals, levels).unwrap_or_else(|| usual.trial.clone());
        let found = bench.climb(&trial, Effort::USUAL);
        if found.is_empty() {
            return Ok(Found { trial, ..usual });
        }
        let mut again = Some(bench.measure(&trial.rungs));
        if trial.is_bounded {
            bench.widen_bound(&found);
            again = again.and_then(|again| bench.bounded(&again, goals));
        }
        if let Some(trial) = again.filter(|again| again.meets(goals)) {
            return Ok(Found { trial, ..usual });
        }
        usual = cheapest(bench, goals, levels)?;
    }
    Ok(Found { trial: with_bound(bench, &usual.trial, goals, levels).unwrap_or(usual.trial), ..usual })
}

/// Recipes that meet the bound, if they cost little more than the `usual` ones.
fn with_bound(bench: &mut Bench<'_>, usual: &Trial, goals: &[f64], levels: f64) -> Option<Trial> {
    // The gains at hard rows are dear to find, and can only make the bound dearer.
    bench.cheaply_bounded(&usual.rungs, goals, levels)?;
    bench.widen_bound(&usual.worst);
    let rungs = bench.cheaply_bounded(&usual.rungs, goals, levels)?;
    let trial = if rungs == usual.rungs { usual.clone() } else { bench.measure(&rungs) };
    bench.bounded(&trial, goals)
}

/// The operands that leave their domains in a trial, each with the range to allow for.
fn strays(sites: &[Site], trial: &Trial) -> Vec<(Value, Range)> {
    let stray = |site: &Site| {
        let range = trial.extents[site.operand.index()]?.range;
        let is_stray = site.is_left_by(range) && range.magnitude().is_finite();
        is_stray.then(|| (site.operand, guard::middle(range, STRAYED_ROOM)))
    };
    sites.iter().filter_map(stray).collect()
}

/// The recipes of these efforts, if there is one for each site and they leave encryption some of each tolerance.
fn with_efforts(bench: &mut Bench<'_>, efforts: &[f64], tolerances: &[f64]) -> Option<Trial> {
    if efforts.len() != bench.sites.len() {
        return None;
    }
    let rungs: Vec<usize> =
        bench.sites.iter_mut().zip(efforts).map(|(site, &effort)| site.with_effort(effort)).collect();
    let goals: Vec<f64> = tolerances.iter().map(|tolerance| KEPT_SHARE * tolerance).collect();
    let trial = bench.measure(&rungs);
    let found = bench.climb(&trial, Effort::USUAL);
    let trial = if found.is_empty() { trial } else { bench.measure(&rungs) };
    bench.widen_bound(&trial.worst);
    bench.bounded(&trial, &goals).or(trial.meets(&goals).then_some(trial))
}

impl Caps {
    /// Where bootstraps make any depth practical.
    pub const NONE: Self = Self { utmost: f64::INFINITY, practical: f64::INFINITY };

    /// For a module with noted ranges that can have no bootstraps. Fails if it is hopelessly deep even with parabolas.
    pub fn of(module: &Module, context: &Context) -> Result<Self> {
        let security = context.security();
        let constants = constants(module)?;
        let notes = notes_by_value(module);
        let depths = |activation_degree: usize| {
            Layers { activation_degree, ..Layers::new(module, &constants, &notes) }.guess(&|_| false)
        };
        context.check_depth(module, &depths(2))?;
        let highest = |log_n: usize| {
            let fits = |&levels: &u32| depths((1 << levels) - 1).fits(DEFAULT_DEPTH_SHARE, security, log_n);
            // The estimate allows for a series' weights, which count as half a level.
            f64::from((1..=MAX_LEVELS).take_while(fits).last().unwrap_or(1)) + 0.5
        };
        let utmost = highest(UTMOST_LOG_N);
        Ok(Self { utmost, practical: highest(PRACTICAL_LOG_N).max(utmost.min(LEAST_USEFUL_LEVELS)) })
    }

    pub fn is_shallow(&self) -> bool {
        self.utmost.is_finite()
    }
}
