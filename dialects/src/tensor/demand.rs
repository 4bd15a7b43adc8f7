//! Bounds on what a whole module asks for. Without them a short text could ask for any amount of memory or time.

use chet_ir::{Diagnostic, Result, Value, ensure};

use super::{LinearMap, TensorOp, Window};
use crate::{Module, Op};

/// Elements in all arguments and computed tensors. Constants do not count, as the files' sizes bound them.
const MAX_TOTAL_ELEMENTS: usize = 1 << 28;
/// Multiplications for one sample.
const MAX_TOTAL_TERMS: f64 = (1u64 << 36) as f64;

const HELP: &str = "use a smaller model, or a smaller batch axis";

/// What one sample asks for, up to some op.
#[derive(Default)]
pub(crate) struct Demand {
    elements: usize,
    terms: f64,
}

/// The elements that one sample of a verified module computes.
pub fn total_elements(module: &Module) -> Result<usize> {
    let mut demand = Demand::of_arguments(module)?;
    module.ops.iter().try_for_each(|op| demand.add(module, op)).map(|()| demand.elements)
}

impl Demand {
    pub fn of_arguments(module: &Module) -> Result<Self> {
        let mut demand = Self::default();
        module.args.iter().try_for_each(|&(arg, _)| demand.add_value(module, arg)).map(|()| demand)
    }

    fn add_value(&mut self, module: &Module, value: Value) -> Result<()> {
        self.elements += module.ty(value).elements();
        if self.elements > MAX_TOTAL_ELEMENTS {
            let error = Diagnostic::new("the program's tensors are past the limit of 2^28 elements in all").help(HELP);
            return Err(module.error_at_value(value, error));
        }
        Ok(())
    }

    /// Counts an op that is known to be sound.
    pub fn add(&mut self, module: &Module, op: &Op) -> Result<()> {
        let terms = match op.kind.tensor() {
            None | Some(TensorOp::Constant { .. }) => return Ok(()),
            Some(TensorOp::Poly { coefficients } | TensorOp::Chebyshev { coefficients, .. }) => {
                coefficients.len() as f64
            }
            Some(pool @ TensorOp::MaxPool { .. }) => {
                let windows = Window::of(pool, &[module.ty(op.operands[0]).shape()])?;
                windows.iter().map(|window| window.taps.min(window.input) as f64).product()
            }
            Some(_) => LinearMap::row_length_of(module, op),
        };
        self.add_value(module, op.results[0])?;
        self.terms += terms * module.ty(op.results[0]).elements() as f64;
        ensure!(self.terms <= MAX_TOTAL_TERMS, "the program is past the limit of 2^36 multiplications for one sample";
            help: "{HELP}");
        Ok(())
    }
}
