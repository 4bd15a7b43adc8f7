"""Transformers of numbers."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from .graph import Cells, Column, Declined, Features, Graph, Value
from .steps import inverse, transformer

_SCALERS = [f"sklearn.preprocessing.{kind}Scaler" for kind in ["Standard", "Robust", "MinMax", "MaxAbs"]]
_OPPOSITES = {operator.sub: operator.add, operator.add: operator.sub}
_OPPOSITES |= {operator.mul: operator.truediv, operator.truediv: operator.mul}
# Rows enough that two ways to round cannot agree on all by chance.
_ROUNDING_PROBES = 256

Arithmetic = list[tuple[Callable[[Any, Any], Any], Any]]
"""Operators in order, each with its second operand for every column."""


def _arithmetic(scaler: Any) -> Arithmetic:
    """In scikit-learn's own order, so that the rounding is the same too."""
    if hasattr(scaler, "min_"):
        return [(operator.mul, scaler.scale_), (operator.add, scaler.min_)]
    centre = scaler.mean_ if getattr(scaler, "with_mean", False) else getattr(scaler, "center_", None)
    both: Arithmetic = [(operator.sub, centre), (operator.truediv, scaler.scale_)]
    return [(op, operand) for op, operand in both if operand is not None]


def _applied(arithmetic: Arithmetic, x: Any, at: int | slice = slice(None)) -> Any:
    for op, operand in arithmetic:
        x = op(x, np.asarray(operand, np.float64)[at])
    return x


def _scaled_in_float32(graph: Graph, step: Any, rows: Value) -> Value:
    """Each result is rounded. Whether it rounds its own numbers too depends on the version, so it is asked."""
    arithmetic = _arithmetic(step)
    probes = np.random.default_rng(0).normal(size=(_ROUNDING_PROBES, rows.width)).astype(np.float32)
    rounded: Arithmetic = [(op, np.asarray(operand, np.float32)) for op, operand in arithmetic]
    if np.array_equal(functools.reduce(lambda x, own: own[0](x, own[1]), rounded, probes), step.transform(probes)):
        arithmetic = rounded
    rows = graph.single(rows)
    for one in arithmetic:
        rows = graph.single(_applied([one], rows))
    return rows


@transformer(*_SCALERS)
def scaler(graph: Graph, step: Any, x: Features) -> Features:
    arithmetic = _arithmetic(step)
    bounds = getattr(step, "feature_range", (-1, 1)) if getattr(step, "clip", False) else None

    def scaled(values: Any, at: int | slice) -> Any:
        result = _applied(arithmetic, values, at)
        return result if bounds is None else result.clip(*bounds)

    def of_column(at: int, cells: Cells) -> Any:
        return scaled(cells.astype(np.float64), at)

    if all(column.origin in graph.singles and column.categories is None for column in x):
        result = _scaled_in_float32(graph, step, graph.matrix(x))
        result = result if bounds is None else graph.single(result.clip(*bounds))
    else:
        result = scaled(graph.matrix(x), slice(None))
    return [column.then(functools.partial(of_column, at), result, at) for at, column in enumerate(x)]


@inverse(*_SCALERS)
def inverted_scaler(graph: Graph, step: Any, x: Features) -> Features:
    opposite = [(_OPPOSITES[op], operand) for op, operand in reversed(_arithmetic(step))]
    return _applied(opposite, graph.matrix(x)).columns()


@transformer("sklearn.preprocessing.Normalizer")
def normalizer(graph: Graph, step: Any, x: Features) -> Features:
    rows = graph.matrix(x)
    if step.norm == "max":
        return (rows / graph.op("ReduceMax", abs(rows), np.array([1]), width=1)).columns()
    return graph.op("LpNormalization", rows, axis=1, p=1 if step.norm == "l1" else 2).columns()


@transformer("sklearn.preprocessing.PolynomialFeatures")
def polynomial_features(graph: Graph, step: Any, x: Features) -> Features:
    rows = graph.matrix(x)
    factors = [np.repeat(np.arange(len(x)), powers) for powers in step.powers_]
    result = []
    # scikit-learn lists the terms by degree.
    for degree in sorted({len(term) for term in factors}):
        terms = np.array([term for term in factors if len(term) == degree])
        operands = [rows.take(places) for places in terms.T] or [rows @ np.zeros(len(x)) + 1]
        # Pairs of pairs take the fewest levels.
        while len(operands) > 1:
            operands = [*operands[2:], operands[0] * operands[1]]
        result += operands[0].columns()
    return result


def _traced(graph: Graph, function: Any, options: dict[str, Any] | None, x: Features) -> Features:
    if function is None:
        return x
    way_out = "write it with arithmetic and NumPy's functions of each element, or apply it before encryption"
    try:
        result = function(graph.matrix(x), **(options or {}))
    except Declined as declined:
        raise Declined(str(declined), declined.help or way_out) from declined
    except Exception as why:
        raise Declined(f"its function cannot be followed on encrypted values ({why})", way_out) from why
    if not isinstance(result, Value):
        raise Declined("its function cannot be followed on encrypted values", way_out)
    return result.columns()


@transformer("sklearn.preprocessing.FunctionTransformer")
def function_transformer(graph: Graph, step: Any, x: Features) -> Features:
    return _traced(graph, step.func, step.kw_args, x)


@inverse("sklearn.preprocessing.FunctionTransformer")
def inverted_function_transformer(graph: Graph, step: Any, x: Features) -> Features:
    return _traced(graph, step.inverse_func, step.inv_kw_args, x)


def _box_cox(x: Value, powers: Any) -> Value:
    return (x**powers - 1) / powers


def _inverted_box_cox(x: Value, powers: Any) -> Value:
    return (x * powers + 1) ** (1 / powers)


@transformer("sklearn.preprocessing.PowerTransformer")
def power_transformer(graph: Graph, step: Any, x: Features) -> Features:
    rows = graph.matrix(x)
    if step.method == "box-cox":
        result = _box_cox(rows, step.lambdas_)
    else:
        above = rows.apply("Relu") + 1
        below = (-rows).apply("Relu") + 1
        # Several exponents at once would go through one exponential, whose domain would have to span them all.
        powers = enumerate(step.lambdas_)
        result = graph.concat(
            [_box_cox(above.take([at]), own) - _box_cox(below.take([at]), 2 - own) for at, own in powers]
        )
    return scaler(graph, step._scaler, result.columns()) if step.standardize else result.columns()


@inverse("sklearn.preprocessing.PowerTransformer")
def inverted_power_transformer(graph: Graph, step: Any, x: Features) -> Features:
    rows = graph.matrix(inverted_scaler(graph, step._scaler, x) if step.standardize else x)
    if step.method == "box-cox":
        return _inverted_box_cox(rows, step.lambdas_).columns()
    above = _inverted_box_cox(rows.apply("Relu"), step.lambdas_)
    below = _inverted_box_cox((-rows).apply("Relu"), 2 - step.lambdas_)
    return (above - below).columns()


@transformer("sklearn.preprocessing.Binarizer")
def binarizer(graph: Graph, step: Any, x: Features) -> Features:
    is_single = all(column.origin in graph.singles for column in x)
    flags = graph.matrix(x) > (np.float32(step.threshold) if is_single else step.threshold)
    return [Column(flags, at, is_flag=True) for at in range(len(x))]


@transformer("sklearn.preprocessing.KBinsDiscretizer")
def bins(graph: Graph, step: Any, x: Features) -> Features:
    edges = [np.asarray(own[1:-1], np.float64) for own in step.bin_edges_]
    owners = np.repeat(np.arange(len(x)), [len(own) for own in edges])
    is_past = graph.matrix(x).take(owners) >= np.concatenate(edges)
    if step.encode == "ordinal":
        return (is_past @ np.eye(len(x))[owners]).columns()
    # Past an edge, a value leaves the bin below it for the bin above. It starts in its column's first.
    identity = np.eye(len(owners) + len(x))
    below = np.arange(len(owners)) + owners
    firsts = np.cumsum([0, *(len(own) + 1 for own in edges[:-1])])
    return (is_past @ (identity[below + 1] - identity[below]) + identity[firsts].sum(0)).columns()
