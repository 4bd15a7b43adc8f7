"""A small model with its meaning in plain arithmetic, and ways to run the tools."""

import contextlib
import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

ROOT = Path(__file__).resolve().parents[2]
LENET = ROOT / "tools/assets/lenet5-small.onnx"
WEIGHTS = np.array([[1, -0.5], [0.25, 2], [-1, 0]], np.float32)
SAMPLES = np.random.default_rng(0).uniform(-1, 1, (200, 3))
PATIENCE = 600


def dense(x: np.ndarray) -> np.ndarray:
    return (x @ WEIGHTS) ** 2


def model_of(nodes: list[Any], inputs: dict[str, int], outputs: dict[str, int], **weights: np.ndarray) -> Any:
    """A model whose inputs and outputs are rows of these widths."""

    def rows(widths: dict[str, int]) -> list[Any]:
        return [helper.make_tensor_value_info(name, TensorProto.FLOAT, ["N", size]) for name, size in widths.items()]

    stored = [numpy_helper.from_array(array, name) for name, array in weights.items()]
    graph = helper.make_graph(nodes, "test", rows(inputs), rows(outputs), stored)
    return helper.make_model(graph, opset_imports=[onnx.OperatorSetIdProto(version=17)])


def dense_model(weights: np.ndarray = WEIGHTS, layer: str = "dense") -> Any:
    nodes = [helper.make_node("MatMul", ["x", "w"], ["h"], layer), helper.make_node("Mul", ["h", "h"], ["y"], "square")]
    return model_of(nodes, {"x": 3}, {"y": 2}, w=weights)


def assert_near(got: np.ndarray, wanted: Any, error: float = 0.01) -> None:
    assert got.shape == np.shape(wanted)
    np.testing.assert_allclose(got, wanted, rtol=0, atol=error)


def run(*command: object, status: int = 0) -> str:
    """Runs a command, and returns all that it wrote."""
    words = [str(word) for word in command]
    done = subprocess.run(
        words, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, timeout=PATIENCE, check=False
    )
    assert done.returncode == status, done.stdout
    return done.stdout


def tool(line: str, status: int = 0) -> str:
    return run(*line.split(), status=status)


@contextlib.contextmanager
def serving(*arguments: str) -> Iterator[int]:
    """Runs `chet-run serve`, and yields its port on loopback."""
    with subprocess.Popen(
        ["chet-run", "serve", *arguments, "--listen", "0"], stderr=subprocess.PIPE, text=True
    ) as child:
        try:
            assert child.stderr is not None
            yield int(next(line for line in child.stderr if "listening on" in line).rpartition(":")[2])
        finally:
            child.kill()
