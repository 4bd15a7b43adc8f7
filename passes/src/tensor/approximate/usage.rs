//! How the samples use an activation: where its inputs lie, and how much those that move together can matter.

use chet_ir::Value;
use rustc_hash::FxHashMap;

use super::target::Density;
use crate::calibrate::calibration::Calibration;
use crate::calibrate::gains;
use crate::calibrate::lanes::{LANES, Lanes};
use crate::calibrate::network::{Network, Sample};

/// The multiplications that counting may take, unless that leaves fewer samples than the second.
const COUNTING_WORK: f64 = 1e9;
const LEAST_COUNTED: usize = 32;
/// The step from one output element to the next that is tried. As a large prime, it reaches all parts of any shape.
const ELEMENT_STEP: usize = 1_000_003;

/// Fills in the density of each value. `places` says which is whose.
pub(super) fn densities(
    network: &Network,
    calibration: &Calibration<'_>,
    places: &FxHashMap<Value, usize>,
    mut densities: Vec<Density>,
) -> Vec<Density> {
    let affordable = ((COUNTING_WORK / network.work) as usize).max(LEAST_COUNTED);
    let step = calibration.samples.len().div_ceil(affordable).max(1);
    let samples = Vec::from_iter(calibration.samples.iter().step_by(step).map(|sample| sample[..].into()));
    let start = || densities.clone();
    let parts = network.share(&samples, start, |counts, run, _, chunk| {
        run.forward(chunk, |value, tensor| {
            let Some(density) = places.get(&value).map(|&at| &mut counts[at]) else { return };
            for &x in tensor.iter().flat_map(|x| &x.0[..chunk.len()]) {
                let part = density.part(x);
                density.shares[part] += 1.0;
            }
        });
    });
    for (at, density) in densities.iter_mut().enumerate() {
        let total: f64 = parts.iter().flat_map(|counts| &counts[at].shares).sum();
        for (bin, share) in density.shares.iter_mut().enumerate() {
            *share = parts.iter().map(|counts| counts[at].shares[bin]).sum::<f64>() / total;
        }
    }
    densities
}

/// For each operand and result of an activation: the most that one error, in all elements whose operands are equal on one
/// of these rows, can cause. `shares` are those of the outputs' tolerances.
///
/// On a flat picture a convolution's channel is one such group, and some other shade puts all of it at the kink.
pub(super) fn tied_gains(network: &Network, rows: &[Sample<'_>], sites: &[(Value, Value)], shares: &[f64]) -> Vec<f64> {
    let places: FxHashMap<Value, usize> = sites.iter().map(|(_, result)| *result).zip(0..).collect();
    let elements: usize = network.results.iter().map(|&result| network.elements(result)).sum();
    let passes = if sites.is_empty() { 0 } else { gains::passes(network) };
    let start = || vec![0f64; sites.len()];
    let parts = network.share(rows, start, |gains, run, _, chunk| {
        run.forward(chunk, |_, _| {});
        let ties = Vec::from_iter(sites.iter().map(|(operand, _)| Ties::of(run.value(*operand))));
        for pass in 0..passes {
            // Where there are too few passes for all output elements, each lane takes others.
            let is_chosen = |lane: usize, element: usize| (pass + lane * passes) * ELEMENT_STEP % elements == element;
            let mut element = 0;
            let weight = |output: usize, _| {
                element += 1;
                Lanes(std::array::from_fn(|lane| f64::from(is_chosen(lane, element - 1)) / shares[output]))
            };
            run.backward(weight, |value, slopes| {
                places.get(&value).into_iter().for_each(|&at| gains[at] = gains[at].max(ties[at].gain(slopes)));
            });
        }
    });
    (0..sites.len()).map(|at| parts.iter().map(|gains| gains[at]).fold(0.0, f64::max)).collect()
}

/// For each element and lane: the first element of that lane that is equal to it.
struct Ties(Vec<[u32; LANES]>);

impl Ties {
    fn of(tensor: &[Lanes]) -> Self {
        let mut firsts: [FxHashMap<u64, u32>; LANES] = Default::default();
        let first = |(at, x): (u32, &Lanes)| {
            std::array::from_fn(|lane| *firsts[lane].entry((x.0[lane] + 0.0).to_bits()).or_insert(at))
        };
        Self((0..).zip(tensor).map(first).collect())
    }

    /// The largest sum of slopes over equal elements.
    fn gain(&self, slopes: &[Lanes]) -> f64 {
        let mut sums = vec![Lanes::default(); slopes.len()];
        for (firsts, slope) in self.0.iter().zip(slopes) {
            (0..LANES).for_each(|lane| sums[firsts[lane] as usize].0[lane] += slope.0[lane]);
        }
        sums.iter().flat_map(|sum| sum.0).map(f64::abs).fold(0.0, f64::max)
    }
}
