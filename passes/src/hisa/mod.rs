//! The passes on `hisa` modules.
//!
//! An unplaced module says only how precise each value must be. It is placed in four steps:
//!
//! 1. `needs` and `levels` find each value's least scale, and the modulus that it needs. They know no primes.
//! 2. `bootstraps` cuts the circuit where that is more than one modulus should hold.
//! 3. `scales` walks the module over one modulus, and decides every rescale and every scale.
//! 4. `params` tries rings and moduli, and keeps the fastest.

mod allowances;
pub(crate) mod bootstraps;
mod compose;
pub(crate) mod expand;
mod folds;
mod horner;
pub(crate) mod kept;
pub(crate) mod keys;
mod levels;
pub(crate) mod liveness;
mod needs;
pub(crate) mod params;
pub(crate) mod precision;
mod prepare;
mod proof;
mod raise;
pub(crate) mod relin;
pub(crate) mod rescale;
mod routes;
mod scales;
mod thin;
