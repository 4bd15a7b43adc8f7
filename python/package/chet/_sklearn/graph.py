"""An ONNX graph for one row of a table, written as arithmetic in float64."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._errors import require

ML = "ai.onnx.ml"
OPSETS = {"": 18, ML: 5}

Cells: TypeAlias = NDArray[Any]
"""The values of one column: floats, or objects."""

_OPS_OF_UFUNCS = {
    "add": "Add",
    "subtract": "Sub",
    "multiply": "Mul",
    "divide": "Div",
    "power": "Pow",
    "maximum": "Max",
    "minimum": "Min",
    "negative": "Neg",
    "absolute": "Abs",
    "reciprocal": "Reciprocal",
    "sqrt": "Sqrt",
    "exp": "Exp",
    "log": "Log",
    "sin": "Sin",
    "cos": "Cos",
    "tanh": "Tanh",
    "expit": "Sigmoid",
    "greater": "Greater",
    "greater_equal": "GreaterOrEqual",
    "less": "Less",
    "less_equal": "LessOrEqual",
}
_COMPARISONS = {"Greater", "GreaterOrEqual", "Less", "LessOrEqual", "Equal", "IsNaN"}
_SPELLED_UFUNCS: dict[str, Callable[["Value"], "Value"]] = {
    "square": lambda x: x * x,
    "log1p": lambda x: (x + 1).apply("Log"),
    "log2": lambda x: x.apply("Log") / np.log(2),
    "log10": lambda x: x.apply("Log") / np.log(10),
    "logit": lambda x: x.apply("Log") - (1 - x).apply("Log"),
    "expm1": lambda x: x.apply("Exp") - 1,
    "exp2": lambda x: (x * np.log(2)).apply("Exp"),
}


class Declined(Exception):
    """A step has no faithful encrypted form. `step` names it, once that is known."""

    def __init__(self, why: str, help: str = "") -> None:
        super().__init__(why)
        self.help = help
        self.step = ""


@dataclass(frozen=True, eq=False)
class Value:
    """A tensor of shape [1, width]. Arithmetic on it, also by NumPy's functions, adds nodes to its graph."""

    graph: "Graph"
    name: str
    width: int

    def apply(self, op: str, *others: Any) -> "Value":
        """An ONNX op that works on each element, or along the row."""
        return self.graph.elementwise(op, self, *others)

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, **options: Any) -> "Value":
        name = ufunc.__name__
        if method != "__call__" or options or name not in {*_OPS_OF_UFUNCS, *_SPELLED_UFUNCS}:
            raise Declined(f"`{name}` has no encrypted form")
        if name in _SPELLED_UFUNCS:
            return _SPELLED_UFUNCS[name](self)
        return self.graph.elementwise(_OPS_OF_UFUNCS[name], *operands)

    def __bool__(self) -> bool:
        raise Declined("it branches on an encrypted value")

    def __add__(self, other: Any) -> "Value":
        return self.apply("Add", other)

    def __sub__(self, other: Any) -> "Value":
        return self.apply("Sub", other)

    def __rsub__(self, other: Any) -> "Value":
        return self.graph.elementwise("Sub", other, self)

    def __mul__(self, other: Any) -> "Value":
        return self.apply("Mul", other)

    def __truediv__(self, other: Any) -> "Value":
        return self.apply("Div", other)

    def __rtruediv__(self, other: Any) -> "Value":
        return self.graph.elementwise("Div", other, self)

    def __pow__(self, other: Any) -> "Value":
        return self.apply("Pow", other)

    def __rpow__(self, other: Any) -> "Value":
        return self.graph.elementwise("Pow", other, self)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Value":
        return self.apply("Neg")

    def __abs__(self) -> "Value":
        return self.apply("Abs")

    def __gt__(self, other: Any) -> "Value":
        return self.apply("Greater", other)

    def __ge__(self, other: Any) -> "Value":
        return self.apply("GreaterOrEqual", other)

    def __matmul__(self, matrix: Any) -> "Value":
        matrix = np.asarray(matrix, np.float64).reshape(self.width, -1)
        return self.graph.op("MatMul", self, matrix, width=matrix.shape[1])

    def clip(self, min: Any = None, max: Any = None, out: None = None) -> "Value":
        """As NumPy's, which calls this."""
        if min is not None and max is not None and np.ndim(min) == np.ndim(max) == 0:
            return self.apply("Clip", min, max)
        raised = self if min is None else self.apply("Max", min)
        return raised if max is None else raised.apply("Min", max)

    def take(self, places: Any) -> "Value":
        """The elements at these places."""
        places = np.asarray(places, np.int64)
        if np.array_equal(places, np.arange(self.width)):
            return self
        return self.graph.op("Gather", self, places, axis=1, width=len(places))

    def sums(self, count: int = 1) -> "Value":
        """The sum of each of `count` runs of equal length."""
        if count == 1:
            return self.graph.op("ReduceSum", self, np.array([1]), width=1)
        runs = self.graph.op("Reshape", self, np.array([1, count, -1]))
        return self.graph.op("ReduceSum", runs, np.array([2]), keepdims=0, width=count)

    def columns(self) -> "Features":
        return [Column(self, at) for at in range(self.width)]


@dataclass(frozen=True)
class Categories:
    """The values that one of the user's columns can have."""

    known: tuple[Any, ...]
    missing: bool
    """Whether a missing value is a category of its own."""
    others: bool
    """Whether any other value is taken too. All those count as one."""


@dataclass(frozen=True, eq=False)
class Column:
    """One feature on its way through a pipeline."""

    value: Value | None
    """What holds it. None if it is still the user's column, or a function of that column's `categories`."""
    at: int = 0
    """Its place in `value`."""
    origin: int | None = None
    """The user's column on which alone it depends, if `function` tells how."""
    function: Callable[[Cells], Cells] | None = None
    categories: Categories | None = None
    """Those of `origin`, once an encoder has read it."""
    markers: tuple[Any, ...] | None = None
    """If it is the user's column but for what imputers have replaced: the values that they replace."""
    is_flag: bool = False
    """Whether `value` holds it as 0 or 1."""

    @property
    def source(self) -> int | None:
        """The user's column, if it is that and untouched."""
        return self.origin if self.markers == () else None

    def then(self, function: Callable[[Cells], Cells], value: Value | None, at: int = 0) -> "Column":
        """A function of this column, which `value` holds."""
        before = self.function
        if before is None:
            return Column(value, at)
        return Column(value, at, self.origin, lambda cells: function(before(cells)), self.categories)


Features: TypeAlias = list[Column]


def is_missing(cell: object) -> bool:
    return cell is None or (isinstance(cell, float | np.floating) and bool(np.isnan(cell)))


class Graph:
    """The nodes so far. The inputs come last, as their form depends on which columns are read, and how."""

    def __init__(self, names: Sequence[str], is_text: Sequence[bool], kinds: Mapping[int, Any]) -> None:
        self.onnx = require("onnx", "exporting a scikit-learn estimator", "skl2onnx")
        self.names = names
        self.is_text = list(is_text)
        self._kinds = kinds
        self.nodes: list[Any] = []
        self.constants: dict[str, Any] = {}
        self.reads: dict[str, list[int]] = {}
        """The user's columns that each of these tensors is to hold."""
        self.categories: dict[int, Categories] = {}
        """For each of the user's columns that is looked up."""
        self.missing_cells: dict[int, object] = {}
        """For columns in which the estimator knows a missing value as something else than NaN: that value."""
        self.singles: frozenset[int] = frozenset()
        """The user's columns on which the estimator computes in float32, if that rounding can tip a comparison."""
        self.path: list[str] = []
        """The classes of the steps that are being converted, the outermost first."""
        self.transformed: list[tuple[Any, str, Features]] = []
        """Each transformer, what messages call it, and its result, in the order in which they end."""
        self.departure = 0.0
        """The most by which the graph's probabilities are known to differ from the estimator's, on any row."""
        self._numbers = itertools.count()

    def fresh(self, stem: str) -> str:
        """A new name, which tells the step in messages and in the table of layers."""
        return "/".join(["", *(self.path[-1:] or ["input"]), f"{stem}_{next(self._numbers)}"])

    def constant(self, array: Any) -> str:
        name = self.fresh("constant")
        self.constants[name] = self.onnx.numpy_helper.from_array(np.asarray(array), name)
        return name

    def op(self, op: str, *operands: Any, width: int | None = None, domain: str = "", **attributes: Any) -> Value:
        """Adds a node with one result. That is as wide as the widest `Value` among the operands, unless it is given."""
        inputs = [operand.name if isinstance(operand, Value) else self.constant(operand) for operand in operands]
        for key, attribute in attributes.items():
            if isinstance(attribute, np.ndarray):
                attributes[key] = self.onnx.numpy_helper.from_array(attribute)
        name = self.fresh(op)
        self.nodes.append(self.onnx.helper.make_node(op, inputs, [name], name, domain=domain, **attributes))
        widths = [operand.width for operand in operands if isinstance(operand, Value)]
        return Value(self, name, max(widths) if width is None else width)

    def elementwise(self, op: str, *operands: Any) -> Value:
        """Broadcasts as NumPy does. A truth value is 0 or 1."""
        given = [operand if isinstance(operand, Value) else np.asarray(operand, np.float64) for operand in operands]
        width = max(operand.width if isinstance(operand, Value) else operand.size for operand in given)
        result = self.op(op, *given, width=width)
        return self.real(result) if op in _COMPARISONS else result

    def real(self, value: Value) -> Value:
        return self.op("Cast", value, to=self.onnx.TensorProto.DOUBLE)

    def single(self, value: Value) -> Value:
        """Rounded to float32."""
        return self.real(self.op("Cast", value, to=self.onnx.TensorProto.FLOAT))

    def concat(self, parts: Sequence[Value]) -> Value:
        if len(parts) == 1:
            return parts[0]
        return self.op("Concat", *parts, axis=1, width=sum(part.width for part in parts))

    def raw(self, origin: int) -> Column:
        """One of the user's columns."""
        return Column(None, origin=origin, function=lambda cells: cells, markers=())

    def listed_categories(self, column: Column) -> list[Any] | None:
        """Those of its type in the samples, if it is one of the user's columns and has pandas's type `category`."""
        kind = None if column.source is None else self._kinds.get(column.source)
        return None if kind is None else list(kind.categories.tolist())

    def read(self, origins: list[int]) -> Value:
        """Some of the user's columns, side by side."""
        name = self.fresh("columns")
        self.reads[name] = origins
        return Value(self, name, len(origins))

    def matrix(self, x: Features) -> Value:
        """The features side by side, as numbers."""
        if not x:
            raise Declined("it is left with no feature")
        parts = []
        for (value, is_looked_up), group in itertools.groupby(x, lambda column: (column.value, column.categories)):
            run = list(group)
            if value is not None:
                parts.append(value.take([column.at for column in run]))
            elif is_looked_up:
                parts.extend(map(self._looked_up, run))
            else:
                parts.append(self._numbers_of([column.origin for column in run if column.origin is not None]))
        return self.concat(parts)

    def _numbers_of(self, origins: list[int]) -> Value:
        if texts := [self.names[origin] for origin in origins if self.is_text[origin]]:
            raise Declined(f"it computes with the text in {texts}", "encode those columns first, as OneHotEncoder does")
        return self.read(origins)

    def _looked_up(self, column: Column) -> Value:
        """A category for which the column has no number is refused."""
        assert column.origin is not None and column.function is not None and column.categories is not None
        function = column.function
        probes = self.probes(column.origin, column.categories)
        has_number = np.isfinite(function(probes).astype(np.float64))
        known = tuple(itertools.compress(column.categories.known, has_number))
        missing = column.categories.missing and bool(has_number[len(column.categories.known)])
        categories = Categories(known, missing, column.categories.others and bool(has_number.all()))
        return self.tabulated(column.origin, categories, function(self.probes(column.origin, categories))[:, None])

    def probes(self, origin: int, categories: Categories) -> Cells:
        """A value for each category of a column: the known ones, then a missing one, then one for all others."""
        cells = list(categories.known)
        if categories.missing:
            cells.append(self.missing_cells.get(origin, np.nan))
        if categories.others:
            cells.append(stranger(categories.known))
        return np.array(cells, object)

    def tabulated(self, origin: int, categories: Categories, table: Any) -> Value:
        """The row of `table` for a column's category. It has a row for each of the `probes`."""
        table = np.asarray(table, np.float64)
        indicators = self.one_hot(origin, categories)
        if not categories.others:
            return indicators @ table
        return indicators @ (table[:-1] - table[-1]) + table[-1]

    def one_hot(self, origin: int, categories: Categories) -> Value:
        """A 0 or 1 for each known category of one of the user's columns, and then for a missing value."""
        self.categories[origin] = categories
        keys = [*categories.known, *([np.nan] if categories.missing else [])]
        column = self.read([origin])
        # Samples in which every value of a column is missing do not show its type.
        self.is_text[origin] = any(isinstance(key, str | bytes) for key in keys)
        if self.is_text[origin]:
            listed: dict[str, Any] = {"cats_strings": [key if isinstance(key, bytes) else str(key) for key in keys]}
        else:
            # OneHotEncoder would take 2.5 for 2.
            places = list(range(len(keys)))
            default: dict[str, Any] = {"default_int64": -1} if categories.others else {}
            floats = np.array(keys, np.float64)
            column = self.op("LabelEncoder", column, domain=ML, keys_tensor=floats, values_int64s=places, **default)
            listed = {"cats_int64s": places}
        encoded = self.op("OneHotEncoder", column, domain=ML, zeros=int(categories.others), **listed)
        return self.real(self.op("Reshape", encoded, np.array([1, -1]), width=len(keys)))

    def indicators(self, column: Column, known: Sequence[Any], *, others: bool, missing: bool) -> Value:
        """A 0 or 1 for each of these values of a feature, and then for a missing value if that is asked for."""
        if column.source is not None:
            return self.one_hot(column.source, Categories(tuple(known), missing, others))
        categories = self.categories_of(column, known, others=others, missing=missing)
        assert column.origin is not None and column.function is not None
        cells = column.function(self.probes(column.origin, categories))
        table = [[*(cell == one for one in known), *([is_missing(cell)] if missing else [])] for cell in cells]
        return self.tabulated(column.origin, categories, table)

    def categories_of(self, column: Column, known: Sequence[Any], *, others: bool, missing: bool) -> Categories:
        """The categories of the user's column, if those of a feature that is made from it are these."""
        if column.categories is not None:
            return column.categories
        if column.markers is None:
            raise Declined("it takes categories that an earlier step computes", "encode the columns as they are given")
        replaced = [marker for marker in column.markers if not is_missing(marker) and marker not in known]
        return Categories((*known, *replaced), missing or any(map(is_missing, column.markers)), others)


def stranger(known: Sequence[Any]) -> Any:
    """A value of the same kind as these, and none of them."""
    if known and isinstance(known[0], str | bytes):
        longest = max(known, key=len)
        return longest + (b"?" if isinstance(longest, bytes) else "?")
    return 2 * max((abs(float(one)) for one in known), default=0) + 1
