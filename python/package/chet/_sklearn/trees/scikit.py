"""scikit-learn's trees. They round a value to float32 and go left if it is at most the threshold, which is a float64.

Histogram boosting does the same without the rounding.
"""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from ..graph import ML, Declined, Features, Graph, Value, is_missing
from ..steps import Prediction, predictor
from .ensemble import (
    LEAF,
    Tree,
    above,
    bounds_of_codes,
    coded,
    in_float32,
    matrix,
    scores_of_classes,
    set_bits,
    sum_of_leaves,
)

_FORESTS = ["RandomForest", "ExtraTrees"]


def _tree(member: Any, values: Any, targets: Any = None) -> Tree:
    nodes = member.tree_
    goes_left = getattr(nodes, "missing_go_to_left", np.zeros(nodes.node_count))
    targets = range(values.shape[1]) if targets is None else targets
    thresholds = above(nodes.threshold)
    return Tree(nodes.feature, thresholds, nodes.children_left, nodes.children_right, goes_left == 0, values, targets)


def _takes_missing(step: Any) -> bool:
    """That depends on the version and on the settings, so the estimator is asked."""
    try:
        step.predict(np.full((1, step.n_features_in_), np.nan))
    except ValueError:
        return False
    return True


def _rows(graph: Graph, x: Features) -> Value:
    return in_float32(matrix(graph, x))


def _mean(graph: Graph, step: Any, x: Features, values: Any) -> Value:
    """Over a forest's members, or of one tree. `values` gives those of a member's nodes."""
    members = getattr(step, "estimators_", [step])
    trees = [_tree(member, values(member.tree_.value) / len(members)) for member in members]
    return sum_of_leaves(_rows(graph, x), trees, np.zeros(len(trees[0].targets)), takes_missing=_takes_missing(step))


@predictor("sklearn.tree.DecisionTreeRegressor", *(f"sklearn.ensemble.{kind}Regressor" for kind in _FORESTS))
def forest_regressor(graph: Graph, step: Any, x: Features) -> Prediction:
    return Prediction(_mean(graph, step, x, lambda values: values[:, :, 0]))


def _probabilities_of(at: int, estimator: Any, rows: Any) -> Any:
    return estimator.predict_proba(rows)[at]


@predictor("sklearn.tree.DecisionTreeClassifier", *(f"sklearn.ensemble.{kind}Classifier" for kind in _FORESTS))
def forest_classifier(graph: Graph, step: Any, x: Features) -> Prediction:
    counts = np.atleast_1d(step.n_classes_)

    def shares(weights: Any) -> Any:
        totals = weights.sum(axis=2, keepdims=True)
        own = weights / np.where(totals == 0, 1, totals)
        return np.hstack([own[:, output, :count] for output, count in enumerate(counts)])

    probabilities = _mean(graph, step, x, shares)
    if len(counts) == 1:
        return Prediction(probabilities=probabilities)
    if any(classes.dtype.kind not in "biuf" for classes in step.classes_):
        raise Declined("it has several outputs whose classes are text", "train with numbers for them")
    labels = []
    others: dict[str, Any] = {}
    for at, (classes, end) in enumerate(zip(step.classes_, np.cumsum(counts), strict=True)):
        own = probabilities.take(range(end - len(classes), end))
        best = graph.op("ArgMax", own, axis=1, width=1)
        labels.append(graph.op("ArrayFeatureExtractor", classes.astype(np.int64), best, domain=ML))
        others[f"probabilities{at}"] = (own, functools.partial(_probabilities_of, at))
    return Prediction(graph.concat(labels), others=others)


def _boosted(step: Any) -> tuple[list[Tree], Any]:
    """The trees of gradient boosting, and what they add to."""
    if not isinstance(step.init_, str) and not type(step.init_).__name__.startswith("Dummy"):
        raise Declined("it starts from another estimator", "train it with the default `init`")
    trees = [
        _tree(member, step.learning_rate * member.tree_.value[:, :, 0], [target])
        for stage in step.estimators_
        for target, member in enumerate(stage)
    ]
    return trees, step._raw_predict_init(np.zeros((1, step.n_features_in_), np.float32))[0]


def _classes(logits: Value, factor: float = 1) -> Prediction:
    """From a logit for each class, which is `factor` times its score."""
    scores = logits.take([1]) if logits.width == 2 else logits
    probabilities = logits.apply("Sigmoid" if logits.width == 2 else "Softmax")
    return Prediction(probabilities=probabilities, scores=scores if factor == 1 else scores / factor, ranking=logits)


@predictor("sklearn.ensemble.GradientBoostingRegressor")
def boosted_regressor(graph: Graph, step: Any, x: Features) -> Prediction:
    return Prediction(sum_of_leaves(_rows(graph, x), *_boosted(step), takes_missing=_takes_missing(step)))


@predictor("sklearn.ensemble.GradientBoostingClassifier")
def boosted_classifier(graph: Graph, step: Any, x: Features) -> Prediction:
    trees, base = _boosted(step)
    factor = 2 if step.loss == "exponential" else 1
    trees = [tree.times(factor) for tree in trees]
    return _classes(
        scores_of_classes(_rows(graph, x), trees, factor * base, takes_missing=_takes_missing(step)), factor
    )


@predictor("sklearn.ensemble.AdaBoostClassifier")
def adaptive_classifier(graph: Graph, step: Any, x: Features) -> Prediction:
    if not all(hasattr(member, "tree_") for member in step.estimators_):
        raise Declined("its members are no trees, and their votes are steps that no polynomial follows", "boost trees")
    count = step.n_classes_
    trees = []
    for member, weight in zip(step.estimators_, step.estimator_weights_ / step.estimator_weights_.sum(), strict=False):
        votes = member.classes_[member.tree_.value[:, 0].argmax(axis=1), None] == step.classes_
        scores = np.where(votes, weight, -weight / (count - 1))
        # Of two classes, the score is the difference. Of more, the softmax is taken at a temperature.
        trees.append(_tree(member, 2 * scores if count == 2 else scores / (count - 1)))
    logits = sum_of_leaves(_rows(graph, x), trees, np.zeros(count), takes_missing=_takes_missing(step))
    return _classes(logits, 1 / (count - 1))


@predictor("sklearn.ensemble.AdaBoostRegressor")
def adaptive_regressor(graph: Graph, step: Any, x: Features) -> Prediction:
    raise Declined("it takes a weighted median of its members", "train a GradientBoostingRegressor")


def _histogram_tree(member: Any, target: int) -> Tree:
    nodes = member.nodes
    left = np.where(nodes["is_leaf"], LEAF, nodes["left"].astype(np.int64))
    right = nodes["right"].astype(np.int64)
    values = nodes["value"][:, None]
    tree = Tree(
        nodes["feature_idx"],
        above(nodes["num_threshold"]),
        left,
        right,
        nodes["missing_go_to_left"] == 0,
        values,
        [target],
    )
    # The listed categories go left, so those nodes change sides.
    by_set = (nodes["is_categorical"] != 0) & (left != LEAF)
    sets = {
        at: bounds_of_codes(set_bits(member.raw_left_cat_bitsets[nodes["bitset_idx"][at]]))
        for at in np.flatnonzero(by_set).tolist()
    }
    return replace(
        tree,
        left=np.where(by_set, right, left),
        right=np.where(by_set, left, right),
        missing_goes_right=tree.missing_goes_right ^ by_set,
        sets=sets,
    )


def _histogram_ensemble(graph: Graph, step: Any, x: Features) -> tuple[Value, list[Tree], Any]:
    if step.is_categorical_ is not None:
        # Its trees number the categorical features first.
        encoder = step._preprocessor.named_transformers_["encoder"]
        columns = [x[at] for at in np.flatnonzero(step.is_categorical_)]
        known = [[cell for cell in listed.tolist() if not is_missing(cell)] for listed in encoder.categories_]
        codes = [coded(graph, column, own, others=True) for column, own in zip(columns, known, strict=True)]
        x = codes + [x[at] for at in np.flatnonzero(~step.is_categorical_)]
    trees = [_histogram_tree(member, target) for stage in step._predictors for target, member in enumerate(stage)]
    return matrix(graph, x), trees, np.ravel(step._baseline_prediction)


@predictor("sklearn.ensemble.HistGradientBoostingRegressor")
def histogram_regressor(graph: Graph, step: Any, x: Features) -> Prediction:
    values = sum_of_leaves(*_histogram_ensemble(graph, step, x))
    return Prediction(values.apply("Exp") if type(step._loss.link).__name__ == "LogLink" else values)


@predictor("sklearn.ensemble.HistGradientBoostingClassifier")
def histogram_classifier(graph: Graph, step: Any, x: Features) -> Prediction:
    return _classes(scores_of_classes(*_histogram_ensemble(graph, step, x)))
