//! Vectors that go through a kernel side by side.
//!
//! A modular product is a long chain of dependent instructions, and a processor looks only so far ahead. Where there are
//! registers to spare, two chains in step keep its units busy.

use super::{Doubles, LANES, Vector};

/// One vector or two.
pub(crate) trait Bundle<V: Vector>: Doubles {
    const COUNT: usize;
    /// Its doubles.
    const LEN: usize = Self::COUNT * LANES;

    /// A bundle of one ignores `second`.
    fn join(first: V, second: V) -> Self;
    fn part(self, index: usize) -> V;

    /// # Safety
    /// [`Self::LEN`] doubles must be readable.
    #[inline(always)]
    unsafe fn load_all(from: *const f64) -> Self {
        // SAFETY: the first and the last vector both lie within the caller's `LEN` doubles.
        unsafe { Self::join(V::load(from), V::load(from.add(Self::LEN - LANES))) }
    }

    /// # Safety
    /// [`Self::LEN`] doubles must be writable.
    #[inline(always)]
    unsafe fn store_all(self, to: *mut f64) {
        for index in 0..Self::COUNT {
            // SAFETY: `index` is below `COUNT`, so the vector lies within the caller's `LEN` doubles.
            unsafe { self.part(index).store(to.add(index * LANES)) }
        }
    }
}

impl<V: Vector> Bundle<V> for V {
    const COUNT: usize = 1;

    #[inline(always)]
    fn join(first: V, _: V) -> V {
        first
    }
    #[inline(always)]
    fn part(self, _: usize) -> V {
        self
    }
}

#[derive(Clone, Copy)]
#[cfg_attr(not(target_arch = "x86_64"), allow(dead_code, reason = "only AVX-512 has the registers"))]
pub(crate) struct Twin<V>([V; 2]);

impl<V: Vector> Bundle<V> for Twin<V> {
    const COUNT: usize = 2;

    #[inline(always)]
    fn join(first: V, second: V) -> Self {
        Self([first, second])
    }
    #[inline(always)]
    fn part(self, index: usize) -> V {
        self.0[index]
    }
}

macro_rules! partwise {
    ($($name:ident($($arg:ident),*);)*) => {$(
        #[inline(always)]
        fn $name(self, $($arg: Self),*) -> Self {
            Self([self.0[0].$name($($arg.0[0]),*), self.0[1].$name($($arg.0[1]),*)])
        }
    )*};
}

impl<V: Vector> Doubles for Twin<V> {
    const FUSED: bool = V::FUSED;

    partwise! {
        add(b);
        sub(b);
        mul(b);
        mul_add(b, c);
        mul_sub(b, c);
        neg_mul_add(b, c);
        round();
    }

    #[inline(always)]
    fn splat(x: f64) -> Self {
        Self([V::splat(x); 2])
    }
    #[inline(always)]
    fn zip(self, b: Self, c: Self, f: impl Fn(f64, f64, f64) -> f64) -> Self {
        Self([self.0[0].zip(b.0[0], c.0[0], &f), self.0[1].zip(b.0[1], c.0[1], &f)])
    }
}
