#!/usr/bin/env python3
"""Benchmarks of the release build, printed as Markdown tables. Run them on an idle machine.

    scripts/bench.py networks --peer-python PYTHON     shallow networks, against Orion
    scripts/bench.py deep --peer-python PYTHON         deep ones, also in SEAL rotations
    scripts/bench.py paper                             the paper's tables

Without MODELS and DATA, bench_generate.py makes the networks and their images. docs/reference/benchmarks.md has the set-up.
MODELS holds NAME.onnx, and NAME.logits.npy with the clear outputs on the test images.
DATA holds KIND-calibrate.npy and KIND-test.npy. KIND is mnist or cifar10, unless there are files of NAME's first word.
"""
import argparse
import json
import math
import os
import shlex
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from bench_shapes import images_of

SCRIPTS = Path(__file__).resolve().parent
BIN = Path(os.environ.get("CHET_BIN", SCRIPTS.parent / "target/release"))
MAX_ERROR = 0.01
PEER_NETWORKS = ["lola", "lenet5-small", "lenet5-medium", "lenet5-large", "lenet-strided"]
CIFAR_NETWORKS = ["conv5-fc2", "squeezenet-cifar"]
PAPER_NETWORKS = ["lenet5-small", "lenet5-medium", "lenet5-large", *CIFAR_NETWORKS]
# As NAME:ERROR.
DEEP_NETWORKS = ["lola-relu:0.01", "lenet-maxpool:0.01", "resnet20:0.5", "resnet20:0.05", "resnet56:0.5"]
DEFAULT_CASES = {"networks": PEER_NETWORKS + CIFAR_NETWORKS, "deep": DEEP_NETWORKS, "paper": PAPER_NETWORKS}
BATCHED = "lenet5-small"
POLICIES = ["hw", "chw", "hw-conv-chw-rest", "chw-fc-hw-before"]
Figures = dict[str, Any]


def run(*command: object) -> tuple[float, float]:
    """Runs a tool to success, and returns its seconds and its peak GiB."""
    start = time.perf_counter()
    child = subprocess.Popen([str(word) for word in command], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"error: failed: {shlex.join(map(str, command))}")
    return time.perf_counter() - start, usage.ru_maxrss / 2**20


def answer(*command: object) -> Figures:
    """Runs a peer's driver, and returns the JSON of its last line."""
    done = subprocess.run([str(word) for word in command], check=False, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{done.stderr[-2000:]}error: failed: {shlex.join(map(str, command))}")
    return dict(json.loads(done.stdout.splitlines()[-1]))


def table(title: str, head: list[str], rows: list[list[object]]) -> None:
    def cell(value: object) -> str:
        if isinstance(value, float):
            return f"{value:.0f}" if value >= 100 else f"{value:.3g}"
        return str(value)

    print(f"\n### {title}\n")
    lines: list[list[object]] = [[*head], ["---"] * len(head), *rows]
    for row in lines:
        print("| " + " | ".join(map(cell, row)) + " |", flush=True)


@dataclass
class Bench:
    models: Path
    data: Path
    scratch: Path
    max_error: float = MAX_ERROR

    def images(self, model: str, part: str) -> Path:
        own = self.data / f"{model.partition('-')[0]}-{part}.npy"
        return own if own.exists() else self.data / f"{images_of(model)}-{part}.npy"

    def compile(self, model: str, *options: object) -> Figures:
        report = self.scratch / "report.json"
        seconds, peak = run(BIN / "chet-opt", self.models / f"{model}.onnx", "--compile",
                            "--max-error", self.max_error, "--calibrate", self.images(model, "calibrate"), *options,
                            "--report", report, "-o", self.scratch / "program.chet")
        return {**json.loads(report.read_text()), "compile_seconds": seconds, "compile_peak": peak}

    def evaluate(self, model: str, count: int, threads: int, backend: str = "ckks") -> Figures:
        """Runs the program last compiled, and stops the benchmark if an answer is wrong, or over 1% are refused."""
        inputs, outputs, report = (self.scratch / name for name in ["x.npy", "y.npy", "report.json"])
        np.save(inputs, np.load(self.images(model, "test"))[:count])
        seconds, peak = run(BIN / "chet-run", self.scratch / "program.chet", "--input", inputs, "--output", outputs,
                            "--backend", backend, "--threads", threads, "--keep-going", "--report", report)
        errors = np.abs(np.load(outputs) - np.load(self.models / f"{model}.logits.npy")[:count]).max(axis=1)
        refused = int(np.isnan(errors).sum())
        if refused > count // 100:
            sys.exit(f"error: {model} refused {refused} of {count} images")
        error = float(np.nanmax(errors))
        if not error <= self.max_error:
            sys.exit(f"error: {model} is off by {error}")
        figures = json.loads(report.read_text())
        return {**figures, "seconds": statistics.median(figures["eval_seconds"]), "wall": seconds, "peak": peak,
                "error": error, "refused": refused}


def memory_rate() -> float:
    """The bytes that one core reads from memory in a second."""
    # In a process of its own, as the tools that this one starts would inherit its peak.
    code = "import numpy, timeit; x = numpy.ones(2**26); print(x.nbytes / min(timeit.repeat(x.max, number=1)))"
    return float(subprocess.run([sys.executable, "-c", code], check=True, capture_output=True).stdout)


def networks(bench: Bench, names: list[str], peer: list[str] | None, ntt_rate: float) -> None:
    speed: list[list[object]] = []
    floors: list[list[object]] = []
    versus: list[list[object]] = []
    ratios, bytes_a_second = [], memory_rate()
    for model in names:
        compiled = bench.compile(model)
        first, one, two = (bench.evaluate(model, count, threads) for count, threads in [(1, 1), (9, 1), (9, 2)])
        cold, peak = compiled["compile_seconds"] + first["wall"], max(compiled["compile_peak"], one["peak"], two["peak"])
        speed.append([model, one["log_n"], round(one["log_qp"]), one["seconds"], two["seconds"],
                      one["seconds"] / two["seconds"], cold, peak, one["key_bytes"] / 1e6, one["request_bytes"] / 1e6])
        floor = (one["ntts"] * one["log_n"] * 2 ** one["log_n"] * ntt_rate * 1e-9
                 + one["streamed_bytes"] / bytes_a_second)
        floors.append([model, one["ntts"], one["streamed_bytes"] / 1e6, floor, one["seconds"] / floor,
                       one["predicted_seconds"] / one["seconds"]])
        if peer and model in PEER_NETWORKS:
            theirs = answer(*peer, model)
            ratios.append(theirs["eval_s"] / one["seconds"])
            versus.append([model, theirs["eval_s"], ratios[-1], theirs["setup_s"], theirs["setup_s"] / cold,
                           theirs["peak_mib"] / 1024, theirs["peak_mib"] / 1024 / peak])
    table("Networks", ["Network", "log N", "log QP", "1 thread, s", "2 threads, s", "Gain", "First answer, s",
                       "Peak, GiB", "Keys, MB", "Request, MB"], speed)
    table(f"Floors, at {ntt_rate * 14 * 2**14 / 1e3:.0f} µs an NTT of 2^14 and {bytes_a_second / 1e9:.1f} GB/s",
          ["Network", "NTTs", "Streamed, MB", "Floor, s", "Measured / floor", "Predicted / measured"], floors)
    if ratios:
        table(f"Against the peer: {math.exp(statistics.mean(map(math.log, ratios))):.0f} times, in geometric mean",
              ["Network", "Its evaluation, s", "Ratio", "Its set-up, s", "Ratio", "Its peak, GiB", "Ratio"], versus)
    if BATCHED not in names:
        return
    rows: list[list[object]] = []
    for batch in [1, 16]:
        bench.compile(BATCHED, "--batch", batch)
        seconds = bench.evaluate(BATCHED, 7 * batch, 1)["seconds"]
        rows.append([batch, seconds, batch / seconds])
    table(f"Batches of {BATCHED}, one thread", ["Batch", "Seconds", "Images a second"], rows)


def deep(bench: Bench, cases: list[str], python: str | None, encrypted: int, simulated: int) -> None:
    def seal_rotation() -> float:
        return float(answer(python, SCRIPTS / "peer_seal.py")["rotation_s"]) if python else math.nan

    rows: list[list[object]] = []
    for case in cases:
        model, _, error = case.partition(":")
        bench.max_error = float(error or MAX_ERROR)
        compiled = bench.compile(model)
        noise = bench.evaluate(model, simulated, 2, "noise") if simulated else {"error": "-", "refused": "-"}
        before = seal_rotation()
        real = bench.evaluate(model, encrypted, 2)
        unit = (before + seal_rotation()) / 2
        in_rotations = [real["seconds"] / unit, unit] if python else ["-", "-"]
        rows.append([model, bench.max_error, compiled["compile_seconds"], real["seconds"], *in_rotations, real["peak"],
                     real["key_bytes"] / 1e9, compiled["bootstraps"], real["error"], noise["error"], noise["refused"]])
        # A row takes minutes, and a later one may fail.
        print(*rows[-1], file=sys.stderr, flush=True)
    table("Deep models, two threads",
          ["Model", "Error asked", "Compile, s", "Evaluation, s", "In SEAL rotations", "A rotation, s", "Peak, GiB",
           "Keys, GB", "Bootstraps", f"Worst error of {encrypted}", f"Of {simulated} under noise", "Refused"], rows)


def paper(bench: Bench, names: list[str], limit: float, memory: float) -> None:
    def measure(model: str, *options: object) -> Figures:
        """Under encryption if that fits the limits, and else on the noise backend, with the predicted time."""
        compiled = bench.compile(model, *options)
        predicted = compiled["predicted_seconds"]
        if predicted > limit or compiled["key_bytes"] > memory * 1e9:
            bench.evaluate(model, 2, 2, "noise")
            figures = {**compiled, "seconds": predicted / 2, "cell": f"({predicted / 2:.0f}, noise)"}
        else:
            figures = bench.evaluate(model, 5 if predicted < 2 else 1, 2)
            figures["cell"] = figures["seconds"]
        print(model, *options, figures["cell"], f"log N {figures['log_n']}", file=sys.stderr, flush=True)
        return figures

    latency: list[list[object]] = []
    parameters: list[list[object]] = []
    layouts: list[list[object]] = []
    keys: list[list[object]] = []
    for model in names:
        auto, pow2 = measure(model), measure(model, "--rotation-keys", "pow2")
        policies = [measure(model, "--layout", policy) for policy in POLICIES]
        latency.append([model, min(policies, key=lambda figures: figures["seconds"])["cell"]])
        parameters.append([model, auto["log_n"], round(auto["log_qp"]), auto["levels"]])
        layouts.append([model, *(figures["cell"] for figures in policies)])
        keys.append([model, pow2["seconds"] / auto["seconds"], pow2["rotation_keys"], auto["rotation_keys"]])
    table("Latency, s", ["Network", "Best of the paper's policies"], latency)
    table("Parameters", ["Network", "log N", "log QP", "Levels"], parameters)
    table("Layouts, s", ["Network", *POLICIES], layouts)
    table("Rotation keys", ["Network", "pow2 over exact", "pow2 keys", "exact keys"], keys)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=list(DEFAULT_CASES))
    parser.add_argument("models", type=Path, nargs="?", metavar="MODELS")
    parser.add_argument("data", type=Path, nargs="?", metavar="DATA")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="these networks alone; for deep, as NAME:ERROR")
    parser.add_argument("--peer-python", metavar="PYTHON", help="one that has the packages of requirements-peers.txt")
    parser.add_argument("--peer", metavar="COMMAND",
                        help="in place of Orion: given a name, it prints a last line of JSON: eval_s, setup_s, peak_mib")
    parser.add_argument("--images", type=int, default=5, metavar="N", help="deep: the images that are encrypted")
    parser.add_argument("--simulated", type=int, default=100, metavar="N", help="deep: those on the noise backend")
    parser.add_argument("--limit", type=float, default=600, metavar="SECONDS",
                        help="paper: what is predicted to take longer on one thread runs on the noise backend")
    parser.add_argument("--key-limit", type=float, default=6, metavar="GB", help="paper: the same, for larger keys")
    args = parser.parse_args()
    if args.models and not args.data:
        parser.error("give both MODELS and DATA, or neither")
    if not (BIN / "chet-run").exists():
        parser.error(f"{BIN} has no chet-run; run `cargo build --release`, or set CHET_BIN")
    cases = args.only or DEFAULT_CASES[args.what]
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        bench = Bench(args.models or scratch / "models", args.data or scratch / "data", scratch)
        if not args.models:
            run(sys.executable, SCRIPTS / "bench_generate.py", scratch, *{case.partition(":")[0] for case in cases})
        if args.what == "paper":
            paper(bench, cases, args.limit, args.key_limit)
        elif args.what == "deep":
            deep(bench, cases, args.peer_python, args.images, args.simulated)
        else:
            orion = [args.peer_python, str(SCRIPTS / "peer_orion.py")] if args.peer_python else None
            run(BIN / "chet-run", "microbench", "--output", scratch / "rates.json")
            ntt_rate = json.loads((scratch / "rates.json").read_text())["ntt"]
            networks(bench, cases, shlex.split(args.peer) if args.peer else orion, ntt_rate)


if __name__ == "__main__":
    main()
