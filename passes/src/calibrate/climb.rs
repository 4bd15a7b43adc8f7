//! The one search for hard rows: projected gradient ascent, within a [`Space`].
//!
//! What makes a row hard is a [`Goal`]. Two are here, and `approximate` has the third: the error of the outputs.

use chet_ir::Value;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::lanes::{LANES, Lanes};
use super::network::{Run, Sample};
use super::space::{Path, Space};

/// A climber's stride doubles after a step up, and is cut by this after a step that fails. So it settles where a third
/// of the steps fail.
const RETREAT: f64 = 4.0;
/// A first step to an extreme is this many spreads of the columns long, which is about as far as a client accepts.
pub(crate) const FAR: f64 = 16.0;
/// The steps of each climb. They find the edge of the space to a few parts in a hundred.
pub(super) const STEPS: usize = 12;

/// For each input and element: a slope in each lane.
pub(crate) type Gradient = Vec<Vec<Lanes>>;

/// What a search maximises. Each climber may have a height of its own.
pub(crate) trait Goal: Sync {
    /// The height of each row and its gradient, once `run` has computed them. Lane 0 is the climber numbered `first`.
    fn measure(&self, run: &mut Run<'_>, rows: &[Sample<'_>], first: usize) -> (Lanes, Gradient);

    /// The length of a step, in spreads of the columns. `slope` is the rise over one, and a first `stride` is one.
    fn step(height: f64, slope: f64, stride: f64) -> f64;
}

/// The highest row that a climber has found.
#[derive(Clone)]
pub(crate) struct Peak {
    pub row: Sample<'static>,
    /// Minus infinity if no row was within the space.
    pub height: f64,
}

struct Climber {
    peak: Peak,
    /// The gradient at the peak, by input and element, for each column's spread.
    slopes: Vec<Vec<f64>>,
    stride: f64,
}

impl Space<'_> {
    /// Takes so many steps from each start, with the model's own functions.
    pub fn climb<G: Goal + ?Sized>(&self, goal: &G, starts: &[Sample<'_>], steps: usize) -> Vec<Peak> {
        let parts = self.network.share(starts, Vec::new, |peaks, run, first, chunk| {
            run.is_exact = true;
            let mut random = ChaCha8Rng::seed_from_u64(first as u64);
            let mut climbers: Vec<Climber> = chunk.iter().map(Climber::at).collect();
            for step in 0..=steps {
                // Two factors of a product that moved at once would only swap their signs. So at times half stay.
                let mut moves = || step % 2 == 0 || random.random();
                let rows: Vec<_> = climbers.iter().map(|climber| climber.propose::<G>(self, &mut moves)).collect();
                let are_within = self.run(run, &rows);
                let (heights, gradient) = goal.measure(run, &rows, first);
                for (lane, (climber, row)) in climbers.iter_mut().zip(rows).enumerate() {
                    if are_within[lane] && heights.0[lane] > climber.peak.height {
                        climber.peak = Peak { row, height: heights.0[lane] };
                        climber.slopes = self.slopes(&gradient, lane);
                        climber.stride *= if step == 0 { 1.0 } else { 2.0 };
                    } else {
                        climber.stride /= RETREAT;
                    }
                }
            }
            peaks.extend(climbers.into_iter().map(|climber| climber.peak));
        });
        parts.concat()
    }

    fn slopes(&self, gradient: &Gradient, lane: usize) -> Vec<Vec<f64>> {
        let of_input = |(input, slopes): (usize, &Vec<Lanes>)| {
            let columns = &self.inputs[input];
            let spread = |at: usize| if columns.is_fixed(at) { 0.0 } else { columns.spread(at) };
            slopes.iter().enumerate().map(|(at, slope)| slope.0[lane] * spread(at)).collect()
        };
        gradient.iter().enumerate().map(of_input).collect()
    }
}

impl Climber {
    fn at(start: &Sample<'_>) -> Self {
        let peak = Peak { row: start.to_vec().into(), height: f64::NEG_INFINITY };
        Self { peak, slopes: Vec::new(), stride: 1.0 }
    }

    /// The next row to try. Only the elements for which `moves` is true change, if any of those has a slope.
    fn propose<G: Goal + ?Sized>(&self, space: &Space<'_>, moves: &mut impl FnMut() -> bool) -> Sample<'static> {
        let mut direction = self.slopes.clone();
        direction.iter_mut().flatten().filter(|_| !moves()).for_each(|slope| *slope = 0.0);
        if direction.iter().flatten().all(|&slope| slope == 0.0) {
            direction.clone_from(&self.slopes);
        }
        let slope = direction.iter().flatten().map(|slope| slope * slope).sum::<f64>().sqrt();
        if !slope.is_normal() {
            return self.peak.row.clone();
        }
        let factor = G::step(self.peak.height, slope, self.stride) / slope;
        let mut target = self.peak.row.to_vec();
        for ((tensor, direction), columns) in target.iter_mut().zip(direction).zip(space.inputs) {
            for (at, (x, slope)) in tensor.iter_mut().zip(direction).enumerate() {
                *x += factor * slope * columns.spread(at);
            }
        }
        space.along(&Path { start: &self.peak.row, target }, 1.0)
    }
}

/// The lanes of a run that hold rows, each with its climber's goal.
fn by_lane<T>(goals: &[T], first: usize) -> impl Iterator<Item = (usize, &T)> {
    goals[first..].iter().take(LANES).enumerate()
}

/// The goal of taking a value as far as it will go. It is a result, or the operand of an op that is not linear.
#[derive(Clone, Copy)]
pub(crate) struct Extreme {
    pub value: Value,
    /// 1 for up, and -1 for down.
    pub sign: f64,
    /// The element to drive. Default: whichever is furthest.
    pub element: Option<usize>,
}

impl Extreme {
    /// So many goals: up and down in turn, for elements that are spread over these values.
    pub fn spread_over(values: &[(Value, usize)], count: usize) -> Vec<Self> {
        let elements: usize = values.iter().map(|(_, elements)| elements).sum();
        let step = elements.div_ceil(count / 2);
        let all = values.iter().flat_map(|&(value, elements)| (0..elements).map(move |at| (value, Some(at))));
        let both = |(value, element)| [1.0, -1.0].map(|sign| Self { value, sign, element });
        all.step_by(step).flat_map(both).cycle().take(count).collect()
    }
}

impl Goal for [Extreme] {
    fn measure(&self, run: &mut Run<'_>, _: &[Sample<'_>], first: usize) -> (Lanes, Gradient) {
        let mut heights = Lanes::default();
        for (lane, &Extreme { value, sign, element }) in by_lane(self, first) {
            let height = |at: usize| sign * run.value(value)[at].0[lane];
            let furthest = || (0..run.value(value).len()).max_by(|&a, &b| height(a).total_cmp(&height(b)));
            let element = element.or_else(furthest).unwrap_or(0);
            heights.0[lane] = height(element);
            run.seed(value)[element].0[lane] += sign;
        }
        (heights, run.gradient())
    }

    fn step(_: f64, _: f64, stride: f64) -> f64 {
        FAR * stride
    }
}

/// An element of the operand of an op that is not linear, and where it is to be. A climber's goal is a list of them.
#[derive(Clone, Copy)]
pub(crate) struct Aim {
    pub value: Value,
    pub element: usize,
    pub target: f64,
}

impl Goal for [Vec<Aim>] {
    fn measure(&self, run: &mut Run<'_>, _: &[Sample<'_>], first: usize) -> (Lanes, Gradient) {
        let mut heights = Lanes::default();
        for (lane, aims) in by_lane(self, first) {
            for &Aim { value, element, target } in aims {
                let miss = target - run.value(value)[element].0[lane];
                heights.0[lane] -= miss * miss;
                run.seed(value)[element].0[lane] += 2.0 * miss;
            }
        }
        (heights, run.gradient())
    }

    /// Newton's step, which for a single aim and a linear model is exact.
    fn step(height: f64, slope: f64, stride: f64) -> f64 {
        (-2.0 * height / slope).min(FAR) * stride.min(1.0)
    }
}

/// The rows of the climbers that found one.
pub(super) fn rows_of(peaks: Vec<Peak>) -> Vec<Sample<'static>> {
    peaks.into_iter().filter(|peak| peak.height.is_finite()).map(|peak| peak.row).collect()
}

/// Rows that drive single output elements up and down, from these starts.
pub(super) fn extreme_outputs(space: &Space<'_>, starts: &[Sample<'_>]) -> Vec<Sample<'static>> {
    let network = space.network;
    let results: Vec<_> = network.results.iter().map(|&result| (result, network.elements(result))).collect();
    rows_of(space.climb(&Extreme::spread_over(&results, starts.len())[..], starts, STEPS))
}
