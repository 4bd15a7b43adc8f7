//! Makes up the rare rows that the samples lack: far out in a column, large in an output, or where a function that
//! was flat is steep. They count as samples, so domains, degrees and scales all come to hold for them.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use super::columns::Columns;
use super::fences::Journey;
use super::flats::{Flat, OPEN};
use super::lanes::{LANES, Lanes};
use super::network::{Network, Run, Sample};

/// The rows of each kind that lie far out.
const STRETCHED: usize = 2 * LANES;
/// The rows that are steered to where functions are steep.
const STEERED: usize = 8 * LANES;
/// The steps that a row takes, where one is not enough.
const STEPS: usize = 6;
/// A target lies this many times as far out as a sample, or this many spreads of its columns away.
const FAR: f64 = 16.0;

/// For each input and element: a slope in each lane.
type Gradient = Vec<Vec<Lanes>>;

/// The length of a step that moves every element of a sample by its spread.
fn diagonal(sample: &[Vec<f64>]) -> f64 {
    (sample.iter().map(Vec::len).sum::<usize>() as f64).sqrt()
}

/// After a forward run: the gradient of the weighted results, and of whatever was seeded.
fn gradient(network: &Network, run: &mut Run<'_>, weight: impl FnMut(usize, usize) -> Lanes) -> Gradient {
    let mut gradient = Vec::new();
    run.backward(weight, |value, slope| {
        if network.args.get(gradient.len()) == Some(&value) {
            let size = |at: usize| network.units[gradient.len()].as_ref().map_or(1.0, |units| units.size(at));
            gradient.push(slope.iter().enumerate().map(|(at, &slope)| slope * size(at).recip()).collect());
        }
    });
    gradient
}

/// Moves a point along one lane's gradient, each column in proportion to its spread. `length` is given the change
/// that a step of one would make, and says how many to take.
fn step(point: &mut [Vec<f64>], inputs: &[Columns], gradient: &Gradient, lane: usize, length: impl Fn(f64) -> f64) {
    let slope = |input: usize, at: usize| match inputs[input].is_indicator(at) {
        true => 0.0,
        false => gradient[input][at].0[lane] * inputs[input].spread(at),
    };
    let squares = |input: usize| (0..gradient[input].len()).map(|at| slope(input, at).powi(2)).sum::<f64>();
    let norm = (0..inputs.len()).map(squares).sum::<f64>().sqrt();
    if !norm.is_normal() {
        return;
    }
    let length = length(norm);
    for (input, tensor) in point.iter_mut().enumerate() {
        for (at, x) in tensor.iter_mut().enumerate() {
            *x += length * inputs[input].spread(at) * slope(input, at) / norm;
        }
    }
}

/// The inputs that are stretched: the open ones, or all if none is.
fn stretchable(inputs: &[Columns]) -> impl Iterator<Item = (usize, &Columns)> {
    let is_any_open = inputs.iter().any(Columns::is_open);
    inputs.iter().enumerate().filter(move |(_, columns)| columns.is_open() == is_any_open)
}

/// A journey on which each element of those inputs goes where `target(columns, input, element, value)` says.
fn journey<'a>(
    start: &'a [Vec<f64>],
    inputs: &[Columns],
    mut target: impl FnMut(&Columns, usize, usize, f64) -> f64,
) -> Journey<'a> {
    let mut moved = start.to_vec();
    for (input, columns) in stretchable(inputs) {
        moved[input].iter_mut().enumerate().for_each(|(at, x)| *x = target(columns, input, at, *x));
    }
    Journey { start, target: moved }
}

/// Journeys to the ends of what the inputs accept, from the hardest samples.
pub(super) fn stretched<'a>(network: &Network, inputs: &[Columns], hardest: &'a [Sample<'_>]) -> Vec<Journey<'a>> {
    let mut random = StdRng::seed_from_u64(3);
    let starts: Vec<&Sample<'_>> = hardest.iter().cycle().take(STRETCHED).collect();
    let mut journeys = Vec::new();
    for (start, (lone_input, lone, end)) in starts.iter().zip(longest_tails(inputs, &hardest[0]).into_iter().cycle()) {
        let from_mean = |columns: &Columns, _, at, x: f64| x + FAR * (x - columns.mean(at));
        let corner = |columns: &Columns, _, at, _| {
            if random.random() { columns.bounds(at).low } else { columns.bounds(at).high }
        };
        let one_column = |_: &Columns, input, at, x| if (input, at) == (lone_input, lone) { end } else { x };
        journeys.push(journey(start, inputs, from_mean));
        journeys.push(journey(start, inputs, corner));
        journeys.push(journey(start, inputs, one_column));
    }
    journeys.extend(starts.chunks(LANES).flat_map(|starts| ascents(network, inputs, starts, &mut random)));
    journeys
}

/// Journeys along the gradient of an output element: up in half of the lanes, and down in the others.
fn ascents<'a>(
    network: &Network,
    inputs: &[Columns],
    starts: &[&'a Sample<'_>],
    random: &mut StdRng,
) -> Vec<Journey<'a>> {
    let rows: usize = network.results.iter().map(|&result| network.elements(result)).sum();
    let aims: [usize; LANES] = std::array::from_fn(|_| random.random_range(0..rows));
    let is_open = inputs.iter().any(Columns::is_open);
    let mut run = Run::new(network);
    let mut points: Vec<Sample<'_>> = starts.iter().map(|start| Sample::Owned(start.to_vec())).collect();
    for _ in 0..if is_open { 1 } else { STEPS } {
        run.forward(&points, |_, _| {});
        let mut row = 0;
        let gradient = gradient(network, &mut run, |_, _| {
            row += 1;
            Lanes(std::array::from_fn(|lane| f64::from(aims[lane] == row - 1) * [1.0, -1.0][lane % 2]))
        });
        for (lane, point) in points.iter_mut().enumerate() {
            let mut target = point.to_vec();
            step(&mut target, inputs, &gradient, lane, |_| diagonal(point).max(FAR));
            if !is_open {
                // Between hard ends, two factors that moved at once would only swap their signs. So half stay.
                let elements = target.iter_mut().flatten().zip(point.iter().flatten());
                elements.filter(|_| random.random()).for_each(|(moved, own)| *moved = *own);
                target = Journey { start: point, target }.at(inputs, 1.0).into_owned();
            }
            *point = target.into();
        }
    }
    starts.iter().zip(points).map(|(start, point)| Journey { start, target: point.into_owned() }).collect()
}

/// The accepted ends that lie the most spreads from their element's mean, each with its input and element.
fn longest_tails(inputs: &[Columns], sample: &[Vec<f64>]) -> Vec<(usize, usize, f64)> {
    let mut ends = Vec::new();
    for (input, columns) in stretchable(inputs) {
        for at in (0..sample[input].len()).filter(|&at| !columns.is_indicator(at)) {
            ends.extend([columns.bounds(at).low, columns.bounds(at).high].map(|end| (input, at, end)));
        }
    }
    let distance =
        |&(input, at, end): &(usize, usize, f64)| (end - inputs[input].mean(at)).abs() / inputs[input].spread(at);
    ends.sort_by(|a, b| distance(b).total_cmp(&distance(a)));
    ends.truncate(STRETCHED);
    ends
}

/// An element of a flat function, and where a lane is to take it.
#[derive(Clone, Copy)]
struct Aim<'a> {
    flat: &'a Flat,
    element: usize,
    target: f64,
}

/// What one row aims at: its own flat function, and by chance about one other.
fn aims<'a>(flats: &'a [Flat], row: usize, random: &mut StdRng) -> Vec<Aim<'a>> {
    let mut aims = Vec::new();
    for (at, flat) in flats.iter().enumerate() {
        if at == row % flats.len() || random.random_bool(1.0 / flats.len() as f64) {
            // The cube keeps most targets near the pivot.
            let past = if flat.is_gate { OPEN * random.random_range(-1.0..1.0f64).powi(3) } else { 0.0 };
            let element = flat.elements.choose(random).copied().unwrap_or_default();
            aims.push(Aim { flat, element, target: flat.pivot + past });
        }
    }
    aims
}

/// Journeys from random samples to where flat functions are steep.
pub(super) fn steered<'a>(
    network: &Network,
    inputs: &[Columns],
    samples: &'a [Sample<'_>],
    flats: &[Flat],
) -> Vec<Journey<'a>> {
    let mut random = StdRng::seed_from_u64(4);
    let mut run = Run::new(network);
    let mut journeys = Vec::new();
    for first in (0..STEERED).step_by(LANES) {
        let starts: Vec<&Sample<'_>> = (0..LANES).filter_map(|_| samples.choose(&mut random)).collect();
        let aims: Vec<Vec<Aim<'_>>> = (first..first + LANES).map(|row| aims(flats, row, &mut random)).collect();
        let mut points: Vec<Sample<'_>> = starts.iter().map(|start| Sample::Owned(start.to_vec())).collect();
        for _ in 0..STEPS {
            run.forward(&points, |_, _| {});
            let mut squares = [0.0; LANES];
            for (lane, aims) in aims.iter().enumerate() {
                for &Aim { flat, element, target } in aims {
                    let miss = target - run.value(flat.operand)[element].0[lane];
                    run.seed(flat.operand)[element].0[lane] += miss;
                    squares[lane] += miss * miss;
                }
            }
            let gradient = gradient(network, &mut run, |_, _| Lanes::default());
            for (lane, (point, start)) in points.iter_mut().zip(&starts).enumerate() {
                // Where the gradient is flat, a step of Newton's would leave all that is like the samples.
                let longest = diagonal(start) / 2.0;
                step(point.to_mut(), inputs, &gradient, lane, |norm| (squares[lane] / norm).min(longest));
                *point = Journey { start, target: point.to_vec() }.at(inputs, 1.0);
            }
        }
        journeys.extend(starts.iter().zip(points).map(|(start, point)| Journey { start, target: point.into_owned() }));
    }
    journeys
}
