//! Replays a walk on fingerprints in place of numbers.

use std::collections::HashMap;
use std::rc::Rc;

use chet_dialects::tensor::strides;
use chet_ir::{Result, ensure};

use super::axes::{self, Kept};
use crate::onnx::builder::Builder;
use crate::onnx::constant::{Budget, Constant, Data};
use crate::onnx::node::Node;
use crate::onnx::ops;
use crate::onnx::proto::Attribute;
use crate::onnx::value::{Item, Tensor};
use crate::onnx::walk::{Step, Walk};

/// The fingerprints that one replay may make. A program holds fewer elements than this in two samples.
const MAX_ELEMENTS: usize = 1 << 29;

/// Enough of a node's results to tell whether they are those of several samples.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Summary {
    pub total: i64,
    pub first: i64,
}

pub(super) struct Prints {
    pub outputs: Vec<Vec<i64>>,
    /// By the title of a node.
    pub summaries: HashMap<Rc<str>, Summary>,
}

/// Adds a word to a hash. The result has 52 bits, so that it also survives as a double.
fn mix(hash: i64, word: i64) -> i64 {
    // SplitMix64's multipliers.
    let joined = (hash as u64).wrapping_mul(0xbf58_476d_1ce4_e5b9).rotate_left(29) ^ word as u64;
    let spread = (joined ^ joined >> 32).wrapping_add(1).wrapping_mul(0x94d0_49bb_1331_11eb);
    ((spread ^ spread << 27) >> 12) as i64
}

fn ints(tensor: &Tensor) -> &[i64] {
    match tensor.known() {
        Some(Constant { data: Data::Ints(ints), .. }) => ints,
        _ => &[],
    }
}

/// The fingerprints of a constant. A secret tensor has none of its own.
fn of_constant(tensor: &Tensor) -> Tensor {
    let Some(constant) = tensor.known() else { return tensor.clone() };
    let prints: Vec<i64> = constant.to_floats().iter().map(|x| mix(0, (x + 0.0).to_bits() as i64)).collect();
    Constant::ints(constant.shape.clone(), prints).into()
}

/// Visits each element of a shape in order, with the sum of its position on each axis times that axis's step.
fn visit(shape: &[usize], steps: &[usize], start: usize, each: &mut impl FnMut(usize)) {
    match shape {
        [] => each(start),
        &[size] => (0..size).for_each(|at| each(start + at * steps[0])),
        [size, rest @ ..] => (0..*size).for_each(|at| visit(rest, &steps[1..], start + at * steps[0], each)),
    }
}

/// Adds to each fingerprint of a result that of the part of an operand which it reads. `kept` has, for each axis of
/// the operand, the axis of the result that it runs along, if any.
fn add_operand(prints: &mut [i64], shape: &[usize], operand: &Tensor, kept: &[Option<usize>]) {
    let own = operand.shape();
    let parts: Vec<usize> = own.iter().zip(kept).map(|(&size, kept)| kept.map_or(1, |_| size)).collect();
    let steps: Vec<usize> =
        strides(&parts).iter().zip(&parts).map(|(step, &size)| step * usize::from(size > 1)).collect();
    let mut hashes = vec![0; parts.iter().product()];
    let mut elements = ints(operand).iter();
    visit(own, &steps, 0, &mut |part| hashes[part] = mix(hashes[part], elements.next().copied().unwrap_or(0)));

    let mut result_steps = vec![0; shape.len()];
    for (axis, step) in kept.iter().zip(steps).filter_map(|(kept, step)| Some(((*kept)?, step))) {
        result_steps[axis] += step;
    }
    let mut at = 0;
    visit(shape, &result_steps, 0, &mut |part| {
        prints[at] = mix(prints[at], hashes[part]);
        at += 1;
    });
}

fn of_bytes(hash: i64, bytes: &[u8]) -> i64 {
    bytes.iter().fold(hash, |hash, &byte| mix(hash, byte.into()))
}

/// A hash of what a node does. The axes of a reduction show in the parts that it reads, however they are given.
fn of_work(node: &Node<'_>) -> i64 {
    let op = if node.op() == "ReduceMean" { "ReduceSum" } else { node.op() };
    let attributes = node.proto.attributes.iter().filter(|_| !op.starts_with("Reduce"));
    attributes.fold(of_bytes(0, op.as_bytes()), |hash, (name, value)| {
        let hash = of_bytes(hash, name.as_bytes());
        match value {
            Attribute::Ints(ints) => ints.iter().copied().fold(hash, mix),
            Attribute::Floats(floats) => floats.iter().map(|x| x.to_bits() as i64).fold(hash, mix),
            Attribute::Texts(texts) => texts.iter().copied().fold(hash, of_bytes),
            Attribute::Tensor(bytes) => of_bytes(hash, bytes),
            Attribute::Graph(_) | Attribute::Reference(_) | Attribute::Other => hash,
        }
    })
}

/// The fingerprints of one result of a node that computes. `operands` has those of its inputs.
fn computed(node: &Node<'_>, operands: &[Option<Item>], result: usize, shape: &[usize]) -> Tensor {
    let part = |(at, operand): (usize, &Option<Item>)| {
        let Some(Item::Tensor(operand)) = operand else { return None };
        Some((operand.clone(), axes::kept(node, at, result, shape).filter(|_| operand.count() > 0)?))
    };
    let prints = hashed(mix(of_work(node), result as i64), operands.iter().enumerate().filter_map(part), shape);
    if node.op() != "ReduceMean" {
        return prints;
    }
    // PyTorch's `EmbeddingBag` takes the mean of the last bag as a sum and a quotient, and of the others at once.
    let count = node.operand(0).map_or(0, Tensor::count) / prints.count().max(1);
    let parts =
        [(prints, (0..shape.len()).map(Some).collect()), (of_constant(&Tensor::scalar(count as f64)), Vec::new())];
    hashed(mix(of_bytes(0, b"Div"), 0), parts, shape)
}

/// The fingerprints of a result of this shape, from a hash of its work and from its operands with their kept axes.
fn hashed(work: i64, operands: impl IntoIterator<Item = (Tensor, Kept)>, shape: &[usize]) -> Tensor {
    let mut prints = vec![work; shape.iter().product()];
    let mut is_kept = vec![false; shape.len()];
    for (operand, mut kept) in operands {
        for (kept, &size) in kept.iter_mut().zip(operand.shape()) {
            kept.take_if(|&mut axis| shape.get(axis).is_none_or(|&own| size != 1 && size != own));
            kept.iter().filter(|&&axis| shape[axis] == size).for_each(|&axis| is_kept[axis] = true);
        }
        add_operand(&mut prints, shape, &operand, &kept);
    }
    // Elements that read the same parts differ by their position on the other axes.
    let others: Vec<usize> =
        shape.iter().zip(&is_kept).map(|(&size, &is_kept)| if is_kept { 1 } else { size }).collect();
    let steps: Vec<usize> =
        strides(&others).iter().zip(is_kept).map(|(step, is_kept)| step * usize::from(!is_kept)).collect();
    let mut at = 0;
    visit(shape, &steps, 0, &mut |position| {
        prints[at] = mix(prints[at], position as i64);
        at += 1;
    });
    Constant::ints(shape.to_vec(), prints).into()
}

/// The fingerprints of a step's results. A node that only moves elements moves their fingerprints.
fn replay(step: &Step<'_>, known: &HashMap<usize, Item>) -> Result<Vec<Item>> {
    let node = &step.node;
    let print = |at: usize| {
        let own = step.inputs[at].and_then(|number| known.get(&number)).cloned();
        own.or_else(|| Some(node.item(at)?.map(of_constant)))
    };
    let positions = 0..node.inputs.len();
    let mut scratch = Builder::new(None);
    scratch.budget = Budget::of(MAX_ELEMENTS);
    if node.op() == "Loop" {
        return Ok(vec![Item::Tensor(ops::stack_steps(&mut scratch, &node.reading(positions.map(print).collect()))?)]);
    }
    let is_moved = |at: usize| ops::moves(node.proto, at) == Some(true);
    let looks_up = positions.clone().any(|at| !is_moved(at) && node.item(at).is_some_and(Item::is_secret));
    if is_moved(0) && !looks_up {
        let inputs = positions.map(|at| if is_moved(at) { print(at) } else { node.item(at).cloned() });
        let moving = node.reading(inputs.collect());
        return ops::find(&moving)?.run(&mut scratch, &moving);
    }
    let operands: Vec<Option<Item>> = positions.map(print).collect();
    let of_result = |at: usize| step.results[at].item.map(|result| computed(node, &operands, at, result.shape()));
    Ok((0..step.results.len()).map(of_result).collect())
}

/// The fingerprints of an input, whose samples count from `first` if it has a batch axis.
fn of_input(input: usize, shape: &[usize], first: Option<usize>) -> Tensor {
    let count: usize = shape.iter().product();
    let each = if first.is_some() { count / shape[0] } else { count };
    let print = |at: usize| {
        let sample = first.map_or(0, |first| first + at / each);
        [input, sample, at % each].into_iter().fold(1, |hash, word| mix(hash, word as i64))
    };
    Constant::ints(shape.to_vec(), Vec::from_iter((0..count).map(print))).into()
}

impl Prints {
    /// Replays a walk whose samples count from `first`. `is_batched` tells which inputs have a batch axis.
    pub fn of(walk: &Walk<'_>, is_batched: &[bool], first: usize) -> Result<Self> {
        let results = walk.steps.iter().flat_map(|step| &step.results).chain(&walk.arguments);
        let elements: usize = results.flat_map(|result| result.item.tensors()).map(Tensor::count).sum();
        ensure!(elements <= MAX_ELEMENTS, "the model is past the limit of 2^29 elements for checking its symbolic first axis";
            help: "if that axis is a batch, give it the size 1 with --size");

        let mut last_reads = HashMap::new();
        for (at, step) in walk.steps.iter().enumerate() {
            last_reads.extend(step.inputs.iter().flatten().map(|&number| (number, at)));
        }
        last_reads.extend(walk.outputs.iter().map(|output| (output.number, walk.steps.len())));

        let mut known = HashMap::new();
        for (at, argument) in walk.arguments.iter().enumerate() {
            let prints = argument.item.map(|x| of_input(at, x.shape(), is_batched[at].then_some(first)));
            known.insert(argument.number, prints);
        }
        let mut summaries = HashMap::new();
        for (at, step) in walk.steps.iter().enumerate() {
            for (result, prints) in step.results.iter().zip(replay(step, &known)?) {
                if !result.item.is_secret() {
                    continue;
                }
                for elements in prints.tensors().iter().map(ints).filter(|elements| !elements.is_empty()) {
                    let start = Summary { total: 0, first: elements[0] };
                    let summary = summaries.entry(step.node.title.clone()).or_insert(start);
                    summary.total = elements.iter().fold(summary.total, |total, &print| total.wrapping_add(print));
                }
                known.extend(last_reads.contains_key(&result.number).then_some((result.number, prints)));
            }
            for number in step.inputs.iter().flatten().filter(|number| last_reads[number] == at) {
                known.remove(number);
            }
        }
        let mut outputs = Vec::new();
        for output in &walk.outputs {
            let prints = known.get(&output.number).cloned().unwrap_or_else(|| output.item.map(of_constant));
            outputs.push(prints.tensors().iter().flat_map(ints).copied().collect());
        }
        Ok(Self { outputs, summaries })
    }
}
