//! Measures the size of each value over the samples, and finds the hardest of those.

use chet_dialects::Range;
use chet_ir::Value;
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;
use rustc_hash::FxHashMap;

use super::gains::signs;
use super::lanes::{LANES, Lanes, vectorized};
use super::network::{Network, Sample};

/// The most inner values that are recorded sample by sample.
const WATCHED: usize = 48;
/// The samples whose gains are taken output by output.
const HARDEST: usize = 16;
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
    /// The range of the operand of each activation, in the network's order.
    pub(super) operands: Vec<Range>,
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
#[derive(Clone, Default)]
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
        let activations: FxHashMap<Value, usize> = network.activation_operands.iter().copied().zip(0..).collect();
        let start = || Self { extents: vec![None; network.value_count()], outcomes: Vec::new() };
        let parts = network.share(samples, start, |survey, run, first, chunk| {
            let (mut peaks, mut overflow) = (vec![Lanes::default(); watched.len()], [false; LANES]);
            let mut slopes = peaks.clone();
            let mut operands = vec![vec![Range::point(0.0); activations.len()]; LANES];
            run.forward(chunk, |value, tensor| {
                let ((low, high), norms) = (bounds(tensor), norms(tensor));
                let ranges = (0..LANES).map(|lane| Range { low: low.0[lane], high: high.0[lane] });
                if let Some(&at) = activations.get(&value) {
                    operands.iter_mut().zip(ranges.clone()).for_each(|(operands, range)| operands[at] = range);
                }
                let range = ranges.reduce(Range::join);
                let rms = largest(norms) / (tensor.len() as f64).sqrt();
                range.into_iter().for_each(|range| join(&mut survey.extents[value.index()], Extent { range, rms }));
                overflow.iter_mut().zip(norms.0).for_each(|(overflow, norm)| *overflow |= norm.is_infinite());
                watched.get(&value).into_iter().for_each(|&at| peaks[at] = low.zip(high, |low, high| high.max(-low)));
            });
            if rank {
                let mut random = ChaCha8Rng::seed_from_u64(first as u64);
                let observe =
                    |value, slope: &[Lanes]| watched.get(&value).into_iter().for_each(|&at| slopes[at] = norms(slope));
                run.backward(|_, _| signs(&mut random), observe);
            }
            survey.outcomes.extend((0..chunk.len()).map(|lane| Outcome {
                peaks: peaks.iter().map(|peak| if overflow[lane] { f64::INFINITY } else { peak.0[lane] }).collect(),
                slopes: slopes.iter().map(|slope| slope.0[lane]).collect(),
                outputs: run.outputs(lane),
                operands: std::mem::take(&mut operands[lane]),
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
