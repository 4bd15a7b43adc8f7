#!/usr/bin/env python3
"""Writes benchmark networks with seeded random weights, synthetic images, and ONNX Runtime's logits for them.

What a program costs follows from its shapes, the sizes of its values, and how far it amplifies errors. So each layer is
scaled on the calibration images until its values are as large as those of a trained network. The logits mean nothing.
"""

import argparse
import math
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import bench_shapes as shapes
import numpy as np
import onnx
import onnxruntime
from onnx import TensorProto, helper, numpy_helper

CALIBRATION_IMAGES, TEST_IMAGES = 500, 200
OPSET, IR_VERSION = 17, 8

# The figures below are rounded from trained networks of these shapes.
# The largest input of an activation. Training keeps those of a polynomial this small by a penalty.
HIDDEN_PEAK = 4.8
# The largest logit, and the largest value before a global pool that gives the logits.
LOGIT_PEAK, UNPOOLED_LOGIT_PEAK = 28.0, 66.0
# The largest value in the blocks of ResNet-20, and in its last.
RESIDUAL_PEAK, LAST_RESIDUAL_PEAK = 2.0, 10.0
RESNET20_BLOCKS = 9
# Training gives a about 0.3. With random weights that lets a few values outgrow all the others, layer by layer.
QUADRATIC_A, QUADRATIC_B = 0.08, 0.7


def smooth_noise(rng: np.random.Generator, shape: tuple[int, ...], width: float) -> np.ndarray:
    """Planes of noise with a deviation of 1, blurred over about `width` pixels."""
    positions = np.arange(shape[-1])
    blur = np.exp(-0.5 * ((positions[:, None] - positions) / width) ** 2)
    blur /= np.linalg.norm(blur, axis=1, keepdims=True)
    return np.asarray(blur @ rng.standard_normal(shape) @ blur.T)


def strokes(rng: np.random.Generator, count: int) -> np.ndarray:
    """White curves in the middle of a black square, with about as much ink as a handwritten digit."""
    shape = (count, *shapes.IMAGE_SHAPES["mnist"])
    curves = np.clip(2.5 - 5 * np.abs(smooth_noise(rng, shape, 3.5)), 0, 1)
    offsets = np.arange(shape[-1]) - (shape[-1] - 1) / 2
    return np.asarray(curves * (np.hypot(offsets[:, None], offsets) < 10))


def pictures(rng: np.random.Generator, count: int) -> np.ndarray:
    """Clouds with detail at every scale, which vary more in brightness than in colour, as photographs do."""
    channels, *plane = shapes.IMAGE_SHAPES["cifar10"]
    image = np.full((count, channels, *plane), 0.47)
    for width, strength in (0.7, 0.06), (2, 0.11), (5, 0.14), (20, 0.14):
        brightness, colour = (smooth_noise(rng, (count, planes, *plane), width) for planes in (1, channels))
        contrast = rng.uniform(0.7, 1.4, (count, 1, 1, 1))
        image += strength * contrast * (brightness + 0.35 * colour)
    return np.clip(image, 0, 1)


def seeded(name: str, seed: int) -> np.random.Generator:
    """Each file has a generator of its own, so that it is the same whatever else is written."""
    return np.random.default_rng([seed, zlib.crc32(name.encode())])


def model_of(nodes: list[onnx.NodeProto], inputs: dict[str, Any], weights: list[TensorProto]) -> onnx.ModelProto:
    """A model from inputs of these shapes to the last node's result."""
    typed = [helper.make_tensor_value_info(name, TensorProto.FLOAT, shape) for name, shape in inputs.items()]
    output = helper.make_tensor_value_info(nodes[-1].output[0], TensorProto.FLOAT, None)
    graph = helper.make_graph(nodes, "network", typed, [output], weights)
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", OPSET)], ir_version=IR_VERSION)
    return onnx.shape_inference.infer_shapes(model)


def evaluate(model: onnx.ModelProto, inputs: dict[str, np.ndarray]) -> np.ndarray:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    return np.asarray(onnxruntime.InferenceSession(model.SerializeToString(), options).run(None, inputs)[0])


@dataclass
class Value:
    """A tensor of the graph, and what it holds for each calibration image."""

    name: str
    samples: np.ndarray


class Builder:
    """Writes a graph node by node, and runs each node on the calibration images."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.rng = rng
        self.nodes: list[onnx.NodeProto] = []
        self.weights: list[TensorProto] = []

    def trial(self, op: str, operands: list[np.ndarray], **attributes: Any) -> np.ndarray:
        inputs = {f"x{at}": np.asarray(operand, np.float32) for at, operand in enumerate(operands)}
        node = helper.make_node(op, list(inputs), ["y"], **attributes)
        return evaluate(model_of([node], {name: x.shape for name, x in inputs.items()}, []), inputs)

    def node(self, op: str, *operands: Value, **attributes: Any) -> Value:
        name = f"{op.lower()}_{len(self.nodes)}"
        self.nodes.append(helper.make_node(op, [operand.name for operand in operands], [name], name, **attributes))
        return Value(name, self.trial(op, [operand.samples for operand in operands], **attributes))

    def constant(self, array: np.ndarray | float) -> Value:
        value = Value(f"weight_{len(self.weights)}", np.asarray(array, np.float32))
        self.weights.append(numpy_helper.from_array(value.samples, value.name))
        return value

    def linear(self, op: str, x: Value, weights: np.ndarray, peak: float, **attributes: Any) -> Value:
        """Centres each channel, and scales it so that its largest value is `peak`."""
        raw = self.trial(op, [x.samples, weights], **attributes)
        others = (0, *range(2, raw.ndim))
        mean = raw.mean(others)
        reach = np.maximum(raw.max(others) - mean, mean - raw.min(others))
        scale = peak / reach
        scaled = weights * scale.reshape(-1, *[1] * (weights.ndim - 1))
        return self.node(op, x, self.constant(scaled), self.constant(-mean * scale), **attributes)

    def conv(self, x: Value, layer: shapes.Conv, peak: float) -> Value:
        weights = self.rng.standard_normal((layer.channels, x.samples.shape[1], layer.kernel, layer.kernel))
        return self.linear("Conv", x, weights, peak, strides=[layer.stride] * 2, pads=[layer.padding] * 4)

    def dense(self, x: Value, width: int, peak: float) -> Value:
        if x.samples.ndim > 2:
            x = self.node("Flatten", x)
        count, features = x.samples.shape
        if width == shapes.CLASSES:
            # Training leaves each class's row a mix of the inputs. Other rows reach large logits by amplifying errors.
            weights = self.rng.standard_normal((width, count)) @ (x.samples - x.samples.mean(0))
        else:
            weights = self.rng.standard_normal((width, features))
        return self.linear("Gemm", x, weights, peak, transB=1)

    def activation(self, x: Value, layer: shapes.Activation) -> Value:
        if layer.kind == "relu":
            return self.node("Relu", x)
        if layer.kind == "square":
            return self.node("Pow", x, self.constant(2))
        square = self.node("Mul", self.node("Mul", x, self.constant(QUADRATIC_A)), x)
        return self.node("Add", square, self.node("Mul", x, self.constant(QUADRATIC_B)))

    def fire(self, x: Value, layer: shapes.Fire) -> Value:
        x = self.activation(self.conv(x, shapes.Conv(layer.squeeze, 1), HIDDEN_PEAK), shapes.QUADRATIC)
        branches = [shapes.Conv(layer.expand, 1), shapes.Conv(layer.expand, 3, padding=1)]
        joined = self.node("Concat", *(self.conv(x, branch, HIDDEN_PEAK) for branch in branches), axis=1)
        return self.activation(joined, shapes.QUADRATIC)

    def residual(self, x: Value, layer: shapes.Residual, peak: float) -> Value:
        inner = self.node("Relu", self.conv(x, shapes.Conv(layer.channels, 3, layer.stride, 1), RESIDUAL_PEAK))
        branch = self.conv(inner, shapes.Conv(layer.channels, 3, padding=1), peak)
        if layer.stride > 1:
            x = self.conv(x, shapes.Conv(layer.channels, 1, layer.stride), RESIDUAL_PEAK)
        return self.node("Relu", self.node("Add", branch, x))

    def layer(self, x: Value, layer: shapes.Layer, peak: float) -> Value:
        match layer:
            case shapes.Conv():
                return self.conv(x, layer, peak)
            case shapes.Dense(width):
                return self.dense(x, width, peak)
            case shapes.Activation():
                return self.activation(x, layer)
            case shapes.Pool(kind, window, stride, padding):
                op = f"{kind.title()}Pool"
                return self.node(op, x, kernel_shape=[window] * 2, strides=[stride] * 2, pads=[padding] * 4)
            case shapes.GlobalPool():
                return self.node("Flatten", self.node("GlobalAveragePool", x))
            case shapes.Normalize():
                centred = self.node("Sub", x, self.constant(x.samples.mean((0, 2, 3), keepdims=True)))
                return self.node("Div", centred, self.constant(x.samples.std((0, 2, 3), keepdims=True)))
            case shapes.Fire():
                return self.fire(x, layer)
            case shapes.Residual():
                return self.residual(x, layer, peak)


def peaks(layers: list[shapes.Layer]) -> list[float]:
    """The largest value that each layer is to give, if it has weights. For a block it is that of its branch."""
    blocks = [at for at, layer in enumerate(layers) if isinstance(layer, shapes.Residual)]
    result = [RESIDUAL_PEAK if blocks else HIDDEN_PEAK] * len(layers)
    for at in blocks:
        # The branches add up as independent values do, and a deeper network's sum is no larger.
        share = math.sqrt(RESNET20_BLOCKS / len(blocks))
        result[at] = LAST_RESIDUAL_PEAK if at == blocks[-1] else share * RESIDUAL_PEAK
    if isinstance(layers[-1], shapes.GlobalPool):
        result[-2] = UNPOOLED_LOGIT_PEAK
    else:
        result[-1] = LOGIT_PEAK
    return result


def network(layers: list[shapes.Layer], images: np.ndarray, rng: np.random.Generator) -> onnx.ModelProto:
    builder, x = Builder(rng), Value("image", images)
    for layer, peak in zip(layers, peaks(layers), strict=True):
        x = builder.layer(x, layer, peak)
    builder.nodes[-1].output[0] = "logits"
    return model_of(builder.nodes, {"image": ["batch", *images.shape[1:]]}, builder.weights)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, help="gets models/ and data/, as bench.py reads them")
    parser.add_argument("names", nargs="*", metavar="NAME", default=[*shapes.NETWORKS, "resnet20", "resnet56"])
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    networks = {name: shapes.layers_of(name) for name in args.names}
    models, data = args.folder / "models", args.folder / "data"
    for folder in models, data:
        folder.mkdir(parents=True, exist_ok=True)
    for kind, draw in ("mnist", strokes), ("cifar10", pictures):
        for part, count in ("calibrate", CALIBRATION_IMAGES), ("test", TEST_IMAGES):
            file = f"{kind}-{part}.npy"
            np.save(data / file, draw(seeded(file, args.seed), count).astype(np.float32))
    for name, layers in networks.items():
        calibration, test = (np.load(data / f"{shapes.images_of(name)}-{part}.npy") for part in ("calibrate", "test"))
        model = network(layers, calibration, seeded(name, args.seed))
        onnx.save(model, models / f"{name}.onnx")
        np.save(models / f"{name}.logits.npy", evaluate(model, {"image": test}))


if __name__ == "__main__":
    main()
