"""From arrays, tables and dicts to a program's inputs, and from its outputs to arrays."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias, cast

import numpy as np
from numpy.typing import NDArray

from . import _loaders, _native
from ._cells import Doubles, doubles, to_numpy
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


def tensors(described: list[dict[str, Any]]) -> tuple[Tensor, ...]:
    frozen = (
        {key: tuple(value) if isinstance(value, list) else value for key, value in one.items()} for one in described
    )
    return tuple(Tensor(**cast(dict[str, Any], fields)) for fields in frozen)


def _values(tensor: Tensor, value: Any, what: str) -> Doubles:
    """Text becomes the number of its category, or -1 if it is none of them."""
    if not tensor.categories:
        return doubles(value, what)
    numbers = {word.strip(): number for number, word in enumerate(tensor.categories)}

    def number(word: object) -> float:
        return np.nan if word is None or isinstance(word, float) else numbers.get(str(word).strip(), -1)

    return np.asarray(np.frompyfunc(number, 1, 1)(to_numpy(value)), np.float64)


def _from_table(program: _native.Program, inputs: Sequence[Tensor], table: Table) -> list[Doubles]:
    positions = program.match_columns(table.names)
    if positions is None and len(inputs) != 1:
        raise DataError(
            f"the inputs {[tensor.name for tensor in inputs]} are not columns of a table: give a dict by name"
        )
    left, arrays = list(range(len(table.names))) if positions is None else positions, []
    for tensor in inputs:
        width = len(left) if positions is None else len(tensor.columns) or 1
        own, left = left[:width], left[width:]
        matrix = np.column_stack([_values(tensor, table.columns[at], f"column {table.names[at]!r}") for at in own])
        # A row holds one sample, in row-major order.
        arrays.append(matrix.reshape(len(matrix), *tensor.shape) if width == math.prod(tensor.shape) else matrix)
    return arrays


def _from_mapping(program: _native.Program, inputs: Sequence[Tensor], given: Mapping[Any, Any]) -> list[Doubles]:
    if all(tensor.name in given for tensor in inputs):
        values = [given[tensor.name] for tensor in inputs]
        if len(inputs) == 1:
            return _arrays(program, values[0])
        return [_values(tensor, value, f"input {tensor.name!r}") for value, tensor in zip(values, inputs, strict=True)]
    if inputs[0].columns or all(math.prod(tensor.shape) == 1 for tensor in inputs):
        return _from_table(program, inputs, Table.of_mapping(given))
    raise DataError(f"the program's inputs are {[tensor.name for tensor in inputs]}, and the dict has {list(given)}")


def _arrays(program: _native.Program, samples: Samples) -> list[Doubles]:
    inputs = tensors(program.inputs())
    if _loaders.is_loader(samples):
        samples = _loaders.read(samples, [tensor.name for tensor in inputs])
    if isinstance(samples, Mapping):
        return _from_mapping(program, inputs, samples)
    if (table := Table.of(samples)) is not None:
        return _from_table(program, inputs, table)
    if len(inputs) == 1:
        return [_values(inputs[0], samples, f"input {inputs[0].name!r}")]
    names = [tensor.name for tensor in inputs]
    matrix = to_numpy(samples, "the samples")
    # So are the columns called of an estimator that was trained on an array with text in it.
    if names != [f"x{at}" for at in range(len(names))] or matrix.shape[1:] != (len(names),):
        raise DataError(f"the program has the inputs {names}: give a dict by name")
    return _from_table(program, inputs, Table(names, list(matrix.T)))


def to_inputs(program: _native.Program, samples: Samples) -> list[tuple[Sequence[int], bytes]] | str:
    """Samples as the Rust library takes them."""
    if isinstance(samples, str | os.PathLike):
        return os.fsdecode(samples)
    if samples is None:
        raise DataError("the samples are None")
    return [(array.shape, array.tobytes()) for array in _arrays(program, samples)]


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
