//! Networks that are deeper than one modulus, with branches that skip layers or run side by side.

use chet_dialects::Module;
use chet_dialects::hisa::KeyTable;
use chet_dialects::tensor::TensorOp;
use chet_dialects::{Port, Range, Type};
use chet_ir::{Dense, Loc, Value};
use chet_passes::cost::{CostModel, predict};
use chet_passes::{Context, Options, PASSES, PassManager, Samples, compile_pipeline};
use chet_runtime::{Backend, Session};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::{apply, assert_close, assert_round_trip, outputs, samples, seeds};

const WIDTH: usize = 6;
const ERROR: f64 = 0.01;

struct Builder {
    module: Module,
    rng: StdRng,
}

impl Builder {
    fn push(&mut self, op: TensorOp, operands: &[Value]) -> Value {
        self.module.push(op.into(), operands, &Loc::default()).unwrap()
    }

    /// Each result is about one of the inputs, so that a deep stack neither dies out nor leaves ±1.
    fn dense(&mut self, x: Value, gain: f64) -> Value {
        let rows = self.module.ty(x).elements();
        let shift = self.rng.random_range(0..rows);
        let weight = |at: usize| {
            let is_main = at / WIDTH == (at % WIDTH + shift) % rows;
            gain * (f64::from(is_main) * 0.9 + self.rng.random_range(-0.1..0.1) / rows as f64)
        };
        let value = Dense::new(vec![rows, WIDTH], (0..rows * WIDTH).map(weight).collect::<Vec<_>>()).unwrap();
        let weights = self.push(TensorOp::Constant { value }, &[]);
        self.push(TensorOp::MatMul, &[x, weights])
    }

    /// A dense layer, and a polynomial of degree 7 that is nearly sin(1.2 x).
    fn layer(&mut self, x: Value) -> Value {
        let x = self.dense(x, 1.0);
        let coefficients = vec![0.0, 0.9966, 0.0, -0.0657, 0.0, 0.0012, 0.0, -1e-5];
        self.push(TensorOp::Chebyshev { coefficients, domain: Range { low: -1.0, high: 1.0 } }, &[x])
    }

    fn block(&mut self, x: Value) -> Value {
        let first = self.layer(x);
        match self.rng.random_range(0..3) {
            0 => self.layer(first),
            1 => {
                let second = self.layer(first);
                let sum = self.push(TensorOp::Add, &[second, x]);
                self.dense(sum, 0.5)
            }
            _ => {
                let (second, beside) = (self.layer(first), self.layer(x));
                let both = self.push(TensorOp::Concat { axis: 1 }, &[second, beside]);
                self.dense(both, 1.0)
            }
        }
    }
}

fn network(seed: u64, blocks: usize) -> Module {
    let mut builder = Builder { module: Module::default(), rng: StdRng::seed_from_u64(seed) };
    let mut x = builder.module.add_arg(Type::Secret([1, WIDTH].into()), Port::default());
    for _ in 0..blocks {
        x = builder.block(x);
    }
    builder.module.results.push((x, Port::default()));
    builder.module
}

fn compile(module: &Module, settings: &[(&str, &str)]) -> chet_ir::Result<Module> {
    let mut options = Options::default();
    options.max_error = Some(ERROR);
    settings.iter().for_each(|(name, value)| options.set(name, value).unwrap());
    let context = Context::new(options, samples(&mut StdRng::seed_from_u64(0), &[WIDTH], 64));
    let mut compiled = module.clone();
    PassManager::new(PASSES, &compile_pipeline(module), &context)?.run(&mut compiled, |_, _, _| {})?;
    Ok(compiled)
}

fn bootstraps(module: &Module) -> usize {
    module.ops.iter().filter(|op| op.kind.is_bootstrap()).count()
}

#[test]
fn deep_networks_are_cut_and_keep_their_meaning() {
    for seed in seeds(3) {
        let module = network(seed, 10);
        // Four slots spread a tensor over several ciphertexts.
        let settings = [("slots", ["4", "64", "16"][seed as usize % 3]), ("batch", ["1", "5"][seed as usize % 2])];
        let mut compiled = compile(&module, &settings).unwrap_or_else(|error| panic!("seed {seed}: {error}"));
        assert!(bootstraps(&compiled) > 0, "seed {seed}");
        assert_round_trip(&compiled, "compiled");
        let inputs = samples(&mut StdRng::seed_from_u64(seed + 1), &[WIDTH], 8);
        let want = outputs(&module, &inputs, Backend::Plain);
        assert!(want.iter().any(|value| value.abs() > 10.0 * ERROR), "seed {seed}: the network has died out");
        assert_close(&outputs(&compiled, &inputs, Backend::Noise), &want, ERROR, &format!("seed {seed}"));

        apply(&mut compiled, "insert-rescale,select-rotation-keys");
        assert_close(&outputs(&compiled, &inputs, Backend::Noise), &want, ERROR, &format!("seed {seed}, placed anew"));
    }
}

/// Exact squares have no guard, and here the first of them takes a rare input far past what a bootstrap allows for.
#[test]
fn a_value_that_a_bootstrap_folds_back_is_refused() {
    let mut builder = Builder { module: Module::default(), rng: StdRng::seed_from_u64(0) };
    let mut x = builder.module.add_arg(Type::Secret([1, WIDTH].into()), Port::default());
    for _ in 0..4 {
        x = builder.push(TensorOp::Poly { coefficients: vec![0.0, 0.0, 1.0] }, &[x]);
    }
    // The rest is deep but all but linear, so that what a bootstrap has folded stays small to the end.
    for _ in 0..150 {
        x = builder.push(TensorOp::Poly { coefficients: vec![0.0, 1.0, 1e-6] }, &[x]);
    }
    builder.module.results.push((x, Port::default()));
    let compiled = compile(&builder.module, &[("slots", "8")]).unwrap();
    let session = Session::load(&compiled, &chet_runtime::Options::new(Backend::Noise)).unwrap();
    let mut refused_by_the_check = 0;
    for step in 0..100 {
        let input = vec![vec![vec![0.9 + f64::from(step) / 170.0, 0.5, 0.1, -0.9, 0.0, 0.7]]];
        let want = outputs_unchecked(&builder.module, &input);
        match session.run(&input) {
            Ok(run) => assert_close(&run.outputs[0][0], &want, ERROR, &format!("step {step}")),
            Err(error) => {
                assert!(want[0] > 2.0, "step {step}: {error}");
                refused_by_the_check += usize::from(error.to_string().contains("bootstrap check"));
            }
        }
    }
    assert!(refused_by_the_check > 0, "no value was folded, or another check than the bootstraps' refused them all");
}

/// The simulator holds one repeat of the program's slots, so only real encryption shows noise that differs between them.
#[test]
fn the_check_of_bootstraps_passes_sound_samples_under_encryption() {
    let module = network(2, 10);
    let compiled = compile(&module, &[("slots", "64")]).unwrap();
    assert!(bootstraps(&compiled) > 0);
    let session = Session::load(&compiled, &chet_runtime::Options::new(Backend::Ckks)).unwrap();
    let input = vec![vec![vec![0.9, 0.5, 0.1, -0.9, 0.0, 0.7]]];
    assert_close(&session.run(&input).unwrap().outputs[0][0], &outputs_unchecked(&module, &input), ERROR, "ckks");
    // The check is the last output. A tenth of what is accepted is still several deviations of its noise.
    let check = session.run_raw(&input).unwrap().outputs.swap_remove(0).pop().unwrap();
    assert!(check.iter().all(|sum| sum.abs() < 0.125), "{check:?}");
}

fn outputs_unchecked(module: &Module, inputs: &Samples) -> Vec<f64> {
    let session = Session::load(module, &chet_runtime::Options::new(Backend::Plain)).unwrap();
    session.run_raw(inputs).unwrap().outputs.swap_remove(0).swap_remove(0)
}

/// The count of bootstraps need not grow in step with the depth: many cheap ones in a small ring can tie with a few in a large one.
#[test]
fn a_network_three_times_as_deep_takes_about_three_times_the_time_and_no_more_keys() {
    let [short, long] = [10, 30].map(|blocks| compile(&network(7, blocks), &[("slots", "64")]).unwrap());
    assert!(bootstraps(&long) > 2 * bootstraps(&short));
    let [less, more] =
        [&short, &long].map(|module| predict(module, &CostModel::default()).unwrap().iter().sum::<f64>());
    assert!((2.5..4.0).contains(&(more / less)), "{less} seconds, and then {more}");
    let (few, many) = (KeyTable::of(&short).rotation_count(), KeyTable::of(&long).rotation_count());
    assert!(many <= few + few / 2, "{few} keys, and then {many}");
}

#[test]
fn without_bootstraps_a_deep_network_is_refused_with_the_way_out() {
    let module = network(1, 30);
    for (setting, advice) in
        [(("bootstrap", "never"), "leave out --bootstrap never"), (("security", "192"), "--security 128")]
    {
        let error = compile(&module, &[setting]).err().unwrap().to_string();
        assert!(error.contains("the circuit is too deep") && error.contains(advice), "{error}");
    }
}
