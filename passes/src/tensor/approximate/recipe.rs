//! The elementwise ops that stand for one activation.

use chet_dialects::Range;
use chet_dialects::tensor::TensorOp;
use smallvec::SmallVec;

use crate::calibrate::lanes::{Lanes, vectorized};
use crate::kernels::polynomial::{Expense, expense};

/// A value within a recipe: its operand, or the result of one of its ops.
pub(super) type Step = usize;

/// A value that must stay within bounds for a recipe to be right.
#[derive(Clone, Copy)]
pub(super) struct Watch {
    pub step: Step,
    /// Within this, its guard refuses nothing.
    pub accepted: Range,
    /// Outside this, its guard always refuses.
    pub valid: Range,
}

/// A short program of `poly`, `chebyshev`, `add`, `sub` and `mul`. Its last op gives the result.
#[derive(Clone, Default)]
pub(super) struct Recipe {
    /// Each op with its operands. The op at index i gives step i + 1.
    pub ops: Vec<(TensorOp, SmallVec<[Step; 2]>)>,
    pub watches: Vec<Watch>,
}

impl Recipe {
    /// The activation's operand.
    pub const X: Step = 0;

    pub fn push(&mut self, op: TensorOp, operands: &[Step]) -> Step {
        self.ops.push((op, operands.into()));
        self.ops.len()
    }

    /// Asks for a guard. The narrower the gap between `accepted` and `valid`, the deeper the guard.
    pub fn watch(&mut self, step: Step, accepted: Range, valid: Range) {
        self.watches.push(Watch { step, accepted, valid });
    }

    /// The products in all, and the levels on the longest path.
    pub fn expense(&self) -> Expense {
        let mut products = 0.0;
        let mut depths = vec![0.0];
        for (op, operands) in &self.ops {
            let own = if *op == TensorOp::Mul { Expense { products: 1.0, levels: 1.0 } } else { expense(op) };
            products += own.products;
            depths.push(own.levels + operands.iter().map(|&step| depths[step]).fold(0.0, f64::max));
        }
        Expense { products, levels: depths[self.ops.len()] }
    }

    /// About how often its error swings over the domain.
    pub fn swings(&self) -> usize {
        self.ops.iter().fold(1, |swings, (op, _)| op.degree().max(1).saturating_mul(swings))
    }

    /// About how many multiplications [`Self::at`] takes for an element.
    pub fn work(&self) -> f64 {
        self.ops.iter().map(|(op, _)| op.degree().max(1) as f64).sum()
    }

    /// Its result.
    pub fn at(&self, x: Lanes) -> Lanes {
        vectorized(
            #[inline(always)]
            || {
                let mut values: SmallVec<[Lanes; 12]> = smallvec::smallvec![x];
                for (op, operands) in &self.ops {
                    values.push(apply(op, values[operands[0]], values[operands[operands.len() - 1]]));
                }
                values[self.ops.len()]
            },
        )
    }

    /// For each step: its value, and the slope of the result with respect to it.
    pub fn trace(&self, x: f64) -> Vec<(f64, f64)> {
        let mut steps = vec![(x, 0.0)];
        let mut partials = Vec::with_capacity(self.ops.len());
        for (op, operands) in &self.ops {
            let (a, b) = (steps[operands[0]].0, steps[operands[operands.len() - 1]].0);
            let (value, slopes) = match op {
                TensorOp::Add => (a + b, [1.0, 1.0]),
                TensorOp::Sub => (a - b, [1.0, -1.0]),
                TensorOp::Mul => (a * b, [b, a]),
                _ => op.apply(a).map_or((f64::NAN, [0.0; 2]), |(value, slope)| (value, [slope, 0.0])),
            };
            steps.push((value, 0.0));
            partials.push(slopes);
        }
        steps[self.ops.len()].1 = 1.0;
        for (at, (_, operands)) in self.ops.iter().enumerate().rev() {
            for (&operand, partial) in operands.iter().zip(partials[at]) {
                steps[operand].1 += steps[at + 1].1 * partial;
            }
        }
        steps
    }
}

#[inline(always)]
fn apply(op: &TensorOp, a: Lanes, b: Lanes) -> Lanes {
    match op {
        TensorOp::Add => a + b,
        TensorOp::Sub => a - b,
        TensorOp::Mul => a * b,
        TensorOp::Poly { coefficients } => coefficients.iter().rev().fold(Lanes::default(), |sum, &c| sum * a + c),
        TensorOp::Chebyshev { coefficients, domain } => {
            chebyshev(coefficients, (a - domain.low) * (2.0 / (domain.high - domain.low)) - 1.0)
        }
        _ => Lanes::splat(f64::NAN),
    }
}

/// Clenshaw's recurrence, for the even and the odd terms side by side: both obey Tₖ₊₂ = 2 T₂ Tₖ − Tₖ₋₂. The time goes
/// in waiting for each step, so two chains of half the length take half as long.
#[inline(always)]
fn chebyshev(coefficients: &[f64], t: Lanes) -> Lanes {
    let square = t * (t + t) - 1.0;
    let twice = square + square;
    let [mut even, mut last_even, mut odd, mut last_odd] = [Lanes::default(); 4];
    let (pairs, rest) = coefficients.as_chunks::<2>();
    if let [top] = *rest {
        even = Lanes::splat(top);
    }
    for &[for_even, for_odd] in pairs.iter().rev() {
        (even, last_even) = (twice * even - (last_even - for_even), even);
        (odd, last_odd) = (twice * odd - (last_odd - for_odd), odd);
    }
    even - square * last_even + t * (odd - last_odd)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_quick_value_and_the_slope_agree_with_the_dialect() {
        for count in 1..12 {
            let coefficients = (0..count).map(|k| (f64::from(k) * 1.7).cos()).collect();
            let series = TensorOp::Chebyshev { coefficients, domain: Range { low: -1.0, high: 3.0 } };
            let mut recipe = Recipe::default();
            let inner = recipe.push(series.clone(), &[Recipe::X]);
            recipe.push(TensorOp::Mul, &[Recipe::X, inner]);
            for x in [-1.0, 0.3, 2.9] {
                let (value, slope) = series.apply(x).unwrap();
                assert!((recipe.at(Lanes::splat(x)).0[0] - x * value).abs() < 1e-12);
                assert!((recipe.trace(x)[Recipe::X].1 - (value + x * slope)).abs() < 1e-12);
            }
        }
    }
}
