//! The parameters of `hisa.bootstrap`, as a module states them. The backend checks their security.

use chet_ir::{Result, ensure, record};

use super::{Params, Place, Ring, Scale};

/// By how many bits a result's scale may fall short of what `gain` asks, for the rounding of their arithmetic.
const GAIN_TOLERANCE_BITS: f64 = 1e-6;

record! {
    /// How a module bootstraps. A bootstrap has primes and keys of its own.
    pub struct BootstrapParams {
        /// The periods that it serves, in slots of the ring, rising. An op takes the least that holds its own.
        periods: Vec<usize>,
        /// The least level of an operand. The modulus up to it moves the slots into the coefficients.
        input_level: usize,
        /// The factors of that move.
        to_coefficients: usize,
        /// The largest product of an operand's value and its scale. The error is a share of this.
        magnitude: Scale,
        /// The least ratio of a result's scale to its operand's.
        gain: Scale,
        /// The ratio of `sparse_prime` to a coefficient that stands for `magnitude`. It is the sine's period.
        ratio: Scale,
        /// The scale of the sine's operand.
        sine_scale: Scale,
        /// The most multiples of `sparse_prime` that the sine removes.
        range: usize,
        /// The degree of the cosine's series, in the square of its operand.
        degree: usize,
        /// How many times the cosine's angle is then doubled.
        double_angles: usize,
        /// The rotations that share one decomposition when the coefficients move back to the slots.
        baby_steps: usize,
        /// The primes that each factor of that move uses up, in order.
        to_slots: Vec<Vec<u64>>,
        /// The primes that each stage of the sine but the last uses up, in order.
        sine: Vec<Vec<u64>>,
        /// The primes that stand in for the module's until the last stage.
        carriers: Vec<u64>,
        /// The primes that key switching adds to all those.
        special: Vec<u64>,
        /// How many primes make each digit there: first `carriers`, then the others from the last used.
        digits: Vec<usize>,
        /// The primes that its key switching adds up to `input_level`.
        low_special: Vec<u64>,
        /// The modulus that is raised.
        sparse_prime: u64,
        /// The primes that the key to the sparse secret adds to it.
        sparse_special: Vec<u64>,
        /// How many times the raise doubles the ring's dimension. The result comes back to the module's ring.
        ring_doublings: usize = 0,
        /// The primes that the key for that return adds to `carriers`.
        return_special: Vec<u64> = Vec::new(),
        /// How many of `carriers` make each digit of that key.
        return_digits: Vec<usize> = Vec::new(),
    }
}

impl BootstrapParams {
    /// The period, in slots of the ring, that serves vectors which repeat every `slots` of them.
    pub fn period_for(&self, slots: usize) -> Option<usize> {
        self.periods.iter().copied().find(|&period| period >= slots)
    }

    /// The primes of its largest keys.
    fn own_primes(&self) -> impl Iterator<Item = &u64> {
        self.to_slots.iter().chain(&self.sine).flatten().chain(&self.carriers).chain(&self.special)
    }

    /// The primes of each kind of key that the secret of the module's ring masks, beside a module's own `primes`.
    pub(super) fn moduli_in_ring<'a>(&'a self, primes: &'a [u64]) -> [Vec<&'a u64>; 2] {
        let low = primes.iter().take(self.input_level.saturating_add(1)).chain(&self.low_special);
        let back = self.carriers.iter().chain(&self.return_special);
        [low.collect(), if self.ring_doublings == 0 { self.own_primes().collect() } else { back.collect() }]
    }

    pub(super) fn verify(&self, params: &Params) -> Result<()> {
        ensure!(
            params.ring == Ring::Real && params.modulus_bits.is_none(),
            "`bootstrap` needs the real ring, and `primes`"
        );
        let fits = |period: &usize| period.is_power_of_two() && *period <= params.ring_slots();
        ensure!(
            !self.periods.is_empty() && self.periods.is_sorted_by(|a, b| a < b) && self.periods.iter().all(fits),
            "the bootstrap's `periods` must be rising powers of two, up to the ring's {} slots",
            params.ring_slots()
        );
        ensure!(
            self.input_level <= params.top_level(),
            "the bootstrap's `input_level` must be at most the highest level, {}",
            params.top_level()
        );
        let mut primes = self.own_primes().chain(&self.low_special).chain(&self.return_special);
        ensure!(primes.all(|&prime| prime > 2), "a prime must be above 2");
        Ok(())
    }

    /// Checks one op, whose operand repeats every `slots` slots of the ring.
    pub(super) fn verify_op(&self, slots: usize, from: Place, to: Place) -> Result<()> {
        ensure!(self.period_for(slots).is_some(),
            "hisa.bootstrap needs a period of {slots} slots of the ring, and `periods` has {:?}", self.periods;
            help: "give the op a shorter `period`, or compile the model again");
        ensure!(from.level >= self.input_level,
            "hisa.bootstrap needs an operand at level {} or higher, not {}", self.input_level, from.level;
            help: "bootstrap earlier");
        let least = Scale(from.scale.0 + self.gain.0);
        ensure!(to.scale.0 >= least.0 - GAIN_TOLERANCE_BITS,
            "hisa.bootstrap of an operand at scale {} gives scale {least} or more, not {}", from.scale, to.scale;
            help: "a smaller scale would lose precision; raise the result's");
        Ok(())
    }
}
