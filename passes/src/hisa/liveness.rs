//! The pass `liveness`: the Assign forms, `copy` and `free`.

use chet_dialects::hisa::{HisaOp, served_program};
use chet_dialects::{Kind, Module, Op, Type};
use chet_ir::{Loc, Result, Value};
use smallvec::SmallVec;

use super::prepare::forget_liveness;
use crate::context::{Context, Pass};

pub(crate) const PASS: Pass = Pass {
    name: "liveness",
    doc: "Introduces the Assign forms, copy and free. An instruction works in place on an operand that dies \
          there, and every other handle is freed after its last use.",
    options: &[],
    run,
};

fn run(module: &mut Module, _: &Context) -> Result<()> {
    forget_liveness(module, PASS.name)?;
    if served_program(module).is_some() {
        return Ok(());
    }
    // Each result is a handle of its own, which the caller frees.
    let mut owned = vec![false; module.value_count()];
    for at in 0..module.results.len() {
        let value = module.results[at].0;
        if std::mem::replace(&mut owned[value.index()], true) && module.ty(value).is_secret() {
            module.results[at].0 = module.push(HisaOp::Copy.into(), &[value], &Loc::default())?;
        }
    }
    // Each value is freed at most once.
    let (mut uses, room) = (module.use_counts(), module.ops.len() + module.value_count());
    let ops = std::mem::replace(&mut module.ops, Vec::with_capacity(room));
    let free = |module: &mut Module, value: Value, loc: &Loc| {
        let is_handle = matches!(module.ty(value), Type::Ct(_) | Type::Pt(_));
        if is_handle { module.push_op(HisaOp::Free.into(), &[value], &[], loc).map(drop) } else { Ok(()) }
    };
    for (arg, _) in module.args.clone().into_iter().filter(|(arg, _)| uses[arg.index()] == 0) {
        free(module, arg, &Loc::default())?;
    }
    for mut op in ops {
        if matches!(op.kind, Kind::Hisa(HisaOp::Add | HisaOp::Mul | HisaOp::MulNoRelin))
            && uses[op.operands[0].index()] > 1
            && uses[op.operands[1].index()] == 1
        {
            op.operands.swap(0, 1);
        }
        let assigns = op.kind.hisa().is_some_and(HisaOp::has_assign_form) && uses[op.operands[0].index()] == 1;
        let mut dead: SmallVec<[Value; 4]> =
            op.results.iter().copied().filter(|result| uses[result.index()] == 0).collect();
        for (at, &operand) in op.operands.iter().enumerate() {
            uses[operand.index()] -= 1;
            dead.extend((uses[operand.index()] == 0 && !(assigns && at == 0)).then_some(operand));
        }
        let loc = op.loc.clone();
        let kind = match op.kind {
            Kind::Hisa(instruction) if assigns => Kind::Assign(instruction),
            kind => kind,
        };
        module.ops.push(Op { kind, ..op });
        dead.into_iter().try_for_each(|value| free(module, value, &loc))?;
    }
    Ok(())
}
