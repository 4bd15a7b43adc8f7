"""XGBoost. It rounds a value to float32 and goes left if that is less than the threshold. Listed categories go right."""

import importlib
import json
from itertools import pairwise
from typing import Any

import numpy as np

from ..graph import ML, Declined, Features, Graph, Value
from ..steps import Prediction, predictor
from .ensemble import LEAF, Tree, bounds_of_codes, coded, in_float32, matrix, scores_of_classes, sum_of_leaves

_LINKS = {
    "reg:logistic": "Sigmoid",
    "binary:logistic": "Sigmoid",
    "multi:softprob": "Softmax",
    "count:poisson": "Exp",
    "reg:gamma": "Exp",
    "reg:tweedie": "Exp",
    "survival:cox": "Exp",
    "survival:aft": "Exp",
}


class Booster:
    """A booster as an estimator. Its results are those of its own `predict`."""

    def __init__(self, booster: Any) -> None:
        self.booster = booster
        self.n_features_in_ = booster.num_features()
        if booster.feature_names:
            self.feature_names_in_ = booster.feature_names

    def get_booster(self) -> Any:
        return self.booster

    def predict(self, rows: Any) -> Any:
        table = importlib.import_module("xgboost").DMatrix(rows, enable_categorical=True)
        return self.booster.predict(table, validate_features=False)


def _singles(numbers: Any) -> Any:
    """The file has the fewest digits that tell one float32 from another."""
    return np.array(numbers, np.float32).astype(np.float64)


def _tree(nodes: dict[str, Any], target: int) -> Tree:
    left = np.array(nodes["left_children"])
    right = np.array(nodes["right_children"])
    thresholds = _singles(nodes["split_conditions"])
    width = int(nodes["tree_param"]["size_leaf_vector"])
    if width <= 1:
        values = thresholds[:, None]
    elif "leaf_weights" in nodes:
        values = _singles(nodes["leaf_weights"]).reshape(-1, width)[np.where(left == LEAF, right, 0)]
    else:
        values = _singles(nodes["base_weights"]).reshape(-1, width)
    runs = zip(nodes["categories_nodes"], nodes["categories_segments"], nodes["categories_sizes"], strict=True)
    sets = {
        at: bounds_of_codes(nodes["categories"][start : start + size]) for at, start, size in runs if left[at] != LEAF
    }
    targets = range(width) if width > 1 else [target]
    return Tree(
        np.array(nodes["split_indices"]),
        thresholds,
        left,
        right,
        np.array(nodes["default_left"]) == 0,
        values,
        targets,
        sets,
    )


def _categories(stored: dict[str, Any], given: Any) -> list[Any] | None:
    """The categories of a feature in training. `given` are those of the samples, if they have a type that lists them."""
    if not stored.get("values"):
        # Before 3.1 a model keeps none, and takes the codes of whatever it is given.
        return given if given is None else list(given)
    if "offsets" not in stored:
        return list(stored["values"])
    text = bytes(byte % 256 for byte in stored["values"])
    ends = stored["offsets"]
    # It counts characters where it should count bytes, so words beyond ASCII can be recognised, but not read back.
    words = [] if given is None else [str(word) for word in given]
    if np.array_equal(np.diff(ends), [len(word) for word in words]) and "".join(words).encode().startswith(text):
        return words
    if not text.isascii() and given is None:
        raise Declined(
            "it keeps categories that are not ASCII only in part", "give samples of the pandas type of training"
        )
    return [text[start:end].decode(errors="replace") for start, end in pairwise(ends)]


def _is_given_sparse(graph: Graph) -> bool:
    """Whether the steps before it leave a sparse matrix, in which it takes each zero for a missing value."""
    for step, _, _ in reversed(graph.transformed):
        for name in ["sparse_output_", "sparse_output"]:
            if hasattr(step, name):
                return bool(getattr(step, name))
        if hasattr(step, "bin_edges_"):
            return bool(step.encode == "onehot")
    return False


class _Model:
    """What a booster holds, as far as an estimator uses it."""

    def __init__(self, graph: Graph, step: Any, x: Features) -> None:
        booster = step.get_booster()
        if getattr(step, "best_iteration", None) is not None:
            booster = booster[: step.best_iteration + 1]
        learner = json.loads(booster.save_raw("json"))["learner"]
        self.objective: str = learner["objective"]["name"]
        boosting = learner["gradient_booster"]
        if boosting["name"] == "gblinear":
            raise Declined("its booster is gblinear", "train trees, or one of scikit-learn's linear models")
        model = boosting.get("gbtree", boosting)["model"]
        self.trees = list(map(_tree, model["trees"], model["tree_info"]))
        if "weight_drop" in boosting:
            self.trees = list(map(Tree.times, self.trees, boosting["weight_drop"]))
        self.base = self._base(booster)
        self.rows = self._rows(graph, step, self._with_codes(graph, x, learner["feature_types"], model))

    def _base(self, booster: Any) -> Any:
        """How `base_score` becomes a margin depends on the objective and the version, so the booster is asked."""
        blank = importlib.import_module("xgboost").DMatrix(np.full((1, booster.num_features()), np.nan))
        base = np.ravel(booster.predict(blank, output_margin=True, validate_features=False)).astype(np.float64)
        for tree in self.trees:
            base[list(tree.targets)] -= tree.when_all_is_missing()
        return base

    @staticmethod
    def _with_codes(graph: Graph, x: Features, types: list[str], model: dict[str, Any]) -> Features:
        stored = model.get("cats", {}).get("enc") or [{}] * len(x)
        result = list(x)
        for at in (at for at, kind in enumerate(types) if kind == "c"):
            known = _categories(stored[at], graph.listed_categories(x[at]))
            if known is not None:
                result[at] = coded(graph, x[at], known, others=False)
        return result

    @staticmethod
    def _rows(graph: Graph, step: Any, x: Features) -> Value:
        rows = in_float32(matrix(graph, x))
        markers = [getattr(step, "missing", np.nan), *([0.0] if _is_given_sparse(graph) else [])]
        for marker in (float(marker) for marker in markers if marker is not None and not np.isnan(marker)):
            rows = graph.op("Imputer", rows, domain=ML, replaced_value_float=marker, imputed_value_floats=[np.nan])
        return rows

    def margins(self) -> Value:
        return sum_of_leaves(self.rows, self.trees, self.base)

    def linked(self, margins: Value) -> Value:
        """What the booster's `predict` gives."""
        if self.objective == "multi:softmax":
            return margins.graph.real(margins.graph.op("ArgMax", margins, axis=1, width=1))
        if self.objective == "binary:hinge":
            return margins > 0
        return margins.apply(_LINKS[self.objective]) if self.objective in _LINKS else margins


@predictor("xgboost.XGBRegressor", "xgboost.XGBRanker", "xgboost.XGBRFRegressor", f"{__name__}.Booster")
def regressor(graph: Graph, step: Any, x: Features) -> Prediction:
    model = _Model(graph, step, x)
    return Prediction(model.linked(model.margins()))


@predictor("xgboost.XGBClassifier", "xgboost.XGBRFClassifier")
def classifier(graph: Graph, step: Any, x: Features) -> Prediction:
    model = _Model(graph, step, x)
    if model.objective.startswith("multi:"):
        logits = model.margins()
        return Prediction(probabilities=logits.apply("Softmax"), ranking=logits)
    if len(model.base) == 1 and _LINKS.get(model.objective) == "Sigmoid":
        logits = scores_of_classes(model.rows, model.trees, model.base)
        return Prediction(probabilities=logits.apply("Sigmoid"), ranking=logits)
    shares = model.linked(model.margins())
    if shares.width > 1:
        return Prediction(shares > 0.5, probabilities=shares)
    return Prediction(probabilities=graph.concat([1 - shares, shares]))
