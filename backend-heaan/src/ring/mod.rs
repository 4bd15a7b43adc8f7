//! Polynomials modulo a chain of primes.

pub(crate) mod primes;
