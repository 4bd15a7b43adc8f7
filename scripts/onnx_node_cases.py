"""Runs the ONNX specification's own cases for single ops, which the onnx package generates, through chet-run.

Those cases give every operand as an input, even a shape. So each is tried with several choices of which inputs are
encrypted, and the others become constants. It passes if some choice matches, and is wrong if any gives another answer.
"""

import argparse
import collections
import re
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import onnx
from onnx import numpy_helper
from onnx.backend.test.case.node import collect_testcases
from onnx_conformance import BIN

Arrays = dict[str, np.ndarray]
TOLERANCE = 0.01


def save_cases(folder: Path) -> None:
    """Writes each case whose inputs and outputs are arrays of finite numbers."""
    warnings.simplefilter("ignore")
    folder.mkdir(parents=True, exist_ok=True)
    for case in collect_testcases(None):
        if case.model is None or not case.data_sets:
            continue
        inputs, outputs = case.data_sets[0]
        is_plain = all(isinstance(x, np.ndarray | np.generic) and x.dtype.kind in "biuf" for x in [*inputs, *outputs])
        if is_plain and all(np.size(y) and np.isfinite(y).all() for y in outputs):
            onnx.save(case.model, folder / f"{case.name}.onnx")
            for side, values, arrays in (
                ("in", case.model.graph.input, inputs),
                ("out", case.model.graph.output, outputs),
            ):
                named = {value.name: array for value, array in zip(values, arrays, strict=True)}
                np.savez(folder / f"{case.name}.{side}.npz", allow_pickle=False, **named)


def choices(inputs: Arrays) -> Iterator[list[str]]:
    """The inputs to encrypt: all, the first, the floats, and the integers."""
    names, seen = list(inputs), []
    floats = [name for name in names if inputs[name].dtype.kind == "f" and "mask" not in name]
    for choice in names, names[:1], floats, [name for name in names if inputs[name].dtype.kind in "iu"]:
        if choice and choice not in seen:
            seen.append(choice)
            yield choice


def attempt(case: Path, encrypted: list[str], command: list[str], tolerance: float) -> tuple[str, str]:
    model, inputs = onnx.load(case), dict(np.load(case.with_suffix(".in.npz")))
    model.graph.initializer.extend(
        numpy_helper.from_array(x, name) for name, x in inputs.items() if name not in encrypted
    )
    with tempfile.TemporaryDirectory() as scratch:
        onnx.save(model, Path(scratch, "model.onnx"))
        np.savez(Path(scratch, "in.npz"), allow_pickle=False, **{name: inputs[name] for name in encrypted})
        files = ["model.onnx", "--input", "in.npz", "--output", "out.npz"]
        done = subprocess.run(command + files, cwd=scratch, capture_output=True, text=True, check=False)
        if done.returncode != 0:
            errors = [line for line in done.stderr.splitlines() if line.startswith("error: ")]
            return ("refused", errors[0]) if done.returncode == 1 and errors else ("crashed", done.stderr.strip())
        actual = dict(np.load(Path(scratch, "out.npz")))
    for name, value in np.load(case.with_suffix(".out.npz")).items():
        share = 1e-2 if value.dtype == np.float16 else 1e-4
        if actual[name].shape != value.shape or not np.allclose(
            actual[name], value, rtol=share, atol=max(tolerance, share)
        ):
            return "wrong", f"output {name}, with {encrypted} encrypted"
    return "passed", ""


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pattern", nargs="?", default="", help="run only the cases whose name matches this expression")
    parser.add_argument("--backend", default="plain", choices=["ckks", "noise", "plain"])
    parser.add_argument("--last-step", default="client", choices=["client", "server"])
    parser.add_argument("--cases", type=Path, default=Path(__file__).parent.parent / "target/onnx-node-cases")
    parser.add_argument("--chet-run", type=Path, default=BIN / "chet-run")
    args = parser.parse_args()
    if not args.cases.exists():
        save_cases(args.cases)
    command = [str(args.chet_run.resolve()), "--backend", args.backend, "--last-step", args.last_step]
    tolerance = 0 if args.backend == "plain" else TOLERANCE
    command += ["--max-error", str(tolerance)] if tolerance else []

    counts: collections.Counter[str] = collections.Counter()
    for case in sorted(path for path in args.cases.glob("*.onnx") if re.search(args.pattern, path.stem)):
        outcomes = [
            attempt(case, names, command, tolerance) for names in choices(dict(np.load(case.with_suffix(".in.npz"))))
        ]
        if outcomes:
            verdict, detail = min(
                outcomes, key=lambda outcome: ["crashed", "wrong", "passed", "refused"].index(outcome[0])
            )
            counts[verdict] += 1
            print(f"{verdict:8}{case.stem:64}{detail}", flush=True)
    print(f"onnx {onnx.__version__}: " + ", ".join(f"{number} {verdict}" for verdict, number in counts.most_common()))
    return 1 if counts["wrong"] or counts["crashed"] or not counts["passed"] else 0


if __name__ == "__main__":
    sys.exit(main())
