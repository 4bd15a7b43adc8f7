//! Reads the cells of a table as numbers.

use chet_dialects::{Need, UNREADABLE};
use chet_ir::{Diagnostic, Result, ensure};
use indexmap::IndexSet;

use super::body::lines;
use super::rows::Row;
use crate::data::cells::{is_missing, number};
use crate::data::words::UNKNOWN;
use crate::data::{Reading, Vocabulary, quoted, quoted_list};

/// The most unknown words that are kept for a message.
const MAX_EXAMPLES: usize = 32;

/// A column that the program takes.
pub(super) struct Column<'a> {
    /// Where the table has it, unless it is not read.
    pub position: Option<usize>,
    /// The element of its input that its first row is.
    pub element: usize,
    pub need: Need,
    /// Its input's categories, if that holds text.
    pub words: Option<&'a Vocabulary<'a>>,
}

/// The cells of text that were not a category as they stood.
#[derive(Default)]
struct Misfits<'a> {
    unknown: IndexSet<&'a str>,
    trimmed: usize,
}

/// The decimal mark: the one that some number needs. `1,234` and `1.234` read either way.
fn decimal_mark(rows: &[&Row], columns: &[Column<'_>], separator: u8) -> Result<char> {
    let mut unsure = None;
    for row in rows {
        for position in columns.iter().filter(|column| column.words.is_none()).filter_map(|column| column.position) {
            let cell = row.cell(position);
            match (number(cell, '.'), number(cell, ',')) {
                (Some(_), None) => return Ok('.'),
                (None, Some(_)) => return Ok(','),
                (Some(a), Some(b)) if a != b && unsure.is_none() => unsure = Some((row, position)),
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

/// The value of a cell of text. `NA` may be a country, and a space may be part of a category or follow a separator.
fn category<'a>(cell: &'a str, element: usize, words: &Vocabulary<'_>, misfits: &mut Misfits<'a>) -> f64 {
    let value = words.value(cell).or_else(|| words.value_but_for_spaces(cell));
    let is_absent = cell.trim().is_empty() || is_missing(cell.trim());
    match value {
        _ if is_absent && !value.is_some_and(|value| words.one_hot.is_category(element, value)) => f64::NAN,
        Some(value) => {
            misfits.trimmed += usize::from(words.value(cell).is_none());
            value
        }
        None => {
            if misfits.unknown.len() < MAX_EXAMPLES {
                misfits.unknown.insert(cell);
            }
            UNKNOWN
        }
    }
}

/// The value of a cell, unless it is faulty. Whether a category is accepted is for the client to say.
fn value<'a>(row: &'a Row, column: &Column<'_>, mark: char, misfits: &mut Misfits<'a>) -> Option<f64> {
    let Some(position) = column.position else { return Some(0.0) };
    let cell = row.cell(position);
    let value = match column.words {
        Some(words) => category(row.untrimmed(position), column.element, words, misfits),
        None if cell.is_empty() || is_missing(cell) => f64::NAN,
        None => number(cell, mark)?,
    };
    (!value.is_nan() || column.need != Need::Required).then_some(value)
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
    let mut misfits = Misfits::default();
    for row in rows {
        for column in columns {
            let value = value(row, column, mark, &mut misfits);
            values.push(value.unwrap_or(UNREADABLE));
            if value.is_none() && faulty.last() != Some(&row.line) {
                first_fault.get_or_insert_with(|| fault(row, column.position.unwrap_or_default(), mark));
                faulty.push(row.line);
            }
        }
    }
    if misfits.trimmed > 0 {
        reading.notices.push(format!("the spaces around a category are ignored in {} of the cells", misfits.trimmed));
    }
    if !misfits.unknown.is_empty() {
        reading.notices.push(format!("the model has no category {}", quoted_list(misfits.unknown)));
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
