//! Chooses the degrees, by measuring the error of the outputs on the samples.

use chet_dialects::Module;
use rustc_hash::FxHashMap;

use super::site::Site;
use crate::calibrate::calibration::Calibration;
use crate::calibrate::network::Network;
use crate::calibrate::network::Sample;
use crate::calibrate::tolerance::runs;

/// The worst error on unseen inputs is taken to be this many times the worst on the samples.
const UNSEEN: f64 = 1.5;
/// Up to this many activations have their degrees lowered one by one.
const REFINED: usize = 24;
/// The samples with the largest errors, on which each candidate is tried first.
const SCREEN: usize = 16;
/// An activation that no hard sample's gradient passes through may yet matter to other samples, by this gain.
const LEAST_GAIN: f64 = 1e-6;
/// A degree is lowered to some of this many parts of itself.
const PARTS: usize = 8;
/// The parts that each round of lowering tries: two rounds that save a level, and one that saves products.
const LOWERINGS: [&[usize]; 3] = [&[4], &[4], &[5, 6, 7]];

/// A choice of degrees, and what it does.
#[derive(Clone)]
pub(super) struct Trial {
    pub degrees: Vec<usize>,
    /// For each output: the largest error on the samples.
    pub measured: Vec<f64>,
    /// For each output: the largest error to be expected on any similar input.
    pub expected: Vec<f64>,
    /// The share of typical samples whose largest output stays the largest, if outputs have several elements.
    pub agreement: Option<f64>,
    /// The samples, those with the largest error first.
    worst: Vec<usize>,
}

impl Trial {
    pub fn meets(&self, goals: &[f64]) -> bool {
        self.expected.iter().zip(goals).all(|(error, goal)| error <= goal)
    }
}

pub(super) struct Search<'a> {
    pub module: &'a Module,
    pub network: &'a mut Network,
    pub calibration: &'a Calibration<'a>,
    /// What turns an error weighted as the gains are into an error of each output.
    shares: Vec<f64>,
    pub sites: Vec<Site>,
}

impl<'a> Search<'a> {
    /// Without any sites yet.
    pub fn new(
        module: &'a Module,
        network: &'a mut Network,
        calibration: &'a Calibration<'a>,
        tolerances: &[f64],
    ) -> Self {
        let least = tolerances.iter().copied().fold(f64::MAX, f64::min);
        let shares = tolerances.iter().map(|tolerance| tolerance / least).collect();
        Self { module, network, calibration, shares, sites: Vec::new() }
    }

    /// Makes the network compute with these degrees.
    pub fn install(&mut self, degrees: &[usize]) {
        let sites = self.sites.iter_mut().zip(degrees);
        let ops: FxHashMap<_, _> = sites.map(|(site, &degree)| (site.result, site.replacement(degree))).collect();
        self.network.replace_functions(|result| ops.get(&result).cloned());
    }

    /// Makes the network compute the activations themselves again.
    pub fn restore(&mut self) {
        let own = self.sites.iter().map(|site| (site.result, self.module.ops[site.op].kind.tensor()));
        let ops: FxHashMap<_, _> = own.collect();
        self.network.replace_functions(|result| ops.get(&result).copied().flatten().cloned());
    }

    pub fn measure(&mut self, degrees: &[usize]) -> Trial {
        self.measure_on(degrees, &Vec::from_iter(0..self.calibration.samples.len()))
    }

    fn measure_on(&mut self, degrees: &[usize], chosen: &[usize]) -> Trial {
        self.install(degrees);
        let Calibration { samples, survey, typical, widening, .. } = self.calibration;
        let samples: Vec<Sample<'_>> = chosen.iter().map(|&at| samples[at][..].into()).collect();
        let outputs = self.network.share(&samples, Vec::new, |outputs, run, _, chunk| {
            run.forward(chunk, |_, _| {});
            outputs.extend((0..chunk.len()).map(|lane| run.outputs(lane)));
        });
        let (mut measured, mut worst, mut votes) = (vec![0f64; self.shares.len()], Vec::new(), [0.0; 2]);
        for (&sample, got) in chosen.iter().zip(outputs.iter().flatten()) {
            let mut most = 0f64;
            for (output, (got, wanted)) in got.iter().zip(&survey.outcomes[sample].outputs).enumerate() {
                let errors = got.iter().zip(wanted).map(|(got, wanted)| (got - wanted).abs());
                let error =
                    errors.fold(0f64, |most, error| if error.is_nan() { f64::INFINITY } else { most.max(error) });
                (measured[output], most) = (measured[output].max(error), most.max(error / self.shares[output]));
                if sample < *typical {
                    let tops = self.tops(output, got).into_iter().zip(self.tops(output, wanted));
                    tops.for_each(|(got, wanted)| votes[usize::from(got == wanted)] += 1.0);
                }
            }
            worst.push((sample, most));
        }
        worst.sort_by(|a, b| b.1.total_cmp(&a.1));
        // An unseen input may meet a fit where it is worst, which no sample need have done.
        let sites = self.sites.iter_mut().zip(degrees);
        let single = sites.map(|(site, &degree)| site.gain * site.fit(degree).worst).fold(0.0, f64::max);
        let expected =
            measured.iter().zip(&self.shares).map(|(error, share)| widening * (UNSEEN * error).max(single * share));
        Trial {
            degrees: degrees.to_vec(),
            expected: expected.collect(),
            measured,
            agreement: (votes != [0.0; 2]).then(|| votes[1] / (votes[0] + votes[1])),
            worst: worst.into_iter().map(|(sample, _)| sample).collect(),
        }
    }

    /// Where an output is largest, along the axis of its `finish`, or else its last of several elements.
    fn tops(&self, output: usize, tensor: &[f64]) -> Vec<usize> {
        let (value, port) = &self.module.results[output];
        let shape = self.module.ty(*value).shape();
        let axis = port
            .finish
            .as_ref()
            .and_then(|finish| finish.class_axis())
            .or_else(|| shape.iter().rposition(|&size| size > 1));
        let top = |run: Vec<f64>| (0..run.len()).max_by(|&a, &b| run[a].total_cmp(&run[b]));
        axis.into_iter().flat_map(|axis| runs(tensor, shape, axis)).filter_map(top).collect()
    }

    /// The trial of these degrees, if they meet the goals. `earlier` knows the samples on which they would fail first.
    fn attempt(&mut self, degrees: &[usize], goals: &[f64], earlier: &[usize]) -> Option<Trial> {
        let screened = self.measure_on(degrees, &earlier[..earlier.len().min(SCREEN)]).meets(goals);
        screened.then(|| self.measure(degrees)).filter(|trial| trial.meets(goals))
    }

    /// The cheapest degrees up to `cap`, a power of two, that keep each output's expected error within its goal.
    pub fn cheapest(&mut self, goals: &[f64], cap: usize) -> Option<Trial> {
        let hardest = self.calibration.survey.hardest();
        // Each activation may add as much error as any other, and that allowance is halved until the sum is small enough.
        let mut allowance = goals.iter().zip(&self.shares).map(|(goal, share)| goal / share).fold(f64::MAX, f64::min);
        let (mut degrees, mut tried) = (vec![1; self.sites.len()], Vec::new());
        loop {
            let mut can_rise = false;
            for (site, degree) in self.sites.iter_mut().zip(&mut degrees) {
                let gain = site.gain.max(LEAST_GAIN);
                while *degree < cap && !site.fit(*degree).exact && gain * site.fit(*degree).typical >= allowance {
                    *degree *= 2;
                }
                can_rise |= *degree < cap && !site.fit(*degree).exact;
            }
            if degrees != tried {
                if let Some(trial) = self.attempt(&degrees, goals, &hardest) {
                    return Some(self.refine(trial, goals));
                }
                tried.clone_from(&degrees);
            }
            if !can_rise {
                return None;
            }
            allowance /= 2.0;
        }
    }

    /// Takes a level from each activation that can spare one. Then, at the same depths, it saves products.
    fn refine(&mut self, mut best: Trial, goals: &[f64]) -> Trial {
        if self.sites.len() > REFINED {
            return best;
        }
        for parts in LOWERINGS {
            for site in 0..self.sites.len() {
                let lower = |parts: &usize| {
                    let mut degrees = best.degrees.clone();
                    degrees[site] = (degrees[site] * parts).div_ceil(PARTS);
                    (degrees != best.degrees).then(|| self.attempt(&degrees, goals, &best.worst)).flatten()
                };
                best = parts.iter().find_map(lower).unwrap_or(best);
            }
        }
        best
    }
}
