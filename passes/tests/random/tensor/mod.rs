//! Checks the tensor passes against the dialect's own evaluator.

mod approximation;
mod calibration;
mod kinks;
mod merging;
mod random;
mod rare;
mod trees;

use chet_dialects::Module;
use chet_dialects::tensor::TensorOp;
use chet_ir::{PassCall, Result};
use chet_passes::{Context, Options, PASSES, PassManager, Samples};

fn context(options: &[(&str, &str)], samples: Samples) -> Context {
    let mut parsed = Options::default();
    options.iter().for_each(|(name, value)| parsed.set(name, value).unwrap());
    Context::new(parsed, samples)
}

fn run(module: &Module, passes: &[&str], context: &Context) -> Result<Module> {
    let (mut module, calls) = (module.clone(), Vec::from_iter(passes.iter().copied().map(PassCall::new)));
    PassManager::new(PASSES, &calls, context)?.run(&mut module, |_, _, _| {}).map(|()| module)
}

fn largest(values: &[f64]) -> f64 {
    values.iter().map(|value| value.abs()).max_by(f64::total_cmp).unwrap()
}

fn distance(a: &[f64], b: &[f64]) -> f64 {
    assert_eq!(a.len(), b.len());
    largest(&Vec::from_iter(a.iter().zip(b).map(|(a, b)| a - b)))
}

#[test]
fn simplifying_keeps_the_meaning_and_leaves_nothing_dead() {
    let mut saved = 0;
    for seed in 0..3000 {
        let module = random::module(seed, false);
        let samples = random::samples(&module, 3, seed);
        let wanted = random::outputs(&module, &samples);
        let simple = run(&module, &["canonicalize"], &Context::default()).unwrap();
        assert_eq!(run(&simple, &["dce"], &Context::default()).unwrap().ops.len(), simple.ops.len(), "{simple}");
        let again = run(&simple, &["cse", "canonicalize"], &Context::default()).unwrap();
        for result in [&simple, &again].into_iter().filter(|_| largest(&wanted) < 1e9) {
            let error = distance(&random::outputs(result, &samples), &wanted);
            assert!(error <= 1e-9 * largest(&wanted).max(1.0), "seed {seed}: off by {error}\n{module}\n{result}");
        }
        saved += usize::from(simple.ops.len() < module.ops.len());
    }
    assert!(saved > 2500);
}

#[test]
fn a_long_chain_needs_no_stack() {
    let (mut builder, mut x) = random::Builder::new(0, &[2]);
    let (first, half) = (x, builder.constant(&[], 0.5, 0.5));
    for step in 0..50_000 {
        let (op, operands) = match step % 3 {
            0 => (TensorOp::Gather { axis: 0, indices: vec![1, 0] }, vec![x]),
            1 => (TensorOp::Add, vec![x, first]),
            _ => (TensorOp::Mul, vec![x, half]),
        };
        x = builder.push(op, &operands).unwrap();
    }
    let module = builder.finish(&[x]);
    let samples = random::samples(&module, 64, 0);
    let passes = ["canonicalize", "cse", "dce", "analyze-ranges", "approximate"];
    let result = run(&module, &passes, &context(&[], samples.clone())).unwrap();
    let wanted = largest(&random::outputs(&module, &samples));
    assert!((result.results[0].1.range.unwrap().magnitude() / wanted - 1.0).abs() < 2e-3);
}
