//! The errors that each stage of a `compare` or a `trees` may have, whatever the input.
//!
//! Every value in their circuit is a bit, or a count of failed conditions. So the worst that an error in one stage can
//! do to the result follows from the sizes of the leaves alone, and needs no samples.

use chet_dialects::tensor::{Comparisons, Tree};
use chet_dialects::{Allowance, Range};

use super::noise::{DEVIATIONS, RESCALE_NOISE_BITS, summed_rounding_bits};

/// The share of the error that noise may take, and the rounding of weights as much. The rest covers products of errors.
const SHARE: f64 = 0.45;
/// The share of the error that the deviation of one stage's noise may come to, in the result. Noises add in squares,
/// and with the deepest tree there are under sixteen stages.
pub(crate) const STAGE_NOISE: f64 = SHARE / DEVIATIONS / 4.0;
/// The stages that multiply by weights. Their errors are fixed, and add up.
const WEIGHTED_STAGES: f64 = 5.0;
/// A bit is kept at least this exact, so that the product of two errors is nothing beside either.
const LARGEST_ERROR: f64 = 1.0 / 4096.0;

/// The polynomial that is 1 at a count of 0, and 0 at each count from 1 to its degree.
///
/// Its roots lie evenly about their middle. With `u` the scaled distance from there, it is a product of factors
/// `u² - r`, and of `u` itself if the degree is odd.
#[derive(Clone, Debug)]
pub(crate) struct ZeroTest {
    pub degree: usize,
    /// The change in `u` for one more failure. It makes the product 1 at zero with no further factor.
    pub slope: f64,
}

impl ZeroTest {
    pub fn new(degree: usize) -> Self {
        let log_factorial: f64 = (1..=degree).map(|root| (root as f64).ln()).sum();
        Self { degree, slope: -(-log_factorial / degree as f64).exp() }
    }

    /// `u` at a count.
    pub fn at(&self, count: f64) -> f64 {
        self.slope * (count - (self.degree + 1) as f64 / 2.0)
    }

    /// Each `r`, from the outermost pair of roots inwards.
    pub fn squared_roots(&self) -> impl Iterator<Item = f64> {
        (1..=self.degree / 2).map(|root| self.at(root as f64).powi(2))
    }

    /// One round of the product. It pairs the outermost factor with the innermost, which keeps all of a like size.
    pub fn pair<T: Copy, E>(factors: &[T], mut multiply: impl FnMut(T, T) -> Result<T, E>) -> Result<Vec<T>, E> {
        let last = factors.len() - 1;
        let product =
            |at: usize| if 2 * at == last { Ok(factors[at]) } else { multiply(factors[at], factors[last - at]) };
        (0..=last / 2).map(product).collect()
    }

    /// The size of its slope by the count, at a whole count.
    fn steepness(&self, count: usize) -> f64 {
        match count {
            0 => (1..=self.degree).map(|root| 1.0 / root as f64).sum(),
            _ => 1.0 / (count as f64 * binomial(self.degree, count)),
        }
    }

    /// For each round of the product: what errors of 1 in all its factors do to the result, at a count.
    fn cofactors(&self, count: usize) -> Vec<f64> {
        let u = self.at(count as f64);
        let mut factors: Vec<f64> = self.squared_roots().map(|root| (u * u - root).abs()).collect();
        factors.extend((self.degree % 2 == 1).then_some(u.abs()));
        let mut rounds = Vec::new();
        while factors.len() > 1 {
            let others = |own: usize| factors[..own].iter().chain(&factors[own + 1..]).product::<f64>();
            rounds.push((0..factors.len()).map(others).sum());
            let Ok(products) = Self::pair(&factors, |a, b| Ok::<_, std::convert::Infallible>(a * b));
            factors = products;
        }
        rounds
    }
}

fn binomial(n: usize, k: usize) -> f64 {
    (1..=k).map(|at| (n + 1 - at) as f64 / at as f64).product()
}

/// The middle of what a tree adds to one of its outputs. One leaf is always reached, so this may go into the base.
pub(crate) fn middle(tree: &Tree, place: usize) -> f64 {
    let Range { low, high } = tree.range(place);
    low / 2.0 + high / 2.0
}

/// How large the leaves are about their trees' middles, in the output where each measure is greatest.
#[derive(Clone, Copy, Default)]
struct Leaves {
    /// The sum of each tree's largest.
    sum: f64,
    /// The sum of the squares of those.
    largest_squares: f64,
    /// The sum of the squares of all.
    squares: f64,
    /// The trees that add to the output.
    trees: f64,
}

impl Leaves {
    fn of(op: Comparisons<'_>) -> Self {
        let mut outputs = vec![Self::default(); op.base.len()];
        for tree in op.trees {
            for (place, &output) in tree.outputs.iter().enumerate() {
                let largest = tree.range(place).width() / 2.0;
                let middle = middle(tree, place);
                let values = tree.leaves[place..].iter().step_by(tree.outputs.len());
                outputs[output].sum += largest;
                outputs[output].largest_squares += largest * largest;
                outputs[output].squares += values.map(|value| (value - middle).powi(2)).sum::<f64>();
                outputs[output].trees += 1.0;
            }
        }
        let most = |measure: fn(&Self) -> f64| outputs.iter().map(measure).fold(0.0, f64::max);
        Self {
            sum: most(|output| output.sum),
            largest_squares: most(|output| output.largest_squares),
            squares: most(|output| output.squares),
            trees: most(|output| output.trees),
        }
    }

    /// The deviation in an output, if each leaf's indicator has an error of its own, of the deviation that is listed
    /// for its count. Of a tree's leaves, at most `depth` choose `count` have failed so many conditions.
    fn deviation(self, by_count: &[f64]) -> f64 {
        let depth = by_count.len() - 1;
        let in_tree: f64 = by_count.iter().enumerate().map(|(count, size)| binomial(depth, count) * size * size).sum();
        let largest = by_count.iter().copied().fold(0.0, f64::max);
        (self.largest_squares * in_tree).min(self.squares * largest * largest).sqrt()
    }
}

/// What one op of the circuit may do. Each error is a size in the op's own values.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Stage {
    /// The deviation of the noise that its operands have gained since the stage before.
    noise: f64,
    /// The rescales and key switches that add to that noise.
    events: f64,
    /// The sum of its weights' rounding errors in a slot.
    rounding: f64,
}

impl Stage {
    /// The least scale of its operands.
    pub fn operand_bits(self) -> f64 {
        RESCALE_NOISE_BITS + (self.events.sqrt() / self.noise).log2()
    }

    /// The least scale of its weights, if each slot has this many, and they multiply values of this size.
    pub fn weight_bits(self, terms: usize, size: f64) -> f64 {
        summed_rounding_bits(terms) + (size / self.rounding).log2()
    }

    /// The same errors as shares of the whole.
    pub fn allowance(self, error: f64) -> Allowance {
        Allowance { noise: self.noise / error, rounding: self.rounding / error }
    }
}

/// The stages of one op, within whose errors its result is within `error`.
#[derive(Clone, Debug, Default)]
pub(crate) struct Stages {
    pub error: f64,
    pub gather: Stage,
    pub select: Stage,
    pub merge: Stage,
    pub route: Stage,
    pub count: Stage,
    /// The square of the zero test, if it has one, and each round of its product.
    pub products: Vec<Stage>,
    pub weigh: Stage,
    pub result: Stage,
}

impl Stages {
    /// `sharing` is the most trees that read one computed comparison.
    pub fn new(op: Comparisons<'_>, error: f64, sharing: usize) -> Self {
        let noise = |gain: f64| (error * STAGE_NOISE / gain).min(LARGEST_ERROR);
        let rounding = |gain: f64| (error * SHARE / WEIGHTED_STAGES / gain).min(LARGEST_ERROR);
        let stage = |deviation_gain, events, sum_gain| Stage {
            noise: noise(deviation_gain),
            events,
            rounding: rounding(sum_gain),
        };
        let mut stages = Self { error, result: stage(1.0, 1.0, 1.0), ..Self::default() };

        // What errors in the comparisons do to the result: if each has its own, and if all are at their worst.
        let mut apart = 1.0;
        let mut together = 1.0;
        let mut counts_together = 1.0;
        if let Some(test) = zero_test(op) {
            let leaves = Leaves::of(op);
            let by_count = |size: &dyn Fn(usize) -> f64| Vec::from_iter((0..=test.degree).map(size));
            let in_tree: f64 = by_count(&|count| binomial(test.degree, count) * test.steepness(count)).iter().sum();
            let on_path = op.trees.iter().map(Tree::path_comparisons).max().unwrap_or(1) as f64;
            apart = in_tree * (on_path * sharing as f64 * leaves.largest_squares).sqrt();
            together = in_tree * on_path * leaves.sum;
            counts_together = in_tree * leaves.sum / test.slope.abs();

            let of_counts = leaves.deviation(&by_count(&|count| test.steepness(count))) / test.slope.abs();
            stages.products.extend((test.degree > 1).then(|| stage(of_counts, 1.0, 1.0)));
            let cofactors: Vec<Vec<f64>> = (0..=test.degree).map(|count| test.cofactors(count)).collect();
            let of_round = |round: usize| leaves.deviation(&by_count(&|count| cofactors[count][round]));
            stages.products.extend((0..cofactors[0].len()).map(|round| stage(of_round(round), 1.0, 1.0)));
            stages.weigh = stage(leaves.squares.sqrt(), 2.0, leaves.trees);
        }
        stages.count = stage(apart, 3.0, counts_together);
        stages.route = stage(apart, 3.0, together);
        // Each digit gives two values, the rounds of merging as many again, and none counts for more than once.
        let digits = op.float.digits() as f64;
        stages.merge = stage(apart * (4.0 * digits).sqrt(), 3.0, 1.0);
        // Many comparisons read one slot of the input, so its noise is not theirs alone.
        let of_inputs = together * (2.0 * digits).sqrt();
        stages.select = stage(of_inputs, 3.0, together * digits);
        stages.gather = stage(of_inputs, 3.0, together * (digits + 1.0));
        stages
    }

    /// About the bits that the scale gains in all stages but the gather.
    pub fn growth(&self, op: Comparisons<'_>) -> f64 {
        /// The diagonals of a usual stage.
        const TERMS: usize = 64;
        let weighted = [self.select, self.route, self.count].map(|stage| stage.weight_bits(TERMS, 1.0));
        let weighing = if op.trees.is_empty() { 0.0 } else { self.weigh.weight_bits(1, 1.0) };
        let merging = f64::from(op.float.digits().ilog2()) * self.merge.operand_bits();
        let testing: f64 = self.products.iter().map(|stage| stage.operand_bits()).sum();
        weighted.iter().sum::<f64>() + weighing + merging + testing
    }
}

/// The error that an op may have, whose result has this least scale.
pub(crate) fn error_at(bits: f64) -> f64 {
    DEVIATIONS * (RESCALE_NOISE_BITS - bits).exp2()
}

/// The zero test of a `trees`.
pub(crate) fn zero_test(op: Comparisons<'_>) -> Option<ZeroTest> {
    op.trees.iter().map(Tree::depth).max().map(ZeroTest::new)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_zero_test_picks_out_zero_and_has_the_slopes_that_are_counted() {
        for degree in [1, 2, 3, 8, 13, 40] {
            let test = ZeroTest::new(degree);
            let value = |count: f64| {
                let u = test.at(count);
                test.squared_roots().map(|root| u * u - root).product::<f64>() * u.powi(degree as i32 % 2)
            };
            for count in 0..=degree {
                let at = count as f64;
                assert!((value(at) - f64::from(count == 0)).abs() < 1e-9, "degree {degree} at {count}");
                let slope = (value(at + 1e-6) - value(at - 1e-6)).abs() / 2e-6;
                assert!((slope / test.steepness(count) - 1.0).abs() < 1e-4, "degree {degree} at {count}");
            }
        }
    }
}
