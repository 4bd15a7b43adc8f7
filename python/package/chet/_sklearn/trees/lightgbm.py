"""LightGBM. It compares in float64, and goes left if a value is at most the threshold. Listed categories go left."""

from typing import Any

import numpy as np

from ..graph import Declined, Features, Graph, Value
from ..steps import Prediction, predictor
from .ensemble import LEAF, Tree, above, bounds_of_codes, coded, matrix, scores_of_classes, set_bits, sum_of_leaves

# It takes a value of at most this size for zero.
_ZERO = float(np.float32(1e-35))
# The bits of a split's `decision_type`. The two above them tell what counts as missing.
_IS_CATEGORICAL = 1
_DEFAULT_IS_LEFT = 2
_ZERO_IS_MISSING = 1
_NAN_IS_MISSING = 2

_LINKS = {
    "binary": "Sigmoid",
    "cross_entropy": "Sigmoid",
    "multiclassova": "Sigmoid",
    "multiclass": "Softmax",
    "cross_entropy_lambda": "Softplus",
    "poisson": "Exp",
    "gamma": "Exp",
    "tweedie": "Exp",
}


class Booster:
    """A booster as an estimator. Its results are those of its own `predict`."""

    def __init__(self, booster: Any) -> None:
        self.booster_ = booster
        self.n_features_in_ = booster.num_feature()
        self.feature_names_in_ = booster.feature_name()

    def predict(self, rows: Any) -> Any:
        return self.booster_.predict(rows)


def _fields(text: str) -> dict[str, str]:
    return dict(line.partition("=")[::2] for line in text.splitlines())


def _bounds_around_zero(first_right: float, zero_goes_right: bool) -> list[float]:
    """Of a split whose threshold is at zero, or that sends zero its own way."""
    bounds: list[float] = []
    for bound in sorted({-_ZERO, float(above(_ZERO))} | ({first_right} if not np.isnan(first_right) else set())):
        goes_right = zero_goes_right if abs(bound) <= _ZERO else bound >= first_right
        if goes_right != (len(bounds) % 2 == 1):
            bounds.append(bound)
    return bounds


def _tree(text: str, target: int) -> Tree:
    """Its file lists the splits and the leaves apart. Here the leaves follow the splits."""
    fields = _fields(text)
    if fields.get("is_linear") == "1":
        raise Declined("its leaves are linear models", "train it without `linear_tree`")

    def listed(name: str, kind: Any = np.int64) -> Any:
        return np.array(fields.get(name, "").split(), kind)

    leaves = listed("leaf_value", np.float64)
    thresholds = listed("threshold", np.float64)
    kinds = listed("decision_type")
    left, right = (np.where(own < 0, len(kinds) + ~own, own) for own in map(listed, ["left_child", "right_child"]))
    first_right = above(thresholds)
    default_is_right = kinds & _DEFAULT_IS_LEFT == 0
    zero_goes_right = np.where(kinds >> 2 == _ZERO_IS_MISSING, default_is_right, thresholds < 0)
    missing_goes_right = np.where(kinds >> 2 == _NAN_IS_MISSING, default_is_right, zero_goes_right)

    by_set = kinds & _IS_CATEGORICAL != 0
    by_zero = ~by_set & ((kinds >> 2 == _ZERO_IS_MISSING) | (np.abs(thresholds) <= _ZERO))
    sets = {at: _bounds_around_zero(first_right[at], zero_goes_right[at]) for at in np.flatnonzero(by_zero).tolist()}
    ends, words = listed("cat_boundaries"), listed("cat_threshold")
    for at in np.flatnonzero(by_set).tolist():
        bounds = bounds_of_codes(set_bits(words[ends[int(thresholds[at])] : ends[int(thresholds[at]) + 1]]))
        # A fraction is dropped towards zero.
        sets[at] = [float(above(-1)) if bound == 0 else bound for bound in bounds]

    def with_leaves(splits: Any, at_leaves: Any = 0) -> Any:
        return np.append(splits, np.full(len(leaves), at_leaves))

    # The nodes that list categories change sides, and a missing value is in no list.
    return Tree(
        features=with_leaves(listed("split_feature")),
        thresholds=with_leaves(first_right),
        left=with_leaves(np.where(by_set, right, left), LEAF),
        right=with_leaves(np.where(by_set, left, right)),
        missing_goes_right=with_leaves(missing_goes_right & ~by_set),
        values=np.append(np.zeros(len(kinds)), leaves)[:, None],
        targets=[target],
        sets=sets,
    )


def _with_codes(graph: Graph, x: Features, stored: list[list[Any]]) -> Features:
    """The model keeps the categories of each categorical column of a DataFrame, but not which columns those were."""
    places = [at for at, column in enumerate(x) if graph.listed_categories(column) is not None]
    if not stored or (
        not places and not any(column.source is not None and graph.is_text[column.source] for column in x)
    ):
        return x
    if len(places) != len(stored):
        raise Declined(
            f"it was trained with {len(stored)} columns of pandas's type `category`, and the samples have {len(places)}",
            "give samples with the types of training",
        )
    codes = {at: coded(graph, x[at], known, others=True) for at, known in zip(places, stored, strict=True)}
    return [codes.get(at, column) for at, column in enumerate(x)]


class _Model:
    """What a booster holds, up to its best iteration."""

    def __init__(self, graph: Graph, booster: Any, x: Features) -> None:
        head, *trees = booster.model_to_string().partition("\nend of trees")[0].split("\nTree=")
        fields = _fields(head)
        name, *settings = fields.get("objective", "custom").split()
        if "sqrt" in settings:
            raise Declined("it was trained on the roots of its targets", "train it without `reg_sqrt`")
        self.link = _LINKS.get(name)
        width = int(fields["num_tree_per_iteration"])
        factor = float(dict(setting.partition(":")[::2] for setting in settings).get("sigmoid", 1))
        if "average_output" in fields:
            factor *= width / len(trees)
        self.trees = [_tree(text, at % width).times(factor) for at, text in enumerate(trees)]
        self.base = np.zeros(width)
        self.rows = matrix(graph, _with_codes(graph, x, booster.pandas_categorical or []))

    def linked(self, scores: Value) -> Value:
        return scores if self.link is None else scores.apply(self.link)


@predictor("lightgbm.LGBMModel", "lightgbm.LGBMRegressor", "lightgbm.LGBMRanker", f"{__name__}.Booster")
def regressor(graph: Graph, step: Any, x: Features) -> Prediction:
    model = _Model(graph, step.booster_, x)
    return Prediction(model.linked(sum_of_leaves(model.rows, model.trees, model.base)))


@predictor("lightgbm.LGBMClassifier")
def classifier(graph: Graph, step: Any, x: Features) -> Prediction:
    model = _Model(graph, step.booster_, x)
    if model.link not in ("Sigmoid", "Softmax"):
        raise Declined("its objective gives no probabilities", "compile its `booster_`, which gives the scores")
    logits = scores_of_classes(model.rows, model.trees, model.base)
    # Its `decision_function`, where it has one, gives the raw scores.
    return Prediction(
        probabilities=model.linked(logits), scores=logits.take([1]) if len(model.base) == 1 else logits, ranking=logits
    )
