//! The `shift` kernel: the paper's HW convolution, pools, and moves between its layouts.

use std::collections::{BTreeMap, BTreeSet};

use chet_ir::{Result, Value};

use super::emitter::Emitter;
use super::kernels::Job;
use crate::linear::{Tap, Taps, progressions};
use crate::precision::Precision;

/// The way to add up the taps of one output ciphertext.
pub(crate) enum Shape {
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
    pub fn of(taps: &[Tap]) -> Self {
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
}

/// For each input ciphertext, the rotations that the weighted outputs share.
pub(crate) fn shared_rotations(outputs: &[Vec<Tap>], shapes: &[Shape]) -> BTreeMap<usize, BTreeSet<isize>> {
    let mut shared: BTreeMap<usize, BTreeSet<isize>> = BTreeMap::new();
    for (taps, _) in outputs.iter().zip(shapes).filter(|(_, shape)| matches!(shape, Shape::Weighted)) {
        taps.iter().for_each(|tap| shared.entry(tap.input).or_default().extend([tap.rotation]));
    }
    shared
}

pub(super) fn lower(emitter: &mut Emitter, job: &Job<'_>, taps: &Taps) -> Result<Vec<Value>> {
    let mut inputs = Vec::new();
    for (input, &masked) in job.inputs.iter().zip(&taps.masked) {
        inputs.extend(if masked {
            input.masked(emitter, &input.layout.copy_offsets())?
        } else {
            input.values.to_vec()
        });
    }
    sum_taps(emitter, &inputs, &taps.outputs, job.precision)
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
            let is_scaled = |tap: &&Tap| tap.rotation != 0 || tap.weight.abs() != 1.0;
            let scaled: BTreeSet<usize> = taps.iter().filter(is_scaled).map(|tap| tap.input).collect();
            let is_bare = |tap: &&Tap| !scaled.contains(&tap.input);
            let term = |tap: &Tap| (rotated[&(tap.input, tap.rotation)], tap.weight);
            let terms: Vec<_> = taps.iter().filter(|tap| !is_bare(tap)).map(term).collect();
            let sum =
                if terms.is_empty() { emitter.scale(inputs[0], 0.0) } else { emitter.weighted_sum(&terms, precision) };
            taps.iter().filter(is_bare).try_fold(sum?, |sum, tap| {
                emitter.op(
                    if tap.weight > 0.0 { super::HisaOp::Add } else { super::HisaOp::Sub },
                    &[sum, inputs[tap.input]],
                )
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
                let op = if pair[1].weight == taps[0].weight { super::HisaOp::Add } else { super::HisaOp::Sub };
                sum = emitter.op(op, &[moved, inputs[pair[1].input]])?;
            }
            let sum = emitter.rotate(sum, taps[taps.len() - 1].rotation)?;
            emitter.scale(sum, taps[0].weight)
        }
    };
    outputs.iter().zip(shapes).map(sum).collect()
}
