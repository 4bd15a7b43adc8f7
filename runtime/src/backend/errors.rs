//! The errors of the `noise` backend: their sizes, as the CKKS backend predicts them, and their drawing.
//!
//! A vector of errors is a window on one pool of normal numbers, chosen by a *draw*. That costs no more than reading
//! it. The error of encoding is not drawn: it follows from the values, and is computed as the CKKS backend makes it.

use std::sync::LazyLock;

use chet_backend_heaan::ParametersLiteral;
use chet_backend_heaan::noise::{self, EncodingErrors, Noise};
use chet_dialects::hisa::{MAX_SLOTS, Params, Place, Ring, Scale};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::StandardNormal;

use super::rounding::Rounding;
use crate::contract::modulus;
use crate::hisa::mix;
use crate::params::tier_literals;
use crate::{embedding, literal};

const WINDOWS: usize = 1 << 20;

static POOL: LazyLock<Vec<f32>> =
    LazyLock::new(|| ChaCha8Rng::seed_from_u64(0).sample_iter(StandardNormal).take(WINDOWS + MAX_SLOTS).collect());

/// `count` standard normal numbers.
fn normals(draw: u64, count: usize) -> &'static [f32] {
    &POOL[mix(draw, 0) as usize % WINDOWS..][..count]
}

/// The number that the integer nearest `value * scale` stands for.
pub(super) fn rounded(value: f64, scale: Scale) -> f64 {
    (value * scale.factor()).round() / scale.factor()
}

/// What stays fixed for one set of keys.
#[derive(Clone, Default)]
pub(crate) struct Secret {
    pub(super) seed: u64,
    /// Whether inputs are encrypted under the public key.
    pub(super) public_key: bool,
    /// The square of the secret's value in each slot, with a mean of 1.
    pub(super) squares: Vec<f32>,
}

pub(super) struct Errors {
    params: Params,
    literal: ParametersLiteral,
    /// For each level: the deviation of a key switch, and the share of its variance that follows the key's own error.
    switches: Vec<(f64, f32)>,
    encoder: EncodingErrors,
    width: usize,
}

fn switch_at(params: &Params, literal: &ParametersLiteral, level: usize) -> (f64, f32) {
    let parts: f64 = if params.ring == Ring::Real { 1.0 } else { 2.0 };
    if let Some(bits) = params.modulus_bits {
        // Base HEAAN has one digit, and a special modulus as large as the whole of Q.
        let even = ParametersLiteral::new(literal.ring, literal.log_n, vec![2], vec![2]);
        return (noise::key_switch(&even, 0).direct * (level as f64 - bits as f64).exp2(), parts.powf(-0.5) as f32);
    }
    // Each digit's error is a product of two normals. The more digits of like size, the nearer their sum is to one.
    let (mut primes, mut bits) = (params.primes[..=level].iter(), Vec::new());
    for size in params.digit_sizes() {
        bits.push(primes.by_ref().take(size).map(|&prime| (prime as f64).log2()).sum());
    }
    let largest = bits.iter().copied().fold(0.0, f64::max);
    let moment = |power: f64| bits.iter().map(|bits| (power * (bits - largest)).exp2()).sum::<f64>();
    (noise::key_switch(literal, level).direct, ((moment(4.0) / parts).sqrt() / moment(2.0)) as f32)
}

impl Errors {
    pub fn new(params: &Params, width: usize) -> Self {
        let tiers: Vec<_> = params.by_tier().zip(tier_literals(params)).collect();
        // An op may use any tier that works at its level, so the noisiest stands for them all.
        let noisiest = |level: usize| {
            let switches =
                tiers[..=params.tier_at(level)].iter().map(|(tier, literal)| switch_at(tier, literal, level));
            switches.fold((0.0, 0.0), |worst, switch| if switch.0 >= worst.0 { switch } else { worst })
        };
        let switches = (0..=params.top_level()).map(noisiest).collect();
        Self { params: params.clone(), literal: literal(params), switches, encoder: EncodingErrors::new(width), width }
    }

    pub fn secret_squares(&self, seed: u64, width: usize) -> Vec<f32> {
        let second = if self.params.ring == Ring::Real { 1 } else { 2 };
        let parts = normals(mix(seed, 1), width).iter().zip(normals(mix(seed, second), width));
        parts.map(|(a, b)| (a * a + b * b) / 2.0).collect()
    }

    /// Where a division by `levels` levels leads.
    pub fn divided(&self, place: Place, levels: usize) -> Place {
        let level = place.level - levels;
        Place { level, scale: Scale(place.scale.0 - self.params.bits_at(place.level) + self.params.bits_at(level)) }
    }

    pub fn add(values: &mut [f64], noise: Noise, scale: Scale, secret: &Secret, draw: u64) {
        let total = noise.direct + noise.times_secret + noise.times_secret_squared;
        let [a, b, c] = [noise.direct, noise.times_secret, noise.times_secret_squared].map(|x| (x / total) as f32);
        let (unit, normals) = (total / scale.factor(), normals(draw, values.len()));
        for ((value, z2), normal) in values.iter_mut().zip(&secret.squares).zip(normals) {
            *value += unit * f64::from(normal * (a * a + z2 * (b * b + z2 * c * c)).sqrt());
        }
    }

    pub fn add_normal(values: &mut [f64], deviation: f64, draw: u64) {
        let normals = normals(draw, values.len());
        values.iter_mut().zip(normals).for_each(|(value, &normal)| *value += deviation * f64::from(normal));
    }

    /// The error of encoding one period of a vector.
    pub fn rounding(&self, period: &[f64], scale: Scale) -> Rounding {
        Rounding::new(&self.encoder, period, scale, self.width)
    }

    pub fn encrypt(&self, values: &mut [f64], scale: Scale, secret: &Secret, draw: u64) {
        let noise = match (secret.public_key, self.params.modulus_bits) {
            (false, _) => noise::secret_encryption(&self.literal),
            (true, None) => noise::public_encryption(&self.literal),
            (true, Some(_)) => noise::rounding(&self.literal, 1),
        };
        Self::add(values, noise, scale, secret, draw);
    }

    /// Adds the error of one division that ends at `scale`.
    pub fn round(&self, values: &mut [f64], scale: Scale, quadratic: bool, secret: &Secret, draw: u64) {
        Self::add(values, noise::rounding(&self.literal, 1 + usize::from(quadratic)), scale, secret, draw);
    }

    /// Adds the error of a key switch, without its division. `key` is the rotation, or 0 for relinearisation.
    pub fn switch(&self, values: &mut [f64], place: Place, key: usize, secret: &Secret, draw: u64) {
        let ((deviation, share), width) = (self.switches[place.level], values.len());
        let (unit, own) = (deviation / place.scale.factor(), normals(mix(mix(secret.seed, 3), key as u64), width));
        for ((value, own), normal) in values.iter_mut().zip(own).zip(normals(draw, width)) {
            *value += unit * f64::from(normal * ((1.0 - share).max(0.0) + share * own * own).sqrt());
        }
    }

    /// Adds the errors of many key switches and divisions by P, as one normal.
    pub fn switch_many(&self, values: &mut [f64], place: Place, switches: usize, divisions: usize, draw: u64) {
        let rounding = noise::rounding(&self.literal, 1).total(self.literal.ring);
        let variance = switches as f64 * self.switches[place.level].0.powi(2) + divisions as f64 * rounding.powi(2);
        Self::add_normal(values, variance.sqrt() / place.scale.factor(), draw);
    }

    /// The slots after their coefficients are reduced by the modulus, if any is past it.
    ///
    /// Every instruction respects the modulus, so a value that outgrows it does no harm until it is decrypted.
    pub fn wrapped(&self, values: &[f64], place: Place, draw: u64) -> Option<Vec<f64>> {
        let modulus = modulus(&self.params, place);
        if embedding::fits(values, modulus / 2.0) {
            return None;
        }
        let mut coefficients = embedding::coefficients(values);
        // Past this size the errors alone outgrow the modulus, in every coefficient.
        let lost = !coefficients.iter().all(|a| a.abs() < 1e9 * modulus);
        for (k, a) in (0..).zip(&mut coefficients) {
            let turns = if lost { mix(draw, k) as f64 / u64::MAX as f64 } else { *a / modulus };
            *a = (turns - turns.round()) * modulus;
        }
        Some(embedding::slots(&coefficients))
    }
}
