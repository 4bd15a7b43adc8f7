//! Reads within a limit, and writes that happen whole or not at all.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, BufWriter, Read, Write};
use std::path::{Path, PathBuf};

use tempfile::TempPath;

use crate::{Diagnostic, ErrorKind, Result, ensure};

/// The bytes of a file, if there are at most `limit`.
pub fn read_bounded(path: &Path, limit: u64) -> Result<Vec<u8>> {
    let failed = |why: io::Error| Diagnostic::new(format!("cannot read {}: {why}", path.display())).of(ErrorKind::Io);
    let file = File::open(path).map_err(failed)?;
    let size = file.metadata().map_err(failed)?.len();
    let mut bytes = Vec::new();
    if size <= limit {
        bytes.try_reserve_exact(size as usize).map_err(|why| failed(why.into()))?;
        file.take(limit + 1).read_to_end(&mut bytes).map_err(failed)?;
    }
    ensure!(size.max(bytes.len() as u64) <= limit, "{} is past the limit of {limit} bytes", path.display());
    Ok(bytes)
}

/// A file being written under a temporary name. It replaces its target on [`StagedFile::commit`], and is removed if
/// dropped before. A target that is a device, a pipe or an open descriptor is written directly.
pub struct StagedFile {
    file: BufWriter<File>,
    temporary: Option<TempPath>,
    target: PathBuf,
    /// Whether all that was written is on the disk.
    is_synced: bool,
}

fn write_error(path: &Path, why: io::Error) -> Diagnostic {
    Diagnostic::new(format!("cannot write {}: {why}", path.display())).of(ErrorKind::Io)
}

/// The name under which a process finds its own standard output.
pub const STANDARD_OUTPUT: &str = "/dev/stdout";

fn is_descriptor(path: &Path) -> bool {
    [STANDARD_OUTPUT, "/dev/stderr", "/dev/fd", "/proc/self/fd"].iter().any(|start| path.starts_with(start))
}

/// Some network and virtual file systems report no blocks at all.
#[cfg(unix)]
fn free_bytes(file: &File) -> Option<u64> {
    let disk = rustix::fs::fstatvfs(file).ok().filter(|disk| disk.f_blocks > 0)?;
    Some(disk.f_bavail.saturating_mul(disk.f_frsize))
}

#[cfg(not(unix))]
fn free_bytes(_: &File) -> Option<u64> {
    None
}

fn is_special(path: &Path) -> bool {
    path.metadata().is_ok_and(|metadata| !metadata.is_file())
}

impl StagedFile {
    /// Starts a file with the usual permissions.
    pub fn create(path: &Path) -> Result<Self> {
        Self::with_mode(path, 0o666).map_err(|why| write_error(path, why))
    }

    /// Starts a file that only its owner can read.
    pub fn create_private(path: &Path) -> Result<Self> {
        Self::with_mode(path, 0o600).map_err(|why| write_error(path, why))
    }

    fn with_mode(path: &Path, mode: u32) -> io::Result<Self> {
        // A private file is unbuffered, so that no copy of its contents stays in memory.
        let buffered = |file| BufWriter::with_capacity(if mode == 0o600 { 0 } else { 1 << 16 }, file);
        // The shell may have opened a descriptor to append to a file, which a renaming would then lose.
        let appends = mode != 0o600 && is_descriptor(path);
        if appends || is_special(path) {
            let file = buffered(File::options().write(true).append(appends).open(path)?);
            return Ok(Self { file, temporary: None, target: path.into(), is_synced: false });
        }
        let target = if path.is_symlink() { path.canonicalize()? } else { path.into() };
        let folder = target.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."));
        let mut options = File::options();
        options.write(true).create_new(true);
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, mode);
        let staged = tempfile::Builder::new().prefix(".chet-").make_in(folder, |path| options.open(path))?;
        let (file, temporary) = staged.into_parts();
        Ok(Self { file: buffered(file), temporary: Some(temporary), target, is_synced: false })
    }

    /// Starts a file and writes all of it to the disk.
    pub fn with_contents(path: &Path, bytes: &[u8]) -> Result<Self> {
        Self::filled(path, |file| file.write_all(bytes))
    }

    pub(crate) fn with_text(path: &Path, text: impl Display) -> Result<Self> {
        Self::filled(path, |file| write!(file, "{text}"))
    }

    fn filled(path: &Path, fill: impl FnOnce(&mut BufWriter<File>) -> io::Result<()>) -> Result<Self> {
        let mut staged = Self::create(path)?;
        fill(&mut staged.file).map_err(|why| write_error(path, why))?;
        staged.sync()?;
        Ok(staged)
    }

    /// Whether `path` is a device, a pipe or an open descriptor, which has no folder to put other files in.
    pub fn is_stream(path: &Path) -> bool {
        is_descriptor(path) || is_special(path)
    }

    /// Fails if the file's disk is known to have fewer than `bytes` free.
    pub fn check_room(&self, bytes: u64) -> Result<()> {
        let Some(free) = self.temporary.as_ref().and_then(|_| free_bytes(self.file.get_ref())) else { return Ok(()) };
        ensure!(bytes <= free, Resources: "{} needs {} MB, and its disk has {} MB free", self.target.display(), bytes.div_ceil(1_000_000), free / 1_000_000;
            help: "make room, or write to another disk");
        Ok(())
    }

    fn named(&self, why: io::Error) -> io::Error {
        let error = Diagnostic::new(format!("{}: cannot write the file: {why}", self.target.display()));
        io::Error::new(why.kind(), error.of(ErrorKind::Io))
    }

    /// Brings what was written to the disk, so that only the renaming is left to fail.
    pub fn sync(&mut self) -> Result<()> {
        let synced = self.file.flush().and_then(|()| match self.temporary {
            Some(_) if !self.is_synced => self.file.get_ref().sync_all(),
            _ => Ok(()),
        });
        self.is_synced = synced.is_ok();
        synced.map_err(|why| write_error(&self.target, why))
    }

    /// Puts the file in its place, over any that is there.
    pub fn commit(self) -> Result<()> {
        self.persist(|temporary, target| temporary.persist(target))
    }

    /// Puts the file in its place, and fails if one is there.
    pub fn commit_new(self) -> Result<()> {
        self.persist(|temporary, target| temporary.persist_noclobber(target))
    }

    fn persist(mut self, rename: fn(TempPath, &Path) -> Result<(), tempfile::PathPersistError>) -> Result<()> {
        self.sync()?;
        let renamed = self.temporary.map_or(Ok(()), |temporary| rename(temporary, &self.target));
        renamed.map_err(|failure| write_error(&self.target, failure.error))
    }
}

/// Each error holds a [`Diagnostic`] that names the file.
impl Write for StagedFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.is_synced = false;
        self.file.write(bytes).map_err(|why| self.named(why))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush().map_err(|why| self.named(why))
    }
}

#[cfg(all(test, unix))]
mod tests {
    use super::*;

    #[test]
    fn a_private_file_is_unbuffered_even_on_a_device() {
        let folder = tempfile::tempdir().unwrap();
        for path in [folder.path().join("key"), "/dev/null".into()] {
            let mut staged = StagedFile::create_private(&path).unwrap();
            staged.write_all(b"secret").unwrap();
            assert!(staged.file.buffer().is_empty(), "{}", path.display());
        }
    }
}
