//! The backends: real encryption, and a simulator that serves as both `plain` and `noise`.

mod ckks;
mod errors;
mod rounding;
mod simulated_bootstrap;
mod simulated_linear;
mod simulator;
mod tiers;

pub(crate) use ckks::{Ckks, CkksKeys, ciphertext_bytes, plaintext_bytes};
pub(crate) use simulator::Simulator;
pub(crate) use tiers::{ListedKey, key_list};
