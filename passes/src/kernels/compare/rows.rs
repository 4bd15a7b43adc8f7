//! An op as sums of plain comparisons, and those sums packed into lines.
//!
//! A *row* is a test of a `compare`, or the number of conditions that fail on the way to a leaf.

use chet_dialects::Float;
use chet_dialects::tensor::{Comparisons, Test, Tree};
use indexmap::IndexSet;
use rustc_hash::FxBuildHasher;

use super::grid::Grid;

/// Whether a column's rank is under a given one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Comparison {
    /// Counted through all operands.
    pub column: usize,
    pub rank: u64,
    /// It holds for a missing value too.
    pub missing: bool,
}

/// A constant, plus and minus some comparisons.
#[derive(Clone, Default)]
pub(super) struct Sum {
    pub constant: i32,
    /// The number of a comparison, and its sign.
    pub terms: Vec<(u32, i32)>,
}

impl Sum {
    fn plus(&self, other: &Self) -> Self {
        Self { constant: self.constant + other.constant, terms: [&self.terms[..], &other.terms].concat() }
    }

    /// One less a truth value.
    fn not(&self) -> Self {
        Self { constant: 1 - self.constant, terms: self.terms.iter().map(|&(at, sign)| (at, -sign)).collect() }
    }
}

/// Some rows, by their positions, and all the comparisons that they read.
#[derive(Clone, Default)]
pub(super) struct Line {
    pub rows: Vec<usize>,
    pub comparisons: Vec<u32>,
}

pub(super) struct Rows {
    pub comparisons: IndexSet<Comparison, FxBuildHasher>,
    pub sums: Vec<Sum>,
    /// In a `trees`: the tree and the leaf of each row.
    pub leaves: Vec<(usize, usize)>,
    /// The number of each operand's first column, and then of all columns.
    pub first_columns: Vec<usize>,
    float: Float,
}

impl Rows {
    /// `columns` are those of each operand.
    pub fn of(op: Comparisons<'_>, columns: &[usize]) -> Self {
        let mut first_columns = vec![0];
        columns.iter().for_each(|count| first_columns.push(first_columns[first_columns.len() - 1] + count));
        let comparisons = IndexSet::default();
        let mut rows = Self { comparisons, sums: Vec::new(), leaves: Vec::new(), first_columns, float: op.float };
        for test in op.tests {
            let sum = rows.sum(test);
            rows.sums.push(sum);
        }
        op.trees.iter().enumerate().for_each(|(at, tree)| rows.add_leaves(at, tree));
        rows
    }

    /// The operand of a column, and its place there.
    pub fn locate(&self, column: usize) -> (usize, usize) {
        let operand = self.first_columns.partition_point(|&first| first <= column) - 1;
        (operand, column - self.first_columns[operand])
    }

    pub fn columns_of(&self, operand: usize) -> usize {
        self.first_columns[operand + 1] - self.first_columns[operand]
    }

    pub fn columns(&self) -> usize {
        self.first_columns[self.first_columns.len() - 1]
    }

    /// A value is under each bound that it has not reached, so the signs alternate. A missing one is under none, unless
    /// the last comparison says that it is.
    fn sum(&mut self, test: &Test) -> Sum {
        let mut ranks: Vec<u64> = test.bounds.iter().map(|bound| self.float.rank_from(bound.0)).collect();
        let mut negated = test.negated;
        if ranks.is_empty() && test.missing != negated {
            // Every number has reached rank 0.
            ranks.push(0);
            negated = !negated;
        }
        let past_all = (ranks.len() % 2 == 1) != negated;
        let mut sum = Sum { constant: past_all.into(), terms: Vec::new() };
        let mut sign = if past_all { -1 } else { 1 };
        for (from_last, &rank) in ranks.iter().rev().enumerate() {
            let column = self.first_columns[test.operand] + test.column;
            let missing = from_last == 0 && test.missing != past_all;
            let (at, _) = self.comparisons.insert_full(Comparison { column, rank, missing });
            sum.terms.push((at as u32, sign));
            sign = -sign;
        }
        sum
    }

    /// Depth first, so that neighbouring rows share most of their comparisons.
    fn add_leaves(&mut self, number: usize, tree: &Tree) {
        let mut pending = vec![(0, Sum::default())];
        while let Some((node, failures)) = pending.pop() {
            let Some(test) = tree.splits.get(node) else {
                self.leaves.push((number, node - tree.splits.len()));
                self.sums.push(failures);
                continue;
            };
            let holds = self.sum(test);
            pending.push((tree.children[2 * node + 1], failures.plus(&holds.not())));
            pending.push((tree.children[2 * node], failures.plus(&holds)));
        }
    }

    /// The rows in lines, unless a line is too narrow for some row.
    pub fn lines(&self, grid: Grid) -> Option<Vec<Line>> {
        if self.leaves.is_empty() { Some(self.in_order(grid)) } else { self.packed(grid.width) }
    }

    /// Each row where the row-major layout has it.
    fn in_order(&self, grid: Grid) -> Vec<Line> {
        let mut lines: Vec<Line> = Vec::new();
        for (row, sum) in self.sums.iter().enumerate() {
            let at = row / (grid.pitch() * grid.width) * grid.pitch() + row % grid.pitch();
            lines.resize(lines.len().max(at + 1), Line::default());
            lines[at].rows.push(row);
            for &(comparison, _) in &sum.terms {
                if !lines[at].comparisons.contains(&comparison) {
                    lines[at].comparisons.push(comparison);
                }
            }
        }
        lines
    }

    /// Fills one line after another. A tree may be cut anywhere, as each line has the comparisons above its leaves.
    fn packed(&self, width: usize) -> Option<Vec<Line>> {
        let mut lines = Vec::new();
        let mut line = Line::default();
        // For each comparison: the number of the last line that has it.
        let mut last_lines = vec![usize::MAX; self.comparisons.len()];
        for (row, sum) in self.sums.iter().enumerate() {
            let new = sum.terms.iter().filter(|(at, _)| last_lines[*at as usize] != lines.len()).count();
            if line.rows.len() == width || (line.comparisons.len() + new > width && !line.rows.is_empty()) {
                lines.push(std::mem::take(&mut line));
            }
            line.rows.push(row);
            for &(at, _) in &sum.terms {
                if std::mem::replace(&mut last_lines[at as usize], lines.len()) != lines.len() {
                    line.comparisons.push(at);
                }
            }
            if line.comparisons.len() > width {
                return None;
            }
        }
        lines.push(line);
        Some(lines)
    }

    /// The most trees that read one comparison of a line.
    pub fn sharing(&self, lines: &[Line]) -> usize {
        let mut trees = vec![(usize::MAX, 0); self.comparisons.len()];
        let mut most = 1;
        for line in lines.iter().filter(|_| !self.leaves.is_empty()) {
            line.comparisons.iter().for_each(|&at| trees[at as usize] = (usize::MAX, 0));
            for &row in &line.rows {
                let (tree, _) = self.leaves[row];
                for &(at, _) in &self.sums[row].terms {
                    let (last, count) = &mut trees[at as usize];
                    *count += usize::from(std::mem::replace(last, tree) != tree);
                    most = most.max(*count);
                }
            }
        }
        most
    }
}
