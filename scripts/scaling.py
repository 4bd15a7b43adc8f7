#!/usr/bin/env python3
"""Times parsing, each pass and printing on programs of 10,000 to a million ops: a long chain, and two wide graphs.

It fails if ten times the ops take more than twelve times as long.
"""
import argparse
import os
import re
import subprocess
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise, product
from pathlib import Path

BIN = Path(os.environ.get("CHET_BIN", Path(__file__).resolve().parent.parent / "target/release"))
MAX_GROWTH = 12
SHAPES = ["chain", "comb", "fan"]


@dataclass
class Dialect:
    """Its ops keep values small and add no depth, so a program of any length compiles."""

    opening: str
    add: str
    sub: str
    move: str
    offset: str
    passes: list[str]


DIALECTS = {
    "tensor": Dialect(
        "module {\nfunc @main(%0: tensor<2x2, secret> {range = [-1, 1]}) {", "tensor.add", "tensor.sub",
        "tensor.transpose %{} {{permutation = [1, 0]}}", "tensor.poly %0 {{coefficients = [{}e-7, 1]}}",
        ["canonicalize", "cse", "dce", "analyze-ranges", "approximate", "assign-precision", "assign-layouts",
         "lower-to-ctensor", "lower-to-hisa"]),
    "hisa": Dialect(
        "module attributes {slots = 4} {\nfunc @main(%0: !hisa.ct) {", "hisa.add", "hisa.sub",
        "hisa.rot_many %{} {{by = [1]}}", "hisa.add_scalar %0 {{value = {}e-7}}",
        ["cse", "dce", "place-relin", "search-precision", "insert-rescale", "select-params", "expand-fused",
         "select-rotation-keys", "liveness"]),
}


def program(dialect: Dialect, shape: str, count: int) -> Iterator[str]:
    """A comb is a chain whose values all stay alive, and a fan has branches that all start at the argument."""
    yield dialect.opening
    made = {"chain": count, "comb": count // 2, "fan": count // 3 * 2}[shape]
    for at in range(1, made + 1):
        if shape == "fan":
            op = dialect.offset.format(at) if at % 2 else dialect.move.format(at - 1)
        else:
            op = dialect.move.format(at - 1) if at % 2 else f"{dialect.add if at % 4 else dialect.sub} %{at - 1}, %0"
        yield f"%{at} = {op}"
    # A tree sums what is alive.
    alive = list({"chain": [made], "comb": range(1, made + 1), "fan": range(2, made + 1, 2)}[shape])
    for at in range(len(alive) - 1):
        alive.append(made + 1 + at)
        yield f"%{alive[-1]} = {dialect.add} %{alive[2 * at]}, %{alive[2 * at + 1]}"
    yield f"return %{alive[-1]}\n}}\n}}"


def seconds(path: Path, passes: list[str]) -> dict[str, float]:
    command = [str(BIN / "chet-opt"), str(path), "--timing", *(f"--{name}" for name in passes), "-o", os.devnull]
    timing = subprocess.run(command, check=True, capture_output=True, text=True).stderr
    return {name: float(time) for time, name in re.findall(r"([0-9.]+) s +(\S+)", timing)}


def measure(dialect: Dialect, shape: str, sizes: list[int], rounds: int) -> dict[str, list[float]]:
    """Each step's best time at each size.

    The sizes take turns, so that a slow spell of the machine hits them all. Each runs at least twice in a row, as a
    virtual machine is slow to give out memory that has lain idle.
    """
    runs: dict[int, list[dict[str, float]]] = {size: [] for size in sizes}
    with tempfile.TemporaryDirectory() as folder:
        for size in sizes:
            Path(folder, f"{size}.chet").write_text("\n".join(program(dialect, shape, size)))
        for _, size in product(range(rounds), sizes):
            runs[size] += [seconds(Path(folder, f"{size}.chet"), dialect.passes) for _ in range(2)]
    steps = runs[sizes[0]][0]
    return {step: [min(run[step] for run in runs[size]) for size in sizes] for step in steps}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[10_000, 100_000, 1_000_000])
    parser.add_argument("--rounds", type=int, default=3)
    options, worst = parser.parse_args(), 0.0
    print("| Program | Step | " + " | ".join(f"{size:,} ops, ms" for size in options.sizes) + " | Growth |")
    print("|---" * (len(options.sizes) + 3) + "|")
    for name, shape in product(DIALECTS, SHAPES):
        for step, times in measure(DIALECTS[name], shape, options.sizes, options.rounds).items():
            each = [max(time, 1e-6) / size for time, size in zip(times, options.sizes)]
            growth = [10 * after / before for before, after in pairwise(each)]
            worst = max([worst, *growth])
            cells = " | ".join(f"{time * 1e3:.1f}" for time in times)
            print(f"| {name} {shape} | {step} | {cells} | {', '.join(f'{g:.1f}' for g in growth)} |", flush=True)
    if worst > MAX_GROWTH:
        raise SystemExit(f"a step grows {worst:.1f} times")


if __name__ == "__main__":
    main()
