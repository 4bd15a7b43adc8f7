"""Exports a PyTorch module."""

import importlib.util
import io
from collections.abc import Mapping
from typing import Any

from .. import _loaders
from .._cells import doubles, to_numpy
from .._errors import DataError, require
from .._exported import Exported, model_errors, need_samples, quietly
from .._importing import Importing
from .._tables import Table
from .._tensors import Samples
from .check import Check
from .module import Arrays, Module, Signature


def export(model: Any, samples: Samples, importing: Importing) -> Exported:
    need_samples(samples, "a PyTorch module")
    torch = require("torch", "a PyTorch module", "torch")
    onnx = require("onnx", "exporting a PyTorch module", "onnx onnxscript")
    signature = Signature.of(model)
    given_names = set(samples) if isinstance(samples, Mapping) else {"input"}
    constants = {name: value for name, value in importing.fix.items() if name not in given_names}
    signature = signature.without(constants)
    if _loaders.is_loader(samples):
        batches = _loaders.read(samples, signature.required or ["input"], _loaders.MOST_SAMPLES)
        samples = signature.without_targets(batches)
    given = signature.arguments(samples) if isinstance(samples, Mapping) else {"input": samples}
    arrays = _arrays(given)

    title = type(model).__name__
    with model_errors(f"run the {title} on the samples"), quietly():
        module = Module(torch, model, arrays, signature.keywords(list(arrays)), constants)
        module.keep_outputs(importing.only_output)
        check = Check(module, arrays, title, frozenset(importing.fix))
        check.forbid_mixing()
    with model_errors(f"export the {title} to ONNX"), quietly():
        exported = _to_onnx(torch, module, arrays)
        # As inputs that nothing reads they stay on record, so that data with other values is refused.
        fixed = [onnx.helper.make_tensor_value_info(name, onnx.TensorProto.DOUBLE, None) for name in constants]
        if fixed:
            proto = onnx.load_from_string(exported)
            proto.graph.input.extend(fixed)
            exported = proto.SerializeToString()
    table = Table.of(next(iter(given.values()))) if len(given) == 1 else None
    return Exported(exported, arrays, [] if table is None else table.distinct_names(), check, title)


def _arrays(given: Mapping[str, Any]) -> Arrays:
    """Integers and truth values stay such, as the module may need them so."""
    arrays: Arrays = {}
    for name, value in given.items():
        table = Table.of(value)
        what = f"input {name!r}"
        array = to_numpy(value, what) if table is None else table.matrix(range(len(table.names)))
        if table is not None and to_numpy(value, what).dtype.kind in "iu":
            array = to_numpy(value, what)
        if array.ndim == 0 or array.size == 0:
            raise DataError(f"{what} holds no sample: they go along the first axis")
        arrays[name] = array if array.dtype.kind in "biu" else doubles(array, what)
    if len({len(array) for array in arrays.values()}) != 1:
        raise DataError(f"the inputs must have as many samples each, and have {[len(x) for x in arrays.values()]}")
    return arrays


def _to_onnx(torch: Any, module: Module, arrays: Arrays) -> bytes:
    example = module.tensors({name: array[:1] for name, array in arrays.items()})
    names = {"input_names": list(arrays), "output_names": list(module.shapes)}
    is_scripted = any(isinstance(part, torch.jit.ScriptModule) for part in module.model.modules())
    if importlib.util.find_spec("onnxscript") and not is_scripted:
        program = torch.onnx.export(module.for_export(), example, dynamo=True, verbose=False, **names)
        return bytes(program.model_proto.SerializeToString())
    file = io.BytesIO()
    torch.onnx.export(module.for_export(), example, file, dynamo=False, **names)
    return file.getvalue()
