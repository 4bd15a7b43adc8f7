//! The `auto` policy: a shortest path through the layers, whose states are the layouts of the values still in use.
//!
//! It keeps a beam of the cheapest states. When a wide graph has many values in use at once, it settles on the best
//! state so far and goes on from there, so its time grows linearly with the graph.

use std::sync::Arc;

use chet_dialects::Op;
use chet_dialects::ctensor::Layout;
use chet_dialects::tensor::{OpKind, TensorOp};
use chet_ir::{Diagnostic, Result, Value};
use indexmap::IndexSet;
use rayon::prelude::*;
use rustc_hash::{FxHashMap, FxHashSet};

use super::factors::{Bid, Factors};
use super::fusion::Demand;
use super::inputs;
use super::layer::{Answers, Layer, Want};
use super::packing::most_ciphertexts;
use super::problem::{Assignment, Problem};
use crate::kernels::{Choice, Offer, compare, polynomial, product};
use crate::linear::period;
use crate::model::cost::Prices;
use crate::model::likely::LikelyParams;

/// The states that are kept after each layer.
const BEAM: usize = 20;
/// The most states that descend from one packing of the inputs, so that one whose gain comes late is not crowded out.
const FAMILY: usize = 4;
/// More values in use than this end the beam.
const MAX_LIVE: usize = 8;
/// A module with more layers than this keeps a narrow beam...
const MANY_LAYERS: usize = 400;
/// ...of this many states.
const NARROW_BEAM: usize = 8;
/// A module with more layers than this is searched greedily.
const MAX_LAYERS: usize = 2000;
/// The share by which one more product with weights slows all that comes before it.
const LEVEL_SHARE: f64 = 0.12;

#[derive(Clone, Default)]
struct State {
    seconds: f64,
    /// `seconds`, plus a little for each ciphertext that later layers will have to work on.
    rank: f64,
    live: Vec<(Value, Arc<Layout>)>,
    /// The last entry of the trail that led here.
    trail: Option<usize>,
    /// The choices that are not in the trail yet.
    fresh: Vec<(Value, Choice)>,
    family: usize,
}

struct Search<'a> {
    problem: &'a Problem<'a>,
    slots: usize,
    params: &'a LikelyParams,
    /// The layouts of the arguments that comparisons read.
    digit_layouts: FxHashMap<Value, Layout>,
    answers: Answers,
    plan: Assignment,
    /// Choices, each with the one before it.
    trail: Vec<(Value, Choice, Option<usize>)>,
    states: Vec<State>,
    /// For each value, the ops that have yet to read it.
    readers: Vec<u32>,
    beam: usize,
    greedy: bool,
}

/// The best plan found, and its predicted seconds.
pub(super) fn plan(problem: &Problem<'_>, slots: usize, params: &LikelyParams) -> Result<(Assignment, f64)> {
    let module = problem.module;
    let mut readers = vec![0; module.value_count()];
    for op in problem.computed() {
        reads(problem, op).iter().for_each(|value| readers[value.index()] += 1);
    }
    let layers = problem.computed().count();
    let mut search = Search {
        problem,
        slots,
        params,
        digit_layouts: compare::input_layouts(module, slots)?,
        answers: Answers::default(),
        plan: vec![None; module.value_count()],
        trail: Vec::new(),
        states: vec![State::default()],
        readers,
        beam: if layers > MANY_LAYERS { NARROW_BEAM } else { BEAM },
        greedy: layers > MAX_LAYERS,
    };
    for op in problem.computed().filter(|op| problem.roles.demands[op.results[0].index()] != Demand::Factor) {
        search.step(op).map_err(|error| module.error_at(&op.loc, error))?;
    }
    search.settle();
    for (arg, _) in &module.args {
        search.plan[arg.index()]
            .get_or_insert_with(|| Choice::plain(Layout::row_major(module.ty(*arg).elements(), slots)));
    }
    Ok((search.plan, search.states[0].seconds))
}

/// The computed values that an op's choice depends on, with repeats.
fn reads(problem: &Problem<'_>, op: &Op) -> Vec<Value> {
    let (mut reads, mut pending) = (Vec::new(), op.operands.to_vec());
    while let Some(value) = pending.pop() {
        match problem.matrices.definition(value) {
            Some(inner) if problem.fused(value) => pending.extend(&inner.operands),
            _ => reads.extend(problem.module.ty(value).is_secret().then_some(value)),
        }
    }
    if let Demand::Like(other) = problem.roles.demands[op.results[0].index()] {
        reads.push(other);
    }
    reads
}

impl Search<'_> {
    fn layout<'s>(&'s self, state: &'s State, value: Value) -> Option<&'s Arc<Layout>> {
        let settled = self.plan[value.index()].as_ref().map(|choice| &choice.layout);
        settled.or_else(|| state.live.iter().find(|(live, _)| *live == value).map(|(_, layout)| layout))
    }

    /// Makes the best state's choices final.
    fn settle(&mut self) {
        let best = self.states.drain(..).min_by(|a, b| a.seconds.total_cmp(&b.seconds)).unwrap_or_default();
        let mut at = best.trail;
        while let Some((value, choice, before)) = at.map(|at| &self.trail[at]) {
            (self.plan[value.index()], at) = (Some(choice.clone()), *before);
        }
        best.fresh.into_iter().for_each(|(value, choice)| self.plan[value.index()] = Some(choice));
        self.trail.clear();
        self.states.push(State { seconds: best.seconds, ..State::default() });
    }

    /// Branches on the packing of the arguments that an op is the first to read.
    fn pack(&mut self, reads: &[Value]) {
        let mut met = FxHashSet::default();
        let args =
            reads.iter().copied().filter(|&value| self.layout(&self.states[0], value).is_none() && met.insert(value));
        let candidates = |arg| match self.problem.given_layout(arg).or_else(|| self.digit_layouts.get(&arg).cloned()) {
            Some(layout) => vec![layout],
            None => inputs::candidates(self.problem.module.ty(arg).shape(), self.slots),
        };
        let options: Vec<_> = args.map(|arg| (arg, candidates(arg))).collect();
        let Some(count) = options.iter().map(|(_, layouts)| layouts.len()).max() else { return };
        let narrow = self.greedy || options.len() > MAX_LIVE;
        let (mut states, count) = (Vec::new(), if narrow { 1 } else { count });
        for (state, pick) in self.states.iter().take(FAMILY).flat_map(|state| (0..count).map(move |pick| (state, pick)))
        {
            let mut state = State { family: states.len(), ..state.clone() };
            for (arg, layouts) in &options {
                self.upload(&mut state, *arg, layouts[pick.min(layouts.len() - 1)].clone());
            }
            states.push(state);
        }
        self.states = states;
        if narrow {
            self.settle();
        }
    }

    fn step(&mut self, op: &Op) -> Result<()> {
        let problem = self.problem;
        let kind = op.kind.tensor().unwrap_or(&TensorOp::Identity);
        let prices = self.prices(op);
        let states = match kind.kind(op.operands.iter().map(|&x| problem.module.ty(x))) {
            OpKind::Linear => {
                let layer = Layer::new(problem, op, self.slots, prices, &self.answers)?;
                self.extend(op, |search, state| search.linear(state, op, &layer))
            }
            OpKind::Slotwise => self.extend(op, |search, state| {
                vec![polynomial::price(kind, search.layouts(state, &op.operands)[0], &prices)]
            }),
            OpKind::Bilinear if *kind == TensorOp::MatMul => self.multiply(op)?,
            OpKind::Bilinear => {
                self.extend(op, |search, state| vec![product::price(&search.layouts(state, &op.operands), &prices)])
            }
            OpKind::Comparison => self.compare(op, &prices)?,
            OpKind::Decomposed => return Err(OpKind::undecomposed(op)),
        };
        self.keep(states);
        let too_large = || Diagnostic::new(format!("no layout holds this result in {} slots a ciphertext", self.slots));
        if self.states.first().ok_or_else(too_large)?.live.len() > MAX_LIVE || self.greedy {
            self.settle();
        }
        Ok(())
    }

    fn prices(&self, op: &Op) -> Prices {
        self.params.prices(self.problem.depths.entering(op))
    }

    /// What `ask` gives for each state. It is asked once for all that have the same layouts of `reads`.
    fn ask<T: Clone + Send>(&self, reads: &[Value], ask: impl Fn(&State) -> Vec<T> + Sync) -> Vec<(&State, T)> {
        let mut keys = IndexSet::new();
        let mut firsts = Vec::new();
        let mut answer_of = Vec::new();
        for state in &self.states {
            let (at, is_new) = keys.insert_full(self.layouts(state, reads));
            firsts.extend(is_new.then_some(state));
            answer_of.push(at);
        }
        let answers: Vec<Vec<T>> = match firsts[..] {
            [state] => vec![ask(state)],
            _ => firsts.into_par_iter().map(&ask).collect(),
        };
        let each = self.states.iter().zip(answer_of);
        each.flat_map(|(state, at)| answers[at].iter().map(move |answer| (state, answer.clone()))).collect()
    }

    /// The states that follow from the offers for an op.
    fn extend(&mut self, op: &Op, offers: impl Fn(&Self, &State) -> Vec<Offer> + Sync) -> Vec<State> {
        let reads = reads(self.problem, op);
        self.pack(&reads);
        reads.iter().for_each(|value| self.readers[value.index()] -= 1);
        let offers = self.ask(&reads, |state| offers(self, state));
        let follow = |(state, mut offer): (&State, Offer)| {
            offer.seconds += offer.choice.products as f64 * self.level_price(state) + self.refresh(op, &offer.choice);
            self.follow(state.clone(), op.results[0], offer)
        };
        offers.into_iter().map(follow).collect()
    }

    /// The states that follow from a `compare` or a `trees`. Its operands have one layout in all.
    fn compare(&mut self, op: &Op, prices: &Prices) -> Result<Vec<State>> {
        self.pack(&op.operands);
        let layouts = self.layouts(&self.states[0], &op.operands);
        let offer = compare::Task::of(self.problem.module, op)?.price(&layouts, self.slots, prices)?;
        Ok(self.extend(op, |_, _| vec![offer.clone()]))
    }

    /// The states that follow from the ways to convert two factors and to multiply them.
    fn multiply(&mut self, op: &Op) -> Result<Vec<State>> {
        let problem = self.problem;
        let is_unpacked = |value: Value| self.layout(&self.states[0], value).is_none();
        let factors = Factors::new(problem, op, self.slots, &|op| self.prices(op), &is_unpacked, &self.answers)?;
        let sources = factors.sides.each_ref().map(|side| reads(problem, side.op));
        for (side, sources) in factors.sides.iter().zip(&sources) {
            if side.argument().is_none() {
                self.pack(sources);
            }
        }
        let sources = sources.concat();
        sources.iter().chain(&op.operands).for_each(|value| self.readers[value.index()] -= 1);
        let bids = self.ask(&sources, |state| {
            let inputs = factors.sides.each_ref().map(|side| self.layouts(state, &side.layer.inquiry.matrix.inputs));
            factors.bids(problem, [&inputs[0], &inputs[1]])
        });
        let follow = |(state, Bid { packed, conversions, product }): (&State, Bid)| {
            let mut next = state.clone();
            packed.into_iter().for_each(|(arg, layout)| self.upload(&mut next, arg, layout));
            // The conversions run side by side, so the deeper one sets the levels.
            let levels = conversions[0].choice.products.max(conversions[1].choice.products);
            next.seconds += levels as f64 * self.level_price(state);
            for (&factor, Offer { choice, seconds, .. }) in op.operands.iter().zip(conversions) {
                next.seconds += seconds;
                next.fresh.push((factor, choice));
            }
            self.follow(next, op.results[0], product)
        };
        Ok(bids.into_iter().map(follow).collect())
    }

    /// The share of bootstraps that the products of ciphertexts in an op call for, with its result in this layout.
    fn refresh(&self, op: &Op, choice: &Choice) -> f64 {
        let Problem { module, depths, .. } = self.problem;
        if OpKind::of(module, op) == Some(OpKind::Linear) {
            return 0.0;
        }
        let bits = (depths.entering(op) - depths.needed(op.results[0])).max(0.0);
        let period = period(&choice.layout, self.slots) * module.header.lanes();
        choice.layout.ciphertexts() as f64 * self.params.refresh(bits, period)
    }

    /// The seconds that one more product with weights adds to what comes before it.
    fn level_price(&self, state: &State) -> f64 {
        self.params.deep_level().unwrap_or(LEVEL_SHARE * state.seconds)
    }

    fn upload(&self, state: &mut State, arg: Value, layout: Layout) {
        let choice = Choice::plain(layout);
        let prices = self.params.prices(self.problem.depths.needed(arg));
        state.seconds += choice.layout.ciphertexts() as f64 * prices.transfer;
        state.live.push((arg, choice.layout.clone()));
        state.fresh.push((arg, choice));
    }

    fn layouts<'s>(&'s self, state: &'s State, values: &[Value]) -> Vec<&'s Layout> {
        values.iter().filter_map(|&value| self.layout(state, value)).map(Arc::as_ref).collect()
    }

    fn linear(&self, state: &State, op: &Op, layer: &Layer) -> Vec<Offer> {
        let want = match self.problem.roles.demands[op.results[0].index()] {
            Demand::Like(other) => self.layout(state, other).map_or(Want::Any, |layout| Want::Like(layout)),
            Demand::Clean => Want::Clean,
            Demand::Packed => Want::Packed(most_ciphertexts(layer.inquiry.matrix.rows, self.slots)),
            _ => Want::Any,
        };
        let inputs = self.layouts(state, &layer.inquiry.matrix.inputs);
        let mut choices = layer.offers(&inputs, want);
        // Products that are added up before any rotation are relinearised only once.
        let product = self
            .problem
            .matrices
            .definition(layer.inquiry.matrix.inputs[0])
            .filter(|op| self.problem.matrices.map(op).is_none() && op.kind.tensor() != Some(&TensorOp::MatMul));
        let relinearize = product.map_or(0.0, |op| self.prices(op).rotation());
        for offer in &mut choices {
            let saved = offer.summed_to.map_or(0, |left| inputs[0].ciphertexts().saturating_sub(left));
            offer.seconds -= saved as f64 * relinearize;
        }
        choices
    }

    fn follow(&self, mut next: State, result: Value, Offer { choice, seconds, .. }: Offer) -> State {
        let (prices, ciphertexts) =
            (self.params.prices(self.problem.depths.needed(result)), choice.layout.ciphertexts() as f64);
        next.live.push((result, choice.layout.clone()));
        next.live.retain(|(value, _)| self.readers[value.index()] > 0);
        next.seconds += seconds + if self.readers[result.index()] == 0 { ciphertexts * prices.transfer } else { 0.0 };
        next.rank = next.seconds + ciphertexts * prices.rotation() / 2.0;
        next.fresh.push((result, choice));
        next
    }

    /// Keeps the best state for each set of layouts, and of those the best few.
    fn keep(&mut self, mut states: Vec<State>) {
        states.sort_by(|a, b| a.rank.total_cmp(&b.rank));
        let (mut met, mut families) = (FxHashSet::default(), FxHashMap::<usize, usize>::default());
        let allowance =
            FAMILY.max(self.beam / states.iter().map(|state| state.family).collect::<FxHashSet<_>>().len().max(1));
        states.retain(|state| {
            let members = families.entry(state.family).or_default();
            let kept = met.len() < self.beam && *members < allowance && met.insert(state.live.clone());
            *members += usize::from(kept);
            kept
        });
        for state in &mut states {
            for (value, choice) in state.fresh.drain(..) {
                self.trail.push((value, choice, state.trail));
                state.trail = Some(self.trail.len() - 1);
            }
        }
        self.states = states;
    }
}
