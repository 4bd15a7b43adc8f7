//! Reads samples from `.npy`, `.npz`, PNG, JPEG and CSV files, and writes results.
//!
//! A file is known by its first bytes, whatever its name. Its values reach the program in the order that the user
//! meant, or the file is refused: nothing is reshaped, resized or skipped on a guess.

mod array;
mod cells;
mod npy;
mod npz;
mod picture;
mod results;
mod table;
#[cfg(test)]
pub(crate) mod tests;
mod text;

use std::path::Path;

use chet_dialects::Endpoint;
use chet_ir::{Diagnostic, Result, bail, ensure, read_bounded};

use array::Array;
pub(crate) use npy::half_to_f64;
pub use results::{check_destination, render, write};

/// Bytes in a data file.
const MAX_FILE_BYTES: u64 = 2 << 30;
/// Values in a data file.
const MAX_VALUES: usize = 1 << 28;
/// Samples in a data file.
const MAX_SAMPLES: usize = 1 << 22;

/// One row-major tensor for each input of a program, or for each output.
pub type Sample = Vec<Vec<f64>>;

/// What a data file holds.
#[derive(Debug)]
pub struct Loaded {
    /// At least one sample. Every value is finite.
    pub samples: Vec<Sample>,
    /// What the user should know of how the file was read, one sentence each.
    pub notices: Vec<String>,
}

/// Reads the samples in a file, for a program with these inputs.
pub fn read(path: &Path, inputs: &[Endpoint]) -> Result<Loaded> {
    read_bytes(&path.display().to_string(), &read_bounded(path, MAX_FILE_BYTES)?, inputs)
}

/// Reads the samples in a file's contents. `name` is what errors call it.
pub fn read_bytes(name: &str, bytes: &[u8], inputs: &[Endpoint]) -> Result<Loaded> {
    let mut notices = Vec::new();
    let samples = arrays(bytes, inputs, &mut notices).and_then(|arrays| array::split(&arrays, inputs));
    let samples = samples.map_err(|error: Diagnostic| error.context(name))?;
    Ok(Loaded { samples, notices: notices.iter().map(|notice| format!("{name}: {notice}")).collect() })
}

/// One array for each input.
fn arrays(bytes: &[u8], inputs: &[Endpoint], notices: &mut Vec<String>) -> Result<Vec<Array>> {
    ensure!(!inputs.is_empty(), "the program has no input to give it to");
    let only_input = || match inputs {
        [input] => Ok(input),
        _ => Err(needs_npz(inputs)),
    };
    match bytes {
        [] => bail!("the file is empty"),
        [b'P', b'K', 3, 4, ..] | [b'P', b'K', 5, 6, ..] => npz::read(bytes, inputs),
        [0x93, b'N', b'U', b'M', ..] => only_input().and_then(|_| Ok(vec![npy::read(bytes, MAX_VALUES)?])),
        [0x89, b'P', b'N', b'G', ..] | [0xff, 0xd8, 0xff, ..] => {
            Ok(vec![picture::read(bytes, only_input()?, notices)?])
        }
        _ => table::read(&text::decode(bytes)?, inputs, notices),
    }
}

fn needs_npz(inputs: &[Endpoint]) -> Diagnostic {
    let names = quoted_list(inputs.iter().map(|input| &input.name));
    Diagnostic::new(format!("the file holds one array, but the program has {} inputs: {names}", inputs.len()))
        .help("save them under these names in an .npz file, with numpy.savez")
}

/// Text from a file, fit to stand in a message.
pub(crate) fn quoted(text: &str) -> String {
    const SHOWN: usize = 120;
    let escape = |c: char| if "'\"\\".contains(c) { c.to_string() } else { c.escape_debug().to_string() };
    let shown: String = text.chars().take(SHOWN).map(escape).collect();
    format!("`{shown}{}`", if text.chars().nth(SHOWN).is_some() { "..." } else { "" })
}

/// Names from a file, fit to stand in a message.
pub(crate) fn quoted_list(names: impl IntoIterator<Item = impl AsRef<str>>) -> String {
    let mut names = names.into_iter();
    let mut shown: Vec<String> = names.by_ref().take(20).map(|name| quoted(name.as_ref())).collect();
    shown.extend(names.next().map(|_| "...".into()));
    shown.join(", ")
}
