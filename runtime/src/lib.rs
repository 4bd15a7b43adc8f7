//! Runs CHET programs: in one process with [`run`] or a [`Session`], or split between a client and a server.
//!
//! The instructions are traits, one for each profile, which three [`Backend`]s implement. One interpreter drives them
//! all, between an encryptor and a decryptor that follow the module's interface.
//!
//! Users of CHET want the `chet` crate. This one is its inside, and changes with it.

mod backend;
mod bootstrap;
mod contract;
mod deploy;
mod embedding;
mod exposure;
mod footprint;
mod hisa;
mod interpreter;
mod options;
mod packing;
mod params;
mod progress;
mod session;

pub use backend::Backend;
pub use bootstrap::{bootstrap_params, bootstrap_plan};
pub use deploy::{
    Client, EncryptionKey, EvalKeys, PublicKey, SecretKey, Server, Sizes, check_same_interface, check_successor,
    client_fingerprint, client_module, holds_secret_key,
};
pub use exposure::exposure_warnings;
pub use footprint::Footprint;
pub use interpreter::memory::check_memory;
pub use interpreter::{Timing, Timings};
pub use options::Options;
pub use packing::{
    Answers, Cause, MODULUS_HEADROOM, OVERFLOW_FACTOR, Refusal, Sample, UNIFORM_HEADROOM_BITS, check_categories,
    report_refusals, screen,
};
pub use params::{check_params, literal, tier_literals};
pub use progress::Progress;
pub use session::{Observer, Run, Session, run};
