//! Runs a test file's `RUN:` lines against the real tools, with no shell. `README.md` says how to write one.

mod binaries;
mod check;
#[cfg(test)]
mod layering;
#[cfg(test)]
mod links;
mod page;
mod pattern;
mod run;
mod script;
mod server;
#[cfg(test)]
mod tests;

use std::fmt;
use std::path::Path;

/// Why a test failed. `Debug` shows it as plain lines, since that is how test runners print it.
pub struct Failure(String);

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl fmt::Debug for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Failure {}

fn run_with(path: &Path, run: fn(&Path, &str) -> Result<(), String>) -> Result<(), Failure> {
    let read = || std::io::Result::Ok((path.canonicalize()?, std::fs::read_to_string(path)?));
    let outcome = read().map_err(|why| why.to_string()).and_then(|(path, text)| run(&path, &text));
    outcome.map_err(|why| Failure(format!("{}: {why}", path.display())))
}

/// Runs one test file in a fresh temporary folder.
pub fn run_file(path: &Path) -> Result<(), Failure> {
    run_with(path, run::run_test)
}

/// Runs the commands and verifies the programs of one Markdown page, in a fresh temporary folder.
pub fn run_page(path: &Path) -> Result<(), Failure> {
    run_with(path, |_, text| page::run(text))
}
