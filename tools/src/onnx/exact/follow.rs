//! Follows the elements of the inputs through a node.

use std::rc::Rc;

use chet_dialects::{MISSING_WORDS, Port};
use chet_ir::Result;

use super::piecewise::{Piece, Piecewise, Source, Step};
use super::rules::{self, Keys};
use crate::onnx::builder::Builder;
use crate::onnx::constant::{Constant, Element};
use crate::onnx::mapping::Atom;
use crate::onnx::node::{Node, axis};
use crate::onnx::ops::{encoder_default, encoder_list};
use crate::onnx::value::{Item, Tensor};

/// A larger tensor is no row of a table, and its digits would take a gigabyte.
const MAX_ELEMENTS: usize = 1 << 19;
/// The pieces that all nodes together may work through. Past that, nothing more is followed.
const MAX_WORK: usize = 1 << 29;

type Function = Option<Rc<Piecewise>>;

/// A tensor, with the function of one input element that each of its elements is, where it is one.
#[derive(Clone)]
pub(super) struct Followed {
    pub shape: Vec<usize>,
    pub element: Element,
    pub functions: Rc<[Function]>,
}

impl Followed {
    fn new(shape: &[usize], element: Element, functions: impl IntoIterator<Item = Option<Piecewise>>) -> Self {
        Self { shape: shape.to_vec(), element, functions: functions.into_iter().map(|own| own.map(Rc::new)).collect() }
    }

    fn constant(constant: &Constant) -> Self {
        let functions =
            constant.to_floats().iter().map(|&number| Some(Piecewise::constant(number))).collect::<Vec<_>>();
        Self::new(&constant.shape, constant.element, functions)
    }

    fn map(&self, element: Element, rule: impl Fn(usize, &Piecewise) -> Option<Piecewise>) -> Self {
        Self::new(&self.shape, element, self.functions.iter().enumerate().map(|(at, own)| rule(at, own.as_deref()?)))
    }

    fn pieces(&self) -> usize {
        self.functions.iter().flatten().map(|own| own.pieces()).sum()
    }

    /// The runs along its last axis, of which those that are not all known are `None`.
    fn rows(&self) -> Option<impl Iterator<Item = Option<Vec<&Piecewise>>>> {
        let width = *self.shape.last().filter(|&&width| width > 0)?;
        Some(self.functions.chunks(width).map(|row| row.iter().map(Option::as_deref).collect()))
    }
}

/// What is known of a node's input. `None` if it is no tensor, or is too large.
pub(super) fn input(builder: &Builder<'_>, node: &Node<'_>, at: usize) -> Option<Followed> {
    let Item::Tensor(tensor) = node.item(at)? else { return None };
    let name = *node.proto.inputs.get(at)?;
    let is_named = |(value, port): &(_, Port)| tensor.value() == Some(*value) && port.name.as_deref() == Some(name);
    let (shape, element) = (tensor.shape(), tensor.element());
    Some(match tensor {
        _ if tensor.count() > MAX_ELEMENTS => return None,
        Tensor::Known(constant) => Followed::constant(constant),
        _ if let Some(followed) = builder.exact.followed.get(name) => followed.clone(),
        _ => {
            let input = builder.module.args.iter().position(is_named);
            let function = |at: usize| Some(Piecewise::input(Source { input: input?, element: at }, element));
            Followed::new(shape, element, (0..tensor.count()).map(function))
        }
    })
}

/// Imports a node as if nothing were followed.
pub(super) type Import<'i> = &'i dyn Fn(&mut Builder<'_>, &Node<'_>) -> Result<Vec<Item>>;

/// What is known of a node's results, if it is one that can be followed.
pub(super) fn results(builder: &mut Builder<'_>, node: &Node<'_>, import: Import<'_>) -> Option<Vec<Followed>> {
    let op = node.op();
    let data = match op {
        "Concat" => node.inputs.len(),
        "Identity" | "Reshape" | "Flatten" | "Squeeze" | "Unsqueeze" | "Transpose" | "Expand" | "Tile" => 1,
        "Slice" | "Split" | "Gather" | "ArrayFeatureExtractor" => 1,
        _ => return computed(builder, node).map(|followed| vec![followed]),
    };
    // The node is run on the numbers of its elements, which shows where each goes.
    let mut inputs = node.inputs.clone();
    let mut pool: Vec<Function> = Vec::new();
    for (at, item) in inputs.iter_mut().enumerate().take(data) {
        let Followed { shape, functions, .. } = input(builder, node, at)?;
        let numbers: Vec<f64> = (pool.len()..pool.len() + functions.len()).map(|number| number as f64).collect();
        *item = Some(Item::Tensor(Constant::floats(shape, numbers).into()));
        pool.extend_from_slice(&functions);
    }
    if inputs.iter().flatten().any(Item::is_secret) {
        return None;
    }
    let element = node.operand(0).ok()?.element();
    let moved = |item: Item| {
        let Item::Tensor(Tensor::Known(numbers)) = item else { return None };
        let functions = numbers.to_floats().iter().map(|&number| pool[number as usize].clone()).collect();
        Some(Followed { shape: numbers.shape, element, functions })
    };
    import(builder, &node.reading(inputs)).ok()?.into_iter().map(moved).collect()
}

/// Counts work, and tells whether there is room for it.
fn afford(builder: &mut Builder<'_>, work: usize) -> Option<()> {
    builder.exact.work = builder.exact.work.saturating_add(work);
    (builder.exact.work <= MAX_WORK).then_some(())
}

/// A rule on the elements of some tensors, broadcast as in NumPy.
fn elementwise(
    builder: &mut Builder<'_>,
    operands: &[&Followed],
    element: Element,
    rule: impl Fn(&[&Piecewise]) -> Option<Piecewise>,
) -> Option<Followed> {
    let shape = Builder::common_shape(&Vec::from_iter(operands.iter().map(|operand| &operand.shape[..]))).ok()?;
    let count =
        shape.iter().try_fold(1usize, |count, &size| count.checked_mul(size)).filter(|&count| count <= MAX_ELEMENTS)?;
    let mut spread = Vec::new();
    for operand in operands {
        afford(builder, operand.pieces().saturating_mul(count / operand.functions.len().max(1)))?;
        let numbers =
            Constant::floats(operand.shape.clone(), Vec::from_iter((0..operand.functions.len()).map(|at| at as f64)));
        spread.push(builder.spread(&numbers, &shape).ok()?.to_floats());
    }
    let function = |at: usize| {
        let own =
            operands.iter().zip(&spread).map(|(operand, numbers)| operand.functions[numbers[at] as usize].as_deref());
        rule(&own.collect::<Option<Vec<_>>>()?)
    };
    Some(Followed::new(&shape, element, (0..count).map(function)))
}

fn arithmetic(builder: &mut Builder<'_>, op: &str, a: &Followed, b: &Followed) -> Option<Followed> {
    elementwise(builder, &[a, b], a.element, |own| rules::binary(op, own[0], own[1], a.element))
}

fn computed(builder: &mut Builder<'_>, node: &Node<'_>) -> Option<Followed> {
    let op = node.op();
    let x = input(builder, node, 0)?;
    // Old operator sets broadcast and clip by their attributes.
    if ["broadcast", "min", "max"].iter().any(|name| node.attribute(name).is_some()) {
        return None;
    }
    afford(builder, x.pieces())?;
    match op {
        "Add" | "Sub" | "Mul" | "Div" | "Pow" | "Max" | "Min" => {
            (1..node.inputs.len()).try_fold(x, |x, at| arithmetic(builder, op, &x, &input(builder, node, at)?))
        }
        "Clip" => [(1, "Max"), (2, "Min")].into_iter().try_fold(x, |x, (at, op)| match node.item(at) {
            Some(_) => arithmetic(builder, op, &x, &input(builder, node, at)?),
            None => Some(x),
        }),
        "Less" | "LessOrEqual" | "Greater" | "GreaterOrEqual" | "Equal" | "And" | "Or" | "Xor" => {
            let other = input(builder, node, 1).filter(|_| x.element != Element::Text)?;
            elementwise(builder, &[&x, &other], Element::Bool, |own| rules::compare(op, own[0], own[1]))
        }
        "Where" => {
            let (a, b) = (input(builder, node, 1)?, input(builder, node, 2)?);
            elementwise(builder, &[&x, &a, &b], a.element, |own| rules::choose(own[0], own[1], own[2]))
        }
        "Cast" | "CastLike" => {
            let to = match op {
                "Cast" => Element::from_code(node.int("to").ok()??).ok()?,
                _ => node.operand(1).ok()?.element(),
            };
            Some(x.map(to, |_, own| rules::cast(own, x.element, to)))
        }
        "Binarizer" => {
            let threshold = Piecewise::constant(node.float("threshold", 0.0).ok()?);
            Some(x.map(x.element, |_, own| rules::compare("Greater", own, &threshold)))
        }
        "Scaler" => scaler(builder, node, x),
        "Imputer" => imputer(node, &x),
        "OneHotEncoder" => one_hot_encoder(builder, node, &x),
        "LabelEncoder" => label_encoder(builder, node, &x),
        "MatMul" => product(builder, &x, node.input(1).ok()?.known()?),
        "ArgMax" => argmax(node, &x),
        "IsNaN" => Some(x.map(Element::Bool, |_, own| rules::unary(op, own, Element::Double))),
        _ => Some(x.map(x.element, |_, own| rules::unary(op, own, x.element))),
    }
}

fn scaler(builder: &mut Builder<'_>, node: &Node<'_>, x: Followed) -> Option<Followed> {
    let element = if x.element == Element::Double { x.element } else { Element::Single };
    let mut x = x.map(element, |_, own| Some(own.then(Step::Round(element))));
    for (op, name) in [("Sub", "offset"), ("Mul", "scale")] {
        if let Some(numbers) = node.floats(name).ok()?.filter(|numbers| !numbers.is_empty()) {
            x = arithmetic(builder, op, &x, &Followed::constant(&Constant::floats(vec![numbers.len()], numbers)))?;
        }
    }
    Some(x.map(Element::Single, |_, own| Some(own.then(Step::Round(Element::Single)))))
}

fn imputer(node: &Node<'_>, x: &Followed) -> Option<Followed> {
    let (fills, marker): (Vec<f64>, f64) = if x.element.is_float() {
        let marker = node.floats("replaced_value_float").ok()?.and_then(|markers| markers.first().copied());
        (node.floats("imputed_value_floats").ok()??.into(), marker.unwrap_or(0.0))
    } else {
        let fills = node.ints("imputed_value_int64s").ok()??.iter().map(|&fill| fill as f64);
        (fills.collect(), node.int("replaced_value_int64").ok()?.unwrap_or(0) as f64)
    };
    let fits = fills.len() == 1 || (!fills.is_empty() && x.shape.last() == Some(&fills.len()));
    fits.then(|| x.map(x.element, |at, own| Some(rules::impute(own, marker, fills[at % fills.len()]))))
}

/// An encoder's keys as the numbers that an element has for them. Words are numbered for each input as they are met.
fn keys(builder: &mut Builder<'_>, listed: &[Atom], x: &Piecewise) -> Option<Keys> {
    let words = builder.exact.words.entry(x.source?.input).or_default();
    let number = |key: &Atom| match key {
        Atom::Word(word) => words.insert_full(word.to_string()).0 as f64,
        other => other.number().unwrap_or(f64::NAN),
    };
    let numbers: Vec<f64> = listed.iter().map(number).collect();
    let spelled = |word: &&str| listed.iter().position(|key| *key == Atom::Word((*word).into()));
    Some(Keys::new(&numbers, MISSING_WORDS.iter().find_map(spelled)))
}

/// An encoder's list of keys, if they are of the type of `x`, and the function that it looks up for each element.
fn keyed(builder: &mut Builder<'_>, node: &Node<'_>, prefix: &str, x: &Followed) -> Option<(Vec<Atom>, Followed)> {
    let (listed, element) = encoder_list(builder, node, prefix).ok()??;
    afford(builder, listed.len().saturating_mul(x.functions.len()))?;
    let rounded = match element {
        _ if (x.element == Element::Text) != (element == Element::Text) => return None,
        Element::Text => x.clone(),
        _ => x.map(element, |_, own| Some(own.then(Step::Round(element)))),
    };
    Some((listed, rounded))
}

fn one_hot_encoder(builder: &mut Builder<'_>, node: &Node<'_>, x: &Followed) -> Option<Followed> {
    let (listed, x) = keyed(builder, node, "cats", x)?;
    let other = if node.flag("zeros", true).ok()? { Piece::Number(-1.0) } else { Piece::Refused };
    (listed.len().saturating_mul(x.functions.len()) <= MAX_ELEMENTS).then_some(())?;
    let mut indicators = Vec::new();
    for own in x.functions.iter() {
        let place = |place: Option<usize>| place.map_or(other.clone(), |place| Piece::Number(place as f64));
        let places = own.as_ref().and_then(|own| Some(keys(builder, &listed, own)?.look_up(own, place)));
        afford(builder, listed.len().saturating_mul(places.as_ref().map_or(0, Piecewise::pieces)))?;
        let indicator = |at: usize| rules::compare("Equal", places.as_ref()?, &Piecewise::constant(at as f64));
        indicators.extend((0..listed.len()).map(indicator));
    }
    Some(Followed::new(&[&x.shape[..], &[listed.len()]].concat(), Element::Single, indicators))
}

fn label_encoder(builder: &mut Builder<'_>, node: &Node<'_>, x: &Followed) -> Option<Followed> {
    let (listed, x) = keyed(builder, node, "keys", x)?;
    let (values, element) = encoder_list(builder, node, "values").ok()??;
    (element != Element::Text && values.len() == listed.len()).then_some(())?;
    let number = |value: &Atom| Piece::Number(value.number().unwrap_or(f64::NAN));
    let default = encoder_default(builder, node, element).ok()?.as_ref().map_or(Piece::Refused, number);
    let value = |place: Option<usize>| place.map_or(default.clone(), |place| number(&values[place]));
    let function = |own: &Function| Some(keys(builder, &listed, own.as_ref()?)?.look_up(own.as_ref()?, value));
    Some(Followed::new(&x.shape, element, Vec::from_iter(x.functions.iter().map(function))))
}

/// A table that indicators choose from.
fn product(builder: &mut Builder<'_>, x: &Followed, matrix: &Constant) -> Option<Followed> {
    let &[inner, columns] = &matrix.shape[..] else { return None };
    let is_table = x.shape.last() == Some(&inner) && x.functions.iter().flatten().all(|own| own.is_steps());
    (is_table && x.functions.len() / inner.max(1) * columns <= MAX_ELEMENTS).then_some(())?;
    let weights = matrix.to_floats();
    let mut sums = Vec::new();
    for row in x.rows()? {
        for column in 0..columns {
            let terms = row.iter().flatten().zip(weights[column..].iter().step_by(columns));
            let (mut parts, weights): (Vec<&Piecewise>, Vec<f64>) = terms.filter(|(_, weight)| **weight != 0.0).unzip();
            let is_of_one = parts.iter().all(|part| part.source == parts[0].source);
            let pieces: usize = parts.iter().filter(|_| is_of_one).map(|part| part.pieces()).sum();
            afford(builder, inner + parts.len() * pieces)?;
            let zero = Piecewise::constant(0.0);
            parts.push(&zero);
            let sum = row.as_ref().and_then(|_| rules::weighted_sum(&parts, &weights));
            sums.push(sum.map(|sum| sum.then(Step::Round(x.element))));
        }
    }
    Some(Followed::new(&[&x.shape[..x.shape.len() - 1], &[columns]].concat(), x.element, sums))
}

/// Along the last axis, as exporters write the bin of a value.
fn argmax(node: &Node<'_>, x: &Followed) -> Option<Followed> {
    let along = axis(node.int("axis").ok()?.unwrap_or(0), x.shape.len()).ok()?;
    (along + 1 == x.shape.len() && !node.flag("select_last_index", false).ok()?).then_some(())?;
    let mut shape = x.shape[..along].to_vec();
    shape.extend(node.flag("keepdims", true).ok()?.then_some(1));
    Some(Followed::new(&shape, Element::INT64, x.rows()?.map(|row| rules::argmax(&row?))))
}
