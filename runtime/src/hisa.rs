//! The homomorphic instruction set, as one trait for each profile.
//!
//! A backend sees a module that has been verified, so levels, scales and keys are known to fit. Vectors and rotations
//! count *real* slots, with the lanes of a batch spread out. An instruction that takes a ciphertext by value works in
//! place unless a clone of it is alive. The paper's `copy` and `free` are `Clone` and `Drop`, and its `maxScalarDiv`
//! is settled by the type rules.

use chet_dialects::hisa::{Ct, Place, Scale};
use chet_ir::{Result, Sparse};

use crate::{Options, Progress};

/// Whether an operand is added or subtracted.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Sign {
    Plus,
    Minus,
}

/// A vector of the program, and where it is to be encoded.
pub(crate) struct Constant {
    /// One value for each slot of the program, padded with zeros.
    pub values: Sparse,
    /// The shortest period, in real slots.
    pub period: usize,
    /// The real slots that each value fills.
    pub lanes: usize,
    pub encoding: Encoding,
}

impl Constant {
    /// One period, in real slots.
    pub fn slots(&self) -> Vec<f64> {
        let values = self.values.to_vec(self.period.div_ceil(self.lanes));
        if self.lanes == 1 { values } else { (0..self.period).map(|slot| values[slot / self.lanes]).collect() }
    }

    /// The value of every slot, if they are all the same.
    pub fn scalar(&self) -> Option<f64> {
        (self.period == 1).then(|| self.slots()[0])
    }
}

/// How a vector is encoded.
#[derive(Clone, Copy)]
pub(crate) struct Encoding {
    pub place: Option<Place>,
    /// The tier of the product that it is a weight of, or else 0.
    pub tier: usize,
    /// Whether it will multiply a baby step, and so needs that tier's special primes too.
    pub extended: bool,
    /// Chooses a simulated error. Real encryption never uses one.
    pub draw: u64,
}

impl Encoding {
    /// For a vector that is no weight of a product.
    pub fn at(place: Option<Place>, draw: u64) -> Self {
        Self { place, tier: 0, extended: false, draw }
    }
}

/// `result[output] += rotate(weights * rotate(operand[input], baby), giant)`
pub(crate) struct Product<'a, Prepared> {
    pub output: usize,
    pub giant: usize,
    pub input: usize,
    pub baby: usize,
    pub weights: &'a Constant,
    /// The weights, if they were encoded when the program was loaded.
    pub encoded: Option<&'a Prepared>,
}

/// A baby-step giant-step product.
pub(crate) struct Linear<'a, Prepared> {
    /// Sorted by output, then by giant step.
    pub products: Vec<Product<'a, Prepared>>,
    pub outputs: usize,
    /// The scale of the sums.
    pub scale: Scale,
    /// The levels by which the sums are then divided.
    pub rescale: usize,
    /// Whether the giant steps follow Horner's rule.
    pub horner: bool,
    /// The tier whose keys it uses.
    pub tier: usize,
}

/// The Encryption profile.
pub(crate) trait Encryption: Send + Sync {
    type Ct: Clone + Send + Sync;
    type Pt: Clone + Send + Sync;
    /// What is kept of a constant, so that it need not be encoded at each use.
    type Prepared: Send + Sync;
    /// What only the client has.
    type Secret: Send + Sync;
    /// What the server is given.
    type Keys: Send + Sync;

    /// A new secret, and the program's evaluation keys for it.
    fn generate(&self, options: &Options) -> Result<(Self::Secret, Self::Keys)>;
    /// Without a secret, the result is a noiseless ciphertext that hides nothing.
    fn encrypt(&self, secret: Option<&Self::Secret>, plain: &Self::Pt, draw: u64) -> Result<Self::Ct>;
    fn decrypt(&self, secret: &Self::Secret, x: &Self::Ct) -> Result<Self::Pt>;
}

/// The Integers profile.
pub(crate) trait Integers: Encryption {
    /// `values` is a power of two long, and is repeated to fill the slots.
    fn encode(&self, values: &[f64], encoding: Encoding) -> Result<Self::Pt>;
    /// Does the work of encoding a constant ahead of its uses.
    fn prepare(&self, constant: &Constant) -> Result<Self::Prepared>;
    /// The plaintext of a constant, from what [`Self::prepare`] gave.
    fn plaintext(&self, constant: &Constant, prepared: &Self::Prepared) -> Self::Pt;
    /// As [`Self::encode`], in a time that does not depend on the values.
    fn encode_input(&self, values: &[f64], encoding: Encoding) -> Result<Self::Pt> {
        self.encode(values, encoding)
    }
    /// At least one period of the program's real slots.
    fn decode(&self, plain: &Self::Pt) -> Result<Vec<f64>>;
    fn rotate(&self, keys: &Self::Keys, x: Self::Ct, left: usize) -> Result<Self::Ct>;
    fn add(&self, x: Self::Ct, sign: Sign, y: &Self::Ct) -> Result<Self::Ct>;
    fn add_plain(&self, x: Self::Ct, sign: Sign, y: &Self::Pt) -> Result<Self::Ct>;
    fn add_scalar(&self, x: Self::Ct, value: f64) -> Result<Self::Ct>;
    fn mul(&self, keys: &Self::Keys, x: Self::Ct, y: &Self::Ct) -> Result<Self::Ct>;
    fn mul_plain(&self, x: Self::Ct, y: &Self::Pt) -> Result<Self::Ct>;
    fn mul_scalar(&self, x: Self::Ct, value: f64, scale: Scale) -> Result<Self::Ct>;
}

/// The Division profile.
pub(crate) trait Division: Encryption {
    /// Divides by the top `levels` primes, or by 2 to that power, with one rounding.
    fn divide(&self, keys: &Self::Keys, x: Self::Ct, levels: usize) -> Result<Self::Ct>;
}

/// The Relin profile.
pub(crate) trait Relin: Encryption {
    fn mul_no_relin(&self, x: Self::Ct, y: &Self::Ct) -> Result<Self::Ct>;
    fn relinearize(&self, keys: &Self::Keys, x: Self::Ct) -> Result<Self::Ct>;
}

/// The Bootstrap profile.
pub(crate) trait Bootstrap: Encryption {
    /// `x` repeats every `period` real slots.
    fn bootstrap(&self, keys: &Self::Keys, x: Self::Ct, period: usize, to: Option<Place>) -> Result<Self::Ct>;
    /// Encodes ahead as many of the bootstrap's constants as fit in `limit` bytes, and returns what they take.
    fn prepare_bootstrap(&self, _limit: &dyn Fn() -> u64, _: &Progress) -> Result<u64> {
        Ok(0)
    }
}

/// The Fused profile.
pub(crate) trait Fused: Encryption {
    fn drop_level(&self, x: Self::Ct, to: usize) -> Result<Self::Ct>;
    fn relinearize_divide(&self, keys: &Self::Keys, x: Self::Ct, levels: usize) -> Result<Self::Ct>;
    fn rotate_many(&self, keys: &Self::Keys, x: &Self::Ct, left: &[usize]) -> Result<Vec<Self::Ct>>;
    /// For each step in turn, adds the sum so far to its own rotation. Then it divides by `levels` levels.
    fn rotate_and_add(&self, keys: &Self::Keys, x: Self::Ct, left: &[usize], levels: usize) -> Result<Self::Ct>;
    fn weighted_sum(&self, terms: &[Self::Ct], weights: &[f64], scale: Scale) -> Result<Self::Ct>;
    fn linear(&self, keys: &Self::Keys, inputs: &[Self::Ct], map: &Linear<'_, Self::Prepared>)
    -> Result<Vec<Self::Ct>>;
}

/// A backend that the interpreter can drive.
pub(crate) trait Hisa: Integers + Division + Relin + Bootstrap + Fused + Sized {
    /// Whether it has real keys and ciphertexts, whose memory and time depend on their levels.
    const ENCRYPTS: bool = false;
    /// The memory that a constant takes once encoded, or `None` if encoding it ahead gains nothing.
    fn encoded_bytes(&self, constant: &Constant) -> Option<u64>;
    /// The memory that a ciphertext takes.
    fn ciphertext_bytes(&self, ty: Ct) -> u64;
    /// The transforms done and the bytes streamed so far, if the backend counts them.
    fn work(&self) -> [u64; 2] {
        [0, 0]
    }
    /// Gives a result the type that the module states, so that the rounding of scales does not build up.
    fn settle(&self, x: &mut Self::Ct, ty: Ct) -> Result<()>;
}

/// Mixes two numbers into a [`Encoding::draw`], with the finaliser of SplitMix64.
pub(crate) fn mix(a: u64, b: u64) -> u64 {
    let mut x = a.rotate_left(23).wrapping_add(b).wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ (x >> 31)
}

/// The shortest period of a vector whose length is a power of two.
pub(crate) fn shortest_period(values: &[f64]) -> usize {
    let mut period = values.len();
    while period > 1 && values[..period / 2] == values[period / 2..period] {
        period /= 2;
    }
    period
}
