//! `If` and `Loop`. Their conditions are known at import, so the server runs only the nodes that they lead to.

use chet_ir::{Result, bail, ensure};

use super::constant::{Constant, Element};
use super::node::Node;
use super::ops;
use super::proto::{Attribute, Graph};
use super::value::{Item, Tensor};
use super::walk::{Numbered, Walk};

/// The nodes of all branches and of all steps of loops.
const MAX_UNROLLED: usize = 1 << 18;

fn subgraph<'a>(node: &Node<'a>, name: &str) -> Result<&'a Graph<'a>> {
    let Some(Attribute::Graph(graph)) = node.attribute(name) else { bail!("`{name}` is missing") };
    Ok(graph)
}

fn holds(condition: Option<&Item>) -> Result<bool> {
    match condition {
        Some(Item::Tensor(Tensor::Known(flag))) if flag.count() == 1 => Ok(flag.to_floats()[0] != 0.0),
        Some(item) if item.is_secret() => bail!("its condition depends on an encrypted input";
            help: "if that input is a setting, make it a constant with --fix NAME=VALUE"),
        _ => bail!("its condition is not one truth value"),
    }
}

impl<'a> Walk<'a> {
    /// Imports a subgraph. Its names then go out of scope, and a later one may use them again.
    fn enter(&mut self, graph: &'a Graph<'a>, arguments: Vec<Numbered>) -> Result<Vec<Numbered>> {
        self.unrolled += 1 + graph.nodes.len() + graph.inputs.len() + graph.outputs.len() + graph.initializers.len();
        ensure!(self.unrolled <= MAX_UNROLLED, "it unrolls past the limit of {MAX_UNROLLED} nodes";
            help: "export the model with fewer steps");
        let inputs = || graph.inputs.iter().take(arguments.len()).map(|input| input.name);
        let defined = inputs().zip(&arguments).try_for_each(|(name, argument)| self.define(name, argument.clone()));
        let results = defined.and_then(|()| self.run(graph, &graph.output_names()));
        let computed = graph.nodes.iter().flat_map(|node| node.outputs.iter().copied());
        for name in computed.chain(inputs()).chain(graph.initializers.iter().map(|(name, _)| *name)) {
            self.forget(name);
        }
        results
    }

    /// An `If`, such as PyTorch writes for `squeeze` under a symbolic batch size.
    pub(super) fn branch(&mut self, node: &Node<'a>) -> Result<Vec<Numbered>> {
        let name = if holds(node.item(0))? { "then_branch" } else { "else_branch" };
        self.enter(subgraph(node, name)?, Vec::new())
    }

    /// A `Loop`, such as PyTorch writes for an `EmbeddingBag`.
    pub(super) fn unroll(&mut self, node: &Node<'a>, inputs: &[Option<Numbered>]) -> Result<Vec<Numbered>> {
        let body = subgraph(node, "body")?;
        let most = node.public_scalar(0, "M")?.unwrap_or(f64::INFINITY);
        let mut carried: Vec<Numbered> = inputs.iter().skip(2).flatten().cloned().collect();
        let fits = body.inputs.len() == 2 + carried.len() && body.outputs.len() > carried.len();
        ensure!(fits, "its body does not take and give the values that it carries");
        let mut scanned = vec![Vec::new(); body.outputs.len() - 1 - carried.len()];
        let has_condition = node.item(1).is_some();
        let mut goes_on = !has_condition || holds(node.item(1))?;
        let mut step = 0;
        while goes_on && (step as f64) < most {
            let counter = Constant::ints(Vec::new(), [step]);
            let truth = Constant::ints(Vec::new(), [1]).cast(Element::Bool);
            let arguments = [counter, truth].map(|constant| self.number(Item::Tensor(constant.into())));
            let results = self.enter(body, [&arguments[..], &carried].concat())?;
            if let Some(lost) = results.iter().find(|result| matches!(result.item, Item::Lost(_))) {
                return Ok(vec![lost.clone(); node.proto.outputs.len()]);
            }
            goes_on = !has_condition || holds(Some(&results[0].item))?;
            let (next, parts) = results[1..].split_at(carried.len());
            scanned.iter_mut().zip(parts).for_each(|(all, part)| all.push(Some(part.clone())));
            carried = next.to_vec();
            step += 1;
        }
        for parts in scanned {
            let stacking = node.reading(parts.iter().flatten().map(|part| Some(part.item.clone())).collect());
            let stacked = ops::stack_steps(&mut self.builder, &stacking)?;
            carried.extend(self.record(&stacking, &parts, vec![Item::Tensor(stacked)]));
        }
        Ok(carried)
    }
}
