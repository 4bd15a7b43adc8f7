//! The whole numbers that a finish can give, so that a refused sample can be marked by another.

use super::{Finish, FinishOp, Step};
use crate::tensor::Function;

/// Past this, doubles are not whole numbers one by one.
const LARGEST: f64 = (1u64 << f64::MANTISSA_DIGITS) as f64;

/// Whole numbers between two ends.
#[derive(Clone, Copy)]
struct Span {
    low: f64,
    high: f64,
    /// They are classes, of which none is -1.
    skips_minus_one: bool,
}

impl Span {
    fn around(values: impl IntoIterator<Item = f64>) -> Self {
        let widen = |(low, high): (f64, f64), value: f64| (low.min(value), high.max(value));
        let (low, high) = values.into_iter().fold((f64::INFINITY, f64::NEG_INFINITY), widen);
        Self { low, high, skips_minus_one: false }
    }

    fn map(self, monotone: impl Fn(f64) -> f64) -> Self {
        Self::around([self.low, self.high].map(monotone))
    }

    fn has_minus_one(self) -> bool {
        !self.skips_minus_one && (self.low..=self.high).contains(&-1.0)
    }
}

fn is_whole(x: f64) -> bool {
    x.fract() == 0.0 && x.abs() < LARGEST
}

impl Step {
    /// What a choice can give, if that is whole.
    fn choices(&self) -> Option<Span> {
        match self.op {
            FinishOp::Sign => Some(Span::around([-1.0, 1.0])),
            _ if self.labels.is_empty() => Some(Span::around([0.0, LARGEST])),
            _ if !self.labels.iter().copied().all(is_whole) => None,
            _ => Some(Span { skips_minus_one: !self.labels.contains(&-1.0), ..Span::around(self.labels.clone()) }),
        }
    }

    /// What any other step can give from whole numbers, if that is whole. `shape` is that of its first input.
    fn span(&self, inputs: &[Span], shape: &[usize]) -> Option<Span> {
        use FinishOp::*;
        let x = inputs[0];
        Some(match (self.op, self.function) {
            (Activation, Some(Function::Relu)) => x.map(|end| end.max(0.0)),
            (Activation, Some(Function::Abs)) => Span::around([0.0, x.low.abs(), x.high.abs()]),
            (Affine, _) if is_whole(self.alpha) && is_whole(self.beta) => x.map(|end| self.alpha * end + self.beta),
            (Add, _) => Span::around([x.low + inputs[1].low, x.high + inputs[1].high]),
            (Mul, _) => Span::around([inputs[1].low, inputs[1].high].into_iter().flat_map(|y| [x.low * y, x.high * y])),
            (Sum, _) => x.map(|end| end * shape[self.axis.unwrap_or_default()] as f64),
            (TopK | Concat | Gather | Transpose | Broadcast | Slice, _) => Span {
                skips_minus_one: !inputs.iter().any(|input| input.has_minus_one()),
                ..Span::around(inputs.iter().flat_map(|input| [input.low, input.high]))
            },
            (Softmax | LogSoftmax | Round | Log | Power | Activation | Affine, _) => return None,
            (ArgMax | ArgMaxLast | TopKIndices | Sign, _) => return self.choices(),
        })
    }
}

impl Finish {
    fn span(&self) -> Option<Span> {
        // The scores are any real numbers.
        let mut spans = vec![None];
        for (at, step) in self.steps.iter().enumerate() {
            let reads = step.reads(at);
            let inputs: Option<Vec<Span>> = reads.iter().map(|&input| spans[input]).collect();
            spans.push(match inputs {
                Some(inputs) => step.span(&inputs, &self.steps[reads[0] - 1].shape),
                None if step.op.decides() => step.choices(),
                None => None,
            });
        }
        spans[self.steps.len()]
    }

    /// Whether the user is given whole numbers, such as classes, whatever the scores are.
    pub fn is_whole(&self) -> bool {
        self.span().is_some()
    }

    /// Whether those whole numbers may include -1.
    pub fn may_give_minus_one(&self) -> bool {
        self.span().is_some_and(Span::has_minus_one)
    }
}
