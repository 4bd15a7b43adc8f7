//! Matches output against `CHECK` lines, by the rules of LLVM's FileCheck.

use std::ops::Range;

use crate::pattern::{Pattern, Variables};

/// How far a number may be from a `~1.5`, unless `--tolerance` says otherwise.
pub(crate) const DEFAULT_TOLERANCE: f64 = 1e-6;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Plain,
    Next,
    Same,
    Not,
    Dag,
    Label,
}

#[derive(Clone)]
struct Directive {
    kind: Kind,
    pattern: String,
    /// The line that it is written on, for messages.
    origin: String,
}

/// Makes each run of spaces and tabs one space.
fn squeeze(text: &str) -> String {
    let mut squeezed = String::with_capacity(text.len());
    for c in text.chars().map(|c| if c == '\t' { ' ' } else { c }) {
        if c != '\r' && !(c == ' ' && squeezed.ends_with(' ')) {
            squeezed.push(c);
        }
    }
    squeezed
}

/// What follows the prefix, if a comment on this line starts with it.
fn after_prefix<'a>(line: &'a str, prefix: &str) -> Option<&'a str> {
    let mut rests = line.match_indices("//").filter_map(|(at, _)| line[at + 2..].trim_start().strip_prefix(prefix));
    rests.find(|rest| !rest.starts_with(|c: char| c.is_alphanumeric() || c == '_'))
}

/// Whether a file has a directive with this prefix.
pub(crate) fn mentions(text: &str, prefix: &str) -> bool {
    text.lines().any(|line| after_prefix(line, prefix).is_some())
}

fn directives(text: &str, prefixes: &[&str]) -> Result<Vec<Directive>, String> {
    if let Some(unused) = prefixes.iter().find(|prefix| !mentions(text, prefix)) {
        return Err(format!("there is no {unused} line"));
    }
    let mut directives = Vec::new();
    for (number, line) in (1..).zip(text.lines()) {
        let Some(rest) = prefixes.iter().find_map(|prefix| after_prefix(line, prefix)) else { continue };
        let origin = format!("line {number}: {}", line.trim());
        let (suffix, pattern) = rest.split_once(':').ok_or(format!("{origin}\nthe colon is missing"))?;
        let (kind, count) = match suffix {
            "" => (Kind::Plain, 1),
            "-NEXT" => (Kind::Next, 1),
            "-SAME" => (Kind::Same, 1),
            "-NOT" => (Kind::Not, 1),
            "-DAG" => (Kind::Dag, 1),
            "-LABEL" => (Kind::Label, 1),
            _ => match suffix.strip_prefix("-COUNT-").and_then(|count| count.parse().ok()) {
                Some(count @ 1..) => (Kind::Plain, count),
                _ => return Err(format!("{origin}\nthere is no such directive")),
            },
        };
        if pattern.trim().is_empty() {
            return Err(format!("{origin}\nthe pattern is empty"));
        }
        if directives.is_empty() && matches!(kind, Kind::Next | Kind::Same) {
            return Err(format!("{origin}\nno check comes before it"));
        }
        directives.extend(vec![Directive { kind, pattern: squeeze(pattern.trim()), origin }; count]);
    }
    Ok(directives)
}

struct Matcher<'a> {
    input: &'a str,
    variables: Variables,
    tolerance: f64,
}

impl Matcher<'_> {
    fn fail(&self, directive: &Directive, at: usize, why: &str) -> String {
        let line = self.input[..at].matches('\n').count();
        let shown = (1..).zip(self.input.lines()).skip(line.saturating_sub(5)).take(40).map(|(number, text)| {
            let mark = if number == line + 1 { '>' } else { ' ' };
            format!("{mark}{number:4} | {}\n", text.chars().take(300).collect::<String>())
        });
        format!("{}\n{why}\n{}", directive.origin, shown.collect::<String>())
    }

    fn find(&self, directive: &Directive, range: Range<usize>) -> Result<Option<(Range<usize>, Variables)>, String> {
        let pattern = Pattern::new(&directive.pattern, &self.variables, self.tolerance);
        pattern
            .and_then(|pattern| pattern.find(self.input, range))
            .map_err(|why| format!("{}\n{why}", directive.origin))
    }

    /// The first match in `range` that overlaps none of `taken`.
    fn take(
        &mut self,
        directive: &Directive,
        range: Range<usize>,
        taken: &[Range<usize>],
    ) -> Result<Range<usize>, String> {
        let mut from = range.start;
        while let Some((found, captured)) = self.find(directive, from..range.end)? {
            if let Some(other) = taken.iter().find(|other| other.start < found.end && found.start < other.end) {
                from = other.end;
            } else {
                self.variables.extend(captured);
                return Ok(found);
            }
        }
        Err(self.fail(directive, range.start, "no match from the marked line on"))
    }

    fn forbid(&self, nots: &[&Directive], range: Range<usize>) -> Result<(), String> {
        nots.iter().try_for_each(|not| match self.find(not, range.clone())? {
            Some((found, _)) => Err(self.fail(not, found.start, "the marked line has it")),
            None => Ok(()),
        })
    }

    /// Matches the directives that stand between two labels.
    fn block(&mut self, directives: &[Directive], Range { start: mut at, end }: Range<usize>) -> Result<(), String> {
        let mut nots = Vec::new();
        for group in directives.chunk_by(|a, b| a.kind == Kind::Dag && b.kind == Kind::Dag) {
            let first = &group[0];
            if first.kind == Kind::Not {
                nots.push(first);
                continue;
            }
            let mut taken = Vec::new();
            for directive in group {
                taken.push(self.take(directive, at..end, &taken)?);
            }
            let start = taken.iter().map(|found| found.start).min().unwrap_or(at);
            match (first.kind, self.input[at..start].matches('\n').count()) {
                (Kind::Next, 0 | 2..) => {
                    return Err(self.fail(first, start, "its match, marked, is not on the next line"));
                }
                (Kind::Same, 1..) => return Err(self.fail(first, start, "its match, marked, is not on the same line")),
                _ => self.forbid(&std::mem::take(&mut nots), at..start)?,
            }
            at = taken.iter().map(|found| found.end).max().unwrap_or(at);
        }
        self.forbid(&nots, at..end)
    }
}

/// Checks `input` against the directives in `text`.
pub(crate) fn check(text: &str, prefixes: &[&str], tolerance: f64, input: &str) -> Result<(), String> {
    let directives = directives(text, prefixes)?;
    if input.is_empty() {
        return Err("FileCheck was given no input".into());
    }
    let input = &squeeze(input);
    let (mut matcher, mut at) = (Matcher { input, variables: Variables::new(), tolerance }, 0);
    for block in directives.split_inclusive(|directive| directive.kind == Kind::Label) {
        let (block, label) = match block.split_last() {
            Some((label, block)) if label.kind == Kind::Label => (block, matcher.take(label, at..input.len(), &[])?),
            _ => (block, input.len()..input.len()),
        };
        matcher.block(block, at..label.start)?;
        at = label.end;
    }
    Ok(())
}
