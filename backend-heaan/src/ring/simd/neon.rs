//! [`Vector`] on four NEON registers.
//!
//! NEON is part of every aarch64 target that has the standard library.

use std::arch::aarch64::*;
use std::arch::asm;

use super::{BYTE_SOURCES, Doubles, EXPONENT, LANE_SOURCES, Vector};

#[derive(Clone, Copy)]
pub(crate) struct Neon([float64x2_t; 4]);

/// `LANE_SOURCES` as indices of bytes, since only those can be permuted by a register.
static SHIFTS: [[u8; 32]; 4] = {
    let (mut bytes, mut i) = ([[0; 32]; 4], 0);
    while i < 4 * 32 {
        bytes[i / 32][i % 32] = (8 * LANE_SOURCES[i / 32][i % 32 / 8] + i % 8) as u8;
        i += 1;
    }
    bytes
};

/// A vector from an expression for register `$i`.
macro_rules! registers {
    ($i:ident => $register:expr) => {{
        // SAFETY: NEON is always there. Only `load_bits` reads memory here: 16 bytes at a time, within its caller's 64.
        let register = |$i: usize| unsafe { $register };
        Neon([register(0), register(1), register(2), register(3)])
    }};
}

#[inline(always)]
fn shift(first: float64x2_t, second: float64x2_t, by: usize) -> [float64x2_t; 2] {
    // SAFETY: a row of `SHIFTS` has 32 bytes.
    unsafe {
        let half = uint8x16x2_t(vreinterpretq_u8_f64(first), vreinterpretq_u8_f64(second));
        let sources = SHIFTS[by % 4].as_ptr();
        [
            vreinterpretq_f64_u8(vqtbl2q_u8(half, vld1q_u8(sources))),
            vreinterpretq_f64_u8(vqtbl2q_u8(half, vld1q_u8(sources.add(16)))),
        ]
    }
}

/// Two lanes of [`Vector::load_bits`]. Sixteen bytes must be readable.
#[inline(always)]
unsafe fn load_pair(from: *const u8, sources: uint8x16_t) -> float64x2_t {
    // SAFETY: the caller gives 16 bytes.
    unsafe {
        // A source of -1 is outside the table, and gives zero.
        let numbers = vreinterpretq_u64_u8(vqtbl1q_u8(vld1q_u8(from), sources));
        vreinterpretq_f64_u64(vorrq_u64(numbers, vdupq_n_u64(EXPONENT)))
    }
}

impl Doubles for Neon {
    const FUSED: bool = true;

    #[inline(always)]
    fn splat(x: f64) -> Self {
        Self::splat_halves(x, x)
    }
    #[inline(always)]
    fn add(self, other: Self) -> Self {
        registers!(i => vaddq_f64(self.0[i], other.0[i]))
    }
    #[inline(always)]
    fn sub(self, other: Self) -> Self {
        registers!(i => vsubq_f64(self.0[i], other.0[i]))
    }
    #[inline(always)]
    fn mul(self, other: Self) -> Self {
        registers!(i => vmulq_f64(self.0[i], other.0[i]))
    }
    #[inline(always)]
    fn mul_add(self, b: Self, c: Self) -> Self {
        registers!(i => vfmaq_f64(c.0[i], self.0[i], b.0[i]))
    }
    #[inline(always)]
    fn mul_sub(self, b: Self, c: Self) -> Self {
        registers!(i => vfmaq_f64(vnegq_f64(c.0[i]), self.0[i], b.0[i]))
    }
    #[inline(always)]
    fn neg_mul_add(self, b: Self, c: Self) -> Self {
        registers!(i => vfmsq_f64(c.0[i], self.0[i], b.0[i]))
    }
    #[inline(always)]
    fn round(self) -> Self {
        registers!(i => vrndnq_f64(self.0[i]))
    }
    #[inline(always)]
    fn zip(self, b: Self, c: Self, f: impl Fn(f64, f64, f64) -> f64) -> Self {
        super::zip(self, b, c, f)
    }
}

impl Vector for Neon {
    const PACKS_BITS: bool = false;
    type Bundle = Self;
    /// The sources of the bytes of two lanes, and where each pair of lanes starts.
    type Spread = (uint8x16_t, [usize; 4]);

    #[inline(always)]
    fn spread(bits: usize, stretch: u32) -> Self::Spread {
        let width = bits / 8;
        // SAFETY: a row of `BYTE_SOURCES` has 16 bytes.
        let sources = unsafe { vld1q_u8(BYTE_SOURCES[width][stretch as usize].as_ptr().cast()) };
        (sources, [0, 2, 4, 6].map(|lane| (lane >> stretch) * width))
    }
    #[inline(always)]
    unsafe fn load_bits(from: *const u8, (sources, starts): Self::Spread) -> Self {
        registers!(i => load_pair(from.add(starts[i]), sources))
    }
    #[inline(always)]
    fn prefetch(address: *const u8) {
        // SAFETY: the instruction is a hint, which faults at no address. Its intrinsic is not stable.
        unsafe { asm!("prfm pldl1keep, [{}]", in(reg) address, options(readonly, nostack, preserves_flags)) }
    }
    #[inline(always)]
    fn splat_halves(low: f64, high: f64) -> Self {
        registers!(i => vdupq_n_f64(if i < 2 { low } else { high }))
    }
    #[inline(always)]
    unsafe fn load_halves(low: *const f64, high: *const f64) -> Self {
        // SAFETY: the caller gives four doubles at each pointer.
        unsafe { Self([vld1q_f64(low), vld1q_f64(low.add(2)), vld1q_f64(high), vld1q_f64(high.add(2))]) }
    }
    #[inline(always)]
    unsafe fn store_halves(self, low: *mut f64, high: *mut f64) {
        // SAFETY: the caller gives room for four doubles at each pointer.
        unsafe {
            vst1q_f64(low, self.0[0]);
            vst1q_f64(low.add(2), self.0[1]);
            vst1q_f64(high, self.0[2]);
            vst1q_f64(high.add(2), self.0[3]);
        }
    }
    #[inline(always)]
    fn reverse(self) -> Self {
        registers!(i => vextq_f64::<1>(self.0[3 - i], self.0[3 - i]))
    }
    #[inline(always)]
    fn double_low(self) -> Self {
        let [a, b, ..] = self.0;
        // SAFETY: NEON is always there.
        unsafe { Self([vzip1q_f64(a, a), vzip2q_f64(a, a), vzip1q_f64(b, b), vzip2q_f64(b, b)]) }
    }
    #[inline(always)]
    fn shift_halves(self, low: usize, high: usize) -> Self {
        let [a, b] = shift(self.0[0], self.0[1], low);
        let [c, d] = shift(self.0[2], self.0[3], high);
        Self([a, b, c, d])
    }
    #[inline(always)]
    fn transpose(rows: [Self; 4]) -> [Self; 4] {
        // Register `i` of a result takes a lane from each of two rows, in the half that `i` lies in.
        let upper = |i: usize, pair: usize| rows[2 * (i % 2)].0[(i & 2) + pair];
        let lower = |i: usize, pair: usize| rows[2 * (i % 2) + 1].0[(i & 2) + pair];
        [
            registers!(i => vzip1q_f64(upper(i, 0), lower(i, 0))),
            registers!(i => vzip2q_f64(upper(i, 0), lower(i, 0))),
            registers!(i => vzip1q_f64(upper(i, 1), lower(i, 1))),
            registers!(i => vzip2q_f64(upper(i, 1), lower(i, 1))),
        ]
    }
}
