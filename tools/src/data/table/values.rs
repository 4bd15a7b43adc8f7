//! Reads the cells of a table as numbers.

use std::collections::HashMap;

use chet_ir::{Diagnostic, Result, ensure};

use super::body::lines;
use super::rows::Row;
use crate::data::cells::number;
use crate::data::{Reading, quoted, word_value};

/// A column that the program reads.
pub(super) struct Column<'a> {
    pub position: usize,
    /// The value of each category, if it holds text.
    pub words: Option<&'a HashMap<&'a str, usize>>,
}

/// The decimal mark: the one that some number needs. `1,234` and `1.234` read either way.
fn decimal_mark(rows: &[&Row], columns: &[Column<'_>], separator: u8) -> Result<char> {
    let mut unsure = None;
    for row in rows {
        for column in columns.iter().filter(|column| column.words.is_none()) {
            let cell = row.cell(column.position);
            match (number(cell, '.'), number(cell, ',')) {
                (Some(_), None) => return Ok('.'),
                (None, Some(_)) => return Ok(','),
                (Some(a), Some(b)) if a != b && unsure.is_none() => unsure = Some((row, column.position)),
                _ => {}
            }
        }
    }
    let Some((row, column)) = unsure else { return Ok('.') };
    let usual = if separator == b';' { ',' } else { '.' };
    ensure!(row.cell(column).contains(usual),
        "{} holds {}, and nothing in the file tells whether that is a decimal mark or separates thousands",
        row.place(column), quoted(row.cell(column));
        help: "save the numbers without thousands separators, and with decimal points between commas");
    Ok(usual)
}

fn value(row: &Row, column: &Column<'_>, mark: char) -> Option<f64> {
    let cell = row.cell(column.position);
    column.words.map_or_else(|| number(cell, mark), |words| Some(word_value(words, cell)))
}

/// Why a cell has no value.
fn fault(row: &Row, column: usize, mark: char) -> Diagnostic {
    let (cell, other) = (row.cell(column), if mark == '.' { ',' } else { '.' });
    let (what, help) = match number(cell, other) {
        _ if cell.is_empty() => ("is empty".into(), "fill in the missing value, or delete the row"),
        Some(_) => (
            format!("holds {}, but other numbers have `{mark}` as their decimal mark", quoted(cell)),
            "use one decimal mark throughout",
        ),
        None => (
            format!("holds {}, which is not a finite number", quoted(cell)),
            "every cell under the header must be a plain number, with no unit",
        ),
    };
    Diagnostic::new(format!("{} {what}", row.place(column))).help(help)
}

/// Whether the last of several rows of `width` values holds the sums of the others.
fn ends_with_sums(values: &[f64], width: usize) -> bool {
    /// Sums are printed with a few digits.
    const SLACK: f64 = 1e-4;
    let (above, last) = values.split_at(values.len() - width);
    let is_sum = |column: usize| {
        let sum: f64 = above[column..].iter().step_by(width).sum();
        (sum - last[column]).abs() <= SLACK * sum.abs()
    };
    above.len() >= 2 * width && last.iter().any(|&x| x != 0.0) && (0..width).all(is_sum)
}

/// The values of each row in turn. There is at least one row, and one column.
pub(super) fn read(rows: &[&Row], columns: &[Column<'_>], separator: u8, reading: &mut Reading) -> Result<Vec<f64>> {
    let mark = decimal_mark(rows, columns, separator)?;
    let mut values = Vec::with_capacity(rows.len() * columns.len());
    let mut first_fault = None;
    let mut faulty = Vec::new();
    for row in rows {
        let start = values.len();
        values.extend(columns.iter().map(|column| value(row, column, mark).unwrap_or(f64::NAN)));
        if let Some(at) = values[start..].iter().position(|value| value.is_nan()) {
            first_fault.get_or_insert_with(|| fault(row, columns[at].position, mark));
            faulty.push(row.line);
        }
    }
    if let Some(mut error) = first_fault {
        let others = (faulty.len() > 1).then(|| format!("{} faulty too", lines(&faulty[1..])));
        if !reading.keeps_going {
            error = others.into_iter().fold(error, Diagnostic::note);
            return Err(error);
        }
        reading.notices.push(error.message().into());
        reading.notices.extend(others);
    }
    if ends_with_sums(&values, columns.len()) {
        let line = rows[rows.len() - 1].line;
        reading.notices.push(format!("line {line} holds the sums of the lines above it, but is read as a sample"));
    }
    Ok(values)
}
