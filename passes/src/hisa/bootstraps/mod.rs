//! Cuts a circuit with bootstraps, at the tensors that a plan names.

mod check;
pub(crate) mod segments;

use chet_dialects::hisa::HisaOp;
use chet_dialects::{Cut, Module, Type};
use chet_ir::{Aliases, Result, error};

use self::check::Refreshed;
use self::segments::{Segment, Tensor};
use super::levels::Levels;
use super::prepare::unplace;
use crate::options::Options;

/// Bootstraps the tensors that the plan of an unplaced module names, for a ring of the plan's dimension.
pub(crate) fn apply(module: &mut Module, options: &Options) -> Result<()> {
    let Some(mut plan) = module.header.plan.circuit.take_if(|plan| !plan.cuts.is_empty()) else { return Ok(()) };
    let segments = segments::segments(module, &Levels::of(module, options)?);
    let find = |cut: Cut| {
        let found =
            segments.iter().position(|segment| segment.tensor.as_ref().is_some_and(|tensor| tensor.name == cut));
        let layer = cut.layer.as_deref().unwrap_or_default().escape_debug();
        found.ok_or_else(|| {
            error!("the plan cuts tensor {} of layer `{layer}`, and none such has a `range`", cut.tensor)
        })
    };
    let mut cuts = plan.cuts.drain(..).map(find).collect::<Result<Vec<_>>>()?;
    cuts.sort_unstable();
    cuts.dedup();
    *module = with_cuts(module, &segments, &cuts, plan.params.log_n)?;
    plan.ops = module.ops.len();
    module.header.plan.circuit = Some(plan);
    Ok(())
}

/// The module with these segments' tensors bootstrapped, for the ops after them. What is returned needs no bootstrap.
pub(crate) fn with_cuts(module: &Module, segments: &[Segment], cuts: &[usize], log_n: usize) -> Result<Module> {
    let mut new = module.clone();
    let mut aliases = Aliases::new(module);
    let mut cuts = cuts.iter().map(|&at| &segments[at]).peekable();
    let mut refreshed = Vec::new();
    let mut done = 0;
    new.rewrite_ops(|new, mut op| {
        aliases.update(&mut op.operands);
        new.ops.push(op);
        done += 1;
        if let Some(Segment { tensor: Some(tensor), .. }) = cuts.next_if(|segment| segment.ops.end == done) {
            refreshed.extend(bootstrap(new, tensor, &mut aliases)?);
        }
        Ok(())
    })?;
    check::add(&mut new, &refreshed, log_n)?;
    // A product that was relinearised for its bootstrap changes the types of its users.
    unplace(&mut new, "place-bootstraps")?;
    Ok(new)
}

/// Appends the bootstraps of the tensor that the last op completes.
fn bootstrap<'a>(module: &mut Module, tensor: &'a Tensor, aliases: &mut Aliases) -> Result<Vec<Refreshed<'a>>> {
    let loc = module.ops.last().map(|op| op.loc.clone()).unwrap_or_default();
    let period = Some(tensor.period).filter(|&period| Some(period) != module.header.slots);
    let mut refreshed = Vec::new();
    for &(value, part) in &tensor.values {
        let mut x = value;
        if matches!(module.ty(x), Type::Ct(ct) if ct.quadratic) {
            x = module.push(HisaOp::Relinearize.into(), &[x], &loc)?;
        }
        let op = module.push_op(HisaOp::Bootstrap { period }.into(), &[x], &[], &loc)?;
        op.notes.range = Some(tensor.range);
        aliases.set(value, op.results[0]);
        refreshed.push(Refreshed { tensor, part, operand: x, result: op.results[0] });
    }
    Ok(refreshed)
}
