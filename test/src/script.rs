//! Reads `RUN:` lines.

use pest::Parser;
use pest::iterators::Pair;

mod grammar {
    #[derive(pest_derive::Parser)]
    #[grammar = "script.pest"]
    pub struct Grammar;
}

use grammar::{Grammar, Rule};

/// One command of a pipeline.
#[derive(Default)]
pub(crate) struct Command {
    pub words: Vec<String>,
    /// Whether standard error joins standard output.
    pub merge: bool,
    pub from: Option<String>,
    pub to: Option<String>,
}

/// The `RUN:` lines of a file with their line numbers. One that ends in `\` continues on the next.
pub(crate) fn run_lines(text: &str) -> Result<Vec<(usize, String)>, String> {
    let (mut lines, mut open) = (Vec::new(), None);
    for (number, line) in (1..).zip(text.lines()) {
        let comment = line.trim().strip_prefix("//").map(str::trim_start);
        let Some(rest) = comment.and_then(|comment| comment.strip_prefix("RUN:")) else { continue };
        let (first, start): (usize, String) = open.take().unwrap_or((number, String::new()));
        match rest.strip_suffix('\\') {
            Some(rest) => open = Some((first, start + rest)),
            None => lines.push((first, start + rest)),
        }
    }
    open.map_or(Ok(lines), |(first, _)| Err(format!("line {first}: the RUN line is never finished")))
}

/// Splits a line into commands and words. `expand` rewrites each piece of a word outside single quotes.
pub(crate) fn parse(line: &str, expand: impl Fn(&str) -> String) -> Result<Vec<Command>, String> {
    let word = |pair: Pair<'_, Rule>| -> String {
        let pieces = pair.into_inner().flatten();
        let texts = pieces.filter_map(|piece| match piece.as_rule() {
            Rule::single => Some(piece.as_str().into()),
            Rule::bare | Rule::double => Some(expand(piece.as_str())),
            _ => None,
        });
        texts.collect()
    };
    let pairs = Grammar::parse(Rule::line, line).map_err(|error| format!("malformed RUN line\n{error}"))?;
    let commands = pairs.filter(|pair| pair.as_rule() == Rule::command).map(|pair| {
        let mut command = Command::default();
        for part in pair.into_inner() {
            match part.as_rule() {
                Rule::merge => command.merge = true,
                Rule::to => command.to = Some(word(part)),
                Rule::from => command.from = Some(word(part)),
                _ => command.words.push(word(part)),
            }
        }
        command
    });
    Ok(commands.collect())
}
