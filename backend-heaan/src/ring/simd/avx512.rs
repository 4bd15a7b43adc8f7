//! [`Vector`] on one AVX-512 register. With twice the registers, each twice as wide, a butterfly spills nothing.
//!
//! The features are detected wherever this code runs: only `dispatch!` names [`Avx512`], and only once it holds a [`Detected`].

use std::arch::x86_64::*;

use super::bundle::Twin;
use super::{Doubles, EXPONENT, LANE_SOURCES, LANES, Vector};

/// Proof that the processor has AVX-512 F, DQ, BW and VBMI.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Detected(());

pub(super) fn detect() -> Option<Detected> {
    let doubles = is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("avx512dq");
    let bytes = is_x86_feature_detected!("avx512bw") && is_x86_feature_detected!("avx512vbmi");
    (doubles && bytes).then_some(Detected(()))
}

#[derive(Clone, Copy)]
pub(crate) struct Avx512(__m512d);

/// The lanes that each pair of rows of `LANE_SOURCES` reads.
static SHIFTS: [[[i64; LANES]; 4]; 4] = {
    let (mut shifts, mut i) = ([[[0; LANES]; 4]; 4], 0);
    while i < 16 * LANES {
        let (low, high, lane) = (i / 32, i / LANES % 4, i % LANES);
        shifts[low][high][lane] = ((lane & 4) + LANE_SOURCES[if lane < 4 { low } else { high }][lane % 4]) as i64;
        i += 1;
    }
    shifts
};

macro_rules! lanewise {
    ($($name:ident($($arg:ident),*) = $intrinsic:expr;)*) => {$(
        #[inline(always)]
        fn $name(self, $($arg: Self),*) -> Self {
            // SAFETY: the features were detected.
            unsafe { Self($intrinsic(self.0, $($arg.0),*)) }
        }
    )*};
}

impl Avx512 {
    #[inline(always)]
    fn permute(self, sources: &[i64; LANES]) -> Self {
        // SAFETY: the features were detected, and `sources` has eight words.
        unsafe { Self(_mm512_permutexvar_pd(_mm512_loadu_epi64(sources.as_ptr()), self.0)) }
    }

    /// Lanes 0 to 7 are those of `a`, and 8 to 15 those of `b`.
    #[inline(always)]
    fn merge(a: __m512d, b: __m512d, sources: &[i64; LANES]) -> Self {
        // SAFETY: the features were detected, and `sources` has eight words.
        unsafe { Self(_mm512_permutex2var_pd(a, _mm512_loadu_epi64(sources.as_ptr()), b)) }
    }
}

impl Doubles for Avx512 {
    const FUSED: bool = true;

    lanewise! {
        add(b) = _mm512_add_pd;
        sub(b) = _mm512_sub_pd;
        mul(b) = _mm512_mul_pd;
        mul_add(b, c) = _mm512_fmadd_pd;
        mul_sub(b, c) = _mm512_fmsub_pd;
        neg_mul_add(b, c) = _mm512_fnmadd_pd;
        round() = _mm512_roundscale_pd::<{ _MM_FROUND_TO_NEAREST_INT | _MM_FROUND_NO_EXC }>;
    }

    #[inline(always)]
    fn splat(x: f64) -> Self {
        // SAFETY: the features were detected.
        unsafe { Self(_mm512_set1_pd(x)) }
    }
    #[inline(always)]
    fn zip(self, b: Self, c: Self, f: impl Fn(f64, f64, f64) -> f64) -> Self {
        super::zip(self, b, c, f)
    }
}

impl Vector for Avx512 {
    const PACKS_BITS: bool = true;
    type Bundle = Twin<Self>;
    /// The source of each byte, the shift of each lane, and the mask.
    type Spread = [__m512i; 3];

    #[inline(always)]
    fn spread(bits: usize, stretch: u32) -> Self::Spread {
        let starts: [i64; LANES] = std::array::from_fn(|lane| ((lane >> stretch) * bits) as i64);
        let bytes = |bit: i64| bit / 8 * i64::from_le_bytes([1; 8]) + i64::from_le_bytes([0, 1, 2, 3, 4, 5, 6, 7]);
        let (sources, shifts) = (starts.map(bytes), starts.map(|bit| bit % 8));
        // SAFETY: the features were detected, and both arrays have eight words.
        unsafe {
            [
                _mm512_loadu_epi64(sources.as_ptr()),
                _mm512_loadu_epi64(shifts.as_ptr()),
                _mm512_set1_epi64((1 << bits) - 1),
            ]
        }
    }
    #[inline(always)]
    unsafe fn load_bits(from: *const u8, [sources, shifts, mask]: Self::Spread) -> Self {
        /// The truth table of `a & b | c`.
        const AND_THEN_OR: i32 = 0xea;
        // SAFETY: the features were detected, and the caller gives 64 bytes.
        unsafe {
            let words = _mm512_srlv_epi64(_mm512_permutexvar_epi8(sources, _mm512_loadu_epi8(from.cast())), shifts);
            let exponent = _mm512_set1_epi64(EXPONENT as i64);
            Self(_mm512_castsi512_pd(_mm512_ternarylogic_epi64::<AND_THEN_OR>(words, mask, exponent)))
        }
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
    unsafe fn load(from: *const f64) -> Self {
        // SAFETY: the features were detected, and the caller gives eight doubles.
        unsafe { Self(_mm512_loadu_pd(from)) }
    }
    #[inline(always)]
    unsafe fn store(self, to: *mut f64) {
        // SAFETY: the features were detected, and the caller gives room for eight doubles.
        unsafe { _mm512_storeu_pd(to, self.0) }
    }
    #[inline(always)]
    fn splat_halves(low: f64, high: f64) -> Self {
        // SAFETY: the features were detected.
        unsafe { Self(_mm512_mask_blend_pd(0xf0, _mm512_set1_pd(low), _mm512_set1_pd(high))) }
    }
    #[inline(always)]
    unsafe fn load_halves(low: *const f64, high: *const f64) -> Self {
        // SAFETY: the features were detected, and the caller gives four doubles at each pointer.
        unsafe { Self(_mm512_insertf64x4::<1>(_mm512_castpd256_pd512(_mm256_loadu_pd(low)), _mm256_loadu_pd(high))) }
    }
    #[inline(always)]
    unsafe fn store_halves(self, low: *mut f64, high: *mut f64) {
        // SAFETY: the features were detected, and the caller gives room for four doubles at each pointer.
        unsafe {
            _mm256_storeu_pd(low, _mm512_castpd512_pd256(self.0));
            _mm256_storeu_pd(high, _mm512_extractf64x4_pd::<1>(self.0));
        }
    }
    #[inline(always)]
    fn reverse(self) -> Self {
        self.permute(&[7, 6, 5, 4, 3, 2, 1, 0])
    }
    #[inline(always)]
    fn double_low(self) -> Self {
        self.permute(&[0, 0, 1, 1, 2, 2, 3, 3])
    }
    #[inline(always)]
    fn shift_halves(self, low: usize, high: usize) -> Self {
        self.permute(&SHIFTS[low % 4][high % 4])
    }
    #[inline(always)]
    fn transpose([a, b, c, d]: [Self; 4]) -> [Self; 4] {
        const FIRST_PAIRS: [i64; LANES] = [0, 1, 8, 9, 4, 5, 12, 13];
        const SECOND_PAIRS: [i64; LANES] = [2, 3, 10, 11, 6, 7, 14, 15];
        // SAFETY: the features were detected.
        unsafe {
            let (ab_even, ab_odd) = (_mm512_unpacklo_pd(a.0, b.0), _mm512_unpackhi_pd(a.0, b.0));
            let (cd_even, cd_odd) = (_mm512_unpacklo_pd(c.0, d.0), _mm512_unpackhi_pd(c.0, d.0));
            [
                Self::merge(ab_even, cd_even, &FIRST_PAIRS),
                Self::merge(ab_odd, cd_odd, &FIRST_PAIRS),
                Self::merge(ab_even, cd_even, &SECOND_PAIRS),
                Self::merge(ab_odd, cd_odd, &SECOND_PAIRS),
            ]
        }
    }
}
