//! The two kinds of ring, and the primes that suit them.

use crate::{Error, Result};

/// Every prime is below `2^MAX_PRIME_BITS`, which keeps double-precision modular arithmetic exact.
pub const MAX_PRIME_BITS: u32 = 50;
/// The smallest log N that the vector kernels handle.
pub(crate) const MIN_LOG_N: u32 = 5;
/// The largest log N in the security table.
pub(crate) const MAX_LOG_N: u32 = 17;

/// Which ring of dimension N holds the data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum RingKind {
    /// The conjugate-invariant subring of `Z[X]/(X^2N + 1)`: N real slots.
    Real,
    /// `Z[X]/(X^N + 1)`: N/2 complex slots, with conjugation.
    Complex,
}

impl RingKind {
    /// The number of slots, which is also the order of the rotation group.
    pub fn slots(self, log_n: u32) -> usize {
        let n = 1usize.checked_shl(log_n).unwrap_or(0);
        if self == Self::Real { n } else { n / 2 }
    }

    /// The order of the roots of unity that the NTT needs. Every prime is 1 modulo this.
    pub(crate) fn root_order(self, log_n: u32) -> u64 {
        4 * self.slots(log_n) as u64
    }
}

pub(crate) fn check_log_n(log_n: u32) -> Result<()> {
    if (MIN_LOG_N..=MAX_LOG_N).contains(&log_n) {
        return Ok(());
    }
    Err(Error::InvalidParameters(format!("log N is {log_n}, but secure rings have log N from 11 to {MAX_LOG_N}")))
}

/// The prime nearest in ratio to `2^log2_size` that suits the ring, is below 2^50 and is not in `used`.
///
/// Suitable primes are sparse at small sizes, so look at the size of the answer.
pub fn nearest_prime(ring: RingKind, log_n: u32, log2_size: f64, used: &[u64]) -> Result<u64> {
    check_log_n(log_n)?;
    if !(1.0..=f64::from(MAX_PRIME_BITS)).contains(&log2_size) {
        return Err(Error::InvalidParameters(format!(
            "a prime of {log2_size} bits was asked for, but sizes run from 1 to {MAX_PRIME_BITS} bits"
        )));
    }
    let order = ring.root_order(log_n);
    let target = log2_size.exp2();
    let last = (1 << MAX_PRIME_BITS) / order - 1;
    let start = ((target as u64 - 1) / order).min(last);
    let usable = |multiple: u64| Some(multiple * order + 1).filter(|q| !used.contains(q) && is_prime(*q));
    let below = (1..=start).rev().find_map(usable);
    let above = (start + 1..=last).find_map(usable);
    match (below, above) {
        (Some(low), Some(high)) => Ok(if target / low as f64 <= high as f64 / target { low } else { high }),
        (low, high) => low.or(high).ok_or_else(|| Error::InvalidParameters("every prime is in use".into())),
    }
}

pub(crate) fn mul_mod(a: u64, b: u64, q: u64) -> u64 {
    (u128::from(a) * u128::from(b) % u128::from(q)) as u64
}

pub(crate) fn pow_mod(mut base: u64, mut exponent: u64, q: u64) -> u64 {
    let mut power = 1;
    while exponent > 0 {
        if exponent & 1 == 1 {
            power = mul_mod(power, base, q);
        }
        base = mul_mod(base, base, q);
        exponent >>= 1;
    }
    power
}

/// Miller-Rabin with the first twelve primes as bases, which decides every 64-bit number.
pub(crate) fn is_prime(n: u64) -> bool {
    const BASES: [u64; 12] = [2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37];
    if n < 2 || BASES.iter().any(|&base| n.is_multiple_of(base)) {
        return BASES.contains(&n);
    }
    // The powers are taken in Montgomery's form, as a compiler asks for many primes and a division is slow.
    let inverse = (0..5).fold(n, |inverse, _| inverse.wrapping_mul(2u64.wrapping_sub(n.wrapping_mul(inverse))));
    let times = |a: u64, b: u64| {
        let product = u128::from(a) * u128::from(b);
        let multiple = u128::from((product as u64).wrapping_mul(inverse)) * u128::from(n);
        let (difference, is_negative) = ((product >> u64::BITS) as u64).overflowing_sub((multiple >> u64::BITS) as u64);
        if is_negative { difference.wrapping_add(n) } else { difference }
    };
    let one = n.wrapping_neg() % n;
    let twos = (n - 1).trailing_zeros();
    let odd = (n - 1) >> twos;
    BASES.iter().all(|&base| {
        let base = mul_mod(base, one, n);
        let step = |x: u64, bit: u32| if odd >> bit & 1 == 1 { times(times(x, x), base) } else { times(x, x) };
        let x = (0..odd.ilog2()).rev().fold(base, step);
        x == one || std::iter::successors(Some(x), |&x| Some(times(x, x))).take(twos as usize).any(|x| x == n - one)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn by_trial_division(n: u64) -> bool {
        n >= 2 && (2..=n.isqrt()).all(|d| !n.is_multiple_of(d))
    }

    #[test]
    fn primality_matches_trial_division() {
        // The last two are strong pseudoprimes to the first four and the first seven bases.
        for n in (0..5000).chain([3_215_031_751, 341_550_071_728_321]) {
            assert_eq!(is_prime(n), by_trial_division(n), "{n}");
        }
    }

    #[test]
    fn primality_holds_up_to_the_largest_word() {
        // 2^61 - 1 and 2^64 - 59 are primes. The last is a strong pseudoprime to the first nine bases.
        assert!(is_prime((1 << 61) - 1) && is_prime(u64::MAX - 58));
        assert!(!is_prime(4_294_967_291 * 4_294_967_279) && !is_prime(3_825_123_056_546_413_051));
    }

    #[test]
    fn the_search_returns_primes_in_order_of_distance() {
        let distance = |q: u64| ((q as f64).log2() - 20.3).abs();
        let mut all: Vec<u64> = (1..2000).map(|k| k * 8192 + 1).filter(|&q| by_trial_division(q)).collect();
        all.sort_by(|&a, &b| distance(a).total_cmp(&distance(b)));
        for count in 0..30 {
            assert_eq!(nearest_prime(RingKind::Real, 11, 20.3, &all[..count]).unwrap(), all[count]);
        }
    }

    #[test]
    fn the_search_stays_in_range() {
        assert!(nearest_prime(RingKind::Complex, 17, 50.0, &[]).unwrap() < 1 << 50);
        assert_eq!(nearest_prime(RingKind::Real, 14, 1.0, &[]).unwrap(), 65537);
        for size in [f64::NAN, 0.0, 50.5] {
            assert!(nearest_prime(RingKind::Real, 14, size, &[]).is_err());
        }
    }
}
