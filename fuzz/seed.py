"""Writes the first inputs of a fuzz target, taken from the tests: seed.py TARGET FOLDER."""

import hashlib
import re
import sys
import zipfile
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
COMPILE = (
    "canonicalize,cse,dce,analyze-ranges{input-range=-1,1 max-error=0.01},approximate,assign-precision,"
    "assign-layouts{layout=chw slots=64 batch=2},lower-to-ctensor,lower-to-hisa{security=192},place-relin,"
    "search-precision{max-error=0.01},select-params{input-bits=30 weight-bits=20},"
    'select-rotation-keys{rotation-keys=pow2 key-budget="50MB"},expand-fused,liveness,insert-rescale'
)


def scripts() -> list[str]:
    return [path.read_text() for folder in ("test", "examples") for path in (ROOT / folder).rglob("*.chet")]


def text() -> Iterator[bytes]:
    for script in scripts():
        for part in script.split("// -----"):
            yield re.sub(r"(?m)^\s*//.*\n", "", part).encode()
    yield from (path.read_bytes() for path in (ROOT / "runtime/tests/version-1").glob("*.chet"))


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


def files() -> Iterator[bytes]:
    for path in (ROOT / "runtime/tests/version-1").iterdir():
        if path.suffix in (".sk", ".pk", ".ek", ".ct"):
            yield path.read_bytes()
            yield path.read_bytes()[:256]


if __name__ == "__main__":
    for seed in {"text": text, "pipeline": pipeline, "onnx": onnx, "files": files}[sys.argv[1]]():
        (Path(sys.argv[2]) / hashlib.sha1(seed).hexdigest()).write_bytes(seed)
