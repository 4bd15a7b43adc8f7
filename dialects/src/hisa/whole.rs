//! What concerns a `hisa` module as a whole: its keys, the lives of its values, and its placement.

use std::collections::BTreeMap;

use chet_ir::{Diagnostic, Result, Value};

use super::{Ct, HisaOp, Scale};
use crate::{Kind, Module, Op, Type};

/// An evaluation key that an op needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum KeyUse {
    /// The relinearisation key.
    Relin,
    /// The key for a left rotation.
    Rotation(usize),
}

/// The keys that an op of a verified module needs, with repeats, and the level at which it needs them.
pub fn key_uses(module: &Module, op: &Op) -> (Vec<KeyUse>, usize) {
    let (Some(instruction), Some(Type::Ct(ct))) = (op.kind.hisa(), op.operands.first().map(|&x| module.ty(x))) else {
        return (Vec::new(), 0);
    };
    let keys = match instruction {
        HisaOp::Mul => vec![KeyUse::Relin],
        HisaOp::Relinearize if ct.quadratic => vec![KeyUse::Relin],
        _ => instruction.rotations(module.header.slots.unwrap_or(1)).into_iter().map(KeyUse::Rotation).collect(),
    };
    (keys, ct.place.map_or(0, |place| place.level))
}

fn verify_keys(module: &Module) -> Result<()> {
    let Some((keys, params)) = module.header.keys.as_ref().zip(module.header.params.as_ref()) else { return Ok(()) };
    let rotations = keys.rotation_levels(params).map(|(step, level)| (KeyUse::Rotation(step), level));
    let available: BTreeMap<_, _> = rotations.chain(keys.relin.map(|level| (KeyUse::Relin, level))).collect();
    for op in &module.ops {
        let (needed, level) = key_uses(module, op);
        if let Some(missing) = needed.iter().find(|key| available.get(key).is_none_or(|&highest| highest < level)) {
            let what = match missing {
                KeyUse::Relin => "relinearisation".into(),
                KeyUse::Rotation(step) => format!("a left rotation by {step}"),
            };
            let error = Diagnostic::new(format!("`keys` has no key for {what} at level {level}"));
            return Err(error.at(&op.loc).help("list it, or leave `keys` out and run --select-rotation-keys"));
        }
    }
    Ok(())
}

fn verify_lives(module: &Module) -> Result<()> {
    let mut ended_by: Vec<Option<&Kind>> = vec![None; module.value_count()];
    let check = |ended_by: &[Option<&Kind>], value: Value| match ended_by[value.index()] {
        Some(kind) => Err(Diagnostic::new(format!("{} is used after {kind} has ended its life", module.name(value)))
            .help("use it earlier, or take a hisa.copy first")),
        None => Ok(()),
    };
    for op in &module.ops {
        op.operands.iter().try_for_each(|&value| check(&ended_by, value)).map_err(|error| error.at(&op.loc))?;
        if matches!(op.kind, Kind::Assign(_) | Kind::Hisa(HisaOp::Free)) {
            ended_by[op.operands[0].index()] = Some(&op.kind);
        }
    }
    module
        .results
        .iter()
        .try_for_each(|&(value, _)| check(&ended_by, value).map_err(|error| module.error_at_value(value, error)))
}

pub(crate) fn verify_whole(module: &Module) -> Result<()> {
    let server = module.ops.iter().find(|op| matches!(op.kind, Kind::Hisa(HisaOp::Server { .. })));
    if let Some(server) = server.filter(|_| module.ops.len() > 1) {
        return Err(Diagnostic::new("hisa.server must be the only op of its module").at(&server.loc));
    }
    verify_lives(module)?;
    verify_keys(module)
}

/// Makes a `hisa` module unplaced: it loses its parameters, keys, levels and scales, and the instructions that only
/// manage them or memory. The module need not be verified, and afterwards wants [`Module::infer_and_verify`].
pub fn erase_placement(module: &mut Module) {
    (module.header.params, module.header.keys) = (None, None);
    let mut alias: Vec<Option<Value>> = vec![None; module.value_count()];
    for (arg, _) in module.args.clone() {
        if let Type::Ct(_) = module.ty(arg) {
            module.set_type(arg, Type::Ct(Ct::default()));
        }
    }
    let mut ops = std::mem::take(&mut module.ops);
    ops.retain_mut(|op| {
        use HisaOp::*;
        op.operands.iter_mut().for_each(|value| *value = alias[value.index()].unwrap_or(*value));
        let (Kind::Hisa(instruction) | Kind::Assign(instruction)) = &mut op.kind else { return true };
        match (&mut *instruction, op.operands.first(), &op.results[..]) {
            (
                Copy | DivScalar { .. } | MaxScalarDiv { .. } | Rescale { .. } | DropLevel { .. },
                Some(&x),
                &[result],
            )
            | (MulScalar { value: 1.0, .. }, Some(&x), &[result]) => {
                alias[result.index()] = Some(x);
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
    module.results.iter_mut().for_each(|(value, _)| *value = alias[value.index()].unwrap_or(*value));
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
