//! How far unseen inputs take a value, judged by the most extreme of the samples.

use chet_dialects::Range;

/// The share of inputs that would pass a reach on one side, if the tail fell off exponentially. It is small because
/// the tail is judged from few samples.
const ESCAPING: f64 = 1e-7;
/// The same for a tail that falls off as a power, where each step further out is dear.
const ESCAPING_HEAVY: f64 = 5e-4;
/// A tail is heavy if its values grow faster than this power of their rarity. A normal one shows about 0.3.
const HEAVY: f64 = 0.5;
/// The tail is one sample in this many...
const TAIL_RARITY: usize = 10;
/// ...and at least this many samples.
const LEAST_TAIL: usize = 12;

/// The upper tail of a quantity. A lower tail is the upper one of the negated quantity.
pub(super) struct Tail {
    /// The quantity in each sample, the largest first.
    values: Vec<f64>,
    /// How many of them are in the tail.
    count: usize,
}

impl Tail {
    /// The lower and the upper tail, from the range of each sample. Few samples have none.
    pub fn both(ranges: &[Range]) -> Option<[Self; 2]> {
        let count = (ranges.len() / TAIL_RARITY).max(LEAST_TAIL);
        let tail = |end: fn(&Range) -> f64| {
            let mut values: Vec<f64> = ranges.iter().map(end).collect();
            values.sort_by(|a, b| b.total_cmp(a));
            Self { values, count }
        };
        (count < ranges.len()).then(|| [tail(|range| -range.low), tail(|range| range.high)])
    }

    /// The value that a number of samples pass.
    pub fn passed_by(&self, samples: usize) -> f64 {
        self.values[samples]
    }

    fn threshold(&self) -> f64 {
        self.values[self.count]
    }

    fn median(&self) -> f64 {
        self.values[self.values.len() / 2]
    }

    /// How many times rarer than the tail a share of the inputs is.
    fn rarity(&self, share: f64) -> f64 {
        self.count as f64 / self.values.len() as f64 / share
    }

    fn mean_excess(&self) -> f64 {
        self.values[..self.count].iter().map(|value| value - self.threshold()).sum::<f64>() / self.count as f64
    }

    /// Hill's estimate of the power of their rarity by which values grow. There is none if most samples are equal.
    fn power(&self) -> Option<f64> {
        let unit = Some(self.threshold() - self.median()).filter(|&unit| unit > 0.0)?;
        let logarithms = self.values[..self.count].iter().map(|value| ((value - self.median()) / unit).ln());
        Some(logarithms.sum::<f64>() / self.count as f64)
    }

    /// The value that a share of the inputs passes, if the tail falls off as a power.
    pub fn by_power(&self, share: f64) -> Option<f64> {
        Some(self.median() + (self.threshold() - self.median()) * self.rarity(share).powf(self.power()?))
    }

    /// Whether no sample stands out from the tail's threshold.
    pub fn is_level(&self) -> bool {
        self.values[0] == self.threshold()
    }

    /// Where nearly all inputs stay, if the tail has this mean excess or is heavy.
    fn reach(&self, mean_excess: f64) -> f64 {
        let beyond = mean_excess * self.rarity(ESCAPING).ln();
        let is_heavy = self.count == self.values.len() / TAIL_RARITY && self.power().is_some_and(|power| power > HEAVY);
        let heavy = self.by_power(ESCAPING_HEAVY).filter(|_| is_heavy).map_or(0.0, |far| far - self.threshold());
        // A cluster of rare rows looks like a very heavy tail, and is none.
        self.threshold() + heavy.clamp(beyond, 2.0 * beyond)
    }
}

/// Where nearly all inputs stay, from the range of each sample, if there are enough to tell.
pub(super) fn reach(ranges: &[Range]) -> Option<Range> {
    let [lower, upper] = Tail::both(ranges)?;
    // The longer tail serves for both, as a long tail may not have shown yet.
    let mean_excess = lower.mean_excess().max(upper.mean_excess());
    mean_excess.is_finite().then(|| Range { low: -lower.reach(mean_excess), high: upper.reach(mean_excess) })
}
