//! The flags that both tools have for compiling a program and describing it.

use std::path::{Path, PathBuf};
use std::time::Duration;

use chet_dialects::{Endpoint, Interface, Module, Range};
use chet_ir::{Diagnostic, Result, Source};
use chet_passes::Context;
use chet_passes::cost::CostModel;
use clap::Args;
use serde_json::{Map, Value};

use super::files::Outputs;
use super::flags::OptionFlags;
use super::{Stop, terminal};
use crate::{Program, Sample, compile, data, inspect};

/// Reads a data file, and passes on what there is to say about it.
fn read_file(path: &Path, inputs: &[Endpoint], keeps_going: bool) -> Result<data::Loaded> {
    let loaded = data::read(path, inputs, keeps_going)?;
    loaded.notices.iter().for_each(terminal::note);
    Ok(loaded)
}

/// The samples of a data file. To keep going, a faulty value is read as NaN, for which its own sample is refused.
pub(super) fn read_samples(path: &Path, inputs: &[Endpoint], keeps_going: bool) -> Result<Vec<Sample>> {
    read_file(path, inputs, keeps_going).map(|loaded| loaded.samples)
}

#[derive(Args)]
#[command(next_help_heading = "Compiling")]
pub(super) struct Compiling {
    /// Sample inputs, from which ranges are taken: .npy, .npz, .csv, PNG or JPEG.
    #[arg(long, value_name = "FILE")]
    calibrate: Option<PathBuf>,
    /// The rates that `chet-run microbench` measured, by which layouts and parameters are priced.
    #[arg(long, value_name = "FILE.json")]
    cost_model: Option<PathBuf>,
    #[command(flatten)]
    options: OptionFlags,
}

impl Compiling {
    /// Whether the user has asked anything of the compiler.
    pub(super) fn is_given(&self) -> bool {
        self.calibrate.is_some() || self.options.any
    }

    pub(super) fn inputs(&self) -> impl Iterator<Item = &Path> {
        self.calibrate.as_deref().into_iter().chain(self.cost_model.as_deref())
    }

    pub(super) fn cost_model(&self) -> Result<CostModel> {
        let Some(path) = &self.cost_model else { return Ok(CostModel::default()) };
        CostModel::from_json(Source::read(path)?.text()).map_err(|why| {
            Diagnostic::new(format!("{} is not a cost model: {why}", path.display()))
                .help("make one with `chet-run microbench`")
        })
    }

    /// The samples of `--calibrate`, if it is given. The module keeps the names of their columns.
    pub(super) fn calibration(&self, module: &mut Module) -> Result<Option<Vec<Sample>>> {
        let Some(path) = &self.calibrate else { return Ok(None) };
        let loaded = read_file(path, &Interface::of(module)?.inputs, false)?;
        compile::name_columns(module, &loaded.columns)?;
        Ok(Some(loaded.samples))
    }

    /// A module's inputs with the ranges that compiling will give them, by which an image is scaled.
    pub(super) fn inputs_of(&self, module: &Module, calibration: &[Sample]) -> Result<Vec<Endpoint>> {
        let mut inputs = Interface::of(module)?.inputs;
        for (at, input) in inputs.iter_mut().enumerate() {
            let values = calibration.iter().flat_map(|sample| &sample[at]);
            let seen = values.map(|&value| Range { low: value, high: value }).reduce(Range::join);
            input.port.range = self.options.options.input_range.or(seen).or(input.port.range);
        }
        Ok(inputs)
    }

    /// The context for a module's passes.
    pub(super) fn context(&self, module: &mut Module, samples: &[&Sample], client: Option<&Module>) -> Result<Context> {
        let mut context = compile::context(module, self.options.options.clone(), samples, client)?;
        context.cost_model = self.cost_model()?;
        Ok(context)
    }
}

/// Runs the passes that a module still needs, under a progress bar, and passes on their notices.
pub(super) fn compile(
    module: &mut Module,
    context: &Context,
    client: Option<&Module>,
    mut after: impl FnMut(&str, &Module, Duration),
) -> Result<Vec<String>> {
    let mut agenda = compile::Agenda::new(module, context);
    let bar = terminal::bar("compiling", agenda.total);
    let outcome = compile::compile(module, context, client, |name, module, time| {
        context.take_notices().iter().for_each(terminal::note);
        after(name, module, time);
        bar.set_position(agenda.finish(name));
        bar.set_message(agenda.next().to_owned());
    });
    context.take_notices().iter().for_each(terminal::note);
    outcome
}

#[derive(Args)]
#[command(next_help_heading = "Describing the program")]
pub(super) struct Describing {
    /// Prints a table by layer, over the parameters and the sizes of keys and requests.
    #[arg(long)]
    explain: bool,
    /// Writes the parameters and sizes as JSON.
    #[arg(long, value_name = "R.json")]
    report: Option<PathBuf>,
    /// Writes the encryptor and decryptor: parameters, layouts and the list of keys, with no weights.
    #[arg(long, value_name = "CLIENT.chet")]
    emit_client: Option<PathBuf>,
    /// Writes the graph for Graphviz, grouped by layer.
    #[arg(long, value_name = "FILE.dot")]
    emit_dot: Option<PathBuf>,
    /// Writes one page with the table, the modulus that each layer spends, and where each tensor lies in its slots.
    #[arg(long, value_name = "FILE.html")]
    emit_html: Option<PathBuf>,
}

impl Describing {
    pub(super) fn outputs(&self) -> impl Iterator<Item = &Path> {
        let explained = self.explain.then_some(Path::new("-"));
        let files = [&self.report, &self.emit_client, &self.emit_dot, &self.emit_html];
        files.into_iter().filter_map(Option::as_deref).chain(explained)
    }

    /// Adds all that was asked for but the report. `source` names the program.
    pub(super) fn describe(
        &self,
        source: &Path,
        program: &Program,
        rates: &CostModel,
        outputs: &mut Outputs,
    ) -> Result<(), Stop> {
        let seconds = (self.explain || self.emit_html.is_some()).then(|| program.op_seconds(rates)).flatten();
        if self.explain {
            outputs.text(Path::new("-"), &inspect::explain(program, seconds.as_deref()))?;
        }
        if let Some(path) = &self.emit_client {
            outputs.text(path, &program.client()?.to_string())?;
        }
        if let Some(path) = &self.emit_dot {
            outputs.text(path, &inspect::dot(&program.module, &program.interface))?;
        }
        if let Some(path) = &self.emit_html {
            let title = source.file_name().unwrap_or_default().to_string_lossy();
            outputs.text(path, &inspect::html(&title, program, seconds.as_deref()))?;
        }
        Ok(())
    }

    /// Adds the report, if one was asked for: the program's figures, and those of a run.
    pub(super) fn report(
        &self,
        program: &Program,
        rates: &CostModel,
        memory_limit: Option<u64>,
        run: Map<String, Value>,
        outputs: &mut Outputs,
    ) -> Result<(), Stop> {
        let Some(path) = &self.report else { return Ok(()) };
        let mut fields = program.figures(rates, memory_limit);
        fields.extend(run);
        if fields.is_empty() {
            return Err(Stop::usage("the program has no parameters to report", "add --compile"));
        }
        outputs.text(path, &format!("{:#}\n", Value::Object(fields)))
    }
}
