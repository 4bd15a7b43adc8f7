//! Moves the values and twiddles of a transform's last stages into vectors, so that each butterfly is lane by lane.
//!
//! Each pointer must have as many values as its function reads or writes.
#![allow(unsafe_code, reason = "bounds checks in the butterflies would compete with the arithmetic")]

use super::simd::{Bundle, LANES, Vector};

/// The values in four vectors.
const ROWS_LEN: usize = 4 * LANES;

/// Consecutive twiddles, each in half a vector.
#[inline(always)]
pub(super) unsafe fn halves<V: Vector, B: Bundle<V>>(from: *const f64) -> B {
    // SAFETY: the caller gives two twiddles for each vector of the bundle.
    unsafe {
        let last = from.add(2 * (B::COUNT - 1));
        B::join(V::splat_halves(*from, *from.add(1)), V::splat_halves(*last, *last.add(1)))
    }
}

#[inline(always)]
fn join<V: Vector, B: Bundle<V>>(a: [V; 4], b: [V; 4]) -> [B; 4] {
    [B::join(a[0], b[0]), B::join(a[1], b[1]), B::join(a[2], b[2]), B::join(a[3], b[3])]
}

#[inline(always)]
fn part<V: Vector, B: Bundle<V>>(rows: [B; 4], index: usize) -> [V; 4] {
    [rows[0].part(index), rows[1].part(index), rows[2].part(index), rows[3].part(index)]
}

#[inline(always)]
pub(super) fn transpose<V: Vector, B: Bundle<V>>(rows: [B; 4]) -> [B; 4] {
    join(V::transpose(part(rows, 0)), V::transpose(part(rows, B::COUNT - 1)))
}

/// Two 4x4 matrices that lie one after the other, as four vectors of a row from each.
#[inline(always)]
pub(super) unsafe fn load_rows<V: Vector>(from: *const f64) -> [V; 4] {
    // SAFETY: the last half ends at the caller's `ROWS_LEN` values.
    unsafe {
        [
            V::load_halves(from, from.add(16)),
            V::load_halves(from.add(4), from.add(20)),
            V::load_halves(from.add(8), from.add(24)),
            V::load_halves(from.add(12), from.add(28)),
        ]
    }
}

#[inline(always)]
pub(super) unsafe fn store_rows<V: Vector>(rows: [V; 4], to: *mut f64) {
    for (i, row) in rows.into_iter().enumerate() {
        // SAFETY: `i` is below 4, so both halves end within the caller's `ROWS_LEN` values.
        unsafe { row.store_halves(to.add(4 * i), to.add(16 + 4 * i)) };
    }
}

/// [`load_rows`] for each vector of a bundle, from consecutive places.
#[inline(always)]
pub(super) unsafe fn load_bundles<V: Vector, B: Bundle<V>>(from: *const f64) -> [B; 4] {
    // SAFETY: the caller gives `ROWS_LEN` values for each vector of the bundle.
    unsafe { join(load_rows(from), load_rows(from.add((B::COUNT - 1) * ROWS_LEN))) }
}

#[inline(always)]
pub(super) unsafe fn store_bundles<V: Vector, B: Bundle<V>>(rows: [B; 4], to: *mut f64) {
    for index in 0..B::COUNT {
        // SAFETY: the caller gives room for `ROWS_LEN` values for each vector of the bundle.
        unsafe { store_rows(part(rows, index), to.add(index * ROWS_LEN)) };
    }
}
