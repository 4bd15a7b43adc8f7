//! Chooses a recipe for each activation.
//!
//! One number, the allowance, settles every choice: each site takes the recipe with the least sum of cost and priced
//! error, where its error counts by its gain. What remains is to find the largest allowance that meets the goals. That
//! is done on a few samples, and only the outcome is run on all.

use indexmap::IndexSet;

use super::site::Terms;
use super::trial::{Bench, Trial};

/// The worst error on the samples is about this many deviations.
const DEVIATIONS: f64 = 2.0;
/// The samples on which each candidate is tried first.
const SCREEN: usize = 32;
/// The worst error on all samples is about this many times the worst on those.
const UNSCREENED: f64 = 1.25;
/// The search ends when it knows the allowance within this factor, or after this many steps up or down.
const RESOLUTION: f64 = 1.15;
const MAX_STEPS: usize = 12;
/// The most by which one step changes the allowance. A larger error may be an overflow, which says nothing of the way.
const MAX_STEP: f64 = 16.0;
/// Under this, an allowance's square is no longer a double.
const LEAST_ALLOWANCE: f64 = 1e-140;
/// Up to this many activations are made cheaper one by one...
const REFINED: usize = 24;
/// ...while all trials have taken fewer multiplications than this.
const REFINING_WORK: f64 = 2e10;
/// The products that each round of that tries to save at a site: first about a level and its products, then any.
const SAVINGS: [f64; 5] = [7.0, 7.0, 0.5, 0.5, 0.5];

/// A trial that meets the goals, and the terms that led to it.
pub(super) struct Found {
    pub trial: Trial,
    pub terms: Terms,
}

/// The cheapest recipes of at most `levels` each that keep each output's expected error within its goal. If there are
/// none, the closest.
pub(super) fn cheapest(bench: &mut Bench<'_>, goals: &[f64], levels: f64) -> Result<Found, Box<Trial>> {
    let allowed = bench.allowed(goals);
    let guess = allowed / (bench.margin() * DEVIATIONS * (bench.sites.len() as f64).sqrt());
    let limit = allowed / bench.calibration.widening;
    let terms = Terms { allowance: guess.max(LEAST_ALLOWANCE), limit, levels, is_bounded: false };
    // Climbs come last among the hard rows, each with its highest first.
    let samples = bench.calibration.samples.len();
    let hard = (samples + bench.forms..bench.rows()).chain(samples..samples + bench.forms).take(SCREEN / 2);
    let screen: IndexSet<usize> =
        bench.calibration.survey.hardest().into_iter().chain(hard).chain(0..samples).collect();
    let mut search = Search { bench, goals, screen: screen.into_iter().take(SCREEN).collect(), last: None };
    let terms = search.bracket(terms);
    let Found { trial, terms } = search.descend(terms)?;
    Ok(Found { trial: search.refine(trial), terms })
}

struct Search<'s, 'a> {
    bench: &'s mut Bench<'a>,
    goals: &'s [f64],
    screen: Vec<usize>,
    /// The last rungs that were screened, and their excess.
    last: Option<(Vec<usize>, f64)>,
}

impl Search<'_, '_> {
    /// How many times its goal the samples' error is, at the output where that is most.
    fn excess(&self, trial: &Trial) -> f64 {
        let unseen = trial.measured.iter().zip(&trial.searched).map(|(&own, &hard)| self.bench.unseen(own, hard));
        let each = unseen.zip(self.goals).map(|(error, goal)| error / goal);
        each.fold(0.0, f64::max)
    }

    fn screen(&mut self, rungs: &[usize]) -> f64 {
        if let Some((_, excess)) = self.last.as_ref().filter(|(last, _)| last == rungs) {
            return *excess;
        }
        let trial = self.bench.measure_on(rungs, &self.screen);
        let excess = self.excess(&trial);
        self.last = Some((trial.rungs, excess));
        excess
    }

    fn is_spent(&self, rungs: &[usize], terms: Terms) -> bool {
        let mut sites = self.bench.sites.iter().zip(rungs);
        terms.allowance < LEAST_ALLOWANCE || sites.all(|(site, &rung)| site.is_spent(rung, terms))
    }

    /// About the largest allowance that the screen expects to meet the goals. If it finds none, the least it has tried.
    fn bracket(&mut self, mut terms: Terms) -> Terms {
        let (mut enough, mut too_much) = (0.0, f64::INFINITY);
        for _ in 0..MAX_STEPS {
            let rungs = self.bench.choose(terms);
            let excess = UNSCREENED * self.screen(&rungs);
            *(if excess <= 1.0 { &mut enough } else { &mut too_much }) = terms.allowance;
            if too_much <= RESOLUTION * enough || (excess > 1.0 && self.is_spent(&rungs, terms)) {
                break;
            }
            terms.allowance = match (enough > 0.0, too_much.is_finite()) {
                (true, true) => enough.sqrt() * too_much.sqrt(),
                (true, false) => (enough * (RESOLUTION / excess).min(MAX_STEP)).min(f64::MAX),
                (false, _) => too_much / (RESOLUTION * excess).min(MAX_STEP),
            };
        }
        Terms { allowance: if enough > 0.0 { enough } else { terms.allowance }, ..terms }
    }

    /// Lowers the allowance until all samples agree.
    fn descend(&mut self, mut terms: Terms) -> Result<Found, Box<Trial>> {
        let mut failed = Vec::new();
        loop {
            let rungs = self.bench.choose(terms);
            let is_spent = self.is_spent(&rungs, terms);
            let mut excess = if rungs == failed { RESOLUTION } else { self.screen(&rungs) };
            if excess <= 1.0 || is_spent {
                let trial = self.bench.measure(&rungs);
                if trial.meets(self.goals) {
                    return Ok(Found { trial, terms });
                }
                if is_spent {
                    return Err(Box::new(trial));
                }
                excess = self.excess(&trial);
                self.learn(&trial);
                failed = rungs;
            }
            terms.allowance /= (RESOLUTION * excess).clamp(RESOLUTION, MAX_STEP);
        }
    }

    /// Puts the samples that a trial did worst on into the screen.
    fn learn(&mut self, trial: &Trial) {
        let screen: IndexSet<usize> = trial.worst.iter().take(SCREEN / 2).chain(&self.screen).copied().collect();
        self.screen = screen.into_iter().take(SCREEN).collect();
        self.last = None;
    }

    /// Gains foretell errors only roughly. So where trials are cheap, each activation that can be is made cheaper.
    fn refine(&mut self, mut best: Trial) -> Trial {
        if self.bench.sites.len() > REFINED {
            return best;
        }
        self.learn(&best);
        for saving in SAVINGS {
            for site in 0..self.bench.sites.len() {
                let Some(cheaper) = self.bench.sites[site].cheaper(best.rungs[site], saving) else { continue };
                let mut rungs = best.rungs.clone();
                rungs[site] = cheaper;
                if self.bench.work < REFINING_WORK && self.bench.measure_on(&rungs, &self.screen).meets(self.goals) {
                    let trial = self.bench.measure(&rungs);
                    self.learn(&trial);
                    if trial.meets(self.goals) {
                        best = trial;
                    }
                }
            }
        }
        best
    }
}
