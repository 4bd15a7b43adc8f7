"""From a trained model to a program."""

import os
import sys
from typing import Any, Literal

import numpy as np

from . import _arguments, _native, _sklearn, _torch
from ._arguments import Path
from ._errors import UsageError, tell
from ._exported import Exported
from ._program import Program, native_of
from ._tensors import Samples, Table, to_inputs

_MAX_SIZE = 2**31


def compile(
    model: Any,
    samples: Samples = None,
    max_error: float | None = None,
    batch: int | Literal["auto"] = 1,
    *,
    input_range: tuple[float, float] | None = None,
    security: Literal[128, 192, 256] | None = None,
    flood: int | None = None,
    keep_client: Program | Path | None = None,
    cost_model: Path | None = None,
    sizes: dict[str, int] | None = None,
    last_step_on_server: bool = False,
    **options: object,
) -> Program:
    """Compiles a model so that it runs on encrypted inputs.

    Args:
        model: A `torch.nn.Module`, a fitted scikit-learn estimator or pipeline, an `onnx.ModelProto`, the path of an
            .onnx or .chet file, or a `Program`. It is left as it was.
        samples: A few hundred typical inputs: an array with the samples along its first axis, a DataFrame, a dict of
            arrays by input name, or the path of a data file. The program keeps a DataFrame's column names.
        max_error: The largest absolute error of any output. The default is a thousandth of the largest output.
        batch: How many samples share one evaluation. "auto" takes the most samples a second that fit this machine.
        input_range: The least and the greatest value of any input, with or without samples.
        security: The bits of security. The default is 128.
        flood: Has the decryptor add noise 2**flood times as large as the error of encryption, so that results may be
            shared with a server that follows the protocol. They stay within `max_error`, and the program gets slower.
        keep_client: The client file or the program of an earlier compilation. Its clients and their keys go on
            working with these new weights, or the error says why they cannot. The default error is then its own.
        cost_model: A file from `measure_cost_model`, by which layouts and parameters are priced.
        sizes: The size of each symbolic axis of an ONNX model, by its name.
        last_step_on_server: Computes a last sigmoid or the like under encryption, so the client never sees the scores.
        **options: Any other option of `chet-opt --help`, as in `bootstrap="never"` or `key_budget="500MB"`.
    """
    options.update(max_error=max_error, input_range=input_range, security=security, batch=None if batch == 1 else batch)
    options.update(flood=flood)
    settings = [(name.replace("_", "-"), _text(value)) for name, value in options.items() if value is not None]
    rates = None if cost_model is None else _read(_arguments.path(cost_model, "cost_model"))
    client = None if keep_client is None else native_of(keep_client)
    named = _arguments.instance(sizes or {}, dict, "sizes")
    axes = [(str(name), _arguments.whole(size, "a size", 1, _MAX_SIZE)) for name, size in named.items()]

    exported = _export(model, samples)
    imported = exported.model
    if not isinstance(imported, _native.Program):
        imported = _native.Program(imported, axes, bool(last_step_on_server))
    exported.check(imported, max_error)
    inputs = None if samples is None else to_inputs(imported, exported.samples)
    columns = exported.columns or _columns(imported, samples)
    compiled, notices = imported.compile(inputs, columns, settings, rates, client)
    tell([*notices, *compiled.notices()])
    return Program(compiled, rates)


def _text(value: object) -> str:
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, tuple | list | np.ndarray):
        return ",".join(map(_text, value))
    return str(value)


def _read(name: str) -> str:
    with _arguments.file_errors(f"read {name}"), open(name, encoding="utf-8", errors="replace") as file:
        return file.read()


def _columns(model: _native.Program, samples: Samples) -> list[str]:
    """The names of a table's columns, if they tell them apart and the model has none of its own."""
    table = Table.of(samples)
    if table is None or model.match_columns(table.names) is not None:
        return []
    return table.names if len(set(table.names) - {""}) == len(table.names) else []


def _is_a(model: object, module: str, name: str) -> bool:
    """Imports nothing: whoever has such a model has imported its package."""
    return isinstance(model, getattr(sys.modules.get(module), name, ()))


def _export(model: Any, samples: Samples) -> Exported:
    if isinstance(model, Program):
        return Exported(model._native, samples)
    if isinstance(model, str | os.PathLike | bytes):
        return Exported(_arguments.contents(model, "model"), samples)
    if _is_a(model, "onnx", "ModelProto"):
        return Exported(model.SerializeToString(), samples)
    if _is_a(model, "torch.nn", "Module"):
        return _torch.export(model, samples)
    if _is_a(model, "sklearn.base", "BaseEstimator"):
        return _sklearn.export(model, samples)
    raise UsageError(
        f"cannot compile a {type(model).__name__}: "
        "give a torch.nn.Module, a scikit-learn estimator, an onnx.ModelProto or the path of an .onnx file"
    )


def measure_cost_model(path: Path) -> None:
    """Measures this machine, and writes the rates that `compile` takes as `cost_model`. Run it on an idle server."""
    name = _arguments.path(path, "path")
    _arguments.spare_secret_key(name)
    with _arguments.staged(name) as temporary, open(temporary, "w", encoding="utf-8") as file:
        file.write(_native.measure_cost_model())
