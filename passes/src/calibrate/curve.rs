//! What calibration needs to know of the shape of an activation.

use chet_dialects::tensor::{Function, TensorOp};
use chet_dialects::{Module, Op, Range};
use chet_ir::Value;

/// How far inside a kink a point lies, for its slope to be that of one side.
const NUDGE: f64 = 1e-6;
/// The points at which a function is tried, to tell how large it gets.
const GRID: usize = 64;

/// An activation of a secret value.
#[derive(Clone, Copy)]
pub(super) struct Curve {
    pub operand: Value,
    function: Function,
    alpha: f64,
    beta: f64,
}

impl Curve {
    pub fn of(module: &Module, op: &Op) -> Option<Self> {
        let &TensorOp::Activation { function, alpha, beta } = op.kind.tensor()? else { return None };
        let operand = op.operands[0];
        module.ty(operand).is_secret().then_some(Self { operand, function, alpha, beta })
    }

    pub fn all(module: &Module) -> Vec<Self> {
        module.ops.iter().filter_map(|op| Self::of(module, op)).collect()
    }

    /// Whether it levels off on both sides.
    pub fn saturates(self) -> bool {
        use Function::*;
        matches!(self.function, Sigmoid | Tanh | Erf | Softsign | HardSigmoid | Clip)
    }

    /// Whether it has a pole or an end at zero.
    pub fn is_singular(self) -> bool {
        self.function.is_singular()
    }

    /// Whether it is flat, or flatter, on one side only.
    fn rectifies(self) -> bool {
        use Function::*;
        matches!(
            self.function,
            Relu | LeakyRelu | Elu | Celu | Selu | Silu | Gelu | GeluTanh | Mish | HardSwish | Softplus
        )
    }

    /// Whether its slope is bounded, so that an operand far from the samples magnifies no error more than a near one.
    pub fn is_gentle(self) -> bool {
        self.saturates() || self.rectifies() || matches!(self.function, Function::Abs | Function::Sin | Function::Cos)
    }

    /// For a function that is flat somewhere: a point near zero where it is steep.
    pub fn pivot(self) -> Option<f64> {
        match self.function {
            Function::HardSigmoid => Some((0.5 - self.beta) / self.alpha).filter(|pivot| pivot.is_finite()),
            Function::Clip => Some(0f64.max(self.alpha + NUDGE).min(self.beta - NUDGE)),
            Function::Exp => Some(0.0),
            _ if self.saturates() => Some(0.0),
            _ => self.rectifies().then_some(NUDGE),
        }
    }

    /// The size of its slope.
    pub fn steepness(self, x: f64) -> f64 {
        (self.apply(x + NUDGE / 2.0) - self.apply(x - NUDGE / 2.0)).abs() / NUDGE
    }

    /// Its values on a domain.
    pub fn image(self, domain: Range) -> Range {
        let value = |at: usize| self.apply(domain.low + domain.width() * at as f64 / GRID as f64);
        (1..=GRID).map(value).fold(Range::point(value(0)), |image, value| image.join(Range::point(value)))
    }

    fn apply(self, x: f64) -> f64 {
        self.function.apply(x, self.alpha, self.beta)
    }
}
