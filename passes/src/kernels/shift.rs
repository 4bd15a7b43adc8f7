//! The `shift` kernel: the paper's HW convolution, pools, and moves between its layouts.

use std::collections::{BTreeMap, BTreeSet};

use chet_dialects::ctensor::{Kernel, Layout, Schedule};
use chet_dialects::hisa::HisaOp;
use chet_ir::{Diagnostic, Result, Value};

use super::emitter::Emitter;
use super::job::{Job, Lowered};
use super::offer::{Choice, Inquiry, Offer};
use crate::linear::{Tap, Taps, progressions};
use crate::model::cost::Prices;
use crate::model::noise::Precision;

/// The way to add up the taps of one output ciphertext.
enum Shape {
    /// No taps.
    Zero,
    /// The same rotations of each input, all with one weight: the inputs are added first, and the rotations take
    /// log steps where they are evenly spaced.
    Window { inputs: Vec<usize>, bases: Vec<isize>, progressions: Vec<(isize, usize)> },
    /// Each input once, with one weight up to sign: a chain of additions and rotations, which needs few keys.
    Chain,
    /// Hoisted rotations of each input, times scalars.
    Weighted,
}

impl Shape {
    fn of(taps: &[Tap]) -> Self {
        let Some(first) = taps.first() else { return Self::Zero };
        let inputs: BTreeSet<usize> = taps.iter().map(|tap| tap.input).collect();
        let rotations: BTreeSet<isize> = taps.iter().map(|tap| tap.rotation).collect();
        if inputs.len() * rotations.len() == taps.len() && taps.iter().all(|tap| tap.weight == first.weight) {
            let (bases, progressions) = progressions(rotations.into_iter().collect());
            Self::Window { inputs: inputs.into_iter().collect(), bases, progressions }
        } else if inputs.len() == taps.len() && taps.iter().all(|tap| tap.weight.abs() == first.weight.abs()) {
            Self::Chain
        } else {
            Self::Weighted
        }
    }

    /// The seconds for one output, apart from the rotations that weighted outputs share.
    fn seconds(&self, taps: &[Tap], prices: &Prices) -> f64 {
        match self {
            Self::Zero => 0.0,
            Self::Weighted => taps.len() as f64 * prices.add + prices.rescale,
            Self::Chain => {
                let between = taps.windows(2).filter(|pair| pair[0].rotation != pair[1].rotation).count();
                let last = usize::from(taps[taps.len() - 1].rotation != 0);
                (between + last) as f64 * prices.rotation() + taps.len() as f64 * prices.add
            }
            Self::Window { inputs, bases, progressions } => {
                let steps: u32 = progressions.iter().map(|(_, count)| count.ilog2() + count.count_ones() - 1).sum();
                f64::from(steps) * prices.rotation() + hoisted(bases, prices) + inputs.len() as f64 * prices.add
            }
        }
    }
}

/// For each input ciphertext, the rotations that the weighted outputs share.
fn shared_rotations(outputs: &[Vec<Tap>], shapes: &[Shape]) -> BTreeMap<usize, BTreeSet<isize>> {
    let mut shared: BTreeMap<usize, BTreeSet<isize>> = BTreeMap::new();
    for (taps, _) in outputs.iter().zip(shapes).filter(|(_, shape)| matches!(shape, Shape::Weighted)) {
        taps.iter().for_each(|tap| shared.entry(tap.input).or_default().extend([tap.rotation]));
    }
    shared
}

/// The seconds for these rotations of one ciphertext.
fn hoisted<'a>(steps: impl IntoIterator<Item = &'a isize>, prices: &Prices) -> f64 {
    match steps.into_iter().filter(|&&step| step != 0).count() {
        0 => 0.0,
        count => prices.decompose + count as f64 * (prices.key_product + prices.finish),
    }
}

/// A guess at [`price`] that does not read the whole matrix.
pub(crate) fn rough_price(layer: &Inquiry, layout: &Layout) -> f64 {
    let outputs = layout.ciphertexts() as f64;
    let taps = layer.excerpt().total / layer.matrix.rows as f64 * outputs;
    outputs * (layer.prices.rescale + layer.prices.rotation()) + taps * layer.prices.add
}

/// `None` if the layer is no sum of rotations times scalars between these layouts.
pub(crate) fn price(layer: &Inquiry, inputs: &[&Layout], layout: &Layout) -> Option<Offer> {
    let prices = &layer.prices;
    let taps = Taps::of(&layer.matrix, inputs, layout, layer.slots)?;
    let shapes: Vec<Shape> = taps.outputs.iter().map(|taps| Shape::of(taps)).collect();
    let mut seconds: f64 = shared_rotations(&taps.outputs, &shapes).values().map(|steps| hoisted(steps, prices)).sum();
    for (taps, shape) in taps.outputs.iter().zip(&shapes) {
        seconds += shape.seconds(taps, prices);
    }
    let masked: usize =
        inputs.iter().zip(&taps.masked).filter(|(_, masked)| **masked).map(|(input, _)| input.ciphertexts()).sum();
    seconds += masked as f64 * (prices.diagonal + prices.rescale);
    let only_adds = masked == 0 && shapes.iter().all(|shape| matches!(shape, Shape::Window { .. } | Shape::Chain));
    Some(Offer { choice: choice(layout, &taps), seconds, summed_to: only_adds.then_some(shapes.len()) })
}

pub(crate) fn choice(layout: &Layout, taps: &Taps) -> Choice {
    let is_weighted = taps.outputs.iter().any(|taps| matches!(Shape::of(taps), Shape::Weighted));
    Choice {
        layout: Layout { junk: taps.junk, ..layout.clone() }.into(),
        schedule: Schedule { kernel: Kernel::Shift, ..Schedule::default() },
        products: usize::from(is_weighted) + usize::from(taps.masked.contains(&true)),
    }
}

/// For an op whose input is packed so that nothing has to move.
pub(crate) fn in_place(layout: Layout) -> Offer {
    let schedule = Schedule { kernel: Kernel::Shift, ..Schedule::default() };
    Choice { layout: layout.into(), schedule, products: 0 }.taking(0.0)
}

pub(super) fn emit(emitter: &mut Emitter, job: &Job<'_>) -> Result<Lowered> {
    let taps = Taps::of(job.matrix, &job.layouts(), job.output, emitter.slots).ok_or_else(|| {
        Diagnostic::new("between these layouts the op is not a sum of rotations times scalars")
            .help("leave more padding between rows, or use `kernel = diagonal`")
    })?;
    let mut inputs = Vec::new();
    for (input, &masked) in job.inputs.iter().zip(&taps.masked) {
        inputs.extend(if masked {
            input.masked(emitter, &input.layout.copy_offsets())?
        } else {
            input.values.to_vec()
        });
    }
    let values = sum_taps(emitter, &inputs, &taps.outputs, job.precision)?;
    Ok(Lowered { values, bias: taps.bias, junk: taps.junk })
}

pub(super) fn sum_taps(
    emitter: &mut Emitter,
    inputs: &[Value],
    outputs: &[Vec<Tap>],
    precision: Precision,
) -> Result<Vec<Value>> {
    let shapes: Vec<Shape> = outputs.iter().map(|taps| Shape::of(taps)).collect();
    let mut rotated = BTreeMap::new();
    for (input, steps) in shared_rotations(outputs, &shapes) {
        let steps: Vec<isize> = steps.into_iter().collect();
        rotated.extend(steps.iter().map(|&step| (input, step)).zip(emitter.rotate_many(inputs[input], &steps)?));
    }
    let sum = |(taps, shape): (&Vec<Tap>, Shape)| match shape {
        Shape::Zero => emitter.scale(inputs[0], 0.0),
        Shape::Weighted => {
            // What is added as it stands gains no weight's scale, so a running sum stays at one level.
            // Taps that are all added so are a chain, which leaves at least one to be scaled here.
            let is_scaled = |tap: &&Tap| tap.rotation != 0 || tap.weight.abs() != 1.0;
            let scaled: BTreeSet<usize> = taps.iter().filter(is_scaled).map(|tap| tap.input).collect();
            let is_bare = |tap: &&Tap| !scaled.contains(&tap.input);
            let term = |tap: &Tap| (rotated[&(tap.input, tap.rotation)], tap.weight);
            let terms: Vec<_> = taps.iter().filter(|tap| !is_bare(tap)).map(term).collect();
            taps.iter().filter(is_bare).try_fold(emitter.weighted_sum(&terms, precision)?, |sum, tap| {
                let op = if tap.weight > 0.0 { HisaOp::Add } else { HisaOp::Sub };
                emitter.op(op, &[sum, inputs[tap.input]])
            })
        }
        Shape::Window { inputs: summed, bases, progressions } => {
            let mut sum =
                summed[1..].iter().try_fold(inputs[summed[0]], |sum, &input| emitter.add(sum, inputs[input]))?;
            for (step, count) in progressions {
                sum = emitter.rotate_and_sum(sum, step, count)?;
            }
            let rotated = emitter.rotate_many(sum, &bases)?;
            let sum = rotated[1..].iter().try_fold(rotated[0], |sum, &next| emitter.add(sum, next))?;
            emitter.scale(sum, taps[0].weight)
        }
        Shape::Chain => {
            let mut sum = inputs[taps[0].input];
            for pair in taps.windows(2) {
                let moved = emitter.rotate(sum, pair[0].rotation - pair[1].rotation)?;
                let op = if pair[1].weight == taps[0].weight { HisaOp::Add } else { HisaOp::Sub };
                sum = emitter.op(op, &[moved, inputs[pair[1].input]])?;
            }
            let sum = emitter.rotate(sum, taps[taps.len() - 1].rotation)?;
            emitter.scale(sum, taps[0].weight)
        }
    };
    outputs.iter().zip(shapes).map(sum).collect()
}
