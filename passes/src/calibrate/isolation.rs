//! Keeps one row of a batch from spoiling the others.
//!
//! The rows of a batch share their ciphertexts, so one that outgrows the modulus takes all the others with it. Two
//! measures prevent that. Domains are widened to hold whatever the client accepts, which is then narrowed to a ball around
//! the samples. And each result's modulus gets room for the largest value that a search can still drive it to.

use chet_dialects::{Module, Port, Range};
use chet_ir::{Result, Value};
use chet_runtime::overflow_bound;
use indexmap::IndexSet;

use super::calibration::{Calibration, ENOUGH};
use super::climb::{Extreme, Peak, STEPS, rows_of};
use super::columns::Columns;
use super::lanes::LANES;
use super::network::{Network, Sample};
use super::space::{Space, off_poles};
use super::survey::Survey;

/// The client refuses a row that is this many times as far from the samples' mean as the furthest of them.
const BALL_RADIUS: f64 = 3.0;
/// The multiplications that one search may take, unless that leaves fewer than two climbers for each value.
const WORK: f64 = 2e9;
/// The most climbers for each end of a value.
const MOST_CLIMBERS: usize = 8 * LANES;
/// A result's modulus may grow by this many bits, which is about half a level.
const FAIR_BITS: f64 = 20.0;
/// A search may stop short of the true extreme, so a result gets room for this many times what it finds.
const PEAK_MARGIN: f64 = 4.0;

impl Calibration<'_> {
    /// The inputs, with bounds that hold all that the client accepts.
    fn accepted_inputs(&self) -> Vec<Columns> {
        let accepted = |(input, columns): (usize, &Columns)| {
            let mut port = Port::default();
            self.write_range(input, &mut port);
            columns.as_accepted(&port)
        };
        self.inputs.iter().enumerate().map(accepted).collect()
    }

    /// For each end of each result, and of each activation's operand: the row that takes it furthest.
    fn extremes(&self, network: &Network, limits: Vec<(Value, Range)>) -> Vec<Sample<'static>> {
        let values: IndexSet<Value> = network.activation_operands.iter().chain(&network.results).copied().collect();
        let affordable = WORK / (2.0 * network.work * (STEPS * 2 * values.len()) as f64);
        let climbers = (affordable as usize).clamp(1, MOST_CLIMBERS);
        let mut goals = Vec::new();
        for (value, sign) in values.into_iter().flat_map(|value| [(value, 1.0), (value, -1.0)]) {
            // The element that can go furthest need not be the furthest at any sample, so half the climbers are given one.
            let elements = network.elements(value);
            let element =
                |climber: usize| (climber % 2 == 1).then(|| climber / 2 * elements.div_ceil(climbers / 2) % elements);
            goals.extend((0..climbers).map(|climber| Extreme { value, sign, element: element(climber) }));
        }
        let starts: Vec<Sample<'_>> = self.hardest().into_iter().cycle().take(goals.len()).collect();
        let inputs = self.accepted_inputs();
        let peaks = Space::new(network, &inputs, limits).climb(&goals[..], &starts, STEPS);
        let highest = |peaks: &[Peak]| peaks.iter().max_by(|a, b| a.height.total_cmp(&b.height)).cloned();
        rows_of(peaks.chunks(climbers).filter_map(highest).collect())
    }

    /// The same calibration with the extremes of all that the client accepts among its samples, unless they overflow.
    ///
    /// No domain can reach a pole, so rows that near one are left to their guards. `may_enclose` lets it narrow what the
    /// client accepts.
    pub fn covering(&self, module: &Module, network: &Network, may_enclose: bool) -> Result<Option<Self>> {
        let mut this = self.clone();
        if may_enclose && !self.is_stated && self.given >= ENOUGH {
            for (input, columns) in this.inputs.iter_mut().enumerate().filter(|(_, columns)| columns.has_numbers()) {
                let tensors: Vec<&[f64]> = self.samples[..self.given].iter().map(|sample| &sample[input][..]).collect();
                columns.enclose(&tensors, BALL_RADIUS);
            }
        }
        let away_from_zero = |(value, limit): (Value, Range)| match limit.low >= 0.0 {
            true => (value, Range { high: f64::MAX, ..limit }),
            false => (value, Range { low: f64::MIN, ..limit }),
        };
        let extremes =
            this.extremes(network, off_poles(module, &self.survey).into_iter().map(away_from_zero).collect());
        this.add(network, extremes);
        if this.survey.outcomes.iter().any(|outcome| outcome.peaks.iter().any(|peak| !peak.is_finite())) {
            return Ok(None);
        }
        this.set_limits(module, network).map(|()| Some(this))
    }

    /// The accepted rows that are likeliest to overflow, as the model itself computes them.
    pub fn likeliest_overflows(&self, network: &Network) -> Vec<Sample<'static>> {
        self.extremes(network, Vec::new())
    }
}

/// Notes on each result the largest value that these rows give it, if all have room for that at a fair price. The module
/// has no activations left, and `network` is its own. Returns whether they have.
pub(crate) fn note_peaks(module: &mut Module, network: &Network, rows: &[Sample<'_>], batch: usize) -> bool {
    let outcomes = Survey::new(network, rows, false).outcomes;
    let peak = |(output, (_, port)): (usize, &(Value, Port))| {
        let size = |tensor: &Vec<f64>| match port.guard {
            // A guard is the mean of its terms.
            true => tensor.iter().map(|term| term.abs()).sum::<f64>() / tensor.len() as f64,
            false => tensor.iter().map(|y| y.abs()).max_by(f64::total_cmp).unwrap_or(0.0),
        };
        let found = outcomes.iter().map(|outcome| size(&outcome.outputs[output])).max_by(f64::total_cmp)?;
        let usual = overflow_bound(port)?;
        let peak = if found <= usual { usual } else { (PEAK_MARGIN * found).log2().ceil().exp2() };
        // One row holds only its share of a ciphertext's coefficients.
        (found.is_finite() && peak / batch as f64 <= usual * FAIR_BITS.exp2()).then_some(peak)
    };
    let peaks: Option<Vec<f64>> = module.results.iter().enumerate().map(peak).collect();
    for (output, (_, port)) in module.results.iter_mut().enumerate() {
        port.peak = peaks.as_ref().map(|peaks| peaks[output]);
    }
    peaks.is_some()
}
