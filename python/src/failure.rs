//! Errors on their way to becoming a `chet.Error`. They are plain data, as they arise without the GIL.

use chet::{ErrorKind, Refusal};
use pyo3::prelude::*;

/// A sample's index, a word for the cause, and the message: the fields of `chet.Refusal`.
pub type Refused = (usize, String, String);

pub fn refused(refusals: &[Refusal]) -> Vec<Refused> {
    refusals.iter().map(|refusal| (refusal.sample, refusal.cause.word().into(), refusal.message.clone())).collect()
}

pub struct Failure {
    kind: ErrorKind,
    message: String,
    refused: Vec<Refused>,
}

pub type Outcome<T> = Result<T, Failure>;

impl Failure {
    pub fn new(kind: ErrorKind, message: String) -> Self {
        Self { kind, message, refused: Vec::new() }
    }

    fn exception(self, py: Python<'_>) -> PyResult<Bound<'_, PyAny>> {
        let arguments = (format!("{:?}", self.kind), self.message, self.refused);
        py.import("chet._errors")?.call_method1("of_kind", arguments)
    }
}

impl From<chet::Error> for Failure {
    fn from(error: chet::Error) -> Self {
        Self { kind: error.kind(), message: error.to_string(), refused: refused(error.refused()) }
    }
}

impl From<Failure> for PyErr {
    fn from(failure: Failure) -> Self {
        Python::attach(|py| failure.exception(py).map_or_else(|error| error, PyErr::from_value))
    }
}
