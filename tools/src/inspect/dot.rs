//! A module's graph, for Graphviz.

use chet_dialects::{Interface, Module, Op, Type};
use indexmap::{IndexMap, IndexSet};

use super::{layer_of, printable};

/// Past this many ops, each layer is drawn as one node.
const MAX_NODES: usize = 200;

/// A label of these lines. Graphviz reads both backslashes and HTML entities in one.
fn label(lines: impl IntoIterator<Item = impl AsRef<str>>) -> String {
    let escape = |line: &str| printable(line).replace('\\', "\\\\").replace('"', "\\\"").replace('&', "&amp;");
    format!("label=\"{}\"", lines.into_iter().map(|line| escape(line.as_ref())).collect::<Vec<_>>().join("\\n"))
}

fn short(ty: &Type) -> String {
    ty.place().map_or_else(|| ty.to_string(), |place| format!("level {}, scale 2^{:.1}", place.level, place.scale.0))
}

fn op_node(module: &Module, at: usize) -> String {
    let op = &module.ops[at];
    let lines = [op.kind.to_string()].into_iter().chain(op.results.first().map(|&result| short(module.ty(result))));
    let is_public = op.results.iter().any(|&result| !module.ty(result).is_secret());
    format!("op{at} [{}{}];\n", label(lines), if is_public { ", style=dashed" } else { "" })
}

fn layer_node<'a>(number: usize, name: &str, ops: impl Iterator<Item = &'a Op>) -> String {
    let mut counts = IndexMap::<String, usize>::new();
    ops.for_each(|op| *counts.entry(op.kind.to_string()).or_default() += 1);
    let lines = counts.iter().map(|(kind, count)| format!("{count} × {kind}"));
    format!("layer{number} [{}];\n", label([name.to_owned()].into_iter().chain(lines)))
}

/// The ops in a box for each layer, or the layers alone if there are many ops.
pub(crate) fn dot(module: &Module, interface: &Interface) -> String {
    let mut layers = IndexMap::<&str, Vec<usize>>::new();
    // `hisa.free` has no results, and so no place in the flow of data.
    for (at, op) in module.ops.iter().enumerate().filter(|(_, op)| !op.results.is_empty()) {
        layers.entry(layer_of(op)).or_default().push(at);
    }
    let merged = layers.values().map(Vec::len).sum::<usize>() > MAX_NODES && layers.len() > 1;
    let mut text = String::from(
        "digraph program {\n  fontname=\"Helvetica-Bold\";\n  labeljust=l;\n  node [shape=box, fontname=\"Helvetica\"];\n",
    );
    let mut op_nodes = vec![String::new(); module.ops.len()];
    for (number, (name, ops)) in layers.iter().enumerate() {
        ops.iter().for_each(|&at| op_nodes[at] = if merged { format!("layer{number}") } else { format!("op{at}") });
        let nodes = |indent: &str| ops.iter().map(|&at| format!("{indent}{}", op_node(module, at))).collect::<String>();
        text += &if merged {
            format!("  {}", layer_node(number, name, ops.iter().map(|&at| &module.ops[at])))
        } else if module.ops[ops[0]].loc.layer.is_some() {
            format!("  subgraph cluster{number} {{\n    {};\n{}  }}\n", label([name]), nodes("    "))
        } else {
            nodes("  ")
        };
    }
    let mut sources: Vec<_> = module.definitions().iter().map(|at| at.map(|at| &*op_nodes[at as usize])).collect();
    let ports = |side: &str, count: usize| (0..count).map(|at| format!("{side}{at}")).collect::<Vec<_>>();
    let (inputs, outputs) = (ports("input", interface.inputs.len()), ports("output", interface.outputs.len()));
    for (node, endpoint) in inputs.iter().zip(&interface.inputs).chain(outputs.iter().zip(&interface.outputs)) {
        let shape = chet_dialects::ShapeText(&endpoint.shape).to_string();
        text += &format!("  {node} [{}, shape=ellipse];\n", label([&endpoint.name, &shape]));
    }
    for (node, input) in inputs.iter().zip(&interface.inputs) {
        input.values.iter().for_each(|value| sources[value.index()] = Some(node));
    }
    let reads = op_nodes.iter().zip(module.ops.iter().map(|op| &op.operands[..])).filter(|(node, _)| !node.is_empty());
    let reads = reads.chain(outputs.iter().zip(interface.outputs.iter().map(|output| &output.values[..])));
    let edges: IndexSet<_> = reads
        .flat_map(|(to, values)| values.iter().map(move |value| (value, to.as_str())))
        .filter_map(|(value, to)| Some((sources[value.index()]?, to)))
        .collect();
    text.extend(edges.iter().filter(|(from, to)| from != to).map(|(from, to)| format!("  {from} -> {to};\n")));
    text + "}\n"
}
