//! What tests of the IR need: files of several modules, and `// expected-error {{text}}` comments.

use chet_ir::{Diagnostic, Result, Source, bail, ensure};

/// The line between two modules.
pub(super) const SEPARATOR: &str = "// -----";

/// Cuts a text at each separator. Blank lines pad each piece, so that errors give the line in the whole file.
pub(super) fn split(source: &Source) -> Vec<Source> {
    let mut pieces = vec![String::new()];
    for (above, line) in source.text().lines().enumerate() {
        if line.trim() == SEPARATOR {
            pieces.push("\n".repeat(above + 1));
        } else if let Some(piece) = pieces.last_mut() {
            piece.extend([line, "\n"]);
        }
    }
    pieces.into_iter().map(|piece| Source::new(source.name(), piece)).collect()
}

/// An error that a comment announces.
pub(super) struct Expected {
    /// The file and line of the comment.
    origin: String,
    /// The line of the error, or `None` for one that has no place.
    line: Option<usize>,
    text: String,
}

impl Expected {
    /// The error that a text announces. A module stops at its first error, so there is at most one.
    pub(super) fn find(source: &Source) -> Result<Option<Self>> {
        let lines: Vec<&str> = source.text().lines().collect();
        let is_code = |line: &usize| !matches!(lines[line - 1].trim().split("//").next(), Some(""));
        let mut found = None;
        for (here, line) in (1usize..).zip(&lines) {
            let mut comments = line.split("//").skip(1);
            if !comments.any(|comment| comment.trim_start().starts_with("expected-error")) {
                continue;
            }
            let origin = format!("{}:{here}", source.name());
            let parts = line.split_once("expected-error").and_then(|(_, rest)| rest.split_once("{{"));
            let parts = parts.and_then(|(place, rest)| Some((place.trim(), rest.trim_end().strip_suffix("}}")?)));
            let Some((place, text)) = parts.filter(|(_, text)| !text.trim().is_empty()) else {
                bail!("{origin}: expected-error needs a text in double braces")
            };
            let line = match place {
                "" => Some(here),
                "@below" => (here + 1..=lines.len()).find(is_code),
                "@above" => (1..here).rev().find(is_code),
                _ => place.strip_prefix('@').and_then(|offset| here.checked_add_signed(offset.parse().ok()?)),
            };
            ensure!(line.is_some() || place == "@unknown", "{origin}: `{place}` names no line";
                help: "write @+1, @-1, @below, @above, or @unknown for an error with no place");
            ensure!(found.is_none(), "{origin}: a module stops at its first error, so it cannot expect a second";
                help: "put `{SEPARATOR}` between the cases, and pass --split-input-file");
            found = Some(Self { origin, line, text: text.into() });
        }
        Ok(found)
    }

    /// Succeeds if `error` is the one announced.
    pub(super) fn check(&self, error: Option<Diagnostic>) -> Result<()> {
        let Self { origin, line, text } = self;
        let Some(error) = error else { bail!("{origin}: the expected error `{text}` was not produced") };
        // The quoted source line may hold the very comment that expects the text.
        let quote = error.line().map(|line| format!(" {line} | "));
        let shown = error.to_string();
        let mut said = shown.lines().filter(|line| !quote.as_ref().is_some_and(|quote| line.starts_with(quote)));
        if !said.any(|line| line.contains(text)) {
            return Err(error.note(format!("{origin} expects another error: `{text}`")));
        }
        let place = |line: Option<usize>| line.map_or("@unknown".into(), |line| format!("line {line}"));
        match error.line() {
            actual if actual == *line => Ok(()),
            actual => {
                Err(error.note(format!("{origin} expects this error at {}, not {}", place(*line), place(actual))))
            }
        }
    }
}
