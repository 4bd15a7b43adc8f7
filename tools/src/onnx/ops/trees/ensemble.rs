//! The attributes of ONNX's tree ops, in their old form and their new, read into one.

use std::collections::{BTreeMap, HashMap};

use chet_dialects::tensor::{Bound, Test};
use chet_ir::{Result, bail, ensure};

use crate::onnx::builder::Builder;
use crate::onnx::node::{Node, required, sizes};
use crate::onnx::proto::Attribute;
use crate::onnx::stored;
use crate::onnx::value::{Item, Tensor};

/// The modes of a split, by their numbers in `TreeEnsemble`.
const MODES: [&str; 7] =
    ["BRANCH_LEQ", "BRANCH_LT", "BRANCH_GTE", "BRANCH_GT", "BRANCH_EQ", "BRANCH_NEQ", "BRANCH_MEMBER"];

pub(super) enum TreeNode {
    /// The test's `column` is the feature. The children are for where it fails and where it holds.
    Split(Test, [usize; 2]),
    /// What it gives to some targets.
    Leaf(Vec<(usize, f64)>),
}

pub(super) struct Ensemble {
    pub nodes: Vec<TreeNode>,
    pub roots: Vec<usize>,
}

/// The numbers of an attribute that is a list or a tensor, or has a tensor beside it for more precision.
pub(super) fn numbers(builder: &mut Builder<'_>, node: &Node<'_>, name: &str) -> Result<Vec<f64>> {
    match node.attribute(&format!("{name}_as_tensor")).or(node.attribute(name)) {
        None => Ok(Vec::new()),
        Some(Attribute::Floats(floats)) => Ok(floats.clone()),
        Some(Attribute::Ints(ints)) => Ok(ints.iter().map(|&int| int as f64).collect()),
        Some(Attribute::Tensor(bytes)) => match stored::load(bytes, builder.folder, &mut builder.budget)? {
            Item::Tensor(Tensor::Known(constant)) => Ok(constant.to_floats().to_vec()),
            _ => bail!("`{name}` must hold numbers"),
        },
        Some(_) => bail!("`{name}` must hold numbers"),
    }
}

/// A list of indices, which has one for each of `count` things.
fn indices(node: &Node<'_>, name: &str, count: usize) -> Result<Vec<usize>> {
    let listed = sizes(name, node.ints(name)?.unwrap_or_default())?;
    ensure!(listed.len() == count, "`{name}` has {} values, where {count} are needed", listed.len());
    Ok(listed)
}

/// The bounds of the set of some values. NaN is in no set.
fn members(values: &[f64]) -> Vec<f64> {
    let mut values: Vec<f64> = values.iter().filter(|value| !value.is_nan()).map(|value| value + 0.0).collect();
    values.sort_by(f64::total_cmp);
    values.dedup();
    let mut bounds = Vec::new();
    for value in values {
        if bounds.pop_if(|end| *end == value).is_none() {
            bounds.push(value);
        }
        bounds.extend((value < f64::INFINITY).then(|| value.next_up() + 0.0));
    }
    bounds
}

/// Reads the test of each split in turn.
struct Tests {
    features: Vec<usize>,
    thresholds: Vec<f64>,
    tracks_true: Vec<usize>,
    sets: std::vec::IntoIter<Vec<f64>>,
    /// The features of the input.
    width: usize,
}

impl Tests {
    fn read(builder: &mut Builder<'_>, node: &Node<'_>, thresholds: &str, count: usize, width: usize) -> Result<Self> {
        const TRACKS: &str = "nodes_missing_value_tracks_true";
        let is_tracked = node.ints(TRACKS)?.is_some_and(|flags| !flags.is_empty());
        let sets = numbers(builder, node, "membership_values")?;
        let tests = Self {
            features: node.ints("nodes_featureids")?.unwrap_or_default().iter().map(|&id| id as usize).collect(),
            thresholds: numbers(builder, node, thresholds)?,
            tracks_true: if is_tracked { indices(node, TRACKS, count)? } else { vec![0; count] },
            sets: Vec::from_iter(sets.split(|value| value.is_nan()).map(<[f64]>::to_vec)).into_iter(),
            width,
        };
        let is_complete = tests.features.len() == count && tests.thresholds.len() == count;
        ensure!(is_complete, "`nodes_featureids` and `{thresholds}` need a value for each of {count} nodes");
        Ok(tests)
    }

    fn test(&mut self, at: usize, mode: &str) -> Result<Test> {
        let threshold = self.thresholds[at] + 0.0;
        let column = self.features[at];
        ensure!(column < self.width, "it splits on feature {}, and its input has {}", column as i64, self.width);
        let is_number = !threshold.is_nan();
        let from = Vec::from_iter(is_number.then_some(threshold));
        let past = Vec::from_iter((threshold < f64::INFINITY).then(|| threshold.next_up() + 0.0));
        let (mut bounds, mut negated) = match mode {
            "BRANCH_LEQ" => (past, is_number),
            "BRANCH_LT" => (from, is_number),
            "BRANCH_GTE" => (from, false),
            "BRANCH_GT" => (past, false),
            "BRANCH_EQ" => (members(&[threshold]), false),
            "BRANCH_NEQ" => (members(&[threshold]), true),
            "BRANCH_MEMBER" => (members(&required(self.sets.next(), "membership_values")?), false),
            // The Python package's own mode, for a library's rule that none of the others spells.
            "BRANCH_BOUNDS" => (required(self.sets.next(), "membership_values")?, false),
            _ => bail!("a node has the mode {}, which is not supported", crate::data::quoted(mode)),
        };
        ensure!(bounds.is_sorted_by(|a, b| a < b), "the bounds of a node do not rise");
        // Every number has reached minus infinity.
        if bounds.first() == Some(&f64::NEG_INFINITY) {
            bounds.remove(0);
            negated = !negated;
        }
        // NaN differs from every number, so runtimes send it along the true branch of that test in any case.
        let missing = self.tracks_true[at] != 0 || mode == "BRANCH_NEQ";
        Ok(Test { operand: 0, column, bounds: bounds.into_iter().map(Bound).collect(), negated, missing })
    }
}

impl Ensemble {
    /// From `TreeEnsembleRegressor` or `TreeEnsembleClassifier`. `prefix` starts the names of the leaves' attributes.
    pub fn by_ids(builder: &mut Builder<'_>, node: &Node<'_>, prefix: &str, features: usize) -> Result<Self> {
        let modes = required(node.texts("nodes_modes")?, "nodes_modes")?;
        let count = modes.len();
        let mut tests = Tests::read(builder, node, "nodes_values", count, features)?;
        let ids = |name: &str, count: usize| {
            let ids = node.ints(name)?.unwrap_or_default();
            ensure!(ids.len() == count, "`{name}` has {} values, where {count} are needed", ids.len());
            Ok(ids)
        };
        let trees = ids("nodes_treeids", count)?;
        let places: HashMap<(i64, i64), usize> =
            trees.iter().copied().zip(ids("nodes_nodeids", count)?.iter().copied()).zip(0..).collect();
        ensure!(places.len() == count, "two of its nodes have one id");
        let place = |tree: i64, id: i64| match places.get(&(tree, id)) {
            Some(&at) => Ok(at),
            None => bail!("tree {tree} has no node {id}"),
        };
        let branches = [ids("nodes_falsenodeids", count)?, ids("nodes_truenodeids", count)?];
        let mut nodes = Vec::new();
        let mut is_child = vec![false; count];
        for (at, mode) in modes.iter().enumerate() {
            if mode == "LEAF" {
                nodes.push(TreeNode::Leaf(Vec::new()));
                continue;
            }
            let children = [place(trees[at], branches[0][at])?, place(trees[at], branches[1][at])?];
            children.iter().for_each(|&child| is_child[child] = true);
            nodes.push(TreeNode::Split(tests.test(at, mode)?, children));
        }

        let weights = numbers(builder, node, &format!("{prefix}_weights"))?;
        let targets = indices(node, &format!("{prefix}_ids"), weights.len())?;
        let leaves = ids(&format!("{prefix}_treeids"), weights.len())?.iter();
        let leaves = leaves.zip(ids(&format!("{prefix}_nodeids"), weights.len())?);
        for ((&tree, &id), given) in leaves.zip(targets.into_iter().zip(weights)) {
            if let TreeNode::Leaf(own) = &mut nodes[place(tree, id)?] {
                own.push(given);
            }
        }
        let mut roots = BTreeMap::new();
        (0..count).filter(|&at| !is_child[at]).for_each(|at| _ = roots.entry(trees[at]).or_insert(at));
        ensure!(trees.iter().all(|tree| roots.contains_key(tree)), "the nodes of a tree form a cycle");
        Ok(Self { nodes, roots: roots.into_values().collect() })
    }

    /// From `TreeEnsemble`.
    pub fn by_places(builder: &mut Builder<'_>, node: &Node<'_>, features: usize) -> Result<Self> {
        let modes = numbers(builder, node, "nodes_modes")?;
        let count = modes.len();
        let mut tests = Tests::read(builder, node, "nodes_splits", count, features)?;
        let weights = numbers(builder, node, "leaf_weights")?;
        let targets = indices(node, "leaf_targetids", weights.len())?;
        let branch = |side: &str| -> Result<Vec<usize>> {
            let ids = indices(node, &format!("nodes_{side}nodeids"), count)?;
            let are_leaves = indices(node, &format!("nodes_{side}leafs"), count)?;
            let place = |(id, is_leaf): (usize, usize)| {
                ensure!(
                    id < if is_leaf != 0 { weights.len() } else { count },
                    "`nodes_{side}nodeids` holds {id}, which is no node"
                );
                Ok(if is_leaf != 0 { count + id } else { id })
            };
            ids.into_iter().zip(are_leaves).map(place).collect()
        };
        let branches = [branch("false")?, branch("true")?];
        let mut nodes = Vec::new();
        for (at, &mode) in modes.iter().enumerate() {
            let Some(mode) = MODES.get(mode as usize) else {
                bail!("a node has the mode {mode}, which is not supported")
            };
            nodes.push(TreeNode::Split(tests.test(at, mode)?, [branches[0][at], branches[1][at]]));
        }
        nodes.extend(targets.into_iter().zip(weights).map(|given| TreeNode::Leaf(vec![given])));
        let roots = sizes("tree_roots", required(node.ints("tree_roots")?, "tree_roots")?)?;
        ensure!(roots.iter().all(|&root| root < count), "`tree_roots` names a node past the {count} that there are");
        Ok(Self { nodes, roots })
    }

    /// Each target and weight of each leaf.
    pub fn weights(&self) -> impl Iterator<Item = (usize, f64)> {
        self.nodes.iter().flat_map(|node| if let TreeNode::Leaf(own) = node { &own[..] } else { &[] }).copied()
    }
}
