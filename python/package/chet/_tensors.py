"""From arrays, tables and dicts to a program's inputs, and from its outputs to arrays."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias, cast

import numpy as np
from numpy.typing import NDArray

from . import _loaders, _native
from ._cells import Doubles, doubles, missing_cells, to_numpy
from ._errors import DataError, tell
from ._tables import Table

Samples: TypeAlias = Any
"""An array or anything like one, a DataFrame, a dict of arrays by input name, a DataLoader, or the path of a data file."""
Results: TypeAlias = Any
"""An array, or a dict of arrays by name if the program has several outputs."""
# What an output of whole numbers holds for a refused sample, where -1 could be an answer.
_NO_ANSWER = np.iinfo(np.int64).min


@dataclass(frozen=True)
class Tensor:
    """An input or an output of a program."""

    name: str
    shape: tuple[int, ...]
    """Its shape in one sample."""
    columns: tuple[str, ...]
    """For an input that is a row of a table: the name of each value."""
    categories: tuple[str, ...]
    """For an input of text: the words that it knows."""
    classes: tuple[str, ...]
    """For an output of a classifier: the name of each class."""
    whole: bool
    """Whether its values are whole numbers."""
    unread: tuple[int, ...] = ()
    """For an input: the positions of the values that the model does not read. They are not checked or encrypted."""


def tensors(described: list[dict[str, Any]]) -> tuple[Tensor, ...]:
    frozen = (
        {key: tuple(value) if isinstance(value, list) else value for key, value in one.items()} for one in described
    )
    return tuple(Tensor(**cast(dict[str, Any], fields)) for fields in frozen)


def _spelling(cell: object, is_missing: bool) -> bytes | None:
    if is_missing:
        return None
    return cell if isinstance(cell, bytes) else str(cell).encode(errors="replace")


class _Reader:
    """Finds one array for each input of a program."""

    def __init__(self, program: _native.Program) -> None:
        self._program = program
        self._inputs = tensors(program.inputs())
        self._names = [tensor.name for tensor in self._inputs]

    def arrays(self, samples: Samples) -> list[Doubles]:
        if _loaders.is_loader(samples):
            samples = _loaders.read(samples, self._names)
        if isinstance(samples, Mapping):
            self._check_fixed(samples)
            return self._of_mapping(samples)
        if (table := Table.of(samples)) is not None:
            self._check_fixed(dict(zip(table.names, table.columns, strict=True)))
            return self._of_table(table)
        if len(self._inputs) == 1:
            return [self._of_array(0, samples)]
        matrix = to_numpy(samples, "the samples")
        # So are the columns called of an estimator that was trained on an array with text in it.
        if self._names != [f"x{at}" for at in range(len(self._names))] or matrix.shape[1:] != (len(self._names),):
            raise DataError(f"the program has the inputs {self._names}: give a dict by name")
        return self._of_table(Table(self._names, list(matrix.T)))

    def _check_fixed(self, given: Mapping[Any, Any]) -> None:
        for name in self._program.fixed_inputs():
            if name in given:
                self._program.check_fixed(name, as_native(doubles(given[name], f"input {name!r}")))

    def _values(self, at: int, value: Any, what: str) -> Doubles:
        """Text becomes the number of its category."""
        if not self._inputs[at].categories:
            return doubles(value, what)
        cells = to_numpy(value, what)
        spellings = list(map(_spelling, cells.flat, missing_cells(cells).reshape(-1).tolist()))
        if "" not in self._inputs[at].categories:
            # An empty cell is a missing value, as it is in a file.
            spellings = [spelling or None for spelling in spellings]
        return np.reshape(self._program.category_values(at, spellings), cells.shape)

    def _of_array(self, at: int, value: Any) -> Doubles:
        tensor = self._inputs[at]
        what = f"input {tensor.name!r}"
        size = math.prod(tensor.shape)
        if tensor.unread and (cells := to_numpy(value, what)).dtype.kind not in "biuf" and cells.size % size == 0:
            rows = cells.reshape(-1, size).astype(object)
            rows[:, tensor.unread] = np.nan
            value = rows.reshape(cells.shape)
        return self._values(at, value, what)

    def _of_mapping(self, given: Mapping[Any, Any]) -> list[Doubles]:
        if all(name in given for name in self._names):
            if len(self._names) == 1:
                return self.arrays(given[self._names[0]])
            return [self._of_array(at, given[name]) for at, name in enumerate(self._names)]
        if self._inputs[0].columns or all(math.prod(tensor.shape) == 1 for tensor in self._inputs):
            fixed = self._program.fixed_inputs()
            return self._of_table(Table.of_mapping({name: given[name] for name in given if name not in fixed}))
        raise DataError(f"the program's inputs are {self._names}, and the dict has {list(given)}")

    def _of_table(self, table: Table) -> list[Doubles]:
        unread = [tensor.columns[at] for tensor in self._inputs for at in tensor.unread if at < len(tensor.columns)]
        unread += [tensor.name for tensor in self._inputs if tensor.unread == (0,) and math.prod(tensor.shape) == 1]
        blank = np.full(len(table.columns[0]), np.nan)
        absent = [name for name in unread if name not in table.names]
        table = Table(table.names + absent, table.columns + [blank] * len(absent))

        positions = self._program.match_columns(table.names)
        if positions is None and len(self._inputs) != 1:
            raise DataError(f"the inputs {self._names} are not columns of a table: give a dict by name")
        left = list(range(len(table.names))) if positions is None else positions
        arrays = []
        for at, tensor in enumerate(self._inputs):
            width = len(left) if positions is None else len(tensor.columns) or 1
            own, left = left[:width], left[width:]
            # A row holds one sample, in row-major order.
            is_sample = width == math.prod(tensor.shape)
            skipped = set(tensor.unread if is_sample else ())
            columns = [
                blank
                if place in skipped
                else self._values(at, table.columns[column], f"column {table.names[column]!r}")
                for place, column in enumerate(own)
            ]
            matrix = np.column_stack(columns)
            arrays.append(matrix.reshape(len(matrix), *tensor.shape) if is_sample else matrix)
        return arrays


def as_native(array: Doubles) -> tuple[Sequence[int], bytes]:
    return array.shape, array.tobytes()


def to_inputs(program: _native.Program, samples: Samples) -> list[tuple[Sequence[int], bytes]] | str:
    """Samples as the Rust library takes them."""
    if isinstance(samples, str | os.PathLike):
        return os.fsdecode(samples)
    if samples is None:
        raise DataError("the samples are None")
    return list(map(as_native, _Reader(program).arrays(samples)))


def to_array(tensor: Tensor, shape: Sequence[int], data: bytes) -> NDArray[Any]:
    array = np.frombuffer(data, np.float64).reshape(shape)
    if not tensor.whole:
        return array.copy()
    numbers = array.astype(np.int64)
    if tensor.classes:
        # Index -1 finds the None.
        return np.array([*tensor.classes, None], object)[numbers]
    is_refused = numbers == _NO_ANSWER
    masked: Any = np.ma.masked_array
    return cast(NDArray[Any], masked(numbers, is_refused, fill_value=_NO_ANSWER)) if is_refused.any() else numbers


def to_results(program: _native.Program, told: "_native._Outputs") -> Results:
    """The outputs of a call into the Rust library, whose notices and refusals become warnings."""
    arrays, refused, notices = told
    tell(notices, refused)
    outputs = zip(tensors(program.outputs()), arrays, strict=True)
    results = {tensor.name: to_array(tensor, *array) for tensor, array in outputs}
    return results if len(results) != 1 else next(iter(results.values()))
