"""Compiles unmodified layers of PyTorch and scikit-learn's default MLP, and compares chet-run with the framework itself.

Each PyTorch layer goes through both exporters, at sizes that are no power of two. No test sample is calibrated on.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np

BIN = Path(os.environ.get("CHET_BIN", Path(__file__).resolve().parent.parent / "target/release"))
CALIBRATION_SAMPLES = 300
STEPS, WIDTH, HEADS, HIDDEN = 5, 6, 2, 7
LAYERS = ["pre-norm", "post-norm", "lstm", "gru"]
EXPORTERS = ["torchscript", "dynamo"]
# The samples, and the framework's results for each output of the model.
Exported = tuple[np.ndarray, dict[str, np.ndarray]]


def pytorch(layer: str, exporter: str, path: Path, count: int) -> Exported:
    import torch
    from torch import nn

    def encoder(norm_first: bool) -> nn.Module:
        return nn.TransformerEncoderLayer(WIDTH, HEADS, HIDDEN, batch_first=True, norm_first=norm_first)

    def flatten(outputs: torch.Tensor | tuple) -> list[torch.Tensor]:
        return [tensor for part in outputs for tensor in flatten(part)] if isinstance(outputs, tuple) else [outputs]

    torch.manual_seed(0)
    if layer in ("lstm", "gru"):
        network = (nn.LSTM if layer == "lstm" else nn.GRU)(WIDTH, HIDDEN, batch_first=True).eval()
    else:
        # On the layer itself, the TorchScript exporter takes the default of `is_causal` for an input, and fails.
        network = nn.Sequential(encoder(layer == "pre-norm")).eval()
    samples = torch.randn(count, 1, STEPS, WIDTH)
    results = [[tensor.detach().numpy() for tensor in flatten(network(sample))] for sample in samples]
    names = [f"output{at}" for at in range(len(results[0]))]
    options = {"output_names": names, "dynamo": exporter == "dynamo", "external_data": False, "verbose": False}
    torch.onnx.export(network, (samples[0],), path, **options)
    return samples.numpy(), {name: np.stack([result[at] for result in results]) for at, name in enumerate(names)}


def default_mlp(path: Path, count: int) -> Exported:
    """Its probabilities, for the digits that come with scikit-learn."""
    from skl2onnx import to_onnx
    from sklearn.datasets import load_digits
    from sklearn.neural_network import MLPClassifier
    from sklearn.utils import shuffle

    pixels, labels = shuffle(*load_digits(return_X_y=True), random_state=0)
    pixels = pixels.astype(np.float32)
    model = MLPClassifier(random_state=0).fit(pixels[:CALIBRATION_SAMPLES], labels[:CALIBRATION_SAMPLES])
    path.write_bytes(to_onnx(model, pixels[:1]).SerializeToString())
    return pixels[:count], {"output_probability": model.predict_proba(pixels[:count])}


CASES = {f"{layer}-{exporter}": partial(pytorch, layer, exporter) for layer in LAYERS for exporter in EXPORTERS}
CASES["sklearn-mlp"] = partial(default_mlp)


def judge(name: str, args: argparse.Namespace, folder: Path) -> tuple[str, str]:
    """The verdict on a case, and its figures or the reason for it."""
    samples, expected = CASES[name](folder / "model.onnx", CALIBRATION_SAMPLES + args.samples)
    np.save(folder / "calibrate.npy", samples[:CALIBRATION_SAMPLES])
    np.save(folder / "x.npy", samples[CALIBRATION_SAMPLES:])
    command = [str(BIN.resolve() / "chet-run"), "model.onnx", "--calibrate", "calibrate.npy", "--input", "x.npy"]
    command += ["--max-error", str(args.max_error), "--backend", args.backend, "--keep-going"]
    command += ["--output", "y.npz", "--report", "report.json"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    if done.returncode != 0:
        return "failed", done.stderr.strip()
    errors = np.zeros(args.samples)
    with np.load(folder / "y.npz") as actual:
        for output, values in expected.items():
            wanted = values[CALIBRATION_SAMPLES:].reshape(args.samples, -1)
            errors = np.maximum(errors, np.abs(actual[output].reshape(wanted.shape) - wanted).max(axis=1))
    refused = int(np.isnan(errors).sum())
    worst = float(np.nan_to_num(errors).max())
    report = json.loads((folder / "report.json").read_text())
    figures = f"error {worst:.1e}, {refused} refused, log N {report['log_n']}, {report['bootstraps']} bootstraps"
    if worst > args.max_error:
        return "wrong", figures
    return "passed" if refused <= args.samples // 100 else "refused", figures


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pattern", nargs="?", default="", help="run only the cases whose name matches this expression")
    parser.add_argument("--backend", default="noise", choices=["ckks", "noise"])
    parser.add_argument("--max-error", type=float, default=0.01)
    parser.add_argument("--samples", type=int, default=20, help="the samples that are run; one in 100 may be refused")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    names = [name for name in CASES if re.search(args.pattern, name)]
    if not names:
        parser.error(f"no case matches; there are {', '.join(CASES)}")
    passed = 0
    for name in names:
        with tempfile.TemporaryDirectory() as folder:
            verdict, detail = judge(name, args, Path(folder))
        print(f"{verdict:8}{name:24}{detail}", flush=True)
        passed += verdict == "passed"
    print(f"backend {args.backend}: {passed} of {len(names)} passed")
    return int(passed < len(names))


if __name__ == "__main__":
    sys.exit(main())
