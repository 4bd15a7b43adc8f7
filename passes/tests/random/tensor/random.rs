//! Seeded random `tensor` modules.

use chet_dialects::tensor::{Batch, Function, TensorOp, evaluate};
use chet_dialects::{Module, Port, Type};
use chet_ir::{Dense, Loc, Value};
use chet_passes::Samples;
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{Rng, SeedableRng};

pub struct Builder {
    pub module: Module,
    pub random: StdRng,
}

impl Builder {
    pub fn new(seed: u64, shape: &[usize]) -> (Self, Value) {
        let mut module = Module::default();
        let x = module.add_arg(Type::Secret(shape.into()), Port::default());
        (Self { module, random: StdRng::seed_from_u64(seed) }, x)
    }

    pub fn push(&mut self, op: TensorOp, operands: &[Value]) -> Option<Value> {
        self.module.push(op.into(), operands, &Loc::default()).ok()
    }

    pub fn constant(&mut self, shape: &[usize], low: f64, high: f64) -> Value {
        let data: Vec<f64> = (0..shape.iter().product()).map(|_| self.random.random_range(low..=high)).collect();
        self.push(TensorOp::Constant { value: Dense::new(shape.to_vec(), data).unwrap() }, &[]).unwrap()
    }

    pub fn finish(mut self, results: &[Value]) -> Module {
        self.module.results = results.iter().map(|&value| (value, Port::default())).collect();
        self.module.verify().unwrap();
        self.module
    }

    fn below(&mut self, limit: usize) -> usize {
        self.random.random_range(0..limit.max(1))
    }

    /// A constant that broadcasts to a shape. Now and then it is all zeros or all ones.
    fn operand(&mut self, shape: &[usize]) -> Value {
        let (kept, all) = (self.below(shape.len() + 2), self.below(8) == 0);
        let shape: Vec<usize> =
            (0..shape.len()).map(|axis| if all || axis == kept { shape[axis] } else { 1 }).collect();
        let (low, high) = [(0.0, 0.0), (1.0, 1.0)].get(self.below(12)).copied().unwrap_or((-1.5, 1.5));
        self.constant(&shape, low, high)
    }

    /// One more op on `x`, unless the one that is drawn does not fit.
    fn grow(&mut self, x: Value, other: Value, smooth: bool) -> Option<Value> {
        use TensorOp::*;
        let shape = self.module.ty(x).shape().to_vec();
        let arithmetic = [Add, Sub, Mul, Mul].choose(&mut self.random)?.clone();
        let (size, axis) = (1 + self.below(6), self.below(shape.len()));
        let mut operands = vec![x];
        let op = match self.below(20) {
            0..=4 => {
                operands.insert(self.below(2), self.operand(&shape));
                arithmetic
            }
            5..=8 => {
                operands.push(other);
                arithmetic
            }
            9 => Poly { coefficients: (0..size.min(4)).map(|_| self.random.random_range(-1.0..1.0)).collect() },
            10 => {
                let channels = [*shape.get(1)?];
                operands.extend([-1.0, -1.0, -1.0, 0.5].map(|low| self.constant(&channels, low, 1.5)));
                BatchNorm { epsilon: 1e-5 }
            }
            11..=13 => {
                let (channels, groups, transposed) = (*shape.get(1)?, 1 + self.below(2), self.below(3) == 0);
                let mut weights =
                    if transposed { vec![channels, size] } else { vec![size * groups, (channels / groups).max(1)] };
                weights.resize(shape.len(), 1 + self.below(2));
                operands.push(self.constant(&weights, -0.6, 0.6));
                operands.extend((self.below(2) == 0).then(|| self.constant(&[size * groups], -1.0, 1.0)));
                let (pads, strides) =
                    (vec![self.below(2); 2 * (shape.len() - 2)], vec![1 + self.below(2); shape.len() - 2]);
                match transposed {
                    true => ConvTranspose {
                        strides: strides.into(),
                        pads: pads.into(),
                        dilations: [].into(),
                        output_padding: [].into(),
                        groups,
                    },
                    false => Conv { strides: strides.into(), pads: pads.into(), dilations: [].into(), groups },
                }
            }
            14..=15 => {
                let (last, inner) = (*shape.last()?, shape[shape.len().saturating_sub(2)]);
                let forms = [
                    (1, vec![last, size]),
                    (0, vec![size, inner]),
                    (1, vec![last]),
                    (0, vec![inner]),
                    (1, vec![2, last, size]),
                ];
                let (at, weights) = forms.choose(&mut self.random)?;
                operands.insert(*at, self.constant(weights, -0.6, 0.6));
                let product = self.push(MatMul, &operands)?;
                let shape = self.module.ty(product).shape().to_vec();
                operands.extend((self.below(2) == 0).then(|| self.operand(&shape)));
                MatMul
            }
            16 => {
                let elements = shape.iter().product();
                let shapes = [vec![elements], vec![1, elements], shape.iter().rev().copied().collect(), shape.clone()];
                Reshape { shape: shapes.choose(&mut self.random)?.clone() }
            }
            17 => {
                let mut permutation = Vec::from_iter(0..shape.len());
                permutation.shuffle(&mut self.random);
                Transpose { permutation }
            }
            18 => {
                let ops = [Identity, Sum { axes: vec![axis] }, Concat { axis }, Gather { axis, indices: vec![1, 0] }];
                ops.choose(&mut self.random)?.clone()
            }
            _ if smooth => Activation { function: Function::Sigmoid, alpha: 0.0, beta: 0.0 },
            _ => {
                // Near its pole a singular function magnifies the rounding of doubles past any bound.
                let regular = Vec::from_iter(Function::ALL.iter().filter(|function| !function.is_singular()));
                Activation { function: **regular.choose(&mut self.random)?, alpha: 0.3, beta: 0.5 }
            }
        };
        self.push(op, &operands).filter(|&value| self.module.ty(value).elements() <= 400)
    }
}

/// A module of about a dozen ops. With `smooth`, none has a kink.
pub fn module(seed: u64, smooth: bool) -> Module {
    let (mut builder, x) = Builder::new(seed, [&[1, 2, 3, 3][..], &[2, 4, 3], &[1, 4], &[3]][seed as usize % 4]);
    let mut values = vec![x];
    for _ in 0..14 {
        let [x, other] =
            [builder.below(5) / 4, builder.below(4)].map(|back| values[values.len().saturating_sub(1 + back)]);
        values.extend(builder.grow(x, other, smooth));
    }
    let extra = values[builder.below(values.len())];
    builder.finish(&[values[values.len() - 1], extra][..1 + usize::from(seed.is_multiple_of(3))])
}

/// Samples that are uniform within -1 and 1.
pub fn samples(module: &Module, count: usize, seed: u64) -> Samples {
    let mut random = StdRng::seed_from_u64(seed);
    let mut tensor = |arg: Value| (0..module.ty(arg).elements()).map(|_| random.random_range(-1.0..1.0)).collect();
    (0..count).map(|_| module.args.iter().map(|(arg, _)| tensor(*arg)).collect()).collect()
}

pub fn batches(samples: &Samples) -> Vec<Batch> {
    let input = |at: usize| Batch::from_samples(&Vec::from_iter(samples.iter().map(|sample| &sample[at])));
    (0..samples[0].len()).map(input).collect()
}

/// Every output of every sample, by the dialect's own evaluator.
pub fn outputs(module: &Module, samples: &Samples) -> Vec<f64> {
    let answers = module.results.iter().filter(|(_, port)| !port.guard).count();
    evaluate(module, &batches(samples), |_, _| {}).unwrap()[..answers]
        .iter()
        .flat_map(|batch| batch.data.to_vec())
        .collect()
}
