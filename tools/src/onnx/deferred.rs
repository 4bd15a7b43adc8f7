//! Steps that only the decryptor can take, and looking back at how a value was computed.

use std::rc::Rc;

use chet_dialects::tensor::TensorOp;
use chet_dialects::{Op, Step};
use chet_ir::{Result, Value};

use super::builder::{Builder, Deferred};
use super::constant::{Constant, Element};
use super::value::Tensor;

impl Builder<'_> {
    /// A value of the module as a tensor of floats.
    pub fn tensor(&self, value: Value) -> Tensor {
        Tensor::Secret { value, element: Element::Double, shape: self.module.ty(value).shape().into() }
    }

    /// The op that computes a tensor, unless it is an input or only stands in for something else.
    pub fn definition(&self, value: Value) -> Option<&Op> {
        let op = self.module.ops.get(value.index().checked_sub(self.module.args.len())?);
        op.filter(|_| {
            !self.deferred.contains_key(&value) && !self.fills.contains_key(&value) && !self.is_encoded(value)
        })
    }

    /// Whether a value stands in for something that the client will send.
    pub fn is_encoded(&self, value: Value) -> bool {
        self.lookups.contains_key(&value) || self.flags.contains_key(&value) || self.exact.stands_in(value)
    }

    /// A value's elements, if it is a constant.
    pub fn constant(&self, value: Value) -> Option<Constant> {
        let TensorOp::Constant { value } = self.definition(value)?.kind.tensor()? else { return None };
        Some(Constant::floats(value.shape().to_vec(), value.data()))
    }

    /// The secret operand of an op on two tensors, and the other, if that is one number throughout.
    pub fn with_number(&self, op: &Op) -> Option<(Value, f64)> {
        let &[a, b] = &op.operands[..] else { return None };
        let (secret, public) = if self.module.ty(a).is_secret() { (a, b) } else { (b, a) };
        Some((secret, self.constant(public).filter(|_| !self.provisional.contains_key(&public))?.uniform()?))
    }

    /// The scores whose softmax with no mask is what a softmax gives, if the module has them.
    pub fn plain_scores(&self, softmax: &Op) -> Option<Value> {
        if let [scores] = softmax.operands[..] { Some(scores) } else { self.biased.get(&softmax.results[0]).copied() }
    }

    /// Whether a value is a function of the number of tokens that a mask shows, and of nothing else.
    pub fn counts_tokens(&self, mut value: Value) -> bool {
        /// A cast, a floor and a reshape take this many ops at most.
        const MAX_DEPTH: usize = 8;
        for _ in 0..MAX_DEPTH {
            let Some(op) = self.definition(value) else { break };
            let mut secrets = op.operands.iter().filter(|&&operand| self.module.ty(operand).is_secret());
            let (Some(&operand), None) = (secrets.next(), secrets.next()) else { break };
            if let Some(TensorOp::Sum { .. }) = op.kind.tensor() {
                return self.switches.get(&operand).is_some_and(|switch| switch.is_truth());
            }
            value = operand;
        }
        false
    }

    /// A value before any reshapes.
    pub fn unshaped(&self, mut value: Value) -> Value {
        while let Some(op) = self.definition(value)
            && let Some(TensorOp::Reshape { .. }) = op.kind.tensor()
        {
            value = op.operands[0];
        }
        value
    }

    /// A new value of this shape, which depends on `x` and means nothing. It must be gone when the import ends.
    pub fn stand_in(&mut self, x: &Tensor, shape: &[usize]) -> Result<Value> {
        let flat = self.reshape(x, &[x.count()])?;
        let first = self.gather(&flat, 0, 1, |_| 0)?;
        let single = self.reshape(&first, &[])?;
        let repeated = self.emit(TensorOp::Broadcast { shape: shape.to_vec() }, &[&single])?;
        self.lift(&repeated)
    }

    /// The result of a step that only the decryptor can take. `names` are its classes, if they are text.
    pub fn defer(&mut self, x: &Tensor, step: Step, element: Element, names: Option<Rc<[String]>>) -> Result<Tensor> {
        let value = self.stand_in(x, &step.shape)?;
        let shape = step.shape[..].into();
        let deferred = Deferred { operand: self.lift(x)?, step, names, origin: self.title.clone() };
        self.deferred.insert(value, deferred);
        Ok(Tensor::Secret { value, element, shape })
    }

    /// The argmax or the ranking whose indices a value holds.
    pub fn choice(&self, value: Value) -> Option<&Deferred> {
        let is_choice = |step: &Step| step.op.gives_indices() && step.places.is_empty();
        self.deferred.get(&self.unshaped(value)).filter(|deferred| is_choice(&deferred.step))
    }
}
