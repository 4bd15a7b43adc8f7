//! The kinds of op, by which evaluation, calibration, layouts and lowering tell what to do with one.

use chet_ir::Diagnostic;

use super::TensorOp;
use crate::{Module, Op, Type};

/// How an op depends on its secret operands. Whatever handles ops matches on this without a default arm, so a new
/// kind does not compile until it is handled everywhere.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OpKind {
    /// A matrix and a bias: its [`LinearMap`](super::LinearMap). A constant is the bias alone.
    Linear,
    /// One function of each element of one operand: [`TensorOp::apply`].
    Slotwise,
    /// Sums of products of the elements of two secret operands: its [`BilinearMap`](super::BilinearMap).
    Bilinear,
    /// Exact tests of inputs that are encrypted as digits: its [`Comparisons`](super::Comparisons). It has no slope.
    Comparison,
    /// None of those. It can be evaluated in the clear, and `--decompose` writes it in ops of the other kinds.
    Decomposed,
}

impl OpKind {
    /// The kind of a `tensor` or `ctensor` op.
    pub fn of(module: &Module, op: &Op) -> Option<Self> {
        Some(op.kind.tensor()?.kind(op.operands.iter().map(|&operand| module.ty(operand))))
    }

    /// The error of a pass that meets an op which is still to be decomposed.
    pub fn undecomposed(op: &Op) -> Diagnostic {
        Diagnostic::new(format!("{} has no encrypted form", op.kind)).at(&op.loc).help("run --decompose first")
    }
}

impl TensorOp {
    /// Its kind, on operands of these types.
    pub fn kind<'a>(&self, mut operands: impl Iterator<Item = &'a Type>) -> OpKind {
        use TensorOp::*;
        match self {
            Mul | MatMul if operands.by_ref().take(2).all(Type::is_secret) => OpKind::Bilinear,
            Conv { .. } if operands.skip(1).any(Type::is_secret) => OpKind::Decomposed,
            Poly { .. } | Chebyshev { .. } if self.degree() > 1 => OpKind::Slotwise,
            Activation { .. } => OpKind::Slotwise,
            Compare { .. } | Trees { .. } => OpKind::Comparison,
            Max | MaxPool { .. } | ReduceMax { .. } | ReduceMin { .. } => OpKind::Decomposed,
            Div | Softmax { .. } | Normalize { .. } | Norm { .. } | LpNormalize { .. } => OpKind::Decomposed,
            Round { .. } => OpKind::Decomposed,
            Mul | Poly { .. } | Chebyshev { .. } => OpKind::Linear,
            Constant { .. } | Identity | Add | Sub | Sum { .. } | BatchNorm { .. } => OpKind::Linear,
            Conv { .. } | ConvTranspose { .. } | AvgPool { .. } | MatMul => OpKind::Linear,
            Reshape { .. } | Transpose { .. } | Concat { .. } | Gather { .. } => OpKind::Linear,
            Pad { .. } | Broadcast { .. } => OpKind::Linear,
        }
    }

    /// The degree of a `poly` or a `chebyshev`. It is zero for any other op.
    pub fn degree(&self) -> usize {
        match self {
            Self::Poly { coefficients } | Self::Chebyshev { coefficients, .. } => {
                coefficients.iter().rposition(|&c| c != 0.0).unwrap_or(0)
            }
            _ => 0,
        }
    }
}
