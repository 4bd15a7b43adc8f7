"""PyTorch modules and scikit-learn estimators, each against its own answers."""

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.compose import make_column_transformer
from sklearn.datasets import load_diabetes, load_iris
from sklearn.decomposition import PCA
from sklearn.linear_model import LogisticRegression, Ridge, SGDClassifier
from sklearn.model_selection import GridSearchCV
from sklearn.neural_network import MLPClassifier, MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler, OneHotEncoder, StandardScaler
from sklearn.svm import LinearSVC
from support import SAMPLES, assert_near, run, tool
from torch import nn

import chet

IRIS = load_iris(as_frame=True)
SPECIES = IRIS.target_names[IRIS.target]
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def answers(module: nn.Module, x: np.ndarray) -> np.ndarray:
    return module.eval()(torch.from_numpy(x).float()).detach().numpy()


@pytest.mark.parametrize("has_onnxscript", [True, False])
def test_a_module_is_exported_and_left_as_it_was(has_onnxscript: bool, monkeypatch: pytest.MonkeyPatch) -> None:
    if not has_onnxscript:
        monkeypatch.setitem(sys.modules, "onnxscript", None)
    torch.manual_seed(0)
    layers = [nn.Conv1d(2, 3, 3), nn.BatchNorm1d(3), nn.SiLU(), nn.Dropout(), nn.Flatten(), nn.Linear(18, 2)]
    module = nn.Sequential(*layers)
    signals = np.random.default_rng(0).normal(size=(200, 2, 8))
    program = chet.compile(module, signals, max_error=0.01, batch=8)
    assert all(part.training for part in module.modules())
    assert_near(program.run(signals[:8]), answers(module, signals[:8]))


class Pair(nn.Module):
    def forward(self, left: torch.Tensor, right: torch.Tensor) -> dict[str, torch.Tensor]:
        return {"gap": left - right, "product": left * right}


def test_a_module_takes_and_gives_dicts() -> None:
    left, right = SAMPLES[:100], SAMPLES[100:]
    program = chet.compile(Pair(), {"right": right, "left": left}, max_error=0.01)
    y = program.run({"left": left[:2], "right": right[:2]})
    assert_near(y["gap"], (left - right)[:2])
    assert_near(y["product"], (left * right)[:2])
    with pytest.raises(chet.DataError, match="left"):
        chet.compile(Pair(), {"a": left, "b": right})


def test_a_module_keeps_the_columns_of_its_table() -> None:
    module = nn.Linear(4, 2)
    program = chet.compile(module, IRIS.data, max_error=0.01)
    assert_near(program.run(IRIS.data.iloc[:3, ::-1]), answers(module, IRIS.data.to_numpy(copy=True)[:3]))


class Branching(nn.Module):
    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return x * x if x.sum() > 0 else -x


@pytest.mark.parametrize("has_onnxscript", [True, False])
def test_a_module_that_branches_on_its_input_is_refused(has_onnxscript: bool, monkeypatch: pytest.MonkeyPatch) -> None:
    if not has_onnxscript:
        monkeypatch.setitem(sys.modules, "onnxscript", None)
    with pytest.raises(chet.ModelError):
        chet.compile(Branching(), SAMPLES)


@pytest.mark.parametrize(
    "classifier",
    [
        LogisticRegression(),
        MLPClassifier((8,), "tanh", random_state=0),
        GridSearchCV(LogisticRegression(), {"C": [0.1, 1]}, cv=2),
    ],
)
def test_a_classifier_gives_its_labels_and_probabilities(classifier: Any) -> None:
    pipeline = make_pipeline(StandardScaler(), classifier).fit(IRIS.data, SPECIES)
    # The order of training counts, and not that of the samples.
    shuffled = IRIS.frame.iloc[:, ::-1]
    y = chet.compile(pipeline, shuffled, max_error=0.01, batch=32).run(shuffled[::5])
    wanted = pipeline.predict_proba(IRIS.data[::5])
    assert_near(y["probabilities"], wanted)
    clear = np.diff(np.sort(wanted))[:, -1] > 0.02
    assert list(y["label"][clear]) == list(pipeline.predict(IRIS.data[::5])[clear])


@pytest.mark.parametrize("classifier", [LogisticRegression(), LinearSVC(), SGDClassifier(random_state=0)])
@pytest.mark.parametrize("labels", [IRIS.target * 10 + 5, IRIS.target > 0, np.where(IRIS.target > 0, 7, -2), SPECIES])
def test_labels_of_each_kind_are_those_of_predict(classifier: Any, labels: Any) -> None:
    x = IRIS.data.to_numpy()
    pipeline = make_pipeline(StandardScaler(), classifier).fit(x, labels)
    y = chet.compile(pipeline, x, max_error=0.01).run(x, backend="plain")
    assert list(y["label"]) == list(pipeline.predict(x))


def test_a_refused_row_has_no_label() -> None:
    x = IRIS.data[:3].copy()
    x.iloc[1, 0] = np.nan
    kinds = [(IRIS.target, [0, -1, 0]), (3 * IRIS.target - 2, [-2, -1, -2]), (IRIS.target - 1, [-1, None, -1])]
    for labels, wanted in [*kinds, (SPECIES, ["setosa", None, "setosa"])]:
        program = chet.compile(LogisticRegression().fit(IRIS.data, labels), IRIS.data, max_error=0.01)
        with pytest.warns(chet.RefusalWarning):
            assert program.run(x, keep_going=True)["label"].tolist() == wanted


@pytest.mark.parametrize(
    ("labels", "cell", "entry", "number"),
    [
        (IRIS.target, "-1", -1, -1),
        (IRIS.target - 1, "NaN", None, -(2**63)),
        ((IRIS.target - 1).astype(str), "NaN", None, -1),
    ],
)
def test_nor_has_it_in_the_files_of_the_tools(labels: Any, cell: str, entry: Any, number: int) -> None:
    chet.compile(LogisticRegression().fit(IRIS.data, labels), IRIS.data, max_error=0.01).save("model.chet")
    np.save("x.npy", [[5, 3, 1, 0.2], [1e6, 3, 1, 0.2]])
    for kind in ["csv", "json", "npz"]:
        tool(f"chet-run model.chet --input x.npy --backend noise --keep-going --output y.{kind}")
    assert Path("y.csv").read_text().splitlines()[2].split(",")[0] == cell
    assert json.loads(Path("y.json").read_text())["label"][1] == entry
    assert np.load("y.npz")["label"][1] == number


@pytest.mark.parametrize(
    "regressor", [Ridge(), MLPRegressor(hidden_layer_sizes=(4,), activation="tanh", random_state=0)]
)
def test_a_regressor_gives_the_shape_of_predict(regressor: Any) -> None:
    x, target = load_diabetes(return_X_y=True, as_frame=True)
    # In float32 these dates would fall on a few values.
    x = x.assign(date=1e6 + np.arange(len(x)) / 2000)
    columns = make_column_transformer((StandardScaler(), ["date", "bmi"]), (MinMaxScaler(), ["age", "bp"]))
    pipeline = make_pipeline(columns, regressor).fit(x, target / 100)
    assert_near(chet.compile(pipeline, x, max_error=0.01).run(x[::50]), pipeline.predict(x[::50]))


def test_a_pipeline_takes_text_and_categories() -> None:
    random = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "name": [f"person {at}" for at in range(200)],
            "home town": random.choice(["Oslo", "Lima", "Pune"], 200),
            "rooms": random.choice([1, 2, 5], 200),
            "age": random.integers(18, 90, 200),
            "debt": random.normal(size=200),
        }
    )
    labels = (table["home town"] == "Lima") + table["debt"] > 0.5
    encoder = OneHotEncoder(handle_unknown="ignore")
    columns = make_column_transformer((encoder, ["home town", "rooms"]), (StandardScaler(), ["age", "debt"]))
    pipeline = make_pipeline(columns, LogisticRegression()).fit(table, labels)
    program = chet.compile(pipeline, table, max_error=0.01, batch=16)
    new = table[:16].replace("Oslo", "Kyiv")
    assert_near(program.run(new.drop(columns="name").iloc[:, ::-1])["probabilities"], pipeline.predict_proba(new))


def test_a_transformer_gives_its_transform() -> None:
    pca = PCA(2).fit(SAMPLES)
    assert_near(chet.compile(pca, SAMPLES, max_error=0.01).run(SAMPLES[:3]), pca.transform(SAMPLES[:3]))


def test_what_cannot_be_exported_is_an_error_of_ours() -> None:
    with pytest.raises(chet.ModelError, match="not fitted"):
        chet.compile(Ridge(), SAMPLES)
    with pytest.raises(chet.DataError, match="petal width"):
        chet.compile(Ridge().fit(IRIS.data, IRIS.target), pd.DataFrame(IRIS.data.iloc[:, :3]))
    with pytest.raises(chet.ModelError, match="shapes"):
        chet.compile(nn.Linear(5, 1), SAMPLES)
    with pytest.raises(chet.UsageError, match="samples"):
        chet.compile(nn.Linear(5, 1))


def test_a_missing_exporter_is_named(monkeypatch: pytest.MonkeyPatch) -> None:
    for name in ["onnx", "skl2onnx"]:
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(chet.MissingPackageError, match="pip install skl2onnx"):
        chet.compile(Ridge().fit(SAMPLES, SAMPLES), SAMPLES)
    with pytest.raises(chet.MissingPackageError, match="pip install onnx onnxscript"):
        chet.compile(nn.Linear(3, 1), SAMPLES)


def test_importing_needs_only_numpy() -> None:
    loaded = run(sys.executable, "-c", "import sys, chet; print(*sys.modules)").split()
    assert "chet._native" in loaded
    assert not {"torch", "sklearn", "onnx", "pandas", "ray", "IPython"} & set(loaded)
