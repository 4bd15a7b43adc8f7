"""Compiles random networks, searches for the rows on which each is most wrong, and compares them with ONNX Runtime.

The rows are those of the compiler's own search, run longer and from other starts, and flat, faint and repeated rows that
are made here. Exits with 1 if any answer misses the error that was asked for. First build the tools and the search:

    cargo build --release --bins --example hardest_rows
"""

import argparse
import collections
import json
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
from random_networks import Network

# The error that is asked for, as a share of the largest output on the samples.
SHARES = [3e-2, 1e-2, 2e-3]


@dataclass
class Finding:
    # The kind of bound that --explain names.
    bound: str
    # The largest error of any answered row, as a share of the one asked for.
    ratio: float
    rows: int
    refused: int


def truth(model: onnx.ModelProto, rows: np.ndarray) -> np.ndarray:
    options = onnxruntime.SessionOptions()
    options.log_severity_level, options.intra_op_num_threads = 4, 1
    session = onnxruntime.InferenceSession(model.SerializeToString(), options)
    return np.stack([session.run(None, {"x": row[None]})[0].ravel() for row in rows])


def ordinary_rows(samples: np.ndarray) -> np.ndarray:
    """Silence, the mean, a flat row and a true match, each with ever less of a sample in it."""
    sample = samples[0]
    half = sample[..., : (sample.shape[-1] + 1) // 2]
    match = np.concatenate([half, half], -1)[..., : sample.shape[-1]]
    forms = [0 * sample, samples.mean(0), np.broadcast_to(sample[..., :1], sample.shape), match]
    return np.stack([form + trace * (sample - form) for form in forms for trace in (0, 1e-3, 1e-2, 0.1)])


def examine(network: Network, share: float, args: argparse.Namespace) -> Finding | str:
    """What the search finds, or why the network is declined."""
    model, samples = network.model(), network.samples.astype("f4")
    error = float(f"{share * np.abs(truth(model, samples)).max():.2g}")
    with tempfile.TemporaryDirectory() as scratch:

        def call(tool: str, *words: object) -> subprocess.CompletedProcess[str]:
            command = [args.bin / tool, *map(str, words)]
            return subprocess.run(command, cwd=scratch, capture_output=True, text=True, check=False)

        onnx.save(model, Path(scratch, "m.onnx"))
        np.save(Path(scratch, "s.npy"), samples)
        compiled = call("chet-opt", "m.onnx", "--compile", "--calibrate", "s.npy", "--max-error", error, "-o", "m.chet",
                        "--explain")  # fmt: skip
        if compiled.returncode == 1:
            return compiled.stderr.strip().splitlines()[0]
        compiled.check_returncode()
        searched = call("examples/hardest_rows", "m.onnx", "s.npy", error)
        searched.check_returncode()
        found = np.reshape(json.loads(searched.stdout), (-1, *samples.shape[1:]))
        rows = np.concatenate([found, ordinary_rows(samples)]).astype("f4")
        np.save(Path(scratch, "x.npy"), rows)
        ran = call("chet-run", "m.chet", "--input", "x.npy", "--output", "y.npy", "--backend", args.backend,
                   "--keep-going")  # fmt: skip
        ran.check_returncode()
        errors = np.abs(np.load(Path(scratch, "y.npy")).reshape(len(rows), -1) - truth(model, rows)).max(1)
    bound = compiled.stdout.split("error bound")[1].split()[0].strip(",:")
    return Finding(bound, float(np.nan_to_num(errors).max()) / error, len(rows), int(np.isnan(errors).sum()))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=300, help="how many networks")
    parser.add_argument("--first", type=int, default=0, help="the seed of the first")
    parser.add_argument("--backend", default="noise", choices=["ckks", "noise", "plain"])
    parser.add_argument("--bin", type=Path, default=Path(__file__).parent.parent / "target/release")
    args = parser.parse_args()
    args.bin = args.bin.resolve()

    findings: dict[str, list[Finding]] = collections.defaultdict(list)
    for seed in range(args.first, args.first + args.count):
        network = Network(seed)
        found = examine(network, float(network.rng.choice(SHARES)), args)
        name = f"{seed} {network.family} ({', '.join(network.kinds)})"
        if isinstance(found, str):
            print(f"{name}: declined: {found}", flush=True)
            continue
        print(f"{name}: {found.bound}, {found.ratio:.2f} of the error, {found.refused} refused", flush=True)
        findings[found.bound].append(found)
    for bound, own in findings.items():
        rows, refused = sum(it.rows for it in own), sum(it.refused for it in own)
        worst = max(it.ratio for it in own)
        print(f"{bound}: {len(own)} networks, worst ratio {worst:.2f}; {refused} of {rows} rows refused")
    return int(not findings or any(it.ratio > 1 for own in findings.values() for it in own))


if __name__ == "__main__":
    sys.exit(main())
