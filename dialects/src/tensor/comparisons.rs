//! What `compare` and `trees` compute: exact tests of the values that the client has encrypted as digits.

use chet_ir::{Attr, AttrValue, Result, ensure, record};

use super::TensorOp;
use crate::{Float, Range};

/// The most splits on the way to a leaf. Under encryption it is the degree of a polynomial.
pub const MAX_TREE_DEPTH: usize = 128;
/// The most comparisons on the way to a leaf. Under encryption they must all fit one line of slots.
pub const MAX_PATH_COMPARISONS: usize = 4096;

/// A threshold: a number, or `inf`.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct Bound(pub f64);

impl AttrValue for Bound {
    fn from_attr(attr: Attr) -> Result<Self, String> {
        match attr {
            Attr::Word(word) if word == "inf" => Ok(Self(f64::INFINITY)),
            number => f64::from_attr(number).map(Self),
        }
    }

    fn to_attr(&self) -> Attr {
        if self.0 == f64::INFINITY { Attr::Word("inf".into()) } else { self.0.to_attr() }
    }
}

record! {
    /// Whether one value lies in a set. With `bounds = [a]` that is `x >= a`, and with `[a, b]` it is `a <= x < b`.
    #[derive(Default)]
    pub struct Test {
        /// The operand that holds the value.
        operand: usize = 0,
        /// Which block of that operand's elements is the value's code.
        column: usize,
        /// Rising numbers, of which the last may be `inf`. The test holds if the value has reached an odd number of them.
        bounds: Vec<Bound> = Vec::new(),
        /// It holds for an even number instead.
        negated: bool = false,
        /// It holds for a missing value.
        missing: bool = false,
    }
}

impl Test {
    /// Whether it holds for a value. NaN is a missing one.
    pub fn holds(&self, value: f64) -> bool {
        if value.is_nan() {
            return self.missing;
        }
        let reached = self.bounds.partition_point(|bound| bound.0 <= value);
        (reached % 2 == 1) != self.negated
    }

    /// Whether it holds, if that is the same for all values.
    pub fn constant(&self) -> Option<bool> {
        (self.bounds.is_empty() && self.missing == self.negated).then_some(self.negated)
    }

    /// The test that holds where this one fails.
    pub fn opposite(&self) -> Self {
        Self { negated: !self.negated, missing: !self.missing, ..self.clone() }
    }

    pub(crate) fn verify(&self) -> Result<()> {
        let is_sound = self.bounds.iter().all(|bound| bound.0 > f64::NEG_INFINITY);
        ensure!(is_sound && self.bounds.is_sorted_by(|a, b| a < b), "the `bounds` of a test must rise");
        Ok(())
    }
}

record! {
    /// A decision tree. Its nodes are numbered from the root: first the splits, and then the leaves, which are one more.
    #[derive(Default)]
    pub struct Tree {
        /// The test at each split.
        splits: Vec<Test> = Vec::new(),
        /// For each split: the node that follows if its test fails, and then the one if it holds. Both come after it.
        children: Vec<usize> = Vec::new(),
        /// The elements of the result that it adds to, in rising order.
        outputs: Vec<usize> = vec![0],
        /// For each leaf: what it adds to each of those.
        leaves: Vec<f64>,
    }
}

impl Tree {
    /// What a leaf adds to each of the tree's `outputs`. Leaves count from 0 here.
    pub fn leaf(&self, leaf: usize) -> &[f64] {
        &self.leaves[leaf * self.outputs.len()..][..self.outputs.len()]
    }

    /// The least and the most that it adds to the one of its `outputs` that is at this place.
    pub fn range(&self, place: usize) -> Range {
        let values = self.leaves[place..].iter().step_by(self.outputs.len());
        values.map(|&value| Range::point(value)).reduce(Range::join).unwrap_or(Range::point(0.0))
    }

    /// The most splits on the way to a leaf.
    pub fn depth(&self) -> usize {
        self.longest_path(|_| 1)
    }

    /// The most comparisons on the way to a leaf: one for each bound, or for a test that has none.
    pub fn path_comparisons(&self) -> usize {
        self.longest_path(|test| test.bounds.len().max(1))
    }

    fn longest_path(&self, length: impl Fn(&Test) -> usize) -> usize {
        let mut lengths = vec![0; self.children.len() + 1];
        for (at, &child) in self.children.iter().enumerate() {
            lengths[child] = lengths[at / 2] + length(&self.splits[at / 2]);
        }
        lengths.into_iter().max().unwrap_or(0)
    }

    fn reached_leaf(&self, mut holds: impl FnMut(&Test) -> bool) -> usize {
        let mut node = 0;
        while let Some(test) = self.splits.get(node) {
            node = self.children[2 * node + usize::from(holds(test))];
        }
        node - self.splits.len()
    }

    fn verify(&self, results: usize) -> Result<()> {
        let splits = self.splits.len();
        let mut sorted = self.children.clone();
        sorted.sort_unstable();
        let descends = self.children.iter().enumerate().all(|(at, &child)| child > at / 2);
        ensure!(
            descends && sorted.into_iter().eq(1..=2 * splits),
            "`children` must name each node but the root once, after its parent"
        );
        let is_within = self.outputs.last().is_some_and(|&last| last < results);
        ensure!(
            is_within && self.outputs.is_sorted_by(|a, b| a < b),
            "a tree needs `outputs` that rise, and are under the {results} of `base`"
        );
        let values = (splits + 1) * self.outputs.len();
        ensure!(self.leaves.len() == values, "`leaves` needs {values} values, but has {}", self.leaves.len());
        ensure!(self.leaves.iter().all(|value| value.is_finite()), "`leaves` must be finite");
        let depth = self.depth();
        ensure!(depth <= MAX_TREE_DEPTH, "a tree has depth {depth}, and the limit is {MAX_TREE_DEPTH}";
            help: "train it with a smaller max_depth");
        let comparisons = self.path_comparisons();
        ensure!(comparisons <= MAX_PATH_COMPARISONS,
            "the way to a leaf has {comparisons} bounds, and the limit is {MAX_PATH_COMPARISONS}";
            help: "train it with fewer categories, or a smaller max_depth");
        Ok(())
    }
}

/// An op of the comparison kind.
#[derive(Clone, Copy, Debug)]
pub struct Comparisons<'a> {
    /// The type of the values that its operands hold.
    pub float: Float,
    /// The tests of a `compare`.
    pub tests: &'a [Test],
    /// The trees of a `trees`.
    pub trees: &'a [Tree],
    /// What they add to. It is empty in a `compare`.
    pub base: &'a [f64],
}

impl<'a> Comparisons<'a> {
    /// `None` for an op of another kind.
    pub fn of(op: &'a TensorOp) -> Option<Self> {
        match op {
            TensorOp::Compare { tests, float } => Some(Self { float: *float, tests, trees: &[], base: &[] }),
            TensorOp::Trees { trees, base, float } => Some(Self { float: *float, tests: &[], trees, base }),
            _ => None,
        }
    }

    /// Every test, those of the splits included.
    pub fn all_tests(self) -> impl Iterator<Item = &'a Test> {
        self.tests.iter().chain(self.trees.iter().flat_map(|tree| &tree.splits))
    }

    /// The result for one sample, whose operands `element(operand, index)` reads.
    pub fn apply(self, element: impl Fn(usize, usize) -> f64) -> Vec<f64> {
        let block = self.float.block();
        let decode = |test: &Test| self.float.decode(|at| element(test.operand, test.column * block + at));
        // By operand and column. Many tests read each value.
        let mut values: Vec<Vec<Option<f64>>> = Vec::new();
        let mut holds = |test: &Test| {
            values.resize(values.len().max(test.operand + 1), Vec::new());
            let own = &mut values[test.operand];
            own.resize(own.len().max(test.column + 1), None);
            test.holds(*own[test.column].get_or_insert_with(|| decode(test)))
        };
        let mut result: Vec<f64> = self.tests.iter().map(|test| f64::from(holds(test))).collect();
        result.extend(self.base);
        for tree in self.trees {
            let leaf = tree.leaf(tree.reached_leaf(&mut holds));
            tree.outputs.iter().zip(leaf).for_each(|(&output, value)| result[output] += value);
        }
        result
    }

    /// For each element of the result: an interval that holds it on every input.
    pub fn ranges(self) -> Vec<Range> {
        let mut ranges = vec![Range { low: 0.0, high: 1.0 }; self.tests.len()];
        ranges.extend(self.base.iter().map(|&base| Range::point(base)));
        for tree in self.trees {
            for (place, &output) in tree.outputs.iter().enumerate() {
                let Range { low, high } = tree.range(place);
                ranges[output].low += low;
                ranges[output].high += high;
            }
        }
        ranges
    }

    /// Checks the op against its operands, and returns the result's shape.
    pub(super) fn shape(self, operands: &[&[usize]]) -> Result<Vec<usize>> {
        let block = self.float.block();
        let sizes: Vec<usize> = operands.iter().map(|shape| shape.iter().product()).collect();
        ensure!(
            sizes.iter().all(|size| size.is_multiple_of(block)),
            "an operand must be whole blocks of {block} elements, as the client encodes a {}",
            self.float
        );
        for test in self.all_tests() {
            let is_within = sizes.get(test.operand).is_some_and(|size| test.column < size / block);
            ensure!(is_within, "there is no column {} in operand {}", test.column, test.operand);
            test.verify()?;
        }
        ensure!(self.tests.iter().all(|test| test.bounds.len() <= 1), "a test of compare takes one bound at most";
            help: "a test with several is a sum or a difference of such tests");
        ensure!(self.base.iter().all(|value| value.is_finite()), "`base` must be finite");
        self.trees.iter().try_for_each(|tree| tree.verify(self.base.len()))?;
        ensure!(self.all_tests().any(|test| test.constant().is_none()),
            "it has no test that depends on its operands"; help: "use a constant");
        Ok(vec![self.tests.len() + self.base.len()])
    }
}
