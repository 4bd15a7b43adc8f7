"""Exports a PyTorch module."""

import contextlib
import copy
import importlib.util
import inspect
import io
import logging
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ._errors import DataError, require
from ._exported import Exported, model_errors, need_samples, spread
from ._tensors import Doubles, Samples, Table, doubles, to_numpy


def export(model: Any, samples: Samples) -> Exported:
    need_samples(samples, "a PyTorch module")
    torch = require("torch", "a PyTorch module", "torch")
    require("onnx", "exporting a PyTorch module", "onnx onnxscript")
    given = _by_argument(model, samples)
    arrays = {name: _array(value, name) for name, value in given.items()}
    count = min(len(array) for array in arrays.values())
    tried = {name: array[list(spread(count))] for name, array in arrays.items()}

    with model_errors("run the module on the samples"), torch.no_grad():
        # A copy leaves the user's module in its mode and on its device. Half precision would blur the check.
        module = _copy(model).eval().cpu()
        is_double = any(parameter.dtype == torch.float64 for parameter in module.parameters())
        real = torch.float64 if is_double else torch.float32
        module.to(real)
        looks_up = any(isinstance(part, torch.nn.Embedding) for part in module.modules())
        types = [torch.int64 if looks_up and _is_whole(value) else real for value in given.values()]
        columns = [torch.from_numpy(array).to(kind) for array, kind in zip(tried.values(), types, strict=True)]
        rows = list(zip(*(column.split(1) for column in columns), strict=True))
        results = [_by_output(module(*row)) for row in rows]
    names = list(results[0])
    expected = {at: np.stack([doubles(result[name], name) for result in results]) for at, name in enumerate(names)}
    with model_errors("export the module to ONNX"), _quiet():
        onnx = _to_onnx(torch, module, rows[0], list(arrays), names)
    return Exported(onnx, arrays, [], tried, expected)


def _copy(model: Any) -> Any:
    # A tensor that a training step left on the module cannot be copied with its history.
    kept = (value for part in model.modules() for value in (*vars(part).values(), *part.buffers(recurse=False)))
    return copy.deepcopy(model, {id(x): x.detach().clone() for x in kept if getattr(x, "grad_fn", None) is not None})


def _by_argument(model: Any, samples: Samples) -> dict[str, Any]:
    """The samples in the order in which `forward` takes them."""
    if not isinstance(samples, Mapping):
        return {"input": samples}
    if not samples:
        raise DataError("the dict of samples is empty")
    parameters = inspect.signature(model.forward).parameters.values()
    names = [one.name for one in parameters if one.kind in (one.POSITIONAL_ONLY, one.POSITIONAL_OR_KEYWORD)]
    if len(samples) == 1 or not names:
        return {str(name): value for name, value in samples.items()}
    if set(samples) != set(names[: len(samples)]):
        raise DataError(f"the module takes {names}, and the samples have {list(samples)}: use the first of those names")
    return {name: samples[name] for name in names[: len(samples)]}


def _array(value: Any, name: str) -> Doubles:
    table = Table.of(value)
    array = doubles(value, f"input {name!r}") if table is None else table.matrix(range(len(table.names)))
    if array.ndim == 0 or array.size == 0:
        raise DataError(f"input {name!r} holds no sample: they go along the first axis")
    return array


def _is_whole(value: Any) -> bool:
    return to_numpy(value).dtype.kind in "iu"


def _by_output(result: Any) -> dict[str, Any]:
    if isinstance(result, Mapping):
        return {str(name): value for name, value in result.items()}
    if hasattr(result, "_asdict"):
        return dict(result._asdict())
    if isinstance(result, tuple | list):
        return {f"output{at}": value for at, value in enumerate(result)}
    return {"output": result}


def _to_onnx(torch: Any, module: Any, example: tuple[Any, ...], inputs: list[str], outputs: list[str]) -> bytes:
    names = {"input_names": inputs, "output_names": outputs}
    if importlib.util.find_spec("onnxscript") and not isinstance(module, torch.jit.ScriptModule):
        program = torch.onnx.export(module, example, dynamo=True, verbose=False, **names)
        return bytes(program.model_proto.SerializeToString())
    file = io.BytesIO()
    torch.onnx.export(module, example, file, dynamo=False, **names)
    return file.getvalue()


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """The exporter warns of its own insides, about which a user can do nothing. Its result is checked instead."""
    logger = logging.getLogger("torch.onnx")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logger.setLevel(level)
