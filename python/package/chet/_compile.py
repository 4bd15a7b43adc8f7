"""From a trained model to a program."""

import contextlib
import math
import numbers
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal

import numpy as np

from . import _arguments, _loaders, _native, _sklearn, _torch
from ._arguments import Path, is_a
from ._errors import CompileError, Error, ModelError, UsageError, tell
from ._exported import Exported, model_errors
from ._importing import Importing
from ._program import Program, is_onnx, native_of
from ._tables import Table
from ._tensors import Samples, to_inputs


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
    fix: Mapping[str, Any] | None = None,
    only_output: str | Sequence[str] | None = None,
    **options: object,
) -> Program:
    """Compiles a model so that it runs on encrypted inputs.

    Args:
        model: A `torch.nn.Module`, a fitted scikit-learn estimator or pipeline, an `onnx.ModelProto`, the path of an
            .onnx or .chet file, or a `Program`. It is left as it was.
        samples: A few hundred typical inputs: an array with the samples along its first axis, a DataFrame, a dict of
            arrays by input name, a DataLoader, or the path of a data file. The program keeps a table's column names.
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
        fix: Makes these inputs public constants: each a number, an array, or the path of an .npy file. Data may still
            hold such an input, and is refused if it has another value there.
        only_output: Keeps the outputs of these names, and drops what only the others need.
        **options: Any other option of `chet-opt --help`, as in `bootstrap="never"` or `key_budget="500MB"`.
    """
    options.update(max_error=max_error, input_range=input_range, security=security, batch=None if batch == 1 else batch)
    options.update(flood=flood)
    rates = None if cost_model is None else _read(_arguments.path(cost_model, "cost_model"))
    client = None if keep_client is None else native_of(keep_client)
    importing = Importing.of(sizes, fix, only_output, last_step_on_server)

    def compiled_from(exported: Exported) -> Program:
        imported = _import(exported, importing)
        own = dict(options)
        if exported.check is not None:
            is_given = isinstance(max_error, numbers.Real) and 0 < float(max_error) < math.inf
            with model_errors(f"compare the {exported.title} with its export"):
                spent = exported.check(imported, max_error if is_given else None)
            if max_error is not None and spent > 0:
                own["max_error"] = max_error - spent
        settings = [(name.replace("_", "-"), _text(value)) for name, value in own.items() if value is not None]
        given = exported.samples
        if _loaders.is_loader(given):
            given = _loaders.read(given, [tensor["name"] for tensor in imported.inputs()], _loaders.MOST_SAMPLES)
        inputs = None if given is None else to_inputs(imported, given)
        columns = exported.columns or _columns(imported, given)
        with _naming(exported.title):
            compiled, notices = imported.compile(inputs, columns, settings, rates, client)
        tell([*notices, *compiled.notices()])
        return Program(compiled, rates)

    try:
        return compiled_from(_export(model, samples, importing))
    except CompileError:
        if client is not None and _is_estimator(model):
            with contextlib.suppress(Error):
                return compiled_from(_sklearn.export(model, samples, ends_as_skl2onnx=True))
        raise


@contextlib.contextmanager
def _naming(title: str) -> Iterator[None]:
    """The compiler knows a module or an estimator only by its nodes."""
    try:
        yield
    except (ModelError, CompileError) as why:
        if not title:
            raise
        raise type(why)(f"cannot compile the {title}: {why}") from None


def _import(exported: Exported, importing: Importing) -> _native.Program:
    options = importing.for_native()
    source = exported.model
    asked = [name for name, value in options.items() if value]
    if isinstance(source, Program):
        if not asked:
            return source._native
        source = source._model_file() or ""
    if asked and isinstance(source, str) and not is_onnx(source):
        raise UsageError(
            f"this program is imported already, so it is too late for {' and '.join(asked)}: "
            "give the module, the estimator or the .onnx file instead"
        )
    with _naming(exported.title):
        return _native.Program(source, options)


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
    return table.distinct_names()


def _is_estimator(model: object) -> bool:
    return is_a(model, "sklearn.base", "BaseEstimator")


def _export(model: Any, samples: Samples, importing: Importing) -> Exported:
    if isinstance(model, Program):
        return Exported(model, samples)
    if (booster := _sklearn.as_estimator(model)) is not None:
        return _sklearn.export(booster, samples)
    if isinstance(model, str | os.PathLike | bytes):
        return Exported(_arguments.contents(model, "model"), samples)
    if is_a(model, "onnx", "ModelProto"):
        return Exported(model.SerializeToString(), samples)
    if is_a(model, "torch.nn", "Module"):
        return _torch.export(model, samples, importing)
    if _is_estimator(model):
        if importing.fix:
            raise UsageError("fix names inputs of a module or of an ONNX model, and an estimator has only columns")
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
