//! Predicts the time of instructions on one thread, from counts of the backend's inner loops.

use chet_backend_heaan::BootstrapPlan;
use chet_dialects::hisa::Params;
use serde::{Deserialize, Serialize};

/// The rates of an AMD Zen 4 core, in the order of [`CostModel`]'s fields.
const DEFAULT_RATES: [f64; 4] = [0.13, 0.47, 0.18, 0.27];
/// A rate outside these nanoseconds is a slip of the hand.
pub(crate) const SOUND_RATES: std::ops::Range<f64> = 1e-6..1e6;
/// The seconds in a nanosecond.
pub(crate) const NANOSECOND: f64 = 1e-9;
/// The polynomials of a ciphertext.
const PARTS: f64 = 2.0;
/// The nanoseconds to send a residue: a fresh ciphertext is one polynomial of about 42 bits each, at ten gigabits a second.
const TRANSFER_RATE: f64 = 4.2;
/// A key is made, sent and kept in memory. It counts as one more use of itself for each so many residues that the program's
/// largest key has...
const RESIDUES_PER_KEY_USE: f64 = 1.5e6;
/// ...within these bounds. Small keys trouble nobody, and large ones decide what machine a program needs.
const KEY_USES: std::ops::RangeInclusive<f64> = 0.25..=4.0;

/// The nanoseconds that each inner loop takes for one residue. The defaults are from an AMD Zen 4 core.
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
        Self::from_rates(DEFAULT_RATES)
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

impl Size {
    pub fn at_top(params: &Params) -> Self {
        let Params { log_n, primes, special, .. } = params;
        Self { log_n: *log_n, limbs: primes.len(), special: special.len(), digits: params.digit_sizes().len() }
    }

    /// For a program whose largest keys have this size: how many uses of a key its bytes are worth.
    pub fn key_uses(self) -> f64 {
        let residues = PARTS * ((self.digits * (self.limbs + self.special)) << self.log_n) as f64;
        (residues / RESIDUES_PER_KEY_USE).clamp(*KEY_USES.start(), *KEY_USES.end())
    }
}

/// The key switching of one `hisa.linear`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Rotations {
    /// Inputs that are rotated at all, and so are decomposed.
    pub hoisted: usize,
    pub babies: usize,
    pub giants: usize,
    /// Distinct steps, if giant steps follow Horner's rule.
    pub keys: usize,
}

/// Counts distinct rotations without hashing, as the search for layouts does that for millions of terms.
pub(crate) struct RotationCounter {
    /// By step: the last ciphertext that took it. Each that is met gets a higher number, so none need be cleared.
    takers: Vec<u32>,
    ciphertexts: u32,
}

impl RotationCounter {
    pub fn new(slots: usize) -> Self {
        Self { takers: vec![0; slots], ciphertexts: 0 }
    }

    /// How many ciphertexts are rotated at all, by how many steps together, and by how many distinct ones.
    fn side(&mut self, steps: impl IntoIterator<Item = (usize, usize)>) -> [usize; 3] {
        let before = self.ciphertexts;
        let mut last = None;
        let mut rotations = 0;
        let mut distinct = 0;
        for (ciphertext, step) in steps.into_iter().filter(|&(_, step)| step != 0) {
            self.ciphertexts += u32::from(last.replace(ciphertext) != Some(ciphertext));
            let taker = std::mem::replace(&mut self.takers[step], self.ciphertexts);
            rotations += usize::from(taker != self.ciphertexts);
            distinct += usize::from(taker <= before);
        }
        [(self.ciphertexts - before) as usize, rotations, distinct]
    }

    /// Counts the `(input, baby)` and the `(output, giant)` of some terms, each in the order of the ciphertexts.
    pub fn count(
        &mut self,
        babies: impl IntoIterator<Item = (usize, usize)>,
        giants: impl IntoIterator<Item = (usize, usize)>,
    ) -> Rotations {
        let [hoisted, babies, baby_keys] = self.side(babies);
        let [_, giants, giant_steps] = self.side(giants);
        // Giant steps lie on a grid, so few distances part them: about one for each doubling of their number.
        let keys = baby_keys + (giant_steps + 1).next_power_of_two().ilog2() as usize;
        Rotations { hoisted, babies, giants, keys }
    }
}

/// The seconds of each step at one size.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Prices {
    /// Decomposing a ciphertext for key switching.
    pub decompose: f64,
    /// The product of a decomposition with a key.
    pub key_product: f64,
    /// What one more key is worth, once [`Self::with_keys`] has said.
    pub key: f64,
    /// Dividing a ciphertext by the special primes.
    pub finish: f64,
    /// One term of `hisa.linear`.
    pub diagonal: f64,
    pub rescale: f64,
    pub add: f64,
    /// A product of ciphertexts, before relinearisation.
    pub mul: f64,
    /// Sending a ciphertext, at ten gigabits a second.
    pub transfer: f64,
}

impl CostModel {
    pub(crate) fn from_rates([ntt, stream, convert, pointwise]: [f64; 4]) -> Self {
        Self { version: 1, ntt, stream, convert, pointwise }
    }

    /// Reads what [`CostModel::to_json`] wrote.
    pub fn from_json(text: &str) -> Result<Self, String> {
        let model: Self = serde_json::from_str(text.trim_start_matches('\u{feff}')).map_err(|why| why.to_string())?;
        if model.version != 1 {
            return Err(format!("it has version {}, and the newest known is 1", model.version));
        }
        let sound =
            [model.ntt, model.stream, model.convert, model.pointwise].iter().all(|rate| SOUND_RATES.contains(rate));
        sound.then_some(model).ok_or_else(|| "each rate must be a positive number of nanoseconds".into())
    }

    /// The model as a JSON object.
    pub fn to_json(&self) -> String {
        serde_json::to_string_pretty(self).unwrap_or_default() + "\n"
    }

    /// The seconds of one bootstrap whose operand repeats after `period` slots of the ring, to a result at `level`.
    pub(crate) fn bootstrap(&self, plan: &BootstrapPlan, log_n: usize, period: usize, level: usize) -> f64 {
        let cost = plan.cost(period, level);
        let transforms = cost.ntts * self.ntt * (log_n as f64 + f64::from(plan.literal().ring_doublings));
        let passes = cost.streamed * self.stream + cost.converted * self.convert + cost.pointwise * self.pointwise;
        (transforms + passes) * (1usize << log_n) as f64 * NANOSECOND
    }

    pub(crate) fn prices(&self, size: Size) -> Prices {
        let limb = (1usize << size.log_n) as f64 * NANOSECOND;
        let ntt = self.ntt * size.log_n as f64 * limb;
        let [stream, convert, pass] = [self.stream, self.convert, self.pointwise].map(|rate| rate * limb);
        let [q, p, digits] = [size.limbs, size.special, size.digits].map(|count| count as f64);
        let key_product = PARTS * digits * (q + p) * stream + PARTS * (q + p) * pass;
        Prices {
            decompose: digits * (q + p) * ntt + q * (q + p - q / digits) * convert + q * pass,
            key_product,
            key: 0.0,
            finish: PARTS * ((q + p) * ntt + p * q * convert + q * pass),
            diagonal: (q + p) * stream,
            rescale: PARTS * q * (ntt + convert + pass),
            add: PARTS * q * pass,
            mul: PARTS * PARTS * q * pass,
            transfer: TRANSFER_RATE * q * limb,
        }
    }
}

impl Prices {
    /// The same, with each key worth so many uses of it.
    pub fn with_keys(self, uses: f64) -> Self {
        Self { key: uses * self.key_product, ..self }
    }

    /// A rotation or a relinearisation by itself.
    pub fn rotation(&self) -> f64 {
        self.decompose + self.key_product + self.finish
    }

    /// One step of a sum by doubling. Two share a decomposition and half a division, for three products with keys.
    pub fn fold(&self) -> f64 {
        (self.decompose + self.finish / PARTS + 3.0 * (self.key_product + self.add)) / 2.0
    }

    /// The key switching inside one `hisa.linear`. A giant step divides only half of its ciphertext.
    pub fn switching_time(&self, rotations: Rotations) -> f64 {
        rotations.hoisted as f64 * self.decompose
            + rotations.babies as f64 * self.key_product
            + rotations.giants as f64 * (self.finish / PARTS + self.decompose + self.key_product)
    }

    /// The same, plus the price of each key, which the client must make and send.
    pub fn switching(&self, rotations: Rotations) -> f64 {
        self.switching_time(rotations) + rotations.keys as f64 * self.key
    }
}
