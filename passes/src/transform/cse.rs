//! Common subexpression elimination.
//!
//! An op is first looked up by an outline that costs the same whatever its constants weigh. Only ops that share an
//! outline are hashed in full, so the weights of a compiled program are seldom read at all.

use std::collections::hash_map::Entry;
use std::hash::{Hash, Hasher};

use chet_dialects::hisa::HisaOp;
use chet_dialects::tensor::TensorOp;
use chet_dialects::{Chet, Kind, Module, Notes, Op, Type};
use chet_ir::{Attrs, Dialect, Result, Value};
use rustc_hash::{FxHashMap, FxHasher};
use smallvec::SmallVec;

use crate::{Context, Pass};

pub(crate) const PASS: Pass = Pass {
    name: "cse",
    doc: "Merges ops that compute the same value. Each `hisa.encrypt` stays, as it draws fresh randomness. So does a \
          value that is later freed or overwritten in place.",
    options: &[],
    run,
};

fn run(module: &mut Module, _: &Context) -> Result<()> {
    let mut consumed = vec![false; module.value_count()];
    for op in module.ops.iter().filter(|op| consumes(op)) {
        consumed[op.operands[0].index()] = true;
    }
    let mut alias: Vec<Option<Value>> = vec![None; module.value_count()];
    let mut ops = std::mem::take(&mut module.ops);
    let (mut seen, mut merged) = (Seen::default(), vec![false; ops.len()]);
    seen.outlines.reserve(ops.len());
    for at in 0..ops.len() {
        let op = &mut ops[at];
        op.operands.iter_mut().for_each(|value| *value = alias[value.index()].unwrap_or(*value));
        if consumes(op) || op.kind == Kind::Hisa(HisaOp::Encrypt) || op.results.iter().any(|r| consumed[r.index()]) {
            continue;
        }
        let first = seen.first_like(module, &ops, at);
        if let Ok([kept, twin]) = ops.get_disjoint_mut([first, at]) {
            twin.results.iter().zip(&kept.results).for_each(|(old, new)| alias[old.index()] = Some(*new));
            merge_notes(&mut kept.notes, &twin.notes);
            merged[at] = true;
        }
    }
    let mut merged = merged.into_iter();
    ops.retain(|_| merged.next() == Some(false));
    module.ops = ops;
    module.results.iter_mut().for_each(|(value, _)| *value = alias[value.index()].unwrap_or(*value));
    Ok(())
}

/// Whether an op ends the life of its first operand.
fn consumes(op: &Op) -> bool {
    matches!(op.kind, Kind::Assign(_) | Kind::Hisa(HisaOp::Free))
}

#[derive(Default)]
struct Seen {
    /// The only op with each outline, or `None` once there are several, which are then in `contents`.
    outlines: FxHashMap<u64, Option<u32>>,
    contents: FxHashMap<u64, SmallVec<[u32; 2]>>,
}

impl Seen {
    /// The first op that computes what op `at` does, which may be itself.
    fn first_like(&mut self, module: &Module, ops: &[Op], at: usize) -> usize {
        let outline = outline(&ops[at]);
        let earlier = match self.outlines.entry(outline) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                entry.insert(Some(at as u32));
                return at;
            }
        };
        if let Some(first) = earlier.take() {
            self.contents.entry(content(module, &ops[first as usize], outline)).or_default().push(first);
        }
        let alike = self.contents.entry(content(module, &ops[at], outline)).or_default();
        alike.iter().map(|&other| other as usize).find(|&other| same(module, &ops[other], &ops[at])).unwrap_or_else(
            || {
                alike.push(at as u32);
                at
            },
        )
    }
}

/// The operands, in one order for both spellings of a sum or a product.
fn operands(op: &Op) -> SmallVec<[Value; 4]> {
    let mut operands = op.operands.clone();
    if let Kind::Tensor(TensorOp::Add | TensorOp::Mul) | Kind::Hisa(HisaOp::Add | HisaOp::Mul | HisaOp::MulNoRelin) =
        op.kind
    {
        operands.sort_unstable();
    }
    operands
}

fn outline(op: &Op) -> u64 {
    let mut hasher = FxHasher::default();
    (Chet::op_info(&op.kind).name, operands(op)).hash(&mut hasher);
    let mut glance = |values: &[f64]| {
        values.len().hash(&mut hasher);
        values.iter().step_by(values.len() / 4 + 1).for_each(|value| (value + 0.0).to_bits().hash(&mut hasher));
    };
    match &op.kind {
        Kind::Tensor(TensorOp::Constant { value }) => glance(value.data()),
        Kind::Hisa(HisaOp::Encode { values: Some(values) }) => glance(values.values()),
        Kind::Hisa(HisaOp::Linear { terms, .. }) => terms.iter().take(2).for_each(|term| glance(term.weights.values())),
        _ => {}
    }
    hasher.finish()
}

fn content(module: &Module, op: &Op, outline: u64) -> u64 {
    let (mut hasher, mut attrs) = (FxHasher::default(), Attrs::default());
    Chet::write_op(&op.kind, &mut attrs);
    (outline, attrs).hash(&mut hasher);
    match op.results.first().map(|&result| module.ty(result)) {
        Some(ty @ Type::Cipher(_)) => ty.to_string().hash(&mut hasher),
        ty => ty.and_then(Type::place).map(|place| (place.level, place.scale.0.to_bits())).hash(&mut hasher),
    }
    hasher.finish()
}

fn same(module: &Module, a: &Op, b: &Op) -> bool {
    let types = |op: &Op| op.results.iter().map(|&result| module.ty(result)).collect::<SmallVec<[_; 1]>>();
    operands(a) == operands(b)
        && (a.kind.hisa().is_some() || (&a.notes.packing, &a.notes.schedule) == (&b.notes.packing, &b.notes.schedule))
        && a.notes.weight_bits.is_some() == b.notes.weight_bits.is_some()
        && types(a) == types(b)
        && a.kind == b.kind
}

/// One value now serves the users of both, so it needs the greater precision, and its errors reach both.
fn merge_notes(kept: &mut Notes, twin: &Notes) {
    fn join<T: Copy>(kept: &mut Option<T>, twin: Option<T>, join: impl Fn(T, T) -> T) {
        *kept = kept.iter().copied().chain(twin).reduce(join);
    }
    join(&mut kept.range, twin.range, |a, b| a.join(b));
    join(&mut kept.gain, twin.gain, |a, b| (a + b).min(f64::MAX));
    join(&mut kept.rms, twin.rms, f64::max);
    join(&mut kept.bits, twin.bits, f64::max);
    join(&mut kept.weight_bits, twin.weight_bits, f64::max);
}
