//! The errors of encryption, and the scales that keep them within a tolerance.
//!
//! The figures here are first estimates, for a ring of dimension 2^14. `search-precision` then measures the whole
//! program on the noise backend and moves them all by one amount.

use chet_dialects::{Module, Noted, Notes, Port};
use chet_ir::{Result, ensure};

/// The deviation of a slot's error after a rescale, in bits.
pub(crate) const RESCALE_NOISE_BITS: f64 = 13.0;
/// The ring for which that holds. The error doubles with the ring.
const REFERENCE_LOG_N: f64 = 14.0;
/// The deviation of a slot's error after encoding, in bits.
const ENCODING_NOISE_BITS: f64 = 5.7;
/// The deviation of the error of rounding a scalar, in bits.
const ROUNDING_NOISE_BITS: f64 = -1.8;
/// Scalars get this many bits more, since their errors are the same in every slot and do not average out.
const SCALAR_MARGIN_BITS: f64 = 3.0;
/// The tolerance is this many deviations of the hardest sample's error: about five for the tail over many outputs,
/// and the rest for inputs harder than any sample.
pub(crate) const DEVIATIONS: f64 = 12.0;
/// The noise of flooding is exactly normal, and passes this many deviations once in 10^15 values.
const FLOODING_DEVIATIONS: f64 = 8.0;
/// About how many diagonals add their rounding to a slot, for each entry in a row of the matrix.
pub(crate) const DIAGONALS_PER_ENTRY: usize = 4;
/// Scales and encodings are computed in doubles, and are sure to this many parts.
const MAX_RESOLUTION: f64 = 1e12;
/// The scale of a ciphertext that nothing is known about.
pub(crate) const DEFAULT_BITS: f64 = 40.0;
/// The scale of weights that nothing is known about.
pub(crate) const DEFAULT_WEIGHT_BITS: f64 = 32.0;
/// Scales are noted in steps of this many bits, which keeps the text readable.
pub(crate) const BIT_STEP: f64 = 0.25;
/// The largest noted scale. It leaves a product with weights within what the IR allows.
const MAX_NOTED_BITS: f64 = 400.0;
/// A value smaller than this is sized as if it were this large, so that a zero needs no endless scale.
const LEAST_SIZE: f64 = 1e-9;
/// The same for a factor by which an error grows.
const LEAST_GAIN: f64 = 1e-30;
/// Encryption keeps at least one part in this many of a tolerance, whatever approximation takes.
const LEAST_BUDGET_PARTS: f64 = 100.0;
/// The decryptor's rounding takes one part in this many of what is left.
const ROUNDING_PARTS: f64 = 32.0;

/// Rounds to a step, within what the IR allows.
pub(crate) fn round_bits(bits: f64) -> f64 {
    ((bits / BIT_STEP).round() * BIT_STEP).clamp(-MAX_NOTED_BITS, MAX_NOTED_BITS) + 0.0
}

/// The deviation of a slot's error after a rescale in a given ring, in bits.
pub(crate) fn rescale_noise_bits(log_n: usize) -> f64 {
    RESCALE_NOISE_BITS + log_n as f64 - REFERENCE_LOG_N
}

/// The most that the rounding errors of so many plaintexts are likely to come to in any slot, in bits, if all have one sign.
pub(crate) fn summed_rounding_bits(terms: usize) -> f64 {
    /// The mean size of a normal error, and five deviations of that size.
    const MEAN: f64 = 0.8;
    const TAIL: f64 = 3.0;
    ENCODING_NOISE_BITS + (MEAN * terms as f64 + TAIL * (terms as f64).sqrt()).log2()
}

/// The bits of a value of this size.
pub(crate) fn size_bits(size: f64) -> f64 {
    size.max(LEAST_SIZE).log2()
}

/// The bits by which an error grows under this factor.
pub(crate) fn gain_bits(gain: f64) -> f64 {
    gain.max(LEAST_GAIN).log2()
}

/// What a multiplication by weights must achieve.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Precision {
    /// The least scale of its result.
    pub bits: Option<f64>,
    /// The root mean square of what the weights multiply.
    pub rms: f64,
    /// The scale of the weights, if the user has fixed it.
    pub weight_bits: Option<f64>,
}

impl Precision {
    /// For an op with the notes `result`, whose weights multiply values with the notes `operand`.
    pub fn of(result: &Notes, operand: &Notes) -> Self {
        let rms = operand.rms.or(operand.range.map(|range| range.magnitude() / 2.0)).unwrap_or(1.0);
        Self { bits: result.bits, rms, weight_bits: result.weight_bits }
    }

    /// The scale at which the weights' own errors, over `summed` products, equal those of rescaling the result.
    fn weight_scale(self, noise_bits: f64, summed: usize) -> Option<f64> {
        let amplified = (self.rms.max(LEAST_GAIN) * (summed.max(1) as f64).sqrt()).log2();
        self.weight_bits.or(self.bits.map(|bits| bits + amplified + noise_bits - RESCALE_NOISE_BITS))
    }

    /// The least scale of a result whose error will grow by `growth` bits. The user's fixed precisions are kept as given.
    pub fn floor(self, growth: f64) -> Option<f64> {
        self.bits.map(|bits| if self.weight_bits.is_some() { bits } else { bits + growth })
    }

    /// The least scale of plaintexts, of which `summed` add up in a slot.
    pub fn plaintext_bits(self, summed: usize) -> Option<f64> {
        self.weight_scale(ENCODING_NOISE_BITS, summed)
    }

    /// The least scale of scalars, of which `summed` add up in a slot.
    pub fn scalar_bits(self, summed: usize) -> Option<f64> {
        self.weight_scale(ROUNDING_NOISE_BITS + SCALAR_MARGIN_BITS, summed)
    }
}

/// The least tolerance that is left for encryption, over the outputs that have one.
pub(crate) fn budget<'a>(outputs: impl Iterator<Item = &'a Port>) -> Option<f64> {
    let left = |port: &Port| {
        let all = port.tolerance?;
        let left = (all - port.approximation_error.unwrap_or(0.0)).max(all / LEAST_BUDGET_PARTS);
        Some(flooded_budget(port).unwrap_or(left * (ROUNDING_PARTS - 1.0) / ROUNDING_PARTS))
    };
    outputs.filter_map(left).reduce(f64::min)
}

/// The error of encryption that the noise added to an output drowns, if any is added.
fn flooded_budget(port: &Port) -> Option<f64> {
    Some(DEVIATIONS * port.flooding_deviation()? / (port.flooding? as f64).exp2())
}

/// The bits of precision that an output needs for its flooding alone.
pub fn flooding_cost_bits(port: &Port) -> f64 {
    let unflooded = Port { flooding: None, ..port.clone() };
    let budgets = budget([&unflooded].into_iter()).zip(flooded_budget(port));
    budgets.map_or(0.0, |(without, with)| (without / with).log2())
}

/// Fails if an output's tolerance has no room for the noise that floods it.
pub(crate) fn check_flooding(port: &Port) -> Result<()> {
    let Some((tolerance, deviation)) = port.tolerance.zip(port.flooding_deviation()) else { return Ok(()) };
    let approximation = port.approximation_error.unwrap_or(0.0);
    let others = FLOODING_DEVIATIONS * deviation + flooded_budget(port).unwrap_or(0.0) + tolerance / ROUNDING_PARTS;
    ensure!(approximation + others <= tolerance,
        "approximations take {approximation:.1e} of a tolerance of {tolerance:.1e}, which leaves no room for flooding";
        help: "allow a larger --max-error, or leave --flood out");
    Ok(())
}

/// Fails if a value must be right to one part in `parts`, and that is past what encoding in doubles gives.
pub(crate) fn check_resolution(parts: f64) -> Result<()> {
    ensure!(parts <= MAX_RESOLUTION, "the tolerance is out of reach: it needs a value right to one part in {parts:.0e}, and the limit is {MAX_RESOLUTION:.0e}";
        help: "allow a larger --max-error, or centre and scale the inputs before the model");
    Ok(())
}

/// For each value of a `tensor` or `ctensor` module, the notes of its op, or those made from its argument's port.
pub(crate) fn notes_by_value(module: &Module) -> Vec<Noted> {
    let mut notes = vec![Noted::default(); module.value_count()];
    let weight_bits = module.ops.iter().find_map(|op| op.notes.weight_bits);
    for (arg, port) in &module.args {
        *notes[arg.index()] =
            Notes { range: port.argument_range(), gain: port.gain, bits: port.bits, weight_bits, ..Notes::default() };
    }
    for op in &module.ops {
        op.results.iter().for_each(|result| notes[result.index()] = op.notes.clone());
    }
    notes
}
