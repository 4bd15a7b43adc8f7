//! What a user asks of the compiler, and the one way in which the library and both tools run it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use chet_dialects::{Interface, Module, Stage};
use chet_ir::{Result, bail, ensure, error};
use chet_passes::{Batch, Context, Options, PASSES, PassManager, compile_for_client, compile_pipeline};
use chet_runtime::{check_encodable, check_memory, isolates_rows};

use crate::{CostModel, Program, Progress, Sample, data, reencode};

/// The options of [`Program::compile`](crate::Program::compile), which checks them.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct CompileOptions {
    settings: Vec<(String, String)>,
    samples: Vec<Sample>,
    columns: Vec<String>,
    cost_model: CostModel,
    progress: Progress,
    pub(crate) client: Option<Arc<Program>>,
}

impl CompileOptions {
    /// The defaults. A model also needs [`calibrate`](Self::calibrate) or [`input_range`](Self::input_range).
    pub fn new() -> Self {
        Self::default()
    }

    /// Sample inputs, from which the range of every layer is taken.
    pub fn calibrate(self, samples: Vec<Sample>) -> Self {
        Self { samples, ..self }
    }

    /// The names of the columns of a model's only input. The program keeps them, and finds them by name in later tables.
    pub fn columns(self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { columns: names.into_iter().map(Into::into).collect(), ..self }
    }

    /// The inputs' range, with or without samples.
    pub fn input_range(self, low: f64, high: f64) -> Self {
        self.set("input-range", format_args!("{low},{high}"))
    }

    /// The largest absolute error of any output. The default is a thousandth of the largest calibrated output.
    pub fn max_error(self, error: f64) -> Self {
        self.set("max-error", error)
    }

    /// The bits of security: 128, which is the default, 192 or 256.
    pub fn security(self, bits: u32) -> Self {
        self.set("security", bits)
    }

    /// Has the decryptor add noise 2^`bits` times as large as the error of encryption, so that results may be shared
    /// with a server that follows the protocol. They stay within the error, and every scale grows by about `bits` + 3.
    pub fn flood(self, bits: u32) -> Self {
        self.set("flood", bits)
    }

    /// Packs this many samples into each evaluation.
    pub fn batch(self, samples: usize) -> Self {
        self.set("batch", samples)
    }

    /// Packs as many samples into each evaluation as give the most a second, and fit this machine's memory.
    pub fn batch_auto(self) -> Self {
        self.set("batch", "auto")
    }

    /// Compiles so that this client file, and all keys made from it, go on working with the new weights. The older
    /// program itself will do as well. The tolerance is the client's, unless [`max_error`](Self::max_error) gives one.
    pub fn keep_client(self, client: &Program) -> Self {
        Self { client: Some(Arc::new(client.clone())), ..self }
    }

    /// The rates by which layouts and parameters are priced.
    pub fn cost_model(self, cost_model: CostModel) -> Self {
        Self { cost_model, ..self }
    }

    /// Hears of each pass.
    pub fn progress(self, progress: Progress) -> Self {
        Self { progress, ..self }
    }

    /// Sets any option of a pass by its name in `chet-opt --help`, as in `set("layout", "chw")`.
    pub fn set(mut self, name: &str, value: impl std::fmt::Display) -> Self {
        self.settings.push((name.into(), value.to_string()));
        self
    }

    pub(crate) fn context(&self, module: &mut Module) -> Result<Context> {
        let mut options = Options::default();
        for (name, value) in &self.settings {
            options.set(name, value).map_err(|why| error!(Options: "option `{name}={value}`: {why}"))?;
        }
        name_columns(module, &self.columns)?;
        let client = self.client.as_ref().map(|client| &client.module);
        let mut context = context(module, options, &Vec::from_iter(&self.samples), client)?;
        context.cost_model = self.cost_model.0;
        context.progress = self.progress.0.clone();
        Ok(context)
    }
}

/// Gives a model's only input the names of its columns, if there are any.
pub(crate) fn name_columns(module: &mut Module, names: &[String]) -> Result<()> {
    if names.is_empty() || Stage::of(module) == Stage::Hisa {
        return Ok(());
    }
    let inputs = Interface::of(module)?.inputs;
    let [input] = &inputs[..] else { bail!(Options: "only a model with one input takes names for its columns") };
    let values: usize = input.given_shape().iter().product();
    let rows = if let [batch, _, ..] = input.given_shape() { *batch } else { 1 };
    ensure!(values == names.len() || values == rows * names.len(),
        Options: "{} columns are named, but a row has {}", names.len(), values / rows);
    ensure!(data::names::are_usable(&names.iter().map(String::as_str).collect::<Vec<_>>()),
        Options: "the names of the columns must differ, and not be empty");
    module.args[0].1.columns = names.to_vec();
    Ok(())
}

/// One sample in this many is kept. Digits make each a hundred times as large, and comparisons need none.
fn sample_stride(interface: &Interface, values: usize, samples: usize) -> usize {
    /// As many are kept as have this many values, and never fewer than layers beside the comparisons need.
    const MOST_VALUES: usize = 1 << 23;
    const LEAST_SAMPLES: usize = 1024;
    let mut encodings = interface.inputs.iter().filter_map(|input| input.port.one_hot.as_ref());
    let kept = LEAST_SAMPLES.max(MOST_VALUES / values.max(1));
    if encodings.any(|one_hot| one_hot.digits.is_some()) { (samples / kept).max(1) } else { 1 }
}

/// The context for a module's passes, which take the samples as they are encrypted. That is as `client` does it, if
/// one is to be kept.
pub(crate) fn context(
    module: &mut Module,
    options: Options,
    samples: &[&Sample],
    client: Option<&Module>,
) -> Result<Context> {
    let is_drawn = options.input_range.is_some() && samples.is_empty();
    reencode::settle(module, samples, is_drawn, client)?;
    let interface = Interface::of(module)?;
    let inputs = &interface.inputs;
    if let Some(input) =
        inputs.iter().find(|input| input.port.one_hot.as_ref().is_some_and(|one_hot| one_hot.indicators() > 0))
    {
        ensure!(!is_drawn,
            Options: "input {} holds indices or categories, which cannot be drawn from a range", data::quoted(&input.name);
            help: "give samples with --calibrate");
    }
    let wanted: Vec<usize> = inputs.iter().map(|input| input.given_shape().iter().product()).collect();
    let values: usize = inputs.iter().map(|input| input.shape.iter().product::<usize>()).sum();
    let stride = sample_stride(&interface, values, samples.len());
    check_memory(
        ((size_of::<f64>() * values + data::LIST_BYTES * (2 * inputs.len() + 1)) * samples.len().div_ceil(stride))
            as u64,
        "the calibration samples",
    )?;
    let mut encoded = Vec::new();
    for (at, &sample) in samples.iter().enumerate() {
        let given: Vec<usize> = sample.iter().map(Vec::len).collect();
        ensure!(given == wanted, Data: "calibration sample {at} has tensors of {given:?} values, not {wanted:?}");
        for (input, tensor) in inputs.iter().zip(sample) {
            if let Err(refusal) = check_encodable(at, input, tensor) {
                bail!(Data: "calibration {}", refusal.message; help: "{}", refusal.help.unwrap_or_default());
            }
        }
        encoded.extend((at % stride == 0).then(|| interface.encode(sample).into_owned()));
    }
    encoded.extend(crate::padding::rows(inputs, samples).iter().map(|row| interface.encode(row).into_owned()));
    Ok(Context::new(options, encoded))
}

/// The passes that take most of the time, each with its usual share beside the others' 1.
const SLOW_PASSES: [(&str, u64); 7] = [
    ("analyze-ranges", 20),
    ("approximate", 30),
    ("assign-layouts", 40),
    ("lower-to-hisa", 20),
    ("search-precision", 80),
    ("place-bootstraps", 5),
    ("select-params", 10),
];

/// How far a compilation has come, by the usual time of each pass.
pub(crate) struct Agenda {
    /// The passes that are still to run, the next first.
    left: VecDeque<(String, u64)>,
    pub total: u64,
}

impl Agenda {
    pub fn new(module: &Module, context: &Context) -> Self {
        // That pass compiles the model several times over.
        let trials = matches!(context.options.batch, Some(Batch::Auto { .. })).then_some(("select-batch", 500));
        let share = |name: &str| {
            SLOW_PASSES.into_iter().chain(trials).find(|(own, _)| *own == name).map_or(1, |(_, share)| share)
        };
        let left: VecDeque<_> =
            compile_pipeline(module).into_iter().map(|call| (call.name.clone(), share(&call.name))).collect();
        Self { total: left.iter().map(|(_, share)| share).sum(), left }
    }

    /// Notes that a pass has ended, with any before it, and returns how much of the total is done.
    pub fn finish(&mut self, pass: &str) -> u64 {
        if let Some(at) = self.left.iter().position(|(name, _)| name == pass) {
            self.left.drain(..=at);
        }
        self.total - self.left.iter().map(|(_, share)| share).sum::<u64>()
    }

    pub fn next(&self) -> &str {
        self.left.front().map_or("", |(name, _)| name)
    }
}

/// Runs the passes that a module still needs, and returns its last notices, as for an option that none reads.
/// The program is to serve `client`, if that is given.
pub(crate) fn compile(
    module: &mut Module,
    context: &Context,
    client: Option<&Module>,
    after: impl FnMut(&str, &Module, Duration),
) -> Result<Vec<String>> {
    if let Some(client) = client {
        compile_for_client(module, client, context, after)?;
        return Ok(Vec::from_iter(batch_notice(module)?));
    }
    let was_model = Stage::of(module) == Stage::Tensor;
    let calls = compile_pipeline(module);
    PassManager::new(PASSES, &calls, context)?.run(module, after)?;
    if let Some((asked, params)) = context.options.security.zip(module.header.params.as_ref()) {
        ensure!(params.security >= asked, "the program is already compiled for {}-bit security, not {asked}", params.security;
            help: "compile the model again, or run `chet-opt --select-params --security {asked}`");
    }
    let passes = || PASSES.iter().filter(|pass| calls.iter().any(|call| call.name == pass.name));
    let unread = context.options.given().into_iter().filter(|name| !passes().any(|pass| pass.options.contains(name)));
    let unread = unread.map(|name| format!("--{name} has no effect: the program is past the passes that read it"));
    Ok(unread.chain(batch_notice(module)?.filter(|_| was_model)).collect())
}

/// What the user is told of a program in which one row can spoil the others.
fn batch_notice(module: &Module) -> Result<Option<String>> {
    let notice = "a row unlike the samples can make a client lose its whole batch, as to prevent that would cost too \
                  much here; more --calibrate samples make it rarer, and a smaller --batch cheaper";
    Ok((isolates_rows(module, &Interface::of(module)?) == Some(false)).then(|| notice.into()))
}
