//! The decryptor's steps for one op of the module.

use chet_dialects::tensor::{Function, TensorOp};
use chet_dialects::{FinishOp, Op, Step};
use chet_ir::Value;

use crate::onnx::builder::Builder;
use crate::onnx::ops::exponent_of;

/// Added to a length or its square, so that a zero vector stays zero. No other vector of floats notices it.
const LEAST_LENGTH: f64 = 1e-90;

/// How the decryptor computes a value.
#[derive(Clone)]
pub(super) struct Recipe {
    pub operands: Vec<Value>,
    /// At least one. Their `inputs` count the operands first, and then the results of these steps.
    pub steps: Vec<Step>,
    /// Whether the server computes it exactly too.
    pub is_exact: bool,
}

fn affine(alpha: f64, beta: f64, shape: &[usize]) -> Step {
    Step { alpha, beta, ..Step::new(FinishOp::Affine, shape) }
}

fn power(alpha: f64, shape: &[usize]) -> Step {
    Step { alpha, ..Step::new(FinishOp::Power, shape) }
}

impl Recipe {
    /// The recipe of a value whose op has no weights.
    pub fn of(builder: &Builder<'_>, value: Value) -> Option<Self> {
        if let Some(deferred) = builder.deferred.get(&value) {
            return Some(Self::on(&[deferred.operand]).then(deferred.step.clone()).approximated());
        }
        let op = builder.definition(value)?;
        let shape = builder.module.ty(value).shape();
        let recipe = Self::on(&op.operands);
        let step = |op| Step::new(op, shape);
        let all_secret = op.operands.iter().all(|&operand| builder.module.ty(operand).is_secret());
        let kind = op.kind.tensor()?;
        // A mean over tokens is pooling. The server could send its sum only with the precision that one token needs.
        let divides = *kind == TensorOp::Div || exponent_of(kind) == Some(-1.0);
        if divides && op.operands.last().is_some_and(|&divisor| builder.counts_tokens(divisor)) {
            return None;
        }
        if let Some(exponent) = exponent_of(kind) {
            return Some(recipe.then(power(exponent, shape)).approximated());
        }
        let operand = |at: usize| builder.module.ty(op.operands[at]).shape();
        Some(match kind {
            TensorOp::Add | TensorOp::Sub | TensorOp::Mul if !all_secret => return Self::with_number(builder, op),
            &TensorOp::Softmax { axis, log } => Self::on(&[builder.plain_scores(op)?])
                .then(Step::along(if log { FinishOp::LogSoftmax } else { FinishOp::Softmax }, axis, shape))
                .approximated(),
            _ if !all_secret => return None,
            TensorOp::Round { steps: 0 } => recipe.then(step(FinishOp::Round)),
            TensorOp::Add => recipe.reading(&[0, 1], step(FinishOp::Add)),
            TensorOp::Mul => recipe.reading(&[0, 1], step(FinishOp::Mul)),
            TensorOp::Sub => {
                let negated = recipe.then(affine(-1.0, 0.0, operand(1)));
                negated.reading(&[0, 2], step(FinishOp::Add))
            }
            TensorOp::Div => recipe.then(power(-1.0, operand(1))).reading(&[0, 2], step(FinishOp::Mul)).approximated(),
            TensorOp::Normalize { axes, epsilon, center } => {
                let share = axes.iter().map(|&axis| shape[axis] as f64).product::<f64>().recip();
                let recipe = if *center { recipe.centred(shape, axes, share) } else { recipe };
                recipe.over_length(shape, axes, 2.0, [share, *epsilon], 0.0)
            }
            TensorOp::LpNormalize { axes, p, floor } => {
                recipe.over_length(shape, axes, *p, [1.0, LEAST_LENGTH], *floor)
            }
            TensorOp::ReduceMax { axes } => recipe.reduced(FinishOp::TopK, operand(0), axes).approximated(),
            TensorOp::ReduceMin { axes } => {
                let largest = recipe.then(affine(-1.0, 0.0, operand(0))).reduced(FinishOp::TopK, operand(0), axes);
                largest.then(affine(-1.0, 0.0, shape)).approximated()
            }
            TensorOp::Activation { function: Function::Log, .. } => recipe.then(step(FinishOp::Log)).approximated(),
            &TensorOp::Activation { function, alpha, beta } => {
                recipe.then(Step { function: Some(function), alpha, beta, ..step(FinishOp::Activation) }).approximated()
            }
            // The importer writes a polynomial only for a whole power.
            TensorOp::Poly { .. } => recipe.then(power(kind.degree() as f64, shape)),
            TensorOp::Reshape { .. } => recipe.then(step(FinishOp::Slice)),
            TensorOp::Broadcast { .. } => recipe.then(step(FinishOp::Broadcast)),
            TensorOp::Transpose { permutation } => {
                recipe.then(Step { indices: permutation.clone(), ..step(FinishOp::Transpose) })
            }
            TensorOp::Gather { axis, indices } => {
                recipe.then(Step { indices: indices.clone(), ..Step::along(FinishOp::Gather, *axis, shape) })
            }
            TensorOp::Concat { axis } => {
                recipe.reading(&Vec::from_iter(0..op.operands.len()), Step::along(FinishOp::Concat, *axis, shape))
            }
            TensorOp::Sum { axes } => recipe.reduced(FinishOp::Sum, operand(0), axes),
            _ => return None,
        })
    }

    /// Arithmetic with a constant, if that is a single number.
    fn with_number(builder: &Builder<'_>, op: &Op) -> Option<Self> {
        let (x, number) = builder.with_number(op)?;
        let own = builder.module.ty(x).shape();
        let recipe = Self::on(&[x]).then(match op.kind.tensor()? {
            TensorOp::Mul => affine(number, 0.0, own),
            TensorOp::Add => affine(1.0, number, own),
            _ if x == op.operands[0] => affine(1.0, -number, own),
            _ => affine(-1.0, number, own),
        });
        let shape = builder.module.ty(op.results[0]).shape();
        Some(if shape == own { recipe } else { recipe.then(Step::new(FinishOp::Broadcast, shape)) })
    }

    fn on(operands: &[Value]) -> Self {
        Self { operands: operands.to_vec(), steps: Vec::new(), is_exact: true }
    }

    fn reading(mut self, inputs: &[usize], step: Step) -> Self {
        self.steps.push(Step { inputs: inputs.to_vec(), ..step });
        self
    }

    fn latest(&self) -> usize {
        self.operands.len() + self.steps.len() - 1
    }

    /// Adds a step on the latest result.
    fn then(self, step: Step) -> Self {
        let latest = self.latest();
        self.reading(&[latest], step)
    }

    /// Adds `alpha * x + beta` of the latest step's result.
    fn scaled(self, [alpha, beta]: [f64; 2]) -> Self {
        let step = affine(alpha, beta, &self.steps[self.steps.len() - 1].shape);
        self.then(step)
    }

    /// Adds the sum or the largest of the latest result, which has this shape, along some axes.
    fn reduced(self, op: FinishOp, shape: &[usize], axes: &[usize]) -> Self {
        let mut shape = shape.to_vec();
        let copy = Step::new(FinishOp::Broadcast, &shape);
        let reduced = axes.iter().fold(self, |recipe, &axis| {
            shape[axis] = 1;
            recipe.then(Step { count: usize::from(op == FinishOp::TopK), ..Step::along(op, axis, &shape) })
        });
        if axes.is_empty() { reduced.then(copy) } else { reduced }
    }

    /// Takes off the operand its sum along axes, times `share`.
    fn centred(self, shape: &[usize], axes: &[usize], share: f64) -> Self {
        let opposite = self.reduced(FinishOp::Sum, shape, axes).scaled([-share, 0.0]);
        let mean = opposite.latest();
        opposite.reading(&[0, mean], Step::new(FinishOp::Add, shape))
    }

    /// Divides the latest result by its length of an order along axes, or by `floor` if that is more. The sum under the
    /// root is `scaled` first.
    fn over_length(self, shape: &[usize], axes: &[usize], order: f64, scaling: [f64; 2], floor: f64) -> Self {
        let x = self.latest();
        let size = Step { function: Some(Function::Abs), ..Step::new(FinishOp::Activation, shape) };
        // The importer writes only the orders one and two.
        let sum = self
            .then(if order == 1.0 { size } else { power(order, shape) })
            .reduced(FinishOp::Sum, shape, axes)
            .scaled(scaling);
        let sum = if floor > 0.0 { sum.at_least(floor.powf(order)) } else { sum };
        let root = power(-order.recip(), &sum.steps[sum.steps.len() - 1].shape);
        let inverse = sum.then(root);
        let factor = inverse.latest();
        inverse.reading(&[x, factor], Step::new(FinishOp::Mul, shape)).approximated()
    }

    /// Raises the latest result to `least`, wherever it is below.
    fn at_least(self, least: f64) -> Self {
        let shape = self.steps[self.steps.len() - 1].shape.clone();
        self.then(Step {
            function: Some(Function::Clip),
            alpha: least,
            beta: f64::MAX,
            ..Step::new(FinishOp::Activation, &shape)
        })
    }

    fn approximated(self) -> Self {
        Self { is_exact: false, ..self }
    }

    /// Whether it multiplies or divides tensors, or sets them side by side.
    pub fn joins(&self) -> bool {
        self.operands.len() > 1 && matches!(self.steps[self.steps.len() - 1].op, FinishOp::Mul | FinishOp::Concat)
    }

    /// Whether it is a sigmoid or a softmax.
    pub fn gives_probabilities(&self) -> bool {
        self.steps[0].op == FinishOp::Softmax || self.steps[0].function == Some(Function::Sigmoid)
    }

    /// Whether it changes only the shape.
    pub fn reshapes(&self) -> bool {
        self.steps[0].op == FinishOp::Slice
    }
}
