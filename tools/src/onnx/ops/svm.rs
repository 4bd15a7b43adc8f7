//! Support vector machines. Under a linear kernel the vectors add up to one weight vector for each decision.

use chet_dialects::tensor::{Function, TensorOp};
use chet_ir::{Result, bail, ensure};

use super::arithmetic::{activate, apply, power, scale};
use super::classic::{feature_rows, label};
use super::decision::{compare, not};
use super::linear::product;
use super::reduce::{combine, mean};
use crate::onnx::builder::Builder;
use crate::onnx::constant::{Constant, Element};
use crate::onnx::node::{Node, required, sizes};
use crate::onnx::value::{Item, Tensor};

/// How a row is compared with a support vector. `offset` is added to `gamma` times their product.
#[derive(Clone, Copy)]
enum Kernel {
    Linear,
    Polynomial { gamma: f64, offset: f64, degree: f64 },
    Radial { gamma: f64 },
    Sigmoid { gamma: f64, offset: f64 },
}

impl Kernel {
    fn read(node: &Node<'_>) -> Result<Self> {
        let kind = node.choice("kernel_type", &["LINEAR", "POLY", "RBF", "SIGMOID"])?;
        if kind == "LINEAR" {
            return Ok(Self::Linear);
        }
        let &[gamma, offset, degree] = required(node.floats("kernel_params")?, "kernel_params")? else {
            bail!("`kernel_params` must hold gamma, coef0 and the degree")
        };
        Ok(match kind {
            "POLY" => Self::Polynomial { gamma, offset, degree },
            "RBF" => Self::Radial { gamma },
            _ => Self::Sigmoid { gamma, offset },
        })
    }
}

/// What both kinds of machine hold.
struct Machine<'a> {
    kernel: Kernel,
    /// One row for each support vector.
    vectors: Tensor,
    coefficients: &'a [f64],
    /// The constant of each decision.
    rho: &'a [f64],
}

/// The square of each row's length, as a column.
fn squared_lengths(builder: &mut Builder<'_>, rows: &Tensor) -> Result<Tensor> {
    let squares = apply(builder, "Mul", rows, rows)?;
    combine(builder, "Add", &squares, &[1])
}

/// `factor` times the product of each row with each vector, plus `offset`.
fn products(builder: &mut Builder<'_>, x: &Tensor, vectors: &Tensor, factor: f64, offset: &Tensor) -> Result<Tensor> {
    let columns = builder.transpose(vectors, &[1, 0])?;
    let weights = scale(builder, &columns, factor)?;
    let products = product(builder, x, &weights, None)?;
    apply(builder, "Add", &products, offset)
}

/// From each row to each vector. Both are measured from the vectors' centre, since large squares would cancel.
fn squared_distances(builder: &mut Builder<'_>, x: &Tensor, vectors: &Tensor) -> Result<Tensor> {
    let centre = mean(builder, vectors, &[0])?;
    let x = apply(builder, "Sub", x, &centre)?;
    let vectors = apply(builder, "Sub", vectors, &centre)?;
    let of_vectors = squared_lengths(builder, &vectors)?;
    let of_vectors = builder.transpose(&of_vectors, &[1, 0])?;
    let rest = products(builder, &x, &vectors, -2.0, &of_vectors)?;
    let of_rows = squared_lengths(builder, &x)?;
    apply(builder, "Add", &rest, &of_rows)
}

impl<'a> Machine<'a> {
    fn read(node: &Node<'a>, features: usize) -> Result<Self> {
        node.choice("post_transform", &["NONE"])?;
        let floats = |name| required(node.floats(name)?, name);
        let vectors = floats("support_vectors")?;
        let fits = !vectors.is_empty() && vectors.len() % features == 0;
        ensure!(fits, "`support_vectors` does not have rows of {features} values");
        Ok(Self {
            kernel: Kernel::read(node)?,
            vectors: Constant::floats(vec![vectors.len() / features, features], vectors).into(),
            coefficients: floats("coefficients")?,
            rho: floats("rho")?,
        })
    }

    fn vector_count(&self) -> usize {
        self.vectors.shape()[0]
    }

    /// The value of each decision, from the weight of each vector in one decision after the other.
    fn decide(&self, builder: &mut Builder<'_>, x: &Tensor, weights: Vec<f64>) -> Result<Tensor> {
        let x = x.as_real();
        let mut weights = Constant::floats(vec![self.rho.len(), self.vector_count()], weights).into();
        let compared = match self.kernel {
            Kernel::Linear => {
                weights = product(builder, &weights, &self.vectors, None)?;
                x
            }
            Kernel::Polynomial { gamma, offset, degree } => {
                let products = products(builder, &x, &self.vectors, gamma, &Tensor::scalar(offset))?;
                power(builder, &products, degree)?
            }
            Kernel::Sigmoid { gamma, offset } => {
                let products = products(builder, &x, &self.vectors, gamma, &Tensor::scalar(offset))?;
                activate(builder, &products, Function::Tanh, [0.0; 2])?
            }
            Kernel::Radial { gamma } => {
                let distances = squared_distances(builder, &x, &self.vectors)?;
                let exponents = scale(builder, &distances, -gamma)?;
                activate(builder, &exponents, Function::Exp, [0.0; 2])?
            }
        };
        let weights = builder.transpose(&weights, &[1, 0])?;
        let rho = Constant::floats(vec![self.rho.len()], self.rho).into();
        Ok(product(builder, &compared, &weights, Some(&rho))?.typed(Element::Single))
    }
}

pub(super) fn regressor(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    ensure!(!node.flag("one_class", false)?, "it is a one-class machine"; help: "export its decision function");
    let x = feature_rows(builder, node)?;
    let machine = Machine::read(node, x.shape()[1])?;
    let fits = machine.coefficients.len() == machine.vector_count() && machine.rho.len() == 1;
    ensure!(fits, "`coefficients` and `rho` do not fit `support_vectors`");
    machine.decide(builder, &x, machine.coefficients.to_vec())
}

/// How many of its pairs each class wins. The first of a pair wins where their decision is above zero.
fn votes(builder: &mut Builder<'_>, decisions: &Tensor, pairs: &[(usize, usize)], classes: usize) -> Result<Tensor> {
    let first_wins = compare(builder, "Greater", decisions, &Tensor::scalar(0.0))?;
    let second_wins = not(builder, &first_wins)?;
    let wins = builder.concat(&[&first_wins.as_real(), &second_wins.as_real()], 1)?;
    let winner = |at: usize| if at < pairs.len() { pairs[at].0 } else { pairs[at - pairs.len()].1 };
    let mut by_class: Vec<usize> = (0..2 * pairs.len()).collect();
    by_class.sort_by_key(|&at| winner(at));
    let sorted = builder.gather(&wins, 1, by_class.len(), |at| by_class[at])?;
    let rows = decisions.shape()[0];
    let grouped = builder.reshape(&sorted, &[rows, classes, classes - 1])?;
    let counted = builder.emit(TensorOp::Sum { axes: vec![2] }, &[&grouped])?;
    builder.reshape(&counted, &[rows, classes])
}

pub(super) fn classifier(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Vec<Item>> {
    ensure!(node.floats("prob_a")?.is_none_or(<[_]>::is_empty), "it finds its probabilities by iteration";
        help: "train with probability=False, or a LogisticRegression");
    let x = feature_rows(builder, node)?;
    let machine = Machine::read(node, x.shape()[1])?;
    let counts = sizes("vectors_per_class", required(node.ints("vectors_per_class")?, "vectors_per_class")?)?;
    let classes @ 2.. = counts.len() else { bail!("it has fewer than two classes") };
    let total = counts.iter().fold(0usize, |total, &count| total.saturating_add(count));
    let fits = total == machine.vector_count() && machine.coefficients.len() == total * (classes - 1);
    ensure!(fits && machine.rho.len() == classes * (classes - 1) / 2, "its attributes do not fit `vectors_per_class`");
    builder.reserve(&[machine.rho.len(), total])?;

    let own = |class: usize| counts[..class].iter().sum::<usize>()..counts[..=class].iter().sum();
    let pairs: Vec<_> =
        (0..classes).flat_map(|first| (first + 1..classes).map(move |second| (first, second))).collect();
    let mut weights = vec![0.0; pairs.len() * total];
    for (weights, &(first, second)) in weights.chunks_mut(total).zip(&pairs) {
        // Each vector has a row of coefficients for each other class.
        weights[own(first)].copy_from_slice(&machine.coefficients[(second - 1) * total..][own(first)]);
        weights[own(second)].copy_from_slice(&machine.coefficients[first * total..][own(second)]);
    }
    let decisions = machine.decide(builder, &x, weights)?;
    let votes = votes(builder, &decisions, &pairs, classes)?;
    let label = label(builder, node, &votes)?;
    if classes > 2 {
        return Ok(vec![Item::Tensor(label), Item::Tensor(decisions)]);
    }
    // ONNX Runtime gives one decision as two scores, in this order.
    let opposite = scale(builder, &decisions, -1.0)?;
    Ok(vec![Item::Tensor(label), Item::Tensor(builder.concat(&[&opposite, &decisions], 1)?)])
}
