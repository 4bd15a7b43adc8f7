//! Residues in as few whole bytes as their prime needs: the form in which keys and weights wait in memory.
//!
//! Adding a bias makes a residue positive and moves it into the low bytes of a double. Only those bytes are kept.
//! A kernel shuffles them back under the exponent and subtracts the bias, which costs less than the bytes saved.
#![allow(unsafe_code, reason = "inner loops cannot afford bounds checks")]

use super::buffer::{Buffer, SLACK};
use super::modulus::Modulus;
use super::simd::{Isa, LANES, Vector, dispatch};

/// How far ahead each stream is asked for. With many streams, the processor's own prefetching falls behind.
pub(super) const PREFETCH_BYTES: usize = 640;

/// The bytes of each residue modulo `q`.
pub(crate) fn width(q: u64) -> usize {
    (u64::BITS - q.leading_zeros()).div_ceil(8) as usize
}

/// Whether to compact a limb of `len` residues, in a ring of `n`. A shorter one gives each vector a single value, so
/// its products wait for arithmetic and not for memory.
pub(crate) fn is_worthwhile(len: usize, n: usize) -> bool {
    len * LANES > n
}

/// 2^52, and half of what `width` bytes of a mantissa hold. A prime is 1 modulo 64, so every reduced residue fits.
fn bias(width: usize) -> f64 {
    ((1u64 << 52) + (1 << (8 * width - 1).min(51))) as f64
}

/// The residues of one prime.
pub(crate) struct Compact {
    buffer: Buffer,
    len: usize,
    width: usize,
}

impl Compact {
    /// From reduced residues. It is as secret as they are.
    pub fn new(m: Modulus, values: &Buffer) -> Self {
        let (len, width) = (values.len(), width(m.q));
        let mut buffer = Buffer::with_secrecy(len * width / size_of::<f64>(), values.is_secret());
        let (bytes, bias) = (buffer.bytes_mut(), bias(width));
        for (i, value) in values.iter().enumerate() {
            bytes[i * width..][..8].copy_from_slice(&(value + bias).to_le_bytes());
        }
        Self { buffer, len, width }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn bytes(&self) -> usize {
        self.len * self.width
    }

    pub fn tile(&self, start: usize, len: usize) -> CompactTile<'_> {
        CompactTile {
            bytes: &self.buffer.bytes()[start * self.width..][..len * self.width + SLACK],
            len,
            width: self.width,
        }
    }

    /// The residues as doubles again.
    pub fn widen(&self, isa: Isa) -> Buffer {
        let mut values = Buffer::with_secrecy(self.len, self.buffer.is_secret());
        widen(isa, self.tile(0, self.len), &mut values);
        values
    }
}

/// Consecutive residues, and enough bytes after them for any load that starts among them.
#[derive(Clone, Copy)]
pub(crate) struct CompactTile<'a> {
    bytes: &'a [u8],
    len: usize,
    width: usize,
}

impl CompactTile<'_> {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn width(&self) -> usize {
        self.width
    }
}

/// Loads from tiles of one width, in which each residue stands for a run of `2^stretch`.
#[derive(Clone, Copy)]
pub(crate) struct Widener<V: Vector> {
    spread: V::Spread,
    bias: V,
    width: usize,
    stretch: u32,
}

impl<V: Vector> Widener<V> {
    #[inline(always)]
    pub fn new(width: usize, stretch: u32) -> Self {
        Self { spread: V::spread(width, stretch.min(LANES.ilog2())), bias: V::splat(bias(width)), width, stretch }
    }

    /// Positions `at..at + 8`, which must be within the stretched length of a tile of this width.
    #[inline(always)]
    pub unsafe fn load(self, tile: &CompactTile, at: usize) -> V {
        unsafe {
            let from = tile.bytes.as_ptr().add((at >> self.stretch) * self.width);
            V::prefetch(from.wrapping_add(PREFETCH_BYTES));
            V::load_bytes(from, self.spread).sub(self.bias)
        }
    }
}

dispatch!(fn widen(tile: CompactTile, out: &mut [f64]) = widen_kernel);

#[inline(always)]
fn widen_kernel<V: Vector>(tile: CompactTile, out: &mut [f64]) {
    let widener = Widener::<V>::new(tile.width, 0);
    for (i, line) in out[..tile.len].as_chunks_mut().0.iter_mut().enumerate() {
        // SAFETY: the line is within the tile's length.
        *line = unsafe { widener.load(&tile, i * LANES) }.to_array();
    }
}
