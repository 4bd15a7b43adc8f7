//! Decides every rescale and every scale of an unplaced module, over one modulus.
//!
//! Primes are fitted to the program, not the program to primes. A value is rescaled only when it is about to be
//! squared, or when that saves a limb at no cost, and then by a prime that brings it just down to its least scale.

mod align;
mod build;
mod finish;
mod graph;
mod load;
mod modulus;
mod op_levels;
mod placer;
pub(crate) mod stretches;
#[cfg(test)]
mod tests;

pub(crate) use build::Placement;
pub(crate) use load::{Costs, Load, keys_by_level};
pub(crate) use modulus::{Modulus, PowersOfTwo, Primes};
pub(crate) use placer::Placer;
