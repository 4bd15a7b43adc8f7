"""Steps that hold others, or that only choose columns."""

from typing import Any

from .graph import Features, Graph
from .steps import Prediction, inverse, needed, predict, predictor, transform, transform_back, transformer

_PIPELINE = "sklearn.pipeline.Pipeline"
_SEARCH = "sklearn.model_selection._search.BaseSearchCV"
_FROZEN = "sklearn.frozen.FrozenEstimator"


def _through(graph: Graph, steps: list[tuple[str, Any]], x: Features) -> Features:
    for _, step in steps:
        x = transform(graph, step, x)
    return x


@transformer(_PIPELINE)
def transforming_pipeline(graph: Graph, step: Any, x: Features) -> Features:
    return _through(graph, step.steps, x)


@predictor(_PIPELINE)
def predicting_pipeline(graph: Graph, step: Any, x: Features) -> Prediction:
    return predict(graph, step.steps[-1][1], _through(graph, step.steps[:-1], x))


@inverse(_PIPELINE)
def inverted_pipeline(graph: Graph, step: Any, x: Features) -> Features:
    for _, part in reversed(step.steps):
        x = transform_back(graph, part, x)
    return x


def _side_by_side(graph: Graph, parts: list[tuple[str, Any, Features]], weights: dict[str, float] | None) -> Features:
    result = []
    for name, step, x in parts:
        if x and step != "drop":
            own = transform(graph, step, x)
            result += (graph.matrix(own) * weights[name]).columns() if weights and name in weights else own
    return result


@transformer("sklearn.compose.ColumnTransformer")
def column_transformer(graph: Graph, step: Any, x: Features) -> Features:
    places = step._transformer_to_input_indices
    parts = [(name, part, [x[at] for at in places[name]]) for name, part, _ in step.transformers_]
    return _side_by_side(graph, parts, step.transformer_weights)


@transformer("sklearn.pipeline.FeatureUnion")
def feature_union(graph: Graph, step: Any, x: Features) -> Features:
    return _side_by_side(graph, [(name, part, x) for name, part in step.transformer_list], step.transformer_weights)


@transformer("sklearn.feature_selection.SelectorMixin")
def selector(graph: Graph, step: Any, x: Features) -> Features:
    return [x[at] for at in step.get_support(indices=True)]


@predictor("sklearn.feature_selection.RFE")
def predicting_selector(graph: Graph, step: Any, x: Features) -> Prediction:
    return predict(graph, step.estimator_, selector(graph, step, x))


def _held(step: Any) -> Any:
    own = vars(step)
    return next(own[name] for name in ["best_estimator_", "estimator_", "estimator"] if name in own)


@transformer(_SEARCH, _FROZEN)
def held_transformer(graph: Graph, step: Any, x: Features) -> Features:
    return transform(graph, _held(step), x)


@predictor(_SEARCH, _FROZEN, "sklearn.linear_model.RANSACRegressor", "sklearn.semi_supervised.SelfTrainingClassifier")
def held_predictor(graph: Graph, step: Any, x: Features) -> Prediction:
    return predict(graph, _held(step), x)


@predictor("sklearn.compose.TransformedTargetRegressor")
def transformed_target(graph: Graph, step: Any, x: Features) -> Prediction:
    transformed = needed(predict(graph, step.regressor_, x).values, "targets")
    return Prediction(graph.matrix(transform_back(graph, step.transformer_, transformed.columns())))
