//! Decides every rescale and every scale of an unplaced module, over one modulus.
//!
//! Primes are fitted to the program, not the program to primes. A value is rescaled only when it is about to be
//! squared, or when that saves a limb at no cost, and then by a prime that brings it just down to its least scale.

mod align;
mod build;
mod finish;
pub(super) mod ladder;
mod ledger;
mod load;
mod modulus;
mod placer;
mod rungs;
#[cfg(test)]
mod tests;

pub(super) use build::Placement;
pub(super) use load::{Costs, Load, keys_by_level};
pub(super) use modulus::{Modulus, PowersOfTwo, Primes};
pub(super) use placer::Placer;
