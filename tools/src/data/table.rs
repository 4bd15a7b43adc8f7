//! CSV files with one sample a row, under any title and header.

use chet_dialects::Endpoint;
use chet_ir::{Diagnostic, Result, bail, ensure};
use csv::{ReaderBuilder, StringRecord};

use super::array::shape_text;
use super::cells::{is_value, number};
use super::{Array, MAX_SAMPLES, MAX_VALUES, needs_npz, quoted};

/// A row with something in it.
struct Row {
    line: u64,
    cells: StringRecord,
}

impl Row {
    fn cell(&self, column: usize) -> &str {
        self.cells.get(column).unwrap_or_default().trim()
    }

    /// The cells that are not empty, with their columns.
    fn filled(&self) -> impl Iterator<Item = (usize, &str)> {
        (0..self.cells.len()).map(|column| (column, self.cell(column))).filter(|(_, cell)| !cell.is_empty())
    }

    fn place(&self, column: usize) -> String {
        format!("line {}, column {}", self.line, column + 1)
    }

    /// Whether a row above the values is a title or a header, in a table of `width` values a row. A row of values
    /// with a fault in it must not pass for one.
    fn is_heading(&self, width: usize) -> bool {
        let cells: Vec<&str> = self.filled().map(|(_, cell)| cell).collect();
        let has_unit = |cell: &str| {
            let figure = cell.trim_end_matches(char::is_alphabetic).trim();
            figure.len() < cell.len() && is_value(figure) && !cell.ends_with(|c: char| c.is_numeric())
        };
        match cells[..] {
            [only] if width > 1 => ['.', ','].iter().all(|&mark| number(only, mark).is_none()),
            [first, ..] if cells.len() < width && !is_value(first) => true,
            _ => !cells.iter().any(|cell| is_value(cell)) && !cells.iter().all(|cell| has_unit(cell)),
        }
    }
}

/// The separator, judged by the last row of values, as titles may hold any punctuation.
fn separator(text: &str, width: usize) -> u8 {
    let is_text = |line: &&str| line.contains(|c: char| c.is_alphabetic() && !"eE".contains(c));
    let mut filled = text.lines().filter(|line| line.contains(char::is_alphanumeric));
    let line = filled.clone().rfind(|line| !is_text(line)).or_else(|| filled.next_back()).unwrap_or_default();
    let bare: String = line.trim_matches([' ', '\t']).split('"').step_by(2).collect();
    // A single column has no separator, so under a header without one its commas are decimal marks.
    let mut headings = text.lines().filter(is_text).peekable();
    let one_column = width == 1 && headings.peek().is_some() && headings.all(|line| !line.contains(','));
    let padded = bare.contains(",\t");
    let found = b";\t|,".iter().find(|&&byte| bare.contains(char::from(byte)) && !(padded && byte == b'\t'));
    match found {
        Some(b',') | None if one_column => b';',
        Some(&byte) => byte,
        None if width > 1 && bare.contains(' ') => b' ',
        None => b',',
    }
}

fn rows(text: &str, width: usize) -> Result<(Vec<Row>, u8)> {
    let first = text.lines().next().unwrap_or_default();
    let (separator, skipped) = match first.trim_matches('"').as_bytes() {
        [b's' | b'S', b'e' | b'E', b'p' | b'P', b'=', byte] => (*byte, first.len()),
        _ => (separator(text, width), 0),
    };
    // A quote that follows a space is no quote to the CSV reader.
    let between = char::from(separator);
    let text = &text[skipped..].replace(&format!("{between} \""), &format!("{between}\"")).into_bytes()[..];
    let mut reader = ReaderBuilder::new().has_headers(false).flexible(true).delimiter(separator).from_reader(text);
    let (mut rows, mut cell_count) = (Vec::new(), 0);
    for record in reader.records() {
        let mut cells = record.map_err(|why| format!("the file is not CSV: {why}"))?;
        // The reader's position is before any empty lines that it skipped.
        let blank = |at: u64| text[at as usize..].iter().take_while(|&&byte| byte == b'\n').count() as u64;
        let line = cells.position().map_or(0, |position| position.line() + blank(position.byte()));
        if separator == b' ' {
            cells = cells.iter().filter(|cell| !cell.is_empty()).collect();
        }
        cell_count += cells.len();
        ensure!(cell_count <= MAX_VALUES && rows.len() <= MAX_SAMPLES,
            "the table is past the limit of {MAX_VALUES} cells or {MAX_SAMPLES} rows"; help: "split the file");
        let row = Row { line, cells };
        if row.filled().next().is_some_and(|(_, cell)| cell != "#" && !cell.starts_with("# ")) {
            rows.push(row);
        }
    }
    Ok((rows, separator))
}

/// Whether the first row is the header that pandas gives to columns without names: 0, 1, 2 and so on.
fn is_numbered_header(rows: &[Row], notices: &mut Vec<String>) -> Result<bool> {
    let [first, _, ..] = rows else { return Ok(false) };
    if !first.filled().enumerate().all(|(at, (_, cell))| cell == at.to_string()) {
        return Ok(false);
    }
    let over_index = first.cell(0).is_empty() && !rows[1].cell(0).is_empty();
    let over_floats = rows[1..].iter().flat_map(Row::filled).all(|(_, cell)| cell.contains(['.', ',', 'e']));
    let (is_header, line) = (over_index || over_floats, first.line);
    ensure!(is_header || first.filled().count() < 4, "line {line} counts 0, 1, 2 and so on, so it may be a header or a sample";
        help: "delete it if it is a header; if it is a sample, put a header of names above it");
    notices.push(format!(
        "line {line} counts up from 0, and is read as a {}",
        if is_header { "header" } else { "sample" }
    ));
    Ok(is_header)
}

/// The decimal mark: the one that some number needs. `1,234` and `1.234` read either way.
fn decimal_mark(rows: &[Row], columns: &[usize], separator: u8) -> Result<char> {
    let mut unsure = None;
    for (row, &column) in rows.iter().flat_map(|row| columns.iter().map(move |column| (row, column))) {
        let cell = row.cell(column);
        match (number(cell, '.'), number(cell, ',')) {
            (Some(_), None) => return Ok('.'),
            (None, Some(_)) => return Ok(','),
            (Some(a), Some(b)) if a != b && unsure.is_none() => unsure = Some((row, column)),
            _ => {}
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

/// The columns that hold values: not those that are empty throughout, nor an index, which has no name.
fn value_columns(header: Option<&Row>, rows: &[Row]) -> Result<Vec<usize>> {
    let extent = |row: &Row| row.filled().last().map_or(0, |(column, _)| column + 1);
    let end = extent(&rows[0]);
    if let Some(row) = rows.iter().find(|row| extent(row) != end) {
        bail!("line {} has {} columns, but line {} has {end}", row.line, extent(row), rows[0].line;
            help: "every row under the header is one sample; fill in missing values, and delete notes and totals");
    }
    let mut used = vec![false; end];
    rows.iter().flat_map(Row::filled).for_each(|(column, _)| used[column] = true);
    if let Some(header) = header.filter(|header| extent(header) == end) {
        let unnamed = matches!(header.cell(0), "" | "Unnamed: 0");
        header.filled().for_each(|(column, _)| used[column] = true);
        used[0] &= !(unnamed && (1..end).all(|column| !header.cell(column).is_empty()) && end > 1);
    }
    Ok((0..end).filter(|&column| used[column]).collect())
}

fn values(rows: &[Row], columns: &[usize], mark: char) -> Result<Vec<f64>> {
    let value = |row: &Row, column: usize| {
        let (cell, other) = (row.cell(column), if mark == '.' { ',' } else { '.' });
        number(cell, mark).ok_or_else(|| {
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
        })
    };
    rows.iter().flat_map(|row| columns.iter().map(move |&column| value(row, column))).collect()
}

/// One array for each input. Several inputs must be one value each, and go by the names in the header.
pub(super) fn read(text: &str, inputs: &[Endpoint], notices: &mut Vec<String>) -> Result<Vec<Array>> {
    let size = |input: &Endpoint| input.shape.iter().product::<usize>();
    if inputs.len() > 1 && inputs.iter().any(|input| size(input) > 1) {
        return Err(needs_npz(inputs));
    }
    let whole: usize = inputs.iter().map(size).sum();
    // A model with a fixed batch axis takes several rows at once.
    let batch = if inputs[0].shape.len() > 1 { inputs[0].shape[0] } else { 1 };
    let width = whole / batch;

    let (rows, separator) = rows(text, width)?;
    let mut start = rows.iter().take_while(|row| row.is_heading(width)).count();
    let has_names = rows[..start].last().is_some_and(|row| row.filled().count() >= width);
    start += usize::from(!has_names && is_numbered_header(&rows[start..], notices)?);
    let (header, body) = (rows[..start].last(), &rows[start..]);
    if body.is_empty() {
        let error = Diagnostic::new("the file has no row of numbers");
        let last =
            header.and_then(|row| Some(format!("line {} starts with {}", row.line, quoted(row.filled().next()?.1))));
        return Err(last
            .into_iter()
            .fold(error, Diagnostic::note)
            .help("give .npy, .npz, PNG, JPEG, or CSV with one sample a row"));
    }
    let columns = value_columns(header, body)?;

    if let [input] = inputs {
        ensure!(columns.len() == width || columns.len() == whole,
            "the rows have {} values, but input {} has shape {} and needs {width}",
            columns.len(), quoted(&input.name), shape_text(&input.shape);
            help: "put one sample in each row, with no column for labels or row numbers");
        let data = values(body, &columns, decimal_mark(body, &columns, separator)?)?;
        ensure!(data.len() % whole == 0, "there are {} rows, but input {} takes {batch} at a time", body.len(), quoted(&input.name);
            help: "give a multiple of {batch} rows, or export the model with a batch size of 1");
        return Ok(vec![Array { shape: [&[data.len() / whole], &input.shape[..]].concat(), data }]);
    }
    let named = |input: &Endpoint| {
        let mut found = columns.iter().filter(|&&column| header.is_some_and(|row| row.cell(column) == input.name));
        match (found.next(), found.next()) {
            (Some(&column), None) => Ok(column),
            _ => bail!("the header needs exactly one column named {}", quoted(&input.name);
                help: "a program with several inputs takes each from the column of its name"),
        }
    };
    let columns = inputs.iter().map(named).collect::<Result<Vec<_>>>()?;
    let mark = decimal_mark(body, &columns, separator)?;
    let array = |(column, input): (usize, &Endpoint)| {
        Ok(Array { shape: [&[body.len()], &input.shape[..]].concat(), data: values(body, &[column], mark)? })
    };
    columns.into_iter().zip(inputs).map(array).collect()
}
