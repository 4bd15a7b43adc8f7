//! Bounds on what a whole module asks for. Without them a short text could ask for any amount of memory or time.

use chet_ir::{Diagnostic, Result};

use super::{LinearMap, TensorOp};
use crate::Module;

/// Elements in all arguments and computed tensors. Constants do not count, as the files' sizes bound them.
const MAX_TOTAL_ELEMENTS: usize = 1 << 28;
/// Multiplications for one sample.
const MAX_TOTAL_TERMS: f64 = (1u64 << 36) as f64;

const HELP: &str = "use a smaller model, or a smaller batch axis";

/// The elements that one sample computes, if they are within the limit. A type that is not yet inferred counts as one.
pub fn total_elements(module: &Module) -> Result<usize> {
    let computed = module.ops.iter().filter(|op| !matches!(op.kind.tensor(), None | Some(TensorOp::Constant { .. })));
    let mut total = 0;
    for &value in module.args.iter().map(|(arg, _)| arg).chain(computed.flat_map(|op| &op.results)) {
        total += module.ty(value).elements();
        if total > MAX_TOTAL_ELEMENTS {
            let error = Diagnostic::new("the program's tensors are past the limit of 2^28 elements in all").help(HELP);
            return Err(module.error_at_value(value, error));
        }
    }
    Ok(total)
}

/// Checks both limits, once each op is known to be sound.
pub(crate) fn verify_demand(module: &Module) -> Result<()> {
    total_elements(module)?;
    let mut total = 0.0;
    for op in &module.ops {
        let terms = match op.kind.tensor() {
            Some(TensorOp::Poly { coefficients } | TensorOp::Chebyshev { coefficients, .. }) => {
                coefficients.len() as f64
            }
            Some(_) => LinearMap::row_length_of(module, op),
            None => continue,
        };
        total += terms * module.ty(op.results[0]).elements() as f64;
        if total > MAX_TOTAL_TERMS {
            let error =
                Diagnostic::new("the program is past the limit of 2^36 multiplications for one sample").help(HELP);
            return Err(error.at(&op.loc));
        }
    }
    Ok(())
}
