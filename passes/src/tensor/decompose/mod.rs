//! The pass `decompose`: writes each op of the decomposed kind in ops that calibration and the kernels understand.

mod conv;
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
use chet_ir::{Result, bail, ensure};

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
          same. How a softmax is written depends on how widely its scores range over the calibration samples. A ReLU \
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
    write_plain_ops(module)?;
    remove_dead_ops(module);
    write_softmaxes(module, context)?;
    remove_dead_ops(module);
    Ok(())
}

fn is_decomposed(module: &Module, op: &Op) -> bool {
    OpKind::of(module, op) == Some(OpKind::Decomposed)
}

/// Decomposes the ops whose form does not depend on the samples. One of public operands becomes a constant.
fn write_plain_ops(module: &mut Module) -> Result<()> {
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
            TensorOp::LpNormalize { ref axes, p } => norm::lp_normalize(writer, x, axes, p)?,
            TensorOp::Activation { .. } => roots.reciprocal(writer, x)?,
            TensorOp::Div => {
                let inverse = roots.reciprocal(writer, op.operands[1])?;
                writer.mul(x, inverse)?
            }
            _ => bail!("{} has no decomposition", op.kind),
        };
        module.ops.iter().for_each(|new| roots.note(new));
        Ok(Some(vec![result]))
    })
}

/// The scores are measured on a copy of the module whose softmaxes have a provisional plan.
fn write_softmaxes(module: &mut Module, context: &Context) -> Result<()> {
    let constants = constants(module)?;
    let (ops, rows): (Vec<&Op>, Vec<Rows>) =
        module.ops.iter().filter_map(|op| Some((op, Rows::of(module, op, &constants)?))).unzip();
    if ops.is_empty() {
        return Ok(());
    }
    if lacks_its_samples(module, context) {
        return Err(samples_needed(PASS.name));
    }
    let mut draft = module.clone();
    let provisional: Vec<Plan> = rows.iter().map(Plan::provisional).collect();
    let scores = softmax::write_all(&mut draft, &rows, &provisional)?;
    let sites: Vec<Site<'_>> =
        ops.iter().zip(&rows).zip(scores).map(|((op, rows), scores)| Site { op, rows, scores }).collect();
    let network = Network::new(&draft)?;
    let calibration = Calibration::new(&draft, &network, true, context)?;
    let plans = scores::plans(module, &network, &calibration, &sites)?;
    softmax::write_all(module, &rows, &plans).map(drop)
}
