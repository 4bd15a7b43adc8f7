//! Folds linear ops into the trees before them. A mean or a stack of forests is then one forest, with one circuit and a
//! proved bound.

use std::collections::BTreeMap;

use chet_dialects::tensor::{Comparisons, LinearMap, TensorOp, Tree, constants};
use chet_dialects::{Module, Op};
use chet_ir::{Result, Value};
use rustc_hash::FxHashMap;

/// A result may have this many times the elements of its operands. A wider one is cheaper as a layer of its own.
const MAX_GROWTH: usize = 2;

/// A tree whose outputs go elsewhere: `readers` has the places and the weights of each.
fn moved(tree: &Tree, readers: &[Vec<(usize, f64)>]) -> Option<Tree> {
    let mut sources: BTreeMap<usize, Vec<(usize, f64)>> = BTreeMap::new();
    for (place, &output) in tree.outputs.iter().enumerate() {
        readers[output].iter().for_each(|&(row, weight)| sources.entry(row).or_default().push((place, weight)));
    }
    let value =
        |leaf: usize, terms: &[(usize, f64)]| terms.iter().map(|&(at, weight)| weight * tree.leaf(leaf)[at]).sum();
    let leaves = (0..=tree.splits.len()).flat_map(|leaf| sources.values().map(move |terms| value(leaf, terms)));
    (!sources.is_empty()).then(|| Tree {
        outputs: sources.keys().copied().collect(),
        leaves: leaves.collect(),
        ..tree.clone()
    })
}

/// The `trees` that computes a linear op of some others, which are by operand.
fn folded(map: &LinearMap, rows: usize, forests: &[Option<Comparisons<'_>>]) -> Option<TensorOp> {
    let float = forests.iter().flatten().next()?.float;
    let mut readers: Vec<_> = forests.iter().map(|own| vec![Vec::new(); own.map_or(0, |own| own.base.len())]).collect();
    let mut base = Vec::new();
    let mut entries = Vec::new();
    for row in 0..rows {
        base.push(map.row(row, &mut entries));
        for entry in entries.drain(..) {
            let (operand, index) = (entry.operand as usize, entry.index as usize);
            base[row] += entry.weight * forests[operand]?.base[index];
            readers[operand][index].push((row, entry.weight));
        }
    }
    let of_operand = |(forest, readers): (&Option<Comparisons<'_>>, Vec<_>)| {
        Vec::from_iter(forest.iter().flat_map(|forest| forest.trees).filter_map(|tree| moved(tree, &readers)))
    };
    let trees: Vec<Tree> = forests.iter().zip(readers).flat_map(of_operand).collect();
    let is_alike = forests.iter().flatten().all(|own| own.float == float);
    let is_finite = trees.iter().flat_map(|tree| &tree.leaves).chain(&base).all(|value| value.is_finite());
    let has_test = trees.iter().flat_map(|tree| &tree.splits).any(|test| test.constant().is_none());
    (is_alike && is_finite && has_test).then(|| TensorOp::Trees { trees: trees.into(), base: base.into(), float })
}

pub(super) fn fold(module: &mut Module) -> Result<()> {
    let is_forest = |op: &Op| matches!(op.kind.tensor(), Some(TensorOp::Trees { .. }));
    if !module.ops.iter().any(is_forest) {
        return Ok(());
    }
    let mut constants = constants(module)?;
    let uses = module.use_counts();
    // The values that hold the elements of a `trees` and have one reader, with that op and its operands.
    let mut forests: FxHashMap<Value, (TensorOp, Vec<Value>)> = FxHashMap::default();
    module.replace_ops(|module, op| {
        let result = op.results[0];
        let note = |forests: &mut FxHashMap<_, _>, value: Value, forest| {
            forests.extend((uses[result.index()] == 1).then_some((value, forest)));
        };
        let secret: Vec<Value> = op.operands.iter().copied().filter(|&x| module.ty(x).is_secret()).collect();
        let first = secret.first().and_then(|x| forests.get(x));
        let (Some(kind), Some((_, arguments))) = (op.kind.tensor(), first.filter(|_| !is_forest(op))) else {
            if let Some(kind) = op.kind.tensor().filter(|_| is_forest(op)) {
                note(&mut forests, result, (kind.clone(), op.operands.to_vec()));
            }
            return Ok(None);
        };
        let arguments = arguments.clone();
        if let TensorOp::Reshape { .. } | TensorOp::Identity = kind {
            forests.remove(&secret[0]).into_iter().for_each(|forest| note(&mut forests, result, forest));
            return Ok(None);
        }
        let rows = module.ty(result).elements();
        let is_narrow = rows <= MAX_GROWTH * secret.iter().map(|&x| module.ty(x).elements()).sum::<usize>();
        let are_forests = secret.iter().all(|x| forests.get(x).is_some_and(|(_, own)| *own == arguments));
        constants.resize(module.value_count(), None);
        let map = LinearMap::of(module, op, &constants).filter(|_| is_narrow && are_forests);
        let operands: Vec<_> = op.operands.iter().map(|x| Comparisons::of(&forests.get(x)?.0)).collect();
        let Some(joined) = map.and_then(|map| folded(&map, rows, &operands)) else { return Ok(None) };
        secret.iter().for_each(|x| _ = forests.remove(x));
        let shape = module.ty(result).shape().to_vec();
        let sums = module.push(joined.clone().into(), &arguments, &op.loc)?;
        let shaped =
            if shape == [rows] { sums } else { module.push(TensorOp::Reshape { shape }.into(), &[sums], &op.loc)? };
        note(&mut forests, shaped, (joined, arguments));
        Ok(Some(vec![shaped]))
    })
}
