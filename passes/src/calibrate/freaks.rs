//! Finds the few samples that are far larger than the rest, at the input or anywhere after it.

use chet_dialects::Module;
use chet_ir::Diagnostic;

use super::curve::Curve;
use super::network::{Network, Run, Sample};
use super::survey::Outcome;

/// A freak is this many times the largest sample that is kept...
const GAP: f64 = 16.0;
/// ...or this many times the size that nine samples in ten stay under.
const TAIL: f64 = 256.0;
/// Fewer samples than this say little about what is usual...
const HANDFUL: usize = 8;
/// ...so among them a freak is this many times the others.
const HANDFUL_GAP: f64 = 128.0;
/// Among fewer samples than this, none stands out.
const LEAST_SAMPLES: usize = 3;
/// At most one sample in this many is a freak by its size.
const RARITY: usize = 10;

/// A sample that is left out.
#[derive(Clone, Copy)]
pub(super) struct Freak {
    /// Whether it is the input itself that stands out.
    pub at_input: bool,
    pub size: f64,
    /// The largest size of the other samples at the same place.
    pub usual: f64,
}

/// For each sample, whether and why it is a freak. Samples that overflow are, however many they be.
pub(super) fn find(outcomes: &[Outcome], inputs: usize) -> Vec<Option<Freak>> {
    let count = outcomes.len();
    let mut freaks = vec![None; count];
    let gap = if count >= HANDFUL { GAP } else { HANDFUL_GAP };
    let most = if count >= LEAST_SAMPLES { (count / RARITY).max(1) } else { 0 };
    for place in 0..outcomes.first().map_or(0, |outcome| outcome.peaks.len()) {
        let at_input = place < inputs;
        let mut sizes: Vec<f64> = outcomes.iter().map(|outcome| outcome.peaks[place]).collect();
        sizes.sort_by(|a, b| b.total_cmp(a));
        // A unit that is nearly silent in most samples, such as the score of a rare class, is ordinary.
        let size = |rank: usize| if at_input { sizes[rank] } else { sizes[rank].max(1.0) };
        let stands_out = |&kept: &usize| {
            size(kept) > 0.0
                && (size(kept - 1) > gap * size(kept) || size(kept - 1) > TAIL * size(most).max(size(kept) / GAP))
        };
        let kept = (1..=most).rev().find(stands_out).unwrap_or(0);
        let usual = sizes[kept..].iter().copied().find(|size| size.is_finite()).unwrap_or(0.0);
        for (freak, outcome) in freaks.iter_mut().zip(outcomes) {
            let size = outcome.peaks[place];
            if size > usual {
                freak.get_or_insert(Freak { at_input: at_input && size.is_finite(), size, usual });
            }
        }
    }
    freaks
}

/// The error of a model that overflows on too many samples. It points at the first op with no finite result.
pub(super) fn overflow(module: &Module, network: &Network, samples: &[Sample<'_>], overflows: &[usize]) -> Diagnostic {
    let first = overflows[0];
    let mut culprit = None;
    Run::new(network).forward(&samples[first..=first], |value, tensor| {
        culprit = culprit.or_else(|| tensor.iter().any(|x| !x.0[0].is_finite()).then_some(value));
    });
    let op = module.ops.iter().find(|op| Some(op.results[0]) == culprit);
    let (what, help) = match op.and_then(|op| Curve::of(module, op)).is_some_and(Curve::is_singular) {
        true => {
            ("has no finite result", "it divides by zero there, or takes a root or a logarithm of too small a number")
        }
        false => ("overflows", "scale the samples as the model's training data were scaled"),
    };
    let (count, all) = (overflows.len(), samples.len());
    let message = format!("the model {what} on {count} of {all} calibration samples, first on sample {first}");
    let error = Diagnostic::new(message).help(help);
    if let Some(op) = op { module.error_at(&op.loc, error) } else { error }
}
