//! Finds a program's columns among those of a file.

use std::collections::HashMap;

use chet_dialects::Endpoint;
use chet_ir::{Result, bail, ensure};

use super::words::composed;
use super::{quoted, quoted_list};

/// The name of each value of a row, over all inputs in order, if the program knows them all.
pub(crate) fn of_inputs(inputs: &[Endpoint]) -> Option<Vec<String>> {
    let own = |input: &Endpoint| match input.port.columns.is_empty() {
        false => Some(input.port.columns.clone()),
        true => (input.given_shape().iter().product::<usize>() == 1).then(|| vec![input.name.clone()]),
    };
    inputs.iter().map(own).collect::<Option<Vec<_>>>().map(|names| names.concat())
}

/// Whether a file's names can tell its columns apart, in any later file too.
pub(crate) fn are_usable(names: &[&str]) -> bool {
    let mut sorted = names.to_vec();
    sorted.sort_unstable();
    sorted.dedup();
    sorted.len() == names.len() && !names.contains(&"")
}

/// How alike two names are, from the strictest way to the loosest.
#[derive(Clone, Copy)]
enum Likeness {
    Exact,
    AnyCase,
    /// One is the other as an exporter rewrites it: `sepal length (cm)` as `sepal_length__cm_`.
    Rewritten,
}

/// What exporters leave in a name.
fn is_kept(c: char) -> bool {
    c.is_alphanumeric() || c == '+'
}

/// A name in no particular letter case. Only upper case makes `ß` and `ss` alike.
pub(super) fn folded(name: &str) -> String {
    composed(name).to_uppercase().to_lowercase()
}

impl Likeness {
    /// What names that are alike have in common.
    fn key(self, name: &str) -> String {
        let name = &*composed(name);
        match self {
            Self::Exact => name.trim().into(),
            Self::AnyCase => folded(name.trim()),
            Self::Rewritten => {
                let words: Vec<&str> = name.split(|c| !is_kept(c)).filter(|word| !word.is_empty()).collect();
                if words.is_empty() { name.into() } else { folded(&words.join(" ")) }
            }
        }
    }

    /// Whether names with one key are alike. `gain (%)` and `gain ($)` are not.
    fn holds(self, a: &str, b: &str) -> bool {
        let is_plain = |name: &str| composed(name).chars().all(|c| is_kept(c) || c.is_whitespace() || "_.".contains(c));
        !matches!(self, Self::Rewritten) || is_plain(a) || is_plain(b)
    }
}

/// For each wanted name, its position among those given, if it has one. A name that could be either of two is an error.
pub(super) fn search(wanted: &[String], given: &[&str]) -> Result<Vec<Option<usize>>> {
    let mut found = vec![None; wanted.len()];
    for likeness in [Likeness::Exact, Likeness::AnyCase, Likeness::Rewritten] {
        let mut is_free = vec![true; given.len()];
        found.iter().flatten().for_each(|&column: &usize| is_free[column] = false);
        let mut by_key: HashMap<String, Vec<usize>> = HashMap::new();
        for column in (0..given.len()).filter(|&column| is_free[column]) {
            by_key.entry(likeness.key(given[column])).or_default().push(column);
        }
        for (name, place) in wanted.iter().zip(&mut found).filter(|(_, place)| place.is_none()) {
            let candidates = by_key.get(&likeness.key(name)).into_iter().flatten().copied();
            let alike: Vec<usize> = candidates.filter(|&column| likeness.holds(name, given[column])).collect();
            ensure!(alike.len() <= 1, Data: "{} columns could be {}", alike.len(), quoted(name);
                help: "delete or rename all but one of {}", quoted_list(alike.iter().map(|&column| given[column])));
            if let Some(&column) = alike.first() {
                ensure!(is_free[column], Data: "column {} could be {}, or another", quoted(given[column]), quoted(name);
                    help: "spell the names as the program does: {}", quoted_list(wanted));
                is_free[column] = false;
                *place = Some(column);
            }
        }
    }
    Ok(found)
}

/// For each wanted name, its position among those given. `kind` is what messages call them.
pub(crate) fn find(wanted: &[String], given: &[&str], kind: &str) -> Result<Vec<usize>> {
    let found = search(wanted, given)?;
    let missing: Vec<_> =
        wanted.iter().zip(&found).filter(|(_, place)| place.is_none()).map(|(name, _)| name).collect();
    if !missing.is_empty() {
        let given = quoted_list(given.iter().filter(|name| !name.is_empty()));
        bail!(Data: "no {kind} is named {}; the data has {given}", quoted_list(missing);
            help: "the program takes {}, in any order and letter case", quoted_list(wanted));
    }
    Ok(found.into_iter().flatten().collect())
}
