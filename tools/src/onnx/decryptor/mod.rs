//! Leaves a model's last steps to the decryptor, which takes them exactly and at no cost.
//!
//! The whole model is first built as if the server computed it. Then each output is followed back for as long as its
//! ops need no weights. What lies behind that cut is the output's scores.

mod assemble;
mod recipe;

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use chet_dialects::tensor::Function;
use chet_dialects::{Finish, FinishOp, Port};
use chet_ir::{Result, Value, bail};

use super::builder::Builder;
use super::refusal::{self, Refusals};
use super::value::{Item, Tensor};
use crate::data::{quoted, quoted_list};
use recipe::Recipe;

/// The values that the search behind one output may look at. What lies further back stays on the server.
const MAX_VISITS: usize = 512;
/// The ops that one step may be spelled with.
const MAX_SPELLING: usize = 32;
/// A step that only selects is taken if the server then sends at most this many times as many values,
const MAX_GROWTH: usize = 4;
/// or no more values than this, which fit any ciphertext.
const FEW_VALUES: usize = 1024;
/// A longer sum of probabilities pools a picture or a sequence, and is no mean of an ensemble's members.
const MAX_MEMBERS: usize = 32;

/// What is known of each value of the module, by its index.
pub(super) struct Decryptor {
    /// How the decryptor would compute it, if it can.
    recipes: Vec<Option<Recipe>>,
    /// A node behind it that only the decryptor can take.
    origins: Vec<Option<Rc<str>>>,
    /// Whether the server must compute it in any case, for a layer with weights.
    needed: Vec<bool>,
    /// Whether it is a sigmoid or a softmax, or comes from those alone by steps that need no weights.
    are_probabilities: Vec<bool>,
    /// Whether the user wants all on the server that can be.
    prefers_server: bool,
}

/// The ops between a value and the one value that it is a function of.
struct Hop {
    members: Vec<Value>,
    source: Value,
}

/// The search behind one output.
struct Search<'a> {
    decryptor: &'a Decryptor,
    builder: &'a Builder<'a>,
    /// What the decryptor computes, by index.
    taken: BTreeMap<usize, Value>,
    visits: usize,
}

impl Decryptor {
    /// Looks at a finished graph, and refuses each node that only the decryptor can take but that a layer reads.
    pub fn new(builder: &Builder<'_>, prefers_server: bool, refusals: &mut Refusals) -> Self {
        let count = builder.module.value_count();
        let mut recipes = vec![None; count];
        let mut origins = vec![None; count];
        let mut are_probabilities = vec![false; count];
        for op in &builder.module.ops {
            let result = op.results[0];
            let recipe = Recipe::of(builder, result);
            let operands = recipe.as_ref().map_or(&op.operands[..], |recipe| &recipe.operands);
            let mut behind = operands.iter().filter_map(|operand| origins[operand.index()].clone());
            if recipe.is_none() {
                behind.by_ref().for_each(|origin: Rc<str>| refusals.add(&origin, refusal::not_final()));
            }
            let own = builder.deferred.get(&result).map(|deferred| deferred.origin.clone());
            origins[result.index()] = behind.next().or(own);
            are_probabilities[result.index()] = recipe.as_ref().is_some_and(|recipe| {
                recipe.gives_probabilities() || operands.iter().all(|operand| are_probabilities[operand.index()])
            });
            recipes[result.index()] = recipe;
        }
        let mut needed = vec![false; count];
        for op in builder.module.ops.iter().rev() {
            let result = op.results[0].index();
            if needed[result] || recipes[result].is_none() {
                op.operands.iter().for_each(|operand| needed[operand.index()] = true);
            }
        }
        Self { recipes, origins, needed, are_probabilities, prefers_server }
    }

    fn recipe(&self, value: Value) -> Option<&Recipe> {
        self.recipes.get(value.index())?.as_ref()
    }

    /// The value that the module returns for an output, and its port.
    pub fn output(&self, builder: &mut Builder<'_>, name: &str, item: Item) -> Result<(Value, Port)> {
        let Item::Tensor(tensor) = item else { bail!("it is not a tensor of numbers") };
        let mut port = Port { name: Some(name.into()), ..Port::default() };
        let Tensor::Secret { value, .. } = tensor else { return Ok((builder.lift(&tensor)?, port)) };
        port.classes = classes(builder, name, value);
        let mut search = Search { decryptor: self, builder, taken: BTreeMap::new(), visits: 0 };
        search.take_all(value);
        if search.taken.is_empty() {
            return Ok((value, port));
        }
        let recipes: Vec<_> = search.taken.values().filter_map(|&value| Some((value, self.recipe(value)?))).collect();
        let (scores, finish) = assemble::assemble(builder, &recipes)?;
        let is_optional =
            |(value, recipe): &(Value, &Recipe)| !recipe.is_exact && self.origins[value.index()].is_none();
        builder.notice(notice(name, &finish, recipes.iter().any(is_optional)));
        Ok((scores, Port { finish: Some(finish), ..port }))
    }
}

/// The names of the classes that an output gives, or of its columns.
fn classes(builder: &mut Builder<'_>, name: &str, value: Value) -> Vec<String> {
    let Some(names) = builder.choice(value).and_then(|choice| choice.names.clone()) else {
        let Some(names) = builder.classes.get(&value).cloned() else { return Vec::new() };
        builder.notice(format!("the columns of {} are the classes {}", quoted(name), quoted_list(names.iter())));
        return names.to_vec();
    };
    let (name, listed) = (quoted(name), quoted_list(names.iter()));
    builder.notice(format!(".npy and .npz files give each class of output {name} by its index in {listed}"));
    names.to_vec()
}

fn notice(output: &str, finish: &Finish, can_stay: bool) -> String {
    let mut names = Vec::new();
    for step in &finish.steps {
        let name = match (step.op, step.function) {
            (_, Some(Function::Relu | Function::Abs)) if finish.decides() => continue,
            (_, Some(Function::Clip)) if step.beta == f64::MAX => continue,
            (_, Some(function)) => function.word(),
            (FinishOp::Softmax | FinishOp::LogSoftmax, _) => "softmax",
            (FinishOp::ArgMax | FinishOp::ArgMaxLast, _) => "argmax",
            (FinishOp::TopK | FinishOp::TopKIndices, _) => "ranking",
            (FinishOp::Sign, _) => "comparison",
            (FinishOp::Log, _) => "logarithm",
            (FinishOp::Power, _) if step.alpha == -0.5 => "division by a root",
            (FinishOp::Power, _) if step.alpha < 0.0 => "division",
            (FinishOp::Power, _) if step.alpha.fract() != 0.0 => "root",
            _ => continue,
        };
        if !names.contains(&name) {
            names.push(name);
        }
    }
    let (names, output) = (names.join(" and "), quoted(output));
    let advice = if can_stay { "; --last-step server keeps it on the server" } else { "" };
    format!("the decryptor takes the final {names} of output {output}, so the client sees the scores before it{advice}")
}

impl Search<'_> {
    /// Takes all behind an output that only the decryptor can, and then what else it had better.
    fn take_all(&mut self, output: Value) {
        let mut pending = vec![output];
        let mut optional = BTreeSet::new();
        while let Some(value) = pending.pop() {
            if self.decryptor.origins[value.index()].is_none() {
                optional.insert(value);
            } else if self.taken.insert(value.index(), value).is_none() {
                pending.extend(self.decryptor.recipe(value).iter().flat_map(|recipe| &recipe.operands));
            }
        }
        // The earliest come first, as a later one may hide nothing once those are taken.
        if !self.decryptor.prefers_server {
            optional.into_iter().for_each(|value| _ = self.take(value));
        }
    }

    /// Takes a value, if that spares the server an approximation. Returns whether it is taken.
    fn take(&mut self, value: Value) -> bool {
        self.visits += 1;
        if self.taken.contains_key(&value.index()) {
            return true;
        }
        let decryptor = self.decryptor;
        let is_open = self.visits <= MAX_VISITS && !decryptor.needed[value.index()];
        let Some(recipe) = decryptor.recipe(value).filter(|_| is_open) else { return false };
        let (members, sources) = match self.hop(value) {
            Some(Hop { members, source }) => (members, vec![source]),
            // A sum of two branches is left alone, or a residual network would be unravelled block by block.
            None if recipe.joins() || self.averages(value) => (vec![value], recipe.operands.clone()),
            None => return false,
        };
        let taken_behind = sources.into_iter().filter(|&source| self.take(source)).count();
        let is_worthwhile = taken_behind > 0 || !self.is_exact(&members);
        if is_worthwhile {
            self.taken.extend(members.iter().map(|&member| (member.index(), member)));
        }
        is_worthwhile
    }

    /// Whether a value combines the probabilities of a few classifiers, as a calibrated or a voting one does.
    fn averages(&self, value: Value) -> bool {
        let size = |value: Value| self.builder.module.ty(value).elements();
        let is_few = |&operand: &Value| size(operand) <= FEW_VALUES.min(MAX_MEMBERS * size(value));
        self.decryptor.are_probabilities[value.index()]
            && self.decryptor.recipe(value).is_some_and(|recipe| recipe.operands.iter().all(is_few))
    }

    fn is_exact(&self, values: &[Value]) -> bool {
        values.iter().filter_map(|&value| self.decryptor.recipe(value)).all(|recipe| recipe.is_exact)
    }

    /// The nearest value that all paths to `value` come through, if no op between the two has weights.
    fn hop(&self, value: Value) -> Option<Hop> {
        let mut members = Vec::new();
        let mut open = BTreeSet::from([value]);
        while members.is_empty() || open.len() > 1 {
            let latest = open.pop_last().filter(|_| members.len() < MAX_SPELLING)?;
            open.extend(&self.decryptor.recipe(latest)?.operands);
            members.push(latest);
        }
        let source = open.pop_last()?;
        let size = |value: Value| self.builder.module.ty(value).elements();
        let is_larger = size(source) > FEW_VALUES.max(MAX_GROWTH * size(value));
        let sums = members.len() == 1 && self.decryptor.recipe(value)?.steps[0].op == FinishOp::Sum;
        let pools = sums && !self.averages(value);
        // Pooling and selecting are the model's own arithmetic, and hide most of what comes before them.
        let hides = self.is_exact(&members) && (pools || is_larger) && !self.taken.contains_key(&source.index());
        (!hides).then_some(Hop { members, source })
    }
}
