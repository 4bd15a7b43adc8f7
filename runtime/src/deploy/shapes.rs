//! The records of each kind of file, and their sizes. They follow from the module alone.

use chet_backend_heaan::{BootstrapPlan, CiphertextForm, ParametersLiteral};
use chet_dialects::Module;
use chet_dialects::hisa::Ct;
use chet_ir::{Result, bail};

use super::header::{CHECKSUM_BYTES, HEADER_BYTES, Header, Id, Kind, MAX_PREFACE_BYTES};
use super::refusal_list;
use crate::backend::key_list;
use crate::contract::Contract;
use crate::literal;
use crate::params::tier_literals;

/// The exact bytes of each file that a program's client and server exchange.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Sizes {
    /// The secret key.
    pub secret_key: u64,
    /// The public key.
    pub public_key: u64,
    /// The evaluation keys.
    pub eval_keys: u64,
    /// A request for one evaluation, encrypted under the secret key.
    pub request: u64,
    /// A request for one evaluation, encrypted under the public key.
    pub public_request: u64,
    /// The response to one evaluation.
    pub response: u64,
}

impl Sizes {
    /// The sizes for a verified module, or its client file, whose parameters have primes.
    pub fn of(module: &Module) -> Result<Self> {
        Ok(Shapes::of(&Contract::of(module)?)?.sizes())
    }
}

pub(super) struct Shapes {
    pub params: ParametersLiteral,
    /// The bytes of each evaluation key. The bootstrap's come last.
    key_sizes: Vec<u64>,
    /// The level that the public key reaches.
    pub public_level: usize,
    pub arguments: Vec<Ct>,
    pub results: Vec<Ct>,
    /// The type of the ciphertexts that list refused samples.
    pub refusal_list: Ct,
    /// The samples in one evaluation.
    pub batch: u64,
}

pub(super) fn form(ty: &Ct, seeded: bool) -> CiphertextForm {
    CiphertextForm::new(ty.place.map_or(0, |place| place.level), 1 + usize::from(ty.quadratic), seeded)
}

pub(super) fn scale(ty: &Ct) -> f64 {
    ty.place.map_or(1.0, |place| place.scale.factor())
}

impl Shapes {
    pub fn of(contract: &Contract) -> Result<Self> {
        let Some(params) = contract.params.as_ref().filter(|params| params.modulus_bits.is_none()) else {
            bail!("keys and ciphertexts need `params` with `primes`"; help: "compile the program with `chet-opt --compile`")
        };
        let public_level = contract.arguments.iter().map(|ty| form(ty, false).level).max().unwrap_or(0);
        let tiers = tier_literals(params);
        let listed = key_list(contract).into_iter().map(|key| tiers[key.tier].switching_key_bytes(key.level));
        Ok(Self {
            refusal_list: refusal_list::ciphertext_type(params, public_level),
            params: literal(params),
            key_sizes: listed.chain(contract.bootstrap.iter().flat_map(BootstrapPlan::key_sizes)).collect(),
            public_level,
            arguments: contract.arguments.clone(),
            results: contract.results.clone(),
            batch: contract.batch as u64,
        })
    }

    /// The bytes of each record of a key file, or of one evaluation.
    pub fn records(&self, kind: Kind) -> Vec<u64> {
        let params = &self.params;
        let ciphertexts =
            |types: &[Ct], seeded| types.iter().map(|ty| params.ciphertext_bytes(form(ty, seeded))).collect();
        match kind {
            Kind::SecretKey => vec![params.secret_key_bytes()],
            Kind::PublicKey => vec![params.public_key_bytes(self.public_level)],
            Kind::EvalKeys => self.key_sizes.clone(),
            Kind::Request => ciphertexts(&self.arguments, true),
            Kind::PublicRequest => ciphertexts(&self.arguments, false),
            Kind::Response => ciphertexts(&self.results, false),
        }
    }

    /// The number of records in a file's refusal list, which come before all others.
    pub fn refusal_list_records(&self, header: &Header) -> u64 {
        if header.has_refusal_list { header.samples.div_ceil(self.params.slots() as u64) } else { 0 }
    }

    /// The bytes of each of them.
    pub fn refusal_list_bytes(&self, kind: Kind) -> u64 {
        self.params.ciphertext_bytes(form(&self.refusal_list, kind == Kind::Request))
    }

    /// The length of a file. A file of keys has no samples.
    pub fn file_bytes(&self, header: &Header) -> u64 {
        let stored = |bytes: u64| bytes + CHECKSUM_BYTES as u64;
        if let Some(bytes) = header.preface_bytes {
            return HEADER_BYTES as u64 + stored(bytes);
        }
        let round: u64 = self.records(header.kind).into_iter().map(stored).sum();
        let rounds = round.saturating_mul(header.samples.div_ceil(self.batch).max(1));
        let refusal_list =
            stored(self.refusal_list_bytes(header.kind)).saturating_mul(self.refusal_list_records(header));
        rounds.saturating_add(refusal_list).saturating_add(HEADER_BYTES as u64)
    }

    /// A bound on the response of a program with newer weights, whose results may be more, and at higher levels.
    pub fn successor_response_limit(&self) -> u64 {
        /// The results, such as guards, that it may add to twice the present ones.
        const MORE_RESULTS: usize = 16;
        let largest = CiphertextForm::new(self.params.data_primes.len() - 1, 2, false);
        let each = self.params.ciphertext_bytes(largest) + CHECKSUM_BYTES as u64;
        MAX_PREFACE_BYTES + (2 * self.results.len() + MORE_RESULTS) as u64 * each
    }

    pub fn sizes(&self) -> Sizes {
        let [secret_key, public_key, eval_keys, request, public_request, response] =
            Kind::ALL.map(|kind| self.file_bytes(&Header::of_keys(kind, Id::default())));
        Sizes { secret_key, public_key, eval_keys, request, public_request, response }
    }
}
