//! Prepares a calibration for the rows that no sample is like: far out in a column, large in an output, or where a
//! function that was flat is steep. They count as samples, so domains, degrees and scales all come to hold for them.

use chet_dialects::{Module, Range};
use chet_ir::Result;
use chet_runtime::OVERFLOW_FACTOR;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::annotate::{rounded, weights};
use super::calibration::{Calibration, select};
use super::climb::{Aim, FAR, STEPS, extreme_outputs, rows_of};
use super::columns::Columns;
use super::flats::{Flat, OPEN};
use super::lanes::LANES;
use super::network::{Network, Sample};
use super::space::{Path, Space};
use super::survey::Survey;
use super::{flats, limits, room, variants};

/// An output is accepted up to this many times the largest that was measured. The margin of the scales covers that.
const BEYOND_MEASURED: f64 = 1.6;
/// Intervals can be far too wide, so a limit is at most this many times the outputs that were measured.
const MOST_ROOM: f64 = 65536.0;
/// A column is no flag if to flip it makes some value this many times the samples' largest.
const FLAG_REACH: f64 = 8.0;
/// The rows of each kind that lie far out. Four times as many are steered to where functions are steep.
const FAR_ROWS: usize = 2 * LANES;

impl Calibration<'_> {
    /// Adds rows that meet a flat function where it is steep and, if it `stretches`, rows that lie far out.
    pub(super) fn allow_for_rare_rows(&mut self, module: &Module, network: &Network, stretches: bool) -> Result<()> {
        self.flip_flags(module, network);
        // Until tolerances are noted, every output counts in full.
        let noted: Option<Vec<f64>> = module.results.iter().map(|(_, port)| port.tolerance).collect();
        let weights = noted.map_or(vec![1.0; module.results.len()], |noted| weights(&noted));
        let hidden = flats::find(module, network, self, &weights);
        self.note_output_ranges(network);
        if hidden.is_some() || stretches {
            let room = room::of_values(module, network, self, hidden.as_ref());
            if let Some(hidden) = hidden {
                let space = Space::new(network, &self.inputs, room.clone());
                let steered = steered(&space, &self.samples[..self.typical], &hidden.flats);
                self.steered = self.samples.len()..self.samples.len() + steered.len();
                self.add(network, steered);
                self.least_gains = hidden.gains;
                self.note_output_ranges(network);
            }
            if stretches {
                let far = far_out(&Space::new(network, &self.inputs, room), &self.hardest());
                self.add(network, far);
            }
        }
        self.set_limits(module, network)
    }

    /// Sets the most that the decryptor accepts in each output.
    pub(super) fn set_limits(&mut self, module: &Module, network: &Network) -> Result<()> {
        let bounds = limits::bounds(module, self)?;
        self.limits = (0..bounds.len()).map(|output| self.limit(network, output, bounds[output])).collect();
        Ok(())
    }

    /// A standard scaler makes a flag that one row in 500 has worth 22 deviations, and the samples may have none.
    fn flip_flags(&mut self, module: &Module, network: &Network) {
        let flipped = variants::flipped(&self.samples[..self.typical], &self.inputs);
        let outcomes = Survey::new(network, &flipped, false).outcomes;
        let own = |place: usize| self.survey.outcomes.iter().map(|outcome| outcome.peaks[place]).fold(0.0, f64::max);
        let limits: Vec<f64> = (0..self.survey.outcomes[0].peaks.len()).map(|place| FLAG_REACH * own(place)).collect();
        let flipped = select(flipped, outcomes.iter().map(|outcome| outcome.is_within(&limits)));
        self.add_off_poles(module, network, flipped);
    }

    fn note_output_ranges(&mut self, network: &Network) {
        self.output_ranges = network.results.iter().map(|&result| self.range(result)).collect();
    }

    /// The limit of an output that can be as large as `bound`, if the decryptor's usual one is too low.
    fn limit(&self, network: &Network, output: usize, bound: Option<f64>) -> Option<f64> {
        let measured = self.range(network.results[output])?.magnitude();
        let limit = bound.map_or(BEYOND_MEASURED * measured, |bound| bound.min(MOST_ROOM * measured.max(1.0)));
        let usual = OVERFLOW_FACTOR * self.output_ranges[output].map_or(measured, Range::magnitude);
        (limit > usual).then(|| rounded(limit, f64::ceil))
    }
}

/// Rows towards the ends of what is accepted: away from the mean, to a corner, along one long tail, and up an output.
fn far_out(space: &Space<'_>, hardest: &[Sample<'_>]) -> Vec<Sample<'static>> {
    let mut random = ChaCha8Rng::seed_from_u64(3);
    let starts: Vec<Sample<'_>> = hardest.iter().cycle().take(FAR_ROWS).cloned().collect();
    let tails = longest_tails(space.inputs, &hardest[0]);
    let mut paths = Vec::new();
    for (start, &(lone_input, lone, end)) in starts.iter().zip(tails.iter().cycle()) {
        paths.push(path(start, space.inputs, |columns, _, at, x| x + FAR * (x - columns.mean(at))));
        paths.push(path(start, space.inputs, |columns, _, at, _| {
            if random.random() { columns.bounds(at).low } else { columns.bounds(at).high }
        }));
        paths.push(path(
            start,
            space.inputs,
            |_, input, at, x| if (input, at) == (lone_input, lone) { end } else { x },
        ));
    }
    [space.approach(&paths), extreme_outputs(space, &starts)].concat()
}

/// The inputs that are stretched: the open ones, or all if none is.
fn stretchable(inputs: &[Columns]) -> impl Iterator<Item = (usize, &Columns)> {
    let is_any_open = inputs.iter().any(Columns::is_open);
    inputs.iter().enumerate().filter(move |(_, columns)| columns.is_open() == is_any_open)
}

/// A path on which each element of those inputs goes where `target(columns, input, element, value)` says.
fn path<'a>(
    start: &'a [Vec<f64>],
    inputs: &[Columns],
    mut target: impl FnMut(&Columns, usize, usize, f64) -> f64,
) -> Path<'a> {
    let mut moved = start.to_vec();
    for (input, columns) in stretchable(inputs) {
        moved[input].iter_mut().enumerate().for_each(|(at, x)| *x = target(columns, input, at, *x));
    }
    Path { start, target: moved }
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
    ends.truncate(FAR_ROWS);
    ends
}

/// What one row aims at: its own flat function, and by chance about one other.
fn aims(flats: &[Flat], row: usize, random: &mut ChaCha8Rng) -> Vec<Aim> {
    let mut aims = Vec::new();
    for (at, flat) in flats.iter().enumerate() {
        if at == row % flats.len() || random.random_bool(1.0 / flats.len() as f64) {
            // The cube keeps most targets near the pivot.
            let past = if flat.is_gate { OPEN * random.random_range(-1.0..1.0f64).powi(3) } else { 0.0 };
            let element = flat.elements.choose(random).copied().unwrap_or_default();
            aims.push(Aim { value: flat.operand, element, target: flat.pivot + past });
        }
    }
    aims
}

/// Rows that are steered from random samples to where flat functions are steep.
fn steered(space: &Space<'_>, samples: &[Sample<'_>], flats: &[Flat]) -> Vec<Sample<'static>> {
    let mut random = ChaCha8Rng::seed_from_u64(4);
    let starts: Vec<Sample<'_>> = (0..4 * FAR_ROWS).filter_map(|_| samples.choose(&mut random)).cloned().collect();
    let aims: Vec<Vec<Aim>> = (0..starts.len()).map(|row| aims(flats, row, &mut random)).collect();
    rows_of(space.climb(&aims[..], &starts, STEPS))
}
