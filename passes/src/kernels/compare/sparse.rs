//! One linear stage, given entry by entry.

use std::collections::BTreeSet;

use chet_dialects::ctensor::Position;
use chet_dialects::hisa::Term;
use chet_ir::{Result, Sparse};
use indexmap::IndexSet;
use rayon::prelude::*;
use rustc_hash::FxHashMap;

use crate::linear::{Diagonal, Split};
use crate::model::cost::Prices;

/// A matrix between the slots of numbered ciphertexts, by its diagonals.
pub(super) struct Diagonals {
    slots: usize,
    entries: FxHashMap<Diagonal, Vec<(u32, f64)>>,
}

/// A matrix as the terms of one `hisa.linear`, which has only the ciphertexts that some entry names.
pub(super) struct Product {
    /// The numbers of its operands.
    pub inputs: IndexSet<u32>,
    /// The numbers of its results.
    pub outputs: IndexSet<u32>,
    pub terms: Vec<Term>,
}

impl Diagonals {
    pub fn new(slots: usize) -> Self {
        Self { slots, entries: FxHashMap::default() }
    }

    /// A weight of zero only makes sure that there is a ciphertext at `to`.
    pub fn add(&mut self, from: Position, to: Position, weight: f64) {
        let rotation = if weight == 0.0 { 0 } else { from.slot.wrapping_sub(to.slot) % self.slots as u32 };
        let diagonal = Diagonal { output: to.ciphertext, input: from.ciphertext, rotation };
        self.entries.entry(diagonal).or_default().push((to.slot, weight));
    }

    pub fn into_product(self, prices: &Prices) -> Result<Product> {
        let slots = self.slots;
        let mut entries = Vec::from_iter(self.entries);
        entries.sort_unstable_by_key(|(diagonal, _)| *diagonal);
        let diagonals: Vec<Diagonal> = entries.iter().map(|(diagonal, _)| *diagonal).collect();
        // A key counts as a rotation. A small model uses each about once, so its keys are what a client waits for.
        let (split, _) = Split::best(&diagonals, slots, |rotations| {
            prices.switching_time(rotations) + rotations.keys as f64 * prices.rotation()
        });
        let inputs: IndexSet<u32> = diagonals.iter().map(|diagonal| diagonal.input).collect();
        let outputs: IndexSet<u32> = diagonals.iter().map(|diagonal| diagonal.output).collect();
        let term = |(diagonal, mut weights): (Diagonal, Vec<(u32, f64)>)| {
            // The giant step rotates the product, so the weights start that far to the right.
            let (baby, giant) = split.steps(diagonal.rotation as usize, slots);
            weights.iter_mut().for_each(|(slot, _)| *slot = (*slot + giant as u32) % slots as u32);
            let output = outputs.get_index_of(&diagonal.output).unwrap_or_default();
            let input = inputs.get_index_of(&diagonal.input).unwrap_or_default();
            Ok(Term { output, giant, input, baby, weights: Sparse::new(slots, weights)? })
        };
        let mut terms = entries.into_par_iter().map(term).collect::<Result<Vec<Term>>>()?;
        terms.retain(|term| !term.is_zero());
        terms.sort_by_key(|term| (term.output, term.giant, term.input, term.baby));
        Ok(Product { inputs, outputs, terms })
    }
}

impl Product {
    /// Takes the baby steps out of the terms, if each serves enough of them, and returns those of each input. The terms
    /// then read the rotated inputs, in that order.
    ///
    /// Each step then needs a division of its own, but the weights lose their special primes, and half their memory.
    pub fn take_babies(&mut self, prices: &Prices) -> Option<Vec<Vec<isize>>> {
        let pairs = Vec::from_iter(BTreeSet::from_iter(self.terms.iter().map(|term| (term.input, term.baby))));
        if self.terms.len() as f64 * prices.diagonal <= pairs.len() as f64 * prices.finish {
            return None;
        }
        for term in &mut self.terms {
            term.input = pairs.partition_point(|&pair| pair < (term.input, term.baby));
            term.baby = 0;
        }
        let mut steps = vec![Vec::new(); self.inputs.len()];
        pairs.into_iter().for_each(|(input, baby)| steps[input].push(baby as isize));
        Some(steps)
    }

    /// The most terms that add to one result.
    pub fn summed(&self) -> usize {
        self.terms.chunk_by(|a, b| a.output == b.output).map(<[Term]>::len).max().unwrap_or(1)
    }
}
