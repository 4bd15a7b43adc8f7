//! Small networks with seeded weights, written as text.

use chet::{Program, Sample};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

/// A network in the making. Each method appends a layer, and gives the name of its result.
pub struct Network {
    input: Vec<usize>,
    lines: Vec<String>,
    random: ChaCha8Rng,
    /// The share by which each weight may differ from the seeded one, as after retraining.
    drift: f64,
}

/// The name of a network's argument.
pub const INPUT: &str = "%x";

impl Network {
    pub fn new(input: &[usize]) -> Self {
        Self { input: input.to_vec(), lines: Vec::new(), random: ChaCha8Rng::seed_from_u64(0), drift: 0.0 }
    }

    /// Any op of the `tensor` dialect.
    pub fn op(&mut self, text: &str) -> String {
        let name = format!("%v{}", self.lines.len());
        self.lines.push(format!("{name} = tensor.{text}"));
        name
    }

    fn nested(&mut self, shape: &[usize], size: f64) -> String {
        let Some((&count, inner)) = shape.split_first() else {
            let weight = size * self.random.random_range(-1.0..1.0);
            return format!("{:.6}", weight * (1.0 + self.drift * (weight * 1e6).sin()));
        };
        let items: Vec<String> = (0..count).map(|_| self.nested(inner, size)).collect();
        format!("[{}]", items.join(", "))
    }

    /// Weights that keep the variance of a sum of so many terms.
    fn weights(&mut self, shape: &[usize], terms: usize) -> String {
        let values = self.nested(shape, (3.0 / terms as f64).sqrt());
        self.op(&format!("constant {{value = dense<{values}>}}"))
    }

    pub fn dense(&mut self, x: &str, from: usize, to: usize) -> String {
        let weights = self.weights(&[from, to], from);
        self.op(&format!("matmul {x}, {weights}"))
    }

    /// A padded convolution of 3×3 taps.
    pub fn conv(&mut self, x: &str, from: usize, to: usize, stride: usize) -> String {
        let weights = self.weights(&[to, from, 3, 3], 9 * from);
        self.op(&format!("conv {x}, {weights} {{strides = [{stride}, {stride}], pads = [1, 1, 1, 1]}}"))
    }

    /// `function` may also be `quadratic`.
    pub fn activation(&mut self, x: &str, function: &str) -> String {
        match function {
            "quadratic" => self.op(&format!("poly {x} {{coefficients = [0, 0.7, 0.08]}}")),
            _ => self.op(&format!("activation {x} {{function = {function}}}")),
        }
    }

    /// Dense layers between these widths, with an activation after each but the last.
    pub fn perceptron(widths: &[usize], function: &str) -> Program {
        Self::retrained_perceptron(widths, function, 0.0)
    }

    /// The same, with each weight moved by up to `drift` of its size.
    pub fn retrained_perceptron(widths: &[usize], function: &str, drift: f64) -> Program {
        let mut network = Self { drift, ..Self::new(&[1, widths[0]]) };
        let mut x = network.dense(INPUT, widths[0], widths[1]);
        for pair in widths[1..].windows(2) {
            x = network.activation(&x, function);
            x = network.dense(&x, pair[0], pair[1]);
        }
        network.finish(&x)
    }

    pub fn finish(self, result: &str) -> Program {
        let shape: Vec<String> = self.input.iter().map(usize::to_string).collect();
        let start = format!("func @main({INPUT}: tensor<{}, secret>) {{", shape.join("x"));
        Program::parse(&format!("{start}\n{}\nreturn {result}\n}}", self.lines.join("\n"))).unwrap()
    }
}

/// Inputs from -1 to 1, for a program with one input.
pub fn samples(program: &Program, count: usize) -> Vec<Sample> {
    let mut random = ChaCha8Rng::seed_from_u64(1);
    let size = program.inputs()[0].shape.iter().product();
    (0..count).map(|_| vec![(0..size).map(|_| random.random_range(-1.0..1.0)).collect()]).collect()
}
