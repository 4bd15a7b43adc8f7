"""Affine maps, and the estimators that end in one."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._cells import to_numpy
from .graph import Declined, Features, Graph, Value
from .steps import Prediction, for_each_class, predictor, transformer

# A step this long leaves no trace of the rounding of an offset in the slope.
_PROBE = 2.0**60
# Rows of the identity that are held at once.
_PROBES_AT_ONCE = 1024

# The sigmoid of a score below this is zero in float64.
_UNDERFLOW = -np.log(np.finfo(np.float64).max)
# A logit that is larger by this leaves another no share that float64 can show.
_OUTWEIGHS = -np.log(np.finfo(np.float64).eps)

_ACTIVATIONS = {"identity": "Identity", "logistic": "Sigmoid", "tanh": "Tanh", "relu": "Relu", "exp": "Exp"}


def affine(graph: Graph, function: Callable[[Any], Any], x: Features) -> Value:
    """A method that is known to be affine. Its weights are read off its results, whatever attributes they come from."""

    def results(rows: Any) -> Any:
        return to_numpy(function(rows)).astype(np.float64).reshape(len(rows), -1)

    width = len(x)
    offset = results(np.zeros((1, width)))
    starts = range(0, width, _PROBES_AT_ONCE)
    moved = [results(_PROBE * np.eye(min(_PROBES_AT_ONCE, width - start), width, start)) for start in starts]
    return graph.matrix(x) @ ((np.vstack(moved) - offset) / _PROBE) + offset


@transformer(
    "sklearn.decomposition._base._BasePCA",
    "sklearn.decomposition._sparse_pca._BaseSparsePCA",
    "sklearn.decomposition.FactorAnalysis",
    "sklearn.decomposition.FastICA",
    "sklearn.decomposition.TruncatedSVD",
    "sklearn.cross_decomposition._pls._PLS",
    "sklearn.cross_decomposition.PLSSVD",
    "sklearn.discriminant_analysis.LinearDiscriminantAnalysis",
    "sklearn.neighbors.NeighborhoodComponentsAnalysis",
    "sklearn.preprocessing.KernelCenterer",
    "sklearn.random_projection.BaseRandomProjection",
)
def projection(graph: Graph, step: Any, x: Features) -> Features:
    return affine(graph, step.transform, x).columns()


@transformer("sklearn.cluster.FeatureAgglomeration")
def agglomeration(graph: Graph, step: Any, x: Features) -> Features:
    if step.pooling_func not in (np.mean, np.sum):
        raise Declined("it pools by something else than a mean or a sum")
    return projection(graph, step, x)


@transformer("sklearn.neural_network.BernoulliRBM")
def boltzmann_machine(graph: Graph, step: Any, x: Features) -> Features:
    return (graph.matrix(x) @ step.components_.T + step.intercept_hidden_).apply("Sigmoid").columns()


@predictor(
    "sklearn.linear_model._base.LinearModel",
    "sklearn.linear_model._stochastic_gradient.BaseSGDRegressor",
    "sklearn.cross_decomposition._pls._PLS",
)
def regressor(graph: Graph, step: Any, x: Features) -> Prediction:
    return Prediction(affine(graph, step.predict, x))


@predictor("sklearn.linear_model._glm._GeneralizedLinearRegressor")
def generalized_regressor(graph: Graph, step: Any, x: Features) -> Prediction:
    link = {"IdentityLink": "Identity", "LogLink": "Exp"}[type(step._base_loss.link).__name__]
    return Prediction((graph.matrix(x) @ step.coef_ + step.intercept_).apply(link))


def from_logits(scores: Value) -> Value:
    """The probabilities of classes. Two classes have one logit."""
    return for_each_class(scores).apply("Sigmoid") if scores.width == 1 else scores.apply("Softmax")


def shares_of_sigmoids(scores: Value) -> Value:
    """Each score's sigmoid over their sum. As a softmax of logarithms it magnifies no error where all are tiny."""
    if scores.width == 1:
        return from_logits(scores)
    # In scikit-learn a sigmoid that underflows has no share, unless all do, and then they share alike.
    logarithms = -(-scores.clip(_UNDERFLOW)).apply("Softplus")
    return from_logits(logarithms + (scores > _UNDERFLOW) * _OUTWEIGHS)


@predictor(
    "sklearn.linear_model.LogisticRegression",
    "sklearn.discriminant_analysis.LinearDiscriminantAnalysis",
)
def logistic_classifier(graph: Graph, step: Any, x: Features) -> Prediction:
    scores = affine(graph, step.decision_function, x)
    # Before scikit-learn 1.8, some settings fit each class against the rest.
    is_against_rest = getattr(step, "multi_class", None) == "ovr" or getattr(step, "solver", None) == "liblinear"
    return Prediction(probabilities=(shares_of_sigmoids if is_against_rest else from_logits)(scores), scores=scores)


@predictor("sklearn.linear_model._base.LinearClassifierMixin")
def classifier(graph: Graph, step: Any, x: Features) -> Prediction:
    scores = affine(graph, step.decision_function, x)
    if getattr(getattr(step, "_label_binarizer", None), "y_type_", "").startswith("multilabel"):
        return Prediction(scores > 0, scores=scores)
    if not hasattr(step, "predict_proba"):
        return Prediction(scores=scores)
    if step.loss == "log_loss":
        return Prediction(probabilities=shares_of_sigmoids(scores), scores=scores)
    shares = (for_each_class(scores).clip(-1, 1) + 1) / 2
    if scores.width == 1:
        return Prediction(probabilities=shares, scores=scores)
    # Where every share is zero, the modified Huber loss gives all classes the same.
    shares = shares + (1 - (shares.sums() > 0))
    return Prediction(probabilities=shares / shares.sums(), scores=scores)


@predictor("sklearn.neural_network.MLPClassifier", "sklearn.neural_network.MLPRegressor")
def perceptron(graph: Graph, step: Any, x: Features) -> Prediction:
    *hidden, (last_weights, last_bias) = zip(step.coefs_, step.intercepts_, strict=True)
    rows = graph.matrix(x)
    for weights, bias in hidden:
        rows = (rows @ weights + bias).apply(_ACTIVATIONS[step.activation])
    scores = rows @ last_weights + last_bias
    if not hasattr(step, "classes_"):
        return Prediction(scores.apply(_ACTIVATIONS[step.out_activation_]))
    if step.out_activation_ == "logistic" and scores.width > 1:
        return Prediction(scores > 0, scores.apply("Sigmoid"))
    return Prediction(probabilities=from_logits(scores), ranking=for_each_class(scores))
