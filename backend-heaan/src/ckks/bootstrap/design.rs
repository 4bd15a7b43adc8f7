//! From the precision that is asked for to the sizes of a bootstrap's primes.

use std::f64::consts::TAU;

use super::budget::{Budget, SineSizes};
use super::factor::Factor;
use super::failure::{TURNS_VARIANCE, failure};
use super::literal::{MAX_REPLICAS, check_ring, factor_counts};
use super::matrix::Direction;
use super::plan::check_security_level;
use super::shape::{BootstrapError, Passage, Shape, Switches};
use super::sine::{Roundings, Sine};
use crate::{Error, MAX_PRIME_BITS, ParametersLiteral, Result, RingKind, Security, noise};

/// The worst of many slots is off by up to this many deviations. The sine's noise is a product of normal numbers.
const WORST_DEVIATIONS: f64 = 18.0;
/// The variance is shared out evenly, in effect one share for each prime. The sine gets this many.
const SINE_SHARES: usize = 10;
/// The shares of the divisions and key switches before the raise, which the sparse prime and the magnitude pay for.
const LOW_SHARES: usize = 2;
/// The series' own error is bounded, so it may take this much of the worst slot's.
const FIT_SHARE: f64 = 0.0625;
/// The double angles and the highest degree of each sine that is tried. They take eight stages, and nine.
const SINES: [(usize, usize); 3] = [(2, 31), (4, 15), (3, 31)];
/// Primes that suit a ring are too sparse below this many bits more than log N.
const LEAST_PRIME_BITS: u32 = 7;
/// The bits that are kept for special primes when the caller takes all the room. With fewer, keys would be huge.
const LEAST_SPECIAL_BITS: f64 = 100.0;

/// What is asked of a bootstrap.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct BootstrapRequest {
    /// log2 of the real ring's dimension, from 15 to 17.
    pub log_n: u32,
    /// How many times the raise doubles that dimension, up to log N 17. One doubling lets a chain of up to about 750 bits
    /// stay at log N 15, where all other work takes half the time and memory.
    pub ring_doublings: u32,
    /// The worst slot's error is about `2^-bits` of the magnitude, or less. From 6 to 22.
    pub bits: f64,
    /// The numbers of slots after which operands repeat, each a power of two. Very short ones are raised.
    pub periods: Vec<usize>,
    /// How many bootstraps must all succeed, but for a chance of 2^-40.
    pub count: usize,
    /// The factors of the transform to coefficients. Fewer take less modulus, and more time and memory.
    pub to_coefficients: usize,
    /// The same, of the transform to slots.
    pub to_slots: usize,
    /// The rotations that share one decomposition, a power of two. More are faster, and take more keys.
    pub baby_steps: usize,
    /// Only 128 bits are offered.
    pub security: Security,
}

impl BootstrapRequest {
    /// log2 of the largest chance that any of the `count` bootstraps fails.
    pub const FAILURE_BITS: f64 = -40.0;

    /// A request with the usual factors and baby steps, at 128 bits.
    pub fn new(log_n: u32, bits: f64, periods: &[usize], count: usize) -> Self {
        let shortest = RingKind::Real.slots(log_n) / MAX_REPLICAS;
        let longest = periods.iter().copied().fold(shortest, usize::max);
        let layers = longest.max(8).ilog2() as usize - 2;
        Self {
            log_n,
            ring_doublings: 0,
            bits,
            periods: periods.to_vec(),
            count,
            // Four layers make 64 diagonals. Before the raise they are cheap, and four times as many do little harm.
            to_coefficients: layers.div_ceil(6),
            to_slots: layers.div_ceil(4),
            baby_steps: 4,
            security: Security::Bits128,
        }
    }

    /// The periods, rising, and none too short for the keys.
    fn checked_periods(&self) -> Result<Vec<usize>> {
        let refuse = |why: String| Err(Error::InvalidParameters(why));
        let slots = RingKind::Real.slots(self.log_n);
        if !(6.0..=22.0).contains(&self.bits) {
            return refuse(format!("a bootstrap keeps from 6 to 22 bits, and {} were asked for", self.bits));
        }
        if self.periods.is_empty() || !self.periods.iter().all(|period| period.is_power_of_two() && *period <= slots) {
            return refuse(format!("a bootstrap needs periods that are powers of two up to {slots}"));
        }
        if !self.baby_steps.is_power_of_two() || self.baby_steps < 2 {
            return refuse("a bootstrap needs 2, 4, ... or 64 baby steps".into());
        }
        let longest = self.periods.iter().copied().fold(slots / MAX_REPLICAS, usize::max);
        let mut shortest = slots / MAX_REPLICAS;
        for count in [self.to_coefficients, self.to_slots] {
            if !factor_counts(longest).contains(&count) {
                return refuse(format!("a transform of {longest} slots cannot be cut into {count} factors"));
            }
            shortest = shortest.max(Factor::cut(longest, count, self.baby_steps)[count - 1].shortest_period());
        }
        let mut periods: Vec<_> = self.periods.iter().map(|&period| period.max(shortest).min(longest)).collect();
        periods.sort_unstable();
        periods.dedup();
        Ok(periods)
    }
}

/// The sizes of a bootstrap, before any prime is chosen. It is cheap to make.
///
/// Start a chain with primes of [`Self::bottom_bits`], add your own, and call [`Self::literal`].
#[derive(Clone, Debug)]
pub struct BootstrapDesign {
    pub(super) request: BootstrapRequest,
    pub(super) limits: Limits,
    pub(super) shape: Shape,
    pub(super) range: usize,
    pub(super) degree: usize,
    pub(super) double_angles: usize,
    /// The primes of each factor of the transform to slots, and of each stage of the sine.
    pub(super) stages: [Vec<usize>; 2],
}

/// The largest log2(QP) in each ring.
#[derive(Clone, Copy, Debug)]
pub(super) struct Limits {
    pub callers: f64,
    pub raised: f64,
}

/// A sine that is precise enough.
struct Candidate {
    sine: Sine,
    sizes: SineSizes,
    degree: usize,
    double_angles: usize,
}

/// The cheapest sine whose series errs by at most `fit`, and whose noise has the given deviation.
fn cheapest_sine(range: usize, fit: f64, deviation: f64, roundings: Roundings, least_prime: f64) -> Option<Candidate> {
    let candidates = SINES.into_iter().filter_map(|(double_angles, highest)| {
        // A series of a lower degree would take a stage less, which no range allows.
        let sines = (highest / 2 + 2..=highest).rev().map(|degree| (degree, Sine::new(range, degree, double_angles)));
        let (degree, sine) = sines.take_while(|(_, sine)| sine.fit_bound <= fit).last()?;
        let sizes = Budget { sine: &sine, roundings, deviation, least_prime }.cheapest()?;
        Some(Candidate { sine, sizes, degree, double_angles })
    });
    candidates.min_by(|a, b| a.sizes.price().total_cmp(&b.sizes.price()))
}

impl BootstrapDesign {
    /// Refuses a request that no secure modulus of its ring can meet.
    pub fn new(request: &BootstrapRequest) -> Result<Self> {
        check_security_level(request.security, request.log_n)?;
        let limit = |log_n: u32| request.security.max_log_qp(log_n).map_or(0.0, f64::from);
        let raised = limit(request.log_n.saturating_add(request.ring_doublings));
        let design = Self::within(request, Limits { callers: limit(request.log_n), raised })?;
        if design.room_bits() > 0.0 {
            return Ok(design);
        }
        Err(Error::InvalidParameters(format!(
            "a bootstrap of {} bits leaves no modulus at log N {}; raise log N, or ask for fewer bits",
            request.bits, request.log_n
        )))
    }

    pub(super) fn within(request: &BootstrapRequest, limits: Limits) -> Result<Self> {
        check_ring(RingKind::Real, request.log_n, request.ring_doublings)?;
        let request = BootstrapRequest { periods: request.checked_periods()?, ..request.clone() };
        let longest = request.periods[request.periods.len() - 1];
        let ring = ParametersLiteral::new(RingKind::Real, request.log_n, Vec::new(), Vec::new());
        let rounding = noise::rounding(&ring, 1).total(RingKind::Real);
        let widening = 1 << request.ring_doublings;
        let roundings = Shape::roundings(rounding, widening);
        let least_prime = least_prime_bits(&request).exp2();

        // Half of the worst error is the sine's distortion, and half is noise.
        let worst = (-request.bits).exp2();
        let amplitude = (3.0 * worst).sqrt().recip();
        let shares = request.to_coefficients + request.to_slots + LOW_SHARES + SINE_SHARES;
        let share = worst / 2.0 / WORST_DEVIATIONS / (shares as f64).sqrt();

        let is_safe = |range: &usize| {
            failure(*range, longest) * request.count.max(1) as f64 <= BootstrapRequest::FAILURE_BITS.exp2()
        };
        let range = (1..).find(is_safe).expect("a wide enough range never fails");
        let sine_deviation = share * (SINE_SHARES as f64).sqrt() / amplitude;
        let Candidate { sine, sizes, degree, double_angles } =
            cheapest_sine(range, FIT_SHARE * worst / amplitude, sine_deviation, roundings, least_prime)
                .ok_or_else(|| Error::InvalidParameters(format!("no sine keeps {} bits", request.bits)))?;

        let cut = |count| Factor::cut(longest, count, request.baby_steps);
        let mut shape = Shape {
            slots: ring.slots(),
            widening,
            magnitude: 1.0,
            gain: 1.0,
            ratio: TAU * amplitude,
            sparse_prime: TAU * amplitude / Shape::spread(longest),
            to_coefficients: cut(request.to_coefficients),
            low_divisors: Vec::new(),
            to_slots: cut(request.to_slots).into_iter().rev().collect(),
            high_divisors: Vec::new(),
            sine,
            sine_scale: sizes.operand,
            sine_divisors: sizes.divisors,
            rounding: noise::rounding(&ring, 1),
            // The special primes will be chosen to keep each under a division's.
            switches: Switches { low: rounding / 2.0, sparse: rounding / 2.0, high: roundings.inner, back: 0.0 },
        };
        // With a magnitude of 1 and the same unit all the way down, the noise says how large both must be.
        let largest_prime = f64::from(MAX_PRIME_BITS).exp2();
        shape.magnitude = (shape.low_variance(longest) / LOW_SHARES as f64).sqrt() / share;
        shape.sparse_prime = (shape.sparse_prime * shape.magnitude).clamp(least_prime, largest_prime);
        shape.gain = sizes.result / amplitude / shape.magnitude;

        let divisors = |direction, share: f64| {
            let passage = shape.passage(direction, longest);
            let divisor = |&factor: &Factor| Passage::encoding(factor) / share / passage.step;
            passage.factors.iter().map(divisor).collect::<Vec<_>>()
        };
        let low = divisors(Direction::ToCoefficients, share);
        let mut high = divisors(Direction::ToSlots, share / shape.ratio / TURNS_VARIANCE.sqrt());
        high.iter_mut().for_each(|divisor| *divisor = divisor.max(least_prime));
        // A divisor that is less than a bit over the largest prime makes do with it.
        let counts: Vec<_> = high.iter().map(|&divisor| if divisor > 2.0 * largest_prime { 2 } else { 1 }).collect();
        shape.low_divisors = low;
        shape.high_divisors =
            high.iter().zip(&counts).map(|(size, &n)| size.min(largest_prime.powi(n as i32))).collect();
        Ok(Self { request, limits, shape, range, degree, double_angles, stages: [counts, sizes.primes] })
    }

    /// The periods that it serves, rising.
    pub fn periods(&self) -> &[usize] {
        &self.request.periods
    }

    /// log2 of each prime that the chain must start with. An operand needs them all.
    pub fn bottom_bits(&self) -> Vec<f64> {
        let bits: f64 = self.shape.low_divisors.iter().chain([&self.shape.sparse_prime]).map(|size| size.log2()).sum();
        let count = (bits / f64::from(MAX_PRIME_BITS)).ceil();
        vec![bits / count; count as usize]
    }

    /// The bits of modulus that it uses up after the raise.
    pub fn top_bits(&self) -> f64 {
        self.shape.high_divisors.iter().chain(&self.shape.sine_divisors).map(|size| size.log2()).sum()
    }

    /// The most bits that the caller's primes may add. What they leave goes to special primes, and makes the
    /// bootstrap faster and its keys smaller.
    pub fn room_bits(&self) -> f64 {
        let limit = self.limits.callers.min(self.limits.raised - self.top_bits());
        limit - self.bottom_bits().iter().sum::<f64>() - LEAST_SPECIAL_BITS
    }

    /// log2 of the largest product of an operand's value and its scale.
    pub fn magnitude_bits(&self) -> f64 {
        tidy(self.shape.magnitude)
    }

    /// log2 of the least ratio of a result's scale to its operand's.
    pub fn gain_bits(&self) -> f64 {
        tidy(self.shape.gain)
    }

    /// The error for vectors that repeat every `period` slots. A plan's differs as its primes do from these sizes.
    pub fn error(&self, period: usize) -> BootstrapError {
        let periods = self.periods();
        self.shape.error(periods.iter().copied().find(|&own| own >= period).unwrap_or(periods[periods.len() - 1]))
    }
}

/// log2 of the least prime that is asked for after the raise.
pub(super) fn least_prime_bits(request: &BootstrapRequest) -> f64 {
    f64::from(request.log_n + request.ring_doublings + LEAST_PRIME_BITS)
}

/// log2 of a size, rounded so that it prints briefly and is the same on every machine.
pub(super) fn tidy(size: f64) -> f64 {
    const STEPS: f64 = 256.0;
    (size.log2() * STEPS).round() / STEPS
}
