//! Writes results to `.npy`, `.npz`, `.csv` and `.json` files, and renders them for the terminal.

use std::path::Path;

use chet_dialects::{Endpoint, FinishOp};
use chet_ir::{Result, StagedFile, bail, ensure};
use chet_runtime::output_shape;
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

/// One output, for all samples.
struct Joined<'a> {
    name: &'a str,
    array: Array,
    /// Whether the values are classes, and so whole numbers.
    whole: bool,
}

fn join<'a>(outputs: &'a [Endpoint], samples: &[Sample]) -> Result<Vec<Joined<'a>>> {
    ensure!(!samples.is_empty() && !outputs.is_empty(), "there are no results");
    let one = |(at, output): (usize, &'a Endpoint)| {
        let mut shape = output_shape(output).to_vec();
        let size: usize = shape.iter().product();
        let fits = |sample: &Sample| sample.get(at).is_some_and(|values| values.len() == size);
        ensure!(samples.iter().all(fits), "output {} needs {size} values in each sample", quoted(&output.name));
        match shape.first_mut() {
            Some(first) => *first *= samples.len(),
            None => shape.extend((samples.len() > 1).then_some(samples.len())),
        }
        let data: Vec<f64> = samples.iter().flat_map(|sample| &sample[at]).copied().collect();
        let is_argmax = |op| matches!(op, FinishOp::ArgMax | FinishOp::ArgMaxLast);
        let whole = output.port.finish.as_ref().is_some_and(|finish| is_argmax(finish.op))
            && data.iter().all(|&class| class as i64 as f64 == class);
        Ok(Joined { name: &output.name, array: Array { shape, data }, whole })
    };
    outputs.iter().enumerate().map(one).collect()
}

/// The rows of a table of results: one a sample, or one for each entry of a batch axis that all outputs have.
fn row_count(outputs: &[Endpoint], samples: usize) -> usize {
    let first = output_shape(&outputs[0]).first();
    let batched = outputs.iter().all(|output| output_shape(output).first() == first)
        && outputs.iter().any(|output| output_shape(output).len() > 1);
    samples * first.filter(|_| batched).unwrap_or(&1)
}

impl Joined<'_> {
    fn row(&self, row: usize, rows: usize) -> &[f64] {
        let width = self.array.data.len() / rows;
        &self.array.data[row * width..][..width]
    }

    fn json(&self, shape: &[usize], data: &[f64]) -> Value {
        match shape {
            [] if self.whole => (data[0] as i64).into(),
            [] => data[0].into(),
            [size, rest @ ..] => data.chunks(data.len() / size).map(|part| self.json(rest, part)).collect(),
        }
    }
}

fn csv_bytes(joined: &[Joined<'_>], rows: usize) -> csv::Result<Vec<u8>> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    if joined.len() > 1 {
        writer.write_record(joined.iter().flat_map(|output| {
            // A spreadsheet would run a name that starts like a formula.
            let guard = if output.name.trim_start().starts_with(['=', '+', '-', '@']) { "'" } else { "" };
            let (name, width) = (format!("{guard}{}", output.name), output.row(0, rows).len());
            (0..width).map(move |at| if width == 1 { name.clone() } else { format!("{name}[{at}]") })
        }))?;
    }
    for row in 0..rows {
        writer.write_record(joined.iter().flat_map(|output| {
            output.row(row, rows).iter().map(|x| if output.whole { format!("{x}") } else { format!("{x:?}") })
        }))?;
    }
    Ok(writer.into_inner().map_err(|error| error.into_error())?)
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
    let encode = |output: &Joined<'_>| npy::encode(&output.array, output.whole);
    let bytes = match format {
        Format::Npy => Ok(encode(&joined[0])),
        Format::Npz => {
            npz::encode(joined.iter().map(|output| (output.name, encode(output)))).map_err(|why| why.to_string())
        }
        Format::Csv => csv_bytes(&joined, row_count(outputs, samples.len())).map_err(|why| why.to_string()),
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
    for output in &joined {
        let largest = output.array.data.iter().fold(0.0, |largest: f64, x| largest.max(x.abs()));
        let cell = |x: &f64| match largest {
            _ if output.whole => format!("{x}"),
            0.0 | 1e-2..1e9 => format!("{x:.6}"),
            _ => format!("{x:.5e}"),
        };
        let width = output.array.data.iter().map(|x| cell(x).len()).max().unwrap_or(0);
        text += &format!("{} {:?}\n", output.name.escape_debug(), output.array.shape);
        for row in 0..rows {
            text.extend(output.row(row, rows).iter().map(|x| format!("  {:>width$}", cell(x))));
            text.push('\n');
        }
    }
    Ok(text)
}
