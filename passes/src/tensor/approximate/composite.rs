//! A function with kinks, from a composite sign at each of them.
//!
//! The function is a smooth rest, plus for each kink a polynomial times a step: ReLU is x times the step at zero. A
//! series must double its degree to halve its error, which takes 40% more products. A composite takes about two more.

use chet_dialects::Range;
use chet_dialects::tensor::{MAX_DEGREE, TensorOp};

use super::algebra::{narrowed, series_at};
use super::kinks::{Kink, kinks};
use super::recipe::{Recipe, Step};
use super::sign::{self, INNER_LEVELS, Stages, UNIT};
use super::target::{Density, ROUNDING_SHARE, Target};
use super::{guard, series};

/// The points at which the rest's error is measured.
const CHECKED_POINTS: usize = 512;
/// The rest may be off by one part in this many of what a ramp rises while its step does.
const REST_PARTS: f64 = 32.0;

/// A composite of each depth. There are none for a function without kinks in its domain.
pub(super) fn ladder(target: Target) -> impl Iterator<Item = Recipe> {
    let is_kinked = !target.kinks().is_empty();
    // Where all the bend is at zero, the recipe is as good on the whole symmetric domain, and its guard shares squares.
    let is_single = kinks(target.function, target.alpha, target.beta).len() == 1;
    let target = target.symmetric().filter(|_| is_single).unwrap_or(target);
    INNER_LEVELS.filter(move |_| is_kinked).map(move |levels| recipe(&target, levels))
}

fn recipe(target: &Target, inner_levels: usize) -> Recipe {
    let stages = sign::stages(inner_levels);
    let kinks = target.kinks();
    let rest = rest(target, &kinks, stages);
    let share = guard::accepted_share(target.elements, stages[0].len() - 1);
    let mut recipe = Recipe::default();
    recipe.watch(Recipe::X, guard::middle(target.domain, share), target.domain);

    // A straight rest is a multiple of the first kink's own factor, plus a number.
    let is_straight = rest.len() <= 2 && kinks[0].curve == 0.0;
    let rest = series::polynomial(rest, target.domain);
    let (offset, slope) = rest.apply(kinks[0].at).filter(|_| is_straight).unwrap_or_default();
    let mut sum = ramp(&mut recipe, target.domain, kinks[0], slope, stages, share);
    for &kink in &kinks[1..] {
        let next = ramp(&mut recipe, target.domain, kink, 0.0, stages, share);
        sum = recipe.push(TensorOp::Add, &[sum, next]);
    }
    if !is_straight && rest != (TensorOp::Poly { coefficients: vec![0.0] }) {
        let rest = recipe.push(rest, &[Recipe::X]);
        recipe.push(TensorOp::Add, &[sum, rest]);
    } else if offset.abs() > ROUNDING_SHARE * target.size() {
        recipe.push(TensorOp::Poly { coefficients: vec![offset, 1.0] }, &[sum]);
    }
    recipe
}

/// Appends a kink's ramp, plus `slope` times the distance past it. `share` is that of the guard.
fn ramp(recipe: &mut Recipe, domain: Range, kink: Kink, slope: f64, stages: &Stages, share: f64) -> Step {
    let past = match kink.at {
        0.0 => Recipe::X,
        at => recipe.push(TensorOp::Poly { coefficients: vec![-at, 1.0] }, &[Recipe::X]),
    };
    let (factor, height) = match kink.curve {
        0.0 => (past, kink.slope),
        curve => (recipe.push(TensorOp::Poly { coefficients: vec![0.0, kink.slope, curve] }, &[past]), 1.0),
    };
    let reach = (domain.high - kink.at).max(kink.at - domain.low);
    let step = Rise { stages, reach, share, middle: height / 2.0 + slope, half: height / 2.0 }.push(recipe, past);
    recipe.push(TensorOp::Mul, &[factor, step])
}

/// Stages, scaled to go from `middle - half` to `middle + half` as their operand passes zero.
pub(super) struct Rise<'a> {
    pub stages: &'a Stages,
    /// How far from zero the operand may be.
    pub reach: f64,
    /// The share of that which the guard accepts.
    pub share: f64,
    pub middle: f64,
    pub half: f64,
}

impl Rise<'_> {
    pub fn push(&self, recipe: &mut Recipe, mut step: Step) -> Step {
        let accepted = guard::middle(Range { low: -self.reach, high: self.reach }, self.share);
        for (at, stage) in self.stages.iter().enumerate() {
            let (mut coefficients, domain) = match at {
                0 => (narrowed(stage, self.share), accepted),
                _ => (stage.clone(), UNIT),
            };
            if at + 1 == self.stages.len() {
                coefficients.iter_mut().for_each(|c| *c *= self.half);
                coefficients[0] = self.middle;
            }
            step = recipe.push(TensorOp::Chebyshev { coefficients, domain }, &[step]);
        }
        step
    }
}

/// The series for what the kinks leave of a function, of the least degree that is as close as their ramps are.
fn rest(target: &Target, kinks: &[Kink], stages: &Stages) -> Vec<f64> {
    let rest = |x: f64| target.value(x) - kinks.iter().map(|kink| kink.ramp(x)).sum::<f64>();
    let Range { low, high } = target.domain;
    // Each stage steepens the step by about half its degree.
    let steepness: f64 = stages.iter().map(|stage| stage.len() as f64 / 2.0).product();
    let allowed = kinks[0].slope.abs() * (high - low) / steepness / REST_PARTS;
    let is_close = |coefficients: &[f64]| {
        let mut shares = (0..=CHECKED_POINTS).map(|at| at as f64 / CHECKED_POINTS as f64);
        shares.all(|share| {
            (series_at(coefficients, 2.0 * share - 1.0) - rest(low + share * (high - low))).abs() <= allowed
        })
    };
    // Its worst error is at the kink, however few samples lie there.
    let even = Target { density: Density::new(target.domain, false, 1), ..target.clone() };
    let mut coefficients = Vec::new();
    for degree in series::degrees().filter(|&degree| degree.is_power_of_two() || degree == MAX_DEGREE) {
        coefficients = series::fit(&even, rest, degree);
        if is_close(&coefficients) {
            break;
        }
    }
    coefficients
}
