//! Linear ops, prepared for many products with the matrix and with its transpose.

use std::ops::Range;

use chet_dialects::tensor::{LinearMap, TensorOp};
use chet_dialects::{Module, Op};
use chet_ir::Dense;

use super::lanes::{Lanes, vectorized};

/// The channels that are computed together. Their sums fill half of AVX2's registers.
const PANEL: usize = 4;

/// The terms that read one operand.
pub(super) enum Matrix {
    /// Any matrix, as a range of [`Entries::terms`].
    Sparse(Range<usize>),
    /// A convolution or a dense layer.
    Shared(Box<Shared>),
}

/// The numbers of all linear ops, in the order in which they run, so that a long program is read as one stream.
#[derive(Default)]
pub(super) struct Entries {
    /// `(row, column, weight)`, by row.
    terms: Vec<(u32, u32, f64)>,
    biases: Vec<f64>,
}

/// A matrix whose rows come in blocks: the channels at one position, which read the same elements.
pub(super) struct Shared {
    channels: usize,
    /// From the row of one channel to that of the next.
    row_step: usize,
    /// Each block's first row, and where its reads end.
    blocks: Vec<(usize, usize)>,
    /// `(column, tap)`
    reads: Vec<(u32, u32)>,
    /// For each panel of channels, the weights of each tap.
    panels: Vec<Vec<[f64; PANEL]>>,
}

/// How the channels of an op with weights lie.
pub(super) struct Channels {
    /// Which operand holds the weights.
    operand: usize,
    /// The channels that read the same elements.
    pub count: usize,
    row_step: usize,
    weight_step: usize,
}

impl Channels {
    pub fn of(module: &Module, op: &Op) -> Option<Self> {
        let operand = usize::from(module.ty(op.operands[0]).is_secret());
        let (weights, result) = (module.ty(*op.operands.get(operand)?).shape(), module.ty(op.results[0]).shape());
        let after = |shape: &[usize], axis: usize| shape[axis + 1..].iter().product();
        let (count, row_step, weight_step) = match (op.kind.tensor()?, weights) {
            (TensorOp::Conv { groups, .. }, _) => (result[1] / groups, after(result, 1), after(weights, 0)),
            (TensorOp::ConvTranspose { groups, .. }, _) => (result[1] / groups, after(result, 1), after(weights, 1)),
            (TensorOp::MatMul, &[_, columns]) if operand == 1 => (columns, 1, 1),
            (TensorOp::MatMul, &[rows, inner]) => (rows, after(result, result.len().saturating_sub(2)), inner),
            _ => return None,
        };
        let is_vector = operand == 0 && module.ty(op.operands[1]).shape().len() == 1;
        (count > 1).then_some(Self { operand, count, row_step: if is_vector { 1 } else { row_step }, weight_step })
    }
}

impl Entries {
    /// The matrix for each operand of a linear op, and its bias.
    pub fn prepare(
        &mut self,
        module: &Module,
        op: &Op,
        map: &LinearMap,
        constants: &mut [Option<Dense>],
    ) -> (Vec<Matrix>, Range<usize>) {
        let mut bias = vec![0.0; module.ty(op.results[0]).elements()];
        let mut operands = vec![Vec::new(); op.operands.len()];
        let shared = Channels::of(module, op).and_then(|channels| {
            Some((1 - channels.operand, Shared::new(module, op, &channels, constants, &mut bias)?))
        });
        if shared.is_none() {
            let mut entries = Vec::new();
            for (row, bias) in (0..).zip(&mut bias) {
                *bias = map.row(row as usize, &mut entries);
                entries
                    .drain(..)
                    .for_each(|entry| operands[entry.operand as usize].push((row, entry.index, entry.weight)));
            }
        }
        let mut matrices: Vec<_> =
            operands.iter().map(|terms| Matrix::Sparse(append(&mut self.terms, terms))).collect();
        shared.into_iter().for_each(|(read, shared)| matrices[read] = Matrix::Shared(shared.into()));
        (matrices, self.add_bias(&bias))
    }

    /// Stores a bias. One of zeros takes no room.
    pub fn add_bias(&mut self, bias: &[f64]) -> Range<usize> {
        append(&mut self.biases, if bias.iter().all(|&bias| bias == 0.0) { &[] } else { bias })
    }

    /// `y = bias`
    #[inline(always)]
    pub fn start(&self, bias: &Range<usize>, y: &mut [Lanes]) {
        match &self.biases[bias.clone()] {
            [] => y.fill(Lanes::default()),
            bias => y.iter_mut().zip(bias).for_each(|(y, bias)| *y = Lanes::splat(*bias)),
        }
    }
}

fn append<T: Copy>(all: &mut Vec<T>, more: &[T]) -> Range<usize> {
    all.extend_from_slice(more);
    all.len() - more.len()..all.len()
}

impl Shared {
    fn new(
        module: &Module,
        op: &Op,
        layout: &Channels,
        constants: &mut [Option<Dense>],
        bias: &mut [f64],
    ) -> Option<Self> {
        let &Channels { operand, count: channels, row_step, weight_step } = layout;
        // With each weight replaced by its index, the op's own rows say which weight meets which element.
        let slot = op.operands[operand].index();
        let weights = constants[slot].clone()?;
        let indices: std::sync::Arc<[f64]> = (0..weights.data().len()).map(|index| index as f64).collect();
        constants[slot] = Dense::new(weights.shape().to_vec(), indices).ok();
        let map = LinearMap::of(module, op, constants);
        constants[slot] = Some(weights.clone());
        let map = map?;

        let (mut blocks, mut reads, mut entries) = (Vec::new(), Vec::new(), Vec::new());
        let (mut tap_of, mut taps) = (vec![0u32; weights.data().len()], Vec::new());
        for row in (0..bias.len()).filter(|row| (row / row_step).is_multiple_of(channels)) {
            map.row(row, &mut entries);
            for entry in entries.drain(..) {
                let tap = &mut tap_of[entry.weight as usize];
                if *tap == 0 {
                    taps.push(entry.weight as usize);
                    *tap = taps.len() as u32;
                }
                reads.push((entry.index, *tap - 1));
            }
            blocks.push((row, reads.len()));
        }
        let weight =
            |tap: usize, channel| if channel < channels { weights.data()[tap + channel * weight_step] } else { 0.0 };
        let panel = |first| taps.iter().map(|&tap| std::array::from_fn(|at| weight(tap, first + at))).collect();
        let panels = (0..channels).step_by(PANEL).map(panel).collect();

        if let Some(values) = op.operands.get(2).and_then(|value| constants[value.index()].as_ref()) {
            let shape = module.ty(op.results[0]).shape();
            let mut own = values.shape().to_vec();
            if op.kind.tensor() != Some(&TensorOp::MatMul) {
                own.resize(shape.len() - 1, 1);
            }
            for (row, bias) in bias.iter_mut().enumerate() {
                let digit =
                    |(rest, index, step), (own, size)| (rest / size, index + rest % size % own * step, step * own);
                let (_, index, _): (usize, usize, usize) =
                    own.iter().rev().zip(shape.iter().rev()).fold((row, 0, 1), digit);
                *bias = values.data()[index];
            }
        }
        Some(Self { channels, row_step, blocks, reads, panels })
    }

    /// Calls `visit` with the rows, the reads and the weights of each panel of each block.
    #[inline(always)]
    fn for_each(&self, mut visit: impl FnMut([Option<usize>; PANEL], &[(u32, u32)], &[[f64; PANEL]])) {
        let mut start = 0;
        for &(row, end) in &self.blocks {
            for (panel, weights) in self.panels.iter().enumerate() {
                let row =
                    |at| Some(panel * PANEL + at).filter(|&at| at < self.channels).map(|at| row + at * self.row_step);
                visit(std::array::from_fn(row), &self.reads[start..end], weights);
            }
            start = end;
        }
    }
}

#[inline(never)]
fn dot(reads: &[(u32, u32)], weights: &[[f64; PANEL]], x: &[Lanes]) -> [Lanes; PANEL] {
    vectorized(
        #[inline(always)]
        || {
            let [mut a, mut b, mut c, mut d] = [Lanes::default(); PANEL];
            for &(column, tap) in reads {
                let (x, w) = (x[column as usize], &weights[tap as usize]);
                (a, b, c, d) = (a + x * w[0], b + x * w[1], c + x * w[2], d + x * w[3]);
            }
            [a, b, c, d]
        },
    )
}

#[inline(never)]
fn scatter(reads: &[(u32, u32)], weights: &[[f64; PANEL]], y: &[Lanes; PANEL], x: &mut [Lanes]) {
    vectorized(
        #[inline(always)]
        || {
            let [a, b, c, d] = *y;
            for &(column, tap) in reads {
                let w = weights[tap as usize];
                x[column as usize] += a * w[0] + b * w[1] + c * w[2] + d * w[3];
            }
        },
    );
}

impl Matrix {
    /// `y += M x`
    #[inline(always)]
    pub fn add_product(&self, entries: &Entries, x: &[Lanes], y: &mut [Lanes]) {
        match self {
            Self::Sparse(terms) => {
                for &(row, column, weight) in &entries.terms[terms.clone()] {
                    y[row as usize] += x[column as usize] * weight;
                }
            }
            Self::Shared(shared) => shared.for_each(|rows, reads, weights| {
                rows.into_iter().flatten().zip(dot(reads, weights, x)).for_each(|(row, sum)| y[row] += sum);
            }),
        }
    }

    /// `x += Mᵀ y`
    #[inline(always)]
    pub fn add_transposed(&self, entries: &Entries, y: &[Lanes], x: &mut [Lanes]) {
        match self {
            Self::Sparse(terms) => {
                for &(row, column, weight) in &entries.terms[terms.clone()] {
                    x[column as usize] += y[row as usize] * weight;
                }
            }
            Self::Shared(shared) => shared.for_each(|rows, reads, weights| {
                scatter(reads, weights, &rows.map(|row| row.map_or(Lanes::default(), |row| y[row])), x);
            }),
        }
    }
}
