//! `chet-opt`.

use std::io::Read;
use std::path::{Path, PathBuf};

use chet_dialects::{Module, hisa};
use chet_ir::{Diagnostic, Result, Source, StagedFile, limits};
use chet_passes::{Context, PASSES, PassManager, compile_pipeline, erases_placement};
use clap::Parser;

use super::expect::{self, Expected};
use super::flags::{OptionFlags, PassFlags};
use super::{Stop, terminal};

/// Verifies, transforms and compiles programs for encrypted inference.
#[derive(Parser)]
#[command(name = "chet-opt", version)]
struct Opt {
    /// A .chet file at any level, or `-` for standard input.
    input: PathBuf,
    /// Where the result goes.
    #[arg(short, long, value_name = "OUT", default_value = "-")]
    output: PathBuf,
    /// After the passes named, runs all those that the program still needs.
    #[arg(long)]
    compile: bool,
    /// Prints the module to standard error after each pass.
    #[arg(long)]
    print_ir_after_all: bool,
    /// Treats each piece between `// -----` lines as a module of its own.
    #[arg(long)]
    split_input_file: bool,
    /// Succeeds when the errors are those that `// expected-error {{text}}` comments announce.
    #[arg(long)]
    verify_diagnostics: bool,
    /// Prints each pass's time to standard error.
    #[arg(long)]
    timing: bool,
    #[command(flatten)]
    options: OptionFlags,
    #[command(flatten)]
    passes: PassFlags,
}

fn is_standard(path: &Path) -> bool {
    path == Path::new("-")
}

impl Opt {
    fn source(&self) -> Result<Source> {
        if !is_standard(&self.input) {
            return Source::read(&self.input);
        }
        let mut bytes = Vec::new();
        let read = std::io::stdin().take(limits::MAX_TEXT_BYTES + 1).read_to_end(&mut bytes);
        read.map_err(|why| format!("cannot read standard input: {why}"))?;
        Source::decode("<stdin>", bytes)
    }

    fn parse_module(&self, source: Source) -> Result<Module> {
        let mut module = Module::parse_unverified(source, self.input.parent())?;
        if self.passes.0.first().is_some_and(|call| erases_placement(&call.name)) {
            hisa::erase_placement(&mut module);
        }
        module.infer_and_verify().map(|()| module)
    }

    fn transform(&self, mut module: Module, context: &Context) -> Result<Module> {
        let run = |calls: &[_], module: &mut Module| {
            let outcome = PassManager::new(PASSES, calls, context)?.run(module, |name, module, time| {
                context.take_notices().iter().for_each(terminal::note);
                if self.print_ir_after_all {
                    terminal::log(format_args!("// IR after {name}\n{module}"));
                }
                if self.timing {
                    terminal::log(format_args!("{:9.3} s  {name}\n", time.as_secs_f64()));
                }
            });
            context.take_notices().iter().for_each(terminal::note);
            outcome
        };
        run(&self.passes.0, &mut module)?;
        if self.compile {
            run(&compile_pipeline(&module), &mut module)?;
        }
        Ok(module)
    }

    /// The result of one piece of the input, or `None` if it fails as it says that it will.
    fn piece(&self, source: Source, context: &Context) -> Result<Option<Module>> {
        let expected = if self.verify_diagnostics { Expected::find(&source)? } else { None };
        let outcome = self.parse_module(source).and_then(|module| self.transform(module, context));
        match expected {
            Some(expected) => expected.check(outcome.err()).map(|()| None),
            None => outcome.map(Some),
        }
    }
}

pub(super) fn main() -> Result<(), Stop> {
    let opt = Opt::parse();
    let context = Context::new(opt.options.0.clone(), Vec::new());
    PassManager::new(PASSES, &opt.passes.0, &context).map_err(Stop::Usage)?;
    let source = opt.source()?;
    let pieces = if opt.split_input_file { expect::split(&source) } else { vec![source] };
    let outcomes: Vec<_> = pieces
        .into_iter()
        .map(|piece| opt.piece(piece, &context).inspect_err(|error| terminal::error(error)))
        .collect();
    let modules: Vec<_> = outcomes.into_iter().collect::<Result<_, Diagnostic>>().map_err(|_| Stop::Reported)?;
    if let ([Some(module)], false) = (&modules[..], is_standard(&opt.output)) {
        return Ok(module.save(&opt.output)?);
    }
    let texts: Vec<_> = modules.iter().flatten().map(Module::to_string).collect();
    let text = texts.join(&format!("\n{}\n\n", expect::SEPARATOR));
    if is_standard(&opt.output) {
        return terminal::print(text);
    }
    Ok(StagedFile::with_contents(&opt.output, text.as_bytes())?.commit()?)
}
