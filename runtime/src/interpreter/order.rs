//! An order of the steps that keeps fewer ciphertexts alive.
//!
//! A program goes layer by layer. In a large batch a layer is thousands of ciphertexts, and fresh pages for them take
//! longer than the arithmetic does. Computing each value just before its first use keeps little more than the inputs.

use std::collections::{BTreeMap, BTreeSet};

use chet_ir::Value;

use super::action::{Action, Operand, Step, Term};

/// The most results that stay in one step. With more, each tile of their operands gains little from its next reader.
const MAX_SIBLINGS: usize = 16;

/// Cuts a linear step whose results share no rotation into small ones, and leaves any other step as it is.
///
/// Results that read the same operands, as the channels at one place of a convolution do, stay together. Those operands
/// then come from memory once for all.
fn split(step: &Step) -> Vec<Step> {
    let &Action::Linear { ref terms, scale, rescale, horner, tier } = &step.action else { return vec![step.clone()] };
    let results: Vec<&[Term]> = terms.chunk_by(|a, b| a.output == b.output).collect();
    if results.len() < step.results.len() || terms.iter().any(|term| term.baby != 0) {
        return vec![step.clone()];
    }
    let mut by_inputs = BTreeMap::<Vec<usize>, Vec<&[Term]>>::new();
    for terms in results {
        let inputs: BTreeSet<usize> = terms.iter().map(|term| term.input).collect();
        by_inputs.entry(inputs.into_iter().collect()).or_default().push(terms);
    }
    let part = |inputs: &[usize], siblings: &[&[Term]]| {
        let own = |output: usize, term: &Term| Term {
            output,
            input: inputs.partition_point(|&input| input < term.input),
            ..*term
        };
        let terms =
            siblings.iter().enumerate().flat_map(|(output, terms)| terms.iter().map(move |term| own(output, term)));
        Step {
            action: Action::Linear { terms: terms.collect(), scale, rescale, horner, tier },
            operands: inputs.iter().map(|&input| step.operands[input]).collect(),
            results: siblings.iter().map(|terms| step.results[terms[0].output]).collect(),
            name: step.name,
            loc: step.loc.clone(),
        }
    };
    by_inputs.iter().flat_map(|(inputs, all)| all.chunks(MAX_SIBLINGS).map(|siblings| part(inputs, siblings))).collect()
}

/// The same work, with each step as late as the `results` allow, in their order. There are `count` values.
pub(super) fn depth_first(steps: &[Step], results: &[Value], count: usize) -> Vec<Step> {
    let mut waiting: Vec<Option<Step>> = steps.iter().flat_map(split).map(Some).collect();
    let mut givers = vec![None; count];
    for (at, step) in waiting.iter().flatten().enumerate() {
        step.results.iter().for_each(|(value, _)| givers[value.index()] = Some(at));
    }
    let giver = |operand: &Operand| match operand {
        Operand::Value(value) => givers[value.index()],
        Operand::Constant(_) => None,
    };
    // Steps that no result needs come last, as one may be watched.
    let roots = results.iter().filter_map(|value| givers[value.index()]).chain(0..waiting.len());
    let mut ordered = Vec::with_capacity(waiting.len());
    for root in roots {
        // Each step in hand, with the operand that is next to be seen to.
        let mut stack = vec![(root, 0)];
        while let Some((at, next)) = stack.pop() {
            let Some(step) = &waiting[at] else { continue };
            match step.operands.get(next) {
                Some(operand) => {
                    stack.push((at, next + 1));
                    stack.extend(giver(operand).map(|giver| (giver, 0)));
                }
                None => ordered.extend(waiting[at].take()),
            }
        }
    }
    ordered
}
