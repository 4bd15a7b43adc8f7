//! Refuses values that cannot be encoded, and counts the categories that are let through as unknown.

use std::collections::BTreeMap;

use chet_dialects::{Endpoint, Need, Stranger, is_missing};
use chet_ir::error;

use super::refusal::place;
use super::{Cause, Refusal, Sample};

/// How many categories, columns or samples a message lists.
const SHOWN: usize = 12;

fn listed(items: impl Iterator<Item = String>) -> String {
    let mut shown: Vec<String> = items.take(SHOWN + 1).collect();
    if let Some(last) = shown.get_mut(SHOWN) {
        *last = "...".into();
    }
    shown.join(", ")
}

/// Checks all of an input of sample `at` that does not depend on calibration. It has the input's given shape.
pub fn check_encodable(at: usize, input: &Endpoint, tensor: &[f64]) -> Result<(), Refusal> {
    check_categories(at, input, tensor)?;
    check_compared(at, input, tensor)?;
    let Some(element) = input.first_not_finite(tensor) else { return Ok(()) };
    let help = match input.needs()[element] {
        Need::Compared => "this value may be missing, but must otherwise be a number",
        Need::Optional => "this value may be missing, but must otherwise be a finite number",
        _ => "every value must be a finite number",
    };
    let error = error!("sample {at} has {} at element {element} of input `{}`", tensor[element], input.name.escape_debug();
        help: "{help}");
    Err(Refusal::new(at, Cause::NotFinite, error))
}

/// Refuses a value that is only compared, if the model has no answer for it.
fn check_compared(at: usize, input: &Endpoint, tensor: &[f64]) -> Result<(), Refusal> {
    let Some(one_hot) = &input.port.one_hot else { return Ok(()) };
    let Some(element) = one_hot.digits.as_ref().and_then(|digits| digits.refuses(tensor)) else { return Ok(()) };
    let (value, cause, help) = match tensor[element] {
        value if value.is_nan() => ("a missing value".into(), Cause::NotFinite, "fill it in, or train with an imputer"),
        _ if !one_hot.words.is_empty() => ("an unknown category".into(), Cause::Category, "give one that training had"),
        value => (value.to_string(), Cause::Category, "give a value that the model's own first steps take"),
    };
    let (place, name) = (place(&input.port, element), input.name.escape_debug());
    let error =
        error!("sample {at} has {value} in {place} of input `{name}`, which the model does not take"; help: "{help}");
    Err(Refusal::new(at, cause, error))
}

fn check_categories(at: usize, input: &Endpoint, tensor: &[f64]) -> Result<(), Refusal> {
    let Some(one_hot) = &input.port.one_hot else { return Ok(()) };
    let Some(Stranger { element, categories }) = one_hot.stranger(tensor) else { return Ok(()) };
    let show = |value: f64| match one_hot.words.get(value as usize) {
        Some(word) => format!("`{}`", word.escape_debug()),
        None => value.to_string(),
    };
    let known = match categories.count {
        0 => "missing".into(),
        count if categories.values.is_empty() => {
            format!("a whole number from {} to {}", categories.value(0), categories.value(count - 1))
        }
        _ => format!("one of {}", listed(categories.values.iter().map(|&value| show(value)))),
    };
    let value = match tensor[element] {
        value if one_hot.words.is_empty() => value.to_string(),
        value if is_missing(value) => "a missing value".into(),
        _ => "an unknown category".into(),
    };
    let error = error!("sample {at} has {value} at element {element} of input `{}`, which is out of range", input.name.escape_debug();
        help: "the model looks it up, so it must be {known}");
    Err(Refusal::new(at, Cause::Category, error))
}

/// One sentence for each input with values that are none of its categories, and that the model lets through.
pub fn unknown_categories(inputs: &[Endpoint], samples: &[Sample]) -> Vec<String> {
    let of_input = |(at, input): (usize, &Endpoint)| {
        let one_hot = input.port.one_hot.as_ref()?;
        let size: usize = one_hot.shape.iter().product();
        let mut by_element = BTreeMap::<usize, usize>::new();
        let mut affected = Vec::new();
        for (number, sample) in samples.iter().enumerate() {
            let tensor = sample.get(at).filter(|tensor| tensor.len() == size);
            let unknown = tensor.map(|tensor| one_hot.unknown(tensor)).unwrap_or_default();
            affected.extend((!unknown.is_empty()).then_some(number));
            unknown.into_iter().for_each(|element| *by_element.entry(element).or_default() += 1);
        }
        let subject = match by_element.values().sum() {
            0 => return None,
            1usize => "1 value is".into(),
            count => format!("{count} values are"),
        };
        let counts = by_element.iter().map(|(&element, count)| format!("{count} in {}", place(&input.port, element)));
        let places = if size > 1 { format!(" ({})", listed(counts)) } else { String::new() };
        Some(format!(
            "{subject} unknown in input `{}`{places}, and taken as none of its categories: see {} {}",
            input.name.escape_debug(),
            if affected.len() > 1 { "samples" } else { "sample" },
            listed(affected.iter().map(usize::to_string))
        ))
    };
    inputs.iter().enumerate().filter_map(of_input).collect()
}
