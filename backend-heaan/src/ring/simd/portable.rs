//! [`Vector`] for any processor.

use super::{Doubles, EXPONENT, LANE_SOURCES, LANES, Vector};

/// Plain Rust, which the compiler vectorises for the target as far as it can.
#[derive(Clone, Copy)]
pub(crate) struct Portable<const FUSED: bool>([f64; LANES]);

macro_rules! lanes {
    ($i:ident => $lane:expr) => {{
        let mut lanes = [0.0; LANES];
        for ($i, lane) in lanes.iter_mut().enumerate() {
            *lane = $lane;
        }
        Portable(lanes)
    }};
}

impl<const FUSED: bool> Doubles for Portable<FUSED> {
    const FUSED: bool = FUSED;

    #[inline(always)]
    fn splat(x: f64) -> Self {
        Self([x; LANES])
    }
    #[inline(always)]
    fn add(self, other: Self) -> Self {
        lanes!(i => self.0[i] + other.0[i])
    }
    #[inline(always)]
    fn sub(self, other: Self) -> Self {
        lanes!(i => self.0[i] - other.0[i])
    }
    #[inline(always)]
    fn mul(self, other: Self) -> Self {
        lanes!(i => self.0[i] * other.0[i])
    }
    #[inline(always)]
    fn mul_add(self, b: Self, c: Self) -> Self {
        lanes!(i => if FUSED { self.0[i].mul_add(b.0[i], c.0[i]) } else { self.0[i] * b.0[i] + c.0[i] })
    }
    #[inline(always)]
    fn mul_sub(self, b: Self, c: Self) -> Self {
        self.mul_add(b, lanes!(i => -c.0[i]))
    }
    #[inline(always)]
    fn neg_mul_add(self, b: Self, c: Self) -> Self {
        lanes!(i => -self.0[i]).mul_add(b, c)
    }
    #[inline(always)]
    fn round(self) -> Self {
        lanes!(i => self.0[i].round_ties_even())
    }
    #[inline(always)]
    fn zip(self, b: Self, c: Self, f: impl Fn(f64, f64, f64) -> f64) -> Self {
        super::zip(self, b, c, f)
    }
}

impl<const FUSED: bool> Vector for Portable<FUSED> {
    const PACKS_BITS: bool = false;
    type Bundle = Self;
    type Spread = (usize, u32);

    #[inline(always)]
    fn spread(bits: usize, stretch: u32) -> (usize, u32) {
        (bits / 8, stretch)
    }
    #[inline(always)]
    unsafe fn load_bits(from: *const u8, (width, stretch): (usize, u32)) -> Self {
        // SAFETY: a lane starts within 7 fields of 7 bytes, so its word ends within the caller's 64.
        let word =
            |lane: usize| u64::from_le(unsafe { from.add((lane >> stretch) * width).cast::<u64>().read_unaligned() });
        lanes!(i => f64::from_bits(word(i) & ((1 << (8 * width)) - 1) | EXPONENT))
    }
    #[inline(always)]
    fn splat_halves(low: f64, high: f64) -> Self {
        lanes!(i => if i < 4 { low } else { high })
    }
    #[inline(always)]
    unsafe fn load_halves(low: *const f64, high: *const f64) -> Self {
        // SAFETY: the caller gives four doubles at each pointer.
        lanes!(i => unsafe { *(if i < 4 { low } else { high }).add(i % 4) })
    }
    #[inline(always)]
    unsafe fn store_halves(self, low: *mut f64, high: *mut f64) {
        // SAFETY: the caller gives room for four doubles at each pointer, and `self` is a copy.
        unsafe {
            low.copy_from_nonoverlapping(self.0.as_ptr(), 4);
            high.copy_from_nonoverlapping(self.0[4..].as_ptr(), 4);
        }
    }
    #[inline(always)]
    fn reverse(self) -> Self {
        lanes!(i => self.0[LANES - 1 - i])
    }
    #[inline(always)]
    fn double_low(self) -> Self {
        lanes!(i => self.0[i / 2])
    }
    #[inline(always)]
    fn shift_halves(self, low: usize, high: usize) -> Self {
        lanes!(i => self.0[(i & 4) + LANE_SOURCES[(if i < 4 { low } else { high }) % 4][i % 4]])
    }
    #[inline(always)]
    fn transpose(rows: [Self; 4]) -> [Self; 4] {
        [
            lanes!(i => rows[i % 4].0[i & 4]),
            lanes!(i => rows[i % 4].0[(i & 4) + 1]),
            lanes!(i => rows[i % 4].0[(i & 4) + 2]),
            lanes!(i => rows[i % 4].0[(i & 4) + 3]),
        ]
    }
}
