"""The layers that are approximated in several steps, under real encryption and against plain arithmetic."""

from typing import Any

import numpy as np
import pytest
from onnx import helper
from support import assert_near, model_of

import chet

WIDTH = 4
ERROR = 0.02
RANDOM = np.random.default_rng(1)
SAMPLES = RANDOM.uniform(-1, 1, (300, WIDTH))
UNSEEN = RANDOM.uniform(-1, 1, (2, WIDTH))
# A rotation, so that values keep their size from layer to layer.
TURN = np.linalg.qr(RANDOM.normal(size=(WIDTH, WIDTH)))[0].astype(np.float32)
ONES = np.ones(WIDTH, np.float32)

pytestmark = pytest.mark.filterwarnings("ignore::chet.Notice")


def compiled(layers: list[tuple[str, list[str]]]) -> chet.Program:
    """Each layer is an op and its constants. A dense layer ends them, so that the decryptor takes none."""
    nodes: list[Any] = []
    value = "x"
    for at, (op, constants) in enumerate([*layers, ("MatMul", ["turn"])]):
        nodes.append(helper.make_node(op, [value, *constants], [f"h{at}"]))
        value = f"h{at}"
    model = model_of(nodes, {"x": WIDTH}, {value: WIDTH}, turn=TURN, ones=ONES)
    return chet.compile(model, SAMPLES, max_error=ERROR, batch=len(UNSEEN))


def test_a_softmax() -> None:
    powers = np.exp(UNSEEN)
    assert_near(compiled([("Softmax", [])]).run(UNSEEN), powers / powers.sum(1, keepdims=True) @ TURN, ERROR)


def test_a_layer_norm() -> None:
    normed = (UNSEEN - UNSEEN.mean(1, keepdims=True)) / np.sqrt(UNSEEN.var(1, keepdims=True) + 1e-5)
    assert_near(compiled([("LayerNormalization", ["ones"])]).run(UNSEEN), normed @ TURN, ERROR)


def test_relus_between_bootstraps() -> None:
    depth = 6
    program = compiled([("MatMul", ["turn"]), ("Add", ["ones"]), ("Relu", []), ("Sub", ["ones"])] * depth)
    assert program.report()["bootstraps"] > 0
    wanted = UNSEEN
    for _ in range(depth):
        wanted = np.maximum(wanted @ TURN, -1)
    assert_near(program.run(UNSEEN), wanted @ TURN, ERROR)
