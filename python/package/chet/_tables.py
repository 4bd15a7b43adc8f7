"""Tables, whose columns go by their names."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ._cells import Doubles, doubles, to_numpy
from ._errors import DataError


def _name(label: object) -> str:
    """A column of a MultiIndex is named by all its levels."""
    if isinstance(label, tuple):
        return " / ".join(str(level) for level in label if level != "")
    return str(label)


@dataclass(frozen=True)
class Table:
    """A table's columns under their names."""

    names: list[str]
    columns: list[Any]

    @staticmethod
    def of(value: Any) -> "Table | None":
        """The table in a DataFrame, a structured array, a row with names, or a list of those. None if it has no names."""
        if isinstance(value, list | tuple) and not hasattr(value, "_fields"):
            return Table._of_rows(value)
        if hasattr(value, "column_names"):
            labels, columns = value.column_names, value.columns
        elif hasattr(value, "iloc") and value.ndim == 1:
            labels, columns = list(value.index), [[cell] for cell in value]
        elif hasattr(value, "iloc"):
            labels, columns = list(value.columns), [column for _, column in value.items()]
        else:
            fields = getattr(getattr(value, "dtype", None), "names", None)
            labels = list(getattr(value, "columns", None) or fields or [])
            columns = [np.ma.atleast_1d(value[label]) if fields else value[label] for label in labels]
        # pandas numbers the columns that were given no name.
        if not any(isinstance(label, str | tuple) for label in labels):
            return None
        return Table(list(map(_name, labels)), list(columns))

    @staticmethod
    def _of_rows(rows: Sequence[Any]) -> "Table | None":
        """Each row may have its columns in an order of its own. A name that one lacks is no column."""
        if all(type(row) in (list, tuple, float, int, str) for row in rows):
            return None
        tables = [Table.of_mapping(row) if isinstance(row, Mapping) else Table.of(row) for row in rows]
        named = [dict(zip(table.names, table.columns, strict=True)) for table in tables if table is not None]
        if not named:
            return None
        if len(named) != len(rows):
            raise DataError("some rows of the list have names for their columns, and others have none")
        if any(table is not None and len(set(table.names)) != len(table.names) for table in tables):
            raise DataError("a row of the list has two columns of one name")
        names = [name for name in named[0] if all(name in row for row in named)]
        if not names:
            raise DataError("the rows of the list have no column in common")
        return Table(names, [to_numpy([cell for row in named for cell in to_numpy(row[name])]) for name in names])

    @staticmethod
    def of_mapping(given: Mapping[Any, Any]) -> "Table":
        columns = [
            column if hasattr(column, "cat") else to_numpy(column, f"column {name!r}").reshape(-1)
            for name, column in given.items()
        ]
        if len({len(column) for column in columns}) != 1:
            raise DataError(f"the columns {list(given)} must have one length")
        return Table(list(map(_name, given)), columns)

    def distinct_names(self) -> list[str]:
        """The names, if they tell the columns apart."""
        return self.names if len(set(self.names) - {""}) == len(self.names) else []

    def matrix(self, positions: Sequence[int]) -> Doubles:
        return np.column_stack([doubles(self.columns[at], f"column {self.names[at]!r}") for at in positions])
