//! Reads samples from `.npy`, `.npz`, PNG, JPEG and CSV files, and writes results.
//!
//! A file is known by its first bytes, whatever its name. Its values reach the program in the order that the user
//! meant, or the file is refused: nothing is reshaped, resized or skipped on a guess.

mod array;
mod cells;
mod code_page;
pub(crate) mod fixed;
pub(crate) mod names;
mod npy;
mod npz;
mod picture;
mod results;
mod table;
#[cfg(test)]
pub(crate) mod tests;
mod text;
mod words;

use std::fmt::Display;
use std::path::Path;

use chet_dialects::Endpoint;
use chet_ir::{Diagnostic, ErrorKind, Result, bail, ensure, read_bounded};
use chet_runtime::unknown_categories;

pub use array::Array;
pub(crate) use array::{LIST_BYTES, split};
pub(crate) use results::join;
pub use results::{check_destination, render, write};
pub(crate) use words::{UNKNOWN, Vocabulary};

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
    /// At least one sample. Every value is finite, unless it may be missing or the file was read to keep going.
    pub samples: Vec<Sample>,
    /// What the file calls the columns of a program's only input, if the program has no names for them.
    pub columns: Vec<String>,
    /// What the user should know of how the file was read, one sentence each.
    pub notices: Vec<String>,
}

/// How a file is read, and what that brings to light beside its values.
#[derive(Default)]
struct Reading {
    /// Whether a missing or unreadable value becomes NaN, so that only its own sample is refused.
    keeps_going: bool,
    columns: Vec<String>,
    notices: Vec<String>,
}

/// Reads the samples in a file, for a program with these inputs. To keep going, a faulty value is read as NaN.
pub fn read(path: &Path, inputs: &[Endpoint], keeps_going: bool) -> Result<Loaded> {
    read_bytes(&path.display().to_string(), &read_bounded(path, MAX_FILE_BYTES)?, inputs, keeps_going)
}

/// Reads the samples in a file's contents. `name` is what errors call it.
pub fn read_bytes(name: &str, bytes: &[u8], inputs: &[Endpoint], keeps_going: bool) -> Result<Loaded> {
    let mut reading = Reading { keeps_going, ..Reading::default() };
    let samples = arrays(bytes, inputs, &mut reading).and_then(|arrays| split(&arrays, inputs, keeps_going));
    let samples = samples.and_then(|samples| fixed::check_file(bytes, inputs).map(|()| samples));
    let samples = samples.map_err(|error| error.context(name).of(ErrorKind::Data))?;
    reading.notices.extend(unknown_categories(inputs, &samples));
    let notices = reading.notices.iter().map(|notice| format!("{name}: {notice}")).collect();
    Ok(Loaded { samples, columns: reading.columns, notices })
}

/// One array for each input.
fn arrays(bytes: &[u8], inputs: &[Endpoint], reading: &mut Reading) -> Result<Vec<Array>> {
    ensure!(!inputs.is_empty(), "the program has no input to give it to");
    let only_input = || match inputs {
        [input] => Ok(input),
        _ => Err(needs_npz(inputs)),
    };
    match bytes {
        [] => bail!("the file is empty"),
        [b'P', b'K', 3, 4, ..] | [b'P', b'K', 5, 6, ..] => npz::read(bytes, inputs, reading),
        [0x93, b'N', b'U', b'M', ..] => Ok(vec![npy::read(bytes, MAX_VALUES, Vocabulary::of(only_input()?).as_ref())?]),
        [0x89, b'P', b'N', b'G', ..] | [0xff, 0xd8, 0xff, ..] => {
            Ok(vec![picture::read(bytes, only_input()?, &mut reading.notices)?])
        }
        _ => table::read(&text::decode(bytes, &expected_words(inputs), &mut reading.notices)?, inputs, reading),
    }
}

/// The names and the categories that a table for these inputs may hold.
fn expected_words(inputs: &[Endpoint]) -> Vec<&str> {
    let mut words = Vec::new();
    for input in inputs {
        words.push(&input.name);
        words.extend(&input.port.columns);
        words.extend(input.port.one_hot.iter().flat_map(|one_hot| &one_hot.words));
    }
    words.into_iter().map(String::as_str).collect()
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

/// The first few of some items, for a message.
fn listed(items: impl IntoIterator<Item = impl Display>) -> String {
    const SHOWN: usize = 20;
    let mut items = items.into_iter();
    let mut shown: Vec<String> = items.by_ref().take(SHOWN).map(|item| item.to_string()).collect();
    shown.extend(items.next().map(|_| "...".into()));
    shown.join(", ")
}

/// Names from a file, fit to stand in a message.
pub(crate) fn quoted_list(names: impl IntoIterator<Item = impl AsRef<str>>) -> String {
    listed(names.into_iter().map(|name| quoted(name.as_ref())))
}
