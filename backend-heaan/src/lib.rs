//! RNS-CKKS homomorphic encryption.

mod error;
pub mod noise;
mod ring;
mod rlwe;

pub use error::{Error, Result};
pub use ring::primes::{MAX_PRIME_BITS, RingKind, nearest_prime};
pub use rlwe::{CiphertextForm, KeyKind, Parameters, ParametersLiteral, Security};
