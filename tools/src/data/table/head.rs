//! Tells the titles and the header of a table from its values.

use chet_ir::{Result, ensure};

use super::rows::Row;
use crate::data::cells::{has_no_number, is_missing, is_number, is_value};
use crate::data::{Vocabulary, names};

/// How far down a header is looked for.
pub(super) const MOST_TITLES: usize = 100;
/// A first row that counts 0, 1, 2 with this many cells is hardly a sample, and is not read as one on a guess.
const LONG_COUNT: usize = 4;

/// The top of a table.
pub(super) struct Head {
    /// The row that names or numbers the columns.
    pub header: Option<usize>,
    /// The first row of values.
    pub start: usize,
    /// Whether the header is only pandas's 0, 1, 2 and so on.
    pub is_numbered: bool,
}

/// What a row of values looks like.
pub(super) struct Expected<'a> {
    pub width: usize,
    /// The categories of text inputs, which are values though they are no numbers.
    pub words: Vec<&'a Vocabulary<'a>>,
    /// Whether some column may be missing or is not read, so that a sample can be nearly empty or hold any text.
    pub is_lenient: bool,
}

fn has_unit(cell: &str) -> bool {
    let figure = cell.trim_end_matches(char::is_alphabetic).trim();
    figure.len() < cell.len() && is_value(figure) && !cell.ends_with(|c: char| c.is_numeric())
}

impl Expected<'_> {
    fn is_word(&self, cell: &str) -> bool {
        self.words.iter().any(|words| words.resembles(cell))
    }

    fn has_data(&self, row: &Row) -> bool {
        row.filled().any(|(_, cell)| is_number(cell) || self.is_word(cell))
    }

    /// Whether a row could name all columns. Names may look like values, as `Na` and `18-25` do, but not all of them.
    fn is_header(&self, row: &Row) -> bool {
        let is_name = |cell: &str| !is_value(cell) && (self.width == 1 || !has_unit(cell));
        let has_enough = row.filled().count() >= self.width;
        has_enough && !self.has_data(row) && row.filled().any(|(_, cell)| is_name(cell))
    }

    /// Whether a row under a header is more of the same, as a row of units is. One with missing values is not.
    fn continues_header(&self, row: &Row) -> bool {
        // A dash stands for no unit.
        self.is_header(row) && row.filled().all(|(_, cell)| cell == "-" || !has_no_number(cell))
    }

    /// Whether a row is too short for a header, and is no row of values with a fault in it.
    fn is_title(&self, row: &Row) -> bool {
        let cells: Vec<&str> = row.filled().map(|(_, cell)| cell).collect();
        match cells[..] {
            _ if cells.len() >= self.width => false,
            [only] if is_missing(only) => false,
            _ if self.is_lenient && row.cells.len() == self.width && row.numbers() > 0 => false,
            [_] => !self.has_data(row),
            _ => !is_value(cells[0]) && !self.is_word(cells[0]),
        }
    }

    /// The head of a table whose header is known.
    pub fn under(&self, rows: &[Row], header: usize) -> Head {
        let is_skipped = |row: &&Row| row.is_comment || (self.words.is_empty() && self.continues_header(row));
        let start = header + 1 + rows[header + 1..].iter().take_while(is_skipped).count();
        Head { header: Some(header), start, is_numbered: false }
    }

    /// The head of a table whose columns may have any names, or none.
    pub fn guess(&self, rows: &[Row], notices: &mut Vec<String>) -> Result<Head> {
        let above = rows.iter().take_while(|row| row.is_comment || self.is_title(row)).count();
        if rows.get(above).is_some_and(|row| self.is_header(row)) {
            let head = self.under(rows, above);
            // A title may be as wide as the table, and units under the header are in brackets or repeat.
            let has_names = |&at: &usize| {
                let cells: Vec<&str> = rows[at].filled().map(|(_, cell)| cell).collect();
                !rows[at].is_comment && names::are_usable(&cells) && !cells[0].starts_with(['(', '['])
            };
            return Ok(Head { header: (above..head.start).rfind(has_names).or(head.header), ..head });
        }
        if is_numbered_header(&rows[above..], notices)? {
            return Ok(Head { header: Some(above), start: above + 1, is_numbered: true });
        }
        // With no header under it, a short row that holds several numbers is more likely a faulty sample than a title.
        let start = rows[..above].iter().position(|row| !row.is_comment && row.numbers() > 1).unwrap_or(above);
        // A header may leave some columns without a name, and numpy.savetxt writes it as a comment.
        let is_header = |&at: &usize| {
            let has_names = self.is_header(&rows[at]) || !(rows[at].is_comment || self.has_data(&rows[at]));
            has_names && rows.get(start).is_some_and(|row| row.extent() == rows[at].extent())
        };
        Ok(Head { header: start.checked_sub(1).filter(is_header), start, is_numbered: false })
    }
}

/// The row that holds all of these names, if one above the values does.
pub(super) fn row_of_names(rows: &[Row], wanted: &[String]) -> Option<usize> {
    for (at, row) in rows.iter().enumerate().take(MOST_TITLES) {
        if names::search(wanted, &row.all()).is_ok_and(|found| found.iter().all(Option::is_some)) {
            return Some(at);
        }
        if !row.is_comment && row.numbers() >= wanted.len().max(2) {
            break;
        }
    }
    None
}

/// Whether the first row is the header that pandas gives to columns without names: 0, 1, 2 and so on.
fn is_numbered_header(rows: &[Row], notices: &mut Vec<String>) -> Result<bool> {
    let [first, second, ..] = rows else { return Ok(false) };
    let counts_from = |start: usize| first.filled().zip(start..).all(|((_, cell), number)| cell == number.to_string());
    let (line, length) = (first.line, first.filled().count());
    if counts_from(1) && length > 2 {
        notices.push(format!("line {line} counts up from 1, and is read as a sample"));
    }
    if !counts_from(0) {
        return Ok(false);
    }
    let over_index = first.cell(0).is_empty() && !second.cell(0).is_empty();
    let over_floats = rows[1..].iter().flat_map(Row::filled).all(|(_, cell)| cell.contains(['.', ',', 'e']));
    let is_header = over_index || over_floats;
    ensure!(is_header || length < LONG_COUNT, "line {line} counts 0, 1, 2 and so on, so it may be a header or a sample";
        help: "delete it if it is a header; if it is a sample, put a header of names above it");
    let kind = if is_header { "header" } else { "sample" };
    notices.push(format!("line {line} counts up from 0, and is read as a {kind}"));
    Ok(is_header)
}
