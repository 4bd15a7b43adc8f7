//! The primes and digits that complete a design, once the caller's chain is known.

use super::cost::{self, Chain};
use super::design::{BootstrapDesign, tidy};
use super::literal::BootstrapLiteral;
use crate::rlwe::params::log2_product;
use crate::{Error, MAX_PRIME_BITS, ParametersLiteral, Result, nearest_prime};

/// The special primes outweigh each digit by this many bits, so a key switch adds less noise than a division.
const SPECIAL_MARGIN_BITS: f64 = 3.0;
/// Kept free under the limit, as the special primes miss their sizes by a little.
const LIMIT_MARGIN_BITS: f64 = 0.25;
/// More special primes than are ever worth their time.
const MOST_SPECIAL: usize = 32;

/// Hands out distinct primes.
struct Picker<'a> {
    params: &'a ParametersLiteral,
    used: Vec<u64>,
}

impl<'a> Picker<'a> {
    fn new(params: &'a ParametersLiteral) -> Self {
        Self { params, used: params.data_primes.clone() }
    }

    /// `count` primes whose product has about `bits`. Each makes up for what those before it missed.
    fn pick(&mut self, mut bits: f64, count: usize) -> Result<Vec<u64>> {
        for left in (1..=count).rev() {
            let size = (bits / left as f64).min(f64::from(MAX_PRIME_BITS));
            let prime = nearest_prime(self.params.ring, self.params.log_n, size, &self.used)?;
            bits -= (prime as f64).log2();
            self.used.push(prime);
        }
        Ok(self.used[self.used.len() - count..].to_vec())
    }

    fn fewest(&mut self, bits: f64) -> Result<Vec<u64>> {
        self.pick(bits, (bits / f64::from(MAX_PRIME_BITS)).ceil() as usize)
    }

    fn stages(&mut self, divisors: &[f64], counts: &[usize]) -> Result<Vec<Vec<u64>>> {
        divisors.iter().zip(counts).map(|(&divisor, &count)| self.pick(tidy(divisor), count)).collect()
    }

    /// The fewest special primes for one digit of the data primes up to `level`.
    fn special_for(&mut self, level: usize) -> Result<Vec<u64>> {
        self.fewest(log2_product(&self.params.data_primes[..=level]) + SPECIAL_MARGIN_BITS)
    }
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

impl BootstrapDesign {
    /// Chooses the bootstrap's own primes, and the digits that make it fastest, for a chain of data primes that starts
    /// as [`Self::bottom_bits`] says. The special primes and digits of `params` play no part.
    pub fn literal(&self, params: &ParametersLiteral) -> Result<BootstrapLiteral> {
        let (request, shape) = (&self.request, &self.shape);
        let input_level = request.to_coefficients;
        if params.slots() != shape.slots || params.data_primes.len() <= input_level {
            return Err(Error::InvalidParameters(format!(
                "this bootstrap needs the real ring of log N {}, and a chain that starts with primes of {:.1?} bits",
                request.log_n,
                self.bottom_bits()
            )));
        }
        let mut picker = Picker::new(params);
        let last = shape.sine_divisors.len() - 1;
        let carried_bits = log2_product(&params.data_primes) + tidy(shape.sine_divisors[last]);
        let mut literal = BootstrapLiteral {
            periods: request.periods.clone(),
            input_level,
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
            carriers: picker.fewest(carried_bits)?,
            low_special: Picker::new(params).special_for(input_level)?,
            sparse_special: Picker::new(params).special_for(0)?,
            ..BootstrapLiteral::default()
        };
        let (chain, bits) = self.fastest_chain(params, &literal)?;
        literal.special = picker.pick(bits, chain.special)?;
        literal.digits = chain.digits;
        Ok(literal)
    }

    /// The digits and the number of special primes after the raise, with the bits of those.
    fn fastest_chain(&self, params: &ParametersLiteral, literal: &BootstrapLiteral) -> Result<(Chain, f64)> {
        let primes = literal.high(params).data_primes;
        let room = self.limit - LIMIT_MARGIN_BITS - log2_product(&primes);
        let choices = (1..=MOST_SPECIAL).filter_map(|special| {
            let most = room.min(special as f64 * f64::from(MAX_PRIME_BITS)) - SPECIAL_MARGIN_BITS;
            let (digits, largest) = fill_digits(&primes, most);
            let chains = [
                Chain::of(&literal.low(params)),
                Chain::of(&literal.sparse(params)),
                Chain { digits: digits.clone(), special },
            ];
            let limbs = params.data_primes.len();
            let time = cost::of_bootstrap(&self.shape, literal.longest_period(), chains, &self.stages, limbs).time();
            (largest <= most).then_some((time, Chain { digits, special }, largest + SPECIAL_MARGIN_BITS))
        });
        let (_, chain, bits) = choices.min_by(|a, b| a.0.total_cmp(&b.0)).ok_or_else(|| {
            Error::InvalidParameters(format!(
                "the chain has {:.0} bits above its first {} primes, and this bootstrap leaves room for {:.0}; \
                 shorten it, or raise log N",
                log2_product(&params.data_primes[literal.input_level + 1..]),
                literal.input_level + 1,
                self.room_bits()
            ))
        })?;
        Ok((chain, bits))
    }
}
