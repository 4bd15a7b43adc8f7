//! Random forests and comparisons, in every shape of ciphertext, against a walk over the values themselves.

use chet_dialects::tensor::{Bound, TensorOp, Test, Tree};
use chet_dialects::{Digits, Float, Module, OneHot, Port, Type};
use chet_ir::Loc;
use chet_passes::{PASSES, PassManager, compile_pipeline};
use chet_runtime::{Backend, Options, Sample};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use super::{context, distance, run};

/// They share digits with each other in every place, and have the least and the greatest digit in some.
const BOUNDS: [f32; 10] = [-3e38, -1.0000001, -1.0, -1e-45, 0.0, 0.99999994, 1.0, 1.0000001, 1.0625, 3e38];

struct Case {
    random: StdRng,
    /// The elements of each input.
    inputs: Vec<usize>,
    float: Float,
}

impl Case {
    fn new(seed: u64) -> Self {
        let mut random = StdRng::seed_from_u64(seed);
        let inputs = [&[1][..], &[3], &[9], &[1, 2, 1]].choose(&mut random).unwrap().to_vec();
        let float = if random.random_bool(0.25) { Float::Double } else { Float::Single };
        Self { random, inputs, float }
    }

    fn test(&mut self, most_bounds: usize) -> Test {
        let operand = self.random.random_range(0..self.inputs.len());
        let count = self.random.random_range(1..=most_bounds);
        let mut bounds: Vec<f32> = BOUNDS.choose_multiple(&mut self.random, count).copied().collect();
        bounds.sort_by(f32::total_cmp);
        let negated = self.random.random();
        let asks_if_missing = self.random.random_bool(0.1);
        Test {
            operand,
            column: self.random.random_range(0..self.inputs[operand]),
            bounds: bounds.into_iter().filter(|_| !asks_if_missing).map(|bound| Bound(bound.into())).collect(),
            negated,
            missing: if asks_if_missing { !negated } else { self.random.random() },
        }
    }

    /// Each new split takes the place of a leaf at random, so the tree may be far from balanced.
    fn tree(&mut self, results: usize) -> Tree {
        let count = self.random.random_range(1..40);
        let mut children = vec![0; 2 * count];
        let mut open = vec![0, 1];
        for split in 1..count {
            children[open.swap_remove(self.random.random_range(0..open.len()))] = split;
            open.extend([2 * split, 2 * split + 1]);
        }
        open.into_iter().zip(count..).for_each(|(place, leaf)| children[place] = leaf);
        let outputs: Vec<usize> = (self.random.random_range(0..results)..results).step_by(2).collect();
        let leaves = (0..(count + 1) * outputs.len()).map(|_| self.random.random_range(-1.0..1.0)).collect();
        Tree { splits: (0..count).map(|_| self.test(3)).collect(), children, outputs, leaves }
    }

    fn op(&mut self) -> TensorOp {
        let (float, count) = (self.float, self.random.random_range(1..12));
        if self.random.random_bool(0.25) {
            return TensorOp::Compare { tests: (0..count * count).map(|_| self.test(1)).collect(), float };
        }
        let results = self.random.random_range(1..6);
        let base = (0..results).map(|at| at as f64).collect();
        TensorOp::Trees { trees: (0..count).map(|_| self.tree(results)).collect(), base, float }
    }

    fn module(&self, op: &TensorOp) -> Module {
        let mut module = Module::default();
        let mut args = Vec::new();
        for &count in &self.inputs {
            let digits = Digits { elements: (0..count).collect(), float: self.float, ..Digits::default() };
            let one_hot = OneHot { shape: vec![count], digits: Some(digits), ..OneHot::default() };
            let ty = Type::Secret([one_hot.size()].into());
            args.push(module.add_arg(ty, Port { one_hot: Some(one_hot), ..Port::default() }));
        }
        let result = module.push(op.clone().into(), &args, &Loc::default()).unwrap();
        module.results.push((result, Port::default()));
        module
    }

    fn sample(&mut self) -> Sample {
        let mut value = || {
            let bound = *BOUNDS.choose(&mut self.random).unwrap();
            let on = f64::from(bound);
            let beside = if self.float == Float::Double { on.next_down() } else { bound.next_down().into() };
            *[on, on, beside, beside, -0.0, f64::NAN, f64::INFINITY, f64::NEG_INFINITY]
                .choose(&mut self.random)
                .unwrap()
        };
        self.inputs.iter().map(|&count| (0..count).map(|_| value()).collect()).collect()
    }
}

fn walked(op: &TensorOp, sample: &Sample) -> Vec<f64> {
    let holds = |test: &Test| match sample[test.operand][test.column] {
        value if value.is_nan() => test.missing,
        value => test.bounds.iter().fold(test.negated, |holds, bound| holds ^ (value >= bound.0)),
    };
    match op {
        TensorOp::Compare { tests, .. } => tests.iter().map(|test| holds(test).into()).collect(),
        TensorOp::Trees { trees, base, .. } => {
            let mut sums = base.to_vec();
            for tree in trees {
                let mut node = 0;
                while node < tree.splits.len() {
                    node = tree.children[2 * node + usize::from(holds(&tree.splits[node]))];
                }
                tree.outputs.iter().zip(tree.leaf(node - tree.splits.len())).for_each(|(&at, value)| sums[at] += value);
            }
            sums
        }
        _ => unreachable!(),
    }
}

/// The largest error of a module on some samples.
fn error(module: &Module, op: &TensorOp, samples: &[Sample], backend: Backend) -> f64 {
    let outputs = chet_runtime::run(module, samples, &Options::new(backend)).unwrap().outputs;
    outputs.iter().zip(samples).map(|(got, sample)| distance(&got[0], &walked(op, sample))).fold(0.0, f64::max)
}

#[test]
fn the_kernel_is_exact_with_any_number_of_slots() {
    const LOWERING: [&str; 5] =
        ["analyze-ranges", "assign-precision", "assign-layouts", "lower-to-ctensor", "lower-to-hisa"];
    for seed in 0..56 {
        let mut case = Case::new(seed);
        let op = case.op();
        let module = case.module(&op);
        let slots = (1 << (seed % 14)).to_string();
        let lowered = run(&module, &LOWERING, &context(&[("slots", &slots)], Vec::new())).unwrap();
        let samples: Vec<Sample> = (0..6).map(|_| case.sample()).collect();
        for module in [&module, &lowered] {
            let error = error(module, &op, &samples, Backend::Plain);
            assert!(error < 1e-9, "seed {seed}: off by {error}");
        }
    }
}

#[test]
fn the_proved_bound_holds_under_noise() {
    for seed in 100..104 {
        let mut case = Case::new(seed);
        let op = case.op();
        let mut module = case.module(&op);
        let context = context(&[("max-error", "0.001"), ("batch", "4")], Vec::new());
        PassManager::new(PASSES, &compile_pipeline(&module), &context).unwrap().run(&mut module, |_, _, _| {}).unwrap();
        assert!(module.header.outputs[0].proved, "seed {seed}");
        let samples: Vec<Sample> = (0..8).map(|_| case.sample()).collect();
        let error = error(&module, &op, &samples, Backend::Noise);
        assert!(0.0 < error && error < 0.001, "seed {seed}: off by {error}");
    }
}
