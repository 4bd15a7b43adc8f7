//! Dead code elimination.

use chet_dialects::hisa::HisaOp;
use chet_dialects::{Kind, Module, Noted, Op};

use crate::context::Pass;

pub(crate) const PASS: Pass = Pass {
    name: "dce",
    doc: "Removes ops whose results are never used. `hisa.rot_many` and `hisa.linear` lose single results. A `hisa.free` \
          goes with its value, and a dead Assign form becomes a `hisa.free`.",
    options: &[],
    run: |module, _| {
        remove_dead_ops(module);
        Ok(())
    },
};

pub(crate) fn remove_dead_ops(module: &mut Module) {
    let mut live = vec![false; module.value_count()];
    module.args.iter().chain(&module.results).for_each(|(value, _)| live[value.index()] = true);
    // A guard that is still to be written will read these.
    let guarded = module.ops.iter().filter(|op| op.notes.guard.is_some());
    guarded.flat_map(|op| &op.results).for_each(|value| live[value.index()] = true);
    let mut all_live = true;
    for op in module.ops.iter_mut().rev() {
        if op.results.iter().any(|result| live[result.index()]) {
            remove_dead_results(op, &live);
            op.operands.iter().for_each(|operand| live[operand.index()] = true);
        } else {
            all_live = false;
        }
    }
    if all_live {
        return;
    }
    module.ops.retain_mut(|op| {
        if op.results.iter().any(|result| live[result.index()]) {
            return true;
        }
        if let Kind::Assign(_) = op.kind {
            (op.kind, op.notes) = (HisaOp::Free.into(), Noted::default());
            op.operands.truncate(1);
            op.results.clear();
        }
        op.kind == Kind::Hisa(HisaOp::Free) && live[op.operands[0].index()]
    });
}

fn remove_dead_results(op: &mut Op, live: &[bool]) {
    if op.results.iter().all(|result| live[result.index()]) {
        return;
    }
    let used: Vec<bool> = op.results.iter().map(|result| live[result.index()]).collect();
    match &mut op.kind {
        Kind::Hisa(HisaOp::RotMany { by }) => *by = select(by, &used).collect(),
        Kind::Hisa(HisaOp::Linear { outputs, terms, .. }) => {
            terms.retain(|term| used[term.output]);
            let mut read = vec![false; op.operands.len()];
            read[0] = terms.is_empty();
            terms.iter().for_each(|term| read[term.input] = true);
            let (new_output, new_input) = (ranks(&used), ranks(&read));
            terms
                .iter_mut()
                .for_each(|term| (term.output, term.input) = (new_output[term.output], new_input[term.input]));
            *outputs = used.iter().filter(|&&used| used).count();
            op.operands = select(&op.operands, &read).collect();
        }
        _ => return,
    }
    op.notes.parts = select(&op.notes.parts, &used).collect();
    op.results = select(&op.results, &used).collect();
}

fn select<T: Copy>(items: &[T], kept: &[bool]) -> impl Iterator<Item = T> {
    items.iter().zip(kept).filter(|(_, kept)| **kept).map(|(item, _)| *item)
}

/// For each item, how many before it are kept.
fn ranks(kept: &[bool]) -> Vec<usize> {
    kept.iter().scan(0, |count, &kept| Some(std::mem::replace(count, *count + usize::from(kept)))).collect()
}
