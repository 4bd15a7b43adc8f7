"""What the tests share. They run against the installed package, with the tools that came with it."""

import os
import sysconfig
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pytest
from support import LENET, ROOT, SAMPLES, dense_model

import chet


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> Iterator[None]:
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", sysconfig.get_path("scripts"), prepend=os.pathsep)
    monkeypatch.delenv("CHET_TOKEN", raising=False)
    yield
    chet.set_threads(None)


@pytest.fixture(scope="session")
def program() -> chet.Program:
    """Computes `support.dense`."""
    return chet.compile(dense_model(), SAMPLES, max_error=0.01, batch=4)


@pytest.fixture(scope="session")
def digits() -> np.ndarray:
    return np.load(ROOT / "test/tools/inputs/samples.npy").astype(np.float32)


@pytest.fixture(scope="session")
def lenet(digits: np.ndarray) -> chet.Program:
    """A program whose evaluation takes long enough to be watched."""
    return chet.compile(LENET, digits, max_error=0.01)
