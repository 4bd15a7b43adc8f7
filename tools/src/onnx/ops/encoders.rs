//! The encoders of categories. The client sends the indicators of the keys, and the server multiplies by the values.

use std::rc::Rc;

use chet_dialects::{Categories, OneHot};
use chet_ir::{Diagnostic, Result, bail, ensure};

use super::arithmetic::apply;
use super::linear::product;
use crate::onnx::builder::{Builder, Lookup, Source};
use crate::onnx::constant::{Constant, Element, element_count};
use crate::onnx::mapping::{Affine, Atom, Fraction, Mapping, Rest};
use crate::onnx::node::{Node, required};
use crate::onnx::proto::Attribute;
use crate::onnx::stored;
use crate::onnx::trace::{Origin, Tracer};
use crate::onnx::value::{Item, Tensor};

fn computed_index() -> Diagnostic {
    Diagnostic::new("it looks up an index that the model computes from encrypted values")
        .help("only an input itself can be an index; compute the index before encryption")
}

/// The origin of each element of a secret tensor, if all have one.
pub(super) fn origins_of(builder: &mut Builder<'_>, x: &Tensor) -> Result<Option<Vec<Origin>>> {
    builder.budget.spend(x.count())?;
    let origins = x.value().and_then(|value| Tracer::default().origins(builder, value));
    Ok(origins.and_then(|origins| origins.iter().cloned().collect()))
}

/// The origins after a further mapping.
fn mapped(builder: &mut Builder<'_>, origins: &[Origin], next: &Mapping) -> Result<Vec<Origin>> {
    let mut mapped = Vec::new();
    for run in origins.chunk_by(is_alike) {
        builder.budget.spend(run[0].mapping.cases.len() + next.cases.len())?;
        let first = run[0].then(next).ok_or_else(computed_index)?;
        mapped.extend(run.iter().map(|own| Origin { input: own.input, element: own.element, ..first.clone() }));
    }
    Ok(mapped)
}

/// Whether two elements are looked up in the same table. Equal cases may be in another order, which does no harm.
fn is_alike(a: &Origin, b: &Origin) -> bool {
    let has_same_cases = Rc::ptr_eq(&a.mapping.cases, &b.mapping.cases) || a.mapping.cases == b.mapping.cases;
    (a.input, a.fraction) == (b.input, b.fraction) && a.mapping.rest == b.mapping.rest && has_same_cases
}

/// A stand-in of this shape for the indicators that the client is to send. `origin` is like all of the lookup's sources.
fn request(builder: &mut Builder<'_>, x: &Tensor, shape: &[usize], origin: &Origin, lookup: Lookup) -> Result<Tensor> {
    let Lookup { sources, mut categories, words } = lookup;
    builder.budget.spend(sources.len() + categories.values.len() + words.len())?;
    let has_fractions = !builder.module.args[origin.input].1.whole;
    categories.truncates = has_fractions && origin.fraction == Fraction::Dropped;
    categories.ignores_others &= origin.fraction != Fraction::DroppedLater;
    let value = builder.stand_in(x, shape)?;
    builder.lookups.insert(value, Lookup { sources, categories, words });
    Ok(builder.tensor(value))
}

/// The indicators of each element of `indices`, along a new last axis. `words` are the categories, if they are text.
pub(super) fn indicators(
    builder: &mut Builder<'_>,
    indices: &Tensor,
    categories: Categories,
    words: Rc<[String]>,
) -> Result<Tensor> {
    ensure!(categories.count > 0, "it has no categories");
    ensure!((indices.element() == Element::Text) != words.is_empty(), "its input and its categories differ in type");
    let shape = [indices.shape(), &[categories.count]].concat();
    element_count(&shape)?;
    if let Some(constant) = indices.known() {
        builder.reserve(&shape)?;
        let one_hot = OneHot { shape: indices.shape().to_vec(), groups: vec![categories], ..OneHot::default() };
        return Ok(Constant::floats(shape, one_hot.encode(&constant.to_floats())).into());
    }
    let mut origins = origins_of(builder, indices)?.ok_or_else(computed_index)?;
    if categories.truncates {
        origins = mapped(builder, &origins, &Affine::TRUNCATION.into())?;
    }
    let is_direct = |origin: &Origin| origin.source().is_some() && origin.fraction == origins[0].fraction;
    // Tokens are not listed, as they are many.
    if categories.values.is_empty() && words.is_empty() && origins.iter().all(is_direct) {
        let sources = origins.iter().filter_map(Origin::source).collect();
        let has_fractions = |origin: &&Origin| !builder.module.args[origin.input].1.whole;
        let like = origins.iter().find(has_fractions).unwrap_or(&origins[0]);
        return request(builder, indices, &shape, like, Lookup { sources, categories, words });
    }
    builder.reserve(&[categories.count])?;
    let key = |at: usize| words.get(at).map_or_else(|| categories.value(at).into(), Atom::from);
    let case = |at: usize| (key(at), Atom::from(at as f64));
    let from_end = |at: usize| (Atom::from(categories.value(at) - categories.count as f64), Atom::from(at as f64));
    let cases = (0..categories.count).map(case).chain((0..categories.count).filter(|_| categories.wraps).map(from_end));
    let rest = if categories.ignores_others { Rest::Fixed((-1.0).into()) } else { Rest::Refused };
    let positions = mapped(builder, &origins, &Mapping::new(cases, rest))?;
    let rows = look_up(builder, indices, &positions, Some(categories.count))?;
    builder.reshape(&rows, &shape)
}

/// One row for each element of `x`, whose origins are tables: the number that its table gives, or with a `width` the
/// indicators of that number. The client refuses a key for which a table gives no number.
fn look_up(builder: &mut Builder<'_>, x: &Tensor, origins: &[Origin], width: Option<usize>) -> Result<Tensor> {
    let mut parts = Vec::new();
    for run in origins.chunk_by(is_alike) {
        let Mapping { cases, rest } = &run[0].mapping;
        let finite = |value: &Atom| value.number().filter(|number| number.is_finite());
        let mut listed: Vec<(&Atom, f64)> =
            cases.iter().filter_map(|(key, value)| Some((key, finite(value)?))).collect();
        ensure!(!listed.is_empty(), "it gives a number for no category");
        listed.sort_by_key(|(key, _)| **key == Atom::Missing);
        let default = match rest {
            Rest::Fixed(value) if listed.len() == cases.len() => finite(value),
            _ => None,
        };
        let lookup = lookup_of(run, listed.iter().map(|(key, _)| *key), default.is_some())?;
        let chosen = request(builder, x, &[run.len(), listed.len()], &run[0], lookup)?;
        let values: Vec<f64> = listed.iter().map(|(_, value)| *value).collect();
        parts.push(match width {
            Some(width) => indicators_of_values(builder, &chosen, &values, default, width)?,
            None => values_of(builder, &chosen, &values, default.unwrap_or(0.0))?,
        });
    }
    builder.concat(&parts.iter().collect::<Vec<_>>(), 0)
}

/// What the client is to send for some elements that have these keys.
fn lookup_of<'a>(run: &[Origin], keys: impl Iterator<Item = &'a Atom>, ignores_others: bool) -> Result<Lookup> {
    let mut categories = Categories { ignores_others, ..Categories::default() };
    let mut words = Vec::new();
    for key in keys {
        match key {
            Atom::Missing => categories.missing = true,
            Atom::Number(number) => categories.values.push(*number),
            Atom::Word(word) => words.push(word.to_string()),
        }
    }
    ensure!(words.is_empty() || categories.values.is_empty(), "its input and its categories differ in type");
    categories.count = words.len() + categories.values.len();
    let source = |origin: &Origin| Source { input: origin.input, element: origin.element, offset: 0 };
    Ok(Lookup { sources: run.iter().map(source).collect(), categories, words: words.into() })
}

/// A column with the value that each row of indicators chooses.
fn values_of(builder: &mut Builder<'_>, chosen: &Tensor, values: &[f64], default: f64) -> Result<Tensor> {
    let column: Vec<f64> = values.iter().map(|value| value - default).collect();
    let bias = (default != 0.0).then(|| Constant::floats(vec![1], [default]).into());
    product(builder, chosen, &Constant::floats(vec![values.len(), 1], column).into(), bias.as_ref())
}

/// The indicators of the position that each row of indicators chooses. A position outside `width` sets none.
fn indicators_of_values(
    builder: &mut Builder<'_>,
    chosen: &Tensor,
    positions: &[f64],
    default: Option<f64>,
    width: usize,
) -> Result<Tensor> {
    let default = default.filter(|&position| position >= 0.0);
    // Mostly each category is its own key, and only a missing value needs a row of the matrix.
    let own_keys = positions.iter().zip(0..width).take_while(|&(&position, at)| position == at as f64).count();
    let kept = if own_keys == width && default.is_none() { width } else { 0 };
    let own = builder.gather(chosen, 1, kept, |at| at)?;
    if kept == positions.len() {
        return Ok(own);
    }
    let shape = vec![positions.len() - kept, width];
    builder.reserve(&shape)?;
    let row = |position: Option<f64>| (0..width).map(move |at| f64::from(position == Some(at as f64)));
    let change = |&position: &f64| row(Some(position)).zip(row(default)).map(|(own, default)| own - default);
    let matrix = Constant::floats(shape, positions[kept..].iter().flat_map(change).collect::<Vec<_>>());
    let bias = default.map(|_| Constant::floats(vec![width], row(default).collect::<Vec<_>>()).into());
    let others = builder.gather(chosen, 1, positions.len() - kept, |at| kept + at)?;
    let others = product(builder, &others, &matrix.into(), bias.as_ref())?;
    if kept == 0 { Ok(others) } else { apply(builder, "Add", &own, &others) }
}

/// A tensor like `x` with these origins, which are tables unless it is text.
pub(super) fn tabulate(
    builder: &mut Builder<'_>,
    x: &Tensor,
    origins: Vec<Origin>,
    element: Element,
) -> Result<Tensor> {
    let value = if element == Element::Text {
        let value = builder.stand_in(x, x.shape())?;
        let why = Diagnostic::new("it gives text, and no encoder turns that into numbers")
            .help("put a OneHotEncoder after it, or map the values after decryption");
        builder.provisional.insert(value, (builder.title.clone(), why));
        value
    } else {
        let column = look_up(builder, x, &origins, None)?;
        let shaped = builder.reshape(&column, x.shape())?;
        builder.lift(&shaped)?
    };
    builder.origins.insert(value, origins.into_iter().map(Some).collect());
    Ok(builder.tensor(value).typed(element))
}

/// The origins of a tensor, if each is a table.
pub(super) fn tables_of(builder: &mut Builder<'_>, x: &Tensor) -> Result<Option<Vec<Origin>>> {
    if builder.origins.is_empty() {
        return Ok(None);
    }
    Ok(origins_of(builder, x)?.filter(|origins| origins.iter().all(|origin| origin.mapping.affine().is_none())))
}

/// A function of a tensor whose origins are all tables, which is again a table.
pub(super) fn recode(builder: &mut Builder<'_>, x: &Tensor, next: &Mapping, to: Element) -> Result<Option<Tensor>> {
    let Some(origins) = tables_of(builder, x)? else { return Ok(None) };
    let origins = mapped(builder, &origins, next)?;
    tabulate(builder, x, origins, to).map(Some)
}

/// A cast of what an encoder gives to a truth value or a 64-bit integer.
pub(super) fn cast_table(builder: &mut Builder<'_>, x: &Tensor, to: Element) -> Result<Option<Tensor>> {
    let cast = match to {
        Element::Bool => Mapping::new([(0.0.into(), 0.0.into())], Rest::Fixed(1.0.into())),
        Element::INT64 if x.element().is_float() => Affine::TRUNCATION.into(),
        _ => return Ok(None),
    };
    recode(builder, x, &cast, to)
}

/// What each attribute that starts with `prefix` holds, and the type of that. `plural` ends all but a tensor's name.
fn attributes(
    builder: &mut Builder<'_>,
    node: &Node<'_>,
    prefix: &str,
    plural: &str,
) -> Result<Vec<(Vec<Atom>, Element)>> {
    let numbers = |numbers: &[f64]| numbers.iter().map(|&number| number.into()).collect();
    let words = |words: &[String]| (words.iter().map(Atom::from).collect(), Element::Text);
    let mut found: Vec<(Vec<Atom>, Element)> = Vec::new();
    found.extend(node.texts(&format!("{prefix}_string{plural}"))?.map(|texts| words(&texts)));
    found.extend(node.floats(&format!("{prefix}_float{plural}"))?.map(|floats| (numbers(floats), Element::Single)));
    let ints = node.ints(&format!("{prefix}_int64{plural}"))?;
    found.extend(ints.map(|ints| (ints.iter().map(|&int| (int as f64).into()).collect(), Element::INT64)));
    if let Some(Attribute::Tensor(bytes)) = node.attribute(&format!("{prefix}_tensor")) {
        found.push(match stored::load(bytes, builder.folder, &mut builder.budget)? {
            Item::Texts(texts) => words(&texts),
            Item::Tensor(Tensor::Known(constant)) => (numbers(&constant.to_floats()), constant.element),
            _ => bail!("`{prefix}_tensor` is not a tensor"),
        });
    }
    found.retain(|(atoms, _)| !atoms.is_empty());
    Ok(found)
}

/// What the one list that starts with `prefix` holds, and the type of that.
pub(in crate::onnx) fn listed(
    builder: &mut Builder<'_>,
    node: &Node<'_>,
    prefix: &str,
) -> Result<Option<(Vec<Atom>, Element)>> {
    let mut found = attributes(builder, node, prefix, "s")?;
    ensure!(found.len() <= 1, "it has more than one of the attributes `{prefix}_*`");
    Ok(found.pop())
}

/// The keys of an encoder.
fn keys(builder: &mut Builder<'_>, node: &Node<'_>, prefix: &str) -> Result<Vec<Atom>> {
    let Some((keys, element)) = listed(builder, node, prefix)? else { bail!("it has no categories") };
    let is_text = node.operand(0)?.element() == Element::Text;
    ensure!(is_text == (element == Element::Text), "its input and its categories differ in type");
    let limit = if element.is_float() { f64::INFINITY } else { 2f64.powi(53) };
    ensure!(keys.iter().filter_map(Atom::number).all(|key| key.abs() < limit), "a category is infinite, or an integer past 2^53";
        help: "number the categories from zero, or give them as text");
    Ok(keys)
}

pub(super) fn one_hot_encoder(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let x = node.operand(0)?;
    let keys = keys(builder, node, "cats")?;
    let Lookup { mut categories, words, .. } = lookup_of(&[], keys.iter(), node.flag("zeros", true)?)?;
    ensure!(!categories.missing, "a category is not a number"; help: "use a LabelEncoder, whose keys may be NaN");
    // The specification casts numbers to integers.
    categories.truncates = x.element().is_float() && node.attribute("cats_int64s").is_some();
    Ok(indicators(builder, x, categories, words)?.typed(Element::Single))
}

/// What a `LabelEncoder` whose values have this type gives for any other key, if it says.
pub(in crate::onnx) fn default_value(
    builder: &mut Builder<'_>,
    node: &Node<'_>,
    element: Element,
) -> Result<Option<Atom>> {
    let defaults = attributes(builder, node, "default", "")?;
    let is_of_values =
        |own: &Element| (own.is_float(), *own == Element::Text) == (element.is_float(), element == Element::Text);
    Ok(defaults.into_iter().rfind(|(_, own)| is_of_values(own)).and_then(|(atoms, _)| atoms.into_iter().next()))
}

/// A value for each key. Exporters leave the default out where the estimator fails on other keys, so those are refused
/// unless a default is given.
pub(super) fn label_encoder(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Vec<Item>> {
    let x = node.operand(0)?;
    let keys = keys(builder, node, "keys")?;
    let (values, element) = required(listed(builder, node, "values")?, "values_*")?;
    ensure!(keys.len() == values.len(), "it has {} keys, but {} values", keys.len(), values.len());
    let default = default_value(builder, node, element)?;
    let table = Mapping::new(keys.into_iter().zip(values), default.map_or(Rest::Refused, Rest::Fixed));
    let Some(constant) = x.known() else {
        let origins = origins_of(builder, x)?.ok_or_else(computed_index)?;
        let origins = mapped(builder, &origins, &table)?;
        return Ok(vec![Item::Tensor(tabulate(builder, x, origins, element)?)]);
    };
    builder.reserve(&constant.shape)?;
    let values: Option<Vec<Atom>> = constant.to_floats().iter().map(|&key| table.apply(&key.into())).collect();
    let Some(values) = values else { bail!("its constant input is none of its keys") };
    if element == Element::Text {
        let word = |value: &Atom| if let Atom::Word(word) = value { word.to_string() } else { String::new() };
        return Ok(vec![Item::Texts(values.iter().map(word).collect())]);
    }
    let numbers: Vec<f64> = values.iter().map(|value| value.number().unwrap_or(f64::NAN)).collect();
    Ok(vec![Item::Tensor(Constant::floats(constant.shape.clone(), numbers).cast(element).into())])
}
