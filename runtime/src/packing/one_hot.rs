//! Refuses token numbers and categories that the model does not know.

use chet_dialects::{Endpoint, Stranger};
use chet_ir::error;

use super::{Cause, Refusal};

/// How many categories a message lists.
const SHOWN: usize = 12;

/// Checks an input of sample `at`, which has the input's given shape.
pub fn check_categories(at: usize, input: &Endpoint, tensor: &[f64]) -> Result<(), Refusal> {
    let Some(one_hot) = &input.port.one_hot else { return Ok(()) };
    let Some(Stranger { element, categories }) = one_hot.stranger(tensor) else { return Ok(()) };
    let show = |value: f64| match one_hot.words.get(value as usize) {
        Some(word) => format!("`{}`", word.escape_debug()),
        None => value.to_string(),
    };
    let known = if categories.values.is_empty() {
        format!("a whole number from {} to {}", categories.value(0), categories.value(categories.count - 1))
    } else {
        let listed: Vec<String> = categories.values.iter().take(SHOWN).map(|&value| show(value)).collect();
        format!("one of {}{}", listed.join(", "), if categories.count > SHOWN { ", ..." } else { "" })
    };
    let value = if one_hot.words.is_empty() { tensor[element].to_string() } else { "an unknown category".into() };
    let error = error!("sample {at} has {value} at element {element} of input `{}`, which is out of range", input.name.escape_debug();
        help: "the model looks it up, so it must be {known}");
    Err(Refusal::new(at, Cause::Category, error))
}
