//! The pass `scale-columns`: has the client encrypt each column of a table in a unit of its own.

use chet_dialects::tensor::{OpKind, TensorOp};
use chet_dialects::{Module, Noted, Op, Range, Stage, Units};
use chet_ir::{Dense, Loc, Result, Value};

use super::canonicalize;
use crate::calibrate::columns::Columns;
use crate::context::{Context, Pass};

/// Columns get units if the largest is this many times the width of the narrowest. Less would save too few bits.
const UNEVEN: f64 = 256.0;

pub(crate) const PASS: Pass = Pass {
    name: "scale-columns",
    doc: "Where the calibration samples' columns differ greatly in size, notes a power of two for each as the input's \
          `units`. The client divides by them before it encrypts, and the first weights are multiplied by them. It \
          does nothing under a stated range or fixed precisions, or once ranges are noted.",
    options: &["input-range", "input-bits"],
    run,
};

fn run(module: &mut Module, context: &Context) -> Result<()> {
    if Stage::of(module) != Stage::Tensor || super::has_layouts(module) {
        return Ok(());
    }
    let mut chosen: Vec<(usize, Units)> = match &module.header.plan.client {
        Some(client) => (0..).zip(&client.inputs).filter_map(|(at, input)| Some((at, input.units.clone()?))).collect(),
        None => choose(module, context),
    };
    chosen.retain(|(input, _)| module.args[*input].1.units.is_none());
    if chosen.is_empty() {
        return Ok(());
    }
    chosen.into_iter().try_for_each(|(input, units)| convert(module, input, units))?;
    canonicalize::simplify(module)
}

/// The inputs that are to have units, with those.
fn choose(module: &Module, context: &Context) -> Vec<(usize, Units)> {
    let is_stated = context.options.input_range.is_some() || context.options.input_bits.is_some();
    if is_stated || module.args.iter().any(|(_, port)| port.range.is_some() || port.units.is_some()) {
        return Vec::new();
    }
    let inputs: Vec<(usize, Columns)> =
        (0..module.args.len()).filter_map(|input| Some((input, columns(module, input, context)?))).collect();
    let ranges = inputs.iter().flat_map(|(_, columns)| columns.accepted());
    let largest = ranges.clone().map(|range| range.magnitude()).fold(0.0, f64::max);
    if ranges.clone().all(|range| largest < UNEVEN * range.width())
        || !ranges.clone().all(|range| range.width().is_normal())
    {
        return Vec::new();
    }
    inputs.iter().map(|(input, columns)| (*input, units(columns))).collect()
}

/// The columns of an input, if only linear ops read it, which can take its units into their weights.
fn columns(module: &Module, input: usize, context: &Context) -> Option<Columns> {
    let (arg, port) = &module.args[input];
    let is_linear = |op: &Op| OpKind::of(module, op) == Some(OpKind::Linear);
    let is_absorbed = module.ops.iter().filter(|op| op.operands.contains(arg)).all(is_linear)
        && module.results.iter().all(|(result, _)| result != arg);
    // Calibration names any sample that is unsound.
    let is_sound = |tensor: &&[f64]| tensor.len() == module.ty(*arg).elements() && tensor.iter().all(|x| x.is_finite());
    let tensors = context.samples.iter().map(|sample| sample.get(input).map(Vec::as_slice).filter(is_sound));
    let tensors: Vec<&[f64]> = tensors.collect::<Option<_>>().filter(|_| is_absorbed)?;
    let range = tensors.iter().copied().flatten().map(|&x| Range::point(x)).reduce(Range::join)?;
    let mut columns = Columns::new(&tensors, module.ty(*arg).shape(), port, range);
    columns.open(&tensors);
    columns.is_open().then_some(columns)
}

/// Units in which all that a column accepts lies within about one of zero.
fn units(columns: &Columns) -> Units {
    let size = |range: &Range| range.width().log2().ceil().exp2();
    let origin = |range: &Range| (range.low / size(range) + 0.5).round() * size(range) + 0.0;
    let origin = |range: &Range| if range.contains(0.0) { 0.0 } else { origin(range) };
    let mut origins: Vec<f64> = columns.accepted().iter().map(origin).collect();
    if origins.iter().all(|&origin| origin == 0.0) {
        origins.clear();
    }
    Units { sizes: columns.accepted().iter().map(size).collect(), origins, stride: columns.stride() }
}

/// Makes an argument hold its input in these units, and its users read the input as before.
fn convert(module: &mut Module, input: usize, units: Units) -> Result<()> {
    let arg = module.args[input].0;
    let shape = module.ty(arg).shape().to_vec();
    let is_columns = |axis: usize| shape[axis + 1..].iter().product::<usize>() == units.stride && shape[axis] > 1;
    let along: Vec<usize> = (0..shape.len()).map(|axis| if is_columns(axis) { units.sizes.len() } else { 1 }).collect();
    let users = std::mem::take(&mut module.ops);
    let loc = users.iter().find(|op| op.operands.contains(&arg)).map_or_else(Loc::default, |op| op.loc.clone());
    let mut given: Value = arg;
    for (op, numbers) in [(TensorOp::Mul, &units.sizes), (TensorOp::Add, &units.origins)] {
        if !numbers.is_empty() {
            let value = Dense::new(along.clone(), numbers.clone())?;
            let constant = module.push(TensorOp::Constant { value }.into(), &[], &loc)?;
            given = module.push(op.into(), &[given, constant], &loc)?;
        }
    }
    for mut op in users {
        op.operands.iter_mut().filter(|operand| **operand == arg).for_each(|operand| *operand = given);
        module.ops.push(Op { notes: Noted::default(), ..op });
    }
    module.args[input].1.units = Some(units);
    Ok(())
}
