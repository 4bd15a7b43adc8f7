"""Trees and comparisons, against each library's own answers on the rows that are hardest to get right."""

from pathlib import Path
from typing import Any

import lightgbm
import numpy as np
import onnxruntime
import pandas as pd
import pytest
import skl2onnx
import xgboost
from onnx import TensorProto, helper, numpy_helper
from scipy.special import expit, softmax
from sklearn import ensemble, preprocessing, tree
from sklearn.compose import make_column_transformer
from sklearn.decomposition import PCA
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import make_pipeline
from support import assert_near, model_of

import chet

pytestmark = pytest.mark.filterwarnings("ignore")

ERROR = 1e-3
RANDOM = np.random.default_rng(0)
# Tenths, so that new rows fall on the thresholds, which lie midway between them.
X = RANDOM.integers(-10, 11, (300, 4)) / 5
Y = X[:, 0] * X[:, 1] + np.abs(X[:, 2]) + (X[:, 3] == 0)
TWO = (Y > 1).astype(int)
THREE = np.digitize(Y, [0.5, 2])
GAPPY = np.where(RANDOM.random(X.shape) < 0.15, np.nan, X)
FEW = {"n_estimators": 4, "max_depth": 3}
XGB = {**FEW, "n_jobs": 1}
LGBM: dict[str, Any] = {**FEW, "n_jobs": 1, "verbose": -1}


def hard_rows(count: int = 400, missing: bool = False) -> np.ndarray:
    """Each value is on a threshold, one float of either width beside it, a zero, tiny, or far from every sample."""
    random = np.random.default_rng(1)
    on = np.concatenate([np.arange(-21, 22) / 10, [1e-35, -1e-35]])
    singles = on.astype(np.float32)
    beside = [np.nextafter(values, values.dtype.type(side)) for values in (on, singles) for side in (-np.inf, np.inf)]
    rows = random.choice(np.concatenate([on, singles, *beside]), (count, 4))
    odd = random.choice([0.0, -0.0, 1e30, -1e30, *([np.nan] * 2 * missing)], rows.shape)
    return np.where(random.random(rows.shape) < 0.15, odd, rows)


def truth(model: Any, rows: Any) -> np.ndarray:
    return np.asarray(model.predict_proba(rows) if hasattr(model, "predict_proba") else model.predict(rows))


def answers(program: Any, rows: Any, backend: str = "plain") -> np.ndarray:
    got = program.run(rows, backend=backend)
    return np.asarray(got["probabilities"] if isinstance(got, dict) else got)


def compiled(model: Any, samples: Any, **options: Any) -> Any:
    """With many rows to a ciphertext, as the tests run hundreds."""
    return chet.compile(model, samples, **{"max_error": ERROR, "batch": 32, **options})


def assert_exact(model: Any, samples: Any, rows: Any) -> None:
    program = compiled(model, samples)
    assert "proved" in program.explain()
    assert_near(answers(program, rows), truth(model, rows), 1e-5)


MODELS = {
    "tree": (tree.DecisionTreeClassifier(random_state=0), GAPPY, THREE),
    "forest": (ensemble.RandomForestClassifier(**FEW, random_state=0), GAPPY, TWO),
    "extra trees": (ensemble.ExtraTreesRegressor(**FEW, random_state=0), X, np.c_[Y, -Y]),
    "boosting": (ensemble.GradientBoostingClassifier(**FEW, loss="exponential"), X, TWO),
    "boosting of three": (ensemble.GradientBoostingClassifier(**FEW), X, THREE),
    "boosted regression": (ensemble.GradientBoostingRegressor(**FEW), X, Y),
    "histograms": (ensemble.HistGradientBoostingClassifier(max_iter=3), GAPPY, THREE),
    "histograms of counts": (ensemble.HistGradientBoostingRegressor(max_iter=3, loss="poisson"), GAPPY, np.abs(Y)),
    "adaptive": (ensemble.AdaBoostClassifier(n_estimators=5), X, TWO),
    "adaptive of three": (ensemble.AdaBoostClassifier(n_estimators=5), X, THREE),
    "bagging": (ensemble.BaggingRegressor(tree.DecisionTreeRegressor(max_depth=3), 3, max_features=3), X, Y),
    "xgboost": (xgboost.XGBClassifier(**XGB), GAPPY, TWO),
    "xgboost dart": (xgboost.XGBClassifier(**XGB, booster="dart", rate_drop=0.5), GAPPY, THREE),
    "xgboost marker": (xgboost.XGBRegressor(**XGB, missing=0.2), X, Y),
    "xgboost vectors": (xgboost.XGBRegressor(**XGB, multi_strategy="multi_output_tree"), GAPPY, np.c_[Y, X[:, 0]]),
    "xgboost forest": (xgboost.XGBRFRegressor(**XGB), GAPPY, Y),
    "lightgbm": (lightgbm.LGBMClassifier(**LGBM, sigmoid=0.7), GAPPY, TWO),
    "lightgbm without gaps": (lightgbm.LGBMClassifier(**LGBM), X, THREE),
    "lightgbm zeros": (lightgbm.LGBMRegressor(**LGBM, zero_as_missing=True), X, Y + 5 * (X[:, 3] == 0)),
    "lightgbm forest": (lightgbm.LGBMRegressor(**LGBM, boosting_type="rf", subsample=0.7, subsample_freq=1), X, Y),
    "several targets": (MultiOutputRegressor(lightgbm.LGBMRegressor(**LGBM)), X, np.c_[Y, X[:, 0]]),
}


@pytest.mark.parametrize("name", MODELS)
def test_every_comparison_is_the_librarys_own(name: str) -> None:
    model, x, y = MODELS[name]
    takes_missing = x is GAPPY or "gbm" in name or "xgb" in name
    assert_exact(model.fit(x, y), x, hard_rows(missing=takes_missing))


@pytest.mark.parametrize(
    "steps",
    [
        [preprocessing.StandardScaler()],
        [SimpleImputer(add_indicator=True), preprocessing.MinMaxScaler(clip=True)],
        [SimpleImputer(), preprocessing.KBinsDiscretizer(4, encode="ordinal")],
        [SimpleImputer(), preprocessing.PowerTransformer()],
    ],
)
def test_steps_before_trees_go_into_the_thresholds(steps: list[Any]) -> None:
    model = make_pipeline(*steps, xgboost.XGBRegressor(**XGB)).fit(GAPPY, Y)
    assert_exact(model, GAPPY, hard_rows(missing=True).clip(-1e6, 1e6))


@pytest.mark.parametrize("scaler", [preprocessing.StandardScaler(), preprocessing.MinMaxScaler(clip=True)])
def test_a_pipeline_on_float32_is_rounded_as_scikit_learn_does(scaler: Any) -> None:
    """XGBoost's thresholds are scaled samples, so another rounding would misplace the samples themselves."""
    x = (1.7 * X + 0.3).astype(np.float32)
    assert_exact(make_pipeline(scaler, xgboost.XGBRegressor(**XGB)).fit(x, Y), x, x)


def table(count: int, seed: int, cities: tuple[Any, ...] = ("Oslo", "Lima", "Århus", "Pune", "Kobe", None)) -> Any:
    random = np.random.default_rng(seed)
    columns = {"years old": random.integers(18, 90, count), "city": random.choice(np.array(cities), count)}
    return pd.DataFrame({**columns, "rooms": random.choice([1, 2, 5, 7], count)})


def prices(homes: Any) -> Any:
    return homes["years old"] / 30 + 2 * homes.city.isin(["Oslo", "Århus"]) + homes.city.isna() - (homes.rooms == 5)


@pytest.mark.parametrize(
    "model",
    [
        xgboost.XGBRegressor(**XGB, enable_categorical=True),
        lightgbm.LGBMRegressor(**LGBM, min_data_per_group=5),
        ensemble.HistGradientBoostingRegressor(max_iter=3, categorical_features="from_dtype"),
    ],
)
def test_pandas_categories(model: Any) -> None:
    homes = table(400, 0).astype({"city": "category", "rooms": "category"})
    assert_exact(model.fit(homes, prices(homes)), homes, table(100, 1).astype(homes.dtypes))


@pytest.mark.parametrize(
    "encoder",
    [
        preprocessing.OneHotEncoder(handle_unknown="ignore"),
        preprocessing.OrdinalEncoder(handle_unknown="use_encoded_value", unknown_value=np.nan),
    ],
)
@pytest.mark.parametrize("sparse_threshold", [0, 1])
def test_encoders_before_trees(encoder: Any, sparse_threshold: int) -> None:
    homes = table(400, 0)
    columns = make_column_transformer(
        (encoder, ["city", "rooms"]), remainder="passthrough", sparse_threshold=sparse_threshold
    )
    model = make_pipeline(columns, xgboost.XGBRegressor(**XGB)).fit(homes, prices(homes))
    assert_exact(model, homes, table(100, 1, ("Oslo", "Rome", "Lima", None)))


def test_what_the_estimator_cannot_take_is_refused() -> None:
    program = compiled(ensemble.GradientBoostingRegressor(**FEW).fit(X, Y), X)
    with pytest.raises(chet.Error, match="missing"):
        program.run([[0, np.nan, 0, 0]], backend="plain")
    with pytest.raises(chet.ModelError, match="splits on a value that the model computes"):
        compiled(make_pipeline(PCA(), tree.DecisionTreeRegressor(max_depth=2)).fit(X, Y), X)


def test_boosters_and_their_files() -> None:
    rows = hard_rows(64, missing=True)
    classifier = xgboost.XGBClassifier(**XGB).fit(GAPPY, TWO)
    for name in ["model.json", "model.ubj"]:
        classifier.save_model(name)
        assert_near(answers(compiled(Path(name), GAPPY), rows), classifier.predict_proba(rows), 1e-5)
    booster = classifier.get_booster()
    assert_near(answers(compiled(booster, GAPPY), rows), booster.predict(xgboost.DMatrix(rows)), 1e-5)
    light = lightgbm.LGBMClassifier(**LGBM).fit(GAPPY, THREE).booster_
    light.save_model("model.txt")
    assert_near(answers(compiled("model.txt", GAPPY), rows), light.predict(rows), 1e-5)


def test_under_encryption_with_a_client_that_is_kept_after_refitting() -> None:
    rows = hard_rows(8, missing=True)
    first = compiled(xgboost.XGBClassifier(**XGB).fit(GAPPY[:150], TWO[:150]), GAPPY, batch=8)
    client = chet.Client(first.client())
    refitted = xgboost.XGBClassifier(**XGB).fit(GAPPY[150:], TWO[150:])
    second = chet.compile(refitted, GAPPY, keep_client=first)
    assert "proved" in second.explain()
    server = chet.Server(second)
    got = client.decrypt(server.evaluate(server.load_keys(client.eval_keys()), client.encrypt(rows)))
    assert_near(got["probabilities"], refitted.predict_proba(rows), ERROR)


@pytest.mark.parametrize("step", [preprocessing.Binarizer(threshold=0.3), preprocessing.KBinsDiscretizer(4)])
def test_comparisons_before_a_linear_model(step: Any) -> None:
    model = make_pipeline(step, LogisticRegression()).fit(X, TWO)
    rows = hard_rows(64)
    assert_near(answers(compiled(model, X), rows, "noise"), model.predict_proba(rows), ERROR)


def by_onnx_runtime(model: Any, rows: np.ndarray) -> list[np.ndarray]:
    session = onnxruntime.InferenceSession(model.SerializeToString())
    return list(session.run(None, {session.get_inputs()[0].name: rows.astype(np.float32)}))


def test_a_mask_from_an_input() -> None:
    nodes = [
        helper.make_node("Greater", ["x", "limits"], ["above"]),
        helper.make_node("Cast", ["above"], ["mask"], to=TensorProto.FLOAT),
        helper.make_node("Mul", ["x", "mask"], ["kept"]),
        helper.make_node("MatMul", ["kept", "w"], ["y"]),
    ]
    limits, weights = np.array([0.3, -1, 0, 1.1], np.float32), np.array([[1], [2], [-1], [3]], np.float32)
    model = model_of(nodes, {"x": 4}, {"y": 1}, limits=limits, w=weights)
    model.ir_version = 10
    rows = hard_rows(64).clip(-2, 2)
    assert_near(answers(compiled(model, X), rows, "noise"), by_onnx_runtime(model, rows)[0], ERROR)


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (make_pipeline(preprocessing.StandardScaler(), ensemble.RandomForestClassifier(**FEW)), TWO),
        (ensemble.GradientBoostingClassifier(**FEW), TWO),
        (ensemble.GradientBoostingClassifier(**FEW), THREE),
        (make_pipeline(SimpleImputer(), ensemble.ExtraTreesRegressor(**FEW)), Y),
        (make_pipeline(preprocessing.KBinsDiscretizer(4, encode="onehot-dense"), Ridge()), Y),
    ],
)
def test_the_exports_of_skl2onnx(model: Any, y: np.ndarray) -> None:
    options = {"zipmap": False} if y is not Y else None
    exported = skl2onnx.to_onnx(model.fit(X, y), X[:1].astype(np.float32), options=options)
    rows = hard_rows(128)
    assert_near(answers(compiled(exported, X), rows), by_onnx_runtime(exported, rows)[-1], 1e-5)


@pytest.mark.parametrize(("aggregate", "transform"), [(0, 1), (1, 0), (1, 2), (2, 0), (3, 0)])
def test_every_mode_of_a_split(aggregate: int, transform: int) -> None:
    """Fourteen stumps: each mode, with a missing value sent each way."""
    modes = np.repeat(np.arange(7, dtype=np.uint8), 2)
    count = len(modes)
    node = helper.make_node(
        "TreeEnsemble",
        ["x"],
        ["y"],
        domain="ai.onnx.ml",
        n_targets=2,
        aggregate_function=aggregate,
        post_transform=transform,
        tree_roots=range(count),
        nodes_modes=numpy_helper.from_array(modes),
        nodes_featureids=np.where(modes == 6, 3, np.arange(count) % 3),
        nodes_splits=numpy_helper.from_array(np.resize(np.array([0.3, 0, -1.1], np.float32), count)),
        membership_values=numpy_helper.from_array(np.array([1, -1, 0, np.nan, 1, 2, np.nan], np.float32)),
        nodes_missing_value_tracks_true=np.arange(count) % 2,
        nodes_trueleafs=[1] * count,
        nodes_falseleafs=[1] * count,
        nodes_truenodeids=range(count),
        nodes_falsenodeids=range(count, 2 * count),
        leaf_targetids=np.arange(2 * count) % 2,
        leaf_weights=numpy_helper.from_array(np.random.default_rng(2).normal(size=2 * count).astype(np.float32)),
    )
    model = model_of([node], {"x": 4}, {"y": 2})
    model.opset_import.append(helper.make_opsetid("ai.onnx.ml", 5))
    model.ir_version = 10
    rows = hard_rows(missing=True)
    # ONNX Runtime drops a fraction before it looks for a member, which the specification does not.
    rows[:, 3] = rows[:, 3].clip(-9, 9).round()
    got = answers(compiled(model, X), rows)
    # It also swaps the specification's numbers for a softmax and a sigmoid, so it is asked for the bare scores.
    next(field for field in model.graph.node[0].attribute if field.name == "post_transform").i = 0
    scores = by_onnx_runtime(model, rows)[0]
    assert_near(got, [scores, softmax(scores, axis=1), expit(scores)][transform], 1e-5)
