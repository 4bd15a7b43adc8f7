//! `RNN`, `GRU` and `LSTM`, unrolled over their steps.
//!
//! Each gate has its own matrix products. Cutting one large product apart afterwards would cost a level at each step.

use chet_dialects::tensor::Function;
use chet_ir::{Result, bail, ensure};

use super::activation;
use super::arithmetic::{activate, apply, scale};
use super::linear::product;
use super::sequence::stack;
use crate::data::quoted;
use crate::onnx::builder::Builder;
use crate::onnx::node::{Node, required};
use crate::onnx::value::{Item, Tensor};

/// What unrolling one step is charged as, in values: about the memory of its ops.
const STEP_COST: usize = 1024;

#[derive(Clone, Copy)]
struct Activation {
    /// `None` is `alpha * x + beta`.
    function: Option<Function>,
    parameters: [f64; 2],
}

struct Gate {
    /// Transposed, as is `recurrent`.
    weights: Tensor,
    recurrent: Tensor,
    bias: Option<Tensor>,
    recurrent_bias: Option<Tensor>,
}

/// One direction of a node.
struct Cell<'a> {
    node: &'a Node<'a>,
    gates: Vec<Gate>,
    activations: &'a [Activation],
    /// An LSTM's weights from its cell state to the input, output and forget gates.
    peepholes: [Option<Tensor>; 3],
    clip: f64,
}

/// The state between steps. `None` is zero.
#[derive(Clone)]
struct State {
    hidden: Option<Tensor>,
    cell: Option<Tensor>,
}

/// The activations of all directions, in order.
fn activations(node: &Node<'_>, directions: usize) -> Result<Vec<Activation>> {
    let defaults: &[&str] = match node.op() {
        "RNN" => &["Tanh"],
        "GRU" => &["Sigmoid", "Tanh"],
        _ => &["Sigmoid", "Tanh", "Tanh"],
    };
    let mut names = node.texts("activations")?.unwrap_or_default();
    if names.is_empty() {
        names = defaults.repeat(directions).into_iter().map(Into::into).collect();
    }
    let wanted = defaults.len() * directions;
    ensure!(names.len() >= wanted, "`activations` needs {wanted} names, but has {}", names.len());
    // Each activation takes from these lists only the parameters that it has.
    let mut alphas = node.floats("activation_alpha")?.unwrap_or_default().iter();
    let mut betas = node.floats("activation_beta")?.unwrap_or_default().iter();
    let mut read = |name: &String| {
        let (function, defaults) = match activation::function(name) {
            Some((function, defaults)) => (Some(function), defaults),
            None if name == "Affine" => (None, &[("alpha", 1.0), ("beta", 0.0)][..]),
            None => bail!("its activation {} is not supported", quoted(name); help: "retrain with Tanh"),
        };
        let mut parameters = [0.0; 2];
        for ((parameter, list), (_, default)) in parameters.iter_mut().zip([&mut alphas, &mut betas]).zip(defaults) {
            *parameter = list.next().copied().unwrap_or((*default).into());
        }
        Ok(Activation { function, parameters })
    };
    names[..wanted].iter().map(&mut read).collect()
}

/// Entry `index` of an axis, which is dropped.
fn entry(builder: &mut Builder<'_>, x: &Tensor, axis: usize, index: usize) -> Result<Tensor> {
    let picked = builder.gather(x, axis, 1, |_| index)?;
    builder.reshape(&picked, &[&x.shape()[..axis], &x.shape()[axis + 1..]].concat())
}

fn unless_zero(x: Tensor) -> Option<Tensor> {
    x.known().is_none_or(|constant| constant.uniform() != Some(0.0)).then_some(x)
}

/// An optional input, which must have this shape.
fn shaped<'a>(node: &'a Node<'_>, at: usize, shape: &[usize]) -> Result<Option<&'a Tensor>> {
    let x = node.optional(at)?;
    let other = x.map(Tensor::shape).filter(|own| *own != shape);
    ensure!(other.is_none(), "input {at} has shape {:?}, but needs {shape:?}", other.unwrap_or_default());
    Ok(x)
}

fn plus(builder: &mut Builder<'_>, a: Tensor, b: Option<&Tensor>) -> Result<Tensor> {
    b.map_or(Ok(a.clone()), |b| apply(builder, "Add", &a, b))
}

/// The product of two factors, of which the second may be zero.
fn times(builder: &mut Builder<'_>, a: Option<&Tensor>, b: Option<&Tensor>) -> Result<Option<Tensor>> {
    a.zip(b).map(|(a, b)| apply(builder, "Mul", a, b)).transpose()
}

/// The sizes that all inputs of a node share.
#[derive(Clone, Copy)]
struct Sizes {
    directions: usize,
    features: usize,
    hidden: usize,
}

impl<'a> Cell<'a> {
    fn read(
        builder: &mut Builder<'_>,
        node: &'a Node<'a>,
        sizes: Sizes,
        direction: usize,
        activations: &'a [Activation],
    ) -> Result<Self> {
        let Sizes { directions, features, hidden } = sizes;
        let count = match node.op() {
            "RNN" => 1,
            "GRU" => 3,
            _ => 4,
        };
        let weights = required(shaped(node, 1, &[directions, count * hidden, features])?, "W")?;
        let recurrent = required(shaped(node, 2, &[directions, count * hidden, hidden])?, "R")?;
        let biases = shaped(node, 3, &[directions, 2 * count * hidden])?;
        let peepholes = shaped(node, 7, &[directions, 3 * hidden])?;
        let block = |builder: &mut Builder<'_>, x: &Tensor, at: usize| {
            let own = entry(builder, x, 0, direction)?;
            let rows = builder.gather(&own, 0, hidden, |row| at * hidden + row)?;
            if rows.rank() == 2 { builder.transpose(&rows, &[1, 0]) } else { Ok(rows) }
        };
        let optional = |builder: &mut Builder<'_>, x: Option<&Tensor>, at: usize| -> Result<_> {
            Ok(x.map(|x| block(builder, x, at)).transpose()?.and_then(unless_zero))
        };
        let mut gates = Vec::new();
        for at in 0..count {
            gates.push(Gate {
                weights: block(builder, weights, at)?,
                recurrent: block(builder, recurrent, at)?,
                bias: optional(builder, biases, at)?,
                recurrent_bias: optional(builder, biases, count + at)?,
            });
        }
        let peepholes =
            [optional(builder, peepholes, 0)?, optional(builder, peepholes, 1)?, optional(builder, peepholes, 2)?];
        let clip = node.float("clip", f32::INFINITY)?;
        ensure!(clip > 0.0, "`clip` is {clip}");
        Ok(Self { node, gates, activations, peepholes, clip })
    }

    fn function(&self, builder: &mut Builder<'_>, which: usize, x: &Tensor) -> Result<Tensor> {
        let Activation { function, parameters } = self.activations[which];
        match function {
            Some(function) => activate(builder, x, function, parameters),
            None => {
                scale(builder, x, parameters[0]).and_then(|x| apply(builder, "Add", &x, &Tensor::scalar(parameters[1])))
            }
        }
    }

    /// A gate's share of the hidden state, with its bias.
    fn recurrence(&self, builder: &mut Builder<'_>, gate: usize, hidden: Option<&Tensor>) -> Result<Option<Tensor>> {
        let Gate { recurrent, recurrent_bias, .. } = &self.gates[gate];
        match hidden {
            Some(hidden) => product(builder, hidden, recurrent, recurrent_bias.as_ref()).map(Some),
            None => Ok(recurrent_bias.clone()),
        }
    }

    /// A gate's value under one of the activations, from the step's input and some further terms.
    fn open(
        &self,
        builder: &mut Builder<'_>,
        gate: usize,
        which: usize,
        x: &Tensor,
        terms: &[Option<Tensor>],
    ) -> Result<Tensor> {
        let mut sum = product(builder, x, &self.gates[gate].weights, self.gates[gate].bias.as_ref())?;
        for term in terms {
            sum = plus(builder, sum, term.as_ref())?;
        }
        if self.clip.is_finite() {
            sum = activate(builder, &sum, Function::Clip, [-self.clip, self.clip])?;
        }
        self.function(builder, which, &sum)
    }

    /// The gates are update, reset and candidate.
    fn gru(&self, builder: &mut Builder<'_>, x: &Tensor, hidden: Option<&Tensor>) -> Result<Tensor> {
        let mut gate = |at| self.recurrence(builder, at, hidden).and_then(|term| self.open(builder, at, 0, x, &[term]));
        let (update, reset) = (gate(0)?, gate(1)?);
        let remembered = if self.node.flag("linear_before_reset", false)? {
            let whole = self.recurrence(builder, 2, hidden)?;
            times(builder, Some(&reset), whole.as_ref())?
        } else {
            let kept = times(builder, Some(&reset), hidden)?;
            self.recurrence(builder, 2, kept.as_ref())?
        };
        let candidate = self.open(builder, 2, 1, x, &[remembered])?;
        // (1 - z) n + z h, with one product.
        let opposite = scale(builder, &candidate, -1.0)?;
        let way_back = plus(builder, opposite, hidden)?;
        let kept = apply(builder, "Mul", &update, &way_back)?;
        apply(builder, "Add", &candidate, &kept)
    }

    /// The gates are input, output, forget and candidate.
    fn lstm(&self, builder: &mut Builder<'_>, x: &Tensor, state: &State) -> Result<State> {
        let gate = |builder: &mut Builder<'_>, at: usize, which: usize, cell: Option<&Tensor>| {
            let recurrence = self.recurrence(builder, at, state.hidden.as_ref())?;
            let peeped = times(builder, cell, self.peepholes.get(at).and_then(Option::as_ref))?;
            self.open(builder, at, which, x, &[recurrence, peeped])
        };
        let input = gate(builder, 0, 0, state.cell.as_ref())?;
        let forget = match self.node.flag("input_forget", false)? {
            true => apply(builder, "Sub", &Tensor::scalar(1.0), &input)?,
            false => gate(builder, 2, 0, state.cell.as_ref())?,
        };
        let candidate = gate(builder, 3, 1, None)?;
        let added = apply(builder, "Mul", &input, &candidate)?;
        let kept = times(builder, Some(&forget), state.cell.as_ref())?;
        let cell = plus(builder, added, kept.as_ref())?;
        let output = gate(builder, 1, 0, Some(&cell))?;
        let shown = self.function(builder, 2, &cell)?;
        Ok(State { hidden: Some(apply(builder, "Mul", &output, &shown)?), cell: Some(cell) })
    }

    fn step(&self, builder: &mut Builder<'_>, x: &Tensor, state: &State) -> Result<State> {
        let hidden = match self.node.op() {
            "LSTM" => return self.lstm(builder, x, state),
            "GRU" => self.gru(builder, x, state.hidden.as_ref())?,
            _ => self
                .recurrence(builder, 0, state.hidden.as_ref())
                .and_then(|term| self.open(builder, 0, 0, x, &[term]))?,
        };
        Ok(State { hidden: Some(hidden), cell: None })
    }
}

pub(super) fn unroll(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Vec<Item>> {
    let x = node.input(0)?;
    ensure!(
        x.rank() == 3 && x.count() > 0,
        "its input needs steps, a batch and features, but has shape {:?}",
        x.shape()
    );
    let time = usize::from(node.flag("layout", false)?);
    let (steps, batch) = (x.shape()[time], x.shape()[1 - time]);
    let backwards: &[bool] = match node.choice("direction", &["forward", "reverse", "bidirectional"])? {
        "forward" => &[false],
        "reverse" => &[true],
        _ => &[false, true],
    };
    let Some(&hidden @ 1..) = node.input(2)?.shape().last() else { bail!("`R` is empty") };
    let sizes = Sizes { directions: backwards.len(), features: x.shape()[2], hidden };
    let is_full = |length: &Tensor| length.known().is_some_and(|lengths| lengths.uniform() == Some(steps as f64));
    ensure!(node.optional(4)?.is_none_or(is_full), "its sequences differ in length";
        help: "export it without `sequence_lens` or packed sequences, and pad the sequences to one length");
    builder.budget.spend(STEP_COST * steps * sizes.directions)?;
    let activations = activations(node, sizes.directions)?;
    let mut state_shape = vec![batch, hidden];
    state_shape.insert(time, sizes.directions);

    let mut sequences = Vec::new();
    let mut last_states = Vec::new();
    for (direction, activations) in activations.chunks(activations.len() / sizes.directions).enumerate() {
        let cell = Cell::read(builder, node, sizes, direction, activations)?;
        let mut initial = |at| -> Result<_> {
            let own = shaped(node, at, &state_shape)?.map(|state| entry(builder, state, time, direction));
            Ok(own.transpose()?.and_then(unless_zero))
        };
        let mut state = State { hidden: initial(5)?, cell: initial(6)? };
        let mut outputs = Vec::new();
        for step in 0..steps {
            let input = entry(builder, x, time, if backwards[direction] { steps - 1 - step } else { step })?;
            state = cell.step(builder, &input, &state)?;
            outputs.extend(state.hidden.clone());
        }
        if backwards[direction] {
            outputs.reverse();
        }
        sequences.push(stack(builder, &outputs, time)?);
        last_states.push(state);
    }
    let (hiddens, cells): (Vec<_>, Vec<_>) = last_states.into_iter().map(|state| (state.hidden, state.cell)).unzip();
    let mut results = vec![stack(builder, &sequences, time + 1)?];
    for states in [hiddens, cells].into_iter().filter_map(|states| states.into_iter().collect::<Option<Vec<_>>>()) {
        results.push(stack(builder, &states, time)?);
    }
    Ok(results.into_iter().map(Item::Tensor).collect())
}
