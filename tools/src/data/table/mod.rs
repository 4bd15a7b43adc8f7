//! CSV files with one sample a row, under any title and header.

mod body;
mod head;
mod rows;
mod values;

use chet_dialects::{Endpoint, Need};
use chet_ir::{Diagnostic, Result, bail, ensure};
use chet_runtime::check_memory;

use super::array::{column_needs, shape_text};
use super::{Array, Reading, Vocabulary, names, needs_npz, quoted, quoted_list};
use body::Body;
use head::{Expected, Head, MOST_TITLES, row_of_names};
use rows::{Row, Rows, SEPARATORS};
use values::Column;

fn size(input: &Endpoint) -> usize {
    input.given_shape().iter().product()
}

/// The values of an input in one row. A model with a fixed batch axis takes several rows at once.
fn width(input: &Endpoint) -> usize {
    match input.given_shape() {
        _ if !input.port.columns.is_empty() => input.port.columns.len(),
        [batch, _, ..] => size(input) / batch,
        _ => size(input),
    }
}

/// The separator under which some line near the top holds all of the names.
fn separator_of_names(text: &str, wanted: &[String]) -> Option<u8> {
    let top = &text[..text.split_inclusive('\n').take(MOST_TITLES).map(str::len).sum()];
    // A single name is found under any separator that is not there.
    let is_header = |row: &Row| wanted.len() > 1 || row.cells.len() > 1;
    let has_names = |rows: Rows| row_of_names(&rows.filled, wanted).is_some_and(|at| is_header(&rows.filled[at]));
    let separators = SEPARATORS.into_iter().filter(|&separator| wanted.len() > 1 || separator != b' ');
    separators.into_iter().find(|&separator| rows::split(top, separator).is_ok_and(has_names))
}

/// Refuses a table that names its columns, but not as the program does.
fn check_unnamed(rows: &[Row], head: &Head, wanted: &[String]) -> Result<()> {
    for (at, row) in rows[..head.start].iter().enumerate().rev().take(MOST_TITLES) {
        let is_header = Some(at) == head.header;
        let has_some = names::search(wanted, &row.all())?.iter().flatten().count() * 2 >= wanted.len();
        if has_some || (is_header && !head.is_numbered && !row.is_comment) {
            names::find(wanted, &row.all(), "column").map_err(|error| error.context(&format!("line {}", row.line)))?;
        }
    }
    Ok(())
}

fn no_values(rows: &[Row]) -> Diagnostic {
    let last =
        rows.last().and_then(|row| Some(format!("line {} starts with {}", row.line, quoted(row.filled().next()?.1))));
    let error = last.into_iter().fold(Diagnostic::new("the file has no row of numbers"), Diagnostic::note);
    error.help("give .npy, .npz, PNG, JPEG, or CSV with one sample a row")
}

/// The columns that a header gives these names.
fn by_name(body: &Body<'_>, wanted: &[String], separator: u8, notices: &mut Vec<String>) -> Result<Vec<usize>> {
    let given = body.header.map(Row::all).unwrap_or_default();
    let found = names::find(wanted, &given, "column")?;
    let columns: Vec<usize> = found.iter().map(|column| column + body.shift).collect();
    body.check_named(&columns, separator, notices)?;
    let renamed = wanted.iter().zip(found).filter(|(name, at)| names::folded(name) != names::folded(given[*at]));
    let (own, theirs): (Vec<_>, Vec<_>) = renamed.map(|(name, at)| (name, given[at])).unzip();
    if !own.is_empty() {
        notices.push(format!("reading {} as {}", quoted_list(theirs), quoted_list(own)));
    }
    Ok(columns)
}

/// The columns of a program's only input, in the order of the file.
fn by_order(body: &Body<'_>, head: &Head, input: &Endpoint, reading: &mut Reading) -> Result<Vec<usize>> {
    let columns = body.value_columns(&column_needs(input, width(input)), &mut reading.notices)?;
    ensure!(columns.len() == width(input) || columns.len() == size(input),
        "the rows have {} values, but input {} has shape {} and needs {}",
        columns.len(), quoted(&input.name), shape_text(input.given_shape()), width(input);
        help: "put one sample in each row, with no column for labels or row numbers");
    let given: Vec<&str> = columns.iter().map(|&column| body.name(column)).collect();
    if !input.port.columns.is_empty() {
        let order = quoted_list(&input.port.columns);
        reading.notices.push(format!("the file does not name its columns, so they are taken to be {order}"));
    } else if !head.is_numbered && names::are_usable(&given) {
        reading.columns = given.into_iter().map(Into::into).collect();
    }
    Ok(columns)
}

/// Deals rows of values out to the inputs, which take `widths` of each.
fn deal(values: &[f64], inputs: &[Endpoint], widths: &[usize]) -> Result<Vec<Array>> {
    check_memory(size_of_val(values) as u64, "the table's values")?;
    let rows = values.chunks(widths.iter().sum());
    let mut arrays = Vec::new();
    let mut start = 0;
    for (input, &width) in inputs.iter().zip(widths) {
        let batch = size(input) / width;
        ensure!(rows.len().is_multiple_of(batch),
            "there are {} rows, but input {} takes {batch} at a time", rows.len(), quoted(&input.name);
            help: "give a multiple of {batch} rows, or export the model with a batch size of 1");
        let mut data = Vec::with_capacity(rows.len() * width);
        rows.clone().for_each(|row| data.extend(&row[start..start + width]));
        arrays.push(Array { shape: [&[rows.len() / batch], input.given_shape()].concat(), data });
        start += width;
    }
    Ok(arrays)
}

/// The columns of all inputs, which take `widths` of each row. They have no positions yet.
fn columns<'a>(inputs: &[Endpoint], widths: &[usize], vocabularies: &'a [Option<Vocabulary<'a>>]) -> Vec<Column<'a>> {
    let mut columns = Vec::new();
    for ((input, &width), words) in inputs.iter().zip(widths).zip(vocabularies) {
        let column = |(element, need)| Column { position: None, element, need, words: words.as_ref() };
        columns.extend(column_needs(input, width).into_iter().enumerate().map(column));
    }
    columns
}

/// One array for each input. Columns go by their names if the program knows them, as it must for several inputs.
/// One that the program does not read need not be there then.
pub(super) fn read(text: &str, inputs: &[Endpoint], reading: &mut Reading) -> Result<Vec<Array>> {
    let mut widths: Vec<usize> = inputs.iter().map(width).collect();
    let vocabularies: Vec<_> = inputs.iter().map(Vocabulary::of).collect();
    let mut taken = columns(inputs, &widths, &vocabularies);
    let is_read = |column: &Column<'_>| column.need != Need::Unread;
    let read_names = |names: Vec<String>| {
        names.into_iter().zip(&taken).filter(|(_, column)| is_read(column)).map(|(name, _)| name).collect()
    };
    let wanted: Option<Vec<String>> = names::of_inputs(inputs).map(read_names);
    if wanted.is_none() && inputs.len() > 1 {
        return Err(needs_npz(inputs));
    }
    let expected = Expected {
        width: taken.len(),
        words: vocabularies.iter().flatten().collect(),
        is_lenient: taken.iter().any(|column| column.need != Need::Required),
    };

    rows::check_width(text, inputs.iter().map(size).sum())?;
    let (separator, text) = rows::declared_separator(text).unwrap_or_else(|| {
        let named = wanted.as_ref().and_then(|wanted| separator_of_names(text, wanted));
        (named.unwrap_or_else(|| rows::likely_separator(text, expected.width)), text)
    });
    let Rows { filled: rows, mut hollow } = rows::split(text, separator)?;
    rows::check_quotes(&rows, separator, &mut reading.notices)?;
    let may_lack_all = taken.iter().all(|column| column.need != Need::Required);
    if !may_lack_all {
        hollow.clear();
    }
    let header = wanted.as_ref().and_then(|wanted| row_of_names(&rows, wanted));
    let head = match header {
        Some(header) => expected.under(&rows, header),
        None => expected.guess(&rows, &mut reading.notices)?,
    };
    let mut body = Body::new(&rows, &hollow, &head, separator, &mut reading.notices).ok_or_else(|| no_values(&rows))?;
    let wanted = wanted.unwrap_or_default();
    // The name of an only input need not be that of its column.
    if header.is_none() && (inputs.len() > 1 || !inputs[0].port.columns.is_empty()) {
        check_unnamed(&rows, &head, &wanted)?;
    }
    let positions = match inputs {
        _ if header.is_some() => by_name(&body, &wanted, separator, &mut reading.notices)?,
        [input] => {
            let all = by_order(&body, &head, input, reading)?;
            widths[0] = all.len();
            taken = columns(inputs, &widths, &vocabularies);
            all.into_iter().zip(&taken).filter(|(_, column)| is_read(column)).map(|(position, _)| position).collect()
        }
        _ => bail!("the file needs a header with columns named {}", quoted_list(&wanted);
            help: "a program with several inputs takes each from the column of its name"),
    };
    if may_lack_all {
        body.drop_spacers(&positions, &mut reading.notices);
    }
    body.drop_totals(&positions, &mut reading.notices);
    for (column, position) in taken.iter_mut().filter(|column| is_read(column)).zip(positions) {
        column.position = Some(position);
    }
    deal(&values::read(&body.rows, &taken, separator, reading)?, inputs, &widths)
}
