//! Reads tensors out of decrypted slots, and refuses those that have overflowed.

use std::borrow::Cow;

use chet_dialects::hisa::Ct;
use chet_dialects::{Endpoint, Interface};
use chet_ir::Diagnostic;

use super::finish::finish;
use super::{Cause, Refusal, Sample, Verdict};
use crate::contract::{Contract, modulus};
use crate::embedding;
use crate::overflow::overflow_bound;
use crate::rounding_step::round_to;

/// Decoding in doubles leaves in every slot an error of about 2^-50 of the largest. Up to this many tolerances, the
/// largest slot costs the others no more than a thirty-second of theirs.
const LARGEST_SLOT: f64 = (1u64 << 45) as f64;

/// The most of one guard that the rounding of masks lets show in the others of its ciphertext.
const GUARD_LEAK: f64 = 1.0 / 1024.0;

fn overflow(at: usize, cause: Cause, message: String) -> Refusal {
    let help = "the input is unlike those that the program was compiled for; compile again with it among the --calibrate samples";
    Refusal::new(at, cause, Diagnostic::new(message).help(help))
}

/// What the slots of one result ciphertext must keep within, or all of them are spoiled.
struct Capacity<'a> {
    output: &'a Endpoint,
    /// Reduced coefficients spread over the whole modulus, where sound ones keep to its middle half.
    coefficient: f64,
    /// A larger slot drowns the others when they are decoded.
    slot: f64,
}

impl<'a> Capacity<'a> {
    /// One for each result. They are empty where the module has no parameters.
    fn of(contract: &'a Contract) -> Vec<Option<Self>> {
        let outputs = contract.interface.outputs_by_result();
        let capacity = |(ty, output): (&Ct, &'a Endpoint)| {
            let coefficient = modulus(contract.params.as_ref()?, ty.place?) / 4.0;
            let slot = output.port.tolerance.map_or(f64::INFINITY, |tolerance| tolerance * LARGEST_SLOT);
            Some(Self { output, coefficient, slot })
        };
        contract.results.iter().zip(outputs).map(capacity).collect()
    }

    fn holds(&self, slots: &[f64]) -> bool {
        slots.iter().all(|slot| slot.abs() <= self.slot) && embedding::fits(slots, self.coefficient)
    }

    /// Whether one sample's slots are so small that a batch of such samples would be held, with room for errors.
    fn holds_lane(&self, slots: &[f64]) -> bool {
        let mean = slots.iter().map(|slot| slot.abs()).sum::<f64>() / slots.len() as f64;
        2.0 * mean < self.coefficient && slots.iter().all(|slot| 2.0 * slot.abs() <= self.slot)
    }

    fn outgrown_by(&self, at: usize) -> Refusal {
        let name = self.output.name.escape_debug();
        if self.output.port.guard {
            let what = if self.output.port.layers.is_empty() { format!("`{name}`") } else { "some layer".into() };
            let message = format!(
                "overflow in sample {at}: {what} is given a value far outside the range that its polynomial was fitted to"
            );
            return overflow(at, Cause::Guard, message);
        }
        let message = format!("overflow in sample {at}: output `{name}` has outgrown its modulus, and is lost");
        overflow(at, Cause::Overflow, message)
    }
}

fn lost_with_its_batch(at: usize, event: &str) -> Refusal {
    let message = format!("sample {at} is lost with its batch, in which {event}");
    let help = "some sample of the batch is unlike those that the program was compiled for; `chet-run PROGRAM` finds it \
                and answers the others, but to ask a server again tells it of the overflow";
    Refusal::new(at, Cause::SharedOverflow, Diagnostic::new(message).help(help))
}

/// The verdicts on the samples of one evaluation, from the decrypted real slots of each result.
pub(crate) fn deliver_batch(
    contract: &Contract,
    results: &[Vec<f64>],
    numbers: &[usize],
    steps: &[f64],
) -> Vec<Verdict> {
    let capacities = Capacity::of(contract);
    let mut spoiled: Vec<&Capacity> = (capacities.iter().zip(results))
        .filter_map(|(capacity, slots)| capacity.as_ref().filter(|it| !it.holds(slots)))
        .collect();
    // A guard tells more of the cause than the answer that was lost with it.
    spoiled.sort_by_key(|capacity| !capacity.output.port.guard);
    match (spoiled.first(), numbers) {
        (Some(capacity), &[only]) => vec![Err(capacity.outgrown_by(only))],
        (Some(capacity), _) => {
            let event = format!("output `{}` has outgrown its modulus", capacity.output.name.escape_debug());
            numbers.iter().map(|&at| Err(lost_with_its_batch(at, &event))).collect()
        }
        (None, _) => {
            let samples = numbers.iter().zip(unpack(contract, results, numbers.len()));
            let verdicts: Vec<_> =
                samples.map(|(&at, sample)| deliver(&contract.interface, at, sample, steps)).collect();
            // A bootstrap's error in every slot grows with the largest, and a sample that is refused may have been huge.
            let may_leak = contract.bootstrap.is_some()
                && verdicts.iter().flat_map(|it| it.as_ref().err()).any(Refusal::is_overflow);
            let doubt =
                |(verdict, &at): (Verdict, &usize)| verdict.and(Err(lost_with_its_batch(at, "another has overflowed")));
            if may_leak { verdicts.into_iter().zip(numbers).map(doubt).collect() } else { verdicts }
        }
    }
}

/// From the exact results of one evaluation, refuses each sample that is bad by itself or could spoil the others.
pub(crate) fn find_culprits(contract: &Contract, results: &[Vec<f64>], numbers: &[usize]) -> Vec<Verdict> {
    let capacities = Capacity::of(contract);
    let judge = |(index, (&at, sample)): (usize, (&usize, Sample))| {
        let sample = deliver(&contract.interface, at, sample, &[])?;
        let outgrown = capacities.iter().zip(results).find_map(|(capacity, real)| {
            capacity.as_ref().filter(|capacity| !capacity.holds_lane(&lane(contract, real, index)))
        });
        outgrown.map_or(Ok(sample), |capacity| Err(capacity.outgrown_by(at)))
    };
    numbers.iter().zip(unpack(contract, results, numbers.len())).enumerate().map(judge).collect()
}

/// One sample's slots among the real ones.
pub(crate) fn lane(contract: &Contract, real: &[f64], lane: usize) -> Vec<f64> {
    real[lane..contract.width()].iter().step_by(contract.lanes).copied().collect()
}

/// The mean of the ring's repeats of a program's slots.
///
/// Each repeat of a bootstrap's operand has noise of its own, and the result has their mean. So the check of
/// bootstraps, which sums the differences within one repeat, is rid of that noise only in the mean of all.
fn mean_of_repeats(real: &[f64], width: usize) -> Vec<f64> {
    let repeats = (real.len() / width) as f64;
    (0..width).map(|slot| real[slot..].iter().step_by(width).sum::<f64>() / repeats).collect()
}

/// The outputs of the first `count` samples, from the real slots of each result.
pub(crate) fn unpack(contract: &Contract, results: &[Vec<f64>], count: usize) -> Vec<Sample> {
    let outputs = contract.interface.outputs_by_result();
    let read = |(real, output): (_, &Endpoint)| match output.port.guard {
        true => Cow::Owned(mean_of_repeats(real, contract.width())),
        false => Cow::Borrowed(real),
    };
    let results: Vec<Cow<[f64]>> = results.iter().map(Vec::as_slice).zip(outputs).map(read).collect();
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

/// The first of a guard's layers that is past `bound`, and not merely by what `largest` has leaked into its slots.
fn tripped_layer<'a>(guard: &'a Endpoint, means: &[f64], bound: f64, largest: f64) -> &'a str {
    // A larger value cannot have been decrypted. It comes from a run in the clear, where nothing leaks.
    let leaked = if largest < LARGEST_SLOT { GUARD_LEAK * largest } else { 0.0 };
    let is_tripped = |mean: &f64| mean.is_nan() || mean.abs() > bound.max(leaked);
    means.iter().position(is_tripped).and_then(|at| guard.port.layers.get(at)).unwrap_or(&guard.name)
}

fn check_range(at: usize, output: &Endpoint, tensor: &[f64]) -> Result<(), Refusal> {
    let (bound, name) = (overflow_bound(&output.port).unwrap_or(f64::MAX), output.name.escape_debug());
    let outside = tensor.iter().filter(|value| value.is_nan() || value.abs() > bound);
    let Some(worst) = outside.max_by(|a, b| a.abs().total_cmp(&b.abs())) else { return Ok(()) };
    if output.port.guard {
        let name = tripped_layer(output, tensor, bound, worst.abs()).escape_debug();
        let message = format!(
            "overflow in sample {at}: `{name}` is given a value outside the range that its polynomial was fitted to"
        );
        return Err(overflow(at, Cause::Guard, message));
    }
    let range = output.port.range.map(|range| format!(", far outside the range {range} that it was compiled for"));
    let message = format!("overflow in sample {at}: output `{name}` reaches {worst:.2e}{}", range.unwrap_or_default());
    Err(overflow(at, Cause::Overflow, message))
}

/// Rounds the outputs of sample `at` to their `steps`, if there are any, checks them, and takes their last steps.
pub(crate) fn deliver(interface: &Interface, at: usize, sample: Sample, steps: &[f64]) -> Verdict {
    let deliver = |(index, (output, mut tensor)): (usize, (&Endpoint, Vec<f64>))| {
        // A refusal quotes a value, so rounding comes first.
        if let Some(&step) = steps.get(index) {
            round_to(step, &mut tensor);
        }
        check_range(at, output, &tensor)?;
        finish(at, output, tensor)
    };
    let (guards, answers): (Vec<_>, Vec<_>) =
        interface.outputs.iter().zip(sample).partition(|(output, _)| output.port.guard);
    guards.iter().try_for_each(|(guard, tensor)| check_range(at, guard, tensor))?;
    answers.into_iter().enumerate().map(deliver).collect()
}
