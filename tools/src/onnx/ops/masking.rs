//! Takes the masks that an exporter has spelled before a softmax into the softmax itself.
//!
//! That changes no result, whatever the numbers are. A finite number that hides a score becomes the softmax's `fill`,
//! and only `--decompose`, which sees the scores, tells whether it is a mask or a large bias.

use std::collections::BTreeSet;

use chet_dialects::tensor::{ABSORBING, TensorOp, groups};
use chet_ir::{Result, Value};

use super::arithmetic::apply;
use super::reduce::combine;
use crate::onnx::builder::Builder;
use crate::onnx::constant::Constant;
use crate::onnx::masks::Switch;
use crate::onnx::value::Tensor;

/// The ops that may lie between a mask and its softmax.
const MAX_DEPTH: usize = 8;
/// An addend this low may hide a score: a double cannot see its exponential beside one.
const HIDING: f64 = -100.0;

pub(super) fn hides(addend: f64) -> bool {
    addend <= HIDING
}

/// Some scores, as others plus an addend that hides some of those.
struct Unmasked {
    scores: Tensor,
    addend: Switch,
}

fn as_switch(builder: &Builder<'_>, value: Value) -> Option<Switch> {
    let Some(constant) = builder.constant(value) else { return Switch::of(builder, &builder.tensor(value)) };
    let is_infinite = |x: f64| x == f64::MIN && builder.provisional.contains_key(&value);
    Some(Switch::constant(constant).map(|x| if is_infinite(x) { f64::NEG_INFINITY } else { x }))
}

/// A value's op, if that is arithmetic on two tensors, and each order in which it may be read as scores and another.
fn arithmetic(builder: &Builder<'_>, value: Value) -> Option<(TensorOp, Vec<[Value; 2]>)> {
    let op = builder.definition(value).filter(|_| !builder.switches.contains_key(&value))?;
    let (kind, &[a, b]) = (op.kind.tensor()?, &op.operands[..]) else { return None };
    let mut orders = match kind {
        TensorOp::Add | TensorOp::Mul => vec![[a, b], [b, a]],
        TensorOp::Sub => vec![[a, b]],
        _ => return None,
    };
    orders.retain(|[scores, _]| builder.module.ty(*scores).is_secret() && !builder.switches.contains_key(scores));
    Some((kind.clone(), orders))
}

/// Scores before a product that only clears those which `addend` absorbs anyway, as `Where` is written, and its factors.
fn uncleared(builder: &mut Builder<'_>, scores: Value, addend: &Switch) -> Result<Option<(Value, Switch)>> {
    let Some((TensorOp::Mul, orders)) = arithmetic(builder, scores) else { return Ok(None) };
    let found = orders.into_iter().find_map(|[x, factors]| Some((x, as_switch(builder, factors)?)));
    let Some((x, factors)) = found else { return Ok(None) };
    let is_idle = |factor: f64, added: f64| f64::from(factor == 1.0 || (factor == 0.0 && added <= ABSORBING));
    let idle = factors.zip(builder, addend, is_idle)?;
    Ok(idle.is_some_and(|idle| !idle.any(|is_idle| is_idle == 0.0)).then_some((x, factors)))
}

/// `scores + addend`, with any earlier masks of the scores taken into the addend.
fn with_addend(builder: &mut Builder<'_>, scores: Value, addend: Switch, depth: usize) -> Result<Unmasked> {
    let whole = Switch::constant(Constant::floats(Vec::new(), [1.0]));
    let (scores, factors) = uncleared(builder, scores, &addend)?.unwrap_or((scores, whole));
    if let Some(earlier) = unmask(builder, scores, depth)?
        && let Some(kept) =
            earlier.addend.zip(builder, &factors, |added, factor| if factor == 0.0 { 0.0 } else { added })?
        && let Some(addend) = kept.zip(builder, &addend, |a, b| a + b)?
    {
        return Ok(Unmasked { scores: earlier.scores, addend });
    }
    Ok(Unmasked { scores: builder.tensor(scores), addend })
}

/// Takes the masks off some scores, if they have any. Reshapes, biases and a temperature may follow a mask.
fn unmask(builder: &mut Builder<'_>, value: Value, depth: usize) -> Result<Option<Unmasked>> {
    let Some(depth) = depth.checked_sub(1) else { return Ok(None) };
    let shape = builder.module.ty(value).shape().to_vec();
    let unshaped = builder.unshaped(value);
    if unshaped != value {
        let Some(Unmasked { scores, addend }) = unmask(builder, unshaped, depth)? else { return Ok(None) };
        let addend = addend.broadcast(builder, scores.shape())?.reshaped(&shape);
        return Ok(Some(Unmasked { scores: builder.reshape(&scores, &shape)?, addend }));
    }
    let Some((op, orders)) = arithmetic(builder, value) else { return Ok(None) };
    for [scores, other] in orders {
        let sign = if op == TensorOp::Sub { -1.0 } else { 1.0 };
        let addend = as_switch(builder, other).filter(|_| op != TensorOp::Mul).map(|own| own.map(|x| sign * x));
        let unmasked = if let Some(addend) = addend.filter(|addend| addend.any(hides)) {
            with_addend(builder, scores, addend, depth)?
        } else {
            let factor =
                if op == TensorOp::Mul { builder.constant(other).and_then(|own| own.uniform()) } else { Some(1.0) };
            let Some(factor) = factor.filter(|&factor| factor > 0.0) else { continue };
            let Some(Unmasked { scores, addend }) = unmask(builder, scores, depth)? else { continue };
            let scores = builder.emit(op.clone(), &[&scores, &builder.tensor(other)])?;
            Unmasked { scores, addend: addend.map(|x| factor * x) }
        };
        return Ok(Some(Unmasked { scores: builder.broadcast(&unmasked.scores, &shape)?, ..unmasked }));
    }
    Ok(None)
}

/// Whether a mask may have added minus infinity to a tensor.
pub(super) fn may_be_infinite(builder: &mut Builder<'_>, x: &Tensor) -> Result<bool> {
    let unmasked = x.value().map(|value| unmask(builder, value, MAX_DEPTH)).transpose()?.flatten();
    Ok(unmasked.is_some_and(|unmasked| unmasked.addend.any(f64::is_infinite)))
}

/// An addend that has the whole of the softmax's axis, in its parts.
struct Mask {
    axis: usize,
    rows: Vec<Vec<usize>>,
    /// One where a score is seen, and zero where it is hidden.
    seen: Switch,
    /// What is added to a score, seen or not.
    bias: Switch,
    /// What is added beside that to one that is hidden.
    fill: Switch,
}

impl Mask {
    fn new(addend: &Switch, axis: usize) -> Self {
        let rows: Vec<Vec<usize>> = groups(addend.shape(), &[axis]).collect();
        // What is common to a row makes no difference to its softmax, unless it absorbs the scores.
        let [off, on] = [&addend.off, &addend.on].map(Constant::to_floats);
        let mut common = vec![0.0; off.len()];
        for row in &rows {
            let top = row.iter().map(|&at| off[at].max(on[at])).fold(f64::NEG_INFINITY, f64::max);
            row.iter().filter(|_| hides(top) && top > ABSORBING).for_each(|&at| common[at] = top);
        }
        let addend = addend.with_values(|at, own, _| own - common[at]);
        let bias = |own: f64, other: f64| [own, other].into_iter().find(|&x| !hides(x)).unwrap_or(0.0);
        Self {
            axis,
            rows,
            seen: addend.map(|x| f64::from(!hides(x))),
            bias: addend.with_values(|_, own, other| bias(own, other)),
            fill: addend.with_values(|_, own, other| own - bias(own, other)),
        }
    }

    /// The operand `fill`, unless the hidden scores cannot count at all. Of a score that is hidden twice it has the
    /// lesser penalty.
    fn fill_operand(&self) -> Option<Tensor> {
        let least = if self.seen.flags.is_some() { f64::NEG_INFINITY } else { ABSORBING };
        let [off, on] = [&self.fill.off, &self.fill.on].map(Constant::to_floats);
        let fills = off.iter().zip(&*on).map(|(&off, &on)| [off, on].into_iter().filter(|&x| x < 0.0).reduce(f64::max));
        let highest = fills.clone().flatten().reduce(f64::max).filter(|&highest| highest > least)?;
        let fills: Vec<f64> = fills.map(|fill| fill.unwrap_or(highest).max(ABSORBING)).collect();
        Some(Switch::constant(Constant::floats(self.seen.shape().to_vec(), fills)).compacted().into())
    }

    /// Whether a row can be hidden whole, by anything less than a mask that hides all tokens.
    fn has_empty_rows(&self) -> bool {
        let [off, on, places] = [&self.seen.off, &self.seen.on, &self.seen.places].map(Constant::to_floats);
        let can_be_empty = |row: &Vec<usize>| row.iter().all(|&at| off[at] * on[at] == 0.0);
        let flags = |row: &Vec<usize>| -> BTreeSet<usize> {
            row.iter().filter(|&&at| off[at] != on[at]).map(|&at| places[at] as usize).collect()
        };
        let all: BTreeSet<usize> = self.rows.iter().flat_map(flags).collect();
        self.rows.iter().any(|row| can_be_empty(row) && (all.is_empty() || flags(row) != all))
    }

    /// For each element, the highest fill in its row when that is hidden whole. The scores with that fill then count.
    /// It is `None` if the flags can change that fill, or if others come near it.
    fn highest_fills(&self) -> Option<Vec<f64>> {
        let [off, on] = [&self.fill.off, &self.fill.on].map(Constant::to_floats);
        let mut highest = vec![0.0; off.len()];
        for row in &self.rows {
            let fills = |at: usize| [off[at], on[at]].into_iter().filter(|&fill| fill < 0.0);
            let Some(sure) = row.iter().map(|&at| fills(at).reduce(f64::min)).collect::<Option<Vec<_>>>() else {
                continue;
            };
            let top = sure.into_iter().fold(f64::NEG_INFINITY, f64::max);
            if row.iter().flat_map(|&at| fills(at)).any(|fill| fill != top && !hides(fill - top)) {
                return None;
            }
            row.iter().for_each(|&at| highest[at] = top);
        }
        Some(highest)
    }

    fn softmax(&self, builder: &mut Builder<'_>, scores: &Tensor, seen: &Tensor) -> Result<Tensor> {
        let fill = self.fill_operand();
        let operands: Vec<&Tensor> = [scores, seen].into_iter().chain(&fill).collect();
        builder.emit(TensorOp::Softmax { axis: self.axis, log: false }, &operands)
    }

    /// The softmax where rows may be hidden whole, as padding on the left hides them under a causal mask. Such a row
    /// is zero under minus infinity, even under a number that absorbs its scores, and else a softmax as any other.
    fn softmax_with_empty_rows(&self, builder: &mut Builder<'_>, scores: &Tensor) -> Result<Option<Tensor>> {
        let Some(highest) = self.highest_fills() else { return Ok(None) };
        let hidden = self.seen.map(|seen| 1.0 - seen).tensor(builder)?;
        let is_empty = combine(builder, "Mul", &hidden, &[self.axis])?;
        let counting = self.fill.with_values(|at, fill, _| f64::from(fill == highest[at])).tensor(builder)?;
        let revealed = apply(builder, "Mul", &is_empty, &counting)?;
        let seen = self.seen.tensor(builder)?;
        let seen = apply(builder, "Add", &seen, &revealed)?;
        let cleared = |builder: &mut Builder<'_>, x: &Tensor, applies: fn(f64) -> bool| {
            let rows: Vec<f64> = highest.iter().map(|&fill| f64::from(applies(fill))).collect();
            if !rows.contains(&1.0) {
                return Ok(x.clone());
            }
            let rows = Switch::constant(Constant::floats(self.seen.shape().to_vec(), rows)).compacted();
            let is_cleared = apply(builder, "Mul", &is_empty, &rows.into())?;
            let factors = apply(builder, "Sub", &Tensor::scalar(1.0), &is_cleared)?;
            apply(builder, "Mul", x, &factors)
        };
        let scores = cleared(builder, scores, |fill| fill.is_finite() && fill <= ABSORBING)?;
        let shares = self.softmax(builder, &scores, &seen)?;
        cleared(builder, &shares, f64::is_infinite).map(Some)
    }

    /// Notes the input that hides scores here, and by which value.
    fn note_padding(&self, builder: &mut Builder<'_>) {
        let Some(flags) = self.seen.flags else { return };
        let hides_when_on = self.seen.off.to_floats().iter().zip(&*self.seen.on.to_floats()).any(|(off, on)| off > on);
        builder.masks.paddings.extend(flags.input.map(|input| (input, f64::from(flags.is_input && hides_when_on))));
    }
}

/// The softmax of scores that have a mask, if they have one.
pub(super) fn masked_softmax(builder: &mut Builder<'_>, x: Value, axis: usize) -> Result<Option<Tensor>> {
    let Some(Unmasked { mut scores, addend }) = unmask(builder, x, MAX_DEPTH)? else { return Ok(None) };
    if addend.any(|x| x.is_nan() || x == f64::INFINITY) {
        return Ok(None);
    }
    let mut whole_rows = vec![1; scores.rank()];
    whole_rows[axis] = scores.shape()[axis];
    let mask = Mask::new(&addend.broadcast(builder, &whole_rows)?, axis);
    if mask.bias.any(|bias| bias != 0.0) {
        let bias = mask.bias.tensor(builder)?;
        scores = apply(builder, "Add", &scores, &bias)?;
    }
    // The op itself gives zeros in a row that a constant hides whole.
    let is_plain = mask.seen.flags.is_none() && !mask.fill.any(|fill| fill.is_finite() && fill < 0.0);
    let shares = if is_plain || !mask.has_empty_rows() {
        let seen = mask.seen.tensor(builder)?;
        Some(mask.softmax(builder, &scores, &seen)?)
    } else {
        mask.softmax_with_empty_rows(builder, &scores)?
    };
    let Some(result) = shares.as_ref().and_then(Tensor::value) else { return Ok(None) };
    mask.note_padding(builder);
    if addend.flags.is_none() && !addend.any(|x| x <= ABSORBING) {
        builder.biased.insert(result, x);
    }
    Ok(shares)
}
