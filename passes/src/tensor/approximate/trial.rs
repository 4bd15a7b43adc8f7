//! Runs the samples with recipes in the place of activations, and measures the error of the outputs.

use chet_dialects::Module;

use super::site::{Rung, Site};
use super::stand_in::stand_in;
use crate::calibrate::calibration::Calibration;
use crate::calibrate::network::{Network, Sample};
use crate::calibrate::survey::{Extent, Survey};
use crate::calibrate::tolerance::runs;

/// The worst error on unseen inputs is taken to be this many times the worst on the samples.
const UNSEEN: f64 = 1.5;

/// A choice of recipes, and what it does.
#[derive(Clone)]
pub(super) struct Trial {
    /// For each site.
    pub rungs: Vec<usize>,
    /// For each output: the largest error on the samples.
    pub measured: Vec<f64>,
    /// For each output: the largest error to be expected on any similar input.
    pub expected: Vec<f64>,
    /// The share of typical samples whose largest output stays the largest, if outputs have several elements.
    pub agreement: Option<f64>,
    /// The samples, those with the largest error first.
    pub worst: Vec<usize>,
    /// By value.
    pub extents: Vec<Option<Extent>>,
}

impl Trial {
    pub fn meets(&self, goals: &[f64]) -> bool {
        self.expected.iter().zip(goals).all(|(error, goal)| error <= goal)
    }
}

/// A network whose activations can be swapped for recipes.
pub(super) struct Bench<'a> {
    pub module: &'a Module,
    pub network: &'a mut Network,
    pub calibration: &'a Calibration<'a>,
    /// What turns an error weighted as the gains are into an error of each output.
    pub shares: Vec<f64>,
    pub sites: Vec<Site>,
    /// The multiplications that all trials have taken.
    pub work: f64,
}

impl<'a> Bench<'a> {
    /// Without any sites yet.
    pub fn new(
        module: &'a Module,
        network: &'a mut Network,
        calibration: &'a Calibration<'a>,
        tolerances: &[f64],
    ) -> Self {
        let least = tolerances.iter().copied().fold(f64::MAX, f64::min);
        let shares = tolerances.iter().map(|tolerance| tolerance / least).collect();
        Self { module, network, calibration, shares, sites: Vec::new(), work: 0.0 }
    }

    /// Each site with its rung.
    pub fn chosen<'s>(&'s self, rungs: &'s [usize]) -> impl Iterator<Item = (&'s Site, &'s Rung)> {
        self.sites.iter().zip(rungs).map(|(site, &rung)| (site, &site.rungs[rung]))
    }

    /// Makes the network compute with these rungs. Without any, it computes the activations themselves.
    pub fn install(&mut self, rungs: &[usize]) {
        let stand_ins =
            self.chosen(rungs).map(|(site, rung)| (site.result, stand_in(&site.target, &rung.recipe))).collect();
        self.network.set_stand_ins(stand_ins);
    }

    /// The expected error for each unit of the measured one.
    pub fn margin(&self) -> f64 {
        UNSEEN * self.calibration.widening
    }

    pub fn measure(&mut self, rungs: &[usize]) -> Trial {
        self.measure_on(rungs, &Vec::from_iter(0..self.calibration.samples.len()))
    }

    pub fn measure_on(&mut self, rungs: &[usize], chosen: &[usize]) -> Trial {
        self.install(rungs);
        let own: f64 = self.chosen(rungs).map(|(site, rung)| site.target.elements as f64 * rung.recipe.work()).sum();
        self.work += chosen.len() as f64 * (self.network.work + own);
        let Calibration { samples, survey: exact, typical, widening, .. } = self.calibration;
        let samples: Vec<Sample<'_>> = chosen.iter().map(|&at| samples[at][..].into()).collect();
        let survey = Survey::new(self.network, &samples, false);
        let mut measured = vec![0f64; self.shares.len()];
        let mut worst = Vec::new();
        let (mut votes, mut agreed) = (0.0, 0.0);
        for (&sample, got) in chosen.iter().zip(&survey.outcomes) {
            let mut most = 0f64;
            for (output, (got, wanted)) in got.outputs.iter().zip(&exact.outcomes[sample].outputs).enumerate() {
                let error = distance(got, wanted);
                measured[output] = measured[output].max(error);
                most = most.max(error / self.shares[output]);
                if sample < *typical {
                    for (got, wanted) in self.tops(output, got).into_iter().zip(self.tops(output, wanted)) {
                        votes += 1.0;
                        agreed += f64::from(got == wanted);
                    }
                }
            }
            worst.push((sample, most));
        }
        worst.sort_by(|a, b| b.1.total_cmp(&a.1));
        // An unseen input may meet a recipe where it is worst, which no sample need have done.
        let single = self.chosen(rungs).map(|(site, rung)| site.peak_gain * rung.error.worst).fold(0.0, f64::max);
        let expected = |(error, share): (&f64, &f64)| (self.margin() * error).max(widening * single * share);
        Trial {
            rungs: rungs.to_vec(),
            expected: measured.iter().zip(&self.shares).map(expected).collect(),
            measured,
            agreement: (votes > 0.0).then(|| agreed / votes),
            worst: worst.into_iter().map(|(sample, _)| sample).collect(),
            extents: survey.extents,
        }
    }

    /// Where an output is largest, along the axis of its `finish`, or else its last of several elements.
    fn tops(&self, output: usize, tensor: &[f64]) -> Vec<usize> {
        let (value, port) = &self.module.results[output];
        let shape = self.module.ty(*value).shape();
        let own = port.finish.as_ref().and_then(|finish| finish.class_axis());
        let axis = own.or_else(|| shape.iter().rposition(|&size| size > 1));
        let top = |run: Vec<f64>| (0..run.len()).max_by(|&a, &b| run[a].total_cmp(&run[b]));
        axis.into_iter().flat_map(|axis| runs(tensor, shape, axis)).filter_map(top).collect()
    }
}

fn distance(a: &[f64], b: &[f64]) -> f64 {
    let errors = a.iter().zip(b).map(|(a, b)| (a - b).abs());
    errors.fold(0.0, |most, error| if error.is_nan() { f64::INFINITY } else { error.max(most) })
}
