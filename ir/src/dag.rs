//! A module seen as a graph.

use petgraph::graph::{DiGraph, NodeIndex};

use crate::{Dialect, Module, Value};

/// The flow of data between ops. Node `i` is `module.ops[i]`, and each edge carries one use of a value.
pub type Dag = DiGraph<(), Value>;

impl<D: Dialect> Module<D> {
    /// The graph of this module's ops. Arguments are not nodes.
    pub fn dag(&self) -> Dag {
        let definitions = self.definitions();
        let mut dag = Dag::with_capacity(self.ops.len(), 2 * self.ops.len());
        for op in &self.ops {
            let node = dag.add_node(());
            for &operand in &op.operands {
                if let Some(definition) = definitions[operand.index()] {
                    dag.add_edge(NodeIndex::new(definition as usize), node, operand);
                }
            }
        }
        dag
    }
}
