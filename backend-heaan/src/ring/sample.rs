//! Random polynomials: secret ones from the operating system's entropy, public ones from a seed.

use rand::rngs::OsRng;
use rand::{RngCore, SeedableRng, TryRngCore};
use rand_chacha::{ChaCha12Rng, ChaCha20Rng};
use zeroize::Zeroizing;

use super::buffer::Buffer;
use super::modulus::Modulus;
use super::primes::RingKind;
use crate::{Error, Result};

/// What a public uniform polynomial is expanded from.
pub(crate) type Seed = [u8; 32];

/// Fresh bytes from the operating system. A public seed is never drawn from a secret stream.
pub(crate) fn fresh_seed() -> Result<Seed> {
    let mut seed = Seed::default();
    fill_from_system(&mut seed)?;
    Ok(seed)
}

fn fill_from_system(seed: &mut Seed) -> Result<()> {
    OsRng.try_fill_bytes(seed).map_err(|error| Error::Randomness(error.to_string()))
}

/// ChaCha20 under a new key for each polynomial, so no state outlives a call or survives a fork.
struct SecretStream(ChaCha20Rng);

impl Drop for SecretStream {
    fn drop(&mut self) {
        self.0 = ChaCha20Rng::from_seed(Seed::default());
        zeroize::optimization_barrier(&self.0);
    }
}

impl SecretStream {
    fn new() -> Result<Self> {
        let mut key = Zeroizing::new(Seed::default());
        fill_from_system(&mut key)?;
        Ok(Self(ChaCha20Rng::from_seed(*key)))
    }

    /// One value from each `BYTES` bytes of the stream.
    fn draw<const BYTES: usize>(&mut self, n: usize, value: impl Fn(u64) -> i32) -> Buffer {
        let (mut values, mut bytes) = (Buffer::with_secrecy(n, true), [0; 256 * 8]);
        for chunk in values.chunks_mut(256) {
            self.0.fill_bytes(&mut bytes[..chunk.len() * BYTES]);
            for (i, slot) in chunk.iter_mut().enumerate() {
                *slot = f64::from(value(word_at(&bytes, i * BYTES)));
            }
        }
        bytes.fill(0);
        zeroize::optimization_barrier(&bytes);
        values
    }
}

/// The eight bytes from `at`, little-endian.
#[inline(always)]
pub(crate) fn word_at(bytes: &[u8], at: usize) -> u64 {
    u64::from_le_bytes(bytes[at..at + 8].try_into().expect("eight bytes"))
}

/// Uniform on -1, 0 and 1, to within 2^-64, with no branch.
pub(crate) fn ternary(n: usize) -> Result<Buffer> {
    Ok(SecretStream::new()?.draw::<8>(n, |word| ((u128::from(word) * 3) >> 64) as i32 - 1))
}

/// Uniform among the polynomials with `weight` coefficients of 1 or -1, none of them the constant one.
///
/// Every place is compared with every draw, so no branch or index depends on the result. Draws that coincide are
/// all thrown away, which says nothing of those that are kept.
pub(crate) fn sparse(n: usize, weight: usize) -> Result<Buffer> {
    // So a mask gives a place. The time of a division would depend on the secret word, on many processors.
    assert!(n.is_power_of_two() && weight < n);
    let mut stream = SecretStream::new()?;
    let mut values = Buffer::with_secrecy(n, true);
    loop {
        values.fill(0.0);
        for _ in 0..weight {
            let word = stream.0.next_u32();
            let (place, sign) = (word & (n as u32 - 1), 1 - 2 * (word >> 31) as i32);
            for (value, k) in values.iter_mut().zip(0..) {
                *value += f64::from(sign & -i32::from(k == place));
            }
        }
        if values[1..].iter().map(|value| usize::from(value.abs() == 1.0)).sum::<usize>() == weight {
            return Ok(values);
        }
    }
}

/// The centred binomial over 42 bits, of deviation 3.24, with no branch.
///
/// In the real ring the basis vector 1 is shorter than the others by a factor of root two. Its coefficient is the
/// sum of two samples, which makes the error spherical in the canonical embedding.
pub(crate) fn error(kind: RingKind, n: usize) -> Result<Buffer> {
    let binomial = |word: u64| (word & ((1 << 42) - 1)).count_ones() as i32 - 21;
    let mut stream = SecretStream::new()?;
    let mut values = stream.draw::<6>(n, binomial);
    if kind == RingKind::Real {
        values[0] += f64::from(binomial(stream.0.next_u64()));
    }
    Ok(values)
}

/// `n` exactly uniform residues from one stream of a public seed. Stored keys depend on every detail.
pub(crate) fn uniform(m: Modulus, n: usize, seed: &Seed, stream: u64) -> Buffer {
    const BATCH: usize = 256;
    let mut rng = ChaCha12Rng::from_seed(*seed);
    rng.set_stream(stream);
    // Lemire's method on words of `width` bytes: four spare bits keep rejections below one in sixteen.
    let width = (m.bits() as usize + 4).div_ceil(8);
    let unused = 64 - 8 * width;
    let (threshold, half) = (((1 << (8 * width)) % m.q) << unused, (m.q / 2) as i64);
    let (mut values, mut filled) = (Buffer::new(n), 0);
    let (mut bytes, mut accepted) = ([0; BATCH * 8], [0.0; BATCH]);
    while filled < n {
        rng.fill_bytes(&mut bytes[..BATCH * width]);
        let mut count = 0;
        for i in 0..BATCH {
            let product = u128::from(word_at(&bytes, i * width) << unused) * u128::from(m.q);
            accepted[count % BATCH] = ((product >> 64) as i64 - half) as f64;
            count += usize::from(product as u64 >= threshold);
        }
        let count = count.min(n - filled);
        values[filled..][..count].copy_from_slice(&accepted[..count]);
        filled += count;
    }
    values
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sparse_secret_uses_every_bit_of_a_place_in_the_largest_ring() {
        const LOG_N: usize = 17;
        let secrets = [(); 4].map(|()| sparse(1 << LOG_N, 32).unwrap());
        assert!(secrets.iter().all(Buffer::is_secret));
        let places: Vec<_> = secrets.iter().flat_map(|secret| (0..1 << LOG_N).filter(|&k| secret[k] != 0.0)).collect();
        assert_eq!(places.len(), 128);
        for bit in 0..LOG_N {
            // Seven deviations on each side of the mean.
            let ones = places.iter().filter(|&place| place >> bit & 1 == 1).count();
            assert!((24..=104).contains(&ones), "bit {bit} is set in {ones} places");
        }
    }
}
