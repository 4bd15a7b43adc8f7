//! A smooth function on a domain so wide that it looks like a step, or like x times one.
//!
//! The first stages of a composite sign keep their operand's order near zero, and scramble it only where such a function
//! is flat. So the last stage can be fitted to the function itself.

use chet_dialects::tensor::{Function, TensorOp};

use super::composite::Rise;
use super::guard;
use super::recipe::Recipe;
use super::sign::{self, Gate};
use super::target::Target;

/// A function is steep if it is within the first of these of its limit on all but the second's share of its domain.
const NEARLY_FLAT: f64 = 1e-3;
const STEEP_SHARE: f64 = 1.0 / 12.0;
/// The first gap ends where the function is this near its limit. Each is tried.
const GAP_ENDS: [f64; 6] = [1e-1, 1e-2, 1e-3, 3e-5, 1e-6, 1e-8];
/// The halvings that find such a point.
const HALVINGS: usize = 48;
/// The levels of each last stage that is tried.
const LAST_LEVELS: std::ops::RangeInclusive<usize> = 5..=7;
/// The stages before it take up to this many levels fewer than would widen the function over the whole domain...
const LEVELS_SPARED: usize = 1;
/// ...or this many more, as each level widens it by less than twice...
const LEVELS_ADDED: usize = 1;
/// ...but at least these, and at most the second.
const LEAST_INNER_LEVELS: usize = 2;
const MOST_INNER_LEVELS: usize = 20;

/// A function as `middle + half * gate(x)`, or as x times that.
#[derive(Clone, Copy)]
struct Form {
    is_factor: bool,
    middle: f64,
    half: f64,
}

impl Form {
    fn of(function: Function) -> Option<Self> {
        match function {
            Function::Tanh | Function::Erf => Some(Self { is_factor: false, middle: 0.0, half: 1.0 }),
            Function::Sigmoid => Some(Self { is_factor: false, middle: 0.5, half: 0.5 }),
            Function::Silu | Function::Gelu | Function::GeluTanh => {
                Some(Self { is_factor: true, middle: 0.5, half: 0.5 })
            }
            _ => None,
        }
    }

    /// The gate at a share `t` of a symmetric target's reach.
    fn gate(self, target: &Target, t: f64) -> f64 {
        let x = t * target.domain.high;
        let factor = if self.is_factor { x } else { 1.0 };
        (target.value(x) / factor - self.middle) / self.half
    }

    /// The share of the reach from which the gate is within `distance` of one.
    fn flat_from(self, target: &Target, distance: f64) -> f64 {
        let (mut steep, mut flat) = (0.0, 1.0);
        for _ in 0..HALVINGS {
            let t = (steep + flat) / 2.0;
            *(if 1.0 - self.gate(target, t) <= distance { &mut flat } else { &mut steep }) = t;
        }
        flat
    }
}

/// Composites by rising depth. There are none unless the function is steep.
pub(super) fn ladder(target: &Target) -> impl Iterator<Item = Recipe> + use<> {
    let steep = target.symmetric().zip(Form::of(target.function));
    let steep = steep.filter(|(target, form)| form.flat_from(target, NEARLY_FLAT) <= STEEP_SHARE);
    steep.into_iter().flat_map(|(target, form)| {
        let widening = -form.flat_from(&target, NEARLY_FLAT).log2() as usize;
        let inner =
            (widening - LEVELS_SPARED).max(LEAST_INNER_LEVELS)..=(widening + LEVELS_ADDED).min(MOST_INNER_LEVELS);
        let mut shapes = Vec::from_iter(inner.flat_map(|inner| LAST_LEVELS.map(move |last| (inner, last))));
        shapes.sort_by_key(|&(inner, last)| (inner + last, last));
        shapes.into_iter().filter_map(move |(inner, last)| recipe(&target, form, inner, (1 << last) - 1))
    })
}

fn recipe(target: &Target, form: Form, inner_levels: usize, last_degree: usize) -> Option<Recipe> {
    let Form { is_factor, middle, half } = form;
    let gate = Gate { value: &|t| form.gate(target, t), is_factor, last_degree };
    let stages = &sign::best(gate, inner_levels, GAP_ENDS.into_iter().map(|end| form.flat_from(target, end)))?;
    let share = guard::accepted_share(target.elements, stages[0].len() - 1);
    let mut recipe = Recipe::default();
    recipe.watch(Recipe::X, guard::middle(target.domain, share), target.domain);
    let gated = Rise { stages, reach: target.domain.high, share, middle, half }.push(&mut recipe, Recipe::X);
    if is_factor {
        recipe.push(TensorOp::Mul, &[Recipe::X, gated]);
    }
    Some(recipe)
}
