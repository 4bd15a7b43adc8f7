//! A node's inputs and attributes, as an op's import sees them.

use std::rc::Rc;

use chet_ir::{Result, bail, ensure};

use super::builder::Builder;
use super::constant::{Constant, Data, Element};
use super::proto::{Attribute, NodeProto};
use super::value::{Item, Tensor};

#[derive(Clone)]
pub(super) struct Node<'a> {
    pub proto: &'a NodeProto<'a>,
    /// What messages call it.
    pub title: Rc<str>,
    /// The model's version of ONNX's operator set.
    pub opset: i64,
    pub inputs: Vec<Option<Item>>,
    /// How many of its outputs there are up to the last that anything reads.
    pub wanted: usize,
}

/// An axis that may count from the end.
pub(super) fn axis(axis: i64, rank: usize) -> Result<usize> {
    ensure!((-(rank as i64)..rank as i64).contains(&axis), "there is no axis {axis} in a tensor of {rank} axes");
    Ok(axis.rem_euclid(rank as i64) as usize)
}

/// Distinct axes that may count from the end.
pub(super) fn axes(listed: &[i64], rank: usize) -> Result<Vec<usize>> {
    let mut axes = Vec::new();
    for &one in listed {
        let one = axis(one, rank)?;
        ensure!(!axes.contains(&one), "axis {one} is listed twice");
        axes.push(one);
    }
    Ok(axes)
}

/// Numbers that must not be negative.
pub(super) fn sizes(name: &str, values: &[i64]) -> Result<Vec<usize>> {
    let size = |&value: &i64| usize::try_from(value).map_err(|_| format!("`{name}` holds {value}").into());
    values.iter().map(size).collect()
}

/// The value of what the op cannot do without.
pub(super) fn required<T>(value: Option<T>, name: &str) -> Result<T> {
    value.ok_or_else(|| format!("`{name}` is missing").into())
}

impl<'a> Node<'a> {
    pub fn op(&self) -> &'a str {
        self.proto.op_type
    }

    /// The same node on other inputs.
    pub fn reading(&self, inputs: Vec<Option<Item>>) -> Self {
        Self { proto: self.proto, title: self.title.clone(), opset: self.opset, inputs, wanted: self.wanted }
    }

    pub fn reads_secret(&self) -> bool {
        self.inputs.iter().flatten().any(Item::is_secret)
    }

    pub fn item(&self, at: usize) -> Option<&Item> {
        self.inputs.get(at)?.as_ref()
    }

    pub fn optional(&self, at: usize) -> Result<Option<&Tensor>> {
        match self.item(at) {
            None => Ok(None),
            Some(Item::Tensor(tensor)) if tensor.element() != Element::Text => Ok(Some(tensor)),
            Some(_) => bail!("input {at} is not a tensor of numbers"),
        }
    }

    pub fn input(&self, at: usize) -> Result<&Tensor> {
        self.optional(at)?.ok_or_else(|| format!("input {at} is missing").into())
    }

    /// An input of an op that only moves elements, which may therefore be text.
    pub fn operand(&self, at: usize) -> Result<&Tensor> {
        if let Some(Item::Tensor(tensor)) = self.item(at) { Ok(tensor) } else { self.input(at) }
    }

    /// The second input of an elementwise op. Before operator set 7, `axis` tells where in the first its axes start.
    pub fn aligned(&self, builder: &mut Builder<'_>) -> Result<Tensor> {
        let (a, b) = (self.input(0)?, self.input(1)?);
        if self.opset >= 7 || !self.flag("broadcast", false)? || self.int("axis")?.is_none() || b.count() <= 1 {
            return Ok(b.clone());
        }
        let mut shape = b.shape().to_vec();
        let rank = a.rank() - self.axis(0, a.rank())?;
        ensure!(shape.len() <= rank, "{shape:?} does not fit into {:?} at `axis`", a.shape());
        shape.resize(rank, 1);
        builder.reshape(b, &shape)
    }

    /// All inputs, of which there is at least one.
    pub fn all_inputs(&self) -> Result<Vec<&Tensor>> {
        (0..self.inputs.len().max(1)).map(|at| self.input(at)).collect()
    }

    /// An optional input that must not be secret.
    pub fn public(&self, at: usize, name: &str) -> Result<Option<&Constant>> {
        match self.optional(at)? {
            Some(Tensor::Secret { .. }) => bail!("`{name}` must be a constant, but depends on an encrypted input";
                help: "export the model with this operand as a constant, or make that input one with --fix NAME=VALUE"),
            other => Ok(other.and_then(Tensor::known)),
        }
    }

    /// An optional input that is one public number.
    pub fn public_scalar(&self, at: usize, name: &str) -> Result<Option<f64>> {
        let Some(constant) = self.public(at, name)?.filter(|constant| constant.count() > 0) else { return Ok(None) };
        ensure!(constant.count() == 1, "`{name}` must be one number, but has shape {:?}", constant.shape);
        Ok(Some(constant.to_floats()[0]))
    }

    /// Integers that early operator sets give as an attribute, and later ones as input `at`.
    pub fn list(&self, at: usize, name: &str) -> Result<Option<&[i64]>> {
        match self.public(at, name)? {
            Some(Constant { data: Data::Ints(ints), .. }) => Ok(Some(ints)),
            Some(_) => bail!("`{name}` must hold integers"),
            None => self.ints(name),
        }
    }

    pub fn attribute(&self, name: &str) -> Option<&'a Attribute<'a>> {
        self.proto.attributes.iter().find(|(own, _)| *own == name).map(|(_, value)| value)
    }

    pub fn ints(&self, name: &str) -> Result<Option<&'a [i64]>> {
        match self.attribute(name) {
            None => Ok(None),
            Some(Attribute::Ints(ints)) => Ok(Some(ints)),
            Some(_) => bail!("`{name}` must hold integers"),
        }
    }

    pub fn floats(&self, name: &str) -> Result<Option<&'a [f64]>> {
        match self.attribute(name) {
            None => Ok(None),
            Some(Attribute::Floats(floats)) => Ok(Some(floats)),
            Some(_) => bail!("`{name}` must hold floats"),
        }
    }

    pub fn texts(&self, name: &str) -> Result<Option<Vec<String>>> {
        match self.attribute(name) {
            None => Ok(None),
            Some(Attribute::Texts(texts)) => {
                Ok(Some(texts.iter().map(|t| String::from_utf8_lossy(t).into()).collect()))
            }
            Some(_) => bail!("`{name}` must hold text"),
        }
    }

    pub fn int(&self, name: &str) -> Result<Option<i64>> {
        single(name, self.ints(name)?)
    }

    pub fn flag(&self, name: &str, default: bool) -> Result<bool> {
        Ok(self.int(name)?.map_or(default, |value| value != 0))
    }

    pub fn float(&self, name: &str, default: f32) -> Result<f64> {
        let value = single(name, self.floats(name)?)?.unwrap_or(default.into());
        ensure!(!value.is_nan(), "`{name}` is not a number");
        Ok(value)
    }

    /// One of `known`, of which the first is the default.
    pub fn choice(&self, name: &str, known: &[&'static str]) -> Result<&'static str> {
        let Some(text) = single(name, self.texts(name)?.as_deref())?.filter(|text| !text.is_empty()) else {
            return Ok(known[0]);
        };
        match known.iter().find(|known| **known == text) {
            Some(choice) => Ok(choice),
            None => bail!("`{name}` is {}, which is not supported", crate::data::quoted(&text);
                help: "for {}, `{name}` can be {}", self.op(), known.join(", ")),
        }
    }

    /// The attribute `axis`, within `rank`.
    pub fn axis(&self, default: i64, rank: usize) -> Result<usize> {
        axis(self.int("axis")?.unwrap_or(default), rank)
    }

    /// The axes that a `Reduce` op works along.
    pub fn reduced_axes(&self, rank: usize) -> Result<Vec<usize>> {
        let listed = axes(self.list(1, "axes")?.unwrap_or_default(), rank)?;
        let means_all = listed.is_empty() && !self.flag("noop_with_empty_axes", false)?;
        Ok(if means_all { (0..rank).collect() } else { listed })
    }
}

fn single<T: Clone>(name: &str, values: Option<&[T]>) -> Result<Option<T>> {
    match values {
        None => Ok(None),
        Some([value]) => Ok(Some(value.clone())),
        Some(_) => bail!("`{name}` must be one value"),
    }
}
