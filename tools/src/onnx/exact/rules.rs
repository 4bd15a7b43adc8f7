//! What each op that works element by element does to a [`Piecewise`].

use super::piecewise::{Piece, Piecewise, Step};
use crate::onnx::constant::Element;

/// The sum, difference, product, quotient, power, greater or lesser of two pieces, if that is again a piece.
fn arithmetic(op: &str, a: &Piece, b: &Piece) -> Option<Piece> {
    let step = |number: f64| match op {
        "Add" => Step::Add(number),
        "Sub" => Step::Add(-number),
        "Mul" => Step::Mul(number),
        "Div" => Step::Div(number),
        "Max" => Step::Max(number),
        "Min" => Step::Min(number),
        _ => Step::Pow(number),
    };
    let commutes = matches!(op, "Add" | "Mul" | "Max" | "Min");
    match (a.number(), b.number()) {
        (Some(number), _) | (_, Some(number)) if number.is_nan() => Some(Piece::Number(number)),
        (Some(_), Some(number)) => Some(a.then(step(number))),
        (None, Some(0.0)) if op == "Mul" => Some(Piece::Number(0.0)),
        (None, Some(0.0)) if op == "Div" => None,
        (None, Some(number)) if number.is_finite() || matches!(op, "Max" | "Min") => Some(a.then(step(number))),
        (Some(_), None) if commutes => arithmetic(op, b, a),
        (Some(_), None) if op == "Sub" => arithmetic("Add", &b.then(Step::Mul(-1.0)), a),
        (None, None) if op == "Sub" && a == b => Some(Piece::Number(0.0)),
        _ => None,
    }
}

/// Arithmetic in a type.
pub(super) fn binary(op: &str, a: &Piecewise, b: &Piecewise, element: Element) -> Option<Piecewise> {
    let result = match op {
        "Pow" => power(a, b.as_constant().filter(|&exponent| exponent.is_normal())?),
        _ => Piecewise::zip(&[a, b], |pieces| arithmetic(op, pieces[0], pieces[1]))?,
    };
    Some(result.then(Step::Round(element)))
}

/// A function that is monotone on each side of zero. `below` gives it there, and `above` from zero on.
fn by_sign(x: &Piecewise, below: impl Fn(&Piece) -> Piece, above: impl Fn(&Piece) -> Piece) -> Piecewise {
    x.cut(&[0.0], |piece, value| if value < 0.0 { below(piece) } else { above(piece) })
}

/// The pieces of the two sides must not be taken for one, so each has steps of its own.
fn power(x: &Piecewise, exponent: f64) -> Piecewise {
    let below = |piece: &Piece| match exponent % 2.0 {
        0.0 => piece.then(Step::Mul(-1.0)).then(Step::Pow(exponent)),
        1.0 | -1.0 => piece.then(Step::Mul(-1.0)).then(Step::Pow(exponent)).then(Step::Mul(-1.0)),
        _ => Piece::Number(f64::NAN),
    };
    by_sign(x, below, |piece| piece.then(Step::Add(0.0)).then(Step::Pow(exponent)))
}

pub(super) fn unary(op: &str, x: &Piecewise, element: Element) -> Option<Piecewise> {
    let from_zero = |step: Step| by_sign(x, |_| Piece::Number(f64::NAN), |piece| piece.then(step));
    let result = match op {
        "Neg" => x.then(Step::Mul(-1.0)),
        "Exp" => x.then(Step::Exp),
        "Sqrt" => from_zero(Step::Sqrt),
        "Log" => from_zero(Step::Log),
        "Reciprocal" => power(x, -1.0),
        "Abs" => by_sign(x, |piece| piece.then(Step::Mul(-1.0)), Piece::clone),
        // Zero counts as cut off, so that of `relu(x)` and `relu(-x)` one is a number everywhere.
        "Relu" => {
            x.cut(&[0f64.next_up()], |piece, value| if value <= 0.0 { Piece::Number(0.0) } else { piece.clone() })
        }
        "Sign" => decide(x, 0.0, |value| if value == 0.0 { 0.0 } else { value.signum() }),
        "Not" => decide(x, 0.0, |value| f64::from(value == 0.0)),
        "IsNaN" => x.cut(&[], |_, value| Piece::Number(value.is_nan().into())),
        _ => return None,
    };
    Some(result.then(Step::Round(element)))
}

/// A number that depends only on whether `x` is under, at or over `pivot`. A missing value is refused, as nothing says
/// that the model expects one.
fn decide(x: &Piecewise, pivot: f64, outcome: impl Fn(f64) -> f64) -> Piecewise {
    let cuts = [pivot, pivot.next_up()];
    x.cut(&cuts, |_, value| if value.is_nan() { Piece::Refused } else { Piece::Number(outcome(value)) })
}

/// A comparison, or an op on truth values.
pub(super) fn compare(op: &str, a: &Piecewise, b: &Piecewise) -> Option<Piecewise> {
    let holds = |a: f64, b: f64| {
        f64::from(match op {
            "Less" => a < b,
            "LessOrEqual" => a <= b,
            "Greater" => a > b,
            "GreaterOrEqual" => a >= b,
            "Equal" => a == b,
            "And" => a != 0.0 && b != 0.0,
            "Or" => a != 0.0 || b != 0.0,
            _ => a != b,
        })
    };
    match (a.as_constant(), b.as_constant()) {
        (_, Some(pivot)) => Some(decide(a, pivot, |value| holds(value, pivot))),
        (Some(pivot), _) => Some(decide(b, pivot, |value| holds(pivot, value))),
        _ => Piecewise::zip(&[a, b], |pieces| Some(Piece::Number(holds(pieces[0].number()?, pieces[1].number()?)))),
    }
}

pub(super) fn cast(x: &Piecewise, from: Element, to: Element) -> Option<Piecewise> {
    match to {
        _ if from == to => Some(x.clone()),
        Element::Bool => Some(decide(x, 0.0, |value| f64::from(value != 0.0))),
        // A narrow integer wraps around, which is not monotone.
        Element::Int { .. } if to != Element::INT64 && from != Element::Bool => None,
        Element::Text => None,
        _ => (from != Element::Text).then(|| x.then(Step::Round(to))),
    }
}

pub(super) fn choose(condition: &Piecewise, a: &Piecewise, b: &Piecewise) -> Option<Piecewise> {
    Piecewise::zip(&[condition, a, b], |pieces| Some(pieces[if pieces[0].number()? != 0.0 { 1 } else { 2 }].clone()))
}

/// `fill` in the place of `marker`, which may be NaN.
pub(super) fn impute(x: &Piecewise, marker: f64, fill: f64) -> Piecewise {
    let cuts = if marker.is_nan() { Vec::new() } else { vec![marker, marker.next_up()] };
    let is_marked = |value: f64| value == marker || (value.is_nan() && marker.is_nan());
    x.cut(&cuts, |piece, value| if is_marked(value) { Piece::Number(fill) } else { piece.clone() })
}

/// The place of the first largest of some step functions.
pub(super) fn argmax(parts: &[&Piecewise]) -> Option<Piecewise> {
    // An exporter makes a column of ones as zero times any input, plus one. ONNX does not say what a NaN among them does.
    let without_source = |part: &&Piecewise| part.where_present().map_or_else(|| (*part).clone(), Piecewise::constant);
    let parts: Vec<Piecewise> = parts.iter().map(without_source).collect();
    Piecewise::zip(&Vec::from_iter(&parts), |pieces| {
        let numbers: Vec<f64> = pieces.iter().map(|piece| piece.number()).collect::<Option<_>>()?;
        let best = (0..numbers.len()).reduce(|best, at| if numbers[at] > numbers[best] { at } else { best })?;
        Some(Piece::Number(best as f64))
    })
}

/// The sum of some step functions, each times a weight.
pub(super) fn weighted_sum(parts: &[&Piecewise], weights: &[f64]) -> Option<Piecewise> {
    let term = |(piece, weight): (&&Piece, &f64)| Some(piece.number()? * weight);
    Piecewise::zip(parts, |pieces| pieces.iter().zip(weights).map(term).sum::<Option<f64>>().map(Piece::Number))
}

/// The keys of an encoder, and the place that it gives for each.
pub(super) struct Keys {
    /// By rising key.
    places: Vec<(f64, usize)>,
    cuts: Vec<f64>,
    missing: Option<usize>,
}

impl Keys {
    /// Of equal keys the last counts. NaN is the key of a missing value.
    pub fn new(keys: &[f64], missing: Option<usize>) -> Self {
        let mut places: Vec<(f64, usize)> =
            keys.iter().map(|key| key + 0.0).zip(0..).filter(|(key, _)| !key.is_nan()).collect();
        places.reverse();
        places.sort_by(|a, b| a.0.total_cmp(&b.0));
        places.dedup_by(|next, kept| next.0 == kept.0);
        let cuts = places.iter().flat_map(|&(key, _)| [key, key.next_up()]).collect();
        Self { places, cuts, missing: keys.iter().rposition(|key| key.is_nan()).or(missing) }
    }

    /// `value` is given the place of the key that `x` is, if it is one.
    pub fn look_up(&self, x: &Piecewise, value: impl Fn(Option<usize>) -> Piece) -> Piecewise {
        let place = |key: f64| self.places.binary_search_by(|(own, _)| own.total_cmp(&(key + 0.0))).ok();
        x.cut(&self.cuts, |_, key| {
            value(if key.is_nan() { self.missing } else { place(key).map(|at| self.places[at].1) })
        })
    }
}
