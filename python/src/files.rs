//! Keys, requests and responses, in memory or on disk.

use std::fs::File;
use std::io::{Cursor, Read};
use std::path::{Path, PathBuf};

use chet::ErrorKind;
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;

use crate::failure::{Failure, Outcome};

#[derive(FromPyObject)]
pub enum Source {
    Bytes(PyBackedBytes),
    File(PathBuf),
}

pub fn failed(verb: &str, path: &Path, why: std::io::Error) -> Failure {
    Failure::new(ErrorKind::Io, format!("cannot {verb} {}: {why}", path.display()))
}

impl Source {
    /// A file is not buffered, so that a secret key leaves no copy.
    pub fn open(self) -> Outcome<Box<dyn Read>> {
        Ok(match self {
            Self::Bytes(bytes) => Box::new(Cursor::new(bytes)),
            Self::File(path) => Box::new(File::open(&path).map_err(|why| failed("read", &path, why))?),
        })
    }
}

/// What `write` writes.
pub fn written(write: impl FnOnce(&mut Vec<u8>) -> chet::Result<()>) -> Outcome<Vec<u8>> {
    let mut bytes = Vec::new();
    write(&mut bytes)?;
    Ok(bytes)
}
