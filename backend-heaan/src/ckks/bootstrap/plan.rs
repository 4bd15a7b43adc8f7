//! A checked bootstrap: its moduli, its keys, and what it costs. Nothing here builds a table.

use std::collections::BTreeMap;

use super::cost::{self, BootstrapCost, Chains};
use super::factor::Factor;
use super::failure::{SPARSE_WEIGHT, failure, max_sparse_log_qp};
use super::literal::BootstrapLiteral;
use super::matrix::Direction;
use super::shape::{BootstrapError, Passage, Shape, Switches};
use super::sine::Sine;
use crate::rlwe::params::log2_product;
use crate::{Error, KeyKind, ParametersLiteral, Result, Security, noise};

/// Twice what the most precise sine divides by in its last stage.
const MAX_LAST_DIVISOR_BITS: f64 = 128.0;

/// What one of a bootstrap's keys is for. They are stored in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Purpose {
    /// A rotation in the transform to coefficients.
    Low,
    /// The switch to the sparse secret, which also undoes the shifts of both transforms.
    Sparse,
    /// The switch to a dense secret again, with the rotation to one replica. What it switches is small, so it has one row.
    Raise,
    /// A rotation in the transform to slots, or the sine's relinearization.
    High,
    /// The switch from the secret of a larger ring to the user's.
    Return,
}

impl From<Direction> for Purpose {
    fn from(direction: Direction) -> Self {
        if direction == Direction::ToCoefficients { Self::Low } else { Self::High }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct KeySpec {
    pub purpose: Purpose,
    pub kind: KeyKind,
    pub level: usize,
}

/// A [`BootstrapLiteral`] that is sound and secure for some parameters. It is cheap to make.
#[derive(Clone, Debug, PartialEq)]
pub struct BootstrapPlan {
    pub(super) literal: BootstrapLiteral,
    pub(super) shape: Shape,
    /// The data primes that the caller computes with.
    pub(super) data_primes: Vec<u64>,
    pub(super) low: ParametersLiteral,
    pub(super) descent: ParametersLiteral,
    pub(super) sparse: ParametersLiteral,
    pub(super) high: ParametersLiteral,
    pub(super) back: ParametersLiteral,
    pub(super) bridge: ParametersLiteral,
    /// In their stored order.
    pub(super) keys: Vec<KeySpec>,
}

pub(super) fn check_security_level(security: Security, log_n: u32) -> Result<u32> {
    if security != Security::Bits128 {
        return Err(Error::InvalidParameters(format!(
            "bootstrapping is offered at 128-bit security only, as no limit is assumed for its sparse secret at {} \
             bits; ask for 128 bits, or use a model that fits one modulus",
            security.bits()
        )));
    }
    let no_limit = || Error::InvalidParameters(format!("bootstrapping needs log N from 15 to 17, not {log_n}"));
    max_sparse_log_qp(log_n).ok_or_else(no_limit)
}

fn divisors(stages: &[Vec<u64>]) -> Vec<f64> {
    stages.iter().map(|primes| primes.iter().map(|&prime| prime as f64).product()).collect()
}

/// Shares a divisor among factors, each as the rounding of its diagonals asks.
fn shared_divisors(factors: &[Factor], bits: f64) -> Vec<f64> {
    let needs: Vec<f64> = factors.iter().map(|&factor| Passage::encoding(factor).log2()).collect();
    let rest = (bits - needs.iter().sum::<f64>()) / factors.len() as f64;
    needs.into_iter().map(|need| (need + rest).exp2()).collect()
}

impl BootstrapPlan {
    /// Checks the literal, and the modulus of every key against its limit. Of `params` it reads the ring, the
    /// security level and the data primes.
    pub fn new(params: &ParametersLiteral, literal: BootstrapLiteral) -> Result<Self> {
        let limit = check_security_level(params.security, params.log_n)?;
        let plan = Self::ignoring_security(params, literal)?;
        plan.low.check()?;
        plan.high.check()?;
        if plan.returns() {
            // The user's secret masks this key, and is no longer for lying in a larger ring.
            ParametersLiteral { log_n: params.log_n, ..plan.back.clone() }.check()?;
        }
        let log_qp = plan.sparse.log_qp();
        if log_qp > f64::from(limit) {
            return Err(Error::InsecureSparseKey { log_n: params.log_n, log_qp, limit, weight: SPARSE_WEIGHT });
        }
        Ok(plan)
    }

    pub(super) fn ignoring_security(params: &ParametersLiteral, literal: BootstrapLiteral) -> Result<Self> {
        literal.check_counts(params)?;
        let [low, sparse, high] = [literal.low(params), literal.sparse(params), literal.high(params)];
        let [descent, back, bridge] = [literal.descent(params), literal.back(params), literal.bridge(params)];
        [&low, &descent, &sparse, &high, &back, &bridge]
            .into_iter()
            .try_for_each(ParametersLiteral::check_structure)?;
        let switch = |params: &ParametersLiteral| noise::key_switch(params, params.max_level()).direct;
        let cut = |count| Factor::cut(literal.longest_period(), count, literal.baby_steps);
        let widening = 1 << literal.ring_doublings;
        // The sum of a slot's replicas has this many times the error of one.
        let replica_gain = (widening as f64).sqrt();
        let carried = (log2_product(&literal.carriers) - log2_product(&params.data_primes)).exp2();
        let to_coefficients = cut(literal.to_coefficients);
        let low_bits = log2_product(&low.data_primes) - log2_product(&sparse.data_primes);
        let shape = Shape {
            slots: params.slots(),
            widening,
            magnitude: literal.magnitude_bits.exp2(),
            gain: literal.gain_bits.exp2(),
            ratio: literal.ratio_bits.exp2(),
            sparse_prime: literal.sparse_prime as f64,
            low_divisors: shared_divisors(&to_coefficients, low_bits),
            to_coefficients,
            to_slots: cut(literal.to_slots.len()).into_iter().rev().collect(),
            high_divisors: divisors(&literal.to_slots),
            sine: Sine::new(literal.range, literal.degree, literal.double_angles),
            sine_scale: literal.sine_scale_bits.exp2(),
            sine_divisors: [divisors(&literal.sine), vec![carried / widening as f64]].concat(),
            rounding: noise::rounding(params, 1),
            switches: Switches {
                low: switch(&low),
                sparse: switch(&sparse),
                high: switch(&high) / replica_gain,
                back: switch(&back) * replica_gain / carried,
            },
        };
        let mut plan = Self {
            literal,
            shape,
            data_primes: params.data_primes.clone(),
            low,
            descent,
            sparse,
            high,
            back,
            bridge,
            keys: Vec::new(),
        };
        plan.check_shape()?;
        plan.keys = plan.list_keys();
        Ok(plan)
    }

    fn check_shape(&self) -> Result<()> {
        let refuse = |why: String| Err(Error::InvalidParameters(why));
        let (literal, shape) = (&self.literal, &self.shape);
        let stages = shape.sine.stages() - 1;
        if stages != literal.sine.len() {
            return refuse(format!(
                "the bootstrap's sine needs primes for {stages} stages, not {}",
                literal.sine.len()
            ));
        }
        if !(0.0..=MAX_LAST_DIVISOR_BITS).contains(&shape.sine_divisors[stages].log2()) {
            return refuse(format!(
                "the bootstrap's carriers must outweigh the chain, by up to {MAX_LAST_DIVISOR_BITS} bits"
            ));
        }
        let shortest = shape.shortest_period();
        if literal.periods[0] < shortest {
            return refuse(format!("the bootstrap's factors serve no period under {shortest}"));
        }
        // An error that is not a number is refused too.
        if !literal.periods.iter().all(|&period| shape.error(period).deviation < 1.0) {
            return refuse("the bootstrap's primes and scales leave no precision at all".into());
        }
        Ok(())
    }

    /// Whether the sine's result has to come back from a larger ring.
    pub(super) fn returns(&self) -> bool {
        self.literal.ring_doublings > 0
    }

    /// What it was made from.
    pub fn literal(&self) -> &BootstrapLiteral {
        &self.literal
    }

    /// The least of its periods that serves vectors which repeat every `slots`. The other methods call this.
    pub fn period(&self, slots: usize) -> Result<usize> {
        let periods = &self.literal.periods;
        periods.iter().copied().find(|&period| period >= slots).ok_or_else(|| {
            Error::InvalidArgument(format!("cannot bootstrap a period of {slots} slots: the periods are {periods:?}"))
        })
    }

    fn period_or_longest(&self, slots: usize) -> usize {
        self.period(slots).unwrap_or(self.literal.longest_period())
    }

    /// log2 of the whole modulus of its largest keys.
    pub fn log_qp(&self) -> f64 {
        self.high.log_qp()
    }

    /// The error of one bootstrap.
    pub fn error(&self, period: usize) -> BootstrapError {
        self.shape.error(self.period_or_longest(period))
    }

    /// A bound on the chance that one bootstrap fails, and spoils the slots.
    pub fn failure(&self) -> f64 {
        failure(self.literal.range, self.literal.longest_period())
    }

    /// The work of one bootstrap whose result is at `level`. A lower level takes less.
    pub fn cost(&self, period: usize, level: usize) -> BootstrapCost {
        let level = level.min(self.data_primes.len() - 1);
        let high = self.high_for(self.carriers_for(level).0);
        let stages = [self.literal.factor_primes(Direction::ToSlots), self.literal.sine_primes()];
        let chains = Chains::of([&self.low, &self.sparse, &high, &self.back]);
        cost::of_bootstrap(&self.shape, self.period_or_longest(period), &chains, &stages, level + 1)
    }

    /// How many carriers a result at `level` needs, and what the way from them to its modulus divides by.
    pub(super) fn carriers_for(&self, level: usize) -> (usize, f64) {
        let carriers = &self.literal.carriers;
        let spare_bits = log2_product(&self.data_primes[level + 1..]);
        let needed = (1..carriers.len()).find(|&count| log2_product(&carriers[count..]) <= spare_bits);
        let count = needed.unwrap_or(carriers.len());
        let bits = log2_product(&carriers[..count]) - log2_product(&self.data_primes[..=level]);
        (count, bits.exp2() / self.shape.widening as f64)
    }

    /// The modulus after the raise, with only the first `carriers`.
    pub(super) fn high_for(&self, carriers: usize) -> ParametersLiteral {
        let unused = carriers..self.literal.carriers.len();
        let mut high = self.high.clone();
        let kept = |digit: std::ops::Range<usize>| digit.filter(|prime| !unused.contains(prime)).count();
        high.digits = high.digit_ranges(high.max_level()).into_iter().map(kept).filter(|&size| size > 0).collect();
        high.data_primes.drain(unused);
        high
    }

    /// The factors of one transform, each with the level at which it runs.
    fn factor_levels(&self, direction: Direction, period: usize) -> Vec<(Factor, usize)> {
        let mut level = self.modulus(direction.into()).max_level();
        let primes = self.literal.factor_primes(direction);
        let mut levels = Vec::new();
        for (factor, primes) in self.shape.passage(direction, period).factors.into_iter().zip(primes) {
            levels.push((factor, level));
            level -= primes;
        }
        levels
    }

    fn rotation_keys(&self, direction: Direction) -> impl Iterator<Item = KeySpec> {
        let purpose = direction.into();
        // A step that two factors share takes the level of the first, which is the higher.
        let mut levels = BTreeMap::new();
        for (factor, level) in self.factor_levels(direction, self.literal.longest_period()) {
            for step in factor.steps() {
                levels.entry(step).or_insert(level);
            }
        }
        levels.into_iter().map(move |(step, level)| KeySpec { purpose, kind: KeyKind::Rotate(step as i64), level })
    }

    /// The rotation that goes with the switch to the sparse secret.
    pub(super) fn sparse_rotation(&self) -> KeyKind {
        let factors = self.shape.to_coefficients.iter().chain(&self.shape.to_slots);
        let shift: usize = factors.map(|factor| factor.shift()).sum();
        KeyKind::Rotate(-(shift as i64)).normalized(self.shape.slots)
    }

    fn list_keys(&self) -> Vec<KeySpec> {
        let top = self.high.max_level();
        let mut keys: Vec<_> = self.rotation_keys(Direction::ToCoefficients).collect();
        keys.push(KeySpec { purpose: Purpose::Sparse, kind: self.sparse_rotation(), level: 0 });
        for step in (0..self.shape.slots).step_by(self.literal.periods[0]) {
            keys.push(KeySpec { purpose: Purpose::Raise, kind: KeyKind::Rotate(step as i64), level: top });
        }
        keys.extend(self.rotation_keys(Direction::ToSlots));
        let level = top - self.literal.to_slots.iter().flatten().count();
        keys.push(KeySpec { purpose: Purpose::High, kind: KeyKind::Relinearize, level });
        if self.returns() {
            keys.push(KeySpec { purpose: Purpose::Return, kind: KeyKind::Rotate(0), level: self.back.max_level() });
        }
        keys
    }

    fn modulus(&self, purpose: Purpose) -> &ParametersLiteral {
        match purpose {
            Purpose::Low => &self.low,
            Purpose::Sparse => &self.sparse,
            Purpose::Raise | Purpose::High => &self.high,
            Purpose::Return => &self.back,
        }
    }

    pub(super) fn rows(&self, key: KeySpec) -> usize {
        if key.purpose == Purpose::Raise { 1 } else { self.modulus(key.purpose).digit_ranges(key.level).len() }
    }

    /// The stored size of each of its keys, in their order.
    pub fn key_sizes(&self) -> Vec<u64> {
        self.keys.iter().map(|&key| self.modulus(key.purpose).rows_bytes(self.rows(key), key.level)).collect()
    }

    /// The memory that each of its keys takes.
    pub fn key_memory_sizes(&self) -> Vec<u64> {
        self.keys.iter().map(|&key| self.modulus(key.purpose).rows_memory_bytes(self.rows(key), key.level)).collect()
    }

    /// The stored size of all its keys.
    pub fn key_bytes(&self) -> u64 {
        self.key_sizes().into_iter().sum()
    }

    /// The memory that all its keys take.
    pub fn key_memory_bytes(&self) -> u64 {
        self.key_memory_sizes().into_iter().sum()
    }

    /// The memory that the diagonals of each factor take, at most.
    fn factor_bytes(&self, period: usize) -> impl Iterator<Item = u64> {
        [Direction::ToCoefficients, Direction::ToSlots].into_iter().flat_map(move |direction| {
            let modulus = self.modulus(direction.into());
            self.factor_levels(direction, period).into_iter().map(move |(factor, level)| {
                factor.diagonals() as u64 * modulus.plaintext_memory_bytes(period, level, true)
            })
        })
    }

    /// The memory that preparing one period takes, at most.
    pub fn period_bytes(&self, period: usize) -> u64 {
        self.factor_bytes(self.period_or_longest(period)).sum()
    }

    /// The memory that preparing all its periods takes, at most.
    pub fn diagonal_bytes(&self) -> u64 {
        self.literal.periods.iter().map(|&period| self.period_bytes(period)).sum()
    }

    /// The memory that one bootstrap takes while it runs, with the tables of its primes, if it is not prepared.
    pub fn working_bytes(&self) -> u64 {
        /// Polynomials of a giant step in progress: the total, its digits, and its next value.
        const HORNER_POLYS: usize = 6;
        /// A prime's twiddles in both directions, as limbs.
        const TABLE_POLYS: usize = 3;
        let per_link = 2 + self.high.digits.len();
        let factors = self.shape.to_slots.iter().map(|factor| factor.links * per_link + 2 * factor.giants());
        let transform = (factors.max().unwrap_or(0) + HORNER_POLYS) * self.high.primes().len();
        let sine = (2 * self.shape.sine.nodes.len() + HORNER_POLYS) * self.high.data_primes.len();
        let limbs = transform.max(sine) + TABLE_POLYS * self.high.primes().len();
        let diagonals = self.factor_bytes(self.literal.longest_period()).max().unwrap_or(0);
        (limbs * self.high.slots() * size_of::<f64>()) as u64 + diagonals
    }
}
