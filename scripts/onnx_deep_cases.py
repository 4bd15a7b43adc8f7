"""More families for onnx_differential.py: last steps, lookups, norms and recurrent layers."""

from collections.abc import Callable
from typing import Any

import numpy as np
from onnx import TensorProto, helper
from onnx_cases import Case, window


def number(c: Case, value: float) -> str:
    return c.constant(value, "float32")


def last_steps(c: Case) -> None:
    """A layer with weights, and then a few steps with none."""
    c.opset, shape = max(c.opset, 18), c.some(c.randint(1, 3), 2, 4)
    y = c.op("Mul", c.secret(shape), c.public(shape))

    def axis() -> int:
        return c.axes(len(shape))[0]

    def reduced(kind: str, x: str) -> str:
        return c.op(kind, x, c.constant([axis()]))

    steps: list[Callable[[str], str]] = [
        lambda x: c.op(c.choice(["Sigmoid", "Tanh", "Relu", "Softplus", "Neg"]), x),
        lambda x: c.op("Exp", c.op("Tanh", x)),
        lambda x: c.op(c.choice(["Log", "Sqrt", "Reciprocal"]), c.op("Add", c.op("Mul", x, x), number(c, 0.3))),
        lambda x: c.op("Pow", c.op("Sigmoid", x), number(c, c.choice([0.7, 2, -0.5]))),
        lambda x: c.op(c.choice(["Softmax", "LogSoftmax"]), x, axis=axis()),
        lambda x: c.op("LpNormalization", c.op("Add", x, number(c, 0.1)), axis=axis(), p=c.randint(1, 2)),
        lambda x: c.op("Div", x, c.op("Clip", reduced("ReduceL2", x), number(c, 0.1))),
        lambda x: c.op("Sub", x, reduced(c.choice(["ReduceMax", "ReduceMin", "ReduceLogSumExp"]), x)),
        lambda x: c.op(c.choice(["Add", "Mul", "Sub"]), number(c, 1.5), x),
    ]
    for step in c.choices(steps, k=c.randint(1, 3)):
        y = step(y)
    if c.random() < 0.3:
        c.op("Gather", y, c.constant([1, 0, 1]), axis=axis())


def choices(c: Case) -> None:
    c.opset, shape = max(c.opset, 18), c.some(c.randint(1, 3), 2, 4)
    y = c.secret(shape) if c.coin() else c.op("Sigmoid", c.secret(shape))
    if c.coin():
        attributes = c.maybe(axis=c.axes(len(shape))[0], largest=c.coin())
        c.nodes.append(helper.make_node("TopK", [y, c.constant([c.randint(1, 2)])], ["top", "place"], **attributes))
        return
    kinds = ["Greater", "Less", "GreaterOrEqual", "LessOrEqual"]
    holds = c.op(c.choice(kinds), y, c.either(c.within(shape)))
    if c.coin():
        other = c.op(c.choice([*kinds, "Equal"]), c.indices(shape, -1, 2), c.constant(0))
        holds = c.op(c.choice(["And", "Or", "Xor"]), holds, c.op("Not", other))
    if c.coin():
        c.op("Where", holds, y, number(c, 0.5))
    else:
        c.op("Cast", holds, to=TensorProto.FLOAT)


def lookup(c: Case) -> None:
    c.opset, table, shape = max(c.opset, 13), c.some(c.randint(1, 3), 2, 5), c.some(c.randint(1, 2), 2, 3)
    axis = c.randrange(len(table))
    match c.randrange(5):
        case 0:
            c.op("Gather", c.either(table), c.indices(shape, -table[axis], table[axis]), axis=axis)
        case 1:
            c.op("GatherND", c.public(table), c.indices([*shape, 1], -table[0], table[0]))
        case 2:
            c.op("OneHot", c.indices(shape, -3, 3), c.constant(3), c.public([2]), axis=c.axes(len(shape) + 1)[0])
        case 3:  # Each column has its own part of one table.
            c.op("Gather", c.public([6, 2]), c.op("Add", c.indices([2, 3], 0, 2), c.constant([0, 2, 4])))
        case _:  # A table of floats, of which one column is both an index and a number.
            x = c.secret([2, 3])
            c.inputs[x][:, 1] = c.some(2, 0, 3)
            index = c.op("Cast", c.op("Gather", x, c.constant(1), axis=1), to=TensorProto.INT64)
            numbers = c.op("Gather", x, c.constant(c.choice([[0, 2], [1, 2]])), axis=1)
            c.op("Mul", c.op("Gather", c.public([4, 2]), index), numbers)


def recurrent(c: Case) -> None:
    c.opset, (kind, gates) = max(c.opset, 14), c.choice([("RNN", 1), ("GRU", 3), ("LSTM", 4)])
    direction, (steps, batch, features, hidden) = c.choice(["forward", "reverse", "bidirectional"]), c.some(4, 1, 3)
    ways = 2 if direction == "bidirectional" else 1
    x = c.secret([steps, batch, features])
    inputs = [x, c.public([ways, gates * hidden, features]), c.public([ways, gates * hidden, hidden])]
    inputs += [c.public([ways, 2 * gates * hidden]) if c.coin() else "", ""]
    inputs += [c.either([ways, batch, hidden]) if c.coin() else "" for _ in range(2 if kind == "LSTM" else 1)]
    attributes: dict[str, Any] = {"clip": 1.5} if c.random() < 0.2 else {}
    if kind == "LSTM":
        inputs.append(c.public([ways, 3 * hidden]) if c.coin() else "")
        attributes |= c.maybe(input_forget=c.coin())
    elif kind == "GRU":
        attributes |= c.maybe(linear_before_reset=c.coin())
    else:
        attributes |= c.maybe(activations=[c.choice(["Relu", "Sigmoid", "Softsign"]) for _ in range(ways)])
    outputs = ["all", "last", "cell"][: 3 if kind == "LSTM" else 2]
    c.nodes.append(helper.make_node(kind, inputs, outputs, hidden_size=hidden, direction=direction, **attributes))


def smooth_resize(c: Case) -> None:
    c.opset, mode = max(c.opset, 11), c.choice(["linear", "cubic"])
    x = c.either([1, 2, *c.some(2, 2, 7)])
    transform = c.choice(["half_pixel", "pytorch_half_pixel", "align_corners", "asymmetric"])
    attributes = c.maybe(coordinate_transformation_mode=transform) | c.since(18, antialias=c.coin())
    if mode == "cubic":
        attributes |= c.maybe(cubic_coeff_a=-0.5, exclude_outside=c.coin())
    roi, no_scales = c.constant([], "float32"), c.constant([], "float32")
    if c.coin() and transform != "align_corners":
        scales = [1, 1, *(c.choice([1, 1.5, 2, 3, 1.7, 0.5, 0.6]) for _ in range(2))]
        c.op("Resize", x, roi, c.constant(scales, "float32"), mode=mode, **attributes)
    else:
        c.op("Resize", x, roi, no_scales, c.constant([1, 2, *c.some(2, 1, 10)]), mode=mode, **attributes)


def secret_conv(c: Case) -> None:
    rank, group, (taken, given) = c.randint(1, 3), c.randint(1, 2), c.some(2, 1, 2)
    x, kernel = c.either([c.randint(1, 2), group * taken, *c.some(rank, 3, 7 - rank)]), c.some(rank, 1, 3)
    attributes = window(c, kernel, 3) | c.maybe(dilations=c.some(rank, 1, 2))
    bias = [c.either([group * given])] if c.coin() else []
    c.op("Conv", x, c.either([group * given, taken, *kernel]), *bias, group=group, **attributes)


def max_pool(c: Case) -> None:
    rank = c.randint(1, 3)
    x, kernel = c.either([*c.some(2, 1, 2), *c.some(rank, 3, 9 - rank)]), c.some(rank, 1, 3)
    attributes = window(c, kernel, 2) | c.since(10, ceil_mode=c.coin())
    if "SAME" not in attributes.get("auto_pad", ""):
        attributes |= c.since(10, dilations=c.some(rank, 1, 2))
    if c.random() < 0.15:
        c.op("GlobalMaxPool", x)
    elif c.opset >= 8 and x in c.inputs and c.random() < 0.3:
        attributes |= c.maybe(storage_order=1)
        c.nodes.append(helper.make_node("MaxPool", [x], ["top", "place"], kernel_shape=kernel, **attributes))
    else:
        c.op("MaxPool", x, kernel_shape=kernel, **attributes)


def thresholds(c: Case) -> None:
    """Activations that are flat up to a threshold, and a Clip with encrypted bounds."""
    c.opset, shape = max(c.opset, 13), c.some(c.randint(1, 3), 2, 4)
    threshold = c.choice([0.0, 0.25, 0.625])
    match c.randrange(4):
        case 0:
            c.op("ThresholdedRelu", c.secret(shape), **c.maybe(alpha=threshold))
        case 1:
            c.op("Shrink", c.secret(shape), lambd=threshold, **c.maybe(bias=c.choice([threshold, 1.5])))
        case 2:
            c.op("Mul", c.op("Shrink", c.secret(shape), lambd=threshold, bias=threshold), c.public(shape))
        case _:
            c.op("Clip", c.secret(shape), c.either([]), c.secret([]))


def norm(c: Case) -> None:
    """A normalisation or a softmax, as an op or spelled out rightly or nearly so, and then a layer with weights."""
    c.opset, size = 23, c.randint(2, 3)
    shape = [size, 2 * size, 2 * size]
    x, axes = c.secret(shape), c.constant(c.axes(3, c.randint(1, 2)))

    def reduced(kind: str, y: str) -> str:
        return c.op(kind, y, axes if c.random() < 0.85 else c.constant([1]))

    def centred() -> str:
        return c.op("Sub", x, reduced("ReduceMean", x))

    match c.randrange(8):
        case 0:
            y = c.op(c.choice(["LayerNormalization", "RMSNormalization"]), x, c.public(shape[1:]), axis=1, epsilon=0.1)
        case 1:
            kind = c.choice([("GroupNormalization", {"num_groups": 2}), ("InstanceNormalization", {})])
            y = c.op(kind[0], x, c.public(shape[1:2]), c.public(shape[1:2]), **kind[1])
        case 2 | 3:
            d = c.choice([x, centred()])
            square = c.op("Pow", c.choice([d, d, centred(), x]), number(c, 2))
            root = c.op("Sqrt", c.op("Add", reduced(c.choice(["ReduceMean", "ReduceSum"]), square), number(c, 0.01)))
            y = c.op("Div", d, root) if c.coin() else c.op("Mul", c.op("Reciprocal", root), d)
        case 4:
            length = c.op("Clip", reduced(c.choice(["ReduceL1", "ReduceL2"]), x), number(c, c.choice([1e-12, 2])))
            y = c.op("Div", x, c.op("Expand", length, c.constant(shape)))
        case 5:
            powers = c.op("Exp", c.op("Sub", x, reduced("ReduceMax", x)))
            y = c.op("Div", powers, reduced("ReduceSum", powers))
        case _:
            seen: np.ndarray = np.tri(2 * size, dtype=bool)
            least = c.choice([-np.inf, -1e9, -1e4])
            if c.coin():
                masked = c.op("Where", c.constant(seen, "bool"), x, number(c, least))
            else:
                masked = c.op("Add", x, c.constant(np.where(seen, c.values(seen.shape), least), "float32"))
            y = c.op("Softmax", c.op("Mul", masked, number(c, 0.5)) if c.coin() else masked, axis=c.randint(1, 2))
    c.op("Mul", y, c.public(shape))


DEEP_FAMILIES: list[Callable[[Case], None]] = [
    *(last_steps, choices, lookup, recurrent, smooth_resize, secret_conv, max_pool, norm, thresholds)
]
