//! A folder that keeps evaluation keys across restarts. Each file is as its client sent it, under the keys' name.
//!
//! Several servers may share one. Files are checked when they are read, so one that is torn only costs an upload. A
//! server holds a lock on each file that it is still writing, so an unfinished file with no lock was left by a kill.

use std::fs::{self, DirEntry, File, TryLockError};
use std::io::{self, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use chet_ir::{Diagnostic, Result};
use tempfile::NamedTempFile;

const EXTENSION: &str = ".ek";
const UNFINISHED: &str = ".chet-upload-";
/// Where files cannot be locked, an unfinished one that has not grown for this long is taken to be abandoned.
const ABANDONED_AFTER: Duration = Duration::from_secs(3600);

pub struct KeyFolder {
    path: PathBuf,
    /// The most bytes that its keys may take.
    limit: u64,
}

/// Passes an upload on, and copies it to a temporary file. A failure to write does not disturb the reader.
pub(super) struct Copying<'a, R> {
    folder: &'a KeyFolder,
    input: R,
    copy: io::Result<NamedTempFile>,
}

impl<R: Read> Read for Copying<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.input.read(buffer)?;
        let append = |file| Evicting { folder: self.folder, file }.write_all(&buffer[..count]);
        if let Ok(Err(why)) = self.copy.as_mut().map(append) {
            self.copy = Err(why);
        }
        Ok(count)
    }
}

/// Writes to a file in the folder, for which older keys make way if the disk is full.
struct Evicting<'a, W> {
    folder: &'a KeyFolder,
    file: W,
}

impl<W: Write> Write for Evicting<'_, W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.folder.with_room(|| self.file.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}

/// A name comes from a client, so nothing but a hash may reach the file system.
fn is_name(name: &str) -> bool {
    name.len() == 2 * blake3::OUT_LEN && name.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
}

fn is_full(why: &io::Error) -> bool {
    matches!(why.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded)
}

/// Removes an unfinished file if no server is writing it, and says whether it did.
fn remove_if_abandoned(path: &Path) -> io::Result<bool> {
    let file = File::options().write(true).open(path)?;
    let is_abandoned = match file.try_lock() {
        Ok(()) => true,
        Err(TryLockError::WouldBlock) => false,
        Err(TryLockError::Error(_)) => file.metadata()?.modified()?.elapsed().is_ok_and(|age| age > ABANDONED_AFTER),
    };
    if is_abandoned {
        fs::remove_file(path)?;
    }
    Ok(is_abandoned)
}

impl KeyFolder {
    /// Makes the folder if it is missing, tidies it, and checks that it can be written. A full disk may pass.
    pub fn open(path: &Path, limit: u64) -> Result<Self> {
        let folder = Self { path: path.into(), limit };
        let unusable = |why| {
            Diagnostic::new(format!("cannot keep keys in {}: {why}", path.display()))
                .help("give --key-dir a folder that this user can write")
        };
        fs::create_dir_all(path).map_err(unusable)?;
        folder.sweep();
        folder.prune(None);
        match folder.temporary() {
            Err(why) if !is_full(&why) => Err(unusable(why)),
            _ => Ok(folder),
        }
    }

    fn temporary(&self) -> io::Result<NamedTempFile> {
        loop {
            let file = tempfile::Builder::new().prefix(UNFINISHED).tempfile_in(&self.path)?;
            // Another server may have swept it away before it was locked.
            if file.as_file().lock().is_err() || file.path().try_exists()? {
                return Ok(file);
            }
        }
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

    pub(super) fn copying<R: Read>(&self, input: R) -> Copying<'_, R> {
        self.sweep();
        Copying { folder: self, input, copy: self.with_room(|| self.temporary()) }
    }

    /// Keeps an upload that has proved to be whole keys of this name.
    pub(super) fn keep<R>(&self, upload: Copying<'_, R>, name: &str) -> io::Result<()> {
        let path = self.file(name);
        upload.copy?.persist(&path)?;
        self.prune(Some(&path));
        Ok(())
    }

    /// The plain files whose names are wanted. Another server may be removing some.
    fn entries(&self, is_wanted: fn(&str) -> bool) -> impl Iterator<Item = DirEntry> {
        let entries = fs::read_dir(&self.path).into_iter().flatten().flatten();
        entries.filter(move |entry| {
            entry.file_name().to_str().is_some_and(is_wanted) && entry.file_type().is_ok_and(|kind| kind.is_file())
        })
    }

    /// The files of keys and their sizes, the least recently used first.
    fn stored(&self) -> Vec<(PathBuf, u64)> {
        let described = |entry: DirEntry| {
            let metadata = entry.metadata().ok()?;
            Some((metadata.modified().ok()?, entry.path(), metadata.len()))
        };
        let files = self.entries(|name| name.strip_suffix(EXTENSION).is_some_and(is_name));
        let mut files: Vec<_> = files.filter_map(described).collect();
        files.sort();
        files.into_iter().map(|(_, path, bytes)| (path, bytes)).collect()
    }

    /// Removes what killed servers have left, and says whether there was any.
    fn sweep(&self) -> bool {
        let unfinished = self.entries(|name| name.starts_with(UNFINISHED));
        unfinished.filter(|entry| remove_if_abandoned(&entry.path()).unwrap_or(false)).count() > 0
    }

    /// Removes the least recently used keys past the limit, but never `newest`, nor a file that is not ours.
    fn prune(&self, newest: Option<&Path>) {
        let stored = self.stored();
        let mut total: u64 = stored.iter().map(|(_, bytes)| bytes).sum();
        for (path, bytes) in stored {
            if total > self.limit && Some(path.as_path()) != newest {
                fs::remove_file(path).ok();
                total -= bytes;
            }
        }
    }

    /// Tries again for as long as the disk is full and something of ours can be removed. The disk may be smaller than
    /// the limit.
    fn with_room<T>(&self, mut attempt: impl FnMut() -> io::Result<T>) -> io::Result<T> {
        let evict = || self.stored().into_iter().any(|(path, _)| fs::remove_file(path).is_ok());
        loop {
            match attempt() {
                Err(why) if is_full(&why) && (self.sweep() || evict()) => {}
                outcome => return outcome,
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn name(digit: char) -> String {
        String::from_iter([digit; 2 * blake3::OUT_LEN])
    }

    /// A folder with ten bytes of keys for each digit. The first was used longest ago.
    fn folder(path: &Path, digits: &str) -> KeyFolder {
        let folder = KeyFolder::open(path, 1000).unwrap();
        for (digit, seconds) in digits.chars().zip(1..) {
            let mut file = File::create(folder.file(&name(digit))).unwrap();
            file.write_all(&[0; 10]).unwrap();
            file.set_modified(SystemTime::UNIX_EPOCH + Duration::from_secs(seconds)).unwrap();
        }
        folder
    }

    /// A file on a disk of this many bytes, which it shares with a folder's keys.
    struct Small<'a> {
        folder: &'a KeyFolder,
        disk: u64,
        written: u64,
    }

    impl Write for Small<'_> {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            let used = self.written + self.folder.stored().iter().map(|(_, bytes)| bytes).sum::<u64>();
            let count = (self.disk - used).min(bytes.len() as u64);
            self.written += count;
            if count == 0 { Err(ErrorKind::StorageFull.into()) } else { Ok(count as usize) }
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }

    #[test]
    fn on_a_full_disk_the_oldest_keys_make_way() {
        let place = tempfile::tempdir().unwrap();
        let folder = folder(place.path(), "bac");
        fs::write(place.path().join("notes.ek"), "not ours").unwrap();
        let mut upload = Evicting { folder: &folder, file: Small { folder: &folder, disk: 35, written: 0 } };
        upload.write_all(&[0; 10]).unwrap();
        assert_eq!(upload.file.written, 10);
        assert_eq!(['a', 'b', 'c'].map(|digit| folder.find(&name(digit)).is_some()), [true, false, true]);
        assert!(is_full(&upload.write_all(&[0; 100]).unwrap_err()));
        assert!(place.path().join("notes.ek").exists());
    }

    #[test]
    fn a_start_removes_what_a_kill_has_left_but_not_what_another_server_writes() {
        let place = tempfile::tempdir().unwrap();
        let other = folder(place.path(), "ab");
        let live = other.temporary().unwrap();
        let left = place.path().join(format!("{UNFINISHED}left"));
        fs::write(&left, "half").unwrap();
        let started = KeyFolder::open(place.path(), 10).unwrap();
        assert!(live.path().exists() && !left.exists());
        assert_eq!(started.stored(), [(started.file(&name('b')), 10)]);
    }
}
