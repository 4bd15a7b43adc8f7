//! The matrix of a linear op together with the ops fused into it.

use chet_dialects::tensor::{self, Entry, LinearMap};
use chet_dialects::{Module, Op};
use chet_ir::{Dense, Result, Value, ensure};
use indexmap::IndexSet;

/// The most ops that one matrix is composed of, and the deepest that they nest.
const MAX_NODES: usize = 1 << 12;
const MAX_DEPTH: usize = 64;
/// The most non-zeros in one matrix.
const MAX_ENTRIES: f64 = (1u64 << 30) as f64;

#[derive(Clone, Copy)]
enum Operand {
    Constant,
    Input(u32),
    Node(usize),
}

struct Node {
    map: LinearMap,
    operands: Vec<Operand>,
}

/// A map from some computed tensors, its inputs, to one result. `Entry::operand` counts the inputs.
pub(crate) struct Matrix {
    /// The ops, with the result's op last.
    nodes: Vec<Node>,
    pub inputs: Vec<Value>,
    pub rows: usize,
    /// About how many entries a row has, at most.
    pub row_length: f64,
}

/// Makes the matrices of a module's ops.
pub(crate) struct Matrices<'a> {
    pub module: &'a Module,
    pub constants: Vec<Option<Dense>>,
    definitions: Vec<Option<u32>>,
}

impl<'a> Matrices<'a> {
    pub fn new(module: &'a Module) -> Result<Self> {
        Ok(Self { module, constants: tensor::constants(module)?, definitions: module.definitions() })
    }

    pub fn definition(&self, value: Value) -> Option<&'a Op> {
        self.definitions[value.index()].map(|at| &self.module.ops[at as usize])
    }

    /// The op's own map, if it is linear.
    pub fn map(&self, op: &Op) -> Option<LinearMap> {
        LinearMap::of(self.module, op, &self.constants)
    }

    /// The matrix of a linear op, reaching back through the values that are `fused`.
    pub fn matrix(&self, op: &Op, fused: &dyn Fn(Value) -> bool) -> Result<Matrix> {
        let (mut nodes, mut inputs) = (Vec::new(), IndexSet::new());
        let row_length = self.compose(op, fused, &mut nodes, &mut inputs, 0)?;
        let rows = self.module.ty(op.results[0]).elements();
        ensure!(
            row_length * rows as f64 <= MAX_ENTRIES,
            "{} is past the limit of 2^30 multiplications for one encrypted layer",
            op.kind
        );
        Ok(Matrix { nodes, inputs: inputs.into_iter().collect(), rows, row_length })
    }

    /// Appends the nodes of `op`, and returns its row length.
    fn compose(
        &self,
        op: &Op,
        fused: &dyn Fn(Value) -> bool,
        nodes: &mut Vec<Node>,
        inputs: &mut IndexSet<Value>,
        depth: usize,
    ) -> Result<f64> {
        ensure!(nodes.len() < MAX_NODES && depth < MAX_DEPTH, "too many ops are fused into one"; help: "give some of them a layout");
        let map = self.map(op).ok_or_else(|| format!("{} is not linear", op.kind))?;
        let (mut operands, mut longest) = (Vec::new(), 1f64);
        for &value in &op.operands {
            operands.push(match self.definition(value) {
                _ if !self.module.ty(value).is_secret() => Operand::Constant,
                Some(inner) if fused(value) => {
                    longest = longest.max(self.compose(inner, fused, nodes, inputs, depth + 1)?);
                    Operand::Node(nodes.len() - 1)
                }
                _ => Operand::Input(inputs.insert_full(value).0 as u32),
            });
        }
        let row_length = longest * map.row_length();
        nodes.push(Node { map, operands });
        Ok(row_length)
    }
}

impl Matrix {
    /// Replaces `entries` with those of one row, and returns its bias. An input's element may appear more than once.
    pub fn row(&self, row: usize, entries: &mut Vec<Entry>) -> f64 {
        entries.clear();
        self.append(self.nodes.len() - 1, row, entries)
    }

    fn append(&self, node: usize, row: usize, entries: &mut Vec<Entry>) -> f64 {
        let (Node { map, operands }, start) = (&self.nodes[node], entries.len());
        let mut bias = map.row(row, entries);
        if !operands.iter().any(|operand| matches!(operand, Operand::Node(_))) {
            for entry in &mut entries[start..] {
                if let Operand::Input(input) = operands[entry.operand as usize] {
                    entry.operand = input;
                }
            }
            return bias;
        }
        let end = entries.len();
        for at in start..end {
            let entry = entries[at];
            match operands[entry.operand as usize] {
                Operand::Constant => {}
                Operand::Input(operand) => entries.push(Entry { operand, ..entry }),
                Operand::Node(inner) => {
                    let first = entries.len();
                    bias += entry.weight * self.append(inner, entry.index as usize, entries);
                    entries[first..].iter_mut().for_each(|inner| inner.weight *= entry.weight);
                }
            }
        }
        entries.drain(start..end);
        bias
    }
}
