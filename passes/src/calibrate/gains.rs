//! How much the errors of each value matter to the outputs.

use chet_ir::Value;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::lanes::{Lanes, vectorized};
use super::network::{Network, Sample};

/// The multiplications that the gains of one sample may take, unless there are few outputs.
const WORK: f64 = 1.25e8;
/// The least and the most reverse passes for them. The least gives each class of a usual classifier its own.
const LEAST_PASSES: usize = 12;
const MOST_PASSES: usize = 256;

/// What errors of size 1 in a value do to the worst element of any output: three norms of a row of the Jacobian.
#[derive(Clone, Copy, Default)]
pub(crate) struct Gain {
    /// The deviation that they cause if they are independent.
    pub independent: f64,
    /// The most that they can cause, if each has the worst sign.
    pub total: f64,
    /// The most that one element can cause.
    pub single: f64,
}

impl Gain {
    fn of(slopes: &[Lanes]) -> Self {
        let [squares, total, single] = vectorized(
            #[inline(always)]
            || {
                let [mut squares, mut total, mut single] = [Lanes::default(); 3];
                for slope in slopes {
                    let size = Lanes(slope.0.map(f64::abs));
                    squares += size * size;
                    total += size;
                    single = single.zip(size, |a, b| if a > b { a } else { b });
                }
                [squares, total, single]
            },
        );
        // `min` turns NaN into the largest double too.
        let largest = |lanes: Lanes| lanes.0.into_iter().map(|x| x.min(f64::MAX)).fold(0.0, f64::max);
        let independent = largest(Lanes(squares.0.map(f64::sqrt)));
        Self { independent, total: largest(total), single: largest(single) }
    }

    /// The greater of each.
    pub fn max(self, other: Self) -> Self {
        Self {
            independent: self.independent.max(other.independent),
            total: self.total.max(other.total),
            single: self.single.max(other.single),
        }
    }
}

/// Raises each gain to at least another.
pub(crate) fn raise(gains: &mut [Gain], others: &[Gain]) {
    gains.iter_mut().zip(others).for_each(|(gain, other)| *gain = gain.max(*other));
}

pub(super) fn signs(random: &mut ChaCha8Rng) -> Lanes {
    let bits: u32 = random.random();
    Lanes(std::array::from_fn(|lane| if bits >> lane & 1 == 0 { 1.0 } else { -1.0 }))
}

/// The reverse passes that each sample gets, which is no more than the results have elements.
pub(crate) fn passes(network: &Network) -> usize {
    let rows: usize = network.results.iter().map(|&result| network.elements(result)).sum();
    // A pass also writes the whole gradient of each argument, however little of it the network reads.
    let columns: usize = network.args.iter().map(|&arg| network.elements(arg)).sum();
    ((WORK / (network.work + (rows + columns) as f64)) as usize).clamp(LEAST_PASSES, MOST_PASSES).min(rows)
}

/// By value, for the worst of these samples. Each output counts times its weight.
///
/// Each row of a Jacobian takes one reverse pass. Where there are too many, a pass takes several rows with random signs,
/// which errs on the high side.
pub(crate) fn gains(network: &Network, samples: &[Sample<'_>], weights: &[f64]) -> Vec<Gain> {
    gains_if(network, samples, weights, |_, _| {})
}

/// The [`gains`] if each value were changed before it is used.
pub(super) fn gains_if(
    network: &Network,
    samples: &[Sample<'_>],
    weights: &[f64],
    change: impl Fn(Value, &mut [Lanes]) + Sync,
) -> Vec<Gain> {
    let passes = passes(network);
    let start = || vec![Gain::default(); network.value_count()];
    let parts = network.share(samples, start, |gains, run, first, chunk| {
        let mut random = ChaCha8Rng::seed_from_u64(first as u64);
        run.forward_changing(chunk, &change);
        for pass in 0..passes {
            let mut row = 0;
            let weight = |output: usize, _| {
                row += 1;
                if row % passes == pass { signs(&mut random) * weights[output] } else { Lanes::default() }
            };
            run.backward(weight, |value, slopes| gains[value.index()] = gains[value.index()].max(Gain::of(slopes)));
        }
    });
    let mut all = start();
    parts.iter().for_each(|part| raise(&mut all, part));
    all
}
