//! NumPy's `.npz` format: a zip archive of `.npy` files.

use std::io::{Cursor, Write};

use chet_dialects::Endpoint;
use chet_ir::{Diagnostic, Result, bail, ensure};
use zip::result::ZipResult;
use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipArchive, ZipWriter};

use super::{Array, MAX_VALUES, npy, quoted, quoted_list};

/// Reads the array of each input's name. An only array serves an only input under any name.
pub(super) fn read(bytes: &[u8], inputs: &[Endpoint]) -> Result<Vec<Array>> {
    let damaged = |why| Diagnostic::new(format!("the .npz archive is damaged: {why}")).help("copy or save it again");
    let mut archive = ZipArchive::new(Cursor::new(bytes)).map_err(damaged)?;
    let names: Vec<String> =
        archive.file_names().filter_map(|name| name.ok()?.strip_suffix(".npy").map(Into::into)).collect();
    ensure!(!names.is_empty(), "the file is a zip archive with no NumPy array in it";
        help: "save a spreadsheet as CSV, and tensors with numpy.save or numpy.savez");
    let (mut arrays, mut room) = (Vec::new(), MAX_VALUES);
    for input in inputs {
        let name = match (&names[..], inputs) {
            ([only], [_]) => only,
            _ if names.contains(&input.name) => &input.name,
            _ => bail!("no array is named {}; the file has {}", quoted(&input.name), quoted_list(&names);
                help: "name the arrays after the program's inputs: {}", quoted_list(inputs.iter().map(|input| &input.name))),
        };
        let file = archive.by_name(&format!("{name}.npy")).map_err(damaged)?;
        let array = npy::read(file, room).map_err(|error| error.note(format!("in array {}", quoted(name))))?;
        room -= array.data.len();
        arrays.push(array);
    }
    Ok(arrays)
}

/// The bytes of an archive of named `.npy` files.
pub(super) fn encode<'a>(files: impl Iterator<Item = (&'a str, Vec<u8>)>) -> ZipResult<Vec<u8>> {
    let mut archive = ZipWriter::new(Cursor::new(Vec::new()));
    for (name, bytes) in files {
        let options = SimpleFileOptions::default().compression_method(CompressionMethod::Stored);
        archive.start_file(format!("{name}.npy"), options.large_file(bytes.len() >= 1 << 31))?;
        archive.write_all(&bytes)?;
    }
    Ok(archive.finish()?.into_inner())
}
