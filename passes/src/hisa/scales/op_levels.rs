//! The levels at which a program with bootstraps does its work.

use crate::model::bootstrap::Terms;

/// The highest level that each argument and each op needs. Whatever comes from higher up is dropped to it.
#[derive(Clone, Debug)]
pub(super) struct OpLevels {
    pub terms: Terms,
    pub args: Vec<usize>,
    /// For a bootstrap, the level of its result.
    pub ops: Vec<usize>,
}

impl OpLevels {
    pub fn levels(&self) -> impl Iterator<Item = usize> {
        self.args.iter().chain(&self.ops).copied()
    }

    pub fn top(&self) -> usize {
        self.levels().fold(self.terms.input_level, usize::max)
    }

    pub fn limit(&mut self, top: usize) {
        self.args.iter_mut().chain(&mut self.ops).for_each(|level| *level = top.min(*level));
    }

    /// Raises each level to at least the other's.
    pub fn raise_to(&mut self, other: &Self) {
        let own = self.args.iter_mut().chain(&mut self.ops);
        own.zip(other.levels()).for_each(|(own, other)| *own = other.max(*own));
    }
}
