//! Inputs that were made constants at import. Data may still hold them, but not with other values.

use std::path::Path;

use chet_dialects::{Endpoint, Fixed, Port};
use chet_ir::{ErrorKind, Result, bail, read_bounded};

use super::{Array, MAX_FILE_BYTES, MAX_VALUES, Reading, arrays, npy, npz, quoted};

/// Reads the value that `--fix` gives an input from a `.npy` file.
pub(crate) fn read_value(path: &Path) -> Result<Array> {
    let array = npy::read(&read_bounded(path, MAX_FILE_BYTES)?[..], MAX_VALUES, None);
    array.map_err(|error| error.context(&path.display().to_string()).of(ErrorKind::Data))
}

/// The inputs that a program no longer takes.
pub(crate) fn of(inputs: &[Endpoint]) -> &[Fixed] {
    inputs.first().map_or(&[], |input| &input.port.fixed)
}

/// Refuses values, of any number of samples, that differ from those at which an input is fixed.
pub(crate) fn check(fixed: &Fixed, given: &[f64]) -> Result<()> {
    let name = quoted(&fixed.name);
    let help = "leave that input out, or compile the model again with the other value";
    if !given.len().is_multiple_of(fixed.values.len()) {
        bail!(Data: "input {name} has {} values, but is fixed at {} for each sample", given.len(), fixed.values.len();
            help: "{help}");
    }
    // A file may hold in float32 what was fixed with more digits.
    let agrees = |given: f64, own: f64| given == own || (own.fract() != 0.0 && given as f32 == own as f32);
    match given.iter().zip(fixed.values.iter().cycle()).find(|(given, own)| !agrees(**given, **own)) {
        Some((given, own)) => bail!(Data: "input {name} holds {given}, but is fixed at {own}"; help: "{help}"),
        None => Ok(()),
    }
}

/// What a file that is known to hold the inputs holds under one more name.
fn held(bytes: &[u8], inputs: &[Endpoint], name: &str) -> Result<Option<Array>> {
    let column = Endpoint { name: name.into(), shape: [1][..].into(), port: Port::default(), values: Vec::new() };
    if bytes.starts_with(b"PK") {
        return npz::read_if_held(bytes, &column);
    }
    let mut reading = Reading { keeps_going: true, ..Reading::default() };
    Ok(arrays(bytes, &[inputs, &[column]].concat(), &mut reading).ok().and_then(|mut arrays| arrays.pop()))
}

/// Checks each fixed input that a file holds.
pub(super) fn check_file(bytes: &[u8], inputs: &[Endpoint]) -> Result<()> {
    for fixed in of(inputs) {
        held(bytes, inputs, &fixed.name)?.map_or(Ok(()), |array| check(fixed, &array.data))?;
    }
    Ok(())
}
