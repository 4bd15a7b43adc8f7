//! Settles what the client sends for a model's inputs, before the compiler sees the samples.
//!
//! An import asks for the least that the model needs, with zero for a missing number. A kept client sends what it always
//! has, and zero may lie far from a column's values. Either is a linear change in front of the model.

use std::collections::HashMap;

use chet_dialects::tensor::{OpKind, TensorOp};
use chet_dialects::{Categories, Interface, Module, Noted, OneHot, Op, Range, Stage, Type};
use chet_ir::{Dense, Loc, Result, Value};

use crate::Sample;

/// The share of a column's samples, at each end, that a stand-in is kept away from. It then hides no long tail.
const TAIL_SHARE: f64 = 0.1;

/// Gives each input that has not been calibrated the encoding of `client`, if there is one, or stand-ins that suit the
/// samples. An input that is `drawn` from a range has no missing values, as flags cannot be drawn so.
pub(crate) fn settle(module: &mut Module, samples: &[&Sample], drawn: bool, client: Option<&Module>) -> Result<()> {
    if Stage::of(module) != Stage::Tensor {
        return Ok(());
    }
    let kept = client.map(Interface::of).transpose()?.map(|interface| interface.inputs);
    for (at, input) in Interface::of(module)?.inputs.iter().enumerate() {
        let port = &input.port;
        if port.range.is_some() || port.units.is_some() || port.packing.is_some() {
            continue;
        }
        let own = port.one_hot.clone().unwrap_or_else(|| unencoded(&input.shape));
        let wanted = match &kept {
            Some(kept) => kept.get(at).map_or(port.one_hot.clone(), |old| old.port.one_hot.clone()),
            None if own.optional.is_empty() => continue,
            None if drawn => None,
            None => Some(with_stand_ins(&own, samples.iter().filter_map(|sample| sample.get(at)))),
        };
        if wanted != port.one_hot
            && let Some(terms) = terms(&own, wanted.as_ref().unwrap_or(&unencoded(&own.shape)))
        {
            let shape = wanted.as_ref().map_or(own.shape.clone(), OneHot::argument_shape);
            read_through(module, at, &shape, &terms)?;
            module.args[at].1.one_hot = wanted;
        }
    }
    Ok(())
}

/// The encoding that changes no value.
fn unencoded(shape: &[usize]) -> OneHot {
    OneHot { shape: shape.into(), numbers: (0..shape.iter().product()).collect(), ..OneHot::default() }
}

/// The encoding with a stand-in among the samples of each column, unless it has its stand-ins already.
fn with_stand_ins<'a>(own: &OneHot, tensors: impl Iterator<Item = &'a Vec<f64>> + Clone) -> OneHot {
    let mut wanted = own.clone();
    if own.optional.iter().any(|optional| optional.stand_in != 0.0) {
        return wanted;
    }
    for optional in wanted.optional.iter_mut().filter(|optional| own.numbers.binary_search(&optional.element).is_ok()) {
        let values = tensors.clone().filter_map(|tensor| tensor.get(optional.element).copied());
        let mut values: Vec<f64> = values.filter(|&value| value.is_finite() && !optional.is_flagged(value)).collect();
        values.sort_by(f64::total_cmp);
        let Some(last) = values.len().checked_sub(1) else { continue };
        let without = |tail: usize| Range { low: values[tail], high: values[last - tail] };
        // The client sees the stand-in, so it must not be pinned to one value of the samples, which may be the mode.
        let ranges = [without((TAIL_SHARE * last as f64) as usize), without(0)];
        let around = Range { low: values[0] - 1.0, high: values[0] + 1.0 };
        optional.stand_in = roundest(ranges.into_iter().find(|range| range.width() > 0.0).unwrap_or(around));
    }
    wanted
}

/// A number of a range that has the fewest digits.
fn roundest(range: Range) -> f64 {
    if range.contains(0.0) {
        return 0.0;
    }
    let first = range.magnitude().log10().floor() as i32;
    let with_last_digit =
        |exponent: i32| format!("{}e{exponent}", (range.low / 10f64.powi(exponent)).ceil()).parse().ok();
    let mut candidates = (0..f64::DIGITS as i32).filter_map(|digits| with_last_digit(first - digits));
    candidates.find(|&candidate| range.contains(candidate)).unwrap_or(range.low)
}

/// An element of the old argument: one element of the new, or zero, plus a multiple of a flag.
#[derive(Clone, Copy, Default)]
struct Term {
    copied: Option<usize>,
    shifted: Option<(usize, f64)>,
}

fn copy(at: usize) -> Term {
    Term { copied: Some(at), shifted: None }
}

/// Whether a model that looks up `own` can take the indicators of `sent`. An older client may refuse more.
fn serves(sent: &Categories, own: &Categories) -> bool {
    let as_sent = Categories { truncates: sent.truncates, missing: sent.missing, ..own.clone() };
    *sent == as_sent && own.missing >= sent.missing && own.truncates >= sent.truncates
}

/// Each element of the argument that `own` makes, from the argument that `sent` makes. `None` if that lacks one, or
/// lets a value through that the model cannot take.
fn terms(own: &OneHot, sent: &OneHot) -> Option<Vec<Term>> {
    let as_sent = OneHot {
        groups: sent.groups.clone(),
        optional: sent.optional.clone(),
        numbers: sent.numbers.clone(),
        unread: sent.unread,
        ..own.clone()
    };
    // Comparisons read their digits in place.
    let moves_digits = own.digits.is_some() && (own.digits_start(), own.size()) != (sent.digits_start(), sent.size());
    if *sent != as_sent || moves_digits || own.groups.len() != sent.groups.len() {
        return None;
    }
    let mut terms = Vec::new();
    let mut next = 0;
    for (group, theirs) in own.groups.iter().zip(&sent.groups) {
        serves(theirs, group).then_some(())?;
        for _ in own.elements(group) {
            terms.extend((next..next + theirs.width()).map(copy));
            terms.extend((theirs.width()..group.width()).map(|_| Term::default()));
            next += theirs.width();
        }
    }
    terms.extend((next..sent.indicators() - sent.optional.len()).map(copy));
    for optional in &own.optional {
        terms.push(match sent.flag(optional.element) {
            Some((at, theirs)) if theirs.marker == optional.marker => copy(at),
            // The client refuses NaN in a number that it sends without a flag.
            None if optional.marker.is_none() && sent.numbers.contains(&optional.element) => Term::default(),
            _ => return None,
        });
    }
    let places: HashMap<usize, usize> = sent.numbers.iter().copied().zip(sent.indicators()..).collect();
    for element in &own.numbers {
        let shifted = match sent.flag(*element) {
            Some((at, theirs)) => Some((at, own.flag(*element)?.1.stand_in - theirs.stand_in)),
            None => None,
        };
        terms.push(Term { copied: Some(*places.get(element)?), shifted });
    }
    terms.extend(own.unread.then(Term::default));
    Some(terms)
}

/// A vector of elements of `flat`, each times a weight. `None` if all weights are zero.
fn weighted(module: &mut Module, flat: Value, picks: Vec<Option<(usize, f64)>>, loc: &Loc) -> Result<Option<Value>> {
    let (indices, weights): (Vec<usize>, Vec<f64>) = picks.into_iter().map(Option::unwrap_or_default).unzip();
    if weights.iter().all(|&weight| weight == 0.0) {
        return Ok(None);
    }
    let picked = module.push(TensorOp::Gather { axis: 0, indices }.into(), &[flat], loc)?;
    if weights.iter().all(|&weight| weight == 1.0) {
        return Ok(Some(picked));
    }
    let value = Dense::new(vec![weights.len()], weights)?;
    let weights = module.push(TensorOp::Constant { value }.into(), &[], loc)?;
    module.push(TensorOp::Mul.into(), &[picked, weights], loc).map(Some)
}

/// Gives an argument a new shape, and has its users read it through these terms.
fn read_through(module: &mut Module, input: usize, shape: &[usize], terms: &[Term]) -> Result<()> {
    let arg = module.args[input].0;
    let old_shape = module.ty(arg).shape().to_vec();
    module.set_type(arg, Type::Secret(shape.into()));
    let users = std::mem::take(&mut module.ops);
    let loc = users.iter().find(|op| op.operands.contains(&arg)).map_or_else(Loc::default, |op| op.loc.clone());
    let flat = module.push(TensorOp::Reshape { shape: vec![shape.iter().product()] }.into(), &[arg], &loc)?;
    let copies = terms.iter().map(|term| term.copied.map(|at| (at, 1.0))).collect();
    let copies = weighted(module, flat, copies, &loc)?;
    let shifts = weighted(module, flat, terms.iter().map(|term| term.shifted).collect(), &loc)?;
    let sum = match (copies, shifts) {
        (Some(copies), Some(shifts)) => module.push(TensorOp::Add.into(), &[copies, shifts], &loc)?,
        (Some(copies), None) => copies,
        (None, _) => {
            let any = module.push(TensorOp::Gather { axis: 0, indices: vec![0; terms.len()] }.into(), &[flat], &loc)?;
            module.push(TensorOp::Sub.into(), &[any, any], &loc)?
        }
    };
    let given = module.push(TensorOp::Reshape { shape: old_shape }.into(), &[sum], &loc)?;
    let redirect = |value: &mut Value| *value = if *value == arg { given } else { *value };
    for mut op in users {
        if OpKind::of(module, &op) != Some(OpKind::Comparison) {
            op.operands.iter_mut().for_each(redirect);
        }
        module.ops.push(Op { notes: Noted::default(), ..op });
    }
    module.results.iter_mut().map(|(value, _)| value).for_each(redirect);
    Ok(())
}
