//! Cuts text into rows of cells.

use chet_ir::{Result, bail, ensure};
use chet_runtime::check_memory;
use csv::{ReaderBuilder, StringRecord};

use crate::data::cells::is_number;
use crate::data::{MAX_SAMPLES, MAX_VALUES};

/// What may separate cells. Those that are rarer in a cell's own text come first.
pub(super) const SEPARATORS: [u8; 5] = *b";\t|, ";

/// One record of a file.
pub(super) struct Row {
    pub line: u64,
    pub cells: StringRecord,
    /// Whether it started with `# `, which is not part of its cells.
    pub is_comment: bool,
    /// Whether an empty row comes just before it.
    pub follows_gap: bool,
    pub starts_with_quote: bool,
    /// Whether a quote in it has taken in later lines, for want of its match.
    pub has_open_quote: bool,
}

/// The rows of a text.
pub(super) struct Rows {
    /// Those with something in them.
    pub filled: Vec<Row>,
    /// Those that have cells, all of them empty.
    pub hollow: Vec<Row>,
}

impl Row {
    pub fn cell(&self, column: usize) -> &str {
        self.untrimmed(column).trim()
    }

    pub fn untrimmed(&self, column: usize) -> &str {
        self.cells.get(column).unwrap_or_default()
    }

    pub fn all(&self) -> Vec<&str> {
        self.cells.iter().map(str::trim).collect()
    }

    /// The cells that are not empty, with their columns.
    pub fn filled(&self) -> impl Iterator<Item = (usize, &str)> {
        (0..self.cells.len()).map(|column| (column, self.cell(column))).filter(|(_, cell)| !cell.is_empty())
    }

    /// The columns up to the last cell that is not empty.
    pub fn extent(&self) -> usize {
        (0..self.cells.len()).rfind(|&column| !self.cell(column).is_empty()).map_or(0, |column| column + 1)
    }

    pub fn numbers(&self) -> usize {
        self.filled().filter(|(_, cell)| is_number(cell)).count()
    }

    pub fn place(&self, column: usize) -> String {
        format!("line {}, column {}", self.line, column + 1)
    }

    /// Takes the mark off a comment. A lone `#` before other cells is the name of a column.
    fn unmark(&mut self, separator: u8) {
        let Some((column, cell)) = self.filled().next() else { return };
        let is_lone_mark = cell == "#" && (separator == b' ' || self.filled().count() == 1);
        if is_lone_mark || cell.starts_with("# ") {
            let first = Some(&cell[1..]).filter(|_| !is_lone_mark);
            self.cells = first.into_iter().chain(self.cells.iter().skip(column + 1)).collect();
            self.is_comment = true;
        }
    }
}

/// The separator that a first line such as `sep=;` names, and the text with that line emptied.
pub(super) fn declared_separator(text: &str) -> Option<(u8, &str)> {
    let first = text.lines().next()?;
    match first.trim_matches('"').as_bytes() {
        [b's' | b'S', b'e' | b'E', b'p' | b'P', b'=', byte] => Some((*byte, &text[first.len()..])),
        _ => None,
    }
}

/// The separator, judged by the last row of values, as titles may hold any punctuation.
pub(super) fn likely_separator(text: &str, width: usize) -> u8 {
    let is_text = |line: &&str| line.contains(|c: char| c.is_alphabetic() && !"eE".contains(c));
    let mut filled = text.lines().filter(|line| line.contains(char::is_alphanumeric));
    let line = filled.clone().rfind(|line| !is_text(line)).or_else(|| filled.next_back()).unwrap_or_default();
    let bare: String = line.trim_matches([' ', '\t']).split('"').step_by(2).collect();
    // A single column has no separator, so under a header without one its commas are decimal marks.
    let mut headings = text.lines().filter(is_text).peekable();
    let one_column = width == 1 && headings.peek().is_some() && headings.all(|line| !line.contains(','));
    let padded = bare.contains(",\t");
    let count = |byte: u8| if padded && byte == b'\t' { 0 } else { bare.matches(char::from(byte)).count() };
    let present = || SEPARATORS.into_iter().filter(|&byte| byte != b' ' && count(byte) > 0);
    // A text cell may hold another separator, but hardly once for each column.
    let enough = present().find(|&byte| is_text(&line) && count(byte) + 1 >= width);
    match enough.or_else(|| present().next()) {
        Some(b',') | None if one_column => b';',
        Some(byte) => byte,
        None if width > 1 && bare.contains(' ') => b' ',
        None => b',',
    }
}

/// Refuses a line with far more cells than a program of `values` inputs could want, before any work on it.
pub(super) fn check_width(text: &str, values: usize) -> Result<()> {
    /// Columns beside the program's own. A spreadsheet has 16,384 in all.
    const SPARE: usize = 1 << 20;
    /// What is kept of each column while it is searched for and read.
    const PER_COLUMN: usize = 256;
    let cells = |line: &str| line.bytes().filter(|&byte| byte != b' ' && SEPARATORS.contains(&byte)).count();
    let widest = text.lines().map(|line| cells(line).max(line.split_ascii_whitespace().count())).max().unwrap_or(0);
    ensure!(widest <= 2 * values + SPARE, "a line has {widest} cells, but a sample has {values} values";
        help: "put one sample in each row");
    check_memory((PER_COLUMN * widest) as u64, "the table's columns")
}

/// Refuses a text whose rows would not fit in memory.
fn check_room(text: &str, separator: u8) -> Result<()> {
    /// The copy that is parsed, and the rows' own, which grow by doubling.
    const PER_BYTE: usize = 3;
    /// A cell's end, in a list that grows by doubling, and its value.
    const PER_CELL: usize = 24;
    /// A row's record, and its share of the list of rows.
    const PER_ROW: usize = 320;
    let count = |wanted: u8| text.bytes().filter(|&byte| byte == wanted).count();
    check_memory((PER_BYTE * text.len() + PER_CELL * count(separator) + PER_ROW * count(b'\n')) as u64, "the table")
}

/// Whether a cell of a record starts with a quote that is never closed, or only by a stray one on a later line.
fn has_open_quote(record: &[u8], separator: u8) -> bool {
    let mut rest = record;
    while !rest.is_empty() {
        if rest[0] == b'"' {
            // Quotes inside come in pairs, so the cell ends where an even number is followed by something else.
            let mut is_open = false;
            let length = rest.iter().position(|&byte| {
                is_open ^= byte == b'"';
                !is_open && byte != b'"'
            });
            let (cell, after) = rest.split_at(length.unwrap_or(rest.len()));
            let next = after.iter().find(|&&byte| byte != b' ' || separator == b' ');
            let ends_well = next.is_none_or(|&byte| byte == separator || byte == b'\n');
            if is_open || (cell.contains(&b'\n') && !ends_well) {
                return true;
            }
            rest = after;
        }
        let next_cell = rest.iter().position(|&byte| byte == separator).map_or(rest.len(), |at| at + 1);
        rest = &rest[next_cell..];
    }
    false
}

/// Refuses rows that a quote has run together. A cell that is well closed may hold lines, which is noted if they look
/// like rows.
pub(super) fn check_quotes(rows: &[Row], separator: u8, notices: &mut Vec<String>) -> Result<()> {
    if let Some(row) = rows.iter().find(|row| row.has_open_quote) {
        bail!("line {} has a quote that is never closed", row.line;
            help: "close it, or write a quote that belongs to the text twice, within quotes: \"6\"\" nail\"");
    }
    let hides_rows = |row: &&Row| {
        let is_like_row = |line: &str| line.split(char::from(separator)).count() >= row.cells.len().max(2);
        row.cells.iter().any(|cell| cell.lines().skip(1).any(is_like_row))
    };
    if let Some(row) = rows.iter().find(hides_rows) {
        notices.push(format!(
            "line {} has a cell in quotes that takes in the next line, though that looks like a row",
            row.line
        ));
    }
    Ok(())
}

pub(super) fn split(text: &str, separator: u8) -> Result<Rows> {
    check_room(text, separator)?;
    // A quote that follows a space is no quote to the CSV reader.
    let between = char::from(separator);
    let text = &text.replace(&format!("{between} \""), &format!("{between}\"")).into_bytes()[..];
    let mut reader = ReaderBuilder::new().has_headers(false).flexible(true).delimiter(separator).from_reader(text);
    let mut rows = Rows { filled: Vec::new(), hollow: Vec::new() };
    let mut cell_count = 0;
    let mut follows_gap = false;
    let mut record = StringRecord::new();
    while reader.read_record(&mut record).map_err(|why| format!("the file is not CSV: {why}"))? {
        let cells: StringRecord = record.iter().filter(|cell| separator != b' ' || !cell.is_empty()).collect();
        // The reader's position is before any empty lines that it skipped.
        let (line, start) = record.position().map_or((0, 0), |position| (position.line(), position.byte() as usize));
        let blank = text[start..].iter().take_while(|&&byte| byte == b'\n').count();
        cell_count += cells.len();
        ensure!(cell_count <= MAX_VALUES && rows.filled.len() + rows.hollow.len() <= MAX_SAMPLES,
            "the table is past the limit of {MAX_VALUES} cells or {MAX_SAMPLES} rows"; help: "split the file");
        let mut row = Row {
            line: line + blank as u64,
            cells,
            is_comment: false,
            follows_gap: follows_gap || blank > 0,
            starts_with_quote: text.get(start + blank) == Some(&b'"'),
            has_open_quote: has_open_quote(&text[start + blank..reader.position().byte() as usize], separator),
        };
        row.unmark(separator);
        follows_gap = row.extent() == 0;
        if !follows_gap || row.has_open_quote {
            rows.filled.push(row);
        } else if !row.is_comment && (row.cells.len() > 1 || row.starts_with_quote) {
            rows.hollow.push(row);
        }
    }
    Ok(rows)
}
