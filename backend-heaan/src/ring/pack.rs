//! Residues as a little-endian stream of bits: each in `0..q`, in as many bits as `q` has.

use std::io::{ErrorKind, Read};

use super::buffer::Buffer;
use super::modulus::Modulus;
use super::sample::word_at;
use crate::{Error, Result};

/// Fills `bytes`, telling an early end from other failures.
pub(crate) fn read_exact(input: &mut dyn Read, bytes: &mut [u8]) -> Result<()> {
    input.read_exact(bytes).map_err(|e| if e.kind() == ErrorKind::UnexpectedEof { Error::Truncated } else { e.into() })
}

/// Packs reduced residues, whose number is a multiple of eight.
pub(crate) fn pack(m: Modulus, values: &[f64]) -> Vec<u8> {
    let bits = m.bits() as usize;
    let mut bytes = vec![0; values.len() * bits / 8 + 8];
    let (mut at, mut pending, mut count) = (0, 0u64, 0);
    for &value in values {
        let value = value as i64;
        pending |= ((value + ((value >> 63) & m.q as i64)) as u64) << count;
        count += bits;
        bytes[at..at + 8].copy_from_slice(&pending.to_le_bytes());
        (at, pending, count) = (at + count / 8, pending >> (count & !7), count % 8);
    }
    bytes.truncate(at);
    bytes
}

/// Reads the bytes of `n` residues, for [`unpack`].
pub(crate) fn read(m: Modulus, n: usize, input: &mut dyn Read) -> Result<Vec<u8>> {
    let len = n * m.bits() as usize / 8;
    let mut bytes = vec![0; len + 8];
    read_exact(input, &mut bytes[..len])?;
    Ok(bytes)
}

/// Unpacks what [`read`] gave into canonical residues.
pub(crate) fn unpack(m: Modulus, n: usize, bytes: &[u8]) -> Result<Buffer> {
    let (bits, q) = (m.bits() as usize, m.q as i64);
    let mut values = Buffer::new(n);
    for (i, slot) in values.iter_mut().enumerate() {
        let value = (word_at(bytes, i * bits / 8) >> (i * bits % 8)) & ((1 << bits) - 1);
        if value >= m.q {
            return Err(Error::UnreducedResidue { value, modulus: m.q });
        }
        *slot = (value as i64 - (((q / 2 - value as i64) >> 63) & q)) as f64;
    }
    Ok(values)
}
