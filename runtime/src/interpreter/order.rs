//! An order of the steps that keeps fewer ciphertexts alive.
//!
//! A program goes layer by layer. In a large batch a layer is thousands of ciphertexts, and fresh pages for them take
//! longer than the arithmetic does. Computing each value just before its first use keeps little more than the inputs.

use chet_ir::Value;

use super::steps::{Action, Operand, Step, Term};

/// One step for each result of a linear step whose results share no rotation, and else the step as it is.
fn split(step: &Step) -> Vec<Step> {
    let Action::Linear { terms, scale, rescale } = &step.action else { return vec![step.clone()] };
    let groups: Vec<&[Term]> = terms.chunk_by(|a, b| a.output == b.output).collect();
    if groups.len() < step.results.len() || terms.iter().any(|term| term.baby != 0) {
        return vec![step.clone()];
    }
    let part = |group: &[Term]| {
        let mut inputs: Vec<usize> = group.iter().map(|term| term.input).collect();
        inputs.sort_unstable();
        inputs.dedup();
        let own = |term: &Term| Term { output: 0, input: inputs.partition_point(|&input| input < term.input), ..*term };
        Step {
            action: Action::Linear { terms: group.iter().map(own).collect(), scale: *scale, rescale: *rescale },
            operands: inputs.iter().map(|&input| step.operands[input]).collect(),
            results: vec![step.results[group[0].output]],
            name: step.name,
            loc: step.loc.clone(),
        }
    };
    groups.into_iter().map(part).collect()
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
