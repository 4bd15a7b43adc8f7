//! `TreeEnsemble`, `TreeEnsembleRegressor` and `TreeEnsembleClassifier`.

mod ensemble;

use std::collections::{BTreeMap, BTreeSet};

use chet_dialects::tensor::{Function, MAX_TREE_DEPTH, Test, Tree};
use chet_ir::{Result, bail, ensure};

use self::ensemble::{Ensemble, TreeNode, numbers};
use super::arithmetic::{activate, apply};
use super::classic::{classes, name_columns};
use super::decision::{best_of_rows, labelled};
use super::reduce::combine;
use super::softmax;
use crate::onnx::builder::Builder;
use crate::onnx::constant::{Constant, Element};
use crate::onnx::exact::Features;
use crate::onnx::node::{Node, required};
use crate::onnx::value::{Item, Tensor};

/// By their numbers in `TreeEnsemble`.
const AGGREGATES: [&str; 4] = ["AVERAGE", "SUM", "MIN", "MAX"];
const TRANSFORMS: [&str; 5] = ["NONE", "SOFTMAX", "LOGISTIC", "SOFTMAX_ZERO", "PROBIT"];
/// The nodes of all trees and rows. Branches that meet again count for each way to them.
const MAX_NODES: usize = 1 << 24;

/// What the trees give for some rows of features.
struct Sums<'a> {
    ensemble: &'a Ensemble,
    features: Features,
    /// The features of a row.
    width: usize,
    trees: Vec<Tree>,
    base: Vec<f64>,
    nodes: usize,
}

/// The splits of a tree with their children, and the ensemble's node for each leaf. A leaf's number is negative, from -1.
#[derive(Default)]
struct Pruned {
    splits: Vec<Test>,
    children: Vec<isize>,
    leaves: Vec<usize>,
}

impl<'a> Sums<'a> {
    fn new(
        builder: &Builder<'_>,
        node: &Node<'_>,
        ensemble: &'a Ensemble,
        width: usize,
        base: Vec<f64>,
    ) -> Result<Self> {
        // The Python package says by this attribute of its own that the estimator takes no missing values.
        let features = Features::of(builder, node, node.flag("refuses_missing", false)?)?;
        Ok(Self { ensemble, features, width, trees: Vec::new(), base, nodes: 0 })
    }

    /// One tree on one row, with its tests on the inputs, and without the splits that always go one way.
    fn prune(&mut self, root: usize, row: usize) -> Result<Pruned> {
        let mut pruned = Pruned::default();
        // A node, its depth, and the place in `children` that is to name it.
        let mut pending = vec![(root, 0, None)];
        while let Some((at, depth, link)) = pending.pop() {
            self.nodes += 1;
            ensure!(self.nodes <= MAX_NODES, "its trees are past the limit of 2^24 nodes"; help: "train fewer or smaller trees");
            ensure!(depth <= MAX_TREE_DEPTH, "a tree is past the limit of depth {MAX_TREE_DEPTH}";
                help: "train it with a smaller max_depth");
            let number = match &self.ensemble.nodes[at] {
                TreeNode::Leaf(_) => {
                    pruned.leaves.push(at);
                    -(pruned.leaves.len() as isize)
                }
                &TreeNode::Split(_, [child, other]) if child == other => {
                    pending.push((child, depth, link));
                    continue;
                }
                TreeNode::Split(test, children) => {
                    let test =
                        self.features.pull_back(&Test { column: row * self.width + test.column, ..test.clone() })?;
                    if let Some(holds) = test.constant() {
                        pending.push((children[usize::from(holds)], depth, link));
                        continue;
                    }
                    pending.extend([1, 0].map(|side| (children[side], depth + 1, Some(pruned.children.len() + side))));
                    pruned.children.extend([0, 0]);
                    pruned.splits.push(test);
                    pruned.splits.len() as isize - 1
                }
            };
            link.into_iter().for_each(|link: usize| pruned.children[link] = number);
        }
        Ok(pruned)
    }

    /// Adds a tree. `values` gives what a leaf with these weights adds to which elements of the result.
    fn add(&mut self, root: usize, row: usize, values: impl Fn(&[(usize, f64)]) -> Vec<(usize, f64)>) -> Result<()> {
        let Pruned { splits, children, leaves } = self.prune(root, row)?;
        let of_leaf = |&at: &usize| match &self.ensemble.nodes[at] {
            TreeNode::Leaf(weights) => values(weights),
            TreeNode::Split(..) => Vec::new(),
        };
        let given: Vec<Vec<(usize, f64)>> = leaves.iter().map(of_leaf).collect();
        let outputs = Vec::from_iter(BTreeSet::from_iter(given.iter().flatten().map(|(output, _)| *output)));
        if splits.is_empty() || outputs.is_empty() {
            given.iter().flatten().for_each(|&(output, value)| self.base[output] += value);
            return Ok(());
        }
        self.nodes += given.len() * outputs.len() / 16;
        ensure!(self.nodes <= MAX_NODES, "its leaves are past the limit of 2^28 values"; help: "train fewer or smaller trees");
        let mut leaves = vec![0.0; given.len() * outputs.len()];
        for (leaf, given) in leaves.chunks_mut(outputs.len()).zip(given) {
            given.into_iter().for_each(|(output, value)| leaf[outputs.partition_point(|&own| own < output)] += value);
        }
        let node = |number: isize| if number < 0 { splits.len() + number.unsigned_abs() - 1 } else { number as usize };
        let children = children.into_iter().map(node).collect();
        self.trees.push(Tree { splits, children, outputs, leaves });
        Ok(())
    }

    fn finish(self, builder: &mut Builder<'_>, shape: &[usize]) -> Result<Tensor> {
        let sums = match self.trees.is_empty() {
            true => self.features.without_splits(builder, self.base)?,
            false => self.features.sum_of_leaves(builder, self.trees, self.base)?,
        };
        builder.reshape(&sums, shape)
    }
}

/// The rows of the input, and the features in each.
fn rows_and_features(node: &Node<'_>) -> Result<(usize, usize)> {
    match *node.input(0)?.shape() {
        [features @ (1..)] => Ok((1, features)),
        [rows @ (1..), features @ (1..)] => Ok((rows, features)),
        ref shape => bail!("its input has shape {shape:?}, and is no matrix"),
    }
}

/// `base`, plus for each row the sum of what `values` makes of each weight that is reached.
fn sum<const N: usize>(
    builder: &mut Builder<'_>,
    node: &Node<'_>,
    ensemble: &Ensemble,
    base: &[f64],
    values: impl Fn(usize, f64) -> [(usize, f64); N],
) -> Result<Tensor> {
    let (rows, width) = rows_and_features(node)?;
    builder.reserve(&[rows, base.len()])?;
    let mut sums = Sums::new(builder, node, ensemble, width, base.repeat(rows))?;
    for (row, &root) in (0..rows).flat_map(|row| ensemble.roots.iter().map(move |root| (row, root))) {
        sums.add(root, row, |weights| {
            let own = weights.iter().flat_map(|&(target, weight)| values(target, weight));
            own.map(|(target, value)| (row * base.len() + target, value)).collect()
        })?;
    }
    sums.finish(builder, &[rows, base.len()])
}

/// The least or the greatest weight that is reached. Each tree gives its own, and a leaf with none gives the other extreme.
fn extreme(
    builder: &mut Builder<'_>,
    node: &Node<'_>,
    ensemble: &Ensemble,
    targets: usize,
    op: &str,
) -> Result<Tensor> {
    let (rows, width) = rows_and_features(node)?;
    let [wins, loses]: [fn(f64, f64) -> f64; 2] = if op == "Max" { [f64::max, f64::min] } else { [f64::min, f64::max] };
    let losing = ensemble.weights().map(|(_, weight)| weight).reduce(loses).unwrap_or(0.0);
    let shape = [rows, targets, ensemble.roots.len()];
    builder.reserve(&shape)?;
    let mut sums = Sums::new(builder, node, ensemble, width, vec![losing; shape.iter().product()])?;
    // Where no tree gives a target a weight, the result is zero.
    let mut always_given = BTreeSet::new();
    let mut ever_given = BTreeSet::new();
    for (tree, &root) in ensemble.roots.iter().enumerate() {
        let leaves = sums.prune(root, 0)?.leaves.into_iter().map(|at| &ensemble.nodes[at]);
        let own = leaves.filter_map(|leaf| if let TreeNode::Leaf(weights) = leaf { Some(weights) } else { None });
        let own: Vec<BTreeSet<usize>> =
            own.map(|weights| weights.iter().map(|(target, _)| *target).collect()).collect();
        ever_given.extend(own.iter().flatten().copied());
        always_given.extend(own.into_iter().reduce(|a, b| &a & &b).unwrap_or_default());
        for row in 0..rows {
            sums.add(root, row, |weights| {
                let mut best = BTreeMap::new();
                weights.iter().for_each(|&(target, weight)| {
                    _ = best.entry(target).and_modify(|own| *own = wins(*own, weight)).or_insert(weight)
                });
                best.into_iter()
                    .map(|(target, weight)| ((row * targets + target) * shape[2] + tree, weight - losing))
                    .collect()
            })?;
        }
    }
    ensure!(always_given == ever_given, "it takes the extreme of weights that a target may or may not be given";
        help: "give that target a weight in every leaf of some tree");
    for (at, own) in sums.base.chunks_mut(shape[2]).enumerate() {
        own.iter_mut().filter(|_| !ever_given.contains(&(at % targets))).for_each(|base| *base = 0.0);
    }
    let each = sums.finish(builder, &shape)?;
    let extremes = combine(builder, op, &each, &[2])?;
    builder.reshape(&extremes, &[rows, targets])
}

fn base_values(builder: &mut Builder<'_>, node: &Node<'_>, count: usize) -> Result<Vec<f64>> {
    builder.reserve(&[count])?;
    let base = numbers(builder, node, "base_values")?;
    ensure!(base.is_empty() || base.len() == count, "`base_values` has {} values, for {count} targets", base.len());
    Ok(if base.is_empty() { vec![0.0; count] } else { base })
}

fn check_targets(ensemble: &Ensemble, count: usize) -> Result<()> {
    ensure!(!ensemble.roots.is_empty(), "it has no tree");
    ensure!(ensemble.weights().all(|(target, _)| target < count), "a leaf has a weight for a target past its {count}");
    Ok(())
}

fn aggregate(builder: &mut Builder<'_>, node: &Node<'_>, ensemble: &Ensemble, function: &str) -> Result<Tensor> {
    let targets = required(node.int("n_targets")?, "n_targets")?;
    let Ok(targets @ 1..) = usize::try_from(targets) else { bail!("`n_targets` must be above zero") };
    check_targets(ensemble, targets)?;
    let base = base_values(builder, node, targets)?;
    if let "MIN" | "MAX" = function {
        let extremes = extreme(builder, node, ensemble, targets, if function == "MAX" { "Max" } else { "Min" })?;
        let has_base = base.iter().any(|&base| base != 0.0);
        return if has_base {
            apply(builder, "Add", &extremes, &Constant::floats(vec![targets], base).into())
        } else {
            Ok(extremes)
        };
    }
    let divisor = if function == "AVERAGE" { ensemble.roots.len() as f64 } else { 1.0 };
    sum(builder, node, ensemble, &base, |target, weight| [(target, weight / divisor)])
}

fn transform(builder: &mut Builder<'_>, scores: Tensor, transform: &str) -> Result<Tensor> {
    match transform {
        "NONE" => Ok(scores),
        "SOFTMAX" => softmax::along(builder, &scores, 1, false),
        "LOGISTIC" => activate(builder, &scores, Function::Sigmoid, [0.0; 2]),
        _ => bail!("`post_transform` is {transform}, under which the least error in a score can have any size";
            help: "export it with post_transform NONE, and apply that after decryption"),
    }
}

pub(super) fn ensemble(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let named = |name: &str, default: i64, names: &[&'static str]| {
        let number = node.int(name)?.unwrap_or(default);
        match usize::try_from(number).ok().and_then(|at| names.get(at)) {
            Some(&name) => Ok(name),
            None => bail!("`{name}` is {number}, which is not supported"),
        }
    };
    let ensemble = Ensemble::by_places(builder, node, rows_and_features(node)?.1)?;
    let scores = aggregate(builder, node, &ensemble, named("aggregate_function", 1, &AGGREGATES)?)?;
    Ok(transform(builder, scores, named("post_transform", 0, &TRANSFORMS)?)?.typed(node.input(0)?.element()))
}

pub(super) fn regressor(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Tensor> {
    let ensemble = Ensemble::by_ids(builder, node, "target", rows_and_features(node)?.1)?;
    let scores =
        aggregate(builder, node, &ensemble, node.choice("aggregate_function", &["SUM", "AVERAGE", "MIN", "MAX"])?)?;
    Ok(transform(builder, scores, node.choice("post_transform", &TRANSFORMS)?)?.typed(Element::Single))
}

pub(super) fn classifier(builder: &mut Builder<'_>, node: &Node<'_>) -> Result<Vec<Item>> {
    let classes = classes(node, "classlabels_int64s")?;
    let count = match &classes {
        Item::Texts(names) => names.len(),
        _ => node.ints("classlabels_int64s")?.map_or(0, <[i64]>::len),
    };
    let last_step = node.choice("post_transform", &TRANSFORMS)?;
    let ensemble = Ensemble::by_ids(builder, node, "class", rows_and_features(node)?.1)?;
    check_targets(&ensemble, count)?;
    let scored = BTreeSet::from_iter(ensemble.weights().map(|(class, _)| class));
    let scores = if count == 2 && scored.len() == 1 {
        // The one score speaks for the second class. It is a probability if it has no last step and no negative weight.
        let base = numbers(builder, node, "base_values")?;
        ensure!(base.iter().all(|&own| own == base[0]), "runtimes disagree on two `base_values` for one score"; help: "give one");
        let base = base.first().copied().unwrap_or(0.0);
        let is_probability = last_step == "NONE" && ensemble.weights().all(|(_, weight)| weight >= 0.0);
        sum(builder, node, &ensemble, &[f64::from(is_probability) - base, base], |_, weight| {
            [(0, -weight), (1, weight)]
        })?
    } else {
        let base = base_values(builder, node, count)?;
        sum(builder, node, &ensemble, &base, |class, weight| [(class, weight)])?
    };
    let best = best_of_rows(builder, &scores)?;
    let Some(label) = labelled(builder, &best, &classes)? else { bail!("it does not have one score for each class") };
    let transformed = transform(builder, scores, last_step)?.typed(Element::Single);
    name_columns(builder, &transformed, &classes);
    Ok(vec![Item::Tensor(label), Item::Tensor(transformed)])
}
