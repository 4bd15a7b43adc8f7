"""What load_check.py and behind_nginx.py share: servers on loopback, and clients that check their answers."""

import argparse
import contextlib
import http.client
import json
import os
import subprocess
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

CHET_RUN = Path(os.environ.get("CHET_BIN", "target/release")).resolve() / "chet-run"
PATIENCE = 300


def arguments(description: str | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("program", type=Path, help="a compiled program with one input and one output")
    parser.add_argument("--input", type=Path, required=True, help="samples, as .npy")
    parser.add_argument("--expected", type=Path, required=True, help="their right outputs, as .npy")
    parser.add_argument("--tolerance", type=float, default=0.01)
    parser.add_argument("--clients", type=int, default=8)
    parser.add_argument("--queries", type=int, default=25, help="for each client")
    return parser.parse_args()


def call(port: int, method: str, route: str, body: bytes = b"") -> tuple[int, bytes]:
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=PATIENCE)) as connection:
        connection.request(method, route, body)
        response = connection.getresponse()
        return response.status, response.read()


@dataclass
class Server:
    process: subprocess.Popen[bytes]
    port: int
    log: Path

    def answered(self) -> int:
        return sum("/v1/eval" in line and " 200 " in line for line in self.log.read_text().splitlines())

    def resident_mib(self) -> int:
        return int(Path(f"/proc/{self.process.pid}/status").read_text().split("VmRSS:")[1].split()[0]) // 1024


@contextlib.contextmanager
def serve(program: Path, log: Path) -> Iterator[Server]:
    with log.open("w") as sink:
        process = subprocess.Popen([CHET_RUN, "serve", program, "--listen", "127.0.0.1:0"], stderr=sink)
    try:
        deadline = time.monotonic() + PATIENCE
        while "\n" not in (address := log.read_text().partition("listening on http://127.0.0.1:")[2]):
            if process.poll() is not None or time.monotonic() > deadline:
                raise SystemExit(f"the server did not start: {log.read_text()}")
            time.sleep(0.05)
        yield Server(process, int(address.split()[0]), log)
    finally:
        process.kill()
        process.wait()


@dataclass
class Answer:
    error: float
    seconds: float
    eval_seconds: float
    key_uploads: int


class Client:
    """A folder with the server's client file and keys of its own."""

    def __init__(self, folder: Path, port: int, options: argparse.Namespace) -> None:
        self.folder, self.port = folder, port
        self.samples, self.expected = np.load(options.input, mmap_mode="r"), np.load(options.expected)
        folder.mkdir()
        (folder / "client.chet").write_bytes(call(port, "GET", "/v1/client")[1])
        self.run("keygen client.chet --secret-key sk --eval-keys ek")

    def run(self, line: str) -> None:
        done = subprocess.run(
            [CHET_RUN, *line.split()], cwd=self.folder, capture_output=True, text=True, timeout=PATIENCE, check=False
        )
        if done.returncode:
            raise SystemExit(f"chet-run {line}\n{done.stderr}")

    def query(self, number: int) -> Answer:
        """Queries one sample in a process of its own."""
        at = number % len(self.expected)
        np.save(self.folder / "x.npy", self.samples[at : at + 1])
        start = time.perf_counter()
        self.run(
            f"query client.chet --server http://127.0.0.1:{self.port} --secret-key sk --eval-keys ek "
            "--input x.npy --output y.npy --report report.json"
        )
        seconds = time.perf_counter() - start
        report = json.loads((self.folder / "report.json").read_text())
        error = float(np.abs(np.load(self.folder / "y.npy") - self.expected[at]).max())
        return Answer(error, seconds, sum(report["eval_seconds"]), report["key_uploads"])
