//! How far past the samples a rare row may take each value.

use chet_dialects::tensor::{OpKind, TensorOp};
use chet_dialects::{Module, Op, Range};
use chet_ir::Value;

use super::calibration::Calibration;
use super::curve::Curve;
use super::flats::Hidden;
use super::network::Network;
use super::space::off_poles;

/// An activation's operand may go this share of the way to its reach. The margin of its domain makes up the rest.
const REACH_SHARE: f64 = 0.7;
/// Where errors grow with the values, an output may be this many times the samples'. Each doubling costs every scale
/// about a bit.
const GROWTH: f64 = 32.0;

/// Whether an op magnifies errors the more, the larger its operands are.
fn steepens(module: &Module, op: &Op) -> bool {
    match OpKind::of(module, op) {
        Some(OpKind::Slotwise) if matches!(op.kind.tensor(), Some(TensorOp::Activation { .. })) => {
            Curve::of(module, op).is_some_and(|curve| !curve.is_gentle())
        }
        Some(OpKind::Slotwise | OpKind::Bilinear | OpKind::Decomposed) => module.ty(op.results[0]).is_secret(),
        Some(OpKind::Linear | OpKind::Comparison) | None => false,
    }
}

pub(super) fn of_values(
    module: &Module,
    network: &Network,
    calibration: &Calibration<'_>,
    hidden: Option<&Hidden>,
) -> Vec<(Value, Range)> {
    let seen = |value: Value| {
        let hidden = hidden.and_then(|hidden| hidden.ranges[value.index()]);
        calibration.range(value).into_iter().chain(hidden).reduce(Range::join).unwrap_or(Range::point(0.0))
    };
    let mut limits = off_poles(module, &calibration.survey);
    let (gentle, steep): (Vec<_>, Vec<_>) = Curve::all(module).into_iter().partition(|curve| curve.is_gentle());
    for operand in gentle.iter().map(|curve| curve.operand) {
        let near = calibration.reach(operand).map(|reach| reach.widened((REACH_SHARE - 1.0) / 2.0));
        limits.push((operand, near.map_or(seen(operand), |near| near.join(seen(operand)))));
    }
    for curve in steep.iter().filter(|curve| !curve.is_singular()) {
        limits.push((curve.operand, seen(curve.operand)));
    }
    let steepens = module.ops.iter().any(|op| steepens(module, op));
    for &result in &network.results {
        let most = if steepens { GROWTH * seen(result).magnitude() } else { f64::MAX };
        limits.push((result, Range { low: -most, high: most }));
    }
    // A series that came with the module is of no use outside its domain.
    for op in module.ops.iter().filter(|op| module.ty(op.results[0]).is_secret()) {
        if let Some(TensorOp::Chebyshev { domain, .. }) = op.kind.tensor() {
            limits.push((op.operands[0], domain.join(seen(op.operands[0]))));
        }
    }
    limits
}
