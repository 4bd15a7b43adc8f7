"""NumPy arrays from whatever holds values, with nothing lost on the way."""

import numbers
import sys
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ._errors import DataError

Doubles: TypeAlias = NDArray[np.float64]


def is_text(cells: NDArray[Any]) -> bool:
    if cells.dtype != object:
        return cells.dtype.kind in "SUT"
    return any(isinstance(cell, str | bytes) for cell in cells.flat)


def missing_cells(cells: NDArray[Any]) -> NDArray[np.bool_]:
    """Where an array holds NaN, None, or one of pandas's marks for a missing value."""
    if cells.dtype.kind == "f":
        return np.asarray(np.isnan(cells))
    pandas = sys.modules.get("pandas")
    marks = {id(mark) for mark in [None, np.ma.masked, getattr(pandas, "NA", None), getattr(pandas, "NaT", None)]}
    flags = (id(cell) in marks or (isinstance(cell, float | np.floating) and np.isnan(cell)) for cell in cells.flat)
    return np.fromiter(flags, bool, cells.size).reshape(cells.shape)


def _with_nan(cells: NDArray[Any], is_missing: Any) -> NDArray[Any]:
    if not np.any(is_missing):
        return cells
    return np.where(is_missing, np.nan, cells if cells.dtype.kind in "biufc" else cells.astype(object))


def _of_sequence(items: list[Any] | tuple[Any, ...]) -> NDArray[Any]:
    """NumPy would drop the masks of the items, fail on their gradients, and turn numbers beside text into text."""
    kinds = set(map(type, items))
    if all(issubclass(kind, numbers.Number) for kind in kinds):
        return np.asarray(items)
    parts = [np.array(item, object) if isinstance(item, str | bytes) else _to_numpy(item) for item in items]
    are_numbers = all(part.dtype.kind in "biufc" for part in parts)
    return np.stack(parts if are_numbers else [part.astype(object) for part in parts])


def _to_numpy(value: Any) -> NDArray[Any]:
    if isinstance(value, list | tuple):
        return _of_sequence(value)
    if isinstance(value, np.ma.MaskedArray):
        return _with_nan(_to_numpy(value.data), value.mask)
    if hasattr(value, "detach"):
        value = value.detach().cpu()
        value = value.dequantize() if value.is_quantized else value.to_dense()
        # NumPy has no bfloat16.
        value = (value.double() if value.is_floating_point() else value).numpy(force=True)
    elif hasattr(value, "toarray"):
        value = value.toarray()
    cells = np.asarray(value)
    return _with_nan(cells, missing_cells(cells)) if cells.dtype == object else cells


def to_numpy(value: Any, what: str = "it") -> NDArray[Any]:
    """The values of a tensor, a sparse matrix, a table, or a list of those. What is masked or missing becomes NaN."""
    try:
        return _to_numpy(value)
    except (TypeError, ValueError, RuntimeError, NotImplementedError) as why:
        raise DataError(f"{what} cannot be read as an array: {why}") from why


def doubles(value: Any, what: str) -> Doubles:
    array = to_numpy(value, what)
    try:
        # NumPy would also convert text, dates and complex numbers, each with a loss of meaning.
        if array.dtype.kind not in "biufO" or is_text(array):
            raise TypeError(f"it holds {'text' if is_text(array) else array.dtype}")
        return array.astype(np.float64, copy=False)
    except (TypeError, ValueError, OverflowError) as why:
        raise DataError(f"{what} is not an array of real numbers: {why}") from why
