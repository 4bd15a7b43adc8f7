//! `chet-run`.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use chet_dialects::{Interface, Module, Stage};
use chet_passes::{Batch, compile_pipeline, parse_size};
use chet_runtime::{Backend, Options, Run, Session, check_encodable, screen};
use clap::{Args, CommandFactory, Parser, Subcommand};
use serde_json::{Map, Value, json};

use super::compiling::{Compiling, Describing, compile, read_samples};
use super::deploy::Deploy;
use super::files::{Outputs, check_outputs, is_standard};
use super::importing::Importing;
use super::samples::{self, Refusals};
use super::{Stop, demo, microbench, opt, terminal};
use crate::{Program, Sample, data, inspect};

const EXAMPLES: &str = "\
Examples:
  chet-run demo
  chet-run model.onnx --input samples.npy --max-error 0.01 --output results.npy
  chet-run model.chet --input digit.png
  chet-run model.chet --input samples.npy --backend noise --compare
  chet-run serve model.chet --listen 127.0.0.1:8080
  chet-run keygen client.chet --secret-key my.sk --eval-keys my.ek
  chet-run query client.chet --server http://127.0.0.1:8080 --secret-key my.sk --eval-keys my.ek --input digit.png";

/// Runs programs on encrypted data.
#[derive(Parser)]
#[command(name = "chet-run", version, after_help = format!("{EXAMPLES}\n\n{}", super::PAPER), arg_required_else_help = true)]
#[command(args_conflicts_with_subcommands = true, subcommand_negates_reqs = true)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    /// The threads to use. Default: one for each core.
    #[arg(long, global = true, value_name = "T", value_parser = clap::value_parser!(u16).range(1..=1024))]
    threads: Option<u16>,
    /// Prints the script that completes this tool's arguments in a shell.
    #[arg(long, value_name = "SHELL", exclusive = true)]
    completions: Option<clap_complete::Shell>,
    #[command(flatten)]
    running: Running,
}

#[derive(Subcommand)]
enum Command {
    /// Classifies a handwritten digit under encryption, with a model that is built in.
    Demo(demo::Demo),
    #[command(flatten)]
    Deploy(Box<Deploy>),
    /// Measures this machine, and writes the rates for --cost-model. Run it while the machine is idle.
    Microbench(microbench::Microbench),
}

#[derive(Args)]
struct Running {
    /// An .onnx model, a .chet file at any level, or `-` for standard input. What is not yet compiled is compiled first.
    #[arg(required_unless_present = "completions")]
    program: Option<PathBuf>,
    /// One or more samples: .npy, .npz, .csv, PNG or JPEG. Without --calibrate they also serve to calibrate.
    #[arg(long, value_name = "X")]
    input: Option<PathBuf>,
    /// Where the results go: .npy, .npz, .csv or .json. Default: the terminal.
    #[arg(short, long, value_name = "Y")]
    output: Option<PathBuf>,
    /// ckks encrypts. plain is exact, and compiles only if an option for that is given. noise simulates ckks's errors.
    #[arg(long, value_name = "ckks|plain|noise", default_value = "ckks")]
    backend: Backend,
    /// The most that encoded weights may take, such as 2GB. The rest are encoded at each use. Default: fits the machine.
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    memory_limit: Option<u64>,
    /// Prints the time of an evaluation, by layer and by kind of instruction.
    #[arg(long)]
    profile: bool,
    /// Prints each layer's range, its error against the clear value, and the bits left.
    #[arg(long)]
    compare: bool,
    #[command(flatten)]
    refusals: Refusals,
    #[command(flatten)]
    importing: Importing,
    #[command(flatten)]
    compiling: Compiling,
    #[command(flatten)]
    describing: Describing,
}

fn load(path: &Path, importing: &Importing) -> Result<Program, Stop> {
    importing.check(path)?;
    if let Some(name) = path.to_str().filter(|name| Command::has_subcommand(name) && !path.exists()) {
        return Err(Stop::usage(format!("`{name}` is a command, and must come first"), "put the flags after it"));
    }
    if is_standard(path) {
        return Ok(Program::new(Module::parse(opt::read_source(path)?, path.parent())?, Vec::new())?);
    }
    importing.load(path)
}

impl Running {
    /// Whether a module goes through the compiler first.
    fn compiles(&self, module: &Module) -> bool {
        let lacks_instructions = self.profile && Stage::of(module) != Stage::Hisa;
        let unfinished = self.backend != Backend::Plain && !compile_pipeline(module).is_empty();
        self.compiling.is_given() || lacks_instructions || unfinished
    }

    fn figures(&self, run: &Run) -> Map<String, Value> {
        let figures = [
            ("backend", json!(self.backend.word())),
            ("threads", json!(rayon::current_num_threads())),
            ("setup_seconds", json!(run.setup_seconds)),
            ("eval_seconds", json!(run.eval_seconds)),
            ("ntts", json!(run.work[0])),
            ("streamed_bytes", json!(run.work[1])),
        ];
        figures.into_iter().map(|(name, value)| (name.into(), value)).chain(samples::figures(&run.refused)).collect()
    }

    fn run(&self, path: &Path) -> Result<(), Stop> {
        let mut given = load(path, &self.importing)?;
        let output = self.output.as_deref().filter(|path| !is_standard(path));
        let inputs = self.compiling.inputs().chain([path]).chain(self.input.as_deref());
        let inputs: Vec<_> = inputs.chain(given.module.weights_path()).collect();
        check_outputs(&inputs, &self.describing.outputs().chain(output).collect::<Vec<_>>())?;
        output.map_or(Ok(()), |path| data::check_destination(path, &given.interface.outputs)).map_err(Stop::Usage)?;
        let calibration = self.compiling.calibration(&mut given.module)?;
        let inputs = self.compiling.inputs_of(&given.module, calibration.as_deref().unwrap_or_default())?;
        let samples = match &self.input {
            Some(path) => read_samples(path, &inputs, self.refusals.keep_going)?,
            None if given.interface.inputs.is_empty() => vec![Vec::new()],
            None => return Err(Stop::usage("the program needs samples to run on", "give them with --input")),
        };

        let (program, model) = if self.compiles(&given.module) {
            // A sample that is refused whatever the ranges are must not keep the others from setting them.
            let is_sound = |sample: &&Sample| {
                inputs.iter().zip(*sample).all(|(input, tensor)| check_encodable(0, input, tensor).is_ok())
            };
            let calibration = match &calibration {
                Some(given) => Vec::from_iter(given),
                None => samples.iter().filter(is_sound).collect(),
            };
            let mut context = self.compiling.context(&mut given.module, &calibration, None)?;
            given.interface = Interface::of(&given.module)?.without_guards();
            let mut module = given.module.clone();
            if let Some(Batch::Auto { samples: count }) = &mut context.options.batch {
                *count = Some(samples.len());
            }
            compile(&mut module, &context, None, |_, _, _| {})?.iter().for_each(terminal::note);
            let is_model = self.compare && Stage::of(&given.module) != Stage::Hisa;
            let program = Program::new(module, Vec::new())?;
            program.notices().iter().for_each(terminal::note);
            (program, is_model.then_some(given))
        } else {
            (given, None)
        };
        let mut outputs = Outputs::default();
        let rates = self.compiling.cost_model()?;
        self.describing.describe(path, &program, &rates, &mut outputs)?;

        let mut options = Options::new(self.backend);
        (options.memory_limit, options.progress) = (self.memory_limit, terminal::progress());
        // The comparison comes out even if the run is then refused, as that is when it is most wanted.
        let comparison = self.compare.then(|| inspect::compare(&program, model.as_ref(), &samples, &options));
        let comparison = comparison.transpose()?.unwrap_or_default();
        options.profile = self.profile;
        let run = self.evaluate(&program, &samples, &options).inspect_err(|_| terminal::log(&comparison))?;

        let standard = Path::new("-");
        outputs.text(standard, &comparison)?;
        run.timings.iter().try_for_each(|timings| outputs.text(standard, &inspect::profile(timings)))?;
        self.describing.report(&program, &rates, self.memory_limit, self.figures(&run), &mut outputs)?;
        samples::conclude(&run.refused, samples.len(), || {
            match output {
                Some(path) => data::write(path, &program.interface.outputs, &run.outputs)?,
                None => outputs.text(standard, &data::render(&program.interface.outputs, &run.outputs)?)?,
            }
            outputs.finish()
        })
    }

    fn evaluate(&self, program: &Program, samples: &[Sample], options: &Options) -> Result<Run, Stop> {
        self.refusals.check(&screen(&program.interface, samples)?, samples.len())?;
        if self.backend == Backend::Ckks {
            samples::suggest_batch(program.module.header.batch.unwrap_or(1), samples.len());
        }
        let run = Session::load(&program.module, options)?.run_keep_going(samples)?;
        self.refusals.check(&run.refused, samples.len()).map(|()| run)
    }
}

pub(super) fn main(arguments: Vec<OsString>) -> Result<(), Stop> {
    let cli = Cli::parse_from(arguments);
    if let Some(shell) = cli.completions {
        return super::completions(Cli::command(), shell);
    }
    let mut pool = rayon::ThreadPoolBuilder::new().num_threads(cli.threads.map_or(0, usize::from));
    // A client's steps are so short that waking another thread for each would take as long as doing them.
    if matches!(&cli.command, Some(Command::Deploy(command)) if command.is_client()) {
        pool = pool.use_current_thread();
    }
    pool.build_global().map_err(|why| format!("cannot start the threads: {why}"))?;
    match cli.command {
        Some(Command::Demo(demo)) => demo.run(),
        Some(Command::Deploy(command)) => command.run(),
        Some(Command::Microbench(microbench)) => microbench.run(),
        None => cli.running.run(cli.running.program.as_deref().unwrap_or(Path::new("-"))),
    }
}
