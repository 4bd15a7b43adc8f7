//! Walks a graph from its inputs to its outputs.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap, HashSet};
use std::path::Path;

use chet_dialects::{Module, Port, Rewriter, Type};
use chet_ir::{Loc, Result, bail, ensure, limits};

use super::builder::Builder;
use super::constant::Element;
use super::node::{Node, required};
use super::proto::{Attribute, Dimension, Graph, Model, NodeProto, ValueInfo};
use super::refusal::{self, Refusals};
use super::value::{Item, Lost, Tensor};
use super::{Imported, names, ops, stored};
use crate::data::quoted;

/// The operator sets whose specifications the import follows.
const OPSETS: [i64; 2] = [6, 28];

struct Importer<'a> {
    builder: Builder<'a>,
    opset: i64,
    items: HashMap<&'a str, Item>,
    /// Initializers that nothing has used yet.
    stored: HashMap<&'a str, &'a [u8]>,
    refusals: Refusals,
}

pub(super) fn import<'a>(model: &'a Model<'a>, folder: Option<&'a Path>) -> Result<Imported> {
    let ([oldest, newest], graph) = (OPSETS, &model.graph);
    let opset = model.opset.unwrap_or(newest);
    // scikit-learn's exporter asks for the oldest set that has its ops, which are the same in all.
    let is_classic = graph.nodes.iter().any(|node| node.domain == "ai.onnx.ml");
    ensure!(opset >= oldest || is_classic, "the model uses operator set {opset}, and the oldest supported is {oldest}";
        help: "export it again, or upgrade it with onnx.version_converter");
    let mut builder = Builder::new(folder);
    if opset > newest {
        builder.notice(format!("the model uses operator set {opset}; its ops are read as set {newest} defines them"));
    }
    let (items, stored, refusals) = Default::default();
    let mut importer = Importer { builder, opset, items, stored, refusals };

    let initialized: HashSet<&str> = graph.initializers.iter().map(|(name, _)| *name).collect();
    for input in graph.inputs.iter().filter(|input| !initialized.contains(input.name)) {
        let item = importer.argument(input).unwrap_or_else(|why| {
            importer.refusals.add(&format!("input {}", quoted(input.name)), why);
            Item::Lost(Lost::Secret)
        });
        importer.define(input.name, item)?;
    }
    ensure!(!importer.items.is_empty(), "the model has no input to encrypt");
    ensure!(!graph.outputs.is_empty(), "the model has no output");
    let outputs = importer.run(graph)?;
    importer.refusals.check()?;

    let mut builder = importer.builder;
    for (output, item) in graph.outputs.iter().zip(outputs) {
        let result = ops::output(&mut builder, output.name, item);
        let (value, finish) = result.map_err(|why| why.context(&format!("output {}", quoted(output.name))))?;
        builder.module.results.push((value, Port { name: Some(output.name.into()), finish, ..Port::default() }));
    }
    let module = without_dead_ops(&builder.module);
    module.verify()?;
    Ok(Imported { module, notices: builder.notices })
}

fn without_dead_ops(module: &Module) -> Module {
    let mut live = vec![false; module.value_count()];
    module.results.iter().for_each(|(value, _)| live[value.index()] = true);
    for op in module.ops.iter().rev() {
        if live[op.results[0].index()] {
            op.operands.iter().for_each(|value| live[value.index()] = true);
        }
    }
    let mut rewriter = Rewriter::new(module);
    module.ops.iter().filter(|op| live[op.results[0].index()]).for_each(|op| rewriter.keep(op));
    rewriter.finish()
}

/// The names that a node reads, with those that its subgraphs read.
fn reads<'a>(node: &'a NodeProto<'a>, names: &mut Vec<&'a str>) {
    names.extend(&node.inputs);
    for (_, attribute) in &node.attributes {
        if let Attribute::Graph(graph) = attribute {
            names.extend(graph.outputs.iter().map(|output| output.name));
            graph.nodes.iter().for_each(|node| reads(node, names));
        }
    }
}

/// The nodes that the outputs need, each after those that it reads, and otherwise in the file's order.
fn schedule(graph: &Graph<'_>) -> Result<Vec<usize>> {
    let mut producers = HashMap::new();
    for (at, node) in graph.nodes.iter().enumerate() {
        for &name in node.outputs.iter().filter(|name| !name.is_empty()) {
            ensure!(producers.insert(name, at).is_none(), "the model defines {} twice", quoted(name));
        }
    }
    let mut stack: Vec<usize> = graph.outputs.iter().filter_map(|output| producers.get(output.name).copied()).collect();
    let (mut waiting, mut readers) = (vec![None; graph.nodes.len()], vec![Vec::new(); graph.nodes.len()]);
    while let Some(at) = stack.pop() {
        if waiting[at].is_none() {
            let (mut names, before) = (Vec::new(), stack.len());
            reads(&graph.nodes[at], &mut names);
            stack.extend(names.iter().filter_map(|name| producers.get(name)));
            stack[before..].iter().for_each(|&producer| readers[producer].push(at));
            waiting[at] = Some(stack.len() - before);
        }
    }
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
    Ok(order)
}

impl<'a> Importer<'a> {
    fn argument(&mut self, input: &ValueInfo<'_>) -> Result<Item> {
        ensure!(input.element != 0, "it is not a tensor"; help: "export the model with tensors as its inputs");
        let element = Element::from_code(input.element)?;
        let help = "export the model with fixed sizes on all axes but the first";
        let Some(axes) = &input.shape else { bail!("it has no shape"; help: "{help}") };
        let size = |(at, &axis): (usize, &Dimension<'_>)| match axis {
            Dimension::Fixed(size) => Ok(usize::try_from(size).unwrap_or(usize::MAX)),
            Dimension::Symbolic(_) if at == 0 => Ok(1),
            Dimension::Symbolic(_) => bail!("axis {at} has no fixed size"; help: "{help}"),
        };
        let shape: Vec<usize> = axes.iter().enumerate().map(size).collect::<Result<_>>()?;
        limits::element_count(&shape)?;
        let port = Port { name: Some(input.name.into()), ..Port::default() };
        let value = self.builder.module.add_arg(Type::Secret(shape[..].into()), port);
        Ok(Item::Tensor(Tensor::Secret { value, element, shape: shape.into() }))
    }

    fn define(&mut self, name: &'a str, item: Item) -> Result<()> {
        let is_new = !self.stored.contains_key(name) && self.items.insert(name, item).is_none();
        ensure!(is_new, "the model defines {} twice", quoted(name));
        Ok(())
    }

    fn item(&mut self, name: &'a str) -> Result<Item> {
        if let Some(bytes) = self.stored.remove(name) {
            let item = stored::load(bytes, self.builder.folder, &mut self.builder.budget).unwrap_or_else(|why| {
                self.refusals.add(&format!("initializer {}", quoted(name)), why);
                Item::Lost(Lost::Public)
            });
            self.items.insert(name, item);
        }
        Ok(self
            .items
            .get(name)
            .ok_or_else(|| format!("the model uses {}, but does not define it", quoted(name)))?
            .clone())
    }

    /// Imports a graph's nodes, and returns its outputs.
    fn run(&mut self, graph: &'a Graph<'a>) -> Result<Vec<Item>> {
        ensure!(!graph.has_sparse_initializer, "the model has sparse initializers"; help: "export it with dense weights");
        self.stored.extend(graph.initializers.iter().copied());
        for at in schedule(graph)? {
            let proto = &graph.nodes[at];
            let inputs = proto.inputs.iter().map(|&name| (!name.is_empty()).then(|| self.item(name)).transpose());
            let inputs = inputs.collect::<Result<_>>()?;
            let node = Node { proto, title: names::title(proto).into(), opset: self.opset, inputs };
            self.builder.loc = Loc::layer(&names::layer(proto, at));
            let (results, rest) = match self.node(&node) {
                Ok(results) => (results, ops::lost(&node)),
                Err(why) => {
                    self.refusals.add(&node.title, why);
                    (
                        Vec::new(),
                        if node.inputs.iter().flatten().any(Item::is_secret) { Lost::Secret } else { Lost::Public },
                    )
                }
            };
            for (at, &name) in proto.outputs.iter().enumerate().filter(|(_, name)| !name.is_empty()) {
                self.define(name, results.get(at).cloned().unwrap_or_else(|| Item::Lost(rest.clone())))?;
            }
        }
        graph.outputs.iter().map(|output| self.item(output.name)).collect()
    }

    /// A node's results, or none if they cannot be known because of an earlier refusal.
    fn node(&mut self, node: &Node<'a>) -> Result<Vec<Item>> {
        let inputs = || node.inputs.iter().flatten();
        let is_lost = inputs().any(|item| matches!(item, Item::Lost(_)));
        // Merely reading a large constant takes time, however little comes of it.
        let read =
            |item: &Item| if let Item::Tensor(Tensor::Known(constant)) = item { constant.count() / 16 } else { 0 };
        self.builder.budget.spend(inputs().map(read).sum())?;
        let origins: Vec<_> = inputs().filter_map(Item::origin).collect();
        let results = if !origins.is_empty() {
            let results = if is_lost {
                ops::may_follow_final(node).then(Vec::new)
            } else {
                ops::after_final(&mut self.builder, node)?
            };
            let Some(results) = results else {
                origins.iter().for_each(|origin| self.refusals.add(origin, refusal::not_final()));
                return ops::find(node).map(|_| Vec::new());
            };
            results
        } else if (node.proto.domain, node.op()) == ("", "If") {
            if is_lost { Vec::new() } else { self.branch(node)? }
        } else {
            let import = ops::find(node)?;
            if is_lost { Vec::new() } else { import.run(&mut self.builder, node)? }
        };
        let wanted = node.proto.outputs.iter().rposition(|name| !name.is_empty()).map_or(0, |last| last + 1);
        ensure!(is_lost || results.len() >= wanted, "it has {wanted} outputs, but gives {}", results.len());
        Ok(results)
    }

    /// An `If` on a shape, which is how PyTorch writes `squeeze` under a symbolic batch size.
    fn branch(&mut self, node: &Node<'a>) -> Result<Vec<Item>> {
        let name = if required(node.public_scalar(0, "cond")?, "cond")? == 0.0 { "else_branch" } else { "then_branch" };
        let Some(Attribute::Graph(graph)) = node.attribute(name) else { bail!("`{name}` is missing") };
        let results = self.run(graph)?;
        // The branch's names go out of scope, and a later branch may use them again.
        let own =
            graph.nodes.iter().flat_map(|node| &node.outputs).chain(graph.initializers.iter().map(|(name, _)| name));
        for name in own {
            self.items.remove(name);
            self.stored.remove(name);
        }
        Ok(results)
    }
}
