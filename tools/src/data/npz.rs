//! NumPy's `.npz` format: a zip archive of `.npy` files.

use std::io::{Cursor, Write};

use chet_dialects::Endpoint;
use chet_ir::{Diagnostic, Result, ensure};
use chet_runtime::check_memory;
use zip::result::{ZipError, ZipResult};
use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipArchive, ZipWriter};

use super::{Array, MAX_VALUES, Reading, names, npy, quoted, vocabulary};

struct Archive<'a> {
    zip: ZipArchive<Cursor<&'a [u8]>>,
    /// The names of its arrays, in the order saved.
    names: Vec<String>,
    /// How many more values may be read.
    room: usize,
}

fn damaged(why: ZipError) -> Diagnostic {
    Diagnostic::new(format!("the .npz archive is damaged: {why}")).help("copy or save it again")
}

impl Archive<'_> {
    fn find(&self, wanted: &[String]) -> Result<Vec<usize>> {
        names::find(wanted, &self.names.iter().map(String::as_str).collect::<Vec<_>>(), "array")
    }

    fn array(&mut self, at: usize, input: &Endpoint) -> Result<Array> {
        let name = &self.names[at];
        let file = self.zip.by_name(&format!("{name}.npy")).map_err(damaged)?;
        let array = npy::read(file, self.room, vocabulary(input).as_ref());
        let array = array.map_err(|error| error.note(format!("in array {}", quoted(name))))?;
        self.room -= array.data.len();
        Ok(array)
    }

    /// An input whose columns are arrays of their own, as `numpy.savez(**dataframe)` writes them.
    fn table(&mut self, columns: &[usize], input: &Endpoint) -> Result<Array> {
        let arrays = columns.iter().map(|&at| self.array(at, input)).collect::<Result<Vec<_>>>()?;
        let rows = arrays[0].data.len();
        for (array, &at) in arrays.iter().zip(columns) {
            ensure!(array.shape == [rows] || array.shape == [rows, 1], "array {} is no column of {rows} values", quoted(&self.names[at]);
                help: "save one array under the input's name, {}, or one for each column", quoted(&input.name));
        }
        check_memory((size_of::<f64>() * rows * columns.len()) as u64, "the table")?;
        let mut data = Vec::with_capacity(rows * columns.len());
        (0..rows).for_each(|row| data.extend(arrays.iter().map(|array| array.data[row])));
        Ok(Array { shape: vec![rows, columns.len()], data })
    }
}

/// Reads the array of each input's name. An only input may also come from an only array, or from one for each column.
pub(super) fn read(bytes: &[u8], inputs: &[Endpoint], reading: &mut Reading) -> Result<Vec<Array>> {
    let zip = ZipArchive::new(Cursor::new(bytes)).map_err(damaged)?;
    let names: Vec<String> =
        zip.file_names().filter_map(|name| name.ok()?.strip_suffix(".npy").map(Into::into)).collect();
    ensure!(!names.is_empty(), "the file is a zip archive with no NumPy array in it";
        help: "save a spreadsheet as CSV, and tensors with numpy.save or numpy.savez");
    let mut archive = Archive { zip, names, room: MAX_VALUES };
    let found = archive.find(&inputs.iter().map(|input| input.name.clone()).collect::<Vec<_>>());
    if let [input] = inputs {
        let count = archive.names.len();
        let columns = &input.port.columns;
        if count == 1 {
            return Ok(vec![archive.array(0, input)?]);
        }
        // A column may be named as the input is.
        if !columns.is_empty() && (found.is_err() || archive.find(columns).is_ok()) {
            return Ok(vec![archive.table(&archive.find(columns)?, input)?]);
        }
        if found.is_err() && input.given_shape().last() == Some(&count) {
            reading.notices.push(format!("its {count} arrays are read as columns, in the order saved"));
            reading.columns = archive.names.clone();
            return Ok(vec![archive.table(&Vec::from_iter(0..count), input)?]);
        }
    }
    found?.into_iter().zip(inputs).map(|(at, input)| archive.array(at, input)).collect()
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
