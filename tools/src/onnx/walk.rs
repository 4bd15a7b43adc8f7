//! Walks a graph from its inputs to its outputs.

use std::collections::HashMap;
use std::path::Path;

use chet_ir::{Loc, Result, ensure};

use super::builder::Builder;
use super::masks::{self, Masks};
use super::node::Node;
use super::options::ImportOptions;
use super::ports::{self, Ports};
use super::proto::{Graph, Model};
use super::refusal::Refusals;
use super::schedule::Schedule;
use super::value::{Item, Lost, Tensor};
use super::{exact, names, ops, stored};
use crate::data::quoted;

/// The operator sets whose specifications the import follows.
const OPSETS: [i64; 2] = [6, 28];

/// What all walks through one model share.
pub(super) struct Job<'a> {
    pub model: &'a Model<'a>,
    pub folder: Option<&'a Path>,
    pub options: &'a ImportOptions,
    pub ports: &'a Ports<'a>,
    pub masks: Masks<'a>,
    /// Whether comparisons of the inputs are made exactly, on the server.
    pub is_exact: bool,
}

/// An item, and a number that no other of its walk has. A name is not enough, as a loop uses its names again.
#[derive(Clone)]
pub(super) struct Numbered {
    pub item: Item,
    pub number: usize,
}

/// A node that has given something secret.
pub(super) struct Step<'a> {
    /// With the items that it has read. For a `Loop` those are the parts of an output that it stacks.
    pub node: Node<'a>,
    /// The number of each of the node's inputs.
    pub inputs: Vec<Option<usize>>,
    pub results: Vec<Numbered>,
}

pub(super) struct Walk<'a> {
    pub builder: Builder<'a>,
    pub refusals: Refusals,
    /// The encrypted inputs.
    pub arguments: Vec<Numbered>,
    pub steps: Vec<Step<'a>>,
    pub outputs: Vec<Numbered>,
    /// The nodes of subgraphs that have been imported.
    pub unrolled: usize,
    opset: i64,
    masks: Masks<'a>,
    items: HashMap<&'a str, Numbered>,
    /// Initializers that nothing has used yet.
    stored: HashMap<&'a str, &'a [u8]>,
    numbered: usize,
}

impl<'a> Walk<'a> {
    /// Imports the model's graph, with `batch` on each symbolic first axis.
    pub fn through(job: &Job<'a>, batch: usize) -> Result<Self> {
        let mut walk = Self::new(job.model, job.folder)?;
        walk.builder.exact.is_on = job.is_exact;
        walk.masks = job.masks.clone();
        let add = |input| ports::argument(&mut walk.builder, input, job.options, batch);
        let arguments: Vec<Result<Tensor>> = job.ports.inputs.iter().copied().map(add).collect();
        let are_sound = arguments.iter().all(Result::is_ok);
        for (at, (input, mut argument)) in job.ports.inputs.iter().zip(arguments).enumerate() {
            if are_sound && job.masks.inputs.contains(&at) {
                walk.builder.loc = Loc::layer(input.name);
                argument = argument.and_then(|given| masks::argument(&mut walk.builder, at, &given));
            }
            let argument = walk.define_input(input.name, argument, Lost::Secret)?;
            walk.arguments.push(argument);
        }
        for (input, value) in &job.ports.fixed {
            let constant = ports::constant(&mut walk.builder, input, value, job.options, batch);
            walk.define_input(input.name, constant, Lost::Public)?;
        }
        walk.outputs = walk.run(&job.model.graph, &job.ports.outputs)?;
        Ok(walk)
    }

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
        Ok(Self {
            builder,
            refusals: Refusals::default(),
            arguments: Vec::new(),
            steps: Vec::new(),
            outputs: Vec::new(),
            unrolled: 0,
            opset,
            masks: Masks::default(),
            items: HashMap::new(),
            stored: HashMap::new(),
            numbered: 0,
        })
    }

    pub fn number(&mut self, item: Item) -> Numbered {
        self.numbered += 1;
        Numbered { item, number: self.numbered }
    }

    fn define_input(&mut self, name: &'a str, tensor: Result<Tensor>, lost: Lost) -> Result<Numbered> {
        let item = tensor.map(Item::Tensor).unwrap_or_else(|why| {
            self.refusals.add(&format!("input {}", quoted(name)), why);
            Item::Lost(lost)
        });
        let numbered = self.number(item);
        self.define(name, numbered.clone()).map(|()| numbered)
    }

    pub fn define(&mut self, name: &'a str, item: Numbered) -> Result<()> {
        let is_new = !self.stored.contains_key(name) && self.items.insert(name, item).is_none();
        ensure!(is_new, "the model defines {} twice", quoted(name));
        Ok(())
    }

    /// Takes a name out of scope, so that it may be defined again.
    pub fn forget(&mut self, name: &str) {
        self.items.remove(name);
        self.stored.remove(name);
    }

    fn item(&mut self, name: &'a str) -> Result<Numbered> {
        if let Some(bytes) = self.stored.remove(name) {
            let item = stored::load(bytes, self.builder.folder, &mut self.builder.budget).unwrap_or_else(|why| {
                self.refusals.add(&format!("initializer {}", quoted(name)), why);
                Item::Lost(Lost::Public)
            });
            let numbered = self.number(item);
            self.items.insert(name, numbered);
        }
        let undefined = || format!("the model uses {}, but does not define it", quoted(name));
        Ok(self.items.get(name).ok_or_else(undefined)?.clone())
    }

    /// Imports the nodes of a graph that some of its outputs need, and returns those.
    pub fn run(&mut self, graph: &'a Graph<'a>, outputs: &[&'a str]) -> Result<Vec<Numbered>> {
        ensure!(!graph.has_sparse_initializer, "the model has sparse initializers"; help: "export it with dense weights");
        self.stored.extend(graph.initializers.iter().copied());
        let Schedule { order, read } = Schedule::of(graph, outputs)?;
        for at in order {
            let proto = &graph.nodes[at];
            let inputs = proto.inputs.iter().map(|&name| (!name.is_empty()).then(|| self.item(name)).transpose());
            let inputs: Vec<Option<Numbered>> = inputs.collect::<Result<_>>()?;
            let node = Node {
                proto,
                title: names::title(proto).into(),
                opset: self.opset,
                inputs: inputs.iter().map(|input| Some(input.as_ref()?.item.clone())).collect(),
                wanted: proto.outputs.iter().rposition(|name| read.contains(name)).map_or(0, |last| last + 1),
            };
            self.builder.loc = Loc::layer(&names::layer(proto, at));
            self.builder.title = node.title.clone();
            let (results, lost) = match self.node(&node, &inputs) {
                Ok(results) => (results, ops::lost(&node)),
                Err(why) => {
                    self.refusals.add(&node.title, why);
                    (Vec::new(), if node.reads_secret() { Lost::Secret } else { Lost::Public })
                }
            };
            for (at, &name) in proto.outputs.iter().enumerate().filter(|(_, name)| !name.is_empty()) {
                let result = results.get(at).cloned().unwrap_or_else(|| self.number(Item::Lost(lost)));
                self.define(name, result)?;
            }
        }
        outputs.iter().map(|name| self.item(name)).collect()
    }

    /// A node's results, or none if they cannot be known because of an earlier refusal.
    fn node(&mut self, node: &Node<'a>, inputs: &[Option<Numbered>]) -> Result<Vec<Numbered>> {
        let items = || node.inputs.iter().flatten();
        let is_lost = items().any(|item| matches!(item, Item::Lost(_)));
        // Merely reading a large constant takes time, however little comes of it.
        let read =
            |item: &Item| if let Item::Tensor(Tensor::Known(constant)) = item { constant.count() / 16 } else { 0 };
        self.builder.budget.spend(items().map(read).sum())?;
        let results = match (node.proto.domain, node.op()) {
            ("", "If" | "Loop") if is_lost => return Ok(Vec::new()),
            ("", "If") => self.branch(node)?,
            ("", "Loop") => self.unroll(node, inputs)?,
            _ => {
                let import = ops::find(node)?;
                if is_lost {
                    return Ok(Vec::new());
                }
                let usual = |builder: &mut Builder<'_>, node: &Node<'_>| match masks::import(builder, node)? {
                    Some(results) => Ok(results),
                    None => import.run(builder, node),
                };
                let results = exact::import(&mut self.builder, node, &usual)?;
                self.masks.note_flags(&mut self.builder, node, &results)?;
                self.record(node, inputs, results)
            }
        };
        ensure!(results.len() >= node.wanted, "it has {} outputs, but gives {}", node.wanted, results.len());
        Ok(results)
    }

    /// Numbers the results of a node, and keeps the step if any is secret.
    pub fn record(&mut self, node: &Node<'a>, inputs: &[Option<Numbered>], results: Vec<Item>) -> Vec<Numbered> {
        let results: Vec<Numbered> = results.into_iter().map(|item| self.number(item)).collect();
        if results.iter().any(|result| result.item.is_secret()) {
            let inputs = inputs.iter().map(|input| Some(input.as_ref()?.number)).collect();
            self.steps.push(Step { node: node.clone(), inputs, results: results.clone() });
        }
        results
    }
}
