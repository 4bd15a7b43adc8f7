//! The inputs and outputs of a model, as `--fix` and `--only-output` leave them.

use std::collections::HashSet;

use chet_dialects::{Fixed, Port, Type};
use chet_ir::{Result, bail, ensure, limits};

use super::builder::Builder;
use super::constant::{Constant, Element};
use super::options::ImportOptions;
use super::proto::{Dimension, Graph, ValueInfo};
use super::schedule::Schedule;
use super::symbolic;
use super::value::Tensor;
use crate::Array;
use crate::data::{quoted, quoted_list};

pub(super) struct Ports<'a> {
    /// The inputs that are encrypted.
    pub inputs: Vec<&'a ValueInfo<'a>>,
    /// The inputs that are made constants, and their values.
    pub fixed: Vec<(&'a ValueInfo<'a>, &'a Array)>,
    pub outputs: Vec<&'a str>,
}

impl<'a> Ports<'a> {
    pub fn of(graph: &'a Graph<'a>, options: &'a ImportOptions) -> Result<Self> {
        let initialized: HashSet<&str> = graph.initializers.iter().map(|(name, _)| *name).collect();
        let mut inputs: Vec<_> = graph.inputs.iter().filter(|input| !initialized.contains(input.name)).collect();
        symbolic::check_names(&inputs, options)?;

        let mut fixed = Vec::new();
        for (name, value) in &options.fixed {
            let Some(input) = inputs.iter().find(|input| input.name == name) else {
                bail!(Options: "the model has no input {} to fix", quoted(name);
                    help: "its inputs are {}", quoted_list(inputs.iter().map(|input| input.name)))
            };
            fixed.push((*input, &value.0));
        }
        inputs.retain(|input| fixed.iter().all(|(own, _)| own.name != input.name));

        let mut outputs = graph.output_names();
        ensure!(!outputs.is_empty(), "the model has no output");
        if let Some(name) = options.outputs.iter().find(|name| !outputs.contains(&name.as_str())) {
            bail!(Options: "the model has no output {}", quoted(name); help: "its outputs are {}", quoted_list(&outputs));
        }
        if !options.outputs.is_empty() {
            outputs.retain(|name| options.outputs.iter().any(|kept| kept == name));
            let read = Schedule::of(graph, &outputs)?.read;
            inputs.retain(|input| read.contains(input.name));
        }
        ensure!(!inputs.is_empty(), "the model has no input to encrypt");
        Ok(Self { inputs, fixed, outputs })
    }

    /// The positions of the encrypted inputs that hold text.
    pub fn texts(&self) -> Vec<usize> {
        let is_text = |at: &usize| Element::from_code(self.inputs[*at].element).is_ok_and(|own| own == Element::Text);
        (0..self.inputs.len()).filter(is_text).collect()
    }

    /// What the program keeps of the fixed inputs, to check data files against.
    pub fn records(&self) -> Vec<Fixed> {
        let record =
            |(input, value): &(&ValueInfo<'_>, &Array)| Fixed { name: input.name.into(), values: value.data.clone() };
        self.fixed.iter().map(record).collect()
    }
}

fn element(input: &ValueInfo<'_>) -> Result<Element> {
    ensure!(input.element != 0, "it is not a tensor"; help: "export the model with tensors as its inputs");
    Element::from_code(input.element)
}

/// Adds an encrypted input to the module, with `batch` on a symbolic first axis.
pub(super) fn argument(
    builder: &mut Builder<'_>,
    input: &ValueInfo<'_>,
    options: &ImportOptions,
    batch: usize,
) -> Result<Tensor> {
    let element = element(input)?;
    let shape = symbolic::shape(input, options, batch)?;
    limits::element_count(&shape)?;
    let port = Port { name: Some(input.name.into()), whole: !element.is_float(), ..Port::default() };
    let value = builder.module.add_arg(Type::Secret(shape[..].into()), port);
    Ok(Tensor::Secret { value, element, shape: shape.into() })
}

/// The shape of a fixed input. Its value gives the sizes that the model leaves open, and may lack leading ones.
fn fixed_shape(input: &ValueInfo<'_>, value: &Array, options: &ImportOptions, batch: usize) -> Result<Vec<usize>> {
    let Some(axes) = &input.shape else { return Ok(value.shape.clone()) };
    if value.shape.is_empty() {
        return symbolic::shape(input, options, batch);
    }
    let mut shape = vec![1; axes.len().saturating_sub(value.shape.len())];
    shape.extend(&value.shape);
    if axes.is_empty() && value.data.len() == 1 {
        shape.clear();
    }
    let fits = |(axis, &size): (&Dimension<'_>, &usize)| !matches!(*axis, Dimension::Fixed(own) if own != size as i64);
    ensure!(shape.len() == axes.len() && axes.iter().zip(&shape).all(fits),
        "--fix gives it the shape {:?}, which is not its own", value.shape;
        help: "give one number, or one sample's array");
    if matches!((axes.first(), shape.first()), (Some(Dimension::Symbolic(_)), Some(1))) {
        shape[0] = symbolic::size(input, 0, options).unwrap_or(batch);
    }
    Ok(shape)
}

/// The constant that a fixed input is.
pub(super) fn constant(
    builder: &mut Builder<'_>,
    input: &ValueInfo<'_>,
    value: &Array,
    options: &ImportOptions,
    batch: usize,
) -> Result<Tensor> {
    let element = element(input)?;
    ensure!(element != Element::Text, "it holds text, and --fix takes numbers"; help: "leave it encrypted");
    ensure!(limits::element_count(&value.shape)? == value.data.len(), "its value does not fill its shape");
    builder.budget.store(value.data.len())?;
    builder.budget.earn(value.data.len());
    let given = Constant::floats(value.shape.clone(), &value.data[..]).cast(element);
    let is_held = |&(wanted, held): &(&f64, &f64)| held.is_finite() && (element.is_float() || wanted == held);
    if let Some((wanted, _)) = value.data.iter().zip(&*given.to_floats()).find(|pair| !is_held(pair)) {
        bail!("--fix gives it {wanted}, which its type cannot hold"; help: "give a value of the input's own type");
    }
    let shape = fixed_shape(input, value, options, batch)?;
    let given = Tensor::from(given);
    let given = if given.count() == 1 { builder.reshape(&given, &[])? } else { given };
    builder.broadcast(&given, &shape)
}
