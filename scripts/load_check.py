#!/usr/bin/env python3
"""Times warm queries on a server of its own, then loads it with many clients at once and bad requests among them.

It fails if an answer is wrong, a bad request is accepted, or the server's memory keeps growing. Needs Linux and numpy.
"""

import json
import statistics
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from deployment import Answer, Client, arguments, call, serve

WARM_QUERIES = 21
MAX_GROWTH = 1.1


def bad_requests(client: Client) -> list[tuple[str, bytes, int]]:
    """Each one's route and body, and the status that it must get."""
    client.run("encrypt client.chet --secret-key sk --input x.npy --output x.ct")
    keys, request = (client.folder / "ek").read_bytes(), (client.folder / "x.ct").read_bytes()
    route = f"/v1/eval/{keys[-32:].hex()}"
    return [
        (route, request[:-1], 400),
        (route, request[:200] + bytes([request[200] ^ 1]) + request[201:], 400),
        (route, b"not a request", 400),
        ("/v1/eval/unknown", request, 409),
        ("/v1/keys", keys[: len(keys) // 2], 400),
        ("/v1/keys", keys + b"!", 413),
    ]


def main() -> None:
    options = arguments(__doc__)
    with tempfile.TemporaryDirectory() as name, serve(options.program, Path(name) / "log") as server:
        careless, *clients = (Client(Path(name) / str(at), server.port, options) for at in range(options.clients + 1))
        warm = [careless.query(at) for at in range(WARM_QUERIES + 1)][1:]
        bad, refused, memory = bad_requests(careless), 0, list[int]()

        def work(at: int) -> list[Answer]:
            return [clients[at].query(at * options.queries + query) for query in range(options.queries)]

        with ThreadPoolExecutor(options.clients) as pool:
            jobs = [pool.submit(work, at) for at in range(options.clients)]
            while len(memory) < 4 or not all(job.done() for job in jobs):
                route, body, wanted = bad[refused % len(bad)]
                if (status := call(server.port, "POST", route, body)[0]) != wanted:
                    raise SystemExit(f"a bad request to {route} got {status}, not {wanted}")
                refused += 1
                memory.append(server.resident_mib())
                time.sleep(0.1)
            answers = [answer for job in jobs for answer in job.result()]

    quarters = [max(memory[at * len(memory) // 4 : (at + 1) * len(memory) // 4]) for at in range(4)]
    error = max(answer.error for answer in answers + warm)
    figures = {
        "key_bytes": len(bad[-1][1]) - 1,
        "request_bytes": len(bad[1][1]),
        "warm_query_seconds": statistics.median(answer.seconds for answer in warm),
        "eval_seconds": statistics.median(answer.eval_seconds for answer in warm),
        "answers": len(answers),
        "max_error": error,
        "key_uploads": sum(answer.key_uploads for answer in answers),
        "bad_requests_refused": refused,
        "peak_mib_by_quarter": quarters,
    }
    print(json.dumps(figures, indent=2))
    if not all(answer.error <= options.tolerance for answer in answers + warm):
        raise SystemExit("an answer is wrong")
    if quarters[3] > MAX_GROWTH * max(quarters[:2]):
        raise SystemExit("the server's memory keeps growing")


if __name__ == "__main__":
    main()
