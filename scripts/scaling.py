#!/usr/bin/env python3
"""Times parsing, each pass and printing on programs of 10,000 to a million ops, as a long chain and as a wide graph."""
import argparse
import os
import re
import subprocess
import tempfile
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

BIN = Path(os.environ.get("CHET_BIN", Path(__file__).resolve().parent.parent / "target/release"))
# The ops keep values small and add no depth, so a program of any length compiles.
DIALECTS = {
    "tensor": ("module {\nfunc @main(%0: tensor<2x2, secret> {range = [-1, 1]}) {", "tensor.add", "tensor.sub",
               "tensor.transpose %{} {{permutation = [1, 0]}}",
               ["canonicalize", "cse", "dce", "analyze-ranges", "approximate", "assign-precision", "assign-layouts",
                "lower-to-ctensor", "lower-to-hisa"]),
    "hisa": ("module attributes {slots = 4} {\nfunc @main(%0: !hisa.ct) {", "hisa.add", "hisa.sub",
             "hisa.rot_left %{} {{by = 1}}",
             ["cse", "dce", "place-relin", "search-precision", "insert-rescale", "select-params", "expand-fused",
              "select-rotation-keys", "liveness"]),
}


def program(dialect: str, shape: str, count: int) -> Iterator[str]:
    opening, add, sub, move, _ = DIALECTS[dialect]
    yield opening
    made = count if shape == "chain" else count // 2
    for at in range(1, made + 1):
        yield f"%{at} = " + (move.format(at - 1) if at % 2 else f"{add if at % 4 else sub} %{at - 1}, %0")
    # The wide graph keeps every value alive, and then sums them in a tree.
    for at in range(made + 1, count):
        first = 2 * (at - made) - 1
        yield f"%{at} = {add} %{first}, %{first + 1}"
    yield f"return %{max(made, count - 1)}\n}}\n}}"


def seconds(path: Path, passes: list[str]) -> dict[str, float]:
    command = [str(BIN / "chet-opt"), str(path), "--timing", *(f"--{name}" for name in passes), "-o", os.devnull]
    timing = subprocess.run(command, check=True, capture_output=True, text=True).stderr
    return {name: float(time) for time, name in re.findall(r"([0-9.]+) s +(\S+)", timing)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[10_000, 100_000, 1_000_000])
    sizes = parser.parse_args().sizes
    print("| Program | Step | " + " | ".join(f"{size:,} ops, ms" for size in sizes) + " | Growth |")
    print("|---" * (len(sizes) + 3) + "|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "program.chet"
        for dialect, shape in [(dialect, shape) for dialect in DIALECTS for shape in ["chain", "wide"]]:
            best = []
            for size in sizes:
                path.write_text("\n".join(program(dialect, shape, size)))
                runs = [seconds(path, DIALECTS[dialect][-1]) for _ in range(3 if size < sizes[-1] else 1)]
                best.append({step: min(run[step] for run in runs) for step in runs[0]})
            for step in best[0]:
                times = [max(times[step], 1e-6) for times in best]
                growth = ", ".join(f"{after / before:.1f}" for before, after in pairwise(times))
                cells = " | ".join(f"{time * 1e3:.1f}" for time in times)
                print(f"| {dialect} {shape} | {step} | {cells} | {growth} |", flush=True)


if __name__ == "__main__":
    main()
