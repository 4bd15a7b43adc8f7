//! What a model asks of each element of its inputs as a number: nothing, a number, or a number that may be missing.

use std::collections::BTreeMap;

use chet_ir::Value;

use super::builder::Builder;
use super::mapping::Atom;
use super::trace::Tracer;

/// For one input: each element that some op computes with, and whether NaN has been filled in wherever one does.
pub(super) type Demand = BTreeMap<usize, bool>;

/// The values that the results and `roots` depend on. What a lookup's or a flag's stand-in reads does not count.
pub(super) fn live_values(builder: &Builder<'_>, roots: &[Value]) -> Vec<bool> {
    let module = &builder.module;
    let mut live = vec![false; module.value_count()];
    module.results.iter().map(|(value, _)| value).chain(roots).for_each(|value| live[value.index()] = true);
    for op in module.ops.iter().rev() {
        if live[op.results[0].index()] && !builder.is_encoded(op.results[0]) {
            op.operands.iter().for_each(|value| live[value.index()] = true);
        }
    }
    live
}

/// The demand on each input. Moving and scaling an element asks nothing of it, if no later op reads the result.
pub(super) fn demands(builder: &Builder<'_>) -> Vec<Demand> {
    let module = &builder.module;
    let live = live_values(builder, &[&builder.assumed_finite[..], &builder.assumed_present].concat());
    let mut tracer = Tracer::default();
    let mut read: Vec<Value> = module.results.iter().map(|(value, _)| *value).collect();
    read.extend(&builder.assumed_finite);
    for op in &module.ops {
        let result = op.results[0];
        if !live[result.index()] || builder.is_encoded(result) {
            continue;
        }
        let computes = tracer.origins(builder, result).is_none();
        read.extend(op.operands.iter().filter(|&&operand| computes || tracer.origins(builder, operand).is_none()));
    }
    read.sort_unstable();
    read.dedup();

    let mut demands = vec![Demand::new(); module.args.len()];
    for value in read {
        let Some(origins) = tracer.origins(builder, value) else {
            // An input that is too large to trace is read whole.
            if let Some(demand) = demands.get_mut(value.index()) {
                demand.extend((0..module.ty(value).elements()).map(|element| (element, false)));
            }
            continue;
        };
        for origin in origins.iter().flatten().filter(|origin| origin.mapping.affine().is_some()) {
            let is_filled = origin.mapping.cases.contains_key(&Atom::Missing);
            *demands[origin.input].entry(origin.element).or_insert(true) &= is_filled;
        }
    }
    demands
}
