//! The rows of a table that are samples, and the columns that hold their values.

use std::collections::HashSet;

use chet_dialects::Need;
use chet_ir::{Result, bail};

use super::head::Head;
use super::rows::Row;
use crate::data::cells::{is_missing, is_number, is_value};
use crate::data::{listed, quoted, quoted_list};

/// What spreadsheets call a row that sums up the others, in lower case.
const SUMMARIES: [&str; 20] = [
    "total",
    "totals",
    "grand total",
    "subtotal",
    "sum",
    "mean",
    "average",
    "avg",
    "all",
    "summe",
    "gesamt",
    "gesamtergebnis",
    "totale",
    "totaal",
    "total général",
    "somme",
    "suma",
    "итого",
    "合計",
    "合计",
];

pub(super) struct Body<'a> {
    pub header: Option<&'a Row>,
    /// At least one.
    pub rows: Vec<&'a Row>,
    /// How many columns the rows have before the header's first: one where R has written names of rows.
    pub shift: usize,
}

/// Some lines, as the subject of a sentence.
pub(super) fn lines(numbers: &[u64]) -> String {
    match numbers {
        [only] => format!("line {only} is"),
        _ => format!("lines {} are", listed(numbers)),
    }
}

/// Whether each row starts with a name that the header has no cell for, as R's `write.table` has it.
fn has_row_names(header: &Row, rows: &[&Row], separator: u8) -> bool {
    let is_name = |(at, row): (usize, &&Row)| {
        row.starts_with_quote || !is_value(row.cell(0)) || row.cell(0) == (at + 1).to_string()
    };
    // The rows of a subset keep their numbers. Between commas, such a number may be half of one with a decimal comma.
    let numbers: HashSet<u64> = rows.iter().filter_map(|row| row.cell(0).parse().ok()).collect();
    let is_subset = separator != b',' && numbers.len() == rows.len();
    rows.iter().all(|row| row.cells.len() == header.cells.len() + 1)
        && rows.iter().any(|row| row.extent() > header.cells.len())
        && (is_subset || rows.iter().enumerate().all(is_name))
}

impl<'a> Body<'a> {
    /// The rows under a head, with a note on each row that is left out. `None` if there are none.
    /// `hollow` are rows of empty cells that count as samples.
    pub fn new(
        all: &'a [Row],
        hollow: &'a [Row],
        head: &Head,
        separator: u8,
        notices: &mut Vec<String>,
    ) -> Option<Self> {
        let is_skipped = |&at: &usize| Some(at) != head.header && (at < head.start || all[at].is_comment);
        let skipped: Vec<u64> = (0..all.len()).filter(is_skipped).map(|at| all[at].line).collect();
        if !skipped.is_empty() {
            notices.push(format!("{} skipped as a title or a comment", lines(&skipped)));
        }
        let top = head.start.checked_sub(1).map_or(0, |last| all[last].line);
        let hollow = &hollow[hollow.partition_point(|row| row.line < top)..];
        let hollow_lines: Vec<u64> = hollow.iter().map(|row| row.line).collect();
        let gaps = all.iter().skip(head.start + 1).filter(|row| row.follows_gap).map(|row| row.line - 1);
        let gaps: Vec<u64> = gaps.filter(|line| hollow_lines.binary_search(line).is_err()).collect();
        if !gaps.is_empty() {
            notices.push(format!("{} empty, and skipped, so later samples move up", lines(&gaps)));
        }
        let mut rows: Vec<&Row> = all[head.start..].iter().filter(|row| !row.is_comment).chain(hollow).collect();
        rows.sort_by_key(|row| row.line);
        let header = head.header.map(|at| &all[at]);
        let shift = usize::from(header.is_some_and(|header| has_row_names(header, &rows, separator)));
        if shift > 0 {
            notices
                .push("the header is one cell short, so the first column is skipped as the names of the rows".into());
        }
        (!rows.is_empty()).then_some(Self { header, rows, shift })
    }

    pub fn name(&self, column: usize) -> &'a str {
        self.header.zip(column.checked_sub(self.shift)).map_or("", |(header, column)| header.cell(column))
    }

    /// Notes which columns are skipped beside those that were found by name, and checks that none has moved.
    pub fn check_named(&self, columns: &[usize], separator: u8, notices: &mut Vec<String>) -> Result<()> {
        let Some(header) = self.header else { return Ok(()) };
        let (least, most) = (header.extent() + self.shift, header.cells.len() + self.shift);
        // Between spaces an empty cell leaves no trace, and those after it move left.
        let has_moved = |row: &&&Row| row.extent() > most || (separator == b' ' && row.cells.len() < least);
        if let Some(row) = self.rows.iter().find(has_moved) {
            bail!("line {} has {} columns, but the header has {least}", row.line, row.extent();
                help: "give every row a cell for each column, and put quotes around text that holds the separator");
        }
        let short: Vec<u64> = self.rows.iter().filter(|row| row.cells.len() < least).map(|row| row.line).collect();
        if !short.is_empty() {
            notices.push(format!(
                "{} shorter than the header; the cells at the end are taken to be missing",
                lines(&short)
            ));
        }
        let mut is_used = vec![false; least];
        columns.iter().for_each(|&column| is_used[column] = true);
        self.note_skipped((0..least).filter(|&column| !is_used[column] && !self.name(column).is_empty()), notices);
        Ok(())
    }

    fn note_skipped(&self, columns: impl Iterator<Item = usize>, notices: &mut Vec<String>) {
        let names: Vec<&str> = columns.map(|column| self.name(column)).collect();
        if !names.is_empty() {
            notices.push(format!(
                "skipping the {} {}",
                if names.len() > 1 { "columns" } else { "column" },
                quoted_list(names)
            ));
        }
    }

    /// The columns that hold values, where only their order is known: not those that are empty throughout, nor an
    /// index, which has no name. Named columns of text are skipped too, if that leaves one for each of `needs`.
    pub fn value_columns(&self, needs: &[Need], notices: &mut Vec<String>) -> Result<Vec<usize>> {
        let width = needs.len();
        let may_be_empty = needs.iter().any(|&need| need != Need::Required);
        if may_be_empty && self.header.is_none() && self.rows.iter().all(|row| row.cells.len() == width) {
            return Ok((0..width).collect());
        }
        let first = self.rows[0];
        let named = self.header.map_or(0, |header| header.extent() + self.shift);
        // Under a header, cells at the end of a row may be empty.
        let extent = |row: &Row| row.extent().max(if row.cells.len() >= named { named } else { 0 });
        let end = extent(first);
        if let Some(row) = self.rows.iter().find(|row| extent(row) != end) {
            bail!("line {} has {} columns, but line {} has {end}", row.line, extent(row), first.line;
                help: "every row under the header is one sample; fill in missing values, and delete notes and totals");
        }
        let is_filled = |column: usize| self.rows.iter().any(|row| !row.cell(column).is_empty());
        if named != end {
            // An empty column may be one of the program's, and the next would take its place.
            if may_be_empty {
                return Ok((0..end).collect());
            }
            return Ok((0..end).filter(|&column| is_filled(column)).collect());
        }
        let has_name = |column: usize| !self.name(column).is_empty();
        let has_index = matches!(self.name(0), "" | "#" | "Unnamed: 0") && end > 1 && (1..end).all(has_name);
        let used = (usize::from(has_index)..end).filter(|&column| has_name(column) || is_filled(column));
        let is_absent = |cell: &str| may_be_empty && (cell.is_empty() || is_missing(cell));
        let is_numeric = |&column: &usize| {
            self.rows.iter().any(|row| is_number(row.cell(column)))
                || self.rows.iter().all(|row| is_absent(row.cell(column)))
        };
        let (numeric, others): (Vec<usize>, Vec<usize>) = used.clone().partition(is_numeric);
        // A column of text may be one that the program takes and does not read.
        if numeric.len() != width || needs.contains(&Need::Unread) {
            return Ok(used.collect());
        }
        self.note_skipped(others.into_iter(), notices);
        Ok(numeric)
    }

    /// Sorts out the rows that have no value in `columns`, where any may be missing. Such a row is a sample, unless it
    /// is cut short or lacks what all rows with values have, such as an ID.
    pub fn drop_spacers(&mut self, columns: &[usize], notices: &mut Vec<String>) {
        let is_empty = |row: &Row| columns.iter().all(|&column| matches!(row.cell(column), "" | "-"));
        let (empty, filled): (Vec<&Row>, Vec<&Row>) = self.rows.iter().partition(|row| is_empty(row));
        let Some(first) = filled.first().filter(|_| !empty.is_empty()) else { return };
        let is_key =
            |column: &usize| !columns.contains(column) && filled.iter().all(|row| !row.cell(*column).is_empty());
        let keys: Vec<usize> = (0..first.cells.len()).filter(is_key).collect();
        let is_spacer = |row: &Row| {
            let is_short = columns.iter().any(|&column| column >= row.cells.len());
            is_short || (!keys.is_empty() && keys.iter().all(|&key| row.cell(key).is_empty()))
        };
        let numbers =
            |spacers: bool| Vec::from_iter(empty.iter().filter(|row| is_spacer(row) == spacers).map(|row| row.line));
        for (numbers, fate) in [
            (numbers(true), "without values, and skipped, so later samples move up"),
            (numbers(false), "read as a sample in which every value is missing"),
        ] {
            notices.extend((!numbers.is_empty()).then(|| format!("{} {fate}", lines(&numbers))));
        }
        self.rows.retain(|row| !(is_empty(row) && is_spacer(row)));
    }

    /// Leaves out the rows at the end that a label outside `columns` calls a total. Such a row further up is noted.
    pub fn drop_totals(&mut self, columns: &[usize], notices: &mut Vec<String>) {
        let first_value = columns.iter().copied().min().unwrap_or(0);
        let label = |row: &'a Row| {
            let (column, cell) = row.filled().next()?;
            let is_summary = || SUMMARIES.contains(&cell.trim_end_matches([':', ' ']).to_lowercase().as_str());
            (column < first_value && is_summary()).then_some(cell)
        };
        let samples = self.rows.iter().rposition(|row| label(row).is_none()).map_or(self.rows.len(), |last| last + 1);
        let among: Vec<u64> =
            self.rows[..samples].iter().filter(|row| label(row).is_some()).map(|row| row.line).collect();
        if !among.is_empty() {
            notices.push(format!("{} labelled like a total, but read as a sample", lines(&among)));
        }
        for row in self.rows.drain(samples..) {
            notices.push(format!(
                "line {} is skipped, as it is labelled {}",
                row.line,
                quoted(label(row).unwrap_or_default())
            ));
        }
    }
}
