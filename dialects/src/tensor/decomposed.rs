//! What the ops of the decomposed kind compute, written directly. Their decompositions are tested against this.

use chet_ir::{Dense, Result, bail};

use super::linear::Walk;
use super::{LinearMap, TensorOp, Window, broadcast_indices, strides};
use crate::{Module, Op};

/// The result of an op for one sample. Each operand is row-major.
pub(super) fn evaluate(module: &Module, op: &Op, operands: &[Vec<f64>]) -> Result<Vec<f64>> {
    let elements = 0..module.ty(op.results[0]).elements();
    let (x, shape) = (&operands[0], module.ty(op.operands[0]).shape());
    let pairwise = |combine: fn(f64, f64) -> f64| {
        let read = broadcast_indices(module, op);
        elements.clone().map(|at| combine(x[read(0, at)], operands[1][read(1, at)])).collect()
    };
    Ok(match op.kind.tensor() {
        Some(TensorOp::Max) => pairwise(f64::max),
        Some(TensorOp::Div) => pairwise(|a, b| a / b),
        Some(TensorOp::Conv { .. }) => convolve(module, op, operands)?,
        Some(&TensorOp::Softmax { axis, log }) => {
            let mut scores = x.clone();
            if let Some(mask) = operands.get(1) {
                let read = broadcast_indices(module, op);
                for at in elements.filter(|&at| mask[read(1, at)] == 0.0) {
                    scores[at] = operands.get(2).map_or(f64::NEG_INFINITY, |fill| x[at] + fill[read(2, at)]);
                }
            }
            by_group(&scores, shape, &[axis], |scores| softmax(scores, log))
        }
        Some(pool @ TensorOp::MaxPool { .. }) => {
            let windows = Window::of(pool, &[module.ty(op.operands[0]).shape()])?;
            let area: usize = windows.iter().map(|window| window.input).product();
            let largest = |at: usize| {
                let (plane, reads) = Window::gather(&windows, at);
                reads.iter().map(|&(_, position)| operands[0][plane * area + position]).fold(f64::MIN, f64::max)
            };
            elements.map(largest).collect()
        }
        Some(TensorOp::ReduceMax { axes }) => reduce(x, shape, axes, f64::max),
        Some(TensorOp::ReduceMin { axes }) => reduce(x, shape, axes, f64::min),
        Some(&TensorOp::Normalize { ref axes, epsilon, center }) => {
            by_group(x, shape, axes, |group| normalize(group, epsilon, center))
        }
        Some(&TensorOp::Norm { ref axes, p }) => {
            groups(shape, axes).map(|group| norm(&Vec::from_iter(group.iter().map(|&at| x[at])), p)).collect()
        }
        Some(&TensorOp::LpNormalize { ref axes, p, floor }) => by_group(x, shape, axes, |group| {
            let norm = norm(group, p).max(floor);
            group.iter_mut().filter(|_| norm != 0.0).for_each(|x| *x /= norm);
        }),
        Some(&TensorOp::Round { steps }) => round(x, steps),
        _ => bail!("{} has no meaning of its own", op.kind),
    })
}

/// The row-major indices of each set of elements that differ only on `axes`.
pub fn groups(shape: &[usize], axes: &[usize]) -> impl Iterator<Item = Vec<usize>> + use<> {
    let part = |within: bool| {
        let size = |axis: usize| if axes.contains(&axis) == within { shape[axis] } else { 1 };
        let sizes: Vec<usize> = (0..shape.len()).map(size).collect();
        (Walk::new(&sizes, strides(shape)), sizes.iter().product::<usize>())
    };
    let (starts, count) = part(false);
    let (offsets, size) = part(true);
    (0..count).map(move |group| (0..size).map(|member| starts.at(group) + offsets.at(member)).collect())
}

fn by_group(x: &[f64], shape: &[usize], axes: &[usize], change: impl Fn(&mut [f64])) -> Vec<f64> {
    let mut result = vec![0.0; x.len()];
    for group in groups(shape, axes) {
        let mut values: Vec<f64> = group.iter().map(|&at| x[at]).collect();
        change(&mut values);
        group.iter().zip(values).for_each(|(&at, value)| result[at] = value);
    }
    result
}

fn softmax(scores: &mut [f64], log: bool) {
    let top = scores.iter().copied().fold(f64::NEG_INFINITY, f64::max);
    if top == f64::NEG_INFINITY && !log {
        return scores.fill(0.0);
    }
    let log_total = scores.iter().map(|score| (score - top).exp()).sum::<f64>().ln();
    for score in scores {
        let log_share = *score - top - log_total;
        *score = if log { log_share } else { log_share.exp() };
    }
}

fn reduce(x: &[f64], shape: &[usize], axes: &[usize], join: fn(f64, f64) -> f64) -> Vec<f64> {
    groups(shape, axes).filter_map(|group| group.iter().map(|&at| x[at]).reduce(join)).collect()
}

fn normalize(group: &mut [f64], epsilon: f64, center: bool) {
    let count = group.len() as f64;
    let mean = if center { group.iter().sum::<f64>() / count } else { 0.0 };
    let variance = group.iter().map(|x| (x - mean).powi(2)).sum::<f64>() / count;
    group.iter_mut().for_each(|x| *x = (*x - mean) / (variance + epsilon).sqrt());
}

fn round(x: &[f64], steps: usize) -> Vec<f64> {
    let least = x.iter().copied().fold(0.0, f64::min);
    let step = (x.iter().copied().fold(0.0, f64::max) - least) / steps as f64;
    if steps == 0 || step == 0.0 {
        return x.iter().map(|x| x.round_ties_even()).collect();
    }
    let first = (least / step).round_ties_even();
    x.iter().map(|x| step * (x / step).round_ties_even().clamp(first, first + steps as f64)).collect()
}

fn norm(group: &[f64], p: f64) -> f64 {
    group.iter().map(|x| x.abs().powf(p)).sum::<f64>().powf(p.recip())
}

/// For one sample, secret weights are as good as constants.
fn convolve(module: &Module, op: &Op, operands: &[Vec<f64>]) -> Result<Vec<f64>> {
    let known = |(&value, data): (_, &Vec<f64>)| Dense::new(module.ty(value).shape().to_vec(), &data[..]).map(Some);
    let constants = op.operands.iter().zip(operands).map(known).collect::<Result<_, _>>()?;
    let Some(map) = LinearMap::with_operands(module, op, constants) else { bail!("{} has no matrix", op.kind) };
    Ok((0..module.ty(op.results[0]).elements()).map(|row| map.row(row, &mut Vec::new())).collect())
}
