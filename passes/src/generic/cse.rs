//! Common subexpression elimination.
//!
//! Most values have few users, and an op is just compared with those of its latest operand. The rest are looked up by
//! an outline that costs the same whatever their constants weigh. Only ops that share an outline are hashed in full, so
//! the weights of a compiled program are seldom read at all.

use std::collections::hash_map::Entry;
use std::hash::{Hash, Hasher};

use chet_dialects::hisa::{HisaOp, consumed};
use chet_dialects::tensor::TensorOp;
use chet_dialects::{Allowance, Chet, Kind, Module, Notes, Op, Type};
use chet_ir::{Aliases, Attrs, Dialect, Value};
use rustc_hash::{FxHashMap, FxHasher};
use smallvec::SmallVec;

use crate::context::Pass;

pub(crate) const PASS: Pass = Pass {
    name: "cse",
    doc: "Merges ops that compute the same value. Each `hisa.encrypt` stays, as it draws fresh randomness. So does a \
          value that is later freed or overwritten in place.",
    options: &[],
    run: |module, _| {
        merge_equal_ops(module);
        Ok(())
    },
};

pub(crate) fn merge_equal_ops(module: &mut Module) {
    let mut doomed = vec![false; module.value_count()];
    module.ops.iter().filter_map(consumed).for_each(|value| doomed[value.index()] = true);
    let mut aliases = Aliases::new(module);
    let mut ops = std::mem::take(&mut module.ops);
    let (mut seen, mut count) = (Seen { users: vec![[NONE; FEW_USERS]; module.value_count()], ..Seen::default() }, 0);
    for at in 0..ops.len() {
        // The ops that stay move to the front.
        if count < at {
            ops.swap(count, at);
        }
        let op = &mut ops[count];
        aliases.update(&mut op.operands);
        let stays = consumed(op).is_some()
            || op.kind == Kind::Hisa(HisaOp::Encrypt)
            || op.results.iter().any(|result| doomed[result.index()]);
        let first = if stays { count } else { seen.first_like(module, &ops, count) };
        let Ok([kept, twin]) = ops.get_disjoint_mut([first, count]) else {
            count += 1;
            continue;
        };
        twin.results.iter().zip(&kept.results).for_each(|(old, new)| aliases.set(*old, *new));
        if *twin.notes != Notes::default() {
            merge_notes(&mut kept.notes, &twin.notes);
        }
    }
    ops.truncate(count);
    module.ops = ops;
    aliases.finish(module);
}

/// The ops that stay, by index.
#[derive(Default)]
struct Seen {
    /// For each value, the first few ops whose latest operand it is. An unused place holds `NONE`.
    users: Vec<[u32; FEW_USERS]>,
    /// Of the other ops: the only one with each outline, or `NONE` once there are several, which are then in `contents`.
    outlines: FxHashMap<u32, u32>,
    /// Where two different ops have one hash, the later takes the next number that is free.
    contents: FxHashMap<u32, u32>,
}

const NONE: u32 = u32::MAX;
/// The users of a value that are compared one by one, before hashing is worth its cost.
const FEW_USERS: usize = 3;
/// The numbers of a long list that go into an op's outline.
const GLANCED: usize = 4;

impl Seen {
    /// The first op that computes what op `at` does, which may be itself.
    fn first_like(&mut self, module: &Module, ops: &[Op], at: usize) -> usize {
        let latest = ops[at].operands.iter().max();
        for user in latest.map_or(&mut [][..], |value| &mut self.users[value.index()]) {
            if *user == NONE {
                *user = at as u32;
                return at;
            } else if same(module, &ops[*user as usize], &ops[at]) {
                return *user as usize;
            }
        }
        let outline = outline(&ops[at]);
        let only = match self.outlines.entry(outline) {
            Entry::Occupied(mut entry) => entry.insert(NONE),
            Entry::Vacant(entry) => return *entry.insert(at as u32) as usize,
        };
        if only != NONE {
            self.first_by_content(module, ops, only as usize, outline);
        }
        self.first_by_content(module, ops, at, outline)
    }

    fn first_by_content(&mut self, module: &Module, ops: &[Op], at: usize, outline: u32) -> usize {
        let mut hash = content(module, &ops[at], outline);
        loop {
            let first = *self.contents.entry(hash).or_insert(at as u32) as usize;
            if first == at || same(module, &ops[first], &ops[at]) {
                return first;
            }
            hash = hash.wrapping_add(1);
        }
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

/// Half a hash keeps the tables small.
fn folded(hasher: &FxHasher) -> u32 {
    (hasher.finish() ^ hasher.finish() >> u32::BITS) as u32
}

fn outline(op: &Op) -> u32 {
    let mut hasher = FxHasher::default();
    (Chet::op_info(&op.kind).name, operands(op)).hash(&mut hasher);
    let mut glance = |values: &[f64]| {
        values.len().hash(&mut hasher);
        values.iter().step_by(values.len() / GLANCED + 1).for_each(|value| (value + 0.0).to_bits().hash(&mut hasher));
    };
    match &op.kind {
        Kind::Tensor(TensorOp::Constant { value }) => glance(value.data()),
        Kind::Hisa(HisaOp::Encode { values: Some(values) }) => glance(values.values()),
        Kind::Hisa(HisaOp::Linear { terms, .. }) => terms.iter().take(2).for_each(|term| glance(term.weights.values())),
        _ => {}
    }
    folded(&hasher)
}

fn content(module: &Module, op: &Op, outline: u32) -> u32 {
    let (mut hasher, mut attrs) = (FxHasher::default(), Attrs::default());
    Chet::write_op(&op.kind, &mut attrs);
    (outline, attrs).hash(&mut hasher);
    match op.results.first().map(|&result| module.ty(result)) {
        Some(ty @ Type::Cipher(_)) => ty.to_string().hash(&mut hasher),
        ty => ty.and_then(Type::place).map(|place| (place.level, place.scale.0.to_bits())).hash(&mut hasher),
    }
    folded(&hasher)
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
    kept.allowance = kept.allowance.take().zip(twin.allowance.as_ref()).map(|(kept, twin)| Allowance {
        noise: kept.noise.min(twin.noise),
        rounding: kept.rounding.min(twin.rounding),
    });
}
