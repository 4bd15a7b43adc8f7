//! Replaces each activation by a polynomial, of the least depth that keeps the outputs within their tolerances.

mod domain;
mod fit;
mod guard;
mod search;
mod site;

use chet_dialects::tensor::{TensorOp, constants};
use chet_dialects::{Module, Stage};
use chet_ir::{Diagnostic, Result, bail, ensure};

use self::search::{Search, Trial};
use self::site::{Site, is_activation};
use crate::calibrate::annotate::{annotate, lacks_its_samples, rounded, samples_needed, weighted_gains};
use crate::calibrate::calibration::Calibration;
use crate::calibrate::network::Network;
use crate::calibrate::survey::Survey;
use crate::calibrate::tolerance::{given_error, tolerances};
use crate::context::{Context, Pass};
use crate::model::estimate::Layers;
use crate::model::noise::notes_by_value;

/// The share of each tolerance that approximation may use. Encryption has the rest.
const SHARE: f64 = 0.6;
/// How far a domain passes the calibrated range on each side, as a share of its width. The second serves when the
/// errors of earlier activations push later ones out of the first.
const MARGINS: [f64; 2] = [0.2, 0.6];
/// What may be spent to reach a tolerance.
const UTMOST: Limit = Limit { degree: 256, log_n: 17 };
/// The same where it cannot be reached, and a higher degree gains little.
const PRACTICAL: Limit = Limit { degree: 64, log_n: 16 };
/// A lower degree than this is of so little use that the larger ring is practical too.
const LEAST_USEFUL_DEGREE: usize = 16;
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
    doc: "Replaces each `tensor.activation` by a polynomial over its calibrated range, plus a margin. It takes the least \
          depth at which the error on the samples leaves two fifths of each tolerance to encryption. Where no depth \
          does, it says what can be reached, and `accept-error` takes that. Each polynomial gets a guard: an output \
          by which the decryptor can tell that an operand has left the domain.",
    options: &["input-range", "max-error", "accept-error", "input-bits", "weight-bits", "security", "bootstrap"],
    run,
};

/// A bound on the degree of activations, and on the ring that the model then needs.
#[derive(Clone, Copy)]
struct Limit {
    degree: usize,
    log_n: usize,
}

/// The highest degrees within [`UTMOST`] and [`PRACTICAL`].
struct Caps {
    utmost: usize,
    practical: usize,
}

/// The degrees that were found, and whether they meet the goals.
enum Verdict {
    Met(Trial),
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
    let mut network = Network::new(module)?;
    let mut calibration = Calibration::new(module, &network, true, context)?;
    // Where `analyze-ranges` has run, it has given these notices.
    if module.args.iter().any(|(_, port)| port.probes.is_none()) {
        calibration.notices.drain(..).for_each(|notice| context.notice(notice));
    }
    let mut tolerances = tolerances(module, &calibration, context.options.max_error);
    let mut search = Search::new(module, &mut network, &calibration, &tolerances);
    let trial = match choose_degrees(&mut search, &tolerances, &caps)? {
        Verdict::Met(trial) => trial,
        Verdict::Missed(trial) => {
            accept(&search, &trial, &mut tolerances, context)?;
            trial
        }
    };
    search.install(&trial.degrees);
    let mut sites = search.sites;
    for (site, &degree) in sites.iter_mut().zip(&trial.degrees) {
        module.ops[site.op].kind = site.replacement(degree).into();
    }
    for ((_, port), error) in module.results.iter_mut().zip(&trial.expected) {
        port.approximation_error = Some(rounded(*error, f64::ceil));
    }
    calibration.survey = Survey::new(&network, &calibration.samples, true);
    annotate(module, &network, &calibration, &tolerances)?;
    sites.iter().try_for_each(|site| guard::add(module, site.op, site.domain))
}

/// The cheapest degrees that meet the tolerances, or else the cheapest that come about as near as practical ones can.
fn choose_degrees(search: &mut Search<'_>, tolerances: &[f64], caps: &Caps) -> Result<Verdict> {
    let calibration = search.calibration;
    let goals: Vec<f64> = tolerances.iter().map(|tolerance| SHARE * tolerance).collect();
    let gains = weighted_gains(search.network, calibration, tolerances);
    let ranges = search.network.results.iter().filter_map(|&result| calibration.range(result));
    let least = tolerances.iter().copied().fold(f64::MAX, f64::min);
    let size = ranges.map(|range| range.magnitude()).fold(least, f64::max);
    for margin in MARGINS {
        search.restore();
        search.sites = Site::all(search.module, search.network, calibration, &gains, margin)?;
        if let Some(trial) = search.cheapest(&goals, caps.utmost) {
            return Ok(Verdict::Met(trial));
        }
        let reached = search.measure(&vec![caps.practical; search.sites.len()]);
        if reached.measured.iter().all(|&error| error <= BLOWN_UP * size) {
            let relax = |(goal, error): (&f64, &f64)| goal.max(ACCEPTED_SLACK * error);
            let relaxed: Vec<f64> = goals.iter().zip(&reached.expected).map(relax).collect();
            return Ok(Verdict::Missed(search.cheapest(&relaxed, caps.practical).unwrap_or(reached)));
        }
    }
    bail!("polynomials of degree {} are too coarse for this model: their errors grow without bound", caps.practical;
        help: "use fewer layers, or retrain with polynomial activations; see docs/precision.md")
}

/// Raises the tolerances to what a trial reaches, if the user allows that.
fn accept(search: &Search<'_>, trial: &Trial, tolerances: &mut [f64], context: &Context) -> Result<()> {
    let (shortfall, offer) = describe(search, trial, tolerances);
    if !context.options.accept_error {
        let help = "pass --accept-error to take that; smooth activations such as SiLU reach far smaller errors";
        return Err(Diagnostic::new(shortfall).note(offer).help(help));
    }
    context.notice(format!("{shortfall}; {offer}, which --accept-error accepts"));
    for (tolerance, &error) in tolerances.iter_mut().zip(&trial.expected) {
        if error > SHARE * *tolerance {
            let for_noise = ((1.0 - SHARE) * *tolerance).max(ACCEPTED_NOISE_SHARE * error);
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
    /// Fails if the model is hopelessly deep even with parabolas.
    fn of(module: &Module, context: &Context) -> Result<Self> {
        if context.may_bootstrap() {
            return Ok(Self { utmost: UTMOST.degree, practical: PRACTICAL.degree });
        }
        let security = context.security();
        let constants = constants(module)?;
        let notes = notes_by_value(module);
        let depths = |activation_degree: usize| {
            Layers { activation_degree, ..Layers::new(module, &constants, &notes) }.guess(&|_| false)
        };
        context.check_depth(module, &depths(2))?;
        let highest = |limit: Limit| {
            let mut degrees = (1..=limit.degree.ilog2()).rev().map(|depth| 1 << depth);
            degrees.find(|&degree| depths(degree - 1).fits(DEFAULT_DEPTH_SHARE, security, limit.log_n)).unwrap_or(2)
        };
        let utmost = highest(UTMOST);
        Ok(Self { utmost, practical: highest(PRACTICAL).max(utmost.min(LEAST_USEFUL_DEGREE)) })
    }
}

/// What cannot be reached, and what can.
fn describe(search: &Search<'_>, trial: &Trial, tolerances: &[f64]) -> (String, String) {
    let excess = |&output: &usize| trial.expected[output] / tolerances[output];
    let output = (0..tolerances.len()).max_by(|a, b| excess(a).total_cmp(&excess(b))).unwrap_or(0);
    let shown = |error: f64| {
        let (value, port) = &search.module.results[output];
        let error = given_error(port, search.module.ty(*value).shape(), error);
        format!("{:?}", format!("{error:.1e}").parse().unwrap_or(error))
    };
    let degree = trial.degrees.iter().copied().max().unwrap_or(1);
    let hardest = search.sites.iter().zip(&trial.degrees).filter(|(_, own)| 2 * **own > degree);
    let functions: std::collections::BTreeSet<_> = hardest.map(|(site, _)| site.function().word()).collect();
    let functions = Vec::from_iter(functions).join(" and ");
    let agreement = trial.agreement.map_or_else(String::new, |share| {
        format!(", and a top-1 agreement of {:.1}% with the clear model", (1000.0 * share).floor() / 10.0)
    });
    (
        format!(
            "no polynomial of a practical degree is close enough to {functions} for an error of {}",
            shown(tolerances[output])
        ),
        format!(
            "degree {degree} gives an error of {} on the samples (up to {} on similar inputs){agreement}",
            shown(trial.measured[output]),
            shown(trial.expected[output])
        ),
    )
}
