//! The `ckks` backend's key switching: a context for each tier, and which of them an instruction uses.
//!
//! Between instructions every ciphertext belongs to the context of tier 0.

use chet_backend_heaan::{self as heaan, Ciphertext, Context, KeyKind, Parameters, SecretKey, SwitchingKey};
use chet_dialects::hisa::{KeyTable, KeyUse, Params};
use chet_ir::Result;

use crate::contract::Contract;
use crate::params::{refusal, tier_literals};

/// One evaluation key of a program, as the backend knows it.
#[derive(Clone, Copy)]
pub(crate) struct ListedKey {
    pub tier: usize,
    pub kind: KeyKind,
    pub level: usize,
}

/// A program's keys, in the order in which they are stored.
pub(crate) fn key_list(contract: &Contract) -> Vec<ListedKey> {
    let kind = |key| match key {
        KeyUse::Relin => KeyKind::Relinearize,
        KeyUse::Rotation(step) => KeyKind::Rotate((step * contract.lanes) as i64),
    };
    contract.keys.iter().map(|(tier, key, level)| ListedKey { tier, kind: kind(key), level }).collect()
}

pub(crate) struct Tiers {
    pub listed: Vec<ListedKey>,
    contexts: Vec<Context>,
    table: KeyTable,
    lanes: usize,
}

impl Tiers {
    pub fn new(contract: &Contract, params: &Params) -> Result<Self> {
        let mut contexts: Vec<Context> = Vec::new();
        for literal in tier_literals(params) {
            let params = Parameters::new(literal).map_err(refusal)?;
            // Tiers often have the same special primes, and so can share their tables.
            contexts.push(match contexts.last() {
                Some(above) => above.tier(params).map_err(refusal)?,
                None => Context::new(params),
            });
        }
        Ok(Self { listed: key_list(contract), contexts, table: contract.keys.clone(), lanes: contract.lanes })
    }

    pub fn count(&self) -> usize {
        self.contexts.len()
    }

    pub fn context(&self, tier: usize) -> &Context {
        &self.contexts[tier]
    }

    /// What makes each listed key.
    pub fn key_maker(&self, secret: &SecretKey) -> Result<impl Fn(&ListedKey) -> Result<SwitchingKey>> {
        let secrets = self.contexts[1..].iter().map(|tier| self.contexts[0].transfer_secret_key(secret, tier));
        let lower = secrets.collect::<heaan::Result<Vec<_>>>().map_err(refusal)?;
        Ok(move |&ListedKey { tier, kind, level }: &ListedKey| {
            let secret = tier.checked_sub(1).map_or(secret, |at| &lower[at]);
            self.contexts[tier].generate_switching_key(secret, kind, level).map_err(refusal)
        })
    }

    /// The tier in which `x` is rotated by all these numbers of real slots.
    pub fn of_rotations(&self, x: &Ciphertext, left: &[usize]) -> usize {
        let keys: Vec<_> = left.iter().filter(|&&by| by != 0).map(|by| KeyUse::Rotation(by / self.lanes)).collect();
        self.table.tier_for(&keys, x.level()).unwrap_or(0)
    }

    /// The tier in which a product at the level of `x` is relinearised.
    pub fn of_product(&self, x: &Ciphertext) -> usize {
        self.table.tier_for(&[KeyUse::Relin], x.level()).unwrap_or(0)
    }

    /// Makes a ciphertext that of a tier.
    pub fn enter(&self, tier: usize, x: Ciphertext) -> Result<Ciphertext> {
        self.contexts[0].transfer(x, &self.contexts[tier]).map_err(refusal)
    }

    /// Takes the results of an operation back from a tier.
    pub fn leave(&self, tier: usize, results: heaan::Result<Vec<Ciphertext>>) -> Result<Vec<Ciphertext>> {
        let back = |x| self.contexts[tier].transfer(x, &self.contexts[0]);
        results.and_then(|results| results.into_iter().map(back).collect()).map_err(refusal)
    }

    /// Changes a ciphertext in place, within a tier.
    pub fn within(
        &self,
        tier: usize,
        x: Ciphertext,
        change: impl FnOnce(&Context, &mut Ciphertext) -> heaan::Result<()>,
    ) -> Result<Ciphertext> {
        let (context, mut x) = (&self.contexts[tier], self.enter(tier, x)?);
        change(context, &mut x).and_then(|()| context.transfer(x, &self.contexts[0])).map_err(refusal)
    }
}
