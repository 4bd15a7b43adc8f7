//! `Einsum`, as sums, transposes and matrix products.

use chet_dialects::tensor::strides;
use chet_ir::{Result, bail, ensure};

use super::arithmetic::apply;
use super::linear::product;
use super::reduce::combine;
use crate::data::quoted;
use crate::onnx::builder::Builder;
use crate::onnx::node::{Node, required};
use crate::onnx::value::Tensor;

/// A letter's code. An axis that an ellipsis stands for has its distance from the last of those, which is less.
type Label = u8;

struct Equation {
    inputs: Vec<Vec<Label>>,
    output: Vec<Label>,
}

/// A tensor, and the label of each of its axes.
struct Term {
    tensor: Tensor,
    labels: Vec<Label>,
}

/// The labels of one side's term, in which an ellipsis stands for `hidden` axes.
fn labels(term: &str, hidden: usize) -> Vec<Label> {
    let (before, after) = term.split_once("...").unwrap_or((term, ""));
    before.bytes().chain((0..hidden as Label).rev()).chain(after.bytes()).collect()
}

impl Equation {
    fn of(node: &Node<'_>) -> Result<Self> {
        let text = required(node.texts("equation")?, "equation")?.concat().replace(' ', "");
        let (left, right) = text.split_once("->").map_or((&text[..], None), |(left, right)| (left, Some(right)));
        let operands = node.all_inputs()?;
        let terms: Vec<&str> = left.split(',').collect();
        let letters = |term: &str| term.replacen("...", "", 1);
        let is_sound = terms.iter().chain(&right).all(|term| letters(term).bytes().all(|c| c.is_ascii_alphabetic()));
        ensure!(is_sound && terms.len() == operands.len(), "{} is no equation for its inputs", quoted(&text));

        let mut inputs = Vec::new();
        let mut most_hidden = 0;
        for (term, operand) in terms.iter().zip(operands) {
            let hidden = operand.rank().checked_sub(letters(term).len());
            let Some(hidden) = hidden.filter(|&hidden| hidden == 0 || term.contains("...")) else {
                bail!("{} does not fit a tensor of {} axes", quoted(term), operand.rank())
            };
            most_hidden = most_hidden.max(hidden);
            inputs.push(labels(term, hidden));
        }
        let all = inputs.concat();
        let count = |label: &Label| all.iter().filter(|own| *own == label).count();
        let output = match right {
            Some(term) => labels(term, if term.contains("...") { most_hidden } else { 0 }),
            None => labels("...", most_hidden).into_iter().chain((b'A'..=b'z').filter(|c| count(c) == 1)).collect(),
        };
        let is_new = |(at, label): (usize, &Label)| count(label) > 0 && !output[..at].contains(label);
        ensure!(output.iter().enumerate().all(is_new), "{} has an output that its inputs cannot give", quoted(&text));
        Ok(Self { inputs, output })
    }
}

/// For each axis of input `at`, the axis of the result that has its label.
pub(in crate::onnx) fn kept_axes(node: &Node<'_>, at: usize) -> Result<Vec<Option<usize>>> {
    let Equation { inputs, output } = Equation::of(node)?;
    Ok(inputs[at].iter().map(|label| output.iter().position(|own| own == label)).collect())
}

impl Term {
    fn axis(&self, label: Label) -> Option<usize> {
        self.labels.iter().position(|&own| own == label)
    }

    /// The size of each of these labels, which is one where it has no such axis.
    fn sizes(&self, labels: &[Label]) -> Vec<usize> {
        labels.iter().map(|&label| self.axis(label).map_or(1, |axis| self.tensor.shape()[axis])).collect()
    }

    /// Takes the diagonal of the axes that share a label, and drops those of size one, which broadcast.
    fn new(builder: &mut Builder<'_>, tensor: &Tensor, given: &[Label]) -> Result<Self> {
        let mut labels = Vec::new();
        let mut shape = Vec::new();
        let mut steps = Vec::new();
        for ((&label, &size), step) in given.iter().zip(tensor.shape()).zip(strides(tensor.shape())) {
            match labels.iter().position(|&own| own == label) {
                Some(first) => {
                    ensure!(shape[first] == size, "two axes of one label differ in size");
                    steps[first] += step;
                }
                None => {
                    labels.push(label);
                    shape.push(size);
                    steps.push(step);
                }
            }
        }
        let mut tensor = tensor.clone();
        if labels.len() < given.len() {
            let inner = strides(&shape);
            let source = |at: usize| (0..shape.len()).map(|axis| at / inner[axis] % shape[axis] * steps[axis]).sum();
            let flat = builder.reshape(&tensor, &[tensor.count()])?;
            tensor = builder.gather(&flat, 0, shape.iter().product(), source)?;
        }
        let (labels, shape): (Vec<Label>, Vec<usize>) =
            labels.into_iter().zip(shape).filter(|(_, size)| *size != 1).unzip();
        Ok(Self { tensor: builder.reshape(&tensor, &shape)?, labels })
    }

    /// Sums over the labels that are not `needed`.
    fn summed(self, builder: &mut Builder<'_>, needed: &[Label]) -> Result<Self> {
        let axes: Vec<usize> = (0..self.labels.len()).filter(|&axis| !needed.contains(&self.labels[axis])).collect();
        let sum = combine(builder, "Add", &self.tensor, &axes)?;
        let labels: Vec<Label> = self.labels.iter().copied().filter(|label| needed.contains(label)).collect();
        Ok(Self { tensor: builder.reshape(&sum, &self.sizes(&labels))?, labels })
    }

    /// The tensor with its axes in the order of these labels, and in this shape.
    fn arranged(&self, builder: &mut Builder<'_>, order: &[Label], shape: &[usize]) -> Result<Tensor> {
        let permutation: Vec<usize> = order.iter().filter_map(|&label| self.axis(label)).collect();
        let ordered = builder.transpose(&self.tensor, &permutation)?;
        builder.reshape(&ordered, shape)
    }

    /// The product with another term, summed over the labels that both have and that are not `needed`.
    fn times(self, builder: &mut Builder<'_>, other: Self, needed: &[Label]) -> Result<Self> {
        let (shared, rows): (Vec<Label>, Vec<Label>) =
            self.labels.iter().partition(|label| other.labels.contains(label));
        ensure!(self.sizes(&shared) == other.sizes(&shared), "two axes of one label differ in size");
        let (stacked, summed): (Vec<Label>, Vec<Label>) = shared.iter().partition(|label| needed.contains(label));
        let columns: Vec<Label> = other.labels.iter().copied().filter(|label| !shared.contains(label)).collect();
        let labels = [&stacked[..], &rows, &columns].concat();
        if summed.is_empty() {
            let a = self.arranged(builder, &labels, &self.sizes(&labels))?;
            let b = other.arranged(builder, &labels, &other.sizes(&labels))?;
            return Ok(Self { tensor: apply(builder, "Mul", &a, &b)?, labels });
        }
        let mut matrices = |term: &Self, rows: &[Label], columns: &[Label]| {
            let mut shape = term.sizes(&stacked);
            shape.extend([rows, columns].map(|labels| term.sizes(labels).iter().product::<usize>()));
            term.arranged(builder, &[&stacked[..], rows, columns].concat(), &shape)
        };
        let a = matrices(&self, &rows, &summed)?;
        let b = matrices(&other, &summed, &columns)?;
        let products = product(builder, &a, &b, None)?;
        let shape = [self.sizes(&stacked), self.sizes(&rows), other.sizes(&columns)].concat();
        Ok(Self { tensor: builder.reshape(&products, &shape)?, labels })
    }
}

pub(super) fn einsum(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    /// NumPy's own limit.
    const MAX_OPERANDS: usize = 64;
    ensure!(node.inputs.len() <= MAX_OPERANDS, "it is past the limit of {MAX_OPERANDS} operands");
    let Equation { inputs, output } = Equation::of(node)?;
    let mut terms = Vec::new();
    for (tensor, labels) in node.all_inputs()?.into_iter().zip(&inputs) {
        ensure!(tensor.count() > 0, "an input is empty");
        terms.push(Term::new(builder, tensor, labels)?);
    }
    terms.reverse();
    let mut total = terms.pop().expect("a node has an input");
    while let Some(next) = terms.pop() {
        let later: Vec<Label> = terms.iter().flat_map(|term| &term.labels).chain(&output).copied().collect();
        let first = total.summed(builder, &[&later[..], &next.labels].concat())?;
        let second = next.summed(builder, &[&later[..], &first.labels].concat())?;
        total = first.times(builder, second, &later)?;
    }
    let total = total.summed(builder, &output)?;
    total.arranged(builder, &output, &total.sizes(&output))
}
