//! The record of a placement: its values, their scales, and the steps that make them.
//!
//! Values whose scales must be equal share a *class*. A class that comes straight from products with weights is
//! *elastic*: its scale can still rise at no cost, as the weights are simply encoded larger. That is how the operands
//! of an addition are made to match exactly. The first op that depends on the scale's value freezes it.
//!
//! While each of its values has one reader, a class is *private*, and stays elastic through rescales and products. Their
//! results join it at an offset. So the branches of a polynomial, which all start from weights, meet at no cost.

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

/// A scale: that of a class, plus some bits.
#[derive(Clone, Copy, Debug)]
pub(super) struct ClassId {
    index: u32,
    offset: f64,
}

/// How free a class's scale is. Two that join are as free as the stiffer.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Freedom {
    Frozen,
    Elastic,
    Private,
}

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
    freedom: Freedom,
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
pub(super) struct Graph {
    nodes: Vec<Node>,
    classes: Vec<Class>,
    pub steps: Vec<Step>,
    /// The origin that new steps get.
    pub origin: u32,
}

impl Index<NodeId> for Graph {
    type Output = Node;

    fn index(&self, x: NodeId) -> &Node {
        &self.nodes[x.index()]
    }
}

impl Graph {
    /// With room for a module of this many values. Most ops stay as they are, and some gain a rescale.
    pub fn for_values(count: usize) -> Self {
        let room = count + count / 2;
        Self { nodes: Vec::with_capacity(room), steps: Vec::with_capacity(room), ..Self::default() }
    }

    pub fn ids(&self) -> impl Iterator<Item = NodeId> + use<> {
        NodeId(0).onwards().take(self.nodes.len())
    }

    fn new_class(&mut self, scale: f64, freedom: Freedom) -> ClassId {
        let id = ClassId { index: self.classes.len() as u32, offset: 0.0 };
        self.classes.push(Class { parent: id, scale, freedom });
        id
    }

    pub fn frozen_class(&mut self, scale: f64) -> ClassId {
        self.new_class(scale, Freedom::Frozen)
    }

    /// It is private until it is shared.
    pub fn elastic_class(&mut self, scale: f64) -> ClassId {
        self.new_class(scale, Freedom::Private)
    }

    /// The class of what is made from `x`, at so many bits above its scale.
    pub fn derived_class(&mut self, x: NodeId, bits: f64) -> ClassId {
        if self.is_private(x) {
            let root = self.root(x);
            return ClassId { offset: root.offset + bits, ..root };
        }
        let scale = self.freeze(x) + bits;
        self.frozen_class(scale)
    }

    /// A value's scale, by the class that stands for all those that its own has joined.
    fn root(&self, x: NodeId) -> ClassId {
        let mut id = self[x].class;
        loop {
            let parent = self.classes[id.index as usize].parent;
            if parent.index == id.index {
                return id;
            }
            id = ClassId { offset: id.offset + parent.offset, ..parent };
        }
    }

    fn class(&mut self, x: NodeId) -> &mut Class {
        let root = self.root(x);
        &mut self.classes[root.index as usize]
    }

    fn freedom(&self, x: NodeId) -> Freedom {
        self.classes[self.root(x).index as usize].freedom
    }

    pub fn scale(&self, x: NodeId) -> f64 {
        let root = self.root(x);
        self.classes[root.index as usize].scale + root.offset
    }

    /// The bits by which a value's scale is above its floor.
    pub fn excess(&self, x: NodeId) -> f64 {
        self.scale(x) - self[x].floor
    }

    pub fn is_elastic(&self, x: NodeId) -> bool {
        self.freedom(x) >= Freedom::Elastic
    }

    pub fn is_private(&self, x: NodeId) -> bool {
        self.freedom(x) == Freedom::Private
    }

    /// Notes that a value has several readers, or siblings.
    pub fn share(&mut self, x: NodeId) {
        let class = self.class(x);
        class.freedom = class.freedom.min(Freedom::Elastic);
    }

    /// Raises the scale of an elastic value, and so of its whole class.
    pub fn stretch(&mut self, x: NodeId, scale: f64) {
        self.class(x).scale = scale - self.root(x).offset;
    }

    /// Fixes a value's scale, and returns it.
    pub fn freeze(&mut self, x: NodeId) -> f64 {
        self.class(x).freedom = Freedom::Frozen;
        self.scale(x)
    }

    /// Makes one class of those of two values with equal scales.
    pub fn join(&mut self, pair: [NodeId; 2]) {
        let [a, b] = pair.map(|x| self.root(x));
        let (kept, joined) = if a.index <= b.index { (a, b) } else { (b, a) };
        let freedom = self.freedom(pair[0]).min(self.freedom(pair[1]));
        self.classes[kept.index as usize].freedom = freedom;
        if joined.index != kept.index {
            self.classes[joined.index as usize].parent = ClassId { offset: kept.offset - joined.offset, ..kept };
        }
        pair.iter().for_each(|x| self.nodes[x.index()].class = kept);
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
