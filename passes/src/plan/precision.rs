//! Finds the least scales that meet the tolerance. Each shift of the scales gets its own cuts and parameters, and the
//! program that they give is run on the noise backend.

use chet_dialects::{CircuitPlan, Module};
use chet_ir::{Result, bail};

use super::circuit::{self, Choice, shifted};
use super::proof::{self, Claim};
use crate::context::Context;
use crate::hisa::allowances;
use crate::hisa::levels::Levels;
use crate::hisa::probes::{DEAR_WORK, Measurement, PEAK_MARGIN, Probes, output_ports, simulate};
use crate::model::noise::{BIT_STEP, RESCALE_NOISE_BITS, rescale_noise_bits, round_bits};

/// The search ends when it has at most this many bits to spare.
const SPARE_BITS: f64 = 0.6;
/// The same for a program that is dear to run, unless it has bootstraps, where each bit is spent hundreds of times.
const DEAR_SPARE_BITS: f64 = 3.0 * SPARE_BITS;
/// The first shift that is tried with bootstraps, beside that for the larger ring. It is for the rescales within polynomials.
const DEEP_FIRST_SHIFT: f64 = 3.0;
/// The most shifts that are tried.
const MAX_ROUNDS: usize = 8;
/// After this many, any shift that is enough ends the search.
const PATIENT_ROUNDS: usize = 3;
/// The largest step, in bits. A larger error may be an overflow, which says nothing of how far the goal is.
const MAX_STEP: f64 = 12.0;
/// The margins that are tried for retraining, in bits, and the share of the time that one may come to.
const RETRAINING_BITS: [f64; 4] = [2.0, 1.5, 1.0, 0.5];
const RETRAINING_COST: f64 = 1.02;
/// The margin of a program with bootstraps, which is too dear to place many times.
const DEEP_RETRAINING_BITS: f64 = 0.5;

/// The plan for an unplaced module. One that the module has already is measured first, and stays if it is good.
pub(super) fn plan(module: &mut Module, probes: &Probes, context: &Context) -> Result<CircuitPlan> {
    let earlier = circuit::take_current(module, context);
    let search = Search { module, probes, context };
    if context.options.input_bits.is_some() && context.options.weight_bits.is_some() {
        let plan = match earlier {
            Some(plan) => plan,
            None => search.unshifted()?,
        };
        let measured = search.measure(&plan)?;
        check_fixed(module, measured, context)?;
        // That may have raised the tolerances, and with them the room that the results need.
        if circuit::realize(module, &plan, context)?.is_some() {
            return Ok(plan);
        }
        return Search { module, probes, context }.unshifted();
    }
    let plan = match earlier {
        Some(plan) if search.measure(&plan)?.lacking <= 0.0 => plan,
        _ => search.with_margin(search.least_shift()?)?,
    };
    let Some(proved) = search.prove(&plan)? else { return Ok(plan) };
    output_ports(module).for_each(|port| port.proved = true);
    Ok(proved)
}

/// What is known of the shift that the scales need, in bits.
struct Bracket {
    /// The greatest that is known not to be enough.
    short: f64,
    /// The least that is known to be enough.
    enough: f64,
}

impl Bracket {
    fn record(&mut self, shift: f64, lacking: f64) {
        if lacking <= 0.0 {
            self.enough = shift;
        } else {
            self.short = shift;
        }
    }

    /// The shift that is nearest a guess, of those that are still in doubt.
    fn nearest(&self, guess: f64) -> f64 {
        round_bits(guess).clamp(self.short + BIT_STEP, self.enough - BIT_STEP)
    }
}

struct Search<'a> {
    module: &'a Module,
    probes: &'a Probes,
    context: &'a Context,
}

impl Search<'_> {
    /// The best cuts and parameters at a shift, if any are secure. The primes of an earlier plan give the search a start.
    fn choose(&self, shift: f64, earlier: Option<&CircuitPlan>) -> Result<Option<Choice>> {
        self.context.progress.proceed()?;
        let mut module = shifted(self.module, shift, self.context);
        module.header.plan.circuit = earlier.cloned();
        let choice = circuit::choose(&module, self.context)?;
        Ok(choice.map(|choice| Choice { plan: CircuitPlan { shift, ..choice.plan }, ..choice }))
    }

    /// The best plan at the scales that are noted.
    fn unshifted(&self) -> Result<CircuitPlan> {
        Ok(self.choose(0.0, None)?.map_or_else(|| self.refuse(0.0), Ok)?.plan)
    }

    fn refuse<T>(&self, shift: f64) -> Result<T> {
        circuit::refuse(&shifted(self.module, shift, self.context), self.context)
    }

    /// A plan whose parameters do not hold the module lacks any number of bits.
    fn measure(&self, plan: &CircuitPlan) -> Result<Measurement> {
        let Some(placed) = circuit::realize(self.module, plan, self.context)? else {
            return Ok(Measurement { lacking: f64::INFINITY, error: f64::INFINITY });
        };
        simulate(&placed, self.probes, if plan.params.bootstrap.is_some() { DEEP_RETRAINING_BITS } else { 0.0 })
    }

    fn least_shift(&self) -> Result<Choice> {
        let Self { module, probes, context } = self;
        let deep_ring = context.deep_ring(&Levels::of(module, &context.options)?.depths, module.header.width());
        let spare = if deep_ring.is_some() || probes.work < DEAR_WORK { SPARE_BITS } else { DEAR_SPARE_BITS };
        let mut shift =
            deep_ring.map_or(0.0, |log_n| DEEP_FIRST_SHIFT + rescale_noise_bits(log_n) - RESCALE_NOISE_BITS);
        let mut bracket = Bracket { short: f64::NEG_INFINITY, enough: f64::INFINITY };
        let mut best: Option<Choice> = None;
        let mut last = None;
        let mut least_error = f64::INFINITY;
        for round in 0..MAX_ROUNDS {
            let Some(choice) = self.choose(shift, last.as_ref())? else {
                return best.map_or_else(|| self.refuse(shift), Ok);
            };
            last = Some(choice.plan.clone());
            let Measurement { lacking, error } = self.measure(&choice.plan)?;
            least_error = least_error.min(error);
            bracket.record(shift, lacking);
            // A lower shift is nearly always faster, but cuts and primes are found by trial, and may fall out worse.
            if lacking <= 0.0 && best.as_ref().is_none_or(|best| choice.seconds <= best.seconds) {
                best = Some(choice);
            }
            let is_close = (-spare..=0.0).contains(&lacking) || bracket.enough - bracket.short <= spare;
            if is_close || (lacking <= 0.0 && round >= PATIENT_ROUNDS) {
                break;
            }
            // Each bit halves the error, so the step aims at the middle of what may be spared.
            shift = bracket.nearest(shift + (lacking + spare / 2.0).clamp(-MAX_STEP, MAX_STEP));
        }
        let Some(best) = best else {
            bail!("the tolerance is out of reach: the least error found is {least_error:.1e}, and a margin is needed above that";
                help: "allow a larger --max-error, and leave out any --input-bits and --weight-bits")
        };
        Ok(best)
    }

    /// Raises the scales further where that is nearly free, so that retrained weights can keep the client.
    fn with_margin(&self, least: Choice) -> Result<CircuitPlan> {
        if least.plan.params.bootstrap.is_some() {
            return Ok(least.plan);
        }
        for bits in RETRAINING_BITS {
            let Some(raised) = self.choose(least.plan.shift + bits, None)? else { continue };
            // At other scales the weights are rounded otherwise, which may by chance be worse.
            if raised.seconds <= RETRAINING_COST * least.seconds && self.measure(&raised.plan)?.lacking <= 0.0 {
                return Ok(raised.plan);
            }
        }
        Ok(least.plan)
    }

    /// For a linear program, or one with allowances: the plan with its scales raised until its tolerance holds for every input that is accepted.
    fn prove(&self, plan: &CircuitPlan) -> Result<Option<CircuitPlan>> {
        if allowances::cover(self.module) {
            // The search has held this very plan to its allowances, unless it has bootstraps.
            return Ok(plan.cuts.is_empty().then(|| plan.clone()));
        }
        let Some(claim) = Claim::of(self.module, self.probes.work)? else { return Ok(None) };
        let mut plan = plan.clone();
        for _ in 0..PATIENT_ROUNDS {
            let Some(placed) = circuit::realize(self.module, &plan, self.context)?.filter(proof::is_linear) else {
                break;
            };
            let lacking = claim.lacking(&placed)?;
            if lacking <= 0.0 {
                return Ok(Some(plan));
            }
            if lacking > MAX_STEP {
                break;
            }
            let Some(raised) = self.choose(plan.shift + round_bits(lacking + SPARE_BITS), None)? else { break };
            plan = raised.plan;
        }
        Ok(None)
    }
}

/// With the paper's fixed precisions there is nothing to search, but the user is still told what error they give.
fn check_fixed(module: &mut Module, Measurement { lacking, error }: Measurement, context: &Context) -> Result<()> {
    if lacking <= 0.0 {
        return Ok(());
    }
    if let Some(asked) = context.options.max_error.filter(|&asked| error > asked) {
        bail!("--input-bits and --weight-bits give errors of up to {error:.1e}, past the {asked} asked for";
            help: "raise both by {:.0}, or leave them out", lacking.ceil());
    }
    context.notice(format!("at these fixed precisions the error on the hardest samples is up to {error:.1e}"));
    if context.options.max_error.is_none() {
        output_ports(module)
            .filter(|port| !port.guard)
            .for_each(|port| port.tolerance = port.tolerance.map(|tolerance| tolerance.max(PEAK_MARGIN * error)));
    }
    Ok(())
}
