//! Gathers runs of elementwise arithmetic into polynomials.
//!
//! Each secret value is held as a polynomial of some value of the new module, and gets ops of its own only when
//! something other than arithmetic needs it.

use std::rc::Rc;

use chet_dialects::tensor::{Function, TensorOp, constants};
use chet_dialects::{Module, Op, Rewriter};
use chet_ir::{Dense, Result, Value};
use rustc_hash::FxHashMap;

use super::activations::recognize;
use super::array::Array;
use super::polynomial::Polynomial;

/// The highest degree that products are multiplied out to.
const MAX_GATHERED: usize = 32;
/// The same for a polynomial of a shifted value, whose terms then cancel more with each degree.
const MAX_SHIFTED: usize = 4;
/// The same for a product of two polynomials that each have several terms.
const MAX_CONVOLVED: usize = 8;

pub(super) fn gather(module: &Module) -> Result<Module> {
    let mut gatherer = Gatherer {
        rewriter: Rewriter::new(module),
        constants: constants(module)?,
        uses: module.use_counts(),
        definitions: module.definitions(),
        forms: vec![None; module.value_count()],
        pending: vec![false; module.value_count()],
        activations: FxHashMap::default(),
    };
    let mut unread = gatherer.uses.clone();
    for op in &module.ops {
        gatherer.visit(op)?;
        for at in op.operands.iter().map(|operand| operand.index()) {
            unread[at] -= 1;
            // A value that has its ops and no more users needs no form.
            gatherer.forms[at].take_if(|_| unread[at] == 0 && !gatherer.pending[at]);
        }
    }
    module.results.iter().try_for_each(|(value, _)| gatherer.compute(*value).map(drop))?;
    Ok(gatherer.rewriter.finish())
}

/// What an old value equals.
struct Form {
    /// A value of the new module.
    base: Value,
    polynomial: Polynomial,
    /// An old value, and the affine function of it that also gives this one. It saves doing that value's products again.
    shortcut: Option<(Value, Polynomial)>,
}

impl Form {
    fn new(base: Value, polynomial: Polynomial) -> Self {
        Self { base, polynomial, shortcut: None }
    }
}

struct Gatherer<'a> {
    rewriter: Rewriter<'a>,
    constants: Vec<Option<Dense>>,
    uses: Vec<u32>,
    definitions: Vec<Option<u32>>,
    forms: Vec<Option<Rc<Form>>>,
    /// Whether an old value has a form, and no ops yet.
    pending: Vec<bool>,
    /// For each activation of the new module: the op, and its argument.
    activations: FxHashMap<Value, (&'a TensorOp, Rc<Form>)>,
}

impl<'a> Gatherer<'a> {
    fn form(&self, value: Value) -> Rc<Form> {
        let plain = || Rc::new(Form::new(self.rewriter.get(value), Polynomial::x()));
        self.forms[value.index()].clone().unwrap_or_else(plain)
    }

    /// The new value for an old one. A shortcut leads to a form that has none, so this recurses once at most.
    fn compute(&mut self, value: Value) -> Result<Value> {
        if std::mem::take(&mut self.pending[value.index()]) {
            let (form, old) = (self.form(value), self.rewriter.old);
            let (base, polynomial) = match &form.shortcut {
                Some((source, affine)) => (self.compute(*source)?, affine),
                None => (form.base, &form.polynomial),
            };
            let at = self.definitions[value.index()].expect("only a result has a form");
            let new = polynomial.emit(&mut self.rewriter.new, base, &old.ops[at as usize].loc)?;
            self.rewriter.set(value, new);
        }
        Ok(self.rewriter.get(value))
    }

    fn visit(&mut self, op: &'a Op) -> Result<()> {
        let result = op.results[0];
        if let Some(form) = self.combine(op)?.filter(|form| form.polynomial.is_computable()) {
            // A shared step such as a batch norm is what later polynomials are of, and can go into earlier weights.
            let polynomial = &form.polynomial;
            let stands_alone = self.uses[result.index()] > 1 && polynomial.degree() == 1 && !is_tame(polynomial);
            (self.forms[result.index()], self.pending[result.index()]) = (Some(Rc::new(form)), true);
            if stands_alone {
                self.compute(result)?;
                self.forms[result.index()] = None;
            }
            return Ok(());
        }
        op.operands.iter().try_for_each(|&operand| self.compute(operand).map(drop))?;
        self.rewriter.keep(op);
        if let Some(kind @ TensorOp::Activation { .. }) = op.kind.tensor() {
            self.activations.insert(self.rewriter.get(result), (kind, self.form(op.operands[0])));
        }
        Ok(())
    }

    /// The form of an op's result, if it is elementwise arithmetic on one value.
    fn combine(&mut self, op: &Op) -> Result<Option<Form>> {
        let old = self.rewriter.old;
        let (shape, kind) = (old.ty(op.results[0]).shape(), op.kind.tensor());
        if op.operands.iter().any(|&operand| old.ty(operand).is_secret() && old.ty(operand).shape() != shape) {
            return Ok(None);
        }
        if let Some((x, outer)) = as_polynomial(old, op, &self.constants) {
            let undefined = "this batch norm has a variance plus epsilon that is not above zero, or overflows";
            if !outer.is_computable() {
                return Err(old.error_at(&op.loc, undefined.to_owned()));
            }
            return self.apply(&outer, x).map(Some);
        }
        let (Some(kind @ (TensorOp::Add | TensorOp::Sub | TensorOp::Mul)), &[a, b]) = (kind, &op.operands[..]) else {
            return Ok(None);
        };
        if a == b && *kind == TensorOp::Mul {
            return self.apply(&Polynomial::new([0.0, 0.0, 1.0]), a).map(Some);
        }
        let (a, b) = (self.form(a), self.form(b));
        if a.base != b.base {
            return match kind {
                TensorOp::Mul => self.gated(&a, &b, op).or_else(|| self.gated(&b, &a, op)).transpose(),
                _ => Ok(None),
            };
        }
        let (p, q) = (&a.polynomial, &b.polynomial);
        let polynomial = match kind {
            TensorOp::Add => Some(p.plus(q)),
            TensorOp::Sub => Some(p.plus(&q.times(&Polynomial::new([-1.0])))),
            _ => multiplies_out(p, q).then(|| p.times(q)),
        };
        Ok(polynomial.map(|polynomial| Form::new(a.base, polynomial)))
    }

    /// The form of `outer(x)`.
    fn apply(&mut self, outer: &Polynomial, x: Value) -> Result<Form> {
        let form = self.form(x);
        let (inner, degree) = (&form.polynomial, form.polynomial.degree() * outer.degree());
        let expands = match (outer.degree(), inner.degree()) {
            (0 | 1, _) | (_, 0) => true,
            (_, 1) => is_tame(inner) && (degree <= MAX_SHIFTED || inner.is_monomial() && degree <= MAX_GATHERED),
            _ => inner.is_monomial() && outer.is_monomial() && degree <= MAX_GATHERED,
        };
        let Some(polynomial) = expands.then(|| outer.of(inner)).filter(Polynomial::is_computable) else {
            return Ok(Form::new(self.compute(x)?, outer.clone()));
        };
        let shortcut = match &form.shortcut {
            _ if outer.degree() != 1 || inner.degree() < 2 => None,
            Some((source, affine)) => Some((*source, outer.of(affine))).filter(|(_, affine)| affine.is_computable()),
            None => (self.uses[x.index()] > 1 || outer.uniform().is_none()).then(|| (x, outer.clone())),
        };
        Ok(Form { base: form.base, polynomial, shortcut })
    }

    /// The form of `z * weight`, if that is one activation.
    fn gated(&mut self, z: &Form, weight: &Form, op: &Op) -> Option<Result<Form>> {
        let (gate, mut argument) = self.activations.get(&weight.base).map(|(gate, argument)| (*gate, argument))?;
        let after_softplus = argument.base != z.base;
        if after_softplus {
            let (first, inner) = self.activations.get(&argument.base)?;
            let is_softplus = matches!(first, TensorOp::Activation { function: Function::Softplus, .. });
            argument =
                (is_softplus && argument.polynomial == Polynomial::x() && inner.base == z.base).then_some(inner)?;
        }
        let gated = recognize(&z.polynomial, &weight.polynomial, gate, after_softplus, &argument.polynomial)?;
        let (new, kind) =
            (&mut self.rewriter.new, TensorOp::Activation { function: gated.function, alpha: 0.0, beta: 0.0 });
        let argument = z.polynomial.times(&Polynomial::new([gated.inner])).emit(new, z.base, &op.loc);
        let value = argument.and_then(|argument| new.push(kind.into(), &[argument], &op.loc));
        Some(value.map(|value| Form::new(value, Polynomial::new([0.0, gated.outer]))))
    }
}

/// Whether a polynomial can be a factor of another without making it differ by element, or lose precision.
fn is_tame(polynomial: &Polynomial) -> bool {
    polynomial.uniform().is_some() && polynomial.has_small_roots()
}

fn multiplies_out(p: &Polynomial, q: &Polynomial) -> bool {
    let degree = p.degree() + q.degree();
    (degree <= 2 && (p.has_small_roots() || q.has_small_roots()))
        || (degree <= MAX_GATHERED && (p.is_monomial() || q.is_monomial()))
        || (degree <= MAX_CONVOLVED && is_tame(p) && is_tame(q))
}

/// If an op is a polynomial of its one secret operand, element by element: that operand, and the polynomial.
pub(super) fn as_polynomial(module: &Module, op: &Op, constants: &[Option<Dense>]) -> Option<(Value, Polynomial)> {
    let at = op.operands.iter().position(|&operand| module.ty(operand).is_secret())?;
    let (x, shape) = (op.operands[at], module.ty(op.results[0]).shape());
    if module.ty(x).shape() != shape {
        return None;
    }
    let constant = |at: usize| constants[op.operands[at].index()].as_ref().map(Array::from);
    let polynomial = match op.kind.tensor()? {
        TensorOp::Poly { coefficients } => Polynomial::new(coefficients.iter().copied()),
        TensorOp::Add => Polynomial::new([constant(1 - at)?, 1.0.into()]),
        TensorOp::Sub if at == 0 => Polynomial::new([constant(1)?.times(&(-1.0).into()), 1.0.into()]),
        TensorOp::Sub => Polynomial::new([constant(0)?, (-1.0).into()]),
        TensorOp::Mul => Polynomial::new([0.0.into(), constant(1 - at)?]),
        TensorOp::BatchNorm { epsilon } => {
            let [scale, bias, mean, variance] = std::array::from_fn(|at| constant(1 + at));
            let factor = scale?.zip(&variance?, |scale, variance| scale / (variance + epsilon).sqrt());
            let offset = bias?.zip(&factor.times(&mean?), |bias, mean| bias - mean);
            Polynomial::new([offset, factor].map(|mut vector| {
                vector.shape.resize(shape.len() - 1, 1);
                vector
            }))
        }
        _ => return None,
    };
    Some((x, polynomial))
}
