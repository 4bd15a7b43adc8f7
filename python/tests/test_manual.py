"""The manual's commands and code as a reader would run them, and the examples."""

import re
import shutil
import socket
import sys
from pathlib import Path

import numpy as np
import pytest
from support import LENET, ROOT, assert_near, run

import chet


def blocks(page: str, language: str) -> str:
    found = re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.MULTILINE | re.DOTALL)
    assert found
    return "".join(found)


def shell(script: str) -> str:
    return run("bash", "-c", f"set -eo pipefail; trap 'jobs -p | xargs -r kill' EXIT\n{script}")


def test_the_tutorial() -> None:
    shutil.copytree(ROOT / "examples", "examples")
    # These tests run in an environment that has the requirements already.
    shown = blocks("docs/guide/tutorial.md", "sh").splitlines()
    lines = [line for line in shown if not re.search("venv|pip install", line)]
    said = shell("\n".join(lines))
    trained = re.search(r"(\d+) of 300 test images right", said)
    assert trained is not None and int(trained[1]) > 280
    assert trained[1] in said.splitlines()


def test_the_deployment_page() -> None:
    shutil.copytree(ROOT / "test/tools/inputs", ".", dirs_exist_ok=True)
    shutil.copy(LENET, "model.onnx")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    commands = blocks("docs/guide/deployment.md", "sh") + blocks("docs/reference/server.md", "sh")
    shell(commands.replace(":8080", f":{port}"))
    y = chet.Client("client.chet", "my.sk").decrypt("y.ct")
    assert_near(y, chet.load("model.onnx").run("digit.png", backend="plain"), 0.1)
    assert_near(np.load("y.npy"), y, 0.1)


@pytest.mark.parametrize("page", ["README.md", "python/README.md", "docs/guide/python.md", "docs/guide/trees.md"])
def test_the_python_of_a_page(page: str) -> None:
    Path("page.py").write_text(blocks(page, "python"))
    assert "setosa" in run(sys.executable, "page.py")


@pytest.mark.parametrize("example", ["table.py", "relu.py", "trees.py"])
def test_an_example(example: str) -> None:
    said = re.search(r"largest error (\S+), of (\S+) allowed", run(sys.executable, ROOT / "examples" / example))
    assert said is not None and float(said[1]) <= float(said[2])


def test_the_stub_matches_the_extension() -> None:
    run(sys.executable, "-m", "mypy.stubtest", "chet._native")
