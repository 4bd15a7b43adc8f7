//! Follows a tensor back to the elements of the inputs that it holds.

use std::collections::HashMap;
use std::rc::Rc;

use chet_dialects::tensor::{TensorOp, strides};
use chet_ir::{Result, Value};

use super::builder::{Builder, Source, offset};
use super::mapping::{Affine, Fraction, Mapping, Rest};

/// The ops that may lie between an input and a lookup. Exporters write a handful.
const MAX_DEPTH: usize = 32;
/// The elements and cases that one tracer may hold, which bounds its memory. What lies beyond counts as computed.
const MAX_TRACED: usize = 1 << 22;

/// An element that is a function of one element of an input.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Origin {
    pub input: usize,
    pub element: usize,
    pub mapping: Mapping,
    /// What became of the element's fraction before any table.
    pub fraction: Fraction,
}

/// The origin of each element of a tensor, where it has one.
pub(super) type Origins = Rc<[Option<Origin>]>;

impl Origin {
    /// The origin of a function of this element.
    pub fn then(&self, next: &Mapping) -> Option<Self> {
        let mapping = self.mapping.then(next)?;
        let fraction = mapping.affine().map_or(self.fraction, |affine| affine.fraction);
        Some(Self { mapping, fraction, ..*self })
    }

    /// The element itself plus a whole number, if this is no more.
    pub fn source(&self) -> Option<Source> {
        let offset = self.mapping.affine().filter(|_| self.mapping.cases.is_empty())?.shift()?;
        Some(Source { input: self.input, element: self.element, offset })
    }
}

#[derive(Default)]
pub(super) struct Tracer {
    found: HashMap<Value, Option<Origins>>,
    held: usize,
}

/// For each element of `shape`: its position in a tensor of shape `own` that is broadcast to it.
fn broadcast_positions(own: &[usize], shape: &[usize]) -> impl Iterator<Item = usize> + use<> {
    let steps = own.iter().zip(strides(own)).map(|(&size, stride)| if size == 1 { 0 } else { stride });
    let steps: Vec<usize> = std::iter::repeat_n(0, shape.len() - own.len()).chain(steps).collect();
    let shape = shape.to_vec();
    (0..shape.iter().product()).map(move |index| offset(index, &shape, &steps))
}

/// For each element of the result of an op that only moves elements: its operand, and its position there.
fn moves(op: &TensorOp, operands: &[&[usize]], shape: &[usize]) -> Option<Vec<(usize, usize)>> {
    let all = 0..shape.iter().product();
    let inner = |axis: usize| shape[axis + 1..].iter().product::<usize>();
    Some(match op {
        TensorOp::Broadcast { .. } => broadcast_positions(operands[0], shape).map(|at| (0, at)).collect(),
        TensorOp::Transpose { permutation } => {
            let own = strides(operands[0]);
            let steps: Vec<usize> = permutation.iter().map(|&axis| own[axis]).collect();
            all.map(|index| (0, offset(index, shape, &steps))).collect()
        }
        TensorOp::Gather { axis, indices } => {
            let inner = inner(*axis);
            let row = |at: usize| at / indices.len() * operands[0][*axis] + indices[at % indices.len()];
            all.map(|index| (0, row(index / inner) * inner + index % inner)).collect()
        }
        TensorOp::Concat { axis } => {
            let mut moves = Vec::new();
            for row in 0..shape[..*axis].iter().product() {
                for (operand, own) in operands.iter().enumerate() {
                    let length = own[*axis] * inner(*axis);
                    moves.extend((0..length).map(|at| (operand, row * length + at)));
                }
            }
            moves
        }
        _ => return None,
    })
}

impl Tracer {
    /// The origins of a value's elements, unless its op computes them in some other way.
    pub fn origins(&mut self, builder: &Builder<'_>, value: Value) -> Option<Origins> {
        self.trace(builder, value, MAX_DEPTH)
    }

    /// Whether all elements of a value can be looked up by the client's indicators.
    pub fn reaches_inputs(&mut self, builder: &mut Builder<'_>, value: Value) -> Result<bool> {
        builder.budget.spend(builder.module.ty(value).elements())?;
        let is_key = |origin: &Origin| origin.mapping.affine().is_none_or(|affine| affine.shift().is_some());
        let origins = self.origins(builder, value);
        Ok(origins.is_some_and(|origins| origins.iter().all(|origin| origin.as_ref().is_some_and(is_key))))
    }

    fn trace(&mut self, builder: &Builder<'_>, value: Value, depth: usize) -> Option<Origins> {
        if let Some(origins) = builder.origins.get(&value) {
            return Some(origins.clone());
        }
        if !self.found.contains_key(&value) {
            let origins = depth.checked_sub(1).and_then(|depth| self.replay(builder, value, depth));
            self.found.insert(value, origins);
        }
        self.found[&value].clone()
    }

    fn hold(&mut self, count: usize) -> Option<()> {
        self.held = Some(self.held.saturating_add(count)).filter(|&held| held <= MAX_TRACED)?;
        Some(())
    }

    /// Applies a value's op to the origins of its operands.
    fn replay(&mut self, builder: &Builder<'_>, value: Value, depth: usize) -> Option<Origins> {
        let ty = builder.module.ty(value);
        if let Some((_, port)) = builder.module.args.get(value.index()) {
            self.hold(ty.elements())?;
            let affine = if port.whole { Affine::TRUNCATION } else { Affine::IDENTITY };
            let first = Origin { input: value.index(), element: 0, mapping: affine.into(), fraction: affine.fraction };
            return Some((0..ty.elements()).map(|element| Some(Origin { element, ..first.clone() })).collect());
        }
        let op = builder.definition(value)?;
        match op.kind.tensor()? {
            // That is how a cast to an integer is written.
            TensorOp::Identity if builder.provisional.contains_key(&value) => {
                let origins = self.trace(builder, op.operands[0], depth)?;
                self.mapped(origins.iter().map(|origin| (origin, Affine::TRUNCATION)))
            }
            TensorOp::Identity | TensorOp::Reshape { .. } => self.trace(builder, op.operands[0], depth),
            kind @ (TensorOp::Add | TensorOp::Sub | TensorOp::Mul) => {
                let secret = op.operands.iter().position(|&operand| builder.module.ty(operand).is_secret())?;
                let origins = self.trace(builder, op.operands[secret], depth)?;
                let constant = builder.constant(op.operands[1 - secret])?;
                let numbers = constant.to_floats();
                let affine = |number: f64| match kind {
                    TensorOp::Mul => Affine { scale: number, ..Affine::IDENTITY },
                    TensorOp::Add => Affine { offset: number, ..Affine::IDENTITY },
                    _ if secret == 0 => Affine { offset: -number, ..Affine::IDENTITY },
                    _ => Affine { scale: -1.0, offset: number, ..Affine::IDENTITY },
                };
                let own = broadcast_positions(builder.module.ty(op.operands[secret]).shape(), ty.shape());
                let pairs = own.zip(broadcast_positions(&constant.shape, ty.shape()));
                self.mapped(pairs.map(|(own, theirs)| (&origins[own], affine(numbers[theirs]))))
            }
            kind @ (TensorOp::Broadcast { .. }
            | TensorOp::Transpose { .. }
            | TensorOp::Gather { .. }
            | TensorOp::Concat { .. }) => {
                let traces: Vec<_> = op.operands.iter().map(|&operand| self.trace(builder, operand, depth)).collect();
                traces.iter().flatten().next()?;
                self.hold(ty.elements())?;
                let shapes: Vec<&[usize]> = op.operands.iter().map(|&own| builder.module.ty(own).shape()).collect();
                let moved = |(operand, at): (usize, usize)| traces[operand].as_ref()?[at].clone();
                Some(moves(kind, &shapes, ty.shape())?.into_iter().map(moved).collect())
            }
            _ => None,
        }
    }

    /// Each origin, followed by its affine step. An origin is never lost in part: if one has no successor, none has.
    fn mapped<'a>(&mut self, steps: impl Iterator<Item = (&'a Option<Origin>, Affine)>) -> Option<Origins> {
        let mut next = Mapping::from(Affine::IDENTITY);
        let mut mapped = Vec::new();
        for (origin, affine) in steps {
            self.hold(1 + origin.as_ref().map_or(0, |origin| origin.mapping.cases.len()))?;
            next.rest = Rest::Affine(affine);
            mapped.push(match origin {
                Some(origin) => Some(origin.then(&next)?),
                None => None,
            });
        }
        Some(mapped.into())
    }
}
