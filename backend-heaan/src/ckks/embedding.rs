//! The canonical embedding: between `n` slots and real coefficients.
//!
//! Slot `j` is the value of a complex polynomial `b` of length `n` at `zeta^(5^j)`, where `zeta = exp(2 pi i / 4n)`.
//! Those points are the `zeta^(4t + 1)`, so `b[k] zeta^k` is a Fourier transform of the slots ordered by `t`.
//! In the complex ring `b[k] = a[k] + i a[n + k]`. In the real ring `b[k] = a[k] - i a[n - k]`.
//!
//! Nothing here is fused, so every instruction set gives the same bits.

mod rounding;

use std::f64::consts::{FRAC_1_SQRT_2, TAU};

pub use rounding::EncodingErrors;

use crate::ring::buffer::Buffer;
use crate::ring::ntt::{powers_of_five, reverse_bits};
use crate::ring::simd::{Isa, LANES, Vector, dispatch};

/// A complex number.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Complex {
    /// The real part.
    pub re: f64,
    /// The imaginary part.
    pub im: f64,
}

impl Complex {
    #[inline(always)]
    fn times(self, other: Self) -> Self {
        Self { re: self.re * other.re - self.im * other.im, im: self.re * other.im + self.im * other.re }
    }

    #[inline(always)]
    fn sum_and_difference(self, other: Self) -> (Self, Self) {
        (
            Self { re: self.re + other.re, im: self.im + other.im },
            Self { re: self.re - other.re, im: self.im - other.im },
        )
    }
}

/// Tables for every power-of-two `n` from 16 to the slot count.
pub(crate) struct Embedding {
    isa: Isa,
    /// The real part of `zeta^k` for the largest `n`, over a quarter of the circle.
    cosines: Buffer,
    /// The real and imaginary parts of `exp(-pi i k / h)`, at `h + k`.
    twiddles: [Buffer; 2],
    /// The `t` of each slot, and the slot of each `t`. Modulo a smaller `n` they are that ring's.
    order: Vec<u32>,
    slot_at: Vec<u32>,
    reversal: Vec<u32>,
}

/// `zeta^-k`, for `k` up to a quarter of the circle.
#[inline(always)]
fn root(cosines: &[f64], k: usize) -> Complex {
    let cosine = |k: usize| cosines.get(k).copied().unwrap_or(0.0);
    Complex { re: cosine(k), im: -cosine(cosines.len() - k) }
}

impl Embedding {
    pub fn new(isa: Isa, slots: usize) -> Self {
        let mut cosines = Buffer::new(slots);
        for k in (0..=slots / 2).rev() {
            let (sine, cosine) = (TAU * k as f64 / (4 * slots) as f64).sin_cos();
            cosines[(slots - k) % slots] = sine;
            cosines[k] = cosine;
        }
        let [mut real, mut imaginary] = [(); 2].map(|()| Buffer::new(slots));
        for at in 1..slots {
            let depth = at.ilog2();
            let k = ((at - (1 << depth)) * 2 * slots) >> depth;
            let Complex { re, im } = root(&cosines, k.min(2 * slots - k));
            (real[at], imaginary[at]) = (if k > slots { -re } else { re }, im);
        }
        let order: Vec<u32> = powers_of_five(slots).into_iter().map(|power| power / 4).collect();
        let mut slot_at = vec![0; slots];
        order.iter().zip(0..).for_each(|(&t, slot)| slot_at[t as usize] = slot);
        let reversal = (0..slots).map(|k| reverse_bits(k, slots.ilog2()) as u32).collect();
        Self { isa, cosines, twiddles: [real, imaginary], order, slot_at, reversal }
    }

    /// The transform of `input(0..n)`, to be read at any index.
    #[inline(always)]
    fn fourier(&self, n: usize, secret: bool, input: impl Fn(usize) -> Complex) -> impl Fn(usize) -> Complex {
        let [mut re, mut im] = [(); 2].map(|()| Buffer::with_secrecy(n, secret));
        for (t, (re, im)) in re.iter_mut().zip(im.iter_mut()).enumerate() {
            Complex { re: *re, im: *im } = input(t);
        }
        fft(self.isa, &self.twiddles, &mut re, &mut im);
        // Reversing a shorter index drops low zeros from the longer reversal.
        let shift = (self.order.len() / n).ilog2();
        move |k| {
            let at = self.reversal[k] as usize >> shift;
            Complex { re: re[at], im: im[at] }
        }
    }

    /// The `n` real-ring coefficients, times `scale`, of `values` repeated to length `n`. Half a transform is enough.
    pub fn real_coefficients(&self, values: &[f64], n: usize, scale: f64) -> Buffer {
        let (half, stride, scale) = (n / 2, self.order.len() / n, scale / n as f64);
        let value = |t: usize| values[self.slot_at[t] as usize & (values.len() - 1)];
        let packed = self.fourier(half, false, |t| Complex { re: value(2 * t), im: value(2 * t + 1) });
        let mut buffer = Buffer::new(n);
        let a = &mut *buffer;
        for k in 0..=half / 2 {
            let (z, mirror) = (packed(k), packed((half - k) & (half - 1)));
            let even = Complex { re: z.re + mirror.re, im: z.im - mirror.im };
            let odd = Complex { re: z.im + mirror.im, im: mirror.re - z.re };
            let (low, high) = even.sum_and_difference(odd.times(root(&self.cosines, 4 * k * stride)));
            for (k, x) in [(k, low), (half - k, Complex { re: high.re, im: -high.im })] {
                let b = x.times(root(&self.cosines, k * stride));
                a[(n - k) & (n - 1)] = b.im * (-0.5 * scale);
                a[k] = b.re * (0.5 * scale);
            }
        }
        buffer
    }

    /// The `2n` complex-ring coefficients, times `scale`, of `values` repeated to length `n`.
    pub fn complex_coefficients(&self, values: &[Complex], n: usize, scale: f64) -> Buffer {
        let (stride, scale) = (self.order.len() / n, scale / n as f64);
        let spectrum = self.fourier(n, false, |t| values[self.slot_at[t] as usize & (values.len() - 1)]);
        let mut a = Buffer::new(2 * n);
        for k in 0..n {
            let b = spectrum(k).times(root(&self.cosines, k * stride));
            (a[k], a[n + k]) = (b.re * scale, b.im * scale);
        }
        a
    }

    /// Every slot of the polynomial `b` of length `n`.
    pub fn slots(&self, n: usize, b: impl Fn(usize) -> Complex) -> impl Iterator<Item = Complex> {
        // The inverse transform is the forward one between two conjugations.
        let (stride, conjugate) = (self.order.len() / n, |z: Complex| Complex { re: z.re, im: -z.im });
        let spectrum = self.fourier(n, true, move |k| conjugate(b(k)).times(root(&self.cosines, k * stride)));
        self.order.iter().map(move |&t| conjugate(spectrum(t as usize & (n - 1))))
    }
}

dispatch!(
    /// Decimation in frequency, on 8 values or more: natural order in, bit-reversed order out.
    fn fft(twiddles: &[Buffer; 2], re: &mut [f64], im: &mut [f64]) = fft_kernel
);

#[inline(always)]
fn fft_kernel<V: Vector>(twiddles: &[Buffer; 2], re: &mut [f64], im: &mut [f64]) {
    let (re, im) = (re.as_chunks_mut::<LANES>().0, im.as_chunks_mut::<LANES>().0);
    let mut half = re.len() / 2;
    while half > 0 {
        let [w_re, w_im] = twiddles.each_ref().map(|part| &part.as_chunks::<LANES>().0[half..][..half]);
        for (re, im) in re.chunks_exact_mut(2 * half).zip(im.chunks_exact_mut(2 * half)) {
            let ((re0, re1), (im0, im1)) = (re.split_at_mut(half), im.split_at_mut(half));
            for k in 0..half {
                let (a, b) = (V::from_array(re0[k]), V::from_array(re1[k]));
                let (c, d) = (V::from_array(im0[k]), V::from_array(im1[k]));
                let (x, y, cos, sin) = (a.sub(b), c.sub(d), V::from_array(w_re[k]), V::from_array(w_im[k]));
                (re0[k], im0[k]) = (a.add(b).to_array(), c.add(d).to_array());
                (re1[k], im1[k]) = (x.mul(cos).sub(y.mul(sin)).to_array(), x.mul(sin).add(y.mul(cos)).to_array());
            }
        }
        half /= 2;
    }
    for (re, im) in re.iter_mut().zip(im) {
        let z = fft_8(std::array::from_fn(|k| Complex { re: re[k], im: im[k] }));
        (*re, *im) = (z.map(|z| z.re), z.map(|z| z.im));
    }
}

#[inline(always)]
fn fft_8(z: [Complex; 8]) -> [Complex; 8] {
    let quarter = |z: Complex| Complex { re: z.im, im: -z.re };
    let eighth = |z: Complex| Complex { re: (z.re + z.im) * FRAC_1_SQRT_2, im: (z.im - z.re) * FRAC_1_SQRT_2 };
    let fft_4 = |a: Complex, b: Complex, c, d| {
        let ((a, c), (b, d)) = (a.sum_and_difference(c), b.sum_and_difference(d));
        (a.sum_and_difference(b), c.sum_and_difference(quarter(d)))
    };
    let [(a, e), (b, f), (c, g), (d, h)] = std::array::from_fn(|k| z[k].sum_and_difference(z[k + 4]));
    let (((a, b), (c, d)), ((e, f), (g, h))) = (fft_4(a, b, c, d), fft_4(e, eighth(f), quarter(g), quarter(eighth(h))));
    [a, b, c, d, e, f, g, h]
}

dispatch!(
    /// Rounds to whole numbers and returns the largest size, which is not finite if any of them is not.
    pub(crate) fn round(values: &mut [f64]) -> f64 = round_kernel
);

#[inline(always)]
fn round_kernel<V: Vector>(values: &mut [f64]) -> f64 {
    for line in values.as_chunks_mut().0 {
        *line = V::from_array(*line).round().to_array();
    }
    // Sizes order as their bits do, with infinity and NaN above all, and integer maxima vectorise.
    let top = values.iter().fold(0, |top, x| top.max(x.abs().to_bits() as i64));
    f64::from_bits(top as u64)
}
