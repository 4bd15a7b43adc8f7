"""Tests that start Ray. test_ray.py runs them where there is no network but loopback."""

from collections.abc import Iterator

import loopback_only
import pytest
import ray
from support import SAMPLES, assert_near, dense

import chet
import chet.ray


@pytest.fixture(scope="module", autouse=True)
def cluster() -> Iterator[None]:
    loopback_only.check()
    ray.init("local", num_cpus=2, include_dashboard=False, object_store_memory=200 << 20)
    yield
    ray.shutdown()


def test_rows_keep_their_identity_and_a_bad_one_fails_alone(program: chet.Program) -> None:
    client = chet.Client(program.client())
    good = {f"good {at}": client.encrypt(SAMPLES[at : at + 5]) for at in range(6)}
    bad = {
        "truncated": good["good 0"][:-1],
        "wrong key": chet.Client(program).encrypt(SAMPLES[:1]),
        "empty": b"",
        "must be bytes": None,
    }
    rows = [{"name": name, "sent": request} for name, request in sorted({**good, **bad}.items())]
    requests = ray.data.from_items(rows, override_num_blocks=3)
    answers = chet.ray.evaluate(requests, program, client.eval_keys(), column="sent", workers=2).take_all()
    assert sorted(row["name"] for row in answers) == [row["name"] for row in rows]
    for row in answers:
        assert set(row) == {"name", "response", "error"}
        if row["name"] in bad:
            assert row["response"] is None and row["name"] in row["error"]
        else:
            at = int(row["name"].split()[1])
            assert row["error"] is None
            assert_near(client.decrypt(row["response"], request=good[row["name"]]), dense(SAMPLES[at : at + 5]))


def test_mistakes_are_refused_before_anything_is_sent(program: chet.Program, monkeypatch: pytest.MonkeyPatch) -> None:
    client = chet.Client(program)
    requests = ray.data.from_items([{"request": client.encrypt(SAMPLES[:1])}])
    monkeypatch.delattr(ray, "put")
    with pytest.raises(chet.MismatchError, match="secret key"):
        chet.ray.evaluate(requests, program, client.secret_key())
    with pytest.raises(chet.UsageError, match="eval_keys"):
        chet.ray.evaluate(requests, program, client)  # type: ignore[arg-type]
    with pytest.raises(chet.UsageError, match="column"):
        chet.ray.evaluate(requests, program, client.eval_keys(), column="other")
