"""Writes the first inputs of a fuzz target, taken from the tests: seed.py TARGET FOLDER."""

import hashlib
import re
import sys
import zipfile
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
STORED = ROOT / "runtime/tests"
# The bytes of a file's header.
HEADER = 128
COMPILE = (
    "canonicalize,cse,dce,decompose,scale-columns,analyze-ranges{input-range=-1,1 max-error=0.01},approximate,"
    "assign-precision,select-batch{batch=2},"
    "assign-layouts{layout=chw slots=64 batch=2},lower-to-ctensor,lower-to-hisa{security=192},place-relin,"
    "search-precision{max-error=0.01},place-bootstraps{bootstrap=auto},select-params{input-bits=30 weight-bits=20},"
    'select-rotation-keys{rotation-keys=pow2 key-budget="50MB"},expand-fused,liveness,insert-rescale'
)
LAST_STEPS = [
    "activation, shape = [4], function = sigmoid",
    "affine, shape = [4], alpha = -1.0, beta = 1.0",
    "softmax, axis = 0, shape = [4]",
    "argmax, axis = 0, shape = [1]",
    "concat, inputs = [0, 0], axis = 0, shape = [8]",
]


def scripts() -> list[str]:
    return [path.read_text() for folder in ("test", "examples") for path in (ROOT / folder).rglob("*.chet")]


def text() -> Iterator[bytes]:
    for script in scripts():
        for part in script.split("// -----"):
            yield re.sub(r"(?m)^\s*//.*\n", "", part).encode()
    yield from (path.read_bytes() for path in STORED.glob("version-*/**/*.chet"))
    yield from preface()


def pipeline() -> Iterator[bytes]:
    for script in scripts():
        yield from (found.encode() for found in re.findall(r"--pass-pipeline='([^']*)'", script))
    yield COMPILE.encode()
    yield from (COMPILE[: comma.start()].encode() for comma in re.finditer(",(?=[a-z])", COMPILE))


def onnx() -> Iterator[bytes]:
    models = ROOT / "tools/tests/models"
    yield from (path.read_bytes() for path in models.glob("*.onnx"))
    with zipfile.ZipFile(models / "ops.zip") as archive:
        yield from (archive.read(name) for name in archive.namelist() if name.endswith(".onnx"))
    # The specification's own cases, once scripts/onnx_node_cases.py has written them.
    yield from (path.read_bytes() for path in (ROOT / "target/onnx-node-cases").glob("*.onnx"))


def files() -> Iterator[bytes]:
    for path in STORED.glob("version-*/*"):
        if path.suffix in (".sk", ".pk", ".ek", ".ct"):
            yield path.read_bytes()
            yield path.read_bytes()[:256]


def preface() -> Iterator[bytes]:
    """The stored response's client file. Then that with the outputs of other programs, and with each last step."""
    response = (STORED / "version-2/response.ct").read_bytes()
    length = int.from_bytes(response[88:96], "little")
    client = response[HEADER : length - 32].decode()
    yield client.encode()
    for script in scripts():
        for words in re.findall(r"finish = \[\{.*?\}\](?:, classes = \[.*?\])?|guard = true|limit = [\d.]+", script):
            yield client.replace("tolerance =", f"{words}, tolerance =").encode()
    for step in LAST_STEPS:
        yield client.replace("tolerance =", f"finish = [{{op = {step}}}], tolerance =").encode()


def bootstrap() -> Iterator[bytes]:
    """Each program with the parameters of a bootstrap. Also the stored one's header, over a single bootstrap."""
    yield from (seed for seed in text() if b"bootstrap = {" in seed)
    stored = (ROOT / "test/ir/inputs/version-2-bootstrap.chet").read_text()
    header = stored[: stored.index("func @main")]
    for period in "", "{period = 2}":
        body = f"%y = hisa.bootstrap %x {period} : !hisa.ct<level 15, scale 2^30>\nreturn %y"
        yield f"{header}func @main(%x: !hisa.ct<level 2, scale 2^28.75>) {{\n{body}\n}}\n}}".encode()


def bootstrap_keys() -> Iterator[bytes]:
    yield from (bytes([choice, *range(length)]) for choice in range(8) for length in (0, 32, 200))


def http() -> Iterator[bytes]:
    """Requests to each route, with the words that fuzz_targets/http.rs replaces."""

    def request(line: str, headers: str = "", body: str = "") -> bytes:
        return f"{line} HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer @TOKEN\r\n{headers}\r\n{body}".encode()

    reads = [request(f"GET {path}") for path in ("/v1/health", "/v1/ready", "/v1/client", "/metrics", "/")]
    yield from reads
    yield b"".join(reads)
    bodies = [("/v1/keys", "@KEYS")]
    for file in "@REQUEST", "@PUBLIC", "@KEEP_GOING":
        bodies += [("/v1/eval", f"@KEYS{file}"), ("/v1/eval/@NAME", file)]
    for path, body in bodies:
        yield request(f"POST {path}", "Content-Length: @LENGTH\r\n", body)
        yield request(f"PUT {path}", "Expect: 100-continue\r\nContent-Length: 1000\r\n", body)
        chunks = body.replace("@", "@CHUNK@") + "0\r\nTrailer: 1\r\n\r\n"
        yield request(f"POST {path}", "Transfer-Encoding: chunked\r\n", chunks)


if __name__ == "__main__":
    targets = [text, pipeline, onnx, files, preface, bootstrap, bootstrap_keys, http]
    for seed in {target.__name__: target for target in targets}[sys.argv[1]]():
        (Path(sys.argv[2]) / hashlib.sha1(seed).hexdigest()).write_bytes(seed)
