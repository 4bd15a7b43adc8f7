//! The cheapest sine that keeps its noise within a budget.
//!
//! An error in an early node moves the result a thousand times as far as one in the last, so scales fall from stage to
//! stage. A stage that would need a prime over the limit either takes two, or takes the largest and leaves the next
//! scale higher than it need be. Every such choice is tried, and so is holding the early scales down to what one prime
//! sustains, while the other nodes make up for their noise.

use super::sine::{Role, Roundings, Sine};
use crate::MAX_PRIME_BITS;

/// The bits of modulus that are worth as much as one prime fewer, which makes every step before it faster.
const BITS_PER_PRIME: f64 = 30.0;
/// The highest scale that `2 x^2 - 1` keeps when it is divided by the largest prime.
const SUSTAINED_SCALE: f64 = (2u64 << MAX_PRIME_BITS) as f64;
/// How often the nodes' share of the budget is corrected by the variance that it led to.
const CORRECTIONS: usize = 10;
/// The share by which the deviation may then miss the budget.
const CLOSE_ENOUGH: f64 = 0.02;

/// The sizes of a sine, as factors.
#[derive(Clone, Debug)]
pub(super) struct SineSizes {
    pub operand: f64,
    pub result: f64,
    pub divisors: Vec<f64>,
    /// How many primes make each divisor.
    pub primes: Vec<usize>,
}

impl SineSizes {
    /// In bits of modulus.
    pub fn price(&self) -> f64 {
        let bits: f64 = self.divisors.iter().map(|size| size.log2()).sum();
        bits + BITS_PER_PRIME * self.primes.iter().sum::<usize>() as f64
    }
}

pub(super) struct Budget<'a> {
    pub sine: &'a Sine,
    pub roundings: Roundings,
    /// What the result may have.
    pub deviation: f64,
    pub least_prime: f64,
}

impl Budget<'_> {
    pub fn cheapest(&self) -> Option<SineSizes> {
        let stages = self.sine.stages();
        // The last stage has no primes of its own, and so can divide by any number.
        let count = |doubled: usize, stage: usize| if stage + 1 == stages { 0 } else { 1 + (doubled >> stage & 1) };
        let primes = |doubled: usize| (0..stages).map(|stage| count(doubled, stage)).collect::<Vec<_>>();
        let free = (0..1 << (stages - 1)).filter_map(|doubled| self.meet(&primes(doubled), f64::INFINITY));
        let choices = free.chain(self.meet(&primes(0), SUSTAINED_SCALE));
        choices.min_by(|a, b| a.price().total_cmp(&b.price()))
    }

    fn meet(&self, primes: &[usize], highest: f64) -> Option<SineSizes> {
        let mut share = self.deviation / (self.sine.stages() as f64).sqrt();
        let mut enough = None;
        for _ in 0..CORRECTIONS {
            let Some(sizes) = self.sizes(primes, share, highest) else { break };
            let scales = self.sine.scales(sizes.operand, sizes.result, &sizes.divisors);
            let excess = self.sine.variance(&scales, &sizes.divisors, self.roundings).sqrt() / self.deviation;
            if excess < 1.0 + CLOSE_ENOUGH {
                enough = Some(sizes);
            }
            if (excess - 1.0).abs() < CLOSE_ENOUGH {
                break;
            }
            // Where a prime is at its limit, the variance moves faster than the share, and a full step would overshoot.
            share /= if enough.is_some() { excess.sqrt() } else { excess };
        }
        enough
    }

    /// Sizes at which no node's division adds a deviation of more than `share` to the result, unless that takes a
    /// scale over `highest`. There are none if they would need too small a prime.
    fn sizes(&self, primes: &[usize], share: f64, highest: f64) -> Option<SineSizes> {
        let sine = self.sine;
        let least = |node: usize| (sine.gains[node] * sine.rounding(node, self.roundings) / share).min(highest);
        let possible = |stage: usize, divisor: f64| {
            let count = primes[stage] as i32;
            let largest = if count == 0 { f64::INFINITY } else { f64::from(MAX_PRIME_BITS).exp2().powi(count) };
            (divisor >= self.least_prime.powi(count)).then_some(divisor.min(largest))
        };
        let with_role = |role: Role| (0..sine.nodes.len()).filter(move |&node| sine.nodes[node].role == role);
        // How many times its least scale the tightest of some nodes has.
        let slack = |scales: &[f64], nodes: &mut dyn Iterator<Item = usize>| {
            nodes.map(|node| scales[node] / least(node)).fold(f64::INFINITY, f64::min)
        };

        let operand = least(0);
        let mut divisors = vec![1.0; primes.len()];
        let cosine = with_role(Role::Series).next_back().expect("the cosine is a series");
        let last_stage = sine.nodes[cosine].stage;
        for stage in 0..last_stage {
            let scales = sine.scales(operand, 1.0, &divisors);
            let mut powers = with_role(Role::Power).filter(|&node| sine.nodes[node].stage == stage);
            divisors[stage] = possible(stage, slack(&scales, &mut powers))?;
        }

        // Each quotient's scale is in proportion to the cosine's before its division.
        let scales = sine.scales(operand, 1.0, &divisors);
        let undivided = scales[cosine] / slack(&scales, &mut with_role(Role::Series).filter(|&node| node != cosine));
        divisors[last_stage] = possible(last_stage, undivided / least(cosine))?;
        let mut result = undivided / divisors[last_stage];
        for node in with_role(Role::DoubleAngle) {
            let (stage, undivided) = (sine.nodes[node].stage, result * result / sine.nodes[node].weight());
            divisors[stage] = possible(stage, undivided / least(node))?;
            result = undivided / divisors[stage];
        }
        Some(SineSizes { operand, result, divisors, primes: primes.to_vec() })
    }
}
