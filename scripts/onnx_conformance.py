"""Runs the PyTorch cases of ONNX's backend tests, from the installed onnx package, through chet-run.

Each case must match within the tolerance, or be refused with an error. The cases that REQUIRED names must match.
"""

import argparse
import collections
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import onnx
from onnx import numpy_helper

SUITES = ["pytorch-converted", "pytorch-operator"]
REQUIRED = re.compile("Pool|BatchNorm|Conv|Linear|Pad|PixelShuffle|Sigmoid|Tanh|Softplus|ReLU|ELU")
TOLERANCE = 0.01
BIN = Path(os.environ.get("CHET_BIN", Path(__file__).parent.parent / "target/release")).resolve()


def tensors(folder: Path, side: str, names: list[str]) -> dict[str, np.ndarray]:
    files = {name: folder / f"{side}_{at}.pb" for at, name in enumerate(names)}
    return {name: numpy_helper.to_array(onnx.load_tensor(str(file))) for name, file in files.items()}


def run(case: Path, command: list[str], scratch: Path, timeout: float) -> tuple[str, str]:
    """The verdict on a case, and its error or the reason for it."""
    graph = onnx.load(case / "model.onnx").graph
    weights = {tensor.name for tensor in graph.initializer}
    inputs = tensors(case / "test_data_set_0", "input", [x.name for x in graph.input if x.name not in weights])
    expected = tensors(case / "test_data_set_0", "output", [y.name for y in graph.output])
    np.savez(scratch / "in.npz", allow_pickle=False, **inputs)
    files = [str(case / "model.onnx"), "--input", str(scratch / "in.npz"), "--output", str(scratch / "out.npz")]
    try:
        done = subprocess.run(command + files, capture_output=True, text=True, check=False, timeout=timeout)
    except subprocess.TimeoutExpired:
        return "stalled", f"no answer in {timeout:.0f} s"
    if done.returncode != 0:
        errors = [line for line in done.stderr.splitlines() if line.startswith("error: ")]
        return ("refused", errors[0]) if done.returncode == 1 and errors else ("crashed", done.stderr.strip())
    with np.load(scratch / "out.npz") as actual:
        if any(actual[name].shape != value.shape for name, value in expected.items()):
            return "wrong", "the shapes differ"
        error = np.max([np.abs(actual[name] - value).max() for name, value in expected.items()])
    return "passed" if error <= TOLERANCE else "wrong", f"{error:.1e}"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pattern", nargs="?", default="", help="run only the cases whose name matches this expression")
    parser.add_argument("--backend", default="ckks", choices=["ckks", "noise", "plain"])
    parser.add_argument("--last-step", default="client", choices=["client", "server"])
    parser.add_argument("--chet-run", default=str(BIN / "chet-run"))
    parser.add_argument("--timeout", type=float, default=900, help="the seconds after which a case counts as stalled")
    args = parser.parse_args()
    command = [args.chet_run, "--backend", args.backend, "--last-step", args.last_step]
    if args.backend != "plain":
        command += ["--max-error", str(TOLERANCE)]
    data = Path(onnx.__file__).parent / "backend/test/data"
    cases = [case for suite in SUITES for case in sorted((data / suite).glob("test_*"))]
    cases = [case for case in cases if re.search(args.pattern, case.name)]
    if not cases:
        sys.exit(f"error: no such case in {data}; requirements.txt names a version of onnx that has them")

    counts: dict[str, collections.Counter[str]] = collections.defaultdict(collections.Counter)
    faults = []
    for case in cases:
        with tempfile.TemporaryDirectory() as scratch:
            verdict, detail = run(case, command, Path(scratch), args.timeout)
        print(f"{verdict:8}{case.name:48}{detail}", flush=True)
        required = case.parent.name == SUITES[0] and REQUIRED.search(case.name)
        counts[case.parent.name][verdict] += 1
        if required:
            counts["required"][verdict] += 1
        if verdict != "passed" and (required or verdict != "refused"):
            faults.append(case.name)
    print(f"\nonnx {onnx.__version__}, backend {args.backend}")
    for group, count in counts.items():
        print(f"{group}: " + ", ".join(f"{number} {verdict}" for verdict, number in sorted(count.items())))
    if faults:
        print("failed:", *faults)
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
