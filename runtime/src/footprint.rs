//! The memory that a compiled program takes to run under encryption, told without loading it.

use chet_dialects::Module;
use chet_ir::Result;

use crate::backend::ciphertext_bytes;
use crate::contract::Contract;
use crate::free_memory;
use crate::interpreter::measure;
use crate::interpreter::memory::Needs;
use crate::params::tier_literals;

/// The share of the machine that a program may take in all. The rest is for samples, requests and other processes.
const SHARE_OF_ALL: f64 = 0.5;
/// The share that its weights may take. Past about this they would be encoded again at each use.
const SHARE_OF_WEIGHTS: f64 = 0.25;

/// The bytes that a program takes under the `ckks` backend.
#[derive(Clone, Copy, Debug)]
pub struct Footprint(Needs);

impl Footprint {
    /// For a verified module whose parameters have primes.
    pub fn of(module: &Module) -> Result<Self> {
        let contract = Contract::of(module)?;
        let Some(tiers) = &contract.params.as_ref().map(tier_literals) else { return Ok(Self(Needs::default())) };
        measure(module, &contract, |ty| ciphertext_bytes(&tiers[0], ty)).map(Self)
    }

    /// The most that a server takes for one evaluation with one set of keys, if it has this machine to itself. It keeps
    /// weights encoded within [`Options::memory_limit`](crate::Options::memory_limit).
    pub fn peak_bytes(self, memory_limit: Option<u64>) -> u64 {
        let Self(needs) = self;
        let weights = needs.for_weights(free_memory::total().saturating_sub(needs.loaded), memory_limit);
        needs.loaded + needs.keys + weights + needs.evaluation_with(weights)
    }

    /// The least memory in which a server can run it.
    pub fn least_bytes(self) -> u64 {
        self.0.loaded + self.0.least()
    }

    /// What a server takes if it keeps all weights encoded.
    pub fn most_bytes(self) -> u64 {
        let Needs { loaded, keys, weights, evaluation, .. } = self.0;
        loaded + keys + weights + evaluation
    }

    /// The factor by which it could grow and still fit this machine's memory, free or not. Under 1 it does not fit.
    pub fn room_to_grow(self) -> f64 {
        let machine = free_memory::total() as f64;
        (machine * SHARE_OF_ALL / self.most_bytes() as f64).min(machine * SHARE_OF_WEIGHTS / self.0.weights as f64)
    }
}
