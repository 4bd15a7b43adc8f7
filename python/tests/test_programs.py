"""Compiling, running, saving and describing, and what goes in and comes out."""

import json
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import pandas as pd
import pytest
import scipy.sparse
import torch
from onnx import helper
from support import SAMPLES, assert_near, dense, dense_model, model_of, tool

import chet

X = SAMPLES[:6]
FRAME = pd.DataFrame(SAMPLES, columns=["age", "Income (k)", "debt"])


@pytest.mark.parametrize("backend", ["ckks", "noise", "plain"])
def test_a_program_keeps_its_error_on_each_backend(program: chet.Program, backend: Any) -> None:
    y = program.run(X, backend=backend)
    assert_near(y, dense(X))
    assert y.flags.writeable


def test_a_program_survives_a_file_and_a_pickle() -> None:
    weights = np.random.default_rng(1).normal(size=(3, 100)).astype(np.float32)
    wide = model_of([helper.make_node("MatMul", ["x", "w"], ["y"])], {"x": 3}, {"y": 100}, w=weights)
    onnx.save(wide, "model.onnx")
    np.save("samples.npy", SAMPLES)
    program = chet.compile(Path("model.onnx"), "samples.npy", max_error=0.01)
    program.save("model.chet")
    assert Path("model.chet.safetensors").exists()
    for again in [chet.load("model.chet"), pickle.loads(pickle.dumps(program))]:
        assert_near(again.run(X), X @ weights)


def test_a_loaded_model_is_read_anew_for_other_last_steps() -> None:
    onnx.save(model_of([helper.make_node("Sigmoid", ["x"], ["y"])], {"x": 3}, {"y": 3}), "model.onnx")
    model = chet.load("model.onnx")
    program = chet.compile(model, SAMPLES, max_error=0.01, last_step_on_server=True)
    assert_near(program.run(X), 1 / (1 + np.exp(-X)))
    program.client().save("client.chet")
    assert "finish" not in Path("client.chet").read_text()
    model.save("model.chet")
    for cut_already in ["model.chet", chet.load("model.chet")]:
        with pytest.raises(chet.UsageError, match="last_step_on_server"):
            chet.compile(cut_already, SAMPLES, last_step_on_server=True)


def test_python_and_the_tools_compile_alike() -> None:
    onnx.save(dense_model(), "model.onnx")
    np.save("samples.npy", SAMPLES)
    flags = "--max-error 0.001 --batch 2 --security 192 --rotation-keys pow2 --input-range=-2,2"
    table = tool(f"chet-opt model.onnx --compile --calibrate samples.npy {flags} --explain --report r.json")
    program = chet.compile("model.onnx", SAMPLES, 0.001, 2, security=192, rotation_keys="pow2", input_range=(-2, 2))
    assert program.explain() in table
    assert program.report() == json.loads(Path("r.json").read_text())


def test_a_cost_model_sets_the_predicted_time(program: chet.Program) -> None:
    chet.measure_cost_model("rates.json")
    rates = json.loads(Path("rates.json").read_text())
    Path("slow.json").write_text(json.dumps({name: 1 if name == "version" else 1000 for name in rates}))
    slow = chet.compile(dense_model(), SAMPLES, max_error=0.01, batch=4, cost_model="slow.json")
    assert slow.report()["predicted_seconds"] > 100 * program.report()["predicted_seconds"]


def test_a_notebook_gets_the_layer_table_with_names_as_text() -> None:
    html = chet.compile(dense_model(layer="<script>"), SAMPLES)._repr_html_()
    assert "<table" in html and "&lt;script&gt;" in html and "square" in html and "128-bit" in html
    assert "<script" not in html and "<style" not in html


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        np.asfortranarray,
        lambda x: x.astype(">f4"),
        lambda x: x.astype(object),
        lambda x: np.repeat(x, 2, axis=1)[:, ::2],
        lambda x: {"x": x, "unused": None},
        lambda x: torch.tensor(x, requires_grad=True),
        pd.DataFrame,
        scipy.sparse.csr_array,
    ],
)
def test_whatever_is_like_an_array_is_read_as_one(program: chet.Program, convert: Callable[[Any], Any]) -> None:
    assert_near(program.run(convert(X), backend="plain"), dense(X))


@pytest.mark.parametrize(
    "x",
    [None, X[:, :2], X.T, X[:0], X + 1j, X.astype(str), [[1, 2, 3], [1]], [["1", None, 2]], {"y": X}, object()],
)
def test_what_does_not_fit_is_a_data_error(program: chet.Program, x: Any) -> None:
    with pytest.raises(chet.DataError):
        program.run(x, backend="plain")


def test_a_table_is_matched_by_the_names_of_its_columns() -> None:
    chet.compile(dense_model(), FRAME, max_error=0.01).client().save("client.chet")
    assert chet.load("client.chet").inputs[0].columns == tuple(FRAME.columns)
    program = chet.compile(dense_model(), FRAME, max_error=0.01)
    mixed = FRAME[:6].assign(name="Ann")[["debt", "name", "Income (k)", "age"]].rename(columns={"age": "AGE"})
    for table in [mixed, mixed.to_records(), mixed.to_dict("list"), mixed.convert_dtypes()]:
        assert_near(program.run(table, backend="plain"), dense(X))
    assert_near(program.run(mixed.iloc[2], backend="plain"), dense(X[2:3]))
    with pytest.raises(chet.DataError, match="debt"):
        program.run(mixed.drop(columns="debt"), backend="plain")
    with pytest.raises(chet.DataError, match="debt.*text"):
        program.run(mixed.assign(debt="none"), backend="plain")


def test_several_inputs_and_outputs_go_by_name() -> None:
    nodes = [helper.make_node("Sub", ["a", "b"], ["gap"]), helper.make_node("Mul", ["a", "b"], ["product"])]
    a, b = SAMPLES[:, :1], SAMPLES[:, 1:2]
    model = model_of(nodes, {"a": 1, "b": 1}, {"gap": 1, "product": 1})
    program = chet.compile(model, {"b": b, "a": a}, max_error=0.01, batch=8)
    for x in [{"b": b[:9], "a": a[:9]}, pd.DataFrame({"b": b[:9, 0], "id": "x", "a": a[:9, 0]})]:
        y = program.run(x)
        assert list(y) == ["gap", "product"]
        assert_near(y["gap"], (a - b)[:9])
        assert_near(y["product"], (a * b)[:9])
    with pytest.raises(chet.DataError, match="dict"):
        program.run(SAMPLES[:, :2])


def test_an_input_is_fixed_and_an_output_chosen() -> None:
    nodes = [helper.make_node("Mul", ["x", "gain"], ["y"]), helper.make_node("Floor", ["x"], ["floor"])]
    model = model_of(nodes, {"x": 3, "gain": 3}, {"y": 3, "floor": 3})
    np.save("gain.npy", [1, 2, 3])
    values: list[tuple[Any, Any]] = [(2, 2), ([1, 2, 3], [1, 2, 3]), (Path("gain.npy"), [1, 2, 3])]
    for value, gain in values:
        program = chet.compile(model, SAMPLES, max_error=0.01, fix={"gain": value}, only_output=["y"])
        assert_near(program.run({"x": X, "gain": np.broadcast_to(gain, X.shape)}, backend="noise"), X * gain)
        with pytest.raises(chet.DataError, match="gain.*fixed"):
            program.run({"x": X, "gain": 5 * np.ones_like(X)}, backend="noise")
    for wrong in [{"fix": {"rate": 1}}, {"fix": 3}, {"only_output": "z"}, {"only_output": []}]:
        with pytest.raises(chet.UsageError):
            chet.compile(model, SAMPLES, **wrong)  # type: ignore[arg-type]


def test_each_bad_sample_is_named_and_the_rest_can_be_kept(program: chet.Program) -> None:
    x: Any = np.ma.masked_array(X.copy())
    x[1, 0], x[3, 2], x[4, 1] = 1e6, np.nan, np.ma.masked
    with pytest.raises(chet.RefusedError) as error:
        program.run(x)
    assert [refusal.sample for refusal in pickle.loads(pickle.dumps(error.value)).refused] == [1, 3, 4]
    with pytest.warns(chet.RefusalWarning) as warned:
        y = program.run(x, keep_going=True)
    assert warned[0].filename == __file__
    assert vars(warned[0].message)["refused"] == error.value.refused
    assert np.isnan(y[[1, 3, 4]]).all()
    assert_near(y[[0, 2, 5]], dense(X[[0, 2, 5]]))


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda _: chet.load("missing.chet"), chet.FileError, "missing.chet"),
        (lambda _: chet.compile(b"not a model", SAMPLES), chet.ModelError, "ONNX"),
        (lambda _: chet.compile(3, SAMPLES), chet.UsageError, "cannot compile"),
        (lambda _: chet.compile(dense_model(), SAMPLES, max_error=-1), chet.UsageError, "max-error"),
        (lambda _: chet.compile(dense_model(), SAMPLES, speed=9), chet.UsageError, "speed"),
        (lambda _: chet.compile(dense_model(), SAMPLES, sizes=3), chet.UsageError, "sizes"),  # type: ignore[arg-type]
        (lambda _: chet.compile(dense_model(), SAMPLES, max_error=1e-30), chet.CompileError, "error"),
        (lambda _: chet.set_threads(0), chet.UsageError, "count"),
        (lambda program: program.run(X, backend="fast"), chet.UsageError, "noise"),
        (lambda program: program.save("missing/model.chet"), chet.FileError, "missing"),
        (lambda program: program.save(3), chet.UsageError, "path"),
        (lambda program: program.client().run(X), chet.ModelError, "client"),
        (lambda program: chet.Client(program, min_security=256), chet.SecurityError, "256"),
    ],
)
def test_each_failure_has_its_class(
    program: chet.Program, call: Callable[[Any], object], error: type[chet.Error], words: str
) -> None:
    with pytest.raises(error, match=words):
        call(program)
