//! The products and sums that evaluate a series of degree d at depth ⌈log₂ d⌉, baby-step giant-step.
//!
//! Repeated squaring gives G₁, G₂, G₄ and so on, which are t, t², t⁴ or T₁, T₂, T₄. Bᵢ is the product of the G for each
//! bit of i. A series is rewritten in the Bᵢ, which stay within ±1 as the Tᵢ do and need no subtractions. Its upper half
//! is then a multiple of one G, and so on down to short runs of Bᵢ, each of which is one weighted sum. The weights
//! take about half as many bits as a product. At a low degree, the run on the longest path is split down to a single
//! term instead, whose factor is free.

use rustc_hash::FxHashMap;

use super::series::Series;

/// The highest degree at which the longest path has no weights. Past it, the other halves catch up with that path, and
/// matching the scales of two equally deep products costs more than the weights do.
const MAX_UNWEIGHTED: usize = 16;
/// The bits of the longest run that is tried. Its products grow as fast as those between runs fall, from degree 4096.
const MAX_RUN_BITS: u32 = 6;

/// One step. Numbers are indices of earlier nodes.
#[derive(Clone, Debug)]
pub(super) enum Node {
    /// The variable t.
    Variable,
    Product(usize, usize),
    Sum(usize, usize),
    /// Times a number, which is free.
    Scaled(usize, f64),
    /// Plus a number.
    Shifted(usize, f64),
    Weighted(Vec<(usize, f64)>),
}

/// `factor * node + constant`. The numbers are applied as late as they can be, so that they merge.
#[derive(Clone, Copy)]
pub(super) struct Part {
    pub term: Option<(usize, f64)>,
    pub constant: f64,
}

pub(super) struct Circuit {
    pub nodes: Vec<Node>,
    pub result: Part,
    /// For the square that gives each G: its node, and the highest power that the series takes of that G.
    pub squares: Vec<(usize, usize)>,
}

fn degree(coefficients: &[f64]) -> usize {
    coefficients.iter().rposition(|&c| c != 0.0).unwrap_or(0)
}

fn depth(degree: usize) -> u32 {
    degree.next_power_of_two().ilog2()
}

/// Rewrites a Chebyshev series in the Bᵢ, by Tₙ₊ⱼ = 2 Tₙ Tⱼ - Tₙ₋ⱼ.
fn rebase(coefficients: &mut [f64]) {
    if coefficients.len() > 2 {
        let (low, high) = coefficients.split_at_mut(coefficients.len().next_power_of_two() / 2);
        for (j, c) in high.iter_mut().enumerate().skip(1) {
            low[low.len() - j] -= *c;
            *c *= 2.0;
        }
        rebase(low);
        rebase(high);
    }
}

impl Circuit {
    /// The circuit with the fewest products.
    pub fn new(series: &Series) -> Self {
        let mut coefficients = series.coefficients[..=degree(&series.coefficients)].to_vec();
        if series.chebyshev {
            rebase(&mut coefficients);
        }
        let degree = coefficients.len() - 1;
        let circuit = |run: usize| {
            let basis = FxHashMap::from_iter([(1, 0)]);
            let mut builder =
                Builder { chebyshev: series.chebyshev, run, nodes: vec![Node::Variable], basis, squares: vec![] };
            let result = builder.series(&coefficients, depth(degree) + u32::from(degree > MAX_UNWEIGHTED));
            let squares = builder.squares.iter().map(|&(node, power)| (node, degree / power)).collect();
            Self { nodes: builder.nodes, result, squares }
        };
        let longer = (2..=depth(degree).min(MAX_RUN_BITS)).map(|bits| circuit(1 << bits));
        longer.fold(circuit(2), |best, circuit| if circuit.products() < best.products() { circuit } else { best })
    }

    pub fn products(&self) -> usize {
        self.nodes.iter().filter(|node| matches!(node, Node::Product(..))).count()
    }

    /// The longest path, on which a product counts as one and a weighted sum as `weights`.
    pub fn levels(&self, weights: f64) -> f64 {
        let mut depths: Vec<f64> = Vec::new();
        for node in &self.nodes {
            depths.push(match *node {
                Node::Variable => 0.0,
                Node::Product(a, b) => depths[a].max(depths[b]) + 1.0,
                Node::Sum(a, b) => depths[a].max(depths[b]),
                Node::Scaled(a, _) | Node::Shifted(a, _) => depths[a],
                Node::Weighted(ref terms) => terms.iter().map(|&(a, _)| depths[a]).fold(0.0, f64::max) + weights,
            });
        }
        self.result.term.map_or(0.0, |(node, _)| depths[node])
    }

    /// The value of each node.
    pub fn values(&self, t: f64) -> Vec<f64> {
        let mut values: Vec<f64> = Vec::with_capacity(self.nodes.len());
        for node in &self.nodes {
            values.push(match *node {
                Node::Variable => t,
                Node::Product(a, b) => values[a] * values[b],
                Node::Sum(a, b) => values[a] + values[b],
                Node::Scaled(a, factor) => values[a] * factor,
                Node::Shifted(a, constant) => values[a] + constant,
                Node::Weighted(ref terms) => terms.iter().map(|&(a, weight)| values[a] * weight).sum(),
            });
        }
        values
    }

    /// For each node, over these points: its largest size, and the most that an error of 1 in it changes the result.
    pub fn sizes_and_gains(&self, points: impl Iterator<Item = f64>) -> Vec<(f64, f64)> {
        let mut most = vec![(0f64, 0f64); self.nodes.len()];
        for t in points {
            let (values, mut slopes) = (self.values(t), vec![0.0; self.nodes.len()]);
            self.result.term.into_iter().for_each(|(node, factor)| slopes[node] = factor);
            for (at, node) in self.nodes.iter().enumerate().rev() {
                let slope = slopes[at];
                let mut pass =
                    |terms: &[(usize, f64)]| terms.iter().for_each(|&(a, factor)| slopes[a] += slope * factor);
                match *node {
                    Node::Variable => {}
                    Node::Product(a, b) => pass(&[(a, values[b]), (b, values[a])]),
                    Node::Sum(a, b) => pass(&[(a, 1.0), (b, 1.0)]),
                    Node::Scaled(a, factor) => pass(&[(a, factor)]),
                    Node::Shifted(a, _) => pass(&[(a, 1.0)]),
                    Node::Weighted(ref terms) => pass(terms),
                }
                most[at] = (most[at].0.max(values[at].abs()), most[at].1.max(slope.abs()));
            }
        }
        most
    }
}

struct Builder {
    chebyshev: bool,
    /// The length of the runs that are weighted sums.
    run: usize,
    nodes: Vec<Node>,
    /// The node of each Bᵢ so far.
    basis: FxHashMap<usize, usize>,
    squares: Vec<(usize, usize)>,
}

impl Builder {
    fn push(&mut self, node: Node) -> usize {
        if let Node::Scaled(same, 1.0) | Node::Shifted(same, 0.0) = node {
            return same;
        }
        self.nodes.push(node);
        self.nodes.len() - 1
    }

    fn basis(&mut self, index: usize) -> usize {
        if let Some(&node) = self.basis.get(&index) {
            return node;
        }
        let high = index.next_power_of_two() / 2;
        let product = Node::Product(self.basis(index - high), self.basis(high));
        let mut node = self.push(product);
        if self.chebyshev && index == 2 * high {
            self.squares.push((node, index));
            node = self.push(Node::Scaled(node, 2.0));
            node = self.push(Node::Shifted(node, -1.0));
        }
        self.basis.insert(index, node);
        node
    }

    /// The sum of `coefficients[i]` Bᵢ, within this depth. The recursion is no deeper than that.
    fn series(&mut self, coefficients: &[f64], budget: u32) -> Part {
        let (degree, constant) = (degree(coefficients), coefficients[0]);
        let used: Vec<usize> = (1..=degree).filter(|&index| coefficients[index] != 0.0).collect();
        let is_short = degree < self.run || (degree == self.run && self.basis.contains_key(&degree));
        if used.len() <= 1 || (is_short && depth(degree) < budget) {
            let terms: Vec<_> = used.into_iter().map(|index| (self.basis(index), coefficients[index])).collect();
            let term =
                if terms.len() <= 1 { terms.first().copied() } else { Some((self.push(Node::Weighted(terms)), 1.0)) };
            return Part { term, constant };
        }
        let half = degree.next_power_of_two() / 2;
        let (mut low, mut high) = (coefficients[..half].to_vec(), coefficients[half..=degree].to_vec());
        if self.chebyshev && degree == 2 * half {
            low[0] -= high[half];
            high[half] *= 2.0;
        }
        let (giant, high) = (self.basis(half), self.series(&high, budget - 1));
        let (node, factor) = match high.term {
            Some((node, factor)) => {
                let shifted = self.push(Node::Shifted(node, high.constant / factor));
                (self.push(Node::Product(shifted, giant)), factor)
            }
            None => (giant, high.constant),
        };
        let low = self.series(&low, budget);
        let Some((other, other_factor)) = low.term else { return Part { term: Some((node, factor)), ..low } };
        let sum = Node::Sum(self.push(Node::Scaled(node, factor)), self.push(Node::Scaled(other, other_factor)));
        Part { term: Some((self.push(sum), 1.0)), ..low }
    }
}

#[cfg(test)]
mod tests {
    use chet_dialects::Range;
    use chet_dialects::tensor::TensorOp;
    use rand::rngs::StdRng;
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn circuits_give_the_polynomial_at_the_least_depth() {
        let mut random = StdRng::seed_from_u64(0);
        for degree in (2..70usize).chain([127, 128, 200, 256, 1023]) {
            for case in 0..8 {
                let mut coefficient = |k: usize| match case / 2 {
                    1 if (degree - k) % 2 == 1 => 0.0,
                    2 if k < degree && random.random_bool(0.8) => 0.0,
                    3 if k == degree => 1e-9,
                    _ => random.random_range(-1.0..1.0),
                };
                let coefficients: Vec<f64> = (0..=degree).map(&mut coefficient).collect();
                let domain = Range { low: -0.5, high: 1.0 };
                let op = if case % 2 == 0 {
                    TensorOp::Chebyshev { coefficients, domain }
                } else {
                    TensorOp::Poly { coefficients }
                };
                let series = Series::of(&op, Some(domain)).unwrap();
                let circuit = Circuit::new(&series);
                assert!(
                    circuit.levels(f64::from(degree <= MAX_UNWEIGHTED)) <= f64::from(depth(degree)),
                    "degree {degree}, case {case}"
                );
                assert!(circuit.products() as f64 <= 2.0 * (degree as f64).sqrt() + f64::from(depth(degree)));
                for x in [-0.5, -0.1, 0.0, 0.37, 1.0] {
                    let (node, factor) = circuit.result.term.unwrap();
                    let got =
                        factor * circuit.values(series.stretch * x + series.shift)[node] + circuit.result.constant;
                    assert!((got - op.apply(x).unwrap().0).abs() < 1e-8, "degree {degree}, case {case}, at {x}: {got}");
                }
            }
        }
    }

    #[test]
    fn monomials_that_cancel_become_a_chebyshev_series() {
        // (x - 10)^6
        let coefficients = vec![1e6, -6e5, 15e4, -2e4, 1500.0, -60.0, 1.0];
        let series = Series::of(&TensorOp::Poly { coefficients }, Some(Range { low: 9.0, high: 11.0 })).unwrap();
        let wanted = [10.0, 0.0, 15.0, 0.0, 6.0, 0.0, 1.0];
        assert!(
            series.chebyshev
                && series.coefficients.iter().zip(wanted).all(|(c, wanted)| (c - wanted / 32.0).abs() < 1e-8)
        );
    }

    #[test]
    fn an_even_series_takes_fewer_products() {
        let products = |step: usize| {
            let coefficients = (0..=62).map(|k| f64::from(k % step == 0) / (1 + k) as f64).collect();
            Circuit::new(&Series { chebyshev: true, coefficients, stretch: 1.0, shift: 0.0 }).products()
        };
        assert!(products(2) + 3 <= products(1));
    }
}
