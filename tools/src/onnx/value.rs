//! What a name in an ONNX graph can stand for.

use std::rc::Rc;

use chet_dialects::Shape;
use chet_ir::Value;

use super::constant::{Constant, Element};

/// A tensor that is known now, or that the server will compute.
#[derive(Clone, Debug)]
pub(super) enum Tensor {
    Known(Constant),
    Secret { value: Value, element: Element, shape: Shape },
}

impl From<Constant> for Tensor {
    fn from(constant: Constant) -> Self {
        Self::Known(constant)
    }
}

impl Tensor {
    pub fn scalar(value: f64) -> Self {
        Constant::floats(Vec::new(), [value]).into()
    }

    pub fn shape(&self) -> &[usize] {
        match self {
            Self::Known(constant) => &constant.shape,
            Self::Secret { shape, .. } => shape,
        }
    }

    pub fn rank(&self) -> usize {
        self.shape().len()
    }

    pub fn count(&self) -> usize {
        self.shape().iter().product()
    }

    pub fn element(&self) -> Element {
        match self {
            Self::Known(Constant { element, .. }) | Self::Secret { element, .. } => *element,
        }
    }

    /// The same numbers, as a type that holds them.
    pub fn typed(&self, element: Element) -> Self {
        match self {
            Self::Known(constant) if constant.element == element => self.clone(),
            Self::Known(constant) => constant.cast(element).into(),
            Self::Secret { value, shape, .. } => Self::Secret { value: *value, element, shape: shape.clone() },
        }
    }

    /// The same numbers, free of any type's rounding and wrapping.
    pub fn as_real(&self) -> Self {
        self.typed(Element::Double)
    }

    pub fn known(&self) -> Option<&Constant> {
        if let Self::Known(constant) = self { Some(constant) } else { None }
    }

    pub fn value(&self) -> Option<Value> {
        if let Self::Secret { value, .. } = self { Some(*value) } else { None }
    }
}

/// What is known of a tensor that follows a refused node. It lets the import go on to find the other refusals.
#[derive(Clone, Copy, Debug)]
pub(super) enum Lost {
    Public,
    Secret,
}

#[derive(Clone, Debug)]
pub(super) enum Item {
    Tensor(Tensor),
    /// Constant strings, which serve only to name classes.
    Texts(Rc<[String]>),
    Sequence(Rc<[Tensor]>),
    Lost(Lost),
}

impl Item {
    pub fn is_secret(&self) -> bool {
        matches!(self, Self::Lost(Lost::Secret)) || self.tensors().iter().any(|tensor| tensor.known().is_none())
    }

    pub fn tensors(&self) -> &[Tensor] {
        match self {
            Self::Tensor(tensor) => std::slice::from_ref(tensor),
            Self::Sequence(members) => members,
            Self::Texts(_) | Self::Lost(_) => &[],
        }
    }

    /// The item with each of its tensors changed.
    pub fn map(&self, change: impl Fn(&Tensor) -> Tensor) -> Self {
        match self {
            Self::Tensor(tensor) => Self::Tensor(change(tensor)),
            Self::Sequence(members) => Self::Sequence(members.iter().map(change).collect()),
            Self::Texts(_) | Self::Lost(_) => self.clone(),
        }
    }
}
