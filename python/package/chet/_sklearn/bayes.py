"""Classifiers that compare the likelihoods of the classes."""

from typing import Any

import numpy as np

from .graph import Declined, Features, Graph, Value
from .linear import affine
from .steps import Prediction, predictor


def _by_likelihood(logarithms: Value) -> Prediction:
    """Only their differences count, which are far smaller than they are."""
    if logarithms.width == 2:
        scores = logarithms @ [-1, 1]
        ranking = logarithms @ [[0.5, -0.5], [-0.5, 0.5]]
    else:
        scores = logarithms
        ranking = logarithms @ (np.eye(logarithms.width) - 1 / logarithms.width)
    return Prediction(probabilities=ranking.apply("Softmax"), scores=scores, ranking=ranking)


def _without_scores(prediction: Prediction) -> Prediction:
    return Prediction(probabilities=prediction.probabilities, ranking=prediction.ranking)


def _squared_distances(rows: Value, means: Any, whitenings: list[Any]) -> Value:
    """From each class's mean, after that class's own matrix."""
    offsets = np.concatenate([mean @ whitening for mean, whitening in zip(means, whitenings, strict=True)])
    whitened = rows @ np.hstack(whitenings) - offsets
    owners = np.repeat(np.arange(len(means)), [whitening.shape[1] for whitening in whitenings])
    return (whitened * whitened) @ np.eye(len(means))[owners]


def _scaled_distances(rows: Value, means: Any, deviations: Any) -> Value:
    """As `_squared_distances`, where each matrix is diagonal."""
    copies = rows.take(np.tile(np.arange(rows.width), len(means)))
    scaled = (copies - means.reshape(-1)) / np.broadcast_to(deviations, means.shape).reshape(-1)
    return (scaled * scaled).sums(len(means))


@predictor("sklearn.naive_bayes.GaussianNB")
def gaussian(graph: Graph, step: Any, x: Features) -> Prediction:
    constants = np.log(step.class_prior_) - np.log(2 * np.pi * step.var_).sum(1) / 2
    distances = _scaled_distances(graph.matrix(x), step.theta_, np.sqrt(step.var_))
    return _without_scores(_by_likelihood(distances * -0.5 + constants))


@predictor("sklearn.naive_bayes.MultinomialNB", "sklearn.naive_bayes.ComplementNB")
def multinomial(graph: Graph, step: Any, x: Features) -> Prediction:
    return _without_scores(_by_likelihood(affine(graph, step.predict_joint_log_proba, x)))


@predictor("sklearn.naive_bayes.BernoulliNB")
def bernoulli(graph: Graph, step: Any, x: Features) -> Prediction:
    if step.binarize is not None:
        x = (graph.matrix(x) > step.binarize).columns()
    return _without_scores(_by_likelihood(affine(graph, step._joint_log_likelihood, x)))


@predictor("sklearn.naive_bayes.CategoricalNB")
def categorical(graph: Graph, step: Any, x: Features) -> Prediction:
    tables = step.feature_log_prob_
    indicators = [
        graph.indicators(column, range(table.shape[1]), others=False, missing=False)
        for column, table in zip(x, tables, strict=True)
    ]
    return _without_scores(_by_likelihood(graph.concat(indicators) @ np.hstack(tables).T + step.class_log_prior_))


@predictor("sklearn.discriminant_analysis.QuadraticDiscriminantAnalysis")
def quadratic(graph: Graph, step: Any, x: Features) -> Prediction:
    whitenings = [turn / np.sqrt(scaling) for turn, scaling in zip(step.rotations_, step.scalings_, strict=True)]
    constants = np.log(step.priors_) - np.array([np.log(scaling).sum() for scaling in step.scalings_]) / 2
    return _by_likelihood(_squared_distances(graph.matrix(x), step.means_, whitenings) * -0.5 + constants)


@predictor("sklearn.neighbors.NearestCentroid")
def nearest_centroid(graph: Graph, step: Any, x: Features) -> Prediction:
    if step.metric != "euclidean":
        raise Declined(f"its metric is {step.metric!r}", 'train with metric="euclidean"')
    rows = graph.matrix(x)
    deviations = np.where(step.within_class_std_dev_ == 0, 1, step.within_class_std_dev_)
    prediction = _by_likelihood(-_scaled_distances(rows, step.centroids_, deviations) + 2 * np.log(step.class_prior_))
    if not np.isclose(step.class_prior_, 1 / len(step.classes_)).all():
        return prediction
    # With equal priors, `predict` leaves the deviations out.
    nearness = _by_likelihood(-_scaled_distances(rows, step.centroids_, 1)).ranking
    return Prediction(probabilities=prediction.probabilities, scores=prediction.scores, ranking=nearness)
