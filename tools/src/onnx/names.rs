//! What nodes are called in layer tables and in messages.

use super::proto::NodeProto;
use crate::data::quoted;

/// A short name for the layer that a node belongs to. Exporters name a node by its module's path and its own op.
pub(super) fn layer(node: &NodeProto<'_>, position: usize) -> String {
    const LONGEST: usize = 40;
    let mut parts: Vec<&str> = node.name.split('/').filter(|part| !part.is_empty()).collect();
    parts.retain(|part| !part.ends_with("PartitionedCall"));
    if parts.len() > 1 {
        parts.pop();
        // TensorFlow starts each path with the model's name.
        if parts.len() > 1 && !node.name.starts_with('/') {
            parts.remove(0);
        }
    }
    // PyTorch repeats a container's name in its members': /features/features.0/Conv.
    let repeated = |at: usize| {
        parts.get(at + 1).and_then(|next| next.strip_prefix(parts[at])).is_some_and(|rest| rest.starts_with('.'))
    };
    let name = (0..parts.len()).filter(|&at| !repeated(at)).map(|at| parts[at]).collect::<Vec<_>>().join(".");
    let name = match name.strip_prefix("node_").unwrap_or(&name) {
        "" => &format!("{}_{position}", node.op_type),
        name => name,
    };
    name.chars().skip(name.chars().count().saturating_sub(LONGEST)).collect()
}

/// A node as a viewer of the model shows it: `` `pool1` (MaxPool) ``.
pub(super) fn title(node: &NodeProto<'_>) -> String {
    let op = quoted(node.op_type);
    let op = op.trim_matches('`');
    match node.name {
        "" => format!("the {op} that gives {}", quoted(node.outputs.first().unwrap_or(&""))),
        name => format!("{} ({op})", quoted(name)),
    }
}
