//! Places a program with bootstraps, whose stretches all run down the same primes.
//!
//! Each stretch should end just above the primes that the next bootstrap needs, and so start as low as it can. But how
//! many primes it uses depends on their exact sizes, and so on where it starts. So the program is placed, each op's
//! least level is read off backwards, and it is placed again at those levels, until they hold.

use chet_dialects::Module;
use chet_ir::Result;

use super::graph::{Action, NodeId};
use super::modulus::{Modulus, Primes};
use super::op_levels::OpLevels;
use super::placer::Placer;
use crate::hisa::levels::Levels;
use crate::model::bootstrap::Terms;
use crate::model::modulus::MAX_PRIMES;

/// In the first trials, levels may fall as well as rise. After them they only rise, so that they come to rest.
const FREE_TRIALS: usize = 3;
const MAX_TRIALS: usize = 12;

/// Places a module over as few of these primes, by level, as it needs. `None` if they are too few.
///
/// The primes that it leaves out have had a say in the levels. So it starts again without them, as anyone must who
/// places the module under these parameters later.
pub(crate) fn place_low<'a>(
    module: &'a Module,
    levels: &'a Levels,
    mut primes: &[u64],
    terms: Terms,
) -> Result<Option<Placer<'a, Primes>>> {
    while let Some(op_levels) = settle(module, levels, primes, terms)? {
        if op_levels.top() + 1 == primes.len() {
            return place_on(module, levels, primes, op_levels).map(Some);
        }
        primes = &primes[..=op_levels.top()];
    }
    Ok(None)
}

/// The same, for a modulus that has all of the primes whether they are needed or not.
pub(crate) fn place_over_all<'a>(
    module: &'a Module,
    levels: &'a Levels,
    primes: &[u64],
    terms: Terms,
) -> Result<Option<Placer<'a, Primes>>> {
    settle(module, levels, primes, terms)?.map(|op_levels| place_on(module, levels, primes, op_levels)).transpose()
}

fn place_on<'a>(
    module: &'a Module,
    levels: &'a Levels,
    primes: &[u64],
    op_levels: OpLevels,
) -> Result<Placer<'a, Primes>> {
    let mut placer = Placer::run_on(module, levels, Primes::given(primes), Some((op_levels, primes.len() - 1)))?;
    placer.lower_results();
    Ok(placer)
}

fn settle(module: &Module, levels: &Levels, primes: &[u64], terms: Terms) -> Result<Option<OpLevels>> {
    let args = vec![MAX_PRIMES; module.args.len()];
    let mut op_levels = OpLevels { terms, args, ops: vec![MAX_PRIMES; module.ops.len()] };
    let mut holding = None;
    for round in 0..MAX_TRIALS {
        let trial = Trial::run(module, levels, primes, &op_levels)?;
        let needed = trial.node_levels();
        let least = trial.op_levels(&needed, terms);
        if round > 0 && trial.reaches(&needed) {
            let is_tight = op_levels.levels().eq(least.levels());
            holding = Some(op_levels.clone());
            if is_tight || round >= FREE_TRIALS {
                break;
            }
        }
        // A trial over other primes than the last may be off by one.
        if least.top() > primes.len() {
            break;
        }
        if round < FREE_TRIALS {
            op_levels = least;
        } else {
            op_levels.raise_to(&least);
        }
        op_levels.limit(primes.len() - 1);
    }
    Ok(holding)
}

/// A placement over primes that go on at both ends.
struct Trial<'a> {
    placer: Placer<'a, Primes>,
    top: usize,
}

impl<'a> Trial<'a> {
    fn run(module: &'a Module, levels: &'a Levels, primes: &[u64], op_levels: &OpLevels) -> Result<Self> {
        let imagined = std::iter::repeat_n(primes[primes.len() - 1], MAX_PRIMES);
        let all: Vec<u64> = imagined.clone().chain(primes.iter().copied()).chain(imagined).collect();
        let top = all.len() - 1 - MAX_PRIMES;
        Ok(Self { placer: Placer::run_on(module, levels, Primes::given(&all), Some((op_levels.clone(), top)))?, top })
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
        let graph = self.placer.graph();
        let mut needed = vec![0; graph.ids().count()];
        let raise = |needed: &mut [usize], x: NodeId, level: usize| needed[x.index()] = level.max(needed[x.index()]);
        for exit in &self.placer.exits {
            raise(&mut needed, exit.node, self.level_holding(graph.scale(exit.node) + exit.room.bits));
        }
        let mut end = needed.len();
        for step in graph.steps.iter().rev() {
            // The results of one step share a level.
            let results = &mut needed[step.result.index()..end];
            let level = results.iter().copied().max().unwrap_or(0);
            results.fill(level);
            end = step.result.index();
            for &x in &step.operands {
                let own = match step.action {
                    Action::Rescale => level + graph[step.result].depth - graph[x].depth,
                    Action::Original if self.is_bootstrap(step.origin) => self.placer.input_level(),
                    _ => level,
                };
                raise(&mut needed, x, own);
            }
        }
        needed
    }

    fn op_levels(&self, needed: &[usize], terms: Terms) -> OpLevels {
        let module = self.placer.module;
        let mut ops = vec![0; module.ops.len()];
        for step in self.placer.graph().steps.iter().filter(|step| step.action == Action::Original) {
            ops[step.origin as usize] = needed[step.result.index()];
        }
        OpLevels { terms, args: needed[..module.args.len()].to_vec(), ops }
    }

    /// Whether every value is at least at the level that it needs.
    fn reaches(&self, needed: &[usize]) -> bool {
        let graph = self.placer.graph();
        graph.ids().zip(needed).all(|(x, level)| graph[x].depth + level <= self.top)
    }
}
