//! Predicts the time of instructions on one thread, from counts of the backend's inner loops.

mod instructions;
mod microbench;

pub(crate) use instructions::Steps;
pub use instructions::predict;
pub use microbench::measure;
use serde::{Deserialize, Serialize};

use crate::linear::Rotations;

/// The nanoseconds that each inner loop takes for one residue. The defaults are from an AMD Zen 3 core.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CostModel {
    /// The version of this record's format, 1.
    version: u32,
    /// One stage of an NTT.
    ntt: f64,
    /// A product with a residue of a key or a weight that comes from memory.
    stream: f64,
    /// A product in a change of basis.
    convert: f64,
    /// Any other pass over a residue.
    pointwise: f64,
}

impl Default for CostModel {
    fn default() -> Self {
        Self::from_rates([0.19, 0.65, 0.25, 0.4])
    }
}

/// The sizes that the time of an instruction depends on.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Size {
    pub log_n: usize,
    pub limbs: usize,
    pub special: usize,
    pub digits: usize,
}

/// The seconds of each step at one size.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Prices {
    /// Decomposing a ciphertext for key switching.
    pub decompose: f64,
    /// The product of a decomposition with a key.
    pub key_product: f64,
    /// Dividing a ciphertext by the special primes.
    pub finish: f64,
    /// One term of `hisa.linear`.
    pub diagonal: f64,
    pub rescale: f64,
    pub add: f64,
    /// A product of ciphertexts, before relinearisation.
    pub mul: f64,
    /// Sending a ciphertext, at a gigabyte a second.
    pub transfer: f64,
}

impl CostModel {
    fn from_rates([ntt, stream, convert, pointwise]: [f64; 4]) -> Self {
        Self { version: 1, ntt, stream, convert, pointwise }
    }

    /// Reads what [`CostModel::to_json`] wrote.
    pub fn from_json(text: &str) -> Result<Self, String> {
        let model: Self = serde_json::from_str(text.trim_start_matches('\u{feff}')).map_err(|why| why.to_string())?;
        if model.version != 1 {
            return Err(format!("it has version {}, and the newest known is 1", model.version));
        }
        let sound =
            [model.ntt, model.stream, model.convert, model.pointwise].iter().all(|rate| (1e-6..1e6).contains(rate));
        sound.then_some(model).ok_or_else(|| "each rate must be a positive number of nanoseconds".into())
    }

    /// The model as a JSON object.
    pub fn to_json(&self) -> String {
        serde_json::to_string_pretty(self).unwrap_or_default() + "\n"
    }

    pub(crate) fn prices(&self, size: Size) -> Prices {
        let limb = (1usize << size.log_n) as f64 * 1e-9;
        let (ntt, stream) = (self.ntt * size.log_n as f64 * limb, self.stream * limb);
        let (convert, pass) = (self.convert * limb, self.pointwise * limb);
        let (q, p, digits) = (size.limbs as f64, size.special as f64, size.digits as f64);
        Prices {
            decompose: digits * (q + p) * ntt + q * (q + p - q / digits) * convert + q * pass,
            key_product: 2.0 * digits * (q + p) * stream + 2.0 * (q + p) * pass,
            finish: 2.0 * ((q + p) * ntt + p * q * convert + q * pass),
            diagonal: (q + p) * stream,
            rescale: 2.0 * q * (ntt + convert + pass),
            add: 2.0 * q * pass,
            mul: 4.0 * q * pass,
            transfer: 6.0 * q * limb,
        }
    }
}

impl Prices {
    /// A rotation or a relinearisation by itself.
    pub fn rotation(&self) -> f64 {
        self.decompose + self.key_product + self.finish
    }

    /// The key switching inside one `hisa.linear`. A giant step divides only half of its ciphertext.
    pub fn switching_time(&self, rotations: Rotations) -> f64 {
        rotations.hoisted as f64 * self.decompose
            + rotations.babies as f64 * self.key_product
            + rotations.giants as f64 * (self.finish / 2.0 + self.decompose + self.key_product)
    }

    /// The same, plus a little for each key, which the client must make and send.
    pub fn switching(&self, rotations: Rotations) -> f64 {
        self.switching_time(rotations) + rotations.keys as f64 * self.key_product / 4.0
    }
}
