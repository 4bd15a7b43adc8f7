"""Programs: loading, saving, describing and running them."""

import json
import os
import pathlib
import tempfile
from collections.abc import Callable
from typing import Any, Literal

from . import _arguments, _native
from ._arguments import Path
from ._errors import UsageError, tell
from ._tensors import Results, Samples, Tensor, tensors, to_inputs, to_results

_MAX_THREADS = 1024
_PICKLED_NAME = "program.chet"


class Program:
    """A model at any stage of compilation. `chet.compile` and `chet.load` make one.

    It can be pickled, which takes its weights along and no key.
    """

    def __init__(self, native: _native.Program, cost_model: str | None = None) -> None:
        if not isinstance(native, _native.Program):
            raise UsageError("make a Program with chet.compile or chet.load")
        self._native = native
        self._cost_model = cost_model
        self._onnx_file: tuple[str, int] | None = None
        self._sessions: dict[str, _native.Session] = {}

    @property
    def inputs(self) -> tuple[Tensor, ...]:
        """The names and shapes of what it takes."""
        return tensors(self._native.inputs())

    @property
    def outputs(self) -> tuple[Tensor, ...]:
        """The names and shapes of what it gives."""
        return tensors(self._native.outputs())

    @property
    def notices(self) -> tuple[str, ...]:
        """What importing and compiling had to say. Each was also given as a `chet.Notice` warning."""
        return tuple(self._native.notices())

    def run(self, x: Samples, backend: Literal["ckks", "noise", "plain"] = "ckks", keep_going: bool = False) -> Results:
        """Encrypts the samples, evaluates them and decrypts the results, all in this process.

        The first call makes keys and encodes the weights, and the program keeps those for later calls.

        Args:
            x: An array with the samples along its first axis, a DataFrame, or a dict of arrays by input name.
            backend: "ckks" encrypts. "noise" only simulates its errors, and is far faster. "plain" is exact.
            keep_going: A sample that is refused keeps its place, as NaN, as None among names of classes, or as -1
                in an output of whole numbers. Where -1 could be an answer, that output is a masked array instead.
                A `chet.RefusalWarning` lists them. Without it, `chet.RefusedError` does.

        Returns:
            An array, or a dict of arrays by name if the program has several outputs.
        """
        inputs = to_inputs(self._native, x)
        if _arguments.instance(backend, str, "backend") not in self._sessions:
            self._sessions[backend] = _native.Session(self._native, backend)
        return to_results(self._native, self._sessions[backend].run(inputs, bool(keep_going)))

    def save(self, path: Path) -> None:
        """Writes a .chet file, whole or not at all. Its weights go beside it, under its name plus .safetensors."""
        name = _arguments.path(path, "path")
        if is_onnx(name):
            raise UsageError("a program is saved as a .chet file, and not as an ONNX model: end the name in .chet")
        _arguments.spare_secret_key(name)
        self._native.save(name)

    def client(self) -> "Program":
        """The half that a `chet.Client` needs: parameters, layouts and the list of keys, with no weights."""
        return Program(self._native.client())

    def explain(self) -> str:
        """A table by layer, over the parameters and the sizes of keys and requests. A notebook shows it unasked."""
        return self._native.explain(self._cost_model, False)

    def report(self) -> dict[str, Any]:
        """The figures of `chet-opt --report`, such as `security`, `key_bytes` and `predicted_seconds`."""
        figures: dict[str, Any] = json.loads(self._native.report(self._cost_model))
        return figures

    def _model_file(self) -> str | None:
        """The ONNX file that it was imported from, if that is still as it was."""
        if self._onnx_file is None:
            return None
        name, changed = self._onnx_file
        return name if os.path.exists(name) and os.stat(name).st_mtime_ns == changed else None

    def _repr_html_(self) -> str:
        return self._native.explain(self._cost_model, True)

    def __repr__(self) -> str:
        def listed(side: tuple[Tensor, ...]) -> str:
            return ", ".join(f"{tensor.name!r} {list(tensor.shape)}" for tensor in side)

        return f"<chet.Program from {listed(self.inputs)} to {listed(self.outputs)}>"

    def __reduce__(self) -> tuple[Callable[..., "Program"], tuple[object, ...]]:
        with _arguments.file_errors("pickle the program"), tempfile.TemporaryDirectory() as name:
            folder = pathlib.Path(name)
            self.save(folder / _PICKLED_NAME)
            return _unpickle, ({file.name: file.read_bytes() for file in folder.iterdir()}, self._cost_model)


def is_onnx(name: str) -> bool:
    return name.lower().endswith(".onnx")


def _unpickle(files: dict[str, bytes], cost_model: str | None) -> Program:
    with _arguments.file_errors("unpickle the program"), tempfile.TemporaryDirectory() as name:
        folder = pathlib.Path(name)
        for file, data in files.items():
            (folder / file).write_bytes(data)
        return Program(load(folder / _PICKLED_NAME)._native, cost_model)


def load(path: Path) -> Program:
    """Reads a .chet file: a program with its weights beside it, or a client file. An .onnx model is imported."""
    name = _arguments.path(path, "path")
    program = Program(_native.Program(name))
    if is_onnx(name):
        with _arguments.file_errors(f"read {name}"):
            program._onnx_file = (os.path.abspath(name), os.stat(name).st_mtime_ns)
    tell(program.notices)
    return program


def native_of(program: Program | Path) -> _native.Program:
    if isinstance(program, Program):
        return program._native
    return load(_arguments.path(program, "a program that is not a chet.Program"))._native


def set_threads(count: int | None) -> None:
    """Sets the threads that each later call uses. None, the default, is one for each core."""
    _native.set_threads(0 if count is None else _arguments.whole(count, "count", 1, _MAX_THREADS))
