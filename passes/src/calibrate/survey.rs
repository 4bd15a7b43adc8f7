//! Measures the size of each value over the samples, and how much its errors matter.

use chet_dialects::Range;
use chet_ir::Value;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use rustc_hash::FxHashMap;

use super::lanes::{LANES, Lanes, vectorized};
use super::network::{Network, Sample};

/// The most inner values that are recorded sample by sample.
const WATCHED: usize = 48;
/// The samples whose gains are taken output by output.
const HARDEST: usize = 16;
/// The multiplications that those gains may take, unless there are few outputs.
const GAIN_WORK: f64 = 2e9;
/// The least and the most reverse passes for them. The least gives each class of a usual classifier its own.
const LEAST_PASSES: usize = 12;
const MOST_PASSES: usize = 256;
/// Samples are ranked by a sum of powers over the watched values. A low one asks who is large on the whole, and a
/// high one who is extreme anywhere.
const OVERALL: i32 = 2;
const EXTREME: i32 = 32;

/// What one sample does.
#[derive(Clone, Default)]
pub(crate) struct Outcome {
    /// The largest absolute element of each watched value, the arguments first. It is infinite after an overflow.
    pub peaks: Vec<f64>,
    /// The size of a random gradient at each watched value.
    slopes: Vec<f64>,
    pub outputs: Vec<Vec<f64>>,
}

impl Outcome {
    /// Whether no peak passes its limit.
    pub fn is_within(&self, limits: &[f64]) -> bool {
        self.peaks.iter().zip(limits).all(|(peak, limit)| peak <= limit)
    }
}

/// What the samples do to one value.
#[derive(Clone, Copy)]
pub(crate) struct Extent {
    pub range: Range,
    pub rms: f64,
}

/// What all samples do.
#[derive(Default)]
pub(crate) struct Survey {
    /// By value. It is `None` for public values.
    pub extents: Vec<Option<Extent>>,
    pub outcomes: Vec<Outcome>,
}

fn largest(lanes: Lanes) -> f64 {
    lanes.0.into_iter().fold(0.0, f64::max)
}

fn norms(tensor: &[Lanes]) -> Lanes {
    let squares = vectorized(
        #[inline(always)]
        || tensor.iter().fold(Lanes::default(), |sum, &x| sum + x * x),
    );
    Lanes(squares.0.map(|sum| if sum.is_nan() { f64::INFINITY } else { sum.sqrt() }))
}

/// The least and the greatest element of each sample.
pub(crate) fn bounds(tensor: &[Lanes]) -> (Lanes, Lanes) {
    vectorized(
        #[inline(always)]
        || {
            let (mut low, mut high) = (tensor[0], tensor[0]);
            for &x in tensor {
                (low, high) =
                    (low.zip(x, |a, b| if a < b { a } else { b }), high.zip(x, |a, b| if a > b { a } else { b }));
            }
            (low, high)
        },
    )
}

/// The range of all elements of all samples.
pub(super) fn span(tensor: &[Lanes]) -> Range {
    let (low, high) = bounds(tensor);
    Range { low: low.0.into_iter().fold(f64::INFINITY, f64::min), high: high.0.into_iter().fold(f64::MIN, f64::max) }
}

fn signs(random: &mut StdRng) -> Lanes {
    let bits: u32 = random.random();
    Lanes(std::array::from_fn(|lane| if bits >> lane & 1 == 0 { 1.0 } else { -1.0 }))
}

fn join(into: &mut Option<Extent>, other: Extent) {
    *into = Some(into.map_or(other, |own| Extent { range: own.range.join(other.range), rms: own.rms.max(other.rms) }));
}

/// The position of each watched value: the arguments, the results, and a spread of those that are multiplied.
fn watched(network: &Network) -> FxHashMap<Value, usize> {
    let inner = network.nonlinear_operands().step_by(network.nonlinear_operands().count() / WATCHED + 1);
    let mut watched = FxHashMap::default();
    for value in network.args.iter().chain(&network.results).copied().chain(inner) {
        let next = watched.len();
        watched.entry(value).or_insert(next);
    }
    watched
}

impl Survey {
    /// Runs the samples. Without `rank`, they cannot be told apart by their gains, and it takes half the time.
    pub fn new(network: &Network, samples: &[Sample<'_>], rank: bool) -> Self {
        let watched = watched(network);
        let start = || Self { extents: vec![None; network.value_count()], outcomes: Vec::new() };
        let parts = network.share(samples, start, |survey, run, first, chunk| {
            let (mut peaks, mut overflow) = (vec![Lanes::default(); watched.len()], [false; LANES]);
            let mut slopes = peaks.clone();
            run.forward(chunk, |value, tensor| {
                let ((low, high), norms) = (bounds(tensor), norms(tensor));
                let range = (0..LANES).map(|lane| Range { low: low.0[lane], high: high.0[lane] }).reduce(Range::join);
                let rms = largest(norms) / (tensor.len() as f64).sqrt();
                range.into_iter().for_each(|range| join(&mut survey.extents[value.index()], Extent { range, rms }));
                overflow.iter_mut().zip(norms.0).for_each(|(overflow, norm)| *overflow |= norm.is_infinite());
                watched.get(&value).into_iter().for_each(|&at| peaks[at] = low.zip(high, |low, high| high.max(-low)));
            });
            if rank {
                let mut random = StdRng::seed_from_u64(first as u64);
                let observe =
                    |value, slope: &[Lanes]| watched.get(&value).into_iter().for_each(|&at| slopes[at] = norms(slope));
                run.backward(|_, _| signs(&mut random), observe);
            }
            survey.outcomes.extend((0..chunk.len()).map(|lane| Outcome {
                peaks: peaks.iter().map(|peak| if overflow[lane] { f64::INFINITY } else { peak.0[lane] }).collect(),
                slopes: slopes.iter().map(|slope| slope.0[lane]).collect(),
                outputs: run.outputs(lane),
            }));
        });
        let mut all = start();
        parts.into_iter().for_each(|part| all.append(part));
        all
    }

    /// Takes in a survey of further samples.
    pub fn append(&mut self, later: Self) {
        for (own, later) in self.extents.iter_mut().zip(later.extents) {
            later.into_iter().for_each(|later| join(own, later));
        }
        self.outcomes.extend(later.outcomes);
    }

    /// The hardest samples, the hardest first: in turn by gain, by magnitude, and by the most extreme of each.
    /// Of samples that do the same, it takes one.
    pub fn hardest(&self) -> Vec<usize> {
        let ranking = |of: fn(&Outcome) -> &[f64], power: i32| {
            let mut most = vec![f64::MIN_POSITIVE; self.outcomes.first().map_or(0, |outcome| of(outcome).len())];
            for outcome in &self.outcomes {
                most.iter_mut().zip(of(outcome)).for_each(|(most, own)| *most = most.max(*own));
            }
            let score =
                |outcome| of(outcome).iter().zip(&most).map(|(own, most)| (own / most).powi(power)).sum::<f64>();
            let mut order: Vec<_> = self.outcomes.iter().map(score).enumerate().collect();
            order.sort_by(|a, b| b.1.total_cmp(&a.1));
            order
        };
        let rankings = [
            ranking(|o| &o.slopes, OVERALL),
            ranking(|o| &o.peaks, OVERALL),
            ranking(|o| &o.slopes, EXTREME),
            ranking(|o| &o.peaks, EXTREME),
        ];
        let mut hardest: Vec<usize> = Vec::new();
        let effect = |sample: usize| (&self.outcomes[sample].peaks, &self.outcomes[sample].outputs);
        for ranking in rankings.iter().cycle().take(HARDEST) {
            let next = ranking
                .iter()
                .map(|(sample, _)| *sample)
                .find(|&sample| hardest.iter().all(|&other| effect(other) != effect(sample)));
            hardest.extend(next);
        }
        hardest
    }
}

/// By value: the deviation that errors of deviation 1 in its elements cause in the worst element of any output, times
/// that output's weight, for the worst of these samples.
///
/// That is the longest row of a Jacobian, and each row takes one reverse pass. Where there are too many, a pass takes
/// several rows with random signs, which errs on the high side.
pub(crate) fn gains(network: &Network, samples: &[Sample<'_>], weights: &[f64]) -> Vec<f64> {
    gains_if(network, samples, weights, |_, _| {})
}

/// The [`gains`] if each value were changed before it is used.
pub(super) fn gains_if(
    network: &Network,
    samples: &[Sample<'_>],
    weights: &[f64],
    change: impl Fn(Value, &mut [Lanes]) + Sync,
) -> Vec<f64> {
    let rows: usize = network.results.iter().map(|&result| network.elements(result)).sum();
    // A pass also writes the whole gradient of each argument, however little of it the network reads.
    let columns: usize = network.args.iter().map(|&arg| network.elements(arg)).sum();
    let pass_work = HARDEST as f64 * (network.work + (rows + columns) as f64);
    let passes = ((GAIN_WORK / pass_work) as usize).clamp(LEAST_PASSES, MOST_PASSES).min(rows);
    let start = || vec![0.0f64; network.value_count()];
    let parts = network.share(samples, start, |gains, run, first, chunk| {
        let mut random = StdRng::seed_from_u64(first as u64);
        run.forward_changing(chunk, &change);
        for pass in 0..passes {
            let mut row = 0;
            let weight = |output: usize, _| {
                row += 1;
                if row % passes == pass { signs(&mut random) * weights[output] } else { Lanes::default() }
            };
            run.backward(weight, |value, slope| gains[value.index()] = gains[value.index()].max(largest(norms(slope))));
        }
    });
    parts.iter().fold(start(), |all, part| all.iter().zip(part).map(|(a, b)| a.max(*b).min(f64::MAX)).collect())
}
