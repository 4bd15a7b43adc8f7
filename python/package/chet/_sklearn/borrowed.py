"""Has skl2onnx export a single step for which there is no converter here. Users can register their own with it."""

import importlib
from typing import Any

import numpy as np

from .._cells import to_numpy
from .._errors import require
from .._exported import cause_of
from .graph import ML, OPSETS, Declined, Features, Graph, Value
from .steps import Prediction, predictor, transformer

_INPUT = "X"
# The newest that every converter of skl2onnx writes.
_ML_OPSET = 3
_WAY_OUT = (
    "docs/reference/scikit-learn.md lists the steps that work; any other can run before encryption or after decryption"
)


def _options(step: Any) -> dict[Any, Any] | None:
    """Asks for a classifier's probabilities as a matrix."""
    if not hasattr(step, "classes_"):
        return None
    if type(step).__name__ == "LinearSVC":
        # It refuses that option, which the exporter adds by itself to a step that has no other.
        return {id(step): {"nocl": False}}
    return {"zipmap": False}


def _export(step: Any, width: int) -> Any:
    skl2onnx = require("skl2onnx", f"exporting a {type(step).__name__}", "skl2onnx")
    types = importlib.import_module("skl2onnx.common.data_types")
    errors = importlib.import_module("skl2onnx.common.exceptions")

    def convert(kind: Any) -> Any:
        opsets = {"": OPSETS[""], ML: _ML_OPSET}
        inputs = [(_INPUT, kind([None, width]))]
        return skl2onnx.convert_sklearn(step, initial_types=inputs, options=_options(step), target_opset=opsets)

    try:
        try:
            # In float32, dates and amounts lose digits that matter.
            return convert(types.DoubleTensorType)
        except NotImplementedError:
            return convert(types.FloatTensorType)
    except (errors.MissingConverter, errors.MissingShapeCalculator) as why:
        raise Declined("neither CHET nor skl2onnx has a converter for it", _WAY_OUT) from why
    except Exception as why:
        raise Declined(f"skl2onnx cannot export it: {cause_of(why).splitlines()[0]}", _WAY_OUT) from why


def _spliced(graph: Graph, step: Any, x: Features) -> dict[str, Value]:
    """Adds the exported step to the graph, and returns its outputs. Their widths are not known."""
    model = _export(step, len(x))
    if any(node.op_type in ("Scan", "Loop") for node in model.graph.node):
        raise Declined("skl2onnx exports it as a search through its training rows", _WAY_OUT)
    prefix = graph.fresh("exported") + "_"
    exported = graph.onnx.compose.add_prefix(model, prefix).graph
    name = exported.input[0].name
    graph.nodes.append(graph.onnx.helper.make_node("Identity", [graph.matrix(x).name], [name], name))
    graph.nodes.extend(exported.node)
    graph.constants.update({constant.name: constant for constant in exported.initializer})
    return {output.name.removeprefix(prefix): Value(graph, output.name, 0) for output in exported.output}


def _as_row(value: Value, example: Any) -> Value:
    return value.graph.op("Reshape", value, np.array([1, -1]), width=to_numpy(example).size)


@transformer("builtins.object")
def transformer_of_skl2onnx(graph: Graph, step: Any, x: Features) -> Features:
    *_, result = _spliced(graph, step, x).values()
    return graph.real(_as_row(result, step.transform(np.ones((1, len(x)))))).columns()


@predictor("builtins.object")
def predictor_of_skl2onnx(graph: Graph, step: Any, x: Features) -> Prediction:
    first, *rest = _spliced(graph, step, x).items()
    row = np.ones((1, len(x)))
    predicted = _as_row(first[1], step.predict(row))
    if not rest:
        return Prediction(predicted)
    name, second = rest[0]
    if hasattr(step, "classes_"):
        second = graph.real(_as_row(second, step.classes_))
        if hasattr(step, "predict_proba"):
            return Prediction(label=predicted, probabilities=second)
        return Prediction(label=predicted, scores=second.take([1]) if second.width == 2 else second, ranking=second)
    # A clusterer gives its distances or probabilities too.
    method = next(own for own in ["predict_proba", "transform", "decision_function"] if hasattr(step, own))
    second = _as_row(second, getattr(step, method)(row))
    return Prediction(label=predicted, others={name: (second, lambda whole, rows: getattr(whole, method)(rows))})
