//! Folds affine steps into the weights and bias of a neighbouring convolution or matrix product.

use chet_dialects::tensor::{TensorOp, constants};
use chet_dialects::{Module, Noted, Op};
use chet_ir::{Dense, Result, Value};

use super::array::Array;
use super::elementwise::as_polynomial;
use super::polynomial::{MAX_RATIO, Polynomial};
use crate::generic::dce::remove_dead_ops;

/// An op with weights.
struct Layer<'a> {
    op: &'a Op,
    kind: &'a TensorOp,
    /// Which operand is secret.
    read: usize,
    weights: Array,
    bias: Array,
}

impl<'a> Layer<'a> {
    fn is(op: &Op) -> bool {
        matches!(op.kind.tensor(), Some(TensorOp::Conv { .. } | TensorOp::ConvTranspose { .. } | TensorOp::MatMul))
    }

    fn of(op: &'a Op, constants: &[Option<Dense>]) -> Option<Self> {
        let constant = |at: usize| constants[op.operands.get(at)?.index()].as_ref();
        let (kind, read) = (op.kind.tensor()?, usize::from(constant(0).is_some()));
        let has_secret_bias = op.operands.len() > 2 && constant(2).is_none();
        if has_secret_bias || (read == 1 && *kind != TensorOp::MatMul) {
            return None;
        }
        Some(Self {
            op,
            kind,
            read,
            weights: constant(1 - read)?.into(),
            bias: constant(2).map_or(0.0.into(), Array::from),
        })
    }

    /// Lays a value for each channel of the input or the result over the weights.
    fn spread(&self, values: &Array, shape: &[usize], is_input: bool) -> Option<Array> {
        if let Some(value) = values.uniform() {
            return Some(value.into());
        }
        let weights = &self.weights.shape;
        let &(TensorOp::Conv { groups, .. } | TensorOp::ConvTranspose { groups, .. }) = self.kind else {
            // x W has its channels on the last axis. W x has them on the one before, unless x is a vector.
            let axis = shape.len().saturating_sub(1 + self.read);
            let data = values.along(axis, shape).filter(|_| weights.len() == 2)?;
            let shape = if is_input == (self.read == 0) { vec![data.len(), 1] } else { vec![data.len()] };
            return Some(Array { shape, data: data.into() });
        };
        let channels = values.along(1, shape)?;
        let on_first_axis = is_input == matches!(self.kind, TensorOp::ConvTranspose { .. });
        let channel = |i: usize, j: usize| if on_first_axis { i } else { i / (weights[0] / groups) * weights[1] + j };
        let data = (0..weights[0] * weights[1]).map(|at| channels[channel(at / weights[1], at % weights[1])]).collect();
        let shape = weights.iter().enumerate().map(|(axis, &size)| if axis < 2 { size } else { 1 }).collect();
        Some(Array { shape, data })
    }

    /// Makes it compute `affine` of its result.
    fn then(mut self, affine: &Polynomial, shape: &[usize]) -> Option<Self> {
        let (mut offset, mut factor) = (affine.coefficient(0), affine.coefficient(1));
        if !factor.is(1.0) {
            self.weights = self.weights.times(&self.spread(&factor, shape, false)?);
        }
        if *self.kind != TensorOp::MatMul {
            let vector = |array: &Array| Some(Array { shape: vec![shape[1]], data: array.along(1, shape)?.into() });
            (offset, factor) = (vector(&offset)?, vector(&factor)?);
        }
        self.bias = self.bias.times(&factor).plus(&offset);
        self.finite()
    }

    /// Makes it take `x` where it took `affine(x)`. Also returns what must still be added to `x` first.
    fn after(mut self, affine: &Polynomial, shape: &[usize]) -> Option<(Self, Array)> {
        let (offset, factor) = (affine.coefficient(0), affine.coefficient(1));
        let scaled = self.weights.times(&self.spread(&factor, shape, true)?);
        let mut left = Array::from(0.0);
        match self.response(&offset, shape) {
            Some(response) => self.bias = self.bias.plus(&response),
            None if factor.is(1.0) => return None,
            None => left = Some(offset.over(&factor)).filter(|left| left.is_within(MAX_RATIO))?,
        }
        self.weights = scaled;
        Some((self.finite()?, left))
    }

    /// What an offset on the input adds to the result, if a bias can say it. Padding has no offset, so there it cannot.
    fn response(&self, offset: &Array, shape: &[usize]) -> Option<Array> {
        let by_column = match self.kind {
            TensorOp::Conv { pads, .. } if pads.iter().all(|&pad| pad == 0) => false,
            TensorOp::MatMul if self.weights.shape.len() == 2 => self.read == 0,
            _ => return offset.is(0.0).then(|| 0.0.into()),
        };
        let terms = self.weights.times(&self.spread(offset, shape, true)?);
        let (rows, columns) = (terms.shape[0], terms.data.len() / terms.shape[0]);
        let mut sums = vec![0.0; if by_column { columns } else { rows }];
        for (row, terms) in terms.data.chunks(columns).enumerate() {
            terms.iter().enumerate().for_each(|(column, term)| sums[if by_column { column } else { row }] += term);
        }
        let shape = if self.read == 1 && shape.len() > 1 { vec![rows, 1] } else { vec![sums.len()] };
        Some(Array { shape, data: sums.into() })
    }

    fn finite(self) -> Option<Self> {
        (self.weights.is_finite() && self.bias.is_finite()).then_some(self)
    }

    /// The layer as it takes the place of `op`, on `x` plus `offset`.
    fn replacing(self, op: &Op, x: Value, offset: Array) -> Fold {
        let Self { read, weights, bias, .. } = self;
        Fold { result: op.results[0], layer: self.op.clone(), x, offset, read, weights, bias }
    }
}

/// A layer that is to compute some value in place of the op that does now.
struct Fold {
    result: Value,
    layer: Op,
    x: Value,
    offset: Array,
    read: usize,
    weights: Array,
    bias: Array,
}

impl Fold {
    fn emit(self, module: &mut Module) -> Result<()> {
        let loc = &self.layer.loc;
        let x = Polynomial::new([self.offset, 1.0.into()]).emit(module, self.x, loc)?;
        let mut operands = vec![self.weights.emit(module, loc)?];
        operands.insert(self.read, x);
        if !self.bias.is(0.0) {
            operands.push(self.bias.emit(module, loc)?);
        }
        let results = [self.result][..].into();
        module.push_checked(Op { operands: operands.into(), results, notes: Noted::default(), ..self.layer })
    }
}

/// The affine steps of a module. After `elementwise::gather`, one takes two ops at most: a product, and then a sum.
struct Steps<'a> {
    module: &'a Module,
    constants: Vec<Option<Dense>>,
    uses: Vec<u32>,
    definitions: Vec<Option<u32>>,
}

impl<'a> Steps<'a> {
    fn of(module: &'a Module) -> Result<Self> {
        Ok(Self { module, constants: constants(module)?, uses: module.use_counts(), definitions: module.definitions() })
    }

    /// The op that defines a value, if that value has one use.
    fn private(&self, value: Value) -> Option<&'a Op> {
        self.definitions[value.index()]
            .filter(|_| self.uses[value.index()] == 1)
            .map(|at| &self.module.ops[at as usize])
    }

    /// The affine steps that end at an op, the longer first, each with the value that it starts from.
    fn ending_at(&self, op: &Op) -> impl Iterator<Item = (Value, Polynomial)> + use<> {
        let affine = |op: &Op| as_polynomial(self.module, op, &self.constants).filter(|(_, p)| p.degree() <= 1);
        let short = affine(op);
        let long = short.as_ref().and_then(|(x, outer)| affine(self.private(*x)?).map(|(x, p)| (x, outer.of(&p))));
        long.into_iter().chain(short)
    }
}

/// Folds each affine step into the layer before it, and then each that is left into the layer after it.
pub(crate) fn fold(module: &mut Module) -> Result<()> {
    if !module.ops.iter().any(Layer::is) {
        return Ok(());
    }
    for find in [backward, forward] {
        let steps = Steps::of(module)?;
        let folds: Vec<Fold> = module.ops.iter().filter_map(|op| find(&steps, op)).collect();
        if !folds.is_empty() {
            let mut folds = folds.into_iter().peekable();
            module.rewrite_ops(|module, op| match folds.next_if(|fold| fold.result == op.results[0]) {
                Some(fold) => fold.emit(module),
                None => {
                    module.ops.push(op);
                    Ok(())
                }
            })?;
            remove_dead_ops(module);
        }
    }
    Ok(())
}

fn backward(steps: &Steps<'_>, op: &Op) -> Option<Fold> {
    steps.ending_at(op).find_map(|(y, affine)| {
        let layer = Layer::of(steps.private(y).filter(|op| Layer::is(op))?, &steps.constants)?;
        let x = layer.op.operands[layer.read];
        Some(layer.then(&affine, steps.module.ty(y).shape())?.replacing(op, x, 0.0.into()))
    })
}

fn forward(steps: &Steps<'_>, op: &Op) -> Option<Fold> {
    let input = op.operands.iter().find(|&&operand| Layer::is(op) && steps.module.ty(operand).is_secret())?;
    steps.ending_at(steps.private(*input)?).find_map(|(x, affine)| {
        let (layer, left) = Layer::of(op, &steps.constants)?.after(&affine, steps.module.ty(x).shape())?;
        Some(layer.replacing(op, x, left))
    })
}
