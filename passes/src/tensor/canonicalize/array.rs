//! Arithmetic on constants, broadcast as in NumPy.

use chet_dialects::Module;
use chet_dialects::tensor::{TensorOp, broadcast_shapes, strides};
use chet_ir::{Dense, Loc, Result, Value};
use smallvec::{SmallVec, smallvec};

/// A constant under construction. Unlike a [`Dense`], it may hold numbers that are not finite.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Array {
    pub shape: Vec<usize>,
    pub data: SmallVec<[f64; 1]>,
}

impl From<f64> for Array {
    fn from(value: f64) -> Self {
        Self { shape: Vec::new(), data: smallvec![value] }
    }
}

impl From<&Dense> for Array {
    fn from(dense: &Dense) -> Self {
        Self { shape: dense.shape().to_vec(), data: dense.data().into() }
    }
}

impl Array {
    /// The one number that it holds, if it is compact and the same everywhere.
    pub fn uniform(&self) -> Option<f64> {
        (self.data.len() == 1).then(|| self.data[0])
    }

    pub fn is(&self, value: f64) -> bool {
        self.data.iter().all(|&own| own == value)
    }

    pub fn is_finite(&self) -> bool {
        self.data.iter().all(|value| value.is_finite())
    }

    /// Whether every element is a number of at most this size.
    pub fn is_within(&self, bound: f64) -> bool {
        self.data.iter().all(|value| value.abs() <= bound)
    }

    /// The smallest array that broadcasts to the same values.
    pub fn compact(mut self) -> Self {
        for axis in 0..self.shape.len() {
            let inner: usize = self.shape[axis + 1..].iter().product();
            let blocks = || self.data.chunks(inner * self.shape[axis]);
            if self.shape[axis] > 1 && blocks().all(|block| block[inner..] == block[..block.len() - inner]) {
                self.data = blocks().flat_map(|block| &block[..inner]).copied().collect();
                self.shape[axis] = 1;
            }
        }
        self.shape.drain(..self.shape.iter().take_while(|&&size| size == 1).count());
        self
    }

    /// Combines two arrays whose shapes broadcast.
    pub fn zip(&self, other: &Self, combine: impl Fn(f64, f64) -> f64) -> Self {
        let shape = broadcast_shapes(&self.shape, &other.shape).expect("both broadcast to one tensor");
        let steps = [self, other].map(|array| {
            let own = array.shape.iter().zip(strides(&array.shape)).map(|(&size, step)| step * usize::from(size > 1));
            std::iter::repeat_n(0, shape.len() - array.shape.len()).chain(own).collect::<Vec<_>>()
        });
        let Some((&length, outer)) = shape.split_last() else { return combine(self.data[0], other.data[0]).into() };
        let mut data = SmallVec::with_capacity(shape.iter().product());
        for row in 0..outer.iter().product() {
            let [(a, a_step), (b, b_step)] = steps.each_ref().map(|steps| {
                let digits = outer.iter().zip(steps).rev();
                let (_, start) =
                    digits.fold((row, 0), |(rest, at), (size, step)| (rest / size, at + rest % size * step));
                (start, steps[outer.len()])
            });
            data.extend((0..length).map(|at| combine(self.data[a + at * a_step], other.data[b + at * b_step])));
        }
        Self { shape, data }
    }

    pub fn plus(&self, other: &Self) -> Self {
        self.zip(other, |a, b| a + b)
    }

    pub fn times(&self, other: &Self) -> Self {
        self.zip(other, |a, b| a * b)
    }

    /// The quotient, with zero over anything being zero.
    pub fn over(&self, other: &Self) -> Self {
        self.zip(other, |a, b| if a == 0.0 { 0.0 } else { a / b })
    }

    /// Its values along one axis of a tensor that it broadcasts to, if it varies along no other.
    pub fn along(&self, axis: usize, shape: &[usize]) -> Option<Vec<f64>> {
        let own = (axis + self.shape.len()).checked_sub(shape.len()).map_or(1, |axis| self.shape[axis]);
        (own == self.data.len()).then(|| self.data.iter().copied().cycle().take(shape[axis]).collect())
    }

    /// Appends it to a module as a constant.
    pub fn emit(&self, module: &mut Module, loc: &Loc) -> Result<Value> {
        let value = Dense::new(self.shape.clone(), &self.data[..]).map_err(|why| module.error_at(loc, why))?;
        module.push(TensorOp::Constant { value }.into(), &[], loc)
    }
}
