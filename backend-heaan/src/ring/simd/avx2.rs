//! [`Vector`] on two AVX2 registers.
//!
//! The features are detected wherever this code runs: only `dispatch!` names [`Avx2`], and only once it holds a [`Detected`].

use std::arch::x86_64::*;

use super::{BYTE_SOURCES, Doubles, EXPONENT, LANE_SOURCES, Vector};

/// Proof that the processor has AVX2 and FMA.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Detected(());

pub(super) fn detect() -> Option<Detected> {
    (is_x86_feature_detected!("avx2") && is_x86_feature_detected!("fma")).then_some(Detected(()))
}

#[derive(Clone, Copy)]
pub(crate) struct Avx2(__m256d, __m256d);

/// `LANE_SOURCES` as indices of 32-bit words, since only those can be permuted by a register.
static WORD_SOURCES: [[u32; 8]; 4] = {
    let (mut words, mut i) = ([[0; 8]; 4], 0);
    while i < 32 {
        words[i / 8][i % 8] = (2 * LANE_SOURCES[i / 8][i % 8 / 2] + i % 2) as u32;
        i += 1;
    }
    words
};

macro_rules! halfwise {
    ($($name:ident($($arg:ident),*) = $intrinsic:expr;)*) => {$(
        #[inline(always)]
        fn $name(self, $($arg: Self),*) -> Self {
            // SAFETY: the features were detected.
            unsafe { Self($intrinsic(self.0, $($arg.0),*), $intrinsic(self.1, $($arg.1),*)) }
        }
    )*};
}

#[inline(always)]
fn shift(half: __m256d, by: usize) -> __m256d {
    // SAFETY: the features were detected, and a row of `WORD_SOURCES` has 32 bytes.
    unsafe {
        let sources = _mm256_loadu_si256(WORD_SOURCES[by % 4].as_ptr().cast());
        _mm256_castps_pd(_mm256_permutevar8x32_ps(_mm256_castpd_ps(half), sources))
    }
}

/// Two lanes of [`Vector::load_bits`] from each pointer. Sixteen bytes must be readable at both.
#[inline(always)]
unsafe fn load_pairs(low: *const u8, high: *const u8, shuffle: __m256i) -> __m256d {
    // SAFETY: the features were detected, and the caller gives 16 bytes at each pointer.
    unsafe {
        let bytes = _mm256_shuffle_epi8(_mm256_loadu2_m128i(high.cast(), low.cast()), shuffle);
        _mm256_castsi256_pd(_mm256_or_si256(bytes, _mm256_set1_epi64x(EXPONENT as i64)))
    }
}

#[inline(always)]
fn transpose(a: __m256d, b: __m256d, c: __m256d, d: __m256d) -> [__m256d; 4] {
    // SAFETY: the features were detected.
    unsafe {
        let (ab_even, ab_odd) = (_mm256_unpacklo_pd(a, b), _mm256_unpackhi_pd(a, b));
        let (cd_even, cd_odd) = (_mm256_unpacklo_pd(c, d), _mm256_unpackhi_pd(c, d));
        [
            _mm256_permute2f128_pd::<0x20>(ab_even, cd_even),
            _mm256_permute2f128_pd::<0x20>(ab_odd, cd_odd),
            _mm256_permute2f128_pd::<0x31>(ab_even, cd_even),
            _mm256_permute2f128_pd::<0x31>(ab_odd, cd_odd),
        ]
    }
}

impl Doubles for Avx2 {
    const FUSED: bool = true;

    halfwise! {
        add(b) = _mm256_add_pd;
        sub(b) = _mm256_sub_pd;
        mul(b) = _mm256_mul_pd;
        mul_add(b, c) = _mm256_fmadd_pd;
        mul_sub(b, c) = _mm256_fmsub_pd;
        neg_mul_add(b, c) = _mm256_fnmadd_pd;
        round() = _mm256_round_pd::<{ _MM_FROUND_TO_NEAREST_INT | _MM_FROUND_NO_EXC }>;
    }

    #[inline(always)]
    fn splat(x: f64) -> Self {
        Self::splat_halves(x, x)
    }
    #[inline(always)]
    fn zip(self, b: Self, c: Self, f: impl Fn(f64, f64, f64) -> f64) -> Self {
        super::zip(self, b, c, f)
    }
}

impl Vector for Avx2 {
    const PACKS_BITS: bool = false;
    type Bundle = Self;
    /// The shuffle for two lanes, twice, and where the later pairs of lanes start.
    type Spread = (__m256i, [usize; 3]);

    #[inline(always)]
    fn spread(bits: usize, stretch: u32) -> Self::Spread {
        let width = bits / 8;
        let pair = BYTE_SOURCES[width][stretch as usize].as_ptr().cast();
        (
            // SAFETY: the features were detected, and a row of `BYTE_SOURCES` has 16 bytes.
            unsafe { _mm256_loadu2_m128i(pair, pair) },
            [(2 >> stretch) * width, (4 >> stretch) * width, (6 >> stretch) * width],
        )
    }
    #[inline(always)]
    unsafe fn load_bits(from: *const u8, (shuffle, [b, c, d]): Self::Spread) -> Self {
        // SAFETY: a pair starts within 6 fields of 7 bytes, so its 16 bytes end within the caller's 64.
        unsafe { Self(load_pairs(from, from.add(b), shuffle), load_pairs(from.add(c), from.add(d), shuffle)) }
    }
    #[inline(always)]
    fn prefetch(address: *const u8) {
        // SAFETY: a prefetch faults at no address.
        unsafe { _mm_prefetch::<_MM_HINT_T0>(address.cast()) }
    }
    #[inline(always)]
    fn prefetch_far(address: *const u8) {
        // SAFETY: a prefetch faults at no address.
        unsafe { _mm_prefetch::<_MM_HINT_T1>(address.cast()) }
    }
    #[inline(always)]
    fn splat_halves(low: f64, high: f64) -> Self {
        // SAFETY: the features were detected.
        unsafe { Self(_mm256_set1_pd(low), _mm256_set1_pd(high)) }
    }
    #[inline(always)]
    unsafe fn load_halves(low: *const f64, high: *const f64) -> Self {
        // SAFETY: the features were detected, and the caller gives four doubles at each pointer.
        unsafe { Self(_mm256_loadu_pd(low), _mm256_loadu_pd(high)) }
    }
    #[inline(always)]
    unsafe fn store_halves(self, low: *mut f64, high: *mut f64) {
        // SAFETY: the features were detected, and the caller gives room for four doubles at each pointer.
        unsafe {
            _mm256_storeu_pd(low, self.0);
            _mm256_storeu_pd(high, self.1);
        }
    }
    #[inline(always)]
    fn reverse(self) -> Self {
        // SAFETY: the features were detected.
        unsafe { Self(_mm256_permute4x64_pd::<0x1b>(self.1), _mm256_permute4x64_pd::<0x1b>(self.0)) }
    }
    #[inline(always)]
    fn double_low(self) -> Self {
        // SAFETY: the features were detected.
        unsafe { Self(_mm256_permute4x64_pd::<0x50>(self.0), _mm256_permute4x64_pd::<0xfa>(self.0)) }
    }
    #[inline(always)]
    fn shift_halves(self, low: usize, high: usize) -> Self {
        Self(shift(self.0, low), shift(self.1, high))
    }
    #[inline(always)]
    fn transpose([a, b, c, d]: [Self; 4]) -> [Self; 4] {
        let (low, high) = (transpose(a.0, b.0, c.0, d.0), transpose(a.1, b.1, c.1, d.1));
        [Self(low[0], high[0]), Self(low[1], high[1]), Self(low[2], high[2]), Self(low[3], high[3])]
    }
}
