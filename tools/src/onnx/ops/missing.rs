//! Missing values. The client sends a flag for each, and the server adds the flag times what it fills in.

use chet_dialects::tensor::TensorOp;
use chet_ir::{Diagnostic, Result, bail, ensure};

use super::encoders::{origins_of, recode, tables_of, tabulate};
use super::{arithmetic, folding};
use crate::onnx::builder::{Builder, Fill, Flagged};
use crate::onnx::constant::{Constant, Element};
use crate::onnx::mapping::{Affine, Atom, Mapping, Rest};
use crate::onnx::node::Node;
use crate::onnx::trace::{Origin, Origins, Tracer};
use crate::onnx::value::{Item, Tensor};

fn computed_marker() -> Diagnostic {
    Diagnostic::new("it compares values that the model computes with a marker")
        .help("put the imputer first, or mark missing values with NaN")
}

/// The origins of a secret tensor's elements, if some have one.
fn some_origins(builder: &mut Builder<'_>, x: &Tensor) -> Result<Option<Origins>> {
    let origins = x.value().and_then(|value| Tracer::default().origins(builder, value));
    builder.budget.spend(origins.as_ref().map_or(0, |origins| origins.len()))?;
    Ok(origins)
}

/// The element whose flag tells that this one is NaN, if it can be.
fn nan_flag(origin: &Origin) -> Option<Flagged> {
    let passes_nan = origin.mapping.affine().is_some() && !origin.mapping.cases.contains_key(&Atom::Missing);
    passes_nan.then_some(Flagged { input: origin.input, element: origin.element })
}

fn nan_flags(origins: &Origins) -> Vec<Option<Flagged>> {
    origins.iter().map(|origin| origin.as_ref().and_then(nan_flag)).collect()
}

/// The mapping that puts `value` in the place of `marker`.
fn replacement(marker: Atom, value: Atom) -> Mapping {
    Mapping::new([(marker, value)], Rest::Affine(Affine::IDENTITY))
}

/// Whose flag tells that an element has a marker, and what the element then holds. The client sends zero for NaN.
fn flag_of(origin: Option<&Origin>, marker: Option<f64>) -> Result<Option<(Flagged, f64)>> {
    let affine = origin.and_then(|origin| origin.mapping.affine());
    let Some(marker) = marker else {
        return Ok(origin.and_then(nan_flag).zip(affine.map(|affine| affine.offset)));
    };
    let is_direct = |origin: &&Origin| origin.source().is_some_and(|source| source.offset == 0);
    let origin = origin.filter(is_direct).ok_or_else(computed_marker)?;
    Ok(Some((Flagged { input: origin.input, element: origin.element }, marker)))
}

/// A secret tensor with the elements of `values`, broadcast, in the place of its own that are missing.
fn fill(builder: &mut Builder<'_>, x: &Tensor, values: &Constant, marker: Option<f64>) -> Result<Tensor> {
    let Some(origins) = some_origins(builder, x)? else {
        // The client refuses a missing value that reaches any op but an imputer.
        return if marker.is_none() { Ok(x.clone()) } else { Err(computed_marker()) };
    };
    let values = builder.spread(values, x.shape())?.to_floats().to_vec();
    let key = marker.map_or(Atom::Missing, Atom::from);
    let mut filled = Vec::new();
    for (origin, &value) in origins.iter().zip(&values) {
        builder.budget.spend(origin.as_ref().map_or(0, |origin| origin.mapping.cases.len()))?;
        // A column that was empty in training has NaN to fill in, and stays as it is.
        let next = if value.is_nan() { Affine::IDENTITY.into() } else { replacement(key.clone(), value.into()) };
        filled.push(origin.as_ref().map(|origin| origin.then(&next).ok_or_else(computed_marker)).transpose()?);
    }
    if tables_of(builder, x)?.is_some() {
        return tabulate(builder, x, filled.into_iter().flatten().collect(), x.element());
    }
    ensure!(!values.iter().any(|value| value.is_infinite()), "it fills in infinity"; help: "fill in a finite number");
    let flag = |(origin, value): (&Option<Origin>, &f64)| match value.is_nan() {
        true => marker.map_or(Ok(None), |_| bail!("it fills in NaN"; help: "fill in a finite number")),
        false => flag_of(origin.as_ref(), marker),
    };
    let flags = origins.iter().zip(&values).map(flag).collect::<Result<_>>()?;
    let result = builder.emit(TensorOp::Identity, &[x])?;
    let value = builder.lift(&result)?;
    let operand = builder.lift(x)?;
    builder.fills.insert(value, Fill { operand, marker, values, flags });
    builder.origins.insert(value, filled.into());
    Ok(result)
}

pub(super) fn imputer(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let x = node.input(0)?;
    let (values, marker): (Vec<f64>, f64) = if x.element().is_float() {
        let marker = node.floats("replaced_value_float")?.and_then(|markers| markers.first().copied());
        (node.floats("imputed_value_floats")?.unwrap_or_default().into(), marker.unwrap_or(0.0))
    } else {
        let values = node.ints("imputed_value_int64s")?.unwrap_or_default().iter().map(|&int| int as f64);
        (values.collect(), node.int("replaced_value_int64")?.unwrap_or(0) as f64)
    };
    let columns = x.shape().last().copied().unwrap_or(1);
    ensure!(
        values.len() == 1 || values.len() == columns,
        "it has {} values of its input's type to fill in, for {columns} columns",
        values.len()
    );
    ensure!(!marker.is_infinite(), "it takes infinity for a missing value"; help: "mark missing values with NaN");
    if let Some(constant) = x.known() {
        builder.reserve(&constant.shape)?;
        let own = constant.to_floats();
        let filled = own.iter().zip(values.iter().cycle());
        let filled = filled.map(|(&own, &value)| if Atom::from(own) == marker.into() { value } else { own });
        return Ok(Constant::floats(constant.shape.clone(), filled.collect::<Vec<_>>()).cast(constant.element).into());
    }
    let shape = if values.len() == 1 { Vec::new() } else { vec![columns] };
    fill(builder, x, &Constant::floats(shape, values), Some(marker).filter(|marker| !marker.is_nan()))
}

/// `IsNaN`. A value that the model computes is never NaN, as the client refuses what would make it so.
pub(super) fn is_nan(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let x = node.operand(0)?;
    if let Some(constant) = x.known() {
        return Ok(folding::map(builder, constant, |x| f64::from(x.is_nan()))?.typed(Element::Bool));
    }
    let test = Mapping::new([(Atom::Missing, 1.0.into())], Rest::Fixed(0.0.into()));
    if let Some(truths) = recode(builder, x, &test, Element::Bool)? {
        return Ok(truths);
    }
    builder.assumed_present.extend(x.value());
    let Some(origins) = some_origins(builder, x)? else { return nowhere(builder, x) };
    let gives_nan = |origin: &Origin| {
        origin.mapping.rest == Rest::Fixed(Atom::Missing)
            || origin.mapping.cases.values().any(|own| *own == Atom::Missing)
    };
    ensure!(!origins.iter().flatten().any(gives_nan), "it looks for an encoder's NaN among other columns";
        help: "apply it to the encoder's columns on their own");
    let flags = nan_flags(&origins);
    if flags.iter().all(Option::is_none) {
        return nowhere(builder, x);
    }
    let value = builder.stand_in(x, x.shape())?;
    builder.flags.insert(value, flags);
    Ok(builder.tensor(value).typed(Element::Bool))
}

/// A test that holds for no element of `x`.
fn nowhere(builder: &mut Builder<'_>, x: &Tensor) -> Result<Tensor> {
    Ok(builder.broadcast(&Tensor::scalar(0.0), x.shape())?.typed(Element::Bool))
}

/// `IsInf`, with which exporters guard a softmax. An encrypted value is always finite.
pub(super) fn is_infinite(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let x = node.input(0)?;
    let Some(constant) = x.known() else {
        ensure!(!super::masking::may_be_infinite(builder, x)?, "it tests scores to which a mask has added minus infinity";
            help: "test the mask itself");
        builder.assumed_finite.extend(x.value());
        return nowhere(builder, x);
    };
    let finds_positive = node.flag("detect_positive", true)?;
    let finds_negative = node.flag("detect_negative", true)?;
    let holds = |x: f64| x.is_infinite() && if x > 0.0 { finds_positive } else { finds_negative };
    Ok(folding::map(builder, constant, |x| f64::from(holds(x)))?.typed(Element::Bool))
}

/// `Where`, which is an imputer if it puts a constant in the place of a missing number or of some words.
pub(super) fn choose(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let condition = node.input(0)?;
    if let Some(Item::Texts(words)) = node.item(1) {
        return replace_words(builder, condition, words, node.operand(2)?);
    }
    let x = node.input(2)?;
    if let Some(flags) = condition.value().and_then(|value| builder.flags.get(&value)).cloned()
        && let Some(values) = node.input(1)?.known()
        && Builder::common_shape(&[condition.shape(), &values.shape, x.shape()])? == x.shape()
        && some_origins(builder, x)?.is_some_and(|origins| nan_flags(&origins) == flags)
    {
        return fill(builder, x, values, None);
    }
    arithmetic::choose(builder, node)
}

/// Text with one word in the place of each key for which a table of the same element holds.
fn replace_words(builder: &mut Builder<'_>, condition: &Tensor, words: &[String], x: &Tensor) -> Result<Tensor> {
    let unsupported =
        || Diagnostic::new("it chooses text by more than that text itself").help("do that before encryption");
    let [word] = words else { return Err(unsupported()) };
    let tests = tables_of(builder, condition)?.filter(|_| condition.shape() == x.shape()).ok_or_else(unsupported)?;
    let origins = origins_of(builder, x)?.filter(|_| x.element() == Element::Text).ok_or_else(unsupported)?;
    let mut replaced = Vec::new();
    for (test, origin) in tests.iter().zip(origins) {
        builder.budget.spend(test.mapping.cases.len() + origin.mapping.cases.len())?;
        let is_same = (test.input, test.element) == (origin.input, origin.element);
        if !is_same || test.mapping.rest != Rest::Fixed(0.0.into()) {
            return Err(unsupported());
        }
        let own = origin.mapping.cases.iter().map(|(key, value)| (key.clone(), value.clone()));
        let holds = test.mapping.cases.iter().filter(|(_, truth)| **truth != 0.0.into());
        let cases = own.chain(holds.map(|(key, _)| (key.clone(), word.into())));
        let mapping = Mapping::new(cases, origin.mapping.rest.clone());
        replaced.push(Origin { mapping, ..origin });
    }
    tabulate(builder, x, replaced, Element::Text)
}
