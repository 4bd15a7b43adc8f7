//! Rows that no sample is like are answered within the error, or refused, and few are refused.

use chet_dialects::Module;
use chet_dialects::tensor::{Function, TensorOp};
use chet_ir::{Dense, Value};
use chet_passes::{PASSES, PassManager, Samples, compile_pipeline};
use chet_runtime::{Backend, Options, Session};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::random::{self, Builder};
use super::{context, distance, run};

const ERROR: f64 = 0.01;
const OPTIONS: &[(&str, &str)] = &[("max-error", "0.01"), ("batch", "256")];

fn normal(random: &mut StdRng) -> f64 {
    (-2.0 * (1.0 - random.random::<f64>()).ln()).sqrt() * (std::f64::consts::TAU * random.random::<f64>()).cos()
}

fn rows(count: usize, seed: u64, mut row: impl FnMut(&mut StdRng) -> Vec<f64>) -> Samples {
    let mut random = StdRng::seed_from_u64(seed);
    (0..count).map(|_| vec![row(&mut random)]).collect()
}

fn normals(columns: usize) -> impl FnMut(&mut StdRng) -> Vec<f64> {
    move |random| (0..columns).map(|_| normal(random)).collect()
}

/// An income and a debt with long tails, an age, a flag, and a flag that hardly any row has.
fn loan(random: &mut StdRng) -> Vec<f64> {
    let money = [(11.0, 0.7), (10.0, 1.0)].map(|(mean, deviation)| f64::exp(mean + deviation * normal(random)));
    let flags = [0.3, 0.001].map(|share| f64::from(random.random_bool(share)));
    [&money[..], &[random.random_range(20.0..75.0)], &flags].concat()
}

impl Builder {
    fn numbers(&mut self, shape: &[usize], data: Vec<f64>) -> Value {
        self.push(TensorOp::Constant { value: Dense::new(shape.to_vec(), data).unwrap() }, &[]).unwrap()
    }

    fn dense(&mut self, x: Value, width: usize, size: f64) -> Value {
        let shape = [self.module.ty(x).elements(), width];
        let (weights, bias) = (self.constant(&shape, -size, size), self.constant(&[width], -0.3, 0.3));
        self.push(TensorOp::MatMul, &[x, weights, bias]).unwrap()
    }

    fn apply(&mut self, function: Function, x: Value) -> Value {
        self.push(TensorOp::Activation { function, alpha: 0.0, beta: 0.0 }, &[x]).unwrap()
    }

    /// A standard scaler for loans.
    fn scaled(&mut self, x: Value) -> Value {
        let means = self.numbers(&[5], vec![76e3, 36e3, 47.0, 0.3, 0.001]);
        let factors = self.numbers(&[5], [61e3, 47e3, 16.0, 0.46, 0.2].map(f64::recip).to_vec());
        let centred = self.push(TensorOp::Sub, &[x, means]).unwrap();
        self.push(TensorOp::Mul, &[centred, factors]).unwrap()
    }
}

fn compile(module: &Module, samples: Samples) -> Module {
    let (mut compiled, context) = (module.clone(), context(OPTIONS, samples));
    let manager = PassManager::new(PASSES, &compile_pipeline(module), &context).unwrap();
    manager.run(&mut compiled, |_, _, _| {}).unwrap();
    compiled
}

/// Checks every answer against the model, and counts the rows that get none.
fn refused(model: &Module, program: &Module, backend: Backend, rows: &Samples) -> usize {
    let run = Session::load(program, &Options::new(backend)).unwrap().run_keep_going(rows).unwrap();
    for (at, (got, row)) in run.outputs.iter().zip(rows).enumerate() {
        let wanted = random::outputs(model, &vec![row.clone()]);
        assert!(got[0][0].is_nan() || distance(&got[0], &wanted) <= ERROR, "row {at}: {got:?} is not {wanted:?}");
    }
    run.refused.len()
}

#[test]
fn a_sigmoid_that_is_flat_at_every_sample_hides_no_error() {
    for seed in 0..6 {
        // Eight units add up the first column, so the logit is near 14 until that column falls under -3.
        let (mut builder, x) = Builder::new(seed, &[1, 4]);
        let noise = builder.dense(x, 8, 0.1);
        let first = builder.numbers(&[4, 8], (0..32).map(|at| -f64::from(at < 8)).collect());
        let shift = builder.numbers(&[1], vec![-2.5]);
        let units = builder.push(TensorOp::MatMul, &[x, first, shift]).unwrap();
        let units = builder.push(TensorOp::Add, &[units, noise]).unwrap();
        let units = builder.apply(Function::Silu, units);
        let (weights, bias) = (builder.constant(&[8, 1], -1.5, -0.5), builder.numbers(&[1], vec![13.0]));
        let logit = builder.push(TensorOp::MatMul, &[units, weights, bias]).unwrap();
        let mut y = builder.apply(Function::Sigmoid, logit);
        if seed % 2 == 1 {
            let shut = builder.push(TensorOp::Poly { coefficients: vec![1.0, -1.0] }, &[y]).unwrap();
            let gated = builder.dense(x, 2, 0.5);
            let gated = builder.apply(Function::Tanh, gated);
            y = builder.push(TensorOp::Mul, &[shut, gated]).unwrap();
        }
        let model = builder.finish(&[y]);
        let mut samples = rows(300, seed, normals(4));
        samples.retain(|sample| sample[0][0] > -2.6);
        let fitted = run(&model, &["analyze-ranges", "approximate"], &context(OPTIONS, samples)).unwrap();
        let rare = rows(200, 99, |random| [vec![random.random_range(-4.6..-3.0)], normals(3)(random)].concat());
        assert_eq!(refused(&model, &fitted, Backend::Plain, &rare), 0, "seed {seed}");
    }
}

#[test]
fn a_table_of_unlike_columns_keeps_its_ordinary_rows() {
    for seed in 0..4 {
        let (mut builder, x) = Builder::new(seed, &[1, 5]);
        let scaled = builder.scaled(x);
        let hidden = builder.dense(scaled, 8, 0.4);
        let hidden = match seed % 2 {
            0 => builder.apply(Function::Tanh, hidden),
            _ => builder.push(TensorOp::Mul, &[hidden, hidden]).unwrap(),
        };
        let y = builder.dense(hidden, 1, 1.0);
        let model = builder.finish(&[y]);
        let program = compile(&model, rows(500, seed, loan));
        assert!(refused(&model, &program, Backend::Noise, &rows(3000, 99, loan)) <= 9, "seed {seed}");
        assert!(!program.header.outputs[0].proved);

        let aged = vec![vec![vec![6e4, 2e4, 6e4, 0.0, 0.0]]];
        let error = Session::load(&program, &Options::new(Backend::Plain)).unwrap().run(&aged).unwrap_err();
        assert!(error.message().contains("60000.0 in element 2 of input"), "{error}");
    }
}

#[test]
fn a_match_is_answered_though_the_samples_are_all_strangers() {
    let (mut builder, x) = Builder::new(0, &[1, 256]);
    let known = rows(1, 7, |random| normals(256)(random).iter().map(|x| x / 16.0).collect());
    let weights = builder.numbers(&[256, 1], known[0][0].clone());
    let y = builder.push(TensorOp::MatMul, &[x, weights]).unwrap();
    let model = builder.finish(&[y]);
    let strangers = rows(100, 1, |random| normals(256)(random).iter().map(|x| x / 16.0).collect());
    let noted = run(&model, &["analyze-ranges"], &context(OPTIONS, strangers)).unwrap();
    assert!(random::outputs(&model, &known)[0] > 4.0 * noted.results[0].1.range.unwrap().magnitude());
    assert_eq!(refused(&model, &noted, Backend::Plain, &known), 0);
}

#[test]
fn a_linear_model_holds_at_every_corner_of_what_it_accepts() {
    for seed in 0..3 {
        let (mut builder, x) = Builder::new(seed, &[1, 5]);
        let scaled = builder.scaled(x);
        let y = builder.dense(scaled, 3, 2.0);
        let model = builder.finish(&[y]);
        let program = compile(&model, rows(200, seed, loan));
        assert!(program.header.outputs[0].proved);
        let end = |corner: usize, at: usize| {
            let range = program.header.inputs[0].accepts(at).unwrap();
            if corner >> at & 1 == 0 { range.low } else { range.high }
        };
        let corners = (0..256).map(|corner| vec![(0..5).map(|at| end(corner, at)).collect()]).collect();
        assert_eq!(refused(&model, &program, Backend::Ckks, &corners), 0, "seed {seed}");
    }
}

#[test]
fn equal_codes_are_answered_though_every_sample_is_a_pair_of_strangers() {
    let (mut builder, x) = Builder::new(0, &[2, 512]);
    let [a, b] = [0, 1].map(|row| builder.push(TensorOp::Gather { axis: 0, indices: vec![row] }, &[x]).unwrap());
    let agree = builder.push(TensorOp::Mul, &[a, b]).unwrap();
    let y = builder.push(TensorOp::Sum { axes: vec![1] }, &[agree]).unwrap();
    let model = builder.finish(&[y]);
    let code = |random: &mut StdRng| Vec::from_iter((0..512).map(|_| if random.random() { 1.0 } else { -1.0 }));
    let strangers = rows(100, 1, |random| [code(random), code(random)].concat());
    let noted = run(&model, &["analyze-ranges"], &context(OPTIONS, strangers)).unwrap();
    assert!(4.0 * noted.results[0].1.range.unwrap().magnitude() < 512.0);
    assert_eq!(refused(&model, &noted, Backend::Plain, &rows(4, 2, |random| code(random).repeat(2))), 0);
}

#[test]
fn a_flag_that_no_sample_raises_is_answered() {
    let (mut builder, x) = Builder::new(0, &[1, 5]);
    let scaled = builder.scaled(x);
    let weights = builder.numbers(&[5, 1], vec![0.01, 0.01, 0.5, 0.5, 1.0]);
    let hidden = builder.push(TensorOp::MatMul, &[scaled, weights]).unwrap();
    let y = builder.apply(Function::Silu, hidden);
    let model = builder.finish(&[y]);
    let with_flag = |flag: f64| move |random: &mut StdRng| [&loan(random)[..4], &[flag]].concat();
    let fitted = run(&model, &["approximate"], &context(OPTIONS, rows(200, 1, with_flag(0.0)))).unwrap();
    assert_eq!(refused(&model, &fitted, Backend::Plain, &rows(50, 2, with_flag(1.0))), 0);
}
