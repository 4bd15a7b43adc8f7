"""Each kind of scikit-learn step against the estimator's own answers, on rows that the compiler has not seen."""

from typing import Any

import numpy as np
import pytest
import scipy.special
from skl2onnx import to_onnx, update_registered_converter
from skl2onnx.algebra.onnx_ops import OnnxMul
from sklearn import ensemble, linear_model, multiclass, multioutput, naive_bayes, preprocessing, svm
from sklearn.base import BaseEstimator, TransformerMixin, is_classifier
from sklearn.calibration import CalibratedClassifierCV
from sklearn.cluster import KMeans
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.datasets import load_iris
from sklearn.decomposition import PCA, KernelPCA
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis, QuadraticDiscriminantAnalysis
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import FixedThresholdClassifier
from sklearn.neighbors import KNeighborsClassifier
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from support import assert_near

import chet

ORDER = np.random.default_rng(0).permutation(150)
X, SPECIES = (part[ORDER] for part in load_iris(return_X_y=True))
SEEN, NEW = X[:110], X[110:]
TARGETS = {
    "three": SPECIES * 10 + 4006381333931,
    "species": SPECIES,
    "two": np.where(SPECIES == 2, "yes", "no"),
    "labels": np.column_stack([SPECIES == 0, SPECIES == 2, X[:, 1] > 3]).astype(int),
    "classes": np.column_stack([SPECIES - 1, X[:, 1] > 3]),
    "number": X[:, 0] + SPECIES,
}
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def assert_agrees(model: Any, program: chet.Program, backend: Any) -> None:
    y = program.run(NEW, backend=backend)
    if not is_classifier(model):
        assert_near(y, (model.predict if hasattr(model, "predict") else model.transform)(NEW))
        return
    assert (y["label"] == model.predict(NEW)).all()
    if hasattr(model, "predict_proba"):
        shares = model.predict_proba(NEW)
        for name, wanted in enumerate(shares) if isinstance(shares, list) else [("", shares)]:
            assert_near(y[f"probabilities{name}"], wanted)
    elif hasattr(model, "decision_function"):
        scores = model.decision_function(NEW)
        assert_near(y["probabilities"], np.column_stack([-scores, scores]) if scores.ndim == 1 else scores)


def check(model: Any, target: str, backend: str = "noise") -> chet.Program:
    model.fit(SEEN, TARGETS[target][:110])
    program = chet.compile(model, SEEN, max_error=0.01, batch=64)
    assert_agrees(model, program, backend)
    return program


@pytest.mark.parametrize("target", ["two", "three"])
@pytest.mark.parametrize(
    "classifier",
    [
        LinearDiscriminantAnalysis(),
        QuadraticDiscriminantAnalysis(),
        naive_bayes.GaussianNB(),
        linear_model.SGDClassifier("log_loss", random_state=0),
        svm.SVC(kernel="linear", decision_function_shape="ovo"),
        svm.SVC(kernel="poly", degree=2, coef0=1, break_ties=True),
        multiclass.OneVsRestClassifier(svm.SVC(kernel="linear")),
        multiclass.OneVsRestClassifier(LogisticRegression()),
        multiclass.OneVsOneClassifier(svm.LinearSVC()),
        ensemble.VotingClassifier([("a", LogisticRegression()), ("b", svm.LinearSVC())], weights=[1, 2]),
        ensemble.VotingClassifier([("a", LogisticRegression()), ("b", naive_bayes.GaussianNB())], voting="soft"),
        ensemble.BaggingClassifier(LogisticRegression(), 3, max_features=3, random_state=0),
    ],
    ids=repr,
)
def test_a_classifier(classifier: Any, target: str) -> None:
    check(make_pipeline(StandardScaler(), classifier), target)


@pytest.mark.parametrize(
    ("model", "target"),
    [
        (multiclass.OneVsRestClassifier(LogisticRegression()), "labels"),
        (multiclass.OneVsRestClassifier(svm.LinearSVC()), "labels"),
        (linear_model.RidgeClassifier(), "labels"),
        (MLPClassifier((4,), "tanh", random_state=0), "labels"),
        (multioutput.MultiOutputClassifier(LogisticRegression()), "classes"),
        (
            multioutput.ClassifierChain(LogisticRegression(), order=[2, 0, 1], chain_method="decision_function"),
            "labels",
        ),
        (FixedThresholdClassifier(LogisticRegression(), threshold=0.1, pos_label="no"), "two"),
        (CalibratedClassifierCV(svm.LinearSVC(), method="temperature", cv=2), "species"),
        (svm.SVR(), "number"),
        (KernelRidge(kernel="poly"), "number"),
        (linear_model.GammaRegressor(), "number"),
        (TransformedTargetRegressor(Ridge(), func=np.log1p, inverse_func=np.expm1), "number"),
        (TransformedTargetRegressor(Ridge(), transformer=preprocessing.MinMaxScaler()), "number"),
        (TransformedTargetRegressor(Ridge(), transformer=preprocessing.PowerTransformer()), "number"),
        (make_pipeline(SelectKBest(f_regression, k=2), preprocessing.PolynomialFeatures(3), Ridge()), "number"),
        (make_union(PCA(2, whiten=True), FunctionTransformer(lambda x: 1 - 2 * np.square(x))), "two"),
        (make_column_transformer((preprocessing.RobustScaler(), [2]), remainder="passthrough"), "two"),
        (KernelPCA(2, kernel="rbf"), "two"),
    ],
    ids=repr,
)
def test_another_estimator(model: Any, target: str) -> None:
    check(model, target)


def test_the_default_svm_under_encryption() -> None:
    check(make_pipeline(StandardScaler(), svm.SVC()), "three", "ckks")


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_the_iteration_of_libsvm_is_counted_against_the_error() -> None:
    model = svm.SVC(kernel="linear", probability=True, random_state=0)
    check(model, "two")
    with pytest.raises(chet.ModelError, match="max_error of 0.01"):
        chet.compile(model, SEEN, max_error=0.009)


@pytest.mark.parametrize("target", ["two", "three"])
def test_the_decryptor_takes_the_mean_of_calibrated_probabilities(target: str) -> None:
    model = make_pipeline(StandardScaler(), CalibratedClassifierCV(svm.LinearSVC()))
    assert "proved" in check(model, target, "ckks").explain()
    model.fit(SEEN, np.unique(TARGETS[target], return_inverse=True)[1][:110])
    program = chet.compile(to_onnx(model, np.float32(SEEN), options={"zipmap": False}), SEEN, max_error=0.01)
    assert_agrees(model, program, "noise")
    # Approximated sigmoids would take many times these.
    assert program.report()["key_bytes"] < 5e6


def test_a_scaler_clips_rows_beyond_the_samples() -> None:
    model = make_pipeline(preprocessing.MaxAbsScaler(clip=True), Ridge(0.01)).fit(SEEN, SPECIES[:110])
    y = chet.compile(model, SEEN, max_error=0.01).run(1.3 * NEW, backend="noise")
    assert_near(y, model.predict(1.3 * NEW))


def test_skl2onnx_serves_a_step_that_has_no_converter() -> None:
    model = make_pipeline(StandardScaler(), KMeans(3, random_state=0)).fit(SEEN)
    y = chet.compile(model, SEEN, max_error=0.01).run(NEW, backend="noise")
    assert (y["label"] == model.predict(NEW)).all()
    assert_near(y["scores"], model.transform(NEW))


@pytest.mark.parametrize("kernel", ["poly", "rbf", "sigmoid"])
def test_an_svm_that_skl2onnx_has_exported(kernel: str) -> None:
    seen, new = (StandardScaler().fit(SEEN).transform(rows).astype(np.float32) for rows in (SEEN, NEW))
    regressor = svm.SVR(kernel=kernel, coef0=0.5).fit(seen, SPECIES[:110])
    y = chet.compile(to_onnx(regressor, seen[:1]), seen, max_error=0.01).run(new, backend="noise")
    assert_near(y[:, 0], regressor.predict(new))
    classifier = svm.SVC(kernel=kernel, coef0=0.5, decision_function_shape="ovo").fit(seen, SPECIES[:110])
    y = chet.compile(to_onnx(classifier, seen[:1], options={"zipmap": False}), seen, max_error=0.01).run(
        new, backend="noise"
    )
    assert (y["label"] == classifier.predict(new)).all()
    assert_near(y["probabilities"], classifier.decision_function(new))


class Doubler(TransformerMixin, BaseEstimator):
    """Its converter forgets the cap."""

    def __init__(self, cap: float = np.inf) -> None:
        self.cap = cap

    def fit(self, x: Any, y: Any = None) -> "Doubler":
        self.n_features_in_ = x.shape[1]
        return self

    def transform(self, x: Any) -> Any:
        return np.minimum(2 * x, self.cap)


def same_type(operator: Any) -> None:
    operator.outputs[0].type = operator.inputs[0].type


def double(scope: Any, operator: Any, container: Any) -> None:
    product = OnnxMul(operator.inputs[0], np.array([2.0]), op_version=18, output_names=operator.outputs)
    product.add_to(scope, container)


def test_an_export_that_is_wrong_only_beyond_the_samples_is_declined_by_its_step() -> None:
    update_registered_converter(Doubler, "Doubler", same_type, double)
    check(make_pipeline(Doubler(), Ridge()), "number")
    columns = make_column_transformer((StandardScaler(), [0]), (Doubler(cap=20), [1, 2]))
    with pytest.raises(chet.ModelError, match="the Doubler: its export gives .* beyond the samples"):
        check(make_pipeline(columns, PCA(), Ridge()), "number")


class Cautious(LogisticRegression):
    def predict(self, x: Any) -> Any:
        return np.where(self.predict_proba(x)[:, 1] > 0.9, "yes", "no")


def test_labels_are_compared_as_well_as_scores() -> None:
    model = LogisticRegression().fit(SEEN, TARGETS["two"][:110])
    model.predict = Cautious.predict.__get__(model)
    with pytest.raises(chet.ModelError, match="LogisticRegression: its export gives yes for no in `label`"):
        chet.compile(model, SEEN, max_error=0.01)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (CalibratedClassifierCV(LogisticRegression(), method="isotonic"), "CalibratedClassifierCV: its isotonic"),
        (Cautious(), "Cautious: neither"),
        (multiclass.OneVsRestClassifier(KNeighborsClassifier()), "KNeighborsClassifier in the OneVsRestClassifier"),
        (make_pipeline(FunctionTransformer(np.floor), LogisticRegression()), "FunctionTransformer: `floor`"),
        (FunctionTransformer(lambda x: x - x.mean(0)), "FunctionTransformer: its function"),
        (FunctionTransformer(scipy.special.softmax), "FunctionTransformer"),
        (svm.SVC(kernel=lambda a, b: a @ b.T), "SVC: its kernel"),
    ],
)
def test_what_cannot_be_right_is_declined_by_name(model: Any, words: str) -> None:
    with pytest.raises(chet.ModelError, match=words):
        check(model, "two")


@pytest.mark.parametrize("classes", [SPECIES, SPECIES // 2])
def test_a_client_of_an_export_by_skl2onnx_can_be_kept(classes: Any) -> None:
    def trained(strength: float) -> Any:
        return make_pipeline(StandardScaler(), LogisticRegression(C=strength)).fit(SEEN, classes[:110])

    old = chet.compile(to_onnx(trained(1), SEEN[:1], options={"zipmap": False}), SEEN, max_error=0.01, batch=64)
    assert_agrees(trained(0.8), chet.compile(trained(0.8), SEEN, keep_client=old.client()), "noise")
