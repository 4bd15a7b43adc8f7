"""Compares chet-run with ONNX Runtime on models with random shapes, attributes and operator sets.

Where the two differ, the onnx package's reference evaluator decides. A case that ONNX Runtime rejects is skipped.
"""

import argparse
import collections
import io
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
from onnx.reference import ReferenceEvaluator
from onnx_cases import FAMILIES, Case, conv
from onnx_deep_cases import DEEP_FAMILIES

Arrays = dict[str, np.ndarray]


def outputs(model: onnx.ModelProto, inputs: Arrays, *, reference: bool) -> Arrays | None:
    options = onnxruntime.SessionOptions()
    options.log_severity_level, options.intra_op_num_threads = 4, 1
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    try:
        if reference:
            values = list(ReferenceEvaluator(model).run(None, inputs))
        else:
            values = onnxruntime.InferenceSession(model.SerializeToString(), options).run(None, inputs)
    except Exception:  # noqa: BLE001 (neither has a common class for the models that it rejects)
        return None
    arrays = {output.name: np.asarray(value) for output, value in zip(model.graph.output, values, strict=True)}
    return arrays if all(array.size and np.isfinite(array).all() for array in arrays.values()) else None


def npz(arrays: Arrays) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **arrays)
    return buffer.getvalue()


def agree(actual: Arrays, expected: Arrays | None, tolerance: float) -> bool:
    return expected is not None and all(
        actual[name].shape == value.shape and np.allclose(actual[name], value, rtol=1e-5, atol=tolerance)
        for name, value in expected.items()
    )


def judge(model: onnx.ModelProto, inputs: Arrays, expected: Arrays, args: argparse.Namespace) -> tuple[str, str]:
    tolerance = 1e-4 if args.backend == "plain" else 0.01
    with tempfile.TemporaryDirectory() as scratch:
        onnx.save(model, Path(scratch, "model.onnx"))
        Path(scratch, "in.npz").write_bytes(npz(inputs))
        command = [args.chet_run, "model.onnx", "--input", "in.npz", "--output", "out.npz", "--backend", args.backend]
        command += [] if args.backend == "plain" else ["--max-error", str(tolerance)]
        done = subprocess.run(command, cwd=scratch, capture_output=True, text=True, check=False)
        if done.returncode != 0:
            return "refused" if done.returncode == 1 else "crashed", done.stderr.strip()
        with np.load(Path(scratch, "out.npz")) as file:
            actual = dict(file)
    if agree(actual, expected, tolerance):
        return "passed", ""
    shapes = f"shapes {[a.shape for a in actual.values()]} for {[a.shape for a in expected.values()]}"
    return "as the reference" if agree(actual, outputs(model, inputs, reference=True), tolerance) else "wrong", shapes


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pattern", nargs="?", default="", help="run only the cases whose name has this text")
    parser.add_argument("--count", type=int, default=100, help="cases of each family")
    parser.add_argument("--backend", default="plain", choices=["ckks", "noise", "plain"])
    parser.add_argument("--chet-run", default=Path(__file__).parent.parent / "target/release/chet-run")
    parser.add_argument("--save", help="a zip file for the cases that pass, with ONNX Runtime's outputs")
    parser.add_argument("--verbose", action="store_true", help="print each case that does not pass")
    args = parser.parse_args()
    args.chet_run = str(Path(args.chet_run).resolve())

    counts: collections.Counter[str] = collections.Counter()
    kept: dict[str, bytes] = {}
    for family, at in ((family, at) for family in FAMILIES + DEEP_FAMILIES for at in range(args.count)):
        name = f"{family.__name__}-{at:04}"
        if args.pattern not in name:
            continue
        case = Case(name)
        family(case)
        model = case.model()
        expected = outputs(model, case.inputs, reference=False)
        if expected is None and family is conv:  # ONNX Runtime lacks dilations under auto_pad.
            expected = outputs(model, case.inputs, reference=True)
        if expected is None:
            counts["skipped"] += 1
            continue
        verdict, detail = judge(model, case.inputs, expected, args)
        counts[verdict] += 1
        if verdict == "passed":
            kept |= {f"{name}.onnx": model.SerializeToString()}
            kept |= {f"{name}.inputs.npz": npz(case.inputs), f"{name}.outputs.npz": npz(expected)}
        else:
            print(f"{name} (opset {case.opset}) {verdict}: {detail}", flush=True)
            if args.verbose:
                print(onnx.printer.to_text(model.graph))
    if args.save:
        with zipfile.ZipFile(args.save, "w") as archive:
            for file, content in kept.items():
                archive.writestr(zipfile.ZipInfo(file), content, zipfile.ZIP_DEFLATED)
    print(", ".join(f"{number} {verdict}" for verdict, number in counts.most_common()))
    return 1 if counts["wrong"] or counts["crashed"] or not counts["passed"] else 0


if __name__ == "__main__":
    sys.exit(main())
