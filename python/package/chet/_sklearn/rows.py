"""Rows of the table that an estimator takes: the samples, and others that are made from them."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from .._arguments import is_a
from .._cells import doubles, is_text, missing_cells, to_numpy
from .._errors import DataError, require
from .._tables import Table
from .graph import Cells, Graph, stranger

MATRIX = "X"
# Of each kind of made row.
_MADE = 128
# How far a value is put beyond the samples, in widths of their range. A client accepts up to the last.
_DISTANCES = [0.1, 1, 8, 64]


@dataclasses.dataclass(frozen=True)
class Rows:
    names: list[str]
    columns: list[Cells]
    """Floats where a column holds numbers. A column that the samples lack is all NaN."""
    is_named: bool
    """Whether the names are the user's."""
    absent: frozenset[int] = frozenset()
    kinds: Mapping[int, Any] = dataclasses.field(default_factory=dict)
    """pandas's type of each categorical column, by which some estimators know them."""
    objects: frozenset[int] = frozenset()
    """Columns that were given as objects. An encoder that was trained on such takes no floats."""
    nones: frozenset[int] = frozenset()
    """Columns that had None for a missing value, which scikit-learn tells from NaN."""
    singles: frozenset[int] = frozenset()
    """Columns that were given as float32, in which scikit-learn then computes."""

    @staticmethod
    def of(estimator: Any, samples: Any) -> "Rows":
        """The samples, with their columns in the order of training."""
        if isinstance(samples, Mapping) and np.ndim(samples.get(MATRIX, [])) == 2:
            samples = samples[MATRIX]
        table = Table.of_mapping(samples) if isinstance(samples, Mapping) else Table.of(samples)
        trained = _trained_names(estimator, [] if table is None else table.names)
        first_step = estimator
        while hasattr(first_step, "steps"):
            first_step = first_step.steps[0][1]
        title = type(first_step).__name__
        if table is None:
            rows = Rows._of_array(samples, trained, title)
        else:
            rows = Rows._of_table(table, trained or table.names)
        width = getattr(estimator, "n_features_in_", None)
        if width not in (None, len(rows.names)) or len(rows) == 0:
            shape = (len(rows), len(rows.names))
            raise DataError(f"the samples have shape {shape}, and the {title} takes rows of {width} values")
        return rows

    @staticmethod
    def _of_array(samples: Any, names: list[str], title: str) -> "Rows":
        matrix = to_numpy(samples, "the samples")
        if matrix.ndim != 2 or matrix.shape[1] == 0 or len(names) not in (0, matrix.shape[1]):
            wanted = f"rows of {len(names)} values" if names else "a table, with a row for each sample"
            raise DataError(f"the samples have shape {matrix.shape}, and to be compiled the {title} needs {wanted}")
        numbered = [f"x{at}" for at in range(matrix.shape[1])]
        objects = frozenset(range(matrix.shape[1]) if matrix.dtype == object else [])
        singles = frozenset(range(matrix.shape[1]) if matrix.dtype == np.float32 else [])
        nones = _with_none(np.asarray(samples, object).T if objects else [], objects)
        columns = [_cells(column) for column in matrix.T]
        return Rows(names or numbered, columns, bool(names), objects=objects, nones=nones, singles=singles)

    @staticmethod
    def _of_table(table: Table, names: list[str]) -> "Rows":
        if twice := [name for name in names if table.names.count(name) > 1]:
            raise DataError(f"the samples need one column for each of {twice}, and have {table.names}")
        given = dict(zip(table.names, table.columns, strict=True))
        blank = np.full(len(table.columns[0]), np.nan)
        columns = [given.get(name, blank) for name in names]
        absent = frozenset(at for at, name in enumerate(names) if name not in given)
        kinds = {at: column.dtype for at, column in enumerate(columns) if hasattr(column, "cat")}
        objects = frozenset(
            at for at, column in enumerate(columns) if getattr(column, "dtype", None) == np.dtype(object)
        )
        singles = frozenset(at for at, column in enumerate(columns) if getattr(column, "dtype", None) == np.float32)
        nones = _with_none(columns, objects)
        return Rows(names, list(map(_cells, columns)), True, absent, kinds, objects, nones, singles)

    def __len__(self) -> int:
        return len(self.columns[0])

    def take(self, places: Any) -> "Rows":
        return dataclasses.replace(self, columns=[column[places] for column in self.columns])

    def is_text(self) -> list[bool]:
        return list(map(is_text, self.columns))

    def is_number(self, at: int) -> bool:
        return self.columns[at].dtype == np.float64 and at not in self.absent

    def for_estimator(self, estimator: Any, graph: Graph) -> Any:
        """A new table in the form in which the estimator was trained."""
        columns = [column.astype(object) if at in self.objects else column for at, column in enumerate(self.columns)]
        for at, cell in graph.missing_cells.items():
            columns[at] = np.where(missing_cells(columns[at]), np.array(cell, object), columns[at].astype(object))
        for at in graph.singles:
            columns[at] = columns[at].astype(np.float32)
        # A pipeline that starts with "passthrough" tells neither.
        takes_names = hasattr(estimator, "feature_names_in_") or not hasattr(estimator, "n_features_in_")
        if not (self.is_named and takes_names):
            are_numbers = all(column.dtype.kind == "f" for column in columns)
            return np.column_stack([column if are_numbers else column.astype(object) for column in columns])
        pandas = require("pandas", "an estimator that takes columns by name", "pandas")
        series = [pandas.Series(column, dtype=column.dtype, copy=True) for column in columns]
        for at, kind in self.kinds.items():
            series[at] = _categorical(pandas, columns[at], kind)
        return pandas.DataFrame(dict(zip(self.names, series, strict=True)))


def _with_none(columns: Any, among: frozenset[int]) -> frozenset[int]:
    return frozenset(at for at in among if any(cell is None for cell in columns[at]))


def _trained_names(estimator: Any, given: list[str]) -> list[str]:
    """As the samples spell them. LightGBM writes `_` for a space, and makes names up where it was given none."""
    trained = [str(name) for name in getattr(estimator, "feature_names_in_", [])]
    if trained == [f"Column_{at}" for at in range(len(trained))] and not set(trained) <= set(given):
        return []
    spellings = {name.replace(" ", "_"): name for name in given} | {name: name for name in given}
    return [spellings.get(name, name) for name in trained]


def as_given(estimator: Any, samples: Any, graph: Graph) -> Any:
    """A DataFrame or an array with the types of its cells, but for short floats. None for anything else."""
    widened = [np.float16] if graph.singles else [np.float16, np.float32]
    if type(samples) is np.ndarray:
        return samples.astype(np.float64 if samples.dtype in widened else samples.dtype)
    if not is_a(samples, "pandas", "DataFrame"):
        return None
    names = getattr(estimator, "feature_names_in_", [])
    if len(names) and set(names) <= set(samples.columns):
        samples = samples[list(names)]
    floats = {name: np.float64 for name, kind in samples.dtypes.items() if kind in widened}
    return samples.astype(floats)


def _categorical(pandas: Any, cells: Cells, kind: Any) -> Any:
    """Of the samples' type, with any new categories after its own."""
    present = pandas.Index(pandas.unique(cells[~missing_cells(cells)]))
    new = present[~present.isin(kind.categories)].astype(kind.categories.dtype)
    categories = kind.categories.append(new).unique()
    return pandas.Categorical.from_codes(categories.get_indexer(cells), categories, kind.ordered)


def _cells(column: Any) -> Cells:
    cells = to_numpy(column, "the samples")
    if is_text(cells):
        return cells.astype(object)
    try:
        return doubles(cells, "the samples")
    except DataError:
        # Dates and the like do no harm where the estimator drops them.
        return cells


def made_rows(samples: Rows, graph: Graph, read: list[int]) -> Iterator[tuple[str, Rows]]:
    """Rows that samples seldom hold, by kind. Only the columns in `read` are changed."""
    random = np.random.default_rng(0)
    numbers = [at for at in read if at not in graph.categories and samples.is_number(at)]

    def drawn(count: int = _MADE) -> Rows:
        rows = samples.take(random.integers(len(samples), size=count))
        for at in filter(graph.is_text.__getitem__, read):
            rows.columns[at] = rows.columns[at].astype(object)
        return rows

    def own_rows(place: int, among: int) -> slice:
        """Columns take turns. Where there are more of them than rows, several share one."""
        return slice(place % _MADE, None, min(among, _MADE))

    blends = drawn()
    shares = random.random(_MADE)
    others = drawn()
    for at in numbers:
        blends.columns[at] += shares * (others.columns[at] - blends.columns[at])
    yield "a blend of two samples", blends

    mixed = drawn()
    for at in read:
        mixed.columns[at] = random.choice(samples.columns[at], _MADE)
    yield "a row with values from several samples", mixed

    for is_alone in (True, False) if numbers else ():
        count = 2 * len(_DISTANCES) * min(len(numbers), _MADE) if is_alone else _MADE
        far = drawn(count)
        for place, at in enumerate(numbers):
            values = _far_values(samples.columns[at])
            if is_alone:
                far.columns[at][own_rows(place, len(numbers))] = values
            else:
                far.columns[at] = np.where(random.random(count) < 0.5, random.choice(values, count), far.columns[at])
        yield "a row beyond the samples", far

    if looked_up := {at: graph.categories[at].known for at in read if at in graph.categories}:
        every = drawn(max(map(len, looked_up.values())))
        for at, known in looked_up.items():
            every.columns[at] = np.resize(np.array(known, every.columns[at].dtype), len(every))
        yield "a rare category", every

        unknown = drawn(min(len(looked_up), _MADE))
        for place, (at, known) in enumerate(looked_up.items()):
            unknown.columns[at][own_rows(place, len(looked_up))] = stranger(known)
        yield "an unknown category", unknown

    for kind, cell, places in [("a missing value", np.nan, read), ("a zero", 0, numbers)]:
        # One row stays whole, since pandas gives another type to a column in which all is missing. The last has all.
        blanked = drawn(min(len(places), _MADE) + 2)
        for place, at in enumerate(places):
            blanked.columns[at][[place % _MADE, -1]] = cell
        yield kind, blanked


def _far_values(column: Cells) -> Cells:
    finite = column[np.isfinite(column)]
    low, high = (finite.min(), finite.max()) if finite.size else (0, 0)
    distances = np.multiply(_DISTANCES, high - low or 1)
    return np.concatenate([low - distances, high + distances])
