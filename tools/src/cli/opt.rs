//! `chet-opt`.

use std::ffi::OsString;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use chet_dialects::{Module, hisa};
use chet_ir::{Result, Source, StagedFile, limits};
use chet_passes::{Context, PASSES, PassManager, erases_placement};
use clap::{CommandFactory, Parser};

use super::compiling::{Compiling, Describing, compile};
use super::expect::{self, Expected, SEPARATOR};
use super::files::{Outputs, check_outputs, is_standard, weights_beside};
use super::flags::PassFlags;
use super::importing::Importing;
use super::{Stop, terminal};
use crate::Program;
use crate::program::{is_onnx, read_text};

const EXAMPLES: &str = "\
Examples:
  chet-opt model.onnx --compile --calibrate samples.npy --max-error 0.01 -o model.chet
  chet-opt model.chet --explain --emit-client client.chet
  chet-opt model.onnx --canonicalize --cse --dce";

/// Verifies, transforms and compiles programs for encrypted inference.
#[derive(Parser)]
#[command(name = "chet-opt", version, after_help = format!("{EXAMPLES}\n\n{}", super::PAPER), arg_required_else_help = true)]
struct Opt {
    /// An .onnx model, a .chet file at any level, or `-` for standard input.
    #[arg(required_unless_present = "completions")]
    input: Option<PathBuf>,
    /// Where the result goes. Default: standard output, unless a description of the program is asked for.
    #[arg(short, long, value_name = "OUT.chet")]
    output: Option<PathBuf>,
    /// After the passes named, runs all those that the program still needs.
    #[arg(long)]
    compile: bool,
    /// Compiles new weights so that this client file, and all keys made from it, go on working.
    #[arg(long, value_name = "CLIENT.chet", requires = "compile", help_heading = "Compiling")]
    keep_client: Option<PathBuf>,
    /// Prints the script that completes this tool's arguments in a shell.
    #[arg(long, value_name = "SHELL", exclusive = true)]
    completions: Option<clap_complete::Shell>,
    #[command(flatten)]
    importing: Importing,
    #[command(flatten)]
    compiling: Compiling,
    #[command(flatten)]
    describing: Describing,
    #[command(flatten)]
    passes: PassFlags,
    /// Prints the module to standard error after each pass.
    #[arg(long, help_heading = "Debugging")]
    print_ir_after_all: bool,
    /// Prints `elided<...>` for each constant of more than N numbers, or 16. Such text cannot be read back.
    #[arg(long, value_name = "N", help_heading = "Debugging")]
    #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "16")]
    elide_constants: Option<usize>,
    /// Prints each pass's time to standard error.
    #[arg(long, help_heading = "Debugging")]
    timing: bool,
    /// Treats each piece between `// -----` lines as a module of its own.
    #[arg(long, help_heading = "Debugging", conflicts_with = "Describing")]
    split_input_file: bool,
    /// Succeeds when the errors are those that `// expected-error {{text}}` comments announce.
    #[arg(long, help_heading = "Debugging", conflicts_with = "Describing")]
    verify_diagnostics: bool,
}

pub(super) fn read_source(input: &Path) -> Result<Source> {
    if !is_standard(input) {
        return read_text(input);
    }
    let mut bytes = Vec::new();
    let read = std::io::stdin().take(limits::MAX_TEXT_BYTES + 1).read_to_end(&mut bytes);
    read.map_err(|why| format!("cannot read standard input: {why}"))?;
    Source::decode("<stdin>", bytes)
}

impl Opt {
    fn parse_module(&self, input: &Path, source: Source) -> Result<Module> {
        let mut module = Module::parse_unverified(source, input.parent())?;
        if self.passes.0.first().is_some_and(|call| erases_placement(&call.name)) {
            hisa::verify_unplaced(&mut module)?;
        } else {
            module.infer_and_verify()?;
        }
        Ok(module)
    }

    fn text(&self, module: &Module) -> String {
        self.elide_constants.map_or_else(|| module.to_string(), |limit| module.elided(limit).to_string())
    }

    fn log_time(&self, step: &str, time: Duration) {
        if self.timing {
            terminal::log(format_args!("{:11.5} s  {step}\n", time.as_secs_f64()));
        }
    }

    fn transform(&self, mut module: Module) -> Result<Program> {
        let samples = self.compiling.calibration(&mut module)?.unwrap_or_default();
        let client = self.keep_client.as_deref().filter(|_| self.compile).map(Program::load).transpose()?;
        let client = client.as_ref().map(|client| &client.module);
        let context = self.compiling.context(&mut module, &Vec::from_iter(&samples), client)?;
        drop(samples);
        let after = |name: &str, module: &Module, time: Duration| {
            context.take_notices().iter().for_each(terminal::note);
            if self.print_ir_after_all {
                terminal::log(format_args!("// IR after {name}\n{}", self.text(module)));
            }
            self.log_time(name, time);
        };
        let outcome = PassManager::new(PASSES, &self.passes.0, &context)?.run(&mut module, after);
        context.take_notices().iter().for_each(terminal::note);
        outcome?;
        if self.compile {
            let unread = compile(&mut module, &context, client, after)?;
            unread.iter().filter(|_| self.passes.0.is_empty()).for_each(terminal::note);
        }
        let program = Program::new(module, Vec::new())?;
        program.notices().iter().for_each(terminal::note);
        Ok(program)
    }

    fn check_files(&self, input: &Path, weights: Option<&Path>) -> Result<(), Stop> {
        let inputs: Vec<_> =
            self.compiling.inputs().chain([input]).chain(weights).chain(self.keep_client.as_deref()).collect();
        let is_file = |path: &&Path| !is_standard(path) && !StagedFile::is_stream(path);
        let beside = self.output.as_deref().filter(is_file).map(weights_beside);
        let outputs = self.output.as_deref().into_iter().chain(beside.as_deref()).chain(self.describing.outputs());
        check_outputs(&inputs, &outputs.collect::<Vec<_>>())
    }

    /// Reads a file of tests: several modules, or ones that announce their errors.
    fn run_tests(&self, input: &Path) -> Result<(), Stop> {
        self.check_files(input, None)?;
        let piece = |source: Source| {
            let expected = if self.verify_diagnostics { Expected::find(&source)? } else { None };
            let outcome = self.parse_module(input, source).and_then(|module| self.transform(module));
            match expected {
                Some(expected) => expected.check(outcome.err()).map(|()| None),
                None => outcome.map(|program| Some(self.text(&program.module))),
            }
        };
        let source = read_source(input)?;
        let pieces = if self.split_input_file { expect::split(&source) } else { vec![source] };
        let outcomes = pieces.into_iter().map(|source| piece(source).map_err(terminal::error)).collect::<Vec<_>>();
        let texts = outcomes.into_iter().filter_map(Result::transpose).collect::<Result<Vec<_>, ()>>();
        let text = texts.map_err(|()| Stop::Reported)?.join(&format!("\n{SEPARATOR}\n\n"));
        let mut outputs = Outputs::default();
        outputs.text(self.output.as_deref().unwrap_or(Path::new("-")), &text)?;
        outputs.finish()
    }

    fn run(&self, input: &Path) -> Result<(), Stop> {
        let start = Instant::now();
        let module = if is_onnx(input) {
            self.importing.load(input)?.module
        } else {
            self.parse_module(input, read_source(input)?)?
        };
        self.log_time("parse", start.elapsed());
        self.check_files(input, module.weights_path())?;
        let (program, mut outputs) = (self.transform(module)?, Outputs::default());
        let standard = self.describing.outputs().next().is_none().then_some(Path::new("-"));
        if let Some(path) = self.output.as_deref().or(standard) {
            let start = Instant::now();
            match self.elide_constants {
                Some(_) => outputs.text(path, &self.text(&program.module))?,
                None => outputs.module(path, &program.module)?,
            }
            self.log_time("print", start.elapsed());
        }
        let rates = self.compiling.cost_model()?;
        self.describing.describe(input, &program, &rates, &mut outputs)?;
        self.describing.report(&program, &rates, None, Default::default(), &mut outputs)?;
        outputs.finish()
    }
}

pub(super) fn main(arguments: Vec<OsString>) -> Result<(), Stop> {
    let opt = Opt::parse_from(arguments);
    if let Some(shell) = opt.completions {
        return super::completions(Opt::command(), shell);
    }
    PassManager::new(PASSES, &opt.passes.0, &Context::default()).map_err(Stop::Usage)?;
    if opt.compiling.is_given() && !opt.compile && opt.passes.0.is_empty() {
        return Err(Stop::usage("options for compiling are given, but no pass is run", "add --compile"));
    }
    if opt.output.as_deref().is_some_and(is_onnx) {
        return Err(Stop::usage("chet-opt writes .chet files, not ONNX models", "end the output's name in .chet"));
    }
    let input = opt.input.as_deref().unwrap_or(Path::new("-"));
    opt.importing.check(input)?;
    if opt.split_input_file || opt.verify_diagnostics { opt.run_tests(input) } else { opt.run(input) }
}
