#!/usr/bin/env python3
"""Gives the tools files that are past each limit, under caps on memory and processor time. Needs onnx and numpy.

    python scripts/check_limits.py [FOLDER_OF_THE_TOOLS [PART_OF_A_NAME ...]]

Each must be refused with exit code 1 and the expected words.
"""

import io
import resource
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from onnx import TensorProto, helper, numpy_helper

MEMORY, SECONDS = 2 << 30, 5
PLAIN = "chet-run {} --backend plain --input one.csv"
COMPILE = "chet-opt {} --compile --input-range 0,1 -o out.chet"
VERIFY = "chet-opt {} -o out.chet"
DATA = "chet-run one.chet --backend plain --input {}"
ONE = "%c = tensor.constant {value = dense<1>}\n"

# A file's name, its contents or else its size, the commands, and words of the refusal.
Case = tuple[str, str | bytes | int, list[str], str]


def function(body: str, argument: str = "tensor<1, secret>", attributes: str = "") -> str:
    return f"module {attributes} {{ func @main(%x: {argument}) {{\n{body}\nreturn %y }} }}"


def spread(source: str, shape: list[int], count: int = 1) -> str:
    """`count` broadcasts that are all alive at once, and their sum `%y`."""
    lines = [f"%b{at} = tensor.broadcast {source} {{shape = {shape}}}" for at in range(count)]
    lines += ["%s0 = tensor.add %x, %b0"] + [f"%s{at} = tensor.add %s{at - 1}, %b{at}" for at in range(1, count)]
    return "\n".join([*lines, f"%y = tensor.sum %s{count - 1} {{axes = [0]}}"])


def programs() -> Iterator[Case]:
    same, every = "%y = tensor.identity %x", [PLAIN, COMPILE]
    yield "size.chet", 3 << 30, [VERIFY], "limit"
    yield "nesting.chet", function("%y = tensor.poly %x {coefficients = " + "[" * 10**6), [VERIFY], "32"
    yield "dense.chet", function("%y = tensor.constant {value = dense<" + "[" * 10**6), [VERIFY], "limit"
    yield "rank.chet", function(same, f"tensor<{'1x' * 12}1, secret>"), [VERIFY], "limit"
    yield "elements.chet", function(same, "tensor<65536x65536, secret>"), [VERIFY], "limit"
    yield "input.chet", function(same, "tensor<134217728, secret>"), [COMPILE], "too large"
    yield "degree.chet", function(f"%y = tensor.poly %x {{coefficients = {[1] * 1025}}}"), [VERIFY], "1023"
    yield "public.chet", function(ONE + spread("%c", [1 << 24], 200)), every, "limit"
    yield "secret.chet", function(spread("%x", [1 << 24], 200)), every, "limit"
    pool = "%b = tensor.broadcast %x {shape = [1, 1, 2048, 2048]}\n%y = tensor.avg_pool %b {window = [1024, 1024]}"
    yield "pool.chet", function(pool), [*every, "chet-opt {} --assign-layouts"], "limit|too large"
    maximum = "%b = tensor.broadcast %x {shape = [1, 1, 100000]}\n%y = tensor.max_pool %b {window = [2000]}"
    yield "max-pool.chet", function(maximum), ["chet-opt {} --decompose"], "98001 windows of 2000 taps"
    padded = "%y = tensor.avg_pool %x {window = [2000000000], pads = [2000000000, 2000000000]}"
    yield "padded-pool.chet", function(padded, "tensor<1x1x1, secret>"), [VERIFY], "limit"
    sums = "\n".join(f"%s{at} = tensor.sum %x {{axes = [0]}}" for at in range(10000)).replace("%s0", "%y")
    yield "work.chet", function(sums, "tensor<16777216, secret>"), [VERIFY], "limit"
    yield "slots.chet", function("%y = hisa.copy %x", "!hisa.ct", "attributes {slots = 1048576}"), [VERIFY], "at most"
    slots = "attributes {slots = 131072}"
    yield "layout.chet", function(same, "!ctensor<100000, [100000#1]>", slots), [VERIFY], "limit"
    wide = "%b{} = ctensor.broadcast %x {{shape = [134217728]}} : !ctensor<134217728, [134217728(1024#1 131072:1)]>"
    layouts = "\n".join(wide.format(at) for at in range(200)).replace("%b0", "%y")
    yield "layouts.chet", function(layouts, "!ctensor<1, [1:1]>", slots), every, "limit"
    tall = "!ctensor<65536, [65536#1], junk>"
    series = f"%y = ctensor.poly %x {{coefficients = {[1] * 1024}}} : {tall}"
    yield "series.chet", function(series, tall, "attributes {slots = 1}"), [COMPILE], "limit"
    results = ", ".join(f"%r{at}" for at in range(1 << 16))
    yield (
        "results.chet",
        function(f"%y, {results} = hisa.rot_many %x {{by = [1]}}", "!hisa.ct", slots),
        [VERIFY],
        "limit|results",
    )
    many = f"{results} = hisa.rot_many %x {{by = {list(range(1 << 16))}}}\n%y = hisa.copy %r1"
    packed = "attributes {slots = 131072, inputs = [{packing = !ctensor<1, [1:1]>}]}"
    yield "ciphertexts.chet", function(many, "!hisa.ct", packed), [PLAIN], "memory"
    ring = "params = {log_n = 17, primes = [1099516870657], special = [1099535220737]}"
    keys = packed.replace("slots", f"{ring}, keys = {{rotations = {list(range(1, 1 << 16))}}}, slots")
    placed = function("%y = hisa.copy %x", "!hisa.ct<level 0, scale 2^20>", keys)
    yield "keys.chet", placed, ["chet-run {} --input one.csv"], "memory"
    for name, file in [("parent", "../secret"), ("absolute", "/secret"), ("link", "link")]:
        weights = f'weights {{file = "{file}", blake3 = "0"}}'
        yield f"{name}.chet", function(same, attributes=weights), [VERIFY], "plain file name|outside"


def model(op: str, shape: list[int], constant: TensorProto) -> bytes:
    x, y = helper.make_tensor_value_info("x", 1, shape), helper.make_tensor_value_info("y", 1, None)
    nodes = [helper.make_node(op, ["x", "c"], ["y"])]
    if op == "ConstantOfShape":
        nodes = [helper.make_node(op, ["c"], ["d"]), helper.make_node("Add", ["x", "d"], ["y"])]
    graph = helper.make_graph(nodes, "g", [x], [y], [constant])
    return bytes(helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)]).SerializeToString())


def models() -> Iterator[Case]:
    def constant(*values: float) -> TensorProto:
        return numpy_helper.from_array(np.array(values), "c")

    yield "size.onnx", 3 << 30, [VERIFY], "limit"
    yield "rank.onnx", model("Add", [1] * 13, constant(1.0)), [VERIFY], "limit"
    yield "degree.onnx", model("Pow", [1], constant(1e6)), [VERIFY], "1023"
    yield "expand.onnx", model("Expand", [1], constant(1 << 20, 1 << 20)), [VERIFY], "limit"
    yield "tile.onnx", model("Tile", [1], constant(1 << 27)), [VERIFY], "limit"
    yield "fill.onnx", model("ConstantOfShape", [1], constant(1 << 27)), [VERIFY], "limit"
    yield "hollow.onnx", model("Add", [1], TensorProto(name="c", data_type=1, dims=[1 << 27])), [VERIFY], "needs"
    for name, file in [("parent", "../secret"), ("absolute", "/secret"), ("link", "link")]:
        external = TensorProto(name="c", data_type=1, dims=[1], data_location=TensorProto.EXTERNAL)
        external.external_data.add(key="location", value=file)
        yield f"{name}.onnx", model("Add", [1], external), [VERIFY], "outside"


def data() -> Iterator[Case]:
    def header(*shape: int) -> bytes:
        file = io.BytesIO()
        np.lib.format.write_array_header_1_0(file, {"descr": "|u1", "fortran_order": False, "shape": shape})
        return file.getvalue()

    yield "size.csv", 3 << 30, [DATA], "limit"
    yield "samples.csv", "1\n" * (5 << 20), [DATA], "limit"
    yield "values.npy", header(1 << 40), [DATA], "limit"
    yield "hollow.npy", header(1 << 28), [DATA], "cut|truncated|ends"
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("x.npy", header(1 << 29) + bytes(1 << 24))
    yield "values.npz", file.getvalue(), [DATA], "limit"


def cap() -> None:
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY, MEMORY))
    resource.setrlimit(resource.RLIMIT_CPU, (SECONDS, SECONDS))


def main() -> int:
    tools, failures = Path(sys.argv[1] if sys.argv[1:] else "target/release").resolve(), 0
    with tempfile.TemporaryDirectory() as outer:
        folder = Path(outer) / "inner"
        folder.mkdir()
        (Path(outer) / "secret").write_bytes(bytes(4))
        (folder / "link").symlink_to("../secret")
        (folder / "one.csv").write_text("1\n")
        (folder / "one.chet").write_text(function("%y = tensor.identity %x"))
        for name, contents, commands, words in [*programs(), *models(), *data()]:
            if not any(part in name for part in sys.argv[2:] or [""]):
                continue
            with open(folder / name, "wb") as file:
                if isinstance(contents, int):
                    file.truncate(contents)
                else:
                    file.write(contents.encode() if isinstance(contents, str) else contents)
            for command in commands:
                tool, *arguments = command.format(name).split()
                run = subprocess.run(
                    [tools / tool, *arguments], check=False, cwd=folder, capture_output=True, preexec_fn=cap
                )
                error = run.stderr.decode(errors="replace")
                refused = run.returncode == 1 and any(word in error for word in words.split("|"))
                failures += not refused
                first = error.strip().partition("\n")[0][:150]
                print("ok  " if refused else f"FAIL (exit {run.returncode})", name, tool, first, flush=True)
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
