//! Runs a plan's steps, each once its operands are there.
//!
//! A *runner* is a rayon task that takes the earliest ready step, again and again. It ends when there is none, so no
//! worker ever waits, and an idle one helps with the limbs of the steps that are running.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use chet_ir::{Diagnostic, Result, Value};
use petgraph::graph::NodeIndex;
use rayon::Scope;

use super::action::{Action, Operand, Step};
use super::{Call, Held, Program};
use crate::hisa::Hisa;

/// How many steps past the earliest unfinished one each thread may start. They must fit the spare memory too.
const LOOKAHEAD: usize = 16;

/// The values that are alive.
struct Values<B: Hisa> {
    held: Vec<Option<Held<B>>>,
    uses: Vec<u32>,
}

impl<B: Hisa> Values<B> {
    /// The last reader gets the value itself, so that it can work in place and then free it.
    fn read(&mut self, value: Value) -> Option<Held<B>> {
        self.uses[value.index()] -= 1;
        if self.uses[value.index()] == 0 { self.held[value.index()].take() } else { self.held[value.index()].clone() }
    }

    fn operands(&mut self, step: &Step) -> Vec<Held<B>> {
        let read = |operand: &Operand| if let Operand::Value(value) = operand { self.read(*value) } else { None };
        step.operands.iter().filter_map(read).collect()
    }

    fn store(&mut self, values: impl Iterator<Item = Value>, results: Vec<Held<B>>) {
        for (value, result) in values.zip(results).filter(|(value, _)| self.uses[value.index()] > 0) {
            self.held[value.index()] = Some(result);
        }
    }
}

struct State<'a, B: Hisa> {
    values: &'a mut Values<B>,
    /// For each step, its operands that are not there yet.
    missing: Vec<u32>,
    finished: Vec<bool>,
    earliest_unfinished: usize,
    ready: BinaryHeap<Reverse<usize>>,
    runners: usize,
    /// For each step that has started ahead of its turn, the memory that it may hold until that comes; and their sum.
    ahead: Vec<u64>,
    ahead_bytes: u64,
    /// The bootstrap that is running. One has work for many threads, and takes much memory, so the next waits.
    bootstrap: Option<usize>,
    failure: Option<Diagnostic>,
}

struct Scheduler<'a, B: Hisa> {
    program: &'a Program<B>,
    call: &'a Call<'a, B>,
    threads: usize,
    state: Mutex<State<'a, B>>,
}

impl<'a, B: Hisa> Scheduler<'a, B> {
    fn lock(&self) -> MutexGuard<'_, State<'a, B>> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn next(&self, state: &State<B>) -> Option<usize> {
        let Reverse(at) = *state.ready.peek()?;
        let waits = state.failure.is_some() || (state.bootstrap.is_some() && self.is_bootstrap(at));
        let fits = at == state.earliest_unfinished || state.ahead_bytes + self.bytes(at) <= self.program.spare_bytes;
        (!waits && fits && at <= state.earliest_unfinished + LOOKAHEAD * self.threads).then_some(at)
    }

    fn bytes(&self, at: usize) -> u64 {
        self.program.evaluation.by_step.get(at).copied().unwrap_or(0)
    }

    fn is_bootstrap(&self, at: usize) -> bool {
        matches!(self.program.plan.steps[at].action, Action::Bootstrap { .. })
    }

    fn finish(&self, state: &mut State<B>, at: usize, results: Vec<Held<B>>) {
        let plan = &self.program.plan;
        state.values.store(plan.steps[at].results.iter().map(|(value, _)| *value), results);
        for reader in plan.graph.neighbors(NodeIndex::new(at)).map(NodeIndex::index) {
            state.missing[reader] -= 1;
            state.ready.extend((state.missing[reader] == 0).then_some(Reverse(reader)));
        }
        state.finished[at] = true;
        state.bootstrap.take_if(|running| *running == at);
        while state.finished.get(state.earliest_unfinished) == Some(&true) {
            state.ahead_bytes -= state.ahead[state.earliest_unfinished];
            state.earliest_unfinished += 1;
        }
    }

    fn runner<'s>(&'s self, scope: &Scope<'s>) {
        let mut state = self.lock();
        while let Some(at) = self.next(&state) {
            state.ready.pop();
            if at > state.earliest_unfinished {
                state.ahead[at] = self.bytes(at);
                state.ahead_bytes += self.bytes(at);
            }
            if self.is_bootstrap(at) {
                state.bootstrap = Some(at);
            }
            let operands = state.values.operands(&self.program.plan.steps[at]);
            if state.runners < self.threads && self.next(&state).is_some() {
                state.runners += 1;
                scope.spawn(|scope| self.runner(scope));
            }
            drop(state);
            let results = self.program.execute(self.call, at, operands);
            state = self.lock();
            match results {
                Ok(results) => self.finish(&mut state, at, results),
                Err(error) => state.failure = Some(error),
            }
        }
        state.runners -= 1;
    }
}

impl<B: Hisa> Program<B> {
    /// The module's results for these arguments.
    pub fn evaluate(&self, call: &Call<B>, arguments: Vec<B::Ct>) -> Result<Vec<Held<B>>> {
        let (plan, arguments) = (&self.plan, arguments.into_iter().map(Held::Ct).collect::<Vec<_>>());
        for (&value, argument) in plan.arguments.iter().zip(&arguments).filter(|(x, _)| plan.watched[x.index()]) {
            call.watcher.iter().try_for_each(|watcher| watcher(value, argument))?;
        }
        let mut values = Values { held: vec![None; plan.uses.len()], uses: plan.uses.clone() };
        values.store(plan.arguments.iter().copied(), arguments);
        if call.parallel && rayon::current_num_threads() > 1 {
            self.run_in_parallel(call, &mut values)?;
        } else {
            for (at, step) in plan.steps.iter().enumerate() {
                let results = self.execute(call, at, values.operands(step))?;
                values.store(step.results.iter().map(|(value, _)| *value), results);
            }
        }
        plan.results
            .iter()
            .map(|&value| values.read(value).ok_or_else(|| Diagnostic::new("a result has no value")))
            .collect()
    }

    fn run_in_parallel(&self, call: &Call<B>, values: &mut Values<B>) -> Result<()> {
        let mut missing = vec![0; self.plan.steps.len()];
        self.plan.graph.raw_edges().iter().for_each(|edge| missing[edge.target().index()] += 1);
        let ready = (0..missing.len()).filter(|&at| missing[at] == 0).map(Reverse).collect();
        let finished = vec![false; missing.len()];
        let state = State {
            values,
            ahead: vec![0; missing.len()],
            ahead_bytes: 0,
            missing,
            finished,
            earliest_unfinished: 0,
            ready,
            runners: 1,
            bootstrap: None,
            failure: None,
        };
        let scheduler = Scheduler { program: self, call, threads: rayon::current_num_threads(), state: state.into() };
        rayon::scope(|scope| scheduler.runner(scope));
        scheduler.lock().failure.take().map_or(Ok(()), Err)
    }
}
