//! Writes results to `.npy`, `.npz`, `.csv` and `.json` files, and renders them for the terminal.

use std::path::Path;

use chet_dialects::Endpoint;
use chet_ir::{Result, StagedFile, bail, ensure};
use chet_runtime::check_memory;
use serde_json::Value;

use super::{Array, Sample, npy, npz, quoted, quoted_list};

enum Format {
    Npy,
    Npz,
    Csv,
    Json,
}

impl Format {
    fn of(path: &Path, outputs: &[Endpoint]) -> Result<Self> {
        let extension = path.extension().unwrap_or_default().to_string_lossy().to_lowercase();
        Ok(match &*extension {
            "npy" if outputs.len() > 1 => {
                let names = quoted_list(outputs.iter().map(|output| &output.name));
                bail!("{} can hold one array, but the program has {} outputs: {names}", path.display(), outputs.len();
                    help: "write to an .npz, .csv or .json file")
            }
            "npy" => Self::Npy,
            "npz" => Self::Npz,
            "csv" => Self::Csv,
            "json" => Self::Json,
            _ => bail!("cannot tell a format from the name {}", path.display();
                help: "end it in .npy, .npz, .csv or .json"),
        })
    }
}

/// What an integer output holds for a sample that was refused.
const REFUSED: f64 = -1.0;
/// What it holds instead if -1 could be an answer. No class lies past 2^53.
const NO_ANSWER: f64 = i64::MIN as f64;
/// The most that one value takes on its way into a file: as a number, as a node of JSON and as text.
const BYTES_PER_VALUE: usize = 96;

/// One output, for all samples.
pub(crate) struct Joined<'a> {
    pub name: &'a str,
    pub array: Array,
    /// Whether the values are whole numbers, such as classes.
    pub whole: bool,
    /// The class that each value stands for, if they have names.
    labels: &'a [String],
    /// The class of each column, if they have names.
    columns: &'a [String],
}

/// Each output's results, joined along the first axis.
pub(crate) fn join<'a>(outputs: &'a [Endpoint], samples: &[Sample]) -> Result<Vec<Joined<'a>>> {
    ensure!(!samples.is_empty() && !outputs.is_empty(), "there are no results");
    let one = |(at, output): (usize, &'a Endpoint)| {
        let mut shape = output.given_shape().to_vec();
        let size: usize = shape.iter().product();
        let fits = |sample: &Sample| sample.get(at).is_some_and(|values| values.len() == size);
        ensure!(samples.iter().all(fits), "output {} needs {size} values in each sample", quoted(&output.name));
        match shape.first_mut() {
            Some(first) => *first *= samples.len(),
            None => shape.extend((samples.len() > 1).then_some(samples.len())),
        }
        check_memory((size_of::<f64>() * size * samples.len()) as u64, "the results")?;
        let mut data: Vec<f64> = Vec::with_capacity(size * samples.len());
        samples.iter().for_each(|sample| data.extend(&sample[at]));
        let finish = output.port.finish.as_ref();
        let whole = finish.is_some_and(|finish| finish.is_whole());
        let refused = if finish.is_some_and(|finish| finish.may_give_minus_one()) { NO_ANSWER } else { REFUSED };
        data.iter_mut().filter(|value| whole && value.is_nan()).for_each(|value| *value = refused);
        let gives_indices = finish.and_then(|finish| finish.steps.last()).is_some_and(|step| step.op.gives_indices());
        let classes = &output.port.classes[..];
        let (labels, columns) = if gives_indices { (classes, &[][..]) } else { (&[][..], classes) };
        Ok(Joined { name: &output.name, array: Array { shape, data }, whole, labels, columns })
    };
    outputs.iter().enumerate().map(one).collect()
}

/// The rows of a table of results: one a sample, or one for each entry of a batch axis that all outputs have.
fn row_count(outputs: &[Endpoint], samples: usize) -> usize {
    let first = outputs[0].given_shape().first();
    let batched = outputs.iter().all(|output| output.given_shape().first() == first)
        && outputs.iter().any(|output| output.given_shape().len() > 1);
    samples * first.filter(|_| batched).unwrap_or(&1)
}

impl Joined<'_> {
    fn row(&self, row: usize, rows: usize) -> &[f64] {
        let width = self.array.data.len() / rows;
        &self.array.data[row * width..][..width]
    }

    /// The name of the class that a value stands for. A refused sample has none.
    fn label(&self, value: f64) -> Option<&str> {
        self.labels.get(usize::try_from(value as i64).ok()?).map(String::as_str)
    }

    /// A whole number that stands for no named class, as text that is no class's name either.
    fn unnamed(&self, value: f64) -> String {
        let is_class = |text: &str| self.labels.iter().any(|label| label.trim() == text);
        let mut text = format!("{value}");
        if value == NO_ANSWER || is_class(&text) {
            text = "NaN".into();
        }
        while is_class(&text) {
            text.push('_');
        }
        text
    }

    fn json(&self, shape: &[usize], data: &[f64]) -> Value {
        match shape {
            [] if !self.labels.is_empty() => self.label(data[0]).into(),
            [] if self.whole && data[0] == NO_ANSWER => Value::Null,
            [] if self.whole => (data[0] as i64).into(),
            [] => data[0].into(),
            [size, rest @ ..] => data.chunks(data.len() / size).map(|part| self.json(rest, part)).collect(),
        }
    }

    fn csv_header(&self, width: usize) -> impl Iterator<Item = String> {
        (0..width).map(move |at| match self.columns.get(at).filter(|_| self.columns.len() == width) {
            Some(class) => csv_text(&format!("{}[{class}]", self.name)),
            None if width == 1 => csv_text(self.name),
            None => csv_text(&format!("{}[{at}]", self.name)),
        })
    }

    fn csv_cell(&self, value: f64) -> String {
        match self.label(value) {
            Some(label) => csv_text(label),
            None if self.whole => self.unnamed(value),
            None => format!("{value:?}"),
        }
    }
}

/// A cell that stays text in a spreadsheet, whichever separator that assumes.
///
/// One that splits at semicolons ignores quotes that do not open its own cell. So wherever a cell could start, a sign
/// that starts a formula gets an apostrophe before it.
fn csv_text(text: &str) -> String {
    let is_separator = |c: char| ",;\t|\n\r".contains(c);
    let mut cell = String::new();
    let mut may_start = true;
    for c in text.chars() {
        if may_start && "=+-@".contains(c) {
            cell.push('\'');
        }
        may_start = is_separator(c) || (may_start && (c == '"' || c.is_whitespace()));
        cell.extend(std::iter::repeat_n(c, if c == '"' { 2 } else { 1 }));
    }
    if text.is_empty() || text.contains(|c| is_separator(c) || c == '"') { format!("\"{cell}\"") } else { cell }
}

fn csv(joined: &[Joined<'_>], rows: usize) -> String {
    let line = |cells: Vec<String>| cells.join(",") + "\n";
    let mut text = String::new();
    if joined.len() > 1 || !joined[0].columns.is_empty() {
        text += &line(joined.iter().flat_map(|output| output.csv_header(output.row(0, rows).len())).collect());
    }
    for row in 0..rows {
        text +=
            &line(joined.iter().flat_map(|output| output.row(row, rows).iter().map(|&x| output.csv_cell(x))).collect());
    }
    text
}

/// Refuses results that would not fit in memory at `bytes` for each value.
fn check_room(joined: &[Joined<'_>], bytes: usize) -> Result<()> {
    let values: usize = joined.iter().map(|output| output.array.data.len()).sum();
    check_memory((bytes * values) as u64, "writing the results")
}

/// Checks that results can be written to this path, so that a long run does not end in a refusal.
pub fn check_destination(path: &Path, outputs: &[Endpoint]) -> Result<()> {
    Format::of(path, outputs)?;
    // Opening a pipe and closing it again would end its reader's input.
    if path.metadata().is_ok_and(|metadata| !metadata.is_file() && !metadata.is_dir()) {
        return Ok(());
    }
    StagedFile::create(path).map(drop)
}

/// Writes the samples' results, as they are after any `finish`, joined along the first axis. The path's extension
/// chooses the format. The file is written whole or not at all.
pub fn write(path: &Path, outputs: &[Endpoint], samples: &[Sample]) -> Result<()> {
    let (format, joined) = (Format::of(path, outputs)?, join(outputs, samples)?);
    check_room(
        &joined,
        if matches!(format, Format::Npy | Format::Npz) { 3 * size_of::<f64>() } else { BYTES_PER_VALUE },
    )?;
    let encode = |output: &Joined<'_>| npy::encode(&output.array, output.whole);
    let bytes = match format {
        Format::Npy => Ok(encode(&joined[0])),
        Format::Npz => {
            npz::encode(joined.iter().map(|output| (output.name, encode(output)))).map_err(|why| why.to_string())
        }
        Format::Csv => Ok(csv(&joined, row_count(outputs, samples.len())).into_bytes()),
        Format::Json => {
            let entry =
                |output: &Joined<'_>| (output.name.to_owned(), output.json(&output.array.shape, &output.array.data));
            Ok(format!("{}\n", Value::Object(joined.iter().map(entry).collect())).into_bytes())
        }
    };
    let bytes = bytes.map_err(|why| format!("cannot write {}: {why}", path.display()))?;
    StagedFile::with_contents(path, &bytes)?.commit()
}

/// The samples' results as text for the terminal: each output's name and shape, then one line a sample.
pub fn render(outputs: &[Endpoint], samples: &[Sample]) -> Result<String> {
    let (joined, mut text) = (join(outputs, samples)?, String::new());
    let rows = row_count(outputs, samples.len());
    check_room(&joined, BYTES_PER_VALUE)?;
    for output in &joined {
        let largest = output.array.data.iter().fold(0.0, |largest: f64, x| largest.max(x.abs()));
        let cell = |x: &f64| match largest {
            _ if output.whole => {
                output.label(*x).map_or_else(|| output.unnamed(*x), |label| label.escape_debug().to_string())
            }
            0.0 | 1e-2..1e9 => format!("{x:.6}"),
            _ => format!("{x:.5e}"),
        };
        let names: Vec<String> = output.columns.iter().map(|class| class.escape_debug().to_string()).collect();
        let width =
            output.array.data.iter().map(cell).chain(names.clone()).map(|cell| cell.chars().count()).max().unwrap_or(0);
        text += &format!("{} {:?}\n", output.name.escape_debug(), output.array.shape);
        if names.len() == output.row(0, rows).len() {
            text.extend(names.iter().map(|name| format!("  {name:>width$}")));
            text.push('\n');
        }
        for row in 0..rows {
            text.extend(output.row(row, rows).iter().map(|x| format!("  {:>width$}", cell(x))));
            text.push('\n');
        }
    }
    Ok(text)
}
