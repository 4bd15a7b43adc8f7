//! The files that one call reads and writes.

use std::path::{Path, PathBuf};

use chet_dialects::Module;
use chet_ir::{Diagnostic, STANDARD_OUTPUT, StagedFile};
use chet_runtime::holds_secret_key;

use super::{Stop, terminal};

/// Whether a path stands for standard input or output.
pub(super) fn is_standard(path: &Path) -> bool {
    path == Path::new("-") || path == Path::new(STANDARD_OUTPUT)
}

/// Where [`Module::save`] puts large constants.
pub(super) fn weights_beside(path: &Path) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(".safetensors");
    name.into()
}

/// The one name of a regular file, or of one that is yet to be made. Devices and pipes have nothing to lose.
fn identity(path: &Path) -> Option<PathBuf> {
    match path.canonicalize() {
        _ if is_standard(path) => None,
        Ok(real) => real.is_file().then_some(real),
        Err(_) => Some(path.parent()?.join(".").canonicalize().ok()?.join(path.file_name()?)),
    }
}

/// Makes every check of a call's outputs, before any work.
pub(super) fn check_outputs(inputs: &[&Path], outputs: &[&Path]) -> Result<(), Stop> {
    check_names(inputs, outputs).and_then(|()| spare_secret_keys(outputs))
}

/// Refuses to write over a secret key.
pub(super) fn spare_secret_keys(outputs: &[&Path]) -> Result<(), Stop> {
    let Some(path) = outputs.iter().find(|path| !is_standard(path) && holds_secret_key(path)) else { return Ok(()) };
    let error = Diagnostic::new(format!("{} holds a secret key, and would be overwritten", path.display()));
    Err(error.help("write to another name").into())
}

/// Refuses to write over a file that the call reads, to write one twice, or to write where it cannot.
pub(super) fn check_names(inputs: &[&Path], outputs: &[&Path]) -> Result<(), Stop> {
    let (read, mut written) = (inputs.iter().filter_map(|path| identity(path)).collect::<Vec<_>>(), Vec::new());
    for path in outputs.iter().filter(|path| !is_standard(path)) {
        let (real, name) = (identity(path), path.display());
        if real.as_ref().is_some_and(|real| read.contains(real)) {
            return Err(Stop::usage(format!("{name} is an input, and would be overwritten"), "write to another name"));
        }
        if real.is_some() && written.contains(&real) {
            return Err(Stop::usage(format!("{name} is named for two outputs"), "give each its own name"));
        }
        written.push(real);
        // Opening a pipe and closing it again would end its reader's input.
        if !path.metadata().is_ok_and(|metadata| !metadata.is_file() && !metadata.is_dir()) {
            StagedFile::create(path)?;
        }
    }
    Ok(())
}

/// Outputs that take their places together, once all of them are on the disk.
#[derive(Default)]
pub(super) struct Outputs {
    files: Vec<StagedFile>,
    /// The parts of standard output, which blank lines set apart.
    printed: Vec<String>,
}

impl Outputs {
    /// Adds text for a file, or for standard output.
    pub(super) fn text(&mut self, path: &Path, text: &str) -> Result<(), Stop> {
        if is_standard(path) {
            self.printed.extend((!text.is_empty()).then(|| text.into()));
        } else {
            self.files.push(StagedFile::with_contents(path, text.as_bytes())?);
        }
        Ok(())
    }

    /// Adds a module, with its weights file.
    pub(super) fn module(&mut self, path: &Path, module: &Module) -> Result<(), Stop> {
        if is_standard(path) {
            return self.text(path, &module.to_string());
        }
        self.files.extend(module.stage(path)?);
        Ok(())
    }

    /// Puts the files in place, and then prints: a closed pipe must not lose them.
    pub(super) fn finish(self) -> Result<(), Stop> {
        self.files.into_iter().try_for_each(StagedFile::commit)?;
        terminal::print(self.printed.join("\n"))
    }
}
