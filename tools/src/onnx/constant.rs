//! Tensors that are known at import. Unlike the IR's constants they may be empty or infinite, and integers are exact.

use std::sync::Arc;

use chet_ir::{Result, bail, ensure, limits};

/// The type of a tensor's elements.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Element {
    Half,
    Brain,
    Single,
    Double,
    Bool,
    Int {
        bits: u32,
        signed: bool,
    },
    /// Strings. A secret one is held as its index in a list of categories or classes.
    Text,
}

impl Element {
    pub const INT64: Self = Self::Int { bits: 64, signed: true };

    /// From `TensorProto.DataType`.
    pub fn from_code(code: i64) -> Result<Self> {
        let int = |bits, signed| Self::Int { bits, signed };
        Ok(match code {
            1 => Self::Single,
            2 | 3 => int(8, code == 3),
            4 | 5 => int(16, code == 5),
            6 | 12 => int(32, code == 6),
            7 | 13 => int(64, code == 7),
            9 => Self::Bool,
            10 => Self::Half,
            11 => Self::Double,
            16 => Self::Brain,
            8 => Self::Text,
            _ => bail!("its element type, number {code}, is not supported"; help: "export the model in float32"),
        })
    }

    pub fn is_float(self) -> bool {
        !matches!(self, Self::Bool | Self::Int { .. } | Self::Text)
    }

    pub fn is_signed(self) -> bool {
        !matches!(self, Self::Bool | Self::Int { signed: false, .. })
    }

    /// The bytes of one element.
    pub fn width(self) -> usize {
        match self {
            Self::Bool => 1,
            Self::Half | Self::Brain => 2,
            Self::Single => 4,
            Self::Double | Self::Text => 8,
            Self::Int { bits, .. } => bits as usize / 8,
        }
    }

    /// An integer as this type holds it.
    pub fn wrap(self, int: i64) -> i64 {
        match self {
            Self::Int { bits, signed: true } => int << (64 - bits) >> (64 - bits),
            Self::Int { bits, signed: false } => ((int as u64) << (64 - bits) >> (64 - bits)) as i64,
            _ => i64::from(int != 0),
        }
    }

    /// The nearest number that this type holds. A size computed from a scale depends on the rounding.
    pub fn round(self, x: f64) -> f64 {
        let (digits, least_exponent, largest) = match self {
            Self::Half => (11, -14, 65504.0),
            Self::Brain => (8, -126, f32::MAX.into()),
            Self::Single => return (x as f32).into(),
            _ => return x,
        };
        let exponent = ((x.to_bits() >> 52 & 0x7ff) as i32 - 1023).clamp(least_exponent, 128);
        let step = 2f64.powi(exponent + 1 - digits);
        let rounded = (x / step).round_ties_even() * step;
        if rounded.abs() > largest { f64::INFINITY.copysign(x) } else { rounded }
    }
}

#[derive(Clone, Debug)]
pub(super) enum Data {
    Ints(Arc<[i64]>),
    Floats(Arc<[f64]>),
}

#[derive(Clone, Debug)]
pub(super) struct Constant {
    pub element: Element,
    pub shape: Vec<usize>,
    pub data: Data,
}

/// The number of elements of a shape that is within the limits. It may be zero.
pub(super) fn element_count(shape: &[usize]) -> Result<usize> {
    let count = limits::element_count(&shape.iter().map(|&size| size.max(1)).collect::<Vec<_>>())?;
    Ok(if shape.contains(&0) { 0 } else { count })
}

impl Constant {
    pub fn ints(shape: Vec<usize>, data: impl Into<Arc<[i64]>>) -> Self {
        Self { element: Element::INT64, shape, data: Data::Ints(data.into()) }
    }

    pub fn floats(shape: Vec<usize>, data: impl Into<Arc<[f64]>>) -> Self {
        Self { element: Element::Double, shape, data: Data::Floats(data.into()) }
    }

    pub fn count(&self) -> usize {
        self.shape.iter().product()
    }

    pub fn to_floats(&self) -> Arc<[f64]> {
        match &self.data {
            Data::Ints(ints) => ints.iter().map(|&int| int as f64).collect(),
            Data::Floats(floats) => floats.clone(),
        }
    }

    /// Where its elements are in memory, if it holds floats. Copies of it share them.
    pub fn address(&self) -> Option<*const f64> {
        if let Data::Floats(floats) = &self.data { Some(floats.as_ptr()) } else { None }
    }

    /// The value that all elements have, if there is one.
    pub fn uniform(&self) -> Option<f64> {
        let values = self.to_floats();
        values.first().copied().filter(|first| values.iter().all(|value| value == first))
    }

    /// A tensor of `shape` whose element `i` is this one's element `source(i)`.
    pub fn select(&self, shape: Vec<usize>, source: impl Fn(usize) -> usize) -> Self {
        let indices = (0..shape.iter().product()).map(source);
        let data = match &self.data {
            Data::Ints(ints) => Data::Ints(indices.map(|index| ints[index]).collect()),
            Data::Floats(floats) => Data::Floats(indices.map(|index| floats[index]).collect()),
        };
        Self { element: self.element, shape, data }
    }

    /// The values as `element` holds them.
    pub fn cast(&self, element: Element) -> Self {
        let whole = |x: f64| if element == Element::Bool { i64::from(x != 0.0) } else { element.wrap(x as i64) };
        let data = match &self.data {
            _ if element == Element::Double => Data::Floats(self.to_floats()),
            _ if element.is_float() => Data::Floats(self.to_floats().iter().map(|&x| element.round(x)).collect()),
            Data::Ints(ints) => Data::Ints(ints.iter().map(|&int| element.wrap(int)).collect()),
            Data::Floats(floats) => Data::Ints(floats.iter().map(|&x| whole(x)).collect()),
        };
        Self { element, shape: self.shape.clone(), data }
    }
}

/// Bounds the memory and time of an import by the size of the model's own weights, so that a small file cannot ask
/// for much of either.
pub(super) struct Budget {
    stored: usize,
    left: usize,
}

impl Budget {
    /// Values in all of a model's stored tensors.
    const MAX_STORED: usize = 1 << 28;
    /// Values that any model may compute.
    const BASE: usize = 1 << 25;
    /// Further values that a model may compute for each that it stores.
    const PER_STORED: usize = 32;

    pub fn new() -> Self {
        Self::of(Self::BASE)
    }

    /// A budget that starts with this many values.
    pub fn of(values: usize) -> Self {
        Self { stored: 0, left: values }
    }

    /// Accounts for a stored tensor, before it is read.
    pub fn store(&mut self, values: usize) -> Result<()> {
        self.stored = self.stored.saturating_add(values);
        ensure!(self.stored <= Self::MAX_STORED, "the model is past the limit of {} weights", Self::MAX_STORED);
        Ok(())
    }

    /// Accounts for a stored tensor that was really there.
    pub fn earn(&mut self, values: usize) {
        self.left = self.left.saturating_add(values.saturating_mul(Self::PER_STORED));
    }

    /// Accounts for values, before they are computed.
    pub fn spend(&mut self, values: usize) -> Result<()> {
        ensure!(values <= self.left,
            "the constants that the model computes are past the limit of {} values, plus {} for each weight",
            Self::BASE, Self::PER_STORED;
            help: "fold them before export, or give the model smaller sizes; docs/reference/limits.md lists the limits");
        self.left -= values;
        Ok(())
    }
}
