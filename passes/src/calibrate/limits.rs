//! How large each result can be, whatever the samples show.
//!
//! No sample may hold a fraud or a match, and such a row must still be answered. Interval arithmetic bounds a result
//! from the inputs that the client accepts, or from the last activations, whose guards keep them to their domains.

use chet_dialects::tensor::{Comparisons, LinearMap, OpKind, constants};
use chet_dialects::{Module, Range};
use chet_ir::{Result, Value};

use super::calibration::Calibration;
use super::curve::Curve;

/// The most terms that are followed. A model with more has its limits from the samples.
const MAX_TERMS: f64 = (1u64 << 27) as f64;
/// A domain passes the samples by about this many widths of their range at most.
const DOMAIN_MARGIN: f64 = 1.0;

/// For each op, whether a result depends on it through linear ops alone.
fn tail_of(module: &Module) -> Vec<bool> {
    let mut needed = vec![false; module.value_count()];
    module.results.iter().for_each(|(result, _)| needed[result.index()] = true);
    let mut tail = vec![false; module.ops.len()];
    for (at, op) in module.ops.iter().enumerate().rev() {
        tail[at] = needed[op.results[0].index()] && module.ty(op.results[0]).is_secret();
        if tail[at] && OpKind::of(module, op) == Some(OpKind::Linear) {
            op.operands.iter().for_each(|operand| needed[operand.index()] = true);
        }
    }
    tail
}

/// The interval of each element of a linear op's result.
fn through(map: &LinearMap, elements: usize, operands: &[&[Range]]) -> Vec<Range> {
    let mut entries = Vec::new();
    let row = |row: usize| {
        let mut sum = Range::point(map.row(row, &mut entries));
        for entry in entries.drain(..) {
            let Range { low, high } = operands[entry.operand as usize][entry.index as usize];
            sum.low += (entry.weight * low).min(entry.weight * high);
            sum.high += (entry.weight * low).max(entry.weight * high);
        }
        sum
    };
    (0..elements).map(row).collect()
}

/// For each result: the largest absolute value that it can have, unless a product or a steep function is in the way.
pub(super) fn bounds(module: &Module, calibration: &Calibration<'_>) -> Result<Vec<Option<f64>>> {
    let constants = constants(module)?;
    let mut intervals: Vec<Option<Vec<Range>>> = vec![None; module.value_count()];
    for (input, (arg, port)) in module.args.iter().enumerate() {
        let mut port = port.clone();
        calibration.write_range(input, &mut port);
        let measured = |at, range| port.units.as_ref().map_or(range, |units| units.measure_range(at, range));
        intervals[arg.index()] =
            (0..module.ty(*arg).elements()).map(|at| Some(measured(at, port.accepts(at)?))).collect();
    }
    let mut uses = module.use_counts();
    let mut terms = 0.0;
    for (op, _) in module.ops.iter().zip(tail_of(module)).filter(|(_, is_needed)| *is_needed) {
        let elements = module.ty(op.results[0]).elements();
        let of_curve = |curve: Curve| {
            let domain = calibration.range(curve.operand)?.widened(DOMAIN_MARGIN);
            let domain = curve.pivot().map_or(domain, |pivot| domain.join(Range::point(pivot)));
            curve.is_gentle().then(|| vec![curve.image(domain); elements])
        };
        let mut of_linear = || {
            let map = LinearMap::of(module, op, &constants)?;
            let operands = op.operands.iter().map(|&operand| match module.ty(operand).is_secret() {
                true => intervals[operand.index()].as_deref(),
                false => Some(&[][..]),
            });
            let operands: Vec<&[Range]> = operands.collect::<Option<_>>()?;
            terms += elements as f64 * map.row_length();
            (terms <= MAX_TERMS).then(|| through(&map, elements, &operands))
        };
        intervals[op.results[0].index()] = match OpKind::of(module, op) {
            Some(OpKind::Linear) => of_linear(),
            Some(OpKind::Slotwise) => Curve::of(module, op).and_then(of_curve),
            Some(OpKind::Comparison) => op.kind.tensor().and_then(Comparisons::of).map(Comparisons::ranges),
            Some(OpKind::Bilinear | OpKind::Decomposed) | None => None,
        };
        for operand in &op.operands {
            uses[operand.index()] -= 1;
            intervals[operand.index()].take_if(|_| uses[operand.index()] == 0);
        }
    }
    let bound = |intervals: &Vec<Range>| intervals.iter().map(|range| range.magnitude()).max_by(f64::total_cmp);
    let of_result = |(result, _): &(Value, _)| intervals[result.index()].as_ref().and_then(bound);
    Ok(module.results.iter().map(|result| of_result(result).filter(|bound| bound.is_finite())).collect())
}
