//! Parameters for a program with bootstraps. Its stretches share their primes, so each must suit them all.

use chet_dialects::Module;
use chet_dialects::hisa::{Params, Ring};
use chet_ir::Result;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rayon::prelude::*;

use super::Care;
use super::special::{Selection, Timed, complete};
use super::tiers;
use crate::hisa::levels::Levels;
use crate::hisa::scales::{Costs, Load, Placer, Primes, ladder};
use crate::model::bootstrap::{self, Bootstrapper, Demand, Rings};
use crate::model::cost::CostModel;
use crate::model::likely::LikelyParams;
use crate::model::modulus::{MAX_PRIME_BITS, least_prime_bits};
use crate::model::steps::ring_period;

/// The sizes that are tried. A prime that is too small for a product takes two, and one that is too large wastes bits.
const PRIME_BITS: [f64; 11] = [24.0, 26.0, 28.0, 29.5, 31.5, 33.5, 36.0, 39.0, 42.0, 46.0, MAX_PRIME_BITS];

/// The fastest few of those sizes are refined, as one that wastes more has more to gain.
const REFINED: usize = 2;
/// Each refinement tries this many changes for each prime...
const CHANGES_PER_PRIME: usize = 32;
/// ...or fewer, so as to place no more ops than this. It is a few seconds' work.
const MAX_PLACED_OPS: usize = 3_000_000;
/// The bits by which a change moves some primes. Smaller ones are what it is after.
const SHIFTS: [f64; 8] = [-8.0, -4.0, -3.0, -2.0, -1.0, -1.0, 2.0, 4.0];
/// How many neighbouring primes it moves.
const RUNS: [usize; 6] = [1, 1, 1, 2, 3, usize::MAX];
/// The share of the changes that also add a prime.
const LONGER_SHARE: f64 = 0.3;

/// What a module's bootstraps ask for in a ring. `None` if it has none, or one whose operand has no known range.
pub(super) fn demand(module: &Module, levels: &Levels, log_n: usize) -> Option<Demand> {
    let mut demand = Demand { bits: 0.0, periods: Default::default(), count: 0 };
    let mut variance = 0.0;
    for op in &module.ops {
        let Some(period) = ring_period(module, op) else { continue };
        let floor = levels.needs.floor(op.results[0]);
        variance += (2.0 * bootstrap::precision(op.notes.range?, floor, log_n)).exp2();
        demand.periods.insert(period);
        demand.count += 1;
    }
    demand.bits = (variance / demand.count as f64).log2() / 2.0;
    Some(demand).filter(|demand| demand.count > 0)
}

/// The fastest parameters, if any are secure.
pub(super) fn select(
    module: &Module,
    levels: &Levels,
    security: usize,
    care: Care,
    model: &CostModel,
) -> Result<Option<Selection>> {
    let search = Search { module, levels, costs: Costs::of(module), security, model };
    let mut found = Rings::search(module.header.width(), |rings| search.of_one_size(rings))?;
    found.sort_by(|a, b| a.timed.seconds.total_cmp(&b.timed.seconds));
    if care == Care::Final {
        let refined: Result<Vec<_>> = found.par_iter().take(REFINED).map(|start| search.refine(start)).collect();
        found.extend(refined?.into_iter().flatten());
    }
    let Some(best) = found.into_iter().min_by(|a, b| a.timed.seconds.total_cmp(&b.timed.seconds)) else {
        return Ok(None);
    };
    let Some(placer) = search.place(&best.bootstrapper, &best.sizes)? else { return Ok(None) };
    let Timed { params, seconds } = tiers::divide(best.timed, &placer, &Load::of(&placer, &search.costs), model);
    Ok(Some(Selection { placement: placer.finish(params), seconds }))
}

/// The most primes that have room beside a bootstrap's.
fn most_primes(bootstrapper: &Bootstrapper) -> usize {
    (bootstrapper.room_bits() / least_prime_bits(bootstrapper.log_n)) as usize
}

/// Parameters that hold the program.
struct Candidate {
    bootstrapper: Bootstrapper,
    /// By level, above the bootstrap's own: the bits of each prime.
    sizes: Vec<f64>,
    timed: Timed,
    /// What one bit of its result's modulus adds to the time of a bootstrap.
    seconds_per_bit: f64,
}

struct Search<'a> {
    module: &'a Module,
    levels: &'a Levels,
    costs: Costs,
    security: usize,
    model: &'a CostModel,
}

impl<'a> Search<'a> {
    fn of_one_size(&self, rings: Rings) -> Result<Vec<Candidate>> {
        let demand = demand(self.module, self.levels, rings.log_n);
        let Some(bootstrapper) = demand.and_then(|demand| Bootstrapper::new(&demand, rings)) else {
            return Ok(Vec::new());
        };
        let least = least_prime_bits(rings.log_n);
        let count = most_primes(&bootstrapper);
        let sizes = PRIME_BITS.into_iter().filter(|&bits| bits >= least);
        sizes.filter_map(|bits| self.candidate(&bootstrapper, vec![bits; count]).transpose()).collect()
    }

    fn place(&self, bootstrapper: &Bootstrapper, sizes: &[f64]) -> Result<Option<Placer<'a, Primes>>> {
        let Some(primes) = bootstrapper.primes(sizes.iter().copied(), bootstrapper.room_bits()) else {
            return Ok(None);
        };
        ladder::place_low(self.module, self.levels, &primes, bootstrapper.terms())
    }

    /// Adds the special primes and the bootstrap's own, if the rings have room.
    fn candidate(&self, bootstrapper: &Bootstrapper, mut sizes: Vec<f64>) -> Result<Option<Candidate>> {
        let (log_n, model) = (bootstrapper.log_n, self.model);
        let Some(placer) = self.place(bootstrapper, &sizes)? else { return Ok(None) };
        let load = Load::of(&placer, &self.costs);
        let bare = Params { primes: placer.primes(), ..Params::bare(Ring::Real, log_n, self.security) };
        let Some(mut timed) = complete(bare, &load, model) else { return Ok(None) };
        let Some(plan) = bootstrapper.complete(&mut timed.params) else { return Ok(None) };
        let seconds = |period: usize, level: usize| model.bootstrap(&plan, log_n, period, level);
        timed.seconds += load.bootstraps.iter().map(|&(period, level)| seconds(period, level)).sum::<f64>();
        let top = timed.params.top_level();
        sizes.truncate(top - bootstrapper.terms().input_level);
        let seconds_per_bit = (seconds(usize::MAX, top) - seconds(usize::MAX, 0)) / timed.params.bits_at(top);
        Ok(Some(Candidate { bootstrapper: bootstrapper.clone(), sizes, timed, seconds_per_bit }))
    }

    /// Fits each prime to the ops at its level, by small changes that are kept where they save time.
    ///
    /// A prime that is too small leaves its excess to those below, and a larger one wastes bits in every bootstrap.
    /// The true time moves in steps, with the number of the bootstrap's primes, so a smooth one stands in for it.
    fn refine(&self, start: &Candidate) -> Result<Option<Candidate>> {
        let Candidate { bootstrapper, seconds_per_bit, .. } = start;
        let bottom = bootstrapper.terms().input_level + 1;
        let likely = LikelyParams::deep(bootstrapper.log_n, *self.model);
        let prices: Vec<_> = (1..=bottom + most_primes(bootstrapper)).map(|limbs| likely.prices_at(limbs)).collect();
        // Leaves out the sizes that are not needed.
        let judge = |sizes: &mut Vec<f64>| -> Result<Option<f64>> {
            let Some(placer) = self.place(bootstrapper, sizes)? else { return Ok(None) };
            sizes.truncate(placer.primes().len() - bottom);
            let load = Load::of(&placer, &self.costs);
            let raised = load.bootstraps.iter().flat_map(|&(_, level)| &sizes[..(level + 1).saturating_sub(bottom)]);
            Ok(Some(load.seconds_at(&prices) + seconds_per_bit * raised.sum::<f64>()))
        };
        let mut sizes = start.sizes.clone();
        let Some(mut least) = judge(&mut sizes)? else { return Ok(None) };
        let mut random = ChaCha8Rng::seed_from_u64(0);
        for _ in 0..(CHANGES_PER_PRIME * sizes.len()).min(MAX_PLACED_OPS / self.module.ops.len()) {
            let Some(&top) = sizes.last() else { break };
            let mut changed = sizes.clone();
            let first = random.random_range(0..sizes.len());
            let run = RUNS[random.random_range(0..RUNS.len())];
            let shift = SHIFTS[random.random_range(0..SHIFTS.len())];
            for bits in changed[first..].iter_mut().take(run) {
                *bits = (*bits + shift).round().clamp(least_prime_bits(bootstrapper.log_n), MAX_PRIME_BITS);
            }
            // The deepest stretch alone may need one more.
            changed.extend(random.random_bool(LONGER_SHARE).then_some(top));
            if let Some(seconds) = judge(&mut changed)?.filter(|&seconds| seconds <= least) {
                least = seconds;
                sizes = changed;
            }
        }
        self.candidate(bootstrapper, sizes)
    }
}
