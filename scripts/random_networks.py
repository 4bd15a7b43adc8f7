"""Seeded random networks with every kind of activation, pool, norm and softmax, each with samples of its input."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

SAMPLES = 200
KINKS = ["Relu", "LeakyRelu", "PRelu", "Abs", "Clip", "HardSigmoid", "HardSwish", "Elu", "Selu"]
SMOOTH = ["Sigmoid", "Tanh", "Erf", "Gelu", "Silu", "Mish", "Softplus", "Softsign", "Celu", "Sin"]
POOLS = ["MaxPool", "AveragePool", "GlobalMaxPool", "ReduceMin", "GlobalAveragePool"]
NORMS = ["LayerNormalization", "RMSNormalization", "LpNormalization", "InstanceNormalization"]


class Network:
    """A graph under construction. `kinds` names what is in it."""

    def __init__(self, seed: int) -> None:
        self.rng = np.random.default_rng(seed)
        self.nodes: list[onnx.NodeProto] = []
        self.constants: list[TensorProto] = []
        self.kinds: list[str] = []
        self.samples: np.ndarray = np.zeros(0)
        family = FAMILIES[seed % len(FAMILIES)]
        self.family = family.__name__
        # Each family goes through all activations, pools and norms in turn.
        self.turn = itertools.count(seed // len(FAMILIES))
        self.output = family(self)

    def op(self, kind: str, *operands: Any, **attributes: Any) -> str:
        names = [x if isinstance(x, str) else self.constant(x) for x in operands]
        name = f"{kind}{len(self.nodes)}"
        self.nodes.append(helper.make_node(kind, names, [name], **attributes))
        return name

    def constant(self, value: Any) -> str:
        array = np.asarray(value)
        name = f"c{len(self.constants)}"
        self.constants.append(numpy_helper.from_array(array.astype("f4") if array.dtype.kind == "f" else array, name))
        return name

    def size(self, least: int, most: int) -> int:
        return int(self.rng.integers(least, most + 1))

    def pick(self, kinds: list[str]) -> str:
        self.kinds.append(kinds[next(self.turn) % len(kinds)])
        return self.kinds[-1]

    def weights(self, *shape: int, terms: int) -> np.ndarray:
        """One layer in four has weights of one sign, so that errors of one sign never cancel."""
        drawn = self.rng.normal(size=shape)
        return np.abs(drawn) * 2 / terms if self.rng.random() < 0.25 else drawn * (2 / terms) ** 0.5

    def bias(self, size: int) -> np.ndarray:
        """One layer in three has none, so that silence puts all of it at zero."""
        return self.rng.normal(size=size) * 0.3 * (self.rng.random() > 1 / 3)

    def dense(self, x: str, before: int, after: int) -> str:
        return self.op("Add", self.op("MatMul", x, self.weights(before, after, terms=before)), self.bias(after))

    def conv(self, x: str, before: int, after: int, rank: int) -> str:
        weights = self.weights(after, before, *[3] * rank, terms=before * 3**rank)
        return self.op("Conv", x, weights, self.bias(after), pads=[1] * 2 * rank)

    def activation(self, x: str, kinds: list[str] = KINKS + SMOOTH) -> str:
        match kind := self.pick(kinds):
            case "Silu":
                return self.op("Mul", x, self.op("Sigmoid", x))
            case "PRelu":
                return self.op(kind, x, [0.25])
            case "Clip":
                return self.op(kind, x, 0.0, 1.5)
        return self.op(kind, x)

    def pool(self, x: str, rank: int) -> str:
        kind = self.pick(POOLS)
        if kind == "ReduceMin":
            return self.op(kind, x, [-1])
        if kind.startswith("Global"):
            return self.op(kind, x)
        return self.op(kind, x, kernel_shape=[2] * rank, strides=[2] * rank)

    def model(self) -> onnx.ModelProto:
        shape = [1, *self.samples.shape[1:]]
        given = helper.make_tensor_value_info("x", TensorProto.FLOAT, shape)
        result = helper.make_tensor_value_info(self.output, TensorProto.FLOAT, None)
        graph = helper.make_graph(self.nodes, "random", [given], [result], self.constants)
        return helper.make_model(graph, opset_imports=[helper.make_opsetid("", 23)], ir_version=11)


def table(n: Network) -> str:
    """A perceptron on columns of unlike sizes, some with long tails."""
    width = n.size(3, 24)
    drawn = n.rng.normal(size=(SAMPLES, width))
    n.samples = np.where(n.rng.random(width) < 0.3, np.exp(0.6 * drawn), drawn) * 10 ** n.rng.uniform(-1, 3, width)
    x = n.op("Div", n.op("Sub", "x", n.samples.mean(0)), n.samples.std(0))
    for _ in range(n.size(1, 3)):
        before, width = width, n.size(8, 48)
        x = n.activation(n.dense(x, before, width))
    return n.dense(x, width, n.size(1, 4))


def convolutional(n: Network, rank: int) -> str:
    x, channels = "x", n.samples.shape[1]
    for _ in range(n.size(1, 2)):
        before, channels = channels, n.size(2, 6)
        x = n.activation(n.conv(x, before, channels, rank))
    x = n.op("GlobalAveragePool", n.pool(x, rank))
    return n.dense(n.op("Flatten", x), channels, n.size(1, 5))


def signal(n: Network) -> str:
    """Convolutions and a pool on wiggles about zero."""
    n.samples = n.rng.normal(size=(SAMPLES, n.size(1, 2), 2 ** n.size(4, 7))).cumsum(-1)
    n.samples = (n.samples - n.samples.mean(-1, keepdims=True)) / n.samples.std(-1, keepdims=True)
    return convolutional(n, 1)


def picture(n: Network) -> str:
    """The same on blots between 0 and 1."""
    side = 2 * n.size(2, 6)
    n.samples = (0.5 + 0.2 * n.rng.normal(size=(SAMPLES, n.size(1, 3), side, side)).cumsum(-1)).clip(0, 1)
    return convolutional(n, 2)


def pair(n: Network) -> str:
    """A distance between two embeddings, which lie side by side in one row. The samples are all strangers."""
    width = 2 ** n.size(4, 8)
    n.samples = n.rng.normal(size=(SAMPLES, 2 * width))
    halves = [n.op("Slice", "x", [start], [start + width], [1]) for start in (0, width)]
    return n.op("MatMul", n.activation(n.op("Sub", *halves), KINKS), n.rng.random((width, 1)) / width)


def normalised(n: Network) -> str:
    """A norm between two layers."""
    rows, before, width = n.size(1, 3), n.size(6, 16), n.size(8, 24)
    n.samples = n.rng.normal(size=(SAMPLES, rows, before)) * n.rng.lognormal(0, 0.3, (SAMPLES, 1, 1))
    x = n.dense("x", before, width)
    match kind := n.pick(NORMS):
        case "LpNormalization":
            x = n.op("Mul", n.op(kind, x, p=n.size(1, 2)), 3.0)
        case "InstanceNormalization":
            x = n.op(kind, x, np.ones(rows), n.bias(rows))
        case _:
            x = n.op(kind, x, 1 + n.bias(width))
    return n.dense(n.activation(x), width, n.size(1, 4))


def attention(n: Network) -> str:
    """One head, or a softmax that weighs some features."""
    tokens, width = n.size(2, 6), n.size(4, 8)
    n.samples = n.rng.normal(size=(SAMPLES, tokens, width))
    kind = n.pick(["Attention", "Softmax", "LogSoftmax"])
    if kind != "Attention":
        return n.dense(n.op(kind, n.dense("x", width, width), axis=-1), width, n.size(1, 3))
    queries, keys, values = (n.dense("x", width, width) for _ in range(3))
    scores = n.op("Mul", n.op("MatMul", queries, n.op("Transpose", keys, perm=[0, 2, 1])), 0.5 * width**-0.5)
    return n.dense(n.op("MatMul", n.op("Softmax", scores, axis=-1), values), width, n.size(1, 3))


FAMILIES: list[Callable[[Network], str]] = [table, signal, picture, pair, normalised, attention]
