//! The records of each kind of file, and their sizes. They follow from the module alone.

use chet_backend_heaan::{CiphertextForm, KeyKind, ParametersLiteral};
use chet_dialects::Module;
use chet_dialects::hisa::Ct;
use chet_ir::{Result, bail};

use crate::backend::key_list;
use crate::contract::Contract;
use crate::literal;

pub(super) const HEADER_BYTES: usize = 128;
pub(super) const CHECKSUM_BYTES: usize = 32;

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
    pub keys: Vec<(KeyKind, usize)>,
    /// The level that the public key reaches.
    pub public_level: usize,
    pub arguments: Vec<Ct>,
    pub results: Vec<Ct>,
}

pub(super) fn form(ty: &Ct, seeded: bool) -> CiphertextForm {
    CiphertextForm { level: ty.place.map_or(0, |place| place.level), degree: 1 + usize::from(ty.quadratic), seeded }
}

/// The bytes of records of these sizes, with their checksums.
fn body(records: impl IntoIterator<Item = u64>) -> u64 {
    records.into_iter().map(|bytes| bytes + CHECKSUM_BYTES as u64).sum()
}

impl Shapes {
    pub fn of(contract: &Contract) -> Result<Self> {
        let Some(params) = contract.params.as_ref().filter(|params| params.modulus_bits.is_none()) else {
            bail!("keys and ciphertexts need `params` with `primes`"; help: "compile the program with `chet-opt --compile`")
        };
        Ok(Self {
            params: literal(params),
            keys: key_list(&contract.keys, contract.lanes),
            public_level: contract.arguments.iter().map(|ty| form(ty, false).level).max().unwrap_or(0),
            arguments: contract.arguments.clone(),
            results: contract.results.clone(),
        })
    }

    pub fn sizes(&self) -> Sizes {
        let (params, header) = (&self.params, HEADER_BYTES as u64);
        let ciphertexts = |types: &[Ct], seeded| body(types.iter().map(|ty| params.ciphertext_bytes(form(ty, seeded))));
        Sizes {
            secret_key: header + body([params.secret_key_bytes()]),
            public_key: header + body([params.public_key_bytes(self.public_level)]),
            eval_keys: header + body(self.keys.iter().map(|&(_, level)| params.switching_key_bytes(level))),
            request: header + ciphertexts(&self.arguments, true),
            public_request: header + ciphertexts(&self.arguments, false),
            response: header + ciphertexts(&self.results, false),
        }
    }
}
