//! Prepares a calibration for the rows that no sample is like.

use chet_dialects::{Module, Range};
use chet_ir::Result;
use chet_runtime::OVERFLOW_FACTOR;

use super::annotate::{rounded, weights};
use super::calibration::{Calibration, select};
use super::network::Network;
use super::survey::Survey;
use super::{flats, frontier, leeway, limits, variants};

/// An output is accepted up to this many times the largest that was measured. The margin of the scales covers that.
const BEYOND_MEASURED: f64 = 1.6;
/// Intervals can be far too wide, so a limit is at most this many times the outputs that were measured.
const MOST_ROOM: f64 = 65536.0;
/// A column is no flag if to flip it makes some value this many times the samples' largest.
const FLAG_REACH: f64 = 8.0;

impl Calibration<'_> {
    /// Adds rows that meet a flat function where it is steep and, if it `stretches`, rows that lie far out. Then it
    /// sets the outputs' limits.
    pub(super) fn allow_for_rare_rows(&mut self, module: &Module, network: &Network, stretches: bool) -> Result<()> {
        self.flip_flags(module, network);
        // Until tolerances are noted, every output counts in full.
        let noted: Option<Vec<f64>> = module.results.iter().map(|(_, port)| port.tolerance).collect();
        let weights = noted.map_or(vec![1.0; module.results.len()], |noted| weights(&noted));
        let hidden = flats::find(module, network, self, &weights);
        self.note_output_ranges(network);
        if hidden.is_some() || stretches {
            let fences = leeway::fences(module, network, self, hidden.as_ref());
            if let Some(hidden) = hidden {
                let journeys = frontier::steered(network, &self.inputs, &self.samples[..self.typical], &hidden.flats);
                let steered = fences.approach(network, &self.inputs, &journeys);
                self.steered = self.samples.len()..self.samples.len() + steered.len();
                self.add(network, steered);
                self.least_gains = hidden.gains;
                self.note_output_ranges(network);
            }
            if stretches {
                let hardest = self.hardest();
                let journeys = frontier::stretched(network, &self.inputs, &hardest);
                let stretched = fences.approach(network, &self.inputs, &journeys);
                self.add(network, stretched);
            }
        }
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
