//! Replaces each activation by a polynomial, of the least depth that keeps the outputs within their tolerances.

mod domain;
mod fit;
mod guard;
mod search;
mod site;

use chet_dialects::tensor::{TensorOp, constants};
use chet_dialects::{Module, Op, Stage};
use chet_ir::{Diagnostic, Result, bail, ensure};
use search::{Search, Trial};
use site::Site;

use crate::analysis::network::Network;
use crate::analysis::ranges::{annotate, rounded, weighted_gains};
use crate::analysis::samples::Calibration;
use crate::analysis::survey::Survey;
use crate::analysis::tolerance::{amplification, tolerances};
use crate::{Context, Pass};

/// The share of each tolerance that approximation may use. Encryption has the rest.
const SHARE: f64 = 0.6;
/// How far a domain passes the calibrated range on each side, as a share of its width. The second serves when the
/// errors of earlier activations push later ones out of the first.
const MARGINS: [f64; 2] = [0.2, 0.6];
/// The highest degree, and the bits of modulus, that may be spent to reach a tolerance. These fit log N 17.
const UTMOST: (usize, f64) = (256, 2700.0);
/// The same where it cannot be reached, and a higher degree gains little. These fit log N 16.
const PRACTICAL: (usize, f64) = (64, 1350.0);
/// About how many bits a product of ciphertexts, and a layer with weights, take of the modulus.
const PRODUCT_BITS: f64 = 34.0;
const LAYER_BITS: f64 = 25.0;

pub(crate) const PASS: Pass = Pass {
    name: "approximate",
    doc: "Replaces each `tensor.activation` by a polynomial over its calibrated range, plus a margin. It takes the least \
          depth at which the error on the samples leaves two fifths of each tolerance to encryption. Where no depth \
          does, it says what can be reached, and `accept-error` takes that. Each polynomial gets a guard: an output \
          by which the decryptor can tell that an operand has left the domain.",
    options: &["input-range", "max-error", "accept-error", "input-bits", "weight-bits"],
    run,
};

fn is_activation(op: &Op) -> bool {
    matches!(op.kind.tensor(), Some(TensorOp::Activation { .. }))
}

fn run(module: &mut Module, context: &Context) -> Result<()> {
    if Stage::of(module) != Stage::Tensor || !module.ops.iter().any(is_activation) {
        return Ok(());
    }
    fold_public_activations(module)?;
    if !module.ops.iter().any(is_activation) {
        return Ok(());
    }
    let Some(utmost) = highest_degree(module, UTMOST) else {
        bail!("the model is too deep: with activations of degree 2 it needs about {:.0} bits of modulus, and {:.0} are available",
            modulus_bits(module, 2), UTMOST.1; help: "use fewer layers, one after the other");
    };
    let practical = highest_degree(module, PRACTICAL).unwrap_or(2).max(utmost.min(16));
    let mut network = Network::new(module)?;
    let mut calibration = Calibration::new(module, &network, true, context)?;
    // Where `analyze-ranges` has run, it has given these notices.
    if module.args.iter().any(|(_, port)| port.probes.is_none()) {
        calibration.notices.drain(..).for_each(|notice| context.notice(notice));
    }
    let mut tolerances = tolerances(module, &calibration, context.options.max_error);
    let goals: Vec<f64> = tolerances.iter().map(|tolerance| SHARE * tolerance).collect();
    let least = tolerances.iter().copied().fold(f64::MAX, f64::min);
    let shares: Vec<f64> = tolerances.iter().map(|tolerance| tolerance / least).collect();
    let gains = weighted_gains(&network, &calibration, &tolerances);
    let size = network
        .results
        .iter()
        .filter_map(|&result| calibration.range(result))
        .fold(least, |most, range| most.max(range.magnitude()));
    let mut margins = MARGINS.into_iter();

    let mut search =
        Search { module, network: &mut network, calibration: &calibration, shares: &shares, sites: Vec::new() };
    let trial = loop {
        let Some(margin) = margins.next() else {
            bail!("polynomials of degree {practical} are too coarse for this model: their errors grow without bound";
                help: "use fewer layers, or retrain with polynomial activations; see docs/precision.md");
        };
        search.restore();
        search.sites = Site::all(module, search.network, &calibration, &gains, margin)?;
        if let Some(trial) = search.cheapest(&goals, utmost) {
            break trial;
        }
        let reached = search.measure(&vec![practical; search.sites.len()]);
        if reached.measured.iter().all(|&error| error <= 4.0 * size) {
            let relaxed: Vec<f64> =
                goals.iter().zip(&reached.expected).map(|(goal, error)| goal.max(1.05 * error)).collect();
            let trial = search.cheapest(&relaxed, practical).unwrap_or(reached);
            let (shortfall, offer) = describe(&search, &trial, &tolerances);
            if !context.options.accept_error {
                let error = Diagnostic::new(shortfall).note(offer);
                return Err(error.help(
                    "pass --accept-error to take that; smooth activations such as SiLU reach far smaller errors",
                ));
            }
            context.notice(format!("{shortfall}; {offer}, which --accept-error accepts"));
            for (tolerance, error) in
                tolerances.iter_mut().zip(&trial.expected).filter(|(own, error)| **error > SHARE * **own)
            {
                *tolerance = rounded(error + ((1.0 - SHARE) * *tolerance).max(0.1 * error), f64::ceil);
            }
            break trial;
        }
    };
    search.install(&trial.degrees);
    let sites = search.sites;
    let domains: Vec<_> = sites.iter().map(|site| (site.op, site.domain)).collect();
    for (mut site, &degree) in sites.into_iter().zip(&trial.degrees) {
        module.ops[site.op].kind = site.replacement(degree).into();
    }
    for ((_, port), error) in module.results.iter_mut().zip(&trial.expected) {
        port.approximation_error = Some(rounded(*error, f64::ceil));
    }
    calibration.survey = Survey::new(&network, &calibration.samples, true);
    annotate(module, &network, &calibration, &tolerances)?;
    domains.into_iter().try_for_each(|(op, domain)| guard::add(module, op, domain))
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

/// The highest power of two that all activations can have as their degree, within limits on it and on the modulus.
fn highest_degree(module: &Module, (degree, bits): (usize, f64)) -> Option<usize> {
    (1..=degree.ilog2()).rev().map(|depth| 1 << depth).find(|&degree| modulus_bits(module, degree) <= bits)
}

/// An estimate of the modulus that the longest path takes, with activations of this degree.
fn modulus_bits(module: &Module, degree: usize) -> f64 {
    let polynomial = |degree: usize| f64::from(degree.next_power_of_two().ilog2()) * PRODUCT_BITS;
    let mut spent = vec![0.0; module.value_count()];
    for op in &module.ops {
        let own = match op.kind.tensor() {
            Some(TensorOp::Activation { .. }) => polynomial(degree),
            Some(TensorOp::Poly { coefficients } | TensorOp::Chebyshev { coefficients, .. }) => {
                polynomial(coefficients.len() - 1)
            }
            Some(TensorOp::Mul) if op.operands.iter().all(|&operand| module.ty(operand).is_secret()) => PRODUCT_BITS,
            Some(TensorOp::Conv { .. } | TensorOp::ConvTranspose { .. } | TensorOp::MatMul) => LAYER_BITS,
            _ => 0.0,
        };
        spent[op.results[0].index()] =
            own + op.operands.iter().map(|operand| spent[operand.index()]).fold(0.0, f64::max);
    }
    module.results.iter().map(|(result, _)| spent[result.index()]).fold(0.0, f64::max)
}

/// What cannot be reached, and what can.
fn describe(search: &Search<'_>, trial: &Trial, tolerances: &[f64]) -> (String, String) {
    let excess = |&output: &usize| trial.expected[output] / tolerances[output];
    let output = (0..tolerances.len()).max_by(|a, b| excess(a).total_cmp(&excess(b))).unwrap_or(0);
    let shown = |error: f64| {
        let error = error * amplification(&search.module.results[output].1);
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
