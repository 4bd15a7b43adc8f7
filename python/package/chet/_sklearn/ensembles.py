"""Estimators that combine or calibrate the predictions of others."""

import functools
import operator
from typing import Any

import numpy as np

from .graph import Declined, Features, Graph, Value
from .kernels import vote
from .linear import from_logits, shares_of_sigmoids
from .outputs import predicted
from .steps import Prediction, for_each_class, needed, predict, predictor, transformer

# What scikit-learn adds to a probability before it takes the logarithm.
_LEAST_PROBABILITY = 1e-12


def _mean(parts: list[Value], weights: Any = None) -> Value:
    """Each weight is a single number, so that the decryptor can take the mean of probabilities."""
    if len(parts) == 1:
        return parts[0]
    terms = parts if weights is None else [part * weight for part, weight in zip(parts, weights, strict=True)]
    total: Value = functools.reduce(operator.add, terms)
    return total / (len(parts) if weights is None else sum(weights))


def _member(graph: Graph, estimator: Any, x: Features) -> Prediction:
    """A member that has seen a single class is a constant."""
    if type(estimator).__name__ != "_ConstantPredictor":
        return predict(graph, estimator, x)
    label = float(np.ravel(estimator.y_)[0])
    zero = graph.matrix(x) @ np.zeros(len(x))
    return Prediction(probabilities=zero + [1 - label, label], scores=zero + label)


def _probabilities(prediction: Prediction) -> Value:
    return needed(prediction.probabilities, "probabilities")


def _confidence(estimator: Any, prediction: Prediction) -> Value:
    """How much a member with two classes speaks for the second."""
    if hasattr(estimator, "decision_function"):
        return needed(prediction.scores, "scores")
    return _probabilities(prediction).take([1]) if prediction.values is None else prediction.values


def _margin(prediction: Prediction) -> Value:
    """Above zero where a member with two classes predicts the second."""
    if prediction.values is not None:
        return prediction.values - 0.5
    if prediction.scores is not None and prediction.ranking is None:
        return prediction.scores
    return prediction.ranks().take([1]) - prediction.ranks().take([0])


def _votes(prediction: Prediction) -> list[Value]:
    """For each class, 1 if it is the label."""
    ranks = prediction.ranks()
    best = ranks.graph.real(ranks.graph.op("ArgMax", ranks, axis=1, width=1))
    return [best.apply("Equal", at) for at in range(ranks.width)]


def _method(graph: Graph, estimator: Any, prediction: Prediction, method: str) -> Value:
    """What a method gives, with one column for two classes."""
    if method == "predict":
        return graph.real(predicted(graph, estimator, prediction))
    if method == "decision_function":
        return needed(prediction.scores, "scores")
    probabilities = _probabilities(prediction)
    if probabilities.width == 2 and prediction.values is None:
        probabilities = probabilities.take([1])
    return probabilities.apply("Log") if method == "predict_log_proba" else probabilities


def _is_logistic(estimator: Any) -> bool:
    """Whether its probability is the sigmoid of its score."""
    kinds = ["LogisticRegression", "LogisticRegressionCV", "LinearDiscriminantAnalysis"]
    name = type(estimator).__name__
    return name in kinds or (name == "SGDClassifier" and estimator.loss == "log_loss")


@predictor("sklearn.multiclass.OneVsRestClassifier")
def one_against_rest(graph: Graph, step: Any, x: Features) -> Prediction:
    members = [_member(graph, estimator, x) for estimator in step.estimators_]
    if len(members) == 1 and members[0].values is None:
        return members[0]
    confidences = graph.concat(list(map(_confidence, step.estimators_, members)))
    scores = confidences if hasattr(step, "decision_function") else None
    probabilities = None
    if hasattr(step, "predict_proba"):
        probabilities = graph.concat([_probabilities(member).take([1]) for member in members])
    if step.multilabel_:
        return Prediction(confidences > (0.5 if scores is None else 0), probabilities, scores)
    if probabilities is not None:
        is_logistic = all(map(_is_logistic, step.estimators_))
        probabilities = shares_of_sigmoids(confidences) if is_logistic else probabilities / probabilities.sums()
    return Prediction(probabilities=probabilities, scores=scores, ranking=confidences)


@predictor("sklearn.multiclass.OneVsOneClassifier")
def one_against_one(graph: Graph, step: Any, x: Features) -> Prediction:
    members = [predict(graph, estimator, x) for estimator in step.estimators_]
    margins = graph.concat(list(map(_margin, members)))
    confidences = graph.concat(list(map(_confidence, step.estimators_, members)))
    _, scores = vote(margins, confidences, len(step.classes_))
    return Prediction(scores=scores.take([1]) if scores.width == 2 else scores, ranking=scores)


@predictor("sklearn.multiclass.OutputCodeClassifier")
def output_code(graph: Graph, step: Any, x: Features) -> Prediction:
    code = graph.concat([_confidence(estimator, _member(graph, estimator, x)) for estimator in step.estimators_])
    # Of a squared distance, the code's own square is the same for every class.
    return Prediction(ranking=code @ (2 * step.code_book_.T) - (step.code_book_**2).sum(1))


def _calibrated(graph: Graph, fold: Any, x: Features) -> Value:
    if len(fold.estimator.classes_) != len(fold.classes):
        raise Declined("one of its folds has not seen every class", "train with fewer folds")
    prediction = predict(graph, fold.estimator, x)
    has_scores = hasattr(fold.estimator, "decision_function")
    response = _method(graph, fold.estimator, prediction, "decision_function" if has_scores else "predict_proba")
    if getattr(fold, "method", None) == "temperature":
        logits = (
            for_each_class(response) if has_scores else (_probabilities(prediction) + _LEAST_PROBABILITY).apply("Log")
        )
        return from_logits(logits * fold.calibrators[0].beta_)
    slopes = np.array([calibrator.a_ for calibrator in fold.calibrators])
    offsets = np.array([calibrator.b_ for calibrator in fold.calibrators])
    if has_scores:
        return shares_of_sigmoids(response.take(range(len(slopes))) * -slopes - offsets)
    # With single numbers, the decryptor can take the estimator's own softmax too.
    return shares_of_sigmoids(
        graph.concat([response.take([at]) * -slopes[at] - offsets[at] for at in range(len(slopes))])
    )


@predictor("sklearn.calibration.CalibratedClassifierCV")
def calibrated(graph: Graph, step: Any, x: Features) -> Prediction:
    if step.method == "isotonic":
        raise Declined("its isotonic curve has steps that no polynomial follows", 'train with method="sigmoid"')
    return Prediction(probabilities=_mean([_calibrated(graph, fold, x) for fold in step.calibrated_classifiers_]))


@predictor("sklearn.model_selection._classification_threshold.BaseThresholdClassifier")
def thresholded(graph: Graph, step: Any, x: Features) -> Prediction:
    estimator = step.estimator_ if hasattr(step, "estimator_") else step.estimator
    prediction = predict(graph, estimator, x)
    by_probability = step.response_method == "predict_proba" or (
        step.response_method == "auto" and hasattr(estimator, "predict_proba")
    )
    is_tuned = hasattr(step, "best_threshold_")
    threshold = step.best_threshold_ if is_tuned else step.threshold
    if isinstance(threshold, str):
        threshold = 0.5 if by_probability else 0
    positive = step._curve_scorer._get_pos_label() if is_tuned else step.pos_label
    at = 1 if positive is None else list(step.classes_).index(positive)
    responses = _probabilities(prediction) if by_probability else for_each_class(needed(prediction.scores, "scores"))
    holds = responses.take([at]) >= threshold
    ranking = graph.concat([1 - holds, holds] if at else [holds, 1 - holds])
    return Prediction(probabilities=prediction.probabilities, scores=prediction.scores, ranking=ranking)


@predictor("sklearn.ensemble.VotingClassifier")
def voting_classifier(graph: Graph, step: Any, x: Features) -> Prediction:
    members = [predict(graph, estimator, x) for estimator in step.estimators_]
    if step.voting == "soft":
        return Prediction(probabilities=_mean(list(map(_probabilities, members)), step._weights_not_none))
    return Prediction(ranking=_mean([graph.concat(_votes(member)) for member in members], step._weights_not_none))


def _targets(graph: Graph, estimator: Any, x: Features) -> Value:
    return needed(predict(graph, estimator, x).values, "targets")


@predictor("sklearn.ensemble.VotingRegressor")
def voting_regressor(graph: Graph, step: Any, x: Features) -> Prediction:
    return Prediction(_mean([_targets(graph, estimator, x) for estimator in step.estimators_], step._weights_not_none))


def _bags(step: Any, x: Features) -> list[tuple[Any, Features]]:
    bags = zip(step.estimators_, step.estimators_features_, strict=True)
    return [(estimator, [x[at] for at in places]) for estimator, places in bags]


@predictor("sklearn.ensemble.BaggingRegressor")
def bagging_regressor(graph: Graph, step: Any, x: Features) -> Prediction:
    return Prediction(_mean([_targets(graph, estimator, own) for estimator, own in _bags(step, x)]))


@predictor("sklearn.ensemble.BaggingClassifier")
def bagging_classifier(graph: Graph, step: Any, x: Features) -> Prediction:
    shares = []
    scores = []
    for estimator, own in _bags(step, x):
        member = predict(graph, estimator, own)
        share = _probabilities(member) if hasattr(estimator, "predict_proba") else graph.concat(_votes(member))
        has_all_classes = len(estimator.classes_) == step.n_classes_
        shares.append(share if has_all_classes else share @ np.eye(step.n_classes_)[estimator.classes_])
        scores += [member.scores] if has_all_classes and member.scores is not None else []
    probabilities = _mean(shares)
    mean_score = _mean(scores) if len(scores) == len(shares) else None
    return Prediction(probabilities=probabilities, scores=mean_score, ranking=probabilities)


_STACKS = ["sklearn.ensemble.StackingClassifier", "sklearn.ensemble.StackingRegressor"]


@transformer(*_STACKS)
def stacked_features(graph: Graph, step: Any, x: Features) -> Features:
    result = []
    for estimator, method in zip(step.estimators_, step.stack_method_, strict=True):
        result += _method(graph, estimator, predict(graph, estimator, x), method).columns()
    return result + (x if step.passthrough else [])


@predictor(*_STACKS)
def stack(graph: Graph, step: Any, x: Features) -> Prediction:
    return predict(graph, step.final_estimator_, stacked_features(graph, step, x))


@predictor("sklearn.multioutput.MultiOutputRegressor")
def several_targets(graph: Graph, step: Any, x: Features) -> Prediction:
    return Prediction(graph.concat([_targets(graph, estimator, x) for estimator in step.estimators_]))


def _probabilities_of(at: int, estimator: Any, rows: Any) -> Any:
    return estimator.predict_proba(rows)[at]


@predictor("sklearn.multioutput.MultiOutputClassifier")
def several_labels(graph: Graph, step: Any, x: Features) -> Prediction:
    if any(classes.dtype.kind not in "biuf" for classes in step.classes_):
        raise Declined("its classes are text", "train with numbers for them, or compile each of its `estimators_`")
    members = [predict(graph, estimator, x) for estimator in step.estimators_]
    labels = [_method(graph, own, member, "predict") for own, member in zip(step.estimators_, members, strict=True)]
    others: dict[str, Any] = {
        f"probabilities{at}": (_probabilities(member), functools.partial(_probabilities_of, at))
        for at, member in enumerate(members if hasattr(step, "predict_proba") else [])
    }
    return Prediction(graph.concat(labels), others=others)


@predictor("sklearn.multioutput.RegressorChain", "sklearn.multioutput.ClassifierChain")
def chain(graph: Graph, step: Any, x: Features) -> Prediction:
    links = []
    for estimator in step.estimators_:
        member = predict(graph, estimator, x)
        links.append((estimator, member))
        x = x + _method(graph, estimator, member, getattr(step, "chain_method_", "predict")).columns()

    def gathered(method: str) -> Value | None:
        if not hasattr(step, method):
            return None
        parts = [_method(graph, estimator, member, method) for estimator, member in links]
        return graph.concat([parts[at] for at in np.argsort(step.order_)])

    return Prediction(gathered("predict"), gathered("predict_proba"), gathered("decision_function"))
