//! How a program is loaded and run.

use std::fmt;
use std::sync::Arc;

use chet_ir::Value;

use crate::Backend;

type Report = dyn Fn(&str, u64, u64) + Send + Sync;

/// Hears how far long work has come. The default hears nothing.
#[derive(Clone, Default)]
pub struct Progress(Option<Arc<Report>>);

impl Progress {
    /// `report(task, done, total)` is called from any thread. Each task ends with `done == total`.
    pub fn new(report: impl Fn(&str, u64, u64) + Send + Sync + 'static) -> Self {
        Self(Some(Arc::new(report)))
    }

    /// Tells the listener, if there is one.
    pub fn report(&self, task: &str, done: u64, total: u64) {
        self.0.iter().filter(|_| total > 0).for_each(|report| report(task, done, total));
    }

    /// Starts a task, and returns the function that counts work done on it.
    pub(crate) fn start(&self, task: &'static str, total: u64) -> impl Fn(u64) + Send + Sync + use<> {
        let (progress, done) = (self.clone(), std::sync::Mutex::new(0));
        let advance = move |amount| {
            if let Ok(mut done) = done.lock() {
                *done += amount;
                progress.report(task, *done, total);
            }
        };
        advance(0);
        advance
    }
}

impl fmt::Debug for Progress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Progress").finish_non_exhaustive()
    }
}

/// How a program is loaded and run. Work spreads over the current rayon pool.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// The backend.
    pub backend: Backend,
    /// Chooses the errors of the `noise` backend. It has no effect on `ckks`.
    pub seed: u64,
    /// The most bytes of weights to keep encoded. The default is a third of the memory that is free.
    pub memory_limit: Option<u64>,
    /// Encrypts the inputs under the public key, which adds far more error than the secret key does: as much as a
    /// rescale. A precision search sets this, so that a program holds its tolerance under either key.
    pub public_key: bool,
    /// Measures time by layer and by kind of instruction.
    pub profile: bool,
    /// The values that an [`Observer`](crate::Observer) is shown.
    pub watch: Vec<Value>,
    /// Hears of encoding, key generation and evaluation.
    pub progress: Progress,
}

impl Options {
    /// The defaults, on this backend.
    pub fn new(backend: Backend) -> Self {
        Self { backend, ..Self::default() }
    }
}
