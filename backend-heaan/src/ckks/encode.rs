//! Between slot values and plaintexts.

use zeroize::Zeroizing;

use super::embedding::{self, Complex};
use super::{Context, Plaintext, check_scale};
use crate::ring::buffer::Buffer;
use crate::ring::integers::Integers;
use crate::ring::poly::Stored;
use crate::ring::{MIN_LEN, compact};
use crate::{Error, Result, RingKind};

/// [`Context::encode_secret`] makes room for coefficients of this size, whatever they are. It takes two digits.
const SECRET_COEFFICIENTS: f64 = (1u128 << 97) as f64;
/// It takes values under 2 to this power for zero, as some processors are slow on subnormal numbers.
const NEGLIGIBLE_BITS: i64 = -600;

impl Context {
    /// Encodes `values`, repeated to fill the slots, for use at `level` or below.
    ///
    /// Their number is a power of two. Time and memory go with their shortest period, not with the slot count.
    /// Coefficients of any size are reduced exactly, so a value too large for the modulus wraps without an error.
    pub fn encode(&self, values: &[f64], scale: f64, level: usize) -> Result<Plaintext> {
        self.plaintext(&self.real_integers(values, scale)?, scale, level, false)
    }

    /// As [`Self::encode`], in a time that depends on the number of values but not on them. Use it for what is to be
    /// encrypted. That holds for finite values whose product with the scale is under 2^97.
    pub fn encode_secret(&self, values: &[f64], scale: f64, level: usize) -> Result<Plaintext> {
        self.check_count(values.len())?;
        let flushed = |value: &f64| {
            let exponent = (value.abs().to_bits() >> 52) as i64 - 1023;
            f64::from_bits(value.to_bits() & ((NEGLIGIBLE_BITS - exponent) >> 63) as u64)
        };
        let values = Zeroizing::new(values.iter().map(flushed).collect::<Vec<_>>());
        self.plaintext(&self.period_integers(&values, scale, SECRET_COEFFICIENTS)?, scale, level, false)
    }

    /// As [`Self::encode`], with the special primes too. A term of [`Self::linear`] with a baby step needs this.
    pub fn encode_extended(&self, values: &[f64], scale: f64, level: usize) -> Result<Plaintext> {
        self.plaintext(&self.real_integers(values, scale)?, scale, level, true)
    }

    /// As [`Self::encode`], in the complex ring.
    pub fn encode_complex(&self, values: &[Complex], scale: f64, level: usize) -> Result<Plaintext> {
        self.plaintext(&self.complex_integers(values, scale)?, scale, level, false)
    }

    /// As [`Self::encode_extended`], in the complex ring.
    pub fn encode_complex_extended(&self, values: &[Complex], scale: f64, level: usize) -> Result<Plaintext> {
        self.plaintext(&self.complex_integers(values, scale)?, scale, level, true)
    }

    /// The same plaintext with each residue in only the bits that its prime needs, for one that will be kept.
    /// Products with it are then faster too. One that repeats eight times or more is left as it is.
    pub fn compact(&self, mut plain: Plaintext) -> Result<Plaintext> {
        let ring = &self.scheme().ring;
        self.scheme().check_owns("plaintext", plain.fingerprint)?;
        match &plain.poly {
            Stored::Wide(poly) if compact::is_worthwhile(poly.limbs[0].len(), ring.n) => {
                plain.poly = Stored::Compact(ring.compact(poly));
            }
            _ => {}
        }
        Ok(plain)
    }

    /// The real part of every slot.
    pub fn decode(&self, plain: &Plaintext) -> Result<Vec<f64>> {
        self.decode_with(plain, |slot| slot.re)
    }

    /// Every slot. In the real ring the imaginary parts are zero.
    pub fn decode_complex(&self, plain: &Plaintext) -> Result<Vec<Complex>> {
        let real = self.params().ring == RingKind::Real;
        self.decode_with(plain, |slot| if real { Complex { im: 0.0, ..slot } } else { slot })
    }

    fn decode_with<T>(&self, plain: &Plaintext, read: impl Fn(Complex) -> T) -> Result<Vec<T>> {
        let scheme = self.scheme();
        scheme.check_owns("plaintext", plain.fingerprint)?;
        let mut a = Integers::from_limbs(&scheme.ring, &plain.poly.widen(&scheme.ring, plain.level).limbs, |_| 1)
            .into_doubles();
        a.iter_mut().for_each(|coefficient| *coefficient /= plain.scale);
        let real = self.params().ring == RingKind::Real;
        let n = if real { a.len() } else { a.len() / 2 };
        let b = |k: usize| Complex { re: a[k], im: if real { a.get(n - k).map_or(0.0, |a| -a) } else { a[n + k] } };
        Ok(self.0.embedding.slots(n, b).map(read).collect())
    }

    fn plaintext(&self, integers: &Integers, scale: f64, level: usize, extended: bool) -> Result<Plaintext> {
        let scheme = self.scheme();
        scheme.check_level(level)?;
        let poly = Stored::Wide(scheme.transform(integers, scheme.primes(level, extended)));
        Ok(Plaintext { fingerprint: scheme.fingerprint, poly, level, scale })
    }

    pub(super) fn real_integers(&self, values: &[f64], scale: f64) -> Result<Integers> {
        self.period_integers(self.shortest_period(values)?, scale, 0.0)
    }

    /// The coefficients of `period`, in as many digits as the largest of them needs, or as `room` would.
    fn period_integers(&self, period: &[f64], scale: f64, room: f64) -> Result<Integers> {
        let coefficients = if self.params().ring == RingKind::Complex {
            self.complex_coefficients(&period.iter().map(|&re| Complex { re, im: 0.0 }).collect::<Vec<_>>(), scale)?
        } else {
            self.0.embedding.real_coefficients(period, period.len().max(MIN_LEN), check_scale(scale)?)
        };
        self.rounded(coefficients, scale, room, || period.iter().position(|value| !value.is_finite()))
    }

    fn complex_integers(&self, values: &[Complex], scale: f64) -> Result<Integers> {
        if self.params().ring == RingKind::Real {
            return Err(Error::InvalidArgument("complex values need RingKind::Complex; this ring is real".into()));
        }
        let period = self.shortest_period(values)?;
        let bad_slot = || period.iter().position(|z| !z.re.is_finite() || !z.im.is_finite());
        self.rounded(self.complex_coefficients(period, scale)?, scale, 0.0, bad_slot)
    }

    fn complex_coefficients(&self, period: &[Complex], scale: f64) -> Result<Buffer> {
        Ok(self.0.embedding.complex_coefficients(period, period.len().max(MIN_LEN / 2), check_scale(scale)?))
    }

    fn check_count(&self, len: usize) -> Result<()> {
        let slots = self.slots();
        if len.is_power_of_two() && len <= slots {
            return Ok(());
        }
        Err(Error::InvalidArgument(format!(
            "cannot encode {len} values: give a power of two up to the {slots} slots, padding with zeros"
        )))
    }

    fn shortest_period<'a, T: PartialEq>(&self, mut values: &'a [T]) -> Result<&'a [T]> {
        self.check_count(values.len())?;
        while values.len() > 1 && values[..values.len() / 2] == values[values.len() / 2..] {
            values = &values[..values.len() / 2];
        }
        Ok(values)
    }

    fn rounded(
        &self,
        mut coefficients: Buffer,
        scale: f64,
        room: f64,
        bad_slot: impl Fn() -> Option<usize>,
    ) -> Result<Integers> {
        let largest = embedding::round(self.scheme().ring.isa, &mut coefficients);
        if largest.is_finite() {
            return Ok(Integers::from_doubles(coefficients, largest.max(room)));
        }
        Err(Error::InvalidArgument(match bad_slot() {
            Some(slot) => format!("cannot encode slot {slot}: it is NaN or infinite"),
            None => format!("cannot encode these values at scale {scale:e}: the products overflow a double"),
        }))
    }
}
