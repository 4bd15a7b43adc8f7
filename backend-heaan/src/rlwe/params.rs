//! Parameters: an unchecked literal, and the checked form that a context needs.

use std::ops::{Deref, Range};

use crate::ring::primes::{MAX_PRIME_BITS, RingKind, check_log_n, is_prime, nearest_prime};
use crate::{Error, Result};

/// More primes than the largest secure modulus can hold.
const MAX_PRIMES: usize = 256;

/// A classical security level, for a uniform ternary secret and an error deviation of 3.2.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Security {
    /// 128 bits.
    #[default]
    Bits128,
    /// 192 bits.
    Bits192,
    /// 256 bits.
    Bits256,
}

impl Security {
    /// The level of 128, 192 or 256 bits.
    pub fn from_bits(bits: u32) -> Option<Self> {
        [Self::Bits128, Self::Bits192, Self::Bits256].into_iter().find(|level| level.bits() == bits)
    }

    /// 128, 192 or 256.
    pub fn bits(self) -> u32 {
        match self {
            Self::Bits128 => 128,
            Self::Bits192 => 192,
            Self::Bits256 => 256,
        }
    }

    /// The largest log2(QP) at this level, for log N from 11 to 17, in either kind of ring.
    pub fn max_log_qp(self, log_n: u32) -> Option<u32> {
        let row = match self {
            Self::Bits128 => [53, 106, 214, 430, 868, 1747, 3523],
            Self::Bits192 => [36, 73, 147, 297, 597, 1199, 2411],
            Self::Bits256 => [27, 56, 114, 230, 462, 929, 1866],
        };
        row.get(log_n.checked_sub(11)? as usize).copied()
    }
}

/// Parameters as someone wrote them. Nothing is checked until [`Parameters::new`].
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct ParametersLiteral {
    /// The kind of ring.
    pub ring: RingKind,
    /// log2 of the ring's dimension.
    pub log_n: u32,
    /// The factors of Q. Level `l` uses primes `0..=l`, and a rescale removes the last of them.
    pub data_primes: Vec<u64>,
    /// The factors of P, by which key switching divides its noise. Empty if no key is ever switched.
    pub special_primes: Vec<u64>,
    /// How many consecutive data primes each key-switching digit holds, from prime 0.
    /// They sum to the number of data primes. May be empty if there are no special primes.
    pub digits: Vec<usize>,
    /// The level that log2(QP) must meet.
    pub security: Security,
}

impl ParametersLiteral {
    /// A literal with one prime a digit and 128-bit security. Set its fields to change those.
    pub fn new(ring: RingKind, log_n: u32, data_primes: Vec<u64>, special_primes: Vec<u64>) -> Self {
        let digits = vec![1; data_primes.len()];
        Self { ring, log_n, data_primes, special_primes, digits, security: Security::Bits128 }
    }

    /// As [`Self::new`], with the nearest distinct primes to the given log2 sizes.
    pub fn from_sizes(ring: RingKind, log_n: u32, data_bits: &[f64], special_bits: &[f64]) -> Result<Self> {
        let mut data_primes = Vec::new();
        for &bits in data_bits.iter().chain(special_bits) {
            data_primes.push(nearest_prime(ring, log_n, bits, &data_primes)?);
        }
        let special_primes = data_primes.split_off(data_bits.len());
        Ok(Self::new(ring, log_n, data_primes, special_primes))
    }

    /// The number of slots in a ciphertext.
    pub fn slots(&self) -> usize {
        self.ring.slots(self.log_n)
    }

    /// The level that uses every data prime.
    pub fn max_level(&self) -> usize {
        self.data_primes.len().saturating_sub(1)
    }

    /// log2 of the whole modulus, special primes included.
    pub fn log_qp(&self) -> f64 {
        log2_product(&self.data_primes) + log2_product(&self.special_primes)
    }

    /// Checks everything that [`Parameters::new`] does. Builds no tables.
    pub fn check(&self) -> Result<()> {
        self.check_structure()?;
        let (log_n, log_qp, security) = (self.log_n, self.log_qp(), self.security.bits());
        let Some(limit) = self.security.max_log_qp(log_n) else {
            return Err(Error::InvalidParameters(format!("log N {log_n} is insecure; use 11 or more")));
        };
        if log_qp > f64::from(limit) {
            return Err(Error::Insecure { log_n, log_qp, limit, security });
        }
        Ok(())
    }

    pub(crate) fn check_structure(&self) -> Result<()> {
        let refuse = |why: String| Err(Error::InvalidParameters(why));
        check_log_n(self.log_n)?;
        let (primes, data) = (self.primes(), self.data_primes.len());
        if data == 0 {
            return refuse("there is no data prime; give at least one".into());
        }
        if primes.len() > MAX_PRIMES {
            return refuse(format!("there are {} primes, and the limit is {MAX_PRIMES}", primes.len()));
        }
        let order = self.ring.root_order(self.log_n);
        for (index, &q) in primes.iter().enumerate() {
            if q >> MAX_PRIME_BITS != 0 {
                return refuse(format!("the modulus {q} is not below 2^{MAX_PRIME_BITS}; use two smaller primes"));
            }
            if !is_prime(q) {
                return refuse(format!("the modulus {q} is not prime"));
            }
            if q % order != 1 {
                return refuse(format!("the prime {q} is {} modulo {order}, and this ring needs 1", q % order));
            }
            if primes[..index].contains(&q) {
                return refuse(format!("the prime {q} appears twice; all must differ"));
            }
        }
        let covered = self.digits.iter().fold(0usize, |sum, &size| sum.saturating_add(size));
        let unused = self.digits.is_empty() && self.special_primes.is_empty();
        if !unused && (covered != data || self.digits.contains(&0)) {
            return refuse(format!("the digits {:?} must be positive and sum to the {data} data primes", self.digits));
        }
        Ok(())
    }

    /// The data primes, then the special primes. A position in this list names a prime throughout the crate.
    pub(crate) fn primes(&self) -> Vec<u64> {
        [&self.data_primes[..], &self.special_primes].concat()
    }

    /// The data primes of each digit that is in use at `level`. The last may be cut short.
    pub(crate) fn digit_ranges(&self, level: usize) -> Vec<Range<usize>> {
        let count = level.saturating_add(1).min(self.data_primes.len());
        let ranges = self.digits.iter().scan(0usize, |end, &size| {
            let start = *end;
            *end = start.saturating_add(size).min(count);
            Some(start..*end)
        });
        ranges.filter(|range| !range.is_empty()).collect()
    }
}

pub(crate) fn log2_product(primes: &[u64]) -> f64 {
    primes.iter().map(|&q| (q as f64).log2()).sum()
}

/// Checked parameters. They can be read as their literal, and never changed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Parameters(ParametersLiteral);

impl Parameters {
    /// Checks that the primes are prime, distinct and suit the ring, and that log2(QP) meets the security level.
    pub fn new(literal: ParametersLiteral) -> Result<Self> {
        literal.check()?;
        Ok(Self(literal))
    }

    /// For a modulus of a bootstrap, which its plan has checked, or for a divisor of one.
    pub(crate) fn already_checked(literal: ParametersLiteral) -> Self {
        Self(literal)
    }

    /// Skips the security check, and allows log N down to 5. **What is encrypted under these is not secret.**
    #[cfg(test)]
    pub(crate) fn insecure_for_tests(literal: ParametersLiteral) -> Result<Self> {
        literal.check_structure()?;
        Ok(Self(literal))
    }
}

impl Deref for Parameters {
    type Target = ParametersLiteral;

    fn deref(&self) -> &ParametersLiteral {
        &self.0
    }
}
