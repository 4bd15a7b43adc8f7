//! NumPy's `.npz` format: a zip archive of `.npy` files.

use std::io::{Cursor, Write};

use chet_dialects::{Endpoint, Need};
use chet_ir::{Diagnostic, Result, ensure};
use chet_runtime::check_memory;
use zip::result::{ZipError, ZipResult};
use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipArchive, ZipWriter};

use super::array::column_needs;
use super::{Array, MAX_VALUES, Reading, Vocabulary, names, npy, quoted};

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

impl<'a> Archive<'a> {
    fn open(bytes: &'a [u8]) -> Result<Self> {
        let zip = ZipArchive::new(Cursor::new(bytes)).map_err(damaged)?;
        let names: Vec<String> =
            zip.file_names().filter_map(|name| name.ok()?.strip_suffix(".npy").map(Into::into)).collect();
        ensure!(!names.is_empty(), "the file is a zip archive with no NumPy array in it";
            help: "save a spreadsheet as CSV, and tensors with numpy.save or numpy.savez");
        Ok(Self { zip, names, room: MAX_VALUES })
    }

    fn find(&self, wanted: &[String]) -> Result<Vec<usize>> {
        names::find(wanted, &self.names.iter().map(String::as_str).collect::<Vec<_>>(), "array")
    }

    fn array(&mut self, at: usize, input: &Endpoint) -> Result<Array> {
        let name = &self.names[at];
        let file = self.zip.by_name(&format!("{name}.npy")).map_err(damaged)?;
        let array = npy::read(file, self.room, Vocabulary::of(input).as_ref());
        let array = array.map_err(|error| error.note(format!("in array {}", quoted(name))))?;
        self.room -= array.data.len();
        Ok(array)
    }

    /// The array of each name that is read.
    fn find_read(&self, wanted: &[String], is_read: &[bool]) -> Result<Vec<Option<usize>>> {
        let read: Vec<String> =
            wanted.iter().zip(is_read).filter(|(_, is_read)| **is_read).map(|(name, _)| name.clone()).collect();
        let mut found = self.find(&read)?.into_iter();
        Ok(is_read.iter().map(|&is_read| if is_read { found.next() } else { None }).collect())
    }

    /// An input whose columns are arrays of their own, as `numpy.savez(**dataframe)` writes them. An unread one has none.
    fn table(&mut self, columns: &[Option<usize>], input: &Endpoint) -> Result<Array> {
        let arrays = columns.iter().map(|at| at.map(|at| self.array(at, input)).transpose());
        let arrays = arrays.collect::<Result<Vec<_>>>()?;
        let rows = arrays.iter().flatten().next().map_or(0, |array| array.data.len());
        for (array, &at) in arrays.iter().flatten().zip(columns.iter().flatten()) {
            ensure!(array.shape == [rows] || array.shape == [rows, 1], "array {} is no column of {rows} values", quoted(&self.names[at]);
                help: "save one array under the input's name, {}, or one for each column", quoted(&input.name));
        }
        check_memory((size_of::<f64>() * rows * columns.len()) as u64, "the table")?;
        let mut data = Vec::with_capacity(rows * columns.len());
        (0..rows).for_each(|row| {
            data.extend(arrays.iter().map(|array| array.as_ref().map_or(0.0, |array| array.data[row])))
        });
        Ok(Array { shape: vec![rows, columns.len()], data })
    }
}

/// Reads the array of each input's name. An only input may also come from an only array, or from one for each column.
pub(super) fn read(bytes: &[u8], inputs: &[Endpoint], reading: &mut Reading) -> Result<Vec<Array>> {
    let mut archive = Archive::open(bytes)?;
    let wanted: Vec<String> = inputs.iter().map(|input| input.name.clone()).collect();
    let found = archive.find_read(&wanted, &Vec::from_iter(inputs.iter().map(|input| !input.is_unread())));
    if let [input] = inputs {
        let count = archive.names.len();
        let columns = &input.port.columns;
        let are_read =
            |count: usize| Vec::from_iter(column_needs(input, count).iter().map(|&need| need != Need::Unread));
        let by_column = archive.find_read(columns, &are_read(columns.len()));
        // A column may be named as the input is. If only one is read, its array may be alone.
        let is_table = if count == 1 {
            found.is_err() && columns.len() > 1 && by_column.is_ok()
        } else {
            found.is_err() || by_column.is_ok()
        };
        if !columns.is_empty() && is_table {
            return Ok(vec![archive.table(&by_column?, input)?]);
        }
        if count == 1 {
            return Ok(vec![archive.array(0, input)?]);
        }
        if found.is_err() && input.given_shape().last() == Some(&count) {
            reading.notices.push(format!("its {count} arrays are read as columns, in the order saved"));
            reading.columns = archive.names.clone();
            let columns = are_read(count).into_iter().enumerate().map(|(at, is_read)| is_read.then_some(at));
            return Ok(vec![archive.table(&Vec::from_iter(columns), input)?]);
        }
    }
    found?
        .into_iter()
        .zip(inputs)
        .map(|(at, input)| at.map_or(Ok(Array::UNREAD), |at| archive.array(at, input)))
        .collect()
}

/// Reads the array of an input's name, if there is one.
pub(super) fn read_if_held(bytes: &[u8], input: &Endpoint) -> Result<Option<Array>> {
    let mut archive = Archive::open(bytes)?;
    let found = archive.find(std::slice::from_ref(&input.name)).ok();
    found.map(|found| archive.array(found[0], input)).transpose()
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
