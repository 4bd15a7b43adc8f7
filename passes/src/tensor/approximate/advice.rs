//! What the user is told of an error that is out of reach, or costly.

use std::collections::BTreeSet;

use chet_ir::Value;
use rustc_hash::FxHashMap;

use super::search::Found;
use super::site::{Site, Terms};
use super::trial::{Bench, Trial};
use crate::calibrate::tolerance::{given_error, given_size, tolerances};

/// Activations are costly if they take more levels, one after another, than lie between two bootstraps.
const COSTLY_LEVELS: f64 = 16.0;
/// The looser errors that are tried, as multiples of the one asked for.
const LOOSER: [f64; 2] = [10.0, 100.0];
/// A looser error is not worth naming if it leaves more than this share of the work...
const NOTABLE_SHARE: f64 = 0.95;
/// ...or lets the outputs be off by more than this share of their size.
const USELESS_SHARE: f64 = 0.5;
/// The multiplications that one looser error's samples may take, unless that leaves fewer than the second.
const AGREEMENT_WORK: f64 = 4e9;
const LEAST_SAMPLES: usize = 64;

/// An error of the encrypted output as the user would see it, to two digits.
fn shown(bench: &Bench<'_>, output: usize, error: f64) -> f64 {
    let (value, port) = &bench.module.results[output];
    two_digits(given_error(port, bench.module.ty(*value).shape(), error))
}

fn two_digits(error: f64) -> f64 {
    format!("{error:.1e}").parse().unwrap_or(error)
}

fn percent(share: f64) -> String {
    format!("{:.1}%", (1000.0 * share).floor() / 10.0)
}

/// The output whose expected error is the greatest share of its tolerance.
fn tightest(trial: &Trial, tolerances: &[f64]) -> usize {
    let excess = |&output: &usize| trial.expected[output] / tolerances[output];
    (0..tolerances.len()).max_by(|a, b| excess(a).total_cmp(&excess(b))).unwrap_or(0)
}

/// What cannot be reached, and what can.
pub(super) struct Shortfall {
    pub cause: String,
    pub offer: String,
    /// Whether outputs with the error that can be reached would still say anything.
    pub is_useful: bool,
}

/// The functions that cause most of a trial's error in an output, each when it alone is approximated.
fn culprits(bench: &mut Bench<'_>, trial: &Trial, output: usize) -> Vec<&'static str> {
    let functions: BTreeSet<_> = bench.sites.iter().map(|site| site.target.function.word()).collect();
    let rows = &trial.worst[..trial.worst.len().min(LEAST_SAMPLES)];
    let mut errors = Vec::new();
    for function in functions {
        let is_chosen = |site: &Site| site.target.function.word() == function;
        bench.install_some(&trial.rungs, is_chosen);
        let alone = bench.measure_installed(&trial.rungs, rows);
        let measured = bench.unseen(alone.measured[output], alone.searched[output]);
        let own = bench.chosen(&trial.rungs).filter(|(site, _)| is_chosen(site));
        let single = own.map(|(site, rung)| site.peak_gain * rung.error.worst * bench.shares[output]);
        errors.push((function, single.fold(measured, f64::max)));
    }
    let most = errors.iter().map(|(_, error)| *error).fold(0.0, f64::max);
    errors.into_iter().filter(|(_, error)| 2.0 * error >= most).map(|(function, _)| function).collect()
}

/// Whether an output would still say anything with this error, as the user sees both.
fn is_useful(bench: &Bench<'_>, output: usize, error: f64) -> bool {
    error < USELESS_SHARE * given_size(bench.module, bench.calibration, output)
}

pub(super) fn shortfall(bench: &mut Bench<'_>, trial: &Trial, tolerances: &[f64]) -> Shortfall {
    let output = tightest(trial, tolerances);
    let functions = culprits(bench, trial, output).join(" and ");
    let agreement =
        trial.agreement.map(|share| format!(", and a top-1 agreement of {} with the clear model", percent(share)));
    let [asked, measured, expected] =
        [tolerances, &trial.measured, &trial.expected].map(|errors| shown(bench, output, errors[output]));
    let agreement = agreement.unwrap_or_default();
    Shortfall {
        cause: format!("no polynomial of a practical depth is close enough to {functions} for an error of {asked:?}"),
        offer: format!("the least error is {expected:?}, with {measured:?} on the samples{agreement}"),
        is_useful: is_useful(bench, output, expected),
    }
}

/// The levels of the activations on the deepest path.
fn depth(bench: &Bench<'_>, rungs: &[usize]) -> f64 {
    let own: FxHashMap<Value, f64> = bench.chosen(rungs).map(|(site, rung)| (site.result, rung.levels)).collect();
    let mut depths = vec![0.0; bench.module.value_count()];
    for op in &bench.module.ops {
        let before = op.operands.iter().map(|operand| depths[operand.index()]).fold(0.0, f64::max);
        depths[op.results[0].index()] = before + own.get(&op.results[0]).unwrap_or(&0.0);
    }
    depths.into_iter().fold(0.0, f64::max)
}

/// If the tolerances are costly: what looser ones would save, and how often they would keep the top class.
pub(super) fn looser_errors(bench: &mut Bench<'_>, found: &Found, asked: &[f64]) -> Option<String> {
    let levels = depth(bench, &found.trial.rungs);
    if levels <= COSTLY_LEVELS {
        return None;
    }
    let output = tightest(&found.trial, asked);
    let error = shown(bench, output, asked[output]);
    let affordable = ((AGREEMENT_WORK / bench.network.work) as usize).max(LEAST_SAMPLES);
    let samples = Vec::from_iter(0..bench.calibration.typical.min(affordable));
    let mut offers = Vec::new();
    for times in LOOSER {
        // A last step may hold an output to a tolerance of its own.
        let looser = tolerances(&mut bench.module.clone(), bench.calibration, Some(times * error));
        let factor = looser.iter().zip(asked).map(|(looser, asked)| looser / asked).fold(f64::MAX, f64::min);
        let Terms { allowance, limit, .. } = found.terms;
        let rungs = bench.choose(Terms { allowance: factor * allowance, limit: factor * limit, ..found.terms });
        let share = bench.cost(&rungs) / bench.cost(&found.trial.rungs);
        if share > NOTABLE_SHARE || !is_useful(bench, output, times * error) {
            continue;
        }
        let agreement = bench.measure_on(&rungs, &samples).agreement.filter(|_| samples.len() > 1);
        let agreement = agreement
            .map(|share| format!(", with a top-1 agreement of {} on {} samples", percent(share), samples.len()));
        offers.push(format!(
            "--max-error {:?} would take about {:.0} levels and {:.0}% of their work{}",
            two_digits(times * error),
            depth(bench, &rungs),
            100.0 * share,
            agreement.unwrap_or_default()
        ));
    }
    let costly = format!("an error of {error:?} is costly, as the activations take {levels:.0} levels");
    (!offers.is_empty()).then(|| format!("{costly}; {}", offers.join("; ")))
}
