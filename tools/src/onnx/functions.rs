//! Replaces each call of one of a model's own functions with the function's nodes.

use std::collections::HashMap;

use bumpalo::Bump;
use chet_ir::{Result, ensure};

use super::proto::{Attribute, Function, Graph, MAX_ENTRIES, NodeProto};

/// Calls and graphs within each other. It also ends a function that calls itself.
const MAX_DEPTH: usize = 64;
/// The new names may take this many bytes.
const MAX_NAME_BYTES: usize = 1 << 28;

struct Inliner<'a, 'f> {
    /// By domain, name and overload.
    functions: HashMap<[&'a str; 3], &'f Function<'a>>,
    /// Holds the names that are made.
    names: &'a Bump,
    calls: usize,
    entries: usize,
}

/// One call of a function.
struct Call<'a, 'f> {
    node: &'f NodeProto<'a>,
    function: &'f Function<'a>,
    /// What the names of the body are outside it.
    renamed: HashMap<&'a str, &'a str>,
    number: usize,
}

pub(super) fn inline<'a>(graph: &mut Graph<'a>, functions: &[Function<'a>], names: &'a Bump) -> Result<()> {
    if functions.is_empty() {
        return Ok(());
    }
    let functions = functions.iter().map(|function| ([function.domain, function.name, function.overload], function));
    let mut inliner = Inliner { functions: functions.collect(), names, calls: 0, entries: 0 };
    graph.nodes = inliner.expand(std::mem::take(&mut graph.nodes), 0)?;
    Ok(())
}

impl<'a> Inliner<'a, '_> {
    fn expand(&mut self, nodes: Vec<NodeProto<'a>>, depth: usize) -> Result<Vec<NodeProto<'a>>> {
        ensure!(depth <= MAX_DEPTH, "the model's functions call each other past the limit of {MAX_DEPTH} deep");
        let mut expanded = Vec::new();
        for mut node in nodes {
            if let Some(&function) = self.functions.get(&[node.domain, node.op_type, node.overload]) {
                let body = self.body(&node, function)?;
                expanded.extend(self.expand(body, depth + 1)?);
                continue;
            }
            for (_, attribute) in &mut node.attributes {
                if let Attribute::Graph(graph) = attribute {
                    graph.nodes = self.expand(std::mem::take(&mut graph.nodes), depth + 1)?;
                }
            }
            expanded.push(node);
        }
        Ok(expanded)
    }

    /// The nodes that stand for a call.
    fn body(&mut self, node: &NodeProto<'a>, function: &Function<'a>) -> Result<Vec<NodeProto<'a>>> {
        self.calls += 1;
        let given = node.inputs.iter().copied().chain(std::iter::repeat(""));
        let renamed = function.inputs.iter().copied().zip(given).chain([("", "")]).collect();
        let mut call = Call { node, function, renamed, number: self.calls };
        self.count(1 + function.inputs.len() + function.outputs.len())?;
        let mut body = function.nodes.clone();
        body.iter_mut().try_for_each(|inner| self.adapt(inner, &mut call))?;
        for (&inner, &outer) in function.outputs.iter().zip(&node.outputs) {
            let inputs = vec![self.rename(inner, &mut call)];
            body.push(NodeProto { op_type: "Identity", inputs, outputs: vec![outer], ..NodeProto::default() });
        }
        Ok(body)
    }

    fn count(&mut self, entries: usize) -> Result<()> {
        self.entries += entries;
        ensure!(
            self.entries <= MAX_ENTRIES && self.names.allocated_bytes() <= MAX_NAME_BYTES,
            "the model's functions expand past the limit of {MAX_ENTRIES} nodes, names and attribute values"
        );
        Ok(())
    }

    fn rename(&self, name: &'a str, call: &mut Call<'a, '_>) -> &'a str {
        call.renamed.entry(name).or_insert_with(|| self.names.alloc_str(&format!("{name} (call {})", call.number)))
    }

    /// Gives a node of the body the call's names and attributes.
    fn adapt(&mut self, node: &mut NodeProto<'a>, call: &mut Call<'a, '_>) -> Result<()> {
        let caller = if call.node.name.is_empty() { call.function.name } else { call.node.name };
        let own = if node.name.is_empty() { node.op_type } else { node.name };
        node.name = self.names.alloc_str(&format!("/{}/{}", caller.trim_matches('/'), own.trim_matches('/')));
        for name in node.inputs.iter_mut().chain(&mut node.outputs) {
            *name = self.rename(name, call);
        }
        for (name, mut attribute) in std::mem::take(&mut node.attributes) {
            match &mut attribute {
                Attribute::Graph(graph) => self.adapt_graph(graph, call)?,
                Attribute::Reference(wanted) => {
                    let mut known = call.node.attributes.iter().chain(&call.function.defaults);
                    let Some((_, given)) = known.find(|(own, _)| own == wanted) else { continue };
                    ensure!(!matches!(given, Attribute::Graph(_)), "a function of the model takes a graph";
                        help: "expand it with onnx.inliner.inline_local_functions");
                    attribute = given.clone();
                }
                _ => {}
            }
            self.count(1 + attribute.length())?;
            node.attributes.push((name, attribute));
        }
        self.count(1 + node.inputs.len() + node.outputs.len())
    }

    fn adapt_graph(&mut self, graph: &mut Graph<'a>, call: &mut Call<'a, '_>) -> Result<()> {
        self.count(graph.inputs.len() + graph.outputs.len() + graph.initializers.len())?;
        let ports = graph.inputs.iter_mut().chain(&mut graph.outputs).map(|port| &mut port.name);
        for name in ports.chain(graph.initializers.iter_mut().map(|(name, _)| name)) {
            *name = self.rename(name, call);
        }
        graph.nodes.iter_mut().try_for_each(|node| self.adapt(node, call))
    }
}
