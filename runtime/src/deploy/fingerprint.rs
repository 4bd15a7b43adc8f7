//! Hashes that tie files to a program. Stored files hold them, so what goes in must never change.
//!
//! They cover what a module means and not how it is written: names of values, locations and notes play no part.

use blake3::{Hash, Hasher};
use chet_dialects::hisa::{BootstrapParams, Ct, HisaOp, Keys, Scale};
use chet_dialects::tensor::TensorOp;
use chet_dialects::{Module, Op, Type};
use chet_ir::Sparse;
use rayon::prelude::*;

use super::header::Id;
use crate::contract::Contract;

struct Digest(Hasher);

impl Digest {
    fn new(purpose: &str) -> Self {
        Self(Hasher::new_derive_key(purpose))
    }

    fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        self.0.update(&(bytes.len() as u64).to_le_bytes()).update(bytes);
        self
    }

    fn words(&mut self, words: impl IntoIterator<Item = u64>) -> &mut Self {
        self.bytes(&words.into_iter().flat_map(u64::to_le_bytes).collect::<Vec<_>>())
    }

    fn counts(&mut self, counts: impl IntoIterator<Item = usize>) -> &mut Self {
        self.words(counts.into_iter().map(|count| count as u64))
    }

    fn numbers(&mut self, numbers: &[f64]) -> &mut Self {
        self.words(numbers.iter().map(|number| (number + 0.0).to_bits()))
    }

    /// Scales come from logarithms, whose last bits differ between machines.
    fn scale(&mut self, scale: Scale) -> &mut Self {
        self.numbers(&[(scale.0 * f64::from(1 << 24)).round()])
    }

    fn ct(&mut self, ty: &Ct) {
        self.counts([usize::from(ty.quadratic)]);
        if let Some(place) = ty.place {
            self.counts([place.level]).scale(place.scale);
        }
    }
}

fn of_vector(vector: &Sparse) -> Hash {
    let mut bytes = Vec::new();
    vector.for_each(|index, value| {
        bytes.extend((index as u32).to_le_bytes());
        bytes.extend(value.to_le_bytes());
    });
    blake3::hash(&bytes)
}

fn add_bootstrap(digest: &mut Digest, bootstrap: &BootstrapParams) {
    let BootstrapParams { periods, input_level, range, degree, double_angles, baby_steps, digits, .. } = bootstrap;
    digest.bytes(b"bootstrap").counts(periods.iter().copied()).counts(digits.iter().copied());
    digest.counts([*input_level, *range, *degree, *double_angles, *baby_steps, bootstrap.to_slots.len()]);
    digest.counts([bootstrap.to_coefficients, bootstrap.ring_doublings]).words([bootstrap.sparse_prime]);
    digest.words(bootstrap.return_special.iter().copied()).counts(bootstrap.return_digits.iter().copied());
    for scale in [bootstrap.magnitude, bootstrap.gain, bootstrap.ratio, bootstrap.sine_scale] {
        digest.scale(scale);
    }
    let others = [&bootstrap.carriers, &bootstrap.special, &bootstrap.low_special, &bootstrap.sparse_special];
    for primes in bootstrap.to_slots.iter().chain(&bootstrap.sine).chain(others) {
        digest.words(primes.iter().copied());
    }
}

fn add_keys(digest: &mut Digest, keys: &Keys) {
    digest.counts(keys.rotations.iter().copied()).counts(keys.levels.iter().copied()).counts(keys.relin);
}

/// The parameters, the keys, the layouts, and the types of the ciphertexts that are sent.
fn add_contract(digest: &mut Digest, contract: &Contract) {
    let (keys, interface) = (contract.keys.listed(), &contract.interface);
    if let Some(params) = &contract.params {
        digest.bytes(params.ring.word().as_bytes()).counts([params.log_n]).counts(params.digit_sizes());
        digest.words(params.primes.iter().copied()).words(params.special.iter().copied());
        params.bootstrap.iter().for_each(|bootstrap| add_bootstrap(digest, bootstrap));
        for (tier, keys) in params.by_tier().skip(1).zip(&keys.tiers) {
            digest.bytes(b"tier").counts([tier.top_level()]).counts(tier.digit_sizes());
            add_keys(digest.words(tier.special.iter().copied()), keys);
        }
    }
    digest.counts([contract.slots, contract.batch, interface.inputs.len(), interface.outputs.len()]);
    add_keys(digest, &keys);
    for endpoint in interface.inputs.iter().chain(&interface.outputs) {
        digest.counts(endpoint.shape.iter().copied());
        if let Some(packing) = &endpoint.port.packing {
            let positions = packing.layout.positions().into_iter();
            digest.words(positions.map(|at| u64::from(at.ciphertext) << 32 | u64::from(at.slot)));
            digest.counts(packing.layout.copy_offsets());
        }
    }
    contract.arguments.iter().chain(&contract.results).for_each(|ty| digest.ct(ty));
}

fn add_attributes(digest: &mut Digest, module: &Module, op: &Op) {
    use HisaOp::*;
    if let Some(TensorOp::Constant { value }) = op.kind.tensor() {
        digest.numbers(value.data());
    }
    let Some(instruction) = op.kind.hisa() else { return };
    digest.bytes(instruction.info().name.as_bytes());
    for &result in &op.results {
        digest.ct(&Ct { place: module.ty(result).place(), quadratic: false });
    }
    match instruction {
        Encode { values: Some(values) } => digest.bytes(of_vector(values).as_bytes()),
        RotLeft { by } | RotRight { by } => digest.counts([*by]),
        Bootstrap { period: Some(period) } => digest.counts([*period]),
        RotMany { by } => digest.counts(by.iter().copied()),
        AddScalar { value } | SubScalar { value } | MulScalar { value, .. } => digest.numbers(&[*value]),
        WeightedSum { weights, .. } => digest.numbers(weights),
        Linear { terms, horner, .. } => {
            if *horner {
                digest.bytes(b"horner");
            }
            let hashes: Vec<_> = terms.par_iter().map(|term| *of_vector(&term.weights).as_bytes()).collect();
            digest.counts(terms.iter().flat_map(|term| [term.output, term.giant, term.input, term.baby]));
            digest.bytes(hashes.as_flattened())
        }
        // The types of their results say all that the attributes of the rest do.
        _ => digest,
    };
}

/// What `hisa.server` holds: a hash of the contract, the instructions and the weights, in hexadecimal.
pub(super) fn of_program(module: &Module, contract: &Contract) -> String {
    let (mut digest, mut numbers) = (Digest::new("CHET program 1"), vec![0; module.value_count()]);
    let defined = module.args.iter().map(|(value, _)| value).chain(module.ops.iter().flat_map(|op| &op.results));
    defined.enumerate().for_each(|(number, value)| numbers[value.index()] = number);
    add_contract(&mut digest, contract);
    for op in &module.ops {
        let read = op.operands.iter().filter(|&&value| !matches!(module.ty(value), Type::Int(_)));
        add_attributes(digest.counts(read.map(|value| numbers[value.index()])), module, op);
    }
    digest.counts(module.results.iter().map(|(value, _)| numbers[value.index()])).0.finalize().to_hex().to_string()
}

/// What binds the secret key with this identity to the parameters that it was made for.
///
/// A file's fingerprint cannot, as any client file may claim one with `serves`. The identity is drawn after the
/// parameters are chosen, so nobody can prepare two sets that share these 16 bytes.
pub(super) fn of_params(contract: &Contract, key: Id) -> Id {
    let mut digest = Digest::new("CHET secret key 3");
    digest.bytes(&key);
    if let Some(params) = &contract.params {
        digest.bytes(params.ring.word().as_bytes()).counts([params.log_n]);
        for tier in params.by_tier() {
            digest.bytes(b"tier").words(tier.primes.iter().copied());
            digest.words(tier.special.iter().copied()).counts(tier.digit_sizes());
        }
        params.bootstrap.iter().for_each(|bootstrap| add_bootstrap(&mut digest, bootstrap));
    }
    let mut binding = Id::default();
    digest.0.finalize_xof().fill(&mut binding);
    binding
}

/// What the header of each file holds. It covers the contract again, since a client file can be edited.
pub(super) fn of_files(contract: &Contract, program: &str) -> Hash {
    let mut digest = Digest::new("CHET files 1");
    add_contract(digest.bytes(program.as_bytes()), contract);
    digest.0.finalize()
}
