//! The `tensor` dialect: what a model computes.
//!
//! Each op has an [`OpKind`], which says where its meaning is found. [`evaluate`] runs whole modules from those.

mod bilinear;
mod comparisons;
mod decomposed;
mod demand;
mod eval;
mod function;
mod kind;
mod linear;
mod ops;
mod rules;
mod window;

pub use bilinear::BilinearMap;
pub use comparisons::{Bound, Comparisons, MAX_PATH_COMPARISONS, MAX_TREE_DEPTH, Test, Tree};
pub use decomposed::groups;
pub(crate) use demand::Demand;
pub use demand::total_elements;
pub use eval::{Batch, constants, evaluate, evaluate_op};
pub use function::{Function, GELU_CUBIC};
pub use kind::OpKind;
pub use linear::{Entry, LinearMap, broadcast_indices};
pub use ops::{ABSORBING, MAX_DEGREE, TensorOp};
pub use rules::broadcast_shapes;
pub(crate) use rules::{infer, result_shape};
pub use window::Window;

/// The row-major strides of a shape.
pub fn strides(shape: &[usize]) -> Vec<usize> {
    let mut strides = vec![1; shape.len()];
    for axis in (1..shape.len()).rev() {
        strides[axis - 1] = strides[axis] * shape[axis];
    }
    strides
}
