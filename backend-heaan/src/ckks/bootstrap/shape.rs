//! The scales inside a bootstrap and the error that they lead to, from sizes alone.
//!
//! A *unit* is the integer that stands for 1 in a slot. For the operand, 1 is the magnitude. After the raise it is one
//! turn: one multiple of the sparse prime.

use std::f64::consts::TAU;

use super::factor::Factor;
use super::failure::TURNS_VARIANCE;
use super::matrix::Direction;
use super::sine::{Roundings, Sine};
use crate::noise::{self, Noise};

/// The raised ciphertext is multiplied until its unit is this many times the sine's. The noise of the factors between
/// them then hardly counts, for three bits of modulus.
const RAISED_UNIT: f64 = 8.0;

/// What a bootstrap does to a value `v`. Values and errors are in units of the magnitude.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct BootstrapError {
    /// The deviation of the random error, when the slots have a root mean square of 1.
    pub deviation: f64,
    /// The same error, split by how it depends on the secret.
    pub noise: Noise,
    /// The part of `deviation` that is in proportion to the root mean square of the slots, at 1. It is all that
    /// oversized slots do to the others, and falls mostly on the 64 or so that are nearest.
    pub leak: f64,
    /// The systematic part: the result is about `v - distortion v^3`.
    pub distortion: f64,
    /// Exactly, the result is `amplitude sin(v / amplitude)`. So no result is larger than this.
    pub amplitude: f64,
    /// The size of `v` at which the sine comes back under 1, and the result could pass for that of a smaller value.
    pub alias: f64,
}

/// One transform, for one period.
pub(super) struct Passage {
    pub direction: Direction,
    /// In their order of use.
    pub factors: Vec<Factor>,
    divisors: Vec<f64>,
    /// The operand's unit.
    unit: f64,
    /// What each factor multiplies the unit by.
    pub step: f64,
}

impl Passage {
    fn new(direction: Direction, factors: &[Factor], period: usize, divisors: &[f64], units: [f64; 2]) -> Self {
        let factors: Vec<_> = factors.iter().map(|factor| factor.for_period(period)).collect();
        let step = (units[1] / units[0]).powf(1.0 / factors.len() as f64);
        Self { direction, factors, divisors: divisors.to_vec(), unit: units[0], step }
    }

    pub fn plaintext_scale(&self, index: usize) -> f64 {
        self.divisors[index] * self.step
    }

    /// How far the factors leave their result rotated to the left, once `count` of them are done.
    ///
    /// The transform to slots takes an operand that is rotated to the right, by just as much as it will shift.
    pub fn rotation(&self, count: usize, slots: usize) -> usize {
        let shift = |factors: &[Factor]| factors.iter().map(|factor| factor.shift()).sum::<usize>() % slots;
        match self.direction {
            Direction::ToCoefficients => shift(&self.factors[..count]),
            Direction::ToSlots => slots - shift(&self.factors[count..]),
        }
    }

    /// The deviation that rounding a factor's diagonals at a scale of 1 adds to slots of size 1.
    pub fn encoding(factor: Factor) -> f64 {
        noise::encoding(factor.period).direct * (factor.diagonals() as f64).sqrt()
    }

    /// The variance from the rounding of all the diagonals, for slots of size 1.
    fn encoding_variance(&self) -> f64 {
        let of_factor = |(index, &factor)| (Self::encoding(factor) / self.plaintext_scale(index)).powi(2);
        self.factors.iter().enumerate().map(of_factor).sum()
    }

    /// The variance from the division before each factor, and from its links and babies.
    fn rotation_variance(&self, rounding: f64, switch: f64) -> f64 {
        let of_factor = |(factor, index): (&Factor, i32)| {
            // The average link is half-way along.
            let count = (factor.links_used() + 1) as f64 / 2.0;
            count * (rounding.powi(2) + switch.powi(2)) / (self.unit * self.step.powi(index)).powi(2)
        };
        self.factors.iter().zip(0..).map(of_factor).sum()
    }
}

/// The deviation that each kind of key switch adds to a slot's integer.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Switches {
    pub low: f64,
    pub sparse: f64,
    pub high: f64,
    /// In the result, after the last division.
    pub back: f64,
}

/// A bootstrap with sizes in place of primes.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Shape {
    /// Those of the caller's ring.
    pub slots: usize,
    /// How many times as large the ring is after the raise.
    pub widening: usize,
    pub magnitude: f64,
    pub gain: f64,
    pub ratio: f64,
    pub sparse_prime: f64,
    /// The factors of the longest period in their order of use, and what each divides by. Those to coefficients
    /// leave their divisions to the end.
    pub to_coefficients: Vec<Factor>,
    pub low_divisors: Vec<f64>,
    pub to_slots: Vec<Factor>,
    pub high_divisors: Vec<f64>,
    pub sine: Sine,
    /// The scale of the sine's operand.
    pub sine_scale: f64,
    pub sine_divisors: Vec<f64>,
    /// The error of one division in the caller's ring.
    pub rounding: Noise,
    pub switches: Switches,
}

impl Shape {
    /// The unit in the slots of a polynomial whose `period` coefficients have a unit of 1.
    pub fn spread(period: usize) -> f64 {
        (2.0 * period as f64).sqrt()
    }

    /// The shortest period that the factors serve.
    pub fn shortest_period(&self) -> usize {
        let tops = [self.to_coefficients[self.to_coefficients.len() - 1], self.to_slots[0]];
        tops[0].shortest_period().max(tops[1].shortest_period())
    }

    fn coefficient_unit(&self, period: usize) -> f64 {
        self.sparse_prime / self.ratio * Self::spread(period)
    }

    /// The unit of a raised ciphertext, once its replicas are summed.
    fn raised_unit(&self, period: usize) -> f64 {
        self.sparse_prime * (self.slots / period) as f64 * Self::spread(period)
    }

    /// The whole number that multiplies a raised ciphertext.
    pub fn multiplier(&self, period: usize) -> f64 {
        (RAISED_UNIT * self.sine_scale / self.sine.width / self.raised_unit(period)).round().max(1.0)
    }

    pub fn passage(&self, direction: Direction, period: usize) -> Passage {
        match direction {
            Direction::ToCoefficients => {
                let units = [self.magnitude, self.coefficient_unit(period)];
                Passage::new(direction, &self.to_coefficients, period, &self.low_divisors, units)
            }
            Direction::ToSlots => {
                let units = [self.raised_unit(period) * self.multiplier(period), self.sine_scale / self.sine.width];
                Passage::new(direction, &self.to_slots, period, &self.high_divisors, units)
            }
        }
    }

    /// The value that one radian of the sine stands for.
    pub fn amplitude(&self) -> f64 {
        self.ratio / TAU
    }

    /// The scale of the sine's result, when the bootstrap's is `gain` times its operand's.
    fn sine_result(&self, gain: f64) -> f64 {
        self.magnitude * gain * self.amplitude()
    }

    /// The scale of each of the sine's nodes, the last of which is yet to be divided by `last_divisor`, net of the
    /// trace from a larger ring.
    pub fn sine_scales(&self, gain: f64, last_divisor: f64) -> Vec<f64> {
        let divisors = [&self.sine_divisors[..self.sine_divisors.len() - 1], &[1.0]].concat();
        self.sine.scales(self.sine_scale, self.sine_result(gain) * last_divisor, &divisors)
    }

    pub fn total_rounding(&self) -> f64 {
        self.rounding.direct.hypot(self.rounding.times_secret)
    }

    /// A division's error grows with the ring, and the return takes the mean of the replicas that a larger one has.
    pub fn roundings(rounding: f64, widening: usize) -> Roundings {
        Roundings { inner: rounding * (widening as f64).sqrt(), last: rounding }
    }

    /// The variance that the divisions and key switches before the raise leave. The replicas average it.
    pub fn low_variance(&self, period: usize) -> f64 {
        let rounding = self.total_rounding().powi(2);
        // After the first factor the scale is far too large for any of this to count. The average link is half-way along.
        let links = self.to_coefficients[0].links_used() as f64;
        let first = (links - 1.0) / 2.0 * rounding + (links + 1.0) / 2.0 * self.switches.low.powi(2);
        // One division reaches the sparse prime, and one ends the switch to the sparse secret.
        let last = 2.0 * rounding + self.switches.sparse.powi(2);
        let variance = first / self.magnitude.powi(2) + last / self.coefficient_unit(period).powi(2);
        variance * period as f64 / self.slots as f64
    }

    pub fn error(&self, period: usize) -> BootstrapError {
        let amplitude = self.amplitude();
        let roundings = Self::roundings(self.total_rounding(), self.widening);
        let leak = self.passage(Direction::ToCoefficients, period).encoding_variance().sqrt();
        let low = leak.powi(2) + self.low_variance(period);
        let to_slots = self.passage(Direction::ToSlots, period);
        let rotations = to_slots.rotation_variance(roundings.inner, self.switches.high);
        let turns = TURNS_VARIANCE * to_slots.encoding_variance() + rotations;
        let fit = self.sine.fit_deviation * amplitude;
        let back = self.switches.back / (self.magnitude * self.gain);
        // Only the sine keeps each slot to itself, so only its noise follows the secret's value there.
        let scales = self.sine.scales(self.sine_scale, self.sine_result(self.gain), &self.sine_divisors);
        let sine = self.sine.variance(&scales, &self.sine_divisors, roundings).sqrt() * amplitude;
        let direct = (low + turns * self.ratio.powi(2) + fit.powi(2) + back.powi(2)).sqrt();
        BootstrapError {
            deviation: direct.hypot(sine),
            noise: Noise { direct, times_secret: sine, ..Noise::default() },
            leak,
            distortion: 1.0 / (6.0 * amplitude.powi(2)),
            amplitude,
            alias: self.ratio / 2.0 - amplitude * amplitude.recip().min(1.0).asin(),
        }
    }
}
