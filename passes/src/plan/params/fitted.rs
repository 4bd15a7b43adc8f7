//! Parameters for a program that runs down its modulus once, so that each prime can be fitted to its layer.

use chet_dialects::hisa::{Params, Ring};
use chet_dialects::{Module, Rescaling};
use chet_ir::Result;

use super::special::{Choice, complete};
use super::tiers;
use crate::hisa::levels::Levels;
use crate::hisa::scales::{Costs, Load, Placer, Primes};
use crate::model::cost::CostModel;
use crate::model::modulus::{LOG_N, MAX_PRIME_BITS, modulus_limit};

/// The slacks that are tried, in bits. Slack saves primes and costs bits.
const SLACKS: [f64; 4] = [0.0, 2.0, 5.0, 10.0];
/// The slacks that are then tried for folds. They let about the last three and the last five steps follow the rescale.
const FOLD_SLACKS: [f64; 2] = [2.2, 3.2];
/// The sizes of the largest prime that are tried where a ring has no room otherwise. They allow a smaller special
/// modulus.
const SMALL_PRIME_BITS: [f64; 2] = [40.0, 32.0];
/// A placement can come in under its levels, as each rescale may fall a little short, but not under this share.
const LEAST_SHARE: f64 = 0.95;
/// A later candidate must take no more than this share of the time of an earlier one, which has fewer bits.
const WORTHWHILE: f64 = 0.99;
/// A ring so full that it needs more digits than this can be slower than the next.
const MAX_QUICK_DIGITS: usize = 6;

/// The rule without slack, for primes up to a size.
fn tight(largest: f64) -> Rescaling {
    Rescaling { largest, slack: 0.0, fold_slack: 0.0 }
}

/// The fastest parameters, if any are secure.
pub(super) fn choose(module: &Module, levels: &Levels, security: usize, model: &CostModel) -> Result<Option<Choice>> {
    let slots = module.header.width();
    let costs = Costs::of(module);
    let may_hold =
        |&log_n: &usize| slots <= 1 << log_n && LEAST_SHARE * levels.depths.total <= modulus_limit(security, log_n);
    let mut best: Option<Choice> = None;
    for log_n in LOG_N.filter(may_hold) {
        let consider = |best: &mut Option<Choice>, rule: Rescaling| -> Result<()> {
            let mut placer = Placer::run(module, levels, Primes::growing(log_n, rule))?;
            placer.close_modulus();
            placer.lower_results();
            let bare = Params { primes: placer.primes(), ..Params::bare(Ring::Real, log_n, security) };
            let load = Load::of(&placer, &costs);
            let Some(timed) = complete(bare, &load, model) else { return Ok(()) };
            let timed = tiers::divide(timed, &placer, &load, model);
            if best.as_ref().is_none_or(|best| timed.seconds < WORTHWHILE * best.seconds) {
                *best = Some(timed.choice(module, Some(rule)));
            }
            Ok(())
        };
        for slack in SLACKS {
            consider(&mut best, Rescaling { slack, ..tight(MAX_PRIME_BITS) })?;
        }
        for largest in SMALL_PRIME_BITS {
            if best.is_none() {
                consider(&mut best, tight(largest))?;
            }
        }
        let switches = |best: &&Choice| best.plan.params.log_n == log_n && !best.plan.params.special.is_empty();
        if let Some(rule) = best.as_ref().filter(switches).and_then(|best| best.plan.rescaling) {
            FOLD_SLACKS.into_iter().try_for_each(|fold_slack| consider(&mut best, Rescaling { fold_slack, ..rule }))?;
        }
        let is_settled = |params: &Params| params.log_n < log_n || params.digits.len() <= MAX_QUICK_DIGITS;
        if best.as_ref().is_some_and(|best| is_settled(&best.plan.params)) {
            break;
        }
    }
    Ok(best)
}

/// The bits that the whole modulus would need, with one special prime.
pub(in crate::plan) fn needed_bits(module: &Module, levels: &Levels) -> Result<f64> {
    let placer = Placer::run(module, levels, Primes::growing(*LOG_N.end(), tight(MAX_PRIME_BITS)))?;
    Ok(placer.modulus_bits() + MAX_PRIME_BITS)
}
