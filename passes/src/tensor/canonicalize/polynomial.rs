//! Polynomials whose coefficients are arrays, and the ops that compute them.

use chet_dialects::Module;
use chet_dialects::tensor::TensorOp;
use chet_ir::{Loc, Result, Value};

use super::array::Array;

/// The greatest ratio between coefficients for which the leading ones are factored out. It costs as much precision.
pub(super) const MAX_RATIO: f64 = 256.0;

/// The coefficients of 1, x, x² and so on. There is at least one, each is compact, and the last of several is not zero.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Polynomial(Vec<Array>);

impl Polynomial {
    pub fn new(coefficients: impl IntoIterator<Item = impl Into<Array>>) -> Self {
        let mut coefficients: Vec<_> = coefficients.into_iter().map(|array| array.into().compact()).collect();
        coefficients.truncate(coefficients.iter().rposition(|array| !array.is(0.0)).unwrap_or(0) + 1);
        Self(coefficients)
    }

    pub fn x() -> Self {
        Self::new([0.0, 1.0])
    }

    pub fn degree(&self) -> usize {
        self.0.len() - 1
    }

    pub fn coefficient(&self, power: usize) -> Array {
        self.0.get(power).cloned().unwrap_or(0.0.into())
    }

    /// The coefficients, if they are the same for every element.
    pub fn uniform(&self) -> Option<Vec<f64>> {
        self.0.iter().map(Array::uniform).collect()
    }

    pub fn is_monomial(&self) -> bool {
        self.0[..self.degree()].iter().all(|array| array.is(0.0))
    }

    /// Whether its roots lie near zero. Multiplying out a polynomial whose roots do not makes large terms that cancel.
    pub fn has_small_roots(&self) -> bool {
        let lead = &self.0[self.degree()];
        self.0.iter().rev().zip(0..).all(|(array, gap)| array.over(lead).is_within(8f64.powi(gap)))
    }

    /// Whether [`Self::emit`] can compute it.
    pub fn is_computable(&self) -> bool {
        self.0.iter().all(Array::is_finite) && (self.degree() <= 2 || self.uniform().is_some())
    }

    pub fn plus(&self, other: &Self) -> Self {
        Self::new((0..self.0.len().max(other.0.len())).map(|at| self.coefficient(at).plus(&other.coefficient(at))))
    }

    pub fn times(&self, other: &Self) -> Self {
        let mut product = vec![Array::from(0.0); self.0.len() + other.degree()];
        for (i, a) in self.0.iter().enumerate().filter(|(_, a)| !a.is(0.0)) {
            other.0.iter().enumerate().for_each(|(j, b)| product[i + j] = product[i + j].plus(&a.times(b)));
        }
        Self::new(product)
    }

    /// `self(inner(x))`
    pub fn of(&self, inner: &Self) -> Self {
        if *inner == Self::x() {
            return self.clone();
        }
        self.0.iter().rev().fold(Self::new([0.0]), |sum, array| sum.times(inner).plus(&Self(vec![array.clone()])))
    }

    /// Appends the ops that compute it of `x`. Coefficients that differ between elements cost one product of secrets.
    pub fn emit(&self, module: &mut Module, x: Value, loc: &Loc) -> Result<Value> {
        if let Some(coefficients) = self.uniform() {
            let is_x = coefficients == [0.0, 1.0];
            return if is_x { Ok(x) } else { module.push(TensorOp::Poly { coefficients }.into(), &[x], loc) };
        }
        let (factor, value) = match &self.0[1..] {
            [] => (0.0.into(), x),
            [b] => (b.clone(), x),
            [b, a, ..] => {
                // With `a` outside, as in a (x + b / a) x, it can go into the weights that follow.
                let ratio = b.over(a);
                let (factor, inner) = match ratio.is_within(MAX_RATIO) {
                    true => (a.clone(), Self::new([ratio, 1.0.into()])),
                    false => (1.0.into(), Self::new([b.clone(), a.clone()])),
                };
                if inner.uniform().is_some() {
                    (factor, inner.times(&Self::x()).emit(module, x, loc)?)
                } else {
                    let inner = inner.emit(module, x, loc)?;
                    (factor, module.push(TensorOp::Mul.into(), &[inner, x], loc)?)
                }
            }
        };
        let mut value = match factor.uniform() {
            Some(factor) => Self::new([0.0, factor]).emit(module, value, loc)?,
            None => {
                let factor = factor.emit(module, loc)?;
                module.push(TensorOp::Mul.into(), &[value, factor], loc)?
            }
        };
        if !self.0[0].is(0.0) {
            let offset = self.0[0].emit(module, loc)?;
            value = module.push(TensorOp::Add.into(), &[value, offset], loc)?;
        }
        Ok(value)
    }
}
