//! Runs a program in one process, which plays both the client and the server.

use std::fmt;

use chet_runtime::screen;

use crate::error::{complete, forbid};
use crate::program::of_model;
use crate::{Answers, Program, Progress, Result, Sample};

/// What carries out a program.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Backend {
    /// RNS-CKKS. The only one that encrypts.
    #[default]
    Ckks,
    /// Exact arithmetic in the clear. The only one that runs a program before it is compiled.
    Plain,
    /// Arithmetic in the clear, with errors drawn as CKKS makes them.
    Noise,
}

/// How a program is loaded.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct RunOptions(pub(crate) chet_runtime::Options);

impl RunOptions {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// The backend. The default is [`Backend::Ckks`].
    pub fn backend(mut self, backend: Backend) -> Self {
        self.0.backend = match backend {
            Backend::Ckks => chet_runtime::Backend::Ckks,
            Backend::Plain => chet_runtime::Backend::Plain,
            Backend::Noise => chet_runtime::Backend::Noise,
        };
        self
    }

    /// The most bytes of weights to keep encoded. The rest are encoded at each use. The default fits the machine.
    pub fn memory_limit(mut self, bytes: u64) -> Self {
        self.0.memory_limit = Some(bytes);
        self
    }

    /// Hears of loading, and of all that the session or the server does later.
    pub fn progress(mut self, progress: Progress) -> Self {
        self.0.progress = progress.0;
        self
    }
}

/// A program with its weights encoded and its keys made. Several threads may run it at once.
pub struct Session(pub(crate) chet_runtime::Session<'static>);

impl Session {
    /// Encodes the weights and makes fresh keys, which last as long as the session.
    pub fn new(program: &Program, options: &RunOptions) -> Result<Self> {
        Ok(Self(chet_runtime::Session::owning(program.module.clone(), &options.0).map_err(of_model)?))
    }

    /// Encrypts, evaluates and decrypts each sample.
    ///
    /// An input that is far outside the compiled range is refused, and so is a result that has overflowed. The error
    /// then [names them all](crate::Error::refused).
    pub fn run(&self, samples: &[Sample]) -> Result<Vec<Sample>> {
        forbid(screen(self.0.interface(), samples)?, samples.len())?;
        complete(self.run_keep_going(samples)?)
    }

    /// As [`Self::run`], but a refused sample costs only its own answer. Where one spoils its whole batch, the others
    /// are run again without it.
    pub fn run_keep_going(&self, samples: &[Sample]) -> Result<Answers> {
        Ok(self.0.run_keep_going(samples)?.into_answers())
    }
}

impl fmt::Debug for Session {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Session").finish_non_exhaustive()
    }
}
