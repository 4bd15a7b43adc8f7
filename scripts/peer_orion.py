#!/usr/bin/env python3
"""Times one encrypted inference of an MNIST network in Orion 1.0.2, on one thread. The last line printed is JSON.

Orion gets the layers of bench_shapes.py, with random weights. Each activation is a bare square, which is its cheapest.
It runs in its real-only ring, on the 26-bit primes of its own MNIST set-up, with one prime for each layer.
"""

import argparse
import dataclasses
import json
import os
import resource
import statistics
import sys
import time
from typing import Any

import bench_shapes as shapes
import orion
import orion.nn
import torch

# For each network, log N and the number of key-switching primes.
RINGS = {
    "lola": (13, 2),
    "lenet5-small": (14, 4),
    "lenet5-medium": (14, 4),
    "lenet5-large": (14, 4),
    "lenet-strided": (14, 4),
}
SCALE_BITS, WIDE_PRIME_BITS = 26, 29
# Go's collector otherwise lets lenet5-large grow past a machine of 24 GiB.
GO_MEMORY = "12GiB"


def layers_for_orion(name: str) -> list[shapes.Layer]:
    """Unpadded, lenet5-medium's second convolution takes Orion 8,192 diagonals and a bootstrap. So it is padded."""
    layers = shapes.layers_of(name)
    if name != "lenet5-medium":
        return layers
    return [dataclasses.replace(layer, padding=1) if isinstance(layer, shapes.Conv) else layer for layer in layers]


def settings(name: str, levels: int) -> dict[str, Any]:
    log_n, special_primes = RINGS[name]
    ring = {"LogN": log_n, "RingType": "ConjugateInvariant", "H": 2**log_n}
    primes = {"LogQ": [WIDE_PRIME_BITS, *[SCALE_BITS] * levels], "LogP": [WIDE_PRIME_BITS] * special_primes}
    compiler = {"backend": "lattigo", "embedding_method": "hybrid", "fuse_modules": True, "margin": 2}
    return {
        "ckks_params": {**ring, **primes, "LogScale": SCALE_BITS},
        "orion": {**compiler, "debug": False, "io_mode": "none"},
    }


class Network(orion.nn.Module):
    def __init__(self, modules: list[torch.nn.Module]) -> None:
        super().__init__()
        self.steps = torch.nn.Sequential(*modules)

    def forward(self, x: Any) -> Any:
        return self.steps(x)


def network(layers: list[shapes.Layer], image: torch.Tensor) -> Network:
    modules: list[Any] = []
    for layer in layers:
        x = torch.nn.Sequential(*modules)(image)
        match layer:
            case shapes.Conv(channels, kernel, stride, padding):
                modules.append(orion.nn.Conv2d(x.shape[1], channels, kernel, stride=stride, padding=padding))
            case shapes.Dense(width):
                modules += [orion.nn.Flatten()] if x.dim() > 2 else []
                modules.append(orion.nn.Linear(x.numel(), width))
            case shapes.Pool("average", window, stride, padding):
                modules.append(orion.nn.AvgPool2d(window, stride, padding))
            case shapes.Activation("square" | "quadratic"):
                modules.append(orion.nn.Quad())
            case _:
                raise SystemExit(f"error: this driver has no form of {layer} in Orion")
    return Network(modules)


def measure(name: str, runs: int) -> dict[str, Any]:
    layers = layers_for_orion(name)
    orion.init_scheme(settings(name, levels=len(layers)))
    torch.manual_seed(0)
    image = torch.rand(1, *shapes.IMAGE_SHAPES["mnist"])
    model = network(layers, image)
    model.eval()
    clear = model(image).detach().flatten()

    start = time.perf_counter()
    orion.fit(model, image)
    input_level = orion.compile(model)
    setup_seconds = time.perf_counter() - start

    model.he()
    times, errors = [], []
    for _ in range(runs):
        request = orion.encrypt(orion.encode(image, input_level))
        start = time.perf_counter()
        response = model(request)
        times.append(time.perf_counter() - start)
        logits = response.decrypt().decode().flatten()[: shapes.CLASSES]
        errors.append(float((logits - clear).abs().max()))
    return {
        "model": name,
        "eval_s": statistics.median(times),
        "setup_s": setup_seconds,
        "peak_mib": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024,
        "max_error": max(errors),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("name", choices=list(RINGS))
    parser.add_argument("--runs", type=int, default=3, help="the time is the median of this many")
    args = parser.parse_args()
    if "GOMEMLIMIT" not in os.environ:
        # Go's runtime reads the environment that the process started with.
        os.execve(sys.executable, sys.orig_argv, os.environ | {"GOMEMLIMIT": GO_MEMORY})
    print("\n" + json.dumps(measure(args.name, args.runs)))


if __name__ == "__main__":
    main()
