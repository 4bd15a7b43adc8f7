//! Weights that a model keeps in other files. Only files within the model's folder are read.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::{Component, Path};

use chet_ir::{Diagnostic, Result, bail, ensure};

use crate::data::quoted;

/// Where a tensor's bytes are, as the model spells it.
#[derive(Default)]
pub(super) struct Location<'a> {
    pub file: &'a str,
    pub offset: Option<&'a str>,
    pub length: Option<&'a str>,
}

impl Location<'_> {
    /// Reads the `needed` bytes of a tensor.
    pub fn read(&self, folder: Option<&Path>, needed: usize) -> Result<Vec<u8>> {
        let name = quoted(self.file);
        let Some(folder) = folder else {
            bail!("its data is in the file {name}, and the model was not read from a folder";
                help: "give the model by its path")
        };
        let outside = || {
            Diagnostic::new(format!("its data is in {name}, which is outside the model's folder"))
                .help("put the data beside the model, as a file and not a link, and refer to it by its plain name")
        };
        let relative = Path::new(self.file);
        if !relative.components().all(|part| matches!(part, Component::Normal(_) | Component::CurDir)) {
            return Err(outside());
        }
        let failed = |why: io::Error| {
            Diagnostic::new(format!("cannot read its data from {name}: {why}"))
                .help("keep the model and its data file together, under the names that they were exported with")
        };
        let path = folder.join(relative).canonicalize().map_err(failed)?;
        if !path.starts_with(folder.canonicalize().map_err(failed)?) {
            return Err(outside());
        }
        let metadata = path.metadata().map_err(failed)?;
        ensure!(metadata.is_file(), "its data is in {name}, which is not a regular file");

        let number = |text: &str| text.parse::<u64>().map_err(|_| format!("{} is no offset or length", quoted(text)));
        let offset = self.offset.map_or(Ok(0), number)?;
        let length = self.length.map_or(Ok(needed as u64), number)?;
        ensure!(length == needed as u64 || length == 0, "its shape needs {needed} bytes, but its data has {length}");
        ensure!(offset.saturating_add(needed as u64) <= metadata.len(),
            "its data needs {needed} bytes from offset {offset} of {name}, which has {}", metadata.len();
            help: "the data file is cut short, or belongs to another export");
        let (mut file, mut bytes) = (File::open(&path).map_err(failed)?, vec![0; needed]);
        file.seek(SeekFrom::Start(offset)).and_then(|_| file.read_exact(&mut bytes)).map_err(failed)?;
        Ok(bytes)
    }
}
