//! Bootstrapping in the real ring: a spent ciphertext returns to a high level.
//!
//! The slots move into the coefficients, on the lowest primes. The ciphertext is switched to a sparse secret and read
//! modulo a much larger modulus, which adds a few multiples of the old one to each coefficient. It is switched to a
//! dense secret, perhaps of a larger ring. The coefficients move into the slots, and a sine removes the multiples.
//! docs/internals/bootstrapping.md has the rest.
//!
//! `design`, `budget` and `primes` choose a `literal`. `plan` checks it, and `shape`, `failure` and `cost` say what it
//! will do. `factor`, `matrix` and `transform` are the two moves, and `sine` is what follows them.

mod budget;
mod cost;
mod design;
mod factor;
mod failure;
mod keys;
mod literal;
mod matrix;
mod plan;
mod primes;
mod shape;
mod sine;
#[cfg(test)]
mod tests;
mod transform;
mod view;

use std::borrow::Cow;
use std::fmt;
use std::sync::{Arc, OnceLock};

pub use cost::BootstrapCost;
pub use design::{BootstrapDesign, BootstrapRequest};
pub use keys::BootstrapKey;
use keys::SortedKeys;
pub use literal::BootstrapLiteral;
use matrix::Direction;
pub use plan::BootstrapPlan;
use plan::Purpose;
pub use shape::BootstrapError;
use transform::Encoded;
use view::View;

use super::check_scale;
use super::products::{Baby, Factor, Operands};
use crate::ring::integers::Integers;
use crate::ring::parallel;
use crate::ring::poly::{Limb, Poly};
use crate::rlwe::check_reaches;
use crate::rlwe::switch::{Decomposition, Switch};
use crate::{Ciphertext, Context, Error, EvaluationKeys, KeyKind, Parameters, ParametersLiteral, Result};

/// The share by which a result's scale may fall short of the plan's gain, for the rounding of their arithmetic.
const GAIN_TOLERANCE: f64 = 1e-5;

/// Bootstraps the ciphertexts of one context. It holds no key, and any number of bootstraps may run at once.
pub struct Bootstrapper {
    plan: Arc<BootstrapPlan>,
    context: Context,
    low: Context,
    descent: Context,
    sparse: Context,
    high: Context,
    back: Context,
    bridge: Context,
    /// By period, once it is prepared: the factors of each [`Direction`].
    transforms: Vec<OnceLock<[Vec<Encoded>; 2]>>,
    /// By the number of carriers, less one.
    views: Vec<OnceLock<View>>,
}

impl Bootstrapper {
    /// Encodes nothing yet, so it is cheap for a client that only makes keys.
    pub fn new(context: &Context, plan: BootstrapPlan) -> Result<Self> {
        let params = context.params();
        if (params.ring, params.log_n, &params.data_primes) != (plan.low.ring, plan.low.log_n, &plan.data_primes) {
            return Err(Error::ForeignParameters("bootstrap plan"));
        }
        // Each shares the tables of the one that it is made from.
        let sibling =
            |of: &Context, literal: &ParametersLiteral| of.sibling(Parameters::already_checked(literal.clone()));
        let [low, descent, bridge] = [&plan.low, &plan.descent, &plan.bridge].map(|literal| sibling(context, literal));
        let sparse = sibling(&descent, &plan.sparse);
        let high = sibling(&bridge, &plan.high);
        let back = sibling(&high, &plan.back);
        let transforms = plan.literal.periods.iter().map(|_| OnceLock::new()).collect();
        let views = plan.literal.carriers.iter().map(|_| OnceLock::new()).collect();
        let (plan, context) = (Arc::new(plan), context.clone());
        Ok(Self { plan, context, low, descent, sparse, high, back, bridge, transforms, views })
    }

    /// The plan.
    pub fn plan(&self) -> &BootstrapPlan {
        &self.plan
    }

    /// Encodes and keeps the diagonals for vectors that repeat every `period` slots. Without this, each bootstrap
    /// encodes them again, a factor at a time.
    pub fn prepare(&self, period: usize) -> Result<()> {
        let period = self.plan.period(period)?;
        if self.prepared(period).get().is_none() {
            // The cell is not held meanwhile: a thread that waits for others may take up a task that needs it.
            let all = |direction| {
                self.factors(direction, period).map(|factor| Ok(factor?.into_owned())).collect::<Result<_>>()
            };
            self.prepared(period).set([all(Direction::ToCoefficients)?, all(Direction::ToSlots)?]).ok();
        }
        Ok(())
    }

    fn prepared(&self, period: usize) -> &OnceLock<[Vec<Encoded>; 2]> {
        &self.transforms[self.plan.literal.periods.partition_point(|&shorter| shorter < period)]
    }

    /// The factors of a transform, in their order of use.
    fn factors(&self, direction: Direction, period: usize) -> impl Iterator<Item = Result<Cow<'_, Encoded>>> {
        let context = if direction == Direction::ToCoefficients { &self.low } else { &self.high };
        let passage = self.plan.shape.passage(direction, period);
        let primes = self.plan.literal.factor_primes(direction);
        (0..primes.len()).map(move |index| match self.prepared(period).get() {
            Some(transforms) => Ok(Cow::Borrowed(&transforms[direction as usize][index])),
            None => context.encode_factor(&passage, &primes, index).map(Cow::Owned),
        })
    }

    /// The values of `x` again, at `level` and `scale`.
    ///
    /// `x` has degree 1, is at the plan's input level or higher, and repeats every `period` slots. If it does not,
    /// each slot of the result is the mean of its replicas, [`BootstrapPlan::period`] apart. Its values times its
    /// scale should be within the plan's magnitude: a larger one comes out wrong, as [`BootstrapError`] says, and
    /// leaves the others alone. `scale` is at least the operand's times the plan's gain.
    pub fn bootstrap(
        &self,
        x: &Ciphertext,
        period: usize,
        level: usize,
        scale: f64,
        keys: &[BootstrapKey],
    ) -> Result<Ciphertext> {
        let (plan, shape) = (&self.plan, &self.plan.shape);
        self.context.check_degree_one("a bootstrap", x)?;
        self.context.scheme().check_level(level)?;
        let keys = self.sort_keys(keys)?;
        check_reaches("ciphertext", x.level(), plan.literal.input_level)?;
        let gain = check_scale(scale)? / x.scale;
        if gain < shape.gain * (1.0 - GAIN_TOLERANCE) {
            return Err(Error::InvalidArgument(format!(
                "a bootstrap from scale {:e} gives a scale of {:e} or more, not {scale:e}",
                x.scale,
                x.scale * shape.gain
            )));
        }
        let period = plan.period(period)?;
        let (carriers, last_divisor) = plan.carriers_for(level);
        let view = self.views[carriers - 1].get_or_init(|| View::new(plan, &self.high, carriers));

        let spent = self.to_sparse_coefficients(x, period, &keys)?;
        let replicas = (0..shape.slots).step_by(period);
        let raise_keys = view.keys(keys.of(Purpose::Raise));
        let mut parts = view.context.raise(&spent, replicas, shape.multiplier(period), &raise_keys)?;
        let high_keys = view.keys(keys.of(Purpose::High));
        for encoded in self.factors(Direction::ToSlots, period) {
            parts = view.context.apply_factor(parts, &view.factor(&*encoded?), &high_keys)?;
        }
        let turns = view.context.ciphertext(parts, shape.sine_scale);
        let scales = shape.sine_scales(gain, last_divisor);
        let sine = view.context.evaluate_sine(&shape.sine, &scales, &plan.literal.sine_primes(), turns, &high_keys)?;
        let parts = if plan.returns() { self.return_to_ring(&sine, &keys)? } else { sine.parts };
        Ok(self.context.ciphertext(self.bridge.cross(parts, plan.data_primes.len(), level), scale))
    }

    /// Switches to the user's secret, which lies in a subring, and takes the trace to that. Each slot then holds the
    /// sum of its replicas.
    fn return_to_ring(&self, x: &Ciphertext, keys: &SortedKeys) -> Result<Vec<Poly>> {
        let scheme = self.back.scheme();
        let key = scheme.find_key(keys.of(Purpose::Return), KeyKind::Rotate(0), x.level())?;
        let trace = |limb: Limb| (0..self.plan.literal.ring_doublings).fold(limb, |limb, _| scheme.ring.trace(&limb));
        let switched = scheme.switch(&x.parts[1], key, [Some(&x.parts[0]), None]);
        let mut parts = switched.map(|part| Poly { limbs: parallel::map(part.limbs, trace) });
        scheme.divide_all(&mut parts, x.level());
        Ok(parts.into())
    }

    /// The two parts modulo the sparse prime, under the sparse secret, with the slots of `x` in the coefficients.
    fn to_sparse_coefficients(&self, x: &Ciphertext, period: usize, keys: &SortedKeys) -> Result<[Integers; 2]> {
        let mut parts =
            [0, 1].map(|part| Poly { limbs: x.parts[part].limbs[..=self.plan.literal.input_level].to_vec() });
        for encoded in self.factors(Direction::ToCoefficients, period) {
            parts = self.low.apply_factor(parts, &*encoded?, keys.of(Purpose::Low))?;
        }
        let parts = self.descent.cross(parts.into(), 1, 0);
        let scheme = self.sparse.scheme();
        let key = scheme.find_key(keys.of(Purpose::Sparse), self.plan.sparse_rotation(), 0)?;
        let mut parts = scheme.switch(&parts[1], key, [Some(&parts[0]), None]);
        scheme.divide_all(&mut parts, 0);
        Ok(parts.map(|part| Integers::from_limbs(&scheme.ring, &part.limbs, |_| 1)))
    }
}

impl Context {
    /// Takes `parts` to the modulus of `level`. Their own primes stand in this context's chain from `first` on.
    fn cross(&self, parts: Vec<Poly>, first: usize, level: usize) -> Vec<Poly> {
        parallel::map(parts, |mut part| {
            part.limbs.iter_mut().for_each(|limb| limb.prime += first);
            self.scheme().switch_modulus(&part, level)
        })
    }

    /// Reads small `parts` in this ring modulo all primes, switches to its dense secret, and sums the rotations to all
    /// `replicas` times `multiplier`. That removes every coefficient which a periodic polynomial lacks. It is extended.
    fn raise(
        &self,
        parts: &[Integers; 2],
        replicas: impl Iterator<Item = usize>,
        multiplier: f64,
        keys: &EvaluationKeys,
    ) -> Result<[Poly; 2]> {
        let (scheme, level) = (self.scheme(), self.params().max_level());
        let parts = parts.each_ref().map(|part| part.embedded(scheme.ring.n));
        let first = scheme.transform(&parts[0], scheme.primes(level, false));
        let digit = Decomposition::Raised(vec![scheme.transform(&parts[1], scheme.primes(level, true))]);
        let mut babies = Vec::new();
        for step in replicas {
            let key = scheme.find_key(keys, KeyKind::Rotate(step as i64), level)?;
            babies.push(Baby::Tiled { input: 0, switch: Switch { key, addends: [Some(&first), None] } });
        }
        let terms = (0..babies.len()).map(|baby| (baby, Factor::Scalar(multiplier))).collect();
        let operands = Operands { babies, decompositions: vec![Some(digit)] };
        Ok(self.sums_of_products(&operands, &[terms], level).swap_remove(0))
    }
}

impl fmt::Debug for Bootstrapper {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Bootstrapper").field(&self.plan.literal).finish()
    }
}
