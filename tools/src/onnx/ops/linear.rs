//! Matrix products and batch normalization.

use chet_dialects::tensor::{TensorOp, broadcast_shapes};
use chet_ir::{Result, ensure};

use super::arithmetic::{apply, check_float, check_wide, scale};
use super::folding;
use crate::onnx::builder::Builder;
use crate::onnx::node::{Node, required};
use crate::onnx::value::Tensor;

/// NumPy's `matmul`, plus a bias.
pub(super) fn product(builder: &mut Builder<'_>, a: &Tensor, b: &Tensor, bias: Option<&Tensor>) -> Result<Tensor> {
    check_wide(a).and_then(|()| check_wide(b))?;
    let both_secret = a.known().is_none() && b.known().is_none();
    if let Some(bias @ Tensor::Known(_)) = bias.filter(|_| !both_secret) {
        return builder.emit(TensorOp::MatMul, &[a, b, bias]);
    }
    let result = builder.emit(TensorOp::MatMul, &[a, b])?;
    bias.map_or(Ok(result.clone()), |bias| apply(builder, "Add", &result, bias))
}

pub(super) fn matmul(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    product(builder, node.input(0)?, node.input(1)?, None)
}

pub(super) fn gemm(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let mut matrix = |at, name| {
        let x = node.input(at)?;
        ensure!(x.rank() == 2, "it takes matrices, but input {at} has shape {:?}", x.shape());
        builder.transpose(x, if node.flag(name, false)? { &[1, 0] } else { &[0, 1] })
    };
    let mut factors = [matrix(0, "transA")?, matrix(1, "transB")?];
    let (alpha, beta) = (node.float("alpha", 1.0)?, node.float("beta", 1.0)?);
    if alpha.fract() != 0.0 || beta.fract() != 0.0 {
        node.all_inputs()?.into_iter().try_for_each(check_float)?;
    }
    let scaled = usize::from(factors[0].known().is_none());
    factors[scaled] = scale(builder, &factors[scaled], alpha)?;
    let bias = node.optional(2)?.filter(|_| beta != 0.0).map(|bias| scale(builder, bias, beta)).transpose()?;
    product(builder, &factors[0], &factors[1], bias.as_ref())
}

pub(super) fn batch_norm(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let is_training =
        node.flag("training_mode", false)? || node.proto.outputs.iter().skip(1).any(|name| !name.is_empty());
    ensure!(!is_training, "it is in training mode"; help: "call model.eval() before export");
    let (x, epsilon) = (node.input(0)?, node.float("epsilon", 1e-5)?);
    let variance = required(node.public(4, "var")?, "var")?;
    ensure!(variance.to_floats().iter().all(|v| v + epsilon > 0.0), "a variance, with `epsilon`, is not above zero");
    let [gain, bias, mean] = [node.input(1)?, node.input(2)?, node.input(3)?];
    if x.rank() > 1 && [gain, bias, mean].iter().all(|vector| vector.rank() == 1 && vector.known().is_some()) {
        return builder.emit(TensorOp::BatchNorm { epsilon }, &[x, gain, bias, mean, node.input(4)?]);
    }
    // With `spatial=0` the statistics have all axes but the first.
    let mut shape = variance.shape.clone();
    shape.resize(x.rank().saturating_sub(1).max(shape.len()), 1);
    ensure!(broadcast_shapes(x.shape(), &shape).as_deref() == Some(x.shape()), "its statistics do not fit its input");
    let inverse = folding::map(builder, variance, |variance| (variance + epsilon).sqrt().recip())?;
    let factor = apply(builder, "Mul", &inverse, gain)?;
    [("Sub", mean), ("Mul", &factor), ("Add", bias)].into_iter().try_fold(x.clone(), |x, (op, operand)| {
        let operand = builder.reshape(operand, &shape)?;
        apply(builder, op, &x, &operand)
    })
}
