//! The primes and digits that complete a design, once the caller's chain is known.

use super::cost::{self, Chain, Chains};
use super::design::{BootstrapDesign, least_prime_bits, tidy};
use super::literal::BootstrapLiteral;
use crate::rlwe::params::log2_product;
use crate::{Error, MAX_PRIME_BITS, ParametersLiteral, Result, RingKind, nearest_prime};

/// The special primes outweigh each digit by this many bits, so a key switch adds less noise than a division.
const SPECIAL_MARGIN_BITS: f64 = 3.0;
/// The return adds its noise before the sine's last division, and keeps this many of that division's bits as a margin.
const RETURN_MARGIN_BITS: f64 = 3.0;
/// Kept free under the limit, as the special primes miss their sizes by a little.
const LIMIT_MARGIN_BITS: f64 = 0.25;
/// More special primes than are ever worth their time.
const MOST_SPECIAL: usize = 32;
/// A prime just under 2^48 takes six bytes in a key and a shorter butterfly, where a larger one takes seven.
const NARROW_PRIME_BITS: f64 = 47.99;

/// Hands out distinct primes for one ring.
struct Picker {
    log_n: u32,
    used: Vec<u64>,
}

impl Picker {
    fn new(log_n: u32, used: &[u64]) -> Self {
        Self { log_n, used: used.to_vec() }
    }

    /// `count` primes whose product has about `bits`. Each makes up for what those before it missed.
    fn pick(&mut self, mut bits: f64, count: usize) -> Result<Vec<u64>> {
        for left in (1..=count).rev() {
            let size = (bits / left as f64).min(f64::from(MAX_PRIME_BITS));
            let prime = nearest_prime(RingKind::Real, self.log_n, size, &self.used)?;
            bits -= (prime as f64).log2();
            self.used.push(prime);
        }
        Ok(self.used[self.used.len() - count..].to_vec())
    }

    fn stages(&mut self, divisors: &[f64], counts: &[usize]) -> Result<Vec<Vec<u64>>> {
        divisors.iter().zip(counts).map(|(&divisor, &count)| self.pick(tidy(divisor), count)).collect()
    }

    /// The fewest primes of these bits. The last takes what the others leave, as a lower result does without it.
    fn carriers(&mut self, bits: f64, least: f64) -> Result<Vec<u64>> {
        let count = fewest(bits);
        let size = if bits <= NARROW_PRIME_BITS * count as f64 { NARROW_PRIME_BITS } else { f64::from(MAX_PRIME_BITS) };
        let mut primes = self.pick((size * (count - 1) as f64).min(bits - least), count - 1)?;
        primes.extend(self.pick(bits - log2_product(&primes), 1)?);
        Ok(primes)
    }
}

fn fewest(bits: f64) -> usize {
    (bits / f64::from(MAX_PRIME_BITS)).ceil() as usize
}

/// The fewest special primes for one digit of these data primes.
fn special_for(log_n: u32, data: &[u64]) -> Result<Vec<u64>> {
    let bits = log2_product(data) + SPECIAL_MARGIN_BITS;
    Picker::new(log_n, data).pick(bits, fewest(bits))
}

/// The fewest digits of at most `most` bits, and the bits of the largest.
fn fill_digits(primes: &[u64], most: f64) -> (Vec<usize>, f64) {
    let (mut digits, mut largest, mut open) = (Vec::new(), 0.0f64, f64::INFINITY);
    for bits in primes.iter().map(|&prime| (prime as f64).log2()) {
        if open + bits > most {
            digits.push(0);
            open = 0.0;
        }
        *digits.last_mut().expect("the first prime opens a digit") += 1;
        open += bits;
        largest = largest.max(open);
    }
    (digits, largest)
}

/// For each number of special primes that fits under `limit`: the digits, and the bits of those primes, which
/// outweigh each digit by `margin`.
fn key_switchings(primes: &[u64], limit: f64, margin: f64, least: f64) -> impl Iterator<Item = (Chain, f64)> {
    let room = limit - LIMIT_MARGIN_BITS - log2_product(primes);
    (1..=MOST_SPECIAL).filter_map(move |special| {
        let most = room.min(special as f64 * f64::from(MAX_PRIME_BITS)) - margin;
        let (digits, largest) = fill_digits(primes, most);
        let bits = (largest + margin).max(least * special as f64);
        (largest <= most && bits <= room).then_some((Chain { digits, special }, bits))
    })
}

impl BootstrapDesign {
    /// Chooses the bootstrap's own primes, and the digits that make it fastest, for a chain of data primes that starts
    /// as [`Self::bottom_bits`] says. The special primes and digits of `params` play no part.
    pub fn literal(&self, params: &ParametersLiteral) -> Result<BootstrapLiteral> {
        let (request, shape) = (&self.request, &self.shape);
        let input_level = self.bottom_bits().len() - 1;
        if params.slots() != shape.slots || params.data_primes.len() <= input_level {
            return Err(Error::InvalidParameters(format!(
                "this bootstrap needs the real ring of log N {}, and a chain that starts with primes of {:.1?} bits",
                request.log_n,
                self.bottom_bits()
            )));
        }
        let raised_log_n = request.log_n + request.ring_doublings;
        let least = least_prime_bits(request);
        let mut picker = Picker::new(raised_log_n, &params.data_primes);
        let last = shape.sine_divisors.len() - 1;
        let last_bits = tidy(shape.sine_divisors[last] * shape.widening as f64);
        let sparse_prime = Picker::new(request.log_n, &params.data_primes).pick(tidy(shape.sparse_prime), 1)?;
        let mut literal = BootstrapLiteral {
            periods: request.periods.clone(),
            input_level,
            to_coefficients: request.to_coefficients,
            magnitude_bits: self.magnitude_bits(),
            gain_bits: self.gain_bits(),
            ratio_bits: tidy(shape.ratio),
            sine_scale_bits: tidy(shape.sine_scale),
            range: self.range,
            degree: self.degree,
            double_angles: self.double_angles,
            baby_steps: request.baby_steps,
            sine: picker.stages(&shape.sine_divisors[..last], &self.stages[1])?,
            to_slots: picker.stages(&shape.high_divisors, &self.stages[0])?,
            carriers: picker.carriers(log2_product(&params.data_primes) + last_bits, least)?,
            low_special: special_for(request.log_n, &params.data_primes[..=input_level])?,
            sparse_prime: sparse_prime[0],
            sparse_special: special_for(request.log_n, &sparse_prime)?,
            ring_doublings: request.ring_doublings,
            ..BootstrapLiteral::default()
        };
        let primes = literal.high(params).data_primes;
        let choices = key_switchings(&primes, self.limits.raised, SPECIAL_MARGIN_BITS, least);
        let (high, bits) = self.fastest(params, &literal, choices, |chains| &mut chains.high)?;
        literal.special = picker.pick(bits, high.special)?;
        literal.digits = high.digits;
        if request.ring_doublings > 0 {
            let margin = SPECIAL_MARGIN_BITS + RETURN_MARGIN_BITS - last_bits;
            let choices = key_switchings(&literal.carriers, self.limits.callers, margin, least);
            let (back, bits) = self.fastest(params, &literal, choices, |chains| &mut chains.back)?;
            literal.return_special = Picker::new(raised_log_n, &literal.carriers).pick(bits, back.special)?;
            literal.return_digits = back.digits;
        }
        Ok(literal)
    }

    /// Of the `choices` for one of the moduli, that which makes a bootstrap fastest.
    fn fastest(
        &self,
        params: &ParametersLiteral,
        literal: &BootstrapLiteral,
        choices: impl Iterator<Item = (Chain, f64)>,
        modulus: impl Fn(&mut Chains) -> &mut Chain,
    ) -> Result<(Chain, f64)> {
        let moduli = [literal.low(params), literal.sparse(params), literal.high(params), literal.back(params)];
        let mut chains = Chains::of(moduli.each_ref());
        let timed = choices.map(|(chain, bits)| {
            *modulus(&mut chains) = chain.clone();
            let period = literal.longest_period();
            let cost = cost::of_bootstrap(&self.shape, period, &chains, &self.stages, params.data_primes.len());
            (cost.time(), (chain, bits))
        });
        timed.min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, best)| best).ok_or_else(|| {
            Error::InvalidParameters(format!(
                "the chain has {:.0} bits above its first {} primes, and this bootstrap leaves room for {:.0}; \
                 shorten it, or raise log N",
                log2_product(&params.data_primes[literal.input_level + 1..]),
                literal.input_level + 1,
                self.room_bits()
            ))
        })
    }
}
