//! Checks that a symbolic first axis is a batch, so that each sample may be computed on its own.
//!
//! The model is walked again with several samples. Every element then gets a fingerprint: a hash of the nodes, the
//! constants and the elements of the inputs that it comes from. The axis is a batch if the outputs for several samples
//! have the fingerprints of the outputs for each one alone, in order. That takes no data, and no arithmetic on weights.

mod axes;
mod fingerprint;

use std::collections::HashMap;
use std::rc::Rc;

use chet_ir::Result;

use self::fingerprint::{Prints, Summary};
use super::value::Item;
use super::walk::{Job, Walk};

/// The batches that are tried. The larger shows what only later positions meet, such as the corner of a triangle.
const BATCHES: [usize; 2] = [2, 7];
/// The larger is tried only for a model that computes no more elements than this, where it takes no time.
const SMALL_MODEL: usize = 1 << 20;

/// The title of a node that does not treat each sample of a batch as it does in `single`, the walk with one sample.
pub(super) fn mixing_node(job: &Job<'_>, single: &Walk<'_>) -> Result<Option<Rc<str>>> {
    let results = single.steps.iter().flat_map(|step| &step.results);
    let elements: usize = results.flat_map(|result| result.item.tensors()).map(|tensor| tensor.count()).sum();
    let mut alone = Vec::new();
    for batch in BATCHES.into_iter().take(if elements <= SMALL_MODEL { BATCHES.len() } else { 1 }) {
        let Ok(several) = Walk::through(job, batch) else { break };
        let shapes = |walk: &Walk<'_>| -> Vec<_> {
            walk.arguments.iter().map(|argument| argument.item.tensors().first().map(|x| x.shape().to_vec())).collect()
        };
        let is_batched: Vec<bool> = shapes(single).iter().zip(shapes(&several)).map(|(a, b)| *a != b).collect();
        for sample in alone.len()..batch {
            alone.push(Prints::of(single, &is_batched, sample)?);
        }
        let together = Prints::of(&several, &is_batched, 0)?;
        let first_to_differ = first_to_differ(&several, &together, &alone);
        // A model that cannot take several samples at all is one that takes a single sample.
        if several.outputs.iter().any(|output| matches!(output.item, Item::Lost(_))) {
            return Ok(first_to_differ);
        }
        let is_apart = |(at, all): (usize, &Vec<i64>)| {
            is_stack_of(all, &Vec::from_iter(alone.iter().map(|prints| &prints.outputs[at][..])))
        };
        if !together.outputs.iter().enumerate().all(is_apart) {
            let last = several.steps.last().map_or_else(|| "its output".into(), |step| step.node.title.clone());
            return Ok(Some(first_to_differ.unwrap_or(last)));
        }
    }
    Ok(None)
}

/// Whether the elements of a batch are those of its samples, which take turns in runs of some one length.
fn is_stack_of(all: &[i64], samples: &[&[i64]]) -> bool {
    if samples.iter().all(|&sample| sample == all) {
        return true;
    }
    let count = samples[0].len();
    let takes_turns = |run: usize| {
        let own = |turn: usize| &samples[turn % samples.len()][turn / samples.len() * run..][..run];
        all.chunks(run).enumerate().all(|(turn, elements)| elements == own(turn))
    };
    all.len() == count * samples.len() && (1..=count).filter(|&run| count.is_multiple_of(run)).any(takes_turns)
}

/// The first node whose results for a batch are not those for its samples.
fn first_to_differ(several: &Walk<'_>, together: &Prints, alone: &[Prints]) -> Option<Rc<str>> {
    let differs = |title: &Rc<str>| {
        let of = |summaries: &HashMap<Rc<str>, Summary>| summaries.get(title).copied();
        let all = of(&together.summaries)?;
        let samples: Vec<Summary> = alone.iter().map(|prints| of(&prints.summaries)).collect::<Option<_>>()?;
        let total = samples.iter().fold(0, |total: i64, sample| total.wrapping_add(sample.total));
        let is_shared = samples.iter().all(|sample| *sample == all);
        Some(!is_shared && (all.total != total || all.first != samples[0].first))
    };
    several.steps.iter().map(|step| &step.node.title).find(|title| differs(title) == Some(true)).cloned()
}
