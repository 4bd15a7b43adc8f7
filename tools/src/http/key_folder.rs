//! A folder that keeps evaluation keys across restarts. Each file is as its client sent it, under the keys' name.
//!
//! Several servers may share one. Files are checked when they are read, so one that is torn only costs an upload.

use std::cmp::Reverse;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use chet_ir::{Diagnostic, Result};
use tempfile::NamedTempFile;

const EXTENSION: &str = ".ek";
const UNFINISHED: &str = ".chet-upload-";
/// An unfinished file that has not grown for this long was left by a server that was killed.
const ABANDONED_AFTER: Duration = Duration::from_secs(3600);

pub struct KeyFolder {
    path: PathBuf,
    /// The most bytes that its keys may take.
    limit: u64,
}

/// Passes an upload on, and copies it to a temporary file. A failure to write does not disturb the reader.
pub(super) struct Copying<R> {
    input: R,
    copy: io::Result<NamedTempFile>,
}

impl<R: Read> Read for Copying<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.input.read(buffer)?;
        if let Ok(Err(why)) = self.copy.as_mut().map(|copy| copy.write_all(&buffer[..count])) {
            self.copy = Err(why);
        }
        Ok(count)
    }
}

/// A name comes from a client, so nothing but a hash may reach the file system.
fn is_name(name: &str) -> bool {
    name.len() == 2 * blake3::OUT_LEN && name.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
}

impl KeyFolder {
    /// Makes the folder if it is missing, and checks that it can be written.
    pub fn open(path: &Path, limit: u64) -> Result<Self> {
        let folder = Self { path: path.into(), limit };
        fs::create_dir_all(path).and_then(|()| folder.temporary()).map_err(|why| {
            Diagnostic::new(format!("cannot keep keys in {}: {why}", path.display()))
                .help("give --key-dir a folder that this user can write")
        })?;
        Ok(folder)
    }

    fn temporary(&self) -> io::Result<NamedTempFile> {
        tempfile::Builder::new().prefix(UNFINISHED).tempfile_in(&self.path)
    }

    fn file(&self, name: &str) -> PathBuf {
        self.path.join(format!("{name}{EXTENSION}"))
    }

    pub(super) fn find(&self, name: &str) -> Option<File> {
        is_name(name).then(|| File::open(self.file(name)).ok())?
    }

    /// Puts these keys last in the line for removal.
    pub(super) fn mark_used(&self, name: &str) {
        if let Some(file) = self.find(name) {
            file.set_modified(SystemTime::now()).ok();
        }
    }

    pub(super) fn copying<R: Read>(&self, input: R) -> Copying<R> {
        Copying { input, copy: self.temporary() }
    }

    /// Keeps an upload that has proved to be whole keys of this name.
    pub(super) fn keep<R>(&self, upload: Copying<R>, name: &str) -> io::Result<()> {
        let path = self.file(name);
        upload.copy?.persist(&path)?;
        self.prune(&path)
    }

    /// Removes the least recently used keys past the limit, but never `newest`, nor a file that is not ours.
    fn prune(&self, newest: &Path) -> io::Result<()> {
        let mut kept = Vec::new();
        for entry in fs::read_dir(&self.path)?.flatten() {
            // Another server may be removing files too.
            let Ok(metadata) = entry.metadata() else { continue };
            let used = metadata.modified()?;
            let name = entry.file_name().into_string().unwrap_or_default();
            if name.strip_suffix(EXTENSION).is_some_and(is_name) {
                kept.push((entry.path(), used, metadata.len()));
            } else if name.starts_with(UNFINISHED) && used.elapsed().is_ok_and(|age| age > ABANDONED_AFTER) {
                fs::remove_file(entry.path()).ok();
            }
        }
        kept.sort_by_key(|(path, used, _)| (path != newest, Reverse(*used)));
        let mut total = 0;
        for (path, _, bytes) in kept {
            total += bytes;
            if total > self.limit && path != newest {
                fs::remove_file(path).ok();
            }
        }
        Ok(())
    }
}
