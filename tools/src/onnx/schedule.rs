//! The order in which a graph's nodes are imported.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap, HashSet};

use chet_ir::{Result, ensure};

use super::proto::{Graph, NodeProto};
use crate::data::quoted;

/// The part of a graph that some outputs need.
pub(super) struct Schedule<'a> {
    /// The positions of its nodes, each after those that it reads, and otherwise in the file's order.
    pub order: Vec<usize>,
    /// The names that these nodes read, and the outputs.
    pub read: HashSet<&'a str>,
}

/// The names that a node reads, with those that its subgraphs read.
pub(super) fn reads<'a>(node: &'a NodeProto<'a>, names: &mut Vec<&'a str>) {
    names.extend(&node.inputs);
    for graph in node.subgraphs() {
        names.extend(graph.output_names());
        graph.nodes.iter().for_each(|node| reads(node, names));
    }
}

impl<'a> Schedule<'a> {
    pub fn of(graph: &'a Graph<'a>, outputs: &[&'a str]) -> Result<Self> {
        let mut producers = HashMap::new();
        for (at, node) in graph.nodes.iter().enumerate() {
            for &name in node.outputs.iter().filter(|name| !name.is_empty()) {
                ensure!(producers.insert(name, at).is_none(), "the model defines {} twice", quoted(name));
            }
        }
        let mut read: HashSet<&str> = outputs.iter().copied().collect();
        let mut stack: Vec<usize> = outputs.iter().filter_map(|name| producers.get(name).copied()).collect();
        let mut waiting = vec![None; graph.nodes.len()];
        let mut readers = vec![Vec::new(); graph.nodes.len()];
        while let Some(at) = stack.pop() {
            if waiting[at].is_none() {
                let before = stack.len();
                let mut names = Vec::new();
                reads(&graph.nodes[at], &mut names);
                stack.extend(names.iter().filter_map(|name| producers.get(name)));
                stack[before..].iter().for_each(|&producer| readers[producer].push(at));
                waiting[at] = Some(stack.len() - before);
                read.extend(names);
            }
        }
        read.remove("");

        let mut ready: BinaryHeap<_> = (0..waiting.len()).filter(|&at| waiting[at] == Some(0)).map(Reverse).collect();
        let mut order = Vec::new();
        while let Some(Reverse(at)) = ready.pop() {
            order.push(at);
            for &reader in &readers[at] {
                waiting[reader] = waiting[reader].map(|count| count - 1);
                ready.extend((waiting[reader] == Some(0)).then_some(Reverse(reader)));
            }
        }
        ensure!(order.len() == waiting.iter().flatten().count(), "the model's nodes depend on each other in a cycle");
        Ok(Self { order, read })
    }
}
