"""Imputers. The client flags what is missing, and the server fills it in."""

import dataclasses
import functools
from typing import Any

import numpy as np

from .._cells import missing_cells
from .graph import ML, Cells, Column, Features, Graph, Value, is_missing
from .steps import transformer


def _marker(step: Any) -> Any:
    """To the client, pandas's NA and None mean what NaN does."""
    return np.nan if missing_cells(np.array([step.missing_values], object))[0] else step.missing_values


def _holds(step: Any, cells: Cells) -> Cells:
    """Which cells a step takes for missing. One that looks for NaN among objects leaves None alone."""
    marker = _marker(step)
    if not is_missing(marker):
        return np.asarray(cells.astype(object) == marker)
    skips_none = isinstance(step.missing_values, float) and getattr(step, "strategy", None) not in ("mean", "median")
    return missing_cells(cells) & np.array([cell is not None or not skips_none for cell in cells], bool)


def _replaced(step: Any, fill: Any, cells: Cells) -> Cells:
    return np.where(_holds(step, cells), fill, cells.astype(object) if isinstance(fill, str) else cells)


def _filled(graph: Graph, rows: Value, marker: Any, fills: Any) -> Value:
    fills = np.broadcast_to(np.asarray(fills, np.float64), rows.width)
    if is_missing(marker):
        return graph.op("Where", graph.op("IsNaN", rows), fills, rows)
    return graph.op("Imputer", rows, domain=ML, replaced_value_float=float(marker), imputed_value_floats=list(fills))


def _is_number(graph: Graph, column: Column) -> bool:
    """Otherwise it is text, or is still to be looked up by its category."""
    if column.value is not None:
        return True
    return column.categories is None and column.origin is not None and not graph.is_text[column.origin]


@transformer("sklearn.impute.SimpleImputer")
def simple_imputer(graph: Graph, step: Any, x: Features) -> Features:
    marker = _marker(step)
    if step.missing_values is None:
        graph.missing_cells.update({column.source: None for column in x if column.source is not None})
    kept = [(column, fill) for column, fill in zip(x, step.statistics_, strict=True) if not is_missing(fill)]
    numbers = [(column, fill) for column, fill in kept if _is_number(graph, column) and not isinstance(fill, str)]
    places = {column: at for at, (column, _) in enumerate(numbers)}
    filled = None
    if numbers:
        filled = _filled(graph, graph.matrix([column for column, _ in numbers]), marker, [fill for _, fill in numbers])
    result = []
    for column, fill in kept:
        replace = functools.partial(_replaced, step, fill)
        own = column.then(replace, filled, places[column]) if column in places else column.then(replace, None)
        result.append(dataclasses.replace(own, markers=None if column.markers is None else (*column.markers, marker)))
    return result + (missing_indicator(graph, step.indicator_, x) if step.add_indicator else [])


@transformer("sklearn.impute.MissingIndicator")
def missing_indicator(graph: Graph, step: Any, x: Features) -> Features:
    marker = _marker(step)
    result = []
    for column in (x[at] for at in step.features_):
        if column.value is None and column.categories is not None:
            flag = None
        elif is_missing(marker):
            flag = (graph.matrix([column]) if column.source is None else graph.read([column.source])).apply("IsNaN")
        elif _is_number(graph, column):
            rows = graph.matrix([column])
            flag = _filled(graph, rows, marker, 1) - _filled(graph, rows, marker, 0)
        else:
            flag = graph.indicators(column, [marker], others=True, missing=False)
        own = column.then(functools.partial(_holds, step), flag)
        result.append(dataclasses.replace(own, is_flag=flag is not None))
    return result
