//! Takes the placement out of a `hisa` module.

use chet_ir::{Aliases, Result};

use super::{Ct, HisaOp, Scale};
use crate::{Kind, Module, Type};

/// Makes a `hisa` module unplaced: it loses its parameters, keys, levels and scales, and the instructions that only
/// manage them or memory. The module need not be verified, and afterwards wants [`Module::infer_and_verify`].
pub fn erase_placement(module: &mut Module) {
    (module.header.params, module.header.keys) = (None, None);
    let mut aliases = Aliases::new(module);
    for (arg, _) in module.args.clone() {
        if let Type::Ct(_) = module.ty(arg) {
            module.set_type(arg, Type::Ct(Ct::default()));
        }
    }
    let mut ops = std::mem::take(&mut module.ops);
    ops.retain_mut(|op| {
        use HisaOp::*;
        aliases.update(&mut op.operands);
        let (Kind::Hisa(instruction) | Kind::Assign(instruction)) = &mut op.kind else { return true };
        match (&mut *instruction, op.operands.first(), &op.results[..]) {
            (
                Copy | DivScalar { .. } | MaxScalarDiv { .. } | Rescale { .. } | DropLevel { .. },
                Some(&x),
                &[result],
            )
            | (MulScalar { value: 1.0, .. }, Some(&x), &[result]) => {
                aliases.set(result, x);
                return false;
            }
            (Free, _, []) => return false,
            (MulScalar { scale, .. } | WeightedSum { scale, .. } | Linear { scale, .. }, ..) => *scale = Scale::ONE,
            _ => {}
        }
        op.kind = Kind::Hisa(std::mem::replace(instruction, Free));
        op.results.iter().for_each(|&result| module.set_type(result, Type::Unknown));
        true
    });
    module.ops = ops;
    aliases.finish(module);
}

/// Verifies a module that is about to be placed anew, whatever its levels and scales. It comes out unplaced but with
/// its `params`, which only such a pass accepts.
pub fn verify_unplaced(module: &mut Module) -> Result<()> {
    super::verify_header(&module.header, crate::Stage::of(module))?;
    let params = module.header.params.clone();
    erase_placement(module);
    module.infer_and_verify()?;
    module.header.params = params;
    Ok(())
}
