//! Takes the steps of a finish, and carries a bound on the error through them.

use super::estimate::Estimate;
use super::{Finish, FinishOp, Step};
use crate::tensor::{broadcast_shapes, strides};

/// What the user is given for one sample.
#[derive(Clone, Debug, PartialEq)]
pub struct Finished {
    /// The values, in row-major order.
    pub values: Vec<f64>,
    /// The most that any of them, or any value on which a choice was made, can be off by. It may be infinite.
    pub error: f64,
    /// The largest absolute value among those that `error` is about.
    pub largest: f64,
}

struct Tensor<'a> {
    shape: &'a [usize],
    data: Vec<Estimate>,
}

impl Tensor<'_> {
    fn map(&self, f: impl Fn(Estimate) -> Estimate) -> Vec<Estimate> {
        self.data.iter().copied().map(f).collect()
    }

    /// The elements of a tensor of `shape` that moves through this one by a stride for each axis.
    fn strided(&self, shape: &[usize], steps: &[usize]) -> Vec<Estimate> {
        let own = strides(shape);
        let offset = |index: usize| (0..shape.len()).map(|at| index / own[at] % shape[at] * steps[at]).sum::<usize>();
        (0..shape.iter().product()).map(|index| self.data[offset(index)]).collect()
    }

    fn transpose(&self, order: &[usize]) -> Vec<Estimate> {
        let reorder = |sizes: &[usize]| order.iter().map(|&axis| sizes[axis]).collect::<Vec<_>>();
        self.strided(&reorder(self.shape), &reorder(&strides(self.shape)))
    }

    fn broadcast(&self, shape: &[usize]) -> Vec<Estimate> {
        let mut steps = vec![0; shape.len() - self.shape.len()];
        steps.extend(self.shape.iter().zip(strides(self.shape)).map(|(&size, step)| if size == 1 { 0 } else { step }));
        self.strided(shape, &steps)
    }

    fn zip(&self, other: &Self, f: fn(Estimate, Estimate) -> Estimate) -> Vec<Estimate> {
        let shape = broadcast_shapes(self.shape, other.shape).unwrap_or_default();
        self.broadcast(&shape).into_iter().zip(other.broadcast(&shape)).map(|(a, b)| f(a, b)).collect()
    }

    /// Replaces each run along an axis with another. The new runs are all equally long.
    fn map_runs(&self, axis: usize, f: impl Fn(&[Estimate]) -> Vec<Estimate>) -> Vec<Estimate> {
        let inner: usize = self.shape[axis + 1..].iter().product();
        let mut result = Vec::new();
        for block in self.data.chunks(self.shape[axis] * inner) {
            let run = |at: usize| block[at..].iter().step_by(inner).copied().collect::<Vec<_>>();
            let runs: Vec<_> = (0..inner).map(|at| f(&run(at))).collect();
            (0..runs[0].len()).for_each(|at| result.extend(runs.iter().map(|run| run[at])));
        }
        result
    }
}

fn concat(parts: &[&Tensor<'_>], axis: usize) -> Vec<Estimate> {
    let blocks: usize = parts[0].shape[..axis].iter().product();
    let mut joined = Vec::new();
    for block in 0..blocks {
        for part in parts {
            let length = part.data.len() / blocks;
            joined.extend(&part.data[block * length..][..length]);
        }
    }
    joined
}

fn worst_error(run: &[Estimate]) -> f64 {
    run.iter().map(|x| x.error).fold(0.0, f64::max)
}

/// An element and the logarithm of the sum can each move by the error, in opposite directions.
fn log_softmax(run: &[Estimate]) -> Vec<Estimate> {
    let largest = run.iter().map(|x| x.value).fold(f64::MIN, f64::max);
    let log_sum = run.iter().map(|x| (x.value - largest).exp()).sum::<f64>().ln();
    let error = 2.0 * worst_error(run);
    run.iter().map(|x| Estimate { value: x.value - largest - log_sum, error }).collect()
}

/// A share is a sigmoid of the difference between its score and the others', so its slope is at most a quarter.
fn softmax(run: &[Estimate]) -> Vec<Estimate> {
    let share = |log: Estimate| {
        let value = log.value.exp();
        Estimate { value, error: (log.error / 4.0).min((log.value + log.error).exp() - value) }
    };
    log_softmax(run).into_iter().map(share).collect()
}

/// The positions of a run from its largest value down. Among equal values the first comes first.
fn ranking(run: &[Estimate]) -> Vec<usize> {
    let mut order: Vec<usize> = (0..run.len()).collect();
    order.sort_by(|&a, &b| (run[b].value + 0.0).total_cmp(&(run[a].value + 0.0)));
    order
}

impl Step {
    fn label(&self, index: usize) -> Estimate {
        Estimate::exact(self.labels.get(index).copied().unwrap_or(index as f64))
    }

    fn best(&self, run: &[Estimate]) -> usize {
        let largest = run.iter().map(|x| x.value).fold(f64::MIN, f64::max);
        let mut best = (0..run.len()).filter(|&at| run[at].value == largest);
        if self.op == FinishOp::ArgMax { best.next() } else { best.next_back() }.unwrap_or(0)
    }

    fn top_values(&self, run: &[Estimate]) -> Vec<Estimate> {
        // Errors may change which element has a rank, but move the value at that rank by no more than the worst.
        let error = worst_error(run);
        ranking(run)[..self.count].iter().map(|&at| Estimate { error, ..run[at] }).collect()
    }

    fn apply(&self, inputs: &[&Tensor<'_>]) -> Vec<Estimate> {
        use FinishOp::*;
        let x = inputs[0];
        let axis = self.axis.unwrap_or_default();
        match self.op {
            Softmax => x.map_runs(axis, softmax),
            LogSoftmax => x.map_runs(axis, log_softmax),
            ArgMax if !self.places.is_empty() => {
                let runs = x.data.chunks(x.shape[axis]).zip(self.places.chunks(x.shape[axis]));
                runs.map(|(run, places)| Estimate::exact(places[self.best(run)] as f64)).collect()
            }
            ArgMax | ArgMaxLast => x.map_runs(axis, |run| vec![self.label(self.best(run))]),
            TopK => x.map_runs(axis, |run| self.top_values(run)),
            TopKIndices => {
                x.map_runs(axis, |run| ranking(run)[..self.count].iter().map(|&at| self.label(at)).collect())
            }
            Sign => x.map(Estimate::sign),
            Activation => x.map(|x| self.function.map_or(x, |function| x.activation(function, self.alpha, self.beta))),
            Round => x.map(Estimate::round),
            Log => x.map(Estimate::log),
            Power => x.map(|x| x.power(self.alpha)),
            Affine => x.map(|x| x.affine(self.alpha, self.beta)),
            Add => x.zip(inputs[1], Estimate::plus),
            Mul => x.zip(inputs[1], Estimate::times),
            Sum => x.map_runs(axis, |run| vec![run.iter().copied().fold(Estimate::default(), Estimate::plus)]),
            Concat => concat(inputs, axis),
            Gather => x.map_runs(axis, |run| self.indices.iter().map(|&at| run[at]).collect()),
            Transpose => x.transpose(&self.indices),
            Broadcast => x.broadcast(&self.shape),
            Slice => x.data[self.count..][..self.shape.iter().product()].to_vec(),
        }
    }
}

impl Finish {
    /// Takes the steps on scores of this shape, each of which is within `error` of the truth.
    ///
    /// Fails with the step that has no finite result, as the logarithm of a negative number has none.
    pub fn apply(&self, shape: &[usize], scores: &[f64], error: f64) -> Result<Finished, &Step> {
        let mut finished = Finished { values: Vec::new(), error: 0.0, largest: 0.0 };
        let mut count = |tensor: &Tensor<'_>| {
            for x in tensor.data.iter().filter(|x| x.error != 0.0) {
                finished.error = finished.error.max(x.error);
                finished.largest = finished.largest.max(x.value.abs());
            }
        };
        let mut tensors = vec![Tensor { shape, data: scores.iter().map(|&value| Estimate { value, error }).collect() }];
        for (at, step) in self.steps.iter().enumerate() {
            let inputs: Vec<_> = step.reads(at).into_iter().map(|input| &tensors[input]).collect();
            if step.op.decides() {
                count(inputs[0]);
            }
            let mut data = step.apply(&inputs);
            if data.iter().any(|x| !x.value.is_finite()) {
                return Err(step);
            }
            // Zero times an unbounded error is still unbounded.
            data.iter_mut().filter(|x| x.error.is_nan()).for_each(|x| x.error = f64::INFINITY);
            tensors.push(Tensor { shape: &step.shape, data });
        }
        let last = &tensors[self.steps.len()];
        count(last);
        Ok(Finished { values: last.data.iter().map(|x| x.value + 0.0).collect(), ..finished })
    }
}
