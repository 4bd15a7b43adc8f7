//! Parameters for a program with bootstraps. Its stretches share their primes, so those all have one size.

use chet_dialects::Module;
use chet_dialects::hisa::{Params, Ring};
use chet_ir::Result;

use super::special::{Selection, complete};
use crate::hisa::levels::Levels;
use crate::hisa::scales::{Costs, Load, ladder};
use crate::model::bootstrap::{self, Bootstrapper, Demand, USUAL_LOG_N};
use crate::model::cost::CostModel;
use crate::model::modulus::{MAX_PRIME_BITS, least_prime_bits};
use crate::model::steps::ring_period;

/// The sizes that are tried. A prime that is too small for a product takes two, and one that is too large wastes bits.
const PRIME_BITS: [f64; 11] = [24.0, 26.0, 28.0, 29.5, 31.5, 33.5, 36.0, 39.0, 42.0, 46.0, MAX_PRIME_BITS];

/// What a module's bootstraps ask for in a ring. `None` if it has none, or one whose operand has no known range.
pub(super) fn demand(module: &Module, levels: &Levels, log_n: usize) -> Option<Demand> {
    let mut demand = Demand { bits: 0.0, periods: Default::default(), count: 0 };
    for op in &module.ops {
        let Some(period) = ring_period(module, op) else { continue };
        let floor = levels.needs.floor(op.results[0]);
        demand.bits = demand.bits.max(bootstrap::precision(op.notes.range?, floor, log_n));
        demand.periods.insert(period);
        demand.count += 1;
    }
    Some(demand).filter(|demand| demand.count > 0)
}

/// The fastest parameters, if any are secure.
pub(super) fn select(
    module: &Module,
    levels: &Levels,
    security: usize,
    model: &CostModel,
) -> Result<Option<Selection>> {
    let slots = module.header.slots.unwrap_or(1) * module.header.lanes();
    let costs = Costs::of(module);
    let mut best: Option<Selection> = None;
    for log_n in bootstrap::LOG_N.filter(|&log_n| slots <= 1 << log_n) {
        if best.is_some() && log_n > USUAL_LOG_N {
            break;
        }
        let demand = demand(module, levels, log_n);
        let Some(bootstrapper) = demand.and_then(|demand| Bootstrapper::new(&demand, log_n)) else { continue };
        for bits in PRIME_BITS.into_iter().filter(|&bits| bits >= least_prime_bits(log_n)) {
            let Some(primes) = bootstrapper.primes(bits, bootstrapper.room_bits()) else { continue };
            let Some(placer) = ladder::place_low(module, levels, &primes, bootstrapper.terms())? else { continue };
            let load = Load::of(&placer, &costs);
            let bare = Params { primes: placer.primes(), ..Params::bare(Ring::Real, log_n, security) };
            let Some(mut timed) = complete(bare, &load, model) else { continue };
            let Some(plan) = bootstrapper.complete(&mut timed.params) else { continue };
            let each = load.bootstraps.iter().map(|&(period, level)| model.bootstrap(&plan, log_n, period, level));
            let seconds = timed.seconds + each.sum::<f64>();
            if best.as_ref().is_none_or(|best| seconds < best.seconds) {
                best = Some(Selection { placement: placer.finish(timed.params), seconds });
            }
        }
    }
    Ok(best)
}
