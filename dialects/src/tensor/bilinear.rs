//! The meaning of every bilinear op: each element of the result is a sum of products of the two operands' elements.

use super::TensorOp;
use super::linear::Walk;
use super::rules::matmul_factors;
use super::strides;
use crate::{Module, Op};

/// Which elements of its two operands a `mul` or a `matmul` multiplies.
#[derive(Clone, Debug)]
pub struct BilinearMap {
    starts: [Walk; 2],
    /// For each operand, the row-major distance from one term of a sum to the next.
    pub steps: [usize; 2],
    /// The terms in each sum.
    pub terms: usize,
}

impl BilinearMap {
    /// The map of a verified op, or `None` if it is no product.
    pub fn of(module: &Module, op: &Op) -> Option<Self> {
        let shape = |operand: usize| module.ty(op.operands[operand]).shape();
        match op.kind.tensor()? {
            TensorOp::Mul => {
                let result = module.ty(op.results[0]).shape();
                let starts = [0, 1].map(|operand| Walk::broadcast(shape(operand), result));
                Some(Self { starts, steps: [0, 0], terms: 1 })
            }
            TensorOp::MatMul => Self::of_matrices(shape(0), shape(1)),
            _ => None,
        }
    }

    pub(super) fn of_matrices(a: &[usize], b: &[usize]) -> Option<Self> {
        let [a, b, mut full] = matmul_factors(a, b).ok()?;
        let terms = a[a.len() - 1];
        let columns = b[b.len() - 1];
        full.extend([a[a.len() - 2], columns]);
        let start = |shape: &[usize], summed: usize| {
            let moves = |axis: usize| shape[axis] > 1 && axis != summed;
            let own = strides(shape).into_iter().enumerate().map(|(axis, stride)| if moves(axis) { stride } else { 0 });
            Walk::new(&full, std::iter::repeat_n(0, full.len() - shape.len()).chain(own))
        };
        Some(Self { starts: [start(&a, a.len() - 1), start(&b, b.len() - 2)], steps: [1, columns], terms })
    }

    /// For each operand, the row-major index of its factor in the first term of an element of the result.
    pub fn starts(&self, element: usize) -> [usize; 2] {
        [self.starts[0].at(element), self.starts[1].at(element)]
    }
}
