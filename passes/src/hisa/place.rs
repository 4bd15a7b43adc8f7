//! Places an unplaced module under the parameters of a plan.

use chet_dialects::hisa::{Ct, HisaOp, Params, Place};
use chet_dialects::{Module, Rescaling, Type};
use chet_ir::{Aliases, Loc, Result};

use super::levels::Levels;
use super::scales::{Placer, Primes, stretches};
use crate::model::bootstrap::Terms;
use crate::model::steps::ring_period;
use crate::options::Options;

/// A placement over the primes of some parameters, if they are enough.
pub(crate) fn over<'a>(
    module: &'a Module,
    levels: &'a Levels,
    params: &Params,
    rescaling: Option<Rescaling>,
) -> Result<Option<Placer<'a, Primes>>> {
    if let Some(bootstrap) = &params.bootstrap {
        let mut periods = module.ops.iter().filter_map(|op| ring_period(module, op));
        if periods.any(|period| bootstrap.period_for(period).is_none()) {
            return Ok(None);
        }
        return stretches::place_over_all(module, levels, &params.primes, Terms::of(bootstrap));
    }
    let primes = rescaling.map_or_else(|| Primes::given(&params.primes), |rule| Primes::planned(params, rule));
    let mut placer = Placer::run(module, levels, primes)?;
    if !placer.close_at(&params.primes) {
        return Ok(None);
    }
    placer.lower_results();
    Ok(Some(placer))
}

/// Places a module under some parameters, and says whether they hold it. If not, the module is of no further use.
pub(crate) fn apply(
    module: &mut Module,
    params: Params,
    rescaling: Option<Rescaling>,
    options: &Options,
) -> Result<bool> {
    let levels = Levels::of(module, options)?;
    let Some(placer) = over(module, &levels, &params, rescaling)? else { return Ok(false) };
    placer.finish(params).apply(module)?;
    let Some(client) = &module.header.plan.client else { return Ok(true) };
    let sent: Vec<Place> = client.arguments().collect();
    raise_arguments(module, &sent)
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
