//! Proves the bound of a program whose instructions have allowances, as those of trees do.
//!
//! The kernel has worked out how large each stage's errors may be, whatever the input. This checks a placed program
//! against that. The rounding of weights is computed exactly, as the encoder makes it. Only the noise is left to chance.

use chet_backend_heaan::noise::{self, EncodingErrors};
use chet_dialects::hisa::{HisaOp, Params, Term};
use chet_dialects::{Interface, Module, Op, Port, Type};
use chet_ir::{Result, Value};
use chet_runtime::{literal, tier_literals};
use rayon::prelude::*;

use crate::model::comparisons::STAGE_NOISE;
use crate::model::noise::budget;

/// Whether every instruction either has an allowance, or passes errors on at their own size.
pub(crate) fn cover(module: &Module) -> bool {
    use HisaOp::*;
    let is_covered = |op: &Op| match op.kind.hisa() {
        Some(Linear { .. } | Mul | MulNoRelin) => op.notes.allowance.is_some(),
        Some(MulScalar { value, .. }) => *value == 1.0,
        Some(Add | Sub | AddPlain | AddScalar { .. } | Encode { .. } | RotLeft { .. } | RotRight { .. }) => true,
        Some(RotMany { .. } | Relinearize | Rescale { .. } | DropLevel { .. }) => true,
        _ => false,
    };
    module.ops.iter().any(|op| op.notes.allowance.is_some()) && module.ops.iter().all(is_covered)
}

/// The variance that each kind of step adds to a slot, at a scale of 1.
struct Variances {
    encryption: f64,
    division: f64,
    /// By level, in the noisiest tier that works there.
    switches: Vec<f64>,
}

impl Variances {
    fn of(params: &Params) -> Self {
        let literal = literal(params);
        let tiers = tier_literals(params);
        let switch = |level: usize| {
            let working = tiers[..=params.tier_at(level)].iter();
            working.map(|tier| noise::key_switch(tier, level).direct.powi(2)).fold(0.0, f64::max)
        };
        Self {
            encryption: noise::public_encryption(&literal).total(literal.ring).powi(2),
            division: noise::rounding(&literal, 1).total(literal.ring).powi(2),
            switches: (0..=params.top_level()).map(switch).collect(),
        }
    }
}

struct Check<'a> {
    module: &'a Module,
    steps: Variances,
    encoder: EncodingErrors,
    /// By value: the variance of the noise that it has gained since the last instruction with an allowance.
    variances: Vec<f64>,
    /// By value: the most that a slot can hold, where that is over 1.
    sizes: Vec<f64>,
}

impl Check<'_> {
    fn factor(&self, value: Value) -> f64 {
        self.module.ty(value).place().map_or(1.0, |place| place.scale.factor())
    }

    /// The variance of a key switch on a value, without its division.
    fn switch(&self, value: Value) -> f64 {
        let level = self.module.ty(value).place().map_or(0, |place| place.level);
        self.steps.switches[level] / self.factor(value).powi(2)
    }

    fn division(&self, value: Value) -> f64 {
        self.steps.division / self.factor(value).powi(2)
    }

    /// The most that the rounding of some terms' weights, which add to one result, can come to in a slot.
    fn rounding(&self, op: &Op, terms: &[Term]) -> f64 {
        let header = &self.module.header;
        let (lanes, width) = (header.lanes(), header.width());
        let add = |mut sums: Vec<f64>, term: &Term| {
            let operand = op.operands[term.input];
            let factor = self.factor(op.results[term.output]) / self.factor(operand);
            let mut weights = vec![0.0; width];
            term.weights.for_each(|slot, weight| weights[slot * lanes..][..lanes].fill(weight));
            let mut errors = self.encoder.of(&weights, factor);
            errors.rotate_left(term.giant * lanes % width);
            let unit = self.sizes[operand.index()] / factor;
            sums.iter_mut().zip(errors).for_each(|(sum, error)| *sum += unit * error.abs());
            sums
        };
        // Fixed parts keep the sums the same on any number of threads.
        const PART: usize = 16;
        let parts: Vec<Vec<f64>> = terms.par_chunks(PART).map(|part| part.iter().fold(vec![0.0; width], add)).collect();
        (0..width).map(|slot| parts.iter().map(|part| part[slot]).sum()).fold(0.0, f64::max)
    }

    /// Follows one instruction, and returns the greatest of its errors as a multiple of its allowance.
    fn step(&mut self, op: &Op) -> f64 {
        use HisaOp::*;
        let Some(&result) = op.results.first().filter(|&&x| matches!(self.module.ty(x), Type::Ct(_))) else {
            return 0.0;
        };
        let operands = || op.operands.iter().map(|operand| self.variances[operand.index()]);
        let switched = self.switch(result) + self.division(result);
        let mut read = operands().fold(0.0, f64::max);
        let mut rounding = 0.0;
        let variance = match op.kind.hisa() {
            Some(Linear { terms, .. }) => {
                let babies = terms.iter().filter(|term| term.baby != 0).map(|term| op.operands[term.input]);
                read += babies.map(|operand| self.switch(operand)).fold(0.0, f64::max);
                let results: Vec<&[Term]> = terms.chunk_by(|a, b| a.output == b.output).collect();
                rounding = results.par_iter().map(|terms| self.rounding(op, terms)).reduce(|| 0.0, f64::max);
                let giants = results.iter().map(|terms| terms.chunk_by(|a, b| a.giant == b.giant).count()).max();
                switched * giants.unwrap_or(0) as f64
            }
            Some(Mul) => switched,
            Some(MulNoRelin) => 0.0,
            Some(RotLeft { .. } | RotRight { .. } | RotMany { .. } | Relinearize) => read + switched,
            Some(Rescale { .. }) => read + self.division(result),
            // A constant is rounded to within half a unit in each coefficient, which is far under a division's noise.
            Some(AddPlain | AddScalar { .. }) => read + self.division(result),
            _ => operands().sum(),
        };
        op.results.iter().for_each(|result| self.variances[result.index()] = variance);
        if op.notes.allowance.is_none() {
            let size = op.operands.iter().map(|operand| self.sizes[operand.index()]).fold(1.0, f64::max);
            op.results.iter().for_each(|result| self.sizes[result.index()] = size);
        }
        op.notes
            .allowance
            .as_ref()
            .map_or(0.0, |allowed| (read.sqrt() / allowed.noise).max(rounding / allowed.rounding))
    }
}

/// For a placed module that is covered: the most that its error can be, and the bits by which that passes the tolerance.
pub(super) fn worst_error(module: &Module) -> Result<Option<(f64, f64)>> {
    let Interface { inputs, outputs } = Interface::of(module)?;
    let params = module.header.params.as_ref().filter(|params| !params.primes.is_empty() && cover(module));
    let Some((params, budget)) = params.zip(budget(outputs.iter().map(|output| &output.port))) else { return Ok(None) };
    let mut check = Check {
        module,
        steps: Variances::of(params),
        encoder: EncodingErrors::new(module.header.width()),
        variances: vec![0.0; module.value_count()],
        sizes: vec![1.0; module.value_count()],
    };
    for (port, &value) in inputs.iter().flat_map(|input| input.values.iter().map(|value| (&input.port, value))) {
        check.variances[value.index()] = check.steps.encryption / check.factor(value).powi(2);
        check.sizes[value.index()] = Port::argument_range(port).map_or(1.0, |range| range.magnitude().max(1.0));
    }
    let of_stages = module.ops.iter().map(|op| check.step(op)).fold(0.0, f64::max);
    let of_results = module.results.iter().map(|(value, _)| check.variances[value.index()].sqrt() / STAGE_NOISE);
    let error = of_results.fold(of_stages, f64::max);
    Ok(Some((error, (error / budget).log2())))
}
