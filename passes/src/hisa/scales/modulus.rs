//! The divisors by which ciphertexts are rescaled, from the top of the modulus down.
//!
//! *Depth* counts what a ciphertext has lost of the modulus: primes, or of a power of two, bits.

use chet_dialects::Rescaling;
use chet_dialects::hisa::{MAX_DIVISOR_BITS, Params};

use crate::model::modulus::{LOG_N, MAX_PRIMES, least_prime_bits, prime_near};

/// The sizes that a placement may wish of a divisor, in bits.
#[derive(Clone, Copy)]
pub(crate) struct Sizes {
    pub least: f64,
    pub rule: Rescaling,
}

impl Sizes {
    /// Whatever `hisa.div_scalar` can name.
    const ANY: Self =
        Self { least: 1.0, rule: Rescaling { largest: MAX_DIVISOR_BITS as f64, slack: 1.0, fold_slack: 0.0 } };

    /// How many divisors it takes to lose this many bits.
    pub fn count(self, bits: f64) -> f64 {
        ((bits - self.rule.slack) / self.rule.largest).ceil()
    }
}

/// One division of a ciphertext.
#[derive(Clone, Copy)]
pub(crate) struct Division {
    /// The depth after it.
    pub to: usize,
    pub bits: f64,
}

/// A modulus, as a placement uses it.
pub(crate) trait Modulus {
    /// Whether one instruction can take several divisions.
    const MERGES_DIVISIONS: bool;

    fn sizes(&self) -> Sizes;

    /// Whether divisors that are still to come can be sized to the program.
    fn is_growing(&self) -> bool;

    /// The bits that a ciphertext at this depth has lost.
    fn bits_above(&self, depth: usize) -> f64;

    /// The next division from a depth. One that is not yet fixed takes `wish` bits, and without a wish there is none.
    fn divide(&mut self, depth: usize, wish: Option<f64>) -> Option<Division>;

    /// The next division on the way from a depth to a greater one that is in use, for a value with bits to spare.
    fn divide_towards(&mut self, depth: usize, goal: usize, spare: f64) -> Option<Division>;

    /// The depth from which the last division on such a way starts.
    fn last_start(&self, depth: usize, goal: usize) -> usize;
}

/// Base HEAAN's modulus.
pub(crate) struct PowersOfTwo {
    bits: usize,
}

impl PowersOfTwo {
    pub fn up_to(bits: usize) -> Self {
        Self { bits }
    }
}

impl Modulus for PowersOfTwo {
    const MERGES_DIVISIONS: bool = false;

    fn sizes(&self) -> Sizes {
        Sizes::ANY
    }

    fn is_growing(&self) -> bool {
        false
    }

    fn bits_above(&self, depth: usize) -> f64 {
        depth as f64
    }

    fn divide(&mut self, depth: usize, wish: Option<f64>) -> Option<Division> {
        let bits = (wish?.min(Sizes::ANY.rule.largest) as usize).min(self.bits - depth);
        (bits > 0).then_some(Division { to: depth + bits, bits: bits as f64 })
    }

    fn divide_towards(&mut self, depth: usize, goal: usize, spare: f64) -> Option<Division> {
        self.divide(depth, Some(spare.min((goal - depth) as f64)))
    }

    fn last_start(&self, depth: usize, goal: usize) -> usize {
        goal.saturating_sub(MAX_DIVISOR_BITS).max(depth)
    }
}

/// A chain of primes, which may still be in the making.
#[derive(Clone)]
pub(crate) struct Primes {
    /// By depth: each prime, and its bits.
    primes: Vec<(u64, f64)>,
    /// The bits above each depth.
    above: Vec<f64>,
    /// The ring that new primes must suit, while any may be added.
    log_n: Option<usize>,
    /// By level: the primes that are added first, whatever sizes are wished.
    planned: Vec<u64>,
    sizes: Sizes,
}

impl Primes {
    /// No primes yet.
    pub fn growing(log_n: usize, rule: Rescaling) -> Self {
        Self { log_n: Some(log_n), sizes: Sizes { least: least_prime_bits(log_n), rule }, ..Self::given(&[]) }
    }

    /// Grows into the primes of these parameters, as the chain did that they come from.
    pub fn planned(params: &Params, rule: Rescaling) -> Self {
        Self { planned: params.primes.clone(), ..Self::growing(params.log_n.max(*LOG_N.start()), rule) }
    }

    /// Primes that are fixed, by level.
    pub fn given(primes: &[u64]) -> Self {
        let mut given =
            Self { primes: Vec::new(), above: vec![0.0], log_n: None, planned: Vec::new(), sizes: Sizes::ANY };
        primes.iter().rev().for_each(|&prime| given.push(prime));
        given
    }

    pub fn count(&self) -> usize {
        self.primes.len()
    }

    /// The bits of all primes.
    pub fn bits(&self) -> f64 {
        self.bits_above(self.count())
    }

    pub fn by_level(&self) -> Vec<u64> {
        self.primes.iter().rev().map(|(prime, _)| *prime).collect()
    }

    fn push(&mut self, prime: u64) {
        let bits =
            self.primes.last().filter(|last| last.0 == prime).map_or_else(|| (prime as f64).log2(), |last| last.1);
        self.above.push(self.bits() + bits);
        self.primes.push((prime, bits));
    }

    /// Adds a prime of about this size at the bottom.
    pub fn extend(&mut self, bits: f64) {
        let bits = bits.clamp(self.sizes.least, self.sizes.rule.largest);
        let prime = self.planned.pop().unwrap_or_else(|| match self.log_n {
            Some(log_n) if self.count() < MAX_PRIMES => prime_near(log_n, bits, &self.by_level()),
            // Only the size counts, for the error message.
            _ => bits.exp2() as u64,
        });
        self.push(prime);
    }

    /// Ends the chain, with the planned primes that are left. Its last prime stays.
    pub fn close(&mut self) {
        while let Some(prime) = self.planned.pop() {
            self.push(prime);
        }
        self.log_n = None;
    }
}

impl Modulus for Primes {
    const MERGES_DIVISIONS: bool = true;

    fn sizes(&self) -> Sizes {
        self.sizes
    }

    fn is_growing(&self) -> bool {
        self.log_n.is_some()
    }

    fn bits_above(&self, depth: usize) -> f64 {
        self.above[depth]
    }

    fn divide(&mut self, depth: usize, wish: Option<f64>) -> Option<Division> {
        if self.is_growing() && depth == self.count() {
            self.extend(wish?);
        }
        let can_go = self.is_growing() || depth + 1 < self.count();
        can_go.then(|| Division { to: depth + 1, bits: self.primes[depth].1 })
    }

    fn divide_towards(&mut self, depth: usize, _: usize, _: f64) -> Option<Division> {
        self.divide(depth, None)
    }

    fn last_start(&self, _: usize, goal: usize) -> usize {
        goal - 1
    }
}
