//! A program at any stage of compilation.

use std::fmt;
use std::path::Path;

use chet_dialects::{Endpoint, Interface, Module, Need, OneHot};
use chet_ir::{Diagnostic, ErrorKind, Source};
use chet_runtime::{check_memory, check_params, client_module, exposure_warnings};

use crate::compile::Agenda;
use crate::onnx::{self, ImportOptions, Imported};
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
    /// For an input: what the calibration data called each value of a row, if it had names.
    pub columns: Vec<String>,
    /// For an input of text: the category that each number from zero stands for. Give any other as -1, and a
    /// missing one as NaN, as [`Program::category_values`] does.
    pub categories: Vec<String>,
    /// For an input: the row-major positions of the values that the model does not read. They may be anything, and are
    /// not encrypted.
    pub unread: Vec<usize>,
    /// For an output: the class that each of its values stands for if it is `whole`, and else that of each column.
    pub classes: Vec<String>,
    /// Whether it holds whole numbers, such as token numbers or classes.
    pub whole: bool,
}

impl TensorInfo {
    fn of(endpoint: &Endpoint) -> Self {
        let port = &endpoint.port;
        let needs = port.one_hot.as_ref().map(OneHot::needs).unwrap_or_default();
        Self {
            name: endpoint.name.clone(),
            shape: endpoint.given_shape().into(),
            columns: port.columns.clone(),
            categories: port.one_hot.as_ref().map(|one_hot| one_hot.words.clone()).unwrap_or_default(),
            unread: needs.iter().enumerate().filter(|(_, need)| **need == Need::Unread).map(|(at, _)| at).collect(),
            classes: port.classes.clone(),
            whole: port.whole || port.finish.as_ref().is_some_and(|finish| finish.is_whole()),
        }
    }
}

/// What a data file holds.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Inputs {
    /// At least one sample.
    pub samples: Vec<Sample>,
    /// What the file calls its columns, if the program has no names for them. [`CompileOptions::columns`] takes these.
    pub columns: Vec<String>,
    /// What the user should know of how the file was read.
    pub notices: Vec<String>,
}

/// An error in reading or loading a program is the model's, unless it is known to be another's.
pub(crate) fn of_model(error: Diagnostic) -> Diagnostic {
    error.of(ErrorKind::Model)
}

/// Whether a file is to be read as an ONNX model.
pub(crate) fn is_onnx(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("onnx"))
}

/// Refuses a program that would not fit the memory while it is read.
fn check_room_to_load(path: &Path) -> chet_ir::Result<()> {
    /// The text itself, and the ops that it spells.
    const PER_TEXT_BYTE: u64 = 8;
    /// The file itself, and its numbers as doubles.
    const PER_STORED_BYTE: u64 = 3;
    let size = |path: &Path| path.metadata().map_or(0, |metadata| metadata.len());
    let weights = size(&path.with_added_extension("safetensors"));
    check_memory(
        size(path).saturating_mul(PER_TEXT_BYTE).saturating_add(weights.saturating_mul(PER_STORED_BYTE)),
        "reading the program",
    )
}

/// Reads a `.chet` file. One that is neither text nor named so is more likely a model.
pub(crate) fn read_text(path: &Path) -> chet_ir::Result<Source> {
    check_room_to_load(path)?;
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
        Self::load_with(path, &ImportOptions::new())
    }

    /// As [`Self::load`], with options for an ONNX model.
    pub fn load_with(path: impl AsRef<Path>, options: &ImportOptions) -> Result<Self> {
        let path = path.as_ref();
        if is_onnx(path) {
            return Self::imported(onnx::import(path, options));
        }
        let module = read_text(path).and_then(|source| Module::parse(source, path.parent()));
        Self::new(module.map_err(of_model)?, Vec::new())
    }

    /// Imports an ONNX model that holds its own weights. It reads no file.
    pub fn from_onnx(bytes: &[u8]) -> Result<Self> {
        Self::from_onnx_with(bytes, &ImportOptions::new())
    }

    /// As [`Self::from_onnx`], with options.
    pub fn from_onnx_with(bytes: &[u8], options: &ImportOptions) -> Result<Self> {
        Self::imported(onnx::import_bytes(bytes, options))
    }

    fn imported(outcome: chet_ir::Result<Imported>) -> Result<Self> {
        let Imported { module, notices } = outcome.map_err(of_model)?;
        Self::new(module, notices)
    }

    /// Reads the text of a `.chet` file whose constants are all inline, as `Display` writes them.
    pub fn parse(text: &str) -> Result<Self> {
        Self::new(Module::parse(Source::new("<text>", text), None).map_err(of_model)?, Vec::new())
    }

    /// Writes a `.chet` file, whole or not at all. Large constants go beside it, under its name plus `.safetensors`.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        Ok(self.module.save(path.as_ref())?)
    }

    /// Runs the passes that the program still needs before it can run under encryption.
    pub fn compile(&self, options: &CompileOptions) -> Result<Self> {
        let mut module = self.module.clone();
        let context = options.context(&mut module)?;
        let mut agenda = Agenda::new(&module, &context);
        let total = agenda.total;
        let mut done = 0;
        context.progress.report("compiling", done, total);
        let client = options.client.as_ref().map(|client| &client.module);
        let outcome = crate::compile::compile(&mut module, &context, client, |pass, _, _| {
            done = agenda.finish(pass);
            context.progress.report("compiling", done, total);
        });
        let ignored = outcome.map_err(|error| error.of(ErrorKind::Compile))?;
        // Keeping a client takes fewer passes.
        if done < total {
            context.progress.report("compiling", total, total);
        }
        Self::new(module, [self.notices.clone(), context.take_notices(), ignored].concat())
    }

    /// The client's half of a compiled program: its parameters, layouts and list of keys, with no weights.
    pub fn client(&self) -> Result<Self> {
        Self::new(client_module(&self.module).map_err(of_model)?, Vec::new())
    }

    /// What importing and compiling had to say that is not an error. Show these to the user.
    pub fn notices(&self) -> &[String] {
        &self.notices
    }

    /// The inputs, in the order of a [`Sample`].
    pub fn inputs(&self) -> Vec<TensorInfo> {
        self.interface.inputs.iter().map(TensorInfo::of).collect()
    }

    /// The outputs, in the order of a [`Sample`].
    pub fn outputs(&self) -> Vec<TensorInfo> {
        self.interface.outputs.iter().map(TensorInfo::of).collect()
    }

    /// The names of the model's inputs that [`ImportOptions::fix`] has made constants.
    pub fn fixed_inputs(&self) -> Vec<String> {
        data::fixed::of(&self.interface.inputs).iter().map(|fixed| fixed.name.clone()).collect()
    }

    /// Refuses the values of any number of samples for one of the [`fixed_inputs`](Self::fixed_inputs), unless they are
    /// those at which it is fixed.
    pub fn check_fixed(&self, name: &str, values: &[f64]) -> Result<()> {
        let fixed = data::fixed::of(&self.interface.inputs).iter().find(|fixed| fixed.name == name);
        let unknown = || chet_ir::error!(Data: "no input {} is fixed", data::quoted(name));
        Ok(data::fixed::check(fixed.ok_or_else(unknown)?, values)?)
    }

    /// Finds the program's columns among those of a table, as it does in a CSV file: in any order and letter case, and
    /// as an exporter may have rewritten them. An input of one value goes by its own name.
    ///
    /// Gives the position in `names` of each value of a row, over all inputs in order. It is `None` if the program
    /// has no names for its columns, and an error if one of them is missing.
    pub fn match_columns(&self, names: &[impl AsRef<str>]) -> Result<Option<Vec<usize>>> {
        let inputs = &self.interface.inputs;
        let Some(wanted) = data::names::of_inputs(inputs) else { return Ok(None) };
        let found = data::names::find(&wanted, &names.iter().map(AsRef::as_ref).collect::<Vec<_>>(), "column");
        match &inputs[..] {
            [only] if only.port.columns.is_empty() => Ok(found.ok()),
            _ => Ok(Some(found?)),
        }
    }

    /// The parameters and sizes of a compiled program, or `None` if it has no parameters yet.
    pub fn summary(&self) -> Option<Summary> {
        Summary::of(&self.module)
    }

    /// Reads samples for this program from a `.npy`, `.npz`, `.csv`, PNG or JPEG file.
    pub fn read_inputs(&self, path: impl AsRef<Path>) -> Result<Inputs> {
        self.read(path.as_ref(), false)
    }

    /// As [`Self::read_inputs`], but a faulty value is a NaN, so that its sample can be refused alone.
    pub fn read_inputs_keep_going(&self, path: impl AsRef<Path>) -> Result<Inputs> {
        self.read(path.as_ref(), true)
    }

    fn read(&self, path: &Path, keeps_going: bool) -> Result<Inputs> {
        let data::Loaded { samples, columns, notices } = data::read(path, &self.interface.inputs, keeps_going)?;
        Ok(Inputs { samples, columns, notices })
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
