//! Inserts the conversions that an op may need, and decides which linear ops are fused into their users.

use chet_dialects::tensor::{OpKind, TensorOp};
use chet_dialects::{Module, Op, Rewriter};
use chet_ir::{Result, Value};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::kernels::polynomial::bears_junk;
use crate::linear::Matrices;
use crate::model::estimate::has_weights;
use crate::model::noise::notes_by_value;
use crate::options::LayoutPolicy;

/// The most ops in a fused value, and the most operands of an op that others are fused into.
const MAX_FUSED: usize = 48;

/// What the layout of an inserted conversion must be.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Demand {
    /// This is no conversion.
    None,
    /// That of another value.
    Like(Value),
    /// That which the matrix product that reads it is given. The two factors' layouts are chosen with the product's.
    Factor,
    /// Any without junk.
    Clean,
    /// Any with few ciphertexts.
    Packed,
    /// The paper's HW.
    Hw,
    /// The paper's CHW.
    Chw,
}

/// The part that each value plays.
pub(crate) struct Roles {
    pub(super) fused: Vec<bool>,
    pub(super) demands: Vec<Demand>,
}

pub(super) fn prepare(module: &Module, policy: LayoutPolicy) -> Result<(Module, Roles)> {
    let (prepared, demanded) = insert_conversions(module, policy)?;
    let mut demands = vec![Demand::None; prepared.value_count()];
    demanded.into_iter().for_each(|(value, demand)| demands[value.index()] = demand);
    let fused = choose_fused(&Matrices::new(&prepared)?, &demands, policy);
    Ok((prepared, Roles { fused, demands }))
}

fn insert_conversions(module: &Module, policy: LayoutPolicy) -> Result<(Module, Vec<(Value, Demand)>)> {
    let (notes, mut rewriter, mut demands) = (notes_by_value(module), Rewriter::new(module), Vec::new());
    let mut cleaned = FxHashMap::default();
    // A polynomial may bear junk by itself, but not as the first of a chain. Its operand's guard tells those.
    let is_delicate = |op: &&Op| op.kind.tensor().is_some_and(|kind| !bears_junk(kind));
    let guarded: FxHashSet<Value> = module.ops.iter().filter(is_delicate).map(|op| op.operands[0]).collect();
    for op in &module.ops {
        let result = op.results[0];
        let Some(kind) = op.kind.tensor().filter(|_| module.ty(result).is_secret()) else {
            rewriter.keep(op);
            continue;
        };
        let mut convert = |new: &mut Module, kind: TensorOp, x: Value, old: Value, demand: Demand| -> Result<Value> {
            let conversion = new.push_op(kind.into(), &[x], &[], &op.loc)?;
            conversion.notes = notes[old.index()].clone();
            demands.push((conversion.results[0], demand));
            Ok(conversion.results[0])
        };
        let (mut operands, new) = (rewriter.operands(op), &mut rewriter.new);
        let changes_tiling = policy == LayoutPolicy::HwConvChwRest && matches!(kind, TensorOp::Conv { .. });
        let is_product = OpKind::of(module, op) == Some(OpKind::Bilinear);
        if is_product && *kind == TensorOp::MatMul {
            for at in 0..2 {
                operands[at] = convert(new, TensorOp::Identity, operands[at], op.operands[at], Demand::Factor)?;
            }
        } else if is_product && operands[0] != operands[1] {
            // The larger operand leads, and the other is brought to its layout.
            let lead = usize::from(new.ty(operands[1]).elements() > new.ty(operands[0]).elements());
            let whole = || TensorOp::Broadcast { shape: module.ty(result).shape().to_vec() };
            let fills = |at: usize| module.ty(op.operands[at]).elements() == module.ty(result).elements();
            if !fills(lead) {
                operands[lead] = convert(new, whole(), operands[lead], op.operands[lead], Demand::None)?;
            }
            let (kind, other) = (if fills(1 - lead) { TensorOp::Identity } else { whole() }, 1 - lead);
            operands[other] = convert(new, kind, operands[other], op.operands[other], Demand::Like(operands[lead]))?;
        } else if changes_tiling {
            operands[0] = convert(new, TensorOp::Identity, operands[0], op.operands[0], Demand::Hw)?;
        } else if kind.degree() > 0 && guarded.contains(&op.operands[0]) {
            // An activation and its guard share one conversion, and so their squares.
            let x = operands[0];
            operands[0] = match cleaned.get(&x) {
                Some(&clean) => clean,
                None => convert(new, TensorOp::Identity, x, op.operands[0], Demand::Clean)?,
            };
            cleaned.insert(x, operands[0]);
        }
        let copy = new.push_op(op.kind.clone(), &operands, &[], &op.loc)?;
        copy.notes = op.notes.clone();
        let mut value = copy.results[0];
        if changes_tiling {
            value = convert(new, TensorOp::Identity, value, result, Demand::Chw)?;
        }
        rewriter.set(result, value);
    }
    Ok((rewriter.finish(), demands))
}

/// An op that reads one element for each that it gives costs its user nothing, so it is fused whenever it can be.
/// An op with weights is fused into a single user that merely moves, scales or adds, which saves that user's level.
/// Pools and plain sums stay alone, as rotations and additions compute them without a level.
fn choose_fused(matrices: &Matrices<'_>, demands: &[Demand], policy: LayoutPolicy) -> Vec<bool> {
    let module = matrices.module;
    let lengths: Vec<Option<f64>> = module.ops.iter().map(|op| matrices.map(op).map(|map| map.row_length())).collect();
    let (mut pinned, mut user) = (vec![false; module.value_count()], vec![0; module.value_count()]);
    module.results.iter().for_each(|(value, _)| pinned[value.index()] = true);
    for (at, op) in module.ops.iter().enumerate() {
        for operand in &op.operands {
            pinned[operand.index()] |= lengths[at].is_none() || op.operands.len() > MAX_FUSED;
            user[operand.index()] = at;
        }
    }
    let uses = module.use_counts();
    let mut totalled = vec![false; module.value_count()];
    for (inner, x) in
        module.ops.iter().filter(|_| policy == LayoutPolicy::Auto).filter_map(|op| total(matrices, &uses, op))
    {
        inner.iter().for_each(|value| totalled[value.index()] = true);
        pinned[x.index()] = true;
    }
    let absorbs = |at: usize, value: Value| {
        let op: &Op = &module.ops[at];
        let repeats = module.ty(op.results[0]).elements() > module.ty(value).elements();
        match op.kind.tensor() {
            // A factor may have to move far. With weights in the same matrix, the two counts of diagonals would multiply.
            _ if demands[op.results[0].index()] == Demand::Factor => false,
            Some(TensorOp::Concat { .. } | TensorOp::Pad { .. }) => true,
            Some(TensorOp::Add | TensorOp::Sub) => !repeats,
            _ => lengths[at] == Some(1.0) && !repeats,
        }
    };
    let mut fused = vec![false; module.value_count()];
    // For each fused value: its ops, its row length, and whether it has weights.
    let mut group = vec![(0, 1.0, false); module.value_count()];
    // For each value whose elements are as good as picked from one row of a table: that argument.
    let mut rows = vec![None; module.value_count()];
    for (arg, _) in module.args.iter().filter(|(arg, _)| matches!(module.ty(*arg).shape(), [1, _])) {
        rows[arg.index()] = Some(*arg);
    }
    for (op, length) in module.ops.iter().zip(&lengths) {
        let (result, at) = (op.results[0], op.results[0].index());
        let Some(own) = length.filter(|_| module.ty(result).is_secret() && !pinned[at] && uses[at] > 0) else {
            continue;
        };
        let inner = || op.operands.iter().map(|operand| group[operand.index()]);
        let secrets = || op.operands.iter().filter(|&&operand| module.ty(operand).is_secret());
        let row = secrets().map(|operand| rows[operand.index()]).reduce(|a, b| a.filter(|_| a == b)).flatten();
        // A sum within one row, as of a column and its flag, only widens the first layer's matrix.
        let terms = if row.is_some() { 1 } else { secrets().count() };
        let own = if matches!(op.kind.tensor(), Some(TensorOp::Add | TensorOp::Sub)) { terms as f64 } else { own };
        let size = 1 + inner().map(|inner| inner.0).sum::<usize>();
        let length = own * inner().map(|inner| inner.1).fold(1.0, f64::max);
        let weighted = has_weights(module, op) || inner().any(|inner| inner.2);
        let worthwhile = match (policy, op.kind.tensor()) {
            (LayoutPolicy::Auto, _) => length <= 1.0 || (weighted && uses[at] == 1 && absorbs(user[at], result)),
            (
                _,
                Some(TensorOp::Reshape { .. } | TensorOp::Concat { .. } | TensorOp::Conv { .. } | TensorOp::MatMul),
            ) => false,
            _ => length <= 1.0,
        };
        if (worthwhile || totalled[at]) && size <= MAX_FUSED && demands[at] == Demand::None {
            (fused[at], group[at]) = (true, (size, length, weighted));
            rows[at] = row.filter(|_| length <= 1.0);
        }
    }
    fused
}

/// If an op broadcasts a sum, or a multiple of one, back to the shape that it was taken of: the values between, which
/// the `total` kernel computes with it, and the value that is summed.
fn total(matrices: &Matrices<'_>, uses: &[u32], op: &Op) -> Option<(Vec<Value>, Value)> {
    let TensorOp::Broadcast { shape } = op.kind.tensor()? else { return None };
    let private = |value: Value| matrices.definition(value).filter(|_| uses[value.index()] == 1);
    let mut sum = private(op.operands[0])?;
    let mut inner = vec![sum.results[0]];
    if matches!(sum.kind.tensor()?, scaling @ TensorOp::Poly { .. } if scaling.degree() == 1) {
        sum = private(sum.operands[0])?;
        inner.push(sum.results[0]);
    }
    let TensorOp::Sum { .. } = sum.kind.tensor()? else { return None };
    (matrices.module.ty(sum.operands[0]).shape() == shape).then_some((inner, sum.operands[0]))
}
