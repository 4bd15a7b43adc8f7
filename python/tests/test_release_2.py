"""Callers written against release 2, which use each of its public names and keywords.

They pass there, and must go on doing so unchanged: if one stops, mend the package.
"""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression
from support import SAMPLES, assert_near, dense, dense_model, serving

import chet

X = SAMPLES[:3]
WITH_A_BAD_ROW = np.vstack([X, [1e9, 0, 0]])


def test_errors_keep_their_families() -> None:
    also: dict[type[Exception], tuple[type[Exception], ...]] = {
        chet.UsageError: (TypeError, ValueError),
        chet.FileError: (OSError,),
        chet.MissingPackageError: (ImportError,),
        chet.DataError: (ValueError,),
        chet.ModelError: (),
        chet.CompileError: (),
        chet.RefusedError: (),
        chet.MismatchError: (),
        chet.SecurityError: (),
        chet.ResourceError: (),
        chet.ServerError: (),
    }
    for error, bases in also.items():
        assert issubclass(error, chet.Error) and all(issubclass(error, base) for base in bases)
    assert issubclass(chet.RefusalWarning, chet.Notice) and issubclass(chet.Notice, UserWarning)
    assert chet.__version__.count(".") == 2


def test_a_program_is_compiled_stored_and_run() -> None:
    chet.set_threads(count=1)
    chet.measure_cost_model(path="rates.json")
    by_position = chet.compile(dense_model(), SAMPLES, 0.01, 2)
    by_name = chet.compile(
        model=dense_model(),
        samples=SAMPLES,
        max_error=0.01,
        batch=2,
        input_range=(-1, 1),
        security=128,
        cost_model="rates.json",
        sizes={"N": 1},
        last_step_on_server=False,
        bootstrap="never",
        key_budget="500MB",
    )
    by_name.save(path="model.chet")
    for program in [by_position, chet.load(path="model.chet"), pickle.loads(pickle.dumps(by_name))]:
        assert isinstance(program, chet.Program) and isinstance(program.notices, tuple)
        assert_near(program.run(X), dense(X))
        assert_near(program.run(x=X, backend="noise", keep_going=True), dense(X))
        assert (program.report()["security"], program.report()["batch"]) == (128, 2)
        assert "128-bit" in program.explain()


def test_a_classifier_takes_a_table_and_names_its_classes() -> None:
    table = pd.DataFrame(SAMPLES, columns=["a", "b", "c"])
    model = LogisticRegression().fit(table, np.where(table["a"] > table["b"], "high", "low"))
    with pytest.warns(chet.Notice):
        program = chet.compile(model, table, max_error=0.01)
    given, label = program.inputs[0], program.outputs[0]
    assert isinstance(given, chet.Tensor) and (given.columns, given.categories) == (("a", "b", "c"), ())
    assert (label.name, label.shape, label.classes, label.whole) == ("label", (1,), ("high", "low"), True)
    y = program.run(table[["c", "b", "a"]][:3])
    assert list(y["label"]) == list(model.predict(table[:3]))
    assert_near(y["probabilities"], model.predict_proba(table[:3]))


def test_a_refused_row_is_named(program: chet.Program) -> None:
    with pytest.raises(chet.RefusedError) as raised:
        program.run(WITH_A_BAD_ROW)
    (refusal,) = raised.value.refused
    assert refusal == chet.Refusal(sample=3, cause="input_range", message=refusal.message)
    with pytest.warns(chet.RefusalWarning) as warned:
        y = program.run(WITH_A_BAD_ROW, "plain", True)
    assert np.isnan(y[3]).all()
    assert vars(warned.pop(chet.RefusalWarning).message)["refused"] == (refusal,)


def test_a_client_and_a_server_exchange_bytes_and_files(program: chet.Program) -> None:
    first = chet.Client(program.client())
    first.save_secret_key(path="my.sk")
    first.save_eval_keys(path="my.ek")
    client = chet.Client(program=program.client(), secret_key=Path("my.sk"), min_security=128, round_to=0.001)
    assert chet.Client(program, client.secret_key()).secret_key() == first.secret_key()
    with pytest.warns(chet.Notice):
        retrained = chet.compile(dense_model(), SAMPLES, keep_client=program.client())
    server = chet.Server(program=retrained, memory_limit=0)
    keys = server.load_keys(eval_keys=client.eval_keys())
    assert isinstance(keys, chet.EvalKeys)
    public = chet.encrypt(program=program.client(), public_key=client.public_key(), x=X, keep_going=False)
    for request in [client.encrypt(x=X, keep_going=True), public]:
        response = server.evaluate(keys=keys, request=request)
        assert_near(client.decrypt(response=response, keep_going=False, request=request), dense(X))
        assert len(client.made_by(response=response)) == 64

    program.save("model.chet")
    with serving("model.chet") as port:
        url = f"http://127.0.0.1:{port}"
        assert_near(client.query(url=url, x=X, keep_going=False, token=None, eval_keys="my.ek", timeout=60), dense(X))
