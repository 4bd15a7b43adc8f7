//! What a module takes and gives, seen the same way at every stage, and the checks on it.

use std::borrow::Cow;

use chet_ir::{Diagnostic, Result, Value, ensure, words};

use crate::ctensor::{CipherTensor, Layout};
use crate::hisa::{self, Scale};
use crate::{Module, Need, OneHot, Port, Shape, Type, is_missing};

words! {
    /// The dialect that a module is in.
    pub enum Stage {
        /// No layouts yet.
        Tensor = "tensor",
        /// Layouts and kernels are chosen.
        Cipher = "ctensor",
        /// Instructions.
        Hisa = "hisa",
    }
}

impl Stage {
    /// The stage of a module, which its arguments decide. One without arguments is in `hisa` if it has slots.
    pub fn of(module: &Module) -> Self {
        match module.args.first().map(|(arg, _)| module.ty(*arg)) {
            Some(Type::Cipher(_)) => Self::Cipher,
            Some(Type::Ct(_)) => Self::Hisa,
            None if module.header.slots.is_some() => Self::Hisa,
            _ => Self::Tensor,
        }
    }
}

/// One input or output tensor.
#[derive(Clone, Debug)]
pub struct Endpoint {
    /// Its name, or else `input0`, `output0` and so on.
    pub name: String,
    /// Its shape on the server: after any `one_hot`, and before any `finish`.
    pub shape: Shape,
    /// Its attributes. In `hisa`, `packing` is always set.
    pub port: Port,
    /// The arguments or results that hold it. In `hisa`: its ciphertexts.
    pub values: Vec<Value>,
}

impl Endpoint {
    /// The shape in which the user gives an input or is given an output: before `one_hot`, and after `finish`.
    pub fn given_shape(&self) -> &[usize] {
        match (&self.port.one_hot, &self.port.finish) {
            (Some(one_hot), _) => &one_hot.shape,
            (_, Some(finish)) => finish.shape(),
            _ => &self.shape,
        }
    }

    /// What is asked of each element that the user gives for an input.
    pub fn needs(&self) -> Vec<Need> {
        self.port.one_hot.as_ref().map_or_else(|| vec![Need::Required; self.shape.iter().product()], OneHot::needs)
    }

    /// Whether it is an input of which the model reads nothing.
    pub fn is_unread(&self) -> bool {
        self.port.one_hot.as_ref().is_some_and(|one_hot| one_hot.unread)
    }

    /// The first of the values of one or more samples that is not finite, and is neither unread nor allowed to be missing.
    pub fn first_not_finite(&self, given: &[f64]) -> Option<usize> {
        let first = given.iter().position(|value| !value.is_finite())?;
        let needs = self.needs();
        (first..given.len()).find(|&at| match needs[at % needs.len()] {
            Need::Unread => false,
            Need::Compared => given[at].is_nan() && !is_missing(given[at]),
            Need::Optional => !given[at].is_finite() && !is_missing(given[at]),
            Need::Required => !given[at].is_finite(),
        })
    }

    /// An input as the model reads it, from the values that the user gives.
    pub fn encode<'a>(&self, given: &'a [f64]) -> Cow<'a, [f64]> {
        self.port.one_hot.as_ref().map_or(given.into(), |one_hot| one_hot.encode(given).into())
    }
}

/// The tensors that a module takes and gives.
#[derive(Clone, Debug)]
pub struct Interface {
    /// The inputs, in order.
    pub inputs: Vec<Endpoint>,
    /// The outputs, in order.
    pub outputs: Vec<Endpoint>,
}

impl Interface {
    /// The interface of a verified module.
    pub fn of(module: &Module) -> Result<Self> {
        let inputs = endpoints(module, "input", &module.args, &module.header.inputs)?;
        Ok(Self { inputs, outputs: endpoints(module, "output", &module.results, &module.header.outputs)? })
    }

    /// A sample as the model reads it, from the values that the user gives.
    pub fn encode<'a>(&self, sample: &'a Vec<Vec<f64>>) -> Cow<'a, Vec<Vec<f64>>> {
        if self.inputs.iter().all(|input| input.port.one_hot.is_none()) {
            return Cow::Borrowed(sample);
        }
        Cow::Owned(self.inputs.iter().zip(sample).map(|(input, tensor)| input.encode(tensor).into_owned()).collect())
    }

    /// An encoded sample in the units of the arguments.
    pub fn measure<'a>(&self, mut sample: Cow<'a, Vec<Vec<f64>>>) -> Cow<'a, Vec<Vec<f64>>> {
        for (input, units) in self.inputs.iter().enumerate().filter_map(|(at, x)| Some((at, x.port.units.as_ref()?))) {
            sample.to_mut()[input].iter_mut().enumerate().for_each(|(element, x)| *x = units.measure(element, *x));
        }
        sample
    }

    /// For each result of the module: the output that it is a part of.
    pub fn outputs_by_result(&self) -> impl Iterator<Item = &Endpoint> {
        self.outputs.iter().flat_map(|output| output.values.iter().map(move |_| output))
    }

    /// What the user sees: the same, less the outputs that are guards.
    pub fn without_guards(mut self) -> Self {
        self.outputs.retain(|output| !output.port.guard);
        self
    }
}

fn endpoints(module: &Module, side: &str, values: &[(Value, Port)], listed: &[Port]) -> Result<Vec<Endpoint>> {
    let in_hisa = Stage::of(module) == Stage::Hisa;
    ensure!(in_hisa || listed.is_empty(), "only a hisa module has `{side}s`");
    ensure!(
        listed.is_empty() || values.iter().all(|(_, port)| *port == Port::default()),
        "a module that lists its `{side}s` gives their attributes there, not on single values"
    );
    let ports: Vec<&Port> =
        if listed.is_empty() { values.iter().map(|(_, port)| port).collect() } else { listed.iter().collect() };
    let (mut endpoints, mut rest, mut names) = (Vec::new(), values, std::collections::HashSet::new());
    for (at, port) in ports.into_iter().enumerate() {
        let (mut port, mut count) = (port.clone(), 1);
        let name = port.name.clone().unwrap_or_else(|| format!("{side}{at}"));
        ensure!(names.insert(name.clone()), "two {side}s are named `{}`", name.escape_debug());
        if in_hisa {
            count = complete_packing(&mut port, module.header.slots.unwrap_or(1))
                .map_err(|error| error.note(format!("in {side} `{}`", name.escape_debug())))?;
        }

        ensure!(count <= rest.len(), "{side} `{name}` needs {count} ciphertexts, and {} are left", rest.len());
        let (own, others) = rest.split_at(count);
        let packing = port.packing.as_ref().filter(|_| in_hisa);
        let shape = packing.map_or_else(|| module.ty(own[0].0).shape().into(), |packing| packing.shape.clone());
        endpoints.push(Endpoint { name, shape, port, values: own.iter().map(|(value, _)| *value).collect() });
        rest = others;
    }
    ensure!(rest.is_empty(), "{} ciphertexts belong to no {side}", rest.len());
    Ok(endpoints)
}

/// Fills in the default packing of a `hisa` port, and returns its number of ciphertexts.
fn complete_packing(port: &mut Port, slots: usize) -> Result<usize> {
    let packing = port.packing.get_or_insert_with(|| CipherTensor::new(&[slots], Layout::row_major(slots, slots)));
    packing.verify(slots)?;
    Ok(packing.layout.ciphertexts())
}

pub(crate) fn check_notes(bits: &[Option<f64>], magnitudes: &[Option<f64>]) -> Result<()> {
    let limit = Scale::MAX_BITS;
    ensure!(bits.iter().flatten().all(|bits| bits.abs() <= limit), "a number of bits must lie within ±{limit}");
    ensure!(
        magnitudes.iter().flatten().all(|value| (0.0..=f64::MAX).contains(value)),
        "a gain, rms or error must be finite, and not negative"
    );
    Ok(())
}

/// Checks a `packing` attribute, so that whoever reads it can walk its layout.
pub(crate) fn check_packing(module: &Module, packing: Option<&CipherTensor>) -> Result<()> {
    packing.map_or(Ok(()), |packing| packing.verify(module.header.slots.unwrap_or(hisa::MAX_SLOTS)))
}

fn verify_endpoint(module: &Module, endpoint: &Endpoint) -> Result<()> {
    let Endpoint { shape, port, .. } = endpoint;
    check_packing(module, port.packing.as_ref())?;
    let magnitudes = [port.gain, port.approximation_error, port.rounding_error, port.magnification, port.peak];
    check_notes(&[port.bits], &magnitudes)?;
    ensure!(port.tolerance.is_none_or(|tolerance| tolerance > 0.0), "a tolerance must be above zero");
    ensure!(port.limit.is_none_or(|limit| limit > 0.0 && limit.is_finite()), "a limit must be finite and above zero");
    ensure!(
        port.flooding.is_none() || port.tolerance.is_some() && !port.guard,
        "only an answer with a `tolerance` has `flooding`"
    );
    ensure!(port.column_stride != Some(0), "`column_stride` must be above zero");
    let elements: usize = shape.iter().product();
    if let Some(probes) = &port.probes {
        ensure!(matches!(probes.shape(), &[_, row] if row == elements), "`probes` needs rows of {elements} values");
    }
    port.finish.iter().try_for_each(|finish| finish.verify(shape))?;
    port.one_hot.iter().try_for_each(|one_hot| one_hot.verify(elements))?;
    port.units.iter().try_for_each(|units| units.verify(elements))?;
    port.ball.iter().try_for_each(|ball| ball.verify(elements))?;
    let given: usize = endpoint.given_shape().iter().product();
    let fills_rows = port.columns.is_empty() || given.is_multiple_of(port.columns.len());
    ensure!(fills_rows, "{given} values do not make rows of {} `columns`", port.columns.len());
    Ok(())
}

fn verify_endpoints(module: &Module, side: &str, endpoints: &[Endpoint]) -> Result<()> {
    endpoints.iter().try_for_each(|endpoint| {
        let note = |error: Diagnostic| error.note(format!("in {side} `{}`", endpoint.name.escape_debug()));
        verify_endpoint(module, endpoint).map_err(|error| module.error_at_value(endpoint.values[0], note(error)))
    })
}

pub(crate) fn verify_inputs(module: &Module) -> Result<()> {
    let (stage, header) = (Stage::of(module), &module.header);
    hisa::verify_header(header, stage).map_err(|error| module.error_at_header(error))?;
    for (arg, _) in &module.args {
        let checked = match (stage, module.ty(*arg)) {
            (Stage::Tensor, Type::Secret(_)) => Ok(()),
            (Stage::Cipher, Type::Cipher(cipher)) => cipher.verify(header.slots.unwrap_or(1)),
            (Stage::Hisa, Type::Ct(ct)) => ct.verify_argument(header),
            (_, ty) => Err(Diagnostic::new(format!("an argument of a {stage} module cannot be {ty}"))
                .help("arguments are all `tensor<..., secret>`, all `!ctensor` with layouts, or all `!hisa.ct`")),
        };
        checked.map_err(|error| module.error_at_value(*arg, error))?;
    }
    verify_input_ports(module).map_err(|error| module.error_at_header(error))
}

fn verify_input_ports(module: &Module) -> Result<()> {
    let inputs = endpoints(module, "input", &module.args, &module.header.inputs)?;
    ensure!(inputs.iter().all(|input| input.port.finish.is_none()), "only an output has `finish`");
    let probes = |input: &Endpoint| input.port.probes.as_ref().map(|probes| probes.shape().first().copied());
    ensure!(
        inputs.iter().all(|input| probes(input) == probes(&inputs[0])),
        "the inputs differ in their number of `probes`"
    );
    let shapes: Vec<&[usize]> = inputs.iter().map(|input| &input.shape[..]).collect();
    module.header.plan.verify(module.header.width(), &shapes).map_err(|error| error.note("in `plan`"))?;
    verify_endpoints(module, "input", &inputs)
}

pub(crate) fn verify_outputs(module: &Module) -> Result<()> {
    let stage = Stage::of(module);
    ensure!(!module.results.is_empty(), "a module must return a value");
    for (value, _) in &module.results {
        let fits = match (stage, module.ty(*value)) {
            (Stage::Tensor, _) | (Stage::Cipher, Type::Cipher(_)) | (Stage::Hisa, Type::Ct(_)) => true,
            (Stage::Hisa, Type::Public(shape)) => shape[..] == [module.header.slots.unwrap_or(0)],
            _ => false,
        };
        if !fits {
            return Err(module.error_at_value(*value, format!("a {stage} module cannot return {}", module.ty(*value))));
        }
    }
    let outputs = endpoints(module, "output", &module.results, &module.header.outputs);
    let outputs = outputs.map_err(|error| module.error_at_header(error))?;
    if outputs.iter().any(|output| output.port.one_hot.is_some() || output.port.units.is_some()) {
        return Err(module.error_at_header(Diagnostic::new("only an input has `one_hot` or `units`")));
    }
    if outputs[0].port.guard || !outputs.is_sorted_by_key(|output| output.port.guard) {
        return Err(module.error_at_header(Diagnostic::new("guards must come after the other outputs")));
    }
    verify_endpoints(module, "output", &outputs)
}
