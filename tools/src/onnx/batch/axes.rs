//! The axes along which a node keeps the entries of an operand apart.

use chet_ir::Result;

use crate::onnx::node::{self, Node};
use crate::onnx::ops;

/// For each axis of an operand, the axis of the result that it runs along. The node combines the entries of any other.
pub(super) type Kept = Vec<Option<usize>>;

/// The axes of its first input whose entries a node combines, if it treats all others alike.
fn combined(node: &Node<'_>, rank: usize) -> Result<Option<Vec<usize>>> {
    let from = |first: usize| (first..rank).collect();
    Ok(Some(match node.op() {
        op if op.starts_with("Reduce") => node.reduced_axes(rank)?,
        "Softmax" | "LogSoftmax" if node.opset < 13 => from(node.axis(1, rank)?),
        "Softmax" | "LogSoftmax" | "QLinearSoftmax" | "TopK" | "LpNormalization" => vec![node.axis(-1, rank)?],
        "ArgMax" | "ArgMin" => vec![node.axis(0, rank)?],
        "CumSum" => node::axes(node.list(1, "axis")?.unwrap_or_default(), rank)?,
        "LayerNormalization" | "RMSNormalization" => from(node.axis(-1, rank)?),
        "MeanVarianceNormalization" => ops::mean_variance_axes(node, rank)?,
        "Normalizer" | "ArrayFeatureExtractor" => from(rank.saturating_sub(1)),
        // An axis that changes its size is not kept in any case.
        "Resize" | "Upsample" | "Dropout" | "Scaler" | "Binarizer" => Vec::new(),
        "QuantizeLinear" | "DequantizeLinear" | "DynamicQuantizeLinear" | "QLinearSigmoid" | "QLinearLeakyRelu" => {
            Vec::new()
        }
        _ => return Ok(None),
    }))
}

fn only(rank: usize, own: usize, result: usize) -> Kept {
    (0..rank).map(|axis| (axis == own).then_some(result)).collect()
}

/// The axes of an operand that broadcasts to a result of rank `to`.
fn broadcast(rank: usize, to: usize) -> Kept {
    (0..rank).map(|axis| (axis + to).checked_sub(rank)).collect()
}

/// The axes of a factor of NumPy's `matmul`. `other` is the rank of the other factor.
fn factor(is_first: bool, rank: usize, other: usize, to: usize) -> Kept {
    let mut kept = broadcast(rank, to + usize::from(other == 1));
    match &mut kept[..] {
        [only] => *only = None,
        [.., _, summed] if is_first => *summed = None,
        [.., summed, last] => {
            *summed = None;
            *last = to.checked_sub(1);
        }
        [] => {}
    }
    kept
}

/// The axes of input `at` that run along those of a result of this shape. It is `None` for an input that only gives a
/// shape or a type. An op that is not listed works row by row along the first axis, as classifiers and convolutions do.
pub(super) fn kept(node: &Node<'_>, at: usize, result: usize, shape: &[usize]) -> Option<Kept> {
    let operand = node.operand(at).ok()?;
    let rank = operand.rank();
    let to = shape.len();
    let rank_of = |at: usize| node.operand(at).map_or(0, |operand| operand.rank());
    let is_set = |name: &str| node.flag(name, false).unwrap_or(false);
    let whole = vec![None; rank];
    Some(match (node.op(), at) {
        ("Resize" | "Upsample" | "CastLike", 1..) => return None,
        (op, 1..) if op.starts_with("Reduce") => return None,
        // Its scale does depend on the whole batch, but only the rounding shows that.
        ("DynamicQuantizeLinear", _) if result > 0 => return None,
        ("PRelu", 1) if node.opset < 7 => whole,
        (_, 1) if is_set("broadcast") && node.attribute("axis").is_some() => {
            let first = node.axis(0, to).unwrap_or(0);
            (first..first + rank).map(Some).collect()
        }
        _ if ops::is_elementwise(node.proto) => broadcast(rank, to),
        ("QLinearAdd" | "QLinearMul", _) | ("Gemm", 2) => broadcast(rank, to),
        ("Conv", 1..) => whole,
        ("Attention", 3) if rank == 4 => only(rank, 0, 0),
        ("Attention", 3) => whole,
        ("Attention", _) | ("RotaryEmbedding", 3) => only(rank, 0, 0),
        ("RotaryEmbedding", _) if rank >= 3 => only(rank, 0, 0),
        ("MatMul" | "MatMulInteger", 0 | 1) => factor(at == 0, rank, rank_of(1 - at), to),
        ("QLinearMatMul", 0 | 3) => factor(at == 0, rank, rank_of(3 - at), to),
        ("Gemm" | "QGemm", 0) => only(rank, usize::from(is_set("transA")), 0),
        ("Gemm", 1) => only(rank, usize::from(!is_set("transB")), 1),
        ("Einsum", _) => ops::einsum_axes(node, at).unwrap_or(whole),
        ("RNN" | "GRU" | "LSTM", 0 | 4..=6) => {
            let is_batch_first = is_set("layout");
            only(rank, usize::from(!is_batch_first && at != 4), if is_batch_first { 0 } else { to.saturating_sub(2) })
        }
        ("Gather", _) => {
            let axis = node.axis(0, rank_of(0)).unwrap_or(0);
            let of_table = |own: usize| (own != axis).then(|| if own < axis { own } else { own + to - rank });
            if at == 0 { (0..rank).map(of_table).collect() } else { (axis..axis + rank).map(Some).collect() }
        }
        ("GatherND", 1) => (0..rank).map(|axis| (axis + 1 < rank).then_some(axis)).collect(),
        ("OneHot", 0) => {
            let added = node.axis(-1, to).unwrap_or(0);
            (0..rank).map(|axis| Some(axis + usize::from(axis >= added))).collect()
        }
        // It gives one row, with a class for each index.
        ("ArrayFeatureExtractor", 1) if operand.known().is_none() => {
            only(rank, operand.shape().iter().position(|&size| size > 1).unwrap_or(0), to.saturating_sub(1))
        }
        _ => match combined(node, rank).ok().flatten().filter(|_| at == 0) {
            Some(axes) => {
                let dropped = |axis: usize| if to < rank { axes.iter().filter(|&&own| own < axis).count() } else { 0 };
                (0..rank).map(|axis| (!axes.contains(&axis)).then(|| axis - dropped(axis))).collect()
            }
            None if operand.known().is_none() && (at == 0 || rank == to) => only(rank, 0, 0),
            None => whole,
        },
    })
}
