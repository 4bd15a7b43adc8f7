//! Ends a placement: sizes the modulus, lowers the results, and writes the placed module.

use chet_dialects::hisa::{Ct, HisaOp, Params, Place, Scale};
use chet_dialects::{Kind, Module, Op, Type};
use chet_ir::{Diagnostic, Loc, Result, Value};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::placer::{Action, Id, Placer, Plain, Step};
use crate::depth::too_deep;

impl Placer<'_> {
    /// The bits of the whole modulus that a value's depth and scale account for.
    fn spent(&self, x: Id) -> f64 {
        self.chain.bits_above(self.nodes[x].depth) + self.scale(x)
    }

    /// The bits that the whole modulus needs. Values that are never decrypted may wrap around it without harm.
    /// Unless `generous`, a value of unknown range is taken to be small.
    pub fn modulus_bits(&self, generous: bool) -> f64 {
        let deepest = self.nodes.iter().map(|node| self.chain.bits_above(node.depth) + 1.0);
        let exits =
            self.exits.iter().map(|&(x, room, known)| self.spent(x) + if known || generous { room } else { 1.0 });
        deepest.chain(exits).fold(0.0, f64::max)
    }

    /// Adds the primes that are never rescaled away in the program's body. The last is as large as a result needs.
    pub fn close_chain(&mut self) {
        let needed = self.modulus_bits(true);
        let last = self.exits.iter().map(|&(x, room, _)| self.nodes[x].floor + room + 0.5).fold(0.0, f64::max);
        let start = self.chain.primes.len();
        loop {
            let chain = &mut self.chain;
            let missing = needed - chain.bits_above(chain.primes.len());
            if missing <= 0.0 && chain.primes.len() > start {
                return chain.close();
            }
            let count = ((missing + 0.1) / chain.most).ceil();
            let last = last.clamp((missing / count.max(1.0)).min(chain.most), chain.most);
            let bits = if count > 1.0 { (missing - last) / (count - 1.0) } else { missing };
            chain.extend((bits + 0.1).clamp(chain.least, chain.most));
        }
    }

    /// Brings each result to the lowest level that holds it, so that it is small to send.
    pub fn lower_results(&mut self) {
        for at in 0..self.module.results.len() {
            let (x, room, _) = self.exits[at];
            if self.module.ty(self.module.results[at].0).is_secret() && !self.chain.powers_of_two {
                let (count, whole) = (self.chain.primes.len(), self.chain.bits_above(self.chain.primes.len()));
                let x = if self.nodes[x].quadratic { x } else { self.shed(x, count - 1) };
                let holds = |depth: &usize| whole - self.chain.bits_above(*depth) >= self.scale(x) + room;
                let lowest = (self.nodes[x].depth..count).take_while(holds).last().unwrap_or(self.nodes[x].depth);
                self.exits[at].0 = self.drop_to(x, lowest);
            }
        }
    }

    /// The error for a modulus of `needed` bits, with what each layer on the deepest path spends.
    pub fn too_deep(&self, needed: f64, security: usize) -> Diagnostic {
        let deepest =
            |values: &mut dyn Iterator<Item = Id>| values.max_by(|&a, &b| self.spent(a).total_cmp(&self.spent(b)));
        let (mut at, mut spent) = (deepest(&mut self.exits.iter().map(|exit| exit.0)), Vec::new());
        for step in self.steps.iter().rev() {
            if let Some(result) = at.filter(|at| step.results.contains(at)) {
                at = deepest(&mut step.operands.iter().copied());
                spent.extend(
                    at.zip(self.module.ops.get(step.origin)).map(|(x, op)| (op, self.spent(result) - self.spent(x))),
                );
            }
        }
        too_deep(needed, security, spent.into_iter().rev())
    }

    pub fn finish(self, params: Params) -> Placement {
        let top = params.top_level();
        let ciphertext = |x: Id| {
            let place = Place { level: top - self.nodes[x].depth, scale: Scale(self.scale(x) + 0.0) };
            (place, self.nodes[x].quadratic)
        };
        Placement {
            nodes: (0..self.nodes.len()).map(ciphertext).collect(),
            results: self.exits.iter().map(|exit| exit.0).collect(),
            steps: self.steps,
            params,
        }
    }
}

/// All that has been decided for an unplaced module.
pub(super) struct Placement {
    params: Params,
    /// By `Id`: its place, and whether it has degree 2.
    nodes: Vec<(Place, bool)>,
    steps: Vec<Step>,
    results: Vec<Id>,
}

impl Placement {
    /// Rewrites the module that it was made for.
    pub fn apply(self, module: &mut Module) -> Result<()> {
        let (args, results) = (std::mem::take(&mut module.args), std::mem::take(&mut module.results));
        let (values, powers_of_two) = (Vec::with_capacity(self.nodes.len()), self.params.modulus_bits.is_some());
        let mut builder = Builder { nodes: &self.nodes, powers_of_two, values, encodes: FxHashMap::default() };
        module.forget_values();
        module.header.params = Some(self.params);
        for (id, (_, port)) in args.into_iter().enumerate() {
            builder.values.push(module.add_arg(builder.ciphertext(id), port));
        }
        // Steps come in the order of their origins. Those that serve the results may have none.
        let (mut steps, mut at) = (self.steps.iter().peekable(), 0);
        module.rewrite_ops(|module, op| {
            while let Some(step) = steps.next_if(|step| step.origin <= at) {
                builder.step(module, step, Some(&op))?;
            }
            if let Kind::Hisa(HisaOp::Encode { values: Some(_) }) = op.kind {
                builder.encodes.insert(at, op.kind);
            }
            at += 1;
            Ok(())
        })?;
        steps.try_for_each(|step| builder.step(module, step, None))?;
        module.results = self.results.iter().zip(results).map(|(&x, (_, port))| (builder.values[x], port)).collect();
        Ok(())
    }
}

struct Builder<'a> {
    nodes: &'a [(Place, bool)],
    powers_of_two: bool,
    /// By `Id`.
    values: Vec<Value>,
    /// The ops with inline values, by their old index.
    encodes: FxHashMap<usize, Kind>,
}

impl Builder<'_> {
    fn ciphertext(&self, x: Id) -> Type {
        Type::Ct(Ct { place: Some(self.nodes[x].0), quadratic: self.nodes[x].1 })
    }

    fn step(&mut self, module: &mut Module, step: &Step, origin: Option<&Op>) -> Result<()> {
        use HisaOp::*;
        let (nowhere, to) = (Loc::default(), self.nodes[step.results.start].0);
        let (loc, from) =
            (origin.map_or(&nowhere, |op| &op.loc), step.operands.first().map_or(to, |&x| self.nodes[x].0));
        let growth = Scale(to.scale.0 - from.scale.0);
        let mut kind: Kind = match (step.action, origin) {
            (Action::Original, Some(op)) => op.kind.clone(),
            (Action::Rescale, _) if self.powers_of_two => DivScalar { by: Some(1 << (from.level - to.level)) }.into(),
            (Action::Rescale, _) => Rescale { count: from.level - to.level }.into(),
            (Action::Drop, _) => DropLevel { to: to.level }.into(),
            (Action::Lift, _) => MulScalar { value: 1.0, scale: growth }.into(),
            (Action::Relinearize, _) => Relinearize.into(),
            (Action::Decode | Action::Original, _) => Decode.into(),
        };
        match &mut kind {
            Kind::Hisa(MulScalar { scale, .. }) => *scale = growth,
            Kind::Hisa(WeightedSum { scale, .. } | Linear { scale, .. }) => *scale = to.scale,
            _ => {}
        }
        let mut operands: SmallVec<[Value; 4]> = step.operands.iter().map(|&x| self.values[x]).collect();
        if let Some(plain) = step.plain {
            let (encode, vector) = match plain {
                Plain::Inline(at) => (self.encodes[&at].clone(), None),
                Plain::Vector(vector) | Plain::Decrypted(vector) => {
                    (Encode { values: None }.into(), Some(self.values[vector]))
                }
            };
            let ty = Type::Pt(Some(if kind == Kind::Hisa(MulPlain) { Place { scale: growth, ..to } } else { to }));
            operands.push(module.push_op(encode, vector.as_slice(), &[ty], loc)?.results[0]);
        }
        let ty = self.ciphertext(step.results.start);
        let op = module.push_op(kind, &operands, std::slice::from_ref(&ty), loc)?;
        origin
            .filter(|_| step.action == Action::Original)
            .into_iter()
            .for_each(|origin| op.notes.clone_from(&origin.notes));
        for result in op.results.clone() {
            // The planned scale replaces the inferred one, so that roundings cannot add up along the program.
            if module.ty(result).is_secret() {
                module.set_type(result, ty.clone());
            }
            self.values.push(result);
        }
        Ok(())
    }
}
