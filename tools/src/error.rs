//! The library's one error type.

use std::fmt;

use chet_ir::Diagnostic;
pub use chet_ir::ErrorKind;
use chet_runtime::{Answers, Refusal, report_refusals};

use crate::Sample;

/// What went wrong. `Display` gives the cause, its place and the way out, on one or more lines.
#[derive(Clone)]
pub struct Error(pub(crate) Diagnostic, Vec<Refusal>);

/// The result of anything that can fail with an [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

impl Error {
    /// The kind of cause.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind()
    }

    /// The cause alone, without its place or advice.
    pub fn message(&self) -> &str {
        self.0.message()
    }

    /// For [`ErrorKind::Refused`]: every sample that was refused.
    pub fn refused(&self) -> &[Refusal] {
        &self.1
    }
}

/// Fails, naming them all, if any of `count` samples is refused.
pub(crate) fn forbid(refused: Vec<Refusal>, count: usize) -> Result<()> {
    report_refusals(&refused, count).map_or(Ok(()), |report| Err(Error(report, refused)))
}

/// The outputs, if no sample is refused.
pub(crate) fn complete(answers: Answers) -> Result<Vec<Sample>> {
    forbid(answers.refused, answers.outputs.len()).map(|()| answers.outputs)
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// As `Display`, since this is what a `main` that returns the error prints.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::error::Error for Error {}

#[doc(hidden)]
impl From<Diagnostic> for Error {
    fn from(diagnostic: Diagnostic) -> Self {
        Self(diagnostic, Vec::new())
    }
}

#[doc(hidden)]
impl From<Error> for Diagnostic {
    fn from(error: Error) -> Self {
        error.0
    }
}
