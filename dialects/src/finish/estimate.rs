//! Numbers that are known to within an error, and functions of them.

use crate::tensor::Function;

/// A number, and how far from it the true one can lie.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Estimate {
    pub value: f64,
    pub error: f64,
}

/// What bounds the change of a function.
enum Shape {
    /// It never turns, so the ends of an interval bound it. It is nowhere steeper than this.
    Monotone(f64),
    /// Only this greatest slope bounds it.
    Turning(f64),
}

fn shape(function: Function, alpha: f64, beta: f64) -> Shape {
    use Function::*;
    let rectified = |below: f64, above: f64| match below.abs().max(above.abs()) {
        slope if below * above >= 0.0 => Shape::Monotone(slope),
        slope => Shape::Turning(slope),
    };
    match function {
        Sigmoid => Shape::Monotone(0.25),
        Tanh | Softplus | Softsign | Relu | Clip => Shape::Monotone(1.0),
        Erf => Shape::Monotone(std::f64::consts::FRAC_2_SQRT_PI),
        HardSigmoid => Shape::Monotone(alpha.abs()),
        Celu if alpha > 0.0 => Shape::Monotone(1.0),
        // The verifier keeps the functions that have a pole out of an `activation`.
        Exp | Celu | Reciprocal | Sqrt | Rsqrt | Log | Pow => Shape::Monotone(f64::INFINITY),
        Elu | LeakyRelu => rectified(alpha, 1.0),
        Selu => rectified(alpha * beta, beta),
        // GELU is the steepest of these, with 1.129 at the square root of two.
        Silu | Gelu | GeluTanh | Mish => Shape::Turning(1.13),
        HardSwish => Shape::Turning(1.5),
        Abs | Sin | Cos => Shape::Turning(1.0),
    }
}

/// The greatest slope of a function, which may be infinite.
pub(super) fn slope(function: Function, alpha: f64, beta: f64) -> f64 {
    let (Shape::Monotone(slope) | Shape::Turning(slope)) = shape(function, alpha, beta);
    slope
}

/// The most that an error can become in a power, whatever the base. Only roots have such a bound.
pub(super) fn error_of_root(error: f64, exponent: f64) -> f64 {
    if exponent > 0.0 && exponent <= 1.0 { error.powf(exponent) } else { f64::INFINITY }
}

impl Estimate {
    pub fn exact(value: f64) -> Self {
        Self { value, error: 0.0 }
    }

    /// A function that is monotone on each side of zero. `bound` is any other bound on the error of the result.
    fn through(self, f: impl Fn(f64) -> f64, bound: f64) -> Self {
        let value = f(self.value);
        if self.error == 0.0 {
            return Self::exact(value);
        }
        let (low, high) = (self.value - self.error, self.value + self.error);
        let changes = [low, high, 0f64.max(low).min(high)].map(|x| (f(x) - value).abs());
        let error = changes.iter().map(|&change| if change.is_nan() { f64::INFINITY } else { change });
        Self { value, error: error.fold(0.0, f64::max).min(bound) }
    }

    pub fn activation(self, function: Function, alpha: f64, beta: f64) -> Self {
        let f = |x| function.apply(x, alpha, beta);
        match shape(function, alpha, beta) {
            Shape::Monotone(slope) => self.through(f, slope * self.error),
            Shape::Turning(slope) => Self { value: f(self.value), error: slope * self.error },
        }
    }

    pub fn round(self) -> Self {
        self.through(f64::round_ties_even, f64::INFINITY)
    }

    pub fn log(self) -> Self {
        self.through(f64::ln, f64::INFINITY)
    }

    pub fn power(self, exponent: f64) -> Self {
        // A distance of zero may come out of decryption a little below it, and still has a root.
        let may_have_root = exponent.fract() != 0.0 && self.value + self.error >= 0.0;
        let least = if may_have_root { 0.0 } else { f64::NEG_INFINITY };
        self.through(|x| x.max(least).powf(exponent), error_of_root(self.error, exponent))
    }

    pub fn affine(self, factor: f64, offset: f64) -> Self {
        Self { value: factor * self.value + offset, error: factor.abs() * self.error }
    }

    pub fn plus(self, other: Self) -> Self {
        Self { value: self.value + other.value, error: self.error + other.error }
    }

    pub fn times(self, other: Self) -> Self {
        let error = self.error * other.value.abs() + other.error * (self.value.abs() + self.error);
        Self { value: self.value * other.value, error }
    }

    pub fn sign(self) -> Self {
        Self::exact(if self.value.abs() <= self.error { 0.0 } else { self.value.signum() })
    }
}
