//! The pass driver.

use std::time::{Duration, Instant};

use crate::{Diagnostic, Dialect, Module, PassCall, Result, ensure};

/// The options that passes run with. A pipeline can override them for one pass.
pub trait PassContext<D: Dialect>: Clone {
    /// Sets an option from its text, or says what it expects.
    fn set_option(&mut self, name: &str, value: &str) -> Result<(), String>;

    /// The context in which a pass runs on a module, which may itself fix some options. It fails if they conflict.
    fn for_module(&self, module: &Module<D>) -> Result<Self>;

    /// Fails once the caller has cancelled the work. It is asked before each pass.
    fn proceed(&self) -> Result<()> {
        Ok(())
    }
}

/// A pass's declaration, which gives its flag, its options and its reference entry.
pub struct Pass<D: Dialect, C> {
    /// Its name in pipelines and on the command line.
    pub name: &'static str,
    /// What it does. The first sentence stands alone.
    pub doc: &'static str,
    /// The options that it reads.
    pub options: &'static [&'static str],
    /// Transforms a verified module.
    pub run: fn(&mut Module<D>, &C) -> Result<()>,
}

/// A checked pipeline, ready to run.
pub struct PassManager<'a, D: Dialect, C>(Vec<(&'a Pass<D, C>, C)>);

impl<'a, D: Dialect, C: PassContext<D>> PassManager<'a, D, C> {
    /// Looks each call up among `passes`, and applies its options to a copy of `context`.
    pub fn new(passes: &'a [Pass<D, C>], calls: &[PassCall], context: &C) -> Result<Self> {
        let resolve = |call: &PassCall| {
            let name = &call.name;
            let pass = passes.iter().find(|pass| pass.name == name).ok_or_else(|| {
                let known: Vec<_> = passes.iter().map(|pass| pass.name).collect();
                Diagnostic::new(format!("there is no pass `{name}`"))
                    .help(format!("the passes are {}", known.join(", ")))
            })?;
            let mut context = context.clone();
            for (option, value) in &call.options {
                ensure!(pass.options.contains(&option.as_str()), "pass `{name}` has no option `{option}`";
                    help: "it takes {}", if pass.options.is_empty() { "none".into() } else { pass.options.join(", ") });
                context
                    .set_option(option, value)
                    .map_err(|why| format!("option `{option}={value}` of `{name}`: {why}"))?;
            }
            Ok((pass, context))
        };
        calls.iter().map(resolve).collect::<Result<_>>().map(Self)
    }

    /// Runs each pass and then the verifier. `after` sees each pass's name, its result and its time.
    pub fn run(&self, module: &mut Module<D>, mut after: impl FnMut(&str, &Module<D>, Duration)) -> Result<()> {
        for (pass, context) in &self.0 {
            context.proceed()?;
            let start = Instant::now();
            let context = context.for_module(module)?;
            (pass.run)(module, &context).map_err(|error| error.in_source(module.source.as_ref()))?;
            module.verify().map_err(|error| error.note(format!("found after pass `{}`", pass.name)))?;
            after(pass.name, module, start.elapsed());
        }
        Ok(())
    }
}
