//! Brings a `tensor` module into the form that costs least depth, whichever way its exporter spelled it.

mod activations;
mod array;
mod distances;
mod elementwise;
mod polynomial;
mod shapes;
mod trees;
mod weights;

use chet_dialects::tensor::TensorOp;
use chet_dialects::{Module, Stage};
use chet_ir::{Loc, Result};

pub(super) use self::weights::fold as fold_weights;
use crate::context::Pass;
use crate::generic::dce::remove_dead_ops;

pub(crate) const PASS: Pass = Pass {
    name: "canonicalize",
    doc: "Simplifies a `tensor` module. It folds constants, drops identities, merges reshapes, recognises polynomials \
          and activations however they are spelled, and folds batch norms and other affine steps into neighbouring \
          weights, and linear ops into the trees before them. Distances from one vector to many become a matrix product. A public result becomes secret. Once layouts are assigned it does nothing.",
    options: &[],
    run: |module, _| simplify(module),
};

pub(super) fn simplify(module: &mut Module) -> Result<()> {
    if Stage::of(module) != Stage::Tensor || super::has_layouts(module) {
        return Ok(());
    }
    remove_dead_ops(module);
    trees::fold(module)?;
    remove_dead_ops(module);
    shapes::simplify(module)?;
    if distances::expand(module)? {
        remove_dead_ops(module);
        shapes::simplify(module)?;
    }
    remove_dead_ops(module);
    *module = elementwise::gather(module)?;
    remove_dead_ops(module);
    fold_weights(module)?;
    hide_public_results(module)
}

/// The server can only answer with ciphertexts, so a constant is added to zero times one element of an input.
fn hide_public_results(module: &mut Module) -> Result<()> {
    let Some(&(input, _)) = module.args.first() else { return Ok(()) };
    let loc = Loc::default();
    for at in 0..module.results.len() {
        let constant = module.results[at].0;
        if module.ty(constant).is_secret() {
            continue;
        }
        let mut zero = input;
        for (axis, size) in module.ty(input).shape().to_vec().into_iter().enumerate() {
            if size > 1 {
                zero = module.push(TensorOp::Gather { axis, indices: vec![0] }.into(), &[zero], &loc)?;
            }
        }
        let shape = vec![1; module.ty(constant).shape().len()];
        if shape != module.ty(zero).shape() {
            zero = module.push(TensorOp::Reshape { shape }.into(), &[zero], &loc)?;
        }
        zero = module.push(TensorOp::Poly { coefficients: vec![0.0] }.into(), &[zero], &loc)?;
        module.results[at].0 = module.push(TensorOp::Add.into(), &[zero, constant], &loc)?;
    }
    Ok(())
}
