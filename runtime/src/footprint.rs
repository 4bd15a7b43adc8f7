//! The memory that a compiled program takes to run under encryption, told without loading it.

use chet_dialects::Module;
use chet_ir::Result;

use crate::backend::{ciphertext_bytes, plaintext_bytes};
use crate::contract::Contract;
use crate::free_memory;
use crate::interpreter::{measure, memory};
use crate::params::tier_literals;

/// The share of the machine that a program may take in all. The rest is for samples, requests and other processes.
const SHARE_OF_ALL: f64 = 0.5;
/// The share that its weights may take. Past about this they would be encoded again at each use.
const SHARE_OF_WEIGHTS: f64 = 0.25;

/// The bytes that a program takes under the `ckks` backend.
#[derive(Clone, Copy, Debug)]
pub struct Footprint {
    keys: u64,
    weights: u64,
    /// The most that one evaluation's values take at once.
    ciphertexts: u64,
}

impl Footprint {
    /// For a verified module whose parameters have primes.
    pub fn of(module: &Module) -> Result<Self> {
        let contract = Contract::of(module)?;
        let Some(tiers) = &contract.params.as_ref().map(tier_literals) else {
            return Ok(Self { keys: 0, weights: 0, ciphertexts: 0 });
        };
        let (ciphertexts, weights) = measure(
            module,
            &contract,
            |ty| ciphertext_bytes(&tiers[0], ty),
            |constant| plaintext_bytes(&tiers[constant.encoding.tier], constant).unwrap_or(0),
        )?;
        let bootstrap = contract.bootstrap.as_ref().map_or(0, |plan| plan.working_bytes() + plan.diagonal_bytes());
        Ok(Self { keys: memory::key_bytes(&contract) + bootstrap, weights, ciphertexts })
    }

    /// The factor by which it could grow and still fit this machine's memory, free or not. Under 1 it does not fit.
    pub fn room_to_grow(self) -> f64 {
        let machine = free_memory::total() as f64;
        let all = (self.keys + self.weights + self.ciphertexts) as f64;
        (machine * SHARE_OF_ALL / all).min(machine * SHARE_OF_WEIGHTS / self.weights as f64)
    }
}
