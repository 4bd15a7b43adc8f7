//! The meaning of every linear op: a sparse matrix, given one row at a time, plus a bias.

use chet_ir::Dense;
use smallvec::SmallVec;

use super::{BilinearMap, OpKind, TensorOp, Window, strides};
use crate::{Module, Op};

/// One term of an element of a linear op's result: `weight * operands[operand][index]`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Entry {
    /// Which operand it reads.
    pub operand: u32,
    /// The row-major index that it reads.
    pub index: u32,
    /// The factor.
    pub weight: f64,
}

/// Maps a row-major index of one shape to an offset, with a stride for each axis.
#[derive(Clone, Debug)]
pub(super) struct Walk(SmallVec<[(usize, usize); 4]>);

impl Walk {
    pub fn new(shape: &[usize], strides: impl IntoIterator<Item = usize>) -> Self {
        let mut axes: SmallVec<[_; 4]> = shape.iter().copied().zip(strides).filter(|(size, _)| *size > 1).collect();
        axes.reverse();
        Self(axes)
    }

    /// From an index of `to` to the index of `from` that is broadcast there.
    pub fn broadcast(from: &[usize], to: &[usize]) -> Self {
        let own = from.iter().zip(strides(from)).map(|(&size, stride)| if size == 1 { 0 } else { stride });
        Self::new(to, std::iter::repeat_n(0, to.len() - from.len()).chain(own))
    }

    pub fn at(&self, index: usize) -> usize {
        self.0.iter().fold((index, 0), |(rest, offset), (size, stride)| (rest / size, offset + rest % size * stride)).1
    }
}

#[derive(Clone, Debug)]
enum Form {
    /// `factor * x[walk] + offset`, summed over the operands.
    Pointwise {
        terms: Vec<(Walk, f64)>,
        offset: f64,
    },
    /// Operand `read` times the other one, which is constant.
    Product {
        read: usize,
        walks: [Walk; 2],
    },
    Normalize {
        channel: Walk,
        epsilon: f64,
    },
    Conv {
        windows: Vec<Window>,
        inputs: usize,
        outputs: usize,
        groups: usize,
        transposed: bool,
    },
    Pool {
        windows: Vec<Window>,
        count_include_pad: bool,
    },
    MatMul {
        read: usize,
        products: BilinearMap,
        bias: Option<Walk>,
    },
    /// For each position along an axis: the operand, the position in it, and its size on that axis.
    Pick {
        sources: Vec<(usize, usize, usize)>,
        inner: usize,
    },
    Pad {
        axes: Vec<(usize, usize, usize)>,
        value: f64,
    },
    Sum {
        start: Walk,
        offsets: Walk,
        count: usize,
    },
}

/// An op that is linear in its operands that are not constant.
#[derive(Clone, Debug)]
pub struct LinearMap {
    form: Form,
    constants: SmallVec<[Option<Dense>; 3]>,
}

impl LinearMap {
    /// The map of a verified op, or `None` if it is not linear. `constants` has the value of each public value.
    pub fn of(module: &Module, op: &Op, constants: &[Option<Dense>]) -> Option<Self> {
        if OpKind::of(module, op)? == OpKind::Decomposed {
            return None;
        }
        Self::with_operands(module, op, op.operands.iter().map(|value| constants[value.index()].clone()).collect())
    }

    /// The same from the value of each operand that is known.
    pub(super) fn with_operands(module: &Module, op: &Op, constants: SmallVec<[Option<Dense>; 3]>) -> Option<Self> {
        let shapes: SmallVec<[&[usize]; 4]> = op.operands.iter().map(|&value| module.ty(value).shape()).collect();
        // Of two factors, the one to read is the one that is not constant.
        let read = usize::from(constants.get(1).is_some_and(Option::is_none));
        let weighted = constants.get(1 - read).is_some_and(Option::is_some);
        let form =
            Self::form(op.kind.tensor()?, &shapes, module.ty(*op.results.first()?).shape(), weighted.then_some(read))?;
        Some(Self { form, constants })
    }

    fn form(op: &TensorOp, shapes: &[&[usize]], result: &[usize], read: Option<usize>) -> Option<Form> {
        use TensorOp::*;
        let x = *shapes.first()?;
        let spread = |operand: usize| Walk::broadcast(shapes[operand], result);
        let scaled = |factor, offset| Form::Pointwise { terms: vec![(Walk::new(&[usize::MAX], [1]), factor)], offset };
        let inner = |axis: usize| x[axis + 1..].iter().product();
        Some(match op {
            Identity | Reshape { .. } => scaled(1.0, 0.0),
            Poly { coefficients } | Chebyshev { coefficients, .. }
                if coefficients.iter().skip(2).all(|&c| c == 0.0) =>
            {
                op.apply(0.0).map(|(offset, factor)| scaled(factor, offset))?
            }
            Constant { .. } | Poly { .. } | Chebyshev { .. } | Activation { .. } => return None,
            Compare { .. } | Trees { .. } => return None,
            Max | MaxPool { .. } | ReduceMax { .. } | ReduceMin { .. } | Round { .. } => return None,
            Div | Softmax { .. } | Normalize { .. } | Norm { .. } | LpNormalize { .. } => return None,
            Broadcast { .. } => Form::Pointwise { terms: vec![(spread(0), 1.0)], offset: 0.0 },
            Add => Form::Pointwise { terms: vec![(spread(0), 1.0), (spread(1), 1.0)], offset: 0.0 },
            Sub => Form::Pointwise { terms: vec![(spread(0), 1.0), (spread(1), -1.0)], offset: 0.0 },
            Mul => Form::Product { read: read?, walks: [spread(0), spread(1)] },
            Transpose { permutation } => {
                let strides = strides(x);
                Form::Pointwise {
                    terms: vec![(Walk::new(result, permutation.iter().map(|&a| strides[a])), 1.0)],
                    offset: 0.0,
                }
            }
            &BatchNorm { epsilon } => {
                Form::Normalize { channel: Walk::new(x, (0..).map(|a| usize::from(a == 1))), epsilon }
            }
            &Conv { groups, .. } | &ConvTranspose { groups, .. } => {
                let (windows, transposed) = (Window::of(op, shapes).ok()?, matches!(op, ConvTranspose { .. }));
                Form::Conv { windows, inputs: x[1] / groups, outputs: result[1] / groups, groups, transposed }
            }
            &AvgPool { count_include_pad, .. } => {
                Form::Pool { windows: Window::of(op, shapes).ok()?, count_include_pad }
            }
            MatMul => {
                let products = BilinearMap::of_matrices(x, shapes[1])?;
                Form::MatMul { read: read?, products, bias: (shapes.len() > 2).then(|| spread(2)) }
            }
            &Concat { axis } => {
                let own = |(operand, shape): (usize, &&[usize])| {
                    let size = shape[axis];
                    (0..size).map(move |at| (operand, at, size))
                };
                Form::Pick { sources: shapes.iter().enumerate().flat_map(own).collect(), inner: inner(axis) }
            }
            Gather { axis, indices } => {
                Form::Pick { sources: indices.iter().map(|&at| (0, at, x[*axis])).collect(), inner: inner(*axis) }
            }
            Pad { pads, value } => {
                Form::Pad { axes: (0..x.len()).rev().map(|a| (result[a], pads[a], x[a])).collect(), value: *value }
            }
            Sum { .. } => {
                let summed: Vec<usize> = x.iter().zip(result).map(|(size, kept)| size / kept).collect();
                let (start, offsets) = (Walk::new(result, strides(x)), Walk::new(&summed, strides(x)));
                Form::Sum { start, offsets, count: summed.iter().product() }
            }
        })
    }

    /// [`Self::row_length`] from the shapes alone. Elementwise ops count as one.
    pub(super) fn row_length_of(module: &Module, op: &Op) -> f64 {
        use TensorOp::*;
        let Some(kind @ (Conv { .. } | ConvTranspose { .. } | AvgPool { .. } | MatMul | Sum { .. })) = op.kind.tensor()
        else {
            return 1.0;
        };
        let shapes: SmallVec<[&[usize]; 4]> = op.operands.iter().map(|&value| module.ty(value).shape()).collect();
        let form = Self::form(kind, &shapes, module.ty(op.results[0]).shape(), Some(0));
        form.map_or(1.0, |form| Self { form, constants: SmallVec::new() }.row_length())
    }

    /// About how many terms a row has, at most.
    pub fn row_length(&self) -> f64 {
        let taps =
            |windows: &[Window]| windows.iter().map(|window| window.taps.min(window.input) as f64).product::<f64>();
        match &self.form {
            Form::Pointwise { terms, .. } => terms.len() as f64,
            Form::Conv { windows, inputs, .. } => taps(windows) * *inputs as f64,
            Form::Pool { windows, .. } => taps(windows),
            Form::MatMul { products, .. } => products.terms as f64,
            Form::Sum { count, .. } => *count as f64,
            _ => 1.0,
        }
    }

    fn constant(&self, operand: usize) -> &[f64] {
        self.constants.get(operand).and_then(Option::as_ref).map_or(&[], Dense::data)
    }

    /// Appends the terms of one element of the result to `entries`, and returns its bias. Terms that read a constant
    /// go into the bias. Weights of zero are kept, so the terms show the op's structure.
    pub fn row(&self, row: usize, entries: &mut Vec<Entry>) -> f64 {
        let start = entries.len();
        let mut bias = self.terms(row, |operand, index, weight| {
            entries.push(Entry { operand: operand as u32, index: index as u32, weight });
        });
        let weights_are_the_constants = matches!(self.form, Form::Conv { .. } | Form::MatMul { read: 0, .. });
        if !weights_are_the_constants || self.constants[0].is_some() {
            let constant = |entry: &mut Entry| self.constants[entry.operand as usize].is_some();
            for entry in entries.extract_if(start.., constant) {
                bias += entry.weight * self.constant(entry.operand as usize)[entry.index as usize];
            }
        }
        bias
    }

    fn terms(&self, row: usize, mut term: impl FnMut(usize, usize, f64)) -> f64 {
        let area = |windows: &[Window]| windows.iter().map(|window| window.input).product::<usize>();
        match &self.form {
            Form::Pointwise { terms, offset } => {
                terms.iter().enumerate().for_each(|(operand, (walk, factor))| term(operand, walk.at(row), *factor));
                return *offset;
            }
            Form::Product { read, walks } => {
                term(*read, walks[*read].at(row), self.constant(1 - read)[walks[1 - read].at(row)])
            }
            Form::Normalize { channel, epsilon } => {
                let [scale, bias, mean, variance] = [1, 2, 3, 4].map(|operand| self.constant(operand)[channel.at(row)]);
                let factor = scale / (variance + epsilon).sqrt();
                term(0, row, factor);
                return bias - factor * mean;
            }
            &Form::Conv { ref windows, inputs, outputs, groups, transposed } => {
                let (plane, reads) = Window::gather(windows, row);
                let (channel, area) = (plane % (outputs * groups), area(windows));
                let (weights, taps) = (self.constant(1), windows.iter().map(|window| window.taps).product::<usize>());
                for input in 0..inputs {
                    let filter = match transposed {
                        true => (channel / outputs * inputs + input) * outputs + channel % outputs,
                        false => channel * inputs + input,
                    };
                    let (weights, base) =
                        (&weights[filter * taps..][..taps], (plane / outputs * inputs + input) * area);
                    reads.iter().for_each(|&(tap, at)| term(0, base + at, weights[tap]));
                }
                return self.constant(2).get(channel).copied().unwrap_or(0.0);
            }
            Form::Pool { windows, count_include_pad } => {
                let (plane, reads) = Window::gather(windows, row);
                let divisor = if *count_include_pad { Window::padded_taps(windows, row) } else { reads.len() as f64 };
                let base = plane * area(windows);
                reads.iter().for_each(|&(_, at)| term(0, base + at, 1.0 / divisor));
            }
            &Form::MatMul { read, ref products, ref bias } => {
                let (starts, steps) = (products.starts(row), products.steps);
                let (first, weights) = (starts[read], &self.constant(1 - read)[starts[1 - read]..]);
                (0..products.terms).for_each(|k| term(read, first + k * steps[read], weights[k * steps[1 - read]]));
                return bias.as_ref().map_or(0.0, |walk| self.constant(2)[walk.at(row)]);
            }
            Form::Pick { sources, inner } => {
                let (operand, at, size) = sources[row / inner % sources.len()];
                term(operand, (row / inner / sources.len() * size + at) * inner + row % inner, 1.0);
            }
            Form::Pad { axes, value } => {
                let (mut rest, mut index, mut stride) = (row, 0, 1);
                for &(padded, before, size) in axes {
                    let Some(at) = (rest % padded).checked_sub(before).filter(|&at| at < size) else { return *value };
                    (rest, index, stride) = (rest / padded, index + at * stride, stride * size);
                }
                term(0, index, 1.0);
            }
            Form::Sum { start, offsets, count } => {
                let start = start.at(row);
                (0..*count).for_each(|at| term(0, start + offsets.at(at), 1.0));
            }
        }
        0.0
    }
}

/// For an op whose operands broadcast: from an operand and an index of the result, to the index that is read.
pub fn broadcast_indices(module: &Module, op: &Op) -> impl Fn(usize, usize) -> usize + use<> {
    let result = module.ty(op.results[0]).shape();
    let walks: Vec<Walk> =
        op.operands.iter().map(|&operand| Walk::broadcast(module.ty(operand).shape(), result)).collect();
    move |operand, index| walks[operand].at(index)
}
