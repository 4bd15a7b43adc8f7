//! Random small networks: odd sizes, uneven padding, strides, branches and dense heads.

use chet_dialects::tensor::TensorOp::{self, *};
use chet_dialects::{Module, Port, Type};
use chet_ir::{Dense, Loc, Value};
use rand::Rng;
use rand::rngs::StdRng;

pub struct Builder<'a> {
    pub module: Module,
    pub rng: &'a mut StdRng,
}

pub fn random(rng: &mut StdRng) -> Module {
    let mut shape = vec![[1, 1, 1, 2][rng.random_range(0..4)], rng.random_range(1..6)];
    shape.extend((0..[1, 2, 2, 2][rng.random_range(0..4)]).map(|_| rng.random_range(3..10)));
    let mut builder = Builder { module: Module::default(), rng };
    let mut x = builder.module.add_arg(Type::Secret(shape.into()), Port::default());
    for _ in 0..builder.rng.random_range(1..6) {
        // A window may not fit what is left of the image.
        x = builder.layer(x).filter(|&y| builder.module.ty(y).elements() < 1500).unwrap_or(x);
    }
    if builder.rng.random_bool(0.2) {
        builder.module.results.push((x, Port::default()));
    }
    for _ in 0..builder.rng.random_range(0..3) {
        x = builder.dense(x).unwrap();
    }
    builder.module.results.push((x, Port::default()));
    builder.module
}

/// Convolutions around global averages. Their masks are sparse and regular, and so are rounded unevenly.
pub fn pooled(rng: &mut StdRng) -> Module {
    let shape = vec![1, rng.random_range(1..5), rng.random_range(4..17), rng.random_range(4..17)];
    let mut builder = Builder { module: Module::default(), rng };
    let mut x = builder.module.add_arg(Type::Secret(shape.into()), Port::default());
    for _ in 0..builder.rng.random_range(1..3) {
        x = builder.around_average(x).unwrap();
    }
    if builder.rng.random() {
        x = builder.dense(x).unwrap();
    }
    builder.module.results.push((x, Port::default()));
    builder.module
}

impl Builder<'_> {
    fn around_average(&mut self, x: Value) -> Option<Value> {
        let channels = self.rng.random_range(1..5);
        let features = self.conv(x, channels, true)?;
        let features = if self.rng.random() { self.activation(features)? } else { features };
        let sum = self.op(Sum { axes: vec![2, 3] }, &[features])?;
        let area = self.shape(x)[2..].iter().product::<usize>() as f64;
        let average = self.op(Poly { coefficients: vec![0.0, 1.0 / area] }, &[sum])?;
        let mixed = if self.rng.random() { self.conv(average, channels, true)? } else { average };
        if self.rng.random() { self.op(Mul, &[features, mixed]) } else { Some(mixed) }
    }

    pub fn op(&mut self, op: TensorOp, operands: &[Value]) -> Option<Value> {
        self.module.push(op.into(), operands, &Loc::default()).ok()
    }

    pub fn shape(&self, x: Value) -> Vec<usize> {
        self.module.ty(x).shape().to_vec()
    }

    pub fn some(&mut self, count: usize, range: std::ops::Range<usize>) -> Vec<usize> {
        (0..count).map(|_| self.rng.random_range(range.clone())).collect()
    }

    pub fn constant(&mut self, shape: Vec<usize>, summed: usize) -> Option<Value> {
        let size = if self.rng.random_bool(0.02) { 0.0 } else { 1.5 / (summed as f64).sqrt() };
        let data: Vec<f64> = (0..shape.iter().product()).map(|_| size * self.rng.random_range(-1.0..1.0)).collect();
        self.op(Constant { value: Dense::new(shape, data).unwrap() }, &[])
    }

    fn conv(&mut self, x: Value, channels: usize, same: bool) -> Option<Value> {
        let (shape, rank) = (self.shape(x), self.shape(x).len() - 2);
        let groups = if shape[1] == channels && self.rng.random_bool(0.3) { channels } else { 1 };
        let taps = self.some(rank, 1..4);
        let (strides, pads, dilations) = match same {
            true => (
                vec![],
                taps.iter().map(|taps| taps / 2).chain(taps.iter().map(|taps| (taps - 1) / 2)).collect(),
                vec![],
            ),
            false => (self.some(rank, 1..4), self.some(2 * rank, 0..3), self.some(rank, 1..3)),
        };
        let summed = taps.iter().product::<usize>() * shape[1] / groups;
        let weights = self.constant([vec![channels, shape[1] / groups], taps].concat(), summed)?;
        let bias = self.constant(vec![channels], 9)?;
        self.op(
            Conv { strides: strides.into(), pads: pads.into(), dilations: dilations.into(), groups },
            &[x, weights, bias],
        )
    }

    fn activation(&mut self, x: Value) -> Option<Value> {
        let degree = [2, 2, 2, 2, 3, 5][self.rng.random_range(0..6)];
        let coefficients =
            (0..=degree).map(|power| self.rng.random_range(-0.9..0.9) / f64::from(1 + power * power)).collect();
        self.op(Poly { coefficients }, &[x])
    }

    fn dense(&mut self, x: Value) -> Option<Value> {
        let (rows, outputs) = (self.shape(x)[0], self.rng.random_range(1..20));
        let inputs = self.module.ty(x).elements() / rows;
        let flat = self.op(Reshape { shape: vec![rows, inputs] }, &[x])?;
        let (weights, bias) = (self.constant(vec![inputs, outputs], inputs)?, self.constant(vec![outputs], 9)?);
        let y = self.op(MatMul, &[flat, weights, bias])?;
        if self.rng.random() { self.activation(y) } else { Some(y) }
    }

    fn layer(&mut self, x: Value) -> Option<Value> {
        let (shape, channels) = (self.shape(x), self.rng.random_range(1..7));
        let (rank, axis) = (shape.len() - 2, self.rng.random_range(1..shape.len()));
        let y = match self.rng.random_range(0..14) {
            0..3 => self.conv(x, channels, false)?,
            3 => self.conv(x, channels, true)?,
            4 | 5 => {
                let (window, strides, most) =
                    (self.some(rank, 2..4), self.some(rank, 1..3), self.rng.random_range(1..3));
                let (pads, ceil_mode, count_include_pad) =
                    (self.some(2 * rank, 0..most), self.rng.random(), self.rng.random());
                self.op(
                    AvgPool {
                        window: window.into(),
                        strides: strides.into(),
                        pads: pads.into(),
                        dilations: [].into(),
                        ceil_mode,
                        count_include_pad,
                    },
                    &[x],
                )?
            }
            6 => {
                let branch = self.conv(x, shape[1], true).and_then(|y| self.activation(y))?;
                let join = [Add, Sub, Mul][self.rng.random_range(0..3)].clone();
                self.op(join, &[x, branch])?
            }
            7 => {
                let branches = [self.conv(x, channels, true)?, self.activation(x)?, x];
                self.op(Concat { axis: 1 }, &branches)?
            }
            8 => {
                let sum = self.op(Sum { axes: vec![axis] }, &[x])?;
                let factor = self.constant(vec![], shape[axis])?;
                let mean = self.op(Mul, &[sum, factor])?;
                let join = [Sub, Mul][self.rng.random_range(0..2)].clone();
                if self.rng.random() { self.op(join, &[mean, x])? } else { mean }
            }
            9 => {
                let mut permutation: Vec<usize> = (0..shape.len()).collect();
                permutation.swap(1, axis);
                self.op(Transpose { permutation }, &[x])?
            }
            10 => {
                let start = self.rng.random_range(0..shape[axis]);
                let indices = if self.rng.random() {
                    (start..shape[axis]).collect()
                } else {
                    self.some(channels, 0..shape[axis])
                };
                self.op(Gather { axis, indices }, &[x])?
            }
            11 => {
                let pads = [vec![0], self.some(rank + 1, 0..2), vec![0], self.some(rank + 1, 0..3)].concat();
                self.op(Pad { pads, value: 0.25 }, &[x])?
            }
            12 => {
                let factors = self.constant([vec![shape[1]], vec![1; rank]].concat(), 1)?;
                self.op(Mul, &[factors, x])?
            }
            _ => {
                let (taps, strides) = (self.some(rank, 1..4), self.some(rank, 1..3));
                let weights = self.constant([vec![shape[1], channels], taps].concat(), 2 * shape[1])?;
                self.op(
                    ConvTranspose {
                        strides: strides.into(),
                        pads: [].into(),
                        dilations: [].into(),
                        output_padding: [].into(),
                        groups: 1,
                    },
                    &[x, weights],
                )?
            }
        };
        if self.rng.random_bool(0.4) { self.activation(y) } else { Some(y) }
    }
}
