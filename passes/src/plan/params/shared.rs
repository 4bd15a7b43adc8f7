//! Parameters for a program with bootstraps. Its stretches share their primes, so each must suit them all.

use chet_dialects::Module;
use chet_dialects::hisa::{Params, Ring};
use chet_ir::Result;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rayon::prelude::*;

use super::special::{Choice, Timed, complete};
use super::tiers;
use crate::context::Context;
use crate::hisa::levels::Levels;
use crate::hisa::scales::{Costs, Load, Placer, Primes, stretches};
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
fn demand(module: &Module, levels: &Levels, log_n: usize) -> Option<Demand> {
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

/// The most primes that have room beside a bootstrap's.
fn most_primes(bootstrapper: &Bootstrapper) -> usize {
    (bootstrapper.room_bits() / least_prime_bits(bootstrapper.log_n)) as usize
}

/// Parameters that hold the program.
pub(crate) struct Candidate {
    bootstrapper: Bootstrapper,
    /// By level, above the bootstrap's own: the bits of each prime.
    sizes: Vec<f64>,
    timed: Timed,
    /// What one bit of its result's modulus adds to the time of a bootstrap.
    seconds_per_bit: f64,
}

fn sort(candidates: &mut [Candidate]) {
    candidates.sort_by(|a, b| a.timed.seconds.total_cmp(&b.timed.seconds));
}

pub(crate) struct Search<'a> {
    module: &'a Module,
    levels: &'a Levels,
    costs: Costs,
    security: usize,
    model: &'a CostModel,
}

impl<'a> Search<'a> {
    pub fn new(module: &'a Module, levels: &'a Levels, context: &'a Context) -> Self {
        Self { module, levels, costs: Costs::of(module), security: context.security(), model: &context.cost_model }
    }

    /// The fastest of some sorted candidates, once the first few have their tiers.
    pub fn best(&self, found: &[Candidate], few: usize) -> Result<Option<Timed>> {
        let in_tiers = |candidate: &Candidate| {
            let placer = self.place(&candidate.bootstrapper, &candidate.sizes)?;
            Ok(placer.map(|placer| {
                tiers::divide(candidate.timed.clone(), &placer, &Load::of(&placer, &self.costs), self.model)
            }))
        };
        let timed: Vec<Option<Timed>> = found.par_iter().take(few).map(in_tiers).collect::<Result<_>>()?;
        Ok(timed.into_iter().flatten().min_by(|a, b| a.seconds.total_cmp(&b.seconds)))
    }

    /// The fastest parameters that come from fitting each prime of the best few candidates to its level.
    pub fn refine_best(&self, mut found: Vec<Candidate>) -> Result<Option<Choice>> {
        sort(&mut found);
        let refined: Result<Vec<_>> = found.par_iter().take(REFINED).map(|start| self.refine(start)).collect();
        found.extend(refined?.into_iter().flatten());
        sort(&mut found);
        Ok(self.best(&found, REFINED * REFINED)?.map(|timed| timed.choice(self.module, None)))
    }

    /// The parameters in some rings whose primes all have one size, or else the sizes of the module's earlier plan. The
    /// fastest come first.
    pub fn starts(&self, rings: Rings) -> Result<Vec<Candidate>> {
        let Some(demand) = demand(self.module, self.levels, rings.log_n) else { return Ok(Vec::new()) };
        let Some(bootstrapper) = Bootstrapper::new(&demand, rings)? else { return Ok(Vec::new()) };
        let least = least_prime_bits(rings.log_n);
        let count = most_primes(&bootstrapper);
        let mut starts: Vec<Vec<f64>> =
            PRIME_BITS.iter().filter(|&&bits| bits >= least).map(|&bits| vec![bits; count]).collect();
        if let Some(Params { primes, bootstrap: Some(own), .. }) =
            self.module.header.plan.circuit.as_ref().map(|plan| &plan.params)
        {
            let bits = |&prime: &u64| ((2.0 * (prime as f64).log2()).round() / 2.0).clamp(least, MAX_PRIME_BITS);
            let longer = primes[own.input_level + 1..].iter().chain(primes.last().into_iter().cycle());
            starts.push(longer.take(count).map(bits).collect());
        }
        let candidate = |sizes: Vec<f64>| match self.place(&bootstrapper, &sizes)? {
            Some(placer) => self.candidate(&bootstrapper, sizes, &placer),
            None => Ok(None),
        };
        let mut found: Vec<Candidate> =
            starts.into_par_iter().filter_map(|sizes| candidate(sizes).transpose()).collect::<Result<_>>()?;
        sort(&mut found);
        Ok(found)
    }

    fn place(&self, bootstrapper: &Bootstrapper, sizes: &[f64]) -> Result<Option<Placer<'a, Primes>>> {
        let Some(primes) = bootstrapper.primes(sizes.iter().copied(), bootstrapper.room_bits()) else {
            return Ok(None);
        };
        stretches::place_low(self.module, self.levels, &primes, bootstrapper.terms())
    }

    /// Adds the special primes and the bootstrap's own, if the rings have room.
    fn candidate(
        &self,
        bootstrapper: &Bootstrapper,
        mut sizes: Vec<f64>,
        placer: &Placer<'_, Primes>,
    ) -> Result<Option<Candidate>> {
        let (log_n, model) = (bootstrapper.log_n, self.model);
        let load = Load::of(placer, &self.costs);
        let bare = Params { primes: placer.primes(), ..Params::bare(Ring::Real, log_n, self.security) };
        let Some(mut timed) = complete(bare, &load, model) else { return Ok(None) };
        let Some(plan) = bootstrapper.complete(&mut timed.params)? else { return Ok(None) };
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
    /// The true time moves in steps, with the number of the bootstrap's primes, so a smooth one stands in for it, and
    /// each change that saves some of that gives a candidate.
    fn refine(&self, start: &Candidate) -> Result<Vec<Candidate>> {
        let Candidate { bootstrapper, seconds_per_bit, .. } = start;
        let bottom = bootstrapper.terms().input_level + 1;
        let likely = LikelyParams::deep(bootstrapper.log_n, *self.model);
        let prices: Vec<_> = (1..=bottom + most_primes(bootstrapper)).map(|limbs| likely.prices_at(limbs)).collect();
        // Leaves out the sizes that are not needed.
        let judge = |sizes: &mut Vec<f64>| -> Result<Option<(f64, Placer<'_, Primes>)>> {
            let Some(placer) = self.place(bootstrapper, sizes)? else { return Ok(None) };
            sizes.truncate(placer.primes().len() - bottom);
            let load = Load::of(&placer, &self.costs);
            let raised = load.bootstraps.iter().flat_map(|&(_, level)| &sizes[..(level + 1).saturating_sub(bottom)]);
            Ok(Some((load.seconds_at(&prices) + seconds_per_bit * raised.sum::<f64>(), placer)))
        };
        let mut found = Vec::new();
        let mut sizes = start.sizes.clone();
        let Some((mut least, _)) = judge(&mut sizes)? else { return Ok(found) };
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
            let Some((seconds, placer)) = judge(&mut changed)?.filter(|(seconds, _)| *seconds <= least) else {
                continue;
            };
            if seconds < least {
                found.extend(self.candidate(bootstrapper, changed.clone(), &placer)?);
            }
            least = seconds;
            sizes = changed;
        }
        Ok(found)
    }
}
