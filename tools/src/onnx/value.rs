//! What a name in an ONNX graph can stand for.

use std::rc::Rc;

use chet_dialects::{Finish, Shape};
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

    pub fn known(&self) -> Option<&Constant> {
        if let Self::Known(constant) = self { Some(constant) } else { None }
    }

    pub fn value(&self) -> Option<Value> {
        if let Self::Secret { value, .. } = self { Some(*value) } else { None }
    }
}

/// A tensor that the decryptor will compute from `logits`, and that the server therefore cannot use.
#[derive(Clone, Debug)]
pub(super) struct Final {
    pub logits: Tensor,
    pub finish: Finish,
    /// The names of the classes, if they are text. The output then holds their indices.
    pub names: Option<Rc<[String]>>,
    /// The node to blame if the tensor is used further.
    pub origin: Rc<str>,
}

/// What is known of a tensor that follows a refused node. It lets the import go on to find the other refusals.
#[derive(Clone, Debug)]
pub(super) enum Lost {
    Public,
    Secret,
    Final(Rc<str>),
}

#[derive(Clone, Debug)]
pub(super) enum Item {
    Tensor(Tensor),
    Final(Final),
    /// Strings, which serve only to name classes.
    Texts(Rc<[String]>),
    Lost(Lost),
}

impl Item {
    pub fn is_secret(&self) -> bool {
        matches!(self, Self::Tensor(Tensor::Secret { .. }) | Self::Final(_) | Self::Lost(Lost::Secret | Lost::Final(_)))
    }

    /// The node that left this tensor to the decryptor, if one did.
    pub fn origin(&self) -> Option<&Rc<str>> {
        match self {
            Self::Final(Final { origin, .. }) | Self::Lost(Lost::Final(origin)) => Some(origin),
            _ => None,
        }
    }
}
