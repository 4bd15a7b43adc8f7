//! Follows a tensor back to the elements of the inputs that it holds.

use std::collections::HashMap;

use chet_dialects::tensor::TensorOp;
use chet_ir::{Result, Value};

use super::builder::{Builder, Source};
use super::constant::Constant;
use super::value::Tensor;

/// The ops that may lie between an input and a lookup. Exporters write a handful.
const MAX_DEPTH: usize = 32;
/// The largest constant that may be added to an index.
const MAX_OFFSET: f64 = (1u64 << 31) as f64;

/// A tensor each of whose elements is an element of an input, plus a whole number.
#[derive(Clone)]
struct Trace {
    /// The elements, numbered through all inputs in order.
    places: Tensor,
    offsets: Tensor,
}

#[derive(Default)]
pub(super) struct Tracer {
    found: HashMap<Value, Option<Trace>>,
}

/// The number of each input's first element.
fn starts(builder: &Builder<'_>) -> Vec<usize> {
    let sizes = builder.module.args.iter().map(|(arg, _)| builder.module.ty(*arg).elements());
    sizes.scan(0, |next, size| Some(std::mem::replace(next, *next + size))).collect()
}

impl Tracer {
    /// Where each element of a value comes from, if all come straight from the inputs.
    pub fn sources(&mut self, builder: &mut Builder<'_>, value: Value) -> Result<Option<Vec<Source>>> {
        let Some(trace) = self.trace(builder, value, MAX_DEPTH)? else { return Ok(None) };
        let starts = starts(builder);
        let source = |(&place, &offset): (&f64, &f64)| {
            let input = starts.partition_point(|&start| start <= place as usize) - 1;
            Source { input, element: place as usize - starts[input], offset: offset as i64 }
        };
        let known = trace.places.known().zip(trace.offsets.known());
        Ok(known.map(|(places, offsets)| places.to_floats().iter().zip(&*offsets.to_floats()).map(source).collect()))
    }

    /// Whether all elements of a value come straight from the inputs.
    pub fn reaches_inputs(&mut self, builder: &mut Builder<'_>, value: Value) -> Result<bool> {
        Ok(self.trace(builder, value, MAX_DEPTH)?.is_some())
    }

    fn trace(&mut self, builder: &mut Builder<'_>, value: Value, depth: usize) -> Result<Option<Trace>> {
        if !self.found.contains_key(&value) {
            let trace = if depth == 0 { None } else { self.replay(builder, value, depth - 1)? };
            self.found.insert(value, trace);
        }
        Ok(self.found[&value].clone())
    }

    /// Applies a value's op to the traces of its operands.
    fn replay(&mut self, builder: &mut Builder<'_>, value: Value, depth: usize) -> Result<Option<Trace>> {
        let shape = builder.module.ty(value).shape().to_vec();
        if let Some(&start) = starts(builder).get(value.index()) {
            builder.reserve(&shape)?;
            let places: Vec<f64> = (start..start + shape.iter().product::<usize>()).map(|place| place as f64).collect();
            let offsets = builder.broadcast(&Tensor::scalar(0.0), &shape)?;
            return Ok(Some(Trace { places: Constant::floats(shape, places).into(), offsets }));
        }
        let Some(op) = builder.definition(value) else { return Ok(None) };
        let (Some(kind), operands) = (op.kind.tensor().cloned(), op.operands.clone()) else { return Ok(None) };
        use TensorOp::{Add, Broadcast, Concat, Gather, Identity, Reshape, Sub, Transpose};
        match kind {
            Identity | Reshape { .. } | Transpose { .. } | Gather { .. } | Concat { .. } | Broadcast { .. } => {
                let traces = operands.iter().map(|&operand| self.trace(builder, operand, depth));
                let Some(traces) = traces.collect::<Result<Option<Vec<_>>>>()? else { return Ok(None) };
                let places =
                    builder.emit(kind.clone(), &traces.iter().map(|trace| &trace.places).collect::<Vec<_>>())?;
                let offsets = builder.emit(kind, &traces.iter().map(|trace| &trace.offsets).collect::<Vec<_>>())?;
                Ok(Some(Trace { places, offsets }))
            }
            Add | Sub => {
                let (x, shift) = match (builder.constant(operands[0]), builder.constant(operands[1])) {
                    (_, Some(shift)) => (operands[0], shift),
                    (Some(shift), _) if kind == Add => (operands[1], shift),
                    _ => return Ok(None),
                };
                if !shift.to_floats().iter().all(|shift| shift.fract() == 0.0 && shift.abs() < MAX_OFFSET) {
                    return Ok(None);
                }
                let Some(trace) = self.trace(builder, x, depth)? else { return Ok(None) };
                let offsets = builder.emit(kind, &[&trace.offsets, &shift.into()])?;
                Ok(Some(Trace { places: builder.broadcast(&trace.places, &shape)?, offsets }))
            }
            _ => Ok(None),
        }
    }
}
