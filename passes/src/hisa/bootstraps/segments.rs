//! An unplaced module as a graph of layers, between which it can be cut.
//!
//! A bootstrap must know how large its operand is, so only a value with a noted `range` can have one. The ciphertexts
//! of one tensor are cut together or not at all, as cutting some of them would gain nothing.

use std::collections::BTreeMap;
use std::ops::Range as Span;
use std::sync::Arc;

use chet_dialects::ctensor::Layout;
use chet_dialects::{Cut, Module, Op, Range};
use chet_ir::Value;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::hisa::levels::Levels;
use crate::linear::period;
use crate::model::steps::Steps;

/// Ops whose moduli differ by less than this many bits are priced alike.
const BUCKET_BITS: f64 = 16.0;

/// A tensor that can be bootstrapped.
pub(crate) struct Tensor {
    /// What a plan calls it.
    pub name: Cut,
    /// Its ciphertexts, each with its number.
    pub values: Vec<(Value, usize)>,
    layout: Option<Arc<Layout>>,
    pub range: Range,
    /// The least scale of its most precise ciphertext.
    pub floor: f64,
    /// The slots after which each ciphertext repeats.
    pub period: usize,
}

impl Tensor {
    /// About how many elements each ciphertext holds.
    pub fn elements(&self) -> usize {
        self.layout.as_ref().map_or(self.period, |layout| layout.elements().div_ceil(layout.ciphertexts()))
    }

    /// The slots of one ciphertext that hold the first copy of an element.
    pub fn slots(&self, part: usize) -> Vec<u32> {
        let Some(layout) = &self.layout else { return (0..self.period as u32).collect() };
        layout.positions().iter().filter(|at| at.ciphertext as usize == part).map(|at| at.slot).collect()
    }
}

/// The two ways out of a segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Output {
    /// Its tensor, for the ops of later segments.
    Tensor,
    /// Any other value that later ops share, and whatever the program returns.
    Other,
}

/// A figure for each [`Output`].
pub(crate) type ByOutput = [f64; 2];
pub(crate) const UNUSED: ByOutput = [f64::NEG_INFINITY; 2];

/// What a segment takes from an earlier one, or from the arguments.
pub(crate) struct Read {
    pub source: Option<(usize, Output)>,
    /// The most bits that the scale gains on the way to each output.
    pub growth: ByOutput,
    /// The least scale of what is read.
    pub floor: f64,
}

/// A run of ops that ends with a tensor.
pub(crate) struct Segment {
    pub ops: Span<usize>,
    pub tensor: Option<Tensor>,
    pub reads: Vec<Read>,
    /// The bits of modulus that the results among its values need above their scales.
    pub exit: f64,
    /// Its work, by the bits of modulus that it needs beyond the room of its outputs.
    pub work: Vec<(f64, Steps)>,
}

/// The results of an op that can be bootstrapped, each with its number in its tensor.
fn parts<'a>(module: &'a Module, op: &'a Op) -> impl Iterator<Item = (Value, usize)> {
    let count = op.notes.packing.as_ref().map_or(usize::MAX, |packing| packing.layout.ciphertexts());
    let numbered = op.results.iter().enumerate().map(|(at, &x)| (x, op.notes.parts.get(at).copied().unwrap_or(at)));
    numbered.filter(move |&(x, part)| op.notes.range.is_some() && part < count && module.ty(x).is_secret())
}

fn is_same_tensor(a: &Op, b: &Op) -> bool {
    let alike = a.notes.packing == b.notes.packing && a.notes.range == b.notes.range && a.loc.layer == b.loc.layer;
    alike && a.notes.packing.is_some()
}

/// Cuts the ops into runs, each up to the last ciphertext of a tensor.
fn runs(module: &Module, levels: &Levels) -> Vec<Segment> {
    let slots = module.header.slots.unwrap_or(1);
    let new = |ops, tensor| Segment { ops, tensor, reads: Vec::new(), exit: f64::NEG_INFINITY, work: Vec::new() };
    let mut segments: Vec<Segment> = Vec::new();
    let mut seen = FxHashSet::default();
    let mut counts = FxHashMap::default();
    for (at, op) in module.ops.iter().enumerate() {
        let Some(range) = op.notes.range.filter(|_| parts(module, op).next().is_some()) else { continue };
        let start = segments.last().map_or(0, |segment| segment.ops.end);
        let is_more = start > 0 && is_same_tensor(&module.ops[start - 1], op);
        if !is_more || parts(module, op).any(|(_, part)| seen.contains(&part)) {
            let layout = op.notes.packing.as_ref().map(|packing| packing.layout.clone());
            let period = layout.as_ref().map_or(slots, |layout| period(layout, slots));
            let count = counts.entry(&op.loc.layer).or_insert(0);
            let name = Cut { layer: op.loc.layer.as_ref().map(|layer| layer.to_string()), tensor: *count };
            *count += 1;
            segments.push(new(
                start..start,
                Some(Tensor { name, values: Vec::new(), layout, range, floor: f64::MIN, period }),
            ));
            seen.clear();
        }
        let Some(Segment { ops, tensor: Some(tensor), .. }) = segments.last_mut() else { continue };
        ops.end = at + 1;
        for (value, part) in parts(module, op) {
            seen.insert(part);
            tensor.values.push((value, part));
            tensor.floor = tensor.floor.max(levels.needs.floor(value));
        }
    }
    segments.push(new(segments.last().map_or(0, |segment| segment.ops.end)..module.ops.len(), None));
    segments
}

fn raise(figures: &mut ByOutput, to: ByOutput) {
    figures.iter_mut().zip(to).for_each(|(own, other)| *own = other.max(*own));
}

/// The segments of an unplaced module, in order.
pub(crate) fn segments(module: &Module, levels: &Levels) -> Vec<Segment> {
    let mut segments = runs(module, levels);
    let mut sources = vec![None; module.value_count()];
    for (at, segment) in segments.iter().enumerate() {
        let results = module.ops[segment.ops.clone()].iter().flat_map(|op| &op.results);
        results.for_each(|x| sources[x.index()] = Some((at, Output::Other)));
        let parts = segment.tensor.iter().flat_map(|tensor| &tensor.values);
        parts.for_each(|(x, _)| sources[x.index()] = Some((at, Output::Tensor)));
    }
    // By value: the most bits that its scale gains on the way to each output of its own segment.
    let mut growths = vec![UNUSED; module.value_count()];
    for (&(value, _), room) in module.results.iter().zip(&levels.needs.rooms) {
        growths[value.index()][Output::Other as usize] = 0.0;
        if let Some((at, _)) = sources[value.index()] {
            segments[at].exit = segments[at].exit.max(room.bits);
        }
    }
    for (at, segment) in segments.iter_mut().enumerate().rev() {
        let mut reads: FxHashMap<_, Read> = FxHashMap::default();
        let mut work: BTreeMap<i64, Steps> = BTreeMap::new();
        for op in module.ops[segment.ops.clone()].iter().rev() {
            let mut later = UNUSED;
            op.results.iter().for_each(|result| raise(&mut later, growths[result.index()]));
            let mut modulus = f64::NEG_INFINITY;
            for &x in op.operands.iter().filter(|&&x| module.ty(x).is_secret()) {
                let Some(own) = levels.growth(op, x) else { continue };
                let growth = later.map(|later| later + own);
                let floor = levels.needs.floor(x);
                modulus = modulus.max(growth[0].max(growth[1]) + floor);
                let source = sources[x.index()];
                if source.is_some_and(|(segment, _)| segment == at) {
                    raise(&mut growths[x.index()], growth);
                    continue;
                }
                let read = reads.entry(source).or_insert(Read { source, growth, floor });
                raise(&mut read.growth, growth);
                read.floor = read.floor.max(floor);
                if let Some((_, output)) = source {
                    growths[x.index()][output as usize] = 0.0;
                }
            }
            if modulus.is_finite() {
                work.entry((modulus / BUCKET_BITS).round() as i64).or_default().add(Steps::of(module, op));
            }
        }
        segment.reads = reads.into_values().collect();
        segment.reads.sort_by_key(|read| read.source);
        segment.work = work.into_iter().map(|(bucket, steps)| (bucket as f64 * BUCKET_BITS, steps)).collect();
    }
    segments
}
