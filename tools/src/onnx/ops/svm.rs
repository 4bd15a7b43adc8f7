//! Support vector machines with a linear kernel, whose vectors add up to one weight vector for each decision.

use chet_dialects::tensor::TensorOp;
use chet_ir::{Result, bail, ensure};

use super::arithmetic::scale;
use super::classic::{feature_rows, label};
use super::decision::{compare, not};
use super::linear::product;
use crate::onnx::builder::Builder;
use crate::onnx::constant::Constant;
use crate::onnx::node::{Node, required, sizes};
use crate::onnx::value::{Item, Tensor};

/// What both kinds of machine hold.
struct Machine<'a> {
    features: usize,
    /// One row for each support vector.
    vectors: &'a [f64],
    coefficients: &'a [f64],
    /// The constant of each decision.
    rho: &'a [f64],
}

impl<'a> Machine<'a> {
    fn read(node: &Node<'a>, features: usize) -> Result<Self> {
        let kernel = node.choice("kernel_type", &["LINEAR", "POLY", "RBF", "SIGMOID"])?;
        ensure!(kernel == "LINEAR", "its kernel is {kernel}"; help: "train with kernel=\"linear\", or a small neural network");
        node.choice("post_transform", &["NONE"])?;
        let floats = |name| required(node.floats(name)?, name);
        let vectors = floats("support_vectors")?;
        ensure!(vectors.len() % features == 0, "`support_vectors` does not have rows of {features} values");
        Ok(Self { features, vectors, coefficients: floats("coefficients")?, rho: floats("rho")? })
    }

    fn vector_count(&self) -> usize {
        self.vectors.len() / self.features
    }

    /// Adds some support vectors to `weights`, each times its coefficient in a row.
    fn accumulate(&self, weights: &mut [f64], row: usize, vectors: std::ops::Range<usize>) {
        for at in vectors {
            let coefficient = self.coefficients[row * self.vector_count() + at];
            weights.iter_mut().zip(&self.vectors[at * self.features..]).for_each(|(sum, x)| *sum += coefficient * x);
        }
    }

    /// The value of each decision, from their weights one after the other.
    fn decide(&self, builder: &mut Builder<'_>, x: &Tensor, weights: Vec<f64>) -> Result<Tensor> {
        let weights = Constant::floats(vec![self.rho.len(), self.features], weights).into();
        let weights = builder.transpose(&weights, &[1, 0])?;
        product(builder, x, &weights, Some(&Constant::floats(vec![self.rho.len()], self.rho).into()))
    }
}

pub(super) fn regressor(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    ensure!(!node.flag("one_class", false)?, "it is a one-class machine"; help: "export its decision function");
    let x = feature_rows(builder, node)?;
    let machine = Machine::read(node, x.shape()[1])?;
    let fits = machine.coefficients.len() == machine.vector_count() && machine.rho.len() == 1;
    ensure!(fits, "`coefficients` and `rho` do not fit `support_vectors`");
    let mut weights = vec![0.0; machine.features];
    machine.accumulate(&mut weights, 0, 0..machine.vector_count());
    machine.decide(builder, &x, weights)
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
    builder.budget.spend(machine.vectors.len().saturating_mul(classes) / 16)?;
    builder.reserve(&[machine.rho.len(), machine.features])?;

    let own = |class: usize| counts[..class].iter().sum()..counts[..=class].iter().sum();
    let pairs: Vec<_> =
        (0..classes).flat_map(|first| (first + 1..classes).map(move |second| (first, second))).collect();
    let mut weights = vec![0.0; pairs.len() * machine.features];
    for (weights, &(first, second)) in weights.chunks_mut(machine.features).zip(&pairs) {
        machine.accumulate(weights, second - 1, own(first));
        machine.accumulate(weights, first, own(second));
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
