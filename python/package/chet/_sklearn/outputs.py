"""The outputs of an estimator's program, each with the estimator's own way to compute it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._cells import to_numpy
from .graph import ML, Graph, Value
from .steps import Prediction, for_each_class, needed

LABEL = "label"
# skl2onnx's names, which files and clients of earlier programs hold.
_PROBABILITIES = "probabilities"
_VALUES = "variable"
_COLUMNS = "transformed_column"


@dataclass(frozen=True, eq=False)
class Output:
    name: str
    value: Value
    truth: Callable[[Any, Any], Any] | None
    """From the estimator and some rows. None for votes, of which scikit-learn gives only the winner."""


def predicted(graph: Graph, estimator: Any, prediction: Prediction) -> Value:
    """What `predict` gives."""
    if prediction.values is not None:
        return prediction.values
    if prediction.label is not None:
        return prediction.label
    classes = np.asarray(estimator.classes_)
    if classes.dtype.kind in "biuf":
        classes = classes.astype(np.int64)
    else:
        classes = np.array([name if isinstance(name, bytes) else str(name) for name in classes], object)
    best = graph.op("ArgMax", prediction.ranks(), axis=1, width=1)
    return graph.op("ArrayFeatureExtractor", classes, best, domain=ML)


def _flat(value: Value) -> Value:
    """Gives the shape of `predict`. A column would silently broadcast against a user's targets."""
    return value.graph.op("Reshape", value, np.array([-1]))


def _predict(estimator: Any, rows: Any) -> Any:
    return estimator.predict(rows)


def _predict_proba(estimator: Any, rows: Any) -> Any:
    return estimator.predict_proba(rows)


def scores_of(estimator: Any, rows: Any) -> Any:
    scores = to_numpy(estimator.decision_function(rows))
    return np.column_stack([-scores, scores]) if scores.ndim == 1 else scores


def _of_classes(estimator: Any, prediction: Prediction) -> list[Output]:
    """A classifier's second output."""
    if prediction.others or not hasattr(estimator, "classes_"):
        return []
    if hasattr(estimator, "predict_proba"):
        return [Output(_PROBABILITIES, needed(prediction.probabilities, "probabilities"), _predict_proba)]
    if hasattr(estimator, "decision_function"):
        return [Output(_PROBABILITIES, for_each_class(needed(prediction.scores, "scores")), scores_of)]
    return [Output(_PROBABILITIES, prediction.ranks(), None)] if prediction.values is None else []


def of_prediction(graph: Graph, estimator: Any, prediction: Prediction, is_flat: bool) -> list[Output]:
    """`is_flat` tells whether `predict` gives one value for each row."""
    first = predicted(graph, estimator, prediction)
    name = _VALUES if prediction.values is not None and not hasattr(estimator, "classes_") else LABEL
    others = [Output(own, value, truth) for own, (value, truth) in prediction.others.items()]
    return [Output(name, _flat(first) if is_flat else first, _predict), *_of_classes(estimator, prediction), *others]


def of_transform(value: Value, last_step: Any) -> list[Output]:
    name = _COLUMNS if hasattr(last_step, "transformers_") else _VALUES
    return [Output(name, value, lambda estimator, rows: estimator.transform(rows))]
