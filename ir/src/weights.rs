//! The safetensors file that holds a module's large constants.
//!
//! `stored<N>` is the tensor `N` if it is dense. A sparse one is `N.indices`, `N.values` and `N.length`, or
//! `N.codes` and `N.palette`. Numbers are stored as `F32` when that loses nothing.

use std::borrow::Cow;
use std::path::{Component, Path};

use indexmap::IndexMap;
use safetensors::tensor::{Dtype, Metadata, SafeTensors, View};

use crate::constant::Packing;
use crate::storage::read_bounded;
use crate::{Attr, Dense, Diagnostic, Result, bail, ensure, limits, record};

record! {
    /// Ties a `.chet` file to its weights.
    pub(crate) struct WeightsFile {
        /// The name of a file in the same folder.
        file: String,
        /// The BLAKE3 hash of that file, in hexadecimal.
        blake3: String,
    }
}

struct Tensor {
    dtype: Dtype,
    shape: Vec<usize>,
    bytes: Vec<u8>,
}

impl Tensor {
    fn numbers(shape: &[usize], values: &[f64]) -> Self {
        let (dtype, bytes) = if values.iter().all(|&value| f64::from(value as f32) == value) {
            (Dtype::F32, values.iter().flat_map(|&value| (value as f32).to_le_bytes()).collect())
        } else {
            (Dtype::F64, values.iter().flat_map(|value| value.to_le_bytes()).collect())
        };
        Self { dtype, shape: shape.to_vec(), bytes }
    }

    fn indices(values: &[u32]) -> Self {
        let bytes = values.iter().flat_map(|value| value.to_le_bytes()).collect();
        Self { dtype: Dtype::U32, shape: vec![values.len()], bytes }
    }
}

impl View for Tensor {
    fn dtype(&self) -> Dtype {
        self.dtype
    }

    fn shape(&self) -> &[usize] {
        &self.shape
    }

    fn data(&self) -> Cow<'_, [u8]> {
        Cow::Borrowed(&self.bytes)
    }

    fn data_len(&self) -> usize {
        self.bytes.len()
    }
}

/// Collects constants, each distinct one once.
#[derive(Default)]
pub(crate) struct WeightsWriter(IndexMap<blake3::Hash, Vec<(&'static str, Tensor)>>);

impl WeightsWriter {
    /// Stores a dense or sparse constant, and returns its number.
    pub fn add(&mut self, attr: &Attr) -> usize {
        let parts = match attr {
            Attr::Dense(dense) => vec![("", Tensor::numbers(dense.shape(), dense.data()))],
            Attr::Sparse(sparse) => match &*sparse.0 {
                Packing::Indexed { len, indices, values } => vec![
                    (".length", Tensor::indices(&[*len as u32])),
                    (".indices", Tensor::indices(indices)),
                    (".values", Tensor::numbers(&[values.len()], values)),
                ],
                Packing::Coded { codes, palette } => vec![
                    (".codes", Tensor { dtype: Dtype::U8, shape: vec![codes.len()], bytes: codes.clone() }),
                    (".palette", Tensor::numbers(&[palette.len()], palette)),
                ],
            },
            _ => Vec::new(),
        };
        let mut hasher = blake3::Hasher::new();
        for (suffix, tensor) in &parts {
            hasher.update(format!("{suffix}{:?}{:?}", tensor.dtype, tensor.shape).as_bytes()).update(&tensor.bytes);
        }
        self.0.insert_full(hasher.finalize(), parts).0
    }

    /// The file's bytes, or `None` if nothing was stored.
    pub fn finish(self) -> Result<Option<Vec<u8>>> {
        if self.0.is_empty() {
            return Ok(None);
        }
        let numbered = self.0.into_values().enumerate();
        let tensors =
            numbered.flat_map(|(n, parts)| parts.into_iter().map(move |(suffix, t)| (format!("{n}{suffix}"), t)));
        safetensors::serialize(tensors, None).map(Some).map_err(|why| format!("cannot store the weights: {why}").into())
    }
}

/// A weights file whose hash has been checked.
pub(crate) struct WeightsReader {
    bytes: Vec<u8>,
    data_start: usize,
    metadata: Metadata,
    /// What has been read, so that many uses of one constant share its memory.
    cache: std::cell::RefCell<IndexMap<usize, Attr>>,
}

impl WeightsReader {
    pub fn open(weights: &WeightsFile, folder: Option<&Path>) -> Result<Self> {
        let name = weights.file.escape_debug();
        let parts: Vec<_> = Path::new(&weights.file).components().collect();
        ensure!(matches!(parts[..], [Component::Normal(_)]), "the weights file `{name}` is not a plain file name";
            help: "weights must lie beside the .chet file");
        let Some(folder) = folder else {
            bail!("this program's weights are in `{name}`, and it was not read from a file"; help: "give the .chet file's path")
        };
        let path = folder.join(&weights.file);
        if let (Ok(real), Ok(folder)) = (path.canonicalize(), folder.join(".").canonicalize()) {
            ensure!(real.starts_with(folder), "the weights file `{name}` links to a place outside the program's folder";
                help: "copy it beside the .chet file");
            ensure!(real.is_file(), "the weights file `{name}` is not a regular file");
        }
        let bytes = read_bounded(&path, limits::MAX_WEIGHTS_BYTES)
            .map_err(|error| error.help("keep a .chet file and its weights file together"))?;
        ensure!(blake3::hash(&bytes).to_hex().as_str() == weights.blake3, "`{name}` is not this program's weights file: its hash differs";
            help: "it is damaged or from another compilation; copy both files again, or compile again");
        let (header, metadata) =
            SafeTensors::read_metadata(&bytes).map_err(|why| format!("`{name}` is not a safetensors file: {why}"))?;
        Ok(Self { bytes, data_start: 8 + header, metadata, cache: Default::default() })
    }

    fn tensor(&self, name: &str) -> Result<(Dtype, &[usize], &[u8]), String> {
        let info = self.metadata.info(name).ok_or_else(|| format!("the weights file has no tensor `{name}`"))?;
        let (start, end) = info.data_offsets;
        Ok((info.dtype, &info.shape, &self.bytes[self.data_start..][start..end]))
    }

    fn numbers(&self, name: &str) -> Result<Vec<f64>, String> {
        match self.tensor(name)? {
            (Dtype::F32, _, bytes) => Ok(bytes.as_chunks().0.iter().map(|&b| f32::from_le_bytes(b).into()).collect()),
            (Dtype::F64, _, bytes) => Ok(bytes.as_chunks().0.iter().map(|&b| f64::from_le_bytes(b)).collect()),
            (dtype, ..) => Err(format!("tensor `{name}` of the weights file is {dtype:?}, not F32 or F64")),
        }
    }

    fn indices(&self, name: &str) -> Result<Vec<u32>, String> {
        match self.tensor(name)? {
            (Dtype::U32, _, bytes) => Ok(bytes.as_chunks().0.iter().map(|&b| u32::from_le_bytes(b)).collect()),
            (dtype, ..) => Err(format!("tensor `{name}` of the weights file is {dtype:?}, not U32")),
        }
    }

    pub fn get(&self, number: usize) -> Result<Attr> {
        if let Some(attr) = self.cache.borrow().get(&number) {
            return Ok(attr.clone());
        }
        let attr = self.read(number).map_err(Diagnostic::new)?;
        self.cache.borrow_mut().insert(number, attr.clone());
        Ok(attr)
    }

    fn read(&self, n: usize) -> Result<Attr, String> {
        let packing = if let Ok((Dtype::U8, _, codes)) = self.tensor(&format!("{n}.codes")) {
            Packing::Coded { codes: codes.to_vec(), palette: self.numbers(&format!("{n}.palette"))? }
        } else if let Ok(&[len]) = self.indices(&format!("{n}.length")).as_deref() {
            let (indices, values) = (self.indices(&format!("{n}.indices"))?, self.numbers(&format!("{n}.values"))?);
            Packing::Indexed { len: len as usize, indices, values }
        } else {
            let name = n.to_string();
            return Dense::new(self.tensor(&name)?.1.to_vec(), self.numbers(&name)?).map(Attr::Dense);
        };
        packing.checked().map(Attr::Sparse)
    }
}
