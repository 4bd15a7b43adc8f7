"""The layers of the benchmark networks. bench_generate.py gives them weights, and peer_orion.py builds them in Orion."""

import re
from dataclasses import dataclass
from typing import Literal

IMAGE_SHAPES = {"mnist": (1, 28, 28), "cifar10": (3, 32, 32)}
CLASSES = 10


@dataclass(frozen=True)
class Conv:
    channels: int
    kernel: int
    stride: int = 1
    padding: int = 0


@dataclass(frozen=True)
class Dense:
    """It flattens its input first."""

    width: int


@dataclass(frozen=True)
class Activation:
    """x², the paper's a x² + b x, or ReLU."""

    kind: Literal["square", "quadratic", "relu"]


@dataclass(frozen=True)
class Pool:
    kind: Literal["average", "max"]
    window: int = 2
    stride: int = 2
    padding: int = 0


@dataclass(frozen=True)
class GlobalPool:
    """The mean of each channel."""


@dataclass(frozen=True)
class Normalize:
    """Takes each channel of an image to a mean of 0 and a deviation of 1."""


@dataclass(frozen=True)
class Fire:
    """SqueezeNet's module: a 1x1 convolution, then a 1x1 and a 3x3 side by side, of `expand` channels each."""

    expand: int
    squeeze: int = 32


@dataclass(frozen=True)
class Residual:
    """ResNet's basic block. One with a stride has a 1x1 convolution on its shortcut."""

    channels: int
    stride: int


Layer = Conv | Dense | Activation | Pool | GlobalPool | Normalize | Fire | Residual
SQUARE, QUADRATIC, RELU = Activation("square"), Activation("quadratic"), Activation("relu")


def lola(activation: Activation) -> list[Layer]:
    return [Conv(5, 5, stride=2, padding=1), activation, Dense(100), activation, Dense(CLASSES)]


def lenet(channels: int, kernel: int, padding: int, hidden: int) -> list[Layer]:
    first: list[Layer] = [Conv(channels, kernel, padding=padding), QUADRATIC, Pool("average")]
    second: list[Layer] = [Conv(2 * channels, kernel, padding=padding), QUADRATIC, Pool("average")]
    return [*first, *second, Dense(hidden), QUADRATIC, Dense(CLASSES)]


def lenet_strided() -> list[Layer]:
    first, second = (Conv(channels, 5, stride=2, padding=2) for channels in (32, 64))
    return [first, QUADRATIC, second, QUADRATIC, Dense(512), QUADRATIC, Dense(CLASSES)]


def lenet_maxpool() -> list[Layer]:
    features: list[Layer] = [Conv(6, 5, padding=2), RELU, Pool("max"), Conv(16, 5), RELU, Pool("max")]
    return [*features, Dense(120), RELU, Dense(84), RELU, Dense(CLASSES)]


def conv5_fc2() -> list[Layer]:
    layers: list[Layer] = [Normalize()]
    for channels, stride in (16, 1), (32, 2), (32, 1), (64, 2), (64, 2):
        layers += [Conv(channels, 3, stride, padding=1), QUADRATIC]
    return [*layers, Dense(64), QUADRATIC, Dense(CLASSES)]


def squeezenet() -> list[Layer]:
    pool = Pool("average", window=3, padding=1)
    stem: list[Layer] = [Normalize(), Conv(64, 3, padding=1), QUADRATIC]
    return [*stem, pool, Fire(64), Fire(64), pool, Fire(128), Fire(128), Conv(CLASSES, 1), GlobalPool()]


def resnet(blocks: int) -> list[Layer]:
    """The CIFAR network of He, Zhang, Ren and Sun, with three stages of `blocks` blocks."""
    layers: list[Layer] = [Normalize(), Conv(16, 3, padding=1), RELU]
    for channels, stride in (16, 1), (32, 2), (64, 2):
        layers += [Residual(channels, stride)] + [Residual(channels, 1)] * (blocks - 1)
    return [*layers, GlobalPool(), Dense(CLASSES)]


NETWORKS = {
    "lola": lola(SQUARE),
    "lola-relu": lola(RELU),
    "lenet5-small": lenet(channels=4, kernel=3, padding=0, hidden=64),
    "lenet5-medium": lenet(channels=32, kernel=3, padding=0, hidden=256),
    "lenet5-large": lenet(channels=32, kernel=5, padding=2, hidden=512),
    "lenet-strided": lenet_strided(),
    "lenet-maxpool": lenet_maxpool(),
    "conv5-fc2": conv5_fc2(),
    "squeezenet-cifar": squeezenet(),
}


def layers_of(name: str) -> list[Layer]:
    if name in NETWORKS:
        return NETWORKS[name]
    depth = int(name.removeprefix("resnet")) if re.fullmatch("resnet[0-9]+", name) else 0
    if depth < 8 or depth % 6 != 2:
        known = ", ".join(NETWORKS)
        raise SystemExit(f"error: no network is named {name}; there are {known}, and resnetD for a depth D of 6n + 2")
    return resnet(depth // 6)


def images_of(name: str) -> str:
    """The kind of image that a network takes."""
    return "cifar10" if name.startswith(("conv5-fc2", "squeezenet", "resnet")) else "mnist"
