"""Exports a scikit-learn estimator."""

import copy
import importlib
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from ._errors import DataError, require
from ._exported import Exported, model_errors, need_samples, spread
from ._tensors import Doubles, Samples, Table, doubles, to_numpy

_INPUT = "X"
# For a model that has only ops of ai.onnx.ml.
_RESHAPE_OPSET = 13


def export(estimator: Any, samples: Samples) -> Exported:
    need_samples(samples, "a scikit-learn estimator")
    require("skl2onnx", "exporting a scikit-learn estimator", "skl2onnx")
    with model_errors("export the estimator to ONNX"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        importlib.import_module("sklearn.utils.validation").check_is_fitted(estimator)
        estimator = copy.deepcopy(getattr(estimator, "best_estimator_", estimator))
        if isinstance(samples, Mapping) and np.ndim(samples.get(_INPUT, [])) == 2:
            samples = samples[_INPUT]
        table = Table.of_mapping(samples) if isinstance(samples, Mapping) else Table.of(samples)
        names = [str(name) for name in getattr(estimator, "feature_names_in_", table.names if table else [])]
        if table is not None:
            table = _select(table, names)
            if _selector(estimator) and (_encodes(estimator) or any(map(_is_text, table.columns))):
                return _by_columns(estimator, table)
        matrix = doubles(samples, "the samples") if table is None else table.matrix(range(len(names)))
        return _by_matrix(estimator, matrix, names)


def _select(table: Table, names: list[str]) -> Table:
    """The columns in the order of training."""
    if missing := [name for name in names if table.names.count(name) != 1]:
        raise DataError(f"the samples need one column for each of {missing}, and have {table.names}")
    return Table(names, [table.columns[table.names.index(name)] for name in names])


def _selector(estimator: Any) -> Any:
    """The ColumnTransformer with which the estimator starts, if it does."""
    while hasattr(estimator, "steps"):
        estimator = estimator.steps[0][1]
    return estimator if hasattr(estimator, "transformers_") else None


def _encodes(step: Any) -> bool:
    """Whether a step, or any inside it, takes categories."""
    inner = [part[1] for part in getattr(step, "steps", getattr(step, "transformers_", []))]
    return hasattr(step, "categories_") or any(map(_encodes, inner))


def _is_text(column: Any) -> bool:
    return any(isinstance(cell, str) for cell in to_numpy(column))


def _by_matrix(estimator: Any, matrix: Doubles, names: list[str]) -> Exported:
    """With one input for all columns, which then share ciphertexts."""
    width = getattr(estimator, "n_features_in_", None)
    if matrix.ndim != 2 or width not in (None, matrix.shape[1]):
        raise DataError(f"the samples have shape {matrix.shape}, and the estimator takes rows of {width} values")
    tried = matrix[np.isfinite(matrix).all(axis=1)]
    if len(tried) == 0:
        raise DataError("there is no sample whose values are all finite")
    tried = tried[list(spread(len(tried)))]
    if selector := _selector(estimator):
        places = selector._transformer_to_input_indices
        selector.transformers_ = [(name, step, places[name]) for name, step, _ in selector.transformers_]
    expected = _expected(estimator, tried)
    return Exported(_to_onnx(estimator, [(_INPUT, "Real", matrix.shape[1])], expected), matrix, names, tried, expected)


def _by_columns(estimator: Any, table: Table) -> Exported:
    """With an input for each column that is used, since an input has one type."""
    selector, kinds = _selector(estimator), {}
    for name, step, _ in selector.transformers_:
        for at in selector._transformer_to_input_indices[name] if step != "drop" else []:
            kinds[at] = "Text" if _is_text(table.columns[at]) else "Whole" if _encodes(step) else "Real"
    pandas = require("pandas", "a pipeline that takes columns by name", "pandas")
    frame = pandas.DataFrame({name: to_numpy(column) for name, column in zip(table.names, table.columns, strict=True)})
    tried = frame.iloc[list(spread(len(frame)))]
    expected = _expected(estimator, tried)
    selector.transformers_ = [
        (name, step, [table.names[at] for at in selector._transformer_to_input_indices[name]])
        for name, step, _ in selector.transformers_
        if step != "drop"
    ]
    inputs = [(table.names[at], kind, 1) for at, kind in sorted(kinds.items())]
    return Exported(_to_onnx(estimator, inputs, expected), frame, [], tried, expected)


def _options(estimator: Any) -> dict[Any, Any] | None:
    """Asks for a classifier's probabilities as a matrix."""
    if not hasattr(estimator, "classes_"):
        return None
    while hasattr(estimator, "steps"):
        estimator = estimator.steps[-1][1]
    if isinstance(estimator, importlib.import_module("sklearn.svm").LinearSVC):
        # It refuses that option, which the exporter adds by itself to a step that has no other.
        return {id(estimator): {"nocl": False}}
    return {"zipmap": False}


def _to_onnx(estimator: Any, inputs: list[tuple[str, str, int]], expected: dict[int, Doubles]) -> bytes:
    """Each input has a name, a kind of value and a width."""
    types = importlib.import_module("skl2onnx.common.data_types")
    skl2onnx = importlib.import_module("skl2onnx")

    def convert(real: str) -> Any:
        kinds = {
            "Real": getattr(types, f"{real}TensorType"),
            "Whole": types.Int64TensorType,
            "Text": types.StringTensorType,
        }
        declared = [(name, kinds[kind]([None, width])) for name, kind, width in inputs]
        return skl2onnx.convert_sklearn(estimator, initial_types=declared, options=_options(estimator))

    try:
        # In float32, dates and amounts lose digits that matter.
        model = convert("Double")
    except NotImplementedError:
        model = convert("Float")
    if 0 in expected and expected[0].ndim == 1:
        _flatten_output(model)
    return bytes(model.SerializeToString())


def _expected(estimator: Any, rows: Any) -> dict[int, Doubles]:
    if hasattr(estimator, "classes_"):
        # Without probabilities, what the second output holds is the exporter's choice.
        return {1: np.asarray(estimator.predict_proba(rows))} if hasattr(estimator, "predict_proba") else {}
    if hasattr(estimator, "predict"):
        return {0: doubles(estimator.predict(rows), "the prediction")}
    return {0: doubles(estimator.transform(rows), "the transform")}


def _flatten_output(model: Any) -> None:
    """Gives the shape of `predict`. The exporter's column would silently broadcast against a user's targets."""
    onnx = importlib.import_module("onnx")
    output, graph = model.graph.output[0], model.graph
    column, shape = f"{output.name}_column", f"{output.name}_shape"
    for node in graph.node:
        for names in (node.input, node.output):
            names[:] = [column if name == output.name else name for name in names]
    graph.initializer.append(onnx.helper.make_tensor(shape, onnx.TensorProto.INT64, [1], [-1]))
    graph.node.append(onnx.helper.make_node("Reshape", [column, shape], [output.name]))
    del output.type.tensor_type.shape.dim[1:]
    if not any(opset.domain == "" for opset in model.opset_import):
        model.opset_import.append(onnx.helper.make_opsetid("", _RESHAPE_OPSET))
