//! Aligned tables, and numbers with units.

use std::fmt;

use super::printable;

/// Rows under headings. The first `words` columns are aligned left, and the others right.
pub(super) struct Table {
    pub headings: Vec<&'static str>,
    pub words: usize,
    pub rows: Vec<Vec<String>>,
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut rows: Vec<Vec<String>> = vec![self.headings.iter().map(|&heading| heading.into()).collect()];
        rows.extend(self.rows.iter().map(|row| row.iter().map(|cell| printable(cell)).collect()));
        // One very long name should not push every other row apart.
        let width = |column: usize| rows.iter().map(|row| row[column].chars().count().min(80)).max().unwrap_or(0);
        let widths: Vec<_> = (0..self.headings.len()).map(width).collect();
        rows.iter().try_for_each(|row| {
            let cells = row.iter().zip(&widths).enumerate().map(|(column, (cell, &width))| {
                if column < self.words { format!("{cell:<width$}") } else { format!("{cell:>width$}") }
            });
            writeln!(f, "{}", cells.collect::<Vec<_>>().join("  ").trim_end())
        })
    }
}

/// A cell for a figure that may be unknown.
pub(super) fn or_dash(value: Option<impl fmt::Display>) -> String {
    value.map_or_else(|| "-".into(), |value| value.to_string())
}

/// Displays a size in decimal units.
pub(crate) struct Bytes(pub u64);

impl fmt::Display for Bytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 as f64 {
            bytes @ 1e9.. => write!(f, "{:.2} GB", bytes / 1e9),
            bytes @ 1e6.. => write!(f, "{:.1} MB", bytes / 1e6),
            bytes @ 1e3.. => write!(f, "{:.0} kB", bytes / 1e3),
            bytes => write!(f, "{bytes} B"),
        }
    }
}

/// Displays a time.
pub(crate) struct Seconds(pub f64);

impl fmt::Display for Seconds {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0 < 1.0 { write!(f, "{:.1} ms", self.0 * 1e3) } else { write!(f, "{:.2} s", self.0) }
    }
}
