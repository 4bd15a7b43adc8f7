//! Modules on disk, and writes that happen whole or not at all.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, BufWriter, Read, Write};
use std::path::{Path, PathBuf};

use tempfile::TempPath;

use crate::printer::{write_opening, write_rest};
use crate::weights::{WeightsFile, WeightsWriter};
use crate::{Diagnostic, Dialect, Module, Result, Source, ensure, limits};

/// The bytes of a file, if there are at most `limit`.
pub fn read_bounded(path: &Path, limit: u64) -> Result<Vec<u8>> {
    let failed = |why: io::Error| Diagnostic::new(format!("cannot read {}: {why}", path.display()));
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

impl Source {
    /// Reads a text file.
    pub fn read(path: &Path) -> Result<Self> {
        Self::decode(&path.display().to_string(), read_bounded(path, limits::MAX_TEXT_BYTES)?)
    }
}

/// A file being written under a temporary name. It replaces its target on [`StagedFile::commit`], and is removed if
/// dropped before. A target that is a device, a pipe or an open descriptor is written directly.
pub struct StagedFile {
    file: BufWriter<File>,
    temporary: Option<TempPath>,
    target: PathBuf,
    /// Whether all that was written is on the disk.
    is_synced: bool,
    has_failed: bool,
}

fn write_error(path: &Path, why: io::Error) -> Diagnostic {
    Diagnostic::new(format!("cannot write {}: {why}", path.display()))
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
        let is_descriptor = mode != 0o600
            && ["/dev/stdout", "/dev/stderr", "/dev/fd", "/proc/self/fd"].iter().any(|start| path.starts_with(start));
        if is_descriptor || path.metadata().is_ok_and(|metadata| !metadata.is_file()) {
            let file = buffered(File::options().write(true).append(is_descriptor).open(path)?);
            return Ok(Self { file, temporary: None, target: path.into(), is_synced: false, has_failed: false });
        }
        let target = if path.is_symlink() { path.canonicalize()? } else { path.into() };
        let folder = target.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."));
        let mut options = File::options();
        options.write(true).create_new(true);
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, mode);
        let staged = tempfile::Builder::new().prefix(".chet-").make_in(folder, |path| options.open(path))?;
        let (file, temporary) = staged.into_parts();
        Ok(Self { file: buffered(file), temporary: Some(temporary), target, is_synced: false, has_failed: false })
    }

    /// Starts a file and writes all of it to the disk.
    pub fn with_contents(path: &Path, bytes: &[u8]) -> Result<Self> {
        Self::filled(path, |staged| staged.write_all(bytes))
    }

    fn with_text(path: &Path, text: impl Display) -> Result<Self> {
        Self::filled(path, |staged| write!(staged, "{text}"))
    }

    fn filled(path: &Path, fill: impl FnOnce(&mut Self) -> io::Result<()>) -> Result<Self> {
        let mut staged = Self::create(path)?;
        fill(&mut staged).map_err(|why| write_error(path, why))?;
        staged.sync()?;
        Ok(staged)
    }

    /// Whether a write has failed, and so an error is this file's.
    pub fn has_failed(&self) -> bool {
        self.has_failed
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

impl Write for StagedFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.is_synced = false;
        self.file.write(bytes).inspect_err(|_| self.has_failed = true)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush().inspect_err(|_| self.has_failed = true)
    }
}

impl<D: Dialect> Module<D> {
    /// Reads and verifies a `.chet` file, with its weights.
    pub fn load(path: &Path) -> Result<Self> {
        Self::parse(Source::read(path)?, path.parent())
    }

    /// Writes a `.chet` file. Large constants go beside it, under its name plus `.safetensors`.
    pub fn save(&self, path: &Path) -> Result<()> {
        self.stage(path)?.into_iter().try_for_each(StagedFile::commit)
    }

    /// The files of [`Module::save`], to be committed in order.
    pub fn stage(&self, path: &Path) -> Result<Vec<StagedFile>> {
        let name = path.file_name().and_then(|name| name.to_str());
        let Some(name) = name.filter(|_| !path.metadata().is_ok_and(|metadata| !metadata.is_file())) else {
            return Ok(vec![StagedFile::with_text(path, self)?]);
        };
        let unprintable = |_| Diagnostic::new("cannot print the module");
        let (mut text, mut rest, mut writer) = (String::new(), String::new(), WeightsWriter::default());
        write_rest(self, &mut rest, Some(&mut writer)).map_err(unprintable)?;
        let (mut reference, mut weights) = (None, None);
        if let Some(bytes) = writer.finish()? {
            let file = format!("{name}.safetensors");
            weights = Some(StagedFile::with_contents(&path.with_file_name(&file), &bytes)?);
            reference = Some(WeightsFile { file, blake3: blake3::hash(&bytes).to_hex().to_string() });
        }
        write_opening(&mut text, reference.as_ref()).map_err(unprintable)?;
        let text = StagedFile::with_text(path, format_args!("{text}{rest}"))?;
        Ok(weights.into_iter().chain([text]).collect())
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
