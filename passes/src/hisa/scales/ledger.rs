//! The record of a placement: its values, their scales, and the steps that make them.
//!
//! Values whose scales must be equal share a *class*. A class that comes straight from products with weights is
//! *elastic*: its scale can still rise at no cost, as the weights are simply encoded larger. That is how the operands
//! of an addition are made to match exactly. The first op that depends on the scale's value freezes it.

use std::ops::Index;

use smallvec::SmallVec;

/// A value of the placed module.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct NodeId(u32);

impl NodeId {
    pub fn index(self) -> usize {
        self.0 as usize
    }

    /// This value, and those that were made after it.
    pub fn onwards(self) -> impl Iterator<Item = Self> {
        (self.0..).map(Self)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct ClassId(u32);

#[derive(Clone, Copy)]
pub(super) struct Node {
    pub depth: usize,
    pub class: ClassId,
    /// The least scale to which it may be rescaled.
    pub floor: f64,
    pub quadratic: bool,
}

struct Class {
    /// The class that this one has joined, or itself.
    parent: ClassId,
    scale: f64,
    elastic: bool,
}

/// What a plaintext is encoded from. Each use encodes it at the level and scale that it needs.
#[derive(Clone, Copy)]
pub(super) enum Plain {
    /// The `values` of the op at this index.
    Inline(u32),
    Vector(NodeId),
    /// The vector that a decryption gave.
    Decrypted(NodeId),
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Action {
    /// The op that the step comes from.
    Original,
    Rescale,
    Drop,
    /// A multiplication by one, at a scale.
    Lift,
    Relinearize,
    Decode,
}

pub(super) type Operands = SmallVec<[NodeId; 4]>;

/// An op of the placed module.
pub(super) struct Step {
    pub action: Action,
    /// The index of the op of the unplaced module that it is, or serves.
    pub origin: u32,
    pub operands: Operands,
    pub plain: Option<Plain>,
    /// Its first result. Any others follow, and are like it.
    pub result: NodeId,
}

#[derive(Default)]
pub(super) struct Ledger {
    nodes: Vec<Node>,
    classes: Vec<Class>,
    pub steps: Vec<Step>,
    /// The origin that new steps get.
    pub origin: u32,
}

impl Index<NodeId> for Ledger {
    type Output = Node;

    fn index(&self, x: NodeId) -> &Node {
        &self.nodes[x.index()]
    }
}

impl Ledger {
    /// With room for a module of this many values. Most ops stay as they are, and some gain a rescale.
    pub fn for_values(count: usize) -> Self {
        let room = count + count / 2;
        Self { nodes: Vec::with_capacity(room), steps: Vec::with_capacity(room), ..Self::default() }
    }

    pub fn ids(&self) -> impl Iterator<Item = NodeId> + use<> {
        NodeId(0).onwards().take(self.nodes.len())
    }

    fn new_class(&mut self, scale: f64, elastic: bool) -> ClassId {
        let id = ClassId(self.classes.len() as u32);
        self.classes.push(Class { parent: id, scale, elastic });
        id
    }

    pub fn frozen_class(&mut self, scale: f64) -> ClassId {
        self.new_class(scale, false)
    }

    pub fn elastic_class(&mut self, scale: f64) -> ClassId {
        self.new_class(scale, true)
    }

    /// The index of the class that stands for all those that a value's own has joined.
    fn root(&self, x: NodeId) -> usize {
        let mut class = self[x].class;
        while self.classes[class.0 as usize].parent != class {
            class = self.classes[class.0 as usize].parent;
        }
        class.0 as usize
    }

    pub fn scale(&self, x: NodeId) -> f64 {
        self.classes[self.root(x)].scale
    }

    /// The bits by which a value's scale is above its floor.
    pub fn excess(&self, x: NodeId) -> f64 {
        self.scale(x) - self[x].floor
    }

    pub fn is_elastic(&self, x: NodeId) -> bool {
        self.classes[self.root(x)].elastic
    }

    /// Raises the scale of an elastic value, and so of its whole class.
    pub fn stretch(&mut self, x: NodeId, scale: f64) {
        let root = self.root(x);
        self.classes[root].scale = scale;
    }

    /// Fixes a value's scale, and returns it.
    pub fn freeze(&mut self, x: NodeId) -> f64 {
        let root = self.root(x);
        self.classes[root].elastic = false;
        self.classes[root].scale
    }

    /// Makes one class of those of two values with equal scales.
    pub fn join(&mut self, pair: [NodeId; 2]) {
        let [a, b] = pair.map(|x| self.root(x));
        let (kept, joined) = (a.min(b), a.max(b));
        self.classes[kept].elastic &= self.classes[joined].elastic;
        let class = ClassId(kept as u32);
        self.classes[joined].parent = class;
        pair.iter().for_each(|x| self.nodes[x.index()].class = class);
    }

    /// Adds `count` values like `node` that no step makes, and returns the first.
    pub fn add_nodes(&mut self, node: Node, count: usize) -> NodeId {
        let first = NodeId(self.nodes.len() as u32);
        self.nodes.extend(std::iter::repeat_n(node, count));
        first
    }

    /// Appends a step that turns one value into another.
    pub fn convert(&mut self, action: Action, x: NodeId, node: Node) -> NodeId {
        let result = self.add_nodes(node, 1);
        self.steps.push(Step { action, origin: self.origin, operands: [x][..].into(), plain: None, result });
        result
    }

    /// Appends the op being placed, with `count` results like `node`, and returns the first.
    pub fn original(&mut self, operands: Operands, plain: Option<Plain>, node: Node, count: usize) -> NodeId {
        let result = self.add_nodes(node, count);
        self.steps.push(Step { action: Action::Original, origin: self.origin, operands, plain, result });
        result
    }
}
