//! The three backends, and what each will load.

mod ckks;
mod errors;
mod rounding;
mod simulated_bootstrap;
mod simulated_linear;
mod simulator;
mod special_primes;
mod tiers;

use chet_dialects::hisa::{HisaOp, Profile, key_uses};
use chet_dialects::{Module, Stage};
use chet_ir::{Diagnostic, Result, ensure, words};
pub(crate) use ckks::{Ckks, CkksKeys, ciphertext_bytes, plaintext_bytes};
pub(crate) use simulator::Simulator;
pub(crate) use tiers::{ListedKey, key_list};

use crate::check_params;

words! {
    /// What carries out the instructions.
    #[derive(Default)]
    #[non_exhaustive]
    pub enum Backend {
        /// RNS-CKKS.
        #[default]
        Ckks = "ckks",
        /// Exact `f64` slots, with no encryption.
        Plain = "plain",
        /// `f64` slots with errors drawn as CKKS makes them, with no encryption.
        Noise = "noise",
    }
}

impl Backend {
    /// Checks that the module is sound and secure, and that the backend has all that it needs.
    pub(crate) fn admit(self, module: &Module) -> Result<()> {
        module.verify()?;
        check_params(module)?;
        let (stage, params) = (Stage::of(module), module.header.params.as_ref());
        for (op, instruction) in module.ops.iter().filter_map(|op| Some((op, op.kind.hisa()?))) {
            let check = || {
                ensure!(!matches!(instruction, HisaOp::Server { .. }), "this is a client file, which has no program in it";
                    help: "it serves keygen, encrypt, decrypt and query; to evaluate, give the compiled program");
                let can_bootstrap = self != Self::Ckks || params.is_none_or(|params| params.bootstrap.is_some());
                ensure!(can_bootstrap || instruction.profile() != Profile::Bootstrap,
                    "{} needs the Bootstrap profile, which the {self} backend has only with `bootstrap` in `params`", op.kind;
                    help: "leave `params` out and run --select-params, or run it on the plain or noise backend");
                let keyless = params.is_some_and(|params| params.special.is_empty() && params.modulus_bits.is_none());
                ensure!(!keyless || key_uses(module, op).0.is_empty(), "{} needs an evaluation key, and so a `special` prime", op.kind;
                    help: "add one to `params`, or run --select-params");
                Ok(())
            };
            check().map_err(|error: Diagnostic| module.error_at(&op.loc, error))?;
        }
        ensure!(self == Self::Plain || params.is_some(), "the {self} backend needs encryption parameters, and this {stage} module has none";
            help: "compile it with `chet-opt --compile`, or run it on the plain backend");
        ensure!(self != Self::Ckks || params.is_some_and(|params| params.modulus_bits.is_none()),
            "the ckks backend needs `primes`, and this module has `modulus_bits`";
            help: "give it primes with `chet-opt --select-params`, or run it on the plain or noise backend");
        params.filter(|_| self == Self::Ckks).map_or(Ok(()), |params| special_primes::check(module, params))
    }
}
