//! Cuts the levels into tiers, each with the special primes and digits that suit it.
//!
//! A lower level has room for more special primes, and so for fewer digits, which makes its keys smaller and faster. But
//! a rotation that is used in two tiers takes a key in each. So each key has its price, beside the time.

use std::collections::BTreeSet;

use chet_dialects::hisa::{KeyUse, MAX_TIERS, Params, Tier};

use super::special::{MAX_SPECIAL_PRIMES, Timed, largest_bits, quiet_digits, special_primes};
use crate::hisa::scales::{Load, Placer, Primes, keys_by_level};
use crate::model::cost::{CostModel, Prices, Size};
use crate::model::modulus::{PRIME_TOLERANCE, least_prime_bits, modulus_limit};

/// A tier must save this share of the time to be worth its tables.
const LEAST_GAIN: f64 = 0.01;
/// Special primes are cut down to what their digits need and these bits more, which keep a key switch's noise well under a
/// rescale's.
const SPARE_BITS: f64 = 2.0;

/// One way to switch keys, from some level down.
#[derive(Clone)]
struct Choice {
    level: usize,
    special: usize,
    digits: Vec<usize>,
}

/// The best tiers for all levels under some bound, from the lowest.
#[derive(Clone, Default)]
struct Path {
    cost: f64,
    tiers: Vec<Choice>,
}

struct Search<'a> {
    params: &'a Params,
    load: &'a Load,
    keys: Vec<BTreeSet<KeyUse>>,
    /// How many uses of a key its bytes are worth.
    key_uses: f64,
    model: &'a CostModel,
}

/// The same parameters in tiers, if that is better.
pub(super) fn divide(timed: Timed, placer: &Placer<'_, Primes>, load: &Load, model: &CostModel) -> Timed {
    let key_uses = Size::at_top(&timed.params).key_uses();
    let search = Search { params: &timed.params, load, keys: keys_by_level(placer), key_uses, model };
    let Some(params) = search.best().and_then(|path| search.realize(&path)) else { return timed };
    let saved = load.seconds(&timed.params, model) - load.seconds(&params, model);
    Timed { params, seconds: timed.seconds - saved }
}

impl Search<'_> {
    /// The data primes up to a level, and nothing else.
    fn bare(&self, level: usize) -> Params {
        let Params { ring, log_n, security, .. } = *self.params;
        Params { primes: self.params.primes[..=level].to_vec(), ..Params::bare(ring, log_n, security) }
    }

    /// The ways to switch keys from a level down. An op may use any tier above its own, so all their margins count.
    fn choices(&self, level: usize) -> Vec<Choice> {
        let (bare, Some(margin)) = (self.bare(level), self.load.margin(level)) else { return Vec::new() };
        let choice = |special: usize| {
            let bits = special as f64 * (largest_bits(&bare, special)? - PRIME_TOLERANCE);
            Some(Choice { level, special, digits: quiet_digits(&bare.primes, bits, margin)? })
        };
        (1..=(level + 2).min(MAX_SPECIAL_PRIMES)).filter_map(choice).collect()
    }

    /// For each level, from the highest of `prices` down: the time and the price of the keys, from there up.
    fn costs<'a>(&'a self, prices: &'a [Prices]) -> impl Iterator<Item = (usize, f64)> {
        prices.iter().enumerate().rev().scan((BTreeSet::new(), 0.0), |(made, cost), (level, prices)| {
            let new_keys = self.keys[level].iter().filter(|&&key| made.insert(key)).count();
            *cost += self.load.steps[level].seconds(prices) + new_keys as f64 * prices.with_keys(self.key_uses).key;
            Some((level, *cost))
        })
    }

    /// A shortest path over the levels. `None` if one tier is as good.
    fn best(&self) -> Option<Path> {
        let (top, model) = (self.params.top_level(), self.model);
        let toll = LEAST_GAIN * self.load.seconds(self.params, model);
        // Entry `count` is for the levels under `count`.
        let mut paths = vec![Some(Path::default())];
        for level in 0..=top {
            let mut best: Option<Path> = None;
            let is_start = level == top || !self.keys[level].is_empty();
            for choice in self.choices(level).into_iter().filter(|_| is_start) {
                let prices = model.prices_in_tier(self.params.log_n, choice.special, &choice.digits);
                for (lowest, cost) in self.costs(&prices) {
                    let Some(below) = paths[lowest].as_ref().filter(|path| path.tiers.len() <= MAX_TIERS) else {
                        continue;
                    };
                    let cost = below.cost + cost + toll;
                    if best.as_ref().is_none_or(|best| cost < best.cost) {
                        best = Some(Path { cost, tiers: [&below.tiers[..], std::slice::from_ref(&choice)].concat() });
                    }
                }
            }
            paths.push(best);
        }
        paths.pop()?.filter(|path| path.tiers.len() > 1)
    }

    /// Finds a choice's special primes, no larger than its digits need. Smaller ones make smaller keys.
    fn tier(&self, choice: &Choice) -> Option<Tier> {
        let (bare, margin, count) = (self.bare(choice.level), self.load.margin(choice.level)?, choice.special as f64);
        let mut bits = largest_bits(&bare, choice.special)?;
        let holds = |bits: f64| {
            let digits = quiet_digits(&bare.primes, count * bits - SPARE_BITS, margin);
            bits >= least_prime_bits(bare.log_n) && digits.as_ref() == Some(&choice.digits)
        };
        // Their product loses a bit at a time.
        while holds(bits - 1.0 / count) {
            bits -= 1.0 / count;
        }
        let special = special_primes(&bare, choice.special, bits);
        let special_bits = special.iter().map(|&prime| (prime as f64).log2()).sum();
        Some(Tier { level: choice.level, digits: quiet_digits(&bare.primes, special_bits, margin)?, special })
    }

    fn realize(&self, path: &Path) -> Option<Params> {
        let mut tiers = path.tiers.iter().rev().map(|choice| self.tier(choice)).collect::<Option<Vec<_>>>()?;
        let Tier { special, digits, .. } = tiers.remove(0);
        let params = Params { special, digits, tiers, ..self.params.clone() };
        (params.log_qp() <= modulus_limit(params.security, params.log_n)).then_some(params)
    }
}
