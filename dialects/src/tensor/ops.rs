//! The declarations of the `tensor` ops.

use chet_ir::{Dense, ops};
use thin_vec::ThinVec;

use super::{Function, Test, Tree};
use crate::{Float, Range};

/// The highest degree of a polynomial.
pub const MAX_DEGREE: usize = 1023;

/// An addend this low absorbs any score of a softmax: beside it, float32 cannot tell two scores under 10^22 apart.
pub const ABSORBING: f64 = -1e30;

/// The step over which a slope is taken at zero, where a function has a branch point there.
const ROOT_STEP: f64 = 1e-6;

/// A list that takes one word. The windowed ops have four, and every op is as large as the largest.
type Sizes = ThinVec<usize>;

ops! {
    /// An op of the `tensor` dialect.
    pub enum TensorOp {
        /// A public tensor.
        Constant = "constant" ("", 0, 0) {
            /// Its elements.
            value: Dense,
        },
        /// Its operand. In `ctensor` it is written `relayout`, and converts between layouts.
        Identity = "identity" ("x", 1, 1),
        /// Cross-correlates `x` (N, C, spatial axes) with weights (M, C / groups, kernel axes), and adds a bias (M).
        /// If the weights or the bias are secret, `--decompose` writes it with a `matmul`.
        Conv = "conv" ("x, weights[, bias]", 2, 3) {
            /// The step on each spatial axis. Default: ones.
            strides: Sizes = Sizes::new(),
            /// The zeros before each spatial axis, then those after each. Default: none.
            pads: Sizes = Sizes::new(),
            /// The distance between taps on each spatial axis. Default: ones.
            dilations: Sizes = Sizes::new(),
            /// The number of independent groups of channels.
            groups: usize = 1,
        },
        /// The transpose of `conv`, with public weights (C, M / groups, kernel axes) and a public bias (M).
        ConvTranspose = "conv_transpose" ("x, weights[, bias]", 2, 3) {
            /// The step on each spatial axis of the result. Default: ones.
            strides: Sizes = Sizes::new(),
            /// What is cut from the start of each spatial axis of the result, then from the end of each.
            pads: Sizes = Sizes::new(),
            /// The distance between taps on each spatial axis. Default: ones.
            dilations: Sizes = Sizes::new(),
            /// What is added to the end of each spatial axis of the result.
            output_padding: Sizes = Sizes::new(),
            /// The number of independent groups of channels.
            groups: usize = 1,
        },
        /// Averages windows over the spatial axes of `x` (N, C, spatial axes).
        AvgPool = "avg_pool" ("x", 1, 1) {
            /// The window's taps on each spatial axis.
            window: Sizes,
            /// The step on each spatial axis. Default: ones.
            strides: Sizes = Sizes::new(),
            /// The padding before each spatial axis, then that after each. Default: none.
            pads: Sizes = Sizes::new(),
            /// The distance between taps on each spatial axis. Default: ones.
            dilations: Sizes = Sizes::new(),
            /// Keeps a last window that overhangs the padding, if it starts before the input's end.
            ceil_mode: bool = false,
            /// Counts padding in the divisor.
            count_include_pad: bool = false,
        },
        /// The largest element of each window over the spatial axes of `x` (N, C, spatial axes). Padding never wins.
        MaxPool = "max_pool" ("x", 1, 1) {
            /// The window's taps on each spatial axis.
            window: Sizes,
            /// The step on each spatial axis. Default: ones.
            strides: Sizes = Sizes::new(),
            /// The padding before each spatial axis, then that after each. Default: none.
            pads: Sizes = Sizes::new(),
            /// The distance between taps on each spatial axis. Default: ones.
            dilations: Sizes = Sizes::new(),
            /// Keeps a last window that overhangs the padding, if it starts before the input's end.
            ceil_mode: bool = false,
        },
        /// The matrix product, as in NumPy, plus a public bias that broadcasts to it. Both factors may be secret,
        /// and then it takes no bias.
        MatMul = "matmul" ("a, b[, bias]", 2, 3),
        /// `(x - mean) / sqrt(variance + epsilon) * scale + bias`, with public vectors along axis 1.
        BatchNorm = "batch_norm" ("x, scale, bias, mean, variance", 5, 5) {
            /// Added to the variance.
            epsilon: f64 = 1e-5,
        },
        /// `a + b`, broadcast as in NumPy.
        Add = "add" ("a, b", 2, 2),
        /// `a - b`, broadcast as in NumPy.
        Sub = "sub" ("a, b", 2, 2),
        /// `a * b`, broadcast as in NumPy. Both may be secret.
        Mul = "mul" ("a, b", 2, 2),
        /// The larger of `a` and `b`, broadcast as in NumPy. `--decompose` writes it with a ReLU.
        Max = "max" ("a, b", 2, 2),
        /// `a / b`, broadcast as in NumPy. `--decompose` writes it with a reciprocal.
        Div = "div" ("a, b", 2, 2),
        /// `exp(x) / sum(exp(x))` along an axis. Where `mask` is zero, the result is zero and `x` does not count. With a
        /// public `fill`, that is added to `x` there instead. Both broadcast to `x`. A secret mask holds zeros and ones.
        Softmax = "softmax" ("x[, mask[, fill]]", 1, 3) {
            /// The axis.
            axis: usize,
            /// Gives the logarithm of that. It then takes no mask.
            log: bool = false,
        },
        /// `x / sqrt(mean(x²) + epsilon)`, with the mean over some axes. It is the core of layer, RMS, group and
        /// instance normalisation.
        Normalize = "normalize" ("x", 1, 1) {
            /// The axes.
            axes: Vec<usize>,
            /// Added to the mean square.
            epsilon: f64 = 1e-5,
            /// First takes the mean of `x` off it.
            center: bool = false,
        },
        /// `sum(|x|^p)^(1/p)` over some axes, which stay with size one.
        Norm = "norm" ("x", 1, 1) {
            /// The axes.
            axes: Vec<usize>,
            /// The order, at least 1.
            p: f64 = 2.0,
        },
        /// `x` over its `norm`, or zero where that is zero.
        LpNormalize = "lp_normalize" ("x", 1, 1) {
            /// The axes.
            axes: Vec<usize>,
            /// The order, at least 1.
            p: f64 = 2.0,
            /// Takes the place of a norm that is less.
            floor: f64 = 0.0,
        },
        /// The nearest whole number, or the even one of two. It has no encrypted form: `--drop-rounding` removes it.
        Round = "round" ("x", 1, 1) {
            /// If given, it rounds to one of this many equal steps instead, which span zero and all elements of `x`.
            steps: usize = 0,
        },
        /// A polynomial of each element.
        Poly = "poly" ("x", 1, 1) {
            /// The coefficients of 1, x, x² and so on.
            coefficients: Vec<f64>,
        },
        /// A Chebyshev series of each element.
        Chebyshev = "chebyshev" ("x", 1, 1) {
            /// The coefficients of T₀, T₁, T₂ and so on.
            coefficients: Vec<f64>,
            /// The interval that is mapped to [-1, 1].
            domain: Range,
        },
        /// A function of each element that is no polynomial. `--approximate` replaces it with one.
        Activation = "activation" ("x", 1, 1) {
            /// The function.
            function: Function,
            /// Its first parameter, if it has one.
            alpha: f64 = 0.0,
            /// Its second parameter, if it has one.
            beta: f64 = 0.0,
        },
        /// A vector of 1 for each test that holds, and 0 for each that does not. It is exact for every value.
        /// The operands are arguments that the client has encoded as `digits`.
        Compare = "compare" ("x, ...", 1, usize::MAX) {
            /// Each has one bound at most: `{operand, column, bounds, negated, missing}`.
            tests: ThinVec<Test>,
            /// `single` or `double`, as in the operands' `digits`.
            float: Float = Float::Single,
        },
        /// `base`, plus the leaf that each tree reaches. Its tests and its operands are as those of `compare`.
        Trees = "trees" ("x, ...", 1, usize::MAX) {
            /// Each is `{splits, children, outputs, leaves}`.
            trees: ThinVec<Tree>,
            /// One number for each element of the result.
            base: ThinVec<f64>,
            /// `single` or `double`, as in the operands' `digits`.
            float: Float = Float::Single,
        },
        /// The same elements, in the same order, in another shape.
        Reshape = "reshape" ("x", 1, 1) {
            /// The new shape.
            shape: Vec<usize>,
        },
        /// Reorders the axes.
        Transpose = "transpose" ("x", 1, 1) {
            /// For each axis of the result, the axis of `x` that it is.
            permutation: Vec<usize>,
        },
        /// Joins tensors along an axis.
        Concat = "concat" ("x, ...", 1, usize::MAX) {
            /// The axis.
            axis: usize,
        },
        /// Picks positions along an axis. It serves to slice, tile, mirror and resize.
        Gather = "gather" ("x", 1, 1) {
            /// The axis.
            axis: usize,
            /// For each position of the result, the position in `x`.
            indices: Vec<usize>,
        },
        /// Surrounds a tensor with a constant.
        Pad = "pad" ("x", 1, 1) {
            /// The amount before each axis, then that after each.
            pads: Vec<usize>,
            /// The constant.
            value: f64 = 0.0,
        },
        /// Repeats a tensor to a larger shape, as in NumPy.
        Broadcast = "broadcast" ("x", 1, 1) {
            /// The new shape.
            shape: Vec<usize>,
        },
        /// Sums over some axes, which stay with size one.
        Sum = "sum" ("x", 1, 1) {
            /// The axes.
            axes: Vec<usize>,
        },
        /// The largest element over some axes, which stay with size one.
        ReduceMax = "reduce_max" ("x", 1, 1) {
            /// The axes.
            axes: Vec<usize>,
        },
        /// The least element over some axes, which stay with size one.
        ReduceMin = "reduce_min" ("x", 1, 1) {
            /// The axes.
            axes: Vec<usize>,
        },
    }
}

impl TensorOp {
    /// The value and the slope at `x` of an op that applies one function to each element.
    pub fn apply(&self, x: f64) -> Option<(f64, f64)> {
        match self {
            Self::Poly { coefficients } => {
                Some(coefficients.iter().rev().fold((0.0, 0.0), |(value, slope), c| (value * x + c, slope * x + value)))
            }
            Self::Chebyshev { coefficients, domain } => {
                let stretch = 2.0 / (domain.high - domain.low);
                let t = (x - domain.low) * stretch - 1.0;
                // Clenshaw's recurrence, and its derivative.
                let (mut b, mut d) = ([0.0; 2], [0.0; 2]);
                for c in coefficients.iter().skip(1).rev() {
                    d = [2.0 * (b[0] + t * d[0]) - d[1], d[0]];
                    b = [c + 2.0 * t * b[0] - b[1], b[0]];
                }
                Some((coefficients.first()? + t * b[0] - b[1], (b[0] + t * d[0] - d[1]) * stretch))
            }
            &Self::Activation { function, alpha, beta } => {
                let at = |x| function.apply(x, alpha, beta);
                let step = 1e-6 * if function.is_singular() { x.abs() } else { x.abs().max(1e-3) };
                if x == 0.0 && function.is_singular() {
                    // A root is endlessly steep at zero, and has no other side.
                    return Some((at(x), (at(ROOT_STEP) - at(x)) / ROOT_STEP));
                }
                Some((at(x), (at(x + step) - at(x - step)) / (2.0 * step)))
            }
            _ => None,
        }
    }
}
