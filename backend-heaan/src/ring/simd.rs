//! Eight doubles at a time, and the choice of instruction set at run time.
//!
//! Kernels are written once against [`Vector`] and compiled per instruction set by [`dispatch!`].
#![allow(unsafe_code, reason = "intrinsics and unchecked loads are what make the kernels fast")]

use std::sync::OnceLock;

/// Doubles in a vector: one cache line. Two 256-bit halves give the processor two chains to overlap.
pub(crate) const LANES: usize = 8;

/// Where each of four lanes comes from when slots in bit-reversed order move left by 0, 1, 2 or 3.
const LANE_SOURCES: [[usize; 4]; 4] = [[0, 1, 2, 3], [2, 3, 1, 0], [1, 0, 3, 2], [3, 2, 0, 1]];

/// An instruction set that this processor has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Isa {
    #[cfg(target_arch = "x86_64")]
    Avx512(avx512::Detected),
    #[cfg(target_arch = "x86_64")]
    Avx2(avx2::Detected),
    Portable,
    /// The portable code as aarch64 compiles it, so that x86 can test it too.
    #[cfg(test)]
    PortableFused,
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
            ("portable", Some(Self::Portable)),
        ];
        detected.into_iter().filter_map(|(name, isa)| Some((name, isa?))).collect()
    }

    #[cfg(test)]
    pub fn all() -> impl Iterator<Item = Self> {
        Self::available().into_iter().map(|(_, isa)| isa).chain([Self::PortableFused])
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
                    #[target_feature(enable = "avx512f,avx512dq")]
                    fn run($($arg: $ty),*) $(-> $ret)? {
                        $kernel::<simd::avx512::Avx512>($($arg),*)
                    }
                    // SAFETY: this variant holds the proof that both features were detected.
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
                Isa::Portable => $kernel::<Portable<{ simd::NATIVE_FMA }>>($($arg),*),
                #[cfg(test)]
                Isa::PortableFused => $kernel::<Portable<true>>($($arg),*),
            }
        }
    };
}
pub(crate) use dispatch;

/// Whether `f64::mul_add` is one instruction on the compilation target.
pub(crate) const NATIVE_FMA: bool = cfg!(any(target_arch = "aarch64", target_feature = "fma"));

/// Eight doubles, seen as two halves of four.
pub(crate) trait Vector: Copy {
    /// Whether `mul_add` and its kin round once. If not, they are a product and then a sum.
    const FUSED: bool;

    fn splat_halves(low: f64, high: f64) -> Self;
    /// # Safety
    /// Four doubles must be readable at each pointer.
    unsafe fn load_halves(low: *const f64, high: *const f64) -> Self;
    /// # Safety
    /// Four doubles must be writable at each pointer.
    unsafe fn store_halves(self, low: *mut f64, high: *mut f64);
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
    fn reverse(self) -> Self;
    /// Each lane of the low half, twice.
    fn double_low(self) -> Self;
    /// Reorders each half by its row of `LANE_SOURCES`, taken modulo 4.
    fn shift_halves(self, low: usize, high: usize) -> Self;
    /// Transposes the 4x4 matrix of low halves, and that of high halves.
    fn transpose(rows: [Self; 4]) -> [Self; 4];

    #[inline(always)]
    fn splat(x: f64) -> Self {
        Self::splat_halves(x, x)
    }

    /// # Safety
    /// Eight doubles must be readable.
    #[inline(always)]
    unsafe fn load(from: *const f64) -> Self {
        unsafe { Self::load_halves(from, from.add(4)) }
    }

    /// # Safety
    /// Eight doubles must be writable.
    #[inline(always)]
    unsafe fn store(self, to: *mut f64) {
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

/// Plain Rust, which the compiler vectorises for the target: NEON on aarch64, SSE2 on x86.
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

impl<const FUSED: bool> Vector for Portable<FUSED> {
    const FUSED: bool = FUSED;

    #[inline(always)]
    fn splat_halves(low: f64, high: f64) -> Self {
        lanes!(i => if i < 4 { low } else { high })
    }
    #[inline(always)]
    unsafe fn load_halves(low: *const f64, high: *const f64) -> Self {
        lanes!(i => unsafe { *(if i < 4 { low } else { high }).add(i % 4) })
    }
    #[inline(always)]
    unsafe fn store_halves(self, low: *mut f64, high: *mut f64) {
        unsafe {
            low.copy_from_nonoverlapping(self.0.as_ptr(), 4);
            high.copy_from_nonoverlapping(self.0[4..].as_ptr(), 4);
        }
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

#[cfg(target_arch = "x86_64")]
pub(crate) mod avx2;
#[cfg(target_arch = "x86_64")]
pub(crate) mod avx512;
