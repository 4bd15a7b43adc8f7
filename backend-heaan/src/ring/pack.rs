//! Residues as a little-endian stream of bits: each in `0..q`, in as many bits as `q` has.

use std::io::{ErrorKind, Read};

use bytemuck::{cast_slice, cast_slice_mut};

use super::buffer::Buffer;
use super::modulus::Modulus;
use super::sample::word_at;
use crate::{Error, Result};

/// Fills `bytes`, telling an early end from other failures.
pub(crate) fn read_exact(input: &mut dyn Read, bytes: &mut [u8]) -> Result<()> {
    input.read_exact(bytes).map_err(|e| if e.kind() == ErrorKind::UnexpectedEof { Error::Truncated } else { e.into() })
}

/// The bytes of one limb. They lie in a buffer from the pool, which leaves room for whole words at their end.
pub(crate) struct Packed {
    buffer: Buffer,
    len: usize,
}

impl Packed {
    fn new(m: Modulus, n: usize) -> Self {
        Self { buffer: Buffer::new(n), len: n * m.bits() as usize / 8 }
    }

    pub fn bytes(&self) -> &[u8] {
        &cast_slice(&self.buffer)[..self.len]
    }
}

/// Writes numbers of `bits` bits, at most 56, lowest bits first. It spoils up to eight bytes after the last.
#[inline]
pub(super) fn write_bits(numbers: impl Iterator<Item = u64>, bits: usize, bytes: &mut [u8]) {
    let (mut at, mut pending, mut count) = (0, 0u64, 0);
    for number in numbers {
        pending |= number << count;
        count += bits;
        bytes[at..at + 8].copy_from_slice(&pending.to_le_bytes());
        (at, pending, count) = (at + count / 8, pending >> (count & !7), count % 8);
    }
}

/// Packs reduced residues, whose number is a multiple of eight.
pub(crate) fn pack(m: Modulus, values: &[f64]) -> Packed {
    let mut packed = Packed::new(m, values.len());
    let positive = values.iter().map(|&value| value as i64).map(|value| (value + ((value >> 63) & m.q as i64)) as u64);
    write_bits(positive, m.bits() as usize, cast_slice_mut(&mut packed.buffer));
    packed
}

/// Reads the bytes of `n` residues.
pub(crate) fn read(m: Modulus, n: usize, input: &mut dyn Read) -> Result<Packed> {
    let mut packed = Packed::new(m, n);
    read_exact(input, &mut cast_slice_mut(&mut packed.buffer)[..packed.len])?;
    Ok(packed)
}

/// The canonical residues.
pub(crate) fn unpack(m: Modulus, packed: &Packed) -> Result<Buffer> {
    let (bits, bytes) = (m.bits() as usize, cast_slice(&packed.buffer));
    let mut values = Buffer::new(packed.buffer.len());
    for (i, slot) in values.iter_mut().enumerate() {
        let value = (word_at(bytes, i * bits / 8) >> (i * bits % 8)) & ((1 << bits) - 1);
        if value >= m.q {
            return Err(Error::UnreducedResidue { value, modulus: m.q });
        }
        *slot = m.centre(value);
    }
    Ok(values)
}
