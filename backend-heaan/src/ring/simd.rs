//! Eight doubles at a time, and the choice of instruction set at run time.
//!
//! Kernels are written once against [`Vector`] and compiled per instruction set by [`dispatch!`].
#![allow(unsafe_code, reason = "intrinsics and unchecked loads are what make the kernels fast")]

#[cfg(target_arch = "x86_64")]
pub(crate) mod avx2;
#[cfg(target_arch = "x86_64")]
pub(crate) mod avx512;
mod bundle;
#[cfg(target_arch = "aarch64")]
pub(crate) mod neon;
mod portable;
#[cfg(test)]
mod tests;

use std::sync::OnceLock;

pub(crate) use bundle::Bundle;
pub(crate) use portable::Portable;

/// Doubles in a vector: one cache line. Two 256-bit halves give the processor two chains to overlap.
pub(crate) const LANES: usize = 8;

/// Where each of four lanes comes from when slots in bit-reversed order move left by 0, 1, 2 or 3.
const LANE_SOURCES: [[usize; 4]; 4] = [[0, 1, 2, 3], [2, 3, 1, 0], [1, 0, 3, 2], [3, 2, 0, 1]];

/// The bits of 2^52. A number put under them reads as that plus its value.
const EXPONENT: u64 = 0x433 << 52;

/// The bits of a mantissa, which is all that a number can have under [`EXPONENT`].
pub(crate) const MANTISSA: u64 = (1 << 52) - 1;

/// By width in bytes and stretch: where each byte of two lanes comes from in [`Vector::load_bits`], or -1 for none.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
static BYTE_SOURCES: [[[i8; 16]; 4]; 8] = {
    let (mut sources, mut i) = ([[[-1; 16]; 4]; 8], 0);
    while i < 8 * 4 * 16 {
        let (width, stretch, lane, byte) = (i / 64, i / 16 % 4, i / 8 % 2, i % 8);
        if byte < width {
            sources[width][stretch][i % 16] = ((lane >> stretch) * width + byte) as i8;
        }
        i += 1;
    }
    sources
};

/// An instruction set that this processor has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Isa {
    #[cfg(target_arch = "x86_64")]
    Avx512(avx512::Detected),
    #[cfg(target_arch = "x86_64")]
    Avx2(avx2::Detected),
    #[cfg(target_arch = "aarch64")]
    Neon,
    Portable,
}

impl Isa {
    /// The fastest one, unless `CHET_SIMD` names another that the processor has.
    pub fn selected() -> Self {
        static SELECTED: OnceLock<Isa> = OnceLock::new();
        *SELECTED.get_or_init(|| {
            let (available, wanted) = (Self::available(), std::env::var_os("CHET_SIMD").unwrap_or_default());
            available.iter().find(|(name, _)| wanted.eq_ignore_ascii_case(name)).unwrap_or(&available[0]).1
        })
    }

    /// With their names, the fastest first.
    fn available() -> Vec<(&'static str, Self)> {
        let detected = [
            #[cfg(target_arch = "x86_64")]
            ("avx512", avx512::detect().map(Self::Avx512)),
            #[cfg(target_arch = "x86_64")]
            ("avx2", avx2::detect().map(Self::Avx2)),
            // Its table look-ups take the bytes of a lane to be little-endian.
            #[cfg(target_arch = "aarch64")]
            ("neon", cfg!(target_endian = "little").then_some(Self::Neon)),
            ("portable", Some(Self::Portable)),
        ];
        detected.into_iter().filter_map(|(name, isa)| Some((name, isa?))).collect()
    }

    #[cfg(test)]
    pub fn all() -> impl Iterator<Item = Self> {
        Self::available().into_iter().map(|(_, isa)| isa)
    }
}

/// Defines `$name(isa, args)`, which runs the `#[inline(always)]` function `$kernel::<V>(args)` compiled for `isa`.
macro_rules! dispatch {
    ($(#[$doc:meta])* $vis:vis fn $name:ident($($arg:ident: $ty:ty),*) $(-> $ret:ty)? = $kernel:ident) => {
        $(#[$doc])*
        #[allow(unsafe_code)]
        $vis fn $name(isa: $crate::ring::simd::Isa, $($arg: $ty),*) $(-> $ret)? {
            use $crate::ring::simd::{self, Isa, Portable};
            match isa {
                #[cfg(target_arch = "x86_64")]
                Isa::Avx512(_) => {
                    #[target_feature(enable = "avx512f,avx512dq,avx512bw,avx512vbmi")]
                    fn run($($arg: $ty),*) $(-> $ret)? {
                        $kernel::<simd::avx512::Avx512>($($arg),*)
                    }
                    // SAFETY: this variant holds the proof that these features were detected.
                    unsafe { run($($arg),*) }
                }
                #[cfg(target_arch = "x86_64")]
                Isa::Avx2(_) => {
                    #[target_feature(enable = "avx2,fma")]
                    fn run($($arg: $ty),*) $(-> $ret)? {
                        $kernel::<simd::avx2::Avx2>($($arg),*)
                    }
                    // SAFETY: this variant holds the proof that both features were detected.
                    unsafe { run($($arg),*) }
                }
                #[cfg(target_arch = "aarch64")]
                Isa::Neon => {
                    // A function of its own, as the others have, so that a profile or a listing tells it apart.
                    #[inline(never)]
                    fn run($($arg: $ty),*) $(-> $ret)? {
                        $kernel::<simd::neon::Neon>($($arg),*)
                    }
                    run($($arg),*)
                }
                Isa::Portable => $kernel::<Portable<{ simd::NATIVE_FMA }>>($($arg),*),
            }
        }
    };
}
pub(crate) use dispatch;

/// Whether `f64::mul_add` is one instruction on the compilation target.
pub(crate) const NATIVE_FMA: bool = cfg!(any(target_arch = "aarch64", target_feature = "fma"));

/// Arithmetic on any number of doubles at once.
pub(crate) trait Doubles: Copy {
    /// Whether `mul_add` and its kin round once. If not, they are a product and then a sum.
    const FUSED: bool;

    fn splat(x: f64) -> Self;
    fn add(self, other: Self) -> Self;
    fn sub(self, other: Self) -> Self;
    fn mul(self, other: Self) -> Self;
    /// `self * b + c`
    fn mul_add(self, b: Self, c: Self) -> Self;
    /// `self * b - c`
    fn mul_sub(self, b: Self, c: Self) -> Self;
    /// `c - self * b`
    fn neg_mul_add(self, b: Self, c: Self) -> Self;
    fn round(self) -> Self;
    /// `f` of each lane, one at a time.
    fn zip(self, b: Self, c: Self, f: impl Fn(f64, f64, f64) -> f64) -> Self;
}

/// Eight doubles, seen as two halves of four.
pub(crate) trait Vector: Doubles {
    /// As many of them as the long loops take at once.
    type Bundle: Bundle<Self>;
    /// What [`Self::load_bits`] needs to know.
    type Spread: Copy;
    /// Whether [`Self::load_bits`] takes any width, and not only whole bytes. That is two more instructions for each
    /// register, which only the widest win back in bytes not read.
    const PACKS_BITS: bool;

    /// For numbers within [`MANTISSA`], in fields of up to 56 `bits`, each of which fills `2^stretch` lanes, up to all.
    fn spread(bits: usize, stretch: u32) -> Self::Spread;
    /// In each lane, its number under [`EXPONENT`].
    ///
    /// # Safety
    /// 64 bytes must be readable.
    unsafe fn load_bits(from: *const u8, spread: Self::Spread) -> Self;
    fn splat_halves(low: f64, high: f64) -> Self;
    /// # Safety
    /// Four doubles must be readable at each pointer.
    unsafe fn load_halves(low: *const f64, high: *const f64) -> Self;
    /// # Safety
    /// Four doubles must be writable at each pointer.
    unsafe fn store_halves(self, low: *mut f64, high: *mut f64);
    fn reverse(self) -> Self;
    /// Each lane of the low half, twice.
    fn double_low(self) -> Self;
    /// Reorders each half by its row of `LANE_SOURCES`, taken modulo 4.
    fn shift_halves(self, low: usize, high: usize) -> Self;
    /// Transposes the 4x4 matrix of low halves, and that of high halves.
    fn transpose(rows: [Self; 4]) -> [Self; 4];

    /// Asks for the cache line of any address, where that helps.
    #[inline(always)]
    fn prefetch(_: *const u8) {}

    /// The same for a line that is not needed soon, and should not crowd the first-level cache.
    #[inline(always)]
    fn prefetch_far(_: *const u8) {}

    /// # Safety
    /// Eight doubles must be readable.
    #[inline(always)]
    unsafe fn load(from: *const f64) -> Self {
        // SAFETY: the caller's eight doubles are these two runs of four.
        unsafe { Self::load_halves(from, from.add(4)) }
    }

    /// # Safety
    /// Eight doubles must be writable.
    #[inline(always)]
    unsafe fn store(self, to: *mut f64) {
        // SAFETY: the caller's eight doubles are these two runs of four.
        unsafe { self.store_halves(to, to.add(4)) }
    }

    #[inline(always)]
    fn from_array(lanes: [f64; LANES]) -> Self {
        // SAFETY: the array has eight doubles.
        unsafe { Self::load(lanes.as_ptr()) }
    }

    #[inline(always)]
    fn to_array(self) -> [f64; LANES] {
        let mut lanes = [0.0; LANES];
        // SAFETY: the array has eight doubles.
        unsafe { self.store(lanes.as_mut_ptr()) };
        lanes
    }
}

/// [`Doubles::zip`] for a vector.
#[inline(always)]
fn zip<V: Vector>(a: V, b: V, c: V, f: impl Fn(f64, f64, f64) -> f64) -> V {
    let (mut a, b, c) = (a.to_array(), b.to_array(), c.to_array());
    for (i, lane) in a.iter_mut().enumerate() {
        *lane = f(*lane, b[i], c[i]);
    }
    V::from_array(a)
}
