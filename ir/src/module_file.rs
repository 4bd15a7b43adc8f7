//! Modules on disk, with their weights beside them.

use std::path::Path;

use crate::printer::{Constants, write_opening, write_rest};
use crate::weights::{WeightsFile, WeightsWriter};
use crate::{Diagnostic, Dialect, Module, Result, Source, StagedFile};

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
        let Some(name) = name.filter(|_| !StagedFile::is_stream(path)) else {
            return Ok(vec![StagedFile::with_text(path, self)?]);
        };
        let unprintable = |_| Diagnostic::new("cannot print the module");
        let (mut text, mut rest, mut writer) = (String::new(), String::new(), WeightsWriter::default());
        write_rest(self, &mut rest, Constants::Stored(&mut writer)).map_err(unprintable)?;
        let (mut reference, mut weights) = (None, None);
        if let Some(bytes) = writer.finish()? {
            let file = format!("{name}.safetensors");
            weights = Some(StagedFile::with_contents(&path.with_file_name(&file), &bytes)?);
            reference = Some(WeightsFile { file, blake3: blake3::hash(&bytes).to_hex().to_string() });
        }
        write_opening(self, &mut text, reference.as_ref()).map_err(unprintable)?;
        let text = StagedFile::with_text(path, format_args!("{text}{rest}"))?;
        Ok(weights.into_iter().chain([text]).collect())
    }
}
