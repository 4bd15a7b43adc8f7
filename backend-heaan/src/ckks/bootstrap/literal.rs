//! A bootstrap's parameters as someone wrote them, and the moduli that they give.

use std::ops::Range;

use super::matrix::Direction;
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
    /// The least level of an operand. Each prime up to it serves one factor of the transform to coefficients.
    pub input_level: usize,
    /// log2 of the magnitude: the largest product of an operand's value and its scale.
    pub magnitude_bits: f64,
    /// log2 of the least ratio of a result's scale to its operand's.
    pub gain_bits: f64,
    /// log2 of the ratio of the first prime to a coefficient that stands for the magnitude.
    pub ratio_bits: f64,
    /// log2 of the scale of the sine's operand.
    pub sine_scale_bits: f64,
    /// The most multiples of the first prime that the sine removes.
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
    /// The special primes of the key to the sparse secret, whose only data prime is the first.
    pub sparse_special: Vec<u64>,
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

pub(super) fn check_ring(ring: RingKind, log_n: u32) -> Result<()> {
    if ring == RingKind::Real && log_n >= MIN_LOG_N {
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
        check_ring(params.ring, params.log_n)?;
        let slots = params.slots();
        let fits = |period: &usize| period.is_power_of_two() && (slots / MAX_REPLICAS..=slots).contains(period);
        require(
            !self.periods.is_empty() && self.periods.is_sorted_by(|a, b| a < b) && self.periods.iter().all(fits),
            &format!("periods that are rising powers of two from {} to {slots}", slots / MAX_REPLICAS),
        )?;
        let factors = factor_counts(self.longest_period());
        require(
            factors.contains(&self.input_level) && factors.contains(&self.to_slots.len()),
            &format!("from {} to {} factors in each transform", factors.start, factors.end - 1),
        )?;
        require(self.input_level <= params.max_level(), "an input level within the chain of primes")?;
        require(
            self.to_slots.iter().chain(&self.sine).chain([&self.carriers]).all(|primes| !primes.is_empty()),
            "a prime in every stage",
        )?;
        let specials = [&self.special, &self.low_special, &self.sparse_special];
        require(specials.iter().all(|primes| !primes.is_empty()), "special primes of all three kinds")?;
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

    /// How many primes each factor of a transform uses up.
    pub(super) fn factor_primes(&self, direction: Direction) -> Vec<usize> {
        if direction == Direction::ToCoefficients { vec![1; self.input_level] } else { counts(&self.to_slots) }
    }

    /// The modulus of the transform to coefficients.
    pub(super) fn low(&self, params: &ParametersLiteral) -> ParametersLiteral {
        one_digit(params, self.input_level, &self.low_special)
    }

    /// The modulus of the key to the sparse secret.
    pub(super) fn sparse(&self, params: &ParametersLiteral) -> ParametersLiteral {
        one_digit(params, 0, &self.sparse_special)
    }

    /// The chain and then the carriers. No key has this modulus: a result only passes from the one to the other.
    pub(super) fn bridge(&self, params: &ParametersLiteral) -> ParametersLiteral {
        ParametersLiteral::new(
            params.ring,
            params.log_n,
            [&params.data_primes[..], &self.carriers].concat(),
            Vec::new(),
        )
    }

    /// The modulus after the raise.
    pub(super) fn high(&self, params: &ParametersLiteral) -> ParametersLiteral {
        let own = self.to_slots.iter().chain(&self.sine).flatten().rev();
        let data_primes = self.carriers.iter().chain(own).copied().collect();
        ParametersLiteral { data_primes, special_primes: self.special.clone(), digits: self.digits.clone(), ..*params }
    }
}

fn one_digit(params: &ParametersLiteral, level: usize, special: &[u64]) -> ParametersLiteral {
    let data_primes = params.data_primes[..=level].to_vec();
    ParametersLiteral { data_primes, special_primes: special.to_vec(), digits: vec![level + 1], ..*params }
}
