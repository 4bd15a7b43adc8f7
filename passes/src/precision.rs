//! Shares the tolerance out among the values of a program, and derives the precision of weights from theirs.
//!
//! The figures here are first estimates, for a ring of dimension 2^14. `search-precision` then measures the whole
//! program on the noise backend and moves them all by one amount.

use chet_dialects::{Module, Noted, Notes, Range, Stage};
use chet_ir::{Result, ensure};

use crate::Context;

/// The deviation of a slot's error after a rescale, in bits.
pub(crate) const RESCALE_NOISE_BITS: f64 = 13.0;
/// The deviation of a slot's error after encoding, in bits.
const ENCODING_NOISE_BITS: f64 = 5.7;
/// The deviation of the error of rounding a scalar, in bits.
const ROUNDING_NOISE_BITS: f64 = -1.8;
/// The tolerance is this many deviations of the hardest sample's error: about five for the tail over many outputs,
/// and the rest for inputs harder than any sample.
pub(crate) const DEVIATIONS: f64 = 12.0;
/// Scales and encodings are computed in doubles, and are sure to this many parts.
const MAX_RESOLUTION: f64 = 1e12;
/// The scale of a ciphertext that nothing is known about.
pub(crate) const DEFAULT_BITS: f64 = 40.0;
/// The scale of weights that nothing is known about.
pub(crate) const DEFAULT_WEIGHT_BITS: f64 = 32.0;

/// Rounds to a quarter of a bit, within what the IR allows.
pub(crate) fn round_bits(bits: f64) -> f64 {
    ((bits * 4.0).round() / 4.0).clamp(-400.0, 400.0) + 0.0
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
        let amplified = (self.rms.max(1e-30) * (summed.max(1) as f64).sqrt()).log2();
        self.weight_bits.or(self.bits.map(|bits| bits + amplified + noise_bits - RESCALE_NOISE_BITS))
    }

    /// The least scale of a result whose error will grow by `growth` bits. The user's fixed precisions are kept as given.
    pub fn floor(self, growth: f64) -> Option<f64> {
        self.bits.map(|bits| if self.weight_bits.is_some() { bits } else { bits + growth })
    }

    pub fn plaintext_bits(self, summed: usize) -> Option<f64> {
        self.weight_scale(ENCODING_NOISE_BITS, summed)
    }

    /// Scalars get a few bits more, since their errors are the same in every slot and do not average out.
    pub fn scalar_bits(self, summed: usize) -> Option<f64> {
        self.weight_scale(ROUNDING_NOISE_BITS + 3.0, summed)
    }
}

/// The least tolerance that is left for encryption, over the outputs that have one.
pub(crate) fn budget<'a>(outputs: impl Iterator<Item = &'a chet_dialects::Port>) -> Option<f64> {
    let left = |port: &chet_dialects::Port| {
        // The decryptor's rounding takes a thirty-second.
        port.tolerance.map(|all| (all - port.approximation_error.unwrap_or(0.0)).max(all / 100.0) * 31.0 / 32.0)
    };
    outputs.filter_map(left).reduce(f64::min)
}

/// Fails if a value must be right to one part in `parts`, and that is past what encoding in doubles gives.
pub(crate) fn check_resolution(parts: f64) -> Result<()> {
    ensure!(parts <= MAX_RESOLUTION, "the tolerance is out of reach: it needs a value right to one part in {parts:.0e}, and the limit is {MAX_RESOLUTION:.0e}";
        help: "allow a larger --max-error, or centre and scale the inputs before the model");
    Ok(())
}

/// The pass `assign-precision`.
pub(crate) fn assign(module: &mut Module, context: &Context) -> Result<()> {
    if Stage::of(module) == Stage::Hisa {
        return Ok(());
    }
    let (input_bits, weight_bits) = (context.options.input_bits, context.options.weight_bits);
    let secret = |op: &chet_dialects::Op| op.results.iter().any(|&result| module.ty(result).is_secret());
    let secret: Vec<bool> = module.ops.iter().map(secret).collect();
    // About every op adds an error of its own, and independent errors add in squares.
    let sites = (secret.iter().filter(|&&secret| secret).count() + module.args.len()) as f64;
    let allowed = budget(module.results.iter().map(|(_, port)| port).filter(|port| !port.guard))
        .map(|budget| budget / DEVIATIONS / sites.sqrt());
    if let Some(allowed) = allowed.filter(|_| input_bits.is_none()) {
        let parts = |gain: Option<f64>, range: Option<Range>| {
            gain.zip(range).map_or(0.0, |(gain, range)| gain * range.magnitude() / allowed / sites.sqrt())
        };
        module.args.iter().try_for_each(|(_, port)| check_resolution(parts(port.gain, port.range)))?;
        module.ops.iter().try_for_each(|op| {
            check_resolution(parts(op.notes.gain, op.notes.range)).map_err(|error| error.at(&op.loc))
        })?;
    }
    let bits = |gain: Option<f64>, range: Option<Range>| {
        let estimate = gain.zip(allowed).map(|(gain, allowed)| {
            // Gains describe small errors only, so a value keeps some bits however little it seems to matter.
            let floor = 8.0 - range.map_or(1.0, Range::magnitude).max(1e-9).log2();
            round_bits(RESCALE_NOISE_BITS + (gain / allowed).log2().max(floor))
        });
        input_bits.map(|bits| bits as f64).or(estimate)
    };
    module.args.iter_mut().for_each(|(_, port)| port.bits = bits(port.gain, port.range).or(port.bits));
    for (op, _) in module.ops.iter_mut().zip(secret).filter(|(_, secret)| *secret) {
        op.notes.bits = bits(op.notes.gain, op.notes.range).or(op.notes.bits);
        op.notes.weight_bits = weight_bits.map(|bits| bits as f64).or(op.notes.weight_bits);
    }
    Ok(())
}

/// For each value of a `tensor` or `ctensor` module, the notes of its op, or those made from its argument's port.
pub(crate) fn notes_by_value(module: &Module) -> Vec<Noted> {
    let mut notes = vec![Noted::default(); module.value_count()];
    let weight_bits = module.ops.iter().find_map(|op| op.notes.weight_bits);
    for (arg, port) in &module.args {
        *notes[arg.index()] =
            Notes { range: port.range, gain: port.gain, bits: port.bits, weight_bits, ..Notes::default() };
    }
    for op in &module.ops {
        op.results.iter().for_each(|result| notes[result.index()] = op.notes.clone());
    }
    notes
}
