//! The two ways to change a module's ops: in place, or into a new module while the old one stays readable.

use std::collections::VecDeque;

use smallvec::SmallVec;

use crate::{Dialect, Module, Op, Result, Value};

/// The values that stand for others from now on.
pub struct Aliases(Vec<Option<Value>>);

impl Aliases {
    /// None yet, for the values that `module` has now.
    pub fn new<D: Dialect>(module: &Module<D>) -> Self {
        Self(vec![None; module.value_count()])
    }

    /// Makes `new` stand for `old`.
    pub fn set(&mut self, old: Value, new: Value) {
        self.0[old.index()] = Some(new);
    }

    /// Updates an op's operands, or any other values.
    pub fn update<'a>(&self, values: impl IntoIterator<Item = &'a mut Value>) {
        values.into_iter().for_each(|value| *value = self.0[value.index()].unwrap_or(*value));
    }

    /// Updates what a module returns.
    pub fn finish<D: Dialect>(self, module: &mut Module<D>) {
        self.update(module.results.iter_mut().map(|(value, _)| value));
    }
}

impl<D: Dialect> Module<D> {
    /// Hands each op in turn to `rewrite`, which appends what takes its place. It sees no other ops in the module.
    ///
    /// The new ops take over the storage of the old ones. After an error the module is not to be used.
    pub fn rewrite_ops(&mut self, mut rewrite: impl FnMut(&mut Self, Op<D>) -> Result<()>) -> Result<()> {
        // One op goes back for each that is taken, so collecting can reuse the vector. The surplus waits.
        let mut waiting = VecDeque::new();
        let ops = std::mem::take(&mut self.ops).into_iter().filter_map(|op| {
            let rewritten = rewrite(self, op).map(|()| {
                waiting.extend(self.ops.drain(..));
                waiting.pop_front()
            });
            rewritten.transpose()
        });
        self.ops = ops.collect::<Result<_>>()?;
        self.ops.extend(waiting);
        Ok(())
    }

    /// As [`Self::rewrite_ops`]. `replace` leaves an op as it is with `None`, or appends others and returns the values
    /// that stand for its results from then on.
    pub fn replace_ops(
        &mut self,
        mut replace: impl FnMut(&mut Self, &Op<D>) -> Result<Option<Vec<Value>>>,
    ) -> Result<()> {
        let mut aliases = Aliases::new(self);
        self.rewrite_ops(|module, mut op| {
            aliases.update(&mut op.operands);
            match replace(module, &op)? {
                Some(new) => op.results.iter().zip(new).for_each(|(old, new)| aliases.set(*old, new)),
                None => module.ops.push(op),
            }
            Ok(())
        })?;
        aliases.finish(self);
        Ok(())
    }
}

/// Builds a new module from an old one, op by op, and knows what each old value has become.
pub struct Rewriter<'a, D: Dialect> {
    /// The module being read.
    pub old: &'a Module<D>,
    /// The module being built.
    pub new: Module<D>,
    map: Vec<Option<Value>>,
}

impl<'a, D: Dialect> Rewriter<'a, D> {
    /// Starts with the old header and arguments.
    pub fn new(old: &'a Module<D>) -> Self {
        let mut rewriter = Self { old, new: old.blank(), map: vec![None; old.value_count()] };

        for (value, port) in &old.args {
            let arg = rewriter.new.copy_value(old, *value);
            rewriter.new.args.push((arg, port.clone()));
            rewriter.set(*value, arg);
        }
        rewriter.new.reserve(old.ops.len());
        rewriter
    }

    /// What an old value has become.
    ///
    /// # Panics
    /// If its op has been neither kept nor replaced.
    pub fn get(&self, old: Value) -> Value {
        self.map[old.index()].expect("a value is rewritten before its uses")
    }

    /// Records what an old value has become.
    pub fn set(&mut self, old: Value, new: Value) {
        self.map[old.index()] = Some(new);
    }

    /// What an old op's operands have become.
    pub fn operands(&self, op: &Op<D>) -> SmallVec<[Value; 4]> {
        op.operands.iter().map(|&value| self.get(value)).collect()
    }

    /// Copies an old op, with its types and notes, unchecked until the verifier next runs.
    pub fn keep(&mut self, op: &Op<D>) {
        let mut copy = op.clone();
        copy.operands.iter_mut().for_each(|value| *value = self.get(*value));
        for result in &mut copy.results {
            let old = *result;
            *result = self.new.copy_value(self.old, old);
            self.set(old, *result);
        }
        self.new.ops.push(copy);
    }

    /// Returns what the old results have become.
    pub fn finish(mut self) -> Module<D> {
        self.new.results = self.old.results.iter().map(|(value, port)| (self.get(*value), port.clone())).collect();
        self.new
    }
}
