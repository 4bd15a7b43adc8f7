//! A bootstrap's parameters as someone wrote them, and the moduli that they give.

use std::ops::Range;

use super::matrix::Direction;
use crate::ring::primes::MAX_LOG_N;
use crate::{Error, ParametersLiteral, Result, RingKind};

/// A period is at least this share of the slots. Each replica takes a key, and a shorter period would gain little.
pub(super) const MAX_REPLICAS: usize = 16;
/// A smaller ring has too little room for the sparse secret.
const MIN_LOG_N: u32 = 8;

/// Everything that a bootstrap adds to a [`ParametersLiteral`]. [`BootstrapDesign`](crate::BootstrapDesign) makes
/// one, and [`BootstrapPlan`](crate::BootstrapPlan) checks it.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct BootstrapLiteral {
    /// The periods that it serves, in slots, rising.
    pub periods: Vec<usize>,
    /// The least level of an operand. The transform to coefficients fills the modulus up to it.
    pub input_level: usize,
    /// The factors of that transform.
    pub to_coefficients: usize,
    /// log2 of the magnitude: the largest product of an operand's value and its scale.
    pub magnitude_bits: f64,
    /// log2 of the least ratio of a result's scale to its operand's.
    pub gain_bits: f64,
    /// log2 of the ratio of `sparse_prime` to a coefficient that stands for the magnitude.
    pub ratio_bits: f64,
    /// log2 of the scale of the sine's operand.
    pub sine_scale_bits: f64,
    /// The most multiples of `sparse_prime` that the sine removes.
    pub range: usize,
    /// The degree of the cosine's series, in the square of its operand.
    pub degree: usize,
    /// How many times the cosine's angle is then doubled.
    pub double_angles: usize,
    /// The rotations that share one decomposition in a transform, a power of two.
    pub baby_steps: usize,
    /// The primes that each factor of the transform to slots uses up, in order.
    pub to_slots: Vec<Vec<u64>>,
    /// The primes that each stage of the sine but the last uses up, in order.
    pub sine: Vec<Vec<u64>>,
    /// The primes that stand in for the chain after the raise. They are larger than most of the chain's, so fewer
    /// hold as much. The sine's last stage divides by their product and multiplies by the chain's.
    pub carriers: Vec<u64>,
    /// The special primes after the raise.
    pub special: Vec<u64>,
    /// The digits after the raise: over `carriers`, then the primes of `sine` and `to_slots` from the last used.
    pub digits: Vec<usize>,
    /// The special primes before the raise, where there is one digit.
    pub low_special: Vec<u64>,
    /// The modulus that is raised. It is the only data prime of the key to the sparse secret.
    pub sparse_prime: u64,
    /// The special primes of that key.
    pub sparse_special: Vec<u64>,
    /// How many times the raise doubles the ring's dimension. A larger ring allows a longer modulus, which only the
    /// bootstrap needs, so all other work can stay in the smaller one.
    pub ring_doublings: u32,
    /// The special primes of the key back from a larger ring, whose data primes are the `carriers`.
    pub return_special: Vec<u64>,
    /// The digits of that key.
    pub return_digits: Vec<usize>,
}

/// The number of primes in each stage.
fn counts(stages: &[Vec<u64>]) -> Vec<usize> {
    stages.iter().map(Vec::len).collect()
}

/// The numbers of factors into which a transform of `period` slots can be cut.
pub(super) fn factor_counts(period: usize) -> Range<usize> {
    /// A factor of more layers has over a thousand diagonals.
    const MOST_LAYERS: usize = 8;
    let layers = period.ilog2() as usize - 2;
    layers.div_ceil(MOST_LAYERS)..layers + 1
}

pub(super) fn check_ring(ring: RingKind, log_n: u32, doublings: u32) -> Result<()> {
    if ring == RingKind::Real && log_n >= MIN_LOG_N && log_n.saturating_add(doublings) <= MAX_LOG_N {
        return Ok(());
    }
    Err(Error::InvalidParameters("bootstrapping needs the real ring, with log N from 15 to 17".into()))
}

impl BootstrapLiteral {
    /// Checks the numbers that sizes and loops depend on. The primes are checked with their moduli.
    pub(super) fn check_counts(&self, params: &ParametersLiteral) -> Result<()> {
        let require = |holds: bool, what: &str| {
            if holds { Ok(()) } else { Err(Error::InvalidParameters(format!("a bootstrap needs {what}"))) }
        };
        check_ring(params.ring, params.log_n, self.ring_doublings)?;
        let slots = params.slots();
        let fits = |period: &usize| period.is_power_of_two() && (slots / MAX_REPLICAS..=slots).contains(period);
        require(
            !self.periods.is_empty() && self.periods.is_sorted_by(|a, b| a < b) && self.periods.iter().all(fits),
            &format!("periods that are rising powers of two from {} to {slots}", slots / MAX_REPLICAS),
        )?;
        let factors = factor_counts(self.longest_period());
        require(
            factors.contains(&self.to_coefficients) && factors.contains(&self.to_slots.len()),
            &format!("from {} to {} factors in each transform", factors.start, factors.end - 1),
        )?;
        require(self.input_level < params.data_primes.len(), "an input level within the chain of primes")?;
        require(
            self.to_slots.iter().chain(&self.sine).chain([&self.carriers]).all(|primes| !primes.is_empty()),
            "a prime in every stage",
        )?;
        let specials = [&self.special, &self.low_special, &self.sparse_special];
        require(specials.iter().all(|primes| !primes.is_empty()), "special primes of all three kinds")?;
        require(
            [self.return_special.is_empty(), self.return_digits.is_empty()] == [self.ring_doublings == 0; 2],
            "special primes and digits for its return if it doubles the ring, and else none",
        )?;
        require(
            self.baby_steps.is_power_of_two() && (2..=64).contains(&self.baby_steps),
            "2, 4, ... or 64 baby steps",
        )?;
        require((1..=64).contains(&self.range), "a range from 1 to 64")?;
        require((2..=127).contains(&self.degree), "a degree from 2 to 127")?;
        require((1..=8).contains(&self.double_angles), "from 1 to 8 double angles")?;
        let sizes = [self.magnitude_bits, self.gain_bits, self.sine_scale_bits];
        require(sizes.iter().all(|bits| bits.abs() <= 100.0), "a magnitude, a gain and a scale within 2^100")?;
        require((3.0..=50.0).contains(&self.ratio_bits), "a ratio from 2^3 to 2^50")
    }

    /// How many primes each stage of the sine uses up.
    pub(super) fn sine_primes(&self) -> Vec<usize> {
        [counts(&self.sine), vec![0]].concat()
    }

    pub(super) fn longest_period(&self) -> usize {
        self.periods[self.periods.len() - 1]
    }

    /// How many primes each factor of a transform uses up. The transform to coefficients divides only at its end.
    pub(super) fn factor_primes(&self, direction: Direction) -> Vec<usize> {
        if direction == Direction::ToCoefficients { vec![0; self.to_coefficients] } else { counts(&self.to_slots) }
    }

    /// The modulus of the transform to coefficients.
    pub(super) fn low(&self, params: &ParametersLiteral) -> ParametersLiteral {
        one_digit(params, &params.data_primes[..=self.input_level], &self.low_special)
    }

    /// The sparse prime and then those of [`Self::low`], for the passage from the one modulus to the other.
    pub(super) fn descent(&self, params: &ParametersLiteral) -> ParametersLiteral {
        keyless(params, [&[self.sparse_prime], &params.data_primes[..=self.input_level]])
    }

    /// The modulus of the key to the sparse secret.
    pub(super) fn sparse(&self, params: &ParametersLiteral) -> ParametersLiteral {
        one_digit(params, &[self.sparse_prime], &self.sparse_special)
    }

    /// The ring and the modulus after the raise.
    pub(super) fn high(&self, params: &ParametersLiteral) -> ParametersLiteral {
        let own = self.to_slots.iter().chain(&self.sine).flatten().rev();
        ParametersLiteral {
            log_n: params.log_n + self.ring_doublings,
            data_primes: self.carriers.iter().chain(own).copied().collect(),
            special_primes: self.special.clone(),
            digits: self.digits.clone(),
            ..*params
        }
    }

    /// The ring and the modulus of the key back from a larger ring. It has no special primes if there is none.
    pub(super) fn back(&self, params: &ParametersLiteral) -> ParametersLiteral {
        ParametersLiteral {
            data_primes: self.carriers.clone(),
            special_primes: self.return_special.clone(),
            digits: self.return_digits.clone(),
            ..self.high(params)
        }
    }

    /// The chain and then the carriers, for the result's passage from the one to the other.
    pub(super) fn bridge(&self, params: &ParametersLiteral) -> ParametersLiteral {
        keyless(params, [&params.data_primes, &self.carriers])
    }
}

fn one_digit(params: &ParametersLiteral, data: &[u64], special: &[u64]) -> ParametersLiteral {
    let digits = vec![data.len()];
    ParametersLiteral { data_primes: data.to_vec(), special_primes: special.to_vec(), digits, ..*params }
}

/// No key has such a modulus, so no limit holds for it.
fn keyless(params: &ParametersLiteral, primes: [&[u64]; 2]) -> ParametersLiteral {
    ParametersLiteral::new(params.ring, params.log_n, primes.concat(), Vec::new())
}
