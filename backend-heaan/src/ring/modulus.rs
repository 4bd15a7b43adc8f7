//! Exact arithmetic modulo a prime `q < 2^50`, on integers held in doubles.
//!
//! A residue is *reduced* when `|x| <= q/2 + 2`, and every stored residue is. It is *canonical* when `|x| < q/2`.
//! Each function states the range that it takes and the range that it gives; the callers' bounds follow from these.

use super::primes::{mul_mod, pow_mod};
use super::simd::Doubles;

/// Adding this to a number below 2^51 in size leaves it rounded to an integer.
const ROUNDER: f64 = (3u64 << 51) as f64;
/// Adding this to a number below 2^101 in size leaves it rounded to a multiple of 2^50.
const SUM_OFFSET: f64 = (3u128 << 101) as f64;
/// How many products of reduced residues fit one [`Sum`]: each is below 2^98.
pub(crate) const SUM_TERMS: usize = 8;

/// A prime, with scalar helpers for constants. They are not constant-time, and never see a secret.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Modulus {
    pub q: u64,
    reciprocal: f64,
}

impl Modulus {
    pub fn new(q: u64) -> Self {
        Self { q, reciprocal: 1.0 / q as f64 }
    }

    pub fn bits(self) -> u32 {
        u64::BITS - self.q.leading_zeros()
    }

    pub fn mul(self, a: u64, b: u64) -> u64 {
        mul_mod(a, b, self.q)
    }

    pub fn pow(self, base: u64, exponent: u64) -> u64 {
        pow_mod(base, exponent, self.q)
    }

    pub fn inverse(self, a: u64) -> u64 {
        self.pow(a, self.q - 2)
    }

    /// The canonical form of `a < q`.
    pub fn centre(self, a: u64) -> f64 {
        let (a, q) = (a as i64, self.q as i64);
        (a - (((q / 2 - a) >> 63) & q)) as f64
    }

    /// The canonical residue of a finite whole number of any size.
    pub fn residue(self, whole: f64) -> f64 {
        // The remainder of two doubles is always exact.
        let small = if whole.abs() < ROUNDER { whole } else { whole % self.q as f64 };
        self.centre((small as i64).rem_euclid(self.q as i64) as u64)
    }

    #[inline(always)]
    pub fn splat<V: Doubles>(self) -> Field<V> {
        Field { q: V::splat(self.q as f64), reciprocal: V::splat(self.reciprocal), whole: self.q as i64 }
    }
}

/// A prime in every lane.
#[derive(Clone, Copy)]
pub(crate) struct Field<V> {
    q: V,
    reciprocal: V,
    whole: i64,
}

/// A reduced multiplier beside its quotient by `q`, which shortens the chain of dependent instructions.
#[derive(Clone, Copy)]
pub(crate) struct Factor<V> {
    value: V,
    over_q: V,
}

/// An exact sum of products: `high - SUM_OFFSET` is a multiple of 2^50, and `low` holds what that leaves out.
#[derive(Clone, Copy)]
pub(crate) struct Sum<V> {
    high: V,
    low: V,
}

#[inline(always)]
fn rounded_product<V: Doubles>(a: V, b: V) -> V {
    a.mul_add(b, V::splat(ROUNDER)).sub(V::splat(ROUNDER))
}

/// Rounds once more than [`rounded_product`], but needs no constant. Targets without FMA lack its instruction.
#[inline(always)]
fn loosely_rounded_product<V: Doubles>(a: V, b: V) -> V {
    if V::FUSED { a.mul(b).round() } else { rounded_product(a, b) }
}

impl<V: Doubles> Field<V> {
    /// Takes `|x| <= 2^53 - q` and gives a reduced residue, which is canonical if `|x| < 2^51`.
    ///
    /// The quotient is off by at most `|x/q| 2^-52` before it is rounded, so the result is within `q/2 + |x| 2^-52`.
    #[inline(always)]
    pub fn reduce(self, x: V) -> V {
        loosely_rounded_product(x, self.reciprocal).neg_mul_add(self.q, x)
    }

    #[inline(always)]
    pub fn factor(self, value: V) -> Factor<V> {
        Factor { value, over_q: value.mul(self.reciprocal) }
    }

    /// Takes `|a| < 2^52` and a reduced `b`, and gives `a b` within `q (1/2 + |a| 2^-53)`.
    #[inline(always)]
    pub fn mul(self, a: V, b: V) -> V {
        self.remainder(a, b, rounded_product(a.mul(b), self.reciprocal))
    }

    /// As [`Self::mul`].
    #[inline(always)]
    pub fn mul_by(self, a: V, b: Factor<V>) -> V {
        self.remainder(a, b.value, rounded_product(a, b.over_q))
    }

    /// Takes `|a| < 2^53` and gives `a b` within `q (1/2 + 3 |a| 2^-54)`. It leaves the butterflies a register.
    /// Without FMA it is [`Self::mul_by`].
    #[inline(always)]
    pub fn mul_loosely(self, a: V, b: Factor<V>) -> V {
        self.remainder(a, b.value, loosely_rounded_product(a, b.over_q))
    }

    /// `a b - quotient q`, exactly: the rounded product and its error are both doubles, and the result is small.
    #[inline(always)]
    fn remainder(self, a: V, b: V, quotient: V) -> V {
        if V::FUSED {
            let high = a.mul(b);
            return quotient.neg_mul_add(self.q, high).add(a.mul_sub(b, high));
        }
        // Without FMA the low 64 bits decide. The quotient was rounded once more, which the reduction makes up for.
        self.reduce(a.zip(b, quotient, |a, b, quotient| {
            let product = to_integer(a).wrapping_mul(to_integer(b));
            product.wrapping_sub(to_integer(quotient).wrapping_mul(self.whole)) as f64
        }))
    }

    /// Starts a sum from `|first| <= 2^50`.
    #[inline(always)]
    pub fn start(self, first: V) -> Sum<V> {
        Sum { high: V::splat(SUM_OFFSET), low: first }
    }

    /// Adds `a b` in four instructions. `b` is reduced, and `a` is reduced modulo this or any other prime.
    #[inline(always)]
    pub fn accumulate(self, sum: Sum<V>, a: V, b: V) -> Sum<V> {
        if !V::FUSED {
            return Sum { high: sum.high, low: sum.low.add(self.mul(a, b)) };
        }
        // `high` stays within one binade, so its step is exact, and differs from `a b` by at most 2^49.
        let high = a.mul_add(b, sum.high);
        Sum { high, low: sum.low.add(a.mul_add(b, sum.high.sub(high))) }
    }

    /// The reduced value of a sum of at most [`SUM_TERMS`] products.
    #[inline(always)]
    pub fn finish(self, sum: Sum<V>) -> V {
        if !V::FUSED {
            return self.reduce(sum.low);
        }
        // `|high| < 2^101` leaves a remainder within `q/2 + 2^49`, and `|low| <= 2^52 + 2^50`.
        let high = sum.high.sub(V::splat(SUM_OFFSET));
        self.reduce(high.mul(self.reciprocal).round().neg_mul_add(self.q, high).add(sum.low))
    }
}

#[inline(always)]
#[allow(unsafe_code, reason = "a saturating cast costs more than the multiplication that it feeds")]
fn to_integer(x: f64) -> i64 {
    // SAFETY: residues and quotients are finite and below 2^53.
    unsafe { x.to_int_unchecked() }
}
