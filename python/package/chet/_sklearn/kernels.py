"""Support vector machines, and other steps that compare a row with stored ones."""

import itertools
from typing import Any

import numpy as np

from .._cells import to_numpy
from .graph import Declined, Features, Graph, Value
from .linear import from_logits
from .steps import Prediction, predictor, transformer

# libsvm iterates towards Platt's sigmoid, and stops once its gap times the larger probability is under 0.0025.
_LIBSVM_SLACK = 0.005


def _squared_distances(rows: Value, points: Any) -> Value:
    """Measured from the points' centre, since the squares of large values would cancel."""
    centre = points.mean(0)
    rows = rows - centre
    points = points - centre
    return rows @ (-2 * points.T) + (points**2).sum(1) + (rows * rows).sums()


def _weighted_kernels(rows: Value, kernel: Any, points: Any, weights: Any, **settings: Any) -> Value:
    """The kernel of the row with each point, times a matrix. `settings` are `gamma`, `coef0` and `degree`."""
    points = to_numpy(points).astype(np.float64)
    if kernel == "linear":
        return rows @ (points.T @ weights)
    gamma = 1 / rows.width if settings.get("gamma") is None else settings["gamma"]
    if kernel == "rbf":
        return (_squared_distances(rows, points) * -gamma).apply("Exp") @ weights
    if kernel not in ("poly", "polynomial", "sigmoid"):
        raise Declined(f"its kernel is {kernel!r}", 'train with "linear", "poly", "rbf" or "sigmoid"')
    products = rows @ (gamma * points.T) + settings.get("coef0", 1)
    return (products.apply("Tanh") if kernel == "sigmoid" else products ** settings.get("degree", 3)) @ weights


def _decisions(graph: Graph, machine: Any, x: Features, weights: Any) -> Value:
    settings = {"gamma": machine._gamma, "coef0": machine.coef0, "degree": machine.degree}
    sums = _weighted_kernels(graph.matrix(x), machine.kernel, machine.support_vectors_, weights, **settings)
    return sums + machine.intercept_


def _by_class(firsts: Value, seconds: Value, classes: int) -> Value:
    """Adds up, for each class, what it gets from the pairs in which it is first, and from those in which it is second."""
    owners = np.array(list(itertools.combinations(range(classes), 2))).T.reshape(-1)
    return firsts.graph.concat([firsts, seconds]).take(np.argsort(owners, kind="stable")).sums(classes)


def vote(decisions: Value, confidences: Value, classes: int) -> tuple[Value, Value]:
    """The votes of all pairs of classes, and those with ties broken. Above zero, both speak for a pair's second."""
    wins = decisions > 0
    votes = _by_class(1 - wins, wins, classes)
    return votes, votes + _by_class(-confidences, confidences, classes).apply("Softsign") / 3


@predictor("sklearn.svm.SVC", "sklearn.svm.NuSVC")
def classifier(graph: Graph, step: Any, x: Features) -> Prediction:
    classes = len(step.classes_)
    dual = to_numpy(step.dual_coef_)
    has_probabilities = hasattr(step, "predict_proba")
    if classes == 2:
        score = _decisions(graph, step, x, dual.T)
        if not has_probabilities:
            return Prediction(scores=score)
        graph.departure = _LIBSVM_SLACK
        return Prediction(probabilities=from_logits(score * -step._probA + step._probB), scores=score)
    if has_probabilities:
        way_out = "train without probability=True, and inside CalibratedClassifierCV if you need probabilities"
        raise Declined("it finds the probabilities of more than two classes by iteration", way_out)
    # Each vector has a coefficient for each other class.
    owners = np.repeat(np.arange(classes), step.n_support_)
    pairs = itertools.combinations(range(classes), 2)
    weights = [dual[second - 1] * (owners == first) + dual[first] * (owners == second) for first, second in pairs]
    for_first = _decisions(graph, step, x, np.transpose(weights))
    for_second = -for_first
    votes, untied = vote(for_second, for_second, classes)
    scores = untied if step.decision_function_shape == "ovr" else for_first
    return Prediction(scores=scores, ranking=untied if step.break_ties else votes)


@predictor("sklearn.svm.SVR", "sklearn.svm.NuSVR")
def regressor(graph: Graph, step: Any, x: Features) -> Prediction:
    return Prediction(_decisions(graph, step, x, to_numpy(step.dual_coef_).T))


@predictor("sklearn.kernel_ridge.KernelRidge")
def ridge(graph: Graph, step: Any, x: Features) -> Prediction:
    settings = {"gamma": step.gamma, "coef0": step.coef0, "degree": step.degree}
    return Prediction(_weighted_kernels(graph.matrix(x), step.kernel, step.X_fit_, step.dual_coef_, **settings))


@transformer("sklearn.kernel_approximation.Nystroem")
def nystroem(graph: Graph, step: Any, x: Features) -> Features:
    settings = step._get_kernel_params()
    return _weighted_kernels(
        graph.matrix(x), step.kernel, step.components_, step.normalization_.T, **settings
    ).columns()


@transformer("sklearn.decomposition.KernelPCA")
def principal_components(graph: Graph, step: Any, x: Features) -> Features:
    lengths = np.sqrt(step.eigenvalues_)
    axes = np.divide(step.eigenvectors_, lengths, out=np.zeros_like(step.eigenvectors_), where=lengths != 0)
    # Centring the kernels takes their mean off, and then a constant.
    offset = to_numpy(step._centerer.transform(np.zeros((1, len(axes))))) @ axes
    settings = {"gamma": step.gamma_, "coef0": step.coef0, "degree": step.degree}
    components = _weighted_kernels(graph.matrix(x), step.kernel, step.X_fit_, axes - axes.mean(0), **settings)
    return (components + offset).columns()


@transformer("sklearn.kernel_approximation.RBFSampler")
def fourier_features(graph: Graph, step: Any, x: Features) -> Features:
    waves = (graph.matrix(x) @ step.random_weights_ + step.random_offset_).apply("Cos")
    return (waves * np.sqrt(2 / step.n_components)).columns()


@transformer("sklearn.cluster._kmeans._BaseKMeans")
def distances_to_centres(graph: Graph, step: Any, x: Features) -> Features:
    return _squared_distances(graph.matrix(x), step.cluster_centers_.astype(np.float64)).apply("Sqrt").columns()
