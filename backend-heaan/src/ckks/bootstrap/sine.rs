//! The sine that removes multiples of the sparse prime, as a small circuit.
//!
//! A slot holds `x = I + e` turns, with `I` whole and `e` small. The operand is `u = (x - 1/4) / width`, and
//! `sin(2 pi x)` is `cos(2 pi width u)`. The cosine of a fraction of that angle is even, so it is a Chebyshev series in
//! `w = 2 u^2 - 1`. Doubling the angle a few times gives the rest. One description of the circuit serves to run it, to
//! choose its scales, to predict its error and to price it.

use std::collections::BTreeMap;
use std::f64::consts::{PI, TAU};

use super::failure::TURNS_VARIANCE;
use crate::{Ciphertext, Context, EvaluationKeys, Result};

/// The highest power that is multiplied by plain numbers. Higher ones would cost more products than they save.
const BABY_DEGREE: usize = 3;
/// The points from which the series is fitted: so many more than its terms that they give the true coefficients.
const FIT_POINTS: usize = 256;

/// What sets a node's scale.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    Operand,
    /// A Chebyshev polynomial of the operand. Its scale follows from its factors'.
    Power,
    /// The cosine, or a quotient of it by powers. It is made at whatever scale its user needs.
    Series,
    DoubleAngle,
}

/// `weight * (sum of products) + sum of terms + constant`, relinearised and divided once.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Node {
    pub role: Role,
    /// The stage whose primes divide it. It reads only nodes of earlier stages.
    pub stage: usize,
    /// Pairs of nodes. In a series, a quotient and then a power.
    pub products: Vec<[usize; 2]>,
    pub terms: Vec<(usize, f64)>,
    pub constant: f64,
}

impl Node {
    /// `2 a^2 - 1`
    fn square(role: Role, stage: usize, a: usize) -> Self {
        Self { role, stage, products: vec![[a, a]], terms: Vec::new(), constant: -1.0 }
    }

    /// It goes into the scale, and so costs nothing.
    pub fn weight(&self) -> f64 {
        if self.role == Role::Series { 1.0 } else { 2.0 }
    }
}

/// The circuit. Node 0 is the operand, the last is the result, and each comes after those that it reads.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Sine {
    /// The turns on each side of 1/4 that it is good for.
    pub width: f64,
    pub nodes: Vec<Node>,
    /// For each node: how far an error in it moves the result, as a root mean square over the likely `I`.
    pub gains: Vec<f64>,
    /// The error of the series in the result: its root mean square, and its largest size.
    pub fit_deviation: f64,
    pub fit_bound: f64,
}

/// The deviation that a division leaves in the result's integers, before a node's gain.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Roundings {
    pub inner: f64,
    /// That of the last node, which is divided in the caller's ring.
    pub last: f64,
}

struct Builder {
    nodes: Vec<Node>,
    /// The node of each `T_k(w)`.
    powers: BTreeMap<usize, usize>,
}

fn stage_of_power(k: usize) -> usize {
    k.next_power_of_two().ilog2() as usize
}

impl Builder {
    fn push(&mut self, node: Node) -> usize {
        self.nodes.push(node);
        self.nodes.len() - 1
    }

    fn power(&mut self, k: usize) -> usize {
        if let Some(&node) = self.powers.get(&k) {
            return node;
        }
        let mut node = Node::square(Role::Power, stage_of_power(k), if k == 1 { 0 } else { self.power(k / 2) });
        if k > 1 && k % 2 == 1 {
            // T_(2j+1) = 2 T_j T_(j+1) - T_1
            node.products[0][1] = self.power(k / 2 + 1);
            node.terms.push((self.power(1), -1.0));
            node.constant = 0.0;
        }
        let node = self.push(node);
        self.powers.insert(k, node);
        node
    }

    /// A node of `stage` for the series with these coefficients. Remainders stay in it, so it is relinearised once.
    fn series(&mut self, mut rest: Vec<f64>, stage: usize) -> usize {
        let mut node = Node { role: Role::Series, stage, products: Vec::new(), terms: Vec::new(), constant: 0.0 };
        while rest.len() - 1 > BABY_DEGREE || stage_of_power(rest.len() - 1) >= stage {
            // T_(k+j) = 2 T_k T_j - T_(k-j)
            let k = 1 << (rest.len() - 1).ilog2();
            let mut quotient = rest.split_off(k);
            for (j, coefficient) in quotient.iter_mut().enumerate().skip(1) {
                rest[k - j] -= *coefficient;
                *coefficient *= 2.0;
            }
            match quotient[..] {
                [coefficient] => node.terms.push((self.power(k), coefficient)),
                _ => node.products.push([self.series(quotient, stage - 1), self.power(k)]),
            }
        }
        node.constant = rest[0];
        node.terms.extend((1..rest.len()).map(|k| (self.power(k), rest[k])));
        self.push(node)
    }
}

/// The Chebyshev coefficients of `cos(frequency u)` in `w = 2 u^2 - 1`.
fn cosine_series(frequency: f64, degree: usize) -> Vec<f64> {
    let angles = (0..FIT_POINTS).map(|point| PI * (point as f64 + 0.5) / FIT_POINTS as f64);
    let samples: Vec<_> = angles.map(|angle| (angle, (frequency * (angle / 2.0).cos()).cos())).collect();
    let coefficient = |k: usize| {
        let sum: f64 = samples.iter().map(|(angle, value)| value * (k as f64 * angle).cos()).sum();
        sum / FIT_POINTS as f64 * if k == 0 { 1.0 } else { 2.0 }
    };
    (0..=degree).map(coefficient).collect()
}

impl Sine {
    /// The circuit for `|I| <= range`. The series has a `degree` of at least 2.
    pub fn new(range: usize, degree: usize, double_angles: usize) -> Self {
        let width = range as f64 + 0.5;
        let operand = Node { products: Vec::new(), ..Node::square(Role::Operand, 0, 0) };
        let mut builder = Builder { nodes: vec![operand], powers: BTreeMap::new() };
        let stage = stage_of_power(degree + 1);
        let mut last = builder.series(cosine_series(TAU * width / f64::from(1 << double_angles), degree), stage);
        for doubling in 1..=double_angles {
            last = builder.push(Node::square(Role::DoubleAngle, stage + doubling, last));
        }
        let mut sine = Self { width, gains: Vec::new(), nodes: builder.nodes, fit_deviation: 0.0, fit_bound: 0.0 };
        sine.analyse(range as i32);
        sine
    }

    pub fn stages(&self) -> usize {
        self.nodes[self.nodes.len() - 1].stage + 1
    }

    /// Every node's value for a slot of `turns`.
    pub fn values(&self, turns: f64) -> Vec<f64> {
        let mut values = vec![(turns - 0.25) / self.width];
        for node in &self.nodes[1..] {
            let products: f64 = node.products.iter().map(|&[a, b]| values[a] * values[b]).sum();
            let terms: f64 = node.terms.iter().map(|&(term, weight)| weight * values[term]).sum();
            values.push(node.weight() * products + terms + node.constant);
        }
        values
    }

    /// The result's derivative by each node.
    fn slopes(&self, values: &[f64]) -> Vec<f64> {
        let mut slopes = vec![0.0; values.len()];
        slopes[values.len() - 1] = 1.0;
        for (index, node) in self.nodes.iter().enumerate().rev() {
            let slope = slopes[index];
            for &[a, b] in &node.products {
                slopes[a] += slope * node.weight() * values[b];
                slopes[b] += slope * node.weight() * values[a];
            }
            node.terms.iter().for_each(|&(term, weight)| slopes[term] += slope * weight);
        }
        slopes
    }

    fn analyse(&mut self, range: i32) {
        let mut squares = vec![0.0; self.nodes.len()];
        let mut fit_variance = 0.0;
        for turns in (-range..=range).map(f64::from) {
            let chance = (-turns * turns / (2.0 * TURNS_VARIANCE)).exp() / (TAU * TURNS_VARIANCE).sqrt();
            let values = self.values(turns);
            let error = values[values.len() - 1];
            fit_variance += chance * error * error;
            self.fit_bound = self.fit_bound.max(error.abs());
            squares.iter_mut().zip(self.slopes(&values)).for_each(|(square, slope)| *square += chance * slope * slope);
        }
        self.fit_deviation = fit_variance.sqrt();
        self.gains = squares.into_iter().map(f64::sqrt).collect();
    }

    /// The scale of each node, from those of the operand and the result, and what each stage divides by.
    pub fn scales(&self, operand: f64, result: f64, divisors: &[f64]) -> Vec<f64> {
        let mut scales = vec![operand; self.nodes.len()];
        scales[self.nodes.len() - 1] = result;
        for (index, node) in self.nodes.iter().enumerate().filter(|(_, node)| node.role == Role::Power) {
            let [a, b] = node.products[0];
            scales[index] = scales[a] * scales[b] / (node.weight() * divisors[node.stage]);
        }
        for (index, node) in self.nodes.iter().enumerate().rev() {
            let product = scales[index] * divisors[node.stage] * node.weight();
            for &[a, b] in &node.products {
                match node.role {
                    Role::Series => scales[a] = product / scales[b],
                    Role::DoubleAngle => scales[a] = product.sqrt(),
                    Role::Operand | Role::Power => {}
                }
            }
        }
        scales
    }

    pub fn rounding(&self, node: usize, roundings: Roundings) -> f64 {
        if node + 1 == self.nodes.len() { roundings.last } else { roundings.inner }
    }

    /// The variance that the roundings leave in the result.
    pub fn variance(&self, scales: &[f64], divisors: &[f64], roundings: Roundings) -> f64 {
        let of_node = |(index, node): (usize, &Node)| {
            let undivided = scales[index] * divisors[node.stage];
            let weights: f64 = node.terms.iter().map(|&(term, _)| (scales[term] / undivided).powi(2) / 12.0).sum();
            self.gains[index].powi(2) * ((self.rounding(index, roundings) / scales[index]).powi(2) + weights)
        };
        self.nodes.iter().enumerate().map(of_node).sum()
    }
}

impl Context {
    /// Runs the circuit on `x / width`. Stage `s` divides by `primes[s]` primes.
    pub(super) fn evaluate_sine(
        &self,
        sine: &Sine,
        scales: &[f64],
        primes: &[usize],
        mut operand: Ciphertext,
        keys: &EvaluationKeys,
    ) -> Result<Ciphertext> {
        let top = operand.level();
        self.add_scalar_assign(&mut operand, -0.25 / sine.width)?;
        let mut values = vec![operand];
        for (node, &scale) in sine.nodes.iter().zip(scales).skip(1) {
            let level = top - primes[..node.stage].iter().sum::<usize>();
            let undivided = scale / self.rescaled(level, 1.0, primes[node.stage])?.1;
            let read = |index: usize| self.drop_to_level(&values[index], level);
            let mut addends = Vec::new();
            for &[a, b] in &node.products {
                let mut product = self.mul_no_relin(&read(a)?, &read(b)?)?;
                product.set_scale(undivided)?;
                addends.push((product, 1.0));
            }
            for &(term, weight) in &node.terms {
                addends.push((read(term)?, weight));
            }
            let mut sum = if node.terms.is_empty() && addends.len() == 1 {
                addends.swap_remove(0).0
            } else {
                let terms: Vec<_> = addends.iter().map(|(x, weight)| (x, *weight, undivided / x.scale)).collect();
                self.sum_of_scalar_products(&terms)?
            };
            self.add_scalar_assign(&mut sum, node.constant)?;
            self.relinearize_rescale_assign(&mut sum, primes[node.stage], keys)?;
            sum.set_scale(scale)?;
            values.push(sum);
        }
        Ok(values.swap_remove(values.len() - 1))
    }
}
