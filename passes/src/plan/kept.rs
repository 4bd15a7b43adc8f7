//! Plans a module for the parameters, keys and input scales that a kept client has fixed.
//!
//! Those primes were fitted to other weights, so the scales that fit them must be looked for. Under a fixed prime, a
//! scale that is too high doubles its excess at each product, and soon takes a level more. So all scales are lowered
//! step by step until they fit, each group of ops is raised again as far as it alone can go, and the result is run on
//! the noise backend.

use chet_dialects::{CircuitPlan, Cut, Interface, KeptClient, Module};
use chet_ir::{Result, bail};

use super::circuit::{realize, shifted};
use super::cuts;
use super::raise::raise_groups;
use crate::context::Context;
use crate::hisa::levels::Levels;
use crate::hisa::probes::{Probes, output_ports, simulate};
use crate::hisa::{allowances, compose, horner, place};
use crate::model::bootstrap::Rings;
use crate::model::noise::{BIT_STEP, DEFAULT_BITS, round_bits};

/// The search starts this many bits above the scales that the client's inputs suggest...
const BITS_ABOVE: f64 = 0.5;
/// ...and goes down by at most this many, as an input's scale may have been raised to suit a prime.
const BITS_BELOW: f64 = 12.0;
/// The same with bootstraps, whose cuts are found again at each step.
const DEEP_BITS_BELOW: f64 = 3.0;
/// The bits by which weights may give way. They are raised again for free wherever a prime has room.
const WEIGHT_CUTS: [f64; 4] = [0.0, 0.5, 1.0, 2.0];
/// A group with room may rise this far above where the search starts, to make up for one without.
const BITS_RAISED: f64 = 1.0;
/// The most placements that are simulated.
const MAX_RUNS: usize = 4;

/// Why the best placement so far would not do. Later ones came further.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Miss {
    Modulus,
    Keys,
    /// The bits of precision to spare, which are negative.
    Precision(f64),
}

impl Miss {
    fn reach(&mut self, other: Self) {
        if other > *self {
            *self = other;
        }
    }
}

/// A module at some scales, a plan for it, and the program that the two give.
struct Fit {
    module: Module,
    plan: CircuitPlan,
    program: Module,
}

/// A module at its noted scales under these cuts, if the client's parameters and keys hold it.
fn fit(module: Module, cuts: Vec<Cut>, client: &KeptClient, context: &Context) -> Result<Result<Fit, Miss>> {
    let plan = CircuitPlan { ops: module.ops.len(), shift: 0.0, cuts, params: client.params.clone(), rescaling: None };
    let Some(mut program) = realize(&module, &plan, context)? else { return Ok(Err(Miss::Modulus)) };
    let has_keys = compose::restrict(&mut program, &client.key_table())?;
    Ok(if has_keys { Ok(Fit { module, plan, program }) } else { Err(Miss::Keys) })
}

fn with_coarser_weights(module: &Module, bits: f64) -> Module {
    let mut coarser = module.clone();
    for op in coarser.ops.iter_mut().filter(|op| op.notes.weight_bits.is_some()) {
        op.notes.weight_bits = op.notes.weight_bits.map(|old| old - bits);
    }
    coarser
}

/// The first variant of a module that fits, at about its noted scales.
fn fit_nearby(module: &Module, client: &KeptClient, context: &Context) -> Result<Result<Fit, Miss>> {
    let variants: Vec<(f64, Vec<Cut>)> = match client.params.bootstrap {
        Some(_) => {
            let sets = cuts::alternatives(module, Rings::of(&client.params), context)?;
            sets.into_iter().map(|cuts| (0.0, cuts)).collect()
        }
        None => WEIGHT_CUTS.map(|bits| (bits, Vec::new())).into(),
    };
    let mut furthest = Miss::Modulus;
    for (bits, cuts) in variants {
        match fit(with_coarser_weights(module, bits), cuts, client, context)? {
            Ok(found) => return Ok(Ok(found)),
            Err(miss) => furthest.reach(miss),
        }
    }
    Ok(Err(furthest))
}

/// The same module with each group of its ops raised by up to `most` bits, as far as the client's primes allow.
fn fit_raised(module: &Module, most: f64, client: &KeptClient, context: &Context) -> Result<Result<Fit, Miss>> {
    let mut raised = module.clone();
    raise_groups(&mut raised, most, |module| {
        Ok(place::over(module, &Levels::of(module, &context.options)?, &client.params, None)?.is_some())
    })?;
    fit(raised, Vec::new(), client, context)
}

/// The shift that brings the noted precision of the inputs to the client's scales.
fn suggested_shift(module: &Module, client: &KeptClient) -> Result<f64> {
    let inputs = Interface::of(module)?.inputs;
    let noted = inputs.iter().flat_map(|input| input.values.iter().map(|_| input.port.bits.unwrap_or(DEFAULT_BITS)));
    let shifts = client.scales.iter().zip(noted).map(|(scale, bits)| scale.0 - bits);
    Ok(shifts.reduce(f64::min).unwrap_or(0.0))
}

/// The plan for an unplaced module, which is given the scales that go with it.
pub(super) fn plan(
    module: &mut Module,
    client: &KeptClient,
    probes: &Probes,
    context: &Context,
) -> Result<CircuitPlan> {
    horner::where_keyed(module, &client.key_table());
    let is_deep = client.params.bootstrap.is_some();
    let (depth, step) = if is_deep { (DEEP_BITS_BELOW, 2.0 * BIT_STEP) } else { (BITS_BELOW, BIT_STEP) };
    let highest = round_bits(suggested_shift(module, client)? + BITS_ABOVE);
    let mut furthest = Miss::Modulus;
    let mut runs = 0;
    for lowered in (0..).map(|count| f64::from(count) * step).take_while(|&lowered| lowered <= BITS_ABOVE + depth) {
        context.progress.proceed()?;
        let mut tried = vec![fit_nearby(&shifted(module, highest - lowered, context), client, context)?];
        if let (false, Ok(found)) = (is_deep, &tried[0]) {
            tried.insert(0, fit_raised(&found.module, lowered + BITS_RAISED, client, context)?);
        }
        for outcome in tried {
            let found = match outcome {
                Ok(found) => found,
                Err(miss) => {
                    furthest.reach(miss);
                    continue;
                }
            };
            let lacking = simulate(&found.program, probes, 0.0)?.lacking;
            if lacking <= 0.0 {
                *module = found.module;
                output_ports(module).for_each(|port| port.proved = allowances::cover(&found.program));
                return Ok(found.plan);
            }
            runs += 1;
            furthest.reach(Miss::Precision(-lacking));
        }
        if runs >= MAX_RUNS {
            break;
        }
    }
    match furthest {
        Miss::Modulus => {
            let bits = client.params.bits_at(client.params.top_level());
            bail!("the new model is too deep for its modulus of {bits:.0} bits")
        }
        Miss::Keys => bail!("the new model needs a rotation or a product for which it has no key"),
        Miss::Precision(spare) => {
            bail!("its primes leave the new weights {:.1} bits short of the precision that the tolerance needs", -spare;
                help: "allow {:.1} times the --max-error, or compile without --keep-client and have each client make new keys", (-spare).exp2() + 0.1)
        }
    }
}
