//! What kind of work a node does, for the analyses that follow elements through a graph.

use crate::onnx::proto::NodeProto;

/// If a node only moves elements: whether input `at` is one that it takes them from. Its other inputs say where to.
pub(in crate::onnx) fn moves(node: &NodeProto<'_>, at: usize) -> Option<bool> {
    let reduces = node.attributes.iter().any(|(name, value)| *name == "reduction" && !value.is_text("none"));
    Some(match node.op_type {
        _ if !node.domain.is_empty() => return None,
        "Identity" | "Reshape" | "Flatten" | "Squeeze" | "Unsqueeze" | "Transpose" | "Expand" | "Tile" | "Pad"
        | "Slice" | "Split" | "Gather" | "GatherND" | "GatherElements" | "Compress" | "ReverseSequence" | "Trilu"
        | "DepthToSpace" | "SpaceToDepth" => at == 0,
        "SequenceAt" | "SequenceErase" | "SplitToSequence" | "ConcatFromSequence" => at == 0,
        "SequenceInsert" => at < 2,
        "Concat" | "SequenceConstruct" => true,
        "ScatterND" | "ScatterElements" | "Scatter" if !reduces => at != 1,
        _ => return None,
    })
}

/// Whether each element of a node's result comes from the elements of its inputs that broadcast to it.
pub(in crate::onnx) fn is_elementwise(node: &NodeProto<'_>) -> bool {
    const ARITHMETIC: &str = "Add Sub Mul Div Pow Neg Sum Mean Max Min Mod Sqrt Reciprocal Log Floor Ceil Round Sign";
    const LOGIC: &str = "Equal Less LessOrEqual Greater GreaterOrEqual Not And Or Xor Where IsNaN IsInf";
    const OTHERS: &str =
        "Cast CastLike Clip PRelu Shrink ThresholdedRelu Swish BitwiseAnd BitwiseOr BitwiseXor BitwiseNot";
    let is_listed = [ARITHMETIC, LOGIC, OTHERS].iter().any(|names| names.split(' ').any(|name| name == node.op_type));
    node.domain.is_empty() && (is_listed || super::activation::function(node.op_type).is_some())
}
