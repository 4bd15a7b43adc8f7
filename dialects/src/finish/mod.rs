//! The last steps that the decryptor takes in the clear, and what they do to an error.
//!
//! The server computes an output's *scores*. A [`Finish`] turns them into what the user is given. It holds no weights:
//! its only numbers are single ones, class labels and positions.

mod apply;
mod estimate;
#[cfg(test)]
mod tests;
mod tolerance;
mod verify;
mod whole;

use chet_ir::{Attr, AttrValue, record, words};

use crate::tensor::Function;
pub use apply::Finished;

/// The steps of one output. The longest real one, a classifier that takes a vote, has a few for each pair of classes.
pub const MAX_STEPS: usize = 4096;

words! {
    /// What a step of the decryptor does.
    pub enum FinishOp {
        /// `exp(x) / sum(exp(x))` along `axis`.
        Softmax = "softmax",
        /// The logarithm of the softmax.
        LogSoftmax = "log_softmax",
        /// The index of the first largest value along `axis`.
        ArgMax = "argmax",
        /// The index of the last largest value along `axis`.
        ArgMaxLast = "argmax_last",
        /// The `count` largest values along `axis`, the largest first.
        TopK = "top_k",
        /// The indices of those values.
        TopKIndices = "top_k_indices",
        /// -1, 0 or 1. A value that is within its error of zero counts as zero.
        Sign = "sign",
        /// The nearest whole number, in a quantised model. `--drop-rounding` removes it.
        Round = "round",
        /// `function` of each element, with the parameters `alpha` and `beta`.
        Activation = "activation",
        /// The natural logarithm.
        Log = "log",
        /// Each element to the power `alpha`.
        Power = "power",
        /// `alpha * x + beta`
        Affine = "affine",
        /// The sum of two inputs, broadcast as in NumPy.
        Add = "add",
        /// The product of two inputs, broadcast as in NumPy.
        Mul = "mul",
        /// The sum along `axis`.
        Sum = "sum",
        /// The inputs, joined along `axis`.
        Concat = "concat",
        /// The positions `indices` along `axis`.
        Gather = "gather",
        /// The axes in the order `indices`.
        Transpose = "transpose",
        /// The input, repeated to `shape` as in NumPy.
        Broadcast = "broadcast",
        /// As many elements as `shape` holds, in row-major order, after the first `count`.
        Slice = "slice",
    }
}

impl FinishOp {
    /// Whether it gives indices along its axis, which `labels` may stand for.
    pub fn gives_indices(self) -> bool {
        matches!(self, Self::ArgMax | Self::ArgMaxLast | Self::TopKIndices)
    }

    /// Whether it gives a choice. A choice has no error of its own: the error of the values compared counts for it.
    fn decides(self) -> bool {
        self.gives_indices() || self == Self::Sign
    }
}

record! {
    /// One step that the decryptor takes in the clear.
    pub struct Step {
        /// What it does.
        op: FinishOp,
        /// What it reads: 0 for the scores, and `n` for the result of step `n`. Default: what comes just before it.
        inputs: Vec<usize> = Vec::new(),
        /// The axis, for a step that has one.
        axis: Option<usize> = None,
        /// The shape in which the result is given.
        shape: Vec<usize>,
        /// For a step that gives indices: the class that each stands for.
        labels: Vec<f64> = Vec::new(),
        /// For an argmax along the last axis, in place of `labels`: the position that each element of its operand stands for.
        places: Vec<usize> = Vec::new(),
        /// For an activation: the function.
        function: Option<Function> = None,
        /// The step's first number, if it has one.
        alpha: f64 = 0.0,
        /// Its second number, if it has one.
        beta: f64 = 0.0,
        /// How many values it keeps or skips.
        count: usize = 0,
        /// The positions or the axes that it takes.
        indices: Vec<usize> = Vec::new(),
    }
}

impl Step {
    /// A step with no axis and no numbers.
    pub fn new(op: FinishOp, shape: &[usize]) -> Self {
        Self {
            op,
            inputs: Vec::new(),
            axis: None,
            shape: shape.to_vec(),
            labels: Vec::new(),
            places: Vec::new(),
            function: None,
            alpha: 0.0,
            beta: 0.0,
            count: 0,
            indices: Vec::new(),
        }
    }

    /// A step along an axis.
    pub fn along(op: FinishOp, axis: usize, shape: &[usize]) -> Self {
        Self { axis: Some(axis), ..Self::new(op, shape) }
    }

    /// What the step reads, if `before` steps come before it.
    fn reads(&self, before: usize) -> Vec<usize> {
        if self.inputs.is_empty() { vec![before] } else { self.inputs.clone() }
    }
}

/// The decryptor's steps for one output, written as a list. A single step is written without the brackets.
#[derive(Clone, Debug, PartialEq)]
pub struct Finish {
    /// At least one. The user is given the result of the last.
    pub steps: Vec<Step>,
}

impl From<Step> for Finish {
    fn from(step: Step) -> Self {
        Self { steps: vec![step] }
    }
}

impl AttrValue for Finish {
    fn from_attr(attr: Attr) -> Result<Self, String> {
        match attr {
            Attr::List(steps) if steps.is_empty() => Err("expected at least one step".into()),
            Attr::List(_) => Vec::from_attr(attr).map(|steps| Self { steps }),
            _ => Step::from_attr(attr).map(Self::from),
        }
    }

    fn to_attr(&self) -> Attr {
        match &self.steps[..] {
            [only] => only.to_attr(),
            _ => self.steps.to_attr(),
        }
    }
}

impl Finish {
    /// The shape of what the user is given.
    pub fn shape(&self) -> &[usize] {
        self.steps.last().map_or(&[], |step| &step.shape)
    }

    /// The axis of the scores that holds the classes, if the first step shows it.
    pub fn class_axis(&self) -> Option<usize> {
        self.steps.first()?.axis
    }

    /// Whether any step makes a choice, such as an argmax or a comparison.
    pub fn decides(&self) -> bool {
        self.steps.iter().any(|step| step.op.decides())
    }
}
