//! A function to approximate, where its inputs lie, and how far a recipe is from it.

use std::f64::consts::PI;

use chet_dialects::Range;
use chet_dialects::tensor::Function;

use super::kinks::{Kink, kinks};
use super::recipe::Recipe;
use crate::calibrate::lanes::{LANES, Lanes};

/// The share of an error's weight that is spread over the whole domain.
const SPREAD: f64 = 0.25;
/// The same at a kink, where the error falls so slowly with the degree that little can be spared for rare inputs.
const KINK_SPREAD: f64 = 0.02;
/// The points at which an error is measured, for each of its swings, and the least and the most in all.
const NODES_PER_SWING: usize = 8;
const LEAST_NODES: usize = 128;
const MOST_NODES: usize = 4096;
/// More points close in on each kink, each this share of the way from the one before...
const CLOSING: f64 = 0.85;
/// ...down to this share of the domain's width.
const CLOSEST: f64 = 1e-10;
/// An error under this share of the function's size is the rounding of doubles.
pub(super) const ROUNDING_SHARE: f64 = 1e-12;
/// A recipe is exact if its error is within this many such roundings.
const EXACT_ROUNDINGS: f64 = 10.0;
/// The points at which a function's size and symmetry are judged.
const PROBED_POINTS: usize = 17;

/// How the inputs are spread over an interval.
#[derive(Clone)]
pub(super) struct Density {
    interval: Range,
    /// Whether the parts are of equal ratio, and not of equal width.
    is_geometric: bool,
    /// The share of the inputs in each part.
    pub shares: Vec<f64>,
}

impl Density {
    /// With no inputs yet. Parts can be geometric only if the interval lies on one side of zero.
    pub fn new(interval: Range, is_geometric: bool, parts: usize) -> Self {
        Self { interval, is_geometric, shares: vec![0.0; parts] }
    }

    /// The part that holds `x`, or the nearest.
    pub fn part(&self, x: f64) -> usize {
        let Range { low, high } = self.interval;
        let share = if self.is_geometric { (x / low).ln() / (high / low).ln() } else { (x - low) / (high - low) };
        ((share * self.shares.len() as f64) as usize).min(self.shares.len() - 1)
    }

    /// The share of the inputs in a unit of width.
    fn at(&self, x: f64) -> f64 {
        let Range { low, high } = self.interval;
        let width = if self.is_geometric { x * (high / low).ln() } else { high - low };
        if (low..=high).contains(&x) { self.shares[self.part(x)] * self.shares.len() as f64 / width } else { 0.0 }
    }
}

/// What a recipe must compute.
#[derive(Clone)]
pub(super) struct Target {
    pub function: Function,
    pub alpha: f64,
    pub beta: f64,
    /// Where it must be right.
    pub domain: Range,
    pub density: Density,
    /// The elements of the operand.
    pub elements: usize,
}

/// How far a recipe is from its function.
#[derive(Clone, Copy, Default)]
pub(super) struct Error {
    /// The root mean square, mostly where the inputs lie. Like `worst`, it is zero if only rounding is left.
    pub typical: f64,
    /// The largest over the domain.
    pub worst: f64,
}

impl Target {
    pub fn value(&self, x: f64) -> f64 {
        self.function.apply(x, self.alpha, self.beta)
    }

    /// The kinks within the domain.
    pub fn kinks(&self) -> Vec<Kink> {
        let within = |kink: &Kink| self.domain.low < kink.at && kink.at < self.domain.high;
        kinks(self.function, self.alpha, self.beta).into_iter().filter(within).collect()
    }

    /// The share of an error's weight that ignores where the inputs lie.
    pub fn spread(&self) -> f64 {
        if self.kinks().is_empty() { SPREAD } else { KINK_SPREAD }
    }

    /// The share of the inputs in a unit of width. A symmetric domain has a symmetric density, so that a fit keeps the
    /// function's symmetry.
    pub fn density_at(&self, x: f64) -> f64 {
        let mirrored = if self.domain.low == -self.domain.high { -x } else { x };
        (self.density.at(x) + self.density.at(mirrored)) / 2.0
    }

    /// About the largest absolute value of the function.
    pub fn size(&self) -> f64 {
        chebyshev_nodes(self.domain, PROBED_POINTS).map(|x| self.value(x).abs()).fold(0.0, f64::max)
    }

    /// The same function over the least symmetric domain, if there it is even or odd but for a straight line. Its series
    /// then lacks every other term.
    pub fn symmetric(&self) -> Option<Self> {
        let reach = self.domain.magnitude();
        let whole = Self { domain: Range { low: -reach, high: reach }, ..self.clone() };
        let rounding = ROUNDING_SHARE * self.size();
        let vanishes =
            |part: &dyn Fn(f64) -> f64| chebyshev_nodes(whole.domain, PROBED_POINTS).all(|x| part(x).abs() <= rounding);
        let rise = |x: f64| self.value(x) - self.value(-x);
        let is_even = vanishes(&|x| rise(x) - rise(reach) * x / reach);
        let is_odd = vanishes(&|x| self.value(x) + self.value(-x) - 2.0 * self.value(0.0));
        (self.domain.low < 0.0 && self.domain.high > 0.0 && (is_even || is_odd)).then_some(whole)
    }

    /// Points that follow a recipe's error over the domain, each with its weight. The weights add up to one.
    pub fn nodes(&self, recipe: &Recipe) -> Vec<(f64, f64)> {
        let Range { low, high } = self.domain;
        let count = recipe.swings().saturating_mul(NODES_PER_SWING).clamp(LEAST_NODES, MOST_NODES);
        let mut points = Vec::from_iter(chebyshev_nodes(self.domain, count));
        // Zero is where a function is singular or steep, if anywhere.
        let singularity = (self.density.is_geometric || count == MOST_NODES).then_some(0.0);
        for centre in self.kinks().iter().map(|kink| kink.at).chain(singularity) {
            let distances = std::iter::successors(Some(1.0), |share| Some(share * CLOSING).filter(|&it| it > CLOSEST));
            points.extend(distances.flat_map(|share| [-share, share]).map(|share| centre + share * (high - low)));
        }
        points.retain(|x| (low..=high).contains(x));
        points.sort_by(f64::total_cmp);
        let spread = self.spread();
        let weight = |at: usize| {
            let width = points[(at + 1).min(points.len() - 1)] - points[at.saturating_sub(1)];
            width * (spread / (high - low) + (1.0 - spread) * self.density.at(points[at]))
        };
        let total: f64 = (0..points.len()).map(weight).sum();
        (0..points.len()).map(|at| (points[at], weight(at) / total)).collect()
    }

    pub fn error(&self, recipe: &Recipe) -> Error {
        let (mut squares, mut worst) = (0.0, 0f64);
        for nodes in self.nodes(recipe).chunks(LANES) {
            let got = recipe.at(Lanes(std::array::from_fn(|lane| nodes[lane.min(nodes.len() - 1)].0)));
            for (&(x, weight), got) in nodes.iter().zip(got.0) {
                let error = if got.is_nan() { f64::INFINITY } else { (got - self.value(x)).abs() };
                squares += weight * error * error;
                worst = worst.max(error);
            }
        }
        let is_exact = worst <= EXACT_ROUNDINGS * ROUNDING_SHARE * self.size();
        if is_exact { Error::default() } else { Error { typical: squares.sqrt().min(worst), worst } }
    }
}

/// Points that crowd towards the ends of an interval, as the swings of a series do. The ends are among them.
fn chebyshev_nodes(Range { low, high }: Range, count: usize) -> impl Iterator<Item = f64> {
    let share = move |at: usize| (1.0 - (PI * at as f64 / (count - 1) as f64).cos()) / 2.0;
    (0..count).map(move |at| (low + (high - low) * share(at)).min(high))
}
