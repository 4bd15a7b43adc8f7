//! Sees the matrix product in distances that are written with broadcasting.
//!
//! `sum((x - c)², axis)` compares one vector with many, and as it stands takes a product of ciphertexts for each pair
//! of elements. But it is `sum(x²) - 2 c x + sum(c²)`: one square of the short vector, and a matrix of weights.

use chet_dialects::tensor::{TensorOp, constants};
use chet_dialects::{Module, Op};
use chet_ir::{Dense, Loc, Result, Value};

use super::array::Array;
use super::polynomial::Polynomial;

/// The elementwise ops that may lie between the short vector and the sum.
const MAX_DEPTH: usize = 8;

/// A tensor that is a polynomial of a smaller one, which broadcasts to it.
struct Spread {
    base: Value,
    polynomial: Polynomial,
}

struct Finder<'a> {
    module: &'a Module,
    constants: Vec<Option<Dense>>,
    definitions: Vec<Option<u32>>,
}

impl Finder<'_> {
    /// A value as a polynomial of degree two at most, of something with fewer than `elements`.
    fn spread(&self, value: Value, elements: usize, depth: usize) -> Option<Spread> {
        if self.module.ty(value).elements() < elements {
            return Some(Spread { base: value, polynomial: Polynomial::x() });
        }
        let op = &self.module.ops[self.definitions[value.index()].filter(|_| depth > 0)? as usize];
        let kind = op.kind.tensor()?;
        let mut base = None;
        let mut operand = |at: usize| match &self.constants[op.operands[at].index()] {
            Some(constant) => Some(Polynomial::new([constant])),
            None => {
                let spread = self.spread(op.operands[at], elements, depth - 1)?;
                (*base.get_or_insert(spread.base) == spread.base).then_some(spread.polynomial)
            }
        };
        let polynomial = match kind {
            TensorOp::Broadcast { .. } => operand(0)?,
            TensorOp::Poly { coefficients } if coefficients.len() <= 3 => {
                Polynomial::new(coefficients.iter().copied()).of(&operand(0)?)
            }
            TensorOp::Add => operand(0)?.plus(&operand(1)?),
            TensorOp::Sub => operand(0)?.plus(&operand(1)?.times(&Polynomial::new([-1.0]))),
            TensorOp::Mul if op.operands[0] == op.operands[1] => operand(0).map(|factor| factor.times(&factor))?,
            TensorOp::Mul => operand(0)?.times(&operand(1)?),
            _ => return None,
        };
        Some(Spread { base: base?, polynomial }).filter(|spread| spread.polynomial.degree() <= 2)
    }

    fn distances(&self, op: &Op) -> Option<Distances> {
        let TensorOp::Sum { axes } = op.kind.tensor()? else { return None };
        let terms = self.module.ty(op.operands[0]);
        let Spread { base, polynomial } =
            self.spread(op.operands[0], terms.elements(), MAX_DEPTH).filter(|_| terms.is_secret())?;
        let own = padded(self.module.ty(base).shape(), terms.shape().len());
        let has_shared_axes = axes.iter().all(|&axis| own[axis] == terms.shape()[axis]);
        let is_distance = self.module.ty(base).is_secret() && polynomial.degree() == 2 && polynomial.is_computable();
        (is_distance && has_shared_axes).then(|| Distances {
            result: op.results[0],
            base,
            polynomial,
            own,
            terms: terms.shape().to_vec(),
            axes: axes.clone(),
        })
    }
}

fn padded(shape: &[usize], rank: usize) -> Vec<usize> {
    [&vec![1; rank - shape.len()], shape].concat()
}

/// An array's sums along some axes of a shape that it broadcasts to.
fn summed(array: &Array, shape: &[usize], axes: &[usize]) -> Array {
    let mut sum = Array { shape: padded(&array.shape, shape.len()), data: array.data.clone() };
    for &axis in axes {
        let size = std::mem::replace(&mut sum.shape[axis], 1);
        let inner: usize = sum.shape[axis + 1..].iter().product();
        let repeats = (shape[axis] / size) as f64;
        let column = |block: &[f64], at: usize| repeats * block[at..].iter().step_by(inner).sum::<f64>();
        sum.data =
            sum.data.chunks(size * inner).flat_map(|block| (0..inner).map(move |at| column(block, at))).collect();
    }
    sum
}

/// The sum, along `axes`, of a quadratic polynomial of `base` whose coefficients spread it to the shape `terms`.
struct Distances {
    result: Value,
    base: Value,
    polynomial: Polynomial,
    /// The shape of `base`, with as many axes as `terms`.
    own: Vec<usize>,
    terms: Vec<usize>,
    axes: Vec<usize>,
}

impl Distances {
    /// The axes along which `base` is repeated.
    fn repeated(&self) -> Vec<usize> {
        (0..self.terms.len()).filter(|&axis| self.own[axis] < self.terms[axis]).collect()
    }

    /// The middle of the vectors that `base` is compared with. Measured from there, the three terms cancel least.
    fn centre(&self) -> Array {
        let (linear, square) = (self.polynomial.coefficient(1), self.polynomial.coefficient(2));
        let total = |array: Array| summed(&array, &self.terms, &self.repeated());
        total(linear.times(&square)).over(&total(square.times(&square))).times(&(-0.5).into())
    }

    /// Appends the sum of `x` times `weights` as a matrix product. `x` has the shape `own`.
    fn product(&self, module: &mut Module, x: Value, weights: &Array, loc: &Loc) -> Result<Value> {
        let repeated = self.repeated();
        let stacked: Vec<usize> =
            (0..self.own.len()).filter(|axis| !repeated.contains(axis) && !self.axes.contains(axis)).collect();
        let order = [&stacked[..], &self.axes, &repeated].concat();
        let sizes = |shape: &[usize], axes: &[usize]| axes.iter().map(|&axis| shape[axis]).collect::<Vec<_>>();
        let count = |axes: &[usize]| sizes(&self.terms, axes).iter().product::<usize>();
        let mut full = padded(&weights.shape, self.own.len());
        self.axes.iter().chain(&repeated).for_each(|&axis| full[axis] = self.terms[axis]);
        // Weights that are the same throughout the stack make one plain matrix.
        let stack: Vec<usize> = sizes(&full, &stacked).into_iter().skip_while(|&size| size == 1).collect();

        let weights = weights.emit(module, loc)?;
        let mut push = |kind: TensorOp, operands: &[Value]| module.push(kind.into(), operands, loc);
        let weights = push(TensorOp::Broadcast { shape: full }, &[weights])?;
        let weights = push(TensorOp::Transpose { permutation: order.clone() }, &[weights])?;
        let weights =
            push(TensorOp::Reshape { shape: [stack, vec![count(&self.axes), count(&repeated)]].concat() }, &[weights])?;
        let rows = push(TensorOp::Transpose { permutation: order.clone() }, &[x])?;
        let rows = push(
            TensorOp::Reshape { shape: [sizes(&self.own, &stacked), vec![1, count(&self.axes)]].concat() },
            &[rows],
        )?;
        let sums = push(TensorOp::MatMul, &[rows, weights])?;
        let shape = order.iter().map(|axis| if self.axes.contains(axis) { 1 } else { self.terms[*axis] }).collect();
        let sums = push(TensorOp::Reshape { shape }, &[sums])?;
        let mut back = Vec::from_iter(0..order.len());
        back.sort_by_key(|&at| order[at]);
        push(TensorOp::Transpose { permutation: back }, &[sums])
    }

    /// Appends the sum of `x` times `weights`, which is one sum for all if they do not differ where `x` is repeated.
    fn weighted_sum(&self, module: &mut Module, x: Value, weights: &Array, loc: &Loc) -> Result<Value> {
        let shape = padded(&weights.shape, self.own.len());
        if self.repeated().iter().any(|&axis| shape[axis] > 1) {
            return self.product(module, x, weights, loc);
        }
        let terms = Polynomial::new([0.0.into(), weights.clone()]).emit(module, x, loc)?;
        module.push(TensorOp::Sum { axes: self.axes.clone() }.into(), &[terms], loc)
    }

    /// Appends the ops that take the place of the sum.
    fn emit(&self, module: &mut Module, sum: Op) -> Result<()> {
        let loc = &sum.loc;
        let centre = self.centre();
        let polynomial = self.polynomial.of(&Polynomial::new([centre.clone(), 1.0.into()]));
        let x = module.push(TensorOp::Reshape { shape: self.own.clone() }.into(), &[self.base], loc)?;
        let x = Polynomial::new([centre.times(&(-1.0).into()), 1.0.into()]).emit(module, x, loc)?;
        let squares = Polynomial::new([0.0, 0.0, 1.0]).emit(module, x, loc)?;
        let quadratic = self.weighted_sum(module, squares, &polynomial.coefficient(2), loc)?;
        let linear = self.weighted_sum(module, x, &polynomial.coefficient(1), loc)?;
        let constant = summed(&polynomial.coefficient(0), &self.terms, &self.axes).emit(module, loc)?;
        let affine = module.push(TensorOp::Add.into(), &[linear, constant], loc)?;
        let total = module.push(TensorOp::Add.into(), &[affine, quadratic], loc)?;
        let shape = module.ty(self.result).shape().to_vec();
        module.push_checked(Op { kind: TensorOp::Broadcast { shape }.into(), operands: [total][..].into(), ..sum })
    }
}

/// Rewrites each such sum, and returns whether there was one. It leaves ops that are no longer used.
pub(super) fn expand(module: &mut Module) -> Result<bool> {
    if !module.ops.iter().any(|op| matches!(op.kind.tensor(), Some(TensorOp::Sum { .. }))) {
        return Ok(false);
    }
    let finder = Finder { module, constants: constants(module)?, definitions: module.definitions() };
    let found: Vec<Distances> = module.ops.iter().filter_map(|op| finder.distances(op)).collect();
    if found.is_empty() {
        return Ok(false);
    }
    let mut found = found.into_iter().peekable();
    module.rewrite_ops(|module, op| match found.next_if(|distances| distances.result == op.results[0]) {
        Some(distances) => distances.emit(module, op),
        None => {
            module.ops.push(op);
            Ok(())
        }
    })?;
    Ok(true)
}
