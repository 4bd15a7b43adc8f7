//! The type rules of the instructions.

use chet_ir::{Diagnostic, Result, Types, bail, ensure, limits};
use smallvec::smallvec;

use super::{Ct, HisaOp, Params, Place, Scale};
use crate::{Chet, Operands, Type};

struct Rule<'a> {
    name: &'static str,
    operands: Operands<'a>,
    slots: usize,
}

pub(crate) fn infer(op: &HisaOp, operands: Operands<'_>, declared: &[Type]) -> Result<Types<Chet>> {
    let header = operands.header();
    let Some(slots) = header.slots else { bail!("hisa.{} needs a hisa module, with `slots`", op.info().name) };
    let rule = Rule { name: op.info().name, operands, slots };
    let types = rule.results(op, declared)?;
    for ty in types.iter().filter(|ty| matches!(ty, Type::Ct(_) | Type::Pt(_))) {
        Place::verify(ty.place(), header)?;
    }
    Ok(types)
}

impl<'a> Rule<'a> {
    fn wrong_operand(&self, at: usize, wanted: &str) -> Diagnostic {
        let (operand, ty) = (self.operands.name(at), self.operands.ty(at));
        Diagnostic::new(format!("hisa.{} needs {wanted}", self.name)).label(format!("{operand} is {ty}"))
    }

    fn ct(&self, at: usize) -> Result<Ct> {
        if let Type::Ct(ct) = self.operands.ty(at) { Ok(*ct) } else { Err(self.wrong_operand(at, "a ciphertext")) }
    }

    fn relinearized(&self, at: usize) -> Result<Ct> {
        let error = || self.wrong_operand(at, "a ciphertext of degree 1").help("apply hisa.relinearize first");
        Some(self.ct(at)?).filter(|ct| !ct.quadratic).ok_or_else(error)
    }

    fn pt(&self, at: usize) -> Result<Option<Place>> {
        if let Type::Pt(place) = self.operands.ty(at) { Ok(*place) } else { Err(self.wrong_operand(at, "a plaintext")) }
    }

    fn mismatch(
        &self,
        at: usize,
        what: &str,
        first: impl std::fmt::Display,
        other: impl std::fmt::Display,
    ) -> Diagnostic {
        let label = format!("{} has {what} {first}, {} has {other}", self.operands.name(0), self.operands.name(at));
        Diagnostic::new(format!("operands of hisa.{} have different {what}s", self.name))
            .label(label)
            .help("run --insert-rescale")
    }

    /// The places of the first operand and another, which share a level.
    fn level_with(&self, at: usize) -> Result<Option<(Place, Place)>> {
        match self.operands.ty(0).place().zip(self.operands.ty(at).place()) {
            Some((a, b)) if a.level != b.level => Err(self.mismatch(at, "level", a.level, b.level)),
            places => Ok(places),
        }
    }

    fn sum(&self, quadratic: bool) -> Result<Ct> {
        let first = self.ct(0)?;
        match self.level_with(1)? {
            Some((a, b)) if !a.scale.matches(b.scale) => Err(self.mismatch(1, "scale", a.scale, b.scale)),
            _ => Ok(Ct { quadratic: quadratic || first.quadratic, ..first }),
        }
    }

    fn product(&self, quadratic: bool) -> Result<Ct> {
        let place = self.level_with(1)?.map(|(a, b)| Place { scale: Scale(a.scale.0 + b.scale.0), ..a });
        Ok(Ct { place, quadratic })
    }

    /// The result of an op that brings ciphertexts of one level to a given scale.
    fn combination(&self, scale: Scale, operand: fn(&Self, usize) -> Result<Ct>) -> Result<Ct> {
        let mut quadratic = false;
        for at in 0..self.operands.count() {
            quadratic |= operand(self, at)?.quadratic;
            self.level_with(at)?;
        }
        Ok(Ct { place: self.ct(0)?.place.map(|place| Place { scale, ..place }), quadratic })
    }

    fn placed(&self) -> Result<(&'a Params, Place)> {
        let error = || Diagnostic::new(format!("hisa.{} needs `params` in the module's attributes", self.name));
        let placed = self.operands.header().params.as_ref().zip(self.ct(0)?.place);
        placed.ok_or_else(|| error().help("leave it out, and run --select-params"))
    }

    fn lowered(&self, level: usize) -> Result<Ct> {
        let (params, place) = self.placed()?;
        let bits = match params.modulus_bits {
            Some(_) => (place.level - level) as f64,
            None => params.primes[level + 1..=place.level].iter().map(|&prime| (prime as f64).log2()).sum(),
        };
        Ok(Ct { place: Some(Place { level, scale: Scale(place.scale.0 - bits) }), ..self.ct(0)? })
    }

    fn divided(&self, by: Option<u64>) -> Result<Ct> {
        let divisor = match (by, (self.operands.count() > 1).then(|| self.operands.ty(1))) {
            (Some(divisor), None) | (None, Some(&Type::Int(divisor))) => divisor,
            _ => bail!("hisa.div_scalar needs either `by` or the result of a hisa.max_scalar_div"),
        };
        let (params, Place { level, .. }) = self.placed()?;
        ensure!(params.max_scalar_div(level, divisor) == divisor, "{divisor} is not a divisor that hisa.max_scalar_div would give at level {level}";
            help: "the largest there is {}", params.max_scalar_div(level, u64::MAX));
        let levels = if params.modulus_bits.is_some() { divisor.ilog2() as usize } else { usize::from(divisor > 1) };
        self.lowered(level - levels)
    }

    fn refreshed(&self, period: usize, to: Option<Place>) -> Result<Ct> {
        let (from, header) = (self.relinearized(0)?.place, self.operands.header());
        ensure!(
            period.is_power_of_two() && period <= self.slots,
            "the `period` of hisa.bootstrap must be a power of two, up to the {} slots",
            self.slots
        );
        let bootstrap = header.params.as_ref().and_then(|params| params.bootstrap.as_ref());
        if let (Some(bootstrap), Some(from), Some(to)) = (bootstrap, from, to) {
            bootstrap.verify_op(period * header.lanes(), from, to)?;
        }
        Ok(Ct { place: to, quadratic: false })
    }

    fn results(&self, op: &HisaOp, declared: &[Type]) -> Result<Types<Chet>> {
        use HisaOp::*;
        let (count, slots) = (self.operands.count(), self.slots);
        let written = declared.first().and_then(Type::place);
        let many = |ct: Ct, count: usize| {
            ensure!(
                (1..=limits::MAX_RESULTS).contains(&count),
                "hisa.{} needs 1 to {} results",
                self.name,
                limits::MAX_RESULTS
            );
            Ok(smallvec![Type::Ct(ct); count])
        };
        let ct = match op {
            Free => {
                self.pt(0).map(drop).or_else(|_| self.ct(0).map(drop))?;
                return Ok(Types::<Chet>::new());
            }
            Decrypt => return Ok([Type::Pt(self.ct(0)?.place)].into()),
            Decode => return self.pt(0).map(|_| [Type::Public([slots].into())].into()),
            Encode { values } => {
                let length = match (values, (count > 0).then(|| self.operands.ty(0))) {
                    (Some(values), None) => values.len(),
                    (None, Some(ty @ Type::Public(_))) => ty.elements(),
                    _ => bail!("hisa.encode needs either `values` or a public tensor"),
                };
                ensure!(length <= slots, "cannot encode {length} values in {slots} slots");
                return Ok([Type::Pt(written)].into());
            }
            MaxScalarDiv { bound } => {
                let (params, place) = self.placed()?;
                return Ok([Type::Int(params.max_scalar_div(place.level, *bound))].into());
            }
            RotMany { by } => return many(self.relinearized(0)?, by.len()),
            Linear { outputs, scale, terms, .. } => {
                let sound =
                    |term: &super::Term| term.output < *outputs && term.input < count && term.weights.len() <= slots;
                ensure!(
                    terms.iter().all(sound),
                    "a term of hisa.linear is outside its {count} operands, {outputs} results or {slots} slots"
                );
                return many(self.combination(*scale, Self::relinearized)?, *outputs);
            }
            Server { .. } => {
                (0..count).try_for_each(|at| self.ct(at).map(drop))?;
                ensure!(
                    declared.iter().all(|ty| matches!(ty, Type::Ct(_))),
                    "hisa.server needs the types of its results"
                );
                return Ok(declared.into());
            }
            Encrypt => Ct { place: self.pt(0)?, quadratic: false },
            Copy | AddScalar { .. } | SubScalar { .. } => self.ct(0)?,
            RotLeft { .. } | RotRight { .. } => self.relinearized(0)?,
            Add | Sub => self.sum(self.ct(1)?.quadratic)?,
            AddPlain | SubPlain => self.pt(1).and_then(|_| self.sum(false))?,
            Mul | MulNoRelin => {
                self.relinearized(0).and(self.relinearized(1)).and_then(|_| self.product(*op == MulNoRelin))?
            }
            MulPlain => self.pt(1).and_then(|_| self.product(self.ct(0)?.quadratic))?,
            MulScalar { value, scale } => {
                let ct = self.ct(0)?;
                ensure!(value.is_finite(), "hisa.mul_scalar needs a finite number");
                ensure!(ct.place.is_none() || *scale != Scale::ONE || (value - value.round()).abs() <= 1e-9 * value.abs().max(1.0),
                    "hisa.mul_scalar would round {value} to a whole number"; help: "give it a `scale`, or run --insert-rescale");
                Ct { place: ct.place.map(|place| Place { scale: Scale(place.scale.0 + scale.0), ..place }), ..ct }
            }
            WeightedSum { weights, scale } => {
                ensure!(
                    weights.len() == count && weights.iter().all(|w| w.is_finite()),
                    "hisa.weighted_sum needs one finite weight for each operand"
                );
                self.combination(*scale, Self::ct)?
            }
            Relinearize => Ct { quadratic: false, ..self.ct(0)? },
            Bootstrap { period } => self.refreshed(period.unwrap_or(slots), written)?,
            DivScalar { by } => self.divided(*by)?,
            Rescale { count } => {
                let (params, Place { level, .. }) = self.placed()?;
                ensure!(params.modulus_bits.is_none(), "hisa.rescale needs `primes`"; help: "use hisa.div_scalar");
                ensure!((1..=level).contains(count), "cannot rescale by {count} primes at level {level}"; help: "run --select-params");
                self.lowered(level - count)?
            }
            DropLevel { to } => {
                let place = self.placed()?.1;
                ensure!(*to <= place.level, "cannot drop from level {} to {to}", place.level);
                Ct { place: Some(Place { level: *to, ..place }), ..self.ct(0)? }
            }
        };
        Ok([Type::Ct(ct)].into())
    }
}
