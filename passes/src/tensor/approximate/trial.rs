//! Runs the samples and the hard rows with recipes in the place of activations, and measures the error of the outputs.

use chet_dialects::{Module, Range};
use chet_ir::Value;

use super::site::{Rung, Site, Terms, UNSEEN};
use super::stand_in::stand_in;
use crate::calibrate::calibration::Calibration;
use crate::calibrate::network::{Network, Sample};
use crate::calibrate::space::Space;
use crate::calibrate::survey::{Extent, Survey};
use crate::calibrate::tolerance::runs;

/// The worst error on any row is taken to be this many times the worst that a climb finds, as a longer one finds more.
const UNCLIMBED: f64 = 1.35;

/// A choice of recipes, and what it does.
#[derive(Clone)]
pub(super) struct Trial {
    /// For each site.
    pub rungs: Vec<usize>,
    /// For each output: the largest error on the samples and their forms, and on the rows that were climbed to.
    pub measured: Vec<f64>,
    pub searched: Vec<f64>,
    /// For each output: the largest error to be expected on any similar input.
    pub expected: Vec<f64>,
    /// Whether that allows for every element at its worst at once.
    pub is_bounded: bool,
    /// The share of typical samples whose largest output stays the largest, if outputs have several elements.
    pub agreement: Option<f64>,
    /// The rows, those with the largest error first.
    pub worst: Vec<usize>,
    /// By value, over the samples.
    pub extents: Vec<Option<Extent>>,
}

impl Trial {
    pub fn meets(&self, goals: &[f64]) -> bool {
        self.expected.iter().zip(goals).all(|(error, goal)| error <= goal)
    }
}

/// A row that a search has made, and the model's own outputs for it.
pub(super) struct Row {
    pub sample: Sample<'static>,
    pub outputs: Vec<Vec<f64>>,
}

/// A network whose activations can be swapped for recipes. Its *rows* are the samples, and then the hard ones.
pub(super) struct Bench<'a> {
    pub module: &'a Module,
    pub network: &'a mut Network,
    pub calibration: &'a Calibration<'a>,
    /// What turns an error weighted as the gains are into an error of each output.
    pub shares: Vec<f64>,
    pub sites: Vec<Site>,
    /// They count for the errors, and not for the domains. A hard row that a guard might refuse does not count at all.
    pub hard: Vec<Row>,
    /// How many of them, from the first, are forms of the samples.
    pub forms: usize,
    /// Those within which no guard refuses a row.
    pub limits: Vec<(Value, Range)>,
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
        Self { module, network, calibration, shares, sites: vec![], hard: vec![], forms: 0, limits: vec![], work: 0.0 }
    }

    pub fn rows(&self) -> usize {
        self.calibration.samples.len() + self.hard.len()
    }

    pub fn sample(&self, row: usize) -> Sample<'_> {
        let samples = &self.calibration.samples;
        samples.get(row).unwrap_or_else(|| &self.hard[row - samples.len()].sample)[..].into()
    }

    /// The rows that are answered.
    pub fn space(&self) -> Space<'_> {
        Space::new(self.network, &self.calibration.inputs, self.limits.iter().copied())
    }

    /// Each site's rung on these terms.
    pub fn choose(&mut self, terms: Terms) -> Vec<usize> {
        self.sites.iter_mut().map(|site| site.choose(terms)).collect()
    }

    /// Each site with its rung.
    pub fn chosen<'s>(&'s self, rungs: &'s [usize]) -> impl Iterator<Item = (&'s Site, &'s Rung)> {
        self.sites.iter().zip(rungs).map(|(site, &rung)| (site, &site.rungs[rung]))
    }

    /// What these rungs cost under encryption, in products.
    pub fn cost(&self, rungs: &[usize]) -> f64 {
        self.chosen(rungs).map(|(_, rung)| rung.cost).sum()
    }

    /// The multiplications that they take in the clear, for one row.
    pub fn recipe_work(&self, rungs: &[usize]) -> f64 {
        self.chosen(rungs).map(|(site, rung)| site.target.elements as f64 * rung.recipe.work()).sum()
    }

    /// The largest error that meets every goal, weighted as the gains are.
    pub fn allowed(&self, goals: &[f64]) -> f64 {
        goals.iter().zip(&self.shares).map(|(goal, share)| goal / share).fold(f64::MAX, f64::min)
    }

    /// Makes the network compute with these rungs. Without any, it computes the activations themselves.
    pub fn install(&mut self, rungs: &[usize]) {
        self.install_some(rungs, |_| true);
    }

    /// The same for some sites alone.
    pub fn install_some(&mut self, rungs: &[usize], is_chosen: impl Fn(&Site) -> bool) {
        let chosen = self.chosen(rungs).filter(|(site, _)| is_chosen(site));
        let stand_ins = chosen.map(|(site, rung)| (site.result, stand_in(&site.target, &rung.recipe))).collect();
        self.network.set_stand_ins(stand_ins);
    }

    /// The expected error for each unit of the measured one.
    pub fn margin(&self) -> f64 {
        UNSEEN * self.calibration.widening
    }

    /// The largest error to be expected on other rows, from that on the samples and that at the end of the climbs.
    pub fn unseen(&self, measured: f64, searched: f64) -> f64 {
        (self.margin() * measured).max(UNCLIMBED * searched)
    }

    pub fn measure(&mut self, rungs: &[usize]) -> Trial {
        self.measure_on(rungs, &Vec::from_iter(0..self.rows()))
    }

    pub fn measure_on(&mut self, rungs: &[usize], rows: &[usize]) -> Trial {
        self.install(rungs);
        self.work += rows.len() as f64 * (self.network.work + self.recipe_work(rungs));
        self.measure_installed(rungs, rows)
    }

    /// As [`Self::measure_on`], with whichever of the rungs are installed.
    pub fn measure_installed(&self, rungs: &[usize], rows: &[usize]) -> Trial {
        let Calibration { samples, survey: exact, typical, widening, .. } = self.calibration;
        let (own, hard): (Vec<usize>, Vec<usize>) = rows.iter().partition(|&&row| row < samples.len());
        let survey = Survey::new(self.network, &Vec::from_iter(own.iter().map(|&row| self.sample(row))), false);
        let mut worst = Vec::new();
        let mut record = |errors: &mut [f64], row: usize, got: &[Vec<f64>], wanted: &[Vec<f64>]| {
            let each = Vec::from_iter(got.iter().zip(wanted).map(|(got, wanted)| distance(got, wanted)));
            errors.iter_mut().zip(&each).for_each(|(most, error)| *most = most.max(*error));
            worst.push((row, each.iter().zip(&self.shares).map(|(error, share)| error / share).fold(0.0, f64::max)));
        };
        let [mut measured, mut searched] = [(); 2].map(|()| vec![0f64; self.shares.len()]);
        let mut votes = Vec::new();
        for (&row, got) in own.iter().zip(&survey.outcomes) {
            let wanted = &exact.outcomes[row].outputs;
            record(&mut measured, row, &got.outputs, wanted);
            for (output, (got, wanted)) in got.outputs.iter().zip(wanted).enumerate().filter(|_| row < *typical) {
                votes.extend(self.tops(output, got).into_iter().zip(self.tops(output, wanted)).map(|(a, b)| a == b));
            }
        }
        for (row, got) in self.answers(&hard) {
            let hard = row - samples.len();
            record(if hard < self.forms { &mut measured } else { &mut searched }, row, &got, &self.hard[hard].outputs);
        }
        // Elements that no output reads can be as wrong as they like, but not so wrong that a guard refuses the sample.
        let is_refused = |(site, rung): (&Site, &Rung)| {
            survey.extents[site.operand.index()].is_some_and(|extent| site.refuses(rung, extent.range))
        };
        if self.chosen(rungs).any(is_refused) {
            measured.fill(f64::INFINITY);
        }
        worst.sort_by(|a, b| b.1.total_cmp(&a.1));

        // An unseen input may meet a recipe where it is worst, which no row need have done.
        let single = self.chosen(rungs).map(|(site, rung)| site.peak_gain * rung.error.worst).fold(0.0, f64::max);
        let expected = |output: usize| {
            self.unseen(measured[output], searched[output]).max(widening * single * self.shares[output])
        };
        let agreed = votes.iter().filter(|&&agrees| agrees).count();
        Trial {
            rungs: rungs.to_vec(),
            expected: (0..self.shares.len()).map(expected).collect(),
            is_bounded: false,
            measured,
            searched,
            agreement: (!votes.is_empty()).then(|| agreed as f64 / votes.len() as f64),
            worst: worst.into_iter().map(|(row, _)| row).collect(),
            extents: survey.extents,
        }
    }

    /// Those of some hard rows that are answered, each with its outputs.
    fn answers(&self, rows: &[usize]) -> Vec<(usize, Vec<Vec<f64>>)> {
        let space = self.space();
        let samples = Vec::from_iter(rows.iter().map(|&row| self.sample(row)));
        let parts = self.network.share(&samples, Vec::new, |answers, run, first, chunk| {
            let are_within = space.run(run, chunk);
            let answered = (0..chunk.len()).filter(|&lane| are_within[lane]);
            answers.extend(answered.map(|lane| (rows[first + lane], run.outputs(lane))));
        });
        parts.concat()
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
