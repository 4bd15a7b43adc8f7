//! Writes the placed module.

use chet_dialects::hisa::{Ct, HisaOp, Params, Place, Scale};
use chet_dialects::{Kind, Module, Op, Type};
use chet_ir::{Loc, Result, Value};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::graph::{Action, NodeId, Plain, Step};

/// All that has been decided for an unplaced module.
pub(crate) struct Placement {
    pub params: Params,
    /// By node. Each has a place.
    pub(super) types: Vec<Ct>,
    pub(super) steps: Vec<Step>,
    pub(super) results: Vec<NodeId>,
}

impl Placement {
    /// Rewrites the module that it was made for.
    pub fn apply(self, module: &mut Module) -> Result<()> {
        let args = std::mem::take(&mut module.args);
        let results = std::mem::take(&mut module.results);
        let mut builder = Builder {
            types: &self.types,
            has_primes: self.params.modulus_bits.is_none(),
            values: Vec::with_capacity(self.types.len()),
            encodes: FxHashMap::default(),
        };
        module.forget_values();
        module.header.params = Some(self.params);
        module.header.plan.circuit = None;
        for ((_, port), ty) in args.into_iter().zip(&self.types) {
            builder.values.push(module.add_arg(Type::Ct(*ty), port));
        }
        // Steps come in the order of their origins. Those that serve the results may have none.
        let mut steps = self.steps.iter().peekable();
        let mut at = 0;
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
        module.results = self.results.iter().zip(results).map(|(&x, (_, port))| (builder.value(x), port)).collect();
        Ok(())
    }
}

struct Builder<'a> {
    types: &'a [Ct],
    has_primes: bool,
    /// By node.
    values: Vec<Value>,
    /// The ops with inline values, by their old index.
    encodes: FxHashMap<u32, Kind>,
}

impl Builder<'_> {
    fn value(&self, x: NodeId) -> Value {
        self.values[x.index()]
    }

    fn place(&self, x: NodeId) -> Place {
        self.types[x.index()].place.expect("every node has a place")
    }

    /// The op for a step that takes a ciphertext from one place to another.
    fn kind(&self, action: Action, origin: Option<&Op>, from: Place, to: Place) -> Kind {
        use HisaOp::*;
        let mut kind: Kind = match (action, origin) {
            (Action::Original, Some(op)) => op.kind.clone(),
            (Action::Rescale, _) if self.has_primes => Rescale { count: from.level - to.level }.into(),
            (Action::Rescale, _) => DivScalar { by: Some(1 << (from.level - to.level)) }.into(),
            (Action::Drop, _) => DropLevel { to: to.level }.into(),
            (Action::Lift, _) => MulScalar { value: 1.0, scale: Scale::ONE }.into(),
            (Action::Relinearize, _) => Relinearize.into(),
            (Action::Decode | Action::Original, _) => Decode.into(),
        };
        match &mut kind {
            Kind::Hisa(MulScalar { scale, .. }) => *scale = growth(from, to),
            Kind::Hisa(WeightedSum { scale, .. } | Linear { scale, .. }) => *scale = to.scale,
            _ => {}
        }
        kind
    }

    fn encode(&self, module: &mut Module, plain: Plain, place: Place, loc: &Loc) -> Result<Value> {
        let (encode, vector) = match plain {
            Plain::Inline(at) => (self.encodes[&at].clone(), None),
            Plain::Vector(x) | Plain::Decrypted(x) => (HisaOp::Encode { values: None }.into(), Some(self.value(x))),
        };
        Ok(module.push_op(encode, vector.as_slice(), &[Type::Pt(Some(place))], loc)?.results[0])
    }

    fn step(&mut self, module: &mut Module, step: &Step, origin: Option<&Op>) -> Result<()> {
        let nowhere = Loc::default();
        let loc = origin.map_or(&nowhere, |op| &op.loc);
        let to = self.place(step.result);
        let from = step.operands.first().map_or(to, |&x| self.place(x));
        let kind = self.kind(step.action, origin, from, to);

        let mut operands: SmallVec<[Value; 4]> = step.operands.iter().map(|&x| self.value(x)).collect();
        if let Some(plain) = step.plain {
            let scale = if kind == Kind::Hisa(HisaOp::MulPlain) { growth(from, to) } else { to.scale };
            operands.push(self.encode(module, plain, Place { scale, ..to }, loc)?);
        }
        let ty = Type::Ct(self.types[step.result.index()]);
        let op = module.push_op(kind, &operands, std::slice::from_ref(&ty), loc)?;
        if let (Action::Original, Some(origin)) = (step.action, origin) {
            op.notes.clone_from(&origin.notes);
        }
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

fn growth(from: Place, to: Place) -> Scale {
    Scale(to.scale.0 - from.scale.0)
}
