//! Residues in as few bits, or whole bytes, as their prime needs: the form in which keys and weights wait in memory.
//!
//! Adding a bias makes a residue positive and moves it into the low bits of a double. Only those bits are kept.
//! A kernel shuffles them back under the exponent and subtracts the bias, which costs less than the bytes saved.
#![allow(unsafe_code, reason = "inner loops cannot afford bounds checks")]

use super::buffer::{Buffer, SLACK};
use super::modulus::Modulus;
use super::pack::write_bits;
use super::simd::{Isa, LANES, MANTISSA, Vector, dispatch};

/// How far ahead each stream is asked for. With many streams, the processor's own prefetching falls behind.
pub(super) const PREFETCH_BYTES: usize = 640;

/// The bits of each residue modulo `q`, in a limb of `len` for a ring of `n`. Those of each vector fill whole bytes.
pub(crate) fn width(isa: Isa, q: u64, len: usize, n: usize) -> usize {
    (q.ilog2() as usize + 1).next_multiple_of(if packs_bits(isa) { (n / len).min(8) } else { 8 })
}

dispatch!(fn packs_bits() -> bool = packs_bits_kernel);

#[inline(always)]
fn packs_bits_kernel<V: Vector>() -> bool {
    V::PACKS_BITS
}

/// Whether to compact a limb of `len` residues, in a ring of `n`. A shorter one gives each vector a single value, so
/// its products wait for arithmetic and not for memory.
pub(crate) fn is_worthwhile(len: usize, n: usize) -> bool {
    len * LANES > n
}

/// 2^52, and half of what `width` bits of a mantissa hold. A prime is 1 modulo 64, so every reduced residue fits.
fn bias(width: usize) -> f64 {
    ((1u64 << 52) + (1 << (width - 1).min(51))) as f64
}

/// The residues of one prime.
pub(crate) struct Compact {
    buffer: Buffer,
    len: usize,
    width: usize,
}

impl Compact {
    /// From reduced residues, for a ring of `n`. It is as secret as they are.
    pub fn new(isa: Isa, m: Modulus, values: &Buffer, n: usize) -> Self {
        let (len, width) = (values.len(), width(isa, m.q, values.len(), n));
        let mut buffer = Buffer::with_secrecy((len * width).div_ceil(u64::BITS as usize), values.is_secret());
        let bias = bias(width);
        write_bits(values.iter().map(|value| (value + bias).to_bits() & MANTISSA), width, buffer.bytes_mut());
        Self { buffer, len, width }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn bytes(&self) -> usize {
        self.len * self.width / 8
    }

    /// `start` is that of a vector's residues.
    pub fn tile(&self, start: usize, len: usize) -> CompactTile<'_> {
        assert!((start * self.width).is_multiple_of(8));
        CompactTile {
            bytes: &self.buffer.bytes()[start * self.width / 8..][..len * self.width / 8 + SLACK],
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

    /// The bits of each residue.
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
        assert!((if V::PACKS_BITS { (LANES >> stretch).max(1) * width } else { width }).is_multiple_of(8));
        Self { spread: V::spread(width, stretch.min(LANES.ilog2())), bias: V::splat(bias(width)), width, stretch }
    }

    /// Positions `at..at + 8`, which must be within the stretched length of a tile of this width.
    #[inline(always)]
    pub unsafe fn load(self, tile: &CompactTile, at: usize) -> V {
        // SAFETY: the position is within the tile, and a buffer's slack covers the 64 bytes that are read from it.
        unsafe {
            let from = tile.bytes.as_ptr().add((at >> self.stretch) * self.width / 8);
            V::prefetch(from.wrapping_add(PREFETCH_BYTES));
            V::load_bits(from, self.spread).sub(self.bias)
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
