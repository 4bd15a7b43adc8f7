//! Aligned arrays of doubles from a bounded pool.
//!
//! A fresh page costs more than the arithmetic done on it, so buffers are cut from slabs (huge pages, where the
//! system has them) and reused without zeroing. Past the pool's bound, a slab is freed once all of it is idle.
#![allow(unsafe_code, reason = "slabs are carved by hand, to control alignment and page size")]

use std::alloc::{Layout, handle_alloc_error};
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use memmap2::MmapMut as Pages;

const HUGE_PAGE: usize = 2 << 20;
/// Buffers of a page or more lie this far apart, so that equal offsets fall in different cache sets.
const STAGGER: usize = 5 * 64;
/// Bounds for each length. They are generous, since keeping what was once in use does not raise the peak.
const IDLE_BYTES: usize = 2047 << 20;
const IDLE_BUFFERS: usize = 16384;

/// Bytes past its end that each buffer owns, so that a whole vector can be loaded from any place in it.
pub(crate) const SLACK: usize = 64;
/// A length is one of so many odd numbers, which count the bits of a residue...
const ODD_PARTS: usize = 28;
/// ...times a power of two up to 2^17.
const CLASSES: usize = ODD_PARTS * 18;

/// Idle buffers by the class of their length, the most recently used last.
static IDLE: [Mutex<Vec<Piece>>; CLASSES] = [const { Mutex::new(Vec::new()) }; CLASSES];
/// By class: whether a slab has been made.
static USED: [AtomicBool; CLASSES] = [const { AtomicBool::new(false) }; CLASSES];

fn class(len: usize) -> usize {
    let odd = len >> len.trailing_zeros();
    assert!(odd / 2 < ODD_PARTS);
    ODD_PARTS * len.trailing_zeros() as usize + odd / 2
}

struct Slab {
    /// Held for as long as any piece is.
    _pages: Pages,
    pieces: usize,
    /// Changed only under the lock of its size class.
    idle: AtomicUsize,
}

struct Piece {
    start: NonNull<f64>,
    slab: Arc<Slab>,
}

// SAFETY: each piece is the sole owner of its part of a slab.
unsafe impl Send for Piece {}
// SAFETY: a shared piece gives only shared access to that part.
unsafe impl Sync for Piece {}

fn idle(len: usize) -> MutexGuard<'static, Vec<Piece>> {
    IDLE[class(len)].lock().unwrap_or_else(PoisonError::into_inner)
}

/// A mapping with `size` bytes from a multiple of `align`. It has no more where that can be had, as a limit on the
/// address space counts what is never touched. Mappings grow downwards, so after one that starts aligned the next does.
fn map_aligned(size: usize, align: usize) -> Pages {
    let failed = |_| handle_alloc_error(Layout::array::<u8>(size).unwrap_or(Layout::new::<u8>()));
    let mut length = size;
    for _ in 0..2 {
        let pages = Pages::map_anon(length).unwrap_or_else(failed);
        match pages.as_ptr().addr() % align {
            0 => return pages,
            excess => length = size + excess,
        }
    }
    Pages::map_anon(size + align).unwrap_or_else(failed)
}

fn new_slab(len: usize) -> Vec<Piece> {
    let bytes = len * size_of::<f64>();
    let stride = bytes.next_multiple_of(64) + if bytes >= 4096 { STAGGER } else { SLACK };
    // A length that is used only a few times is not worth the clearing of a huge page.
    let is_common = 32 * bytes >= HUGE_PAGE || USED[class(len)].swap(true, Relaxed);
    let align = if bytes >= 4096 && is_common { HUGE_PAGE } else { 64 };
    let size = (32 * bytes).next_multiple_of(align);
    // The system zeroes a mapping page by page as it is first touched, so a short-lived client pays for what it uses.
    let mut pages = map_aligned(size, align);
    let skipped = pages.as_ptr().align_offset(align);
    #[cfg(target_os = "linux")]
    if align == HUGE_PAGE {
        pages.advise(memmap2::Advice::HugePage).ok();
    }
    let start = NonNull::from(&mut pages[skipped..]).cast::<u8>();
    let slab = Arc::new(Slab { _pages: pages, pieces: size / stride, idle: AtomicUsize::new(size / stride) });
    // SAFETY: each offset is within the slab.
    let piece = |i| Piece { start: unsafe { start.add(i * stride) }.cast(), slab: slab.clone() };
    (0..slab.pieces).rev().map(piece).collect()
}

/// Doubles, aligned to a cache line.
pub(crate) struct Buffer {
    piece: Piece,
    len: usize,
    secret: bool,
}

impl Buffer {
    /// The contents are left over from an earlier use: any bits, NaN among them, but never a secret.
    pub fn new(len: usize) -> Self {
        Self::with_secrecy(len, false)
    }

    /// A buffer that is wiped when dropped, if `secret`.
    pub fn with_secrecy(len: usize, secret: bool) -> Self {
        let mut pool = idle(len);
        loop {
            if let Some(piece) = pool.pop() {
                piece.slab.idle.fetch_sub(1, Relaxed);
                return Self { piece, len, secret };
            }
            drop(pool);
            let fresh = new_slab(len);
            pool = idle(len);
            pool.extend(fresh);
        }
    }

    /// Its bytes, and then its [`SLACK`].
    pub fn bytes(&self) -> &[u8] {
        // SAFETY: the piece holds these initialised bytes, and nothing else refers to them.
        unsafe { std::slice::from_raw_parts(self.piece.start.as_ptr().cast(), self.len * size_of::<f64>() + SLACK) }
    }

    pub fn bytes_mut(&mut self) -> &mut [u8] {
        // SAFETY: as for `bytes`.
        unsafe { std::slice::from_raw_parts_mut(self.piece.start.as_ptr().cast(), self.len * size_of::<f64>() + SLACK) }
    }

    pub fn is_secret(&self) -> bool {
        self.secret
    }

    /// Declares that the contents are no longer secret.
    pub fn publish(&mut self) {
        self.secret = false;
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if self.secret {
            // The memory lives on in the pool, and the barrier keeps the stores even if its slab is freed.
            self.fill(0.0);
            zeroize::optimization_barrier(&**self);
        }
        let slab = &self.piece.slab;
        let mut pool = idle(self.len);
        pool.push(Piece { start: self.piece.start, slab: slab.clone() });
        let all_idle = slab.idle.fetch_add(1, Relaxed) + 1 == slab.pieces;
        if all_idle && pool.len() > IDLE_BUFFERS.min(IDLE_BYTES / size_of::<f64>() / self.len) {
            pool.retain(|piece| !Arc::ptr_eq(&piece.slab, slab));
        }
    }
}

impl Deref for Buffer {
    type Target = [f64];

    fn deref(&self) -> &[f64] {
        // SAFETY: the piece holds `len` initialised doubles that nothing else refers to.
        unsafe { std::slice::from_raw_parts(self.piece.start.as_ptr(), self.len) }
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [f64] {
        // SAFETY: as for `deref`.
        unsafe { std::slice::from_raw_parts_mut(self.piece.start.as_ptr(), self.len) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    // No ring is as short as these lengths, so other tests leave their size classes alone.
    #[test]
    fn a_secret_does_not_reach_the_next_user() {
        for (secret, left_over) in [(false, 7.0), (true, 0.0)] {
            Buffer::with_secrecy(2, secret).fill(7.0);
            assert_eq!(*Buffer::new(2), [left_over; 2]);
        }
    }

    #[test]
    fn the_pool_is_bounded() {
        drop((0..3 * IDLE_BUFFERS).map(|_| Buffer::new(4)).collect::<Vec<_>>());
        assert_eq!(idle(4).len(), IDLE_BUFFERS);
    }
}
