//! The functions that `tensor.activation` can stand for.

use std::f64::consts::{FRAC_2_PI, SQRT_2};

use chet_ir::words;

/// The coefficient of x³ in GELU's approximation by `tanh`.
pub const GELU_CUBIC: f64 = 0.044715;

words! {
    /// A function of one number, with up to two parameters.
    pub enum Function {
        /// `1 / (1 + exp(-x))`
        Sigmoid = "sigmoid",
        /// `tanh(x)`
        Tanh = "tanh",
        /// `x * sigmoid(x)`
        Silu = "silu",
        /// `x * (1 + erf(x / sqrt(2))) / 2`
        Gelu = "gelu",
        /// GELU's approximation by `tanh`.
        GeluTanh = "gelu_tanh",
        /// `ln(1 + exp(x))`
        Softplus = "softplus",
        /// `x / (1 + |x|)`
        Softsign = "softsign",
        /// `x * tanh(softplus(x))`
        Mish = "mish",
        /// `exp(x)`
        Exp = "exp",
        /// The error function.
        Erf = "erf",
        /// `x` above zero, else `alpha * (exp(x) - 1)`.
        Elu = "elu",
        /// `x` above zero, else `alpha * (exp(x / alpha) - 1)`.
        Celu = "celu",
        /// `beta * elu(x)`
        Selu = "selu",
        /// `max(x, 0)`
        Relu = "relu",
        /// `x` above zero, else `alpha * x`.
        LeakyRelu = "leaky_relu",
        /// `alpha * x + beta`, kept within 0 and 1.
        HardSigmoid = "hard_sigmoid",
        /// `x * hard_sigmoid(x)`, with `alpha` 1/6 and `beta` 1/2.
        HardSwish = "hard_swish",
        /// `x`, kept within `alpha` and `beta`.
        Clip = "clip",
        /// `|x|`
        Abs = "abs",
        /// `sin(x)`
        Sin = "sin",
        /// `cos(x)`
        Cos = "cos",
        /// `1 / x`
        Reciprocal = "reciprocal",
        /// `sqrt(x)`
        Sqrt = "sqrt",
        /// `1 / sqrt(x)`
        Rsqrt = "rsqrt",
        /// `ln(x)`
        Log = "log",
        /// `x` to the power `alpha`, which is negative or a fraction.
        Pow = "pow",
    }
}

impl Function {
    /// The function's value.
    pub fn apply(self, x: f64, alpha: f64, beta: f64) -> f64 {
        let sigmoid = || 1.0 / (1.0 + (-x).exp());
        let softplus = || x.max(0.0) + (-x.abs()).exp().ln_1p();
        let rectified = |below: f64| if x > 0.0 { x } else { below };
        match self {
            Self::Sigmoid => sigmoid(),
            Self::Tanh => x.tanh(),
            Self::Silu => x * sigmoid(),
            Self::Gelu => 0.5 * x * (1.0 + libm::erf(x / SQRT_2)),
            Self::GeluTanh => 0.5 * x * (1.0 + (FRAC_2_PI.sqrt() * (x + GELU_CUBIC * x * x * x)).tanh()),
            Self::Softplus => softplus(),
            Self::Softsign => x / (1.0 + x.abs()),
            Self::Mish => x * softplus().tanh(),
            Self::Exp => x.exp(),
            Self::Erf => libm::erf(x),
            Self::Elu => rectified(alpha * x.exp_m1()),
            Self::Celu => rectified(alpha * (x / alpha).exp_m1()),
            Self::Selu => beta * rectified(alpha * x.exp_m1()),
            Self::Relu => rectified(0.0),
            Self::LeakyRelu => rectified(alpha * x),
            Self::HardSigmoid => (alpha * x + beta).clamp(0.0, 1.0),
            Self::HardSwish => x * (x / 6.0 + 0.5).clamp(0.0, 1.0),
            Self::Clip => x.max(alpha).min(beta),
            Self::Abs => x.abs(),
            Self::Sin => x.sin(),
            Self::Cos => x.cos(),
            Self::Reciprocal => x.recip(),
            Self::Sqrt => x.sqrt(),
            Self::Rsqrt => x.sqrt().recip(),
            Self::Log => x.ln(),
            Self::Pow => x.powf(alpha),
        }
    }

    /// Whether it has a pole or a branch point at zero, so that a polynomial can follow it on one side only.
    pub fn is_singular(self) -> bool {
        matches!(self, Self::Reciprocal | Self::Sqrt | Self::Rsqrt | Self::Log | Self::Pow)
    }
}
