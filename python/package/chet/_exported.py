"""A model on its way into the compiler, and what it takes to check that an export has kept its meaning."""

import contextlib
import logging
import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import _native
from ._errors import Error, ModelError, UsageError
from ._program import Program
from ._tensors import Samples, tensors, to_array, to_inputs

# What a model's own rounding in float32 can add up to, as a share of its largest output. No export can repeat that.
FLOAT32_ROUNDING = 1e-4
# The same for a model that computes in float64, some of whose weights are kept in float32.
FLOAT64_ROUNDING = 1e-6
# The share of the error that an export may take, which leaves the rest for encryption.
EXPORT_SHARE = 0.5


@dataclass(frozen=True)
class Exported:
    model: bytes | str | Program
    """The bytes of an ONNX model, the path of a file, or what is imported already."""
    samples: Samples
    columns: list[str] = field(default_factory=list)
    """The names of the values in a row, where the model itself knows them."""
    check: Callable[[_native.Program, float | None], float] | None = None
    """Compares the import with the original, for a `max_error`, and gives the part of it that their gap takes."""
    title: str = ""
    """What errors call the original."""


class InTheClear:
    """Runs an imported model without encryption."""

    def __init__(self, program: _native.Program) -> None:
        self._program = program
        self._session = _native.Session(program, "plain")
        self.outputs = {tensor.name: tensor for tensor in tensors(program.outputs())}

    def run(self, samples: Samples) -> tuple[dict[str, NDArray[Any]], NDArray[np.bool_]]:
        """Each output with a row for each sample, and which samples are not refused."""
        arrays, refused, _ = self._session.run(to_inputs(self._program, samples), True)
        results: dict[str, NDArray[Any]] = {
            name: np.asarray(to_array(tensor, *array)).reshape(-1, np.prod(tensor.shape, dtype=int))
            for (name, tensor), array in zip(self.outputs.items(), arrays, strict=True)
        }
        is_answered = np.ones(len(next(iter(results.values()))), bool)
        is_answered[[sample for sample, _, _ in refused]] = False
        return results, is_answered


class Allowance:
    """How far an export may be from the original in one output, whose values on the samples are `typical`."""

    def __init__(self, typical: NDArray[Any], max_error: float | None, rounding: float | None = None) -> None:
        if rounding is None:
            is_exact = typical.dtype != np.float32 and max_error is not None
            rounding = FLOAT64_ROUNDING if is_exact else FLOAT32_ROUNDING
        self._size = float(_magnitudes(typical).max(initial=0)) or 1.0
        self._rounding = rounding * self._size
        self._most = self._rounding + EXPORT_SHARE * (max_error or 0)
        self.spent = 0.0
        """The largest gap so far that is allowed, and that rounding does not explain."""

    def exceeded(self, got: NDArray[Any], wanted: NDArray[Any]) -> NDArray[np.bool_]:
        """For each value. Where the original has no finite result, any will do."""
        # The rounding of a row that is far out grows with its results.
        growth = np.maximum(1, _magnitudes(wanted).max(axis=1, keepdims=True, initial=0) / self._size)
        gaps = np.where(np.isfinite(wanted), np.abs(got - wanted.astype(np.float64)), 0) / growth
        is_allowed = gaps <= self._most
        self.spent = max(self.spent, float(gaps[is_allowed].max(initial=0)) - self._rounding)
        return np.asarray(~is_allowed)


def _magnitudes(values: NDArray[Any]) -> NDArray[Any]:
    return np.where(np.isfinite(values), np.abs(values.astype(np.float64)), 0)


def need_samples(samples: Samples, kind: str) -> None:
    if samples is None or isinstance(samples, str | os.PathLike):
        raise UsageError(f"{kind} is exported by example: give samples as an array, a DataFrame or a dict")


def cause_of(error: BaseException) -> str:
    while error.__cause__ is not None:
        error = error.__cause__
    return f"{type(error).__name__}: {str(error).strip()}"


@contextlib.contextmanager
def model_errors(action: str) -> Iterator[None]:
    """Whatever another package raises becomes a `chet.ModelError`."""
    try:
        yield
    except Error:
        raise
    except Exception as why:
        raise ModelError(f"cannot {action}: {cause_of(why)}") from why


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Exporters warn of their own insides, and models of the made rows. A user can do nothing about either."""
    logger = logging.getLogger("torch.onnx")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            yield
    finally:
        logger.setLevel(level)
