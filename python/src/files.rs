//! Keys, requests and responses, in memory or on disk.

use std::fs::File;
use std::io::{Cursor, Read, Write};
use std::path::{Path, PathBuf};

use chet::ErrorKind;
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;
use pyo3::types::PyByteArray;
use zeroize::Zeroizing;

use crate::failure::{Failure, Outcome};

#[derive(FromPyObject)]
pub enum Source {
    Bytes(PyBackedBytes),
    File(PathBuf),
}

/// A secret key, as a copy that is wiped or as the name of its file.
pub enum Secret {
    Bytes(Zeroizing<Vec<u8>>),
    File(PathBuf),
}

impl Secret {
    pub fn of(given: &Bound<'_, PyAny>) -> PyResult<Self> {
        match given.cast::<PyByteArray>() {
            Ok(bytes) => Ok(Self::Bytes(Zeroizing::new(bytes.to_vec()))),
            Err(_) => given.extract().map(Self::File),
        }
    }

    pub fn read(self, client: &chet::Client) -> Outcome<chet::SecretKey> {
        Ok(match self {
            Self::Bytes(bytes) => client.read_secret_key(&bytes[..])?,
            Self::File(path) => client.read_secret_key(Source::File(path).open()?)?,
        })
    }
}

/// Bytes that leave no copy behind as they grow, and are wiped in the end.
#[derive(Default)]
pub struct WipedBytes(pub Zeroizing<Vec<u8>>);

impl Write for WipedBytes {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0 = Zeroizing::new([&self.0[..], bytes].concat());
        Ok(bytes.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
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
