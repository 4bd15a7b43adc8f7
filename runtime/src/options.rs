//! How a program is loaded and run.

use chet_ir::{Value, words};

use crate::Progress;

words! {
    /// What carries out the instructions.
    #[derive(Default)]
    #[non_exhaustive]
    pub enum Backend {
        /// RNS-CKKS.
        #[default]
        Ckks = "ckks",
        /// Exact `f64` slots, with no encryption.
        Plain = "plain",
        /// `f64` slots with errors drawn as CKKS makes them, with no encryption.
        Noise = "noise",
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
    /// Hears of encoding, key generation and evaluation, and can cancel them.
    pub progress: Progress,
}

impl Options {
    /// The defaults, on this backend.
    pub fn new(backend: Backend) -> Self {
        Self { backend, ..Self::default() }
    }
}
