//! Packs a result that would leave the server in far more ciphertexts than its values need.
//!
//! A sum along an axis leaves one value in every so many slots. The search may well find it quickest to send those as
//! they are, since it prices the time to send them and not the bytes.

use chet_dialects::Module;
use chet_dialects::tensor::TensorOp;
use chet_ir::Result;

use super::problem::Assignment;
use crate::model::noise::notes_by_value;

/// A result is worth a level to pack if it takes this many times the ciphertexts that it could.
const WASTE: usize = 4;

/// The most ciphertexts that a packed result may take. Axes are padded to powers of two, which can double the least.
pub(super) fn most_ciphertexts(elements: usize, slots: usize) -> usize {
    2 * elements.div_ceil(slots)
}

/// The positions of the results that a plan spreads too thin.
pub(crate) fn sparse_results(module: &Module, plan: &Assignment, slots: usize) -> Vec<usize> {
    let is_sparse = |&at: &usize| {
        let (value, port) = &module.results[at];
        let packed = most_ciphertexts(module.ty(*value).elements(), slots);
        !port.guard && plan[value.index()].as_ref().is_some_and(|choice| choice.layout.ciphertexts() >= WASTE * packed)
    };
    (0..module.results.len()).filter(is_sparse).collect()
}

/// The module with a conversion after each of these results.
pub(super) fn with_conversions(module: &Module, results: &[usize]) -> Result<Module> {
    let notes = notes_by_value(module);
    let definitions = module.definitions();
    let mut converted = module.clone();
    for &at in results {
        let value = module.results[at].0;
        let loc = definitions[value.index()].map(|at| module.ops[at as usize].loc.clone()).unwrap_or_default();
        let conversion = converted.push_op(TensorOp::Identity.into(), &[value], &[], &loc)?;
        conversion.notes = notes[value.index()].clone();
        converted.results[at].0 = conversion.results[0];
    }
    Ok(converted)
}
