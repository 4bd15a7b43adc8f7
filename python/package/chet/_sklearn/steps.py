"""Finds the converter of a step, and names the step if it cannot be converted."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeAlias, TypeVar

from .._errors import Error
from .._exported import cause_of
from .graph import Declined, Features, Graph, Value

# A subclass that has one of its own computes something else than its parent's converter does.
_METHODS = {"transform", "inverse_transform", "predict", "predict_proba", "decision_function"}
# Steps that only hold others, and so tell a reader nothing.
_CONTAINERS = {"Pipeline", "ColumnTransformer", "FeatureUnion"}


@dataclass(frozen=True, eq=False)
class Prediction:
    """What a classifier or a regressor gives for one row."""

    values: Value | None = None
    """What `predict` gives, unless that is a single class: a regressor's targets, or several labels."""
    probabilities: Value | None = None
    """What `predict_proba` gives."""
    scores: Value | None = None
    """What `decision_function` gives. For two classes that is one score."""
    ranking: Value | None = None
    """One value for each class, whose first largest is the label. The default is the scores, or else the probabilities."""
    label: Value | None = None
    """The label itself, from an exporter that gives no ranking."""
    others: dict[str, tuple[Value, Callable[[Any, Any], Any]]] = field(default_factory=dict)
    """Further outputs by name, each with what gives it from the estimator and some rows."""

    def ranks(self) -> Value:
        if self.ranking is not None:
            return self.ranking
        return needed(self.probabilities, "scores") if self.scores is None else for_each_class(self.scores)


def needed(value: Value | None, what: str) -> Value:
    if value is None:
        raise Declined(f"an estimator in it gives no {what}")
    return value


def for_each_class(scores: Value) -> Value:
    """The one score of two classes is that of the second, and its opposite that of the first."""
    return scores.graph.concat([-scores, scores]) if scores.width == 1 else scores


Transformer: TypeAlias = Callable[[Graph, Any, Features], Features]
Predictor: TypeAlias = Callable[[Graph, Any, Features], Prediction]
Converter = TypeVar("Converter")

_transformers: dict[str, Transformer] = {}
_inverses: dict[str, Transformer] = {}
_predictors: dict[str, Predictor] = {}
_ANY_OTHER = "builtins.object"


def _register(table: dict[str, Converter], classes: tuple[str, ...]) -> Callable[[Converter], Converter]:
    def register(converter: Converter) -> Converter:
        table.update(dict.fromkeys(classes, converter))
        return converter

    return register


def transformer(*classes: str) -> Callable[[Transformer], Transformer]:
    """Marks the converter of `transform` for these classes and their subclasses, by their full names."""
    return _register(_transformers, classes)


def inverse(*classes: str) -> Callable[[Transformer], Transformer]:
    """As `transformer`, for `inverse_transform`."""
    return _register(_inverses, classes)


def predictor(*classes: str) -> Callable[[Predictor], Predictor]:
    """As `transformer`, for `predict` and its kind."""
    return _register(_predictors, classes)


def _class_of(name: str) -> Any:
    """Imports nothing: whoever has such a step has imported its module."""
    module, _, own = name.rpartition(".")
    return getattr(sys.modules.get(module), own, None)


def _find(table: dict[str, Converter], step: Any) -> Converter:
    by_class = {_class_of(name): converter for name, converter in table.items()}
    for parent in type(step).__mro__:
        if parent in by_class:
            return by_class[parent]
        if not parent.__module__.startswith("sklearn.") and _METHODS & vars(parent).keys():
            break
    return table[_ANY_OTHER]


def title(graph: Graph) -> str:
    """What messages call the step that is being converted."""
    *outer, own = graph.path
    return " in the ".join([own, *(name for name in reversed(outer) if name not in _CONTAINERS)])


@contextlib.contextmanager
def _within(graph: Graph, step: Any) -> Iterator[None]:
    graph.path.append(type(step).__name__)
    try:
        yield
    except Declined as declined:
        declined.step = declined.step or title(graph)
        raise
    except Error:
        raise
    except Exception as why:
        unforeseen = Declined(cause_of(why))
        unforeseen.step = title(graph)
        raise unforeseen from why
    finally:
        graph.path.pop()


def transform(graph: Graph, step: Any, x: Features) -> Features:
    if step is None or step == "passthrough":
        return x
    with _within(graph, step):
        result = _find(_transformers, step)(graph, step, x)
        graph.transformed.append((step, title(graph), result))
        return result


def transform_back(graph: Graph, step: Any, x: Features) -> Features:
    if step is None or step == "passthrough":
        return x
    with _within(graph, step):
        return _find(_inverses, step)(graph, step, x)


def predict(graph: Graph, step: Any, x: Features) -> Prediction:
    with _within(graph, step):
        return _find(_predictors, step)(graph, step, x)


@inverse(_ANY_OTHER)
def _no_inverse(graph: Graph, step: Any, x: Features) -> Features:
    raise Declined("its inverse has no encrypted form", "compile the `regressor_`, and invert after decryption")
