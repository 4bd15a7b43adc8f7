#!/usr/bin/env python3
"""Evaluates encrypted samples on a Ray cluster of two nodes on this machine, and kills one worker midway.

It then does the same job without Ray, on as many threads, and fails if any answer is missing or wrong. The cluster runs
under loopback_only.py. Needs Linux, and the `chet` package with its `ray` extra.
"""

import argparse
import contextlib
import json
import os
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import loopback_only
import numpy as np

import chet

NODES = 2
# Each node's object store holds the program, the keys and all requests, and this much more.
SPARE_BYTES = 300 << 20


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("program", type=Path, help="a compiled program with one input and one output")
    parser.add_argument("--input", type=Path, required=True, help="samples, as .npy; they are repeated up to --count")
    parser.add_argument("--expected", type=Path, required=True, help="their right outputs, as .npy")
    parser.add_argument("--count", type=int, default=10_000)
    parser.add_argument("--tolerance", type=float, default=0.01)
    parser.add_argument("--report", type=Path, help="also writes the figures here")
    return parser.parse_args()


def workers() -> dict[int, int]:
    """Each worker's process, and that of its node. No process but this script's own is visible here."""
    found = {}
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            if (process / "cmdline").read_bytes().startswith(b"ray::MapWorker"):
                found[int(process.name)] = int((process / "status").read_text().split("PPid:")[1].split()[0])
    return found


def on_ray(program: chet.Program, keys: bytes, requests: list[bytes]) -> tuple[list[bytes], dict[str, float]]:
    """The responses in order, and the figures of the run."""
    loopback_only.check()
    import ray
    from ray.cluster_utils import Cluster

    from chet.ray import evaluate

    cluster = Cluster()
    store = 2 * len(keys) + sum(map(len, requests)) + SPARE_BYTES
    for _ in range(NODES):
        cluster.add_node(num_cpus=1, object_store_memory=store, include_dashboard=False)
    ray.init(cluster.address, include_dashboard=False, log_to_driver=False)
    rows = [{"id": at, "request": request} for at, request in enumerate(requests)]
    dataset = ray.data.from_items(rows, override_num_blocks=len(rows))

    responses, figures = dict[int, bytes](), dict[str, float]()
    start = time.perf_counter()
    for row in evaluate(dataset, program, keys, workers=NODES).iter_rows():
        if row["error"] is not None or row["id"] in responses:
            raise SystemExit(f"request {row['id']}: {row['error'] or 'it was answered twice'}")
        responses[row["id"]] = row["response"]
        figures.setdefault("first_answer_seconds", time.perf_counter() - start)
        if len(responses) == len(requests) // 2:
            alive = workers()
            os.kill(max(alive), signal.SIGKILL)
            figures.update(nodes_with_workers=len(set(alive.values())), requests_before_the_kill=len(responses))
    figures["seconds"] = time.perf_counter() - start
    ray.shutdown()
    cluster.shutdown()
    return [responses[at] for at in range(len(requests))], figures


def without_ray(program: chet.Program, keys: bytes, requests: list[bytes]) -> tuple[list[bytes], float]:
    start = time.perf_counter()
    chet.set_threads(NODES)
    server = chet.Server(program)
    loaded = server.load_keys(keys)
    chet.set_threads(1)
    with ThreadPoolExecutor(NODES) as pool:
        responses = list(pool.map(lambda request: server.evaluate(loaded, request), requests))
    return responses, time.perf_counter() - start


def main() -> None:
    options = arguments()
    if not loopback_only.is_inside():
        loopback_only.enter([sys.executable, *sys.argv])
    program = chet.load(options.program)
    samples, expected = np.load(options.input), np.load(options.expected)
    chosen = np.arange(options.count) % len(expected)
    batch = program.report()["batch"]
    if options.count < 2 * NODES * batch:
        raise SystemExit(f"with a batch of {batch}, a kill midway needs --count {2 * NODES * batch} or more")
    client = chet.Client(program.client())
    keys = client.eval_keys()
    requests = [client.encrypt(samples[chosen[at : at + batch]]) for at in range(0, options.count, batch)]

    def answers(responses: list[bytes]) -> np.ndarray:
        pairs = zip(responses, requests, strict=True)
        return np.concatenate([client.decrypt(response, request=request) for response, request in pairs])

    responses, figures = on_ray(program, keys, requests)
    local, local_seconds = without_ray(program, keys, requests)
    spread = answers(responses)
    error = float(np.abs(np.stack([spread, answers(local)]) - expected[chosen]).max())
    figures.update(
        requests=len(requests),
        answered=len(spread),
        max_error=error,
        samples_a_second=options.count / figures["seconds"],
        samples_a_second_without_ray=options.count / local_seconds,
    )
    print(json.dumps(figures, indent=2))
    if options.report:
        options.report.write_text(json.dumps(figures))
    if not error <= options.tolerance:
        raise SystemExit("an answer is wrong")


if __name__ == "__main__":
    main()
