//! Chooses the ring, the primes and the key-switching digits: those of least predicted time that are secure.

use chet_backend_heaan::{RingKind, nearest_prime};
use chet_dialects::Module;
use chet_dialects::hisa::{HisaOp, Params, Ring};
use chet_ir::Result;
use indexmap::IndexSet;
use rustc_hash::FxBuildHasher;

use super::build::Placement;
use super::chain::{Chain, MAX_PRIME_BITS};
use super::needs::Needs;
use super::placer::{Action, Placer};
use crate::Context;
use crate::cost::{CostModel, Steps};
use crate::depth::{LOG_N, modulus_limit};

/// The largest prime and the slack of each placement that is tried. Slack saves primes and costs bits. Smaller
/// primes allow a smaller special modulus, where the ring has no room for more.
const STYLES: [(f64, f64); 6] = [
    (MAX_PRIME_BITS, 0.0),
    (MAX_PRIME_BITS, 2.0),
    (MAX_PRIME_BITS, 5.0),
    (MAX_PRIME_BITS, 10.0),
    (40.0, 0.0),
    (32.0, 0.0),
];
const MAX_SPECIAL_PRIMES: usize = 12;
const MAX_QUICK_DIGITS: usize = 6;

/// The steps of each op. Most ops have the same as many others.
struct Costs {
    distinct: IndexSet<Steps, FxBuildHasher>,
    by_op: Vec<u32>,
}

impl Costs {
    fn of(module: &Module) -> Self {
        let mut distinct = IndexSet::default();
        let by_op = module.ops.iter().map(|op| distinct.insert_full(Steps::of(module, op)).0 as u32).collect();
        Self { distinct, by_op }
    }
}

/// The work of a placement, and how much noise its key switching may add.
struct Load {
    /// By depth.
    steps: Vec<Steps>,
    /// The least that any switched value's scale is above its floor. `None` if no key is switched.
    margin: Option<f64>,
}

impl Load {
    fn of(placer: &Placer<'_>, costs: &Costs) -> Self {
        let (slots, mut load) = (
            placer.module.header.slots.unwrap_or(1),
            Self { steps: vec![Steps::default(); placer.chain.primes.len()], margin: None },
        );
        for step in placer.steps.iter().filter(|step| !step.operands.is_empty()) {
            let steps = match step.action {
                Action::Original => costs.distinct[costs.by_op[step.origin] as usize],
                Action::Rescale => Steps::rescale(),
                Action::Relinearize => Steps::switched(1),
                Action::Drop | Action::Lift | Action::Decode => continue,
            };
            load.steps[placer.nodes[step.operands[0]].depth].add(steps);
            let switched = match placer.module.ops[step.origin].kind.hisa() {
                _ if !steps.switches_keys() => continue,
                Some(HisaOp::Linear { terms, .. })
                    if step.action == Action::Original && terms.iter().any(|term| term.baby % slots != 0) =>
                {
                    &step.operands[..]
                }
                _ => &[step.results.start],
            };
            let margins = switched.iter().map(|&x| (placer.scale(x) - placer.nodes[x].floor).max(0.0));
            load.margin = margins.chain(load.margin).reduce(f64::min);
        }
        load
    }

    fn seconds(&self, params: &Params, model: &CostModel) -> f64 {
        model
            .prices_by_level(params)
            .iter()
            .rev()
            .zip(&self.steps)
            .map(|(prices, steps)| steps.seconds(prices) + prices.transfer)
            .sum()
    }
}

/// Groups primes into digits of at most `most` bits, if each fits.
fn digits(primes: &[u64], most: f64) -> Option<Vec<usize>> {
    let (mut digits, mut filled) = (Vec::<usize>::new(), f64::INFINITY);
    for bits in primes.iter().map(|&prime| (prime as f64).log2()) {
        (bits <= most).then_some(())?;
        match digits.last_mut().filter(|_| filled + bits <= most) {
            Some(last) => (*last, filled) = (*last + 1, filled + bits),
            None => {
                digits.push(1);
                filled = bits;
            }
        }
    }
    Some(digits)
}

/// Completes parameters that have only their data primes, if the ring has room.
fn complete(bare: Params, load: &Load, model: &CostModel) -> Option<(f64, Params)> {
    let room = modulus_limit(bare.security, bare.log_n) - bare.log_qp();
    let Some(margin) = load.margin else { return (room >= 0.0).then(|| (load.seconds(&bare, model), bare)) };
    let with_special = |count: usize| {
        let bits = (room / count as f64 - 0.01).min(MAX_PRIME_BITS);
        (bits >= bare.log_n as f64 + 8.0).then_some(())?;
        let mut used = bare.primes.clone();
        for _ in 0..count {
            used.push(nearest_prime(RingKind::Real, bare.log_n as u32, bits, &used).ok()?);
        }
        let mut params = Params { special: used.split_off(bare.primes.len()), ..bare.clone() };
        // A key switch adds about 4 sqrt(digits) D / P times the noise of a rescale, for digits of size D.
        let most = params.log_qp() - bare.log_qp() + margin - 2.0;
        params.digits = digits(&used, most - (digits(&used, most)?.len() as f64).log2() / 2.0)?;
        (params.log_qp() <= modulus_limit(bare.security, bare.log_n)).then(|| (load.seconds(&params, model), params))
    };
    (1..=bare.primes.len().min(MAX_SPECIAL_PRIMES) + 1).filter_map(with_special).min_by(|a, b| a.0.total_cmp(&b.0))
}

/// The placement of an unplaced module under the best parameters.
pub(super) fn select(module: &Module, needs: &Needs, security: usize, context: &Context) -> Result<Placement> {
    let slots = module.header.slots.unwrap_or(1) * module.header.lanes();
    let place =
        |log_n: usize, (most, slack): (f64, f64)| Placer::run(module, needs, Chain::growing(log_n, most, slack));
    let first = || place(*LOG_N.start(), STYLES[0]);
    let bits = first()?.modulus_bits(true);
    let costs = Costs::of(module);
    let mut best: Option<(f64, Params, Placer<'_>)> = None;
    for log_n in LOG_N.filter(|&log_n| slots <= 1 << log_n && 0.95 * bits <= modulus_limit(security, log_n)) {
        for style in STYLES {
            if best.is_some() && style.0 < MAX_PRIME_BITS {
                break;
            }
            let mut placer = place(log_n, style)?;
            placer.close_chain();
            placer.lower_results();
            let primes = placer.chain.primes.iter().rev().copied().collect();
            let bare = Params {
                ring: Ring::Real,
                log_n,
                security,
                primes,
                special: vec![],
                digits: vec![],
                modulus_bits: None,
                bootstrap: None,
            };
            let completed = complete(bare, &Load::of(&placer, &costs), &context.cost_model);
            if let Some((seconds, params)) =
                completed.filter(|new| best.as_ref().is_none_or(|best| new.0 < 0.99 * best.0))
            {
                best = Some((seconds, params, placer));
            }
        }
        // A ring so full that each prime is a digit can be slower than the next.
        if best.as_ref().is_some_and(|(_, params, _)| params.log_n < log_n || params.digits.len() <= MAX_QUICK_DIGITS) {
            break;
        }
    }
    if let Some((_, params, placer)) = best {
        return Ok(placer.finish(params));
    }
    Err(first()?.too_deep(place(*LOG_N.end(), STYLES[0])?.modulus_bits(true) + MAX_PRIME_BITS, security))
}
