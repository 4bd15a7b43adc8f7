//! Replaces each activation by polynomials, as cheaply as keeps the outputs within their tolerances.
//!
//! Each activation is a *site*. The ops that may stand for it are a *recipe*: one `series`, or a `composite` of several.
//! A kind of recipe comes as a *ladder*, whose rungs cost more and err less. The `search` picks a rung for each site by
//! `trial`s on the samples and on `hard` rows. The `choice` takes those of the `bound` instead where they cost little more,
//! and `expand` writes them into the module, each with its `guard`.

mod advice;
mod algebra;
mod bound;
mod channels;
mod choice;
mod composite;
mod domain;
mod expand;
mod guard;
mod hard;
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
use chet_ir::{Diagnostic, Result, Value, ensure};
use rustc_hash::FxHashMap;

use self::advice::Shortfall;
use self::choice::{Caps, Request, SHARE, Verdict};
pub(crate) use self::guard::EDGE as GUARD_EDGE;
use self::hard::Effort;
use self::site::{PRODUCTS_PER_LEVEL, is_activation};
use self::trial::{Bench, Trial};
use crate::calibrate::annotate::{annotate, lacks_its_samples, rounded, samples_needed, weighted_gains};
use crate::calibrate::calibration::Calibration;
use crate::calibrate::gains::Gain;
use crate::calibrate::isolation;
use crate::calibrate::network::Network;
use crate::calibrate::tolerance::tolerances;
use crate::context::{Context, Pass, Samples};

/// Recipes may cost this many times as much, so that no row can spoil its batch. One that does costs all its work.
const FAIR_PRICE: f64 = 2.0;
/// An accepted error leaves encryption at least this share of itself.
const ACCEPTED_NOISE_SHARE: f64 = 0.1;

pub(crate) const PASS: Pass = Pass {
    name: "approximate",
    doc: "Replaces each `tensor.activation` by polynomials over its calibrated range, plus a margin: one series, or at a \
          kink a composite sign. It takes the cheapest at which the error, on the samples and on the hardest rows that a \
          search finds, leaves a share of each tolerance to encryption. Where it costs little more, it takes those that \
          hold with every element at its worst at once. In a batch it widens the domains to all that the client accepts, \
          if that costs at most twice as much. Where no polynomial will do, it says what can be reached, and `accept-error` takes that. Each \
          activation gets a guard: an output by which the decryptor can tell that an operand has left the domain.",
    options: &[
        "input-range",
        "max-error",
        "accept-error",
        "input-bits",
        "weight-bits",
        "security",
        "bootstrap",
        "batch",
    ],
    run,
};

fn run(module: &mut Module, context: &Context) -> Result<()> {
    let Some(mut job) = Job::start(module, context)? else { return Ok(()) };
    let calibration = job.calibrate(module)?;
    let mut fit = job.fit(module, &calibration)?;
    let batch = context.most_batch(module);
    if batch > 1 && module.header.plan.client.is_none() {
        match job.isolating(module, &calibration, fit.cost)? {
            Some(isolating) => fit = isolating,
            None => drop(job.note_peaks(&mut fit.module, &calibration)?),
        }
    }
    fit.notices.into_iter().for_each(|notice| context.notice(notice));
    *module = fit.module;
    Ok(())
}

/// The approximation of one module.
struct Job<'a> {
    context: &'a Context,
    caps: Caps,
    network: Network,
    /// For each output, once it is calibrated.
    tolerances: Vec<f64>,
}

/// A module with recipes in the place of its activations.
struct Fit {
    module: Module,
    /// That of the recipes, if they meet the tolerances that were asked for.
    cost: Option<f64>,
    notices: Vec<String>,
}

impl<'a> Job<'a> {
    /// Readies a module's activations, if it has any of secret values.
    fn start(module: &mut Module, context: &'a Context) -> Result<Option<Self>> {
        if Stage::of(module) != Stage::Tensor || !module.ops.iter().any(is_activation) {
            return Ok(None);
        }
        fold_public_activations(module)?;
        if !module.ops.iter().any(is_activation) {
            return Ok(None);
        }
        if lacks_its_samples(module, context) {
            return Err(samples_needed(PASS.name));
        }
        channels::equalize(module, &context.samples)?;
        Ok(Some(Self { context, caps: Caps::NONE, network: Network::new(module)?, tolerances: Vec::new() }))
    }

    fn calibrate(&mut self, module: &mut Module) -> Result<Calibration<'a>> {
        let mut calibration = Calibration::new(module, &self.network, true, self.context)?;
        // Where `analyze-ranges` has run, it has given these notices.
        if module.args.iter().any(|(_, port)| port.probes.is_none()) {
            calibration.notices.drain(..).for_each(|notice| self.context.notice(notice));
        }
        self.tolerances = tolerances(module, &calibration, self.context.options.max_error);
        if !self.context.may_bootstrap() {
            let mut noted = module.clone();
            let gains = weighted_gains(&self.network, &calibration, &self.tolerances);
            annotate(&mut noted, &self.network, &calibration, &self.tolerances, gains, None)?;
            self.caps = Caps::of(&noted, self.context)?;
        }
        Ok(calibration)
    }

    /// A bench with the recipes for a calibration, and the gains by which they were chosen.
    fn choose<'b>(
        &'b mut self,
        module: &'b Module,
        calibration: &'b Calibration<'b>,
    ) -> Result<(Bench<'b>, Verdict, Vec<Gain>)> {
        self.network.set_stand_ins(FxHashMap::default());
        let gains = weighted_gains(&self.network, calibration, &self.tolerances);
        let request = Request { tolerances: &self.tolerances, gains: &gains, caps: &self.caps, context: self.context };
        let mut bench = Bench::new(module, &mut self.network, calibration, &self.tolerances);
        let verdict = request.choose(&mut bench)?;
        Ok((bench, verdict, gains))
    }

    fn fit(&mut self, model: &Module, calibration: &Calibration<'_>) -> Result<Fit> {
        let context = self.context;
        let is_shallow = self.caps.is_shallow();
        let mut tolerances = self.tolerances.clone();
        let (mut bench, verdict, gains) = self.choose(model, calibration)?;
        let trial = verdict.trial();
        let notice = match &verdict {
            Verdict::Met(found) => advice::looser_errors(&mut bench, found, &tolerances),
            Verdict::Kept(_) => None,
            Verdict::Missed(_) => Some(accept(&mut bench, trial, &mut tolerances, is_shallow, context)?),
        };

        let mut module = model.clone();
        module.header.efforts = bench.sites.iter().zip(&trial.rungs).map(|(site, &rung)| site.effort(rung)).collect();
        for ((_, port), error) in module.results.iter_mut().zip(&trial.expected) {
            port.approximation_error = Some(rounded(*error, f64::ceil));
            port.bounded = trial.is_bounded;
        }
        let mut fitted = calibration.clone();
        fitted.survey.extents.clone_from(&trial.extents);
        let forms = calibration.samples.len()..calibration.samples.len() + bench.forms;
        let crowded = trial.worst.iter().find(|row| forms.contains(row)).map(|&row| bench.sample(row));
        annotate(&mut module, bench.network, &fitted, &tolerances, gains, crowded.as_ref())?;
        expand::expand(&mut module, &bench.sites, &trial.rungs)?;
        let cost = (!matches!(verdict, Verdict::Missed(_))).then(|| bench.cost(&trial.rungs));
        Ok(Fit { module, cost, notices: Vec::from_iter(notice) })
    }

    /// A fit in which no row of a batch can spoil another, if that costs a fair multiple of the `usual` one.
    fn isolating(&mut self, model: &Module, calibration: &Calibration<'_>, usual: Option<f64>) -> Result<Option<Fit>> {
        self.network.set_stand_ins(FxHashMap::default());
        let Some(budget) = usual.map(|usual| FAIR_PRICE * usual) else { return Ok(None) };
        let Some(covering) = calibration.covering(model, &self.network, true)? else { return Ok(None) };
        // Twice the domain takes about a level more.
        let doublings = |&operand: &Value| {
            let [narrow, wide] = [calibration, &covering].map(|it| it.range(operand).map_or(0.0, Range::width));
            (wide / narrow).log2().max(0.0)
        };
        if PRODUCTS_PER_LEVEL * self.network.activation_operands.iter().map(doublings).sum::<f64>() > budget {
            return Ok(None);
        }
        // Whatever keeps such domains from being fitted, such as an exponential that overflows, is an unfair price too.
        let Ok(mut fit) = self.fit(model, &covering) else { return Ok(None) };
        let is_fair = fit.cost.is_some_and(|cost| cost <= budget);
        Ok((is_fair && self.note_peaks(&mut fit.module, &covering)?).then_some(fit))
    }

    /// Gives the results of a fitted module room for any accepted row, and returns whether that could be done.
    fn note_peaks(&mut self, fitted: &mut Module, calibration: &Calibration<'_>) -> Result<bool> {
        self.network.set_stand_ins(FxHashMap::default());
        let rows = calibration.likeliest_overflows(&self.network);
        let batch = self.context.most_batch(fitted);
        Ok(isolation::note_peaks(fitted, &Network::new(fitted)?, &rows, batch))
    }
}

/// The rows on which a long search finds a model's approximation most wrong, the worst first.
///
/// The model is as `approximate` takes it. It gets the recipes that that pass gives it when the batch is 1, and the search
/// then starts anew from forms that the compiler has not seen.
pub fn hardest_rows(mut model: Module, context: &Context, seed: u64) -> Result<Samples> {
    let Some(mut job) = Job::start(&mut model, context)? else { return Ok(Vec::new()) };
    let calibration = job.calibrate(&mut model)?;
    let (mut bench, verdict, _) = job.choose(&model, &calibration)?;
    let Effort { work, most_climbers, steps, .. } = Effort::USUAL;
    let long = Effort { work: 4.0 * work, most_climbers: 2 * most_climbers, steps: 2 * steps, seed };
    bench.start_with_forms(long.seed);
    let trial = bench.measure(&verdict.trial().rungs);
    bench.climb(&trial, long);
    let worst = bench.measure(&trial.rungs).worst;
    Ok(worst.into_iter().map(|row| bench.sample(row).into_owned()).collect())
}

/// Whether a module has an activation of a secret value.
pub(crate) fn has_activations(module: &Module) -> bool {
    module.ops.iter().any(|op| is_activation(op) && module.ty(op.results[0]).is_secret())
}

/// Raises the tolerances to what a trial reaches, if the user allows that. Returns the notice that says so.
fn accept(
    bench: &mut Bench<'_>,
    trial: &Trial,
    tolerances: &mut [f64],
    is_shallow: bool,
    context: &Context,
) -> Result<String> {
    let Shortfall { cause, offer, is_useful } = advice::shortfall(bench, trial, tolerances);
    if !context.options.accept_error {
        let other = if is_shallow { context.depth_advice() } else { "allow a larger --max-error" };
        let help = match is_useful {
            true => format!("pass --accept-error to take that, or {other}"),
            false => "an error so large is of no use: narrow the range of that function's operand in the model".into(),
        };
        return Err(Diagnostic::new(cause).note(offer).help(help));
    }
    for (tolerance, &error) in tolerances.iter_mut().zip(&trial.expected) {
        if error > SHARE * *tolerance {
            let for_noise = ((1.0 - SHARE) * *tolerance).max(ACCEPTED_NOISE_SHARE * error);
            *tolerance = rounded(error + for_noise, f64::ceil);
        }
    }
    Ok(format!("{cause}; {offer}, which --accept-error accepts"))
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
