//! Replaces each activation by polynomials, as cheaply as keeps the outputs within their tolerances.
//!
//! Each activation is a *site*. The ops that may stand for it are a *recipe*: one `series`, or a `composite` of several.
//! A kind of recipe comes as a *ladder*, whose rungs cost more and err less. The `search` picks a rung for each site by
//! `trial`s on the samples, and `expand` writes them into the module, each with its `guard`.

mod advice;
mod algebra;
mod channels;
mod composite;
mod domain;
mod expand;
mod guard;
mod kinks;
mod recipe;
mod search;
mod series;
mod sign;
mod singular;
mod site;
mod stand_in;
mod steep;
mod target;
mod trial;
mod usage;

use chet_dialects::tensor::{TensorOp, constants};
use chet_dialects::{Module, Range, Stage};
use chet_ir::{Diagnostic, Result, Value, bail, ensure};
use rustc_hash::FxHashMap;

pub(crate) use self::guard::EDGE as GUARD_EDGE;
use self::search::{Found, cheapest};
use self::site::{Setting, Site, is_activation, is_kinked};
use self::trial::{Bench, Trial};
use crate::calibrate::annotate::{annotate, lacks_its_samples, rounded, samples_needed, weighted_gains};
use crate::calibrate::calibration::Calibration;
use crate::calibrate::network::Network;
use crate::calibrate::tolerance::tolerances;
use crate::context::{Context, Pass};
use crate::model::estimate::Layers;
use crate::model::noise::notes_by_value;

/// The share of each tolerance that approximation may use. Encryption has the rest.
const SHARE: f64 = 0.6;
/// The same in a deep model with kinks. Halving their error takes a whole level each, and halving the noise only a bit.
const KINKED_SHARE: f64 = 0.75;
/// A model with fewer kinked layers than this keeps the difference as its margin for retraining. It has no bootstraps to
/// move, so new weights must do with the same levels.
const MANY_KINKS: usize = 5;
/// The share that they may use to keep the shapes which a client's primes were fitted to.
const KEPT_SHARE: f64 = 0.9;
/// How far a domain passes the calibrated range on each side, as a share of its width. The second serves when the
/// errors of earlier activations push later ones out of the first.
const MARGINS: [f64; 2] = [0.2, 0.6];
/// A domain that such errors have left is widened to this many times what they gave, as other recipes err otherwise.
const STRAYED_ROOM: f64 = 1.5;
/// The most times that the search is repeated for that.
const MAX_WIDENINGS: usize = 3;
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
/// An accepted error leaves encryption at least this share of itself.
const ACCEPTED_NOISE_SHARE: f64 = 0.1;

pub(crate) const PASS: Pass = Pass {
    name: "approximate",
    doc: "Replaces each `tensor.activation` by polynomials over its calibrated range, plus a margin: one series, or at a \
          kink a composite sign. It takes the cheapest at which the error on the samples leaves a share of each \
          tolerance to encryption. Where none does, it says what can be reached, and `accept-error` takes that. Each \
          activation gets a guard: an output by which the decryptor can tell that an operand has left the domain.",
    options: &["input-range", "max-error", "accept-error", "input-bits", "weight-bits", "security", "bootstrap"],
    run,
};

/// The most levels of one activation.
struct Caps {
    /// To reach a tolerance.
    utmost: f64,
    /// Where it cannot be reached.
    practical: f64,
}

/// The recipes that were found, and whether they meet the goals.
enum Verdict {
    Met(Found),
    /// Those of an earlier compilation still do.
    Kept(Trial),
    Missed(Trial),
}

fn run(module: &mut Module, context: &Context) -> Result<()> {
    if Stage::of(module) != Stage::Tensor || !module.ops.iter().any(is_activation) {
        return Ok(());
    }
    fold_public_activations(module)?;
    if !module.ops.iter().any(is_activation) {
        return Ok(());
    }
    if lacks_its_samples(module, context) {
        return Err(samples_needed(PASS.name));
    }
    let caps = Caps::of(module, context)?;
    channels::equalize(module, &context.samples)?;
    let mut network = Network::new(module)?;
    let mut calibration = Calibration::new(module, &network, true, context)?;
    // Where `analyze-ranges` has run, it has given these notices.
    if module.args.iter().any(|(_, port)| port.probes.is_none()) {
        calibration.notices.drain(..).for_each(|notice| context.notice(notice));
    }
    let mut tolerances = tolerances(module, &calibration, context.options.max_error);
    let mut bench = Bench::new(module, &mut network, &calibration, &tolerances);
    let trial = match choose_recipes(&mut bench, &tolerances, &caps, context)? {
        Verdict::Met(found) => {
            advice::looser_errors(&mut bench, &found, &tolerances).into_iter().for_each(|text| context.notice(text));
            found.trial
        }
        Verdict::Kept(trial) => trial,
        Verdict::Missed(trial) => {
            accept(&bench, &trial, &mut tolerances, &caps, context)?;
            trial
        }
    };
    bench.install(&trial.rungs);
    let sites = bench.sites;
    module.header.efforts = sites.iter().zip(&trial.rungs).map(|(site, &rung)| site.effort(rung)).collect();
    for ((_, port), error) in module.results.iter_mut().zip(&trial.expected) {
        port.approximation_error = Some(rounded(*error, f64::ceil));
    }
    calibration.survey.extents = trial.extents;
    annotate(module, &network, &calibration, &tolerances)?;
    expand::expand(module, &sites, &trial.rungs)
}

/// How many activations of secret values a module has.
pub(crate) fn activations(module: &Module) -> usize {
    module.ops.iter().filter(|op| is_activation(op) && module.ty(op.results[0]).is_secret()).count()
}

fn share(module: &Module) -> f64 {
    if module.ops.iter().filter(|op| is_kinked(op)).count() >= MANY_KINKS { KINKED_SHARE } else { SHARE }
}

/// Recipes whose domains hold the samples, with the errors that earlier recipes add to them.
///
/// The last comparisons of a wide maximum see differences that are smaller than those errors. A low degree is harmless
/// far outside its domain, so the trials pass, and only the guard would object.
fn choose_recipes(bench: &mut Bench<'_>, tolerances: &[f64], caps: &Caps, context: &Context) -> Result<Verdict> {
    let gains = weighted_gains(bench.network, bench.calibration, tolerances);
    let batch = context.options.batch.map_or(bench.module.header.lanes(), |batch| batch.most());
    let mut strayed = FxHashMap::default();
    let mut widenings = 0;
    loop {
        let setting =
            Setting { gains: &gains, margin: MARGINS[0], strayed: &strayed, batch, is_shallow: caps.is_shallow() };
        let verdict = search_recipes(bench, tolerances, caps, setting, context)?;
        let (Verdict::Met(Found { trial, .. }) | Verdict::Kept(trial) | Verdict::Missed(trial)) = &verdict;
        let strays = strays(&bench.sites, trial);
        if strays.is_empty() || widenings == MAX_WIDENINGS {
            return Ok(verdict);
        }
        strayed.extend(strays);
        widenings += 1;
    }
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

/// The cheapest recipes that meet the tolerances, or else the cheapest that come about as near as practical ones can.
fn search_recipes(
    bench: &mut Bench<'_>,
    tolerances: &[f64],
    caps: &Caps,
    setting: Setting<'_>,
    context: &Context,
) -> Result<Verdict> {
    let calibration = bench.calibration;
    let share = share(bench.module);
    let goals: Vec<f64> = tolerances.iter().map(|tolerance| share * tolerance).collect();
    let ranges = bench.network.results.iter().filter_map(|&result| calibration.range(result));
    let least = tolerances.iter().copied().fold(f64::MAX, f64::min);
    let size = ranges.map(|range| range.magnitude()).fold(least, f64::max);
    for margin in MARGINS {
        bench.install(&[]);
        bench.sites = Site::all(bench.module, bench.network, calibration, Setting { margin, ..setting })?;
        if let Some(trial) = with_efforts(bench, &context.efforts, tolerances) {
            return Ok(Verdict::Kept(trial));
        }
        let mut closest = cheapest(bench, &goals, caps.utmost);
        if closest.is_err() && caps.practical < caps.utmost {
            closest = cheapest(bench, &goals, caps.practical);
        }
        let reached = match closest {
            Ok(found) => return Ok(Verdict::Met(found)),
            Err(reached) => *reached,
        };
        if reached.measured.iter().all(|&error| error <= BLOWN_UP * size) {
            let relax = |(goal, error): (&f64, &f64)| goal.max(ACCEPTED_SLACK * error);
            let relaxed: Vec<f64> = goals.iter().zip(&reached.expected).map(relax).collect();
            return Ok(Verdict::Missed(cheapest(bench, &relaxed, caps.practical).map_or(reached, |found| found.trial)));
        }
    }
    bail!("polynomials of a practical depth are too coarse for this model: their errors grow without bound";
        help: "{}", if caps.is_shallow() { context.depth_advice() } else { "calibrate on real inputs, scaled as in training" })
}

/// The recipes of these efforts, if there is one for each site and they leave encryption some of each tolerance.
fn with_efforts(bench: &mut Bench<'_>, efforts: &[f64], tolerances: &[f64]) -> Option<Trial> {
    if efforts.len() != bench.sites.len() {
        return None;
    }
    let rungs: Vec<usize> =
        bench.sites.iter_mut().zip(efforts).map(|(site, &effort)| site.with_effort(effort)).collect();
    let goals: Vec<f64> = tolerances.iter().map(|tolerance| KEPT_SHARE * tolerance).collect();
    Some(bench.measure(&rungs)).filter(|trial| trial.meets(&goals))
}

/// Raises the tolerances to what a trial reaches, if the user allows that.
fn accept(bench: &Bench<'_>, trial: &Trial, tolerances: &mut [f64], caps: &Caps, context: &Context) -> Result<()> {
    let (shortfall, offer) = advice::shortfall(bench, trial, tolerances);
    if !context.options.accept_error {
        let other = if caps.is_shallow() { context.depth_advice() } else { "allow a larger --max-error" };
        return Err(Diagnostic::new(shortfall)
            .note(offer)
            .help(format!("pass --accept-error to take that, or {other}")));
    }
    context.notice(format!("{shortfall}; {offer}, which --accept-error accepts"));
    let share = share(bench.module);
    for (tolerance, &error) in tolerances.iter_mut().zip(&trial.expected) {
        if error > share * *tolerance {
            let for_noise = ((1.0 - share) * *tolerance).max(ACCEPTED_NOISE_SHARE * error);
            *tolerance = rounded(error + for_noise, f64::ceil);
        }
    }
    Ok(())
}

fn fold_public_activations(module: &mut Module) -> Result<()> {
    let mut constants = constants(module)?;
    for op in module.ops.iter_mut().filter(|op| is_activation(op)) {
        if let Some(value) = constants[op.results[0].index()].take() {
            op.kind = TensorOp::Constant { value }.into();
            op.operands.clear();
        }
    }
    ensure!(!super::has_layouts(module), "activations must be approximated before layouts are assigned");
    Ok(())
}

impl Caps {
    /// Fails if there can be no bootstraps, and the model is hopelessly deep even with parabolas.
    fn of(module: &Module, context: &Context) -> Result<Self> {
        if context.may_bootstrap() {
            return Ok(Self { utmost: f64::INFINITY, practical: f64::INFINITY });
        }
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

    fn is_shallow(&self) -> bool {
        self.utmost.is_finite()
    }
}
