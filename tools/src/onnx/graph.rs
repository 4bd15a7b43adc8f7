//! Walks a graph from its inputs to its outputs.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap, HashSet};
use std::path::Path;
use std::rc::Rc;

use chet_dialects::{Module, Port, Rewriter, Type};
use chet_ir::{Loc, Result, bail, ensure, limits};

use super::builder::Builder;
use super::constant::Element;
use super::decryptor::Decryptor;
use super::node::{Node, required};
use super::options::ImportOptions;
use super::proto::{Attribute, Graph, Model, NodeProto, ValueInfo};
use super::refusal::Refusals;
use super::symbolic::{self, Reach};
use super::value::{Item, Lost, Tensor};
use super::{demand, encoding, names, ops, stored};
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
    /// The title and the reach of each node that was imported, in order.
    reaches: Vec<(Rc<str>, Reach)>,
}

/// An imported model.
#[derive(Debug)]
pub struct Imported {
    /// The verified module, in the `tensor` dialect.
    pub module: Module,
    /// What the user should know of how the model was read, one sentence each.
    pub notices: Vec<String>,
}

/// The inputs that are no weights.
fn inputs<'a>(graph: &'a Graph<'a>) -> Vec<&'a ValueInfo<'a>> {
    let initialized: HashSet<&str> = graph.initializers.iter().map(|(name, _)| *name).collect();
    graph.inputs.iter().filter(|input| !initialized.contains(input.name)).collect()
}

pub(super) fn import<'a>(model: &'a Model<'a>, folder: Option<&'a Path>, options: &ImportOptions) -> Result<Imported> {
    let graph = &model.graph;
    symbolic::check_names(&inputs(graph), options)?;
    // A model that cannot take two samples at all is one that takes a single sample.
    let double = symbolic::batch_name(&inputs(graph), options).and_then(|batch| {
        let mut importer = Importer::new(model, folder).ok()?;
        importer.walk(graph, options, 2).ok()?;
        Some((batch, importer.reaches))
    });
    let mut importer = Importer::new(model, folder)?;
    let outputs = importer.walk(graph, options, 1)?;
    let Importer { mut builder, mut refusals, reaches, .. } = importer;
    if let Some((batch, doubled)) = double {
        // An `If` on the size may send the two walks different ways.
        let pairs = reaches.iter().zip(&doubled).take_while(|(single, double)| single.0 == double.0);
        if let Some(((title, _), _)) = pairs.into_iter().find(|(single, double)| single.1.mixes(double.1)) {
            refusals.add(title, symbolic::mixing(&batch));
        }
    }
    let decryptor = Decryptor::new(&builder, options.last_step_on_server, &mut refusals);
    refusals.check()?;

    for (output, item) in graph.outputs.iter().zip(outputs) {
        let result = decryptor.output(&mut builder, output.name, item);
        builder.module.results.push(result.map_err(|why| why.context(&format!("output {}", quoted(output.name))))?);
    }
    let is_text =
        |input: &&ValueInfo<'_>| Element::from_code(input.element).is_ok_and(|element| element == Element::Text);
    let texts: Vec<usize> =
        inputs(graph).iter().enumerate().filter(|(_, input)| is_text(input)).map(|(at, _)| at).collect();
    encoding::encode_inputs(&mut builder, &texts)?;
    let module = without_dead_ops(&builder);
    module.verify()?;
    Ok(Imported { module, notices: builder.notices })
}

fn without_dead_ops(builder: &Builder<'_>) -> Module {
    let module = &builder.module;
    let live = demand::live_values(builder, &[]);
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
    fn new(model: &'a Model<'a>, folder: Option<&'a Path>) -> Result<Self> {
        let [oldest, newest] = OPSETS;
        let opset = model.opset.unwrap_or(newest);
        // scikit-learn's exporter asks for the oldest set that has its ops, which are the same in all.
        let is_classic = model.graph.nodes.iter().any(|node| node.domain == "ai.onnx.ml");
        ensure!(opset >= oldest || is_classic, "the model uses operator set {opset}, and the oldest supported is {oldest}";
            help: "export it again, or upgrade it with onnx.version_converter");
        let mut builder = Builder::new(folder);
        if opset > newest {
            builder
                .notice(format!("the model uses operator set {opset}; its ops are read as set {newest} defines them"));
        }
        let (items, stored, refusals, reaches) = Default::default();
        Ok(Self { builder, opset, items, stored, refusals, reaches })
    }

    /// Imports the model's graph, with `batch` on each symbolic first axis, and returns its outputs.
    fn walk(&mut self, graph: &'a Graph<'a>, options: &ImportOptions, batch: usize) -> Result<Vec<Item>> {
        for input in inputs(graph) {
            let item = self.argument(input, options, batch).unwrap_or_else(|why| {
                self.refusals.add(&format!("input {}", quoted(input.name)), why);
                Item::Lost(Lost::Secret)
            });
            self.define(input.name, item)?;
        }
        ensure!(!self.items.is_empty(), "the model has no input to encrypt");
        ensure!(!graph.outputs.is_empty(), "the model has no output");
        self.run(graph)
    }

    fn argument(&mut self, input: &ValueInfo<'_>, options: &ImportOptions, batch: usize) -> Result<Item> {
        ensure!(input.element != 0, "it is not a tensor"; help: "export the model with tensors as its inputs");
        let element = Element::from_code(input.element)?;
        let shape = symbolic::shape(input, options, batch)?;
        limits::element_count(&shape)?;
        let port = Port { name: Some(input.name.into()), whole: !element.is_float(), ..Port::default() };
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
        let order = schedule(graph)?;
        let mut read: Vec<&str> = graph.outputs.iter().map(|output| output.name).collect();
        order.iter().for_each(|&at| reads(&graph.nodes[at], &mut read));
        let read: HashSet<&str> = read.into_iter().filter(|name| !name.is_empty()).collect();
        for at in order {
            let proto = &graph.nodes[at];
            let inputs = proto.inputs.iter().map(|&name| (!name.is_empty()).then(|| self.item(name)).transpose());
            let inputs = inputs.collect::<Result<_>>()?;
            let wanted = proto.outputs.iter().rposition(|name| read.contains(name)).map_or(0, |last| last + 1);
            let node = Node { proto, title: names::title(proto).into(), opset: self.opset, inputs, wanted };
            self.builder.loc = Loc::layer(&names::layer(proto, at));
            self.builder.title = node.title.clone();
            let (results, rest) = match self.node(&node) {
                Ok(results) => {
                    self.reaches
                        .extend((!results.is_empty()).then(|| (node.title.clone(), Reach::of(&node, &results))));
                    (results, ops::lost(&node))
                }
                Err(why) => {
                    self.refusals.add(&node.title, why);
                    (
                        Vec::new(),
                        if node.inputs.iter().flatten().any(Item::is_secret) { Lost::Secret } else { Lost::Public },
                    )
                }
            };
            for (at, &name) in proto.outputs.iter().enumerate().filter(|(_, name)| !name.is_empty()) {
                self.define(name, results.get(at).cloned().unwrap_or(Item::Lost(rest)))?;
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
        let results = if (node.proto.domain, node.op()) == ("", "If") {
            if is_lost { Vec::new() } else { self.branch(node)? }
        } else {
            let import = ops::find(node)?;
            if is_lost { Vec::new() } else { import.run(&mut self.builder, node)? }
        };
        ensure!(is_lost || results.len() >= node.wanted, "it has {} outputs, but gives {}", node.wanted, results.len());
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
