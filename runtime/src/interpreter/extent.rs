//! How much each step works on under encryption, from which its memory and its share of the time follow.

use std::collections::BTreeSet;

use chet_backend_heaan::{LinearSize, ParametersLiteral};

use super::action::{Action, Step, Term};
use crate::contract::Contract;

/// The time of a transform of one limb, and of a product with a limb from memory, in passes over a limb in cache.
const NTT: u64 = 8;
const STREAMED: u64 = 2;
/// The extended ciphertexts that a key switch holds beside its results: its digits, and the sums of two rotations.
const SWITCH_PAIRS: u64 = 3;

/// A step, with the parameters that it runs under.
pub(super) struct Extent<'a> {
    step: &'a Step,
    params: &'a ParametersLiteral,
    /// That of its operands.
    level: usize,
}

impl<'a> Extent<'a> {
    pub fn of(step: &'a Step, tiers: &'a [ParametersLiteral]) -> Self {
        let (rescale, tier) = match step.action {
            Action::Linear { rescale, tier, .. } => (rescale, tier),
            Action::RotateAndAdd { rescale, .. }
            | Action::Mul { rescale }
            | Action::Divide(rescale)
            | Action::Relinearize { rescale }
            | Action::ScaledRelinearize { rescale, .. } => (rescale, 0),
            _ => (0, 0),
        };
        let level = step.results.first().and_then(|(_, ty)| ty.place).map_or(0, |place| place.level);
        Self { step, params: &tiers[tier], level: level + rescale }
    }

    fn extended_limbs(&self) -> u64 {
        (self.level + 1 + self.params.special_primes.len()) as u64
    }

    fn digits(&self) -> u64 {
        let starts = self.params.digits.iter().scan(0, |next, size| Some(std::mem::replace(next, *next + size)));
        starts.take_while(|&start| start <= self.level).count() as u64
    }

    /// The decompositions and the uses of a key, unless it is a linear step or a bootstrap.
    fn switches(&self) -> (u64, u64) {
        match &self.step.action {
            Action::RotateAndAdd { lefts, .. } => (lefts.len() as u64, lefts.len() as u64),
            Action::RotateMany(lefts) => (1, lefts.len() as u64),
            Action::Rotate(_) | Action::Mul { .. } | Action::Relinearize { .. } | Action::ScaledRelinearize { .. } => {
                (1, 1)
            }
            _ => (0, 0),
        }
    }

    fn linear_size(&self, terms: &[Term], is_streamed: impl Fn(usize) -> bool) -> LinearSize {
        let babies: BTreeSet<_> =
            terms.iter().filter(|term| term.baby != 0).map(|term| (term.input, term.baby)).collect();
        let mut size = LinearSize::default();
        size.level = self.level;
        size.rotated_inputs = babies.iter().map(|(input, _)| input).collect::<BTreeSet<_>>().len();
        size.babies = babies.len();
        size.groups = terms.chunk_by(|a, b| (a.output, a.giant) == (b.output, b.giant)).count();
        size.outputs = self.step.results.len();
        size.on_demand = terms.iter().filter(|term| is_streamed(term.constant)).count();
        size
    }

    /// The memory that it takes beside its operands, with its results and without a bootstrap's own. `is_streamed` tells
    /// which uses of constants are encoded anew.
    pub fn bytes(&self, is_streamed: impl Fn(usize) -> bool) -> u64 {
        let pair = (2 * self.extended_limbs() * size_of::<f64>() as u64) << self.params.log_n;
        match &self.step.action {
            Action::Linear { terms, .. } => {
                self.params.linear_memory_bytes(self.linear_size(terms, is_streamed)) + SWITCH_PAIRS * pair
            }
            _ if self.switches().0 == 0 => 2 * pair,
            _ => (self.step.results.len() as u64 + SWITCH_PAIRS) * pair,
        }
    }

    /// Its time, roughly, in passes over one limb. That is enough to tell how much of an evaluation is left.
    pub fn work(&self, contract: &Contract, is_streamed: impl Fn(usize) -> bool) -> u64 {
        let decomposition = NTT * (self.digits() + 2);
        let key_product = 2 * STREAMED * self.digits();
        let per_limb = match &self.step.action {
            Action::Bootstrap { period } => {
                let cost = contract.bootstrap.as_ref().map(|plan| plan.cost(*period, self.level)).unwrap_or_default();
                return (NTT as f64 * cost.ntts + STREAMED as f64 * cost.streamed + cost.converted + cost.pointwise)
                    as u64;
            }
            Action::Linear { terms, .. } => {
                let size = self.linear_size(terms, is_streamed);
                let giants = size.groups.saturating_sub(size.outputs);
                decomposition * (size.rotated_inputs + giants) as u64
                    + key_product * (size.babies + giants) as u64
                    + NTT * (2 * size.outputs + size.on_demand) as u64
                    + STREAMED * terms.len() as u64
            }
            Action::Divide(_) => 2 * NTT,
            _ => {
                let (decompositions, keys) = self.switches();
                decomposition * decompositions + key_product * keys + self.step.operands.len() as u64
            }
        };
        per_limb * self.extended_limbs()
    }
}
