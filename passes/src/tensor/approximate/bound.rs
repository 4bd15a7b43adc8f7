//! Recipes whose errors stay within the goals even if every element has its worst error at once, with the worst sign.
//!
//! That is each recipe's worst error times the sum of the magnitudes of its slopes to an output, added up over the sites.
//! For a layer of n elements it asks about √n times the precision that independent errors would.

use super::site::{PRODUCTS_PER_LEVEL, Terms};
use super::trial::{Bench, Trial};
use crate::calibrate::gains::gains;
use crate::calibrate::lanes::LANES;

/// The bound is taken if it costs at most this many times what the rows that were tried need, and one level more. A
/// program's time grows about as the square of that cost.
const CHEAP: f64 = 1.05;
/// Each step towards the bound divides the allowance by this.
const STEP: f64 = 1.3;
/// So many steps span all the errors that a double can hold beside its value.
const MOST_STEPS: usize = 140;

impl Bench<'_> {
    /// The bound on the error of these rungs, weighted as the gains are.
    fn bound(&self, rungs: &[usize]) -> f64 {
        let each = self.chosen(rungs).map(|(site, rung)| site.gain.total * rung.error.worst);
        self.calibration.widening * each.sum::<f64>()
    }

    /// Raises the gains of the sites to those at the first of some rows.
    pub fn widen_bound(&mut self, rows: &[usize]) {
        self.install(&[]);
        let samples = Vec::from_iter(rows.iter().take(2 * LANES).map(|&row| self.sample(row)));
        let weights = Vec::from_iter(self.shares.iter().map(|share| share.recip()));
        let gains = gains(self.network, &samples, &weights);
        for site in &mut self.sites {
            site.gain.total = site.gain.total.max(gains[site.result.index()].total);
        }
    }

    /// A trial again, as one whose error is bounded, if the bound is within the goals and no row belies it.
    pub fn bounded(&self, trial: &Trial, goals: &[f64]) -> Option<Trial> {
        let bound = self.bound(&trial.rungs);
        let expected = |output: usize| {
            let measured = (self.margin() * trial.measured[output]).max(trial.searched[output]);
            measured.max(bound * self.shares[output])
        };
        let bounded = Trial { expected: (0..goals.len()).map(expected).collect(), is_bounded: true, ..trial.clone() };
        bounded.meets(goals).then_some(bounded)
    }

    /// The cheapest rungs of at most `levels` each whose bound is within the goals, if they cost little more than `usual`.
    pub fn cheaply_bounded(&mut self, usual: &[usize], goals: &[f64], levels: f64) -> Option<Vec<usize>> {
        let allowed = self.allowed(goals);
        if self.bound(usual) <= allowed {
            return Some(usual.to_vec());
        }
        let ciphertexts = self.sites.iter().map(|site| site.ciphertexts).fold(f64::MAX, f64::min);
        let budget = CHEAP * self.cost(usual) + PRODUCTS_PER_LEVEL * ciphertexts;
        let allowance = self.bound(usual) / self.sites.len() as f64;
        let mut terms = Terms { allowance, limit: f64::INFINITY, levels, is_bounded: true };
        for _ in 0..MOST_STEPS {
            let rungs = self.choose(terms);
            if self.bound(&rungs) <= allowed {
                return Some(self.trimmed(rungs, allowed)).filter(|rungs| self.cost(rungs) <= budget);
            }
            if self.cost(&rungs) > budget {
                break;
            }
            terms.allowance /= STEP;
        }
        None
    }

    /// Rungs come in whole levels, so a bound that is met leaves some room. This spends it on cheaper ones.
    fn trimmed(&self, mut rungs: Vec<usize>, allowed: f64) -> Vec<usize> {
        for at in 0..rungs.len() {
            let site = &self.sites[at];
            let own = &site.rungs[rungs[at]];
            let room = (allowed - self.bound(&rungs)) / self.calibration.widening;
            let fits = |&other: &usize| {
                let other = &site.rungs[other];
                other.levels <= own.levels && site.gain.total * (other.error.worst - own.error.worst) <= room
            };
            let cheapest =
                (0..site.rungs.len()).filter(fits).min_by(|&a, &b| site.rungs[a].cost.total_cmp(&site.rungs[b].cost));
            rungs[at] = cheapest.unwrap_or(rungs[at]);
        }
        rungs
    }
}
