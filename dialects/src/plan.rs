//! What the compiler's planner has chosen and no pass has applied yet, and what an older client file has fixed.
//!
//! A plan never changes what a module computes. Each pass removes the part that it applies, so a compiled program has none.

use chet_ir::{Result, ensure, record};

use crate::ctensor::CipherTensor;
use crate::hisa::{KeyTable, Keys, MAX_SLOTS, Params, Place, Scale};
use crate::units::Units;

/// The sizes, in bits, that a ring's largest prime may be given. Every ring has primes throughout.
const LARGEST_PRIME_BITS: std::ops::RangeInclusive<f64> = 25.0..=50.0;

record! {
    /// The choices that depend on each other.
    #[derive(Default)]
    pub struct Plan {
        /// The ring for which the layouts were chosen. `--lower-to-hisa` prices its baby steps for it.
        ring: Option<RingPlan> = None,
        /// The precision, the bootstraps and the parameters of the instructions.
        circuit: Option<CircuitPlan> = None,
        /// From `--keep-client`: what the older client file has fixed. Every pass honours it.
        client: Option<KeptClient> = None,
    }
}

record! {
    /// The ring that a program is expected to run in.
    #[derive(Copy)]
    pub struct RingPlan {
        /// The base-2 logarithm of its dimension.
        log_n: usize,
        /// Whether the program is too deep for one modulus.
        bootstraps: bool = false,
    }
}

record! {
    /// How an unplaced `hisa` module is to be placed.
    pub struct CircuitPlan {
        /// How many ops the module has. A pass that adds or removes some outdates this plan, and another is made.
        ops: usize,
        /// The bits by which `--search-precision` is to move all noted scales.
        shift: f64 = 0.0,
        /// The tensors that `--place-bootstraps` is to bootstrap.
        cuts: Vec<Cut> = Vec::new(),
        /// The parameters under which `--select-params` is to place the module.
        params: Params,
        /// For primes that are fitted one to each rescale: the rule that asks for them.
        rescaling: Option<Rescaling> = None,
    }
}

record! {
    /// A tensor that is to be bootstrapped.
    pub struct Cut {
        /// Its layer. Default: that of the ops which have none.
        layer: Option<String> = None,
        /// Which of that layer's tensors with a `range` it is, from 0.
        tensor: usize = 0,
    }
}

record! {
    /// When a value is rescaled, if each prime is sized for the rescale that it serves. All three are in bits.
    #[derive(Copy)]
    pub struct Rescaling {
        /// The size of the largest prime.
        largest: f64,
        /// How far a value may stay above its least scale, where that saves a prime.
        slack: f64 = 0.0,
        /// How far it may stay above, where that lets the last rotations of a sum run over one prime fewer.
        fold_slack: f64 = 0.0,
    }
}

record! {
    /// What a program must keep to, for the keys and requests of an older client file to work with it.
    pub struct KeptClient {
        /// As on its module.
        slots: usize,
        /// As on its module.
        batch: usize = 1,
        /// As on its module.
        layout: Option<String> = None,
        /// As on its module.
        params: Params,
        /// As on its module.
        keys: Keys,
        /// As on its module. `--approximate` tries polynomials of these shapes first.
        efforts: Vec<f64> = Vec::new(),
        /// The factor on the share of each tolerance that other polynomials may use.
        approximation: f64 = 1.0,
        /// How the client sends each input.
        inputs: Vec<KeptInput>,
        /// The level of each ciphertext that it sends.
        levels: Vec<usize>,
        /// The scale of each.
        scales: Vec<Scale>,
        /// For each output: the tolerance for which it rounds, or 0.
        tolerances: Vec<f64>,
        /// The most `flooding` of any output.
        flooding: Option<usize> = None,
    }
}

record! {
    /// One input of an older client file.
    pub struct KeptInput {
        /// As on the input.
        packing: CipherTensor,
        /// As on the input.
        units: Option<Units> = None,
        /// The largest absolute value in its `range`.
        magnitude: Option<f64> = None,
    }
}

impl Plan {
    /// For a module that fills `width` slots, and has inputs of these shapes.
    pub(crate) fn verify(&self, width: usize, inputs: &[&[usize]]) -> Result<()> {
        let is_ring = |ring: RingPlan| (1..=MAX_SLOTS.ilog2() as usize).contains(&ring.log_n);
        ensure!(self.ring.is_none_or(is_ring), "`log_n` must be at most 17, and at least 1");
        self.circuit.iter().try_for_each(|circuit| circuit.verify(width))?;
        self.client.iter().try_for_each(|client| client.verify(inputs))
    }
}

fn verify_params(params: &Params, width: usize) -> Result<()> {
    ensure!(params.modulus_bits.is_none(), "`params` needs `primes`");
    params.verify(width)
}

impl CircuitPlan {
    fn verify(&self, width: usize) -> Result<()> {
        ensure!(self.shift.abs() <= Scale::MAX_BITS, "`shift` must lie within ±{}", Scale::MAX_BITS);
        if let Some(Rescaling { largest, slack, fold_slack }) = self.rescaling {
            ensure!(LARGEST_PRIME_BITS.contains(&largest), "`largest` must be from 25 to 50 bits");
            let is_sound = |bits: f64| (0.0..=largest).contains(&bits);
            ensure!(is_sound(slack) && is_sound(fold_slack), "a slack must be from 0 to `largest`");
        }
        verify_params(&self.params, width)
    }
}

impl KeptClient {
    /// The place of each ciphertext that it sends.
    pub fn arguments(&self) -> impl Iterator<Item = Place> {
        self.levels.iter().zip(&self.scales).map(|(&level, &scale)| Place { level, scale })
    }

    /// Its evaluation keys.
    pub fn key_table(&self) -> KeyTable {
        KeyTable::new(&self.keys, &self.params)
    }

    fn verify(&self, shapes: &[&[usize]]) -> Result<()> {
        ensure!(self.slots.is_power_of_two() && self.batch > 0, "`slots` must be a power of two, and `batch` above 0");
        verify_params(&self.params, self.slots * self.batch.next_power_of_two())?;
        self.keys.verify(&self.params, self.slots)?;
        ensure!(self.approximation > 0.0 && self.approximation < 2.0, "`approximation` must lie between 0 and 2");
        let is_size = |size: &f64| (0.0..=f64::MAX).contains(size);
        ensure!(
            self.efforts.iter().chain(&self.tolerances).all(is_size),
            "an effort or a tolerance cannot be negative"
        );
        let kept_shapes = self.inputs.iter().map(|input| &input.packing.shape[..]);
        ensure!(kept_shapes.eq(shapes.iter().copied()), "the client's `inputs` must have the shapes of the module's");
        for KeptInput { packing, units, .. } in &self.inputs {
            packing.verify(self.slots)?;
            units.iter().try_for_each(|units| units.verify(packing.layout.elements()))?;
        }
        let count: usize = self.inputs.iter().map(|input| input.packing.layout.ciphertexts()).sum();
        ensure!(
            self.levels.len() == count && self.scales.len() == count,
            "`levels` and `scales` need a value for each of the client's {count} ciphertexts"
        );
        let top = self.params.top_level();
        ensure!(self.levels.iter().all(|&level| level <= top), "an input's level is past the highest, {top}");
        Ok(())
    }
}
