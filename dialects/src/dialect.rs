//! Joins the three dialects into the one vocabulary that the IR works with.

use std::fmt;

use chet_ir::{Attrs, Diagnostic, Dialect, OpInfo, Parser, Result, Types};

use crate::audit::Audit;
use crate::ctensor::CipherOp;
use crate::hisa::HisaOp;
use crate::tensor::TensorOp;
use crate::{Header, Module, Notes, Operands, Port, Type, ctensor, hisa, tensor, version};

/// The vocabulary of `.chet` files.
#[derive(Clone, Copy, Debug)]
pub struct Chet;

/// What an op does.
#[derive(Clone, Debug, PartialEq)]
pub enum Kind {
    /// An op of the `tensor` dialect.
    Tensor(TensorOp),
    /// An op of the `ctensor` dialect.
    Cipher(Box<CipherOp>),
    /// An instruction.
    Hisa(HisaOp),
    /// The Assign form of an instruction, which takes over its first operand's storage. That operand is dead after it.
    Assign(HisaOp),
}

impl Kind {
    /// Whether it is `hisa.bootstrap`, in either form.
    pub fn is_bootstrap(&self) -> bool {
        matches!(self.hisa(), Some(HisaOp::Bootstrap { .. }))
    }

    /// What a `tensor` or `ctensor` op computes.
    pub fn tensor(&self) -> Option<&TensorOp> {
        match self {
            Self::Tensor(op) => Some(op),
            Self::Cipher(cipher) => Some(&cipher.op),
            _ => None,
        }
    }

    /// The instruction, in either of its forms.
    pub fn hisa(&self) -> Option<&HisaOp> {
        match self {
            Self::Hisa(op) | Self::Assign(op) => Some(op),
            _ => None,
        }
    }

    fn read(name: &str, attrs: &mut Attrs) -> Result<Option<Self>, String> {
        Ok(match name.split_once('.') {
            Some(("tensor", name)) => TensorOp::read(name, attrs)?.map(Self::Tensor),
            Some(("ctensor", name)) => CipherOp::read(name, attrs)?.map(Self::from),
            Some(("hisa", name)) => match name.strip_suffix("_assign") {
                Some(name) => HisaOp::read(name, attrs)?.filter(HisaOp::has_assign_form).map(Self::Assign),
                None => HisaOp::read(name, attrs)?.map(Self::Hisa),
            },
            _ => None,
        })
    }
}

impl From<TensorOp> for Kind {
    fn from(op: TensorOp) -> Self {
        Self::Tensor(op)
    }
}

impl From<CipherOp> for Kind {
    fn from(op: CipherOp) -> Self {
        Self::Cipher(Box::new(op))
    }
}

impl From<HisaOp> for Kind {
    fn from(op: HisaOp) -> Self {
        Self::Hisa(op)
    }
}

/// The op's full name.
impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tensor(op) => write!(f, "tensor.{}", op.info().name),
            Self::Cipher(cipher) => write!(f, "ctensor.{}", cipher.name()),
            Self::Hisa(op) => write!(f, "hisa.{}", op.info().name),
            Self::Assign(op) => write!(f, "hisa.{}_assign", op.info().name),
        }
    }
}

impl Dialect for Chet {
    type Type = Type;
    type Kind = Kind;
    type Notes = Notes;
    type Port = Port;
    type Header = Header;
    type Audit = Audit;

    fn format_version(module: &Module) -> i64 {
        version::oldest_version(module)
    }

    fn parse_type(parser: &mut Parser<'_>) -> Result<Type> {
        Type::parse(parser)
    }

    fn read_op(name: &str, attrs: &mut Attrs) -> Result<Kind> {
        let kind = Kind::read(name, attrs).map_err(|why| format!("{name}: {why}"))?;
        kind.ok_or_else(|| {
            Diagnostic::new(format!("there is no op `{name}`")).help("docs/reference/ops.md lists the ops")
        })
    }

    fn write_op(kind: &Kind, attrs: &mut Attrs) {
        match kind {
            Kind::Tensor(op) => op.write(attrs),
            Kind::Cipher(op) => op.write(attrs),
            Kind::Hisa(op) | Kind::Assign(op) => op.write(attrs),
        }
    }

    fn op_name(kind: &Kind) -> impl fmt::Display {
        kind
    }

    fn op_info(kind: &Kind) -> &'static OpInfo {
        match kind {
            Kind::Tensor(op) => op.info(),
            Kind::Cipher(cipher) => cipher.op.info(),
            Kind::Hisa(op) | Kind::Assign(op) => op.info(),
        }
    }

    fn infer(kind: &Kind, operands: Operands<'_>, declared: &[Type]) -> Result<Types<Self>> {
        let ty = match kind {
            Kind::Tensor(op) => tensor::infer(op, operands)?,
            Kind::Cipher(op) => ctensor::infer(op, operands, declared.first())?,
            Kind::Hisa(op) | Kind::Assign(op) => return hisa::infer(op, operands, declared),
        };
        Ok([ty].into())
    }

    fn agrees(declared: &Type, inferred: &Type) -> bool {
        match (declared, inferred) {
            (Type::Ct(a), Type::Ct(b)) => a.agrees(b),
            (Type::Pt(Some(a)), Type::Pt(Some(b))) => a.agrees(b),
            _ => declared == inferred,
        }
    }
}
