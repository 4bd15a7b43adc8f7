//! Functions with kinks, their guards, and maxima.

use chet_dialects::Module;
use chet_dialects::tensor::{Function, TensorOp, evaluate};
use chet_ir::Dense;
use chet_passes::{Context, Samples};
use rand::Rng;

use super::calibration::network;
use super::random::{self, Builder};
use super::{context, distance, run};

const KINKED: [(Function, f64, f64); 11] = [
    (Function::Relu, 0.0, 0.0),
    (Function::LeakyRelu, 0.1, 0.0),
    (Function::Abs, 0.0, 0.0),
    (Function::Clip, -1.0, 2.0),
    (Function::Clip, 0.0, 9.0),
    (Function::Clip, -20.0, 1.0),
    (Function::HardSigmoid, 0.2, 0.5),
    (Function::HardSigmoid, -0.5, 0.25),
    (Function::HardSwish, 0.0, 0.0),
    (Function::Elu, 0.5, 0.0),
    (Function::Selu, 1.67, 1.05),
];

fn lone((function, alpha, beta): (Function, f64, f64)) -> Module {
    let (mut builder, x) = Builder::new(0, &[1]);
    let y = builder.push(TensorOp::Activation { function, alpha, beta }, &[x]).unwrap();
    builder.finish(&[y])
}

/// Points all over an interval, and ever closer to each whole number and half, where the kinks are.
fn grid(low: f64, high: f64) -> Samples {
    let even = (0..=600).map(|at| low + (high - low) * f64::from(at) / 600.0);
    let offsets = || (0..28).flat_map(|at| [-1.0, 1.0].map(|sign| sign * 0.6f64.powi(at)));
    let close = (-6..=6).flat_map(|half| offsets().map(move |offset| f64::from(half) / 2.0 + offset));
    even.chain(close).filter(|x| (low..=high).contains(x)).map(|x| vec![vec![x]]).collect()
}

fn count(module: &Module, is_counted: impl Fn(&TensorOp) -> bool) -> usize {
    module.ops.iter().filter_map(|op| op.kind.tensor()).filter(|op| is_counted(op)).count()
}

#[test]
fn an_input_is_answered_within_the_error_or_refused() {
    for (function, error) in KINKED.into_iter().flat_map(|function| [(function, 0.03), (function, 3e-5)]) {
        let module = lone(function);
        let context = context(&[("input-range", "-4,5"), ("max-error", &error.to_string())], vec![]);
        let result = run(&module, &["approximate"], &context).unwrap();
        let samples = grid(-12.0, 12.0);
        let outputs = evaluate(&result, &random::batches(&samples), |_, _| {}).unwrap();
        let mut refused = 0;
        for (at, wanted) in random::outputs(&module, &samples).into_iter().enumerate() {
            let x = samples[at][0][0];
            // A guard of one element lets anything under 3 pass, once other elements pull its mean down.
            if outputs[1].data[at] < 3.0 {
                assert!((outputs[0].data[at] - wanted).abs() <= error, "{function:?} at {x}, for {error}");
            } else {
                refused += 1;
            }
            assert!(outputs[1].data[at].abs() < 1.0 + 1e-9 || !(-4.0..=5.0).contains(&x), "{function:?} refuses {x}");
        }
        assert!(refused > 100);
    }
}

#[test]
fn steep_functions_reach_errors_that_no_series_does() {
    for function in [Function::Tanh, Function::Sigmoid, Function::Silu, Function::Gelu] {
        let module = lone((function, 0.0, 0.0));
        let context = context(&[("input-range", "-2000,1500"), ("max-error", "0.001")], vec![]);
        let result = run(&module, &["approximate"], &context).unwrap();
        let samples = [grid(-2000.0, 1500.0), grid(-30.0, 30.0)].concat();
        let error = distance(&random::outputs(&result, &samples), &random::outputs(&module, &samples));
        assert!(error <= 0.001, "{function} is off by {error}");
    }
}

#[test]
fn relu_networks_hold_their_tolerance_on_unseen_inputs() {
    let relu = TensorOp::Activation { function: Function::Relu, alpha: 0.0, beta: 0.0 };
    let module = network(1, &[32, 16, 16, 4], &relu);
    let unseen = random::samples(&module, 500, 99);
    let mut stages = Vec::new();
    for tolerance in [2.0, 0.02, 2e-4] {
        let context = context(&[("max-error", &tolerance.to_string())], random::samples(&module, 200, 0));
        let result = run(&module, &["approximate"], &context).unwrap();
        let error = distance(&random::outputs(&result, &unseen), &random::outputs(&module, &unseen));
        assert!(error <= 0.8 * tolerance, "off by {error}, for {tolerance}");
        stages.push(count(&result, |op| op.degree() > 1));
    }
    assert!(stages[0] < stages[1] && stages[1] < stages[2], "{stages:?}");
}

#[test]
fn quiet_channels_are_amplified_without_a_product_of_their_own() {
    let (mut builder, x) = Builder::new(0, &[1, 1, 6, 6]);
    let conv = || TensorOp::Conv { strides: [].into(), pads: [].into(), dilations: [].into(), groups: 1 };
    let mut weights = |shape: Vec<usize>, data: [f64; 4]| {
        builder.push(TensorOp::Constant { value: Dense::new(shape, data.to_vec()).unwrap() }, &[]).unwrap()
    };
    // One loud channel and three quiet ones, which count for all the more afterwards.
    let first = weights(vec![4, 1, 1, 1], [3.0, -1.0, 1.0, 1.0]);
    let second = weights(vec![1, 4, 1, 1], [0.3, 1.0, 2.0, -0.5]);
    let hidden = builder.push(conv(), &[x, first]).unwrap();
    let relu = TensorOp::Activation { function: Function::Relu, alpha: 0.0, beta: 0.0 };
    let hidden = builder.push(relu, &[hidden]).unwrap();
    let y = builder.push(conv(), &[hidden, second]).unwrap();
    let module = builder.finish(&[y]);
    let unseen = random::samples(&module, 100, 99);
    let degree = |samples: usize| {
        let context = context(&[("max-error", "0.1")], random::samples(&module, samples, 0));
        let result = run(&module, &["approximate"], &context).unwrap();
        assert!(distance(&random::outputs(&result, &unseen), &random::outputs(&module, &unseen)) <= 0.1);
        assert_eq!(count(&result, |op| *op == TensorOp::Mul), 0);
        result.ops.iter().find_map(|op| Some(op.kind.tensor()?.degree()).filter(|&degree| degree > 1)).unwrap()
    };
    // Under a hundred samples, channels are left as they are.
    assert!(3 * degree(100) < 2 * degree(99));
}

#[test]
fn tournaments_give_what_the_pools_do() {
    let mut pooled = 0;
    for seed in 0..400 {
        let shape = [&[2, 2, 9][..], &[1, 2, 5, 7], &[1, 1, 3, 4, 5]][seed as usize % 3];
        let (mut builder, mut x) = Builder::new(seed, shape);
        let rank = shape.len() - 2;
        let mut some = |count: usize, least: usize, most: usize| -> Vec<usize> {
            (0..count).map(|_| builder.random.random_range(least..=most)).collect()
        };
        let op = match seed % 8 {
            0 => TensorOp::ReduceMax { axes: some(2, 0, rank + 1) },
            1 => TensorOp::ReduceMin { axes: some(2, 0, rank + 1) },
            _ => TensorOp::MaxPool {
                window: some(rank, 1, 5).into(),
                strides: some(rank, 1, 3).into(),
                pads: some(2 * rank, 0, 2).into(),
                dilations: some(rank, 1, 2).into(),
                ceil_mode: seed % 2 == 0,
            },
        };
        let (function, alpha) = [(Function::LeakyRelu, 0.5), (Function::LeakyRelu, -0.5)][seed as usize / 8 % 2];
        x = builder.push(TensorOp::Activation { function, alpha, beta: 0.0 }, &[x]).unwrap();
        let Some(y) = builder.push(op, &[x]) else { continue };
        let module = builder.finish(&[y]);
        let result = run(&module, &["decompose"], &Context::default()).unwrap();
        let samples = random::samples(&module, 4, seed);
        assert!(distance(&random::outputs(&result, &samples), &random::outputs(&module, &samples)) < 1e-12, "{module}");
        pooled += 1;
    }
    assert!(pooled > 200);
}
