//! What a user asks of the compiler, and the one way in which the library and both tools run it.

use std::time::Duration;

use chet_dialects::{Interface, Module};
use chet_ir::{Result, ensure};
use chet_passes::{Context, Options, PASSES, PassManager, compile_pipeline};

use crate::Sample;

/// The options of [`Program::compile`](crate::Program::compile), which checks them.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct CompileOptions {
    settings: Vec<(String, String)>,
    samples: Vec<Sample>,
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

    /// Packs this many samples into each evaluation.
    pub fn batch(self, samples: usize) -> Self {
        self.set("batch", samples)
    }

    /// Sets any option of a pass by its name in `chet-opt --help`, as in `set("layout", "chw")`.
    pub fn set(mut self, name: &str, value: impl std::fmt::Display) -> Self {
        self.settings.push((name.into(), value.to_string()));
        self
    }

    pub(crate) fn context(&self, interface: &Interface) -> Result<Context> {
        let mut options = Options::default();
        for (name, value) in &self.settings {
            options.set(name, value).map_err(|why| format!("option `{name}={value}`: {why}"))?;
        }
        let wanted: Vec<usize> = interface.inputs.iter().map(|input| input.shape.iter().product()).collect();
        for (at, sample) in self.samples.iter().enumerate() {
            let given: Vec<usize> = sample.iter().map(Vec::len).collect();
            ensure!(given == wanted, "calibration sample {at} has tensors of {given:?} values, not {wanted:?}");
        }
        Ok(Context::new(options, self.samples.clone()))
    }
}

/// Runs the passes that a module still needs, and returns a notice for each option that none of them reads.
pub(crate) fn compile(
    module: &mut Module,
    context: &Context,
    after: impl FnMut(&str, &Module, Duration),
) -> Result<Vec<String>> {
    let calls = compile_pipeline(module);
    PassManager::new(PASSES, &calls, context)?.run(module, after)?;
    if let Some((asked, params)) = context.options.security.zip(module.header.params.as_ref()) {
        ensure!(params.security >= asked, "the program is already compiled for {}-bit security, not {asked}", params.security;
            help: "compile the model again, or run `chet-opt --select-params --security {asked}`");
    }
    let passes = || PASSES.iter().filter(|pass| calls.iter().any(|call| call.name == pass.name));
    let unread = context.options.given().into_iter().filter(|name| !passes().any(|pass| pass.options.contains(name)));
    Ok(unread.map(|name| format!("--{name} has no effect: the program is past the passes that read it")).collect())
}
