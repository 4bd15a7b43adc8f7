//! Places a module under the parameters, keys and input scales of an older program's client file.
//!
//! Those primes were fitted to other weights, so the scales that fit them must be looked for. Under a fixed prime, a
//! scale that is too high doubles its excess at each product, and soon takes a level more. So all scales are lowered
//! step by step until they fit, each stage is raised again as far as it alone can go, and the result is run on the
//! noise backend.

use chet_dialects::hisa::{Ct, HisaOp, KeyTable, KeyUse, Params, Place, key_uses};
use chet_dialects::{Interface, Module, Op, Type};
use chet_ir::{Aliases, Loc, Result, bail, ensure};

use super::levels::{Levels, Pins};
use super::precision::{Probes, shift, simulate, work};
use super::raise::raise_stages;
use super::scales::{Placer, Primes, ladder};
use super::{bootstraps, compose, horner};
use crate::context::Context;
use crate::model::bootstrap::{Rings, Terms};
use crate::model::noise::{BIT_STEP, DEFAULT_BITS};

/// The search starts this many bits above the scales that the client's inputs suggest...
const BITS_ABOVE: f64 = 0.5;
/// ...and goes down by at most this many, as an input's scale may have been raised to suit a prime.
const BITS_BELOW: f64 = 12.0;
/// The same with bootstraps, whose cuts are found again at each step.
const DEEP_BITS_BELOW: f64 = 3.0;
/// The bits by which weights may give way. They are raised again for free wherever a prime has room.
const WEIGHT_CUTS: [f64; 4] = [0.0, 0.5, 1.0, 2.0];
/// A stage with room may rise this far above where the search starts, to make up for one without.
const BITS_RAISED: f64 = 1.0;
/// The most placements that are simulated.
const MAX_RUNS: usize = 4;

/// What a client file fixes.
pub(crate) struct Given<'a> {
    pub params: &'a Params,
    pub keys: &'a KeyTable,
    pub arguments: Vec<Place>,
}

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

/// The highest level at which the client has all of an op's keys. Rotations without one are composed later.
fn highest_level(module: &Module, op: &Op, keys: &KeyTable) -> Option<usize> {
    let relin = matches!(op.kind.hisa(), Some(HisaOp::MulNoRelin)).then_some(KeyUse::Relin);
    let mut present = key_uses(module, op).0;
    present.extend(relin);
    present.retain(|&key| keys.reach(&[key]).is_some());
    let lowest = present.iter().filter_map(|&key| keys.reach(&[key])).min()?;
    Some(keys.reach(&present).unwrap_or(lowest))
}

/// Takes each argument at the client's level, and drops it to the one at which it was placed.
fn raise_arguments(module: &mut Module, given: &[Place]) -> Result<bool> {
    let mut drops = Vec::new();
    for (at, &place) in given.iter().enumerate() {
        let value = module.args[at].0;
        match module.ty(value).place() {
            Some(placed) if placed.level < place.level => drops.push((value, placed.level)),
            Some(placed) if placed.level == place.level => {}
            _ => return Ok(false),
        }
        module.set_type(value, Type::Ct(Ct { place: Some(place), quadratic: false }));
    }
    let mut aliases = Aliases::new(module);
    module.rewrite_ops(|module, mut op| {
        for (value, to) in drops.drain(..) {
            aliases.set(value, module.push(HisaOp::DropLevel { to }.into(), &[value], &Loc::default())?);
        }
        aliases.update(&mut op.operands);
        module.ops.push(op);
        Ok(())
    })?;
    Ok(true)
}

fn pinned_levels(module: &Module, given: &Given<'_>, context: &Context) -> Result<Levels> {
    let depth = |op: &Op| highest_level(module, op, given.keys).map_or(0, |level| given.params.top_level() - level);
    let mut levels = Levels::of(module, &context.options)?;
    levels.pins = Some(Pins {
        scales: given.arguments.iter().map(|place| place.scale.0).collect(),
        // With bootstraps every op runs as low as it can already.
        depths: if given.params.bootstrap.is_some() { Vec::new() } else { module.ops.iter().map(depth).collect() },
    });
    Ok(levels)
}

/// A placement over the given primes, if they are enough.
fn placer<'a>(module: &'a Module, levels: &'a Levels, params: &Params) -> Result<Option<Placer<'a, Primes>>> {
    if let Some(terms) = Terms::of(params) {
        return ladder::place_over_all(module, levels, &params.primes, terms);
    }
    let mut placer = Placer::run(module, levels, Primes::given(&params.primes))?;
    if placer.modulus_bits() > params.bits_at(params.top_level()) {
        return Ok(None);
    }
    placer.lower_results();
    Ok(Some(placer))
}

/// The module under the given parameters and keys, at the scales that its notes ask for.
fn place(module: &Module, given: &Given<'_>, context: &Context) -> Result<Result<Module, Miss>> {
    let (params, levels) = (given.params, pinned_levels(module, given, context)?);
    let Some(placer) = placer(module, &levels, params)? else { return Ok(Err(Miss::Modulus)) };
    let mut placed = module.clone();
    // A bootstrap may need a period or a precision that the client's has not.
    if placer.finish(params.clone()).apply(&mut placed).is_err() || !raise_arguments(&mut placed, &given.arguments)? {
        return Ok(Err(Miss::Modulus));
    }
    placed.header.keys = Some(given.keys.listed());
    Ok(if compose::restrict(&mut placed, given.keys)? { Ok(placed) } else { Err(Miss::Keys) })
}

fn cut_weights(module: &Module, bits: f64) -> Module {
    let mut cut = module.clone();
    for op in cut.ops.iter_mut().filter(|op| op.notes.weight_bits.is_some()) {
        op.notes.weight_bits = op.notes.weight_bits.map(|old| old - bits);
    }
    cut
}

/// The first variant of a module that fits, at about its noted scales, and its placed form.
fn place_nearby(module: &Module, given: &Given<'_>, context: &Context) -> Result<Result<(Module, Module), Miss>> {
    let variants: Box<dyn Iterator<Item = Module>> = match given.params.bootstrap {
        Some(_) => Box::new(bootstraps::alternatives(module, Rings::of(given.params), context)?.into_iter()),
        None => Box::new(WEIGHT_CUTS.into_iter().map(|bits| cut_weights(module, bits))),
    };
    let mut furthest = Miss::Modulus;
    for variant in variants {
        match place(&variant, given, context)? {
            Ok(placed) => return Ok(Ok((variant, placed))),
            Err(miss) => furthest.reach(miss),
        }
    }
    Ok(Err(furthest))
}

/// The shift that brings the noted precision of the inputs to the client's scales.
fn suggested_shift(module: &Module, given: &Given<'_>) -> Result<f64> {
    let inputs = Interface::of(module)?.inputs;
    let noted = inputs.iter().flat_map(|input| input.values.iter().map(|_| input.port.bits.unwrap_or(DEFAULT_BITS)));
    let shifts = given.arguments.iter().zip(noted).map(|(place, bits)| place.scale.0 - bits);
    Ok(shifts.reduce(f64::min).unwrap_or(0.0))
}

/// Does the work of `search-precision` and all later passes but `liveness`, for a module just lowered to `hisa`.
pub(crate) fn fit(module: &mut Module, given: &Given<'_>, context: &Context) -> Result<()> {
    ensure!(module.args.len() == given.arguments.len(), "its inputs are not packed as the client file packs them");
    let Some(probes) = Probes::take(module, context)? else {
        bail!("the error cannot be promised without samples"; help: "give --calibrate")
    };
    horner::where_keyed(module, given.keys);
    let (depth, step) = match given.params.bootstrap {
        Some(_) => (DEEP_BITS_BELOW, 2.0 * BIT_STEP),
        None => (BITS_BELOW, BIT_STEP),
    };
    shift(module, ((suggested_shift(module, given)? + BITS_ABOVE) / BIT_STEP).round() * BIT_STEP, context);
    let mut furthest = Miss::Modulus;
    let mut runs = 0;
    for lowered in (0..).map(|count| f64::from(count) * step).take_while(|&lowered| lowered <= BITS_ABOVE + depth) {
        match place_nearby(module, given, context)? {
            Ok((mut variant, placed)) => {
                let mut placements = vec![placed];
                if given.params.bootstrap.is_none() {
                    let fits = |module: &Module| {
                        Ok(placer(module, &pinned_levels(module, given, context)?, given.params)?.is_some())
                    };
                    raise_stages(&mut variant, lowered + BITS_RAISED, fits)?;
                    placements.splice(0..0, place(&variant, given, context)?.ok());
                }
                for placed in placements {
                    let lacking = simulate(&placed, work(module), &probes)?.lacking;
                    if lacking <= 0.0 {
                        *module = placed;
                        return Ok(());
                    }
                    runs += 1;
                    furthest.reach(Miss::Precision(-lacking));
                }
            }
            Err(miss) => furthest.reach(miss),
        }
        if runs >= MAX_RUNS {
            break;
        }
        shift(module, -step, context);
    }
    match furthest {
        Miss::Modulus => {
            let bits = given.params.bits_at(given.params.top_level());
            bail!("the new model is too deep for its modulus of {bits:.0} bits")
        }
        Miss::Keys => bail!("the new model needs a rotation or a product for which it has no key"),
        Miss::Precision(spare) => {
            bail!("its primes leave the new weights {:.1} bits short of the precision that the tolerance needs", -spare;
                help: "allow {:.1} times the --max-error, or compile without --keep-client and have each client make new keys", (-spare).exp2() + 0.1)
        }
    }
}
