//! Places a program with bootstraps, whose stretches all run down the same primes.
//!
//! Each stretch should end just above the primes that the next bootstrap needs, and so start as low as it can. But how
//! many primes it uses depends on their exact sizes, and so on where it starts. So the program is placed, each op's
//! least level is read off backwards, and it is placed again at those levels, until they hold.

use chet_dialects::Module;
use chet_ir::Result;

use super::ledger::{Action, NodeId};
use super::modulus::{Modulus, Primes};
use super::placer::Placer;
use super::rungs::Rungs;
use crate::hisa::levels::Levels;
use crate::model::bootstrap::Terms;

/// A trial goes on for this many levels above and below the real primes, which is more than any secure modulus has.
const IMAGINED_LEVELS: usize = 200;
/// In the first trials, levels may fall as well as rise. After them they only rise, so that they come to rest.
const FREE_TRIALS: usize = 3;
const MAX_TRIALS: usize = 12;

/// Places a module over as few of these primes, by level, as it needs. `None` if they are too few.
///
/// The primes that it leaves out have had a say in the levels. So it starts again without them, as anyone must who
/// places the module under these parameters later.
pub(in crate::hisa) fn place_low<'a>(
    module: &'a Module,
    levels: &'a Levels,
    mut primes: &[u64],
    terms: Terms,
) -> Result<Option<Placer<'a, Primes>>> {
    while let Some(rungs) = settle(module, levels, primes, terms)? {
        if rungs.top() + 1 == primes.len() {
            return place_on(module, levels, primes, rungs).map(Some);
        }
        primes = &primes[..=rungs.top()];
    }
    Ok(None)
}

/// The same, for a modulus that has all of the primes whether they are needed or not.
pub(in crate::hisa) fn place_over_all<'a>(
    module: &'a Module,
    levels: &'a Levels,
    primes: &[u64],
    terms: Terms,
) -> Result<Option<Placer<'a, Primes>>> {
    settle(module, levels, primes, terms)?.map(|rungs| place_on(module, levels, primes, rungs)).transpose()
}

fn place_on<'a>(module: &'a Module, levels: &'a Levels, primes: &[u64], rungs: Rungs) -> Result<Placer<'a, Primes>> {
    let mut placer = Placer::run_on(module, levels, Primes::given(primes), Some((rungs, primes.len() - 1)))?;
    placer.lower_results();
    Ok(placer)
}

fn settle(module: &Module, levels: &Levels, primes: &[u64], terms: Terms) -> Result<Option<Rungs>> {
    let args = vec![IMAGINED_LEVELS; module.args.len()];
    let mut rungs = Rungs { terms, args, ops: vec![IMAGINED_LEVELS; module.ops.len()] };
    let mut holding = None;
    for round in 0..MAX_TRIALS {
        let trial = Trial::run(module, levels, primes, &rungs)?;
        let needed = trial.node_levels();
        let least = trial.rungs(&needed, terms);
        if round > 0 && trial.reaches(&needed) {
            let is_tight = rungs.levels().eq(least.levels());
            holding = Some(rungs.clone());
            if is_tight || round >= FREE_TRIALS {
                break;
            }
        }
        // A trial over other primes than the last may be off by one.
        if least.top() > primes.len() {
            break;
        }
        if round < FREE_TRIALS {
            rungs = least;
        } else {
            rungs.raise_to(&least);
        }
        rungs.limit(primes.len() - 1);
    }
    Ok(holding)
}

/// A placement over primes that go on at both ends.
struct Trial<'a> {
    placer: Placer<'a, Primes>,
    top: usize,
}

impl<'a> Trial<'a> {
    fn run(module: &'a Module, levels: &'a Levels, primes: &[u64], rungs: &Rungs) -> Result<Self> {
        let imagined = std::iter::repeat_n(primes[primes.len() - 1], IMAGINED_LEVELS);
        let all: Vec<u64> = imagined.clone().chain(primes.iter().copied()).chain(imagined).collect();
        let top = all.len() - 1 - IMAGINED_LEVELS;
        Ok(Self { placer: Placer::run_on(module, levels, Primes::given(&all), Some((rungs.clone(), top)))?, top })
    }

    /// The least level whose modulus has this many bits.
    fn level_holding(&self, bits: f64) -> usize {
        let modulus = &self.placer.aligner.modulus;
        let bits_at = |level: usize| modulus.bits_above(self.top + 1) - modulus.bits_above(self.top - level);
        (0..self.top).find(|&level| bits_at(level) >= bits).unwrap_or(self.top)
    }

    fn is_bootstrap(&self, origin: u32) -> bool {
        self.placer.module.ops[origin as usize].kind.is_bootstrap()
    }

    /// By node: the least level from which all that is done with it can be done.
    fn node_levels(&self) -> Vec<usize> {
        let ledger = self.placer.ledger();
        let mut needed = vec![0; ledger.ids().count()];
        let raise = |needed: &mut [usize], x: NodeId, level: usize| needed[x.index()] = level.max(needed[x.index()]);
        for exit in &self.placer.exits {
            raise(&mut needed, exit.node, self.level_holding(ledger.scale(exit.node) + exit.room.bits));
        }
        let mut end = needed.len();
        for step in ledger.steps.iter().rev() {
            // The results of one step share a level.
            let results = &mut needed[step.result.index()..end];
            let level = results.iter().copied().max().unwrap_or(0);
            results.fill(level);
            end = step.result.index();
            for &x in &step.operands {
                let own = match step.action {
                    Action::Rescale => level + ledger[step.result].depth - ledger[x].depth,
                    Action::Original if self.is_bootstrap(step.origin) => self.placer.input_level(),
                    _ => level,
                };
                raise(&mut needed, x, own);
            }
        }
        needed
    }

    fn rungs(&self, needed: &[usize], terms: Terms) -> Rungs {
        let module = self.placer.module;
        let mut ops = vec![0; module.ops.len()];
        for step in self.placer.ledger().steps.iter().filter(|step| step.action == Action::Original) {
            ops[step.origin as usize] = needed[step.result.index()];
        }
        Rungs { terms, args: needed[..module.args.len()].to_vec(), ops }
    }

    /// Whether every value is at least at the level that it needs.
    fn reaches(&self, needed: &[usize]) -> bool {
        let ledger = self.placer.ledger();
        ledger.ids().zip(needed).all(|(x, level)| ledger[x].depth + level <= self.top)
    }
}
