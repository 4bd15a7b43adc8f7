//! Encrypted masks: inputs of zeros and ones that hide some of a softmax's scores.
//!
//! Exporters compute a mask's effect with casts, comparisons and numbers near minus infinity, none of which has an
//! encrypted form. But each element of such a tensor has only two values, so both are computed at import, as a
//! [`Switch`]. The graph tells which inputs may be masks. One that then hides no score is imported again as any other.

mod switch;

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use chet_ir::Result;

pub(super) use self::switch::{Flags, Switch};
use super::builder::Builder;
use super::constant::Element;
use super::node::Node;
use super::ops;
use super::ports::Ports;
use super::proto::{Graph, NodeProto};
use super::schedule::{Schedule, reads};
use super::value::{Item, Tensor};

/// What the graph alone tells of masks.
#[derive(Clone, Default)]
pub(super) struct Masks<'a> {
    /// The positions of the inputs that are taken for masks.
    pub inputs: BTreeSet<usize>,
    /// The positions of the inputs that hold floats.
    floats: BTreeSet<usize>,
    /// The names that reach the scores of a softmax without passing a layer.
    feeding: HashSet<&'a str>,
    /// For each name that depends on an input: that input, or `None` if there are several.
    sources: HashMap<&'a str, Option<usize>>,
}

/// What a walk finds out about the inputs that it takes for masks.
#[derive(Default)]
pub(super) struct Findings {
    /// Those that hide scores, and the value with which each does.
    pub paddings: BTreeMap<usize, f64>,
    /// Those that are compared as if they held other numbers too.
    pub numbers: BTreeSet<usize>,
}

/// Lists nodes, each after those of its subgraphs.
fn flatten<'a>(nodes: impl IntoIterator<Item = &'a NodeProto<'a>>, all: &mut Vec<&'a NodeProto<'a>>) {
    for node in nodes {
        node.subgraphs().for_each(|graph| flatten(&graph.nodes, all));
        all.push(node);
    }
}

/// The names whose elements a node hands on, if it is no layer.
fn handed_on<'a>(node: &'a NodeProto<'a>) -> Vec<&'a str> {
    if node.op_type == "If" {
        return node.subgraphs().flat_map(Graph::output_names).collect();
    }
    let hands_on = |at: &usize| ops::is_elementwise(node) || ops::moves(node, *at) == Some(true);
    (0..node.inputs.len()).filter(hands_on).map(|at| node.inputs[at]).collect()
}

impl<'a> Masks<'a> {
    /// An input may be a mask if it reaches a softmax, and no layer reads it before it has met another input.
    pub fn of(graph: &'a Graph<'a>, ports: &Ports<'a>) -> Result<Self> {
        let mut nodes = Vec::new();
        flatten(Schedule::of(graph, &ports.outputs)?.order.into_iter().map(|at| &graph.nodes[at]), &mut nodes);
        let mut masks = Self::default();
        for node in nodes.iter().rev() {
            match node.op_type {
                "Softmax" | "Exp" => masks.feeding.extend(node.inputs.first()),
                "Attention" => masks.feeding.extend(node.inputs.get(3)),
                _ if node.outputs.iter().any(|name| masks.feeding.contains(name)) => {
                    masks.feeding.extend(handed_on(node))
                }
                _ => {}
            }
        }
        masks.feeding.remove("");

        let texts = ports.texts();
        let is_float = |at: &usize| Element::from_code(ports.inputs[*at].element).is_ok_and(Element::is_float);
        masks.floats = (0..ports.inputs.len()).filter(is_float).collect();
        masks.sources.extend(ports.inputs.iter().enumerate().map(|(at, input)| (input.name, Some(at))));
        let feeds = |at: &usize| masks.feeding.contains(ports.inputs[*at].name) && !texts.contains(at);
        masks.inputs = (0..ports.inputs.len()).filter(feeds).collect();
        for node in nodes.iter().filter(|node| !matches!(node.op_type, "Shape" | "Size")) {
            let mut names = Vec::new();
            reads(node, &mut names);
            names.truncate(if node.op_type == "CastLike" { 1 } else { names.len() });
            let read = names.iter().filter_map(|name| masks.sources.get(name).copied());
            let Some(source) = read.reduce(|a, b| a.filter(|_| a == b)) else { continue };
            masks.sources.extend(node.outputs.iter().filter(|name| !name.is_empty()).map(|&name| (name, source)));
            let counts = node.op_type.starts_with("Reduce") || matches!(node.op_type, "CumSum" | "ArgMax");
            if let Some(input) = source
                && !counts
                && !handed_on(node).iter().any(|name| masks.sources.contains_key(name))
            {
                masks.inputs.remove(&input);
            }
        }
        Ok(masks)
    }

    /// Tells whether a walk has shown all of the inputs to be masks, and else gives some up. Scores that are taken for
    /// a mask conceal the true one, so a few inputs go one at a time, and those of floats first.
    pub fn confirm(&mut self, findings: &Findings) -> bool {
        /// Each costs a walk. A model with more has the columns of a table for its inputs.
        const FEW: usize = 4;
        let is_mask = |input: &usize| findings.paddings.contains_key(input) && !findings.numbers.contains(input);
        let mut others: Vec<usize> = self.inputs.iter().copied().filter(|input| !is_mask(input)).collect();
        others.sort_by_key(|input| !self.floats.contains(input));
        if others.len() <= FEW {
            others.truncate(1);
        }
        for input in &others {
            self.inputs.remove(input);
        }
        others.is_empty()
    }

    /// Makes a switch of a node's result, if that holds truth values on their way to a softmax.
    pub fn note_flags(&self, builder: &mut Builder<'_>, node: &Node<'_>, results: &[Item]) -> Result<()> {
        let (Some(name), [Item::Tensor(result)]) = (node.proto.outputs.first(), results) else { return Ok(()) };
        if !self.feeding.contains(name) || result.value().is_none_or(|value| builder.switches.contains_key(&value)) {
            return Ok(());
        }
        let is_flags = |at| node.input(at).is_ok_and(|x| Switch::of(builder, x).is_some_and(|own| own.is_truth()));
        if result.element() == Element::Bool || (node.op() == "Mul" && is_flags(0) && is_flags(1)) {
            let input = self.sources.get(name).copied().flatten().filter(|input| self.inputs.contains(input));
            Switch::start(
                builder,
                result,
                Flags { value: result.value().expect("it is secret"), input, is_input: false },
            )?;
        }
        Ok(())
    }
}

/// A mask as the model reads it. The client encrypts it one-hot, and so refuses all values but zero and one.
pub(super) fn argument(builder: &mut Builder<'_>, input: usize, given: &Tensor) -> Result<Tensor> {
    let flags = ops::flags(builder, given)?.typed(given.element());
    let value = builder.lift(&flags)?;
    Switch::start(builder, &flags, Flags { value, input: Some(input), is_input: true })?;
    Ok(flags)
}

/// The results of a node that reads only constants and switches, if they are switches too.
pub(super) fn import(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Option<Vec<Item>>> {
    let Some(results) = Switch::of_node(builder, node)? else { return Ok(None) };
    results.iter().map(|result| result.tensor(builder).map(Item::Tensor)).collect::<Result<_>>().map(Some)
}
