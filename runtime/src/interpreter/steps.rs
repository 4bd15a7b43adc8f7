//! A module made ready to run: constants set apart, divisions merged into the steps before them, and uses counted.

use chet_dialects::hisa::{Ct, Fold, HisaOp, KeyTable, Place, Scale, folds, key_uses};
use chet_dialects::{Module, Op, Type, tensor};
use chet_ir::{Dense, Result, Sparse, Value, bail};
use petgraph::graph::{DiGraph, NodeIndex};

use super::action::{Action, Operand, Step, Term};
use super::constants::{Constants, Use};
use super::fuse::fuse;
use crate::hisa::Sign;

pub(super) struct StepGraph {
    pub steps: Vec<Step>,
    /// Node `i` is step `i`, with an edge to it for each operand that another step gives.
    pub graph: DiGraph<(), ()>,
    pub constants: Constants,
    pub arguments: Vec<Value>,
    pub results: Vec<Value>,
    /// For each value, how often it is read or returned.
    pub uses: Vec<u32>,
    pub watched: Vec<bool>,
}

struct StepBuilder<'a> {
    module: &'a Module,
    slots: usize,
    lanes: usize,
    keys: &'a KeyTable,
    publics: Vec<Option<Dense>>,
    /// For each plaintext that is known at load, the number of its use in `constants`.
    encoded: Vec<Option<usize>>,
    constants: Vec<Use>,
    /// For each value whose one reader is a division, the result of that division.
    quotients: Vec<Option<Value>>,
    /// The values that an earlier step gives than their own op's.
    merged: Vec<bool>,
}

fn level(module: &Module, value: Value) -> usize {
    module.ty(value).place().map_or(0, |place| place.level)
}

fn typed(module: &Module, values: Vec<Value>) -> Vec<(Value, Ct)> {
    let with_type = |value| match module.ty(value) {
        Type::Ct(ct) => (value, *ct),
        ty => (value, Ct { place: ty.place(), quadratic: false }),
    };
    values.into_iter().map(with_type).collect()
}

fn quotients(module: &Module, watched: &[bool]) -> Vec<Option<Value>> {
    let (mut readers, mut quotients) = (module.use_counts(), vec![None; module.value_count()]);
    for op in &module.ops {
        match op.kind.hisa() {
            Some(HisaOp::Free | HisaOp::MaxScalarDiv { .. }) => readers[op.operands[0].index()] -= 1,
            Some(HisaOp::Rescale { .. } | HisaOp::DivScalar { .. }) => {
                quotients[op.operands[0].index()] = Some(op.results[0]);
            }
            _ => {}
        }
    }
    (0..quotients.len()).map(|at| quotients[at].filter(|_| readers[at] == 1 && !watched[at])).collect()
}

impl StepBuilder<'_> {
    fn constant(&mut self, used: Use) -> usize {
        self.constants.push(used);
        self.constants.len() - 1
    }

    /// If every result only goes on to a division by the same levels, takes the quotients' place and returns those levels.
    fn merge_division(&mut self, results: &mut [Value]) -> usize {
        let quotient = |x: &Value| self.quotients[x.index()];
        let levels = |x: &Value| quotient(x).map_or(0, |y| level(self.module, *x) - level(self.module, y));
        let common = levels(&results[0]);
        if common == 0 || results.iter().any(|x| levels(x) != common) {
            return 0;
        }
        results.iter_mut().for_each(|x| *x = quotient(x).unwrap_or(*x));
        results.iter().for_each(|x| self.merged[x.index()] = true);
        common
    }

    fn terms(&mut self, op: &Op, terms: &[chet_dialects::hisa::Term], scale: Scale, tier: usize) -> Vec<Term> {
        let mut planned = Vec::new();
        for term in terms.iter().filter(|term| !term.is_zero()) {
            let [giant, baby] = [term.giant, term.baby].map(|step| step % self.slots * self.lanes);
            let input = self.module.ty(op.operands[term.input]).place();
            let place = input.map(|input| Place { scale: Scale(scale.0 - input.scale.0), ..input });
            let constant = self.constant(Use { values: term.weights.clone(), place, tier, extended: baby != 0 });
            planned.push(Term { output: term.output, giant, input: term.input, baby, constant });
        }
        planned.sort_by_key(|term| (term.output, term.giant));
        planned
    }

    /// `None` for an op that leaves nothing to do at run time.
    fn action(&mut self, op: &Op, instruction: &HisaOp, results: &mut [Value]) -> Result<Option<Action>> {
        let (module, slots, lanes) = (self.module, self.slots, self.lanes);
        let left = |by: &usize| by % slots * lanes;
        Ok(Some(match instruction {
            // Every value is freed at its last use, which is never later than its `free`.
            HisaOp::Free | HisaOp::MaxScalarDiv { .. } => return Ok(None),
            HisaOp::Server { .. } => bail!("a client file cannot be evaluated"),
            HisaOp::Encode { values } => {
                let public = op.operands.first().and_then(|vector| self.publics[vector.index()].as_ref());
                let public = public.map(|vector| Sparse::from_values(vector.data())).transpose()?;
                let Some(values) = values.clone().or(public) else { return Ok(Some(Action::Encode)) };
                let used = Use { values, place: module.ty(results[0]).place(), tier: 0, extended: false };
                self.encoded[results[0].index()] = Some(self.constant(used));
                return Ok(None);
            }
            HisaOp::DivScalar { .. } | HisaOp::Rescale { .. } if self.merged[results[0].index()] => return Ok(None),
            HisaOp::DivScalar { .. } | HisaOp::Rescale { .. } => {
                Action::Divide(level(module, op.operands[0]) - level(module, results[0]))
            }
            HisaOp::Encrypt => Action::Encrypt,
            HisaOp::Decrypt => Action::Decrypt,
            HisaOp::Copy => Action::Copy,
            HisaOp::Decode => Action::Decode,
            HisaOp::RotLeft { by } => Action::Rotate(left(by)),
            HisaOp::RotRight { by } => Action::Rotate(left(&(slots - by % slots))),
            HisaOp::Add => Action::Add(Sign::Plus),
            HisaOp::Sub => Action::Add(Sign::Minus),
            HisaOp::AddPlain => Action::AddPlain(Sign::Plus),
            HisaOp::SubPlain => Action::AddPlain(Sign::Minus),
            HisaOp::AddScalar { value } => Action::AddScalar(*value),
            HisaOp::SubScalar { value } => Action::AddScalar(-value),
            HisaOp::Mul => Action::Mul { rescale: self.merge_division(results) },
            HisaOp::MulPlain => Action::MulPlain,
            HisaOp::MulScalar { value, scale } => Action::MulScalar(*value, *scale),
            HisaOp::MulNoRelin => Action::MulNoRelin,
            HisaOp::Relinearize => Action::Relinearize { rescale: self.merge_division(results) },
            HisaOp::Bootstrap { period } => Action::Bootstrap { period: period.unwrap_or(slots) * lanes },
            HisaOp::DropLevel { to } => Action::DropLevel(*to),
            HisaOp::RotMany { by } => Action::RotateMany(by.iter().map(left).collect()),
            HisaOp::WeightedSum { weights, scale } => Action::WeightedSum(weights.clone(), *scale),
            HisaOp::Linear { scale, terms, horner, .. } => {
                let (needed, level) = key_uses(module, op);
                let tier = self.keys.tier_for(&needed, level).unwrap_or(0);
                let terms = self.terms(op, terms, *scale, tier);
                Action::Linear { terms, scale: *scale, rescale: self.merge_division(results), horner: *horner, tier }
            }
        }))
    }

    /// One step for a whole fold, whose last rotation and sum are these.
    fn fold(&mut self, fold: &Fold, rotation: &Op, sum: &Op) -> Step {
        let mut results = sum.results.to_vec();
        let lefts = fold.steps.iter().map(|step| step * self.lanes).collect();
        Step {
            action: Action::RotateAndAdd { lefts, rescale: self.merge_division(&mut results) },
            operands: vec![Operand::Value(fold.operand)],
            results: typed(self.module, results),
            name: rotation.kind.hisa().map_or("rot_left", |kind| kind.info().name),
            loc: sum.loc.clone(),
        }
    }

    fn step(&mut self, op: &Op, returned: &[bool]) -> Result<Option<Step>> {
        let (module, mut results) = (self.module, op.results.to_vec());
        let (action, name) = match op.kind.hisa() {
            Some(instruction) => (self.action(op, instruction, &mut results)?, instruction.info().name),
            None => {
                let at = results[0].index();
                (self.publics[at].clone().filter(|_| returned[at]).map(Action::Vector), "constant")
            }
        };
        let read = op.operands.iter().filter(|&&value| !matches!(module.ty(value), Type::Int(_)));
        let operands = read.map(|&value| self.encoded[value.index()].map_or(Operand::Value(value), Operand::Constant));
        let results = typed(module, results);
        Ok(action.map(|action| Step { action, operands: operands.collect(), results, name, loc: op.loc.clone() }))
    }
}

impl StepGraph {
    pub fn new(module: &Module, keys: &KeyTable, watch: &[Value]) -> Result<Self> {
        let (count, slots, lanes) = (module.value_count(), module.header.slots.unwrap_or(1), module.header.lanes());
        let marks = |values: &[Value]| {
            let mut marks = vec![false; count];
            values.iter().filter(|value| value.index() < count).for_each(|value| marks[value.index()] = true);
            marks
        };
        let results: Vec<Value> = module.results.iter().map(|(value, _)| *value).collect();
        let (watched, returned) = (marks(watch), marks(&results));
        let mut builder = StepBuilder {
            module,
            slots,
            lanes,
            keys,
            publics: tensor::constants(module)?,
            encoded: vec![None; count],
            constants: Vec::new(),
            quotients: quotients(module, &watched),
            merged: vec![false; count],
        };
        let mut steps = Vec::new();
        let folds = folds(module, watch);
        let mut fold_of = vec![None; module.ops.len()];
        for fold in &folds {
            fold.ops.iter().flatten().for_each(|&at| fold_of[at] = Some(fold));
        }
        for (at, op) in module.ops.iter().enumerate() {
            let Some(fold) = fold_of[at] else {
                steps.extend(builder.step(op, &returned).map_err(|error| module.error_at(&op.loc, error))?);
                continue;
            };
            if let Some(&[rotation, _]) = fold.ops.last().filter(|[_, sum]| *sum == at) {
                steps.push(builder.fold(fold, &module.ops[rotation], op));
            }
        }
        let mut new = Self {
            steps: Vec::new(),
            graph: DiGraph::new(),
            constants: Constants::new(builder.constants, slots, lanes),
            arguments: module.args.iter().map(|(value, _)| *value).collect(),
            results,
            uses: vec![0; count],
            watched,
        };
        let steps = fuse(steps, &new.results, &new.watched);
        new.replace_steps(steps);
        Ok(new)
    }

    /// Takes these steps, links them and counts the uses of their values. Returns the steps that it had.
    pub fn replace_steps(&mut self, steps: Vec<Step>) -> Vec<Step> {
        self.graph.clear();
        self.uses.fill(0);
        let mut givers = vec![None::<NodeIndex>; self.uses.len()];
        for step in &steps {
            let node = self.graph.add_node(());
            for operand in &step.operands {
                let Operand::Value(value) = operand else { continue };
                self.uses[value.index()] += 1;
                if let Some(giver) = givers[value.index()] {
                    self.graph.add_edge(giver, node, ());
                }
            }
            step.results.iter().for_each(|(value, _)| givers[value.index()] = Some(node));
        }
        self.results.iter().for_each(|value| self.uses[value.index()] += 1);
        std::mem::replace(&mut self.steps, steps)
    }
}
