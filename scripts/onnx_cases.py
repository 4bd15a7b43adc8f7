"""Small ONNX models with random shapes, attributes and operator sets, for onnx_differential.py."""

import random
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

Shape = Sequence[int]


class Case(random.Random):
    """A model being built, with its inputs and the seeded choices that shape it."""

    def __init__(self, seed: str) -> None:
        super().__init__(seed)
        self.opset = self.choice([7, 9, 10, 11, 12, 13, 15, 17, 18, 19, 20, 21, 22, 23, 24])
        self.nodes: list[onnx.NodeProto] = []
        self.weights: list[onnx.TensorProto] = []
        self.inputs: dict[str, np.ndarray] = {}

    def coin(self) -> int:
        return self.randint(0, 1)

    def some(self, count: int, low: int, high: int) -> list[int]:
        return [self.randint(low, high) for _ in range(count)]

    def shape(self, least_rank: int = 1) -> list[int]:
        return self.some(self.randint(least_rank, 4), 1, 4)

    def within(self, shape: Shape) -> list[int]:
        """A shape that broadcasts to this one."""
        return [self.choice([1, size, size]) for size in shape[self.randint(0, len(shape)) :]]

    def axes(self, rank: int, count: int = 0) -> list[int]:
        chosen = self.sample(range(rank), count or self.randint(1, rank))
        return [axis - rank * (self.opset >= 11 and self.coin()) for axis in chosen]

    def values(self, shape: Shape, low: float = -2) -> np.ndarray:
        return np.random.default_rng(self.getrandbits(32)).uniform(low, 2, shape).astype("float32")

    def constant(self, value: Any, dtype: str = "int64") -> str:
        self.weights.append(numpy_helper.from_array(np.array(value, dtype), f"w{len(self.weights)}"))
        return self.weights[-1].name

    def public(self, shape: Shape, low: float = -2) -> str:
        return self.constant(self.values(shape, low), "float32")

    def secret(self, shape: Shape) -> str:
        name = f"x{len(self.inputs)}"
        self.inputs[name] = self.values(shape)
        return name

    def indices(self, shape: Shape, low: int, high: int) -> str:
        name = self.secret(shape)
        self.inputs[name] = np.random.default_rng(self.getrandbits(32)).integers(low, high, shape)
        return name

    def either(self, shape: Shape) -> str:
        """Mostly an input. A constant tests the importer's own folding."""
        return self.secret(shape) if self.random() < 0.7 else self.public(shape)

    def maybe(self, **attributes: Any) -> dict[str, Any]:
        return {name: value for name, value in attributes.items() if self.random() < 0.7}

    def since(self, opset: int, **attributes: Any) -> dict[str, Any]:
        return self.maybe(**attributes) if self.opset >= opset else {}

    def op(self, kind: str, *inputs: str, **attributes: Any) -> str:
        self.nodes.append(helper.make_node(kind, inputs, [f"y{len(self.nodes)}"], **attributes))
        return self.nodes[-1].output[0]

    def moved(self, opset: int, kind: str, x: str, lists: dict[str, Any], **attributes: Any) -> str:
        """An op whose lists are attributes before `opset`, and inputs from then on."""
        if self.opset < opset:
            return self.op(kind, x, **lists, **attributes)
        return self.op(kind, x, *map(self.constant, lists.values()), **attributes)

    def model(self) -> onnx.ModelProto:
        if not self.inputs:
            results = list(self.nodes[-1].output)
            self.op("Add", self.op("Cast", results[-1], to=TensorProto.FLOAT), self.secret([]))
        types = {name: helper.np_dtype_to_tensor_dtype(value.dtype) for name, value in self.inputs.items()}
        inputs = [helper.make_tensor_value_info(name, types[name], value.shape) for name, value in self.inputs.items()]
        outputs = [onnx.ValueInfoProto(name=name) for name in self.nodes[-1].output]
        graph = helper.make_graph(self.nodes, "case", inputs, outputs, self.weights)
        return helper.make_model(graph, opset_imports=[helper.make_opsetid("", self.opset)], ir_version=10)


def window(c: Case, kernel: Shape, most_pad: int) -> dict[str, Any]:
    rank = len(kernel)
    pads = [c.randint(0, min(most_pad, size - 1 + most_pad // 3)) for size in [*kernel, *kernel]]
    padding = c.maybe(pads=pads) if c.coin() else c.maybe(auto_pad=c.choice(["VALID", "SAME_UPPER", "SAME_LOWER"]))
    return padding | c.maybe(strides=c.some(rank, 1, 3))


def conv(c: Case) -> None:
    rank, group, (taken, given) = c.randint(1, 3), c.randint(1, 3), c.some(2, 1, 2)
    x, kernel = c.either([c.randint(1, 2), group * taken, *c.some(rank, 3, 8 - rank)]), c.some(rank, 1, 3)
    attributes = window(c, kernel, 3) | c.maybe(kernel_shape=kernel) | c.maybe(dilations=c.some(rank, 1, 2))
    bias = [c.public([group * given])] if c.coin() else []
    c.op("Conv", x, c.public([group * given, taken, *kernel]), *bias, group=group, **attributes)


def conv_transpose(c: Case) -> None:
    rank, group, (taken, given) = c.randint(1, 3), c.randint(1, 2), c.some(2, 1, 2)
    size, kernel = c.some(rank, 1, 5 - rank), c.some(rank, 1, 4)
    attributes = window(c, kernel, 2) | c.maybe(dilations=c.some(rank, 1, 2))
    strides, dilations = attributes.get("strides", [1] * rank), attributes.get("dilations", [1] * rank)
    attributes |= c.maybe(output_padding=[c.randrange(stride) for stride in strides])
    if "pads" not in attributes and c.coin():
        full = [(n - 1) * s + (k - 1) * d + 1 for n, s, k, d in zip(size, strides, kernel, dilations, strict=True)]
        attributes["output_shape"] = [max(1, n + c.randint(-3, s - 1)) for n, s in zip(full, strides, strict=True)]
    x, bias = c.either([c.randint(1, 2), group * taken, *size]), [c.public([group * given])] if c.coin() else []
    c.op("ConvTranspose", x, c.public([group * taken, given, *kernel]), *bias, group=group, **attributes)


def average_pool(c: Case) -> None:
    rank = c.randint(1, 3)
    x, kernel = c.either([*c.some(2, 1, 2), *c.some(rank, 3, 9 - rank)]), c.some(rank, 1, 3)
    if c.random() < 0.1:
        c.op("GlobalAveragePool", x)
        return
    attributes = window(c, kernel, 2) | c.maybe(count_include_pad=c.coin()) | c.since(10, ceil_mode=c.coin())
    if "SAME" not in attributes.get("auto_pad", ""):  # There ONNX Runtime ignores dilations, against the specification.
        attributes |= c.since(19, dilations=c.some(rank, 1, 2))
    c.op("AveragePool", x, kernel_shape=kernel, **attributes)


def gemm(c: Case) -> None:
    (m, k, n), flip_a, flip_b = c.some(3, 1, 4), c.coin(), c.coin()
    a, b = c.either([k, m] if flip_a else [m, k]), c.either([n, k] if flip_b else [k, n])
    bias = [c.choice([c.public, c.either])(c.within([m, n]))] if c.opset < 11 or c.coin() else []
    c.op("Gemm", a, b, *bias, transA=flip_a, transB=flip_b, **c.maybe(alpha=0.7, beta=c.choice([0.0, -1.5])))


def matmul(c: Case) -> None:
    (m, k, n), stack = c.some(3, 1, 4), c.some(2, 1, 3)
    a, b = ([k] if c.random() < 0.25 else [*c.within(stack), *own] for own in ([m, k], [k, n]))
    c.op("MatMul", c.either(a), c.either(b))


def batch_norm(c: Case) -> None:
    shape = c.shape(2)
    spatial = {"spatial": 0} if c.opset < 9 and c.coin() else {}
    own = shape[1:] if spatial else shape[1:2]
    statistics = [c.public(own), c.public(own), c.public(own), c.public(own, 0.1)]
    c.op("BatchNormalization", c.either(shape), *statistics, **spatial, **c.maybe(epsilon=0.1))


def reduce(c: Case) -> None:
    kind, shape = "Reduce" + c.choice(["Sum", "Mean", "Sum", "Mean", "SumSquare", "L1", "Prod", "Max"]), c.shape()
    x, opset = c.public(shape) if kind == "ReduceMax" else c.either(shape), 13 if kind == "ReduceSum" else 18
    attributes = c.maybe(keepdims=c.coin()) | c.since(opset, noop_with_empty_axes=c.coin())
    c.moved(opset, kind, x, c.maybe(axes=c.axes(len(shape))), **attributes)


def arithmetic(c: Case) -> None:
    kind, shape = c.choice(["Add", "Sub", "Mul", "Div", "Pow", "Neg", "Sum", "Mean", "Max", "Min", "Where"]), c.shape()
    c.opset, x = max(c.opset, 9), c.either(c.within(shape))
    if kind == "Div":
        c.op(kind, x, c.public(c.within(shape), 0.5))
    elif kind == "Pow":
        dtype = "int64" if c.opset >= 12 and c.coin() else "float32"
        c.op(kind, x, c.constant(np.full(c.within(shape), c.randint(0, 5)), dtype))
    elif kind == "Where":
        c.op(kind, c.constant(c.values(c.within(shape)) > 0, "bool"), x, c.either(c.within(shape)))
    else:
        others = 0 if kind == "Neg" else 1 if kind in ("Add", "Sub", "Mul") else c.randint(0, 2)
        c.op(kind, x, *(c.either(shape if kind == "Mean" else c.within(shape)) for _ in range(others)))


def activation(c: Case) -> None:
    since = {"Gelu": 20, "Mish": 18, "HardSwish": 14, "Celu": 12, "Erf": 9, "Swish": 24}
    plain = "Sigmoid Tanh Softplus Softsign Exp Elu Selu Relu LeakyRelu HardSigmoid Abs Sin Cos Clip Clip PRelu PRelu"
    kind, shape = c.choice([*since, *plain.split()]), c.shape()
    c.opset, x = max(c.opset, since.get(kind, 0)), c.either(shape)
    if kind == "PRelu":
        c.op(kind, x, c.public(c.within(shape)))
    elif kind == "Clip":
        bounds = c.maybe(min=c.choice([0.0, -0.5]), max=c.choice([0.0, 1.0]))
        inputs = [c.constant(bounds[name], "float32") if name in bounds else "" for name in ("min", "max")]
        c.op(kind, x, *(inputs if c.opset >= 11 else []), **({} if c.opset >= 11 else bounds))
    else:
        known = onnx.defs.get_schema(kind, c.opset).attributes
        offered = c.maybe(alpha=c.uniform(0.1, 2), beta=0.3, gamma=1.5, approximate="tanh")
        c.op(kind, x, **{name: value for name, value in offered.items() if name in known})


def reshape(c: Case) -> None:
    kind, shape = c.choice(["Reshape", "Flatten", "Squeeze", "Unsqueeze", "Transpose", "Expand", "Dropout"]), c.shape()
    c.opset, x, rank = max(c.opset, 9), c.either(shape), len(shape)
    if kind == "Reshape":
        new = c.sample(shape, rank)
        new = [0 if a == b and c.coin() else b for a, b in zip(shape, new, strict=True)]
        new[c.randrange(rank)] = -1
        c.op(kind, x, c.constant(new[: new.index(-1) + 1] if c.coin() else new))
    elif kind == "Flatten":
        c.op(kind, x, **c.maybe(axis=c.choice([rank, *c.axes(rank)])))
    elif kind == "Squeeze":
        ones = [axis for axis in c.axes(rank, rank) if shape[axis] == 1]
        c.moved(13, kind, x, c.maybe(axes=ones[:1]) if ones else {})
    elif kind == "Unsqueeze":
        c.moved(13, kind, x, {"axes": c.axes(rank + 2, 2)})
    elif kind == "Expand":
        c.op(kind, x, c.constant(c.within([2, *(c.randint(1, 3) if size == 1 else size for size in shape)])))
    else:
        c.op(kind, x, **(c.maybe(perm=c.sample(range(rank), rank)) if kind == "Transpose" else {}))


def blocks(c: Case) -> None:
    (n, depth, h, w), size = c.some(4, 1, 2), c.randint(1, 3)
    if c.coin():
        c.op("SpaceToDepth", c.either([n, depth, h * size, w * size]), blocksize=size)
    else:
        mode = c.since(11, mode=c.choice(["DCR", "CRD"]))
        c.op("DepthToSpace", c.either([n, depth * size * size, h, w]), blocksize=size, **mode)


def concat(c: Case) -> None:
    shape = c.shape()
    axis, parts = c.axes(len(shape))[0], []
    for at in range(c.randint(1, 4)):
        shape[axis] = c.randint(0 if at else 1, 3)
        parts.append(c.either(shape) if shape[axis] else c.public(shape))
    c.op("Concat", *parts, axis=axis)


def split(c: Case) -> None:
    shape, lengths, even = c.shape(), c.some(c.randint(1, 3), 1, 3), c.coin()
    axis, uneven_end = c.axes(len(shape))[0], c.opset >= 18 and c.coin()
    shape[axis] = (lengths[0] + 1) * len(lengths) - uneven_end if even else sum(lengths)
    count = {"num_outputs": len(lengths)} if even and c.opset >= 18 else {}
    c.moved(13, "Split", c.either(shape), {} if even else {"split": lengths}, axis=axis, **count)
    c.nodes[-1].output.extend(f"part{at}" for at in range(1, len(lengths)))


def slices(c: Case) -> None:
    shape = c.some(c.randint(1, 3), 3, 6)
    axes = c.axes(len(shape))
    steps = [c.choice([1, 1, 2, 3, -1, -2, 2**62]) if c.opset >= 10 else 1 for _ in axes]
    lows = [c.choice([0, 1, -3, -9, -(2**63)]) for _ in axes]
    highs = [c.choice([2, 3, -1, 9, 2**63 - 1]) for _ in axes]
    starts, ends = zip(*((a, b) if s > 0 else (b, a) for a, b, s in zip(lows, highs, steps, strict=True)), strict=True)
    lists = {"starts": starts, "ends": ends, "axes": axes, "steps": steps}
    c.moved(10, "Slice", c.either(shape), dict(list(lists.items())[: c.randint(2, 3) if set(steps) == {1} else 4]))


def gather(c: Case) -> None:
    shape = c.shape()
    x, axis = c.either(shape), c.axes(len(shape))[0]
    if c.random() < 0.3:
        c.op("Tile", x, c.constant(c.some(len(shape), 1, 2)))
        return
    indices = np.floor(c.values(c.some(c.randint(0, 2), 1, 3), -2 if c.opset >= 11 else 0) / 2 * shape[axis])
    c.op("Gather", x, c.constant(indices, c.choice(["int32", "int64"])), axis=axis)


def pad(c: Case) -> None:
    shape = c.some(c.randint(1, 3), 3, 5)
    mode = c.maybe(mode=c.choice(["constant", "reflect", "edge", "wrap"][: 4 if c.opset >= 19 else 3]))
    axes = c.axes(len(shape)) if c.opset >= 18 and c.coin() else []
    x, pads = c.either(shape), c.some(2 * len(axes or shape), -c.coin(), c.choice([2, 2, 6]))
    if c.opset < 11:
        c.op("Pad", x, pads=pads, **mode, **c.maybe(value=1.5))
    else:
        value = c.public([]) if c.coin() else ""
        c.op("Pad", x, c.constant(pads), value, *([c.constant(axes)] if axes else []), **mode)


def resize(c: Case) -> None:
    shape = [1, 2, *c.some(2, 2, 7)]
    x, scales = c.either(shape), [1, 1, *(c.choice([1, 1.5, 2, 3, 1.7, 2.6, 0.5, 0.6, 4 / 3]) for _ in range(2))]
    if c.opset < 11:
        scales = [float(scale if c.opset == 10 else max(scale, 1)) for scale in scales]
        inputs = [c.constant(scales, "float32")] if c.opset > 7 else []
        c.op("Resize" if c.opset == 10 else "Upsample", x, *inputs, **({} if inputs else {"scales": scales}))
        return
    transforms = ["half_pixel", "pytorch_half_pixel", "align_corners", "asymmetric"]
    transform = c.choice(transforms + ["half_pixel_symmetric"] * (c.opset >= 19))
    rounding = c.choice(["round_prefer_floor", "round_prefer_ceil", "floor", "ceil"])
    attributes = c.maybe(coordinate_transformation_mode=transform, nearest_mode=rounding) | c.since(18, axes=[2, 3])
    first, roi = 2 if "axes" in attributes else 0, c.constant([], "float32")
    if c.coin():
        c.op("Resize", x, roi, c.constant(scales[first:], "float32"), **attributes)
        return
    if first:
        attributes |= c.maybe(keep_aspect_ratio_policy=c.choice(["not_larger", "not_smaller"]))
    sizes, no_scales = c.constant([1, 2, *c.some(2, 1, 10)][first:]), c.constant([], "float32")
    c.op("Resize", x, roi, no_scales, sizes, **attributes)


def finish(c: Case) -> None:
    shape = c.shape(2)
    y, rank = c.secret(shape), len(shape)
    axis = c.axes(rank)[0]
    if c.coin():
        y = c.op(c.choice(["Softmax", "LogSoftmax"]), y if c.coin() else c.op("Neg", y), **c.maybe(axis=axis))
        if c.coin():
            return
        if c.opset >= 13 and c.coin():
            c.op("Transpose", y, perm=c.sample(range(rank), rank))
            return
    attributes = c.maybe(axis=axis, keepdims=c.coin()) | c.since(12, select_last_index=c.coin())
    c.op(c.choice(["ArgMax", "ArgMin"]), y, **attributes)


def shape_arithmetic(c: Case) -> None:
    c.opset, shape = max(c.opset, 13), c.shape(2)
    x, big = c.secret(shape), 2**60 + 1
    size = c.op("Shape", x, **c.since(15, start=c.randint(-5, 1), end=c.choice([9, -1])))
    size = c.op("Sub", c.op("Add", size, c.constant(big)), c.constant(big + c.randint(0, 5)))
    kind, operand = c.choice(["Div", "Mod", "Mul", "Max", "Less", "Equal"]), c.constant(c.choice([-3, -2, 2, 3]))
    size = c.op("Cast", c.op(kind, size, operand), to=TensorProto.INT64)
    steps = c.op("Range", c.constant(c.randint(-2, 2)), c.op("Size", x), c.constant(c.choice([-1, 2, 3])))
    filled = c.op("ConstantOfShape", c.constant([c.randint(0, 2)]), value=numpy_helper.from_array(np.array([7])))
    known = c.op("Cast", c.op("Concat", size, steps, filled, axis=0), to=TensorProto.FLOAT)
    known = c.op(c.choice(["Floor", "Ceil", "Round"]), c.op("Mul", known, c.constant(c.choice([0.5, 0.7]), "float32")))
    c.op("Concat", c.op("Reshape", x, c.constant([-1])), known, axis=0)


FAMILIES: list[Callable[[Case], None]] = [
    *(conv, conv_transpose, average_pool, gemm, matmul, batch_norm, reduce, arithmetic, activation),
    *(reshape, blocks, concat, split, slices, gather, pad, resize, finish, shape_arithmetic),
]
