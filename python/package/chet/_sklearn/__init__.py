"""Exports a scikit-learn estimator, step by step. Each module of converters registers them with `steps`."""

import copy
import importlib
from typing import Any

import numpy as np

from .._errors import ModelError
from .._exported import Exported, model_errors, need_samples, quietly
from .._tensors import Samples
from . import bayes, borrowed, compose, encoders, ensembles, kernels, linear, missing, outputs, preprocessing, steps
from .check import Check
from .graph import Declined, Graph
from .inputs import Inputs
from .rows import Rows, as_given
from .trees import as_estimator, compares_within

__all__ = [
    "as_estimator",
    "bayes",
    "compose",
    "encoders",
    "ensembles",
    "export",
    "kernels",
    "linear",
    "missing",
    "preprocessing",
]


def export(estimator: Any, samples: Samples, ends_as_skl2onnx: bool = False) -> Exported:
    """With `ends_as_skl2onnx`, that exports the last step. Clients of release 2 take the last steps that it writes."""
    need_samples(samples, "a scikit-learn estimator")
    with model_errors(f"export the {type(estimator).__name__}"), quietly():
        if hasattr(estimator, "fit"):
            importlib.import_module("sklearn.utils.validation").check_is_fitted(estimator)
        estimator = copy.deepcopy(getattr(estimator, "best_estimator_", estimator))
    last_step = estimator
    while hasattr(last_step, "steps"):
        last_step = last_step.steps[-1][1]
    title = type(estimator if isinstance(last_step, str | None) else last_step).__name__

    with model_errors(f"compile the {title}"), quietly():
        rows = Rows.of(estimator, samples)
        graph = Graph(rows.names, rows.is_text(), rows.kinds)
        graph.missing_cells = dict.fromkeys(rows.nones)
        graph.singles = rows.singles if compares_within(estimator) else frozenset()
        try:
            results = _outputs(graph, estimator, last_step, rows, ends_as_skl2onnx)
            named = {output.name: output.value for output in results}
            inputs = Inputs.of(graph, list(named.values()), rows).avoiding(list(named))
        except Declined as declined:
            way_out = f"\n  = help: {declined.help}" if declined.help else ""
            raise ModelError(f"cannot compile the {declined.step or title}: {declined}{way_out}") from declined
        model = inputs.model(graph, named)
    check = Check(estimator, graph, inputs, results, rows, as_given(estimator, samples, graph), title)
    return Exported(model, inputs.for_program(rows), inputs.column_names(rows), check, _with_its_steps(estimator))


def _outputs(graph: Graph, estimator: Any, last_step: Any, rows: Rows, ends_as_skl2onnx: bool) -> list[outputs.Output]:
    x = [graph.raw(at) for at in range(len(rows.names))]
    if not hasattr(estimator, "predict"):
        if not hasattr(estimator, "transform"):
            raise Declined("it has neither `predict` nor `transform`, so it takes no new rows")
        return outputs.of_transform(graph.matrix(steps.transform(graph, estimator, x)), last_step)
    if ends_as_skl2onnx:
        for _, step in getattr(estimator, "steps", [])[:-1]:
            x = steps.transform(graph, step, x)
        prediction = borrowed.predictor_of_skl2onnx(graph, last_step, x)
    else:
        prediction = steps.predict(graph, estimator, x)
    # Columns that the samples lack are named here, before the estimator stumbles over them.
    Inputs.of(graph, [outputs.predicted(graph, estimator, prediction)], rows)
    example = estimator.predict(rows.take([0]).for_estimator(estimator, graph))
    return outputs.of_prediction(graph, estimator, prediction, is_flat=np.ndim(example) == 1)


def _with_its_steps(estimator: Any) -> str:
    names = [type(step).__name__ for _, step in getattr(estimator, "steps", []) if not isinstance(step, str | None)]
    return type(estimator).__name__ + (f" of {', '.join(names)}" if names else "")
