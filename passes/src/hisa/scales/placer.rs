//! Walks an unplaced module, and gives each op operands of the depth and scale that it needs.

use chet_dialects::hisa::HisaOp;
use chet_dialects::{Kind, Module, Op};
use chet_ir::{Result, Value, bail};
use rustc_hash::FxHashMap;

use super::align::Aligner;
use super::graph::{Action, Graph, Node, NodeId, Operands, Plain};
use super::modulus::Modulus;
use super::op_levels::OpLevels;
use crate::hisa::levels::Levels;
use crate::hisa::needs::{Room, exact_factor};

/// A value that must fit the modulus, as it is decrypted or bootstrapped. Any other may wrap around it without harm.
#[derive(Clone, Copy)]
pub(super) struct Exit {
    pub node: NodeId,
    pub room: Room,
}

/// How far the operands of an op are rescaled.
#[derive(Clone, Copy)]
enum Rescaling {
    /// To their floors.
    Settle,
    /// As far as costs nothing later.
    Lighten,
}

/// An op's operands, and what each of its results is like.
type Placed = (Operands, Node);

pub(crate) struct Placer<'a, M> {
    pub(super) module: &'a Module,
    levels: &'a Levels,
    pub(super) aligner: Aligner<M>,
    /// For a program with bootstraps: its levels, and the one that is at depth 0.
    op_levels: Option<(OpLevels, usize)>,
    /// For each value of the unplaced module, its latest form.
    forms: Vec<NodeId>,
    plains: FxHashMap<Value, Plain>,
    /// The results come first.
    pub(super) exits: Vec<Exit>,
}

impl<'a, M: Modulus> Placer<'a, M> {
    pub(crate) fn run(module: &'a Module, levels: &'a Levels, modulus: M) -> Result<Self> {
        Self::run_on(module, levels, modulus, None)
    }

    pub(super) fn run_on(
        module: &'a Module,
        levels: &'a Levels,
        modulus: M,
        op_levels: Option<(OpLevels, usize)>,
    ) -> Result<Self> {
        let graph = Graph::for_values(module.value_count());
        let mut placer = Self {
            module,
            levels,
            aligner: Aligner { graph, modulus, exact_bits: levels.needs.exact_bits },
            op_levels,
            forms: vec![NodeId::default(); module.value_count()],
            plains: FxHashMap::default(),
            exits: Vec::new(),
        };
        for (at, &(arg, _)) in module.args.iter().enumerate() {
            let depth = placer.op_levels.as_ref().map_or(0, |(op_levels, top)| top - op_levels.args[at]);
            let mut node = Node { depth, ..placer.fresh(arg) };
            if let Some(pins) = &levels.pins {
                node.class = placer.aligner.graph.frozen_class(pins.scales[at]);
            }
            let form = placer.aligner.graph.add_nodes(node, 1);
            placer.define(arg, form);
        }
        for (at, op) in (0..).zip(&module.ops) {
            placer.aligner.graph.origin = at;
            placer.place(op).map_err(|error| module.error_at(&op.loc, error))?;
        }
        let results = module.results.iter().zip(&levels.needs.rooms);
        let results: Vec<Exit> = results.map(|(&(value, _), &room)| Exit { node: placer.form(value), room }).collect();
        placer.exits.splice(0..0, results);
        Ok(placer)
    }

    pub(super) fn graph(&self) -> &Graph {
        &self.aligner.graph
    }

    fn form(&self, value: Value) -> NodeId {
        self.forms[value.index()]
    }

    fn define(&mut self, value: Value, form: NodeId) {
        self.forms[value.index()] = form;
        if self.levels.is_shared(value) {
            self.aligner.graph.share(form);
        }
    }

    fn plain(&self, op: &Op) -> Option<Plain> {
        op.operands.last().and_then(|x| self.plains.get(x).copied())
    }

    /// The least depth of the op being placed.
    fn least_depth(&self) -> usize {
        let level = |op_levels: &OpLevels| op_levels.ops.get(self.graph().origin as usize).copied().unwrap_or(0);
        let pinned = self.levels.pins.as_ref().and_then(|pins| pins.depths.get(self.graph().origin as usize));
        self.op_levels.as_ref().map_or(pinned.copied().unwrap_or(0), |(op_levels, top)| top - level(op_levels))
    }

    /// The least level of a bootstrap's operand.
    pub(super) fn input_level(&self) -> usize {
        self.op_levels.as_ref().map_or(0, |(op_levels, _)| op_levels.terms.input_level)
    }

    /// A new ciphertext.
    fn fresh(&mut self, value: Value) -> Node {
        let floor = self.levels.needs.floor(value);
        Node { depth: self.least_depth(), class: self.aligner.graph.elastic_class(floor), floor, quadratic: false }
    }

    fn place(&mut self, op: &Op) -> Result<()> {
        use HisaOp::*;
        if self.forward(op) {
            return Ok(());
        }
        let (operands, node) = match &op.kind {
            Kind::Tensor(_) | Kind::Hisa(Encrypt | Decode) => (Operands::new(), self.fresh(op.results[0])),
            Kind::Hisa(Bootstrap { .. }) => self.bootstrap(op),
            Kind::Hisa(Add | Sub) => self.sum(op),
            Kind::Hisa(Mul | MulNoRelin) => self.product(op),
            Kind::Hisa(RotLeft { .. } | RotRight { .. } | RotMany { .. }) => self.rotation(op),
            Kind::Hisa(Relinearize) => self.relinearization(op),
            _ if let Some(weight_bits) = self.levels.needs.weight_bits(op) => self.weighted(op, weight_bits),
            Kind::Hisa(AddPlain | SubPlain | AddScalar { .. } | SubScalar { .. } | MulScalar { .. }) => self.affine(op),
            kind => bail!("{kind} cannot be placed"),
        };
        let node = Node { floor: self.levels.needs.floor(op.results[0]), ..node };
        let plain = self.plain(op);
        let first = self.aligner.graph.original(operands, plain, node, op.results.len());
        op.results.iter().zip(first.onwards()).for_each(|(&result, id)| self.define(result, id));
        if op.results.len() > 1 {
            self.aligner.graph.share(first);
        }
        // What is only decoded again must fit the modulus too.
        if op.kind == Kind::Hisa(Decode) && plain.is_some() {
            self.exits.push(Exit { node: first, room: Room::UNKNOWN });
        }
        Ok(())
    }

    /// Handles an op whose result only stands for something else, and says whether this is one.
    fn forward(&mut self, op: &Op) -> bool {
        let Kind::Hisa(instruction) = &op.kind else { return false };
        let Some(&result) = op.results.first() else { return false };
        let operand = op.operands.first().map(|&x| self.form(x));
        match (instruction, operand, self.plain(op)) {
            (HisaOp::Encode { .. }, vector, _) => {
                self.plains.insert(result, vector.map_or(Plain::Inline(self.graph().origin), Plain::Vector));
            }
            (HisaOp::Decrypt, Some(x), _) => {
                self.exits.push(Exit { node: x, room: Room::UNKNOWN });
                let graph = &mut self.aligner.graph;
                let decrypted = graph.convert(Action::Original, x, graph[x]);
                let vector = graph.convert(Action::Decode, decrypted, graph[x]);
                self.plains.insert(result, Plain::Decrypted(vector));
            }
            (HisaOp::Decode, _, Some(Plain::Decrypted(vector))) => self.define(result, vector),
            (HisaOp::Relinearize, Some(x), _) if !self.graph()[x].quadratic => self.define(result, x),
            _ => return false,
        }
        true
    }

    /// Rescales each secret operand, for this use and all later ones, and brings them to one depth.
    fn operands(&mut self, op: &Op, rescaling: Rescaling) -> Operands {
        let mut operands = Operands::new();
        for &x in op.operands.iter().filter(|&&x| self.module.ty(x).is_secret()) {
            // Where a client's key is for a lower level, its own program has rescaled by now.
            let is_above_key = self.op_levels.is_none() && self.graph()[self.form(x)].depth < self.least_depth();
            let form = match rescaling {
                Rescaling::Lighten if !is_above_key => self.aligner.lighten(self.form(x), self.levels.ahead(x)),
                _ => self.aligner.settle(self.form(x)),
            };
            self.forms[x.index()] = form;
            operands.push(form);
        }
        let depth = operands.iter().map(|&x| self.graph()[x].depth).fold(self.least_depth(), usize::max);
        operands.iter_mut().for_each(|x| *x = self.aligner.descend(*x, depth));
        operands
    }

    fn bootstrap(&mut self, op: &Op) -> Placed {
        let result = op.results[0];
        let terms = self.op_levels.as_ref().map(|(op_levels, _)| op_levels.terms);
        let Some((terms, range)) = terms.zip(op.notes.range) else {
            // Without parameters of its own a bootstrap is ideal, and only the simulators run it.
            let operands = self.operands(op, Rescaling::Settle);
            self.exits.push(Exit { node: operands[0], room: Room::UNKNOWN });
            return (operands, self.fresh(result));
        };
        let goal = terms.operand_scale(range, self.levels.needs.floor(result));
        let x = self.aligner.bring_under(self.form(op.operands[0]), goal);
        let least = self.aligner.graph.freeze(x) + terms.gain_bits;
        let mut node = self.fresh(result);
        node.class = self.aligner.graph.elastic_class(least.max(node.floor));
        ([x][..].into(), node)
    }

    fn sum(&mut self, op: &Op) -> Placed {
        let pair = self.aligner.equalize([0, 1].map(|at| self.form(op.operands[at])));
        let [a, b] = pair.map(|x| self.graph()[x]);
        (pair[..].into(), Node { quadratic: a.quadratic || b.quadratic, ..a })
    }

    fn product(&mut self, op: &Op) -> Placed {
        let operands = self.operands(op, Rescaling::Settle);
        let graph = &mut self.aligner.graph;
        let free = usize::from(!graph.is_private(operands[0]));
        let fixed = graph.freeze(operands[1 - free]);
        let quadratic = op.kind == Kind::Hisa(HisaOp::MulNoRelin);
        let node = Node { class: graph.derived_class(operands[free], fixed), quadratic, ..graph[operands[0]] };
        (operands, node)
    }

    fn rotation(&mut self, op: &Op) -> Placed {
        let operands = self.operands(op, Rescaling::Lighten);
        let node = self.graph()[operands[0]];
        (operands, node)
    }

    fn relinearization(&mut self, op: &Op) -> Placed {
        let x = self.form(op.operands[0]);
        ([x][..].into(), Node { quadratic: false, ..self.graph()[x] })
    }

    /// A product with weights that are encoded at a scale of at least `weight_bits`.
    fn weighted(&mut self, op: &Op, weight_bits: f64) -> Placed {
        let operands = self.operands(op, Rescaling::Lighten);
        let graph = &mut self.aligner.graph;
        let highest = operands.iter().map(|&x| graph.freeze(x)).fold(f64::NEG_INFINITY, f64::max);
        // Constants are added to the result at its scale, so it must reach the floor even if the weights need less.
        let scale = (highest + weight_bits).max(self.levels.needs.floor(op.results[0]));
        let quadratic = operands.iter().any(|&x| graph[x].quadratic);
        let node = Node { class: graph.elastic_class(scale), quadratic, ..graph[operands[0]] };
        (operands, node)
    }

    /// The addition of a constant, or a product with a number that goes into the scale.
    fn affine(&mut self, op: &Op) -> Placed {
        // In (x + c) x, one rescale of x serves both factors.
        let shares = self.levels.is_multiplied(op.operands[0]) && self.levels.is_multiplied(op.results[0]);
        let x = if shares { self.operands(op, Rescaling::Settle)[0] } else { self.form(op.operands[0]) };
        let graph = &mut self.aligner.graph;
        let mut node = graph[x];
        if let Some(gain) = exact_factor(op).filter(|&gain| gain != 0.0) {
            node.class = graph.derived_class(x, gain);
        }
        ([x][..].into(), node)
    }
}
