//! A `tensor` module, prepared to run forwards and in reverse mode on eight samples at a time.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use chet_dialects::tensor::{BilinearMap, Comparisons, Function, LinearMap, OpKind, TensorOp, constants};
use chet_dialects::{Module, Units};
use chet_ir::{Diagnostic, Result, Value};
use indexmap::IndexSet;
use rayon::prelude::*;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::curve::Curve;
use super::lanes::{LANES, Lanes, vectorized};
use super::matrix::{Channels, Entries, Matrix};
use super::order;

/// The most elements that may be held at once. Each takes 64 bytes in each thread.
const MAX_HELD: usize = 1 << 25;
/// The most terms of matrices that may be stored.
const MAX_STORED: f64 = (1u64 << 28) as f64;
/// The most multiplications that one sample may need.
const MAX_WORK: f64 = (1u64 << 35) as f64;
/// What it costs to start an op, in multiplications.
const OP_WORK: f64 = 16.0;
/// The most threads that run samples. Each holds the network's values.
const MAX_THREADS: usize = 8;

/// One row-major tensor for each input.
pub(crate) type Sample<'a> = Cow<'a, [Vec<f64>]>;

enum Action {
    /// Its bias. Each operand has a matrix.
    Linear(Range<usize>),
    /// For each element, where its first term reads the two operands.
    Product(Box<[[u32; 2]]>, Box<BilinearMap>),
    Map(Box<TensorOp>, Option<Arc<dyn StandIn>>),
    /// A `compare` or a `trees`, which has no slope.
    Compare(Box<TensorOp>),
}

/// A function of each element that is computed in the place of an op's own.
pub(crate) trait StandIn: Send + Sync {
    fn value(&self, x: Lanes) -> Lanes;
    fn slope(&self, x: Lanes) -> Lanes;
}

struct Step {
    action: Action,
    /// The secret operands. The matrix of an op that is not linear is empty.
    operands: SmallVec<[(Value, Matrix); 2]>,
    result: Value,
}

/// The secret ops of a module.
pub(crate) struct Network {
    steps: Vec<Step>,
    entries: Entries,
    /// For each value: its elements, and the step after which neither direction needs it.
    values: Vec<(u32, Option<u32>)>,
    pub args: Vec<Value>,
    /// For each input: the units in which its argument holds the samples.
    pub units: Vec<Option<Units>>,
    pub results: Vec<Value>,
    /// About how many multiplications one sample takes.
    pub work: f64,
    /// The operand of each activation.
    pub activation_operands: IndexSet<Value>,
    /// The memory of finished runs. Fresh pages would cost a deep model as much as its arithmetic.
    idle: Mutex<Vec<[Store; 2]>>,
}

impl Network {
    pub fn new(module: &Module) -> Result<Self> {
        let (mut constants, mut steps) = (constants(module)?, Vec::with_capacity(module.ops.len()));
        let values = |ports: &[(Value, _)]| ports.iter().map(|(value, _)| *value).collect::<Vec<_>>();
        let (args, results) = (values(&module.args), values(&module.results));
        let (mut work, mut stored, mut entries) = (0.0, 0.0, Entries::default());
        for op in order::frugal(module) {
            let (Some(kind), result) = (op.kind.tensor(), op.results[0]) else { continue };
            let (elements, map) = (module.ty(result).elements(), LinearMap::of(module, op, &constants));
            let terms = elements as f64 * map.as_ref().map_or(1.0, LinearMap::row_length);
            work += terms + OP_WORK;
            stored += elements as f64 + terms / Channels::of(module, op).map_or(1.0, |channels| channels.count as f64);
            if work > MAX_WORK || stored > MAX_STORED || elements > MAX_HELD {
                return Err(module.error_at(&op.loc, too_large()));
            }
            let mut matrices = Vec::new();
            let action = match kind.kind(op.operands.iter().map(|&x| module.ty(x))) {
                OpKind::Linear => {
                    let map = map.ok_or_else(|| format!("{} has no matrix", op.kind))?;
                    let bias;
                    (matrices, bias) = entries.prepare(module, op, &map, &mut constants);
                    Action::Linear(bias)
                }
                OpKind::Bilinear => {
                    let map = BilinearMap::of(module, op).ok_or_else(|| format!("{} is no product", op.kind))?;
                    work += elements as f64 * (map.terms - 1) as f64;
                    let starts = (0..elements).map(|at| map.starts(at).map(|start| start as u32)).collect();
                    Action::Product(starts, Box::new(map))
                }
                OpKind::Slotwise => Action::Map(Box::new(kind.clone()), None),
                OpKind::Comparison => Action::Compare(Box::new(kind.clone())),
                OpKind::Decomposed => return Err(module.error_at(&op.loc, OpKind::undecomposed(op))),
            };
            matrices.resize_with(op.operands.len(), || Matrix::Sparse(0..0));
            let operands =
                op.operands.iter().copied().zip(matrices).filter(|(x, _)| module.ty(*x).is_secret()).collect();
            steps.push(Step { action, operands, result });
        }
        for &result in &results {
            if let Some(constant) = constants[result.index()].take() {
                let action = Action::Linear(entries.add_bias(constant.data()));
                steps.push(Step { action, operands: SmallVec::new(), result });
            }
        }
        let units = module.args.iter().map(|(_, port)| port.units.clone()).collect();
        let values = vec![(0, None); module.value_count()];
        let activation_operands = Curve::all(module).iter().map(|curve| curve.operand).collect();
        let idle = Mutex::default();
        let mut network = Self { steps, entries, values, args, units, results, work, activation_operands, idle };
        network.plan_memory(module).map(|()| network)
    }

    fn plan_memory(&mut self, module: &Module) -> Result<()> {
        let size = |value: Value| module.ty(value).elements() as u32;
        for (at, step) in (0..).zip(&self.steps) {
            step.touched().for_each(|value| self.values[value.index()] = (size(value), Some(at)));
        }
        let kept: Vec<Value> =
            self.nonlinear_operands().chain(self.args.iter().chain(&self.results).copied()).collect();
        kept.iter().for_each(|value| self.values[value.index()] = (size(*value), None));
        let mut freed = vec![0; self.steps.len()];
        self.values
            .iter()
            .for_each(|&(elements, last)| last.into_iter().for_each(|at| freed[at as usize] += elements as usize));
        let mut held: usize = self.args.iter().map(|&arg| self.elements(arg)).sum();
        let mut peak = held;
        for (step, freed) in self.steps.iter().zip(freed) {
            held += self.elements(step.result);
            (peak, held) = (peak.max(held), held - freed);
        }
        if peak > MAX_HELD { Err(too_large()) } else { Ok(()) }
    }

    pub fn value_count(&self) -> usize {
        self.values.len()
    }

    pub fn elements(&self, value: Value) -> usize {
        self.values[value.index()].0 as usize
    }

    /// The operands of the ops that are not linear, in order.
    pub fn nonlinear_operands(&self) -> impl Iterator<Item = Value> {
        let nonlinear = self.steps.iter().filter(|step| !matches!(step.action, Action::Linear(..)));
        nonlinear.flat_map(|step| step.operands.iter().map(|(value, _)| *value))
    }

    /// Gives activations stand-ins, by their results. All others compute their own functions again.
    pub fn set_stand_ins(&mut self, mut stand_ins: FxHashMap<Value, Arc<dyn StandIn>>) {
        for step in &mut self.steps {
            if let Action::Map(_, stand_in) = &mut step.action {
                *stand_in = stand_ins.remove(&step.result);
            }
        }
    }

    /// Splits the samples between the threads, in order. Each thread starts a result, and adds each of its chunks of
    /// up to [`LANES`] samples to it. `add` is also given the index of the chunk's first sample.
    pub fn share<T: Send>(
        &self,
        samples: &[Sample<'_>],
        start: impl Fn() -> T + Sync,
        add: impl Fn(&mut T, &mut Run<'_>, usize, &[Sample<'_>]) + Sync,
    ) -> Vec<T> {
        let share =
            samples.len().div_ceil(LANES).div_ceil(rayon::current_num_threads().min(MAX_THREADS)).max(1) * LANES;
        let work = |(part, samples): (usize, &[Sample<'_>])| {
            let (mut result, mut run) = (start(), Run::new(self));
            for (at, chunk) in samples.chunks(LANES).enumerate() {
                add(&mut result, &mut run, part * share + at * LANES, chunk);
            }
            result
        };
        samples.par_chunks(share).enumerate().map(work).collect()
    }
}

fn too_large() -> Diagnostic {
    Diagnostic::new("the model is too large to calibrate")
        .note("the limits are 2^25 elements held at once, 2^28 stored terms and 2^35 multiplications a sample")
        .help("use a smaller model, or a smaller batch axis")
}

impl Step {
    fn touched(&self) -> impl Iterator<Item = Value> {
        self.operands.iter().map(|(value, _)| *value).chain([self.result])
    }
}

/// Tensors by value, whose storage is used again.
#[derive(Default)]
struct Store {
    tensors: Vec<Vec<Lanes>>,
    spare: FxHashMap<usize, Vec<Vec<Lanes>>>,
}

impl Store {
    /// Takes a value's tensor out. If there was none, `fresh` is first called on storage that holds anything.
    fn take(&mut self, value: Value, elements: usize, fresh: impl FnOnce(&mut [Lanes])) -> Vec<Lanes> {
        let mut tensor = std::mem::take(&mut self.tensors[value.index()]);
        if tensor.is_empty() {
            tensor =
                self.spare.get_mut(&elements).and_then(Vec::pop).unwrap_or_else(|| vec![Lanes::default(); elements]);
            fresh(&mut tensor);
        }
        tensor
    }

    fn release(&mut self, tensor: Vec<Lanes>) {
        if !tensor.is_empty() {
            self.spare.entry(tensor.len()).or_default().push(tensor);
        }
    }

    /// A value's tensor, which starts as zeros.
    fn sum(&mut self, value: Value, elements: usize) -> &mut [Lanes] {
        self.tensors[value.index()] = self.take(value, elements, |tensor| tensor.fill(Lanes::default()));
        &mut self.tensors[value.index()]
    }
}

/// The working memory of one thread.
pub(crate) struct Run<'a> {
    network: &'a Network,
    values: Store,
    slopes: Store,
    /// Whether it computes the activations themselves, even where they have stand-ins.
    pub is_exact: bool,
}

impl Drop for Run<'_> {
    fn drop(&mut self) {
        if let Ok(mut idle) = self.network.idle.lock() {
            idle.push([&mut self.values, &mut self.slopes].map(std::mem::take));
        }
    }
}

impl<'a> Run<'a> {
    pub fn new(network: &'a Network) -> Self {
        let store = || Store { tensors: vec![Vec::new(); network.value_count()], spare: FxHashMap::default() };
        let idle = network.idle.lock().ok().and_then(|mut idle| idle.pop());
        let [values, slopes] = idle.unwrap_or_else(|| [store(), store()]);
        Self { network, values, slopes, is_exact: false }
    }

    /// After [`Self::forward`]: an argument, a result, or an operand of an op that is not linear.
    pub fn value(&self, value: Value) -> &[Lanes] {
        &self.values.tensors[value.index()]
    }

    /// After [`Self::forward`]: every result of one sample.
    pub fn outputs(&self, lane: usize) -> Vec<Vec<f64>> {
        self.network.results.iter().map(|&result| self.value(result).iter().map(|y| y.0[lane]).collect()).collect()
    }

    /// Evaluates one to [`LANES`] samples, the last of which fills any spare lanes. `observe` sees each value.
    pub fn forward(&mut self, samples: &[Sample<'_>], mut observe: impl FnMut(Value, &[Lanes])) {
        self.forward_changing(samples, |value, tensor| observe(value, tensor));
    }

    /// As [`Self::forward`], but `observe` may change a value before it is used.
    pub fn forward_changing(&mut self, samples: &[Sample<'_>], mut observe: impl FnMut(Value, &mut [Lanes])) {
        let (network, values) = (self.network, &mut self.values);
        for (input, &arg) in network.args.iter().enumerate() {
            let tensor = values.sum(arg, network.elements(arg));
            for lane in 0..LANES {
                let sample = &samples[lane.min(samples.len() - 1)][input];
                tensor.iter_mut().zip(sample).for_each(|(x, value)| x.0[lane] = *value);
            }
            if let Some(units) = &network.units[input] {
                tensor.iter_mut().enumerate().for_each(|(at, x)| *x = Lanes(x.0.map(|x| units.measure(at, x))));
            }
            observe(arg, tensor);
        }
        for (at, step) in (0..).zip(&network.steps) {
            let mut y = values.take(step.result, network.elements(step.result), |_| {});
            vectorized(
                #[inline(always)]
                || step.forward(&network.entries, &values.tensors, self.is_exact, &mut y),
            );
            observe(step.result, &mut y);
            values.tensors[step.result.index()] = y;
            for value in step.touched().filter(|value| network.values[value.index()].1 == Some(at)) {
                let tensor = std::mem::take(&mut values.tensors[value.index()]);
                values.release(tensor);
            }
        }
    }

    /// The weights, zero at first, with which a value's elements count in the next [`Self::backward`].
    pub fn seed(&mut self, value: Value) -> &mut [Lanes] {
        self.slopes.sum(value, self.network.elements(value))
    }

    /// After [`Self::forward`]: for each input, the gradient of what was seeded, in the units of the samples.
    pub fn gradient(&mut self) -> Vec<Vec<Lanes>> {
        let network = self.network;
        let mut gradient = Vec::new();
        let keep_arguments = |value: Value, slopes: &[Lanes]| {
            if network.args.get(gradient.len()) == Some(&value) {
                let size = |at: usize| network.units[gradient.len()].as_ref().map_or(1.0, |units| units.size(at));
                gradient.push(slopes.iter().enumerate().map(|(at, &slope)| slope * size(at).recip()).collect());
            }
        };
        self.backward(|_, _| Lanes::default(), keep_arguments);
        gradient
    }

    /// After [`Self::forward`]: differentiates the sum of the results' elements, each times `weight(result, element)`.
    /// `observe` sees the gradient with respect to each value.
    pub fn backward(
        &mut self,
        mut weight: impl FnMut(usize, usize) -> Lanes,
        mut observe: impl FnMut(Value, &[Lanes]),
    ) {
        let (network, slopes) = (self.network, &mut self.slopes);
        for (output, &result) in network.results.iter().enumerate() {
            let tensor = slopes.sum(result, network.elements(result));
            tensor.iter_mut().enumerate().for_each(|(element, dy)| *dy += weight(output, element));
        }
        let steps = network.steps.iter().rev().map(|step| (step.result, Some(step)));
        for (value, step) in steps.chain(network.args.iter().map(|&arg| (arg, None))) {
            let dy = slopes.take(value, network.elements(value), |tensor| tensor.fill(Lanes::default()));
            observe(value, &dy);
            for (step, at, operand) in
                step.iter().flat_map(|step| (0..).zip(&step.operands).map(move |(at, x)| (step, at, x.0)))
            {
                let dx = slopes.sum(operand, network.elements(operand));
                vectorized(
                    #[inline(always)]
                    || step.backward(&network.entries, at, &self.values.tensors, self.is_exact, &dy, dx),
                );
            }
            slopes.release(dy);
        }
    }
}

impl Step {
    fn operand<'a>(&self, at: usize, values: &'a [Vec<Lanes>]) -> &'a [Lanes] {
        &values[self.operands[at].0.index()]
    }

    #[inline(always)]
    fn forward(&self, entries: &Entries, values: &[Vec<Lanes>], is_exact: bool, y: &mut [Lanes]) {
        match &self.action {
            Action::Linear(bias) => {
                entries.start(bias, y);
                for (operand, matrix) in &self.operands {
                    matrix.add_product(entries, &values[operand.index()], y);
                }
            }
            Action::Product(starts, map) => {
                let (a, b) = (self.operand(0, values), self.operand(1, values));
                for (y, start) in y.iter_mut().zip(starts) {
                    let (a, b) = (&a[start[0] as usize..], &b[start[1] as usize..]);
                    *y = a[0] * b[0];
                    for term in 1..map.terms {
                        *y += a[term * map.steps[0]] * b[term * map.steps[1]];
                    }
                }
            }
            Action::Compare(op) => {
                for (lane, comparisons) in (0..LANES).filter_map(|lane| Some((lane, Comparisons::of(op)?))) {
                    let result = comparisons.apply(|operand, at| self.operand(operand, values)[at].0[lane]);
                    y.iter_mut().zip(result).for_each(|(y, value)| y.0[lane] = value);
                }
            }
            Action::Map(function, stand_in) => {
                for (y, x) in y.iter_mut().zip(self.operand(0, values)) {
                    *y = match stand_in {
                        Some(stand_in) if !is_exact => stand_in.value(*x),
                        _ => apply::<false>(function, *x),
                    };
                }
            }
        }
    }

    #[inline(always)]
    fn backward(
        &self,
        entries: &Entries,
        at: usize,
        values: &[Vec<Lanes>],
        is_exact: bool,
        dy: &[Lanes],
        dx: &mut [Lanes],
    ) {
        match &self.action {
            Action::Compare(_) => {}
            Action::Linear(_) => self.operands[at].1.add_transposed(entries, dy, dx),
            Action::Product(starts, map) => {
                let other = self.operand(1 - at, values);
                for (dy, start) in dy.iter().zip(starts) {
                    let (dx, other) = (&mut dx[start[at] as usize..], &other[start[1 - at] as usize..]);
                    for term in 0..map.terms {
                        dx[term * map.steps[at]] += *dy * other[term * map.steps[1 - at]];
                    }
                }
            }
            Action::Map(function, stand_in) => {
                for ((dx, dy), x) in dx.iter_mut().zip(dy).zip(self.operand(0, values)) {
                    *dx += *dy
                        * match stand_in {
                            Some(stand_in) if !is_exact => stand_in.slope(*x),
                            _ => apply::<true>(function, *x),
                        };
                }
            }
        }
    }
}

/// The value or the slope that [`TensorOp::apply`] gives, for all lanes at once.
#[inline(always)]
fn apply<const SLOPE: bool>(function: &TensorOp, x: Lanes) -> Lanes {
    let [mut value, mut slope] = [Lanes::default(); 2];
    match function {
        TensorOp::Poly { coefficients } => {
            for &c in coefficients.iter().rev() {
                (value, slope) = (value * x + c, slope * x + value);
            }
        }
        TensorOp::Chebyshev { coefficients, domain } => {
            let stretch = 2.0 / (domain.high - domain.low);
            let t = (x - domain.low) * stretch - 1.0;
            let ([mut last_value, mut last_slope], twice) = ([value; 2], t + t);
            for &c in coefficients[1..].iter().rev() {
                (slope, last_slope) = (twice * slope + (value + value - last_slope), slope);
                (value, last_value) = (twice * value - (last_value - c), value);
            }
            (value, slope) = (t * value - last_value + coefficients[0], (value + t * slope - last_slope) * stretch);
        }
        // A deep model spends most of its calibration here. A tie counts half for each side.
        TensorOp::Activation { function: Function::Relu, .. } => {
            value = Lanes(x.0.map(|x| if x < 0.0 { 0.0 } else { x }));
            slope = Lanes(x.0.map(|x| 0.5 * (f64::from(x > 0.0) + f64::from(x >= 0.0))));
        }
        &TensorOp::Activation { function, alpha, beta } if !SLOPE => {
            value = Lanes(x.0.map(|x| function.apply(x, alpha, beta)));
        }
        _ => slope = Lanes(x.0.map(|x| function.apply(x).map_or(f64::NAN, |(_, slope)| slope))),
    }
    if SLOPE { slope } else { value }
}
