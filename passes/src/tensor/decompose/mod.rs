//! The pass `decompose`: writes each op of the decomposed kind in ops that calibration and the kernels understand.

mod conv;
mod fills;
mod max;
mod norm;
mod order;
mod pool;
mod quotient;
mod scores;
mod softmax;
mod writer;

use chet_dialects::tensor::{OpKind, TensorOp, constants};
use chet_dialects::{Module, Op, Stage};
use chet_ir::{Result, Value, bail, ensure};
use rustc_hash::FxHashMap;

use self::fills::Fill;
use self::norm::Floor;
use self::quotient::{Roots, is_reciprocal};
use self::scores::{Plan, Rows, Site};
use self::writer::Writer;
use crate::calibrate::annotate::{lacks_its_samples, samples_needed};
use crate::calibrate::calibration::Calibration;
use crate::calibrate::network::Network;
use crate::context::{Context, Pass};
use crate::generic::dce::remove_dead_ops;

pub(crate) const PASS: Pass = Pass {
    name: "decompose",
    doc: "Writes each `tensor` op that is neither linear, slotwise nor bilinear in ops that are. The module computes the \
          same. How a softmax is written depends on how widely its scores range over the calibration samples. Its `fill`, and a norm's `floor`, are \
          left out where the samples stay far from them, and a guard keeps other inputs that far too. A ReLU \
          before a maximum or a minimum is moved after it.",
    options: &["input-range"],
    run,
};

fn run(module: &mut Module, context: &Context) -> Result<()> {
    let has_work = |op: &Op| is_decomposed(module, op) || is_reciprocal(op);
    if Stage::of(module) != Stage::Tensor || !module.ops.iter().any(has_work) {
        return Ok(());
    }
    ensure!(!super::has_layouts(module), "ops must be decomposed before layouts are assigned");
    order::pool_first(module);
    if context.samples.is_empty() {
        module.replace_ops(|module, op| {
            Ok(norm::with_floor(&mut Writer { module, loc: &op.loc }, op)?.map(|new| vec![new]))
        })?;
    }
    // Each round writes out at least one more fill or floor, so they end.
    loop {
        let mut trial = module.clone();
        let floors = write_plain_ops(&mut trial)?;
        remove_dead_ops(&mut trial);
        let reached = write_softmaxes(&mut trial, &floors, context)?;
        if reached.is_empty() {
            remove_dead_ops(&mut trial);
            *module = trial;
            return Ok(());
        }
        write_out(module, &reached)?;
    }
}

/// The results of the ops whose fill or floor the samples come near, and for a fill the size of the scores.
type Reached = FxHashMap<Value, f64>;

/// Writes those fills and floors as arithmetic.
fn write_out(module: &mut Module, reached: &Reached) -> Result<()> {
    let constants = constants(module)?;
    let is_reached = |op: &&Op| reached.contains_key(&op.results[0]);
    let fills =
        module.ops.iter().filter(is_reached).filter_map(|op| Some((op.results[0], Fill::of(module, op, &constants)?)));
    let fills: FxHashMap<Value, Fill> = fills.collect();
    module.replace_ops(|module, op| {
        let Some(&magnitude) = reached.get(&op.results[0]) else { return Ok(None) };
        let writer = &mut Writer { module, loc: &op.loc };
        let new = match fills.get(&op.results[0]) {
            Some(fill) => Some(fill.add_to_scores(writer, op, magnitude).map_err(|why| why.at(&op.loc))?),
            None => norm::with_floor(writer, op)?,
        };
        Ok(new.map(|new| vec![new]))
    })
}

fn is_decomposed(module: &Module, op: &Op) -> bool {
    OpKind::of(module, op) == Some(OpKind::Decomposed)
}

/// Decomposes the ops whose form does not depend on the samples. One of public operands becomes a constant.
/// Returns the floors that it has left out.
fn write_plain_ops(module: &mut Module) -> Result<Vec<Floor>> {
    let mut floors = Vec::new();
    let mut constants = constants(module)?;
    let mut roots = Roots::default();
    module.replace_ops(|module, op| {
        let Some(kind) = op.kind.tensor().filter(|_| is_decomposed(module, op) || roots.is_inverted_by(op)) else {
            roots.note(op);
            return Ok(None);
        };
        let writer = &mut Writer { module, loc: &op.loc };
        if let Some(value) = constants[op.results[0].index()].take() {
            return Ok(Some(vec![writer.op(TensorOp::Constant { value }, &[])?]));
        }
        let x = op.operands[0];
        let result = match *kind {
            TensorOp::Softmax { .. } => return Ok(None),
            TensorOp::Max => max::larger(writer.module, x, op.operands[1], &op.loc)?,
            TensorOp::MaxPool { .. } | TensorOp::ReduceMax { .. } | TensorOp::ReduceMin { .. } => {
                pool::extreme(writer.module, kind, x, &op.loc)?
            }
            TensorOp::Conv { groups, .. } => conv::convolve(writer, kind, groups, &op.operands)?,
            TensorOp::Normalize { ref axes, epsilon, center } => norm::normalize(writer, x, axes, epsilon, center)?,
            TensorOp::Norm { ref axes, p } => norm::norm(writer, x, axes, p)?,
            TensorOp::LpNormalize { ref axes, p, floor } => {
                let (normalized, total) = norm::lp_normalize(writer, x, axes, p)?;
                floors.extend((floor > 0.0).then_some(Floor { result: op.results[0], total, least: floor.powf(p) }));
                normalized
            }
            TensorOp::Round { .. } => bail!("encrypted values cannot be rounded"; help: "run --drop-rounding first"),
            TensorOp::Activation { .. } => roots.reciprocal(writer, x)?,
            TensorOp::Div => {
                let inverse = roots.reciprocal(writer, op.operands[1])?;
                writer.mul(x, inverse)?
            }
            _ => bail!("{} has no decomposition", op.kind),
        };
        module.ops.iter().for_each(|new| roots.note(new));
        Ok(Some(vec![result]))
    })?;
    Ok(floors)
}

/// Writes the softmaxes, unless the samples reach a fill or a floor. They are measured on a copy of the module whose
/// softmaxes have a provisional plan, and no fill.
fn write_softmaxes(module: &mut Module, floors: &[Floor], context: &Context) -> Result<Reached> {
    let constants = constants(module)?;
    let (ops, rows): (Vec<&Op>, Vec<Rows>) =
        module.ops.iter().filter_map(|op| Some((op, Rows::of(module, op, &constants)?))).unzip();
    if ops.is_empty() && floors.is_empty() {
        return Ok(Reached::default());
    }
    if lacks_its_samples(module, context) {
        return Err(samples_needed(PASS.name));
    }
    let mut draft = module.clone();
    let provisional: Vec<Plan> = rows.iter().map(Plan::provisional).collect();
    let operands = softmax::write_all(&mut draft, &rows, &provisional)?;
    let sites: Vec<Site<'_>> =
        ops.iter().zip(&rows).zip(operands).map(|((op, rows), operands)| Site { op, rows, operands }).collect();
    let network = Network::new(&draft)?;
    let calibration = Calibration::new(&draft, &network, true, context)?;

    let seen = |value: Value| calibration.survey.extents[value.index()].map(|extent| extent.range);
    let is_reached = |floor: &&Floor| seen(floor.total).is_some_and(|range| floor.is_reached_by(range.low));
    let mut reached: Reached = floors.iter().filter(is_reached).map(|floor| (floor.result, 0.0)).collect();
    let mut limits = Vec::new();
    for site in &sites {
        let fill = Fill::of(module, site.op, &constants);
        let magnitude = seen(site.operands.scores).map_or(0.0, |range| range.magnitude());
        if fill.as_ref().is_some_and(|fill| fill.is_reached_by(magnitude)) {
            reached.insert(site.op.results[0], magnitude);
        }
        limits.push(fill.and_then(|fill| fill.limit(magnitude)));
    }
    if reached.is_empty() {
        let mut plans = scores::plans(module, &network, &calibration, &sites)?;
        plans.iter_mut().zip(limits).for_each(|(plan, limit)| plan.limit = limit);
        softmax::write_all(module, &rows, &plans)?;
    }
    Ok(reached)
}
