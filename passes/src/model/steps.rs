//! The predicted time of each instruction of a placed module.

use chet_dialects::hisa::{HisaOp, Params};
use chet_dialects::{Module, Op, Type};
use chet_ir::{Result, Value, bail};

use super::cost::{CostModel, Prices, RotationCounter, Rotations, Size};

/// The seconds that each op of a `hisa` module takes on one thread. It must have primes, and a sound bootstrap.
pub fn predict(module: &Module, model: &CostModel) -> Result<Vec<f64>> {
    let Some(params) = module.header.params.as_ref().filter(|params| !params.primes.is_empty()) else {
        bail!("only a program with primes has a predicted time")
    };
    let prices = model.prices_by_level(params);
    let plan = chet_runtime::bootstrap_plan(params)?;
    let level = |values: &[Value]| values.first().and_then(|&x| module.ty(x).place()).map(|place| place.level);
    let seconds = |op: &Op| match (ring_period(module, op), &plan) {
        (Some(period), Some(plan)) => model.bootstrap(plan, params.log_n, period, level(&op.results).unwrap_or(0)),
        _ => level(&op.operands).map_or(0.0, |level| Steps::of(module, op).seconds(&prices[level])),
    };
    Ok(module.ops.iter().map(seconds).collect())
}

/// For a bootstrap: the slots of the ring after which its operand repeats.
pub(crate) fn ring_period(module: &Module, op: &Op) -> Option<usize> {
    let Some(HisaOp::Bootstrap { period }) = op.kind.hisa() else { return None };
    Some(period.or(module.header.slots)? * module.header.lanes())
}

impl CostModel {
    /// Each level has the prices of the last tier that works there.
    pub(crate) fn prices_by_level(&self, params: &Params) -> Vec<Prices> {
        let mut prices = Vec::new();
        for tier in params.by_tier() {
            let own = self.prices_in_tier(tier.log_n, tier.special.len(), &tier.digit_sizes());
            prices.splice(..own.len().min(prices.len()), own);
        }
        prices
    }

    /// The prices at each level that digits of these sizes cover.
    pub(crate) fn prices_in_tier(&self, log_n: usize, special: usize, digits: &[usize]) -> Vec<Prices> {
        let in_use = digits.iter().enumerate().flat_map(|(digit, &size)| std::iter::repeat_n(digit + 1, size));
        in_use
            .enumerate()
            .map(|(level, digits)| self.prices(Size { log_n, limbs: level + 1, special, digits }))
            .collect()
    }
}

/// How many of each priced step something takes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Steps {
    rotations: Rotations,
    finishes: usize,
    diagonals: usize,
    rescales: usize,
    adds: usize,
    muls: usize,
}

impl Steps {
    pub fn rescale() -> Self {
        Self { rescales: 1, ..Self::default() }
    }

    pub fn switches_keys(&self) -> bool {
        self.finishes > 0
    }

    pub fn switched(count: usize) -> Self {
        let rotations = Rotations { hoisted: count.min(1), babies: count, ..Rotations::default() };
        Self { rotations, finishes: count, ..Self::default() }
    }

    pub fn of(module: &Module, op: &Op) -> Self {
        use HisaOp::*;
        let (slots, none) = (module.header.slots.unwrap_or(1), Self::default());
        let Some(instruction) = op.kind.hisa() else { return none };
        match instruction {
            RotLeft { .. } | RotRight { .. } | RotMany { .. } => Self::switched(instruction.rotations(slots).len()),
            Mul => Self { muls: 1, ..Self::switched(1) },
            MulNoRelin => Self { muls: 1, ..none },
            Relinearize => {
                Self::switched(usize::from(matches!(module.ty(op.operands[0]), Type::Ct(ct) if ct.quadratic)))
            }
            Rescale { .. } | DivScalar { .. } => Self { rescales: 1, ..none },
            WeightedSum { weights, .. } => Self { adds: weights.len(), ..none },
            Linear { outputs, terms, .. } => {
                let mut babies: Vec<_> = terms.iter().map(|term| (term.input, term.baby % slots)).collect();
                let mut giants: Vec<_> = terms.iter().map(|term| (term.output, term.giant % slots)).collect();
                babies.sort_unstable();
                giants.sort_unstable();
                let rotations = RotationCounter::new(slots).count(babies, giants);
                Self {
                    rotations,
                    finishes: if rotations.keys > 0 { *outputs } else { 0 },
                    diagonals: terms.len(),
                    ..none
                }
            }
            MulScalar { value, scale } if (value * scale.factor()).round() == 1.0 => none,
            Add | Sub | AddPlain | SubPlain | MulPlain | MulScalar { .. } | Copy => Self { adds: 1, ..none },
            _ => none,
        }
    }

    pub fn add(&mut self, other: Self) {
        self.rotations.hoisted += other.rotations.hoisted;
        self.rotations.babies += other.rotations.babies;
        self.rotations.giants += other.rotations.giants;
        self.finishes += other.finishes;
        self.diagonals += other.diagonals;
        self.rescales += other.rescales;
        self.adds += other.adds;
        self.muls += other.muls;
    }

    pub fn seconds(&self, prices: &Prices) -> f64 {
        let priced = [
            (self.finishes, prices.finish),
            (self.diagonals, prices.diagonal),
            (self.rescales, prices.rescale),
            (self.adds, prices.add),
            (self.muls, prices.mul),
        ];
        prices.switching_time(self.rotations) + priced.iter().map(|&(count, price)| count as f64 * price).sum::<f64>()
    }
}
