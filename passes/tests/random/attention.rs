//! Random small networks of what transformers are made of, at sizes that are mostly no power of two.

use chet_dialects::tensor::Function;
use chet_dialects::tensor::TensorOp::*;
use chet_dialects::{Module, Port, Type};
use chet_ir::{Dense, Value};
use rand::Rng;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;

use crate::networks::Builder;

/// Products of secrets and sums that are broadcast back, which no pass approximates.
pub fn products(rng: &mut StdRng) -> Module {
    network(rng, 3, |builder, x| match builder.rng.random_range(0..6) {
        0 => builder.secret_conv(x),
        1 => builder.centered(x),
        _ => builder.product(x),
    })
}

/// Softmaxes, norms and quotients.
pub fn functions(rng: &mut StdRng) -> Module {
    network(rng, 1, |builder, x| builder.function(x))
}

fn network(rng: &mut StdRng, most: usize, layer: impl Fn(&mut Builder<'_>, Value) -> Option<Value>) -> Module {
    let mut builder = Builder { module: Module::default(), rng };
    let rank = builder.rng.random_range(2..5);
    let shape = builder.some(rank, 1..[0, 0, 12, 7, 5][rank]);
    let mut x = builder.argument(shape);
    for _ in 0..builder.rng.random_range(1..=most) {
        x = layer(&mut builder, x).filter(|&y| builder.module.ty(y).elements() < 1500).unwrap_or(x);
    }
    builder.module.results.push((x, Port::default()));
    builder.module
}

impl Builder<'_> {
    fn argument(&mut self, shape: Vec<usize>) -> Value {
        self.module.add_arg(Type::Secret(shape.into()), Port::default())
    }

    fn axis(&mut self, x: Value) -> Option<usize> {
        let rank = self.shape(x).len();
        (rank > 0).then(|| self.rng.random_range(0..rank))
    }

    /// `x` through weights on its last axis.
    fn project(&mut self, x: Value, width: usize) -> Option<Value> {
        let inputs = *self.shape(x).last()?;
        let weights = self.constant(vec![inputs, width], inputs)?;
        self.op(MatMul, &[x, weights])
    }

    fn mirror(&mut self, x: Value) -> Option<Value> {
        let mut permutation: Vec<usize> = (0..self.shape(x).len()).collect();
        let matrix = permutation.len().checked_sub(2)?;
        permutation[matrix..].reverse();
        self.op(Transpose { permutation }, &[x])
    }

    fn product(&mut self, x: Value) -> Option<Value> {
        let shape = self.shape(x);
        let inner = *shape.last()?;
        let width = self.rng.random_range(1..10);
        let factors = match self.rng.random_range(0..5) {
            0 => [x, self.mirror(x)?],
            1 => [self.project(x, width)?, self.project(x, width).and_then(|keys| self.mirror(keys))?],
            2 if self.rng.random() => [x, self.argument(vec![inner])],
            2 => [self.argument(vec![inner]), self.mirror(x)?],
            kind => {
                let stack = shape[..shape.len().saturating_sub(2)].iter();
                let stack: Vec<usize> = stack.map(|&size| if self.rng.random_bool(0.3) { 1 } else { size }).collect();
                let other = self.argument([stack, vec![width, inner]].concat());
                if kind == 3 { [x, self.mirror(other)?] } else { [other, self.mirror(x)?] }
            }
        };
        self.op(MatMul, &factors)
    }

    fn secret_conv(&mut self, x: Value) -> Option<Value> {
        let shape = self.shape(x);
        let rank = shape.len().checked_sub(2).filter(|&rank| rank > 0)?;
        let groups = if self.rng.random() { shape[1] } else { 1 };
        let channels = groups * self.rng.random_range(1..4);
        let taps = self.some(rank, 1..3);
        let weights = self.argument([vec![channels, shape[1] / groups], taps].concat());
        let bias = if self.rng.random() { self.argument(vec![channels]) } else { self.constant(vec![channels], 9)? };
        let conv = Conv {
            strides: self.some(rank, 1..3).into(),
            pads: self.some(2 * rank, 0..2).into(),
            dilations: self.some(rank, 1..3).into(),
            groups,
        };
        self.op(conv, &[x, weights, bias])
    }

    fn axes(&mut self, x: Value) -> Vec<usize> {
        let mut axes: Vec<usize> = (0..self.shape(x).len()).collect();
        axes.shuffle(self.rng);
        axes.truncate(self.rng.random_range(1..3));
        axes
    }

    fn centered(&mut self, x: Value) -> Option<Value> {
        let axes = self.axes(x);
        let sum = self.op(Sum { axes }, &[x])?;
        let share = self.op(Poly { coefficients: vec![0.1, 0.2] }, &[sum])?;
        let total = self.op(Broadcast { shape: self.shape(x) }, &[share])?;
        self.op(Sub, &[x, total])
    }

    fn function(&mut self, x: Value) -> Option<Value> {
        let positive = self.op(Poly { coefficients: vec![0.3, 0.0, 4.0] }, &[x])?;
        let axes = self.axes(x);
        match self.rng.random_range(0..9) {
            kind @ 0..3 => {
                let axis = self.axis(x)?;
                let steepness = [0.5, 2.0, 6.0][self.rng.random_range(0..3)];
                let mut operands = vec![self.op(Poly { coefficients: vec![-40.0, steepness] }, &[x])?];
                if kind == 0 {
                    let shape = self.shape(x)[axis.saturating_sub(1)..].to_vec();
                    let kept =
                        Vec::from_iter((0..shape.iter().product()).map(|_| f64::from(self.rng.random_bool(0.6))));
                    operands.push(self.op(Constant { value: Dense::new(shape, kept).unwrap() }, &[])?);
                }
                self.op(Softmax { axis, log: kind == 1 }, &operands)
            }
            kind @ 3..5 => self.op(Normalize { axes, epsilon: 0.01, center: kind == 3 }, &[x]),
            5 => self.op(Norm { axes, p: 3.0 }, &[positive]),
            6 => self.op(LpNormalize { axes, p: 2.0, floor: 0.0 }, &[positive]),
            7 => {
                let sign = if self.rng.random() { 1.0 } else { -1.0 };
                let divisor = self.op(Poly { coefficients: vec![0.0, sign] }, &[positive])?;
                self.op(Div, &[x, divisor])
            }
            _ => {
                let function = [Function::Sqrt, Function::Log, Function::Pow][self.rng.random_range(0..3)];
                self.op(Activation { function, alpha: -1.5, beta: 0.0 }, &[positive])
            }
        }
    }
}
