//! The pass `select-params`: the ring, the primes and the key-switching digits of least predicted time that are secure.

use chet_backend_heaan::{RingKind, nearest_prime};
use chet_dialects::Module;
use chet_dialects::hisa::{Params, Ring};
use chet_ir::Result;

use super::levels::Levels;
use super::prepare::unplace;
use super::scales::{Costs, Load, Placement, Placer, Primes};
use crate::context::{Context, DEFAULT_SECURITY, Pass};
use crate::model::cost::CostModel;
use crate::model::modulus::{LOG_N, MAX_PRIME_BITS, PRIME_TOLERANCE, least_prime_bits, modulus_limit};

/// The slacks that are tried, in bits. Slack saves primes and costs bits.
const SLACKS: [f64; 4] = [0.0, 2.0, 5.0, 10.0];
/// The sizes of the largest prime that are tried where a ring has no room otherwise. They allow a smaller special
/// modulus.
const SMALL_PRIME_BITS: [f64; 2] = [40.0, 32.0];
/// A placement can come in under its levels, as each rescale may fall a little short, but not under this share.
const LEAST_SHARE: f64 = 0.95;
/// A later candidate must take no more than this share of the time of an earlier one, which has fewer bits.
const WORTHWHILE: f64 = 0.99;
/// More special primes than this cost more in each key switch than their fewer digits save.
const MAX_SPECIAL_PRIMES: usize = 13;
/// A ring so full that it needs more digits than this can be slower than the next.
const MAX_QUICK_DIGITS: usize = 6;
/// A key switch adds about 2^this times sqrt(digits) D / P times the noise of a rescale, for digits of size D.
const SWITCH_NOISE_BITS: f64 = 2.0;

pub(crate) const PASS: Pass = Pass {
    name: "select-params",
    doc: "Chooses secure parameters, and places rescales, levels and scales for them. It takes the smallest \
          ring that holds the circuit, primes fitted to its layers, and the fastest key-switching digits.",
    options: &["input-bits", "weight-bits", "security"],
    run,
};

fn run(module: &mut Module, context: &Context) -> Result<()> {
    let old = unplace(module, PASS.name)?;
    let security = context.options.security.or(old.map(|params| params.security)).unwrap_or(DEFAULT_SECURITY);
    select(module, security, context)?.apply(module)
}

/// Parameters, and the seconds that a placement takes under them.
struct Timed {
    params: Params,
    seconds: f64,
}

/// The placement of an unplaced module under the best parameters.
pub(super) fn select(module: &Module, security: usize, context: &Context) -> Result<Placement> {
    let levels = Levels::of(module, &context.options)?;
    let slots = module.header.slots.unwrap_or(1) * module.header.lanes();
    let costs = Costs::of(module);
    let may_hold =
        |&log_n: &usize| slots <= 1 << log_n && LEAST_SHARE * levels.depths.total <= modulus_limit(security, log_n);
    let mut best: Option<(Timed, Placer<'_, Primes>)> = None;
    for log_n in LOG_N.filter(may_hold) {
        let styles = SLACKS.map(|slack| (MAX_PRIME_BITS, slack)).into_iter();
        for (most, slack) in styles.chain(SMALL_PRIME_BITS.map(|most| (most, 0.0))) {
            if best.is_some() && most < MAX_PRIME_BITS {
                break;
            }
            let mut placer = Placer::run(module, &levels, Primes::growing(log_n, most, slack))?;
            placer.close_modulus();
            placer.lower_results();
            let bare = Params { primes: placer.primes(), ..Params::bare(Ring::Real, log_n, security) };
            let Some(timed) = complete(bare, &Load::of(&placer, &costs), &context.cost_model) else { continue };
            if best.as_ref().is_none_or(|(best, _)| timed.seconds < WORTHWHILE * best.seconds) {
                best = Some((timed, placer));
            }
        }
        let is_settled = |params: &Params| params.log_n < log_n || params.digits.len() <= MAX_QUICK_DIGITS;
        if best.as_ref().is_some_and(|(best, _)| is_settled(&best.params)) {
            break;
        }
    }
    if let Some((timed, placer)) = best {
        return Ok(placer.finish(timed.params));
    }
    let widest = Placer::run(module, &levels, Primes::growing(*LOG_N.end(), MAX_PRIME_BITS, 0.0))?;
    Err(levels.depths.too_deep(module, widest.modulus_bits() + MAX_PRIME_BITS, security))
}

/// Completes parameters that have only their data primes, if the ring has room.
fn complete(bare: Params, load: &Load, model: &CostModel) -> Option<Timed> {
    let timed = |params: Params| Timed { seconds: load.seconds(&params, model), params };
    let is_secure = |params: &Params| params.log_qp() <= modulus_limit(params.security, params.log_n);
    let Some(margin) = load.margin else { return Some(bare).filter(is_secure).map(timed) };
    let counts = 1..=(bare.primes.len() + 1).min(MAX_SPECIAL_PRIMES);
    let candidates = counts.filter_map(|count| with_special(&bare, count, margin)).filter(is_secure);
    candidates.map(timed).min_by(|a, b| a.seconds.total_cmp(&b.seconds))
}

/// Adds special primes as large as the ring allows, and the largest digits whose noise is within `margin` bits of a
/// rescale's.
fn with_special(bare: &Params, count: usize, margin: f64) -> Option<Params> {
    let room = modulus_limit(bare.security, bare.log_n) - bare.log_qp();
    let bits = (room / count as f64 - PRIME_TOLERANCE).min(MAX_PRIME_BITS);
    if bits < least_prime_bits(bare.log_n) {
        return None;
    }
    let mut used = bare.primes.clone();
    for _ in 0..count {
        used.push(nearest_prime(RingKind::Real, bare.log_n as u32, bits, &used).ok()?);
    }
    let mut params = Params { special: used.split_off(bare.primes.len()), ..bare.clone() };
    let alone = params.log_qp() - bare.log_qp() + margin - SWITCH_NOISE_BITS;
    let count = digits(&bare.primes, alone)?.len() as f64;
    params.digits = digits(&bare.primes, alone - count.log2() / 2.0)?;
    Some(params)
}

/// Groups primes into digits of at most `most` bits, if each fits.
fn digits(primes: &[u64], most: f64) -> Option<Vec<usize>> {
    let mut digits = Vec::new();
    let mut filled = f64::INFINITY;
    for bits in primes.iter().map(|&prime| (prime as f64).log2()) {
        if bits > most {
            return None;
        }
        if filled + bits > most {
            digits.push(0);
            filled = 0.0;
        }
        *digits.last_mut()? += 1;
        filled += bits;
    }
    Some(digits)
}
