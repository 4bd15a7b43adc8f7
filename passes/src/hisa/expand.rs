//! The pass `expand-fused`: writes each instruction of the Fused profile in the paper's own.

use std::collections::BTreeMap;

use chet_dialects::hisa::{HisaOp, MAX_DIVISOR_BITS, Place, Profile, Scale, Term, horner_steps};
use chet_dialects::{Module, Op, Type};
use chet_ir::{Result, Value};

use super::prepare::forget_liveness;
use crate::context::{Context, Pass};
use crate::model::noise::DEFAULT_WEIGHT_BITS;

pub(crate) const PASS: Pass = Pass {
    name: "expand-fused",
    doc: "Writes each instruction of the Fused profile in the paper's own.",
    options: &[],
    run,
};

struct Expander<'a> {
    new: &'a mut Module,
    op: &'a Op,
}

fn run(module: &mut Module, _: &Context) -> Result<()> {
    forget_liveness(module, PASS.name)?;
    module.replace_ops(|module, op| {
        let Some(instruction) = op.kind.hisa().filter(|instruction| instruction.profile() == Profile::Fused) else {
            return Ok(None);
        };
        let results = Expander { new: module, op }.expand(instruction, &op.operands)?;
        op.results.iter().zip(&results).for_each(|(&old, &new)| module.set_type(new, module.ty(old).clone()));
        Ok(Some(results))
    })
}

impl Expander<'_> {
    fn push(&mut self, instruction: HisaOp, operands: &[Value]) -> Result<Value> {
        self.new.push(instruction.into(), operands, &self.op.loc)
    }

    /// A product with weights, which keeps the precision that was noted for them.
    fn product(&mut self, instruction: HisaOp, operands: &[Value]) -> Result<Value> {
        let product = self.new.push_op(instruction.into(), operands, &[], &self.op.loc)?;
        product.notes.clone_from(&self.op.notes);
        product.notes.parts.clear();
        product.notes.weight_bits.get_or_insert(DEFAULT_WEIGHT_BITS);
        Ok(product.results[0])
    }

    fn rotate(&mut self, x: Value, by: usize) -> Result<Value> {
        if by.is_multiple_of(self.new.header.slots.unwrap_or(1)) {
            Ok(x)
        } else {
            self.push(HisaOp::RotLeft { by }, &[x])
        }
    }

    fn accumulate(&mut self, sum: Option<Value>, x: Value) -> Result<Option<Value>> {
        sum.map_or(Ok(x), |sum| self.push(HisaOp::Add, &[sum, x])).map(Some)
    }

    /// The level of `x`, and the scale that a factor needs to bring it to `scale`.
    fn factor(&self, x: Value, scale: Scale) -> Option<Place> {
        self.new.ty(x).place().map(|place| Place { scale: Scale(scale.0 - place.scale.0), ..place })
    }

    fn scaled(&mut self, x: Value, value: f64, scale: Scale) -> Result<Value> {
        let scale = self.factor(x, scale).map(|factor| factor.scale);
        // At a scale of one, the fused op rounds its weight too.
        let value = if scale == Some(Scale::ONE) { value.round() } else { value };
        self.product(HisaOp::MulScalar { value, scale: scale.unwrap_or(Scale::ONE) }, &[x])
    }

    /// Divides down to a level. To keep the scale, it first multiplies by each divisor.
    fn divide(&mut self, mut x: Value, to: usize, keep_scale: bool) -> Result<Value> {
        while let (Some(params), Some(Place { level, .. })) =
            (&self.new.header.params, self.new.ty(x).place().filter(|place| place.level > to))
        {
            let bound = if params.modulus_bits.is_some() {
                1 << (level - to).min(MAX_DIVISOR_BITS)
            } else {
                1 << MAX_DIVISOR_BITS
            };
            if keep_scale {
                let scale = Scale((params.max_scalar_div(level, bound) as f64).log2());
                x = self.push(HisaOp::MulScalar { value: 1.0, scale }, &[x])?;
            }
            let divisor = self.push(HisaOp::MaxScalarDiv { bound }, &[x])?;
            chet_ir::ensure!(*self.new.ty(divisor) != Type::Int(1), "a prime is too large to divide by");
            x = self.push(HisaOp::DivScalar { by: None }, &[x, divisor])?;
        }
        Ok(x)
    }

    fn linear(
        &mut self,
        inputs: &[Value],
        outputs: usize,
        scale: Scale,
        terms: &[Term],
        horner: bool,
    ) -> Result<Vec<Value>> {
        let (mut babies, mut groups) = (BTreeMap::new(), BTreeMap::new());
        let slots = self.new.header.slots.unwrap_or(1);
        for term in terms.iter().filter(|term| !(horner && term.is_zero())) {
            let rotated = match babies.get(&(term.input, term.baby)) {
                Some(&rotated) => rotated,
                None => self.rotate(inputs[term.input], term.baby)?,
            };
            babies.insert((term.input, term.baby), rotated);
            let (encode, ty) =
                (HisaOp::Encode { values: Some(term.weights.clone()) }, Type::Pt(self.factor(rotated, scale)));
            let weights = self.new.push_op(encode.into(), &[], &[ty], &self.op.loc)?.results[0];
            let product = self.product(HisaOp::MulPlain, &[rotated, weights])?;
            let sum: &mut Option<Value> =
                groups.entry((term.output, if horner { term.giant % slots } else { term.giant })).or_default();
            *sum = self.accumulate(*sum, product)?;
        }
        let mut sums = vec![None; outputs];
        let groups = groups.into_iter().filter_map(|(key, sum)| Some((key, sum?)));
        if horner {
            for (((output, _), sum), step) in groups.rev().zip(horner_steps(terms, slots).into_values().rev()) {
                let total = self.accumulate(sums[output], sum)?;
                sums[output] = total.map(|total| self.rotate(total, step)).transpose()?;
            }
        } else {
            for ((output, giant), sum) in groups {
                let rotated = self.rotate(sum, giant)?;
                sums[output] = self.accumulate(sums[output], rotated)?;
            }
        }
        sums.into_iter().map(|sum| sum.map_or_else(|| self.scaled(inputs[0], 0.0, scale), Ok)).collect()
    }

    fn expand(&mut self, instruction: &HisaOp, operands: &[Value]) -> Result<Vec<Value>> {
        let (x, level) = (operands[0], self.new.ty(operands[0]).place().map_or(0, |place| place.level));
        match instruction {
            HisaOp::Rescale { count } => Ok(vec![self.divide(x, level - count, false)?]),
            HisaOp::DropLevel { to } => Ok(vec![self.divide(x, *to, true)?]),
            HisaOp::RotMany { by } => by.iter().map(|&by| self.rotate(x, by)).collect(),
            HisaOp::Linear { outputs, scale, terms, horner } => self.linear(operands, *outputs, *scale, terms, *horner),
            HisaOp::WeightedSum { weights, scale } => {
                let sum = operands.iter().zip(weights).try_fold(None, |sum, (&x, &weight)| {
                    let product = self.scaled(x, weight, *scale)?;
                    self.accumulate(sum, product)
                });
                Ok(sum?.into_iter().collect())
            }
            other => Ok(vec![self.push(other.clone(), operands)?]),
        }
    }
}
