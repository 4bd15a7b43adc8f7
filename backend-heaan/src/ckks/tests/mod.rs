//! Encrypt, operate, decrypt, and compare with plain arithmetic.

mod linear;
mod noise;
mod operations;
mod refusals;
mod secrecy;
mod storage;
mod tiers;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::ring::simd::Isa;
use crate::*;

const RINGS: [RingKind; 2] = [RingKind::Real, RingKind::Complex];
const SCALE: f64 = (1u64 << 36) as f64;
/// The level of [`literal`].
const TOP: usize = 5;

/// Primes of mixed sizes, and digits of one, two and three.
fn literal(ring: RingKind, log_n: u32) -> ParametersLiteral {
    let literal =
        ParametersLiteral::from_sizes(ring, log_n, &[50.0, 45.0, 27.0, 50.0, 18.0, 36.0], &[50.0, 49.0, 22.0]);
    ParametersLiteral { digits: vec![2, 3, 1], ..literal.unwrap() }
}

struct Party {
    context: Context,
    secret: SecretKey,
}

impl Party {
    fn new(literal: ParametersLiteral) -> Self {
        let context = Context::new(Parameters::insecure_for_tests(literal).unwrap());
        Self { secret: context.generate_secret_key().unwrap(), context }
    }

    /// Both rings, at the smallest size and at one with several tiles.
    fn each() -> impl Iterator<Item = Self> {
        RINGS.into_iter().flat_map(|ring| [5, 13].map(|log_n| Self::new(literal(ring, log_n))))
    }

    fn keys(&self, steps: impl IntoIterator<Item = i64>, level: usize) -> EvaluationKeys {
        let kinds = steps.into_iter().map(KeyKind::Rotate).chain([KeyKind::Relinearize]);
        kinds.map(|kind| self.context.generate_switching_key(&self.secret, kind, level).unwrap()).collect()
    }

    fn encrypt(&self, values: &[f64], scale: f64, level: usize) -> Ciphertext {
        self.context.encrypt(&self.secret, &self.context.encode(values, scale, level).unwrap()).unwrap()
    }

    fn decrypt(&self, cipher: &Ciphertext) -> Vec<f64> {
        self.context.decode(&self.context.decrypt(&self.secret, cipher).unwrap()).unwrap()
    }

    #[track_caller]
    fn expect(&self, cipher: Result<Ciphertext>, slot: impl Fn(usize) -> f64) {
        assert_close(&self.decrypt(&cipher.unwrap()), slot, 1e-5);
    }
}

#[track_caller]
fn assert_close(actual: &[f64], expected: impl Fn(usize) -> f64, tolerance: f64) {
    for (j, &actual) in actual.iter().enumerate() {
        assert!((actual - expected(j)).abs() <= tolerance, "slot {j} is {actual}, not {}", expected(j));
    }
}

fn random(len: usize, seed: u64) -> Vec<f64> {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    (0..len).map(|_| rng.random_range(-1.0..1.0)).collect()
}

/// Slot `j` of periodic `values` after a left rotation by `step`.
fn at(values: &[f64], j: usize, step: i64) -> f64 {
    values[(j as i64 + step).rem_euclid(values.len() as i64) as usize]
}

fn bytes_of(context: &Context, cipher: &Ciphertext) -> Vec<u8> {
    let mut bytes = Vec::new();
    context.write_ciphertext(cipher, &mut bytes).unwrap();
    bytes
}
