//! The analyses of `hisa` modules, and the passes that apply a plan to one.
//!
//! An unplaced module says only how precise each value must be. It is placed in three steps:
//!
//! 1. `needs` and `levels` find each value's least scale, and the modulus that it needs. They know no primes.
//! 2. `bootstraps` cuts the circuit at the tensors that the plan names.
//! 3. `place` has `scales` walk the module over the plan's primes, and decide every rescale and every scale.

pub(crate) mod allowances;
pub(crate) mod bootstraps;
pub(crate) mod compose;
pub(crate) mod expand;
pub(crate) mod horner;
pub(crate) mod keys;
pub(crate) mod levels;
pub(crate) mod liveness;
pub(crate) mod needs;
pub(crate) mod place;
pub(crate) mod prepare;
pub(crate) mod probes;
pub(crate) mod relin;
pub(crate) mod rescale;
mod routes;
pub(crate) mod scales;
mod thin;
