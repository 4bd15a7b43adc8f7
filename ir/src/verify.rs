//! The verifier. It runs after parsing and after each pass, and holds that:
//!
//! 1. the header and arguments are sound, by the dialect's rules;
//! 2. each value is defined once, before its uses;
//! 3. each op has the operands that it declares, and the result types that its rule gives;
//! 4. the dialect's rules for a whole module hold.
//!
//! It reads each op once, so that a module which outgrows the cache costs no more for each.

use crate::{Audit, Diagnostic, Dialect, Module, Op, Result, Types, ensure};

impl<D: Dialect> Module<D> {
    /// The inferred types of an op's results, which agree with any that are written.
    fn check(&self, op: &Op<D>) -> Result<Types<D>> {
        let declared: Types<D> = op.results.iter().map(|&result| self.ty(result).clone()).collect();
        let (inferred, name) = (self.infer(&op.kind, &op.operands, &declared)?, D::op_name(&op.kind));
        ensure!(inferred.len() == declared.len(), "{name} has {} results, not {}", inferred.len(), declared.len());
        for (declared, inferred) in declared.iter().zip(&inferred) {
            if *declared != D::Type::default() && !D::agrees(declared, inferred) {
                let error = Diagnostic::new(format!("the result of {name} is {inferred}, not {declared}"));
                return Err(error.help("correct the type, or leave it out to have it inferred"));
            }
        }
        Ok(inferred)
    }

    /// Appends an op whose results have their types, if those are what its rule gives.
    pub fn push_checked(&mut self, op: Op<D>) -> Result<()> {
        self.check(&op).map_err(|error| self.error_at(&op.loc, error))?;
        self.ops.push(op);
        Ok(())
    }

    fn in_text(&self, error: Diagnostic) -> Diagnostic {
        error.in_source(self.source.as_ref())
    }

    /// Fills in the types that the text left out, and verifies the module.
    pub fn infer_and_verify(&mut self) -> Result<()> {
        let mut audit = D::Audit::start(self).map_err(|error| self.in_text(error))?;
        for at in 0..self.ops.len() {
            let op = &self.ops[at];
            let types = self.check(op).map_err(|error| self.error_at(&op.loc, error))?;
            for (result, ty) in op.results.clone().into_iter().zip(types) {
                if *self.ty(result) == D::Type::default() {
                    self.set_type(result, ty);
                }
            }
            let op = &self.ops[at];
            audit.op(self, op).map_err(|error| self.error_at(&op.loc, error))?;
        }
        audit.finish(self).map_err(|error| self.in_text(error))
    }

    /// Checks every invariant.
    pub fn verify(&self) -> Result<()> {
        let mut audit = D::Audit::start(self).map_err(|error| self.in_text(error))?;
        let mut defined = vec![false; self.value_count()];
        self.args.iter().for_each(|(arg, _)| defined[arg.index()] = true);
        for op in &self.ops {
            let mut check = || {
                ensure!(op.operands.iter().all(|value| defined[value.index()]), "an operand is not yet defined");
                for result in &op.results {
                    ensure!(!std::mem::replace(&mut defined[result.index()], true), "a value is defined twice");
                    ensure!(*self.ty(*result) != D::Type::default(), "a result has no type");
                }
                self.check(op).and_then(|_| audit.op(self, op))
            };
            check().map_err(|error| self.error_at(&op.loc, error))?;
        }
        ensure!(self.results.iter().all(|(value, _)| defined[value.index()]), "a returned value is not defined");
        audit.finish(self).map_err(|error| self.in_text(error))
    }
}
