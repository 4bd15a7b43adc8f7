//! Walks an unplaced module, and decides each value's depth and scale.
//!
//! Values whose scales must be equal share a *class*. A class that comes straight from products with weights is
//! *elastic*: its scale can still rise at no cost, as the weights are simply encoded larger. That is how the operands
//! of an addition are made to match exactly. The first op that depends on the scale's value freezes it.

use std::ops::Range;

use chet_dialects::hisa::HisaOp;
use chet_dialects::{Kind, Module, Op};
use chet_ir::{Diagnostic, Result, Value};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::chain::Chain;
use super::needs::{Needs, UNKNOWN_ROOM};

/// A value of the placed module.
pub(super) type Id = usize;

#[derive(Clone, Copy, Default)]
pub(super) struct Node {
    pub depth: usize,
    pub class: usize,
    /// The least scale to which it may be rescaled.
    pub floor: f64,
    pub quadratic: bool,
}

#[derive(Clone, Copy)]
pub(super) struct Class {
    /// The class that this one has joined, or itself.
    pub parent: usize,
    pub scale: f64,
    pub elastic: bool,
}

/// What a plaintext is encoded from. Each use encodes it at the level and scale that it needs.
#[derive(Clone, Copy)]
pub(super) enum Plain {
    /// The `values` of an op.
    Inline(usize),
    Vector(Id),
    /// The vector that a decryption gave.
    Decrypted(Id),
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

/// An op of the placed module.
pub(super) struct Step {
    pub action: Action,
    /// The op of the unplaced module that it is, or serves.
    pub origin: usize,
    pub operands: SmallVec<[Id; 2]>,
    pub plain: Option<Plain>,
    pub results: Range<Id>,
}

pub(super) struct Placer<'a> {
    pub module: &'a Module,
    pub needs: &'a Needs,
    pub chain: Chain,
    pub nodes: Vec<Node>,
    pub classes: Vec<Class>,
    pub steps: Vec<Step>,
    /// The op being placed.
    pub origin: usize,
    /// For each value of the unplaced module, its latest form.
    forms: Vec<Id>,
    plains: FxHashMap<Value, Plain>,
    /// The values that are decrypted, the results first: each with its room, and whether its range is known.
    pub exits: Vec<(Id, f64, bool)>,
}

impl<'a> Placer<'a> {
    pub fn run(module: &'a Module, needs: &'a Needs, chain: Chain) -> Result<Self> {
        let (forms, plains) = (vec![0; module.value_count()], FxHashMap::default());
        // Most ops stay as they are, and some gain a rescale.
        let room = module.value_count() * 3 / 2;
        let mut placer = Self {
            module,
            needs,
            chain,
            nodes: Vec::with_capacity(room),
            classes: vec![],
            steps: Vec::with_capacity(room),
            origin: 0,
            forms,
            plains,
            exits: vec![],
        };
        for (arg, _) in &module.args {
            let node = placer.fresh(needs.floor[arg.index()]);
            placer.forms[arg.index()] = placer.nodes.len();
            placer.nodes.push(node);
        }
        for (at, op) in module.ops.iter().enumerate() {
            placer.origin = at;
            placer.place(op).map_err(|error| module.error_at(&op.loc, error))?;
        }
        let results = module
            .results
            .iter()
            .zip(&needs.room)
            .map(|((value, _), &(room, known))| (placer.forms[value.index()], room, known));
        placer.exits.splice(0..0, results.collect::<Vec<_>>());
        Ok(placer)
    }

    pub fn new_class(&mut self, scale: f64, elastic: bool) -> usize {
        self.classes.push(Class { parent: self.classes.len(), scale, elastic });
        self.classes.len() - 1
    }

    /// A new ciphertext at the top level.
    fn fresh(&mut self, floor: f64) -> Node {
        Node { depth: 0, class: self.new_class(floor, true), floor, quadratic: false }
    }

    pub fn root(&self, x: Id) -> usize {
        let mut class = self.nodes[x].class;
        while self.classes[class].parent != class {
            class = self.classes[class].parent;
        }
        class
    }

    pub fn scale(&self, x: Id) -> f64 {
        self.classes[self.root(x)].scale
    }

    /// Fixes a value's scale, and returns it.
    pub fn freeze(&mut self, x: Id) -> f64 {
        let root = self.root(x);
        self.classes[root].elastic = false;
        self.classes[root].scale
    }

    /// Appends a step with `count` results like `node`, and returns the first.
    pub fn emit(&mut self, action: Action, operands: &[Id], plain: Option<Plain>, node: Node, count: usize) -> Id {
        let first = self.nodes.len();
        self.nodes.extend(std::iter::repeat_n(node, count));
        self.steps.push(Step {
            action,
            origin: self.origin,
            operands: operands.into(),
            plain,
            results: first..first + count,
        });
        first
    }

    /// Rescales each operand as `how` sees fit, for this use and all later ones, and brings them to one depth.
    fn operands(&mut self, op: &Op, how: fn(&mut Self, Id, f64) -> Id) -> SmallVec<[Id; 2]> {
        let mut operands: SmallVec<[Id; 2]> = SmallVec::new();
        for x in op.operands.iter().filter(|&&x| self.module.ty(x).is_secret()).map(|x| x.index()) {
            self.forms[x] = how(self, self.forms[x], self.needs.ahead[x]);
            operands.push(self.forms[x]);
        }
        let depth = operands.iter().map(|&x| self.nodes[x].depth).max().unwrap_or(0);
        operands.iter_mut().for_each(|x| *x = self.descend(*x, depth));
        operands
    }

    fn place(&mut self, op: &Op) -> Result<()> {
        use HisaOp::*;
        let form = |at: usize| self.forms[op.operands[at].index()];
        let plain = op.operands.last().and_then(|x| self.plains.get(x).copied());
        let floor = op.results.first().map_or(0.0, |result| self.needs.floor[result.index()]);
        let (operands, node): (SmallVec<[Id; 2]>, Node) = match &op.kind {
            Kind::Hisa(Encode { values }) => {
                self.plains.insert(
                    op.results[0],
                    if values.is_some() { Plain::Inline(self.origin) } else { Plain::Vector(form(0)) },
                );
                return Ok(());
            }
            Kind::Hisa(Decrypt) => {
                let x = form(0);
                self.exits.push((x, UNKNOWN_ROOM, false));
                let decrypted = self.emit(Action::Original, &[x], None, self.nodes[x], 1);
                let vector = self.emit(Action::Decode, &[decrypted], None, self.nodes[x], 1);
                self.plains.insert(op.results[0], Plain::Decrypted(vector));
                return Ok(());
            }
            Kind::Hisa(Decode) if let Some(Plain::Decrypted(vector)) = plain => {
                self.forms[op.results[0].index()] = vector;
                return Ok(());
            }
            Kind::Hisa(Relinearize) if !self.nodes[form(0)].quadratic => {
                self.forms[op.results[0].index()] = form(0);
                return Ok(());
            }
            Kind::Tensor(_) | Kind::Hisa(Encrypt | Decode) => {
                let node = self.fresh(floor);
                // What is only decoded again must fit the modulus too.
                self.exits.extend(
                    plain.filter(|_| op.kind == Kind::Hisa(Decode)).map(|_| (self.nodes.len(), UNKNOWN_ROOM, false)),
                );
                (SmallVec::new(), node)
            }
            Kind::Hisa(Bootstrap { .. }) => {
                let operands = self.operands(op, Self::settle);
                self.exits.push((operands[0], UNKNOWN_ROOM, false));
                (operands, self.fresh(floor))
            }
            Kind::Hisa(Add | Sub) => {
                let [a, b] = self.equalize(form(0), form(1));
                ([a, b].into(), Node { quadratic: self.nodes[a].quadratic || self.nodes[b].quadratic, ..self.nodes[a] })
            }
            Kind::Hisa(kind @ (Mul | MulNoRelin)) => {
                let operands = self.operands(op, Self::settle);
                let scale = self.freeze(operands[0]) + self.freeze(operands[1]);
                let node = Node {
                    class: self.new_class(scale, false),
                    quadratic: *kind == MulNoRelin,
                    ..self.nodes[operands[0]]
                };
                (operands, node)
            }
            Kind::Hisa(RotLeft { .. } | RotRight { .. } | RotMany { .. }) => {
                let operands = self.operands(op, Self::lighten);
                let node = self.nodes[operands[0]];
                (operands, node)
            }
            _ if let Some(weight_bits) = self.needs.weight_bits(op) => {
                let operands = self.operands(op, Self::lighten);
                let scale = operands.iter().map(|&x| self.freeze(x)).fold(f64::NEG_INFINITY, f64::max) + weight_bits;
                let quadratic = operands.iter().any(|&x| self.nodes[x].quadratic);
                // Constants are added to the result at its scale, so it must reach the floor even if the weights need less.
                let node = Node { class: self.new_class(scale.max(floor), true), quadratic, ..self.nodes[operands[0]] };
                (operands, node)
            }
            Kind::Hisa(
                kind @ (AddPlain | SubPlain | AddScalar { .. } | SubScalar { .. } | MulScalar { .. } | Relinearize),
            ) => {
                // In (x + c) x, one rescale of x serves both factors.
                let shares = *kind != Relinearize
                    && [op.operands[0], op.results[0]].iter().all(|x| self.needs.multiplied[x.index()]);
                let x = if shares { self.operands(op, Self::settle)[0] } else { form(0) };
                let mut node = Node { quadratic: self.nodes[x].quadratic && *kind != Relinearize, ..self.nodes[x] };
                if let Some(gain) = Needs::exact_factor(op).filter(|&gain| gain != 0.0) {
                    let scale = self.freeze(x) + gain;
                    node.class = self.new_class(scale, false);
                }
                (SmallVec::from_slice(&[x]), node)
            }
            kind => return Err(Diagnostic::new(format!("{kind} cannot be placed"))),
        };
        let first = self.emit(Action::Original, &operands, plain, Node { floor, ..node }, op.results.len());
        op.results.iter().zip(first..).for_each(|(result, id)| self.forms[result.index()] = id);
        Ok(())
    }
}
