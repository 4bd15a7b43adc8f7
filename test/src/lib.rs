//! Runs a test file's `RUN:` lines against the real tools, with no shell. `README.md` says how to write one.

mod binaries;
mod check;
mod pattern;
mod run;
mod script;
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

/// Runs one test file in a fresh temporary folder.
pub fn run_file(path: &Path) -> Result<(), Failure> {
    let run = || {
        let path = path.canonicalize().map_err(|why| why.to_string())?;
        run::run_test(&path, &std::fs::read_to_string(&path).map_err(|why| why.to_string())?)
    };
    run().map_err(|why| Failure(format!("{}: {why}", path.display())))
}
