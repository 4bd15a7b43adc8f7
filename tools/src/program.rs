//! A program at any stage of compilation.

use std::fmt;
use std::path::Path;

use chet_dialects::{Interface, Module};
use chet_ir::Source;
use chet_runtime::{check_params, client_module, exposure_warnings, output_shape};

use crate::onnx::{self, Imported};
use crate::{CompileOptions, Result, Sample, Summary, data};

/// A verified program: a model as it was imported, a compiled one, or anything between.
#[derive(Clone)]
pub struct Program {
    pub(crate) module: Module,
    pub(crate) interface: Interface,
    notices: Vec<String>,
}

/// An input or an output of a program.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TensorInfo {
    /// What data files call it.
    pub name: String,
    /// Its shape in one sample.
    pub shape: Vec<usize>,
}

/// What a data file holds.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Inputs {
    /// At least one sample.
    pub samples: Vec<Sample>,
    /// What the user should know of how the file was read.
    pub notices: Vec<String>,
}

/// Whether a file is to be read as an ONNX model.
pub(crate) fn is_onnx(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("onnx"))
}

/// Reads a `.chet` file. One that is neither text nor named so is more likely a model.
pub(crate) fn read_text(path: &Path) -> chet_ir::Result<Source> {
    Source::read(path).map_err(|error| match path.extension() {
        Some(extension) if extension.eq_ignore_ascii_case("chet") => error,
        _ if path.is_file() => error.help("give a .chet file, or an ONNX model whose name ends in .onnx"),
        _ => error,
    })
}

impl Program {
    pub(crate) fn new(module: Module, mut notices: Vec<String>) -> Result<Self> {
        check_params(&module)?;
        let warnings: Vec<_> = exposure_warnings(&module)?.into_iter().filter(|new| !notices.contains(new)).collect();
        notices.extend(warnings);
        Ok(Self { interface: Interface::of(&module)?.without_guards(), module, notices })
    }

    /// Imports a file whose name ends in `.onnx`, or else reads a `.chet` file with its weights.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        if is_onnx(path) {
            return onnx::import(path).map(|Imported { module, notices }| Self::new(module, notices))?;
        }
        Self::new(Module::parse(read_text(path)?, path.parent())?, Vec::new())
    }

    /// Imports an ONNX model that holds its own weights. It reads no file.
    pub fn from_onnx(bytes: &[u8]) -> Result<Self> {
        onnx::import_bytes(bytes).map(|Imported { module, notices }| Self::new(module, notices))?
    }

    /// Reads the text of a `.chet` file whose constants are all inline, as `Display` writes them.
    pub fn parse(text: &str) -> Result<Self> {
        Self::new(Module::parse(Source::new("<text>", text), None)?, Vec::new())
    }

    /// Writes a `.chet` file, whole or not at all. Large constants go beside it, under its name plus `.safetensors`.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        Ok(self.module.save(path.as_ref())?)
    }

    /// Runs the passes that the program still needs before it can run under encryption.
    pub fn compile(&self, options: &CompileOptions) -> Result<Self> {
        let (mut module, context) = (self.module.clone(), options.context(&self.interface)?);
        let ignored = crate::compile::compile(&mut module, &context, |_, _, _| {})?;
        Self::new(module, [self.notices.clone(), context.take_notices(), ignored].concat())
    }

    /// The client's half of a compiled program: its parameters, layouts and list of keys, with no weights.
    pub fn client(&self) -> Result<Self> {
        Self::new(client_module(&self.module)?, Vec::new())
    }

    /// What importing and compiling had to say that is not an error. Show these to the user.
    pub fn notices(&self) -> &[String] {
        &self.notices
    }

    /// The inputs, in the order of a [`Sample`].
    pub fn inputs(&self) -> Vec<TensorInfo> {
        let inputs = self.interface.inputs.iter();
        inputs.map(|input| TensorInfo { name: input.name.clone(), shape: input.shape.to_vec() }).collect()
    }

    /// The outputs, in the order of a [`Sample`].
    pub fn outputs(&self) -> Vec<TensorInfo> {
        let outputs = self.interface.outputs.iter();
        outputs.map(|output| TensorInfo { name: output.name.clone(), shape: output_shape(output).into() }).collect()
    }

    /// The parameters and sizes of a compiled program, or `None` if it has no parameters yet.
    pub fn summary(&self) -> Option<Summary> {
        Summary::of(&self.module)
    }

    /// Reads samples for this program from a `.npy`, `.npz`, `.csv`, PNG or JPEG file.
    pub fn read_inputs(&self, path: impl AsRef<Path>) -> Result<Inputs> {
        let data::Loaded { samples, notices } = data::read(path.as_ref(), &self.interface.inputs)?;
        Ok(Inputs { samples, notices })
    }

    /// Writes this program's outputs to a `.npy`, `.npz`, `.csv` or `.json` file, whole or not at all.
    pub fn write_outputs(&self, path: impl AsRef<Path>, outputs: &[Sample]) -> Result<()> {
        Ok(data::write(path.as_ref(), &self.interface.outputs, outputs)?)
    }
}

/// The program's text, with every constant inline.
impl fmt::Display for Program {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.module.fmt(f)
    }
}

impl fmt::Debug for Program {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Program");
        fields.field("inputs", &self.inputs()).field("outputs", &self.outputs()).finish_non_exhaustive()
    }
}
