//! An activation that is to be replaced, and the recipes for it.

use std::sync::Arc;

use chet_dialects::tensor::{MAX_DEGREE, TensorOp};
use chet_dialects::{Module, Op, Range};
use chet_ir::{Diagnostic, Result, Value};
use indexmap::IndexSet;
use rustc_hash::{FxHashMap, FxHashSet};

use super::domain::{domains, suited};
use super::kinks::kinks;
use super::recipe::Recipe;
use super::target::{Density, Error, Target};
use super::{composite, guard, series, singular, steep, usage};
use crate::calibrate::calibration::Calibration;
use crate::calibrate::gains::Gain;
use crate::calibrate::network::Network;

/// The worst error on unseen inputs is taken to be this many times the worst on the samples.
pub(super) const UNSEEN: f64 = 1.5;
/// A function that passes this on its domain is taken to overflow.
const MAX_VALUE: f64 = 1e100;
/// The parts of a domain in which its inputs are counted...
const BINS: usize = 256;
/// ...or, to save memory, where there are more than this many domains...
const MANY_DOMAINS: usize = 1024;
/// ...this many.
const FEW_BINS: usize = 16;
/// A level is worth this many products: some sixteen levels lie between two bootstraps, and one costs about 110. Without
/// bootstraps, a level slows all that comes before it by about as much.
pub(super) const PRODUCTS_PER_LEVEL: f64 = 7.0;
/// About the elements that one ciphertext of a deep program holds.
const ELEMENTS_PER_CIPHERTEXT: f64 = 32768.0;
/// The products that it is worth to remove an error of just the allowance. Halving an error takes about eleven, and at
/// this price the best recipe's error is near the allowance.
const ERROR_PRICE: f64 = 8.0;
/// An activation that no hard sample's gradient passes through may yet matter to other samples, by this gain.
const LEAST_GAIN: f64 = 1e-6;
/// Past this degree, a composite is cheaper at a kink than a series, unless levels are scarce.
const MAX_KINK_DEGREE: usize = 512;

pub(super) fn is_activation(op: &Op) -> bool {
    matches!(op.kind.tensor(), Some(TensorOp::Activation { .. }))
}

fn is_kinked(op: &Op) -> bool {
    let Some(&TensorOp::Activation { function, alpha, beta }) = op.kind.tensor() else { return false };
    !kinks(function, alpha, beta).is_empty()
}

fn is_singular(op: &Op) -> bool {
    matches!(op.kind.tensor(), Some(TensorOp::Activation { function, .. }) if function.is_singular())
}

/// A recipe, with its price and its error.
pub(super) struct Rung {
    pub recipe: Arc<Recipe>,
    pub levels: f64,
    /// In products of one ciphertext.
    pub cost: f64,
    pub error: Error,
}

/// Recipes of one kind, by rising cost. Each is made only when it might be the best.
struct Ladder {
    recipes: Box<dyn Iterator<Item = Recipe>>,
    /// The cost and the levels of the last one that was made.
    cost: f64,
    levels: f64,
}

/// What is asked of an activation. Errors are those of the outputs, weighted as the gains are.
#[derive(Clone, Copy)]
pub(super) struct Terms {
    /// About the deviation that it may cause.
    pub allowance: f64,
    /// The most that its worst error may cause.
    pub limit: f64,
    /// The most levels that it may take.
    pub levels: f64,
    /// Whether the allowance is for the worst error in every element at once.
    pub is_bounded: bool,
}

pub(super) struct Site {
    pub operand: Value,
    pub result: Value,
    /// The gain of the result.
    pub gain: Gain,
    /// The most that an error causes which is in one element, or in elements that a flat row ties together.
    pub peak_gain: f64,
    pub target: Target,
    /// The recipes that have been made.
    pub rungs: Vec<Rung>,
    ladders: Vec<Ladder>,
    /// About how many ciphertexts it works on.
    pub ciphertexts: f64,
}

/// What all sites of a module share.
#[derive(Clone, Copy)]
pub(super) struct Setting<'a> {
    /// By value.
    pub gains: &'a [Gain],
    /// Those of [`domains`].
    pub margin: f64,
    pub strayed: &'a FxHashMap<Value, Range>,
    /// The samples in one evaluation.
    pub batch: usize,
    /// Whether depth is bounded, so that a series of any degree may beat a deeper composite.
    pub is_shallow: bool,
}

/// Every kind of recipe for a target.
fn ladders(target: &Target, is_shallow: bool) -> Vec<Ladder> {
    let unclimbed = |recipes| Ladder { recipes, cost: 0.0, levels: 0.0 };
    if target.function.is_singular() {
        return singular::ladders(target).into_iter().map(unclimbed).collect();
    }
    let highest = if target.kinks().is_empty() || is_shallow { MAX_DEGREE } else { MAX_KINK_DEGREE };
    let mut kinds: Vec<Box<dyn Iterator<Item = Recipe>>> = vec![Box::new(series::ladder(target.clone(), highest))];
    if let Some(symmetric) = target.symmetric().filter(|symmetric| symmetric.domain != target.domain) {
        kinds.push(Box::new(series::ladder(symmetric, highest)));
    }
    kinds.push(Box::new(composite::ladder(target.clone())));
    kinds.push(Box::new(steep::ladder(target)));
    kinds.into_iter().map(unclimbed).collect()
}

impl Site {
    /// Every activation, each of which is of a secret value.
    pub fn all(
        module: &Module,
        network: &Network,
        calibration: &Calibration<'_>,
        setting: Setting<'_>,
    ) -> Result<Vec<Self>> {
        let activations = || module.ops.iter().filter(|op| is_activation(op));
        let values = Vec::from_iter(activations().map(|op| op.operands[0]).collect::<IndexSet<_>>());
        let kinked = activations().filter(|op| is_kinked(op)).map(|op| op.operands[0]).collect();
        let usual = domains(network, calibration, &values, &kinked, setting.margin, setting.strayed);
        let places: FxHashMap<Value, usize> = values.iter().copied().zip(0..).collect();
        let domain = |op: &Op| {
            let own = suited(op, usual[places[&op.operands[0]]], network, calibration, setting.margin);
            own.map_err(|error| module.error_at(&op.loc, error))
        };
        let mut domains = usual.clone();
        for op in activations() {
            domains[places[&op.operands[0]]] = domain(op)?;
        }
        let bins = if values.len() <= MANY_DOMAINS { BINS } else { FEW_BINS };
        let singular: FxHashSet<Value> = activations().filter(|op| is_singular(op)).map(|op| op.operands[0]).collect();
        let empty = |(value, &domain): (&Value, &Range)| {
            Density::new(domain, singular.contains(value) && domain.low * domain.high > 0.0, bins)
        };
        let empty = values.iter().zip(&domains).map(empty).collect();
        let densities = usage::densities(network, calibration, &places, empty);
        let mut sites = Vec::new();
        for op in activations() {
            let Some(&TensorOp::Activation { function, alpha, beta }) = op.kind.tensor() else { continue };
            let (at, result) = (places[&op.operands[0]], op.results[0]);
            let elements = module.ty(result).elements();
            let target =
                Target { function, alpha, beta, domain: domain(op)?, density: densities[at].clone(), elements };
            let Range { low, high } = target.domain;
            if [low, high].iter().any(|&x| target.value(x).abs().total_cmp(&MAX_VALUE).is_gt()) {
                let error = Diagnostic::new(format!("{function} overflows on inputs from {}", target.domain));
                return Err(module.error_at(&op.loc, error.help("scale its input down, or narrow the input range")));
            }
            let gain = setting.gains[result.index()];
            sites.push(Self {
                operand: op.operands[0],
                result,
                gain,
                peak_gain: gain.independent.min(UNSEEN * gain.single),
                ladders: ladders(&target, setting.is_shallow),
                target,
                rungs: Vec::new(),
                ciphertexts: (elements as f64 * setting.batch as f64 / ELEMENTS_PER_CIPHERTEXT).ceil(),
            });
        }
        Ok(sites)
    }

    /// The rung with the least sum of cost and priced error, among those within the limit. If none is, the nearest.
    pub fn choose(&mut self, terms: Terms) -> usize {
        loop {
            let ranks = self.rungs.iter().map(|rung| self.rank(rung, terms)).enumerate();
            let best = ranks.min_by(|(_, a), (_, b)| a.partial_cmp(b).unwrap_or(std::cmp::Ordering::Equal));
            // A recipe that is still to be made costs at least what the last of its ladder did.
            let may_win = |ladder: &Ladder| best.is_none_or(|(_, rank)| [0.0, 0.0, ladder.cost] < rank);
            let open = self.ladders.iter().enumerate().filter(|(_, it)| it.levels <= terms.levels && may_win(it));
            match open.min_by(|(_, a), (_, b)| a.cost.total_cmp(&b.cost)) {
                Some((ladder, _)) => self.climb(ladder),
                None => return best.map_or(0, |(rung, _)| rung),
            }
        }
    }

    /// The operands that its guard accepts, whatever the recipe.
    pub fn surely_accepted(&self) -> Range {
        let Target { function, domain, .. } = self.target;
        if function.is_singular() { domain } else { guard::surely_accepted(domain) }
    }

    /// Whether it is smooth, and a rung's guard is sure to refuse some operand in this range. At a kink the domain is
    /// widened instead.
    pub fn refuses(&self, rung: &Rung, range: Range) -> bool {
        let mut watches = rung.recipe.watches.iter().filter(|watch| watch.step == Recipe::X);
        self.target.kinks().is_empty() && watches.any(|watch| watch.valid.join(range) != watch.valid)
    }

    /// Whether it has a kink, and its guard might refuse some operand in this range.
    pub fn is_left_by(&self, range: Range) -> bool {
        let safe = self.surely_accepted();
        !self.target.kinks().is_empty() && safe.join(range) != safe
    }

    /// What a rung costs for one ciphertext.
    pub fn effort(&self, rung: usize) -> f64 {
        self.rungs[rung].cost / self.ciphertexts
    }

    /// The rung whose effort is nearest this one, and of several the closest to the function.
    pub fn with_effort(&mut self, effort: f64) -> usize {
        let cost = effort * self.ciphertexts;
        while let Some(ladder) = self.ladders.iter().position(|ladder| ladder.cost <= cost) {
            self.climb(ladder);
        }
        let distance = |rung: &Rung| (rung.cost - cost).abs();
        let order =
            |a: &Rung, b: &Rung| distance(a).total_cmp(&distance(b)).then(a.error.typical.total_cmp(&b.error.typical));
        self.rungs.iter().enumerate().min_by(|(_, a), (_, b)| order(a, b)).map_or(0, |(at, _)| at)
    }

    /// What makes a rung worse, the gravest first: levels past the cap, an error past the limit, and its price.
    fn rank(&self, rung: &Rung, terms: Terms) -> [f64; 3] {
        // Bounds add up, and independent errors add in squares.
        let share = match terms.is_bounded {
            true => self.gain.total.max(LEAST_GAIN) * rung.error.worst / terms.allowance,
            false => (self.gain.independent.max(LEAST_GAIN) * rung.error.typical / terms.allowance).powi(2),
        };
        let past_limit = (self.peak_gain * rung.error.worst - terms.limit).max(0.0);
        [(rung.levels - terms.levels).max(0.0), past_limit, rung.cost + ERROR_PRICE * share]
    }

    fn climb(&mut self, at: usize) {
        let Some(recipe) = self.ladders[at].recipes.next() else {
            self.ladders.remove(at);
            return;
        };
        let expense = recipe.expense();
        let cost = self.ciphertexts * (expense.products + PRODUCTS_PER_LEVEL * expense.levels);
        let error = self.target.error(&recipe);
        (self.ladders[at].cost, self.ladders[at].levels) = (cost, expense.levels);
        if error.worst == 0.0 {
            self.ladders.remove(at);
        }
        self.rungs.push(Rung { recipe: Arc::new(recipe), levels: expense.levels, cost, error });
    }

    /// Whether no smaller allowance would give another rung than this, which these terms gave.
    pub fn is_spent(&self, rung: usize, terms: Terms) -> bool {
        let own = &self.rungs[rung];
        let is_as_good = |other: &Rung| self.rank(other, terms)[..2] <= self.rank(own, terms)[..2];
        let is_closest = self.rungs.iter().all(|other| !is_as_good(other) || other.error.typical >= own.error.typical);
        own.error.worst == 0.0 || (is_closest && self.ladders.iter().all(|ladder| ladder.levels > terms.levels))
    }

    /// The closest of the rungs that cost at least `saving` less than this one.
    pub fn cheaper(&self, rung: usize, saving: f64) -> Option<usize> {
        let own = &self.rungs[rung];
        let saves = |other: &Rung| other.cost + saving * self.ciphertexts <= own.cost && other.levels <= own.levels;
        let cheaper = self.rungs.iter().enumerate().filter(|(_, other)| saves(other));
        cheaper.min_by(|(_, a), (_, b)| a.error.typical.total_cmp(&b.error.typical)).map(|(at, _)| at)
    }
}
