"""`chet.ray`. Ray probes outside addresses, so it is only ever started through scripts/loopback_only.py."""

import json
import os
import sys
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
from support import LENET, ROOT, run

import chet

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="network namespaces are Linux's")


def test_on_one_node(monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setenv("PYTHONPATH", str(ROOT / "scripts"), prepend=os.pathsep)
    tests = [sys.executable, "-m", "pytest", "-p", "no:cacheprovider", Path(__file__).with_name("on_ray.py")]
    assert "2 passed" in run(sys.executable, ROOT / "scripts/loopback_only.py", *tests)


def test_on_two_nodes_with_a_worker_killed(lenet: chet.Program, digits: np.ndarray) -> None:
    session = onnxruntime.InferenceSession(LENET)
    name = session.get_inputs()[0].name
    np.save("y.npy", np.concatenate([session.run(None, {name: digit[None]})[0] for digit in digits]))
    np.save("x.npy", digits)
    lenet.save("model.chet")
    arguments = "model.chet --input x.npy --expected y.npy --count 100 --report report.json"
    run(sys.executable, ROOT / "scripts/ray_cluster.py", *arguments.split())
    report = json.loads(Path("report.json").read_text())
    assert (report["answered"], report["nodes_with_workers"]) == (100, 2)
    assert report["requests_before_the_kill"] == 50 and report["max_error"] <= 0.01


def test_a_missing_ray_is_named() -> None:
    said = run(sys.executable, "-c", "import sys; sys.modules['ray'] = None; import chet.ray", status=1)
    assert "chet.MissingPackageError" in said and 'pip install "ray[data]"' in said
