//! The `ctensor` dialect: the `tensor` ops, with a layout in each type and a kernel on each op.

mod layout;
mod layout_text;

use std::sync::Arc;

use chet_ir::{Attr, AttrValue, Attrs, Parser, Record, Result, Token, bail, ensure, record, words};
pub use layout::{Axis, Digit, Layout, Position, Repeat};

use crate::tensor::{self, OpKind, TensorOp};
use crate::{Operands, Shape, Type};

/// A tensor's logical shape, and where its elements lie.
#[derive(Clone, Debug, PartialEq)]
pub struct CipherTensor {
    /// The logical shape. The layout's axes need only have as many elements, which is why a reshape is free.
    pub shape: Shape,
    /// The layout.
    pub layout: Arc<Layout>,
}

impl CipherTensor {
    /// A tensor of this shape in this layout.
    pub fn new(shape: &[usize], layout: impl Into<Arc<Layout>>) -> Self {
        Self { shape: shape.into(), layout: layout.into() }
    }

    pub(crate) fn parse(shape: Shape, parser: &mut Parser<'_>) -> Result<Self> {
        Ok(Self { shape, layout: Arc::new(Layout::parse(parser)?) })
    }

    pub(crate) fn verify(&self, slots: usize) -> Result<()> {
        self.layout.verify(slots).map_err(|why| format!("layout `{}` {why}", self.layout))?;
        let (laid_out, elements) = (self.layout.elements(), self.shape.iter().product::<usize>());
        ensure!(
            laid_out == elements,
            "layout `{}` has {laid_out} elements, but its tensor has {elements}",
            self.layout
        );
        Ok(())
    }
}

impl AttrValue for CipherTensor {
    fn from_attr(attr: Attr) -> Result<Self, String> {
        let expected = || "expected `!ctensor<shape, layout>`".to_owned();
        let Attr::Type(text) = attr else { return Err(expected()) };
        let mut parser = Parser::new(&text);
        match Type::parse(&mut parser).map_err(|error| error.message().to_owned())? {
            Type::Cipher(cipher) if parser.peek() == Token::End => Ok(cipher),
            _ => Err(expected()),
        }
    }

    fn to_attr(&self) -> Attr {
        Attr::Type(Type::Cipher(self.clone()).to_string())
    }
}

words! {
    /// The way in which an op becomes instructions.
    #[derive(Default)]
    pub enum Kernel {
        /// The general kernel: the diagonals of the op's matrix, baby-step giant-step. It takes any linear op between
        /// any layouts. A polynomial, or a product of ciphertexts, works slot by slot and needs no kernel.
        #[default]
        Diagonal = "diagonal",
        /// Rotations, each times one scalar: the paper's HW convolution, pools, sums, and ops that only move whole
        /// ciphertexts. It masks its input only if it would read junk.
        Shift = "shift",
        /// The paper's CHW convolution: plaintext products, then a log-step sum over the channels of a ciphertext.
        Reduce = "reduce",
        /// The paper's matrix product, on replicas of the input.
        Replicate = "replicate",
        /// A sum that is broadcast back over the axes that it is taken along, by log-step sums in place.
        Total = "total",
    }
}

record! {
    /// How a linear op is lowered.
    #[derive(Default)]
    pub struct Schedule {
        /// `diagonal`, `shift`, `reduce`, `replicate` or `total`.
        kernel: Kernel = Kernel::Diagonal,
        /// For `diagonal`: distinct powers of two. Partial sums are left this far apart, and rotations then add them up.
        fold: Vec<usize> = Vec::new(),
        /// The strides of the copies that the kernel leaves out, and that one rotation each then makes.
        spread: Vec<usize> = Vec::new(),
    }
}

/// An op of the `ctensor` dialect.
#[derive(Clone, Debug, PartialEq)]
pub struct CipherOp {
    /// What it computes.
    pub op: TensorOp,
    /// How.
    pub schedule: Schedule,
}

impl CipherOp {
    pub(crate) fn name(&self) -> &'static str {
        if self.op == TensorOp::Identity { "relayout" } else { self.op.info().name }
    }

    pub(crate) fn read(name: &str, attrs: &mut Attrs) -> Result<Option<Self>, String> {
        let op = match name {
            "relayout" => Some(TensorOp::Identity),
            "identity" | "constant" | "activation" => None,
            _ => TensorOp::read(name, attrs)?.filter(|op| op.kind([].into_iter()) != OpKind::Decomposed),
        };
        op.map(|op| Ok(Self { op, schedule: Schedule::take(attrs)? })).transpose()
    }

    pub(crate) fn write(&self, attrs: &mut Attrs) {
        self.op.write(attrs);
        self.schedule.put(attrs);
    }
}

pub(crate) fn infer(cipher: &CipherOp, operands: Operands<'_>, declared: Option<&Type>) -> Result<Type> {
    let (name, types) = (cipher.name(), || (0..operands.count()).map(|at| operands.ty(at)));
    if let Some(ty) = types().find(|ty| !matches!(ty, Type::Public(_) | Type::Cipher(_) | Type::Fused(_))) {
        bail!("ctensor.{name} takes `!ctensor` values and constants, not {ty}");
    }
    ensure!(types().any(Type::is_secret), "ctensor.{name} needs an encrypted operand");
    ensure!(!matches!(cipher.op, TensorOp::Activation { .. }), "an activation has no encrypted form"; help: "run --approximate");
    let shape = tensor::result_shape(&cipher.op, operands)?;
    let slots = operands.header().slots.unwrap_or(1);
    for (name, steps) in [("fold", &cipher.schedule.fold), ("spread", &cipher.schedule.spread)] {
        let distinct = steps.iter().fold(0, |all, step| all | step).count_ones() as usize == steps.len();
        ensure!(
            distinct && steps.iter().all(|&step| step.is_power_of_two() && step < slots),
            "`{name}` needs distinct powers of two below {slots}"
        );
    }
    let result = match declared {
        Some(Type::Fused(_)) => Type::Fused(shape),
        Some(Type::Cipher(written)) => {
            let cipher = CipherTensor { shape, layout: written.layout.clone() };
            cipher.verify(slots).map(|()| Type::Cipher(cipher))?
        }
        _ => bail!("ctensor.{name} needs its result's type, with a layout"),
    };
    match cipher.op.kind(types()) {
        OpKind::Linear => {}
        OpKind::Bilinear if cipher.op == TensorOp::MatMul => {
            ensure!(
                types().chain([&result]).all(|ty| matches!(ty, Type::Cipher(_))),
                "a matmul of two secret factors is not linear, so neither it nor they can be fused"
            );
        }
        OpKind::Slotwise | OpKind::Bilinear => {
            let Type::Cipher(out) = &result else { bail!("ctensor.{name} is not linear, so it cannot be fused") };
            let aligned = |ty: &Type| matches!(ty, Type::Cipher(x) if x.layout.places_like(&out.layout) && ty.elements() == result.elements());
            ensure!(types().all(aligned), "ctensor.{name} works slot by slot, so its operands and result need one layout";
                help: "convert with ctensor.relayout or ctensor.broadcast");
        }
        OpKind::Comparison => {
            let is_computed = |ty: &Type| matches!(ty, Type::Cipher(_));
            ensure!(types().chain([&result]).all(is_computed), "neither ctensor.{name} nor its operands can be fused");
        }
        OpKind::Decomposed => bail!("tensor.{name} has no encrypted form"; help: "run --decompose"),
    }
    Ok(result)
}
