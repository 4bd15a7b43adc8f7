//! Reads tensors out of decrypted slots, and refuses those that have overflowed.

use std::ops::Range;

use chet_dialects::{Endpoint, Interface, Port};
use chet_ir::{Diagnostic, Result};

use super::Sample;
use super::finish::finish;
use crate::contract::{Contract, modulus};
use crate::embedding;

/// An output past this many times the magnitude of its range, plus its tolerance, is refused as an overflow.
pub const OVERFLOW_FACTOR: f64 = 4.0;

/// Half of a result's modulus should be this many times the largest output that is accepted, and the largest junk slot.
pub const MODULUS_HEADROOM: f64 = 8.0;

/// A result whose slots may all be alike has few coefficients to wrap, and those may land on a value that is accepted.
/// This many more bits of modulus make that a chance of one in a billion.
pub const UNIFORM_HEADROOM_BITS: f64 = 27.0;

/// The error allowed for in an output that has a range and no tolerance.
const DEFAULT_TOLERANCE: f64 = 0.01;

/// The largest absolute value that is accepted in an output.
pub(crate) fn overflow_bound(port: &Port) -> Option<f64> {
    let factor = if port.guard { 1.0 } else { OVERFLOW_FACTOR };
    Some(factor * port.range?.magnitude() + port.tolerance.unwrap_or(DEFAULT_TOLERANCE))
}

fn overflow(message: String) -> Diagnostic {
    Diagnostic::new(message)
        .help("the input is unlike those that the program was compiled for; compile again with it among the --calibrate samples")
}

/// Refuses results whose modulus has wrapped. `samples` numbers those of this evaluation.
///
/// Reduced coefficients spread over the whole modulus, where sound ones keep to its middle half.
pub(crate) fn check_modulus(contract: &Contract, results: &[Vec<f64>], samples: Range<usize>) -> Result<()> {
    let outputs = contract.interface.outputs.iter().flat_map(|output| output.values.iter().map(move |_| output));
    for ((slots, ty), output) in results.iter().zip(&contract.results).zip(outputs) {
        let Some((params, place)) = contract.params.as_ref().zip(ty.place) else { continue };
        if !embedding::fits(slots, modulus(params, place) / 4.0) {
            let (first, last, name) = (samples.start, samples.end - 1, output.name.escape_debug());
            let which = if first == last {
                format!("sample {first}")
            } else {
                format!("one of samples {first} to {last}, which share their ciphertexts")
            };
            return Err(overflow(format!(
                "overflow in {which}: output `{name}` has outgrown its modulus, and is lost"
            )));
        }
    }
    Ok(())
}

/// One sample's slots among the real ones.
pub(crate) fn lane(contract: &Contract, real: &[f64], lane: usize) -> Vec<f64> {
    real[lane..contract.width()].iter().step_by(contract.lanes).copied().collect()
}

/// The outputs of the first `count` samples, from the real slots of each result.
pub(crate) fn unpack(contract: &Contract, results: &[Vec<f64>], count: usize) -> Vec<Sample> {
    let sample = |at| {
        let mut vectors = results.iter().map(|real| lane(contract, real, at));
        let tensors = contract.interface.outputs.iter().filter_map(|output| {
            let own: Vec<_> = vectors.by_ref().take(output.values.len()).collect();
            Some(output.port.packing.as_ref()?.layout.unpack(&own))
        });
        tensors.collect()
    };
    (0..count).map(sample).collect()
}

fn check_range(at: usize, output: &Endpoint, tensor: &[f64]) -> Result<()> {
    let (bound, name) = (overflow_bound(&output.port).unwrap_or(f64::MAX), output.name.escape_debug());
    let outside = tensor.iter().filter(|value| value.is_nan() || value.abs() > bound);
    let Some(worst) = outside.max_by(|a, b| a.abs().total_cmp(&b.abs())) else { return Ok(()) };
    if output.port.guard {
        return Err(overflow(format!(
            "overflow in sample {at}: `{name}` is given a value outside the range that its polynomial was fitted to"
        )));
    }
    let range = output.port.range.map(|range| format!(", far outside the range {range} that it was compiled for"));
    Err(overflow(format!("overflow in sample {at}: output `{name}` reaches {worst:.2e}{}", range.unwrap_or_default())))
}

/// The power of two to which an output is rounded, so that little of the encryption's error shows.
fn quantum(port: &Port) -> Option<f64> {
    let tolerance = port.tolerance?;
    let left = Some(tolerance - port.approximation_error.unwrap_or(0.0)).filter(|&left| left > 0.0);
    Some((left.unwrap_or(tolerance) / 16.0).log2().floor().exp2()).filter(|quantum| quantum.is_normal())
}

/// Checks the outputs of sample `at`, rounds them if asked, and takes their last steps.
pub(crate) fn deliver(interface: &Interface, at: usize, sample: Sample, round: bool) -> Result<Sample> {
    let deliver = |(output, mut tensor): (&Endpoint, Vec<f64>)| {
        check_range(at, output, &tensor)?;
        if let Some(quantum) = quantum(&output.port).filter(|_| round) {
            // Adding zero takes the sign off a zero, which would be a bit of the error.
            tensor.iter_mut().for_each(|value| *value = (*value / quantum).round() * quantum + 0.0);
        }
        Ok(finish(output, tensor))
    };
    let (guards, answers): (Vec<_>, Vec<_>) =
        interface.outputs.iter().zip(sample).partition(|(output, _)| output.port.guard);
    guards.iter().try_for_each(|(guard, tensor)| check_range(at, guard, tensor))?;
    answers.into_iter().map(deliver).collect()
}
