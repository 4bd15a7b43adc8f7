//! Sizes that a model leaves open.
//!
//! A symbolic first axis is taken for a batch, and each sample is computed on its own. That is right only if no node
//! mixes the entries of that axis. So the model is walked a second time with a batch of two, and a node is refused if
//! an axis that it works along has grown.

use chet_ir::{Diagnostic, Result, bail, ensure};

use super::node::{self, Node};
use super::options::ImportOptions;
use super::proto::{Dimension, ValueInfo};
use super::value::{Item, Tensor};
use crate::data::{quoted, quoted_list};

/// What `--size` may call an axis of an input: the name that the model gives it, if any, and its place.
fn names(input: &ValueInfo<'_>, axis: usize, symbol: &str) -> Vec<String> {
    let place = format!("{}:{axis}", input.name);
    if symbol.is_empty() { vec![place] } else { vec![symbol.into(), place] }
}

fn given(options: &ImportOptions, names: &[String]) -> Option<usize> {
    options.sizes.iter().rfind(|(name, _)| names.contains(name)).map(|&(_, size)| size)
}

/// The names of each symbolic axis of an input, after its position.
fn open_axes(input: &ValueInfo<'_>) -> Vec<(usize, Vec<String>)> {
    let symbolic = |(at, axis): (usize, &Dimension<'_>)| match axis {
        Dimension::Symbolic(symbol) => Some((at, names(input, at, symbol))),
        Dimension::Fixed(_) => None,
    };
    input.shape.iter().flatten().enumerate().filter_map(symbolic).collect()
}

/// Refuses a size for an axis that the inputs do not leave open.
pub(super) fn check_names(inputs: &[&ValueInfo<'_>], options: &ImportOptions) -> Result<()> {
    let open: Vec<_> = inputs.iter().flat_map(|input| open_axes(input)).map(|(_, names)| names).collect();
    for (name, size) in &options.sizes {
        ensure!(*size > 0, Options: "the size of {} must be at least 1", quoted(name));
        if !open.iter().any(|names| names.contains(name)) {
            let help = match &open[..] {
                [] => "all of its sizes are fixed; leave out --size".into(),
                _ => format!("it leaves open {}", quoted_list(open.iter().map(|names| &names[0]))),
            };
            bail!(Options: "the model has no symbolic size {}", quoted(name); help: "{help}");
        }
    }
    Ok(())
}

/// The name of a first axis that is taken for a batch, if there is one.
pub(super) fn batch_name(inputs: &[&ValueInfo<'_>], options: &ImportOptions) -> Option<String> {
    let mut open = inputs.iter().flat_map(|input| open_axes(input));
    open.find(|(at, names)| *at == 0 && given(options, names).is_none()).map(|(_, names)| names[0].clone())
}

/// The shape of an input, with `batch` on a first axis that is left open.
pub(super) fn shape(input: &ValueInfo<'_>, options: &ImportOptions, batch: usize) -> Result<Vec<usize>> {
    let Some(axes) = &input.shape else { bail!("it has no shape"; help: "export the model with its inputs' shapes") };
    let size = |(at, &axis): (usize, &Dimension<'_>)| match axis {
        Dimension::Fixed(size) => Ok(usize::try_from(size).unwrap_or(usize::MAX)),
        Dimension::Symbolic(symbol) => {
            let names = names(input, at, symbol);
            match given(options, &names) {
                Some(size) => Ok(size),
                None if at == 0 => Ok(batch),
                None => {
                    bail!("axis {at} has no fixed size"; help: "give it one with --size {}=N", names[0].escape_debug())
                }
            }
        }
    };
    axes.iter().enumerate().map(size).collect()
}

/// The axes of its first input whose entries a node combines.
fn mixed_axes(node: &Node<'_>, rank: usize) -> Result<Vec<usize>> {
    let from = |first: usize| (first..rank).collect();
    Ok(match node.op() {
        op if op.starts_with("Reduce") => node.reduced_axes(rank)?,
        "Softmax" | "LogSoftmax" if node.opset < 13 => from(node.axis(1, rank)?),
        "Softmax" | "LogSoftmax" | "TopK" | "LpNormalization" => vec![node.axis(-1, rank)?],
        "ArgMax" | "ArgMin" => vec![node.axis(0, rank)?],
        "LayerNormalization" | "RMSNormalization" => from(node.axis(-1, rank)?),
        "MeanVarianceNormalization" => node::axes(node.ints("axes")?.unwrap_or(&[0, 2, 3]), rank)?,
        "MatMul" | "Normalizer" => from(rank.saturating_sub(1)),
        "Gemm" => vec![usize::from(!node.flag("transA", false)?)],
        "RNN" | "GRU" | "LSTM" => vec![usize::from(node.flag("layout", false)?)],
        op if op.starts_with("Conv") || op.ends_with("Pool") => from(1),
        "InstanceNormalization" | "GroupNormalization" | "Attention" => from(1),
        _ => Vec::new(),
    })
}

/// How a node treats its first input. A node that keeps samples apart has the same for any batch.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Reach {
    /// How many entries it combines into each result.
    combined: usize,
    /// The elements of its largest secret input.
    read: usize,
    /// The elements of its first result, if that is secret.
    given: usize,
}

impl Reach {
    pub fn of(node: &Node<'_>, results: &[Item]) -> Self {
        let size = |item: &Item| match item {
            Item::Tensor(tensor @ Tensor::Secret { .. }) => tensor.count(),
            _ => 0,
        };
        let read = node.inputs.iter().flatten().map(size).max().unwrap_or(0);
        let shape = node.operand(0).map_or(&[][..], Tensor::shape);
        let axes = mixed_axes(node, shape.len()).unwrap_or_default();
        let combined = if read == 0 { 1 } else { axes.iter().filter_map(|&axis| shape.get(axis)).product() };
        Self { combined, read, given: results.first().map_or(0, size) }
    }

    /// Whether a node mixes samples, if this is its reach for one sample and `double` that for two.
    pub fn mixes(self, double: Self) -> bool {
        let scales = double.read != 2 * self.read || double.given == 2 * self.given;
        self.combined != double.combined || !scales
    }
}

/// Why a node that mixes samples is refused.
pub(super) fn mixing(batch: &str) -> Diagnostic {
    Diagnostic::new(format!("it works along the symbolic axis {}, which is then no batch of samples", quoted(batch)))
        .help(format!("give the size of that axis with --size {}=N", batch.escape_debug()))
}
