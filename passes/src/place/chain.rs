//! The divisors by which ciphertexts are rescaled, from the top of the modulus down.

use chet_backend_heaan::{RingKind, nearest_prime};
use chet_dialects::hisa::Params;

/// Just under the backend's largest prime.
pub(super) const MAX_PRIME_BITS: f64 = chet_backend_heaan::MAX_PRIME_BITS as f64 - 0.01;
/// No secure modulus has this many primes, so past it only their sizes are kept, for the error message.
const MAX_PRIMES: usize = 200;

/// A modulus in the making. *Depth* counts what a ciphertext has lost of it: primes, or with powers of two, bits.
#[derive(Clone)]
pub(super) struct Chain {
    /// The primes by depth.
    pub primes: Vec<u64>,
    /// The bits above each depth.
    above: Vec<f64>,
    /// The ring that new primes must suit, if any may be added.
    log_n: Option<usize>,
    /// The greatest depth.
    end: usize,
    pub powers_of_two: bool,
    /// The sizes of new divisors.
    pub least: f64,
    pub most: f64,
    /// The bits by which a value may stay above its least scale, where that saves a prime.
    pub slack: f64,
}

impl Chain {
    /// Base HEAAN's modulus, of any size.
    pub fn powers_of_two() -> Self {
        Self {
            primes: vec![],
            above: vec![0.0],
            log_n: None,
            end: usize::MAX,
            powers_of_two: true,
            least: 1.0,
            most: 62.0,
            slack: 1.0,
        }
    }

    /// No primes yet. Suitable ones are too sparse below a few bits more than the ring's dimension.
    pub fn growing(log_n: usize, most: f64, slack: f64) -> Self {
        Self {
            log_n: Some(log_n),
            powers_of_two: false,
            least: log_n as f64 + 8.0,
            most,
            slack,
            ..Self::powers_of_two()
        }
    }

    /// The modulus of existing parameters.
    pub fn given(params: &Params) -> Self {
        let mut chain =
            Self { end: params.top_level(), powers_of_two: params.modulus_bits.is_some(), ..Self::powers_of_two() };
        params.primes.iter().rev().for_each(|&prime| chain.push(prime));
        chain
    }

    fn push(&mut self, prime: u64) {
        self.above.push(self.above[self.primes.len()] + (prime as f64).log2());
        self.primes.push(prime);
    }

    /// Adds a prime of about this size at the bottom.
    pub fn extend(&mut self, bits: f64) {
        let log_n = self.log_n.filter(|_| self.primes.len() < MAX_PRIMES);
        let prime = log_n.and_then(|log_n| nearest_prime(RingKind::Real, log_n as u32, bits, &self.primes).ok());
        self.push(prime.unwrap_or(bits.exp2() as u64));
    }

    /// Whether primes may still be added.
    pub fn is_growing(&self) -> bool {
        self.log_n.is_some()
    }

    /// Ends the chain: its last prime stays.
    pub fn close(&mut self) {
        (self.log_n, self.end) = (None, self.primes.len() - 1);
    }

    /// The bits that a ciphertext at this depth has lost.
    pub fn bits_above(&self, depth: usize) -> f64 {
        if self.powers_of_two { depth as f64 } else { self.above[depth] }
    }

    /// The depth and the bits of the next division from `depth`. One that is not yet fixed takes `wish` bits.
    pub fn step(&mut self, depth: usize, wish: Option<f64>) -> Option<(usize, f64)> {
        if self.powers_of_two {
            let bits = (wish?.min(self.most) as usize).min(self.end - depth);
            return (bits > 0).then_some((depth + bits, bits as f64));
        }
        if depth == self.primes.len() && self.is_growing() {
            self.extend(wish?.clamp(self.least, self.most));
        }
        (depth < self.end).then(|| (depth + 1, (self.primes[depth] as f64).log2()))
    }

    /// How many divisors it takes to lose this many bits.
    pub fn count(&self, bits: f64) -> f64 {
        ((bits - self.slack) / self.most).ceil()
    }
}
