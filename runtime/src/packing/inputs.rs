//! Checks samples, and lays them out in slots.

use std::borrow::Cow;

use chet_dialects::{Endpoint, Interface, OneHot, Port, ShapeText};
use chet_ir::{Result, ensure, error};

use super::one_hot::check_encodable;
use super::refusal::place;
use super::{Cause, Refusal, Sample};
use crate::contract::Contract;

pub(crate) fn check_shapes(
    interface: &Interface,
    samples: &[Sample],
    shape_of: fn(&Endpoint) -> &[usize],
) -> Result<()> {
    let inputs = &interface.inputs;
    for (at, sample) in samples.iter().enumerate() {
        ensure!(
            sample.len() == inputs.len(),
            Data: "sample {at} has {} tensors, but the program takes {}",
            sample.len(),
            inputs.len()
        );
        for (tensor, input) in sample.iter().zip(inputs) {
            let (name, shape) = (&input.name, shape_of(input));
            let (given, wanted) = (tensor.len(), shape.iter().product::<usize>());
            ensure!(
                given == wanted,
                Data: "sample {at} has {given} values for input `{}`, whose shape {} needs {wanted}",
                name.escape_debug(),
                ShapeText(shape)
            );
        }
    }
    Ok(())
}

/// The element of an input that an element of its argument holds.
fn given_element(port: &Port, encoded: usize) -> usize {
    let given = |one_hot: &OneHot| one_hot.numbers.get(encoded.checked_sub(one_hot.indicators())?).copied();
    port.one_hot.as_ref().and_then(given).unwrap_or(encoded)
}

/// Refuses a row whose values are each accepted, but are together far from every sample.
fn check_distance(at: usize, input: &Endpoint, tensor: &[f64]) -> Result<(), Refusal> {
    let Some(ball) = input.port.ball.as_ref().filter(|ball| ball.distance(tensor) > ball.radius) else { return Ok(()) };
    let size = |element: usize| ball.units.measure(element, tensor[element]).abs();
    let furthest = (0..tensor.len()).max_by(|&a, &b| size(a).total_cmp(&size(b))).unwrap_or(0);
    let error = error!("sample {at} lies too far from the calibration samples to share a batch, most of all by the value {:?} in {} of input `{}`",
        tensor[furthest] as f32, place(&input.port, furthest), input.name.escape_debug();
        help: "check the values' units, or compile again with such rows among the --calibrate samples");
    Err(Refusal::new(at, Cause::InputRange, error))
}

fn check_values(at: usize, input: &Endpoint, tensor: &[f64]) -> Result<(), Refusal> {
    let name = input.name.escape_debug();
    let port = &input.port;
    let is_accepted = |element: usize, value: f64| port.accepts(element).is_none_or(|range| range.contains(value));
    let outside = tensor.iter().copied().enumerate().filter(|&(element, value)| !is_accepted(element, value));
    let Some((element, worst)) = outside.max_by(|a, b| a.1.abs().total_cmp(&b.1.abs())) else {
        return check_distance(at, input, tensor);
    };
    let is_pixel = |(element, &x): (usize, &f64)| (0.0..=255.0).contains(&x) && is_accepted(element, x / 255.0);
    let are_pixels = worst > 2.0 && port.accepted.len() <= 1 && tensor.iter().enumerate().all(is_pixel);
    let Some(range) = port.range.filter(|_| port.accepted.is_empty()).or(port.accepts(element)) else { return Ok(()) };
    let help = if are_pixels && port.range.is_some_and(|range| range.high < 16.0) {
        "these look like pixels from 0 to 255: divide them by 255"
    } else if port.accepted.is_empty() {
        "scale the input as the calibration samples were, or compile again with a wider --input-range"
    } else {
        "check the value's unit, or compile again with such rows among the --calibrate samples"
    };
    let (within, how) = match port.accepted.len() {
        0 => (String::new(), "far outside"),
        _ => (format!("{} of ", place(port, given_element(port, element))), "outside"),
    };
    let error = error!("sample {at} has the value {:?} in {within}input `{name}`, {how} the range {range} that the program was compiled for", worst as f32;
        help: "{help}");
    Err(Refusal::new(at, Cause::InputRange, error))
}

/// The samples with values that the program was not compiled for. One of the wrong shape is an error.
pub fn screen(interface: &Interface, samples: &[Sample]) -> Result<Vec<Refusal>> {
    check_shapes(interface, samples, Endpoint::given_shape)?;
    let check = |(at, sample): (usize, &Sample)| {
        interface.inputs.iter().zip(sample).find_map(|(input, tensor)| {
            check_encodable(at, input, tensor).and_then(|()| check_values(at, input, &input.encode(tensor))).err()
        })
    };
    Ok(samples.iter().enumerate().filter_map(check).collect())
}

/// The doubles of a cache line.
const LANES_AT_ONCE: usize = 8;

/// The real slots of each argument, for the encoded samples of one evaluation. Unused lanes repeat the first sample.
pub(crate) fn pack(contract: &Contract, samples: &[Cow<'_, Sample>]) -> Vec<Vec<f64>> {
    let (lanes, mut arguments) = (contract.lanes, Vec::new());
    for (at, input) in contract.interface.inputs.iter().enumerate() {
        let Some(packing) = &input.port.packing else { continue };
        let layout = &packing.layout;
        let (positions, copies) = (layout.positions(), layout.copy_offsets());
        let mut packed = vec![vec![0.0; contract.width()]; layout.ciphertexts()];
        // A cache line's worth of lanes at a time, as they are neighbours in every ciphertext.
        for first in (0..lanes).step_by(LANES_AT_ONCE) {
            let own = first..lanes.min(first + LANES_AT_ONCE);
            let tensors: Vec<&[f64]> = own.map(|lane| &samples.get(lane).unwrap_or(&samples[0])[at][..]).collect();
            for (element, position) in positions.iter().enumerate() {
                for copy in &copies {
                    let real =
                        &mut packed[position.ciphertext as usize][(position.slot as usize + copy) * lanes + first..];
                    real.iter_mut().zip(&tensors).for_each(|(slot, tensor)| *slot = tensor[element]);
                }
            }
        }
        arguments.append(&mut packed);
    }
    arguments
}
