//! Reads ONNX models into the `tensor` dialect.
//!
//! Whatever does not depend on an input is computed here, so the module holds only what the server must do. A model
//! is either imported with its meaning intact, or refused with one error that lists every node in the way.

mod batch;
mod builder;
mod constant;
mod control;
mod decryptor;
mod deferred;
mod demand;
mod encoding;
mod exact;
mod external;
mod functions;
mod graph;
mod mapping;
mod masks;
mod names;
mod node;
mod ops;
mod options;
mod ports;
mod proto;
mod refusal;
mod schedule;
mod stored;
mod symbolic;
#[cfg(test)]
mod tests;
mod trace;
mod value;
mod walk;
mod wire;

use std::path::Path;

use chet_ir::{Diagnostic, Result, read_bounded};

pub use graph::Imported;
pub use options::ImportOptions;

/// Bytes in an ONNX file, which is as much as protobuf allows. Larger models keep their weights in other files.
const MAX_FILE_BYTES: u64 = 2 << 30;

/// Imports an ONNX file, with any external data in its folder.
pub fn import(path: &Path, options: &ImportOptions) -> Result<Imported> {
    let folder = path.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."));
    import_from(&read_bounded(path, MAX_FILE_BYTES)?, &path.display().to_string(), Some(folder), options)
}

/// Imports an ONNX model that holds its own weights. It reads no file.
pub fn import_bytes(bytes: &[u8], options: &ImportOptions) -> Result<Imported> {
    import_from(bytes, "the model", None, options)
}

fn import_from(bytes: &[u8], name: &str, folder: Option<&Path>, options: &ImportOptions) -> Result<Imported> {
    let names = bumpalo::Bump::new();
    let mut model = proto::Model::decode(bytes).map_err(|why| {
        let help = match bytes {
            [b'P', b'K', ..] | [0x80, 2..=5, ..] | [0x89, b'H', b'D', b'F', ..] => {
                "this looks like a framework's own file; export it with torch.onnx.export, tf2onnx or skl2onnx"
            }
            _ if bytes.starts_with(b"version https://git-lfs") => "this is a Git LFS pointer; run `git lfs pull`",
            _ => "copy or export the model again",
        };
        Diagnostic::new(format!("cannot read {name} as ONNX: {why}")).help(help)
    })?;
    functions::inline(&mut model.graph, &model.functions, &names)?;
    graph::import(&model, folder, options)
}
