//! Gives the inputs that are looked up in tables the form in which the client encrypts them: one-hot.
//!
//! Which elements those are is known only when the whole graph has been read. Until then each lookup has a stand-in.

use std::collections::{BTreeSet, HashMap};

use chet_dialects::{Categories, Module, OneHot, Port, Type};
use chet_ir::{Result, Value, ensure, limits};

use super::builder::{Builder, Lookup, Source};
use super::refusal::Refusals;
use super::trace::Tracer;
use super::value::Tensor;
use crate::data::quoted;

/// The values that the module's results depend on. What a lookup's stand-in reads does not count.
pub(super) fn live_values(module: &Module, is_lookup: impl Fn(Value) -> bool) -> Vec<bool> {
    let mut live = vec![false; module.value_count()];
    module.results.iter().for_each(|(value, _)| live[value.index()] = true);
    for op in module.ops.iter().rev() {
        if live[op.results[0].index()] && !is_lookup(op.results[0]) {
            op.operands.iter().for_each(|value| live[value.index()] = true);
        }
    }
    live
}

/// The encoding of one input, as it is gathered.
#[derive(Default)]
struct Input {
    /// Each set of categories, and the elements that take them.
    groups: Vec<(Categories, BTreeSet<usize>)>,
    /// The elements that the model also computes with.
    numbers: BTreeSet<usize>,
    words: Vec<String>,
}

impl Input {
    /// The categories of an element of this input, in its own terms.
    fn categories(&mut self, lookup: &Lookup, offset: i64) -> Categories {
        let mut categories = lookup.categories.clone();
        categories.values.iter_mut().for_each(|value| *value -= offset as f64);
        if categories.values.is_empty() {
            categories.first -= offset;
        }
        for word in lookup.words.iter() {
            let known = self.words.iter().position(|own| own == word);
            categories.values.push(known.unwrap_or(self.words.len()) as f64);
            self.words.extend(known.is_none().then(|| word.clone()));
        }
        categories
    }

    /// Notes that an element is looked up, and returns its group.
    fn add(&mut self, lookup: &Lookup, source: Source) -> usize {
        let categories = self.categories(lookup, source.offset);
        let group = self.groups.iter().position(|(own, _)| *own == categories).unwrap_or_else(|| {
            self.groups.push((categories, BTreeSet::new()));
            self.groups.len() - 1
        });
        self.groups[group].1.insert(source.element);
        group
    }

    /// Where the indicators of each group's elements start in the argument.
    fn starts(&self) -> HashMap<(usize, usize), usize> {
        let mut starts = HashMap::new();
        let mut next = 0;
        for (group, (categories, elements)) in self.groups.iter().enumerate() {
            for &element in elements {
                starts.insert((group, element), next);
                next += categories.count;
            }
        }
        starts
    }

    fn one_hot(&self, shape: &[usize]) -> OneHot {
        let all: usize = shape.iter().product();
        let group = |(categories, elements): &(Categories, BTreeSet<usize>)| Categories {
            elements: if elements.len() == all { Vec::new() } else { elements.iter().copied().collect() },
            ..categories.clone()
        };
        OneHot {
            shape: shape.to_vec(),
            groups: self.groups.iter().map(group).collect(),
            numbers: self.numbers.iter().copied().collect(),
            words: self.words.clone(),
        }
    }
}

/// The shape of an encoded argument. Where all elements are alike it keeps their axes, which layouts can use.
fn encoded_shape(one_hot: &OneHot) -> Vec<usize> {
    match &one_hot.groups[..] {
        [only] if only.elements.is_empty() && one_hot.numbers.is_empty() => {
            [&one_hot.shape[..], &[only.count]].concat()
        }
        _ => vec![1, one_hot.indicators() + one_hot.numbers.len()],
    }
}

/// Notes the elements of looked-up inputs that some op computes with.
fn note_numbers(builder: &mut Builder<'_>, live: &[bool], inputs: &mut [Input]) -> Result<()> {
    let mut tracer = Tracer::default();
    let mut read: BTreeSet<Value> = builder.module.results.iter().map(|(value, _)| *value).collect();
    for at in 0..builder.module.ops.len() {
        let result = builder.module.ops[at].results[0];
        if live[result.index()] && !builder.lookups.contains_key(&result) && !tracer.reaches_inputs(builder, result)? {
            read.extend(&builder.module.ops[at].operands);
        }
    }
    for value in read {
        for source in tracer.sources(builder, value)?.into_iter().flatten() {
            if !inputs[source.input].groups.is_empty() {
                inputs[source.input].numbers.insert(source.element);
            }
        }
    }
    Ok(())
}

/// Adds the arguments of the new module.
fn add_arguments(builder: &mut Builder<'_>, old: &Module, inputs: &[Input]) -> Result<Vec<Tensor>> {
    let mut args = Vec::new();
    for ((arg, port), input) in old.args.iter().zip(inputs) {
        if input.groups.is_empty() {
            args.push(builder.module.add_arg(old.ty(*arg).clone(), port.clone()));
            continue;
        }
        let one_hot = input.one_hot(old.ty(*arg).shape());
        let shape = encoded_shape(&one_hot);
        limits::element_count(&shape)?;
        args.push(builder.module.add_arg(Type::Secret(shape.into()), Port { one_hot: Some(one_hot), ..port.clone() }));
    }
    Ok(args.into_iter().map(|arg| builder.tensor(arg)).collect())
}

fn flat(builder: &mut Builder<'_>, x: &Tensor) -> Result<Tensor> {
    builder.reshape(x, &[x.count()])
}

/// An input as the model sees it. Elements that nothing computes with hold anything.
fn numbers(builder: &mut Builder<'_>, arg: &Tensor, input: &Input, shape: &[usize]) -> Result<Tensor> {
    if input.groups.is_empty() {
        return Ok(arg.clone());
    }
    let start = arg.count() - input.numbers.len();
    let places: HashMap<usize, usize> = input.numbers.iter().copied().zip(start..).collect();
    let flat = flat(builder, arg)?;
    let picked =
        builder.gather(&flat, 0, shape.iter().product(), |element| places.get(&element).copied().unwrap_or(0))?;
    builder.reshape(&picked, shape)
}

/// A lookup's indicators, from the input and the start of each of its elements'.
fn indicators(
    builder: &mut Builder<'_>,
    args: &[Tensor],
    starts: &[(usize, usize)],
    shape: &[usize],
) -> Result<Tensor> {
    let count = shape[shape.len() - 1];
    let mut parts = Vec::new();
    for run in starts.chunk_by(|a, b| a.0 == b.0) {
        let flat = flat(builder, &args[run[0].0])?;
        parts.push(builder.gather(&flat, 0, run.len() * count, |at| run[at / count].1 + at % count)?);
    }
    let joined = builder.concat(&parts.iter().collect::<Vec<_>>(), 0)?;
    builder.reshape(&joined, shape)
}

/// Writes the module anew, with its lookups read from one-hot arguments.
fn rebuild(builder: &mut Builder<'_>, live: &[bool]) -> Result<()> {
    let mut inputs: Vec<Input> = builder.module.args.iter().map(|_| Input::default()).collect();
    let mut groups: HashMap<Value, Vec<usize>> = HashMap::new();
    for (&value, lookup) in builder.lookups.iter().filter(|(value, _)| live[value.index()]) {
        groups.insert(value, lookup.sources.iter().map(|&source| inputs[source.input].add(lookup, source)).collect());
    }
    note_numbers(builder, live, &mut inputs)?;
    let starts: Vec<_> = inputs.iter().map(Input::starts).collect();

    let old = std::mem::take(&mut builder.module);
    let lookups = std::mem::take(&mut builder.lookups);
    builder.deferred.clear();
    builder.loc = old.ops[0].loc.clone();
    let args = add_arguments(builder, &old, &inputs)?;
    let mut new: HashMap<Value, Value> = HashMap::new();
    for (((arg, _), input), encoded) in old.args.iter().zip(&inputs).zip(&args) {
        let tensor = numbers(builder, encoded, input, old.ty(*arg).shape())?;
        new.insert(*arg, builder.lift(&tensor)?);
    }
    for op in old.ops.iter().filter(|op| live[op.results[0].index()]) {
        let result = op.results[0];
        builder.loc = op.loc.clone();
        let value = match lookups.get(&result) {
            Some(lookup) => {
                let start =
                    |(source, &group): (&Source, _)| (source.input, starts[source.input][&(group, source.element)]);
                let starts: Vec<_> = lookup.sources.iter().zip(&groups[&result]).map(start).collect();
                let tensor = indicators(builder, &args, &starts, old.ty(result).shape())?;
                builder.lift(&tensor)?
            }
            None => {
                let operands: Vec<Value> = op.operands.iter().map(|operand| new[operand]).collect();
                builder.module.push(op.kind.clone(), &operands, &op.loc)?
            }
        };
        new.insert(result, value);
    }
    builder.module.results = old.results.iter().map(|(value, port)| (new[value], port.clone())).collect();
    Ok(())
}

/// Encodes the inputs of a module that has its results. `texts` are the arguments that hold text.
pub(super) fn encode_inputs(builder: &mut Builder<'_>, texts: &[usize]) -> Result<()> {
    let live = live_values(&builder.module, |value| builder.lookups.contains_key(&value));
    let mut refusals = Refusals::default();
    for op in builder.module.ops.iter().filter(|op| live[op.results[0].index()]) {
        if let Some((title, why)) = builder.provisional.get(&op.results[0]) {
            refusals.add(title, why.clone());
        }
    }
    refusals.check()?;
    if builder.lookups.keys().any(|value| live[value.index()]) {
        rebuild(builder, &live)?;
    }
    for (_, port) in texts.iter().map(|&text| &builder.module.args[text]) {
        let is_encoded =
            port.one_hot.as_ref().is_some_and(|one_hot| !one_hot.words.is_empty() && one_hot.numbers.is_empty());
        ensure!(is_encoded, "input {} holds text, and no encoder turns it into numbers", quoted(port.name.as_deref().unwrap_or_default());
            help: "leave the input out, or put a OneHotEncoder after it");
    }
    Ok(())
}
