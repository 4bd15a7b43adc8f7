//! Gives the inputs the form in which the client encrypts them: one-hot where they are looked up in tables, with flags
//! where they may be missing, and without the columns that nothing reads.
//!
//! Which elements those are is known only when the whole graph has been read. Until then each use has a stand-in.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use chet_dialects::tensor::TensorOp;
use chet_dialects::{Categories, Digits, Module, OneHot, Optional, Port, Type};
use chet_ir::{Result, Value, ensure, limits};
use indexmap::IndexSet;

use super::builder::{Builder, Fill, Flagged, Lookup, Source};
use super::constant::Constant;
use super::demand::{Demand, demands, live_values};
use super::exact::Compared;
use super::refusal::Refusals;
use super::value::Tensor;
use crate::data::quoted;

/// The columns of a spreadsheet. A longer row is a signal or a flat picture, and a cropped one is encrypted whole.
const MAX_COLUMNS: usize = 1 << 14;

/// The encoding of one input, as it is gathered.
#[derive(Default)]
struct Input {
    /// Each set of categories, and the elements that take them.
    groups: Vec<(Categories, BTreeSet<usize>)>,
    /// The elements that get a flag, each with its marker.
    optional: BTreeMap<usize, Option<f64>>,
    /// The elements that the model computes with.
    numbers: Demand,
    words: IndexSet<String>,
}

impl Input {
    /// The group that a lookup's categories are for an element of this input, in the element's own terms.
    fn group(&mut self, lookup: &Lookup, offset: i64) -> usize {
        let mut categories = lookup.categories.clone();
        categories.values.iter_mut().for_each(|value| *value -= offset as f64);
        if categories.values.is_empty() {
            categories.first -= offset;
        }
        categories.values.extend(lookup.words.iter().map(|word| self.words.insert_full(word.clone()).0 as f64));
        self.groups.iter().position(|(own, _)| *own == categories).unwrap_or_else(|| {
            self.groups.push((categories, BTreeSet::new()));
            self.groups.len() - 1
        })
    }

    /// Where the indicators of each group's elements start in the argument.
    fn starts(&self) -> HashMap<(usize, usize), usize> {
        let mut starts = HashMap::new();
        let mut next = 0;
        for (group, (categories, elements)) in self.groups.iter().enumerate() {
            for &element in elements {
                starts.insert((group, element), next);
                next += categories.width();
            }
        }
        starts
    }

    /// The encoding of an input of this shape, unless it is encrypted as it is.
    fn one_hot(&self, shape: &[usize], digits: impl Fn(&OneHot) -> Option<Digits>) -> Option<OneHot> {
        let all: usize = shape.iter().product();
        let group = |(categories, elements): &(Categories, BTreeSet<usize>)| Categories {
            elements: if elements.len() == all { Vec::new() } else { elements.iter().copied().collect() },
            ..categories.clone()
        };
        let optional = |(&element, &marker)| Optional { element, marker, stand_in: 0.0 };
        let mut one_hot = OneHot {
            shape: shape.to_vec(),
            groups: self.groups.iter().map(group).collect(),
            optional: self.optional.iter().map(optional).collect(),
            numbers: self.numbers.keys().copied().collect(),
            words: self.words.iter().cloned().collect(),
            ..OneHot::default()
        };
        one_hot.digits = digits(&one_hot);
        one_hot.unread = one_hot.size() == 0;
        let drops_columns = is_row(shape) && self.numbers.len() < all;
        (one_hot.indicators() > 0 || one_hot.unread || drops_columns).then_some(one_hot)
    }
}

/// Whether an input is one row of a table.
fn is_row(shape: &[usize]) -> bool {
    matches!(shape, [2..=MAX_COLUMNS] | [1, 2..=MAX_COLUMNS])
}

/// Notes the elements that are looked up, and returns the group of each lookup's each source.
fn note_lookups(builder: &Builder<'_>, live: &[bool], inputs: &mut [Input]) -> HashMap<Value, Vec<usize>> {
    let mut groups = HashMap::new();
    for (&value, lookup) in builder.lookups.iter().filter(|(value, _)| live[value.index()]) {
        let mut found = HashMap::new();
        let mut note = |&Source { input, element, offset }: &Source| {
            let group = *found.entry((input, offset)).or_insert_with(|| inputs[input].group(lookup, offset));
            inputs[input].groups[group].1.insert(element);
            group
        };
        groups.insert(value, lookup.sources.iter().map(&mut note).collect());
    }
    groups
}

/// Notes the elements that get a flag. One that some op reads before it is filled in may not be NaN.
fn note_flags(builder: &Builder<'_>, live: &[bool], inputs: &mut [Input]) -> Result<()> {
    let fills = || builder.fills.iter().filter(|(value, _)| live[value.index()]).map(|(_, fill)| fill);
    let filled = |fill: &Fill| fill.flags.iter().flatten().map(|(flagged, _)| *flagged).collect::<Vec<_>>();
    for fill in fills().filter(|fill| fill.marker.is_some()) {
        for Flagged { input, element } in filled(fill) {
            if inputs[input].numbers.contains_key(&element) {
                let marker = *inputs[input].optional.entry(element).or_insert(fill.marker);
                ensure!(marker == fill.marker, "two imputers take different values of one column for missing";
                    help: "mark missing values in one way");
            }
        }
    }
    let tests = builder.flags.iter().filter(|(value, _)| live[value.index()]);
    let tested = tests.flat_map(|(_, flags)| flags.iter().flatten()).map(|&flagged| (flagged, true));
    let imputed = fills().filter(|fill| fill.marker.is_none()).flat_map(filled).map(|flagged| (flagged, false));
    for (Flagged { input, element }, is_tested) in tested.chain(imputed) {
        if inputs[input].numbers.get(&element).copied().unwrap_or(is_tested) {
            inputs[input].optional.entry(element).or_insert(None);
        }
    }
    Ok(())
}

/// An argument of the new module.
struct Argument {
    tensor: Tensor,
    one_hot: Option<OneHot>,
}

/// An element of an argument, by its input and its position.
type Place = (usize, usize);

/// Adds the arguments of the new module.
fn add_arguments(builder: &mut Builder<'_>, old: &Module, encodings: Vec<Option<OneHot>>) -> Result<Vec<Argument>> {
    let mut args = Vec::new();
    for ((arg, port), one_hot) in old.args.iter().zip(encodings) {
        let shape = one_hot.as_ref().map_or_else(|| old.ty(*arg).shape().to_vec(), OneHot::argument_shape);
        limits::element_count(&shape)?;
        let port = Port { one_hot: one_hot.clone(), ..port.clone() };
        let value = builder.module.add_arg(Type::Secret(shape.into()), port);
        args.push(Argument { tensor: builder.tensor(value), one_hot });
    }
    Ok(args)
}

/// A tensor of this shape, which holds `width` elements of the arguments from each of these places on.
fn pick(
    builder: &mut Builder<'_>,
    args: &[Argument],
    starts: &[Place],
    width: usize,
    shape: &[usize],
) -> Result<Tensor> {
    let mut parts = Vec::new();
    for run in starts.chunk_by(|a, b| a.0 == b.0) {
        let arg = &args[run[0].0].tensor;
        let flat = builder.reshape(arg, &[arg.count()])?;
        parts.push(builder.gather(&flat, 0, run.len() * width, |at| run[at / width].1 + at % width)?);
    }
    let joined = builder.concat(&parts.iter().collect::<Vec<_>>(), 0)?;
    builder.reshape(&joined, shape)
}

/// Each element's flag for this marker, times a weight. `None` if no element has such a flag.
fn weighted_flags(
    builder: &mut Builder<'_>,
    args: &[Argument],
    flags: impl Iterator<Item = Option<(Flagged, Option<f64>, f64)>>,
    shape: &[usize],
) -> Result<Option<Tensor>> {
    let term = |(Flagged { input, element }, marker, weight): (Flagged, Option<f64>, f64)| {
        let (at, optional) = args[input].one_hot.as_ref()?.flag(element)?;
        (optional.marker == marker).then_some(((input, at), weight))
    };
    let terms: Vec<Option<(Place, f64)>> = flags.map(|flag| flag.and_then(term)).collect();
    let Some(&(any, _)) = terms.iter().flatten().next() else { return Ok(None) };
    let (places, weights): (Vec<Place>, Vec<f64>) = terms.iter().map(|term| term.unwrap_or((any, 0.0))).unzip();
    let picked = pick(builder, args, &places, 1, shape)?;
    if weights.iter().all(|&weight| weight == 1.0) {
        return Ok(Some(picked));
    }
    builder.emit(TensorOp::Mul, &[&picked, &Constant::floats(shape.to_vec(), weights).into()]).map(Some)
}

fn add(builder: &mut Builder<'_>, x: Tensor, term: Option<Tensor>) -> Result<Tensor> {
    term.map_or(Ok(x.clone()), |term| builder.emit(TensorOp::Add, &[&x, &term]))
}

/// An input as the model sees it, with zero for NaN. Elements that nothing computes with hold anything.
fn numbers(builder: &mut Builder<'_>, args: &[Argument], input: usize) -> Result<Tensor> {
    let Some(one_hot) = &args[input].one_hot else { return Ok(args[input].tensor.clone()) };
    let mut places = vec![(input, 0); one_hot.shape.iter().product()];
    one_hot.numbers.iter().zip(one_hot.indicators()..).for_each(|(&element, at)| places[element].1 = at);
    let numbers = pick(builder, args, &places, 1, &one_hot.shape)?;
    let marked = |element: usize| {
        let marker = one_hot.flag(element)?.1.marker?;
        Some((Flagged { input, element }, Some(marker), marker))
    };
    let markers = weighted_flags(builder, args, (0..places.len()).map(marked), &one_hot.shape)?;
    add(builder, numbers, markers)
}

/// Writes the module anew, with its stand-ins read from encoded arguments.
fn rebuild(builder: &mut Builder<'_>, live: &[bool]) -> Result<()> {
    let demands = demands(builder);
    let compared = Compared::take(builder, live);
    let input = |(at, numbers)| Input { numbers, words: compared.words(at), ..Input::default() };
    let mut inputs: Vec<Input> = demands.into_iter().enumerate().map(input).collect();
    let groups = note_lookups(builder, live, &mut inputs);
    note_flags(builder, live, &mut inputs)?;
    let starts: Vec<_> = inputs.iter().map(Input::starts).collect();
    let shapes = builder.module.args.iter().map(|(arg, _)| builder.module.ty(*arg).shape());
    let encoding = |(at, shape)| Input::one_hot(&inputs[at], shape, |one_hot| compared.digits(at, one_hot));
    let mut encodings: Vec<_> = shapes.enumerate().map(encoding).collect();
    // The samples are counted by the inputs that are read.
    if encodings.iter().all(|encoding| encoding.as_ref().is_some_and(|one_hot| one_hot.unread)) {
        encodings[0] = None;
    }

    let old = std::mem::take(&mut builder.module);
    let lookups = std::mem::take(&mut builder.lookups);
    let flags = std::mem::take(&mut builder.flags);
    let fills = std::mem::take(&mut builder.fills);
    builder.deferred.clear();
    builder.loc = old.ops.first().map(|op| op.loc.clone()).unwrap_or_default();
    let args = add_arguments(builder, &old, encodings)?;
    let mut comparisons = compared.emit(builder)?;
    let mut new: HashMap<Value, Value> = HashMap::new();
    for (input, (arg, _)) in old.args.iter().enumerate().filter(|(_, (arg, _))| live[arg.index()]) {
        let tensor = numbers(builder, &args, input)?;
        new.insert(*arg, builder.lift(&tensor)?);
    }
    for op in old.ops.iter().filter(|op| live[op.results[0].index()]) {
        let result = op.results[0];
        let shape = old.ty(result).shape();
        builder.loc = op.loc.clone();
        let tensor = if let Some(lookup) = lookups.get(&result) {
            let start = |(source, &group): (&Source, _)| (source.input, starts[source.input][&(group, source.element)]);
            let starts: Vec<Place> = lookup.sources.iter().zip(&groups[&result]).map(start).collect();
            pick(builder, &args, &starts, lookup.categories.width(), shape)?
        } else if let Some(compared) = comparisons.remove(&result) {
            compared
        } else if let Some(flags) = flags.get(&result) {
            let flags = flags.iter().map(|flag| Some(((*flag)?, None, 1.0)));
            match weighted_flags(builder, &args, flags, shape)? {
                Some(flags) => flags,
                None => secret_zeros(builder, &args, shape)?,
            }
        } else if let Some(fill) = fills.get(&result) {
            let change = |(flag, value): (&Option<(Flagged, f64)>, &f64)| {
                flag.map(|(flagged, held)| (flagged, fill.marker, value - held))
            };
            let changes = weighted_flags(builder, &args, fill.flags.iter().zip(&fill.values).map(change), shape)?;
            add(builder, builder.tensor(new[&fill.operand]), changes)?
        } else {
            let operands: Vec<Value> = op.operands.iter().map(|operand| new[operand]).collect();
            new.insert(result, builder.module.push(op.kind.clone(), &operands, &op.loc)?);
            continue;
        };
        new.insert(result, builder.lift(&tensor)?);
    }
    builder.module.results = old.results.iter().map(|(value, port)| (new[value], port.clone())).collect();
    Ok(())
}

/// The flags of elements that may not be missing after all. The ops that read them expect a secret.
fn secret_zeros(builder: &mut Builder<'_>, args: &[Argument], shape: &[usize]) -> Result<Tensor> {
    let any = pick(builder, args, &vec![(0, 0); shape.iter().product()], 1, shape)?;
    builder.emit(TensorOp::Mul, &[&any, &Tensor::scalar(0.0)])
}

/// Encodes the inputs of a module that has its results. `texts` are the arguments that hold text.
pub(super) fn encode_inputs(builder: &mut Builder<'_>, texts: &[usize]) -> Result<()> {
    let live = live_values(builder, &[]);
    let mut refusals = Refusals::default();
    for op in builder.module.ops.iter().filter(|op| live[op.results[0].index()]) {
        if let Some((title, why)) = builder.provisional.get(&op.results[0]) {
            refusals.add(title, why.clone());
        }
    }
    refusals.check()?;
    let has_stand_ins = !(builder.lookups.is_empty() && builder.flags.is_empty() && builder.fills.is_empty());
    let may_shrink = |(arg, _): &(Value, Port)| !live[arg.index()] || is_row(builder.module.ty(*arg).shape());
    if has_stand_ins || builder.exact.has_stand_ins() || builder.module.args.iter().any(may_shrink) {
        rebuild(builder, &live)?;
    }
    for (_, port) in texts.iter().map(|&text| &builder.module.args[text]) {
        let is_encoded = port.one_hot.as_ref().is_some_and(|one_hot| one_hot.numbers.is_empty());
        ensure!(is_encoded, "input {} holds text, and no encoder turns it into numbers", quoted(port.name.as_deref().unwrap_or_default());
            help: "leave the input out, or put a OneHotEncoder after it");
    }
    Ok(())
}
