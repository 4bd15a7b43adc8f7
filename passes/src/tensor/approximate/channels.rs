//! Scales each channel of a rectifier's operand to its own range, where that is free.
//!
//! A recipe's error grows with its domain, which the loudest channel sets. But relu(x) = s relu(x / s) for any s above
//! zero, so a quiet channel can be amplified before and damped after, and its error with it. Between convolutions both
//! factors go into weights.
//!
//! The domain is still one for the whole layer, and is found afterwards from the scaled values. So a layer's margin for
//! unseen inputs is not split among its channels, of which some would always draw too little.

use chet_dialects::tensor::{Function, TensorOp};
use chet_dialects::{Module, Op};
use chet_ir::{Dense, Loc, Result, Value};
use rustc_hash::FxHashMap;

use crate::calibrate::network::{Network, Sample};
use crate::calibrate::survey::bounds;
use crate::context::Samples;
use crate::tensor::canonicalize::fold_weights;

/// With fewer samples than this, too little is known of each channel. More than the second add little.
const LEAST_SAMPLES: usize = 100;
const MOST_SAMPLES: usize = 160;
/// A channel of fewer elements, like a dense layer's neuron, may be quiet on all samples and loud on a rare input.
const LEAST_ELEMENTS: usize = 16;
/// No channel is amplified by more than this, for the same reason.
const MAX_AMPLIFICATION: f64 = 4.0;
/// A channel's reach is the mean of its peaks in the loudest one sample in this many, but for the very loudest.
const TAIL_RARITY: usize = 10;
/// A layer is scaled only if that leaves at most this share of its error.
const WORTHWHILE: f64 = 0.9;

/// Who defines and who reads each value.
struct Graph<'a> {
    module: &'a Module,
    definitions: Vec<Option<u32>>,
    uses: Vec<u32>,
    readers: Vec<Vec<&'a Op>>,
}

fn has_weights(op: &Op) -> bool {
    matches!(op.kind.tensor(), Some(TensorOp::Conv { .. } | TensorOp::ConvTranspose { .. } | TensorOp::MatMul))
}

fn is_sum(op: &Op) -> bool {
    matches!(op.kind.tensor(), Some(TensorOp::Add | TensorOp::Sub))
}

impl<'a> Graph<'a> {
    fn of(module: &'a Module) -> Self {
        let mut readers = vec![Vec::new(); module.value_count()];
        for op in &module.ops {
            op.operands.iter().for_each(|operand| readers[operand.index()].push(op));
        }
        Self { module, definitions: module.definitions(), uses: module.use_counts(), readers }
    }

    /// The op that defines a value, if that value has one use.
    fn private(&self, value: Value) -> Option<&'a Op> {
        let at = self.definitions[value.index()].filter(|_| self.uses[value.index()] == 1)?;
        Some(&self.module.ops[at as usize])
    }

    /// Whether an op multiplies by weights anyway: a layer, or a sum that will be fused with one.
    fn is_weighted(&self, op: &Op) -> bool {
        let is_layer =
            |op: &Op| has_weights(op) && op.operands.iter().filter(|&&x| self.module.ty(x).is_secret()).count() == 1;
        let shape = self.module.ty(op.results[0]).shape();
        let is_even = op.operands.iter().all(|&x| self.module.ty(x).shape() == shape);
        is_layer(op) || (is_sum(op) && is_even && op.operands.iter().any(|&x| self.private(x).is_some_and(is_layer)))
    }

    /// Whether all that read a value, at once or after a reshape, multiply by weights anyway.
    fn is_read_with_weights(&self, value: Value, through_reshape: bool) -> bool {
        let readers = &self.readers[value.index()];
        let is_free = |op: &&Op| match op.kind.tensor() {
            Some(TensorOp::Reshape { .. }) => through_reshape && self.is_read_with_weights(op.results[0], false),
            _ => self.is_weighted(op),
        };
        readers.len() == self.uses[value.index()] as usize && readers.iter().all(is_free)
    }

    fn can_scale(&self, op: &Op) -> bool {
        use Function::{Abs, LeakyRelu, Relu};
        let Some(TensorOp::Activation { function: Relu | LeakyRelu | Abs, .. }) = op.kind.tensor() else {
            return false;
        };
        let shape = self.module.ty(op.results[0]).shape();
        shape.get(2..).is_some_and(|plane| plane.iter().product::<usize>() >= LEAST_ELEMENTS)
            && self.private(op.operands[0]).is_some_and(|before| self.is_weighted(before))
            && self.is_read_with_weights(op.results[0], true)
    }
}

pub(super) fn equalize(module: &mut Module, samples: &Samples) -> Result<()> {
    let graph = Graph::of(module);
    let sites = Vec::from_iter(module.ops.iter().filter(|op| graph.can_scale(op)));
    // Calibration reports samples that do not fit.
    let fits = |sample: &Vec<Vec<f64>>| {
        sample.iter().map(Vec::len).eq(module.args.iter().map(|(arg, _)| module.ty(*arg).elements()))
    };
    if sites.is_empty() || samples.len() < LEAST_SAMPLES || !samples.iter().all(fits) {
        return Ok(());
    }
    let operands = Vec::from_iter(sites.iter().map(|op| op.operands[0]));
    // By value: the factor that its op must apply, and that which each of its readers must.
    let (mut before, mut after) = (FxHashMap::default(), FxHashMap::default());
    for (op, peaks) in sites.iter().zip(peaks(module, &operands, samples)?) {
        let Some(scales) = scales(&peaks) else { continue };
        let rank = module.ty(op.results[0]).shape().len();
        let shape = Vec::from_iter((1..rank).map(|axis| if axis == 1 { scales.len() } else { 1 }));
        let inverse = Dense::new(shape.clone(), Vec::from_iter(scales.iter().map(|scale| scale.recip())))?;
        // A sum passes the factor on to its terms, and so to their weights.
        let is_of_sum = graph.private(op.operands[0]).is_some_and(is_sum);
        before.insert(if is_of_sum { op.operands[0] } else { op.results[0] }, inverse);
        after.insert(op.results[0], Dense::new(shape, scales)?);
    }
    if after.is_empty() {
        return Ok(());
    }
    module.rewrite_ops(|module, mut op| {
        for operand in &mut op.operands {
            for factor in [after.get(operand), before.get(&op.results[0])].into_iter().flatten() {
                *operand = times(module, *operand, factor, &op.loc)?;
            }
        }
        module.ops.push(op);
        Ok(())
    })?;
    fold_weights(module)
}

fn times(module: &mut Module, x: Value, factor: &Dense, loc: &Loc) -> Result<Value> {
    let factor = module.push(TensorOp::Constant { value: factor.clone() }.into(), &[], loc)?;
    module.push(TensorOp::Mul.into(), &[x, factor], loc)
}

/// By value, sample and channel: the largest absolute element.
fn peaks(module: &Module, values: &[Value], samples: &Samples) -> Result<Vec<Vec<Vec<f64>>>> {
    let places: FxHashMap<Value, usize> = values.iter().copied().zip(0..).collect();
    let count = samples.len().min(MOST_SAMPLES);
    let chosen: Vec<Sample<'_>> = (0..count).map(|at| samples[at * samples.len() / count][..].into()).collect();
    let start = || vec![Vec::new(); values.len()];
    let parts = Network::new(module)?.share(&chosen, start, |peaks, run, _, chunk| {
        run.forward(chunk, |value, tensor| {
            let Some(&at) = places.get(&value) else { return };
            let shape = module.ty(value).shape();
            let mut own = vec![vec![0f64; shape[1]]; chunk.len()];
            for (plane, elements) in tensor.chunks(shape[2..].iter().product()).enumerate() {
                let (low, high) = bounds(elements);
                for (lane, channels) in own.iter_mut().enumerate() {
                    let peak = &mut channels[plane % shape[1]];
                    *peak = peak.max(high.0[lane]).max(-low.0[lane]);
                }
            }
            peaks[at].extend(own);
        });
    });
    Ok((0..values.len()).map(|at| parts.iter().flat_map(|part| part[at].iter().cloned()).collect()).collect())
}

/// How far the loudest samples go.
fn reach(peaks: impl Iterator<Item = f64>) -> f64 {
    let mut peaks = Vec::from_iter(peaks);
    peaks.sort_by(|a, b| b.total_cmp(a));
    let tail = &peaks[1..peaks.len() / TAIL_RARITY];
    tail.iter().sum::<f64>() / tail.len() as f64
}

/// The scale of each channel, of which the loudest has one, unless scaling gains too little.
fn scales(peaks: &[Vec<f64>]) -> Option<Vec<f64>> {
    let reaches = Vec::from_iter((0..peaks[0].len()).map(|channel| reach(peaks.iter().map(|sample| sample[channel]))));
    let loudest = Some(reaches.iter().copied().fold(0.0, f64::max)).filter(|loudest| loudest.is_normal())?;
    let scales = Vec::from_iter(reaches.iter().map(|reach| (reach / loudest).max(MAX_AMPLIFICATION.recip())));
    let layer_reach = |scale: &dyn Fn(usize) -> f64| {
        let peak = |sample: &Vec<f64>| sample.iter().enumerate().map(|(at, peak)| peak / scale(at)).fold(0.0, f64::max);
        reach(peaks.iter().map(peak))
    };
    let widening = layer_reach(&|channel| scales[channel]) / layer_reach(&|_| 1.0);
    let damping = (scales.iter().map(|scale| scale * scale).sum::<f64>() / scales.len() as f64).sqrt();
    (widening * damping <= WORTHWHILE).then_some(scales)
}
