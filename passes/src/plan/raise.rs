//! Raises the noted precision of each group of a circuit, as far as given primes allow.

use std::collections::BTreeMap;

use chet_dialects::Module;
use chet_dialects::hisa::HisaOp;
use chet_ir::Result;

use crate::hisa::needs::encodes_weights;
use crate::model::noise::BIT_STEP;

/// The most ops that are placed in all trials together. It is some seconds' work.
const MAX_WORK: usize = 1 << 24;

/// One of an op's two notes of precision.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Note {
    Result,
    Weights,
}

/// The ops that are the same number of products from the inputs, and so meet the same primes.
struct Group {
    note: Note,
    ops: Vec<usize>,
}

impl Group {
    fn raise(&self, module: &mut Module, bits: f64) {
        for &at in &self.ops {
            let notes = &mut *module.ops[at].notes;
            let noted = if self.note == Note::Result { &mut notes.bits } else { &mut notes.weight_bits };
            *noted = noted.map(|old| old + bits);
        }
    }
}

fn groups(module: &Module) -> Vec<Group> {
    let mut products = vec![0; module.value_count()];
    let mut groups = BTreeMap::<(usize, Note), Vec<usize>>::new();
    for (at, op) in module.ops.iter().enumerate() {
        let multiplies = encodes_weights(op) || matches!(op.kind.hisa(), Some(HisaOp::Mul | HisaOp::MulNoRelin));
        let count = op.operands.iter().map(|x| products[x.index()]).max().unwrap_or(0) + usize::from(multiplies);
        op.results.iter().for_each(|result| products[result.index()] = count);
        for (note, bits) in [(Note::Result, op.notes.bits), (Note::Weights, op.notes.weight_bits)] {
            if bits.is_some() {
                groups.entry((count, note)).or_default().push(at);
            }
        }
    }
    groups.into_iter().map(|((_, note), ops)| Group { note, ops }).collect()
}

/// Raises the groups in turn, a step at a time and by at most `most` bits, for as long as the module `fits`.
pub(super) fn raise_groups(module: &mut Module, most: f64, fits: impl Fn(&Module) -> Result<bool>) -> Result<()> {
    let mut rising = groups(module);
    let mut trials = MAX_WORK / module.ops.len().max(1);
    for _ in 0..(most / BIT_STEP) as usize {
        let Some(left) = trials.checked_sub(rising.len()) else { break };
        trials = left;
        for group in std::mem::take(&mut rising) {
            group.raise(module, BIT_STEP);
            if fits(module)? {
                rising.push(group);
            } else {
                group.raise(module, -BIT_STEP);
            }
        }
    }
    Ok(())
}
