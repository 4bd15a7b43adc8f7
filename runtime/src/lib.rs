//! Runs CHET programs: in one process with [`run`] or a [`Session`], or split between a client and a server.
//!
//! The instructions are traits, one for each profile, which three [`Backend`]s implement. One interpreter drives them
//! all, between an encryptor and a decryptor that follow the module's interface.
//!
//! Users of CHET want the `chet` crate. This one is its inside, and changes with it.

mod admission;
mod backend;
mod bootstrap;
mod contract;
mod deploy;
mod embedding;
mod exposure;
mod footprint;
mod free_memory;
mod hisa;
mod interpreter;
mod isolation;
mod options;
mod overflow;
mod packing;
mod params;
mod progress;
mod rounding_step;
mod session;

pub use admission::check_params;
pub use bootstrap::{bootstrap_params, bootstrap_plan};
pub use deploy::{
    Client, EncryptionKey, EvalKeys, PublicKey, SecretKey, Server, Sizes, check_same_interface, check_successor,
    client_fingerprint, client_module, holds_secret_key,
};
pub use exposure::exposure_warnings;
pub use footprint::Footprint;
pub use free_memory::check_memory;
pub use interpreter::{Timing, Timings};
pub use isolation::isolates_rows;
pub use options::{Backend, Options};
pub use overflow::{MODULUS_HEADROOM, OVERFLOW_FACTOR, UNIFORM_HEADROOM_BITS, overflow_bound};
pub use packing::{Answers, Cause, Refusal, Sample, check_encodable, report_refusals, screen, unknown_categories};
pub use params::{literal, tier_literals};
pub use progress::Progress;
pub use session::{Observer, Run, Session, run};
