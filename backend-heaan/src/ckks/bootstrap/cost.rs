//! The work of a bootstrap, counted in passes over one limb.

use super::factor::Factor;
use super::matrix::Direction;
use super::shape::Shape;
use crate::ParametersLiteral;

/// The passes over one limb that a bootstrap makes, by kind. A limb of a larger ring counts by its length.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct BootstrapCost {
    /// Transforms, in either direction.
    pub ntts: f64,
    /// Products with a limb of a key or a diagonal that comes from memory.
    pub streamed: f64,
    /// Products whose operands are in cache, as in a change of basis.
    pub converted: f64,
    /// Any other pass.
    pub pointwise: f64,
}

/// All that the work depends on, of a modulus.
#[derive(Clone)]
pub(super) struct Chain {
    pub digits: Vec<usize>,
    pub special: usize,
}

impl Chain {
    fn of(params: &ParametersLiteral) -> Self {
        Self { digits: params.digits.clone(), special: params.special_primes.len() }
    }

    fn limbs(&self) -> usize {
        self.digits.iter().sum()
    }

    /// The sizes of the digits of a polynomial with this many limbs.
    fn digits(&self, mut limbs: usize) -> impl Iterator<Item = usize> {
        self.digits.iter().map_while(move |&size| {
            let size = size.min(limbs);
            limbs -= size;
            (size > 0).then_some(size)
        })
    }

    /// The limbs of a key for a polynomial with this many.
    fn key_limbs(&self, limbs: usize) -> f64 {
        (2 * self.digits(limbs).count() * (limbs + self.special)) as f64
    }
}

impl BootstrapCost {
    /// A time in arbitrary units, from the nanoseconds that each pass takes for a residue on a recent x86 core.
    pub(super) fn time(&self) -> f64 {
        3.0 * self.ntts + 0.65 * self.streamed + 0.25 * self.converted + 0.4 * self.pointwise
    }

    fn times(self, factor: f64) -> Self {
        Self {
            ntts: factor * self.ntts,
            streamed: factor * self.streamed,
            converted: factor * self.converted,
            pointwise: factor * self.pointwise,
        }
    }

    /// Takes the coefficients of `from` limbs to `to` others.
    fn convert(&mut self, from: usize, to: usize) {
        self.ntts += (from + to) as f64;
        self.converted += ((from - 1) * to + from * (from - 1) / 2) as f64;
    }

    fn decompose(&mut self, chain: &Chain, limbs: usize) {
        chain.digits(limbs).for_each(|size| self.convert(size, limbs + chain.special - size));
    }

    fn key_product(&mut self, chain: &Chain, limbs: usize) {
        self.streamed += chain.key_limbs(limbs);
        self.pointwise += 2.0 * (limbs + chain.special) as f64;
    }

    /// Divides `parts` polynomials by `removed` primes, which leaves `left`.
    fn divide(&mut self, parts: usize, removed: usize, left: usize) {
        (0..parts).for_each(|_| self.convert(removed, left));
        self.pointwise += (parts * left) as f64;
    }

    fn factor(&mut self, chain: &Chain, factor: Factor, share: f64, limbs: usize, primes: usize) {
        let extended = (limbs + chain.special) as f64;
        self.decompose(chain, limbs);
        for _ in 2..factor.links_used() + factor.giants() {
            self.key_product(chain, limbs);
            self.divide(1, chain.special, limbs);
            self.decompose(chain, limbs);
            self.pointwise += 2.0 * extended;
        }
        for _ in 1..factor.babies_used() {
            self.key_product(chain, limbs);
            self.converted += (factor.links_used() - 1) as f64 * (chain.key_limbs(limbs) + 2.0 * extended);
        }
        self.streamed += factor.diagonals() as f64 * extended * share;
        self.converted += factor.diagonals() as f64 * extended * (2.0 - share);
        self.divide(2, chain.special + primes, limbs - primes);
    }

    fn sine(&mut self, shape: &Shape, chain: &Chain, top: usize, primes: &[usize]) {
        for node in &shape.sine.nodes[1..] {
            let limbs = top - primes[..node.stage].iter().sum::<usize>();
            let removed = primes[node.stage];
            self.pointwise += (limbs * (7 * node.products.len() + 2 * node.terms.len() + 1)) as f64;
            if node.products.is_empty() {
                self.divide(2, removed, limbs - removed);
            } else {
                self.decompose(chain, limbs);
                self.key_product(chain, limbs);
                self.divide(2, chain.special + removed, limbs - removed);
            }
        }
    }
}

/// The moduli of a bootstrap's keys.
pub(super) struct Chains {
    pub low: Chain,
    pub sparse: Chain,
    pub high: Chain,
    pub back: Chain,
}

impl Chains {
    /// From the moduli in the order of the fields.
    pub fn of(moduli: [&ParametersLiteral; 4]) -> Self {
        let [low, sparse, high, back] = moduli.map(Chain::of);
        Self { low, sparse, high, back }
    }
}

/// `stages` count the primes of the transform to slots and of the sine.
pub(super) fn of_bootstrap(
    shape: &Shape,
    period: usize,
    Chains { low, sparse, high, back }: &Chains,
    stages: &[Vec<usize>; 2],
    result_limbs: usize,
) -> BootstrapCost {
    let replicas = (shape.slots / period) as f64;
    let mut cost = BootstrapCost::default();
    let mut limbs = high.limbs();
    cost.convert(1, limbs);
    cost.convert(1, limbs + high.special);
    // The raise reads its coefficients in the caller's ring.
    cost.ntts -= 2.0;
    cost.streamed += 2.0 * (limbs + high.special) as f64 * replicas;
    cost.converted += 4.0 * (limbs + high.special) as f64 * replicas;
    cost.divide(1, high.special, limbs);
    let share = 1.0 / (replicas * shape.widening as f64);
    for (factor, &primes) in shape.passage(Direction::ToSlots, period).factors.into_iter().zip(&stages[0]) {
        cost.factor(high, factor, share, limbs, primes);
        limbs -= primes;
    }
    cost.sine(shape, high, limbs, &stages[1]);
    let carriers = limbs - stages[1].iter().sum::<usize>();
    if shape.widening > 1 {
        cost.decompose(back, carriers);
        cost.key_product(back, carriers);
    }
    let mut cost = cost.times(shape.widening as f64);

    if shape.widening > 1 {
        cost.divide(2, back.special, carriers);
    }
    (0..2).for_each(|_| cost.convert(carriers, result_limbs));
    for factor in shape.passage(Direction::ToCoefficients, period).factors {
        cost.factor(low, factor, 1.0 / replicas, low.limbs(), 0);
    }
    (0..2).for_each(|_| cost.convert(low.limbs(), 1));
    cost.decompose(sparse, 1);
    cost.key_product(sparse, 1);
    cost.divide(2, sparse.special, 1);
    cost.ntts += 2.0;
    cost
}
