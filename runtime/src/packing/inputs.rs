//! Checks samples, and lays them out in slots.

use std::borrow::Cow;

use chet_dialects::{Endpoint, Interface, Range, ShapeText};
use chet_ir::{Result, ensure, error};

use super::one_hot::check_categories;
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

/// Whether a value is no further outside a range than half of its width or magnitude.
fn is_near(range: Range, value: f64) -> bool {
    let margin = (range.high - range.low).max(range.magnitude()) / 2.0;
    (range.low - margin..=range.high + margin).contains(&value)
}

fn check_values(at: usize, input: &Endpoint, tensor: &[f64]) -> Result<(), Refusal> {
    let name = input.name.escape_debug();
    if let Some(index) = tensor.iter().position(|value| !value.is_finite()) {
        let error = error!("sample {at} has {} at element {index} of input `{name}`", tensor[index]; help: "every value must be a finite number");
        return Err(Refusal::new(at, Cause::NotFinite, error));
    }
    let Some(range) = input.port.range else { return Ok(()) };
    let outside = tensor.iter().copied().filter(|&value| !is_near(range, value));
    let Some(worst) = outside.max_by(|a, b| a.abs().total_cmp(&b.abs())) else { return Ok(()) };
    let are_pixels = worst > 2.0 && tensor.iter().all(|&x| (0.0..=255.0).contains(&x) && is_near(range, x / 255.0));
    let help = if are_pixels && range.high < 16.0 {
        "these look like pixels from 0 to 255: divide them by 255"
    } else {
        "scale the input as the calibration samples were, or compile again with a wider --input-range"
    };
    let error = error!("sample {at} has the value {:?} in input `{name}`, far outside the range {range} that the program was compiled for", worst as f32;
        help: "{help}");
    Err(Refusal::new(at, Cause::InputRange, error))
}

/// The samples with values that the program was not compiled for. One of the wrong shape is an error.
pub fn screen(interface: &Interface, samples: &[Sample]) -> Result<Vec<Refusal>> {
    check_shapes(interface, samples, Endpoint::given_shape)?;
    let check = |(at, sample): (usize, &Sample)| {
        interface.inputs.iter().zip(sample).find_map(|(input, tensor)| {
            check_categories(at, input, tensor).and_then(|()| check_values(at, input, &input.encode(tensor))).err()
        })
    };
    Ok(samples.iter().enumerate().filter_map(check).collect())
}

/// The real slots of each argument, for the encoded samples of one evaluation. Unused lanes repeat the first sample.
pub(crate) fn pack(contract: &Contract, samples: &[Cow<'_, Sample>]) -> Vec<Vec<f64>> {
    let (slots, lanes, mut arguments) = (contract.slots, contract.lanes, Vec::new());
    for (at, input) in contract.interface.inputs.iter().enumerate() {
        let Some(packing) = &input.port.packing else { continue };
        let mut packed: Vec<_> = samples.iter().map(|sample| packing.layout.pack(&sample[at], slots)).collect();

        if lanes == 1 {
            arguments.append(&mut packed[0]);
            continue;
        }
        for ciphertext in 0..packed[0].len() {
            let mut real = vec![0.0; contract.width()];
            for lane in 0..lanes {
                let vector = &packed.get(lane).unwrap_or(&packed[0])[ciphertext];
                real[lane..].iter_mut().step_by(lanes).zip(vector).for_each(|(slot, value)| *slot = *value);
            }
            arguments.push(real);
        }
    }
    arguments
}
