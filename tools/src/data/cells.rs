//! Numbers as spreadsheets spell them.

/// What may stand between groups of thousands, beside the point or comma that is not the decimal mark.
const SPACERS: [char; 6] = [' ', '\u{a0}', '\u{202f}', '\u{2009}', '\'', '\u{2019}'];

/// The value of a cell in a file whose decimal mark is `mark`, which is `.` or `,`.
pub(super) fn number(cell: &str, mark: char) -> Option<f64> {
    if let Some(value) = cell.parse::<f64>().ok().filter(|_| mark == '.') {
        return value.is_finite().then_some(value);
    }
    if let Some(truth) = ["false", "true"].iter().position(|word| cell.eq_ignore_ascii_case(word)) {
        return Some(truth as f64);
    }
    let (sign, rest) = match cell.strip_prefix(['-', '\u{2212}']) {
        Some(rest) => ("-", rest),
        None => ("", cell.strip_prefix('+').unwrap_or(cell)),
    };
    let (whole, tail) = rest.split_at(rest.find([mark, 'e', 'E']).unwrap_or(rest.len()));
    let other = if mark == '.' { ',' } else { '.' };
    let groups: Vec<&str> = whole.split(|c| c == other || SPACERS.contains(&c)).collect();
    let grouped =
        (1..=3).contains(&groups[0].len()) && !whole.starts_with('0') && groups[1..].iter().all(|g| g.len() == 3);
    let digits = groups.concat();
    if !(groups.len() == 1 || grouped) || !digits.bytes().all(|byte| byte.is_ascii_digit()) || tail.contains(other) {
        return None;
    }
    let tail = tail.replace(mark, ".").replace('\u{2212}', "-");
    format!("{sign}{digits}{tail}").parse().ok().filter(|value: &f64| value.is_finite())
}

/// Whether a cell is a number under either decimal mark.
pub(super) fn is_number(cell: &str) -> bool {
    ['.', ','].iter().any(|&mark| number(cell, mark).is_some())
}

/// Whether a cell says that its value is missing, as pandas, R, SAS, databases and spreadsheets do.
pub(super) fn is_missing(cell: &str) -> bool {
    const MISSING: [&str; 13] =
        ["na", "n/a", "nan", "-nan", "null", "none", "<na>", "nat", "#n/a", "\\n", "-", "?", "."];
    MISSING.iter().any(|word| cell.eq_ignore_ascii_case(word))
}

/// Whether a cell says that its value is missing, or could not be computed.
pub(super) fn has_no_number(cell: &str) -> bool {
    const INFINITE: [&str; 4] = ["inf", "-inf", "infinity", "-infinity"];
    let is_formula_error = cell.starts_with('#') && cell.ends_with(['!', '?']);
    is_formula_error || is_missing(cell) || INFINITE.iter().any(|word| cell.eq_ignore_ascii_case(word))
}

/// Whether a cell looks like a value, readable or not.
pub(super) fn is_value(cell: &str) -> bool {
    let is_figure = cell.contains(|c: char| c.is_numeric()) && !cell.contains(char::is_alphabetic);
    is_figure || has_no_number(cell) || is_number(cell)
}
