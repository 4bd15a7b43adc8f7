#!/usr/bin/env python3
"""Times XGBoost ensembles of growing size, trained on made-up rows. Each line printed is JSON, for one size.

Usage: bench_trees.py [--trees 50 100 250 500] [--depth 8] [--features 100] [--rows 100000] [--batch auto]
"""

import argparse
import json
import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
from xgboost import XGBClassifier

import chet

MAX_ERROR = 0.001
EVALUATIONS = 3


def made_up(count: int, features: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows whose class depends on pairs of features, and on chance enough to keep the trees growing."""
    random = np.random.default_rng(seed)
    x = random.normal(size=(count, features)).astype(np.float32)
    score = (x * np.roll(x, 1, axis=1) + np.sin(2 * x)) @ (1 / np.sqrt(np.arange(1, features + 1)))
    return x, (score > 2 * random.logistic(size=count)).astype(int)


def measure(model: Any, arguments: argparse.Namespace) -> dict[str, Any]:
    samples, _ = made_up(arguments.samples, arguments.features, seed=0)
    start, start_cpu = time.perf_counter(), time.process_time()
    program = chet.compile(model, samples, max_error=MAX_ERROR, batch=arguments.batch)
    compiling = {"compile_s": time.perf_counter() - start, "compile_cpu_s": time.process_time() - start_cpu}

    report = program.report()
    rows, _ = made_up(report["batch"], arguments.features, seed=1)
    client, server = chet.Client(program.client()), chet.Server(program)
    keys, request = server.load_keys(client.eval_keys()), client.encrypt(rows)
    times = []
    for _ in range(EVALUATIONS):
        start, start_cpu = time.perf_counter(), time.process_time()
        response = server.evaluate(keys, request)
        times.append((time.perf_counter() - start, time.process_time() - start_cpu))
    seconds, cpu_seconds = min(times)
    error = float(np.abs(client.decrypt(response)["probabilities"] - model.predict_proba(rows)).max())
    if error > MAX_ERROR:
        raise SystemExit(f"the answers are off by {error}")
    return {
        "trees": model.n_estimators,
        "splits": sum(tree.count("yes=") for tree in model.get_booster().get_dump()),
        **compiling,
        "eval_s": seconds,
        "eval_cpu_s": cpu_seconds,
        "rows_a_second": len(rows) / seconds,
        "bytes_a_row": (len(request) + len(response)) // len(rows),
        "max_error": error,
        "peak_gib": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
        **{name: report[name] for name in ["batch", "log_n", "log_qp", "key_bytes"]},
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trees", type=int, nargs="+", default=[50, 100, 250, 500])
    parser.add_argument("--depth", type=int, default=8)
    parser.add_argument("--features", type=int, default=100)
    parser.add_argument("--rows", type=int, default=100_000, help="to train on")
    parser.add_argument("--samples", type=int, default=1000, help="of those, to give the compiler")
    parser.add_argument("--batch", type=lambda text: text if text == "auto" else int(text), default=1)
    arguments = parser.parse_args()
    training = made_up(arguments.rows, arguments.features, seed=0)
    for trees in arguments.trees:
        model = XGBClassifier(n_estimators=trees, max_depth=arguments.depth, learning_rate=0.1).fit(*training)
        # A process for each size, so that its peak memory is its own.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            print(json.dumps(pool.submit(measure, model, arguments).result()), flush=True)


if __name__ == "__main__":
    main()
